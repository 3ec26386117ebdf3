"""Find the table among the notes, metadata, headings and footers of a sheet or a text file."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import groupby

import pandas as pd

from dolfinx_enkf.io.readers.dates import is_clock, looks_like_date
from dolfinx_enkf.io.readers.quantities import is_blank, is_number
from dolfinx_enkf.io.readers.table import Row, Table, check_cells, names_time
from dolfinx_enkf.names import fold, label, stem

SAMPLE_ROWS = 1000
_SAMPLE_CELLS = 50
_TIMED = 4  # times as many numbers a block needs, to count for more than one that has times

_COMMENT = re.compile(r"(#(?!N/A|NV|[A-Z/0]+[!?])|//|%|!)+\s*")
_UNIT = re.compile(
    r"[(\[].*[)\]]|°.*|deg.*|units?|%|-|[ckmsv]|[cm][mv]|[kh]?pa|\w+/\w+|\d+[sdn]|", re.IGNORECASE
)


def is_datum(cell: object) -> bool:
    """Whether a cell is a number, a date or a time of day."""
    return is_number(cell) or looks_like_date(label(cell))


def is_comment(cells: list) -> bool:
    """Whether a row starts with a comment mark."""
    return isinstance(cells[0], str) and _COMMENT.match(cells[0]) is not None


def _length(cells: list) -> int:
    """The number of cells up to the last filled one."""
    return next((k for k in range(len(cells), 0, -1) if cells[k - 1] != ""), 0)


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
    width = sorted(_length(rows[i][1]) for i in run)[len(run) // 2]
    usual = {k for i in run[:50] for k, kind in enumerate(kinds[i]) if kind == "n"}

    def is_like(i: int) -> bool:
        words = [kinds[i][k] == "w" for k in usual if k < len(kinds[i])]
        alike = kinds[i][len(lead) - 1 : len(lead)] == lead[-1] and kinds[i][0] in lead[0] + "_"
        return alike and 2 * sum(words) <= len(words) and 2 * len(rows[i][1]) > width

    first = (
        next(filter(is_like, range(run[0])), run[0]) if lead[0] != "w" or "d" in lead else run[0]
    )
    return first, width, lead


def _as_names(cells: list, text: str, width: int, written: int, blanks: bool) -> list:
    """A row without its comment mark, cut by whichever separator gives a time and enough names."""
    if is_comment(cells):
        bare = _COMMENT.sub("", cells[0], count=1)
        alone = not bare and (blanks or len(cells) == written + 1)
        cells = cells[1:] if alone else [bare or cells[0], *cells[1:]]
    text = re.sub(
        r"^[\s#%!/]*(variables\s*=)?\s*(\((?=\"))?|(?<=\")\)$", "", text, flags=re.IGNORECASE
    )
    for separator in (
        (r"\t|\s\s+", r"[,;|]", r'"\s+"', r"\s+") if blanks or _length(cells) < width else ()
    ):
        parts = [part.strip(' ",\t') for part in re.split(separator, text.strip())]
        if len(parts) == width and any(map(names_time, parts)) and "=" not in text:
            return parts
    return cells


def find_header(
    rows: Sequence[Row],
    data: tuple[int, int, str],
    wanted: Sequence,
    blanks: bool,
    lines: Sequence[str],
) -> tuple[int, list] | None:
    """Return the place and the cells of the nearest row above the data that looks like names."""
    start, width, lead = data
    asked = {fold(name) for name in wanted}
    candidates = []
    for index, (line, written) in enumerate(rows[:start]):
        text = lines[line - 1] if line <= len(lines) else ""
        cells = _as_names(written, text, width, len(rows[start][1]), blanks)
        length = _length(cells)
        names = [label(cell) for cell in cells[: min(length, _SAMPLE_CELLS)]]
        if length < 2 or names[0] == "TOA5" or (is_comment(written) and length < width):
            continue
        over_time = names[min(len(lead), length) - 1]
        rank = (
            bool(asked & {spelling(cell) for cell in cells for spelling in (fold, stem)}),
            length + (blanks and lead == "d") >= width,
            not any(map(looks_like_date, names)) and not is_number(over_time),
            not all(map(_UNIT.fullmatch, names[1:])) or names_time(over_time) > (length > 2),
            any(map(names_time, names[: len(lead) + 1])),
            not is_comment(written) or length == width,
            bool(over_time),
            not any(map(is_number, names)),
            len(set(names)) == len(names),
            index,
        )
        candidates.append((rank, index, cells))
    return max(candidates)[1:] if candidates else None


def _distinct(names: list[str], headings: Sequence[list]) -> list[str]:
    """Tell equal names apart by another row of the heading, or else by their columns' numbers."""
    counts = Counter(names)
    again = [k for k, name in enumerate(names) if name and counts[name] > 1]
    for row in [*headings, range(1, len(names) + 1)] if again else []:
        marks = pd.Series(map(label, row)).replace("", None).ffill().reindex(again).fillna("")
        if len({(marks[k], names[k]) for k in again}) == len(again):
            return [f"{marks[k]} {one}" if k in marks else one for k, one in enumerate(names)]
    return names


