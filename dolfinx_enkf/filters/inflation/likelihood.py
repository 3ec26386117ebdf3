"""The likelihood of an innovation, as a function of the hybrid covariance's two weights."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, optimize

from dolfinx_enkf.parallel import Array, Groups, together

_NEGLIGIBLE_VARIANCE = 1e-4  # as a share of the sensors' noise: a smaller one changes no analysis
_LEAST_WIDENING = 0.01  # the least weight on the ensemble, for when its directions mislead
_SAMPLING_WIDENING = 4.0  # the largest weight on the ensemble that sampling error alone calls for
_LEAST_STATIC_RATIO = (
    3.0  # with a larger weight, B must add this many times the ensemble's variance
)
_GRID_POINTS = 7  # tried before a search closes in, as the likelihood can have two maxima
_LOG_PRECISION = 0.1  # of a weight's logarithm, which the readings fix far less well than that

type Eigenpairs = tuple[Array, Array]


class Weights(NamedTuple):
    """The covariance ``widening * P + static * B``, and the evidence for it.

    The evidence is twice the logarithm of its likelihood over that of ``P`` alone.
    """

    widening: float
    static: float
    evidence: float


class _Profile(NamedTuple):
    """For one ``β``: the likeliest ``α``, minus twice its log-likelihood, and that of ``α = 1``."""

    widening: float
    cost: float
    plain: float


class Likelihood:
    """For whitened readings with the covariance ``S = I + α P + β H B Hᵀ``.

    In the eigenvectors of ``H B Hᵀ``, ``S`` is a diagonal matrix plus one of the ensemble's rank.
    So each ``β`` costs time in proportion to the number of readings, and then any ``α`` is free.

    An ensemble that is far too narrow has been fitted to earlier readings. It can explain new ones
    well, and yet put the correction in the wrong place, which no likelihood shows. So ``α`` is
    large only if ``β`` is.

    Args:
        innovation: The whitened innovation.
        ensemble: The eigenvalues and eigenvectors of ``P``.
        static: Those of ``H B Hᵀ``, in rising order.
        widest: The largest ``α``, or that of sampling error if that is more.
    """

    def __init__(
        self, innovation: Array, ensemble: Eigenpairs, static: Eigenpairs, widest: float
    ) -> None:
        self._static, self._axes = static
        self._widest = max(widest, _SAMPLING_WIDENING)
        self._ratio = self._static.sum() / ensemble[0].sum() if ensemble[0].any() else 0.0
        self._root = _root(ensemble, self._axes, widest)
        self._innovation = innovation

    def covariance(self, static: float) -> "InnovationCovariance":
        """Return ``S`` for one ``β``."""
        return InnovationCovariance(self._axes, static * self._static, self._root)

    def best(self, groups: Groups) -> Weights:
        """Return the likeliest weights. The groups share out the first trials."""
        seen = self._static[self._static > 0]
        bounds = None
        if len(seen):
            bounds = 0.1 / np.linalg.norm(seen), (1 + self._innovation @ self._innovation) / seen[0]
        bounds = groups.world.bcast(bounds)
        first = [0.0, *(_grid(*bounds) if bounds else [])]
        with together(groups.world):
            mine = [(static, self._profile(static)) for static in first[groups.part(len(first))]]
        known = dict(groups.joined(mine))

        def cost(static: float) -> float:
            if static not in known:
                known[static] = self._profile(static)
            return known[static].cost

        def search() -> Weights:
            found, least = _least(cost, *bounds) if bounds else (0.0, math.inf)
            static = found if least < cost(0.0) else 0.0
            evidence = max(known[0.0].plain - cost(static), 0.0)
            return Weights(known[static].widening, static, evidence)

        return groups.agreed(search)

    def _profile(self, static: float) -> _Profile:
        fit = self.covariance(static).fitting(self._innovation)

        def cost(widening: float) -> float:  # with a standard normal prior on a negative log
            return sum(fit(widening)) + min(math.log(widening), 0.0) ** 2

        most = np.clip(static * self._ratio / _LEAST_STATIC_RATIO, _SAMPLING_WIDENING, self._widest)
        return _Profile(*_least(cost, _LEAST_WIDENING, float(most)), cost(1.0))


def _root(ensemble: Eigenpairs, axes: Array, widest: float) -> Array:
    """Return a factor of ``P`` along some axes, without what no allowed weight would make felt."""
    variances, directions = ensemble
    felt = max(widest, _SAMPLING_WIDENING) * variances > _NEGLIGIBLE_VARIANCE
    return np.asarray(axes.T @ (directions[:, felt] * np.sqrt(variances[felt])))


class InnovationCovariance:
    """``S`` for one ``β``, scaled to be the identity plus ``α`` times a matrix of low rank.

    Args:
        axes: The eigenvectors of ``H B Hᵀ``.
        static: Its eigenvalues, times ``β``.
        root: A factor of ``P`` along the axes.
    """

    def __init__(self, axes: Array, static: Array, root: Array) -> None:
        self._axes = axes
        self._scale = 1 / np.sqrt(1 + static[:, None])
        root = self._scale * root
        if 2 * root.shape[1] > len(root):
            values, self._vectors = linalg.eigh(root @ root.T, driver="evd", check_finite=False)
        else:
            self._vectors, singular, _ = np.linalg.svd(root, full_matrices=False)
            values = singular**2
        self._values = values.clip(0)

    @classmethod
    def of(cls, ensemble: Eigenpairs, static: Eigenpairs, widest: float, weight: float) -> Self:
        """Return ``S`` with a weight ``β``, from the arguments of :class:`Likelihood`."""
        return cls(static[1], weight * static[0], _root(ensemble, static[1], widest))

    def fitting(self, innovation: Array) -> Callable[[float], tuple[float, float]]:
        """Return the function of ``α`` that gives ``dᵀ S⁻¹ d`` and ``log det S``."""
        scaled = self._scale[:, 0] * (self._axes.T @ innovation)
        inside = self._vectors.T @ scaled
        outside = np.sum((scaled - self._vectors @ inside) ** 2)
        of_static = -2 * np.log(self._scale).sum()

        def fit(widening: float) -> tuple[float, float]:
            chi2 = outside + np.sum(inside**2 / (1 + widening * self._values))
            return float(chi2), float(of_static + np.log1p(widening * self._values).sum())

        return fit

    def solve(self, widening: float, misfits: Array) -> Array:
        """Return ``S⁻¹`` times a block."""
        scaled = self._scale * (self._axes.T @ misfits)
        inside = self._vectors.T @ scaled
        outside = scaled - self._vectors @ inside
        outside -= self._vectors @ (self._vectors.T @ outside)  # or its round-off could dominate
        solved = outside + self._vectors @ (inside / (1 + widening * self._values[:, None]))
        return np.asarray(self._axes @ (self._scale * solved))


def _grid(lowest: float, highest: float) -> list[float]:
    return list(map(float, np.geomspace(lowest, highest, _GRID_POINTS)))


def _least(cost: Callable[[float], float], lowest: float, highest: float) -> tuple[float, float]:
    """Return where a cost is least between two positive bounds, and its value there."""
    grid = _grid(lowest, highest)
    costs = [cost(x) for x in grid]
    near = int(np.argmin(costs))
    bounds = np.log([grid[max(near - 1, 0)], grid[min(near + 1, _GRID_POINTS - 1)]])
    found = optimize.minimize_scalar(
        lambda x: cost(float(np.exp(x))), bounds=np.sort(bounds), options={"xatol": _LOG_PRECISION}
    )
    if found.fun < costs[near]:
        return float(np.exp(found.x)), float(found.fun)
    return grid[near], costs[near]
