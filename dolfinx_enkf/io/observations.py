"""Sensor readings from a file, as a filter takes them."""

import datetime
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dolfinx_enkf.io.readers import columns as roles
from dolfinx_enkf.io.readers.layout import is_datum
from dolfinx_enkf.io.readers.quantities import (
    decimal_mark,
    is_blank,
    read_numbers,
    to_number,
    warn,
    warn_of_fill_values,
)
from dolfinx_enkf.io.readers.sources import Source, listed, load_table
from dolfinx_enkf.io.readers.table import Column, Table, as_list, check_cells, match
from dolfinx_enkf.io.readers.times import Clock, Origin
from dolfinx_enkf.io.readers.timezones import zone_column
from dolfinx_enkf.io.series import Observations, joined
from dolfinx_enkf.names import fold, label, listing
from dolfinx_enkf.observations.table import SensorTable

_SUMMARY = re.compile(r"(sub|grand)?total|sum|mean|average|all")


def _blanks(cells: pd.Series) -> NDArray[np.bool_]:
    """Which cells of a column are blank."""
    if cells.dtype.kind in "fiumM":
        return cells.isna().to_numpy()
    return np.array([is_blank(cell) for cell in cells.tolist()], bool)


def _with_even_times(table: Table, column: int) -> Table:
    """Fill a blank time column from a first time and a step in the metadata."""
    start, step = table.stated("[xt]0") or ["0"], table.stated("delta_?[xt]|dt")
    numbers = [to_number(one.replace(",", "."), ".") for one in (*set(start), *set(step))]
    if not (
        step and len(numbers) == 2 and None not in numbers and _blanks(table.cells[column]).all()
    ):
        return table
    cells = table.cells.copy()
    cells[column] = np.polyval(np.array(numbers[::-1], float), np.arange(len(cells)))
    return replace(table, cells=cells)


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
    table.notes.extend(
        [f"dropped: {empty.sum()} row(s) with no time and no reading"] * int(empty.any())
    )
    for column in times:
        if (blank := _blanks(table.cells[column])).any():
            raise table.error(int(blank.argmax()), column, "is blank, but a reading needs a time.")
    if table.cells.empty:
        raise ValueError(f"{table.source} has no readings.")
    return table


def _sensor_codes(table: Table, column: int) -> tuple[NDArray, list[str]]:
    """Each row's sensor, and the sensors' names in natural order, with 0.25 before 0.5."""
    codes, cells = pd.factorize(table.cells[column], use_na_sentinel=False)
    names: dict[str, str] = {}
    for code, cell in enumerate(cells):
        if pd.isna(cell) or not label(cell):
            raise table.error(int((codes == code).argmax()), column, "is not a sensor's name.")
        names.setdefault(fold(cell), label(cell))

    def by_numbers(name: str) -> list:
        pieces = re.split(r"((?:^-)?\d{1,20}(?:[.,]\d+)?)", name)
        return [float(x.replace(",", ".")) if k % 2 else x for k, x in enumerate(pieces)]

    order = sorted(names, key=by_numbers)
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
    path: Source | Sequence[Source],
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
        path: A text, xlsx or netCDF file, or a pandas or xarray object. A list of them, or a
            pattern such as ``logs/*.csv``, is read as one record.
        time: The time column, or its parts from the date or the year down to the millisecond.
            By default the dates, or else a column named as the time, or else the first.
        columns: The sensors to read, in the order wanted, or the result of :func:`read_sensors`.
            By default all but counters, station numbers and flags.
        sensor: With a row per reading, the column that names the sensor.
        value: With a row per reading, the column of readings. In netCDF, their variable.
        missing: Numbers and words that mean not measured, besides blanks, NA and the like.
        unit: The unit that dates become, by default days. Numbers are never rescaled.
        origin: The date that becomes time zero, by default the earliest. If the times are
            numbers, a number to subtract, or the date that they count from.
        timezone: The zone of times whose zone the file does not state, such as ``"Europe/Oslo"``
            or ``"-06:00"``. By default their clock is taken to ignore daylight saving.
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
    arguments = dict(locals())
    if duplicates not in ("error", "mean", "first", "last"):
        raise ValueError(f"duplicates must be error, mean, first or last, not {duplicates!r}.")
    chosen = as_list(columns.names if isinstance(columns, SensorTable) else columns)
    if columns is not None and not chosen:
        raise ValueError("columns is empty. Name at least one sensor, or leave it out.")
    if len(sources := listed(path)) > 1:
        options = {name: given for name, given in arguments.items() if name != "path"}
        return joined((read_observations(one, **options) for one in sources), duplicates)
    table, spread = load_table(
        sources[0],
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
    readings = table.find(chosen) if chosen and not named else readings
    parts = roles.named_time(table, given) if (given := table.find(as_list(time))) else None
    parts = parts or roles.find_time(table, named + readings)
    clock = list(parts.values())
    if len(clock) < len(given):
        raise ValueError("time= names too many columns.")
    if not readings:
        others = [
            c for c in range(len(table.names)) if c not in [*clock, *named, zone_column(table)]
        ]
        readings = [c for c in others if roles.is_reading(table, c, clock[0])]
        if left := [table.names[c] for c in others if c not in readings and table.names[c]]:
            table.notes.append(f"dropped: the columns {listing(left)}, which hold no readings")
    if not named:
        roles.refuse_stations(table, clock + readings if chosen else clock)
    if not readings or (named and len(readings) > 1):
        raise ValueError(
            f"{table.source}: name the readings with {'value=' if named else 'columns='}. "
            f"It has: {', '.join(table.labels)}."
        )

    table = _without_remarks(_with_even_times(table, clock[0]), clock, readings)
    shown = " ".join(label(table.cells.iat[0, c]) for c in clock)
    if named:
        sensors, names = _sensor_codes(table, named[0])
        picked = match(chosen, names, table.source, "sensor") or list(range(len(names)))
    else:
        sensors = np.zeros(len(table.cells), int)
        names = table.labels
        picked = readings
    decimal = decimal_mark(table, clock + readings, decimal)
    how = decimal, unit, origin, timezone, dayfirst, time_format
    times, start, unit = Clock(table, parts, sensors, *how).read()
    where = listing([table.labels[c] for c in clock])
    if not (given or named) and len(times) > 2 and np.ptp(times) == 0 and start is None:
        raise ValueError(f"{table.source}: {where} never changes. Name the time column with time=.")
    first = Observations((), times[:1], np.zeros((1, 0)), start, unit).moment(times[0])
    table.notes.append(f"time: {where}, where {shown!r} was read as {first}")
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
    if totals := [name for name in labels if not chosen and _SUMMARY.fullmatch(fold(name))]:
        warn(f"{table.source}: {totals[0]!r} was read as a sensor. Choose them with columns=.")
    if not named and len(merged) < len(times):
        table.notes.append(f"merged: {len(times) - len(merged)} row(s) that repeat a time")
    if missing_words := as_list(missing):
        table.notes.append(f"taken as missing: blanks, {listing(missing_words)}")
    notes = (f"source: {table.source}", *table.notes)
    return Observations(tuple(labels), np.array(merged.index, float), values, start, unit, notes)
