"""The table of raw cells that every source becomes, and how its columns are found by name."""

import difflib
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import pandas as pd
from numpy.typing import NDArray

from dolfinx_enkf.names import fold, label, listing, stem

MAX_BYTES = 256 * 2**20
MAX_CELLS = 25_000_000

type Column = str | int

type Row = tuple[int, list]  # a line's number and its cells

_TIME_NAME = re.compile(
    r"time|date|yymmdd|datum|zeit|fecha|^(t|xvalue|days?|hours?|seconds?|yy(yy)?|year)$"
)
_ABOUT_TIME = re.compile(r"zone|source|step|interval|format|offset|base|creat|export|pref|sedim")


def check_cells(source: str, count: int) -> None:
    """Refuse a source that would take more than ``MAX_CELLS`` cells to hold."""
    if count > MAX_CELLS:
        raise ValueError(
            f"{source} has more than the limit of {MAX_CELLS:,} cells. "
            "Split it by time and read the parts with the same origin=."
        )


def names_time(name: object) -> bool:
    """Whether this is a usual name for a time column."""
    return bool(_TIME_NAME.search(stem(name)) and not _ABOUT_TIME.search(stem(name)))


def match(wanted: Sequence[Column], names: Sequence[str], source: str, kind: str) -> list[int]:
    """Return the position of each wanted name, by the strictest spelling rule that finds it.

    A number is a position from 0, unless one of ``names`` is a number. ``source`` and ``kind`` say
    in a message where the names came from, and what they name.
    """
    lookups: list[dict[str, list[int]]] = [{}, {}, {}]
    for lookup, spelling in zip(lookups, (label, fold, stem), strict=True):
        for position, name in enumerate(names):
            lookup.setdefault(spelling(name), []).append(position)
    numbered = any(name.isdigit() for name in names)
    positions = []
    for item in wanted:
        if not isinstance(item, str) and not numbered and item in range(len(names)):
            positions.append(int(item))
            continue
        found = (
            lookups[0].get(label(item)) or lookups[1].get(fold(item)) or lookups[2].get(fold(item))
        )
        if not found:
            close = difflib.get_close_matches(label(item), names, n=1)
            raise ValueError(
                f"{source} has no {kind} {item!r}. "
                + (f"Did you mean {close[0]!r}? " if close else "")
                + f"It has: {listing(names)}."
            )
        if len(found) > 1:
            raise ValueError(
                f"{source} has {len(found)} {kind}s that match {item!r}: "
                f"{[names[i] for i in found]}. Give them different names."
            )
        positions.append(found[0])
    return positions


@dataclass(frozen=True)
class Table:
    """Named columns of cells that are not yet numbers or dates.

    Attributes:
        source: The file or object, for messages.
        names: The name of each column; empty where it has none.
        cells: Columns labelled by position, rows by their line or row number in the source.
        row_word: What the source calls a row.
        delimiter: What separated the cells, in a text file.
        above: The rows above the data, and ``units`` those of them below the header.
        notes: What was understood, and what was dropped.
    """

    source: str
    names: tuple[str, ...]
    cells: pd.DataFrame
    row_word: str = "row"
    delimiter: str | None = None
    above: Sequence[list] = ()
    units: Sequence[list] = ()
    notes: list[str] = field(default_factory=list)

    @cached_property
    def labels(self) -> list[str]:
        """The names, with its position standing in for a column that has none."""
        return [name or str(position) for position, name in enumerate(self.names)]

    def find(self, wanted: Column | Sequence[Column]) -> list[int]:
        """The positions of one or several columns."""
        return match(as_list(wanted), self.names, self.source, "column")

    def select(self, rows: NDArray) -> "Table":
        """The table with only the rows marked true."""
        return replace(self, cells=self.cells[rows])

    def stated(self, pattern: str) -> list[str]:
        """The filled cells that follow a key in the metadata, as in ``Interval: 60``."""
        for cells in reversed(self.above):
            text = "\t".join(label(cell) for cell in cells if cell != "")
            if found := re.match(rf"\W*(?:{pattern})\s*[\t:=]\s*(.+)", text, re.IGNORECASE):
                return found[1].split("\t")
        return []

    def place(self, row: int, column: int) -> str:
        """Where a cell is, as a user would look for it."""
        name = f" ({self.names[column]!r})" if self.names[column] else ""
        return f"{self.source}, {self.row_word} {self.cells.index[row]}, column {column + 1}{name}"

    def error(self, row: int, column: int, problem: str) -> ValueError:
        """An error that gives a cell's place and content, followed by ``problem``."""
        cell = label(self.cells.iat[row, column])[:60]
        return ValueError(f"{self.place(row, column)}: {cell!r} {problem}")


def as_list(items: object) -> list:
    """One item, several or ``None``, as a list."""
    if items is None:
        return []
    return list(items) if pd.api.types.is_list_like(items) else [items]  # type: ignore[call-overload]
