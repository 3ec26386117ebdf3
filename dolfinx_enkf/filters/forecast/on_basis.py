"""The paper's forecast: advance the principal ensemble, inflate, advance the rest, deflate.

Between the second step and the third, the reduced models are tried on members that the basis has
not learnt from, and repaired if they fail.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from dolfinx_enkf.filters.ensemble import Ensemble, Level, Levels, restarted
from dolfinx_enkf.filters.forecast.held_out import HELD_OUT, HeldOut, Patience
from dolfinx_enkf.filters.forecast.recovery import lost_members
from dolfinx_enkf.filters.forecast.segment import Label, Segment
from dolfinx_enkf.filters.state import State
from dolfinx_enkf.parallel import Array, Indices, together
from dolfinx_enkf.pde.kernels.blocks import batches
from dolfinx_enkf.reduction.bases.basis import Basis
from dolfinx_enkf.reduction.bases.moments import SecondMoments
from dolfinx_enkf.reduction.galerkin.forecast import PROBES, ReducedForecast, ReducedModel
from dolfinx_enkf.reduction.galerkin.frame import Frame
from dolfinx_enkf.reduction.surrogates import Surrogate, Training

_SNAPSHOTS = 512  # snapshots that are held before they are compressed ...
_SNAPSHOT_ENTRIES = 2**24  # ... or fewer, if they would have more entries than this
_EXTRA_SHARES = (1 / 16, 1 / 4)  # of a level's members, that each try at a repair trains on
_HOPELESS = 30.0  # times the allowed error, beyond which such training does not help enough

# A reduced level's model, and its principal ensemble in that model's frame.
type Reduced = tuple[ReducedModel, Ensemble]


@dataclass(frozen=True)
class BasisForecast:
    """Advances all levels through one segment.

    Attributes:
        segment: The model and the times.
        surrogate: Chooses the basis.
        training: What it may use.
        first: The first level that uses the basis: 1, or 0 for a single reduced level.
        shortcut: See :class:`~dolfinx_enkf.Surrogate`.
        held_out: The same.
        rng: Chooses the held-out members. It is the same on every rank.
    """

    segment: Segment
    surrogate: Surrogate
    training: Training
    first: int
    shortcut: bool
    held_out: int
    rng: np.random.Generator

    def __call__(self, state: State) -> State:
        """Return the state at the segment's end, in which lost members are not yet replaced."""
        levels = list(state.levels)
        basis = state.basis
        patience = Patience.of(state.memory)
        if basis is None and self.surrogate.whole_space:
            return self._from_whole_space(state)
        if basis is not None and not self.first:
            return self._reduce(state, self._reduced_levels(levels, basis, None))
        principal = self._labelled(levels)[0]
        if basis is None or patience.waiting:
            return self._unreduced(state, self.segment.in_full([principal])[0], patience.waited())
        if self.held_out and not basis.size and levels[1].principal.frame is None:
            basis = self._from_members(levels, basis)

        order = self.rng.permutation(levels[1].principal.size)
        count = min(self.held_out, len(order) // 2)
        unseen = [(HELD_OUT, levels[1].principal.chosen(order[:count]))] if count else []
        # A few members must show what all will need, so their errors count as many times over.
        share = min(principal[1].size / len(order), 1.0) if unseen else 1.0
        training = replace(self.training, variance=share * self.training.variance)
        ends, basis, guide = self._inflate([principal, *unseen], basis, training)
        reduced = self._reduced_levels(levels, basis, guide)
        if unseen:
            held_out = HeldOut(self.segment, unseen[0][1], ends[1], ends[0])
            reduced = self._checked(levels, reduced, guide, held_out, order[count:])
        if not reduced:
            return self._unreduced(state, ends[0], patience.failed(self.training.groups))
        levels[0] = Level(ends[0], levels[0].control)
        return self._reduce(replace(state, levels=levels, memory=patience.reset()), reduced)

    def _inflate(
        self, ensembles: Sequence[tuple[Label, Ensemble]], basis: Basis, training: Training
    ) -> tuple[list[Ensemble], Basis, Array]:
        """Take full-order steps, and inflate the basis with the first ensemble's snapshots.

        Returns:
            The ensembles at the end, the basis, and the first ensemble's mean at each time.
        """
        segment = self.segment
        groups = self.training.groups
        watch = self.segment.setup.watch
        teacher = ensembles[0][1]
        training = replace(training, snapshots=teacher.size * segment.steps)
        means = [teacher.mean() - segment.offsets[0]]
        trajectory = segment.trajectory(ensembles)
        for chunk in self._chunks(teacher.size):
            with watch(segment.stage), together(groups.peers):
                states = list(islice(trajectory, chunk.stop - chunk.start))
            with watch("POD"):
                ends = [e.with_states(x) for (_, e), x in zip(ensembles, states[-1], strict=True)]
                offsets = segment.offsets[1:][chunk]
                lost = lost_members(ends[0])
                snapshots = _snapshots([blocks[0] for blocks in states], offsets, lost)
                del states
                rows, steps, healthy = snapshots.shape
                count = max(groups.peers.allreduce(healthy), 1)
                means.append(groups.sum(snapshots @ np.ones(healthy)) / count)
                if self.surrogate.adapts:
                    snapshots = snapshots.reshape(rows, steps * healthy)
                    basis = self.surrogate.inflate(basis, snapshots, replace(training, steps=steps))
        return ends, basis, np.hstack(means)

    def _reduced_levels(self, levels: Levels, basis: Basis, means: Array | None) -> list[Reduced]:
        """Project each reduced level, and train its model about the principal ensemble's means."""
        segment = self.segment
        setup = self.segment.setup
        reduced = []
        guide = None if means is None else setup.groups.dot(basis.dual, means).T
        training = replace(self.training, snapshots=levels[0].principal.size * segment.steps)
        pairs = zip(basis.sizes, self.surrogate.tolerances(training), strict=True)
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
            reduced.append((model, own))
        return reduced

    def _checked(
        self,
        levels: Levels,
        reduced: list[Reduced],
        means: Array,
        held_out: HeldOut,
        others: Indices,
    ) -> list[Reduced]:
        """Return reduced levels that serve the held-out members, or none if training cannot.

        Args:
            levels: The levels at the start.
            reduced: The reduced levels as the principal members alone have trained them.
            means: The principal ensemble's mean at each time.
            held_out: The members to try.
            others: The members of the finest reduced level that may be trained on.
        """
        report = self.segment.report
        ancillary = levels[1].principal
        limits = self.surrogate.held_out_limits(self.training)
        variance = min(self.training.variance, held_out.variance(self.training))
        for share in (*_EXTRA_SHARES, None):
            if any(model.too_large for model, _ in reduced):
                break  # its steps would be full order anyway, and then a basis only loses accuracy
            excess, error = held_out.errors(reduced, limits)
            if excess <= 1:
                report.held_out_error = max(report.held_out_error, error)
                return reduced
            if share is None or excess > _HOPELESS:
                break
            extra, others = np.split(others, [math.ceil(share * len(others))])
            teachers = [("training", ancillary.chosen(extra))]
            training = replace(self.training, variance=share * variance)
            basis = self._inflate(teachers, reduced[0][0].frame.basis, training)[1]
            reduced = self._reduced_levels(levels, basis, means)
            report.repairs += (f"trained the basis on {len(extra)} more members",)
        return []

    def _reduce(self, state: State, reduced: Sequence[Reduced]) -> State:
        """Advance the reduced levels, and deflate the basis."""
        segment = self.segment
        watch = self.segment.setup.watch
        levels = list(state.levels)
        basis = reduced[0][0].frame.basis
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
            means = segment.own_means if model.galerkin is None else model.means
            segment.report.add_level(model.frame.size, means)
            if self.surrogate.adapts:
                path[:, :, np.concatenate([lost_members(end) for end in ends])] = np.nan
                with watch("POD"):
                    moments.add(path[1:] if k == self.first else path[1:, :, : len(own.members)])
        if self.surrogate.adapts:
            with watch("POD"):
                basis = self.surrogate.deflate(basis, *moments.factor(), self.training)
        return replace(state, levels=levels, basis=basis)

    def _unreduced(self, state: State, principal: Ensemble, memory: Mapping[str, Array]) -> State:
        """Advance the reduced levels with the model itself, and forget the basis."""
        segment = self.segment
        ends = [segment.in_full([one])[0] for one in self._labelled(state.levels)[1:]]
        for _ in ends:
            segment.report.add_level(0, segment.own_means)
        segment.report.repairs += ("advanced the reduced levels without a basis",)
        levels = restarted([principal, *ends])
        basis = self.training.empty_basis()
        return replace(state, levels=levels, basis=basis, memory=memory)

    def _from_members(self, levels: Levels, basis: Basis) -> Basis:
        """Inflate a basis with the present states of all members."""
        with self.segment.setup.watch("POD"):
            members = np.hstack([one.principal.lift(one.principal.values) for one in levels])
            members -= self.segment.offsets[0]
            training = replace(self.training, snapshots=sum(one.principal.size for one in levels))
            return self.surrogate.inflate(basis, members, training)

    def _from_whole_space(self, state: State) -> State:
        """Take a segment whose basis is the whole space, in which Galerkin is the model itself.

        Deflation learns from every snapshot, through a basis that grows to hold them.
        """
        segment = self.segment
        groups = self.training.groups
        watch = self.segment.setup.watch
        ensembles = self._labelled(state.levels)
        count = sum(ensemble.size for _, ensemble in ensembles) * segment.steps
        training = replace(self.training, snapshots=count)
        basis = self.training.empty_basis()
        trajectory = segment.trajectory(ensembles)
        coordinates = []
        for offset in segment.offsets[1:]:
            with watch(segment.stage), together(groups.peers):
                states = next(trajectory)
            with watch("POD"):
                ends = [e.with_states(x) for (_, e), x in zip(ensembles, states, strict=True)]
                healthy = ~np.concatenate([lost_members(end) for end in ends])
                snapshots = np.hstack(states)[:, healthy] - offset
                basis = self.surrogate.inflate(basis, snapshots, training)
                coordinates.append(basis.project(snapshots))
        with watch("POD"):
            moments = SecondMoments(basis.size, groups)
            for block in coordinates:
                moments.add(block[None])
            basis = self.surrogate.deflate(basis, *moments.factor(), training)
        for _ in ends[1:]:
            segment.report.add_level(0, segment.own_means)
        return replace(state, levels=restarted(ends), basis=basis)

    def _labelled(self, levels: Levels) -> list[tuple[Label, Ensemble]]:
        return [(k, level.principal) for k, level in enumerate(levels, self.segment.depth)]

    def _chunks(self, members: int) -> list[slice]:
        """Cut the steps into runs whose snapshots are few enough to hold."""
        entries = members * self.training.groups.mesh.allreduce(self.training.model.size)
        held = max(1, min(_SNAPSHOTS // members, _SNAPSHOT_ENTRIES // entries))
        return batches(self.segment.steps, held)


def _snapshots(states: Sequence[Array], offsets: Sequence[Array], lost: np.ndarray) -> Array:
    """Return the states less their offsets, by row, step and member, without lost members."""
    snapshots = np.empty((len(states[0]), len(states), np.count_nonzero(~lost)))
    for step, (block, offset) in enumerate(zip(states, offsets, strict=True)):
        np.subtract(block[:, ~lost] if lost.any() else block, offset, out=snapshots[:, step])
    return snapshots
