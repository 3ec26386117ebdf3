"""Sensor positions and noise levels from a file."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from dolfinx_enkf.io.readers.columns import COUNTER, holds
from dolfinx_enkf.io.readers.quantities import decimal_mark, is_number, read_numbers
from dolfinx_enkf.io.readers.sources import Source, load_table
from dolfinx_enkf.io.readers.table import Column, Header, Table, as_list
from dolfinx_enkf.names import fold, label
from dolfinx_enkf.observations.table import SensorTable

_NAME = ("name", "sensorname", "sensor", "sensorid", "id", "station", "stationname", "label")
_STD = ("std", "stdev", "stddev", "sd", "sigma", "noise", "noisestd", "standarddeviation")


def _usual(table: Table, names: Sequence[str]) -> list[int]:
    """The columns that have one of these names, in the order of the names."""
    return [column for name in names for column, found in enumerate(table.stems) if found == name]


def _axes(table: Table, taken: Sequence[int]) -> list[int]:
    """The columns x, y and z, or the only column left."""
    axes = _usual(table, "xyz")
    rest = [column for column, name in enumerate(table.names) if name and column not in taken]
    found = [table.stems[column] for column in axes]
    if axes and found == list("xyz"[: len(axes)]):
        return axes
    if len(rest) == 1:
        return rest
    raise ValueError(
        f"{table.source}: say which columns hold the position with coordinates=. "
        f"It has: {', '.join(table.labels)}."
    )


def read_sensors(
    path: Source,
    *,
    name: Column | None = None,
    coordinates: Column | Sequence[Column] | None = None,
    std: Column | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: Column | None = None,
    skip: int | Iterable[int] = (),
    header: Header = None,
) -> SensorTable:
    """Read a table with a row per sensor.

    Pass the result to :class:`PointSensors`, and to :func:`read_observations` as ``columns`` to
    get the readings in the same order.

    Args:
        path: A text, xlsx or netCDF file, or a pandas or xarray object.
        name: The column of names. By default one called ``name``, ``sensor``, ``id`` or the
            like, or else the first.
        coordinates: One to three columns. By default ``x``, ``y`` and ``z`` as far as present,
            or the only column left.
        std: The column of noise standard deviations. By default one called ``std``, ``sigma``,
            ``noise`` or the like, if there is one.
        decimal: ``"."`` or ``","``. Detected by default.
        delimiter: One character; a space stands for any run of blanks. Detected by default.
        encoding: The encoding of a text file. Detected by default.
        sheet: The sheet of a workbook, if several hold data.
        skip: Numbers of lines to leave out, from 1, or how many to leave out at the top.
        header: The number of the line that holds the names of the columns, from 1; or those
            names; or ``False`` if the file has none. Detected by default.

    Raises:
        ValueError: If a name is blank or repeated, a position is missing, or a noise level is
            not positive.
    """
    wanted = [*as_list(coordinates), *as_list(name), *as_list(std)]
    table, _ = load_table(
        path,
        wanted or ["x", *_NAME],
        encoding=encoding,
        delimiter=delimiter,
        sheet=sheet,
        skip=skip,
        header=header,
        key=next(iter(wanted), None),
    )
    if table.cells.empty:
        raise ValueError(f"{table.source} has no sensors.")
    noise = (table.find(std) if std is not None else _usual(table, _STD))[:1]
    axes = table.find(coordinates) if coordinates is not None else _usual(table, "xyz")
    free = [column for column in range(len(table.names)) if column not in (*noise, *axes)]
    # A column that numbers the rows names the sensors only if no column of words does.
    name_of_first = "".join(table.stems[c] for c in free[:1])
    counts = name_of_first in ("", "no", "no.", "nr") or COUNTER.fullmatch(name_of_first)
    words = [c for c in free if table.cells[c].is_unique and not holds(is_number, table, c)]
    free = words + free if counts else free
    named = (table.find(name) if name is not None else _usual(table, _NAME) + free)[:1]
    if not named:
        raise ValueError(f"{table.source} has no column of sensor names. Add one.")
    if coordinates is None:
        axes = _axes(table, named + noise)
    if not 1 <= len(axes) <= 3:
        raise ValueError(f"coordinates must name one to three columns, not {len(axes)}.")

    names: dict[str, str] = {}
    for row, cell in enumerate(table.cells[named[0]].tolist()):
        if pd.isna(cell) or not label(cell):
            raise table.error(row, named[0], "is not a name. Every sensor needs one.")
        if fold(cell) in names:
            raise table.error(row, named[0], "is the name of an earlier sensor too.")
        names[fold(cell)] = label(cell)
    columns = axes + noise
    for column in columns:  # in single precision 0.3 is 0.30000001, which may be outside the mesh
        if table.cells[column].dtype == np.float32:
            table.cells[column] = table.cells[column].to_numpy().astype(str)
    values = read_numbers(table, columns, decimal_mark(table, columns, decimal))
    if np.isnan(values).any():
        row, k = np.argwhere(np.isnan(values))[0]
        raise table.error(row, columns[k], "is blank, but every sensor needs a value here.")
    if noise and (values[:, -1] <= 0).any():
        raise table.error(int(values[:, -1].argmin()), noise[0], "is not a positive noise level.")
    return SensorTable(
        tuple(names.values()),
        values[:, : len(axes)].copy(),
        values[:, -1].copy() if noise else None,
    )
