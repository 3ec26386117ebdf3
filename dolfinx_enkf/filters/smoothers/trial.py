"""Run the members through a whole record with no analysis, and gather their readings."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_enkf.errors import ConvergenceError
from dolfinx_enkf.filters.ensemble import Ensemble, Level, Levels
from dolfinx_enkf.filters.forecast.prediction import Prediction
from dolfinx_enkf.filters.forecast.recovery import replaced
from dolfinx_enkf.filters.moments import reading_moments
from dolfinx_enkf.filters.setup import Setup
from dolfinx_enkf.filters.state import State
from dolfinx_enkf.parallel import Array, Streams


@dataclass(frozen=True, eq=False)
class Trial:
    """Members at the start, and what they read over the record.

    Attributes:
        state: The members. Those that failed have been replaced.
        readings: Levels whose values are the measured readings of all times, one after another.
        disturbances: The same for what model noise adds to them, if there is any.
        predicted: The mean of every reading, by time and sensor.
        predicted_std: Its standard deviation.
        replaced: How many members failed.
        full_order_steps: The cost, summed over the members.
    """

    state: State
    readings: Levels
    disturbances: Levels | None
    predicted: Array
    predicted_std: Array
    replaced: int
    full_order_steps: int


@dataclass(frozen=True, eq=False)
class Trials:
    """Makes trials over one record.

    Attributes:
        setup: The problem.
        prediction: The forecast step.
        measure: Prepares a state for a forecast, with its weights, tolerance and first basis.
        recentre: The estimator's first word on forecast levels.
        times: The record's times.
        data: Its values, by time and sensor, with NaN where nothing was measured.
        seed: The filter's.
    """

    setup: Setup
    prediction: Prediction
    measure: Callable[[State], State]
    recentre: Callable[[Levels], Levels]
    times: Array
    data: Array
    seed: int

    @functools.cached_property
    def measured(self) -> np.ndarray:
        """Which readings have data."""
        return np.isfinite(self.data)

    def __call__(self, state: State, number: int) -> Trial:
        """Return the trial of some members. Each ``number`` has its own model noise.

        Raises:
            ConvergenceError: If more than ``max_failures`` of a level fail.
        """
        runs = [self._run(state, number, self.prediction)]
        if self.prediction.noisy:  # the same members once more, to tell the noise's effect apart
            runs.append(self._run(state, number, self.prediction.without_noise()))
        lost = [np.any(masks, axis=0) for masks in zip(*(run.lost for run in runs), strict=True)]
        if any(mask.mean() > self.prediction.max_failures or sum(~mask) < 2 for mask in lost):
            raise ConvergenceError(
                f"{sum(map(np.sum, lost))} members failed over the record, which is more than "
                f"max_failures={self.prediction.max_failures:g} of a level. Try a smaller dt, a "
                "narrower prior, or Bounds that keep the members physical"
            )

        def mended(levels: Levels) -> list[Level]:
            """Replace a failed member's start and readings by one mixture of the others'."""
            streams = Streams(self.seed, number)
            pairs = enumerate(zip(levels, lost, strict=True))
            return [replaced(level, mask, streams, f"mend {k}") for k, (level, mask) in pairs]

        readings = mended(runs[-1].readings)
        disturbances = None
        if len(runs) > 1:
            disturbances = combined(mended(runs[0].readings), readings, np.subtract)
        return Trial(
            state=replace(state, levels=mended(state.levels)),
            readings=readings,
            disturbances=disturbances,
            predicted=runs[0].moments[:, 0],
            predicted_std=runs[0].moments[:, 1],
            replaced=int(sum(map(np.sum, lost))),
            full_order_steps=sum(run.full_order_steps for run in runs),
        )

    def _run(self, state: State, number: int, prediction: Prediction) -> "_Run":
        setup = self.setup
        prediction = replace(prediction, free_run=True)
        lost = [np.zeros(level.principal.size, dtype=bool) for level in state.levels]
        windows = []
        moments = []
        steps = 0
        for window, (time, measured) in enumerate(zip(self.times, self.measured, strict=True)):
            if time > state.time or setup.model.dt == np.inf:
                if state.weights is None or prediction.uses_a_basis:
                    with setup.watch("estimate"):
                        state = self.measure(state)
                streams = Streams(self.seed, number * len(self.times) + window)
                state, report = prediction(state, float(time), streams)
                steps += report.full_order_steps
                for level, mask in report.lost:
                    lost[level] |= mask
            with setup.watch("analysis"):
                readings = self._readings(state.levels, float(time), measured)
                moments.append(reading_moments(setup, readings))
                windows.append([one.map(lambda e: _rows(e, measured)) for one in readings])  # noqa: B023
        stacked = [_stacked(levels) for levels in zip(*windows, strict=True)]
        return _Run(stacked, np.array(moments), lost, steps)

    def _readings(self, levels: Levels, time: float, measured: np.ndarray) -> list[Level]:
        """Return levels whose states are their own readings, as the estimator centres them."""

        def read(ensemble: Ensemble) -> Ensemble:
            readings = self.setup.observe(ensemble, time, None, measured).readings
            assert readings is not None
            return ensemble.with_states(readings)

        centred = self.recentre([level.map(read) for level in levels])
        return [level.map(lambda e: replace(e, readings=e.values)) for level in centred]


@dataclass(frozen=True)
class _Run:
    readings: Levels
    moments: Array
    lost: list[np.ndarray]
    full_order_steps: int


def combined(left: Levels, right: Levels, operation: Callable[[Array, Array], Array]) -> Levels:
    """Combine the values of two sets of levels, ensemble by ensemble."""

    def one(a: Ensemble, b: Ensemble) -> Ensemble:
        return a.with_values(operation(a.values, b.values))

    return [a.paired(b, one) for a, b in zip(left, right, strict=True)]


def _rows(ensemble: Ensemble, kept: np.ndarray) -> Ensemble:
    return ensemble.with_values(ensemble.values[kept])


def _stacked(windows: Sequence[Level]) -> Level:
    def stack(ensembles: Sequence[Ensemble]) -> Ensemble:
        return ensembles[0].with_values(np.vstack([one.values for one in ensembles]))

    principal = stack([level.principal for level in windows])
    if all(level.control is level.principal for level in windows):
        return Level(principal, principal)
    controls = [level.control for level in windows if level.control is not None]
    return Level(principal, stack(controls) if controls else None)
