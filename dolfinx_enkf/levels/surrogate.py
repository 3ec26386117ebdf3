"""What a filter's ``surrogate`` is: the owner of the cheap levels' space and model."""

from dataclasses import replace

import numpy as np

from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.ensembles.setup import Setup
from dolfinx_enkf.ensembles.space import Space
from dolfinx_enkf.ensembles.state import State
from dolfinx_enkf.levels.basis.forecast import BasisForecast, without_basis
from dolfinx_enkf.levels.basis.pilot import unscaled_parts, with_pilot_weights
from dolfinx_enkf.levels.basis.training import BasisRule, Training
from dolfinx_enkf.levels.basis.whole_space import WholeSpaceForecast
from dolfinx_enkf.levels.forecast import LevelForecast, Unreduced
from dolfinx_enkf.levels.segment import Segment
from dolfinx_enkf.parallel import Array

_SAMPLE = 64  # members that show whether a prior is rough: a POD of so few costs next to nothing


class Surrogate(BasisRule):
    """Owns the space and the model of a filter's cheap levels.

    For levels on a basis, a subclass writes :meth:`first`, at least. For a second model of your
    own, see :class:`CheapModel`. Snapshots are blocks of this group's states, less the model's
    offset.

    Attributes:
        adapts: Whether to call :meth:`inflate` and :meth:`deflate` in every window.
        shortcut: Whether reduced members may take full-order steps, and be projected afterwards,
            while the basis is so large that this is cheaper. ``None`` leaves it to the filter.
        held_out: How many reduced members also take full-order steps, so that an adapting basis
            is checked on them, and repaired if it fails. ``None`` leaves it to the filter.
        whole_space: Whether :meth:`deflate` learns from all the snapshots of a window that starts
            with no basis.
        lossless: Whether the POD gets every snapshot, and the first basis spans the members. Both
            are dearer, and change results only within the tolerance. ``None`` leaves it to the
            filter.

    Example:
        >>> class Span(da.Surrogate):
        ...     def first(self, members, training):
        ...         return training.basis(training.pod(members, 0.0), [0.0] * training.levels)
        >>> enkf = da.MultilevelEnKF(model, sensors, prior, members=(4, 9), surrogate=Span())
        >>> *_, last = enkf.assimilate(observations)
    """

    # The filter calls only the methods below, so it never asks what kind of level it has.

    def for_levels(self, model: Dynamics, levels: int) -> "Surrogate":
        """Return this surrogate, complete for a filter of so many levels, or raise an error."""
        if levels == 1 and self.adapts:
            raise ValueError(
                "an adaptive basis learns from full-order members, and a single reduced level has "
                "none: use a FixedBasis, or a multilevel or multifidelity filter"
            )
        self.check(model, max(levels - 1, 1))
        return self

    def full_order_levels(self, levels: int) -> int:
        """Return how many of a filter's levels take the steps of its own model."""
        return min(levels - 1, 1)

    @property
    def uses_a_basis(self) -> bool:
        """Whether any level lives on a basis, and so needs a tolerance in every window."""
        return True

    @property
    def cheap_models(self) -> list[Dynamics]:
        """The models that the cheap levels have of their own, finest first."""
        return []

    def level_spaces(self, setup: Setup, levels: int) -> list[Space | None]:
        """Return the space in which each level's members are drawn, or ``None`` for the model's."""
        return [None] * levels

    def with_first_basis(self, state: State, setup: Setup) -> State:
        """Give a state that has been measured its first basis, if it has none yet."""
        if state.basis is not None or unscaled_parts(state, setup).any():
            return state
        return self._trained_on_members(state, setup)

    def level_forecast(self, state: State, segment: Segment) -> LevelForecast:
        """Return what takes the cheap levels through a segment."""
        setup = segment.setup
        if (unscaled := unscaled_parts(state, setup)).any():
            state = with_pilot_weights(state, segment, unscaled)
            state = self._trained_on_members(state, setup) if state.basis is None else state
        if state.basis is not None:
            return BasisForecast(state, segment, self)
        if self.whole_space:
            return WholeSpaceForecast(state, segment, self)
        if self.members_held_out(setup):
            return without_basis(state, segment, self.training_for(state, setup))
        return Unreduced(state, segment)

    def _trained_on_members(self, state: State, setup: Setup) -> State:
        with setup.watch("POD"):
            offset = setup.model.offset(state.time)
            ensembles = [level.principal.explicit() for level in state.levels]
            members = np.hstack([one.lift(one.values) for one in ensembles])
            members -= offset
            count = sum(one.size for one in ensembles)
            training = replace(self.training_for(state, setup), snapshots=count)
            if self.members_held_out(setup):
                few = ensembles[-1].chosen(np.arange(min(_SAMPLE, ensembles[-1].size)))
                training = replace(training, sample=few.lift(few.values) - offset)
            return replace(state, basis=self.first(members, training))


class FullOrder(Surrogate):
    """No reduction: every level takes full-order steps. This is the paper's reference filter.

    Example:
        >>> exact = da.FullOrder()
        >>> enkf = da.MultilevelEnKF(model, sensors, prior, members=(4, 40), surrogate=exact)
    """

    def first(self, members: Array, training: Training) -> None:
        return None

    def for_levels(self, model: Dynamics, levels: int) -> Surrogate:
        return self

    def full_order_levels(self, levels: int) -> int:
        return levels

    @property
    def uses_a_basis(self) -> bool:
        return False

    def with_first_basis(self, state: State, setup: Setup) -> State:
        return state

    def level_forecast(self, state: State, segment: Segment) -> LevelForecast:
        return Unreduced(state, segment)
