"""The prediction step: advance the principal ensemble, inflate, advance the rest, deflate."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from dolfinx_enkf.filters.ensemble import Ensemble, Level, Levels, restarted
from dolfinx_enkf.filters.noise import unrelated_to_constants
from dolfinx_enkf.filters.recovery import lost_members, norms, recover
from dolfinx_enkf.filters.setup import Setup
from dolfinx_enkf.filters.state import State
from dolfinx_enkf.parallel import Array, Streams, together
from dolfinx_enkf.pde import blocks
from dolfinx_enkf.priors.parameters import ParameterNoise
from dolfinx_enkf.priors.prior import Prior
from dolfinx_enkf.reduction.basis import Basis
from dolfinx_enkf.reduction.forecast import PROBES, ReducedForecast
from dolfinx_enkf.reduction.frame import Frame
from dolfinx_enkf.reduction.moments import SecondMoments
from dolfinx_enkf.reduction.surrogates import Surrogate, Training

SEGMENT = 32  # a longer window is cut into segments of at most this many steps
_SNAPSHOTS = 512  # snapshots that are held before they are compressed ...
_SNAPSHOT_ENTRIES = 2**24  # ... or fewer, if they would have more entries than this
_NOISE_BATCH = 96  # reduced members whose full-order noise is held at once


@dataclass
class Report:
    """What happened in a forecast.

    Attributes:
        sizes: The size of each reduced level's basis, after inflation.
        means: How each reduced level was advanced.
        replaced: Members that failed and were replaced.
        full_order_steps: Steps taken with the full-order model, summed over the members.
    """

    sizes: tuple[int, ...] = ()
    means: tuple[str, ...] = ()
    replaced: int = 0
    full_order_steps: int = 0


@dataclass(frozen=True, eq=False)
class Prediction:
    """Advances a filter's state.

    Attributes:
        setup: The problem.
        surrogate: Chooses the basis.
        first_reduced: The first level that uses the basis: 1, or 0 for a single reduced level.
        model_noise: Its deviations are added to the members, times the root of the time passed.
        parameters: The parameters' drift.
        shortcut: See :class:`~dolfinx_enkf.Surrogate`.
        max_failures: The share of a level's members that may fail in one segment.
        as_published: Whether the filter is the paper's.
    """

    setup: Setup
    surrogate: Surrogate
    first_reduced: int
    model_noise: Prior | None
    parameters: ParameterNoise
    shortcut: bool
    max_failures: float
    as_published: bool

    @property
    def noisy(self) -> bool:
        """Whether a forecast adds anything random to the members."""
        return self.model_noise is not None or any(self.parameters.drifts)

    def training(self, state: State) -> Training:
        """Return what the surrogate needs, for a state that has its weights and variance."""
        setup = self.setup
        assert state.weights is not None
        inner = state.basis.inner if state.basis else setup.inner_product(state.weights)
        levels = len(state.levels) - self.first_reduced
        return Training(setup.model, setup.groups, inner, levels, state.variance, self.as_published)

    def with_first_basis(self, state: State) -> State:
        """Give a state its first basis, if its surrogate has one."""
        if len(state.levels) == self.first_reduced:
            return state
        with self.setup.watch("POD"):
            members = np.hstack([level.principal.values for level in state.levels])
            members -= self.setup.model.offset(state.time)
            return replace(state, basis=self.surrogate.first(members, self.training(state)))

    def __call__(self, state: State, end: float, streams: Streams) -> tuple[State, Report]:
        """Return the forecast for the time ``end``."""
        times, report = self.setup.model.times(state.time, end), Report()
        # The control members restart from the principal ones, which keeps the two correlated.
        state = replace(state, levels=restarted([level.principal for level in state.levels]))
        steps = len(times) - 1
        segments = np.array_split(np.arange(steps), math.ceil(steps / SEGMENT)) if steps else []
        for number, part in enumerate(segments):
            segment = _Segment(self, times[part[0] : part[-1] + 2], streams, number, report)
            state = segment.in_full(state) if state.basis is None else segment.on_basis(state)
        return replace(state, time=end, unresolved=None), report


class _Segment:
    """A few equal steps, over which one basis serves."""

    def __init__(
        self, plan: Prediction, times: Array, streams: Streams, number: int, report: Report
    ) -> None:
        self.plan, self.times, self.steps = plan, times, len(times) - 1
        self.streams, self.number, self.report = streams, number, report
        self.model, self.groups, self.watch = plan.setup.model, plan.setup.groups, plan.setup.watch
        self.offsets: list[Array] = []
        self.failed_at: dict[int, Array] = {}  # by level, for each of this group's members

    def in_full(self, state: State) -> State:
        """Advance every level with the full-order model."""
        ends = [self._full_order(level.principal, k) for k, level in enumerate(state.levels)]
        return replace(state, levels=self._recovered(restarted(ends)))

    def on_basis(self, state: State) -> State:
        """Advance the full-order level, inflate the basis, advance the reduced levels, deflate."""
        assert state.basis is not None
        surrogate, first = self.plan.surrogate, self.plan.first_reduced
        basis, training, guide = state.basis, self.plan.training(state), None
        principals = [level.principal for level in state.levels]
        controls = [level.control for level in state.levels]
        with together(self.groups.peers):
            self.offsets = self.model.offsets(self.times)
        if first:
            principals[0], basis, guide = self._lead(principals[0], basis, training)

        moments, tolerances = SecondMoments(basis.size, self.groups), surrogate.tolerances(training)
        self.report.sizes, self.report.means = basis.sizes, ()
        for k, (size, tolerance) in enumerate(zip(basis.sizes, tolerances, strict=True), first):
            # One model advances a level's principal members and the finer level's control members.
            control, count = controls[k - 1] if k else None, len(principals[k].members)
            ensembles = [principals[k]] if control is None else [principals[k], control]
            ends, path = self._reduced(ensembles, k, basis, size, tolerance, guide)
            principals[k] = ends[0]
            if control is not None:
                controls[k - 1] = ends[1]
            if surrogate.adapts:
                with self.watch("POD"):
                    moments.add(path[1:] if k == first else path[1:, :, :count])

        levels = self._recovered([Level(*pair) for pair in zip(principals, controls, strict=True)])
        if surrogate.adapts:
            with self.watch("POD"):
                basis = surrogate.deflate(basis, *moments.factor(), training)
        return replace(state, levels=levels, basis=basis)

    def _full_order(self, ensemble: Ensemble, level: int) -> Ensemble:
        noise = self._full_noise(ensemble, level)
        with self.watch("full order"), together(self.groups.peers):
            [block] = deque(self._states(ensemble, level, noise), maxlen=1)
        return ensemble.with_states(block)

    def _lead(
        self, ensemble: Ensemble, basis: Basis, training: Training
    ) -> tuple[Ensemble, Basis, Array]:
        """Advance the full-order members, and learn from them.

        Returns:
            The ensemble at the end, the inflated basis, and the coordinates of the ensemble's mean
            at each time, as rows.
        """
        entries = ensemble.size * self.groups.mesh.allreduce(self.model.size)
        held = max(1, min(_SNAPSHOTS // ensemble.size, _SNAPSHOT_ENTRIES // entries))
        trajectory = self._states(ensemble, 0, self._full_noise(ensemble, 0))
        means = [ensemble.mean() - self.offsets[0]]
        for chunk in blocks.batches(self.steps, held):
            with self.watch("full order"), together(self.groups.peers):
                states = list(islice(trajectory, chunk.stop - chunk.start))
            with self.watch("POD"):
                ensemble = ensemble.with_states(states[-1])
                snapshots = _snapshots(states, self.offsets[1:][chunk], lost_members(ensemble))
                del states
                rows, steps, healthy = snapshots.shape
                count = max(self.groups.peers.allreduce(healthy), 1)
                means.append(self.groups.sum(snapshots @ np.ones(healthy)) / count)
                if self.plan.surrogate.adapts:
                    snapshots = snapshots.reshape(rows, steps * healthy)
                    training = replace(training, steps=steps)
                    basis = self.plan.surrogate.inflate(basis, snapshots, training)
        return ensemble, basis, self.groups.dot(basis.dual, np.hstack(means)).T

    def _states(self, ensemble: Ensemble, level: int, noise: Array | None) -> Iterator[Array]:
        """Yield the members after each full-order step, with their noise after the last."""
        self.report.full_order_steps += ensemble.size * self.steps
        failed_at = self.failed_at[level] = np.full(len(ensemble.members), np.inf)
        states = self.model.steps(ensemble.lift(ensemble.values), self.times)
        for step, block in enumerate(states, start=1):
            failed_at[np.isinf(norms(block, self.groups)) & np.isinf(failed_at)] = self.times[step]
            yield block + noise if step == self.steps and noise is not None else block

    def _reduced(
        self,
        ensembles: Sequence[Ensemble],
        level: int,
        basis: Basis,
        size: int,
        tolerance: float,
        guide: Array | None,
    ) -> tuple[list[Ensemble], Array]:
        """Advance a level's principal ensemble, and any control ensemble, on ``size`` modes.

        Returns:
            The ensembles at the end, and all their coordinates by time, mode and member. Those of
            lost members are NaN.
        """
        with self.watch("reduced training"):
            ensembles = [ensemble.onto(basis, size, self.offsets[0]) for ensemble in ensembles]
        own, count = ensembles[0], len(ensembles[0].members)
        frame = Frame(self.model, basis, size, self.groups, self.times, self.offsets)
        path, means = ReducedForecast(frame, tolerance, self.plan.shortcut, self.watch)(
            np.hstack([ensemble.values for ensemble in ensembles]),
            own.first(2 * PROBES),
            own.centre,
            None if guide is None else guide[:, :size],
            *((len(control.members), control.first(PROBES // 2)) for control in ensembles[1:]),
        )
        self.report.means += (means,)
        if means == "full order":
            self.report.full_order_steps += sum(e.size for e in ensembles) * self.steps
        alive = np.isfinite(path[:, :, :count]).all(axis=1)
        self.failed_at[level] = np.where(alive, np.inf, self.times[:, None]).min(axis=0)

        ends = []
        for finer, (ensemble, end) in enumerate(
            zip(ensembles, np.hsplit(path[-1], [count]), strict=False)
        ):
            if self.plan.noisy:  # a control member gets the noise of its principal member
                end += self._reduced_noise(ensemble, level - finer, basis)
            ends.append(replace(ensemble.with_values(end.copy()), offset=self.offsets[-1]))
        path[:, :, np.concatenate([lost_members(end) for end in ends])] = np.nan
        return ends, path

    def _noise(self, members: range, level: int) -> Array:
        """Return the model noise and the parameters' drift that members gather in this segment."""
        plan, rngs = self.plan, self.streams.generators(f"noise {level} {self.number}", members)
        block = np.zeros((self.model.size, len(members)))
        if plan.model_noise is not None:
            block += plan.model_noise.deviations(rngs)
        block = plan.parameters.add(block, rngs, plan.parameters.drifts)
        return math.sqrt(self.times[-1] - self.times[0]) * block

    def _full_noise(self, ensemble: Ensemble, level: int) -> Array | None:
        if not self.plan.noisy:
            return None
        with self.watch("full order"):
            with together(self.groups.peers):
                noise = self._noise(ensemble.members, level)
            return unrelated_to_constants(noise, ensemble, self.model)

    def _reduced_noise(self, ensemble: Ensemble, level: int, basis: Basis) -> Array:
        members, noise = ensemble.members, np.empty(ensemble.values.shape)
        with self.watch("reduced steps"):
            with together(self.groups.peers):
                for part in blocks.batches(len(members), _NOISE_BATCH) or [slice(0)]:
                    noise[:, part] = basis.project(self._noise(members[part], level), len(noise))
            return unrelated_to_constants(noise, ensemble, self.model)

    def _recovered(self, levels: Levels) -> list[Level]:
        end, most, result = float(self.times[-1]), self.plan.max_failures, []
        for number, level in enumerate(levels):
            failed_at, cause = self.failed_at[number], self.model.why_failed
            level, count = recover(level, number, failed_at, end, self.streams, most, cause)
            self.report.replaced += count
            result.append(level)
        return result


def _snapshots(states: Sequence[Array], offsets: Sequence[Array], lost: np.ndarray) -> Array:
    """Return the states less their offsets, by row, step and member, without lost members."""
    snapshots = np.empty((len(states[0]), len(states), np.count_nonzero(~lost)))
    for step, (block, offset) in enumerate(zip(states, offsets, strict=True)):
        np.subtract(block[:, ~lost] if lost.any() else block, offset, out=snapshots[:, step])
    return snapshots
