"""Run the members through a whole record with no analysis, and gather their readings."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_enkf.ensembles.ensemble import Ensemble, Level, Levels
from dolfinx_enkf.ensembles.setup import Setup
from dolfinx_enkf.ensembles.state import State
from dolfinx_enkf.errors import ConvergenceError
from dolfinx_enkf.filters.analysis.localisation import Taper
from dolfinx_enkf.filters.cycle import Cycle
from dolfinx_enkf.filters.moments import reading_moments
from dolfinx_enkf.filters.prediction import Prediction
from dolfinx_enkf.levels.recovery import replaced
from dolfinx_enkf.observations.sensors import Sensors, joined, sensors_at
from dolfinx_enkf.parallel import Array, Indices, Streams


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
        used: Which readings are neither missing nor rejected, by time and sensor, if decided.
    """

    state: State
    readings: Levels
    disturbances: Levels | None
    predicted: Array
    predicted_std: Array
    replaced: int
    full_order_steps: int
    used: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Trials:
    """Makes trials over one record.

    Attributes:
        cycle: The filter's loop.
        times: The record's times.
        data: Its values, by time and sensor, with NaN where nothing was measured.
    """

    cycle: Cycle
    times: Array
    data: Array

    @property
    def setup(self) -> Setup:
        """The problem."""
        return self.cycle.setup

    @functools.cached_property
    def measured(self) -> np.ndarray:
        """Which readings have data."""
        return np.isfinite(self.data)

    @functools.cached_property
    def sensors(self) -> list[Sensors]:
        """The sensors as they stand at each time."""
        return [sensors_at(self.setup.sensors, time) for time in self.times.tolist()]

    @functools.cached_property
    def std(self) -> Array:
        """The noise levels, by time and sensor."""
        return np.array([one.std for one in self.sensors])

    def whiten(self, block: Array, used: np.ndarray) -> Array:
        """Whiten the readings of all times, given the mask of them by time and sensor."""
        if all(one.noise.correlation is None for one in self.sensors):
            return np.asarray(block / self.std[used][:, None])
        rows = np.split(block, np.cumsum(used.sum(axis=1))[:-1])
        triples = zip(self.sensors, used, rows, strict=True)
        return np.vstack(
            [one.noise.subset(kept).whiten(x) for one, kept, x in triples if kept.any()]
        )

    def taper(self, used: np.ndarray) -> Taper | None:
        """Return the localisation weights for the readings in a mask by time and sensor."""
        if self.cycle.correction.localisation is None:
            return None
        taper, first = self._taper
        rows, columns = np.nonzero(used)
        return taper and taper.subset(first[rows] + columns)

    @functools.cached_property
    def _taper(self) -> tuple[Taper | None, Indices]:
        """The weights for all the places of the sensors, and where each time's sensors start."""
        places = [one.positions.tobytes() for one in self.sensors]
        distinct = dict(zip(places, self.sensors, strict=True))
        numbers = {place: number for number, place in enumerate(distinct)}
        taper = self.cycle.correction.taper_for(joined(list(distinct.values())))
        return taper, self.data.shape[1] * np.array([numbers[place] for place in places])

    def __call__(self, state: State, number: int) -> Trial:
        """Return the trial of some members. Each ``number`` has its own model noise.

        Raises:
            ConvergenceError: If more than ``max_failures`` of a level fail.
        """
        prediction = self.cycle.prediction
        runs = [self._run(state, number, prediction)]
        if prediction.noisy:  # the same members once more, to tell the noise's effect apart
            runs.append(self._run(state, number, prediction.without_noise()))
        lost = [np.any(masks, axis=0) for masks in zip(*(run.lost for run in runs), strict=True)]
        if any(mask.mean() > prediction.max_failures or sum(~mask) < 2 for mask in lost):
            raise ConvergenceError(
                f"{sum(map(np.sum, lost))} members failed over the record, which is more than "
                f"max_failures={prediction.max_failures:g} of a level. Try a smaller dt, a "
                "narrower prior, or Bounds that keep the members physical"
            )

        def mended(levels: Levels) -> list[Level]:
            """Replace a failed member's start and readings by one mixture of the others'."""
            streams = Streams(self.cycle.seed, number)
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
        lost = [np.zeros(level.principal.size, dtype=bool) for level in state.levels]
        windows = []
        moments = []
        steps = 0
        start = replace(state, window=number * len(self.times))  # which sets the random streams
        rows = zip(self.times.tolist(), self.data, strict=True)
        for forecast in replace(self.cycle, prediction=prediction).free_run(start, rows):
            steps += forecast.report.full_order_steps
            for one in forecast.report.lost:
                lost[one.level] |= one.lost
            moments.append(reading_moments(self.setup, forecast.observed))
            measured = functools.partial(_rows, forecast.observation.measured)
            windows.append([level.map(measured) for level in forecast.observed])
            del forecast  # it holds members
        stacked = [_stacked(levels) for levels in zip(*windows, strict=True)]
        return _Run(stacked, np.array(moments), lost, steps)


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


def _rows(kept: np.ndarray, ensemble: Ensemble) -> Ensemble:
    return ensemble.with_values(ensemble.values[kept])


def _stacked(windows: Sequence[Level]) -> Level:
    def stack(ensembles: Sequence[Ensemble]) -> Ensemble:
        return ensembles[0].with_values(np.vstack([one.values for one in ensembles]))

    principal = stack([level.principal for level in windows])
    if all(level.control is level.principal for level in windows):
        return Level(principal, principal)
    controls = [level.control for level in windows if level.control is not None]
    return Level(principal, stack(controls) if controls else None)
