"""The time columns of a table as numbers, with their origin and unit."""

import datetime
import numbers
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dolfinx_enkf.io.readers import dates
from dolfinx_enkf.io.readers.columns import holds, is_date
from dolfinx_enkf.io.readers.quantities import is_number, read_numbers, warn
from dolfinx_enkf.io.readers.table import Table, TimeError
from dolfinx_enkf.io.readers.timezones import ABBREVIATION, find_zone, place_in_zone
from dolfinx_enkf.names import label

type Origin = str | float | datetime.date | np.datetime64

UNITS: dict[str, tuple[float, *tuple[str, ...]]] = {
    "milliseconds": (1e-3, "ms"),
    "seconds": (1, "s", "sec"),
    "minutes": (60, "min"),
    "hours": (3600, "h", "hr"),
    "days": (86400, "d"),
    "weeks": (7 * 86400, "w"),
    "years": (365.25 * 86400, "yr"),
}
_COUNTS = {"unix": ("1970-01-01", 1, "z"), "excel": ("1899-12-30", 86400, "")}
_SECONDS = {"yearday": 86400, "hour": 3600, "minute": 60, "second": 1, "millisecond": 1e-3}
_MOST = {"yearday": 366, "hour": 24, "minute": 59, "second": 60, "millisecond": 999}


class Times(NamedTuple):
    """The time of each row, counted from an origin in a unit, and what the clock showed then."""

    values: NDArray[np.float64]
    origin: pd.Timestamp | float | None
    unit: str | None
    local: pd.DatetimeIndex | None = None


