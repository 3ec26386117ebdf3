"""Which columns hold readings, and which only count, label, flag or repeat the time."""

import re
from collections.abc import Collection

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
    numbers,
    parts_named,
)
from dolfinx_enkf.io.readers.quantities import is_blank, is_number
from dolfinx_enkf.io.readers.table import Table, names_time
from dolfinx_enkf.io.readers.times import UNITS
from dolfinx_enkf.names import fold, label

_PLACE = re.compile(rf"(stn|stations?|site|sensor|well|probe|gauge)({NUMBER}|name|code)?")
_FLAG = re.compile(r"flags?$|(^|[\W_])(qc|qf|qa)$|^(qc|qf|flag)[\W_]|^(quality|status)$|_cd$", re.I)
_REMARK = re.compile(r"(cd|qc|quality|status|comments?|remarks?|notes?|units?)$")
_POSITION = re.compile(r"lat(itude)?|lon(g|gitude)?")
_CALENDAR = re.compile(r"week(day|ofyear)?|dayof(week|month)|dow|quarter")
_CLOCK = re.compile(r"epoch|unix|julian|year|^(m?jd|doy|dt$)")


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
        return not ((fixed and not bad) or never or _REMARK.search(name))
    values = numbers(table, column)
    values = values[~np.isnan(values)]
    if (values % 1).any():
        return not (fixed and placed)
    numbering = counts_rows(values) or (fixed and not name.startswith("count"))
    early = column < time and len(cells) > 1 + bool(name)
    return not (never or (numbering and (labelled or early or placed)))


def repeats_time(
    table: Table, column: int, times: NDArray, local: pd.DatetimeIndex | None, follows: bool
) -> bool:
    """Whether a column is a part of the date, or the time in another unit.

    Args:
        table: The table.
        column: The column.
        times: The time of each row.
        local: What the clock showed then, if the times are dates.
        follows: Whether the column before this one repeats the time.
    """
    name = table.stems[column]
    parts = parts_named(name)
    if not (parts or names_time(name) or _CLOCK.search(name) or _CALENDAR.fullmatch(name)):
        return False
    values = numbers(table, column)
    plain = (len(name) > 3 or name == "doy") and not name.endswith("s") and name != "second"
    if ((plain and parts) or _CALENDAR.fullmatch(name)) and not np.nansum(values % 1):
        return True
    for part in parts if local is not None else ():
        own = getattr(local, part.replace("yearday", "dayofyear"), None)
        if (
            own is not None
            and any((values == x).all() for x in (own, own % 100))
            and (follows or own.any())
        ):
            return True
    moved = np.diff(times) != 0
    if len(name) < 2 or not moved.any() or np.isnan(values).any():
        return False
    seconds = np.array([length for length, *_ in UNITS.values()])
    rate = np.quantile(np.diff(values)[moved] / np.diff(times)[moved], [[0.3], [0.7]])
    return bool(np.isclose(rate, np.ravel(seconds / seconds[:, None]), 0.05, 0).all(axis=0).any())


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
