"""One sheet of an xlsx workbook."""

import datetime
import io
import warnings
import zipfile
import zlib
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing
from typing import Any

from dolfinx_enkf.io.readers.layout import SAMPLE_ROWS, find_data, tabulate
from dolfinx_enkf.io.readers.table import MAX_BYTES, Column, Header, Row, Table, check_cells, match

_DAMAGE = (zipfile.BadZipFile, zlib.error, KeyError, OSError, EOFError, SyntaxError)


def _content(value: object) -> float | str:
    """A cell as a number or as the text that a CSV file would hold."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return "" if value is None else str(value).strip()


def _cells(source: str, sheet: Any) -> Iterator[tuple[int, Sequence]]:
    """The numbered rows of a sheet, whatever size it claims to have."""
    sheet.reset_dimensions()
    count = 0
    for number, cells in enumerate(sheet.iter_rows(), 1):
        check_cells(source, count := count + len(cells) + 1)
        yield number, cells


def _read_sheet(source: str, data: bytes, name: Column | None, skip: Collection[int]) -> list[Row]:
    """The rows of the named sheet, or of the only visible one that holds data."""
    import openpyxl

    def load(values: bool) -> closing:
        return closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values))

    found: dict[str, tuple[list[Row], set[str]]] = {}
    with load(values=True) as book:
        sheets = book.worksheets
        if name is None:
            sheets = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
        else:
            sheets = [sheets[match([name], [s.title for s in sheets], source, "sheet")[0]]]
        for sheet in sheets:
            rows = []
            unset = set()
            for number, cells in _cells(source, sheet):
                if number in skip:
                    continue
                contents = [_content(cell.value) for cell in cells]
                if any(content != "" for content in contents):
                    rows.append((number, contents))
                unset |= {
                    cell.coordinate
                    for cell in cells
                    if cell.value is None and cell.data_type == "n" and hasattr(cell, "coordinate")
                }
            if find_data(rows[:SAMPLE_ROWS]):
                found[sheet.title] = rows, unset
            if len(found) > 1:
                raise ValueError(f"{source} has data on sheets {list(found)}. Choose with sheet=.")
    if not found:
        return []
    title, (rows, unset) = found.popitem()
    if unset:
        with load(values=False) as book:
            for _, cells in _cells(source, book[title]):
                for cell in cells:
                    if cell.data_type == "f" and cell.coordinate in unset:
                        raise ValueError(
                            f"{source}, cell {cell.coordinate}: a formula with no stored result. "
                            "Open the workbook in a spreadsheet program and save it again."
                        )
    width = max(len(contents) for _, contents in rows)
    check_cells(source, width * len(rows))
    return [(number, contents + [""] * (width - len(contents))) for number, contents in rows]


def read_workbook(
    source: str,
    data: bytes,
    wanted: Sequence,
    *,
    sheet: Column | None,
    skip: Collection[int],
    header: Header,
    timed: bool,
) -> Table:
    """Read a file's content. :func:`read_observations` describes the options."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            # zipfile never unpacks more than the size that an entry declares.
            if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
                raise ValueError(
                    f"{source} unpacks to more than the limit of {MAX_BYTES >> 20} MiB. "
                    "Save it as CSV or netCDF."
                )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            rows = _read_sheet(source, data, sheet, skip)
    except _DAMAGE as error:
        raise ValueError(f"{source} is a zip archive but no readable xlsx file: {error}") from None
    return tabulate(source, rows, wanted, header, timed, "row")
