r"""The paper's prediction step, on a basis that is inflated and deflated in every window.

:math:`W` is the basis that the last window left, and :math:`\varepsilon` the tolerance of equation
(17) or (18). The principal members' steps give the snapshots :math:`\Xi^{HF}`.

- Inflation, (16): :math:`V = W \oplus \mathrm{POD}(\Xi^{HF} - \Pi_W \Xi^{HF}, \varepsilon / 2)`.
- Reduced forecast, (19): the control and ancillary members are projected on :math:`V`, and take the
  steps of its Galerkin model. They give the snapshots :math:`\Xi^{LF}`.
- Deflation, (20): :math:`W = \mathrm{POD}(\Xi^{LF}, \varepsilon / 2)`.
"""

import functools
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dolfinx_enkf.ensembles.ensemble import Ensemble, Level
from dolfinx_enkf.ensembles.state import State
from dolfinx_enkf.levels.basis.training import BasisRule, Training
from dolfinx_enkf.levels.forecast import Learner, LevelForecast, Rehearsal, Unreduced
from dolfinx_enkf.levels.recovery import lost_members
from dolfinx_enkf.levels.segment import Label, Segment
from dolfinx_enkf.levels.snapshots import FullOrderRun
from dolfinx_enkf.parallel import Array
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.reduction.bases.moments import SecondMoments
from dolfinx_enkf.reduction.galerkin.forecast import PROBES, ReducedForecast, ReducedModel
from dolfinx_enkf.reduction.galerkin.frame import Frame


class _ReducedLevel(NamedTuple):
    """A level's Galerkin model, and its principal ensemble in that model's frame."""

    model: ReducedModel
    members: Ensemble


