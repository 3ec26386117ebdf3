"""Which columns hold the time."""

import re
from collections.abc import Callable, Collection, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dolfinx_enkf.io.readers import dates
from dolfinx_enkf.io.readers.quantities import is_blank, is_number, warn
from dolfinx_enkf.io.readers.table import Table, TimeError, names_time
from dolfinx_enkf.io.readers.timezones import ABBREVIATION
from dolfinx_enkf.names import label

# The parts of a time: their usual names, and the parts that each may follow.
_PARTS = {
    "year": (r"y{1,4}|yr|years?|jahr|jaar|an|année|año", ""),
    "month": (r"m|mm|mo|mon|months?|monat|maand|mois|mes", "year"),
    "day": (r"d|dd|dy|da|days?|tag|dag|jour|d[ií]a", "month"),
    "yearday": (r"doy|j?day|jd|julian(day)?|dayofyear|yday", "year"),
    "hour": (
        r"h|hh|hr|hours?|stunde|uur|heure|hora|hh:?mm(ss)?|h(ou)?r/?mi?n(ute)?|time|",
        "day yearday date",
    ),
    "minute": (r"m|mm|mn|mi|min|minutes?", "hour"),
    "second": (r"s|ss|secs?|seconds?", "minute"),
    "millisecond": (r"ms|msecs?|millis(econds?)?", "second clock date"),
}
_ZONE = re.compile(rf"^({ABBREVIATION}|(lst|local)(?=.))|({ABBREVIATION}|(?<=.)(lst|local))$")
_NAMES = {part: re.compile(pattern) for part, (pattern, _) in _PARTS.items()}
_HALF = re.compile(r"[ap]\.?m\.?", re.IGNORECASE)
NUMBER = r"(#|no\.?|nr\.?|num(ber)?|id|index|count(er)?)"
# Under the first names any whole numbers are no readings. Under the second they must also count.
COUNTER = re.compile(
    rf"(rec(ord)?|row|scan|seq(uence)?|serial){NUMBER}?|#|id|idx|index|unnamed:0|wbanno"
    r"|(sample|line|frame|step|reading|measurement|obs|logger|device|entry|data)"
    r"(#|no\.?|nr\.?|num(ber)?|id|index)"
)
MAYBE_COUNTER = re.compile(
    rf"(lfd\.?)?{NUMBER}|n|rec\.|sample|line|frame|step|iter(ation)?|ensemble|burst|packet"
)
_EPOCH = 1e8  # the least count of seconds that is likely to be a date


