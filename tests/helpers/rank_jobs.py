"""Jobs that test_ranks.py launches: ``rank_jobs.py JOB RANKS_PER_MEMBER``."""

import json
import sys

from mpi4py import MPI

import numpy as np
from filter_problems import heat, twin

import dolfinx_enkf as da

WORLD = MPI.COMM_WORLD


def filters(model, prior, snapshots):
    """Yield every estimator with every surrogate, and then the tools."""
    fixed = da.FixedBasis(model, snapshots, 1e-4)
    surrogates = {
        "adaptive": da.AdaptiveBasis(1e-3),
        "memoryless": da.AdaptiveBasis(1e-3, memory=False),
        "started": da.AdaptiveBasis(1e-3, start=fixed),
        "fixed": fixed,
        "full": da.FullOrder(),
    }
    published = {"inflation": None}
    yield "EnKF full", da.EnKF, 2, published  # fewer members than groups
    yield "EnKF fixed", da.EnKF, 13, published | {"surrogate": fixed}
    for kind in (da.MultilevelEnKF, da.MultifidelityEnKF):
        for name, surrogate in surrogates.items():
            yield f"{kind.__name__} {name}", kind, (5, 23), published | {"surrogate": surrogate}
        yield f"{kind.__name__} three levels", kind, (2, 7, 23), published
        yield f"{kind.__name__} default", kind, (5, 23), {}
    tools = {
        "inflation": [da.Multiplicative(1.1), da.RelaxToPriorSpread(0.3), da.Additive(0.1)],
        "analysis": da.SquareRoot(rotate=True),
        "localisation": da.GaspariCohn(0.4),
        "model_noise": prior,
        "after_analysis": [da.Bounds(-0.4, 0.4), lambda member: None],
        "outliers": da.Outliers(),
    }
    yield "tools", da.MultilevelEnKF, (5, 11), tools


def histories(problem):
    """Print what each filter reports."""
    model, sensors, prior = problem
    truths, observations = twin(problem, [0.0, 0.1, 0.17])
    observations[1][1][4] = np.nan
    observations[2][1][:] += np.linspace(-2, 2, 9)  # so that the default inflation acts
    snapshots = [twin(problem, [0.0], seed)[0][0] for seed in range(12)]
    found = {}
    for name, kind, members, options in filters(model, prior, snapshots):
        run = kind(*problem, members=members, seed=5, **options).assimilate(observations)
        found[name] = []
        for e, truth in zip(run, truths, strict=True):
            found[name] += [e.error(truth), e.spread, e.chi2, e.surrogate_error, *e.basis_sizes]
        found[name] += [e.crps(truth), *sensors(e.mean), *sensors(e.std)]
    if WORLD.rank == 0:
        print(json.dumps(found))


def failing_hook(problem):
    def hook(member):
        if WORLD.rank == WORLD.size - 1:
            raise RuntimeError("the hook's own words")

    list(da.EnKF(*problem, members=8, after_analysis=hook).assimilate([(0, np.zeros(9))]))


def failing_loop(problem):
    for _ in da.EnKF(*problem, members=8).assimilate((time, np.zeros(9)) for time in (0, 0.1)):
        if WORLD.rank == WORLD.size - 1:
            raise RuntimeError("the loop's own words")


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (histories, failing_hook, failing_loop)}
    jobs[sys.argv[1]](heat(da.split(WORLD, int(sys.argv[2]))))
