"""What surrounds a forecast's steps: its segments, its noise, lost members and the readings."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_enkf.ensembles.ensemble import Ensemble, Level, Levels, restarted
from dolfinx_enkf.ensembles.setup import Setup
from dolfinx_enkf.ensembles.state import State
from dolfinx_enkf.levels.check import check_control
from dolfinx_enkf.levels.recovery import Replacement, failed_members, undefined_members
from dolfinx_enkf.levels.segment import Label, Report, Segment
from dolfinx_enkf.levels.surrogate import Surrogate
from dolfinx_enkf.observations.observation import Observation
from dolfinx_enkf.parallel import Array, Indices, Streams
from dolfinx_enkf.priors.parameters import ParameterNoise
from dolfinx_enkf.priors.prior import Prior

SEGMENT = 32  # steps that one basis serves at most, which bounds the snapshots that it must hold
_LONGEST_PIECE = 4 * SEGMENT  # steps between two times that all the models reach


@dataclass(frozen=True, eq=False)
class Forecast:
    """The members at an observation's time, and what they predict of it.

    Attributes:
        state: The filter's state.
        observed: Its levels with their ``readings``. In a free run these are their values too.
        observation: The observation.
        report: What happened on the way.
    """

    state: State
    observed: Levels
    observation: Observation
    report: Report


@dataclass(frozen=True, eq=False)
class Prediction:
    """The settings of a filter's forecast, and the parts of it that are not the paper's.

    Attributes:
        setup: The problem.
        surrogate: The cheap levels' model.
        model_noise: Its deviations are added to the members, times the root of the time passed.
        parameters: The parameters' drift.
        max_failures: The share of a level's members that may fail in one segment.
        recentre: Moves the forecast levels to the estimator's mean, if it asks for that.
        free_run: Whether no analysis comes between forecasts. Control members then go on, and
            gather the whole run's error as the ancillary ones do.
    """

    setup: Setup
    surrogate: Surrogate
    model_noise: Prior | None
    parameters: ParameterNoise
    max_failures: float
    recentre: Callable[[Levels], Levels]
    free_run: bool = False

    @property
    def noisy(self) -> bool:
        """Whether a forecast adds anything random to the members."""
        return self.model_noise is not None or any(self.parameters.drifts)

    @property
    def held_out(self) -> int:
        """See :class:`~dolfinx_enkf.Surrogate`."""
        return self.surrogate.members_held_out(self.setup)

    def without_noise(self) -> "Prediction":
        """Return the same forecast with no model noise and no drift."""
        return replace(self, model_noise=None, parameters=self.parameters.scaled(0.0))

    def segments(
        self, state: State, observation: Observation, streams: Streams, report: Report
    ) -> Iterator[Segment]:
        """Cut the way to an observation into segments. There is none if no step is to be taken."""
        if observation.has_means:
            observation.uncovered(state.time)
        return self._segments(state.time, observation, streams, report)

    def restarted(self, state: State, segment: Segment, start: float) -> State:
        """At a window's start, make control members copies of principal ones, to correlate them."""
        if self.free_run or segment.times[0] > start:
            return state
        return replace(state, levels=restarted([level.principal for level in state.levels]))

    def with_failures_replaced(
        self, start: State, end: State, segment: Segment, streams: Streams
    ) -> State:
        """Finish a segment: add up any means over time, and replace the members that failed."""
        time = float(segment.times[-1])
        levels = list(end.levels)
        for number, (level, earlier) in enumerate(zip(end.levels, start.levels, strict=True)):
            if earlier.principal.readings is not None:
                levels[number] = level.paired(earlier, _with_earlier_readings)
            failed_at = segment.failed_at[number]
            lost = failed_members(
                level, number, self.setup.model, failed_at, time, self.max_failures
            )
            if lost.any():
                mend = Replacement(number, lost, streams, f"replace {number} {time!r}")
                segment.report.lost += (mend,)
                levels = mend(levels)
        return replace(end, levels=levels, time=time, unresolved=None)

    def observed(
        self, state: State, observation: Observation, start: float, streams: Streams, report: Report
    ) -> Forecast:
        """Return the forecast with its readings. Members with undefined ones are replaced."""
        setup = self.setup
        means = [level.map(_readings_of) for level in state.levels] if observation.has_means else []
        levels: Levels = [level.map(_unobserved) for level in state.levels]
        state = replace(state, levels=levels, time=observation.time)
        if observation.time > start or setup.model.dt == math.inf:
            state = check_control(setup, state, report)
        with setup.watch("analysis"):
            if setup.lifted:
                levels = [level.map(lambda e: e.explicit()) for level in levels]
            levels = levels if self.free_run else self.recentre(levels)
            observed = [level.map(lambda e: self.read(e, observation)) for level in levels]
            if means:
                means = means if self.free_run else self._recentred_readings(means)
                join = functools.partial(_with_means, observation, start)
                observed = [
                    one.paired(mean, join) for one, mean in zip(observed, means, strict=True)
                ]
            kept = list(state.levels if self.free_run else levels)
            for number, level in enumerate(observed):
                lost = undefined_members(level, number, observation, self.max_failures)
                if lost.any():
                    mend = Replacement(number, lost, streams, f"undefined {number}")
                    report.lost += (mend,)
                    observed, kept = mend(observed), mend(kept)
            if self.free_run:
                observed = self._recentred_readings([level.map(_readings_of) for level in observed])
        gathered = None if report.lost else state.gathered_error
        state = replace(state, levels=kept, gathered_error=gathered)
        return Forecast(state, observed, observation, report)

    def read(self, ensemble: Ensemble, observation: Observation) -> Ensemble:
        """Return members with their readings at an observation's time. Undefined ones are NaN."""
        return self.setup.observe(ensemble, observation.time, observation.sensors, needed=False)

    def _recentred_readings(self, levels: Levels) -> list[Level]:
        """Let the estimator recentre levels whose values are readings."""
        return [one.map(lambda e: replace(e, readings=e.values)) for one in self.recentre(levels)]

    def _segments(
        self, start: float, observation: Observation, streams: Streams, report: Report
    ) -> Iterator[Segment]:
        model = self.setup.model
        steady = model.dt == math.inf
        drifts = self.parameters.drifts
        for number, times in enumerate(self._cut(model.times(start, observation.time))):
            draws = functools.partial(self._draws, streams, number, times[-1] - times[0])
            noise = functools.partial(draws, "noise", self.model_noise)
            before = after = None
            if steady:  # its state follows the parameters at once, so they drift before the solve
                before = functools.partial(draws, "drift", None, drifts) if any(drifts) else None
                after = functools.partial(noise, [0.0] * len(drifts)) if self.model_noise else None
            elif self.noisy:
                after = functools.partial(noise, drifts)
            order = functools.partial(_shuffled, streams, number)
            report.sizes = report.methods = ()
            yield Segment(
                self.setup, times, observation, report, order, self.free_run, before, after
            )

    def _cut(self, times: Array) -> list[Array]:
        """Cut a window's times into segments, between the steps of any cheap models."""
        steps = len(times) - 1
        if steps <= SEGMENT:
            return [times] if steps else []
        cheap = self.surrogate.cheap_models
        pieces = math.gcd(steps, *(len(one.times(times[0], times[-1])) - 1 for one in cheap))
        if steps > _LONGEST_PIECE * pieces:  # the steps are unrelated, so they can be shortened
            pieces = steps
        length = steps // pieces
        parts = np.array_split(np.arange(pieces), min(math.ceil(steps / SEGMENT), pieces))
        return [times[length * part[0] : length * (part[-1] + 1) + 1] for part in parts]

    def _draws(
        self,
        streams: Streams,
        segment: int,
        duration: float,
        purpose: str,
        model_noise: Prior | None,
        drifts: list[float],
        members: range,
        label: Label,
    ) -> Array:
        """Return the model noise and the parameters' drift that members gather in a segment."""
        rngs = streams.generators(f"{purpose} {label} {segment}", members)
        block = np.zeros((self.setup.model.size, len(members)))
        if model_noise is not None:
            block += model_noise.deviations(rngs)
        return math.sqrt(duration) * self.parameters.add(block, rngs, drifts)


def _shuffled(streams: Streams, segment: int, count: int) -> Indices:
    return streams.generators("held out", [segment])[0].permutation(count)


def _unobserved(ensemble: Ensemble) -> Ensemble:
    return ensemble if ensemble.readings is None else ensemble.with_values(ensemble.values)


def _readings_of(ensemble: Ensemble) -> Ensemble:
    """Return the ensemble whose values are the readings. Members that took no step have none."""
    none = np.zeros((1, len(ensemble.members)))
    return ensemble.with_states(none if ensemble.readings is None else ensemble.readings)


def _with_earlier_readings(ensemble: Ensemble, earlier: Ensemble) -> Ensemble:
    assert ensemble.readings is not None and earlier.readings is not None
    return replace(ensemble, readings=ensemble.readings + earlier.readings)


def _with_means(observation: Observation, start: float, now: Ensemble, means: Ensemble) -> Ensemble:
    """Put the means over time in the place of those sensors' readings of the last state."""
    assert now.readings is not None
    readings = np.where(observation.spans[:, None] > 0, means.values, now.readings)
    readings[observation.uncovered(start)] = np.nan
    return replace(now, readings=readings, frame_readings=None)
