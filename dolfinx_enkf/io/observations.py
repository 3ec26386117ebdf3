"""Sensor readings from a file, as a filter takes them."""

import datetime
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dolfinx_enkf.io.readers.layout import is_datum
from dolfinx_enkf.io.readers.quantities import (
    decimal_mark,
    is_blank,
    read_numbers,
    warn_of_fill_values,
)
from dolfinx_enkf.io.readers.sources import Source, load_table
from dolfinx_enkf.io.readers.table import Column, Table, as_list, check_cells, match, names_time
from dolfinx_enkf.io.readers.times import Origin, holds_clocks, holds_dates, read_times
from dolfinx_enkf.names import fold, label
from dolfinx_enkf.observations.table import SensorTable


@dataclass(frozen=True, eq=False, repr=False)
class Observations:
    """Readings in order of time. Iterating gives ``(time, values)``, as often as wanted.

    Attributes:
        names: The name of each sensor.
        times: The times, strictly increasing.
        values: A row per time and a column per sensor. NaN means not measured.
        origin: The date or number that is time zero, if known.
        unit: The unit of the times, if known.
    """

    names: tuple[str, ...]
    times: NDArray[np.float64]
    values: NDArray[np.float64]
    origin: pd.Timestamp | float | None
    unit: str | None

    def __len__(self) -> int:
        return len(self.times)

    def __iter__(self) -> Iterator[tuple[float, NDArray[np.float64]]]:
        for time, values in zip(self.times, self.values, strict=True):
            yield float(time), values.copy()

    def __getitem__(self, rows: slice) -> "Observations":
        """A part of the record, such as ``observations[::24]``, with the same origin."""
        if not isinstance(rows, slice) or (rows.step or 1) < 0:
            raise TypeError("Observations take a forward slice; index .times or .values instead.")
        return Observations(self.names, self.times[rows], self.values[rows], self.origin, self.unit)

    def __repr__(self) -> str:
        since = "" if self.origin is None else f" since {self.origin}"
        unit = f", in {self.unit}{since}" if self.unit else ""
        return f"<Observations: {len(self)} times of {len(self.names)} sensors{unit}>"


def _blanks(cells: pd.Series) -> NDArray[np.bool_]:
    """Which cells of a column are blank."""
    if cells.dtype.kind in "fiumM":
        return cells.isna().to_numpy()
    return np.array([is_blank(cell) for cell in cells.tolist()], bool)


def _time_columns(table: Table, taken: Sequence[int]) -> list[int]:
    """The first column, unless only another is named as the time, and a time of day after it."""
    free = [column for column in range(len(table.names)) if column not in taken] or [0]
    plain = [c for c in free if fold(table.names[c]) in ("time", "date", "datetime", "timestamp")]
    if plain and not names_time(table.names[free[0]]) and not holds_dates(table, free[0]):
        free = free[free.index(plain[0]) :]
    elif len(free) > 2 and not table.names[free[0]] and names_time(table.names[free[1]]):
        free = free[1:]
    return free[:2] if len(free) > 1 and holds_clocks(table, free[1]) else free[:1]


def _without_remarks(table: Table, times: Sequence[int], readings: Sequence[int]) -> Table:
    """Drop the rows that have neither a time nor a reading, such as a closing remark."""
    empty = np.ones(len(table.cells), bool)
    for column in readings:
        empty[empty] = _blanks(table.cells[column][empty])
    if table.cells[times[0]].dtype.kind not in "fiumM":
        empty[empty] = [not is_datum(cell) for cell in table.cells[times[0]][empty]]
    else:
        empty &= _blanks(table.cells[times[0]])
    table = table.select(~empty)
    for column in times:
        if (blank := _blanks(table.cells[column])).any():
            raise table.error(int(blank.argmax()), column, "is blank, but a reading needs a time.")
    if table.cells.empty:
        raise ValueError(f"{table.source} has no readings.")
    return table


def _sensor_codes(table: Table, column: int) -> tuple[NDArray, list[str]]:
    """Each row's sensor, and the sensors' names in natural order, with T5 before T10."""
    codes, cells = pd.factorize(table.cells[column], use_na_sentinel=False)
    names: dict[str, str] = {}
    for code, cell in enumerate(cells):
        if pd.isna(cell) or not label(cell):
            raise table.error(int((codes == code).argmax()), column, "is not a sensor's name.")
        names.setdefault(fold(cell), label(cell))
    order = sorted(names, key=lambda name: re.sub(r"\d+", lambda n: n[0].zfill(20), name))
    position = {name: k for k, name in enumerate(order)}
    return np.array([position[fold(cell)] for cell in cells])[codes], [names[n] for n in order]


def _merge(
    times: NDArray, sensors: NDArray, values: NDArray, rule: str, clash: Callable[..., ValueError]
) -> pd.DataFrame:
    """One row per time and sensor record, in order of time."""
    groups = pd.DataFrame(values).groupby([times, sensors])
    if rule == "error" and groups.ngroups < len(values):
        differs = (groups.transform("first").to_numpy() != values) & ~np.isnan(values)
        if differs.any():
            row, k = np.argwhere(differs)[0]
            same = (times == times[row]) & (sensors == sensors[row]) & ~np.isnan(values[:, k])
            raise clash(row, k, same.argmax())
    return groups.agg("first" if rule == "error" else rule)


