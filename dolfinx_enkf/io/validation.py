"""Judge estimates by sensors that they were not given. It needs no truth."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from dolfinx_enkf import checks
from dolfinx_enkf.filters.estimate import Estimate
from dolfinx_enkf.filters.guards.stream import ORIGIN, column_order, parsed_row
from dolfinx_enkf.filters.smoothers.result import Calibration
from dolfinx_enkf.io.observations import Observations
from dolfinx_enkf.io.readers.quantities import warn
from dolfinx_enkf.io.readers.table import as_list, match
from dolfinx_enkf.names import Position, Unnamed, is_range, label, listing
from dolfinx_enkf.parallel import Array


@dataclass(frozen=True, eq=False, repr=False)
class Scores:
    """Held-out readings beside their estimates. Printing it gives :meth:`table`.

    Attributes:
        names: The held-out sensors.
        times: The estimates' times.
        observed: Their readings, by time and sensor, with NaN where there is none.
        mean: The estimates of those.
        std: The expected size of the difference, with the sensors' own noise.
    """

    names: tuple[str, ...]
    times: Array
    observed: Array
    mean: Array
    std: Array

    def table(self, level: float = 0.9, since: float = -math.inf) -> pd.DataFrame:
        """Return a row for each sensor, and a last one for all.

        The columns are ``readings``; the root mean square ``error``; the mean error, ``bias``; the
        ``spread`` that the error should match; and the ``coverage`` of the bands.

        Args:
            level: The share of the readings that the bands should hold.
            since: The first time that counts.
        """
        reach = special.ndtri(0.5 + checks.within("level", level, 0.0, 0.999999) / 2)
        errors = self.mean - self.observed
        counted = np.isfinite(errors) & (self.times >= since)[:, None]
        parts = [*zip(errors.T, self.std.T, counted.T, strict=True), (errors, self.std, counted)]
        rows = [_scores(error[mask], std[mask], reach) for error, std, mask in parts]
        headings = ["readings", "error", "bias", "spread", "coverage"]
        return pd.DataFrame(rows, [*self.names, "all"], headings)

    def __repr__(self) -> str:
        return str(self.table().to_string(float_format="{:.3g}".format))


@dataclass(frozen=True, eq=False)
class Split:
    """A record, with some sensors held out.

    Attributes:
        training: The record with NaN for those sensors, to give to a filter that has all of them.
        whole: The record as it was.
        columns: The numbers of those sensors.
    """

    training: Observations
    whole: Observations
    columns: Sequence[int]

    def score(self, estimates: Calibration | Iterable[Estimate]) -> Scores:
        """Compare with a calibration, or with estimates at the record's times, on all ranks.

        Raises:
            ValueError: If no estimate is at one of those times.
        """
        if isinstance(estimates, Calibration):
            first: Estimate | None = estimates
            own = self._places(estimates)
            spreads = np.hypot(
                estimates.predicted_std, estimates.noise_factor * estimates.sensors.std
            )
            moments = estimates.predicted[:, own], spreads[:, own]
            rows: Iterable[Any] = zip(estimates.times, *moments, strict=True)
        else:
            stream = iter([estimates] if isinstance(estimates, Estimate) else estimates)
            first = next(stream, None)
            rows = map(self._readings, itertools.chain([first] if first else [], stream))
        # A run that goes on with a later download counts the times from its own origin.
        origin = first.state.memory.get(ORIGIN) if first and first.state else None
        times = (self.whole if origin is None else self.whole.placed_on(origin)).times
        place = {time: number for number, time in enumerate(times.tolist())}
        kept = [(place[t], mean, std) for t, mean, std in rows if t in place]
        if first is None or not kept:
            raise ValueError("no estimate is at a time of the record")
        numbers, means, stds = map(np.array, zip(*kept, strict=True))
        observed = self.whole.values[numbers][:, list(self.columns)]
        return Scores(self._names(first), times[numbers], observed, means, stds)

    def _names(self, estimate: Estimate) -> tuple[str, ...]:
        """Return the held-out columns' names, or their sensors' if a number could be mistaken."""
        names = [self.whole.names[k] for k in self.columns]
        sensors = estimate.sensors.names or ()
        if isinstance(names[0], Position) and any(name.isdigit() for name in sensors):
            names = [
                sensors[k] or name for k, name in zip(self._places(estimate), names, strict=True)
            ]
        return tuple(map(str, names))

    def _places(self, estimate: Estimate) -> list[int]:
        """Return the held-out columns' places among a filter's sensors."""
        order = column_order(self.whole.names, estimate.sensors.names)[0]
        places = {
            column: place for place, column in enumerate(order or range(len(self.whole.names)))
        }
        if lacking := [self.whole.names[k] for k in self.columns if k not in places]:
            raise ValueError(
                f"the filter has no sensor for {listing(lacking)}. Give it the held-out sensors too"
            )
        return [places[column] for column in self.columns]

    def _readings(self, estimate: Estimate) -> tuple[float, Array, Array]:
        mean, std = estimate.statistics(estimate.sensors)
        own = self._places(estimate)
        return estimate.time, mean[own], np.hypot(std, estimate.sensors.std)[own]


def hold_out(
    observations: Iterable[tuple[float, Any]], which: str | int | Sequence[str | int]
) -> Split:
    """Set some sensors aside, so that a run on the others can be scored by them.

    Args:
        observations: A record, as for :meth:`Filter.assimilate`.
        which: The sensors, by name or by place from 0. If some of the record's names are numbers,
            a number is a name. Plain rows of values have no names, so there it is a place.

    Example:
        >>> split = da.hold_out(observations, 1)
        >>> split.score(enkf.smooth(split.training)).table()["readings"].tolist()
        [1, 1]
    """
    whole = observations if isinstance(observations, Observations) else _gathered(observations)
    wanted = [int(one) if isinstance(one, np.integer) else one for one in as_list(which)]
    if any(isinstance(one, bool | np.bool_) for one in wanted):
        raise ValueError("which takes names or numbers: for a mask, give np.flatnonzero(mask)")
    columns = list(dict.fromkeys(match(wanted, whole.names, "the record", "sensor")))
    if isinstance(whole.names[0], Unnamed) and str in map(type, wanted):
        warn(f"the rows have no names, so {which!r} was taken for places from 0. Give integers")
    if not 0 < len(columns) < len(whole.names):
        raise ValueError("hold out at least one sensor, and keep at least one")
    values = whole.values.copy()
    values[:, columns] = np.nan
    return Split(replace(whole, values=values), whole, columns)


def _gathered(observations: Iterable[tuple[float, Any]]) -> Observations:
    """Make a record of rows. Values in a dictionary or a pandas series keep their names."""
    rows, keys = [], []
    for number, row in enumerate(observations):
        named = isinstance(row, tuple | list) and len(row) == 2 and hasattr(row[1], "items")
        pairs = list(row[1].items()) if named else []
        keys.append([key for key, _ in pairs])
        rows.append(parsed_row(number, (row[0], [x for _, x in pairs]) if named else row))
    names: list[str] = list(dict.fromkeys(label(key) for own in keys for key in own))
    if all(map(is_range, keys)):
        kind = Position if names else Unnamed
        names = [kind(k) for k in range(len(rows[0][1]) if rows else 0)]
    sizes = {len(values) for _, values in rows}
    if sizes != {len(names)} or any(0 < len({*map(label, own)}) < len(names) for own in keys):
        raise ValueError(
            "the observations must have rows, and as many values in each, under the same names "
            "if they have any; NaN means not measured"
        )
    places = {name: k for k, name in enumerate(names)}
    values = np.empty((len(rows), len(names)))
    for target, own, (_, given) in zip(values, keys, rows, strict=True):
        target[[places[label(key)] for key in own] or slice(None)] = given
    return Observations(tuple(names), np.array([time for time, _ in rows]), values, None, None)


def _scores(errors: Array, std: Array, reach: float) -> list[float]:
    if not len(errors):
        return [0, *[math.nan] * 4]
    error, spread = (math.sqrt(np.mean(x**2)) for x in (errors, std))
    return [len(errors), error, errors.mean(), spread, np.mean(np.abs(errors) <= reach * std)]
