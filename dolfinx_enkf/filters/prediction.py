"""The prediction step: advance the principal ensemble, inflate, advance the rest, deflate."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from dolfinx_enkf.filters.ensemble import Ensemble, Level, Levels
from dolfinx_enkf.filters.recovery import norms, recover
from dolfinx_enkf.filters.setup import Setup
from dolfinx_enkf.filters.state import State
from dolfinx_enkf.parallel import Array, Streams, together
from dolfinx_enkf.pde import blocks
from dolfinx_enkf.priors.prior import ParameterNoise, Prior
from dolfinx_enkf.reduction.forecast import PROBES, ReducedForecast
from dolfinx_enkf.reduction.moments import SecondMoments
from dolfinx_enkf.reduction.surrogates import Surrogate, Training

SEGMENT = 32  # a longer window is cut into segments of at most this many steps
_SNAPSHOTS = 512  # snapshots that are held before they are compressed ...
_SNAPSHOT_ENTRIES = 2**24  # ... or fewer, if they would have more entries than this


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
    """

    setup: Setup
    surrogate: Surrogate
    first_reduced: int
    model_noise: Prior | None
    parameters: ParameterNoise
    shortcut: bool
    max_failures: float

    def training(self, state: State) -> Training:
        """Return what the surrogate needs, for a state that has its weights and variance."""
        setup = self.setup
        assert state.weights is not None
        inner = state.basis.inner if state.basis else setup.inner_product(state.weights)
        levels = len(state.levels) - self.first_reduced
        return Training(setup.model, setup.groups, inner, levels, state.variance)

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
        *paired, last = state.levels
        state = replace(state, levels=[*(Level(x.principal, x.principal) for x in paired), last])
        steps = len(times) - 1
        segments = np.array_split(np.arange(steps), math.ceil(steps / SEGMENT)) if steps else []
        for number, part in enumerate(segments):
            segment = _Segment(self, times[part[0] : part[-1] + 2], streams, number, report)
            state = segment.advance(state)
        return replace(state, time=end, unresolved=None), report


