"""The likelihood of an innovation, as a function of the weight on the static covariance."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from dolfinx_enkf.parallel import Array

_FELT = 1e-4  # an ensemble variance below this share of the sensors' noise changes nothing
_GRID = 7
_WIDENINGS = (1.0, 1.5, 2.0, 3.0, 4.0)  # factors on P


class Fit(NamedTuple):
    """An innovation ``d`` against the covariance ``S``: ``dᵀS⁻¹d``, ``log det S`` and ``S⁻¹d``."""

    chi2: float
    log_determinant: float
    solved: Array


class Likelihood:
    """For whitened readings with the covariance ``S(β) = I + P + β H B Hᵀ``.

    In the eigenvectors of ``H B Hᵀ``, ``S`` is a diagonal matrix plus one of the ensemble's rank,
    so an evaluation costs time in proportion to the number of readings.

    Args:
        innovation: The whitened innovation.
        ensemble: The eigenvalues and eigenvectors of ``P``.
        static: Those of ``H B Hᵀ``, in rising order.
    """

    def __init__(
        self, innovation: Array, ensemble: tuple[Array, Array], static: tuple[Array, Array]
    ) -> None:
        (variances, directions), (self._static, self._axes) = ensemble, static
        felt = variances > _FELT
        self._ensemble = variances[felt]
        self._root = self._axes.T @ (directions[:, felt] * np.sqrt(self._ensemble))
        self._innovation = self._axes.T @ innovation

    def fit(self, weight: float) -> Fit:
        """Measure the innovation against ``S(weight)``."""
        chi2, log_determinant, solved = self._fit(weight)
        return Fit(chi2, log_determinant, self._axes @ solved)

    def best(self) -> tuple[float, float]:
        """Return the likeliest weight, and twice the log of its likelihood over that of zero."""
        seen = self._static[self._static > 0]
        if not len(seen):
            return 0.0, 0.0
        size = 1 + self._innovation @ self._innovation
        grid = np.linspace(np.log(0.1 / np.linalg.norm(seen)), np.log(size / seen[0]), _GRID)
        near = int(np.argmin([self._cost(x) for x in grid]))
        bounds = grid[max(near - 1, 0)], grid[min(near + 1, _GRID - 1)]
        found = optimize.minimize_scalar(self._cost, bounds=bounds, options={"xatol": 0.02})
        return float(np.exp(found.x)), max(self._cost(-np.inf) - float(found.fun), 0.0)

    def best_widening(self) -> tuple[float, float]:
        """Return the same for a modest factor on ``P``, with a weight of zero."""
        costs = [sum(self._fit(0.0, widening)[:2]) for widening in _WIDENINGS]
        return _WIDENINGS[int(np.argmin(costs))], costs[0] - min(costs)

    def near_zero(self) -> tuple[float, float]:
        """Return the log-likelihood's slope at a weight of zero, and the Fisher information."""
        z = self._root / np.sqrt(1 + self._ensemble)  # S⁻¹ = I - z zᵀ
        static, solved = self._static, self._fit(0.0).solved
        weighted = static[:, None] * z
        slope = static @ solved**2 - static.sum() + np.sum(z * weighted)
        trace = static @ static - 2 * np.sum(weighted**2) + np.sum((z.T @ weighted) ** 2)
        return float(slope) / 2, max(float(trace), 0.0) / 2

    def _cost(self, log_weight: float) -> float:
        chi2, log_determinant, _ = self._fit(np.exp(log_weight))
        return chi2 + log_determinant

    def _fit(self, weight: float, widening: float = 1.0) -> Fit:
        scale = 1 / np.sqrt(1 + weight * self._static)
        root, innovation = (
            self._root * (np.sqrt(widening) * scale)[:, None],
            self._innovation * scale,
        )
        small = root.T @ root
        small[np.diag_indices_from(small)] = 1 + (1 + 1e-14) * small.diagonal()
        factor = linalg.cho_factor(small, check_finite=False)
        inside = linalg.cho_solve(factor, root.T @ innovation, check_finite=False)
        rest = innovation - root @ inside
        log_determinant = 2 * (np.log(factor[0].diagonal()).sum() - np.log(scale).sum())
        return Fit(float(rest @ rest + inside @ inside), float(log_determinant), scale * rest)
