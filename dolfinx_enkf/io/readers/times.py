"""The time columns of a table as numbers, with their origin and unit."""

import datetime
import numbers
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dolfinx_enkf.io.readers import dates
from dolfinx_enkf.io.readers.quantities import is_number, read_numbers, warn
from dolfinx_enkf.io.readers.table import Table
from dolfinx_enkf.io.readers.timezones import find_zone, place_in_zone
from dolfinx_enkf.names import label

type Origin = str | float | datetime.date | np.datetime64

_UNITS = {
    "milliseconds": (1e-3, "ms"),
    "seconds": (1, "s", "sec"),
    "minutes": (60, "min"),
    "hours": (3600, "h", "hr"),
    "days": (86400, "d"),
    "weeks": (7 * 86400, "w"),
    "years": (365.25 * 86400, "yr"),
}
_COUNTS = {"unix": ("1970-01-01", 1, "z"), "excel": ("1899-12-30", 86400, "")}


def _find_unit(unit: str) -> tuple[str, pd.Timedelta]:
    """The full name and the length of a unit."""
    for name, (seconds, *short) in _UNITS.items():
        if str(unit).casefold() in (name, name[:-1], *short):
            return name, pd.Timedelta(seconds=seconds).as_unit("us")
    raise ValueError(f"unit must be one of {', '.join(_UNITS)}, not {unit!r}.")


def _find_origin(origin: Origin, zone: datetime.tzinfo | None) -> pd.Timestamp:
    """The date that the user gave, in ``zone`` unless it has its own."""
    try:
        if isinstance(origin, numbers.Real):
            raise ValueError
        stamp = pd.to_datetime(origin, format="ISO8601")
        if stamp is pd.NaT:
            raise ValueError
    except (ValueError, TypeError):
        raise ValueError(
            f"origin must be a date like '2024-01-31 12:00', not {origin!r}."
        ) from None
    return stamp if stamp.tzinfo else stamp.tz_localize(zone)


def _join(parts: list[list[str]]) -> list[str]:
    """One text per row from a date and a time of day, or from year, month, day and so on."""
    if len(parts) == 1:
        return parts[0]
    if len(parts) == 2:
        day, clock = parts
    else:
        day = [f"{y}-{m}-{d}" for y, m, d in zip(*parts[:3], strict=True)]
        clock = [":".join(part.zfill(2) for part in row) for row in zip(*parts[3:], strict=True)]
        if not clock:
            return day
    if all(text.isdecimal() for text in clock):
        digits = max(map(len, clock))
        if digits <= 2 and max(map(int, clock)) <= 24:
            clock = [f"{text}:00" for text in clock]
        else:
            padded = [text.zfill(4 if digits <= 4 else 6) for text in clock]
            clock = [f"{text[:2]}:{text[2:4]}:{text[4:] or '00'}" for text in padded]
    return [f"{d.removesuffix(' 00:00:00')} {c}" for d, c in zip(day, clock, strict=True)]


