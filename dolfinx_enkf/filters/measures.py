"""Norms of states, and widths of ensembles, part by part."""

import functools
from dataclasses import dataclass

import numpy as np

from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.filters.covariance import cov
from dolfinx_enkf.filters.ensemble import Ensemble, Level
from dolfinx_enkf.parallel import Array, Groups, total
from dolfinx_enkf.reduction.bases.inner import InnerProduct

_PARAMETER_BOOST = 100.0  # makes a basis keep the directions of the unknown parameters
_LEAST_VARIANCE = 1e-14  # of a part's squared size, below which its weight grows no further
_ROUND_OFF = 1e-26  # the same, below which it has no spread at all ...
_TO_COME = 1e-2  # ... and is expected to gain this much from the other parts
_DRIFT = 4.0  # a part's weight is renewed when it is off by this factor


@dataclass(frozen=True)
class Spread:
    """How wide a covariance is.

    Attributes:
        pointwise: The variance of each row.
        l2: The trace in L2 of each of the model's parts.
        inner: The same in the model's inner product, without weights.
    """

    pointwise: Array
    l2: Array
    inner: Array

    def __add__(self, other: "Spread") -> "Spread":
        return Spread(
            self.pointwise + other.pointwise, self.l2 + other.l2, self.inner + other.inner
        )


class Measures:
    """What can be measured from the model and the ranks alone."""

    model: Dynamics
    groups: Groups

    @functools.cached_property
    def norms(self) -> list[InnerProduct]:
        """L2, and then the model's inner product if that is another."""
        model = self.model
        mass = model.mass
        inner = model.inner_product
        same = not model.comm.allreduce(int(mass is not inner and (mass != inner).nnz))
        return [InnerProduct(matrix, model.comm) for matrix in ([mass] if same else [mass, inner])]

    def spread_of(self, columns: Array) -> Spread:
        """Measure the covariance ``columns @ columns.T``."""
        images = [columns, *(norm.apply(columns) for norm in self.norms)]
        return self._summed(np.array([np.einsum("ij,ij->i", image, columns) for image in images]))

    def l2(self, spread: Spread) -> float:
        """Return the square root of the state's trace in L2, leaving out the parameters."""
        own = [part.kind == "state" for part in self.model.parts]
        return float(np.sqrt(max(spread.l2[own].sum(), 0.0)))

    def norm(self, column: Array) -> float:
        """Return a state's norm in L2, leaving out the parameters."""
        return self.l2(self.spread_of(column))

    def variances(self, ensemble: Ensemble) -> Spread:
        """Measure one ensemble's own covariance."""
        return self._summed(cov(ensemble).diagonals(self.norms))

    def distance(self, level: Level) -> float:
        """Return the root mean square L2 distance between principal and control members."""
        principal = level.principal
        control = level.control
        if control is None or control is principal:
            return 0.0
        gaps = principal.lift(principal.values) - control.lift(control.values)
        squares = self.groups.peers.allreduce(self.norm(gaps) ** 2)
        return float(np.sqrt(squares / principal.size))

    def weights(self, spread: Spread, mean: Array, old: Array | None) -> Array:
        """Return a weight for each part, such that the basis serves all of them equally well."""
        parts = self.model.parts
        given = np.array([part.weight or np.nan for part in parts])
        if len(parts) == 1:
            return np.nan_to_num(given, nan=1.0)
        sizes = self.spread_of(mean).inner
        unborn = spread.inner <= _ROUND_OFF * sizes
        variances = np.maximum(spread.inner, np.where(unborn, _TO_COME, _LEAST_VARIANCE) * sizes)
        variances = np.where(variances > 0, variances, variances.max() or 1.0)
        level = np.nanmax(given * variances) if np.isfinite(given).any() else variances[0]
        boost = np.array([_PARAMETER_BOOST if part.is_parameter else 1.0 for part in parts])
        wanted = np.where(np.isfinite(given), given, boost * level / variances)
        if old is not None and np.abs(np.log(wanted / old)).max() < np.log(_DRIFT):
            return old
        return wanted

    def weighted_trace(self, spread: Spread, weights: Array) -> float:
        """Return the trace in the weighted inner product, leaving out unknown parameters."""
        counted = [part.kind == "state" for part in self.model.parts]
        return float(max((weights * spread.inner)[counted].sum(), 0.0))

    def inner_product(self, weights: Array) -> InnerProduct:
        """Return the model's inner product with a weight on each part."""
        return InnerProduct(self.model.inner_product, self.model.comm, self.by_row(weights))

    def by_row(self, values: Array) -> Array:
        """Turn a value for each of the model's parts into one for each row."""
        rows = np.ones(self.model.size)
        for part, value in zip(self.model.parts, values, strict=True):
            rows[part.rows] = value
        return rows

    def _summed(self, diagonals: Array) -> Spread:
        by_part = [diagonals[[1, -1]][:, part.rows].sum(axis=1) for part in self.model.parts]
        return Spread(diagonals[0], *total(self.model.comm, by_part).T)
