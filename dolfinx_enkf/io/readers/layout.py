"""Find the header and the data among the title, comment, unit and empty rows of a sheet."""

import re
from collections import Counter
from collections.abc import Sequence

import pandas as pd

from dolfinx_enkf.io.readers.dates import looks_like_date
from dolfinx_enkf.io.readers.quantities import is_blank, is_number
from dolfinx_enkf.io.readers.table import Table, check_cells, names_time
from dolfinx_enkf.names import fold, label, stem

type Row = tuple[int, list]
"""A line number and the cells on that line."""

SAMPLE_ROWS = 1000

_COMMENT = re.compile(r"(#(?!N/A|NV|[A-Z/0]+[!?])|//|%)+\s*")
_UNIT = re.compile(r"[(\[].*[)\]]|°.*|deg.*|units?|%|-|[ckms]|[cm]m|k?pa|\w+/\w+", re.IGNORECASE)


def is_datum(cell: object) -> bool:
    """Whether a cell is a number, a date or a time of day."""
    return is_number(cell) or looks_like_date(label(cell))


def is_comment(cells: list) -> bool:
    """Whether a row starts with a comment mark."""
    return isinstance(cells[0], str) and _COMMENT.match(cells[0]) is not None


def _length(cells: list) -> int:
    """The number of cells up to the last filled one."""
    length = len(cells)
    while length and cells[length - 1] == "":
        length -= 1
    return length


def _shape(rows: Sequence[Row]) -> tuple[int, int, int] | None:
    """The usual width of the data, its first column of numbers or dates, and its first row."""
    marks = [[] if is_comment(cells) else [is_datum(c) for c in cells[:50]] for _, cells in rows]
    data = [i for i, row in enumerate(marks) if any(row) and len(row) > 1]
    if not data:
        return None
    data = data[len(data) // 2 :]
    counts = Counter(column for i in data for column, mark in enumerate(marks[i]) if mark)
    key = min(column for column, count in counts.items() if 2 * count > max(counts.values()))
    lengths = sorted(_length(rows[i][1]) for i in data)
    width = lengths[len(lengths) // 2]
    start = next(
        (
            i
            for i, (_, cells) in enumerate(rows)
            if any(marks[i][key : key + 1]) and 2 * _length(cells) > width
        ),
        data[0],
    )
    return width, key, start


def find_header(rows: Sequence[Row], wanted: Sequence = ()) -> tuple[Row | None, int] | None:
    """Pick the row of column names.

    Args:
        rows: The first rows that are not empty.
        wanted: Names that the user asked for, which mark the header out.

    Returns:
        The header, if there is one, and the index of the first row after it; or ``None`` if the
        rows hold no data.
    """
    shape = _shape(rows)
    if shape is None:
        return None
    width, key, start = shape
    asked = {fold(name) for name in wanted}
    candidates = []
    for index, (line, cells) in enumerate(rows[:start]):
        commented = is_comment(cells)
        if commented and (bare := _COMMENT.sub("", cells[0], count=1)):
            cells = [bare, *cells[1:]]
        elif commented and _length(cells) > width:
            cells = cells[1:]
        length = _length(cells)
        filled = [label(cell) for cell in cells if cell != ""]
        if length < 2 or filled[0] == "TOA5" or (commented and length < width):
            continue
        rank = (
            bool(asked & {spelling(cell) for cell in filled for spelling in (fold, stem)}),
            length >= width,
            not all(_UNIT.fullmatch(cell) for cell in filled[1:]) or names_time(filled[0]),
            not commented,
            not any(map(looks_like_date, filled[:50])),
            any(map(names_time, cells[: key + 1])),
            not any(map(is_number, filled[:50])),
            length == width,
            index if commented else -index,
        )
        candidates.append((rank, (line, cells), index + 1))
    if not candidates:
        return None, next(i for i, (_, c) in enumerate(rows) if i == start or _holds_data(c))
    return max(candidates)[1:]


def _holds_data(cells: list) -> bool:
    """Whether a row above the first full one is data too. The unit of a pure number is 1."""
    return not is_comment(cells) and any(is_datum(cell) and label(cell) != "1" for cell in cells)


def tabulate(
    source: str, rows: list[Row], wanted: Sequence, row_word: str, delimiter: str | None = None
) -> Table:
    """Make a table from the rows of a sheet or a text file.

    Args:
        source: The file, for messages.
        rows: The rows that are not empty, with text cells trimmed.
        wanted: Names that the user asked for.
        row_word: What the source calls a row.
        delimiter: What separated the cells, in a text file.
    """
    found = find_header(rows[:SAMPLE_ROWS], wanted)
    if found is None:
        raise ValueError(
            f"{source} has no rows of data with two or more columns in its first "
            f"{SAMPLE_ROWS} {row_word}s."
        )
    header, first = found
    headings = [header[1]] if header else []
    while first < len(rows) and _is_heading(rows[first][1]):
        headings.append(rows[first][1])
        first += 1
    # Files that were joined end to end repeat their headings.
    body = [row for row in rows[first:] if not is_comment(row[1]) and row[1] not in headings]
    width = len(header[1]) if header else max(_length(cells) for _, cells in body)
    check_cells(source, width * len(body))
    for line, cells in body:
        if len(cells) == width:
            continue
        # Between blanks a gap leaves no trace, so a short row may lack any of its cells.
        if _length(cells) > width or (delimiter == " " and is_datum(cells[0])):
            raise ValueError(
                f"{source}, {row_word} {line}: {_length(cells)} cells, but {width} columns"
                + (f" are named on {row_word} {header[0]}" if header else " elsewhere")
                + f". Check the delimiter (delimiter=), or leave it out with skip=[{line}]."
            )
        cells[:] = cells[:width] + [""] * (width - len(cells))
    names = tuple(map(label, header[1])) if header else ("",) * width
    frame = pd.DataFrame(
        [cells for _, cells in body], [line for line, _ in body], range(width), dtype=object
    )
    return Table(source, names, frame, row_word, delimiter)


def _is_heading(cells: list) -> bool:
    """Whether a row under the header holds units or remarks."""
    if is_comment(cells):
        return True
    starts_with_word = is_blank(cells[0]) or _UNIT.fullmatch(label(cells[0])) is not None
    words = sum(not is_blank(cell) and not is_datum(cell) for cell in cells)
    if any(map(is_datum, cells)):
        return starts_with_word and words > 1 and not _holds_data(cells)
    return True
