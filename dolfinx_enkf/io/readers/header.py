"""Which row above the data holds the names of the columns.

A header has a name for each column, and is no note. Among several, the one that names the time
comes before rows of units and the like, and the nearest comes before the others.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import pandas as pd

from dolfinx_enkf.io.readers.dates import is_clock, looks_like_date
from dolfinx_enkf.io.readers.quantities import is_number, warn
from dolfinx_enkf.io.readers.table import COMMENT, Row, is_comment, length, names_time
from dolfinx_enkf.names import fold, label, stem

_UNIT = re.compile(
    r"[(\[].*[)\]]|°.*|deg.*|units?|%\w*|-|[ckmsv]|[cm][mv]|[kh]?pa|m?bar|pp[mbt]|ntu|\w+/\w+"
    r"|\w+ \w+-\d|\d+[sdn]|",
    re.IGNORECASE,
)
# Above the times, these words say what their row holds, and name no column.
_KEY = re.compile(
    r"serial.*|site|station|location|operator|project|logger|model|sensor|channel|name|type|stat",
    re.IGNORECASE,
)
_TIME_UNIT = re.compile(
    r"[(\[].*|-+|units?|(second|minute|hour|day)s|[ymdhs]{2}[ymdhs\W]{3,}", re.I
)
# What marks a line of words as a sentence, a remark, or a key with its value.
_PROSE = re.compile(
    r" (of|the|for|with|and|are|is|was|were|by) | in (seconds|minutes|hours|days|UTC)"
    r"|^[^\w#] | [=:]| \S+: | (step|interval) [\d.]+( \S+)?$|^data (follow|begin|start|below)"
)
_SETTING = re.compile(
    r"\W*(time|date)[ _]?(zone|format|base[:\t])\b|\w+ time\W+[\d.]+\W+(m?s|min|h)$", re.I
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
            # Among blanks, a lone # is a mark, unless it is quoted or stands above a count from 1.
            counts = self.first[0] == "1" and 0 <= len(self.first) - len(cells) <= self.time
            counts = counts and (self.time == 1 or any(map(names_time, cells[1:2])))
            marks = self.blanks and not (counts or self._text(line).startswith('"'))
            alone = not bare and (marks or len(cells) == len(self.first) + 1)
            cells = cells[1:] if alone else [bare or cells[0], *cells[1:]]
        names = list(map(label, cells))
        text = _INTRODUCTION.sub("", self._text(line)).strip()
        separators = _SEPARATORS[: 3 if '"' in text else None]  # quotes hold their blanks
        for separator in separators if self.blanks or length(names) < self.width else ():
            parts = self._aligned(
                [part.strip(' ",\t') for part in re.split(separator, text)], index
            )
            if len(parts) == self.width and any(map(names_time, parts)) and "=" not in text:
                return parts
        return self._aligned(names, index)

    def _text(self, line: int) -> str:
        return "".join(self.lines[line - 1 : line]).strip()

    def _aligned(self, names: list[str], index: int) -> list[str]:
        """Allow for a clock that shares the date's name, and for unnamed labels of the rows."""
        line, cells = self.rows[index]
        clock = next((k for k, x in enumerate(self.first) if k and is_clock(label(x))), None)
        short = self.width - len(names)
        # R quotes its names and the labels of its rows, but no number. The labels get no name.
        head, row = self._text(line), self._text(line + 1)
        from_r = index == len(self.rows) - 1 and head[:1] == row[:1] == '"' != row[-1]
        if from_r and self.first[0] == "1":
            labelled = 0 < short <= 1 + (clock == self.time + 1)
        elif from_r and self.blanks and self.time == 0:
            labelled = short == 1 and clock != 1 and not any(map(names_time, names))
        else:
            dated = self.time == 1 and any(map(names_time, names[:1]))
            labelled = short == 1 and dated and (self.blanks or not is_comment(cells))
        names = [""] * labelled + names
        shared = clock == self.time + 1 and sum(map(names_time, names[self.time :][:2])) < 2
        if shared and 0 < len(names) == self.width - 1:
            return [*names[:clock], "", *names[clock:]]
        return names

    def _names_time(self, index: int, names: list[str]) -> bool:
        """Whether a row names the time, or has that name below it on a line of its own."""
        last = self.names(len(self.rows) - 1) if index + 1 < len(self.rows) else []
        # The time may follow a counter or a column with no name, but a named date is the time.
        own = slice(self.time, self.time + 1)
        reach = own.stop + (any(map(is_number, self.first[own])) or not any(names[own]))
        return any(
            map(names_time, names[:reach] + last[:1] * (length(last) == 1 and any(names[own])))
        )

    def _is_note(self, index: int, names: list[str]) -> bool:
        """Whether a row is prose, a key with its value, or an item of a list."""
        written = list(map(label, self.rows[index][1]))
        reach = 50 if self.blanks else self.time + 2
        dated = any(map(looks_like_date, [*names[:reach], *written[:reach]]))
        if length(names) < 2 or dated or is_number(names[min(self.time, len(names) - 1)]):
            return True
        if any(a.endswith(":") and b.endswith(":") for a, b in pairwise(names[:3])):
            return False  # a key would be followed by its value
        if self.blanks and _PROSE.search(
            " ".join(name.replace(" ", "_") for name in names if name)
        ):
            return True
        # A table's first column may be the zone, but then the time has a name of its own.
        timed = (
            self.time and not self.blanks and len(written) > 2 and any(map(names_time, written[1:]))
        )
        if _SETTING.match((" " if self.blanks else "\t").join(written)) and not timed:
            return True
        keyed = names[0].endswith((":", "=")) or " = " in names[0] or names[1].startswith("=")
        if len(names) == 2:
            keyed = keyed or bool(_KEY.fullmatch(names[0]) and re.fullmatch(r"\d{3,}", names[1]))
        elif re.fullmatch("(time|depth|height|position):", stem(names[0])):
            keyed = False  # the sensors are named by where they are
        if self._names_time(index, names):
            return keyed and any(map(is_number, names))
        near = [self.names(k) for k in (index - 1, index + 1) if 0 <= k < len(self.rows)]
        # The items of a list begin alike. A row that names the time must match in length too.
        alike = [x for x in near if len(x) == len(names) or not any(map(names_time, names))]
        starts = [k for k in range(1 + self.blanks) if names[k]]
        listed = any(x[k : k + 1] == [names[k]] and x != names for x in alike for k in starts)
        return keyed or (listed and names[0][:1].isalpha())

    def _is_labelled(self, names: list[str]) -> bool:
        """Whether a row has a label of its own above the times, or their unit."""
        return any(x.fullmatch(names[min(self.time, len(names) - 1)]) for x in (_KEY, _TIME_UNIT))

    def find(self, wanted: Sequence) -> int:
        """Return the header's place among the rows, or -1. ``wanted`` names mark it out."""
        asked = {fold(name) for name in wanted if isinstance(name, str)}
        candidates = []
        doubtful = None
        beside = True  # whether only the rest of a heading lies between a row and the data
        remarked = False  # whether a comment of several words lies there too
        for index in reversed(range(len(self.rows))):
            names = self.names(index)
            comment = is_comment(self.rows[index][1])
            size = length(names)
            words = sum(any(map(str.isalpha, name)) for name in names)
            fits = size == self.width or (
                size > self.width and not (self.blanks or self._is_labelled(names))
            )
            # Names such as x and T1 are no remark, wherever they stand among the comments.
            symbols = 2 * sum(name.isalpha() and len(name) > 2 for name in names) < size
            near = beside and (symbols or not (comment and remarked))
            if not (note := self._is_note(index, names)):
                named = bool(asked & {spelt(name) for name in names for spelt in (fold, stem)})
                timed = self._names_time(index, names)
                # Any remark can be cut at its blanks, so it needs more than its length to pass.
                if fits and (named or timed or near or not (comment or self.blanks)):
                    units = all(map(_UNIT.fullmatch, names[1:size])) and not (timed and size == 2)
                    rank = (
                        named,
                        not units,
                        timed,
                        not self._is_labelled(names),
                        near,
                        bool(names[self.time]),
                        not any(map(is_number, names)),
                        len(set(names)) == len(names),
                    )
                    candidates.append((rank, index))
                elif doubtful is None and (
                    (fits and 2 * words > size)
                    or (beside and not comment and (named or timed or not self.blanks))
                ):
                    doubtful = index
            beside &= fits or words < 2 or comment
            remarked |= not (fits or words < 2 or (note and words < 3))
        if doubtful is not None and not candidates:
            line, names = self.rows[doubtful][0], self.names(doubtful)
            raise ValueError(
                f"{self.source} {line}: {names[:12]} may be a note, or {length(names)} names for "
                f"the {self.width} columns of the data. Leave a note out with skip=[{line}]. "
                "Otherwise give a name for each column as header=[...], or check delimiter=."
            )
        if not candidates:
            return -1
        best = max(candidates)[1]
        (_, no_units, _, unlabelled, *_), nearest = candidates[0]
        (line, cells), (other, rival) = self.rows[best], self.rows[nearest]
        if is_comment(cells) and not is_comment(rival) and no_units and unlabelled and not asked:
            warn(
                f"{self.source} {line}: this comment was taken for the header, and not "
                f"{rival[:12]} below it. Settle that with header={line} or header={other}."
            )
        return best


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
