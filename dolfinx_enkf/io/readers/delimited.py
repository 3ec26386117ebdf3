"""Delimited text: its encoding, its delimiter and its rows."""

import codecs
import csv
import io
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import islice

from dolfinx_enkf.io.readers.layout import SAMPLE_ROWS, find_data, is_datum, tabulate
from dolfinx_enkf.io.readers.quantities import warn
from dolfinx_enkf.io.readers.table import Header, Row, Table, check_cells, is_comment

# The UTF-32 marks come first because one of them begins with a UTF-16 mark.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_DELIMITERS = "\t;|,"
_SAMPLE = 2_000_000  # characters in which the layout is looked for


def _decode(source: str, data: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text of a file, and whether its code page had to be guessed."""
    encoding = encoding or next((e for mark, e in _MARKS.items() if data.startswith(mark)), None)
    head = data[:1000]
    if encoding is None and 4 * head.count(0) > len(head) and b"\0\0\0" not in head:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8"), False
    except UnicodeError as error:
        if encoding is not None:
            raise ValueError(f"{source} is not {encoding} text ({error}); see encoding=.") from None
        return data.decode("cp1252", errors="replace"), True
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is not an encoding that Python knows.") from None


def _split(source: str, text: str, delimiter: str, skip: Collection[int]) -> Iterator[Row]:
    """The rows that are not empty, each with the line that it starts on."""

    def lines() -> Iterable[str]:
        for number, line in enumerate(io.StringIO(text), 1):
            if number in skip:
                yield "\n"
            elif line.count('"') % 2 and is_comment([line]):
                yield line.replace('"', "")
            elif delimiter == " ":  # a solver writes a vector in brackets
                yield re.sub(
                    r"[\t()]" if re.match(r"\s*[-\d.]", line) else r"\t", " ", line
                ).strip()
            else:
                yield line

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
    start = 1
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            if reader.line_num > start and any(c.count(delimiter) and "\n" in c for c in raw):
                _check_quotes(raw, delimiter)
            if any(cells):
                yield start, cells
            start = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{source}, line {start}: {error}. Is a quote left open?") from None


def _check_quotes(cells: list[str], delimiter: str) -> None:
    """Refuse a cell that has swallowed rows of data, which would otherwise vanish."""
    for cell in cells:
        for line in cell.split("\n")[1:]:
            if delimiter != " " and sum(is_datum(part) for part in line.split(delimiter)) > 1:
                raise csv.Error("a quoted cell runs over the next rows")


def _detect_delimiter(source: str, text: str, skip: Collection[int]) -> str:
    """The delimiter that gives the data the most numbers and dates, and the fewest other cells."""

    def score(delimiter: str) -> float:
        rows: list[Row] = []
        try:
            for row in islice(_split(source, text[:_SAMPLE], delimiter, skip), SAMPLE_ROWS):
                rows.append(row)
        except ValueError:
            pass  # Judge by the rows so far. If this delimiter wins, the full pass reports it.
        if (found := find_data(rows)) is None:
            return 0.0
        body = [[c for c in cells[:50] if c] for _, cells in rows[found[0] :][-50:] if cells[1:]]
        # Blanks also cut names and dates in pieces, so they must do clearly better.
        return sum(sum(map(is_datum, cells)) / max(len(cells), 1) for cells in body) / (
            1 + (delimiter == " ") / 2
        )

    return max([d for d in _DELIMITERS + " " if d in text] or ",", key=score)


def read_delimited(
    source: str,
    data: bytes,
    wanted: Sequence,
    *,
    encoding: str | None,
    delimiter: str | None,
    skip: Collection[int],
    header: Header,
    timed: bool,
) -> Table:
    """Read a file's content. :func:`read_observations` describes the options."""
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"delimiter must be one character (' ' for blanks), not {delimiter!r}.")
    text, guessed = _decode(source, data, encoding)
    text = text.rstrip("\0\x1a").replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(
            f"{source}, line {line}: binary data. The formats read are delimited text, xlsx and "
            "netCDF; if this is text, pass encoding=."
        )
    if declared := re.match(r'"?sep=(.)"?[^\w\n]*\n', text, re.IGNORECASE):
        delimiter = delimiter or declared[1]
        skip = {1, *skip}
    marks = (delimiter or _DELIMITERS).strip(" ")
    check_cells(source, text.count("\n") + max(map(text.count, marks), default=0))
    delimiter = delimiter or _detect_delimiter(source, text, skip)
    rows = []
    count = 0
    for row in _split(source, text, delimiter, skip):
        rows.append(row)
        check_cells(source, count := count + len(row[1]))
    cut = len(rows) > 2 and not text.endswith("\n") and len(rows[-1][1]) < len(rows[-2][1])
    table = tabulate(
        source,
        rows[: len(rows) - cut],
        wanted,
        header,
        timed,
        "line",
        delimiter,
        text[:_SAMPLE].split("\n"),
    )
    table.notes.extend(["dropped: the last line, which is cut short"] * cut)
    if guessed and (odd := [name for name in table.names if re.search(r"[^\0-\x7f°µ²³]", name)]):
        warn(f"{source} is not UTF-8, so {odd[0]!r} was read as Windows-1252; encoding= sets it.")
    return table
