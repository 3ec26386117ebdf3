"""The Lorenz-63 and Lorenz-96 benchmarks that DAPPER records, and the time of one analysis.

    python benchmarks/lorenz.py [--windows 2000] [--seeds 3] [--dapper PYTHON]

DAPPER runs beside our filters if it is installed here, or for the interpreter PYTHON.
"""

import argparse
import importlib.util
import json
import subprocess
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

import dolfinx_enkf as da
from dolfinx_enkf.filters.analysis.gain import Gain
from dolfinx_enkf.parallel import Streams
from lorenz_cases import CASES, SENSORS, TIMED, UNKNOWNS, Case, least_seconds

type Array = NDArray[np.float64]

_AHEAD, _BEHIND, _TWO_BEHIND = ((np.arange(40) + shift) % 40 for shift in (1, -1, -2))


def lorenz63(u: Array) -> Array:
    """Return the rate of change in Lorenz's system of 1963."""
    x, y, z = u
    return np.array([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])


def lorenz96(x: Array) -> Array:
    """Return the rate of change in Lorenz's system of 1996, with 40 variables and forcing 8."""
    return (x[_AHEAD] - x[_TWO_BEHIND]) * x[_BEHIND] - x + 8


def runge_kutta(rate: Callable[[Array], Array]) -> Callable[[Array, float, float], Array]:
    """Return the classical fourth-order step."""

    def step(x: Array, _: float, dt: float) -> Array:
        a = rate(x)
        b = rate(x + dt / 2 * a)
        c = rate(x + dt / 2 * b)
        return x + dt / 6 * (a + 2 * (b + c) + rate(x + dt * c))

    return step


# rate, step, time between data, noise variance, prior mean, prior variance, burn-in
SYSTEMS = {
    63: (lorenz63, 0.01, 0.25, 2.0, np.array([1.509, -1.531, 25.46]), 2.0, 16.0),
    96: (lorenz96, 0.05, 0.05, 1.0, np.eye(40)[0], 0.001, 20.0),
}


class Rescaled(da.Stochastic):
    """DAPPER's perturbations: centred, and then widened so that each has the noise's variance."""

    def __init__(self) -> None:
        super().__init__(centred=True)

    def __call__(
        self, level: da.Level, number: int, gain: Gain, data: Array, streams: Streams, noise: float
    ) -> da.Level:
        size = level.principal.size
        return super().__call__(level, number, gain, data, streams, noise * size / (size - 1))


def update(analysis: str, rotate: bool = False) -> da.Update:
    """Return the analysis that DAPPER's benchmarks use."""
    return Rescaled() if analysis == "stochastic" else da.SquareRoot(rotate=rotate)


def rmse(case: Case, windows: int, seed: int) -> float:
    """Return the time-mean analysis RMSE of a twin experiment, after the burn-in."""
    rate, dt, interval, noise, mean, variance, burn_in = SYSTEMS[case.system]
    size = len(mean)
    rng = np.random.default_rng([seed, 1])
    model = da.ArrayModel(runge_kutta(rate), size, dt=dt, positions=np.arange(size))
    sensors = da.MatrixSensors(model, np.eye(size), std=noise**0.5, positions=np.arange(size))
    local = {"local": da.GaspariCohn(7.28, period=size), "adaptive": da.AdaptiveLocalisation()}
    enkf = da.EnKF(
        model,
        sensors,
        da.priors.Gaussian(model, mean=mean, std=variance**0.5),
        members=case.members,
        seed=seed,
        inflation=da.Multiplicative(case.inflation),
        analysis=update(case.analysis, case.rotate),
        localisation=local.get(case.analysis),
        comm=MPI.COMM_SELF,
    )
    times = interval * np.arange(1, windows + 1)
    state = mean + variance**0.5 * rng.standard_normal(size)
    truths = []
    for time in times:
        truths.append(state := model.advance(state, time - interval, time))
    data = zip(times, (sensors.measure(truth, rng) for truth in truths), strict=True)
    means = np.array([estimate.mean for estimate in enkf.smooth(data, lag=case.lag, start=0.0)])
    return float(np.sqrt(((means - truths) ** 2).mean(axis=1))[times > burn_in].mean())


