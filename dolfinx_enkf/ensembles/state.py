"""All that a filter carries from one window to the next."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from dolfinx_enkf.ensembles.ensemble import Ensemble, Level, Levels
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
        memory: What the strategies keep, as small arrays that are the same on every rank.
        fields: The same, for arrays with the state's rows.
        gathered_error: What the cheap model's error has added up to in each principal member, if
            the check follows that.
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
    gathered_error: Ensemble | None = None

    def widened(self, seed: int) -> "State":
        """Return the state with the unresolved errors drawn into the members."""
        if self.unresolved is None:
            return self
        streams = Streams(seed, self.window)
        columns = self.unresolved

        def widened(number: int, level: Level) -> Level:
            amounts = streams.normal(f"widen {number}", level.principal.members, columns.shape[1])
            centred = np.ascontiguousarray(amounts - level.principal.average(amounts))
            return level.map(lambda ensemble: ensemble.plus(columns, centred))

        levels = [widened(number, level) for number, level in enumerate(self.levels)]
        return replace(self, levels=levels, unresolved=None)
