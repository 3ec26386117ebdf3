"""How the names of sensors and columns are spelt, compared and listed."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence

_UNIT_SUFFIX = re.compile(r"\s*[(\[][^()\[\]]*[)\]]\s*$")
_MOST_LISTED = 40


class Position(str):
    """The number of a column, which stands in for the name that its file does not give."""


class Unnamed(Position):
    """The number of a value in a plain row, which is never taken for a sensor's name."""


def label(cell: object) -> str:
    """The text of a cell, trimmed, with whole numbers written without a fraction."""
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    return unicodedata.normalize("NFC", " ".join(str(cell).split()))


def fold(name: object) -> str:
    """A name without its letter case, spaces and underscores."""
    return re.sub(r"[\s_]", "", unicodedata.normalize("NFKC", label(name)).casefold())


def stem(name: object) -> str:
    """A folded name without a unit in brackets at its end."""
    return fold(_UNIT_SUFFIX.sub("", label(name)))


def listing(names: Sequence[object]) -> str:
    """Names for a message, cut short if there are many."""
    shown = ", ".join(map(str, names[:_MOST_LISTED]))
    return f"{shown}, ..." if len(names) > _MOST_LISTED else shown


def by_name(columns: Sequence[object], sensors: Sequence[str]) -> list[int | None]:
    """Return each sensor's column, by the strictest spelling that finds just one, or ``None``.

    Columns that are only numbered match sensors with numbers for names if they match them all.
    """
    found = _matched(["" if isinstance(one, Unnamed) else one for one in columns], sensors)
    numbered = all(isinstance(one, Position) for one in columns) or is_range(columns)
    return [None] * len(sensors) if numbered and None in found else found


def is_range(keys: Sequence[object]) -> bool:
    """Whether keys only count from 0, as those of a pandas series that was given none."""
    return list(keys) == list(range(len(keys)))


def _matched(columns: Sequence[object], sensors: Sequence[str]) -> list[int | None]:
    found: list[int | None] = [None] * len(sensors)
    for spelling in (label, fold, stem):
        places = defaultdict(list)
        for place in set(range(len(columns))) - set(found):
            places[spelling(columns[place])].append(place)
        wanted = [
            spelling(name) if at is None else "" for name, at in zip(sensors, found, strict=True)
        ]
        counts = Counter(wanted)
        for k, name in enumerate(wanted):
            if name and counts[name] == len(places[name]) == 1:
                found[k] = places[name][0]
    return found
