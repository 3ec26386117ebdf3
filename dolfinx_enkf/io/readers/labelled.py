"""pandas objects, xarray objects and netCDF files as tables."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import BinaryIO

import numpy as np
import pandas as pd
import xarray as xr

from dolfinx_enkf.io.readers.cf import valid_values
from dolfinx_enkf.io.readers.table import Column, Table, check_cells, match, names_time
from dolfinx_enkf.names import Position, fold, label, stem


def frame_table(data: pd.DataFrame | pd.Series) -> Table:
    """A table whose first columns are the index, unless that only numbers the rows."""
    source = f"the {type(data).__name__}"
    frame = data.to_frame() if isinstance(data, pd.Series) else data
    index = frame.index
    columns = [
        ("_".join(map(label, n)) if isinstance(n, tuple) else n, c) for n, c in frame.items()
    ]
    if index.name is not None or index.dtype.kind not in "iu" or len(columns) == 1:
        levels = [
            ("" if name is None else name, index.get_level_values(k))
            for k, name in enumerate(index.names)
            if name is None or name not in frame.columns
        ]
        columns = levels + columns
    return _table(source, columns)


def _table(source: str, columns: Sequence[tuple]) -> Table:
    """A table from pairs of a name and an array."""
    check_cells(source, sum(len(cells) for _, cells in columns))
    frame = pd.DataFrame({k: pd.Series(cells).array for k, (_, cells) in enumerate(columns)})
    return Table(source, tuple(label(name) for name, _ in columns), frame)


def _by_station(
    source: str, data: xr.Dataset, value: Hashable | None, sensor: Column | None
) -> xr.Dataset:
    """Give one time axis to CF's series whose stations have their own times."""
    times = [n for n, one in data.variables.items() if one.dtype.kind == "M" or names_time(n)]
    stations = None
    for name, one in data.variables.items():
        if "sample_dimension" in one.attrs:
            (across,) = one.dims
            check_cells(source, int(one.sum()))
            index = np.repeat(np.arange(one.size), one.to_numpy().astype(int))
            stations = xr.DataArray(index, dims=one.attrs["sample_dimension"])
        elif "instance_dimension" in one.attrs:
            across = one.attrs["instance_dimension"]
            stations = data[name]
            data = data.set_coords(name)
    if stations is None and times and all(data[n].ndim == 2 for n in times):
        across = next(
            (v.dims[0] for v in data.variables.values() if v.attrs.get("cf_role") and v.dims),
            data[times[0]].dims[0],
        )
        stations = xr.DataArray(np.arange(data.sizes[across]), dims=[across]).broadcast_like(
            data[times[0]]
        )
    if stations is None or not (times := [n for n in times if data[n].dims == stations.dims]):
        return data
    found = (
        [value]
        if value
        else [n for n in data.data_vars if data[n].dims == stations.dims and n not in times]
    )
    if len(found) != 1:
        raise ValueError(f"{source} has readings in {found}. Choose one with value=.")
    check_cells(source, 3 * stations.size)
    rows = pd.DataFrame(
        {
            k: valid_values(x.name, x.variable).ravel()
            for k, x in enumerate([data[times[0]], stations, data[found[0]]])
        }
    ).dropna(subset=[0, 1])
    rows["again"] = rows.groupby([0, 1]).cumcount()
    check_cells(source, rows[0].nunique() * data.sizes[across])
    wide = rows.pivot(index=[0, "again"], columns=1, values=2).reindex(
        columns=range(data.sizes[across])
    )
    time = xr.Variable([times[0]], wide.index.get_level_values(0), encoding=data[times[0]].encoding)
    names = {across: _sensor_names(source, data, across, sensor)} | {times[0]: time}
    readings = {found[0]: ((times[0], across), wide.to_numpy())}
    return xr.Dataset(
        readings | ({sensor: (across, names[across])} if sensor not in (None, across) else {}),
        names,
        data.attrs,
    )


def _sensor_names(source: str, data: xr.Dataset, dim: Hashable, sensor: Column | None) -> list:
    """The labels along the sensor dimension."""
    along = [name for name, one in data.variables.items() if one.dims == (dim,)]
    if sensor is not None:
        along = [along[match([sensor], list(map(str, along)), source, "variable")[0]]]
    else:
        along = (
            [name for name in along if data[name].attrs.get("cf_role") == "timeseries_id"]
            or [name for name in along if name == dim]
            or [name for name in along if data[name].dtype.kind in "OSU"]
        )
    if not along:
        return list(map(Position, range(data.sizes[dim])))
    names = valid_values(along[0], data.variables[along[0]])
    return [float(str(name)) for name in names] if names.dtype.kind == "f" else names.tolist()


