"""The prediction step: take each level through a window with its own model."""

import functools
import math
import weakref
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_enkf.filters.ensemble import Ensemble, Level, Levels, restarted
from dolfinx_enkf.filters.forecast.across_meshes import Crossing
from dolfinx_enkf.filters.forecast.basis_steps import BasisSteps
from dolfinx_enkf.filters.forecast.checked import CheckedForecast
from dolfinx_enkf.filters.forecast.on_basis import forecast_on_basis, forecast_reduced_only
from dolfinx_enkf.filters.forecast.recovery import recover
from dolfinx_enkf.filters.forecast.segment import Label, Report, Segment
from dolfinx_enkf.filters.forecast.whole_space import forecast_on_whole_space
from dolfinx_enkf.filters.guards.quality import watch_surrogate
from dolfinx_enkf.filters.setup import Setup
from dolfinx_enkf.filters.state import State
from dolfinx_enkf.parallel import Array, Streams
from dolfinx_enkf.priors.parameters import ParameterNoise
from dolfinx_enkf.priors.prior import Prior
from dolfinx_enkf.reduction.coarse import CoarseMesh, coarse_models
from dolfinx_enkf.reduction.surrogates import FullOrder, Surrogate, Training

SEGMENT = 32  # a longer window is cut into segments of at most this many steps
_LONGEST_PIECE = 4 * SEGMENT  # steps between two times that all the models reach
_SAMPLE = 64  # members that show whether the prior is rough
_HELD_OUT = 8  # members, by default: as many as the solver takes in one SIMD vector


