"""Judge estimates by sensors that they were not given. It needs no truth."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from dolfinx_enkf import checks
from dolfinx_enkf.filters.estimate import Estimate
from dolfinx_enkf.filters.guards.stream import column_order, parsed_row
from dolfinx_enkf.filters.smoothers.result import Calibration
from dolfinx_enkf.io.observations import Observations
from dolfinx_enkf.io.readers.table import as_list, match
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
        columns = np.arange(len(self.names))
        masks = [*(counted & (columns == k) for k in columns), counted]
        rows = [_scores(errors[mask], self.std[mask], reach) for mask in masks]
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
            own = self._places(estimates)
            spreads = np.hypot(
                estimates.predicted_std, estimates.noise_factor * estimates.sensors.std
            )
            moments = estimates.predicted[:, own], spreads[:, own]
            rows: Iterable[Any] = zip(estimates.times, *moments, strict=True)
        else:
            rows = map(
                self._readings, [estimates] if isinstance(estimates, Estimate) else estimates
            )
        place = {time: number for number, time in enumerate(self.whole.times.tolist())}
        columns = list(self.columns)
        kept = [(place[t], mean, std) for t, mean, std in rows if t in place]
        if not kept:
            raise ValueError("no estimate is at a time of the record")
        numbers, means, stds = map(np.array, zip(*kept, strict=True))
        names = tuple(self.whole.names[k] for k in columns)
        observed = self.whole.values[numbers][:, columns]
        return Scores(names, self.whole.times[numbers], observed, means, stds)

    def _places(self, estimate: Estimate) -> list[int]:
        """Return the held-out columns' places among a filter's sensors."""
        order = column_order(self.whole.names, estimate.sensors.names)[0]
        return [order.index(column) if order else column for column in self.columns]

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
        which: The sensors, by name or by number from 0.

    Example:
        >>> split = da.hold_out(observations, 1)
        >>> split.score(enkf.smooth(split.training)).table()["readings"].tolist()
        [1, 1]
    """
    whole = observations if isinstance(observations, Observations) else _gathered(observations)
    wanted = [int(one) if isinstance(one, np.integer) else one for one in as_list(which)]
    if any(isinstance(one, bool | np.bool_) for one in wanted):
        raise ValueError("which takes names or numbers: for a mask, give np.flatnonzero(mask)")
    columns = match(wanted, list(whole.names), "the record", "sensor")
    if not 0 < len(columns) < len(whole.names):
        raise ValueError("hold out at least one sensor, and keep at least one")
    values = whole.values.copy()
    values[:, columns] = np.nan
    return Split(replace(whole, values=values), whole, columns)


def _gathered(observations: Iterable[tuple[float, Any]]) -> Observations:
    rows = [parsed_row(number, row) for number, row in enumerate(observations)]
    if len({len(values) for _, values in rows}) != 1:
        raise ValueError("the observations must have rows, and as many values in each")
    times, values = map(np.array, zip(*rows, strict=True))
    return Observations(tuple(map(str, range(values.shape[1]))), times, values, None, None)


def _scores(errors: Array, std: Array, reach: float) -> list[float]:
    if not len(errors):
        return [0, *[math.nan] * 4]
    error, spread = (math.sqrt(np.mean(x**2)) for x in (errors, std))
    return [len(errors), error, errors.mean(), spread, np.mean(np.abs(errors) <= reach * std)]