def dataset_table(
    source: str,
    data: xr.Dataset | xr.DataArray,
    wanted: Sequence,
    *,
    key: Column | None,
    sensor: Column | None,
    value: Column | None,
    spread: bool,
    decode_times: bool,
) -> tuple[Table, bool]:
    """Lay out the variables along one dimension as columns.

    Args:
        source: The file or object, for messages.
        data: The variables.
        wanted: Column names that the user asked for.
        key: A variable or dimension that runs along the rows. By default, the time.
        sensor: The variable that names the sensors.
        value: The variable that holds the readings.
        spread: Whether a variable of two dimensions may become a column per sensor.
        decode_times: Whether dates of other calendars stay dates, or become the stored numbers.

    Returns:
        The table, and whether it was spread, which uses up ``sensor`` and ``value``.
    """
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name="value" if data.name in (None, *data.coords) else data.name)
    for name, one in () if decode_times else list(data.variables.items()):
        if one.dtype.kind == "O" and one.size and hasattr(one.values.flat[0], "calendar"):
            data = data.assign({name: xr.coders.CFDatetimeCoder().encode(one.to_base_variable())})
    if spread:
        chosen = next(
            (n for n in data.variables if value is not None and fold(n) == fold(value)), None
        )
        data = _by_station(source, data, chosen, sensor)
    # Indexing a dataset looks through all its variables, so each is fetched only once.
    variables = {**data.variables, **{d: data[d].variable for d in data.dims}}
    names = list(variables)

    def find(name: Column) -> Hashable:
        return names[match([name], list(map(str, names)), source, "variable")[0]]

    series = [name for name in names if variables[name].ndim == 1]
    if spread:
        usual = [name for name in series if variables[name].dtype.kind == "M"]
        usual += [name for name in series if names_time(name)]
        usual.sort(key=lambda name: name not in data.dims)
    else:
        usual = [name for name in series if stem(name) in {"x", "depth"}]
    usual += [name for name in series if len(data.dims) == 1]
    first = find(key) if key is not None else next(iter(usual), None)
    if first not in series:
        raise ValueError(
            f"{source}: name a variable of one dimension with "
            f"{'time=' if spread else 'coordinates='}. It has: {', '.join(map(str, series))}."
        )
    (rows,) = variables[first].dims
    # xarray gives UTC, and so does CF where no zone is written.
    units = str((variables[first].attrs | variables[first].encoding).get("units", ""))
    zoned = re.search(r":\d\d\S*\s*(Z|UTC|GMT|[+-]\d[\d:]*)$", units)
    notes = [["zone", "UTC"]] if zoned or "CF" in str(data.attrs.get("Conventions")) else []
    notes += [["counted in", units]] * (" since " in units)
    asked = {*map(fold, wanted)}
    along = [first, *(n for n in data.variables if n != first and variables[n].dims == (rows,))]
    # CF marks the variables that only describe others: the bounds of cells, and flags.
    aside = {variables[name].attrs.get("bounds") for name in along}
    aside |= {
        n for n in variables if "flag_meanings" in variables[n].attrs and fold(n) not in asked
    }
    along = [name for name in along if name == first or name not in aside]
    aside.update(along)
    blocks = [n for n in data.data_vars if rows in variables[n].dims and n not in aside]
    if value is not None:
        blocks = [name for name in blocks if name == find(value)]
        along = along if sensor is not None else [first, find(value)]
    elif wanted and asked <= {*map(fold, along)} and len(wanted) > (key is not None):
        blocks = []
    if not spread or not blocks:
        if spread:
            along = [n for n in along if n == first or n in data.data_vars or fold(n) in asked]
        if odd := [name for name in along if variables[name].dims != (rows,)]:
            raise ValueError(f"{source}: {odd[0]!r} does not run along {rows!r}.")
        check_cells(source, len(along) * data.sizes[rows])
        table = _table(source, [(name, valid_values(name, variables[name])) for name in along])
        return replace(table, above=notes), value is not None and sensor is None
    if len(blocks) > 1:
        raise ValueError(f"{source} has readings in {blocks}. Choose one with value=.")
    block = data[blocks[0]]
    across = [dim for dim in block.dims if dim != rows]
    across = [dim for dim in across if block.sizes[dim] != 1] or across[:1]
    if len(across) > 1:
        raise ValueError(
            f"{source}: {blocks[0]!r} has dimensions {block.dims}, not time and sensor. "
            "Select or stack them with xarray and pass the result."
        )
    check_cells(source, block.size)
    values = valid_values(block.name, block.variable.transpose(across[0], rows, ...)).reshape(
        block.sizes[across[0]], -1
    )
    cells = pd.DataFrame(values.T, columns=range(1, len(values) + 1))
    cells.insert(0, 0, valid_values(first, variables[first]))
    sensors = _sensor_names(source, data, across[0], sensor)
    labels = [name if isinstance(name, Position) else label(name) for name in (first, *sensors)]
    return Table(source, tuple(labels), cells, above=notes), True


def open_netcdf(path: str, file: BinaryIO, *, classic: bool, decode_times: bool) -> xr.Dataset:
    """Open a netCDF file lazily. Through a Python file, it shares no lock with the user's."""
    file.seek(0)
    try:
        if not classic:
            import h5py

            # xarray loads coordinates on opening, and a small file can declare huge ones.
            with h5py.File(file, "r") as raw:
                lengths = [max(getattr(item, "shape", None) or [0]) for item in raw.values()]
            check_cells(path, max(lengths, default=0))
        data = xr.open_dataset(
            path if classic else file,
            engine="scipy" if classic else "h5netcdf",
            decode_times=False,
            decode_timedelta=False,
        )
    except (OSError, TypeError, IndexError, KeyError, ValueError) as error:
        raise ValueError(f"{path} cannot be read as netCDF: {error}") from None
    if not decode_times:
        return data
    try:
        return xr.decode_cf(data, decode_timedelta=False)
    except (ValueError, ImportError, OverflowError) as error:
        data.close()
        raise ValueError(
            f"{path}: its times are not dates of the standard calendar. "
            "Pass time_format='number' to take them as they are stored."
        ) from error
