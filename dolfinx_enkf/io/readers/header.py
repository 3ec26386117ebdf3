"""Which row above the data holds the names of the columns.

A header has a name for each column, and is no note. Among several, the one that names the time
comes before rows of units and the like, and the nearest comes before the others.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from dolfinx_enkf.io.readers.dates import is_clock, looks_like_date
from dolfinx_enkf.io.readers.quantities import is_number
from dolfinx_enkf.io.readers.table import COMMENT, Row, is_comment, length, names_time
from dolfinx_enkf.names import fold, label, stem

_UNIT = re.compile(
    r"[(\[].*[)\]]|°.*|deg.*|units?|%|-|[ckmsv]|[cm][mv]|[kh]?pa|\w+/\w+|\d+[sdn]|", re.IGNORECASE
)
_TIME_UNIT = re.compile(
    r"[(\[].*|-+|units?|(second|minute|hour|day)s|[ymdhs]{2}[ymdhs\W]{3,}", re.I
)
# What marks a line of words as a sentence, a remark, or a key with its value.
_PROSE = re.compile(
    r" (of|the|for|with|and|are|is|was|were) | in (seconds|minutes|hours|days|UTC)"
    r"|^\W | [=:]| \S+: | (step|interval) [\d.]+( \S+)?$"
)
_INTRODUCTION = re.compile(
    r"^[\s#%!/*]*((variables|columns|fields)\s*[=:])?\s*(\((?=\"))?|(?<=\")\)$", re.IGNORECASE
)
# A header may be cut in another way than the data, as when its names have blanks in them.
_SEPARATORS = r"\t|\s\s+", r"[,;|]", r'"\s+"', r"\s+(?![\s(\[])", r"\s+"


@dataclass(frozen=True)
class Heading:
    """The rows above a table's data.

    Attributes:
        source: The file and its word for a row, for messages.
        rows: Those rows.
        lines: The lines of a text file as they were written.
        first: The cells of the first row of data.
        width: The usual number of cells in a row of data.
        time: The column that is likely to hold the time.
        blanks: Whether the cells were cut at blanks.
    """

    source: str
    rows: Sequence[Row]
    lines: Sequence[str]
    first: list
    width: int
    time: int
    blanks: bool

    def names(self, index: int) -> list[str]:
        """Return a row as names for the columns, without its comment mark."""
        line, cells = self.rows[index]
        if is_comment(cells):
            bare = COMMENT.sub("", cells[0], count=1)
            alone = not bare and (self.blanks or len(cells) == len(self.first) + 1)
            cells = cells[1:] if alone else [bare or cells[0], *cells[1:]]
        names = list(map(label, cells))
        text = _INTRODUCTION.sub("", "".join(self.lines[line - 1 : line])).strip()
        separators = _SEPARATORS[: 3 if '"' in text else None]  # quotes hold their blanks
        for separator in separators if self.blanks or length(names) < self.width else ():
            parts = self._aligned([part.strip(' ",\t') for part in re.split(separator, text)])
            if len(parts) == self.width and any(map(names_time, parts)) and "=" not in text:
                return parts
        return self._aligned(names)

    def _aligned(self, names: list[str]) -> list[str]:
        """Allow for a clock that shares the date's name, or for unnamed numbers of the rows."""
        if 0 < len(names) == self.width - 1:
            clock = next((k for k, x in enumerate(self.first) if k and is_clock(label(x))), None)
            if self.time == 1 and names_time(names[0]):
                return ["", *names]
            if clock == self.time + 1 and not any(map(names_time, names[clock : clock + 1])):
                return [*names[:clock], "", *names[clock:]]
        return names

    def _names_time(self, index: int, names: list[str]) -> bool:
        """Whether a row names the time, or has that name below it on a line of its own."""
        below = self.names(index + 1) if index + 1 < len(self.rows) else []
        # A number may be a counter before the time, but a date is the time.
        reach = self.time + 1 + any(map(is_number, self.first[self.time : self.time + 1]))
        return any(map(names_time, names[:reach] + below[:1] * (length(below) == 1)))

    def _is_note(self, index: int, names: list[str]) -> bool:
        """Whether a row is prose, a key with its value, or an item of a list."""
        dated = any(map(looks_like_date, names[: 50 if self.blanks else self.time + 2]))
        if length(names) < 2 or dated or is_number(names[min(self.time, len(names) - 1)]):
            return True
        if self.blanks and _PROSE.search(" ".join(name.replace(" ", "_") for name in names)):
            return True
        keyed = names[0].endswith((":", "=")) or " = " in names[0] or names[1].startswith("=")
        keyed = keyed or bool(
            re.fullmatch("(time|date)(zone|format)", stem(names[0])) and self.time == 0
        )
        if self._names_time(index, names):
            return keyed and any(map(is_number, names))
        near = [self.names(k) for k in (index - 1, index + 1) if 0 <= k < len(self.rows)]
        # The items of a list begin alike. A row that names the time must match in length too.
        alike = [x for x in near if len(x) == len(names) or not any(map(names_time, names))]
        listed = any(
            x[k : k + 1] == [names[k]] and x != names for x in alike for k in range(1 + self.blanks)
        )
        return keyed or (listed and names[0][:1].isalpha())

    def find(self, wanted: Sequence) -> int:
        """Return the header's place among the rows, or -1. ``wanted`` names mark it out."""
        asked = {fold(name) for name in wanted if isinstance(name, str)}
        candidates = []
        doubtful = None
        beside = True  # whether only the rest of a heading lies between a row and the data
        for index in reversed(range(len(self.rows))):
            names = self.names(index)
            comment = is_comment(self.rows[index][1])
            size = length(names)
            words = sum(any(map(str.isalpha, name)) for name in names)
            fits = size == self.width or (size > self.width and not self.blanks)
            if not self._is_note(index, names):
                named = bool(asked & {spelt(name) for name in names for spelt in (fold, stem)})
                timed = self._names_time(index, names)
                # Any remark can be cut at its blanks, so it needs more than its length to pass.
                if fits and (named or timed or beside or not (comment or self.blanks)):
                    units = all(map(_UNIT.fullmatch, names[1:size])) and not (timed and size == 2)
                    rank = (
                        named,
                        not units,
                        timed,
                        not _TIME_UNIT.fullmatch(names[self.time]),
                        beside,
                        not any(map(is_number, names)),
                        bool(names[self.time]),
                        len(set(names)) == len(names),
                    )
                    candidates.append((rank, index))
                elif doubtful is None and (
                    (fits and 2 * words > size)
                    or (beside and not comment and (named or timed or not self.blanks))
                ):
                    doubtful = index
            beside &= fits or words < 2
        if doubtful is not None and not candidates:
            line, names = self.rows[doubtful][0], self.names(doubtful)
            raise ValueError(
                f"{self.source} {line}: {names[:12]} may be a note, or {length(names)} names for "
                f"the {self.width} columns of the data. Leave a note out with skip=[{line}]. "
                "Otherwise give a name for each column as header=[...], or check delimiter=."
            )
        return max(candidates)[1] if candidates else -1


def distinct(names: list[str], headings: Sequence[list]) -> list[str]:
    """Tell equal names apart by another row of the heading, or else by their columns' numbers."""
    counts = Counter(names)
    again = [k for k, name in enumerate(names) if name and counts[name] > 1]
    for row in [*headings, range(1, len(names) + 1)] if again else []:
        marks = pd.Series(map(label, row)).replace("", None).ffill().reindex(again).fillna("")
        if len({(marks[k], names[k]) for k in again}) == len(again):
            return [
                f"{marks[k]} {one}".strip() if k in marks else one for k, one in enumerate(names)
            ]
    return names
