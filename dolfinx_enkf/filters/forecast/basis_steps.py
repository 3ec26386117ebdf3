"""The steps of a forecast on a basis, each with its timers, its batches and its lost members."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dolfinx_enkf.filters.ensemble import Ensemble, Level, Levels
from dolfinx_enkf.filters.forecast.recovery import lost_members
from dolfinx_enkf.filters.forecast.segment import Label, Segment
from dolfinx_enkf.filters.forecast.snapshots import FullOrderRun
from dolfinx_enkf.parallel import Array
from dolfinx_enkf.reduction.bases.basis import Basis
from dolfinx_enkf.reduction.bases.moments import SecondMoments
from dolfinx_enkf.reduction.galerkin.forecast import PROBES, ReducedForecast, ReducedModel
from dolfinx_enkf.reduction.galerkin.frame import Frame
from dolfinx_enkf.reduction.surrogates import Surrogate, Training


class ReducedLevel(NamedTuple):
    """A level's model, and its principal ensemble in that model's frame."""

    model: ReducedModel
    members: Ensemble


@dataclass(frozen=True)
class BasisSteps:
    """What a forecast on a basis is made of, for one segment.

    Attributes:
        segment: The model and the times.
        surrogate: Chooses the basis.
        training: What it may use.
        first: The first level that uses the basis: 1, or 0 for a single reduced level.
        shortcut: See :class:`~dolfinx_enkf.Surrogate`.
    """

    segment: Segment
    surrogate: Surrogate
    training: Training
    first: int
    shortcut: bool

    def full_order(self, principal: Ensemble, *others: tuple[Label, Ensemble]) -> FullOrderRun:
        """Start the principal members on full-order steps, with any others beside them."""
        return FullOrderRun(self.segment, [(self.segment.depth, principal), *others])

    def inflate(self, basis: Basis, run: FullOrderRun, variance: float | None = None) -> Basis:
        """Finish a run, and add to a basis what its snapshots need.

        Args:
            basis: The basis.
            run: The steps.
            variance: What the tolerance is relative to, if not the state's variance.
        """
        training = replace(self.training, snapshots=run.members * self.segment.steps)
        if variance is not None:
            training = replace(training, variance=variance)
        for snapshots in run:
            if self.surrogate.adapts:
                rows, steps, members = snapshots.shape
                columns = snapshots.reshape(rows, steps * members)
                with self.segment.setup.watch("POD"):
                    basis = self.surrogate.inflate(basis, columns, replace(training, steps=steps))
        return basis

    def galerkin_models(
        self, levels: Levels, basis: Basis, means: Array | None
    ) -> list[ReducedLevel]:
        """Project each reduced level, and train its model about the principal ensemble's means."""
        segment = self.segment
        setup = segment.setup
        guide = None if means is None else setup.groups.dot(basis.dual, means).T
        training = replace(self.training, snapshots=levels[0].principal.size * segment.steps)
        pairs = zip(basis.sizes, self.surrogate.tolerances(training), strict=True)
        reduced = []
        for k, (size, tolerance) in enumerate(pairs, self.first):
            with setup.watch("reduced training"):
                own = levels[k].principal.onto(basis, size, segment.offsets[0])
            frame = Frame(setup.model, basis, size, setup.groups, segment.times, segment.offsets)
            model = ReducedForecast(frame, tolerance, self.shortcut, setup.watch).trained(
                own.first(2 * PROBES),
                own.centre,
                None if guide is None else guide[:, :size],
                members=own.size + (levels[k - 1].principal.size if k else 0),
            )
            reduced.append(ReducedLevel(model, own))
        return reduced

    def advance(
        self, levels: Levels, reduced: Sequence[ReducedLevel]
    ) -> tuple[list[Level], SecondMoments]:
        """Advance the reduced members. Return the levels, and what deflation needs to know."""
        segment = self.segment
        watch = segment.setup.watch
        levels = list(levels)
        basis = reduced[0].model.frame.basis
        moments = SecondMoments(basis.size, self.training.groups)
        for k, (model, own) in enumerate(reduced, self.first):
            # One model advances a level's principal members and the finer level's control members.
            ensembles: list[tuple[Label, Ensemble]] = [(segment.depth + k, own)]
            if k and (control := levels[k - 1].control) is not None:
                with watch("reduced training"):
                    control = control.onto(basis, model.frame.size, segment.offsets[0])
                ensembles.append((segment.depth + k - 1, control))
            ends, path = segment.reduced(model, ensembles)
            levels[k] = Level(ends[0], levels[k].control)
            if k:
                levels[k - 1] = Level(levels[k - 1].principal, ends[1])
            method = segment.own_method if model.galerkin is None else model.method
            segment.report.add_level(model.frame.size, method)
            if self.surrogate.adapts:
                path[:, :, np.concatenate([lost_members(end) for end in ends])] = np.nan
                with watch("POD"):
                    moments.add(path[1:] if k == self.first else path[1:, :, : len(own.members)])
        return levels, moments

    def deflate(self, basis: Basis, snapshots: SecondMoments) -> Basis:
        """Return the part of a basis that the reduced members have used."""
        if not self.surrogate.adapts:
            return basis
        with self.segment.setup.watch("POD"):
            return self.surrogate.deflate(basis, *snapshots.factor(), self.training)