def tabulate(
    source: str,
    rows: list[Row],
    wanted: Sequence,
    row_word: str,
    delimiter: str | None = None,
    lines: Sequence[str] = (),
) -> Table:
    """Make a table from the rows that are not empty. ``wanted`` names mark the header out."""
    if (data := find_data(rows[:SAMPLE_ROWS])) is None:
        raise ValueError(
            f"{source} has no rows of data with two or more columns in its first "
            f"{SAMPLE_ROWS} {row_word}s."
        )
    first, width, lead = data
    index, header = find_header(rows, data, wanted, delimiter == " ", lines) or (-1, [])
    if header or lead[0] == "w":  # a row with readings is one of the data, even if it is garbled
        first = next((i for i in range(index + 1, first) if _holds_data(rows[i][1])), first)
    last = len(rows)
    while last > first + 1 and _is_footer(rows[last - 1][1], lead):
        last -= 1
    above = [cells for _, cells in rows[:first]]
    # Files that were joined end to end repeat their headings.
    repeated = {tuple(cells) for cells in above}
    body = [r for r in rows[first:last] if not is_comment(r[1]) and tuple(r[1]) not in repeated]
    if len(header) == width - 1 and is_clock(
        label(rows[first][1][min(1, len(rows[first][1]) - 1)])
    ):
        header = [header[0], "", *header[1:]]
    width = len(header) or max(_length(cells) for _, cells in body)
    check_cells(source, width * len(body))
    for line, cells in body:
        if len(cells) == width:
            continue
        # Between blanks a gap leaves no trace, so a short row may lack any of its cells.
        if _length(cells) > width or (delimiter == " " and is_datum(cells[0])):
            raise ValueError(
                f"{source}, {row_word} {line}: {_length(cells)} cells, but {width} columns"
                + (f" are named on {row_word} {rows[index][0]}" if header else " elsewhere")
                + f". Check the delimiter (delimiter=), or leave it out with skip=[{line}]."
            )
        cells[:] = cells[:width] + [""] * (width - len(cells))
    headings = [*above[max(index - 3, 0) : max(index, 0)][::-1], *above[index + 1 :]]
    names = tuple(_distinct(list(map(label, header)), headings)) or ("",) * width
    frame = pd.DataFrame(
        [c for _, c in body], [line for line, _ in body], range(width), dtype=object
    )
    notes = [f"header: {row_word} {rows[index][0]}" if header else "header: none"]
    if others := len(rows) - len(body) - bool(header):
        notes.append(f"dropped: {others} other {row_word}(s) of notes, units or footers")
    return Table(source, names, frame, row_word, delimiter, above, above[index + 1 :], notes)


def _holds_data(cells: list) -> bool:
    """Whether a row has more numbers than words after its first cell. A unit may be 1."""
    data = [is_datum(cell) and label(cell) != "1" for cell in cells[1:] if not is_blank(cell)]
    labelled = re.search(r"depth|height|level|unit|serial|range|:$", label(cells[0]), re.IGNORECASE)
    return (
        not is_comment(cells)
        and not labelled
        and (is_datum(cells[0]) or 2 * sum(data) >= len(data) > 0)
    )


def _is_footer(cells: list, lead: str) -> bool:
    """Whether a last row starts with a word where the data do not, or holds no data at all."""
    starts_with_word = label(cells[0])[:1].isalpha() and not is_datum(cells[0])
    return (
        is_comment(cells) or (starts_with_word and lead[0] != "w") or not any(map(is_datum, cells))
    )
