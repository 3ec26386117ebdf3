"""The one loop that filters, smoothers and calibrations share, and its first members."""

import math
import time as clock
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from dolfinx_enkf import checks
from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.ensembles.ensemble import Ensemble, Level, Levels
from dolfinx_enkf.ensembles.norms import Spread
from dolfinx_enkf.ensembles.setup import Setup
from dolfinx_enkf.ensembles.space import InSpace, Space, coupled
from dolfinx_enkf.ensembles.state import State
from dolfinx_enkf.filters.algorithm import analyse, forecast
from dolfinx_enkf.filters.analysis.correction import Correction
from dolfinx_enkf.filters.analysis.hooks import Hooks
from dolfinx_enkf.filters.analysis.record import Analysis
from dolfinx_enkf.filters.estimate import Estimate, summarise
from dolfinx_enkf.filters.guards import arguments, seen, stream
from dolfinx_enkf.filters.guards.memory import check_draws
from dolfinx_enkf.filters.moments import measured
from dolfinx_enkf.filters.prediction import Forecast, Prediction
from dolfinx_enkf.levels.recovery import Replacement
from dolfinx_enkf.observations.observation import Observation
from dolfinx_enkf.observations.sensors import sensors_at
from dolfinx_enkf.parallel import Array, Streams, together
from dolfinx_enkf.pde.kernels import blocks

type Start = State | float | None
type Row = tuple[float, Array]
type Memory = dict[str, Array] | None
# Ends a window, given its forecast, its streams and the clock's reading at its start.
type _Finish[T] = Callable[[Forecast, Streams, float], tuple[State, T]]


class Window(NamedTuple):
    """One window's estimate, its analysis unless no reading was used, and its failed members."""

    estimate: Estimate
    analysis: Analysis | None
    replacements: Sequence[Replacement]


