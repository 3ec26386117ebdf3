"""A few equal steps of one model, and the ways to take ensembles through them."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from dolfinx_enkf.filters.ensemble import Ensemble
from dolfinx_enkf.filters.forecast.noise import unrelated_to_constants
from dolfinx_enkf.filters.forecast.recovery import norms
from dolfinx_enkf.filters.setup import Setup
from dolfinx_enkf.parallel import Array, together
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.reduction.galerkin.forecast import PROBES, ReducedModel

_NOISE_BATCH = 96  # reduced members whose full-order noise is held at once

# What an ensemble's noise and failures are filed under: its level's number, or a name.
type Label = int | str


@dataclass
class Report:
    """What happened in a forecast.

    Attributes:
        sizes: The size of each cheap level's basis after inflation, or zero if it used none.
        methods: How each cheap level was advanced.
        lost: For each failure, the level and the mask of its members that were replaced.
        full_order_steps: Steps taken with the full-order model, summed over the members.
        held_out_error: The largest root mean square L2 error found on held-out members.
        repairs: What was done about a surrogate that was not accurate enough.
    """

    sizes: tuple[int, ...] = ()
    methods: tuple[str, ...] = ()
    lost: tuple[tuple[int, np.ndarray], ...] = ()
    full_order_steps: int = 0
    held_out_error: float = 0.0
    repairs: tuple[str, ...] = ()

    @property
    def replaced(self) -> int:
        """How many members failed."""
        return sum(int(mask.sum()) for _, mask in self.lost)

    def add_level(self, size: int, method: str) -> None:
        """Note how the next coarser level was advanced."""
        self.sizes += (size,)
        self.methods += (method,)


@dataclass(frozen=True, eq=False)
class Segment:
    """Advances ensembles over ``times``, with their noise, and notes the cost and the failures.

    Attributes:
        setup: The problem, whose model may be on a coarser mesh.
        times: Equally spaced times.
        noise: Returns what some members gather over these times, if anything.
        report: Where the cost is noted.
        depth: How many levels are finer than the one that takes this model's own steps.
        failed_at: For each of this group's members, the time of the step that failed, or infinity.
    """

    setup: Setup
    times: Array
    noise: Callable[[range, Label], Array] | None
    report: Report
    depth: int = 0
    failed_at: dict[Label, Array] = field(default_factory=dict)

    @property
    def steps(self) -> int:
        """Number of time steps."""
        return len(self.times) - 1

    @property
    def own_method(self) -> str:
        """The name of the model's own steps, as a way to advance a cheap level."""
        return "coarse mesh" if self.depth else "full order"

    @property
    def stage(self) -> str:
        """The stage in which the model's own steps are timed."""
        return "reduced steps" if self.depth else "full order"

    @cached_property
    def offsets(self) -> list[Array]:
        """The model's offset at each time. The first use is collective."""
        with together(self.setup.groups.peers):
            return self.setup.model.offsets(self.times)

    def coarser(self, setup: Setup, down: Callable[[Array], Array]) -> "Segment":
        """Return the same span of time for a coarse model, given the map of changes to its mesh."""
        noise = self.noise
        return replace(
            self,
            setup=setup,
            times=setup.model.times(self.times[0], self.times[-1]),
            noise=None if noise is None else lambda members, label: down(noise(members, label)),
            depth=self.depth + 1,
        )

    def in_full(self, label: Label, ensemble: Ensemble) -> Ensemble:
        """Take the model's own steps, with as many members at a time as is cheap in memory."""
        noise = self._full_noise(ensemble, label)
        self._count(ensemble.size)
        count = len(ensemble.members)
        failed_at = np.full(count, np.inf)
        self.failed_at.setdefault(label, failed_at)  # a control comes after its principal ensemble
        ends = np.empty((self.setup.model.size, count))
        with self.setup.watch(self.stage), together(self.setup.groups.peers):
            for part in ensemble.pieces():
                start = ensemble.lift(ensemble.values[:, part])
                [ends[:, part]] = deque(self._steps(start, failed_at[part]), maxlen=1)
        if noise is not None:
            ends += noise
        return ensemble.with_states(ends)

    def trajectory(self, ensembles: Sequence[tuple[Label, Ensemble]]) -> Iterator[list[Array]]:
        """Return each ensemble's states after each step, with its noise after the last.

        The ensembles share the solver's batches. This call is collective; the steps are not.
        """
        noises = [self._full_noise(ensemble, label) for label, ensemble in ensembles]
        self._count(sum(ensemble.size for _, ensemble in ensembles))
        return self._states(ensembles, noises)

    def reduced(
        self, model: ReducedModel, ensembles: Sequence[tuple[Label, Ensemble]]
    ) -> tuple[list[Ensemble], Array]:
        """Advance an ensemble in the model's frame, and any control ensemble after it.

        Returns:
            The ensembles at the end, and all their coordinates by time, mode and member.
        """
        (label, own), *controls = ensembles
        count = len(own.members)
        path = model.advance(
            np.hstack([ensemble.values for _, ensemble in ensembles]),
            *((len(control.members), control.first(PROBES // 2)) for _, control in controls),
        )
        if model.galerkin is None:
            self._count(sum(ensemble.size for _, ensemble in ensembles))
        alive = np.isfinite(path[:, :, :count]).all(axis=1)
        self.failed_at[label] = np.where(alive, np.inf, self.times[:, None]).min(axis=0)
        ends = []
        for (label, start), end in zip(ensembles, np.hsplit(path[-1], [count]), strict=False):
            if self.noise is not None:
                end += self._reduced_noise(start, label)
            ends.append(replace(start.with_values(end.copy()), offset=self.offsets[-1]))
        return ends, path

    def _count(self, members: int) -> None:
        if not self.depth:
            self.report.full_order_steps += members * self.steps

    def _states(
        self, ensembles: Sequence[tuple[Label, Ensemble]], noises: Sequence[Array | None]
    ) -> Iterator[list[Array]]:
        starts = [ensemble.lift(ensemble.values) for _, ensemble in ensembles]
        cuts = np.cumsum([start.shape[1] for start in starts])
        failed_at = np.full(cuts[-1], np.inf)
        for (label, _), view in zip(ensembles, np.split(failed_at, cuts[:-1]), strict=True):
            self.failed_at.setdefault(label, view)
        block = starts.pop() if len(starts) == 1 else np.hstack(starts)
        for step, block in enumerate(self._steps(block, failed_at), start=1):  # noqa: B020
            parts = np.hsplit(block, cuts[:-1])
            if step == self.steps:
                pairs = zip(parts, noises, strict=True)
                parts = [np.ascontiguousarray(x) if y is None else x + y for x, y in pairs]
            yield parts

    def _steps(self, start: Array, failed_at: Array) -> Iterator[Array]:
        """Yield the states after each step, and note when each member fails."""
        states = self.setup.model.steps(np.ascontiguousarray(start), self.times)
        for time, block in zip(self.times[1:], states, strict=True):
            failed_at[np.isinf(norms(block, self.setup.groups)) & np.isinf(failed_at)] = time
            yield block

    def _full_noise(self, ensemble: Ensemble, label: Label) -> Array | None:
        if self.noise is None:
            return None
        with self.setup.watch(self.stage):
            with together(self.setup.groups.peers):
                noise = self.noise(ensemble.members, label)
            return unrelated_to_constants(noise, ensemble, self.setup.model)

    def _reduced_noise(self, ensemble: Ensemble, label: Label) -> Array:
        assert self.noise is not None and ensemble.basis is not None
        members = ensemble.members
        noise = np.empty(ensemble.values.shape)
        with self.setup.watch("reduced steps"):
            with together(self.setup.groups.peers):
                for part in blocks.batches(len(members), _NOISE_BATCH) or [slice(0)]:
                    drawn = self.noise(members[part], label)
                    noise[:, part] = ensemble.basis.project(drawn, len(noise))
            return unrelated_to_constants(noise, ensemble, self.setup.model)
