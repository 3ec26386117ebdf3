"""All that a filter carries from one window to the next."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from dolfinx_enkf.filters.ensemble import Level, Levels
from dolfinx_enkf.parallel import Array, Streams
from dolfinx_enkf.reduction.bases.basis import Basis


@dataclass(frozen=True, eq=False)
class State:
    """A filter between two windows. A run that goes on from it needs nothing else.

    Attributes:
        time: When it holds.
        window: How many analyses have been made. With the seed, this fixes the next random draws.
        levels: The ensembles, finest first. A forecast rebuilds the control ensembles.
        basis: The deflated basis, once there is one.
        weights: The weight of each of the model's parts in the basis's inner product.
        variance: The trace of the covariance in that inner product, which sets the tolerance.
        unresolved: Columns ``U`` for errors that the members do not show, of covariance ``U Uᵀ``.
        memory: Small arrays that inflation and quality control keep, the same on every rank.
        fields: The same, for arrays with the state's rows.
    """

    time: float
    window: int
    levels: Levels
    basis: Basis | None = None
    weights: Array | None = None
    variance: float = 0.0
    unresolved: Array | None = None
    memory: Mapping[str, Array] = field(default_factory=dict)
    fields: Mapping[str, Array] = field(default_factory=dict)

    def widened(self, seed: int) -> "State":
        """Return the state with the unresolved errors drawn into the members."""
        if self.unresolved is None:
            return self
        levels = spread_along(self.levels, self.unresolved, Streams(seed, self.window), "widen")
        return replace(self, levels=levels, unresolved=None)


def spread_along(levels: Levels, columns: Array, streams: Streams, purpose: str) -> list[Level]:
    """Add centred draws with the covariance ``columns @ columns.T``, alike within each level."""

    def widened(number: int, level: Level) -> Level:
        amounts = streams.normal(f"{purpose} {number}", level.principal.members, columns.shape[1])
        centred = np.ascontiguousarray(amounts - level.principal.average(amounts))
        return level.map(lambda ensemble: ensemble.plus(columns, centred))

    return [widened(number, level) for number, level in enumerate(levels)]
