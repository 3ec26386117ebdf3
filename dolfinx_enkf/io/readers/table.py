"""The table of raw cells that every source becomes, and how its columns are found by name."""

import difflib
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import pandas as pd
from numpy.typing import NDArray

from dolfinx_enkf.names import Position, fold, label, listing, stem

MAX_BYTES = 256 * 2**20
MAX_CELLS = 25_000_000

type Column = str | int

type Header = int | Sequence[str] | None  # a line's number, False for none, or the names

type Row = tuple[int, list]  # a line's number and its cells

COMMENT = re.compile(r"(#(?!N/A|NV|[A-Z/0]+[!?])|//|%|!)+\s*")
_TIME_NAME = re.compile(
    r"time|date|yymmdd|datum|zeit|fecha|elapsed|^(t|xvalue|days?|hours?|seconds?|yy(yy)?|year)$"
)
_ABOUT_TIME = re.compile(
    r"zone|source|step|interval|format|offset|base|creat|export|pref|sedim|timet(er|re)"
)
_NO_NAMES = "It has no row of names: give positions from 0, or name the columns with header=[...]."


class TimeError(ValueError):
    """The rows of a table do not give one series of times, though parts of it may."""


def is_comment(cells: list) -> bool:
    """Whether a row starts with a comment mark."""
    return isinstance(cells[0], str) and COMMENT.match(cells[0]) is not None


def length(cells: list) -> int:
    """The number of cells up to the last filled one."""
    return next((k for k in range(len(cells), 0, -1) if cells[k - 1] != ""), 0)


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


def search(wanted: Sequence[Column], names: Sequence[str]) -> list[list[int]]:
    """Return the positions of each wanted name, by the strictest spelling rule that finds it.

    A number is a position from 0, unless one of ``names`` is a number.
    """
    lookups: list[dict[str, list[int]]] = [{}, {}, {}]
    for lookup, spelling in zip(lookups, (label, fold, stem), strict=True):
        for position, name in enumerate(names):
            lookup.setdefault(spelling(name), []).append(position)
    numbered = any(name.isdigit() for name in names)
    exact, folded, stems = lookups
    return [
        [int(item)]
        if not isinstance(item, str) and not numbered and item in range(len(names))
        else exact.get(label(item)) or folded.get(fold(item)) or stems.get(fold(item), [])
        for item in wanted
    ]


def match(wanted: Sequence[Column], names: Sequence[str], source: str, kind: str) -> list[int]:
    """Return the one position of each wanted name.

    ``source`` and ``kind`` say in a message where the names came from, and what they name.
    """
    positions = []
    for item, found in zip(wanted, search(wanted, names) if wanted else [], strict=True):
        if not found:
            close = difflib.get_close_matches(label(item), names, n=1)
            raise ValueError(
                f"{source} has no {kind} {item!r}. "
                + (f"Did you mean {close[0]!r}? " if close else "")
                + (f"It has: {listing(names)}." if any(names) else _NO_NAMES)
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
            The rows of several sources are labelled by the source too.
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
        return [name or Position(position) for position, name in enumerate(self.names)]

    @cached_property
    def stems(self) -> list[str]:
        """The names without their case, blanks and units."""
        return list(map(stem, self.names))

    @cached_property
    def numeric(self) -> list[bool]:
        """Whether each column is already an array of numbers."""
        return [dtype.kind in "fiu" for dtype in self.cells.dtypes]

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

    def line(self, row: int) -> str:
        """Where a row is, as a user would look for it."""
        at = self.cells.index[row]
        source, number = at if isinstance(at, tuple) else (self.source, at)
        return f"{source}, {self.row_word} {number}"

    def place(self, row: int, column: int) -> str:
        """Where a cell is, as a user would look for it."""
        name = f" ({self.names[column]!r})" if self.names[column] else ""
        return f"{self.line(row)}, column {column + 1}{name}"

    def error(self, row: int, column: int, problem: str) -> ValueError:
        """An error that gives a cell's place and content, followed by ``problem``."""
        cell = label(self.cells.iat[row, column])[:60]
        return ValueError(f"{self.place(row, column)}: {cell!r} {problem}")


def stacked(tables: Sequence[Table]) -> Table:
    """Return the rows of tables that have the same columns as one table."""
    first = tables[0]
    if len(tables) == 1:
        return replace(first, notes=list(first.notes))
    cells = pd.concat([one.cells for one in tables], keys=[one.source for one in tables])
    source = f"{first.source} (with {len(tables) - 1} more)"
    return replace(first, source=source, cells=cells, notes=list(first.notes))


def as_list(items: object) -> list:
    """One item, several or ``None``, as a list."""
    if items is None:
        return []
    return list(items) if pd.api.types.is_list_like(items) else [items]  # type: ignore[call-overload]
