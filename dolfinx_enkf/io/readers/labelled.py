"""pandas objects, xarray objects and netCDF files as tables."""

from collections.abc import Hashable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from dolfinx_enkf.io.readers.table import Column, Table, check_cells, match, names_time
from dolfinx_enkf.names import fold, label, stem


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


def _native(variable: xr.DataArray) -> np.ndarray:
    """A variable's values in this machine's byte order, which pandas needs."""
    values = variable.to_numpy()
    return values.astype(values.dtype.newbyteorder("="), copy=False)


def _sensor_names(source: str, data: xr.Dataset, dim: Hashable, sensor: Column | None) -> list:
    """The labels along the sensor dimension."""
    along = [name for name in data.variables if data[name].dims == (dim,)]
    if sensor is not None:
        along = [along[match([sensor], list(map(str, along)), source, "variable")[0]]]
    else:
        along = (
            [name for name in along if data[name].attrs.get("cf_role") == "timeseries_id"]
            or [name for name in along if name == dim]
            or [name for name in along if data[name].dtype.kind in "OSU"]
        )
    if not along:
        return list(range(data.sizes[dim]))
    names = _native(data[along[0]])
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

    Returns:
        The table, and whether it was spread, which uses up ``sensor`` and ``value``.
    """
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name="value" if data.name in (None, *data.coords) else data.name)
    names = list(dict.fromkeys([*data.variables, *data.dims]))

    def find(name: Column) -> Hashable:
        return names[match([name], list(map(str, names)), source, "variable")[0]]

    series = [name for name in names if data[name].ndim == 1]
    if spread:
        usual = [name for name in series if data[name].dtype.kind == "M"]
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
    (rows,) = data[first].dims
    along = [first, *(n for n in data.variables if n != first and data[n].dims == (rows,))]
    bounds = {data[name].attrs.get("bounds") for name in along}
    blocks = [n for n in data.data_vars if rows in data[n].dims and n not in {*along, *bounds}]
    if value is not None:
        blocks = [name for name in blocks if name == find(value)]
        along = along if sensor is not None else [first, find(value)]
    elif wanted and {*map(fold, wanted)} <= {*map(fold, along)} and len(wanted) > (key is not None):
        blocks = []
    if not spread or not blocks:
        asked = {*map(fold, wanted)}
        if spread:
            along = [n for n in along if n == first or n in data.data_vars or fold(n) in asked]
        if odd := [name for name in along if data[name].dims != (rows,)]:
            raise ValueError(f"{source}: {odd[0]!r} does not run along {rows!r}.")
        check_cells(source, len(along) * data.sizes[rows])
        table = _table(source, [(name, _native(data[name])) for name in along])
        return table, value is not None and sensor is None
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
    values = _native(block.transpose(across[0], rows, ...)).reshape(block.sizes[across[0]], -1)
    columns = zip(_sensor_names(source, data, across[0], sensor), values, strict=True)
    return _table(source, [(first, _native(data[first])), *columns]), True


def open_netcdf(path: Path, *, classic: bool, decode_times: bool) -> xr.Dataset:
    """Open a netCDF file without loading its readings."""
    try:
        if not classic:
            import h5py

            # xarray loads coordinates on opening, and a small file can declare huge ones.
            with h5py.File(path, "r", locking=False) as file:
                lengths = [max(getattr(item, "shape", None) or [0]) for item in file.values()]
            check_cells(str(path), max(lengths, default=0))
        data = xr.open_dataset(
            path,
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
