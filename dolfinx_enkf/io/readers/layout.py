"""Find the table among the notes, metadata, headings and footers of a sheet or a text file."""

import numbers
import re
from collections.abc import Sequence
from itertools import groupby

import pandas as pd

from dolfinx_enkf.io.readers.dates import looks_like_date
from dolfinx_enkf.io.readers.header import Heading, distinct
from dolfinx_enkf.io.readers.quantities import is_blank, is_number
from dolfinx_enkf.io.readers.table import Header, Row, Table, check_cells, is_comment, length
from dolfinx_enkf.names import label

SAMPLE_ROWS = 1000
_SAMPLE_CELLS = 50
_TIMED = 4  # times as many numbers a block needs, to count for more than one that has times


def is_datum(cell: object) -> bool:
    """Whether a cell is a number, a date or a time of day."""
    return is_number(cell) or looks_like_date(label(cell))


def _kinds(cells: list) -> str:
    """A letter for each cell: ``n`` for a number, ``d`` a date, ``w`` a word, and ``_`` nothing."""
    return "".join(
        "n" if is_number(c) else "_" if is_blank(c) else "d" if is_datum(c) else "w"
        for c in ([] if is_comment(cells) or len(cells) < 2 else cells[:_SAMPLE_CELLS])
    )


def _lead(kinds: str) -> str:
    """The kinds of a row's cells up to its first date, or else its first number."""
    found = re.match(r"[^d]{0,8}d|[^nd]*[nd]", kinds)
    return found[0] if found else ""