def analysis_seconds(analysis: str, members: int) -> float:
    """Return the time of one analysis, with the readings of the members and the diagnostics."""
    model = da.ArrayModel(lambda x, t, dt: x, UNKNOWNS, dt=1.0)
    matrix = sparse.eye_array(UNKNOWNS, format="csr")[:: UNKNOWNS // SENSORS][:SENSORS]
    problem = model, da.MatrixSensors(model, matrix, std=1.0), da.priors.Gaussian(model, std=1.0)
    options = {"inflation": None, "analysis": update(analysis), "comm": MPI.COMM_SELF}
    enkf = da.EnKF(*problem, members=members, **options)
    (prior,) = enkf.assimilate([(0.0, np.full(SENSORS, np.nan))])
    data = np.random.default_rng(0).standard_normal(SENSORS)
    return least_seconds(lambda: enkf.correction(prior.kept(), data, Streams(0)))


def from_dapper(python: str | None, *arguments: object) -> list[Any] | None:
    """Return what lorenz_dapper.py prints, or ``None`` without an interpreter for it."""
    if python is None:
        return None
    command = [python, str(Path(__file__).with_name("lorenz_dapper.py")), *map(str, arguments)]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"DAPPER failed under {python}:\n{done.stderr[-2000:]}")
    return json.loads(done.stdout.splitlines()[-1])


def print_errors(windows: int, seeds: int, python: str | None) -> None:
    """Print the mean and range of the RMSE over the seeds."""

    def cell(values: list[float]) -> str:
        return f"{np.mean(values):.3f} ({min(values):.3f} to {max(values):.3f})"

    theirs = from_dapper(python, "errors", windows, seeds)
    print("| system | analysis, members, inflation | recorded | ours | ours / recorded | DAPPER |")
    print("|---|---|---|---|---|---|")
    for number, case in enumerate(CASES):
        ours = [rmse(case, windows, seed) for seed in range(seeds)]
        print(
            f"| Lorenz-{case.system} | {case.analysis}, {case.members}, {case.inflation} "
            f"| {case.recorded:.2f} | {cell(ours)} | {np.mean(ours) / case.recorded:.2f} "
            f"| {cell(theirs[number]) if theirs else 'not installed'} |",
            flush=True,
        )


def print_seconds(python: str | None) -> None:
    """Print the time of one analysis."""
    theirs = from_dapper(python, "seconds")
    print(f"\nOne analysis of {UNKNOWNS} unknowns and {SENSORS} sensors, on one core\n")
    print("| analysis | members | ours, ms | DAPPER, ms | DAPPER / ours |\n|---|---|---|---|---|")
    for number, (analysis, members) in enumerate(TIMED):
        ours = analysis_seconds(analysis, members)
        beside = f"{1e3 * theirs[number]:.1f} | {theirs[number] / ours:.2f}" if theirs else " | "
        print(f"| {analysis} | {members} | {1e3 * ours:.1f} | {beside} |", flush=True)


def main() -> None:
    """Print the tables of docs/validation.md."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--windows", type=int, default=2000, help="analyses in each experiment")
    parser.add_argument("--seeds", type=int, default=3, help="experiments for each figure")
    parser.add_argument("--only", choices=["errors", "seconds"], help="print one table")
    here = sys.executable if importlib.util.find_spec("dapper") else None
    parser.add_argument("--dapper", default=here, metavar="PYTHON", help="a Python with DAPPER")
    args = parser.parse_args()
    if args.windows < 500 or args.seeds < 1:
        parser.error("give at least 500 windows, to outlast the burn-in, and one seed")
    # The smallest ensembles lose the truth now and then, which the recorded values include.
    warnings.simplefilter("ignore", da.DivergenceWarning)
    if args.only != "seconds":
        print_errors(args.windows, args.seeds, args.dapper)
    if args.only != "errors":
        print_seconds(args.dapper)


if __name__ == "__main__":
    main()
