"""Sensor readings from a file, as a filter takes them."""

import datetime
import re
from collections.abc import Iterable, Sequence
from typing import Literal

from dolfinx_enkf.io.readers.quantities import warn, warn_of_fill_values
from dolfinx_enkf.io.readers.sources import Source, listed, load_table
from dolfinx_enkf.io.readers.table import Column, Header, as_list, check_cells
from dolfinx_enkf.io.readers.times import Origin
from dolfinx_enkf.io.series import Observations
from dolfinx_enkf.io.tables import Reader
from dolfinx_enkf.names import fold
from dolfinx_enkf.observations.table import SensorTable

_SUMMARY = re.compile(r"(sub|grand)?total|sum|mean|average|all")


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
    header: Header = None,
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
            By default all but counters, labels, flags and parts of the date.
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
        header: The number of the line that holds the names, from 1; or a name for each column;
            or ``False`` if the file has no names. Detected by default.

    Raises:
        ValueError: If the file is ambiguous, holds a bad cell or is over the size limits. The
            message gives the place and the argument that settles it.
    """
    if duplicates not in ("error", "mean", "first", "last"):
        raise ValueError(f"duplicates must be error, mean, first or last, not {duplicates!r}.")
    chosen = as_list(columns.names if isinstance(columns, SensorTable) else columns)
    if columns is not None and not chosen:
        raise ValueError("columns is empty. Name at least one sensor, or leave it out.")
    times, named, values = as_list(time), as_list(sensor), as_list(value)
    skip = list(skip) if isinstance(skip, Iterable) else skip
    loaded, cells = [], 0
    for source in listed(path):
        table, spread = load_table(
            source,
            [*times, *named, *values, *chosen],
            encoding=encoding,
            delimiter=delimiter,
            sheet=sheet,
            skip=skip,
            header=header,
            key=next(iter(times), None),
            sensor=sensor,
            value=value,
            spread=True,
            decode_times=time_format is None,
        )
        if table.cells.empty:
            raise ValueError(f"{table.source} has no readings.")
        check_cells("the record", cells := cells + table.cells.size)
        loaded.append((table, spread))
    how = unit, origin, timezone, dayfirst, time_format, duplicates, decimal
    record = Reader(times, chosen, named, values, as_list(missing), *how).read(loaded)
    name = table.source if len(loaded) == 1 else "the record"
    warn_of_fill_values(name, record.names, record.values)
    if totals := [one for one in record.names if not chosen and _SUMMARY.fullmatch(fold(one))]:
        warn(f"{name}: {totals[0]!r} was read as a sensor. Choose them with columns=.")
    return record