def read_observations(
    path: Source,
    *,
    time: Column | Sequence[Column] | None = None,
    columns: Column | Sequence[Column] | SensorTable | None = None,
    sensor: Column | None = None,
    value: Column | None = None,
    missing: float | str | Sequence[float | str] = (),
    unit: str | None = None,
    origin: Origin | None = None,
    timezone: str | datetime.tzinfo | None = None,
    dayfirst: bool | None = None,
    time_format: str | None = None,
    duplicates: Literal["error", "mean", "first", "last"] = "error",
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: Column | None = None,
    skip: int | Iterable[int] = (),
) -> Observations:
    """Read a record of sensor readings. Under MPI, call it on every rank.

    Names match whatever their letter case, spaces and underscores. A column may also be given
    by its position from 0, unless some column is named by a number.

    Args:
        path: A text, xlsx or netCDF file, or a pandas or xarray object.
        time: The time column; or a date and a time of day; or year, month, day and optionally
            hour, minute and second. By default the first column, or else one plainly named
            as the time.
        columns: The sensors to read, in the order wanted, or the result of :func:`read_sensors`.
            By default all.
        sensor: With a row per reading, the column that names the sensor.
        value: With a row per reading, the column of readings. In netCDF, their variable.
        missing: Numbers and words that mean not measured, besides blanks, NA and the like.
        unit: The unit that dates become, by default days. Numbers are never rescaled.
        origin: The date that becomes time zero, by default the earliest. If the times are
            numbers, a number to subtract, or the date that they count from.
        timezone: The zone of times with no UTC offset, such as ``"Europe/Oslo"`` or
            ``"-06:00"``. By default their clock is taken to ignore daylight saving.
        dayfirst: Whether 01/02/2024 is in February. Needed only if no row settles it.
        time_format: A ``strptime`` pattern, ``"unix"``, ``"excel"`` or ``"number"``.
        duplicates: What to do with different readings of one sensor at one time.
        decimal: ``"."`` or ``","``. Detected by default.
        delimiter: One character; a space stands for any run of blanks. Detected by default.
        encoding: The encoding of a text file. Detected by default.
        sheet: The sheet of a workbook, if several hold data.
        skip: Numbers of lines to leave out, from 1, or how many to leave out at the top.

    Raises:
        ValueError: If the file is ambiguous, holds a bad cell or is over the size limits. The
            message gives the place and the argument that settles it.
    """
    if duplicates not in ("error", "mean", "first", "last"):
        raise ValueError(f"duplicates must be error, mean, first or last, not {duplicates!r}.")
    chosen = as_list(columns.names if isinstance(columns, SensorTable) else columns)
    if columns is not None and not chosen:
        raise ValueError("columns is empty. Name at least one sensor, or leave it out.")
    table, spread = load_table(
        path,
        [*as_list(time), *as_list(sensor), *as_list(value), *chosen],
        encoding=encoding,
        delimiter=delimiter,
        sheet=sheet,
        skip=skip,
        key=next(iter(as_list(time)), None),
        sensor=sensor,
        value=value,
        spread=True,
        decode_times=time_format is None,
    )
    if table.cells.empty:
        raise ValueError(f"{table.source} has no readings.")
    if value is not None and sensor is None and not spread:
        raise ValueError("value= needs sensor=, the column of names. To pick sensors use columns=.")
    named, readings = (
        ([], []) if spread else (table.find(as_list(sensor)), table.find(as_list(value)))
    )
    clock = table.find(as_list(time)) or _time_columns(table, named + readings)
    if chosen and not named:
        readings = table.find(chosen)
    elif not readings:
        headed = any(table.names)
        readings = [
            column
            for column, name in enumerate(table.names)
            if column not in clock + named
            and (name or not headed or (column > 0 and not _blanks(table.cells[column]).all()))
        ]
    if not readings or (named and len(readings) > 1):
        raise ValueError(
            f"{table.source}: name the readings with {'value=' if named else 'columns='}. "
            f"It has: {', '.join(table.labels)}."
        )

    table = _without_remarks(table, clock, readings)
    if named:
        sensors, names = _sensor_codes(table, named[0])
        picked = match(chosen, names, table.source, "sensor") or list(range(len(names)))
    else:
        sensors = np.zeros(len(table.cells), int)
        names = table.labels
        picked = readings
    decimal = decimal_mark(table, clock + readings, decimal)
    times, start, unit = read_times(
        table,
        clock,
        sensors,
        decimal=decimal,
        unit=unit,
        origin=origin,
        timezone=timezone,
        dayfirst=dayfirst,
        time_format=time_format,
    )
    if named:
        keep = np.isin(sensors, picked)
        table = table.select(keep)
        times = times[keep]
        sensors = sensors[keep]
        check_cells(table.source, len(np.unique(times)) * len(picked))
    advice = "If it means not measured, add it to missing=."
    if not named and not chosen:
        advice += " Pick the sensors with columns=, or for a row per reading pass sensor=."
    values = read_numbers(table, readings, decimal, as_list(missing), advice)

    def clash(row: int, k: int, earlier: int) -> ValueError:
        return table.error(
            row,
            readings[k],
            f"differs from {table.row_word} {table.cells.index[earlier]}, which has the same time. "
            "Pass duplicates='mean', 'first' or 'last'; or timezone= if the clocks went back"
            + ("." if named else "; or sensor= if each row is one sensor's reading."),
        )

    merged = _merge(times, sensors, values, duplicates, clash)
    merged = merged[0].unstack()[picked] if named else merged.droplevel(1)
    labels = [
        label(asked) if isinstance(asked, str) else names[k]
        for asked, k in zip(chosen or picked, picked, strict=True)
    ]
    values = np.array(merged, float, order="C")
    warn_of_fill_values(table.source, labels, values)
    return Observations(tuple(labels), np.array(merged.index, float), values, start, unit)
