"""Distances of the filters from the exact Kalman filter, on a linear problem.

    python benchmarks/kalman.py [--repeats 24]

The problem is ``u_t + a u_x = nu u_xx`` on the unit interval, with zero boundary values, linear
elements and the midpoint rule. The filters get it as a UFL form. The exact filter gets matrices
that are written out here, so the two share no code.
"""

import argparse
from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from numpy.typing import NDArray

import dolfinx_enkf as da

type Array = NDArray[np.float64]

CELLS = 32
SPEED = 0.5
DIFFUSIVITY = 0.02
DT = 0.05
TIMES = (0.0, 0.1, 0.2, 0.3, 0.4)
PLACES = (0.2, 0.4, 0.6, 0.8)
STD = 0.1


class Problem:
    """The model, sensors and prior, both as the package's objects and as dense matrices.

    Dense vectors hold the interior vertices from left to right.
    """

    def __init__(self) -> None:
        line = mesh.create_unit_interval(MPI.COMM_SELF, CELLS)
        space = fem.functionspace(line, ("Lagrange", 1))
        u = fem.Function(space)
        u_t = fem.Function(space)
        v = ufl.TestFunction(space)
        form = ((u_t + SPEED * u.dx(0)) * v + DIFFUSIVITY * u.dx(0) * v.dx(0)) * ufl.dx
        order = np.argsort(space.tabulate_dof_coordinates()[:, 0]).astype(np.int32)
        ends = fem.dirichletbc(0.0, np.sort(order[[0, -1]]), space)
        self.model = da.Model(form, u, u_t, bcs=[ends], dt=DT)
        self.sensors = da.PointSensors(self.model, np.array(PLACES)[:, None], std=STD)
        self.prior = da.priors.InverseLaplacian(self.model)
        self._rows = np.argsort(self.model.positions[:, 0])[1:-1]

        h = 1 / CELLS
        same = np.eye(CELLS - 1)
        right = np.eye(CELLS - 1, k=1)
        self.mass = h * (4 * same + right + right.T) / 6
        stiffness = (2 * same - right - right.T) / h
        self._operator = SPEED * (right - right.T) / 2 + DIFFUSIVITY * stiffness
        self.B = np.linalg.inv(stiffness)
        distances = np.abs(np.subtract.outer(PLACES, h * np.arange(1, CELLS)))
        self.H = (1 - distances / h).clip(0)

    def flow(self, span: float) -> Array:
        """Return the matrix that advances a state by ``span``."""
        steps = int(np.ceil(span / DT - 1e-9))
        half = span / max(steps, 1) / 2 * self._operator
        return np.linalg.matrix_power(np.linalg.solve(self.mass + half, self.mass - half), steps)

    def observations(
        self, seed: int, times: Sequence[float] = TIMES, noise: float = 0.0
    ) -> list[tuple[float, Array]]:
        """Return readings of a truth drawn from the prior, with model noise ``noise**2 B``."""
        rng = np.random.default_rng([seed, 1])
        root = np.linalg.cholesky(self.B)
        state = root @ rng.standard_normal(CELLS - 1)
        rows = []
        for time, span in zip(times, np.diff(times, prepend=times[0]), strict=True):
            kick = noise * np.sqrt(span) * root @ rng.standard_normal(CELLS - 1)
            state = self.flow(span) @ state + kick
            rows.append((time, self.H @ state + STD * rng.standard_normal(len(PLACES))))
        return rows

    def kalman(
        self, observations: Sequence[tuple[float, Array]], noise: float = 0.0, share: float = 1.0
    ) -> tuple[Array, Array]:
        """Return the Kalman filter's last mean and covariance.

        With ``share`` below one, they are those of infinitely many members whose data are
        perturbed with that share of the error covariance.
        """
        mean = np.zeros(CELLS - 1)
        covariance = self.B
        now = observations[0][0]
        for time, data in observations:
            flow = self.flow(time - now)
            seen = np.isfinite(data)
            mean = flow @ mean
            covariance = flow @ covariance @ flow.T + noise**2 * (time - now) * self.B
            gain = self.gain(covariance, seen)
            now = time
            mean = mean + gain @ (data[seen] - self.H[seen] @ mean)
            left = np.eye(CELLS - 1) - gain @ self.H[seen]
            covariance = left @ covariance @ left.T + share * STD**2 * gain @ gain.T
        return mean, covariance

    def gain(self, covariance: Array, seen: Any = slice(None)) -> Array:
        """Return the Kalman gain for a covariance."""
        H = self.H[seen]
        return covariance @ H.T @ np.linalg.inv(H @ covariance @ H.T + STD**2 * np.eye(len(H)))

    def filter(self, kind: type[da.Filter], members: Any, seed: int, **options: Any) -> da.Filter:
        """Return a filter on this rank alone, as published unless ``options`` say otherwise."""
        problem = (self.model, self.sensors, self.prior)
        options = {"inflation": None} | options
        return kind(*problem, members=members, seed=seed, comm=MPI.COMM_SELF, **options)

    def moments(self, enkf: da.Filter, estimate: da.Estimate) -> tuple[Array, Array]:
        """Return a filter's mean, and its estimate of the covariance as a matrix."""
        state = estimate.kept()
        terms = enkf.covariance(state.levels).terms
        covariance = sum(weight * np.cov(e.lift(e.values)[self._rows]) for weight, e in terms)
        if state.unresolved is not None:
            covariance += state.unresolved[self._rows] @ state.unresolved[self._rows].T
        return self.model.unwrap(estimate.mean)[self._rows], covariance

    def distances(
        self,
        make: Callable[[int], da.Filter],
        repeats: int,
        *,
        times: Sequence[float] = TIMES,
        noise: float = 0.0,
        share: float = 1.0,
    ) -> Array:
        """Compare ``make(seed)`` with the exact filter, on a new truth for each seed.

        Returns:
            The root mean squares, over the seeds, of the L2 distance between the means over the
            exact spread, of the relative Frobenius distance between the covariances, and of the
            ratio of the spreads.
        """
        rows = []
        for seed in range(repeats):
            enkf = make(seed)
            observations = self.observations(seed, times, noise)
            *_, last = enkf.assimilate(observations)
            mean, covariance = self.moments(enkf, last)
            exact_mean, exact = self.kalman(observations, noise, share)
            spread = np.sqrt(np.trace(self.mass @ exact))
            gap = mean - exact_mean
            apart = np.linalg.norm(covariance - exact) / np.linalg.norm(exact)
            rows.append([np.sqrt(gap @ self.mass @ gap) / spread, apart, last.spread / spread])
        return np.sqrt(np.mean(np.square(rows), axis=0))

    def gain_variance(self, kind: type[da.Filter], members: Any, repeats: int) -> float:
        """Return the total variance, over seeds, of the gain in the last analysis."""
        gains = []

        class Keep(da.Inflation):
            def __call__(_, analysis: Any) -> None:
                if analysis.time == TIMES[-1]:
                    gain = analysis.gain
                    weights = gain.along(np.eye(len(PLACES))) / (1 + gain.variances[:, None])
                    gains.append(gain.cross @ weights)

        for seed in range(repeats):
            list(
                self.filter(kind, members, seed, inflation=Keep()).assimilate(self.observations(0))
            )
        return float(np.var(gains, axis=0, ddof=1).sum())


