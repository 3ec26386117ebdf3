"""The default inflation."""

import weakref

import numpy as np
from scipy import linalg, optimize

from dolfinx_enkf.filters.analysis import Analysis
from dolfinx_enkf.filters.inflation import Inflation
from dolfinx_enkf.filters.setup import Setup
from dolfinx_enkf.filters.state import spread_along
from dolfinx_enkf.filters.static import StaticCovariance
from dolfinx_enkf.parallel import Array


class _Likelihood:
    def __init__(self, analysis: Analysis, static: StaticCovariance) -> None:
        gain = analysis.gain
        felt = gain.variances > 1e-4
        self._root = static.directions.T @ (
            gain.directions[:, felt] * np.sqrt(gain.variances[felt])
        )
        self._innovation = static.directions.T @ analysis.innovation
        self._static = static

    def fit(self, weight: float) -> tuple[float, float, Array]:
        scale = 1 / np.sqrt(1 + weight * self._static.variances)
        root, innovation = self._root * scale[:, None], self._innovation * scale
        factor = linalg.cho_factor(np.eye(root.shape[1]) + root.T @ root, check_finite=False)
        inside = linalg.cho_solve(factor, root.T @ innovation, check_finite=False)
        rest = innovation - root @ inside
        log_determinant = 2 * (np.log(factor[0].diagonal()).sum() - np.log(scale).sum())
        return float(rest @ rest + inside @ inside), float(log_determinant), scale * rest

    def cost(self, weight: float) -> float:
        return sum(self.fit(weight)[:2])

    def best(self) -> tuple[float, float]:
        variances = self._static.variances
        if not variances[-1] > 0:
            return 0.0, 0.0
        seen = variances > 0
        low = np.log(1e-3 / variances[-1])
        high = np.log((1 + self._innovation @ self._innovation) / np.median(variances[seen]))
        grid = np.linspace(low, high, 9)
        i = int(np.argmin([self.cost(np.exp(x)) for x in grid]))
        found = optimize.minimize_scalar(
            lambda x: self.cost(np.exp(x)),
            bounds=(grid[max(i - 1, 0)], grid[min(i + 1, 8)]),
            method="bounded",
            options={"xatol": 0.05},
        )
        return float(np.exp(found.x)), self.cost(0.0) - found.fun


class Hybrid(Inflation):
    def __init__(self) -> None:
        self._statics: weakref.WeakKeyDictionary[Setup, StaticCovariance] = (
            weakref.WeakKeyDictionary()
        )

    def __call__(self, analysis: Analysis) -> None:
        setup, gain = analysis.setup, analysis.gain
        if setup not in self._statics:
            self._statics[setup] = StaticCovariance(setup, analysis.streams.seed)
        static = self._statics[setup]
        static.look(analysis)
        likelihood = _Likelihood(analysis, static)
        weight, evidence = setup.groups.agreed(likelihood.best)
        if evidence < 6:
            return
        analysis.chi2, analysis.log_determinant, solved = likelihood.fit(weight)
        solved = static.directions @ solved[:, None]
        noise = analysis.streams.normal("static", range(static.draws.shape[1]), len(solved))
        readings = np.sqrt(weight) * static.draw_readings + noise / np.sqrt(noise.shape[1])
        damped = static.directions @ (
            static.directions.T @ readings / (1 + weight * static.variances[:, None])
        )
        crossed = weight * static.cross(np.hstack([solved, damped]))
        correction = crossed[:, :1]
        old = gain.directions.T @ analysis.innovation / (1 + gain.variances)
        shift = correction + gain.cross @ (gain.directions.T @ solved - old[:, None])
        mean = analysis.levels[0].principal.mean() + shift
        levels = [level.map(lambda e: e.shifted(mean - e.mean())) for level in analysis.levels]
        left = np.sqrt(weight) * static.draws - crossed[:, 1:]
        levels = spread_along(levels, correction, analysis.streams, "correction")
        analysis.levels, analysis.unresolved = levels, left