@dataclass(frozen=True)
class Clock:
    """Reads the time of each row, given its columns by their parts, and each row's sensor.

    :func:`read_observations` describes the other attributes.
    """

    table: Table
    parts: Mapping[str, int]
    sensors: NDArray
    decimal: str
    unit: str | None
    origin: Origin | None
    timezone: str | datetime.tzinfo | None
    dayfirst: bool | None
    time_format: str | None

    def read(self) -> Times:
        """Return the time of each row."""
        table = self.table
        spelling = self.time_format
        if spelling not in (None, "number", *_COUNTS) and "%" not in str(spelling):
            raise ValueError(
                f"time_format must be 'number', 'unix', 'excel' or a pattern such as "
                f"'%d.%m.%Y %H:%M', not {spelling!r}."
            )
        if len(self.parts) > 1 and spelling in ("number", *_COUNTS):
            raise ValueError(f"time= names too many columns for time_format={spelling!r}.")
        unit = _find_unit(self.unit or "days")
        first, *others = self.parts.values()
        kind = "O" if others else table.cells[first].dtype.kind
        numeric = not others and holds(is_number, table, first) and not holds(is_date, table, first)
        if kind not in "mM" and (spelling == "number" or (numeric and spelling is None)):
            return self._as_numbers(first, unit)
        length = pd.Timedelta(seconds=UNITS[unit][0]).as_unit("us")
        if kind == "m" or (not (others or spelling) and holds(dates.is_clock, table, first)):
            start = None if self.origin is None else self._origin(find_zone(self.timezone))
            return Times(np.array(self._durations(first) / length, float), start, unit)
        if hasattr(table.cells.iat[0, first], "calendar"):
            self._check_calendar(first)
        local, written = self._local(first, kind)
        given = find_zone(self.timezone)
        columns = list(self.parts.values())
        times = place_in_zone(table, columns, local, written, given, self.sensors, self._fail)
        times = times.tz_convert(given) if given else times
        start = times.min() if self.origin is None else self._origin(times.tz)
        if start.tzinfo is not None and times.tz is None:
            raise ValueError(
                f"origin has a UTC offset but {table.source} has none. Pass timezone=."
            )
        return Times(np.array((times - start) / length, float), start, unit, local)

    def _check_calendar(self, column: int) -> None:
        """Refuse cftime's dates unless they lie as far apart as the same dates of our calendar."""
        own = self.table.cells[column].tolist()
        try:
            if self.origin is not None:
                start = self._origin(None)
                own.append(own[0].replace(year=start.year, month=start.month, day=start.day))
            shifts = {
                d.toordinal() - datetime.date(d.year, d.month, d.day).toordinal() for d in own
            }
        except ValueError:
            shifts = set()
        if len(shifts) != 1:
            raise ValueError(
                f"{self.table.source} has dates of the {own[0].calendar!r} calendar, whose spacing "
                "differs from the standard one. Pass time_format='number' to take the times as "
                "they are stored, or convert them with xarray's convert_calendar('standard')."
            )

    def _fail(self, row: int, problem: str) -> ValueError:
        columns = list(self.parts.values())
        shown = " ".join(label(self.table.cells.iat[row, column]) for column in columns)
        return TimeError(f"{self.table.place(row, columns[0])}: {shown[:60]!r} {problem}")

    def _numbers(self, column: int) -> NDArray[np.float64]:
        advice = "Correct it, or leave its line out with skip=."
        return read_numbers(self.table, [column], self.decimal, advice=advice)[:, 0]

    def _texts(self, *parts: str) -> list[list[str]]:
        columns = [self.parts[part] for part in parts if part in self.parts]
        return [list(map(label, self.table.cells[column].tolist())) for column in columns]

    def _origin(self, zone: datetime.tzinfo | None) -> pd.Timestamp:
        """The date that the user gave, in ``zone`` unless it has its own."""
        origin = None if isinstance(self.origin, numbers.Real) else self.origin
        stamp = pd.to_datetime(origin, format="ISO8601", errors="coerce")
        if not isinstance(stamp, pd.Timestamp):
            raise ValueError(f"origin must be a date like '2024-01-31 12:00', not {self.origin!r}.")
        return stamp if stamp.tzinfo else stamp.tz_localize(zone)

    def _as_numbers(self, column: int, unit: str) -> Times:
        source = self.table.source
        counts = self._numbers(column)
        serial = counts.min() > 32874 and counts.max() < 54789  # 1990 to 2050
        if serial and self.time_format is None and self.unit is None and self.origin is None:
            warn(
                f"{source}: the times look like spreadsheet day numbers and were kept as they "
                "are. Pass time_format='excel' to read dates, or 'number' to keep them."
            )
        if isinstance(self.origin, numbers.Real):
            return Times(counts - float(self.origin), float(self.origin), self.unit and unit)
        if self.origin is not None and self.unit is None:
            raise ValueError(
                f"{source} has numbers for times. Give origin= as a number to subtract, "
                "or say with unit= what they count since that date."
            )
        start = None if self.origin is None else self._origin(find_zone(self.timezone))
        return Times(counts, start, self.unit and unit)

    def _durations(self, column: int) -> pd.TimedeltaIndex:
        if self.table.cells[column].dtype.kind == "m":
            return pd.TimedeltaIndex(self.table.cells[column])
        times = pd.TimedeltaIndex(dates.read_clocks(self._texts("date")[0], self._fail))
        if (back := pd.Series(times).groupby(self.sensors).diff() < pd.Timedelta(0)).any():
            problem = (
                "is earlier than the row before and has no date. Name both: time=[date, clock]."
            )
            raise self._fail(int(back.argmax()), problem)
        return times

    def _local(self, first: int, kind: str) -> tuple[pd.DatetimeIndex, list[str]]:
        """Return the readings of the clock, and any zone that is written beside each."""
        rows = len(self.table.cells)
        if kind == "M":
            return pd.DatetimeIndex(self.table.cells[first]), [""] * rows
        if self.time_format in _COUNTS:
            epoch, step, mark = _COUNTS[self.time_format]
            seconds = self._numbers(first) * step
            if (far := np.abs(seconds) > 2e10).any():
                raise self._fail(int(far.argmax()), f"is out of range for {self.time_format!r}.")
            return pd.DatetimeIndex(np.datetime64(epoch) + dates.as_durations(seconds.round(3))), [
                mark
            ] * rows
        if self.time_format is not None:
            texts = list(map(" ".join, zip(*self._texts(*self.parts), strict=True)))
            return dates.read_pattern(texts, self.time_format, self._fail)
        if "year" in self.parts:
            cells = self._texts("year", "month", "day")
            years, *rest = ([re.sub(r"\.0*$", "", text) for text in part] for part in cells)
            rest += [["1"] * rows] * (2 - len(rest))
            texts = list(map("-".join, zip(map(dates.whole_year, years), *rest, strict=True)))
        else:
            (texts,) = self._texts("date")
        for clocks in self._texts("clock", "half"):
            texts = [
                f"{d.removesuffix(' 00:00:00')} {c}" for d, c in zip(texts, clocks, strict=True)
            ]
        if not any(map(dates.looks_like_date, texts[:200])):
            problem = (
                "is not a time. Name the time column with time=, or its spelling with time_format=."
            )
            raise self._fail(0, problem)
        local, written = dates.read_dates(texts, self.dayfirst, self._fail)
        added = (self._seconds(part) for part in _SECONDS if part in self.parts)
        return local + dates.as_durations(sum(added, np.zeros(rows))), written

    def _seconds(self, part: str) -> NDArray[np.float64]:
        """Return what a part adds to the day. An hour may be written as HHMM or HHMMSS."""
        values = self._numbers(self.parts[part])
        bad = np.zeros(len(values), dtype=bool)
        if part not in list(self.parts)[-1:] and part != "second":
            values = np.floor(values)  # the fraction repeats the parts that follow
        if part == "hour" and "minute" not in self.parts and not (values % 1).any():
            name = self.table.stems[self.parts[part]]
            digits = max(len(text.split(".")[0]) for text in self._texts(part)[0])
            digits = max(digits, 4 * bool(re.search("mm|mi?n", name) or values.max() > 24))
            if digits <= 2 and re.fullmatch(ABBREVIATION, name) and (np.diff(values) > 0).all():
                problem = "may end in hours or in HHMM. Give its spelling, such as "
                raise self._fail(len(values) - 1, problem + "time_format='%Y %j %H%M'.")
            if digits > 2:
                hours, rest = np.divmod(values * (100 if digits <= 4 else 1), 10_000)
                bad = (rest >= 6000) | (rest % 100 >= 60)
                values = hours + rest // 100 / 60 + rest % 100 / 3600
        if (bad := bad | ~((values >= (part == "yearday")) & (values < _MOST[part] + 1))).any():
            raise self._fail(
                int(bad.argmax()), f"has an impossible {part}. Correct it, or see time=."
            )
        return _SECONDS[part] * (values - (part == "yearday"))


def _find_unit(unit: str) -> str:
    for name, (_, *short) in UNITS.items():
        if str(unit).casefold() in (name, name[:-1], *short):
            return name
    raise ValueError(f"unit must be one of {', '.join(UNITS)}, not {unit!r}.")
