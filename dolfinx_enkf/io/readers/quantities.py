"""Cells to numbers: decimal marks, digit groups and the spellings of "not measured"."""

import math
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dolfinx_enkf.io.readers.table import Table
from dolfinx_enkf.names import label

_NOT_MEASURED = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "+nan", "nat", "<na>", "null", "none", "#n/a", "#nv"}
    | {"-", "--", "---", "–", "—"}
)
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eEdD][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_TO_PYTHON = {
    mark: str.maketrans(f"{mark}dD", ".ee", f"{group} '’") for mark, group in (".,", ",.")
}
_NINES = [99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999]
_USUAL_FILLS = np.array(
    [*_NINES, *(-n for n in _NINES), 6999, 7999, -6999, -7999, -8888, -32767, -32768, 32767, 65535],
    np.float32,
)


def warn(message: str) -> None:
    """Warn, pointing at the user's call."""
    warnings.warn(message, skip_file_prefixes=(str(Path(__file__).parents[1]),), stacklevel=2)


def is_blank(cell: object) -> bool:
    """Whether a cell is empty or says that nothing was measured."""
    return label(cell).casefold() in _NOT_MEASURED


def to_number(cell: object, decimal: str) -> float | None:
    """The number that a cell holds if ``decimal`` is the decimal mark, or else ``None``."""
    if isinstance(cell, float):
        return cell
    text = label(cell).replace("−", "-")
    return float(text.translate(_TO_PYTHON[decimal])) if _NUMBER[decimal].fullmatch(text) else None


def is_number(cell: object) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return any(to_number(cell, mark) is not None for mark in _NUMBER)


def decimal_mark(table: Table, columns: Sequence[int], declared: str | None) -> str:
    """The decimal mark of these columns: the declared one, or the one most of their cells need."""
    if declared is not None:
        if declared not in _NUMBER:
            raise ValueError(f"decimal must be '.' or ',', not {declared!r}.")
        return declared
    text = [c for c in columns if not table.numeric[c]]
    cells = table.cells[text].to_numpy(object)
    written = [cell for cell in pd.unique(cells.ravel()) if isinstance(cell, str)]
    with_comma = [cell for cell in written if "," in cell and is_number(cell)]
    if not with_comma:
        return "."
    commas = sum(to_number(cell, ".") is None for cell in with_comma)
    points = sum(to_number(cell, ",") is None and is_number(cell) for cell in written)
    if commas or points:
        return "," if commas > points else "."
    if table.delimiter == ";":
        return ","
    row, column = np.argwhere(cells == with_comma[0])[0]
    raise table.error(
        row,
        text[column],
        "may have a decimal comma or a thousands separator. Pass decimal=',' or decimal='.'.",
    )


def read_numbers(
    table: Table, columns: Sequence[int], decimal: str, missing: Sequence = (), advice: str = ""
) -> NDArray[np.float64]:
    """Convert columns to finite numbers, with NaN for blanks and whatever ``missing`` lists."""
    words = {label(item).casefold() for item in missing}
    fills = [n for item in missing if (n := to_number(item, ".")) is not None]

    def convert(cell: object) -> float:
        number = to_number(cell, decimal)
        if number is not None:
            return number
        return math.nan if is_blank(cell) or label(cell).casefold() in words else math.inf

    values = np.empty((len(table.cells), len(columns)))
    ready = np.array([table.numeric[column] for column in columns], bool)
    values[:, ready] = table.cells[np.array(columns, int)[ready]].to_numpy(float, na_value=np.nan)
    for k in np.flatnonzero(~ready).tolist():
        codes, distinct = pd.factorize(table.cells[columns[k]], use_na_sentinel=False)
        values[:, k] = np.array([convert(cell) for cell in distinct.tolist()])[codes]
    for fill in fills:
        # A fill value stored in single precision differs from the one the user types.
        stored = float(np.float32(fill)) if abs(fill) < 3e38 else fill
        values[(values == fill) | (values == stored)] = np.nan
    if np.isinf(values).any():
        row, k = np.argwhere(np.isinf(values))[0]
        other_mark = isinstance(cell := table.cells.iat[row, columns[k]], str) and is_number(cell)
        if other_mark and to_number(cell, decimal) is None:
            advice = f"The decimal mark was taken to be {decimal!r}; decimal= sets it."
        raise table.error(row, columns[k], f"is not a finite number. {advice}".strip())
    return values


def lies_far(values: NDArray, others: NDArray) -> NDArray[np.bool_]:
    """Which values lie far from the others, for the spread of those."""
    if not others.size:
        return np.ones(len(values), bool)
    return np.abs(values - np.median(others)) > 2 * np.ptp(others.astype(float))


def warn_of_fill_values(source: str, names: Sequence[str], values: NDArray[np.float64]) -> None:
    """Warn of usual fill values that lie far from the same sensor's other readings."""
    found: dict[float, str] = {}
    usual = np.isin(values.clip(-1e20, 1e20).astype(np.float32), _USUAL_FILLS)
    suspect = usual | (np.abs(values) >= 1e20)
    for k in np.flatnonzero(suspect.any(axis=0)).tolist():
        odd = np.unique(values[suspect[:, k], k])
        for value in odd[lies_far(odd, values[~suspect[:, k] & ~np.isnan(values[:, k]), k])]:
            found.setdefault(float(value if abs(value) >= 1e20 else f"{value:.7g}"), names[k])
    if found:
        fills = ", ".join(repr(value).removesuffix(".0") for value in list(found)[:5])
        warn(
            f"{source}: {fills} (first in {next(iter(found.values()))!r}) looks like a fill value "
            f"but was read as a measurement. If it means not measured, pass missing=[{fills}]."
        )
