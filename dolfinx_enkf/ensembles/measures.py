"""Norms of states, and widths of ensembles, part by part."""

import functools

import numpy as np

from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.ensembles.covariance import cov
from dolfinx_enkf.ensembles.ensemble import Ensemble, Level
from dolfinx_enkf.ensembles.norms import Norms, Spread, by_row
from dolfinx_enkf.parallel import Array, Groups
from dolfinx_enkf.reduction.bases.inner import InnerProduct

# Parameters never decay, so an error in them lasts. A basis weighs them this many times over.
PARAMETER_WEIGHT = 100.0
# The next three are shares of a part's squared norm.
_LEAST_VARIANCE = 1e-14  # a smaller variance is the solver's error, and earns no more weight
_ROUND_OFF = 1e-26  # a smaller variance is round-off: the members are equal in that part
_EXPECTED_VARIANCE = 1e-2  # the variance that a part with equal members is taken to gain
_WEIGHT_TOLERANCE = 4.0  # factor by which a weight may be off, as a new one costs a new basis


class Measures:
    """What can be measured from the model and the ranks alone."""

    model: Dynamics
    groups: Groups

    @functools.cached_property
    def measuring(self) -> Norms:
        """The model's norms."""
        return Norms(self.model)

    @property
    def norms(self) -> list[InnerProduct]:
        """L2, and then the model's inner product if that is another."""
        return self.measuring.products

    def is_kind(self, *kinds: str) -> np.ndarray:
        """Return the mask of the model's parts that are of some kinds."""
        return np.array([part.kind in kinds for part in self.model.parts])

    def spread_of(self, columns: Array) -> Spread:
        """Measure the covariance ``columns @ columns.T``."""
        return self.measuring.spread_of(columns)

    def l2(self, spread: Spread) -> float:
        """Return the square root of the state's trace in L2, leaving out the parameters."""
        return float(np.sqrt(max(spread.l2[self.is_kind("state")].sum(), 0.0)))

    def norm(self, column: Array) -> float:
        """Return a state's norm in L2, leaving out the parameters."""
        return self.l2(self.spread_of(column))

    def variances(self, ensemble: Ensemble) -> Spread:
        """Measure one ensemble's own covariance."""
        return cov(ensemble).spread(self.measuring)

    def distance(self, level: Level) -> float:
        """Return the root mean square L2 distance between principal and control members."""
        principal = level.principal
        control = level.control
        if control is None or control is principal:
            return 0.0
        gaps = principal.lift(principal.values) - control.lift(control.values)
        return self.l2(self.mean_square(gaps))

    def mean_square(self, columns: Array) -> Spread:
        """Return the traces of the mean of ``x xᵀ`` over the columns of all groups."""
        own = self.spread_of(columns)
        sums = self.groups.sum(np.concatenate([own.l2, own.inner, [columns.shape[1]]]))
        return Spread(np.zeros(0), *np.split(sums[:-1] / max(sums[-1], 1), 2))

    def scales(self, spread: Spread, mean: Array) -> Array:
        """Return the variance that each part's weight is to balance. It is zero if the part is."""
        sizes = self.spread_of(mean).inner
        equal = spread.inner <= _ROUND_OFF * sizes
        return np.maximum(
            spread.inner, np.where(equal, _EXPECTED_VARIANCE, _LEAST_VARIANCE) * sizes
        )

    def weights(self, spread: Spread, mean: Array, old: Array | None) -> Array:
        """Return a weight for each part, such that the basis serves all of them equally well.

        A part that is zero in every member has no scale. Its weight is provisional.
        """
        parts = self.model.parts
        given = np.array([part.weight or np.nan for part in parts])
        if len(parts) == 1:
            return np.nan_to_num(given, nan=1.0)
        scales = self.scales(spread, mean)
        known = scales > 0
        scales = np.where(known, scales, scales.max() or 1.0)
        level = np.nanmax(given * scales) if np.isfinite(given).any() else scales[0]
        wanted = np.where(np.isfinite(given), given, self.emphasis * level / scales)
        if old is None:
            return wanted
        changes = np.log(wanted / old)[known]
        if not np.isfinite(given).any():  # a factor on all the weights changes no basis
            changes = changes - changes[:1]
        return old if np.abs(changes).max(initial=0.0) < np.log(_WEIGHT_TOLERANCE) else wanted

    @property
    def emphasis(self) -> Array:
        """For each part, what its weight times its variance is to be, beside the first field's."""
        return np.where(self.is_kind("constant", "field"), PARAMETER_WEIGHT, 1.0)

    def weighted_trace(self, spread: Spread, weights: Array) -> float:
        """Return the trace in the weighted inner product, leaving out unknown parameters."""
        return float(max((weights * spread.inner)[self.is_kind("state")].sum(), 0.0))

    def inner_product(self, weights: Array) -> InnerProduct:
        """Return the model's inner product with a weight on each part."""
        return InnerProduct(self.model.inner_product, self.model.comm, self.by_row(weights))

    def by_row(self, values: Array) -> Array:
        """Turn a value for each of the model's parts into one for each row."""
        return by_row(self.model, values)
