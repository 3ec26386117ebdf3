"""The smoother and the calibration against exact answers, and the coverage of their intervals.

python benchmarks/smoothers.py exact | lorenz | coverage | cost
"""

import argparse
import time
import warnings
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from numpy.typing import NDArray

import dolfinx_enkf as da
import kalman
import lorenz
from lorenz_cases import SMOOTHER

type Array = NDArray[np.float64]

BAND = 1.645
GUESS = np.array([0.02, 2.0])
PRIOR_STD = 0.8  # of the logarithms, so that a factor of five is two standard deviations
FILTERS = {
    "EnKF": (da.EnKF, (16,)),
    "multilevel": (da.MultilevelEnKF, (16, 160)),
    "multifidelity": (da.MultifidelityEnKF, (16, 160)),
}


def exact_smoother(
    problem: kalman.Problem, rows: Sequence[tuple[float, Array]], noise: float = 0.0
) -> list[tuple[Array, Array]]:
    """Return each time's mean and covariance given all rows, from their joint Gaussian."""
    times = [time for time, _ in rows]
    size = len(problem.B)
    spans = np.diff(times)
    sources = np.kron(np.diag([1.0, *(noise**2 * spans)]), problem.B)
    carry = np.eye(size * len(times))
    for k, span in enumerate(spans):
        before, after = (slice(size * j, size * (j + 1)) for j in (k, k + 1))
        carry[after] += problem.flow(span) @ carry[before]
    joint = carry @ sources @ carry.T
    data = np.concatenate([values for _, values in rows])
    H = np.kron(np.eye(len(times)), problem.H)[np.isfinite(data)]
    gain = np.linalg.solve(H @ joint @ H.T + kalman.STD**2 * np.eye(len(H)), H @ joint).T
    mean = gain @ data[np.isfinite(data)]
    joint = joint - gain @ H @ joint
    blocks = (slice(size * k, size * (k + 1)) for k in range(len(times)))
    return [(mean[own], joint[own, own]) for own in blocks]


def distance(
    problem: kalman.Problem, enkf: da.Filter, estimate: da.Estimate, exact: tuple[Array, Array]
) -> Array:
    """Return the mean's distance in exact spreads, and the spread over the exact one."""
    mean, covariance = exact
    gap = problem.moments(enkf, estimate)[0] - mean
    spread = np.sqrt(np.trace(problem.mass @ covariance))
    return np.array([np.sqrt(gap @ problem.mass @ gap), estimate.spread]) / spread


def at_start(problem: kalman.Problem, name: str, scale: int, seeds: int) -> Array:
    """Return those two figures for the first state, from smooth and then from calibrate."""
    kind, sizes = FILTERS[name]
    found = []
    for seed in range(seeds):
        rows = problem.observations(seed)
        exact = exact_smoother(problem, rows)[0]
        enkf = problem.filter(kind, [scale * size for size in sizes], seed, inflation=da.Hybrid())
        both = next(enkf.smooth(rows)), enkf.calibrate(rows, progress="off")
        found.append(np.ravel([distance(problem, enkf, one, exact) for one in both]))
    return np.sqrt(np.mean(np.square(found), axis=0))


