"""The loop that all the filters share: draw the members, then forecast and analyse in turn."""

import math
import time as clock
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_enkf import checks
from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.filters.analysis.correction import Correction
from dolfinx_enkf.filters.analysis.hooks import Hooks
from dolfinx_enkf.filters.ensemble import Ensemble, Level, restarted
from dolfinx_enkf.filters.estimate import Estimate, summarise
from dolfinx_enkf.filters.forecast.prediction import Prediction
from dolfinx_enkf.filters.forecast.segment import Report
from dolfinx_enkf.filters.guards import arguments, stream
from dolfinx_enkf.filters.measures import Spread
from dolfinx_enkf.filters.moments import measured
from dolfinx_enkf.filters.setup import Setup
from dolfinx_enkf.filters.state import State
from dolfinx_enkf.filters.window import Window
from dolfinx_enkf.parallel import Array, Streams, together
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.reduction.coarse import coarse_models

type Start = State | float | None
type Row = tuple[float, Array]
type Memory = dict[str, Array] | None


@dataclass(frozen=True, eq=False)
class Cycle:
    """A filter's steps, put in order.

    Attributes:
        setup: The problem.
        prediction: The forecast step.
        correction: The analysis step.
        hooks: The user's changes to the members.
        members: The size of each level.
        seed: Fixes the draws.
        tolerance_share: The share of the covariance's trace that sets the basis's tolerance.
    """

    setup: Setup
    prediction: Prediction
    correction: Correction
    hooks: Hooks
    members: Sequence[int]
    seed: int
    tolerance_share: float

    @property
    def models(self) -> list[Dynamics]:
        """The model, and then those on coarser meshes."""
        return [self.setup.model, *coarse_models(self.prediction.surrogate)]

    def windows(self, state: Start, rows: Iterable[Row], memory: Memory = None) -> Iterator[Window]:
        """Forecast and analyse in turn, from a state or from the prior at some time."""
        model = self.setup.model
        watch = self.setup.watch
        for time, data in rows:
            began = clock.perf_counter()
            report = Report()
            if not isinstance(state, State):
                state = self._initial(time if state is None else state, first_data=time)
                state = replace(state, memory=memory or {})
            if state.unresolved is not None and np.isnan(data).all():
                state = self.adjusted(state.widened(self.seed))  # no analysis will allow for it
            streams = Streams(self.seed, state.window)
            if time > state.time or model.dt == math.inf:
                state, report = self.prediction(state, time, streams)
            with watch("analysis"):
                state, distance = self.correction.centred(state)
                state, diagnostics, analysis = self.correction.analyse(
                    state, distance, data, streams
                )
                state = self.adjusted(state)
            with watch("estimate"):
                state, spread = self.measured(state)
                estimate = summarise(self.setup, self.seed, state, spread, diagnostics, report)
            PETSc.garbage_cleanup(model.comm)
            seconds = clock.perf_counter() - began
            yield Window(replace(estimate, seconds=seconds, stage_seconds=watch.read()), analysis)
            del analysis, estimate  # they hold members, which the next window has no room for

    def checked(
        self, observations: Iterable[tuple[float, Any]], start: float | Estimate | State | None
    ) -> tuple[Start, Iterator[Row]]:
        """Return where to start, and the rows from there on."""
        model = self.setup.model
        if isinstance(start, Estimate | State):
            state = self.own(start)
            observations = stream.placed(observations, state.memory, model)
            rows = stream.checked(observations, self.setup, None, self.models)
            return state, stream.after(rows, state.time, model.dt)
        time = None if start is None else checks.finite("start", start)
        return time, stream.checked(observations, self.setup, time, self.models)

    def own(self, start: Estimate | State) -> State:
        """Return the state to go on from, if it suits this filter."""
        state = start.kept() if isinstance(start, Estimate) else start
        arguments.check_state(state, self.setup, self.members, self.prediction.surrogate)
        return state

    def drawn(self, time: float) -> list[Ensemble]:
        """Start a run at ``time``, and draw every level from the prior."""
        self.setup.model.starts_at(time)
        return [self._draw(number, time) for number in range(len(self.members))]

    def adjusted(self, state: State) -> State:
        """Apply the user's hooks."""
        return replace(state, levels=self.hooks(state.levels, state.time))

    def measured(self, state: State) -> tuple[State, Spread]:
        """Measure a state, and make it ready for a forecast."""
        state, spread = measured(self.setup, state, self.tolerance_share)
        return self.prediction.with_first_basis(state) if state.basis is None else state, spread

    def _initial(self, time: float, first_data: float) -> State:
        """Draw the ensembles. All start in the full space, unless the filter has no other level."""
        model = self.setup.model
        ensembles = self.drawn(time)
        state = self.adjusted(State(time, 0, restarted(ensembles)))
        inflation = self.correction.inflation
        if not self.prediction.noisy and not any(one.adds_spread for one in inflation):
            arguments.check_spread(ensembles)
        only_reduced = self.prediction.first_reduced == 0
        forecast_is_next = first_data > time or model.dt == math.inf
        if forecast_is_next or only_reduced:  # a basis is needed before the first analysis
            state = self.measured(state)[0]
        if only_reduced and (basis := state.basis) is not None:
            only = state.levels[0].principal.onto(basis, basis.size, model.offset(time))
            state = replace(state, levels=[Level(only)])
        return state

    def _draw(self, level: int, time: float) -> Ensemble:
        setup = self.setup
        size = self.members[level]
        rngs = Streams(self.seed).generators(f"prior {level}", setup.groups.share(size))
        parameters = self.prediction.parameters
        members = np.empty((setup.model.size, len(rngs)))
        with together(setup.groups.peers):
            for part in blocks.affordable(setup.model.comm, *members.shape):
                block = setup.prior.mean[:, None] + setup.prior.deviations(rngs[part])
                block = parameters.add(block, rngs[part], parameters.stds)
                members[:, part] = setup.model.constrain(block, time)
        return Ensemble(setup.groups, size, members)