@dataclass(frozen=True, eq=False)
class Cycle:
    """A filter's steps, put in order.

    Attributes:
        setup: The problem.
        prediction: The settings of the forecast.
        correction: The settings of the analysis.
        hooks: The user's changes to the members.
        members: The size of each level.
        seed: Fixes the draws.
        tolerance_share: The share of the covariance's trace that sets the basis's tolerance.
        draws_states: Whether all members are drawn as full-order states. See :meth:`starting`.
    """

    setup: Setup
    prediction: Prediction
    correction: Correction
    hooks: Hooks
    members: Sequence[int]
    seed: int
    tolerance_share: float
    draws_states: bool = False

    def windows(self, state: Start, rows: Iterable[Row], memory: Memory = None) -> Iterator[Window]:
        """Forecast and analyse in turn, from a state or from the prior at some time."""
        return self._loop(state, rows, self._analysed, memory)

    def free_run(self, state: State, rows: Iterable[Row]) -> Iterator[Forecast]:
        """Yield the same forecasts with no analysis between them, as a calibration needs."""
        free = replace(self, prediction=replace(self.prediction, free_run=True))
        return free._loop(state, rows, free._not_analysed, None)

    def _loop[T](
        self, state: Start, rows: Iterable[Row], finish: _Finish[T], memory: Memory
    ) -> Iterator[T]:
        for time, values in rows:
            began = clock.perf_counter()
            observation = Observation(time, values, sensors_at(self.setup.sensors, time))
            state = self._ready(state, observation, memory)
            streams = Streams(self.seed, state.window)
            ahead = forecast(self.prediction, state, observation, streams)
            del state  # members are let go as early as can be, since they fill the memory
            state, result = finish(ahead, streams, began)  # noqa: RUF059
            del ahead
            if self.setup.model.comm.size > 1:  # PETSc frees parallel objects only when asked
                PETSc.garbage_cleanup(self.setup.model.comm)
            yield result
            del result

    def _analysed(self, ahead: Forecast, streams: Streams, began: float) -> tuple[State, Window]:
        watch = self.setup.watch
        with watch("analysis"):
            state, diagnostics, analysis = analyse(self.correction, ahead, streams)
            state = self.adjusted(state)
        with watch("estimate"):
            state, spread = self.measured(state)
            estimate = summarise(self.setup, self.seed, state, spread, diagnostics, ahead.report)
        seconds = clock.perf_counter() - began
        return state, Window(
            replace(estimate, seconds=seconds, stage_seconds=watch.read()),
            analysis,
            ahead.report.lost,
        )

    def _not_analysed(self, ahead: Forecast, *_: Any) -> tuple[State, Forecast]:
        state = replace(ahead.state, window=ahead.state.window + 1)
        if self.prediction.surrogate.uses_a_basis:  # have its tolerance measured again
            state = replace(state, variance=math.nan)
        return state, ahead

    def _ready(self, state: Start, observation: Observation, memory: Memory) -> State:
        """Return the state that a forecast can start from."""
        since = state.time if isinstance(state, State) else -math.inf
        if not isinstance(state, State):
            time = observation.time if state is None else state
            state = self.starting(time, observation.time, observation.values)._initial(time, memory)
        steps = observation.time > state.time or self.setup.model.dt == math.inf
        if steps and (state.weights is None or math.isnan(state.variance)):
            with self.setup.watch("estimate"):
                state = self.measured(state)[0]
        if self.prediction.free_run:
            return state
        if state.unresolved is not None and not observation.measured.any():
            state = self.adjusted(state.widened(self.seed))  # no analysis will allow for it
        remembered = seen.with_row(state.memory, self.setup.sensors, since, observation)
        return replace(state, memory=remembered)

    @property
    def models(self) -> list[Dynamics]:
        """The model, and then those of the cheap levels."""
        return [self.setup.model, *self.prediction.surrogate.cheap_models]

    @property
    def spaces(self) -> list[Space | None]:
        """The space in which each level's members are drawn, or ``None`` for the model's."""
        if self.setup.lifted or self.draws_states:
            return [None] * len(self.members)
        return self.prediction.surrogate.level_spaces(self.setup, len(self.members))

    @property
    def sizes(self) -> list[int]:
        """This rank's rows of a member on each level, unless it is on a basis."""
        return [(self.setup.model if one is None else one.cheap).size for one in self.spaces]

    def checked(
        self, observations: Iterable[tuple[float, Any]], start: float | Estimate | State | None
    ) -> tuple[Start, Iterator[Row]]:
        """Return where to start, and the rows from there on."""
        model = self.setup.model
        if isinstance(start, Estimate | State):
            state = self.own(start)
            observations = stream.placed(observations, state.memory, model)
            rows = stream.checked(observations, self.setup, None, self.models)
            known = seen.seen_in(state.memory)
            return state, stream.after(rows, state.time, model.dt, known, self.setup.groups.world)
        time = None if start is None else checks.finite("start", start)
        return time, stream.checked(observations, self.setup, time, self.models)

    def own(self, start: Estimate | State) -> State:
        """Return the state to go on from, if it suits this filter."""
        state = start.kept() if isinstance(start, Estimate) else start
        arguments.check_state(state, self.setup, self.members, self.prediction.surrogate)
        if isinstance(start, Estimate):
            arguments.check_names(start.sensors.model, self.setup)
        return replace(state, memory=seen.for_sensors(state.memory, self.setup.sensors))

    def starting(self, time: float, first_time: float, first_values: Array) -> "Cycle":
        """Return the loop for a run from ``time``, given its first row.

        If the sensors read the prior's draws before any forecast, every draw is an exact sample.
        They then stay full-order states until the first forecast, so that none of that is lost.
        """
        at_once = first_time == time and self.setup.model.dt < math.inf
        if not (at_once and np.isfinite(first_values).any() and any(self.spaces)):
            return self
        check_draws(self.setup, self.members)
        return replace(self, draws_states=True)

    def drawn(self, time: float) -> list[Ensemble]:
        """Start a run at ``time``, and draw every level from the prior, in its own space."""
        self.setup.model.starts_at(time)
        return [self._draw(number, space, time) for number, space in enumerate(self.spaces)]

    def coupled(self, principals: Sequence[Ensemble]) -> Levels:
        """Return the levels whose control members copy these, in the next level's space."""
        return coupled(principals, self.spaces)

    def adjusted(self, state: State) -> State:
        """Apply the user's hooks."""
        return replace(state, levels=self.hooks(state.levels, state.time))

    def measured(self, state: State) -> tuple[State, Spread]:
        """Measure a state, and make it ready for a forecast."""
        state, spread = measured(self.setup, state, self.tolerance_share)
        return self.prediction.surrogate.with_first_basis(state, self.setup), spread

    def with_setup(self, setup: Setup, **prediction: Any) -> "Cycle":
        """Return the same loop for another problem, or with other settings of the forecast."""
        return replace(
            self,
            setup=setup,
            prediction=replace(self.prediction, setup=setup, **prediction),
            correction=replace(self.correction, setup=setup),
        )

    def _initial(self, time: float, memory: Memory) -> State:
        """Draw the members. Those of a filter with no full-order level go on its basis at once."""
        prediction = self.prediction
        ensembles = self.drawn(time)
        sources = [
            prediction.model_noise,
            *(one.draws_from(self.setup) for one in self.correction.inflation),
        ]
        if not any(prediction.parameters.drifts):
            arguments.check_spread(ensembles[0], sources)
        state = self.adjusted(State(time, 0, self.coupled(ensembles), memory=memory or {}))
        if prediction.surrogate.full_order_levels(len(self.members)):
            return state
        state = self.measured(state)[0]
        if (basis := state.basis) is None:
            return state
        only = state.levels[0].principal.onto(basis, basis.size, self.setup.model.offset(time))
        return replace(state, levels=[Level(only)])

    def _draw(self, level: int, space: Space | None, time: float) -> Ensemble:
        setup = self.setup
        size = self.members[level]
        rngs = Streams(self.seed).generators(f"prior {level}", setup.groups.share(size))
        parameters = self.prediction.parameters
        parts = blocks.affordable(setup.model.comm, setup.model.size, len(rngs))

        def states(part: slice) -> Array:
            block = setup.prior.mean[:, None] + setup.prior.deviations(rngs[part])
            return setup.model.constrain(parameters.add(block, rngs[part], parameters.stds), time)

        if space is not None:
            return InSpace.of(space, setup.groups, size, map(states, parts))
        members = np.empty((setup.model.size, len(rngs)))
        with together(setup.groups.peers):
            for part in parts:
                members[:, part] = states(part)
        return Ensemble(setup.groups, size, members)