def rate(scales: Sequence[float], distances: Array) -> Array:
    """Return the exponents with which the columns of ``distances`` change with the sizes."""
    return np.polyfit(np.log(scales), np.log(distances), 1)[0]


FILTERS = {
    "EnKF": (da.EnKF, (16,), {}),
    "multilevel, 2 levels": (da.MultilevelEnKF, (16, 160), {}),
    "multilevel, 3 levels": (da.MultilevelEnKF, (16, 48, 160), {}),
    "multifidelity, consistent": (da.MultifidelityEnKF, (16, 160), {"consistent": True}),
    "multifidelity, published": (da.MultifidelityEnKF, (16, 160), {}),
    "EnKF, default": (da.EnKF, (16,), {"inflation": da.Hybrid()}),
    "multilevel, default": (da.MultilevelEnKF, (16, 160), {"inflation": da.Hybrid()}),
}


def measure(problem: Problem, name: str, scale: int, repeats: int, share: float = 1.0) -> Array:
    """Return the distances of one of ``FILTERS``, with ``scale`` times its members."""
    kind, sizes, options = FILTERS[name]
    members = [scale * size for size in sizes]
    return problem.distances(
        lambda seed: problem.filter(kind, members, seed, **options), repeats, share=share
    )


def main() -> None:
    """Print the tables of docs/validation.md."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=24, help="seeds for each figure")
    repeats = parser.parse_args().repeats
    problem = Problem()
    scales = (1, 4, 16)
    print(f"Distances with {scales} times the members\n")
    print("| filter | members | mean | rate | covariance | rate | last spread / exact |")
    print("|---|---|---|---|---|---|---|")
    for name, (_, sizes, _) in FILTERS.items():
        found = np.array([measure(problem, name, scale, repeats) for scale in scales])
        means, covariances = (", ".join(f"{x:.3f}" for x in column) for column in found.T[:2])
        rates = rate(scales, found)
        members = "/".join(map(str, sizes))
        print(
            f"| {name} | {members} | {means} | {rates[0]:.2f} | {covariances} | {rates[1]:.2f} "
            f"| {found[-1, 2]:.3f} |",
            flush=True,
        )
    own = measure(problem, "multifidelity, published", scales[-1], repeats, share=0.5)
    print(f"\nPublished multifidelity filter from its own limit: {own.round(3)}")
    alone = problem.gain_variance(da.EnKF, 16, repeats)
    for sizes in ((16, 160), (16, 48, 160)):
        ratio = problem.gain_variance(da.MultilevelEnKF, sizes, repeats) / alone
        print(f"Variance of the multilevel gain with {sizes} over the EnKF's with 16: {ratio:.3f}")


if __name__ == "__main__":
    main()