class BasisForecast(Learner):
    """Advances the cheap levels on nested bases.

    Args:
        state: The filter's state at the start, which has a basis.
        segment: The model and the times.
        rule: Chooses the basis.
    """

    def __init__(self, state: State, segment: Segment, rule: BasisRule) -> None:
        super().__init__(state, segment)
        assert state.basis is not None
        self._rule = rule
        self._training = rule.training_for(state, segment.setup)
        self._first_reduced = (
            len(state.levels) - self._training.levels
        )  # the first level on the basis
        self._basis = state.basis
        self._means: Array | None = None
        self._reduced: list[_ReducedLevel] = []
        self.held_out = rule.members_held_out(segment.setup)
        self.is_fixed = not rule.adapts

    def inflate(self, principal: FullOrderRun) -> None:
        """Learn from the principal members, unless the filter has no full-order level."""
        if self._first_reduced:
            self.learn(principal, self._training.variance)

    def advance(self, principal: FullOrderRun) -> list[Level]:
        """Equation (19). One model advances a level, and the control members of the one before."""
        segment = self.segment
        watch = segment.setup.watch
        levels = list(self.state.levels)
        if self._first_reduced:
            levels[0] = Level(principal.ends[0], levels[0].control)
        self._snapshots = SecondMoments(self._basis.size, segment.setup.groups)
        for k, (model, own) in enumerate(self._galerkin_models(), self._first_reduced):
            ensembles: list[tuple[Label, Ensemble]] = [(segment.depth + k, own)]
            if k and (control := levels[k - 1].control) is not None:
                ensembles.append(
                    (segment.depth + k - 1, self._projected(control, model.frame.size))
                )
            ends, path = segment.reduced(model, ensembles)
            levels[k] = Level(ends[0], levels[k].control)
            if k:
                levels[k - 1] = Level(levels[k - 1].principal, ends[1])
            method = segment.method if model.galerkin is None else model.method
            segment.report.add_level(model.frame.size, method)
            if self._rule.adapts:
                path[
                    :, :, np.concatenate([lost_members(end, segment.setup.model) for end in ends])
                ] = np.nan
                counted = path[1:] if k == self._first_reduced else path[1:, :, : len(own.members)]
                with watch("POD"):
                    self._snapshots.add(counted)
        if self.copies is not None:
            self.copies = self._steps(self._reduced[0], segment.depth, self.copies)
        return levels

    def deflate(self, levels: list[Level]) -> State:
        """Equation (20)."""
        basis = self._basis
        if self._rule.adapts:
            with self.segment.setup.watch("POD"):
                basis = self._rule.deflate(basis, *self._snapshots.factor(), self._training)
        return replace(self.state, levels=levels, basis=basis)

    def learn(self, run: FullOrderRun, variance: float) -> None:
        """Equation (16). The check calls this too, with a tighter tolerance."""
        self._reduced = []
        count = run.members * self.segment.steps
        training = replace(self._training, snapshots=count, variance=variance)
        for snapshots in run.snapshots():
            if self._rule.adapts:
                rows, steps, members = snapshots.shape
                columns = snapshots.reshape(rows, steps * members)
                with self.segment.setup.watch("POD"):
                    own = replace(training, steps=steps)
                    self._basis = self._rule.inflate(self._basis, columns, own)
        if self._means is None:  # the first run is that of the principal members
            self._means = run.means

    def prepare(self) -> bool:
        levels = self.state.levels
        if not self._basis.size and levels[1].principal.columns is None:
            self._learn_present_states([level.principal for level in levels])
        return self._fits()

    def nearest(self, members: Ensemble) -> Rehearsal | None:
        if not self._fits():
            return None
        with self.segment.setup.watch("POD"), np.errstate(all="ignore"):
            nearest = members.onto(self._basis, self._basis.size, self.segment.offsets[-1])
        return Rehearsal(nearest, self._rule.held_out_limits(self._training)[0], lambda: None)

    def rehearse(self, label: Label, members: Ensemble) -> list[Rehearsal]:
        reduced = self._galerkin_models()
        if any(level.model.too_large for level in reduced):
            return []  # its steps would be full order anyway, and then a basis only loses accuracy
        limits = self._rule.held_out_limits(self._training)
        return [
            Rehearsal(self._steps(one, label, members), limit, functools.partial(self._linear, one))
            for one, limit in zip(reduced, limits, strict=True)
        ]

    def abandoned(self) -> LevelForecast:
        return without_basis(self.state, self.segment, self._training)

    def _galerkin_models(self) -> list[_ReducedLevel]:
        """Project each reduced level, and train its model about the principal ensemble's means."""
        if self._reduced:
            return self._reduced
        segment, basis, levels = self.segment, self._basis, self.state.levels
        setup = segment.setup
        guide = None if self._means is None else setup.groups.dot(basis.dual, self._means).T
        training = replace(self._training, snapshots=levels[0].principal.size * segment.steps)
        shortcut = self._rule.takes_shortcut(setup)
        pairs = zip(basis.sizes, self._rule.tolerances(training), strict=True)
        for k, (size, tolerance) in enumerate(pairs, self._first_reduced):
            own = self._projected(levels[k].principal, size)
            frame = Frame(setup.model, basis, size, setup.groups, segment.times, segment.offsets)
            model = ReducedForecast(frame, tolerance, shortcut, setup.watch).trained(
                own.first(2 * PROBES),
                own.centre,
                None if guide is None else guide[:, :size],
                members=own.size + (levels[k - 1].principal.size if k else 0),
            )
            self._reduced.append(_ReducedLevel(model, own))
        return self._reduced

    def _projected(self, members: Ensemble, size: int) -> Ensemble:
        with self.segment.setup.watch("reduced training"):
            return members.onto(self._basis, size, self.segment.offsets[0])

    def _steps(self, level: _ReducedLevel, label: Label, members: Ensemble) -> Ensemble:
        start = self._projected(members, level.model.frame.size)
        return self.segment.reduced(level.model, [(label, start)])[0][0]

    def _linear(self, level: _ReducedLevel) -> Ensemble | None:
        """Return a level's members after the linear part of its Galerkin model, if it has one."""
        if (galerkin := level.model.galerkin) is None:
            return None
        path = galerkin.coordinates(galerkin.advance(galerkin.deviations(level.members.values)))
        return replace(level.members.with_values(path[-1]), offset=self.segment.offsets[-1])

    def _fits(self) -> bool:
        members = sum(level.principal.size for level in self.state.levels)
        return self._basis.size <= self._training.most_modes(members)

    def _learn_present_states(self, ensembles: list[Ensemble]) -> None:
        """Inflate an empty basis with all the members, until it no longer fits."""
        count = sum(one.size for one in ensembles)
        training = replace(self._training, snapshots=count)
        turns: Iterable[list[Ensemble]] = [ensembles]
        if count > training.most_modes(count):
            turns = (
                [ensemble.chosen(np.arange(ensemble.size)[part])]
                for ensemble in ensembles
                for part in blocks.batches(ensemble.size, blocks.BATCH)
            )
        with self.segment.setup.watch("POD"):
            for some in turns:
                members = np.hstack([one.lift(one.values) for one in some])
                members -= self.segment.offsets[0]
                self._basis = self._rule.inflate(self._basis, members, training)
                if not self._fits():
                    break


def without_basis(state: State, segment: Segment, training: Training) -> LevelForecast:
    """Return the forecast by the model itself, after which a basis is learnt anew."""
    emptied = replace(state, basis=training.empty_basis())
    return Unreduced(emptied, segment, "advanced the reduced levels without a basis")