def _most(test: Callable[[str], bool], texts: Sequence[str]) -> bool:
    """Whether most of a sample of the texts pass a test."""
    sample = texts[:: len(texts) // 200 + 1]
    return 2 * sum(map(test, sample)) > len(sample)


def holds_clocks(table: Table, column: int) -> bool:
    """Whether a column holds times of day."""
    return _most(dates.is_clock, _first_cells(table, column))


def holds_dates(table: Table, column: int) -> bool:
    """Whether a column holds dates or times of day."""
    return _most(dates.looks_like_date, _first_cells(table, column))


def _first_cells(table: Table, column: int) -> list[str]:
    """The text at the top of a column."""
    return [label(cell) for cell in table.cells[column].iloc[:200]]


def read_times(
    table: Table,
    columns: Sequence[int],
    sensors: NDArray,
    *,
    decimal: str,
    unit: str | None,
    origin: Origin | None,
    timezone: str | datetime.tzinfo | None,
    dayfirst: bool | None,
    time_format: str | None,
) -> tuple[NDArray[np.float64], pd.Timestamp | float | None, str | None]:
    """Read the time of each row. :func:`read_observations` describes the options.

    Args:
        table: The cells, with no blank time.
        columns: The columns that together hold the time.
        sensors: Which sensor's record each row belongs to.
        decimal: The decimal mark.
        unit: The unit of the result.
        origin: What becomes time zero.
        timezone: The zone of times with no UTC offset.
        dayfirst: Whether the day comes before the month.
        time_format: How the times are written.

    Returns:
        The times, their origin and their unit.
    """

    def fail(row: int, problem: str) -> ValueError:
        shown = " ".join(label(table.cells.iat[row, column]) for column in columns)
        return ValueError(f"{table.place(row, columns[0])}: {shown[:60]!r} {problem}")

    def as_numbers() -> NDArray[np.float64]:
        advice = "Correct it, or leave its line out with skip=."
        return read_numbers(table, columns, decimal, advice=advice)[:, 0]

    def as_dates(texts: list[str]) -> pd.DatetimeIndex:
        local, written = dates.read_dates(texts, dayfirst=dayfirst, pattern=time_format, fail=fail)
        return place_in_zone(local, written, zone, sensors, fail)

    if time_format not in (None, "number", *_COUNTS) and "%" not in str(time_format):
        raise ValueError(
            f"time_format must be 'number', 'unix', 'excel' or a pattern such as "
            f"'%d.%m.%Y %H:%M', not {time_format!r}."
        )
    if len(columns) > (1 if time_format in ("number", *_COUNTS) else 6):
        raise ValueError(f"time= names too many columns for time_format={time_format!r}.")
    zone = find_zone(timezone)
    unit_name, length = _find_unit(unit or "days")
    cells = table.cells[columns[0]]
    kind = cells.dtype.kind if len(columns) == 1 else "O"
    parts = [] if kind in "mM" else [list(map(label, table.cells[c].tolist())) for c in columns]

    if kind == "m":
        times = pd.TimedeltaIndex(cells)
    elif kind == "M":
        times = pd.DatetimeIndex(cells)
        if times.tz is None:
            times = place_in_zone(times, [""] * len(times), zone, sensors, fail)
        elif zone is not None:
            times = times.tz_convert(zone)
    elif time_format in _COUNTS:
        epoch, step, mark = _COUNTS[time_format]
        seconds = as_numbers() * step
        if (far := np.abs(seconds) > 2e10).any():
            raise fail(int(far.argmax()), f"is out of range for time_format={time_format!r}.")
        local = pd.DatetimeIndex(np.datetime64(epoch) + dates.as_durations(seconds.round(3)))
        times = place_in_zone(local, [mark] * len(local), zone, sensors, fail)
    elif time_format not in (None, "number"):
        times = as_dates([" ".join(row) for row in zip(*parts, strict=True)])
    elif time_format == "number" or (
        len(parts) == 1
        and _most(is_number, parts[0])
        and not _most(dates.is_compact_date, parts[0])
    ):
        stated = unit_name if unit else None
        counts = as_numbers()
        serial = counts.min() > 32874 and counts.max() < 54789  # 1990 to 2050
        if serial and time_format is None and unit is None and origin is None:
            warn(
                f"{table.source}: the times look like spreadsheet day numbers and were kept as "
                "they are. Pass time_format='excel' to read dates, or 'number' to keep them."
            )
        if isinstance(origin, numbers.Real):
            return counts - float(origin), float(origin), stated
        if origin is not None and unit is None:
            raise ValueError(
                f"{table.source} has numbers for times. Give origin= as a number to subtract, "
                "or say with unit= what they count since that date."
            )
        return counts, None if origin is None else _find_origin(origin, zone), stated
    elif len(parts) == 1 and all(map(dates.is_clock, parts[0])):
        times = pd.TimedeltaIndex(dates.read_clocks(parts[0]))
        back = pd.Series(times).groupby(sensors).diff() < pd.Timedelta(0)
        if back.any():
            raise fail(
                int(back.argmax()),
                "is earlier than the row before and has no date. Name both: time=[date, clock].",
            )
    elif not any(map(dates.looks_like_date, (texts := _join(parts))[:200])):
        raise fail(
            0, "is not a time. Name the time column with time=, or its spelling with time_format=."
        )
    else:
        times = as_dates(texts)

    if isinstance(times, pd.TimedeltaIndex):
        start = None if origin is None else _find_origin(origin, zone)
        return np.array(times / length, float), start, unit_name
    start = times.min() if origin is None else _find_origin(origin, times.tz)
    if start.tzinfo is not None and times.tz is None:
        raise ValueError(f"origin has a UTC offset but {table.source} has none. Pass timezone=.")
    return np.array((times - start) / length, float), start, unit_name
