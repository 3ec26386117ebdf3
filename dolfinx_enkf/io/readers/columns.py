"""Which columns hold the time, and which are no readings."""

import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from dolfinx_enkf.io.readers import dates
from dolfinx_enkf.io.readers.quantities import is_blank, is_number
from dolfinx_enkf.io.readers.table import Table, names_time
from dolfinx_enkf.names import label, stem

# The parts of a time: their usual names, and the parts that each may follow.
_PARTS = {
    "year": (r"y{1,4}|yr|years?|jahr|jaar|an|année|año", ""),
    "month": (r"m|mm|mo|mon|months?|monat|maand|mois|mes", "year"),
    "day": (r"d|dd|dy|da|days?|tag|dag|jour|d[ií]a", "month"),
    "yearday": (r"doy|j?day|jd|julian(day)?|dayofyear|yday", "year"),
    "hour": (
        r"h|hh|hr|hours?|stunde|uur|heure|hora|hh:?mm(ss)?|hrmn|(utc|lst)?time",
        "day yearday date",
    ),
    "minute": (r"m|mm|mn|mi|min|minutes?", "hour"),
    "second": (r"s|ss|secs?|seconds?", "minute"),
    "millisecond": (r"ms|msecs?|millis(econds?)?", "second clock date"),
}
_HALF = re.compile(r"[ap]\.?m\.?", re.IGNORECASE)
_PLACE = re.compile(r"(stn|station|site|sensor|well|probe|gauge)(no|id|name|number|code)?")
_COUNTER = re.compile(r"|#|no\.?|nr\.?|n|rec(ord)?|row|index|id|scan|sample|unnamed:0|wbanno")
_REMARK = re.compile(r"(cd|flags?|qc|quality|status|comments?|remarks?|notes?|units?)$")


def holds(test: Callable[[str], object], table: Table, column: int) -> bool:
    """Whether most of a sample of a column's filled cells pass a test."""
    cells = table.cells[column]
    texts = [label(cell) for cell in cells.iloc[:: len(cells) // 100 + 1] if not is_blank(cell)]
    return 2 * sum(bool(test(text)) for text in texts) > len(texts)


def is_date(text: str) -> bool:
    """Whether a text has a date, and is not merely a number that could spell one."""
    dated = dates.is_compact_date(text) if is_number(text) else dates.looks_like_date(text)
    return dated and not dates.is_clock(text)


def time_parts(table: Table, free: Sequence[int], date: int | None) -> dict[str, int]:
    """Return the columns that continue a date, or spell one from its year on, by their names."""
    found = {} if date is None else {"date": date}
    last = "".join(found)
    for part, (pattern, after) in _PARTS.items():
        left = [c for c in free if c not in found.values()]
        if last in ("date", "day", "yearday"):
            near = [c for c in left if min(abs(c - other) for other in found.values()) == 1]
            clocks = [c for c in near[::-1] if holds(dates.is_clock, table, c)]
            if clocks and part not in ("month", "day", "yearday"):
                found[last := "clock"] = clocks[0]
        named = [c for c in left if re.fullmatch(pattern, stem(table.names[c]))]
        if found and part not in ("month", "day"):  # "h" or "min" further off is a reading
            named = [c for c in named if c - 1 in found.values()]
        if named and last in (after.split() or [""]) and _is_whole(table, named[0], part):
            found[last := part] = named[0]
    if (after_clock := found.get("clock", -2) + 1) in free and holds(
        _HALF.fullmatch, table, after_clock
    ):
        found["half"] = after_clock
    return found if len(found) > 1 or date is not None else {}


def _is_whole(table: Table, column: int, part: str) -> bool:
    pattern = (
        r"\d+([.,]\d*)?"
        if part in ("second", "yearday")
        else r"\d+|\w{3,9}"
        if part == "month"
        else r"\d+"
    )
    short = len(stem(table.names[column])) == 1 and part == "hour"  # "h" may be a water level
    return holds(
        lambda text: bool(re.fullmatch(pattern, text)) and (not short or int(text) <= 24),
        table,
        column,
    )


def find_time(table: Table, taken: Sequence[int]) -> dict[str, int]:
    """Return the time's columns by their parts. A date counts for more than a number beside it."""
    free = [column for column in range(len(table.names)) if column not in taken] or [0]
    dated = [c for c in free[:50] if holds(is_date, table, c)]
    dated = [c for c in dated if c == free[0] or table.cells[c].nunique() > 1] or dated
    if not dated and (parts := time_parts(table, free, None)):
        return parts
    first = free[0]
    elapsed = names_time(table.names[first]) and holds(is_number, table, first)
    if not dated or (elapsed and dated[0] != first and not _counts(table, first)):
        named = [c for c in free if names_time(table.names[c]) or holds(dates.is_clock, table, c)]
        plain = [
            c for c in named if c == first or not re.fullmatch("t|days?", stem(table.names[c]))
        ]
        return {"date": (plain or free)[0]}
    if len(dated) > 1 and dated[0] != first:
        names = " and ".join(repr(table.labels[c]) for c in dated[:2])
        raise ValueError(f"{table.source} has dates in {names}. Choose with time=.")
    parts = time_parts(table, free, dated[0])
    has_clock = holds(lambda text: ":" in text and not text.endswith("00:00:00"), table, dated[0])
    return {k: c for k, c in parts.items() if not has_clock or k in ("date", "millisecond")}


def named_time(table: Table, columns: Sequence[int]) -> dict[str, int]:
    """Return the parts of the columns that the user has named, by their names or their order."""
    dated = len(columns) < 3 or holds(is_date, table, columns[0])
    if len(found := time_parts(table, columns, columns[0] if dated else None)) == len(columns):
        return found
    day = ["date"] if dated else ["year", "month", "day"]
    if len(columns) > len(day) and holds(dates.is_clock, table, columns[len(day)]):
        return dict(zip([*day, "clock", "millisecond"], columns, strict=False))
    return dict(zip([*day, "hour", "minute", "second", "millisecond"], columns, strict=False))


def _counts(table: Table, column: int) -> bool:
    """Whether a column numbers the rows, or never changes."""
    numbers = pd.to_numeric(table.cells[column], errors="coerce").to_numpy(float)
    steps = np.diff(numbers)
    return bool(
        (numbers % 1 == 0).all() and (np.median(steps) == 1 or not steps.any())
        if len(steps)
        else False
    )


def is_reading(table: Table, column: int, time: int) -> bool:
    """Whether a column is no counter, station number, second date, flag or remark."""
    name = stem(table.names[column])
    cells = table.cells[column]
    if not any(table.names):
        return True
    numbering = (
        _COUNTER.fullmatch(name) or _PLACE.fullmatch(name) or (column < time and len(cells) > 2)
    )
    if (numbering and _counts(table, column)) or (
        names_time(name) and holds(is_date, table, column)
    ):
        return False
    filled = [c for c in cells.unique()[:200] if not is_blank(c)]
    if not name:
        return column > 0 and bool(filled)
    words = bool(filled) and not any(map(is_number, filled))
    return not (words and (len(filled) == 1 or _REMARK.search(name)))


def refuse_stations(table: Table, taken: Sequence[int]) -> None:
    """Refuse rows of several stations, which would pass for one sensor."""
    for column, name in enumerate(table.names):
        wanted = column not in taken and _PLACE.fullmatch(stem(name))
        if wanted and 1 < table.cells[column].nunique() < len(table.cells):
            raise ValueError(
                f"{table.source} has rows of several places in {name!r}. Pass sensor={name!r}, "
                "with the readings as value=."
            )