@dataclass(frozen=True, eq=False)
class Prediction:
    """Advances a filter's state.

    Attributes:
        setup: The problem.
        surrogate: The cheap levels' model.
        first_reduced: The first level that uses it: 1, or 0 for a single reduced level.
        model_noise: Its deviations are added to the members, times the root of the time passed.
        parameters: The parameters' drift.
        max_failures: The share of a level's members that may fail in one segment.
        as_published: Whether the choices that the surrogate leaves open are made as in the paper.
        free_run: Whether no analysis comes between forecasts. Control members then go on, and
            gather the whole run's error as the ancillary ones do.
    """

    setup: Setup
    surrogate: Surrogate
    first_reduced: int
    model_noise: Prior | None
    parameters: ParameterNoise
    max_failures: float
    as_published: bool
    free_run: bool = False

    @property
    def noisy(self) -> bool:
        """Whether a forecast adds anything random to the members."""
        return self.model_noise is not None or any(self.parameters.drifts)

    @property
    def uses_a_basis(self) -> bool:
        """Whether any level lives on a basis, on whichever mesh."""
        surrogate: Surrogate | None = self.surrogate
        while isinstance(surrogate, CoarseMesh):
            surrogate = surrogate.below
        return not (surrogate is None or isinstance(surrogate, FullOrder))

    @property
    def shortcut(self) -> bool:
        """See :class:`~dolfinx_enkf.Surrogate`."""
        return not self.as_published if self.surrogate.shortcut is None else self.surrogate.shortcut

    @property
    def held_out(self) -> int:
        """See :class:`~dolfinx_enkf.Surrogate`."""
        given = self.surrogate.held_out if self.surrogate.adapts else 0
        default = 0 if self.as_published else _HELD_OUT
        return default if given is None else given

    def training(self, state: State) -> Training:
        """Return what the surrogate needs, for a state that has its weights and variance."""
        setup = self.setup
        assert state.weights is not None
        return Training(
            setup.model,
            setup.groups,
            state.basis.inner if state.basis else setup.inner_product(state.weights),
            len(state.levels) - self.first_reduced,
            state.variance,
            self.as_published,
            weights=state.weights,
            lossless=self.surrogate.lossless,
        )

    def with_first_basis(self, state: State) -> State:
        """Give a state its first basis, if its surrogate has one."""
        if isinstance(self.surrogate, FullOrder | CoarseMesh):
            return state
        with self.setup.watch("POD"):
            offset = self.setup.model.offset(state.time)
            members = np.hstack([level.principal.values for level in state.levels])
            members -= offset
            count = sum(level.principal.size for level in state.levels)
            training = replace(self.training(state), snapshots=count)
            if self.held_out:
                largest = state.levels[-1].principal
                few = largest.chosen(np.arange(min(_SAMPLE, largest.size)))
                training = replace(training, sample=few.values - offset)
            return replace(state, basis=self.surrogate.first(members, training))

    def without_noise(self) -> "Prediction":
        """Return the same forecast with no model noise and no drift."""
        return replace(self, model_noise=None, parameters=self.parameters.scaled(0.0))

    def __call__(self, state: State, end: float, streams: Streams) -> tuple[State, Report]:
        """Return the forecast for the time ``end``."""
        times = self.setup.model.times(state.time, end)
        report = Report()
        if not self.free_run:  # restarting the control members keeps them correlated
            state = replace(state, levels=restarted([level.principal for level in state.levels]))
        for number, own in enumerate(self._segments(times)):
            noise = functools.partial(self._noise, streams, number, own[-1] - own[0])
            segment = Segment(self.setup, own, noise if self.noisy else None, report)
            report.sizes = report.methods = ()
            state = self._advance(state, segment, *streams.generators("held out", [number]))
            levels = self._recovered(state.levels, segment, streams)
            state = replace(state, levels=levels, time=float(own[-1]))
        memory = dict(state.memory)
        watch_surrogate(self.setup, state.levels[0], report.held_out_error, end, memory)
        return replace(state, time=end, unresolved=None, memory=memory), report

    def _segments(self, times: Array) -> list[Array]:
        """Cut a window's times into segments, between the steps of any coarser models."""
        steps = len(times) - 1
        if not steps:
            return []
        coarser = coarse_models(self.surrogate)
        pieces = math.gcd(steps, *(len(one.times(times[0], times[-1])) - 1 for one in coarser))
        if steps > _LONGEST_PIECE * pieces:  # the steps are unrelated, so they can be shortened
            pieces = steps
        length = steps // pieces
        parts = np.array_split(np.arange(pieces), min(math.ceil(steps / SEGMENT), pieces))
        return [times[length * part[0] : length * (part[-1] + 1) + 1] for part in parts]

    def _advance(self, state: State, segment: Segment, rng: np.random.Generator) -> State:
        """Advance the finest level with the model, and the rest with the surrogate."""
        surrogate = self.surrogate
        if isinstance(surrogate, CoarseMesh):
            return self._on_coarse_mesh(state, segment, rng)
        if state.basis is None and not (surrogate.whole_space or self.held_out):
            levels = enumerate(state.levels, segment.depth)
            ends = [segment.in_full(k, level.principal) for k, level in levels]
            return replace(state, levels=restarted(ends))
        steps = BasisSteps(
            segment, surrogate, self.training(state), self.first_reduced, self.shortcut
        )
        if state.basis is None and surrogate.whole_space:
            return forecast_on_whole_space(steps, state)
        if state.basis is None or self.held_out:
            return CheckedForecast(steps, self.held_out, rng)(state)
        forecast = forecast_on_basis if self.first_reduced else forecast_reduced_only
        return forecast(steps, state, state.basis)

    def _on_coarse_mesh(self, state: State, segment: Segment, rng: np.random.Generator) -> State:
        """Advance the finest level here. The others are a filter's levels for the coarse model."""
        finest, *rest = state.levels
        assert (
            isinstance(self.surrogate, CoarseMesh) and state.weights is not None and finest.control
        )
        transfer = self.surrogate.transfer(self.setup.model)
        coarser = self._coarser
        undo = self._crossed if self.free_run else weakref.WeakKeyDictionary()
        down = Crossing(transfer.down, coarser.setup, float(segment.times[0]), state.weights, undo)
        up = Crossing(transfer.up, self.setup, float(segment.times[-1]), state.weights, undo)

        principal = segment.in_full(segment.depth, finest.principal)
        with self.setup.watch("reduced steps"):
            below = segment.coarser(coarser.setup, transfer.down)
            below.report.add_level(0, below.own_method)
            control = below.in_full(segment.depth, down.ensemble(finest.control))
            start = down.state(replace(state, levels=rest))
            start = coarser.with_first_basis(start) if start.basis is None else start
            end = up.state(coarser._advance(start, below, rng))
            return replace(end, levels=[Level(principal, up.ensemble(control)), *end.levels])

    @functools.cached_property
    def _crossed(self) -> weakref.WeakKeyDictionary[Ensemble, Ensemble]:
        return weakref.WeakKeyDictionary()

    @functools.cached_property
    def _coarser(self) -> "Prediction":
        assert isinstance(self.surrogate, CoarseMesh)
        setup = replace(self.setup, model=self.surrogate.model)
        return replace(self, setup=setup, surrogate=self.surrogate.below or FullOrder())

    def _noise(
        self, streams: Streams, segment: int, duration: float, members: range, label: Label
    ) -> Array:
        """Return the model noise and the parameters' drift that members gather in a segment."""
        rngs = streams.generators(f"noise {label} {segment}", members)
        block = np.zeros((self.setup.model.size, len(members)))
        if self.model_noise is not None:
            block += self.model_noise.deviations(rngs)
        return math.sqrt(duration) * self.parameters.add(block, rngs, self.parameters.drifts)

    def _recovered(self, levels: Levels, segment: Segment, streams: Streams) -> list[Level]:
        end = float(segment.times[-1])
        cause = self.setup.model.why_failed
        result = []
        for number, level in enumerate(levels):
            failed_at = segment.failed_at[number]
            level, lost = recover(level, number, failed_at, end, streams, self.max_failures, cause)
            if lost.any():
                segment.report.lost += ((number, lost),)
            result.append(level)
        return result