def holds(test: Callable[[str], object], table: Table, column: int) -> bool:
    """Whether most of a sample of a column's filled cells pass a test."""
    cells = table.cells[column]
    texts = [label(cell) for cell in cells.iloc[:: len(cells) // 100 + 1] if not is_blank(cell)]
    return 2 * sum(bool(test(text)) for text in texts) > len(texts)


def is_date(text: str) -> bool:
    """Whether a text has a date, and is not merely a number that could spell one."""
    return dates.is_time(text) and not dates.is_clock(text)


def numbers(table: Table, column: int) -> NDArray[np.float64]:
    """A rough reading of a column, to judge it by, with NaN for whatever is no number."""
    cells = table.cells[column]
    if cells.dtype.kind not in "fiu":
        cells = pd.to_numeric(cells.astype(str).str.replace(",", "."), errors="coerce")
    values = cells.to_numpy(float, na_value=np.nan)
    return np.where(np.abs(values) < 1e300, values, np.nan)


def counts_rows(values: NDArray[np.float64]) -> bool:
    """Whether these are whole numbers that mostly go up, or down, by one."""
    return len(values) > 1 and not (values % 1).any() and abs(np.median(np.diff(values))) == 1


def parts_named(name: str) -> list[str]:
    """The parts of a time that a column's stem may name. A zone alone names its clock."""
    bare = _ZONE.sub("", name)
    return [part for part, pattern in _NAMES.items() if name and pattern.fullmatch(bare)]


def _repeats(table: Table, columns: Collection[int]) -> bool:
    return bool(table.cells[list(columns)].duplicated().any())


def time_parts(table: Table, free: Sequence[int], date: int | None) -> dict[str, int]:
    """Return the columns that continue a date, or spell one from its year on, by their names.

    A time of day stands beside the date. Further off it counts only if the dates need it.
    """
    found = {} if date is None else {"date": date}
    last = "".join(found)
    named = {c: parts for c in free if (parts := parts_named(table.stems[c]))}
    for part, (_, after) in _PARTS.items():
        taken = {*found.values()}
        columns = [c for c in named if part in named[c] and c not in taken]
        if found and part not in ("month", "day", "yearday"):
            far = [c for c in columns if len(table.stems[c]) > 3 and _repeats(table, taken)]
            dated = taken | {c for c in named if c - 1 in taken and "yearday" in named[c]}
            near = [c for c in free[::-1] if c not in taken and (c - 1 in dated or c + 1 in taken)]
            columns = [c for c in columns if c - 1 in dated] or far
            if last in ("date", "day", "yearday") and (
                clocks := [c for c in near + far if holds(dates.is_clock, table, c)]
            ):
                found[last := "clock"] = clocks[0]
        if columns and last in (after.split() or [""]) and _can_be(part, table, columns[0], taken):
            found[last := part] = columns[0]
    if (half := found.get("clock", -2) + 1) in free and holds(_HALF.fullmatch, table, half):
        found["half"] = half
    return found if len(found) > 1 or date is not None else {}


def _can_be(part: str, table: Table, column: int, earlier: Collection[int]) -> bool:
    """Whether a column's cells suit a part of the time that follows the ``earlier`` columns."""
    name = table.stems[column]
    fraction = part in ("second", "yearday")
    if part == "hour":
        most = np.nanmax(numbers(table, column), initial=0)
        fraction = len(name) > 1 and _repeats(table, earlier)
        if (len(name) == 1 and most > 24) or (
            _ZONE.fullmatch(name) and not fraction and most < 100
        ):
            return False
    pattern = r"\d+" + r"([.,]\d*)?" * fraction + r"(\.0*)?" + r"|\w{3,9}" * (part == "month")
    return holds(re.compile(pattern).fullmatch, table, column)


def _wavers(table: Table, column: int) -> bool:
    """Whether a column holds numbers that often go down, and never twice the same."""
    values = numbers(table, column)
    return bool(len(set(values)) == len(values) and 0.1 < np.mean(np.diff(values) < 0) < 1)


def _choice(table: Table, columns: Collection[int]) -> str:
    """The argument that names these columns as the time."""
    names = [table.names[c] or c for c in columns]
    return f"time={names if len(names) > 1 else names[0]!r}"


def find_time(table: Table, taken: Collection[int]) -> dict[str, int]:
    """Return the time's columns by their parts. A date counts for more than a number beside it."""
    free = [column for column in range(len(table.names)) if column not in taken] or [0]
    first = free[0]
    top = table.cells.iloc[0].tolist()
    dated = [c for c in free if (c < 50 or is_date(label(top[c]))) and holds(is_date, table, c)]
    dated = [c for c in dated if c == first or table.cells[c].nunique() > 1] or dated
    if not dated and (parts := time_parts(table, free, None)):
        year = parts["year"]  # beside a time, y and m are more likely two readings
        if table.stems[year] != "y" or not any(names_time(table.names[c]) for c in range(year)):
            return parts
    values = numbers(table, first)
    numeric = names_time(table.names[first]) and holds(is_number, table, first)
    part = {"year", "month", "day", "yearday"} & {*parts_named(table.stems[first])}
    idle = len(values) > 1 and (counts_rows(values) or not np.diff(values).any())
    if not dated or (
        numeric and dated[0] != first and not (idle or part or "elapsed" in table.stems[first])
    ):
        named = [c for c in free[:50] if holds(dates.is_clock, table, c)]
        named += [c for c in free if names_time(table.names[c])]
        named = [c for c in named if c == first or not re.fullmatch("t|days?", table.stems[c])]
        if _is_even(values) and not COUNTER.fullmatch(table.stems[first]):
            # A duration, such as a travel time, is a reading, and so is not in order.
            named = [c for c in named if table.stems[c] == "time" or not _wavers(table, c)]
        return {"date": min(named or free)}

    def with_clock(date: int) -> dict[str, int]:
        parts = time_parts(table, [c for c in free if c == date or c not in dated], date)
        timed = holds(lambda text: ":" in text and not text.endswith("00:00:00"), table, date)
        return {k: c for k, c in parts.items() if not timed or k in ("date", "millisecond")}

    if len(dated) > 1 and dated[0] != first:
        choices = " or ".join(_choice(table, with_clock(c).values()) for c in dated[:4])
        raise ValueError(f"{table.source} has dates in several columns. Choose {choices}.")
    return with_clock(dated[0])


def check_parts(
    table: Table, time: Sequence[int], others: Sequence[int], sensors: NDArray, chosen: bool
) -> None:
    """Refuse a time whose rest may be in one of the ``others``.

    That is one which tells rows of the same time apart. Unless the user has ``chosen`` the sensors,
    it is also an hour beside a time that has none.
    """
    keys = table.cells[list(time)].assign(sensor=sensors)
    again = keys.duplicated().to_numpy()
    own = parts_named(table.stems[time[-1]])
    days = not holds(lambda text: ":" in text, table, time[-1]) and (
        holds(is_date, table, time[-1]) or {"day", "yearday"} & {*own}
    )
    wraps = len(time) == 1 and own and (np.diff(numbers(table, time[0])) < 0).any()
    for column in others:
        name = table.stems[column]
        if len(name) > 2 and (parts_named(name) or name == "lst"):
            cells = table.cells[column]
            claims = keys.assign(rest=cells).duplicated().sum() < again.sum()
            counter = column < min(time) and counts_rows(numbers(table, column))
            hourly = days and not (chosen or counter) and name in ("hour", "time")
            longer = wraps and not sensors.any() and name in ("day", "doy", "month", "year")
            claims = claims or ((hourly or longer) and cells.nunique() > 1)
        elif days and column == max(time) + 1 and len(others) > 1:
            rest = numbers(table, column)
            clock = (rest % 1 == 0) & (rest % 100 < 60) & (rest <= 240000)
            rises = again.sum() > 2 and (np.diff(rest, prepend=0)[again] > 0).all()
            claims = clock.all() and (rises or holds(re.compile(r"0\d{3}").match, table, column))
        else:
            continue
        if claims:
            raise ValueError(
                f"{table.source}: {table.labels[column]!r} may be a part of the time. If so, pass "
                f"{_choice(table, sorted([*time, column]))} with any further parts, and "
                f"time_format= if there is no year. If not, pass {_choice(table, time)}."
            )


def check_last_part(table: Table, time: Sequence[int]) -> None:
    """Doubt a last part of the time that may be a reading, as ``mm`` after ``Hour`` may be rain."""
    *earlier, last = time
    doubtful = ["m", "mm", "d", "days", "h", "hours"]
    doubtful += ["hr"] * (len(earlier) == 1) + ["min"] * ("max" in table.stems)
    if not earlier or table.stems[last] not in doubtful or len(table.cells) < 2:
        return
    if (len(earlier) == 1 or len(table.stems[earlier[-1]]) > 2) and not _repeats(table, earlier):
        message = (
            f"{table.source}: {table.names[last]!r} may be a part of the time or a reading. Choose "
            f"{_choice(table, time)} or {_choice(table, earlier)}."
        )
        if table.cells[last].nunique() > 1:
            raise ValueError(message)
        warn(f"{message} The first was assumed.")


def _is_even(values: NDArray[np.float64]) -> bool:
    """Whether values rise in steps that are mostly equal."""
    steps = np.diff(values)
    equal = np.isclose(steps, np.median(steps), rtol=0.02, atol=0) if len(steps) > 1 else [False]
    return bool((steps > 0).all() and np.mean(equal) > 0.8)


def check_unnamed(
    table: Table, clock: Sequence[int], others: Sequence[int], sensors: NDArray
) -> None:
    """Refuse numbers that were taken for the time only because they come first.

    They must be in order, and none of the ``others`` may look more like a clock.
    """
    name = table.stems[time := clock[0]]
    if (
        len(clock) > 1
        or names_time(name)
        or not holds(is_number, table, time)
        or holds(is_date, table, time)
    ):
        return
    values = numbers(table, time)
    shown = f"{table.source}: no column is named as the time. The first, {table.labels[time]!r},"
    month = numbers(table, others[0]) if others and not name else [0]
    if (
        np.isin(values, range(1900, 2100)).all()
        and np.isin(month, range(1, 367)).all()
        and len(others) > 1
        and len(set(values)) < max(len(values), 3)
    ):
        raise ValueError(
            f"{shown} looks like a year. Name all the parts of the time, as in time=[0, 1, 2], "
            f"or pass {_choice(table, [time])} if it is the whole time."
        )
    steps = pd.Series(values).groupby(sensors).diff().dropna()
    if max((steps >= 0).mean(), (steps <= 0).mean()) < 0.9 and not _is_even(np.unique(values)):
        raise TimeError(f"{shown} is not in order. Name the time column with time=.")
    counts = counts_rows(values)
    noted = not name and "time" in str(table.above).casefold()
    for column in others[:50] if len(values) > 1 and (counts or not _is_even(values)) else ():
        rival = numbers(table, column)
        rises = (np.diff(rival) > 0).all() and (rival != values).any()
        even = _is_even(rival) and (noted or (counts and not name and rival[0] == 0))
        counter = counts and name and (COUNTER.fullmatch(name) or MAYBE_COUNTER.fullmatch(name))
        if rises and (
            even
            or (counter and (_is_even(rival) or rival[0] == 0))
            or rival[0] > _EPOCH > values[0]
        ):
            message = (
                f"{shown} starts {values[:3].tolist()}, and {table.labels[column]!r} starts "
                f"{rival[:3].tolist()}. Choose {_choice(table, [time])} or "
                f"{_choice(table, [column])}."
            )
            # A load may rise evenly too, and steps that count from zero may well be the time.
            ramp = not parts_named(table.stems[column]) if name else values[0] == 0 and not noted
            if not ramp or rival[0] > _EPOCH or COUNTER.fullmatch(name):
                raise ValueError(message)
            warn(f"{message} The first was assumed.")
            return


def named_time(table: Table, columns: Sequence[int]) -> dict[str, int]:
    """Return the parts of the columns that the user has named, by their names or their order."""
    years = numbers(table, columns[0])
    yearly = len(columns) > 1 and ((years > 1000) & (years < 3000)).all()
    dated = (len(columns) < 3 and not yearly) or holds(is_date, table, columns[0])
    found = time_parts(table, columns, columns[0] if dated else None) or {"year": columns[0]}
    if len(found) == len(columns):
        return found
    if "yearday" in found or (yearly and np.nanmax(numbers(table, columns[1]), initial=0) > 12):
        day = ["year", "yearday"]
    else:
        day = ["date"] if dated else ["year", "month", "day"]
    clocked = len(columns) > len(day) and holds(dates.is_clock, table, columns[len(day)])
    rest = ["clock", "millisecond"] if clocked else ["hour", "minute", "second", "millisecond"]
    if len(columns) == len(day) + 2 and "second" in parts_named(table.stems[columns[-1]]):
        rest[1] = "second"
    return dict(zip([*day, *rest], columns, strict=False))