def find_data(rows: Sequence[Row]) -> tuple[int, int, str] | None:
    """Return the first row of data, their usual width, and their lead, if there are any data.

    The data are the run of rows with one lead that holds the most numbers, and all rows like them.
    """
    kinds = [_kinds(cells) for _, cells in rows]
    runs = [list(run) for lead, run in groupby(range(len(rows)), lambda i: _lead(kinds[i])) if lead]

    def worth(run: list[int]) -> tuple[int, int]:
        first = kinds[run[0]]
        timed = first[0] != "w" or ("d" in first and "n" in first)
        return sum(kinds[i].count("n") + 1 for i in run) * (_TIMED if timed else 1), run[0]

    if not runs:
        return None
    run = max(runs, key=worth)
    lead = _lead(kinds[run[0]])
    width = sorted(length(rows[i][1]) for i in run)[len(run) // 2]
    usual = {k for i in run[:50] for k, kind in enumerate(kinds[i]) if kind == "n"}

    def is_like(i: int) -> bool:
        words = [kinds[i][k] == "w" for k in usual if k < len(kinds[i])]
        alike = kinds[i][len(lead) - 1 : len(lead)] == lead[-1] and kinds[i][0] in lead[0] + "_"
        # A lone row of another width, above a row of words, holds the values of some metadata.
        lone = length(rows[i][1]) > width and set(kinds[i + 1]) == {"w"}
        return alike and not lone and 2 * sum(words) <= len(words) and 2 * len(rows[i][1]) > width

    first = (
        next(filter(is_like, range(run[0])), run[0]) if lead[0] != "w" or "d" in lead else run[0]
    )
    return first, width, lead


def tabulate(
    source: str,
    rows: list[Row],
    wanted: Sequence,
    header: Header,
    timed: bool,
    row_word: str,
    delimiter: str | None = None,
    lines: Sequence[str] = (),
) -> Table:
    """Make a table from the rows that are not empty.

    ``wanted`` names mark the header out. Unless the rows are ``timed``, any word may begin one.
    """
    places = {line: index for index, (line, _) in enumerate(rows[:SAMPLE_ROWS])}
    index = -1
    if header is not False and isinstance(header, numbers.Number | str):
        if header is True or header not in places:
            raise ValueError(
                f"header must be the number of a filled {row_word} of {source}, counted from 1, or "
                f"False, or a list of names; got {header!r}."
            )
        index = places[header]  # type: ignore[index]
    if (data := find_data(rows[index + 1 : index + 1 + SAMPLE_ROWS])) is None:
        raise ValueError(
            f"{source} has no rows of data with two or more columns in its first "
            f"{SAMPLE_ROWS} {row_word}s."
        )
    first, width, lead = data
    first += index + 1
    time = min(len(lead), width) - 1
    while first > index + 1 and _is_garbled(rows[first - 1][1], time, width):
        first -= 1
    blanks = delimiter == " "
    heading = Heading(
        f"{source}, {row_word}", rows[:first], lines, rows[first][1], width, time, blanks
    )
    index = heading.find(wanted) if header is None else index
    names = heading.names(index) if index >= 0 else list(map(label, header or ()))  # type: ignore[arg-type]
    if (
        index >= 0 or lead[0] == "w"
    ):  # a row with readings is one of the data, even if it is garbled
        first = next((i for i in range(index + 1, first) if _holds_data(rows[i][1], timed)), first)
    last = len(rows)
    while last > first + 1 and _is_footer(rows[last - 1][1], timed and lead[0] != "w"):
        last -= 1
    above = [cells for _, cells in rows[:first]]
    # Files that were joined end to end repeat their headings.
    repeated = {tuple(cells) for cells in above}
    body = [r for r in rows[first:last] if not is_comment(r[1]) and tuple(r[1]) not in repeated]
    width = len(names) or max(length(cells) for _, cells in body)
    found = f"{row_word} {rows[index][0]}" if index >= 0 else "as given" if names else "none"
    check_cells(source, width * len(body))
    for line, cells in body:
        if len(cells) == width:
            continue
        # Between blanks a gap leaves no trace, so a short row may lack any of its cells.
        if length(cells) > width or (blanks and is_datum(cells[0])):
            raise ValueError(
                f"{source}, {row_word} {line}: {length(cells)} cells, but {width} columns "
                f"(header: {found}). If it is no row of data, leave it out with skip=[{line}]. "
                "Otherwise check delimiter=, or give a name for each column as header=[...]."
            )
        cells[:] = cells[:width] + [""] * (width - len(cells))
    headings = [*above[max(index - 3, 0) : max(index, 0)][::-1], *above[index + 1 :]]
    unique = tuple(distinct(names, headings)) or ("",) * width
    frame = pd.DataFrame(
        [c for _, c in body], [line for line, _ in body], range(width), dtype=object
    )
    notes = [f"header: {found}"]
    if others := len(rows) - len(body) - (index >= 0):
        notes.append(f"dropped: {others} other {row_word}(s) of notes, units or footers")
    units = above[index + 1 :] if index >= 0 else []
    del above[max(index, 0) : index + 1]
    return Table(source, unique, frame, row_word, delimiter, above, units, notes)


def _is_garbled(cells: list, time: int, width: int) -> bool:
    """Whether a row is one of data, apart from a slip in its time."""
    fits = length(cells) == width and not is_comment(cells)
    return (
        fits
        and label(cells[time])[:1].isdigit()
        and all(map(is_datum, cells[time + 1 : width] or [""]))
    )


def _holds_data(cells: list, timed: bool) -> bool:
    """Whether a row has more numbers than words after its first cell. A unit may be 1."""
    if not timed and label(cells[0])[:1].isalnum() and not is_comment(cells):
        return any(map(is_number, cells[1:]))
    data = [is_datum(cell) and label(cell) != "1" for cell in cells[1:] if not is_blank(cell)]
    labelled = re.search(r"depth|height|level|unit|serial|range|:$", label(cells[0]), re.IGNORECASE)
    return (
        not is_comment(cells)
        and not labelled
        and ((is_datum(cells[0]) and len(cells) > 1) or 2 * sum(data) >= len(data) > 0)
    )


def _is_footer(cells: list, timed: bool) -> bool:
    """Whether a last row starts with a word where a time belongs, or holds no data at all."""
    starts_with_word = label(cells[0])[:1].isalpha() and not is_datum(cells[0])
    return is_comment(cells) or (starts_with_word and timed) or not any(map(is_datum, cells))