@dataclass
class _Segment:
    """A few equal steps, over which one basis serves."""

    plan: Prediction
    times: Array
    streams: Streams
    number: int
    report: Report
    failed_at: dict[int, Array] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.setup, self.model, self.groups = (
            self.plan.setup,
            self.plan.setup.model,
            self.plan.setup.groups,
        )

    def advance(self, state: State) -> State:
        if state.basis is None:
            ensembles = [self._full_order(x.principal, k)[0] for k, x in enumerate(state.levels)]
            levels = [*(Level(e, e) for e in ensembles[:-1]), Level(ensembles[-1])]
            return replace(state, levels=self._recovered(levels))
        with together(self.groups.peers):
            self.offsets = self.model.offsets(self.times)
        self.basis, self.training = state.basis, self.plan.training(state)
        return self._with_basis(state)

    def _with_basis(self, state: State) -> State:
        plan, first, watch = self.plan, self.plan.first_reduced, self.setup.watch
        principals = [level.principal for level in state.levels]
        controls = [level.control for level in state.levels]
        guide, noise = None, None
        if first:
            principals[0], means, noise = self._full_order(principals[0], 0, train=True)
            guide = self.basis.project(means - np.hstack(self.offsets)).T
            noise = None if noise is None else self.basis.project(noise)
        basis, tolerances = self.basis, plan.surrogate.tolerances(self.training)
        moments, used = SecondMoments(basis.size, self.groups), []
        for k, size, tolerance in zip(
            range(first, len(principals)), basis.sizes, tolerances, strict=True
        ):
            with watch("reduced training"):
                own = principals[k].onto(basis, size, self.offsets[0])
                pair = [own, *([controls[k - 1].onto(basis, size, self.offsets[0])] if k else [])]  # type: ignore[union-attr]
            forecast = ReducedForecast(
                self.model,
                basis,
                size,
                self.groups,
                self.times,
                self.offsets,
                tolerance,
                plan.shortcut,
                watch,
            )
            start = np.hstack([ensemble.values for ensemble in pair])
            path, means_used = forecast(
                start, own.first(2 * PROBES), own.centre, None if guide is None else guide[:, :size]
            )
            used.append(means_used)
            if means_used == "full order":
                self.report.full_order_steps += sum(e.size for e in pair) * (len(self.times) - 1)
            count = len(own.members)
            self._note_failures(k, np.isfinite(path[1:, :, :count]).all(axis=1))
            if noise is not None and k:
                path[-1, :, count:] += noise[:size]
            if (noise := self._reduced_noise(own, k)) is not None:
                path[-1, :, :count] += noise[:size]
            ends = [
                replace(e.with_values(v), offset=self.offsets[-1])
                for e, v in zip(pair, np.hsplit(path[-1].copy(), [count]), strict=False)
            ]
            principals[k] = ends[0]
            if k:
                controls[k - 1] = ends[1]
            if plan.surrogate.adapts:
                with watch("POD"):
                    moments.add(path[1:] if k == first else path[1:, :, :count])
        self.report.sizes, self.report.means = basis.sizes, tuple(used)
        levels = self._recovered([Level(*pair) for pair in zip(principals, controls, strict=True)])
        if plan.surrogate.adapts:
            with watch("POD"):
                basis = plan.surrogate.deflate(basis, *moments.factor(), self.training)
        return replace(state, levels=levels, basis=basis)

    def _full_order(
        self, ensemble: Ensemble, level: int, *, train: bool = False
    ) -> tuple[Ensemble, Array, Array | None]:
        """Return the ensemble at the end, its mean at each time if it trains, and its noise."""
        groups, steps, block = self.groups, len(self.times) - 1, ensemble.lift(ensemble.values)
        entries = ensemble.size * groups.mesh.allreduce(self.model.size)
        held = (
            max(1, min(_SNAPSHOTS // ensemble.size, _SNAPSHOT_ENTRIES // entries))
            if train
            else steps
        )
        sums, alive = (
            np.zeros((len(block) + 1, steps + 1)),
            np.ones((steps, block.shape[1]), dtype=bool),
        )
        sums[:, 0] = *block.sum(axis=1), block.shape[1]
        trajectory, noise = self.model.steps(block, self.times), None
        for chunk in blocks.batches(steps, held):
            snapshots = []
            with self.setup.watch("full order"), together(groups.peers):
                for step in range(chunk.start, chunk.stop):
                    block = next(trajectory)
                    alive[step] = good = np.isfinite(norms(block, groups))
                    if train:
                        healthy = block if good.all() else block[:, good]
                        sums[:-1, step + 1], sums[-1, step + 1] = (
                            healthy @ np.ones(good.sum()),
                            good.sum(),
                        )
                    if (
                        step == steps - 1
                        and (noise := self._noise(ensemble.members, level)) is not None
                    ):
                        block = block + noise
                    if train and self.plan.surrogate.adapts:
                        snapshots.append(
                            (block if good.all() else block[:, good]) - self.offsets[step + 1]
                        )
            if snapshots:
                with self.setup.watch("POD"):
                    self.basis = self.plan.surrogate.inflate(
                        self.basis, np.hstack(snapshots), self.training
                    )
        self._note_failures(level, alive)
        self.report.full_order_steps += ensemble.size * steps
        sums = groups.sum(sums) if train else sums
        return ensemble.with_states(block), sums[:-1] / np.maximum(sums[-1], 1), noise

    def _noise(self, members: range, level: int) -> Array | None:
        plan = self.plan
        if plan.model_noise is None and not any(plan.parameters.drifts):
            return None
        rngs = self.streams.generators(f"noise {level} {self.number}", members)
        block = np.zeros((self.model.size, len(members)))
        if plan.model_noise is not None:
            block += plan.model_noise.deviations(rngs)
        return math.sqrt(self.times[-1] - self.times[0]) * plan.parameters.add(
            block, rngs, plan.parameters.drifts
        )

    def _reduced_noise(self, ensemble: Ensemble, level: int) -> Array | None:
        pieces = []
        with self.setup.watch("reduced steps"), together(self.groups.peers):
            for part in blocks.batches(len(ensemble.members), 96) or [slice(0)]:
                if (noise := self._noise(ensemble.members[part], level)) is not None:
                    pieces.append(self.basis.project(noise))
        return np.hstack(pieces) if pieces else None

    def _note_failures(self, level: int, alive: np.ndarray) -> None:
        first = self.times[1:][np.argmin(alive, axis=0)]
        self.failed_at[level] = np.where(alive.all(axis=0), np.inf, first)

    def _recovered(self, levels: Levels) -> list[Level]:
        end, most, result = float(self.times[-1]), self.plan.max_failures, []
        for number, level in enumerate(levels):
            level, count = recover(level, number, self.failed_at[number], end, self.streams, most)
            self.report.replaced += count
            result.append(level)
        return result
