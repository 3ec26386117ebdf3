"""Carry a filter's cheap levels between its own terms and those of a cheap model."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np

from dolfinx_enkf.ensembles.ensemble import Ensemble
from dolfinx_enkf.ensembles.setup import Setup
from dolfinx_enkf.ensembles.space import InSpace, Nested, Space
from dolfinx_enkf.ensembles.state import State
from dolfinx_enkf.levels.recovery import norms
from dolfinx_enkf.parallel import Array, together
from dolfinx_enkf.reduction.bases.basis import Basis


class _Crossing(ABC):
    """One way between two models, at one time. Members on a basis stay on it.

    Args:
        space: The map between the models.
        target: The problem with the model that this leads to.
        time: When the states hold.
        weights: Those of the parts in a basis's inner product.
    """

    def __init__(self, space: Space, target: Setup, time: float, weights: Array | None) -> None:
        self._space = space
        self._target = target
        self._time = float(time)
        self._weights = weights
        self._bases: dict[Basis, Basis] = {}

    def state(self, state: State) -> State:
        """Move all levels, and the basis."""
        levels = [level.map(self.ensemble) for level in state.levels]
        return replace(state, levels=levels, basis=state.basis and self._basis(state.basis))

    def ensemble(self, ensemble: Ensemble) -> Ensemble:
        """Move one ensemble, by its states or by its frame."""
        peers = ensemble.groups.peers
        if ensemble.columns is None:
            with together(peers):
                moved = [self._states(block, self._time) for block in ensemble.batches()]
            return ensemble.with_states(np.hstack(moved) if len(moved) > 1 else moved[0])
        frame = self._shared(ensemble.columns)
        with together(peers):
            offset = self._states(ensemble.origin, self._time)
        framed = Ensemble(ensemble.groups, ensemble.size, ensemble.values, frame, offset)
        if ensemble.basis is None:
            return framed
        return framed.onto(self._basis(ensemble.basis), frame.shape[1], offset)

    @abstractmethod
    def _states(self, states: Array, time: float) -> Array:
        """Move a block of states."""

    @abstractmethod
    def _changes(self, changes: Array) -> Array:
        """Move a block of changes of state."""

    @cached_property
    def _origins(self) -> tuple[Array, Array]:
        """The cheap model's offset and the state that it stands for.

        Members are measured from these, so a trip up and down again changes nothing.
        """
        with together(self._target.groups.peers):
            cheap = self._space.cheap.offset(self._time)
            return cheap, self._space.up(cheap, self._time)

    def _basis(self, basis: Basis) -> Basis:
        if basis not in self._bases:
            assert self._weights is not None
            inner = self._target.inner_product(self._weights)
            modes = self._shared(basis.modes)
            modes = inner.orthonormalised(modes) if basis.size else modes
            self._bases[basis] = Basis(modes, inner, basis.sizes)
        return self._bases[basis]

    def _shared(self, changes: Array) -> Array:
        """Move columns that all groups hold. Each moves some."""
        groups = self._target.groups
        with together(groups.peers):
            mine = self._from_offset(changes[:, groups.part(changes.shape[1])])
        return groups.gather(mine)

    def _from_offset(self, differences: Array) -> Array:
        """Move states less the model's offset, which may have left the boundary values to them."""
        if self._space.cheap.sets_own_boundary:
            return self._states(differences, self._time)
        return self._changes(differences)


class Down(_Crossing):
    """The way to the cheap model."""

    def _states(self, states: Array, time: float) -> Array:
        return self._space.down(states, time)

    def _changes(self, changes: Array) -> Array:
        return self._space.restrict(changes)

    def ensemble(self, ensemble: Ensemble) -> Ensemble:
        space, frame = self._space, ensemble.frame
        nested = isinstance(frame, Nested) and frame.outer == space
        if not (nested or ensemble.space_key == space):
            return super().ensemble(ensemble)
        cheap, lifted = self._origins
        with together(ensemble.groups.peers):
            offset = cheap + self._from_offset(ensemble.origin - lifted)
            if nested:
                return InSpace(ensemble.groups, ensemble.size, ensemble.values, frame.inner, offset)
            return ensemble.with_states(space.cheap.constrain(offset + ensemble.values, self._time))


class Up(_Crossing):
    """The way back, on which every member is lifted to a state of the filter's model."""

    def _states(self, states: Array, time: float) -> Array:
        return self._space.up(states, time)

    def _changes(self, changes: Array) -> Array:
        return self._space.lift(changes)

    def ensemble(self, ensemble: Ensemble) -> Ensemble:
        return replace(self._moved(ensemble), readings=ensemble.readings)

    def _moved(self, ensemble: Ensemble) -> Ensemble:
        return super().ensemble(ensemble)


class UpInSpace(Up):
    """The way back, on which the members stay in the cheap model's space."""

    def _moved(self, ensemble: Ensemble) -> Ensemble:
        if ensemble.columns is not None:
            return super()._moved(ensemble)
        groups, size, values = ensemble.groups, ensemble.size, ensemble.values
        cheap, lifted = self._origins
        if ensemble.frame is None:
            if self._space.cheap.sets_own_boundary:  # then only the members know those values
                healthy = values[:, np.isfinite(norms(values, groups))]
                count = max(groups.peers.allreduce(healthy.shape[1]), 1)
                cheap = groups.sum(healthy.sum(axis=1, keepdims=True)) / count
                lifted = self._states(cheap, self._time)
            return InSpace(groups, size, values - cheap, self._space, lifted)
        with together(groups.peers):
            offset = lifted + self._from_offset(ensemble.origin - cheap)
        return InSpace(groups, size, values, Nested(self._space, ensemble.frame), offset)
