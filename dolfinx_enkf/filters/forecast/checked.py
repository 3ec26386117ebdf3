"""The default forecast: the paper's, with a check between its second step and its third.

The reduced models are tried on members that the basis has not learnt from. If they fail, the basis
learns from more members. If that does not help, the reduced levels do without it.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_enkf.filters.ensemble import Ensemble, Level, Levels, restarted
from dolfinx_enkf.filters.forecast.basis_steps import BasisSteps, ReducedLevel
from dolfinx_enkf.filters.forecast.held_out import HELD_OUT, HeldOut, Patience
from dolfinx_enkf.filters.forecast.snapshots import FullOrderRun
from dolfinx_enkf.filters.state import State
from dolfinx_enkf.parallel import Array, Indices
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.reduction.bases.basis import Basis

_EXTRA_SHARES = (1 / 16, 1 / 4)  # of a level's members, that each try at a repair trains on
_HOPELESS = 30.0  # times the allowed error, beyond which such training does not help enough


@dataclass(frozen=True)
class CheckedForecast:
    """Advances all levels through one segment.

    Attributes:
        steps: The paper's steps.
        held_out: How many members the check takes.
        rng: Chooses them. It is the same on every rank.
    """

    steps: BasisSteps
    held_out: int
    rng: np.random.Generator

    def __call__(self, state: State) -> State:
        """Return the state at the segment's end."""
        steps = self.steps
        finest, *coarser = state.levels
        ancillary = coarser[0].principal
        patience = Patience.of(state.memory)
        if (basis := state.basis) is None or patience.waiting:
            return self._without_basis(state, patience.waited())
        if not basis.size and ancillary.frame is None:
            basis = self._from_members(state.levels, basis)
        if not self._fits(basis, state.levels):
            del basis  # makes room
            return self._without_basis(state, patience.failed(steps.training.groups))

        order = self.rng.permutation(ancillary.size)
        tried, others = np.split(order, [min(self.held_out, ancillary.size // 2)])
        unseen = ancillary.chosen(tried)
        run = steps.full_order(finest.principal, (HELD_OUT, unseen))
        # A few members must show what all will need, so their errors count as many times over.
        share = min(finest.principal.size / ancillary.size, 1.0)
        basis = steps.inflate(basis, run, share * steps.training.variance)
        principal, exact = run.ends
        held_out = HeldOut(steps.segment, unseen, exact, principal)
        if not (reduced := self._passed(state.levels, basis, run.means, held_out, others)):
            del basis
            return self._without_basis(state, patience.failed(steps.training.groups), principal)
        levels, snapshots = steps.advance([Level(principal, finest.control), *coarser], reduced)
        basis = steps.deflate(reduced[0].model.frame.basis, snapshots)
        return replace(state, levels=levels, basis=basis, memory=patience.reset())

    def _passed(
        self, levels: Levels, basis: Basis, means: Array, held_out: HeldOut, others: Indices
    ) -> list[ReducedLevel]:
        """Return reduced levels that serve the held-out members, or none if training cannot.

        Args:
            levels: The levels at the start.
            basis: The basis as the principal members alone have trained it.
            means: The principal ensemble's mean at each time.
            held_out: The members to try.
            others: The members of the finest reduced level that may be trained on.
        """
        steps = self.steps
        report = steps.segment.report
        limits = steps.surrogate.held_out_limits(steps.training)
        variance = min(steps.training.variance, held_out.variance(steps.training))
        for share in (*_EXTRA_SHARES, None):
            hope = _HOPELESS if share else 1.0
            if not self._fits(basis, levels) or held_out.least_excess(basis, limits[0]) > hope:
                break
            reduced = steps.galerkin_models(levels, basis, means)
            if any(level.model.too_large for level in reduced):
                break  # its steps would be full order anyway, and then a basis only loses accuracy
            excess, error = held_out.errors(reduced, limits)
            if excess <= 1:
                report.held_out_error = max(report.held_out_error, error)
                return reduced
            if share is None or excess > _HOPELESS or not len(others):
                break
            del reduced
            extra, others = np.split(others, [math.ceil(share * len(others))])
            run = FullOrderRun(steps.segment, [("training", levels[1].principal.chosen(extra))])
            basis = steps.inflate(basis, run, share * variance)
            report.repairs += (f"trained the basis on {len(extra)} more members",)
        return []

    def _fits(self, basis: Basis, levels: Levels) -> bool:
        return basis.size <= self.steps.training.most_modes(_count(levels))

    def _without_basis(
        self, state: State, memory: Mapping[str, Array], principal: Ensemble | None = None
    ) -> State:
        """Advance the levels with the model itself, the first unless it is given, with no basis."""
        segment = self.steps.segment
        ends = [principal or segment.in_full(segment.depth, state.levels[0].principal)]
        for label, level in enumerate(state.levels[1:], segment.depth + 1):
            ends.append(segment.in_full(label, level.principal))
            segment.report.add_level(0, segment.own_method)
        segment.report.repairs += ("advanced the reduced levels without a basis",)
        basis = self.steps.training.empty_basis()
        return replace(state, levels=restarted(ends), basis=basis, memory=memory)

    def _from_members(self, levels: Levels, basis: Basis) -> Basis:
        """Inflate a basis with the present states of all members, until it no longer fits."""
        steps = self.steps
        count = _count(levels)
        training = replace(steps.training, snapshots=count)
        ensembles = [level.principal for level in levels]
        turns: Iterable[list[Ensemble]] = [ensembles]
        if count > training.most_modes(count):
            turns = (
                [ensemble.chosen(np.arange(ensemble.size)[part])]
                for ensemble in ensembles
                for part in blocks.batches(ensemble.size, blocks.BATCH)
            )
        with steps.segment.setup.watch("POD"):
            for some in turns:
                members = np.hstack([one.lift(one.values) for one in some])
                members -= steps.segment.offsets[0]
                basis = steps.surrogate.inflate(basis, members, training)
                if not self._fits(basis, levels):
                    break
        return basis


def _count(levels: Levels) -> int:
    return sum(level.principal.size for level in levels)
