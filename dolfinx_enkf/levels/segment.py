"""A few equal steps of one model, and the ways to take ensembles through them."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from dolfinx_enkf.ensembles.ensemble import Ensemble
from dolfinx_enkf.ensembles.setup import Setup
from dolfinx_enkf.ensembles.space import Space
from dolfinx_enkf.levels.noise import unrelated_to_constants
from dolfinx_enkf.levels.recovery import Replacement, norms
from dolfinx_enkf.observations.observation import Observation
from dolfinx_enkf.parallel import Array, Indices, together
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.reduction.galerkin.forecast import PROBES, ReducedModel

# What an ensemble's noise and failures are filed under: its level's number, or a name.
type Label = int | str
# Returns a full-order column of random changes for each of some members.
type Draws = Callable[[range, Label], Array]


@dataclass
class Report:
    """What happened in a forecast.

    Attributes:
        sizes: The size of each cheap level's basis after inflation, or zero if it used none.
        methods: How each cheap level was advanced.
        lost: How the members that failed were replaced, in turn.
        full_order_steps: Steps taken with the full-order model, summed over the members.
        error: The cheap model's largest root mean square L2 error that the check has found.
        repairs: What was done about a surrogate that was not accurate enough.
    """

    sizes: tuple[int, ...] = ()
    methods: tuple[str, ...] = ()
    lost: tuple[Replacement, ...] = ()
    full_order_steps: int = 0
    error: float = 0.0
    repairs: tuple[str, ...] = ()

    @property
    def replaced(self) -> int:
        """How many members failed."""
        return sum(int(one.lost.sum()) for one in self.lost)

    def add_level(self, size: int, method: str) -> None:
        """Note how the next coarser level was advanced."""
        self.sizes += (size,)
        self.methods += (method,)


@dataclass(frozen=True, eq=False)
class Segment:
    """Advances ensembles over ``times``, with their noise, and notes the cost and the failures.

    If the observation has means over time, the ``readings`` of each ensemble that is returned are
    this segment's terms of those means.

    Attributes:
        setup: The problem, whose model may be a cheap one.
        times: Equally spaced times.
        observation: What the forecast leads to.
        report: Where the cost is noted.
        shuffled: Returns the numbers of so many members in a random order, alike on every rank.
        free_run: Whether no analysis comes between forecasts, as in a calibration.
        noise_before: What is added to the members before the steps, if anything.
        noise_after: The same after the steps.
        spaces: Those that lead from the filter's model down to this one.
        method: The name of this model's own steps, as a way to advance a cheap level.
        failed_at: For each of this group's members, the time of the step that failed, or infinity.
    """

    setup: Setup
    times: Array
    observation: Observation
    report: Report
    shuffled: Callable[[int], Indices]
    free_run: bool = False
    noise_before: Draws | None = None
    noise_after: Draws | None = None
    spaces: tuple[Space, ...] = ()
    method: str = "full order"
    failed_at: dict[Label, Array] = field(default_factory=dict)

    @property
    def steps(self) -> int:
        """Number of time steps."""
        return len(self.times) - 1

    @property
    def depth(self) -> int:
        """The number of the level that takes this model's own steps."""
        return len(self.spaces)

    @property
    def stage(self) -> str:
        """The stage in which the model's own steps are timed."""
        return "reduced steps" if self.depth else "full order"

    @cached_property
    def offsets(self) -> list[Array]:
        """The model's offset at each time. The first use is collective."""
        with together(self.setup.groups.peers):
            return self.setup.model.offsets(self.times)

    def cheaper(self, space: Space, method: str) -> "Segment":
        """Return the same span of time for the cheap model of a space."""
        return replace(
            self,
            setup=self.setup.for_model(space.cheap),
            times=space.cheap.times(self.times[0], self.times[-1]),
            spaces=(*self.spaces, space),
            method=method,
        )

    def in_full(self, label: Label, ensemble: Ensemble) -> Ensemble:
        """Take the model's own steps, with as many members at a time as is cheap in memory."""
        ensemble, noise = self._started(label, ensemble)
        failed_at = np.full(len(ensemble.members), np.inf)
        self.failed_at.setdefault(label, failed_at)  # a control comes after its principal ensemble
        ends = np.empty((self.setup.model.size, len(failed_at)))
        means = self._no_means(len(failed_at))
        with self.setup.watch(self.stage), together(self.setup.groups.peers):
            for part in ensemble.pieces():
                start = ensemble.lift(ensemble.values[:, part])
                [ends[:, part]] = deque(self._steps(start, failed_at[part], means[:, part]), 1)
        if noise is not None:
            ends += noise
        return self._with_means(ensemble.with_states(ends), means)

    def trajectory(self, ensembles: Sequence[tuple[Label, Ensemble]]) -> Iterator[list[Ensemble]]:
        """Return the ensembles after each step, with their noise after the last.

        The ensembles share the solver's batches. This call is collective; the steps are not.
        """
        started = [self._started(label, ensemble) for label, ensemble in ensembles]
        return self._states([label for label, _ in ensembles], *zip(*started, strict=True))

    def reduced(
        self, model: ReducedModel, ensembles: Sequence[tuple[Label, Ensemble]]
    ) -> tuple[list[Ensemble], Array]:
        """Advance an ensemble in the model's frame, and any control ensemble after it.

        Returns:
            The ensembles at the end, and all their coordinates by time, mode and member.
        """
        ensembles = [
            (label, self._disturbed(self.noise_before, label, e)) for label, e in ensembles
        ]
        (label, own), *controls = ensembles
        count = len(own.members)
        path = model.advance(
            np.hstack([ensemble.values for _, ensemble in ensembles]),
            *((len(control.members), control.first(PROBES // 2)) for _, control in controls),
        )
        if model.galerkin is None:
            self._count(sum(ensemble.size for _, ensemble in ensembles))
        alive = np.isfinite(path[:, :, :count]).all(axis=1)
        self.failed_at.setdefault(label, np.where(alive, np.inf, self.times[:, None]).min(axis=0))
        ends = []
        for (label, start), own_path in zip(ensembles, np.dsplit(path, [count]), strict=False):
            means = self._reduced_means(start, own_path)
            if self.noise_after is not None:
                own_path[-1] += self._noise(self.noise_after, label, start)
            end = replace(start.with_values(own_path[-1].copy()), offset=self.offsets[-1])
            ends.append(self._with_means(end, means))
        return ends, path

    def _count(self, members: int) -> None:
        if not self.depth:
            self.report.full_order_steps += members * self.steps

    def _started(self, label: Label, ensemble: Ensemble) -> tuple[Ensemble, Array | None]:
        """Count an ensemble's own steps. Return it with its noise before them, and that after."""
        self._count(ensemble.size)
        if self.noise_before is None and self.noise_after is None:
            return ensemble, None
        if ensemble.frame is not None:
            ensemble = ensemble.with_states(ensemble.lift(ensemble.values))
        ensemble = self._disturbed(self.noise_before, label, ensemble)
        return ensemble, self._noise(
            self.noise_after, label, ensemble
        ) if self.noise_after else None

    def _states(
        self, labels: Sequence[Label], ensembles: Sequence[Ensemble], noises: Sequence[Array | None]
    ) -> Iterator[list[Ensemble]]:
        starts = [ensemble.lift(ensemble.values) for ensemble in ensembles]
        *cuts, count = np.cumsum([start.shape[1] for start in starts])
        failed_at = np.full(count, np.inf)
        for label, view in zip(labels, np.split(failed_at, cuts), strict=True):
            self.failed_at.setdefault(label, view)
        means = self._no_means(count)
        block = starts.pop() if len(starts) == 1 else np.hstack(starts)
        for step, block in enumerate(self._steps(block, failed_at, means), start=1):  # noqa: B020
            parts = np.hsplit(block, cuts)
            if step == self.steps:
                pairs = zip(parts, noises, strict=True)
                parts = [np.ascontiguousarray(x) if y is None else x + y for x, y in pairs]
            ends = map(Ensemble.with_states, ensembles, parts)
            yield list(map(self._with_means, ends, np.hsplit(means, cuts)))

    def _steps(self, start: Array, failed_at: Array, means: Array) -> Iterator[Array]:
        """Yield the states after each step. Note when each member fails, and add to its means."""
        self._add_to_means(means, start, 0)
        states = self.setup.model.steps(np.ascontiguousarray(start), self.times)
        for step, (time, block) in enumerate(zip(self.times[1:], states, strict=True), start=1):
            failed_at[np.isinf(norms(block, self.setup.groups)) & np.isinf(failed_at)] = time
            self._add_to_means(means, block, step)
            yield block

    def _disturbed(self, draws: Draws | None, label: Label, ensemble: Ensemble) -> Ensemble:
        if draws is None:
            return ensemble
        return ensemble.with_values(ensemble.values + self._noise(draws, label, ensemble))

    def _noise(self, draws: Draws, label: Label, ensemble: Ensemble) -> Array:
        """Return the members' draws as changes of their ``values``."""
        noise = np.empty(ensemble.values.shape)
        with self.setup.watch(self.stage if ensemble.frame is None else "reduced steps"):
            with together(self.setup.groups.peers):
                for part in blocks.batches(len(ensemble.members), 2 * blocks.BATCH):
                    drawn = draws(ensemble.members[part], label)
                    for space in self.spaces:
                        drawn = space.restrict(drawn)
                    noise[:, part] = ensemble.restrict(drawn)
            return unrelated_to_constants(noise, ensemble, self.setup.model)

    @cached_property
    def _weights(self) -> Array | None:
        return self.observation.weights(self.times)

    def _no_means(self, members: int) -> Array:
        return np.zeros((0 if self._weights is None else self._weights.shape[1], members))

    def _with_means(self, ensemble: Ensemble, means: Array) -> Ensemble:
        return ensemble if self._weights is None else replace(ensemble, readings=means)

    def _add_to_means(self, means: Array, states: Array, step: int) -> None:
        if self._weights is None or not (read := self._weights[step] > 0).any():
            return
        time = float(self.times[step])
        states = np.nan_to_num(states)  # a lost member's readings are replaced with it
        for space in reversed(self.spaces):
            states = space.up(states, time)
        readings = self.observation.sensors.observe(states, time)
        means[read] += self._weights[step, read, None] * readings[read]

    def _reduced_means(self, start: Ensemble, path: Array) -> Array:
        means = self._no_means(path.shape[2])
        if self._weights is not None:
            offsets = self.offsets
            with together(self.setup.groups.peers):
                for part in start.pieces():
                    for step, coordinates in enumerate(path[:, :, part]):
                        states = offsets[step] + start.frame @ coordinates
                        self._add_to_means(means[:, part], states, step)
        return means
