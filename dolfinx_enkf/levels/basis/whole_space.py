"""The paper's first forecast, whose basis is the whole space."""

from dataclasses import replace

import numpy as np

from dolfinx_enkf.ensembles.ensemble import Level, restarted
from dolfinx_enkf.ensembles.state import State
from dolfinx_enkf.levels.basis.training import BasisRule
from dolfinx_enkf.levels.forecast import LevelForecast
from dolfinx_enkf.levels.recovery import lost_members
from dolfinx_enkf.levels.segment import Segment
from dolfinx_enkf.levels.snapshots import FullOrderRun
from dolfinx_enkf.reduction.bases.moments import SecondMoments


class WholeSpaceForecast(LevelForecast):
    """Advances all members with the model, which is the Galerkin model of the whole space.

    Deflation learns from every snapshot, through a basis that grows to hold them.
    """

    def __init__(self, state: State, segment: Segment, rule: BasisRule) -> None:
        super().__init__(state, segment)
        self._rule = rule
        count = sum(level.principal.size for level in state.levels) * segment.steps
        self._training = replace(rule.training_for(state, segment.setup), snapshots=count)
        self._basis = self._training.empty_basis()

    def advance(self, principal: FullOrderRun) -> list[Level]:
        segment = self.segment
        places = [0]
        for label, level in enumerate(self.state.levels[1:], segment.depth + 1):
            places.append(principal.take_along(label, level.principal))
            segment.report.add_level(0, segment.method)
        self._coordinates = []
        for offset, (step,) in zip(segment.offsets[1:], principal.steps(), strict=True):
            ends = [step[place] for place in places]
            with segment.setup.watch("POD"):
                healthy = ~np.concatenate([lost_members(end, segment.setup.model) for end in ends])
                snapshots = np.hstack([end.values for end in ends])[:, healthy] - offset
                self._basis = self._rule.inflate(self._basis, snapshots, self._training)
                self._coordinates.append(self._basis.project(snapshots))
        return restarted(ends)

    def deflate(self, levels: list[Level]) -> State:
        basis = self._basis
        if self._rule.adapts:
            with self.segment.setup.watch("POD"):
                moments = SecondMoments(basis.size, self._training.groups)
                for block in self._coordinates:
                    moments.add(block[None])
                basis = self._rule.deflate(basis, *moments.factor(), self._training)
        return replace(self.state, levels=levels, basis=basis)
