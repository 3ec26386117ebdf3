"""Twin experiments on every way of writing a problem, with every filter."""

import functools

from mpi4py import MPI

import meshio
import numpy as np
import pytest
import scripts
from scripts import WORLD, flat

import dolfinx_enkf as da
from dolfinx_enkf.parallel import Streams

POINTS = [(x, y) for x in (0.1, 0.37, 0.63, 0.9) for y in (0.15, 0.5, 0.85)]
WINDOWS, STEPS = 6, 3
QUICK = (scripts.bdf2, scripts.channel, scripts.steady, scripts.periodic)


@functools.cache
def setting(script, comm=MPI.COMM_SELF):
    problem = script(comm, 6)
    model = problem.model
    prior = None
    if script is not scripts.steady:
        prior = da.priors.Matern(model, mean=problem.state, std=problem.scale, length=0.7)
    std = 0.1 * (np.max(problem.scale) or 0.1)
    return problem, da.PointSensors(model, POINTS, field=problem.read, std=std), prior


def cached(script, comm):
    return setting(script) if comm is None else setting.__wrapped__(script, comm)


def experiment(problem, sensors, prior, seed):
    """Return a truth drawn as the members are, its readings, and the error of no assimilation."""
    model = problem.model
    drawn = da.EnKF(model, sensors, prior, members=2, seed=1000 + seed, comm=model.comm)
    block = np.hstack([drawn.cycle.drawn(0.0)[0].values[:, :1], drawn.prior.mean[:, None]])
    rng, truths, readings = Streams(seed).generators("readings", [0])[0], [], []
    for window in range(WINDOWS):
        start, end = (STEPS * problem.dt * k for k in (window, window + 1))
        *_, block = model.steps(block, model.times(start, end))
        truths.append(model.wrap(model.outputs(block[:, :1], end)[:, 0]))
        readings.append((end, sensors.measure(truths[-1], rng)))
    return truths, readings, drawn.setup.norm(block[:, :1] - block[:, 1:])


def filters(script, problem, sensors, prior, **options):
    given = (problem.model, sensors, prior)
    many = 400 if script is scripts.splitting else 100  # nothing damps half of its unknowns
    galerkin = da.AdaptiveBasis(shortcut=False)
    coarse = da.CoarseMesh(script(problem.model.comm, 6 if script is scripts.leapfrog else 4).model)
    return {
        "enkf": da.EnKF(*given, members=many, **options),
        "basis": da.MultilevelEnKF(*given, members=(16, many), surrogate=galerkin, **options),
        "multifidelity": da.MultifidelityEnKF(*given, members=(16, many), **options),
        "coarse": da.MultilevelEnKF(*given, members=(16, many), surrogate=coarse, **options),
    }


def check_twins(script, seeds):
    given = setting(script)
    squares, free, methods = {}, 0.0, set()
    for seed in range(seeds):
        truths, readings, unaided = experiment(*given, seed)
        free += unaided**2
        for name, enkf in filters(script, *given, seed=seed).items():
            estimates = list(enkf.assimilate(readings, start=0.0))
            last = estimates[-1]
            squares[name] = (
                squares.get(name, 0) + np.array([last.error(truths[-1]), last.spread]) ** 2
            )
            methods |= {way for one in estimates for way in one.surrogate_steps if name == "basis"}
    ratios = {
        name: np.sqrt([error / free, error / spread]) for name, (error, spread) in squares.items()
    }
    print(script.__name__, methods, {name: x.round(2).tolist() for name, x in ratios.items()})
    for name, (to_unaided, to_spread) in ratios.items():
        assert to_unaided < 0.6 and 0.5 < to_spread < 2, name
    assert bool(methods - {"full order"}) == (script is not scripts.splitting)


@pytest.mark.parametrize("script", QUICK)
def test_the_error_falls_and_the_spread_matches_it(script):
    check_twins(script, 2)


@pytest.mark.slow
@pytest.mark.parametrize("script", scripts.ALL)
def test_the_same_on_every_script_and_more_seeds(script):
    check_twins(script, 4)


@pytest.mark.mpi
@pytest.mark.parametrize(
    "script",
    [
        script
        if script in (*QUICK, scripts.beam, scripts.splitting)
        else pytest.param(script, marks=pytest.mark.slow)
        for script in scripts.ALL
    ],
)
def test_a_run_is_the_same_after_a_restart_on_other_ranks_and_opens_in_paraview(script, tmp_path):
    out = WORLD.bcast(tmp_path)

    def build(comm, ranks):
        problem, sensors, prior = cached(script, comm)
        basis = da.AdaptiveBasis(1e-6, shortcut=False, held_out=0)
        options = {"members": (8, 16), "surrogate": basis, "comm": ranks}
        return da.MultilevelEnKF(problem.model, sensors, prior, **options)

    truths, readings, _ = experiment(*setting(script), seed=0)
    *_, alone = build(None, MPI.COMM_SELF).assimilate(readings[:3], start=0.0)
    list(da.record(build(None, WORLD), readings[:1], out, start=0.0, truth=truths, progress="off"))
    shared = build(WORLD if WORLD.size > 1 else None, WORLD)
    *_, last = da.record(shared, readings[:3], out, resume=True, progress="off")
    assert last.spread == pytest.approx(alone.spread, rel=1e-5)
    np.testing.assert_allclose(last.predicted, alone.predicted, atol=1e-4 * shared.sensors.std[0])

    written = meshio.read(out / "fields/window_000002.vtu").point_data
    first = flat(last.mean)[0]
    assert {f"{name}_std" for name in shared.model.names} <= set(written)
    assert ("u_0_t_mean" in written) == (script is scripts.beam)
    if not first.ufl_shape:
        highest = WORLD.allreduce(first.x.array.max(), MPI.MAX)
        assert written[f"{first.name}_mean"].max() == pytest.approx(highest)
