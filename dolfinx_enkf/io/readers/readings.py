"""Which columns hold readings, and which only count, label, flag or repeat the time."""

import re
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dolfinx_enkf.io.readers import dates
from dolfinx_enkf.io.readers.columns import (
    COUNTER,
    MAYBE_COUNTER,
    NUMBER,
    counts_rows,
    holds,
    is_date,
    numbers,
    parts_named,
)
from dolfinx_enkf.io.readers.quantities import is_blank, is_number
from dolfinx_enkf.io.readers.table import Table, names_time
from dolfinx_enkf.io.readers.times import UNITS, Times
from dolfinx_enkf.names import fold, label

_PLACE = re.compile(rf"(stn|stations?|site|sensor|well|probe|gauge)({NUMBER}|name|code)?")
_FLAG = re.compile(r"flags?$|(^|[\W_])(qc|qf|qa)$|^(qc|qf|flag)[\W_]|^(quality|status)$|_cd$", re.I)
_REMARK = re.compile(r"(cd|qc|quality|status|comments?|remarks?|notes?|units?)$")
_POSITION = re.compile(r"lat(itude)?|lon(g|gitude)?")
_CALENDAR = re.compile(r"week(day|ofyear)?|dayof(week|month)|dow|quarter")
_CLOCK = re.compile(r"epoch|unix|julian|year|^(m?jd|doy|[de]t$)")


def is_reading(table: Table, column: int, time: int, missing: Collection[str]) -> bool:
    """Whether a column is no counter, label, flag or second date. ``missing`` words are blanks."""
    name = table.stems[column]
    blank = not name and any(table.names)  # a column that the header passes over
    never = COUNTER.fullmatch(name) or _FLAG.search(table.names[column])
    labelled = never or blank or _PLACE.fullmatch(name) or MAYBE_COUNTER.fullmatch(name)
    placed = _POSITION.fullmatch(name)
    if table.numeric[column] and not (labelled or placed or column < time or names_time(name)):
        return True
    cells = table.cells[column]
    filled = [label(c) for c in cells.unique()[:200] if not is_blank(c)]
    filled = [text for text in filled if text.casefold() not in missing]
    if not filled:
        return not (never or blank or _REMARK.search(name))
    if (blank and column == 0) or (names_time(name) and holds(dates.is_time, table, column)):
        return False
    fixed = len(filled) == 1
    if not any(map(is_number, filled)):
        # One word in every row is a label. In a single row, or as a limit, it may be a bad cell.
        garbled = re.match(r"[<>≤≥]" + r"|[-+.]?\d" * (len(cells) == 1), filled[0])
        bad = garbled and column > time and not labelled
        described = never or _REMARK.search(name) or holds(is_date, table, column)
        return not (described or (fixed and not bad))
    values = numbers(table, column)
    values = values[~np.isnan(values)]
    if (values % 1).any():
        return not (fixed and placed)
    # A count may stay at one value, and a single row cannot tell N or NO from a number.
    unsure = name.startswith("count") or (name in ("n", "no") and len(cells) == 1 and column > time)
    numbering = counts_rows(values) or (fixed and not unsure)
    early = column < time and len(cells) > 1 + bool(name)
    return not (never or (numbering and (labelled or early or placed)))


def copies_of_time(table: Table, columns: Iterable[int], times: Times) -> set[int]:
    """Return those of the columns that only say again when a row was read."""
    found: set[int] = set()
    for column in columns:
        if _repeats_time(table, column, times, follows=column - 1 in found):
            found.add(column)
    return found


def _repeats_time(table: Table, column: int, times: Times, follows: bool) -> bool:
    """Whether a column is a part of the date, or the time in another unit.

    ``follows`` says whether that holds for the column before this one.
    """
    name = table.stems[column]
    parts = parts_named(name)
    if not any(table.names):  # with no names to go by, only the year and what follows it
        parts = ["year", *["month", "day", "yearday", "hour", "minute", "second"] * follows]
    if not (parts or names_time(name) or _CLOCK.search(name) or _CALENDAR.fullmatch(name)):
        return False
    values = numbers(table, column)
    plain = (len(name) > 3 or name == "doy") and not name.endswith("s") and name != "second"
    if ((plain and parts) or _CALENDAR.fullmatch(name)) and not np.nansum(values % 1):
        return True
    for part in parts:
        own = getattr(times.local, part.replace("yearday", "day_of_year"), None)
        if (
            own is not None
            and any((values == x).all() for x in (own, own % 100)[: 1 + bool(name)])
            and (follows or own.any())
        ):
            return True
    steps = np.diff(times.values)
    if len(name) < 2 or not steps.any() or np.isnan(values).any():
        return False
    if len(name) < 4 and not name.endswith(("jd", "doy", "day")) and values[0]:
        # So short a name may be a reading's, unless the values count from zero or from midnight.
        clock = times.local
        return clock is not None and np.allclose(values, clock.hour + clock.minute / 60, atol=0.02)
    seconds = np.array([length for length, *_ in UNITS.values()])
    ratios = np.outer(seconds if times.local is None else UNITS[str(times.unit)][0], 1 / seconds)
    rates = np.quantile(np.diff(values)[steps != 0] / steps[steps != 0], [[0.3], [0.7]])
    return bool(np.isclose(rates, ratios.ravel(), rtol=0.05, atol=0).all(axis=0).any())


def refuse_stations(table: Table, taken: Collection[int]) -> None:
    """Refuse rows of several stations, which would pass for one sensor."""
    for column, name in enumerate(table.names):
        place = _PLACE.fullmatch(table.stems[column])
        if column in taken or not (
            place or re.fullmatch("(logger|device)?id", table.stems[column])
        ):
            continue
        if 1 < table.cells[column].nunique() < len(table.cells) / (1 if place else 1.5):
            raise ValueError(
                f"{table.source} has rows of several places in {name!r}. Pass sensor={name!r}, "
                "with the readings as value=; or, if it is a sensor, name it in columns=."
            )


def sensor_codes(table: Table, column: int) -> tuple[NDArray, list[str]]:
    """Each row's sensor, and the sensors' names in natural order, with 0.25 before 0.5."""
    codes, cells = pd.factorize(table.cells[column], use_na_sentinel=False)
    names: dict[str, str] = {}
    for code, cell in enumerate(cells):
        if pd.isna(cell) or not label(cell):
            raise table.error(int((codes == code).argmax()), column, "is not a sensor's name.")
        names.setdefault(fold(cell), label(cell))

    def by_numbers(name: str) -> list:
        pieces = re.split(r"((?:^-)?\d{1,20}(?:[.,]\d+)?)", name)
        return [float(x.replace(",", ".")) if k % 2 else x for k, x in enumerate(pieces)]

    order = sorted(names, key=by_numbers)
    position = {name: k for k, name in enumerate(order)}
    return np.array([position[fold(cell)] for cell in cells])[codes], [names[n] for n in order]