class Fronts:
    """Fisher's equation on a line, with an unknown diffusivity and growth rate."""

    def __init__(self, cells: int = 24, dimension: int = 1, comm: Any = MPI.COMM_SELF) -> None:
        domain = mesh.create_unit_interval(comm, cells)
        if dimension == 2:
            domain = mesh.create_unit_square(comm, cells, cells)
        V = fem.functionspace(domain, ("Lagrange", 1))
        u, u_t, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        self.constants = k, r = [fem.Constant(domain, value) for value in GUESS]
        F = ((u_t - r * u * (1 - u)) * v + k * ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx
        unknown = [
            da.Parameter(constant, name=name, std=PRIOR_STD, positive=True)
            for constant, name in zip(self.constants, "kr", strict=True)
        ]
        self.model = da.Model(F, u, u_t, dt=0.025, theta=1, parameters=unknown)
        u.interpolate(lambda x: 0.5 * np.exp(-(x[0] ** 2 + x[1] ** 2) / 0.05))
        points = np.outer([0.1, 0.3, 0.5, 0.7], [1.0, 0.3][:dimension])
        self.sensors = da.PointSensors(self.model, points, std=0.01)
        self.problem = self.model, self.sensors, da.priors.Known(self.model, u)

    def readings(self, values: Array, seed: int) -> list[tuple[float, Array]]:
        """Return the readings of a truth with these constants."""
        rng = np.random.default_rng([seed, 1])
        for constant, value in zip(self.constants, values, strict=True):
            constant.value = value
        state = self.model.u
        rows = []
        for window in range(8):
            state = self.model.advance(state, 0.1 * window, 0.1 * (window + 1))
            rows.append((0.1 * (window + 1), self.sensors.measure(state, rng)))
        for constant, value in zip(self.constants, GUESS, strict=True):
            constant.value = value
        return rows

    def calibrate(self, rows: Any, seed: int, members: Any = 48, **options: Any) -> da.Calibration:
        """Calibrate on this rank alone."""
        kind = da.EnKF if np.ndim(members) == 0 else da.MultilevelEnKF
        enkf = kind(*self.problem, members=members, seed=seed, comm=MPI.COMM_SELF, **options)
        return enkf.calibrate(rows, start=0.0, progress="off")


def logarithms(found: da.Estimate) -> Array:
    """Return the means and the standard deviations of the parameters' logarithms."""
    mean, std = np.array(list(found.parameters.values())).T
    variance = np.log1p((std / mean) ** 2)
    return np.array([np.log(mean) - variance / 2, np.sqrt(variance)])


def coverage(fronts: Fronts, twins: int, far: bool, members: Any, **options: Any) -> dict[str, Any]:
    """Count the 90% intervals that hold the truth, which is drawn or is a factor of five off."""
    held, apart, runs = [], [], []
    for seed in range(twins):
        rng = np.random.default_rng([seed, 2])
        shift = np.log(5) * rng.choice([-1, 1], 2) if far else PRIOR_STD * rng.standard_normal(2)
        rows = fronts.readings(GUESS * np.exp(shift), seed)
        found = fronts.calibrate(rows, seed, members, **options)
        mean, std = logarithms(found)
        held.append(np.abs(mean - np.log(GUESS) - shift) < BAND * std)
        runs.append(found.runs)
        if seed % 5 == 0:
            other = logarithms(fronts.calibrate(rows, seed + twins, members, **options))[0]
            apart.append(np.abs(other - mean) / std)
    return {"held": np.sum(held, axis=0), "seeds apart": np.max(apart), "runs": np.mean(runs)}


def cost(seeds: int = 1) -> None:
    """Time the calibration of a 2D problem, with full-order members and with cheap ones."""
    fine = Fronts(64, 2)
    cheap = {"coarse mesh": da.CoarseMesh(Fronts(16, 2).model), "basis": da.AdaptiveBasis()}
    cases = {"EnKF": (96, None)} | {name: ((8, 88), one) for name, one in cheap.items()}
    for seed in range(seeds):
        rows = fine.readings(GUESS * [2.0, 0.6], seed)
        for name, (members, surrogate) in cases.items():
            began = time.process_time()
            found = fine.calibrate(rows, seed, members, surrogate=surrogate)
            seconds = time.process_time() - began
            figures = ", ".join(f"{m:.4f} ± {s:.4f}" for m, s in found.parameters.values())
            print(f"{name:12} {seconds:6.1f} s, {found.full_order_steps:6} steps: {figures}")


def main() -> None:
    """Print one table."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=("exact", "lorenz", "coverage", "cost"))
    parser.add_argument("--twins", type=int, default=100)
    args = parser.parse_args()
    warnings.simplefilter("ignore", da.MemberWarning)
    np.set_printoptions(precision=3, suppress=True)
    if args.what == "cost":
        cost()
    elif args.what == "lorenz":
        adaptive = SMOOTHER._replace(analysis="adaptive", members=10, inflation=1.04, lag=0)
        for case in (SMOOTHER, adaptive):
            print(case, np.array([lorenz.rmse(case, 2000, seed) for seed in range(3)]))
    elif args.what == "exact":
        problem = kalman.Problem()
        for name in FILTERS:
            for scale in (1, 4, 16):
                print(f"{name:14} {scale:2} times:", at_start(problem, name, scale, 16))
    else:
        fronts = Fronts()
        coarse = {"surrogate": da.CoarseMesh(Fronts(12).model)}
        for members, options in (((8, 48), coarse), (48, {})):
            for far in (False, True):
                figures = coverage(fronts, args.twins, far, members, **options)
                print(members, "five times off" if far else "drawn", figures, flush=True)


if __name__ == "__main__":
    main()
