"""Turn any supported file or object into a table. A file's content decides, not its name."""

import glob
import numbers
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from dolfinx_enkf.io.readers.delimited import read_delimited
from dolfinx_enkf.io.readers.labelled import dataset_table, frame_table, open_netcdf
from dolfinx_enkf.io.readers.table import MAX_BYTES, Column, Header, Table, as_list
from dolfinx_enkf.io.readers.workbook import read_workbook

type Source = str | os.PathLike[str] | pd.DataFrame | pd.Series | xr.Dataset | xr.DataArray

_REFUSED = {
    rb"\x80[\x02-\x05]": "a pickle, which is never loaded because it can run code",
    rb"\xd0\xcf\x11\xe0": "an xls or password-protected workbook",
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd": "compressed",
    rb"\x93NUMPY": "a NumPy array",
    rb"PAR1[^ -~]": "a Parquet file",
    rb"CDF\x05": "in the CDF-5 format",
}


_MOST_FILES = 10_000


def listed(source: Source | Sequence[Source]) -> list[Source]:
    """Return the sources in a list, or the files that match a pattern such as ``logs/*.csv``."""
    found: list[Source] = []
    for one in source if isinstance(source, list | tuple | Iterator) else [source]:
        path = os.path.expanduser(one) if isinstance(one, str | os.PathLike) else ""
        is_pattern = re.search(r"[*?[]", path) and not Path(path).exists()
        found += (sorted(glob.glob(path)) if is_pattern else []) or [one]
    if not 0 < len(found) <= _MOST_FILES:
        raise ValueError(f"A record needs 1 to {_MOST_FILES:,} files, not {len(found):,}.")
    return found


def load_table(
    source: Source,
    wanted: Sequence[Column],
    *,
    encoding: str | None,
    delimiter: str | None,
    sheet: Column | None,
    skip: int | Iterable[int],
    header: Header,
    key: Column | None = None,
    sensor: Column | None = None,
    value: Column | None = None,
    spread: bool = False,
    decode_times: bool = False,
) -> tuple[Table, bool]:
    """Load the cells of a file or object.

    :func:`read_observations` and :func:`dataset_table` describe the arguments.

    Returns:
        The table, and whether ``sensor`` and ``value`` were used up in making it.
    """
    picks: dict[str, Any] = {"key": key, "sensor": sensor, "value": value, "spread": spread}
    picks["decode_times"] = decode_times
    if isinstance(source, pd.DataFrame | pd.Series):
        return frame_table(source), False
    if isinstance(source, xr.Dataset | xr.DataArray):
        return dataset_table(f"the {type(source).__name__}", source, wanted, **picks)
    if not isinstance(source, str | os.PathLike):
        raise TypeError(
            f"Expected a path or a pandas or xarray object, not {type(source).__name__}."
        )
    path = Path(source).expanduser()
    name = str(path)
    with path.open("rb") as file:
        head = file.read(8)
        if head.startswith((b"CDF\x01", b"CDF\x02", b"\x89HDF")):
            with open_netcdf(
                name, file, classic=head[:3] == b"CDF", decode_times=decode_times
            ) as data:
                return dataset_table(name, data, wanted, **picks)
        for signature, kind in _REFUSED.items():
            if re.match(signature, head):
                raise ValueError(f"{name} is {kind}. Save it as plain CSV, xlsx or netCDF-4.")
        too_large = path.stat().st_size > MAX_BYTES
        content = b"" if too_large else head + file.read(MAX_BYTES)  # a pipe has no size
    if too_large or len(content) > MAX_BYTES:
        raise ValueError(
            f"{name} is larger than the limit of {MAX_BYTES >> 20} MiB. Split it, or use netCDF."
        )
    lines = set(range(1, int(skip) + 1) if isinstance(skip, numbers.Integral) else as_list(skip))
    how: dict[str, Any] = {"skip": lines, "header": header, "timed": spread}
    if head.startswith(b"PK\x03\x04"):
        return read_workbook(name, content, wanted, sheet=sheet, **how), False
    return read_delimited(
        name, content, wanted, encoding=encoding, delimiter=delimiter, **how
    ), False
