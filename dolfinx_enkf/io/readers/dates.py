"""Dates as people write them.

pandas infers one spelling from the first cell and guesses the order of day and month. Here each
cell is split into a day, a time of day and a zone, and the whole column settles the order.
"""

import datetime
import re
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dolfinx_enkf.io.readers.quantities import is_number

type Fail = Callable[[int, str], ValueError]
"""Makes the error for a row and a description of its problem."""

_ZONE = r"\s*(?P<zone>(?:utc|gmt)?\s?[+-]\d\d?(?::?\d\d)?|z|gmt|utc|[a-z]{2,3}t|mes?z)?"
_CLOCK = re.compile(
    r"(?:^|(?<=\d)[t_]|\s|(?<=\d{4}):)(?P<h>\d+):(?P<m>[0-5]\d)"
    r"(?::(?P<s>[0-5]\d(?:[.,]\d+)?))?\s?(?:(?P<half>[ap])\.?m\.?)?" + _ZONE + r"(?=\s|$)"
)
_COMPACT = re.compile(
    r"(?<=^\d{8})[t_ :]?(?P<h>\d\d)(?P<m>[0-5]\d)?(?P<s>[0-5]\d)?(?P<half>)" + _ZONE + "$"
)
_MONTH_NAMES = (
    "january januar jän janvier janv enero ene",
    "february februar février févr febrero",
    "march märz mär mrz mars marzo",
    "april avril avr abril abr",
    "may mai mayo",
    "june juni juin junio",
    "july juli juillet juil julio",
    "august août agosto ago",
    "september sept septembre septiembre",
    "october oktober okt octobre octubre",
    "november novembre noviembre",
    "december dezember dez décembre déc diciembre dic",
)
_MONTHS = {
    name: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in (names[:3], *names.split())
}
_FILLER = re.compile(r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b|\b(of|at|de)\b")
_ADVICE = "Correct it, leave its line out with skip=, or give the spelling with time_format=."


def _split(text: str) -> tuple[str, float, str]:
    """The day as written, the seconds since midnight (NaN if impossible), and the zone."""
    text = text.casefold()
    clock = _CLOCK.search(text) or _COMPACT.search(text)
    if clock is None:
        return text, 0.0, ""
    day = f"{text[: clock.start()]} {text[clock.end() :]}".strip()
    hours = float(clock["h"])
    if clock["half"]:
        hours = hours % 12 + 12 * (clock["half"] == "p") if hours <= 12 else np.nan
    seconds = (
        3600 * hours + 60 * int(clock["m"] or 0) + float((clock["s"] or "0").replace(",", "."))
    )
    return day, np.nan if day and seconds > 86400 else seconds, clock["zone"] or ""


def _day(text: str, order: str) -> datetime.date | None:
    """The day that a text names, using ``order`` only where the text leaves it open."""
    if re.fullmatch(r"\d{8}", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    parts = re.findall(r"\d+|[^\W\d_年月日]+", _FILLER.sub(" ", text))
    if re.fullmatch(r"\d{4}[-/]\d\d", text):
        parts.append("1")
    if len(parts) != 3 or max(map(len, parts)) > 12:
        return None
    if parts[0] in _MONTHS:
        order = "mdy"
    elif len(parts[0]) == 4:
        order = "ymd"
    elif parts[1] in _MONTHS:
        order = "dmy"
    y, m, d = (parts[order.index(letter)] for letter in "ymd")
    try:
        year = int(whole_year(y))
        return datetime.date(year, _MONTHS.get(m) or int(m), int(d)) if len(y) in (2, 4) else None
    except (ValueError, OverflowError):
        return None


def whole_year(text: str) -> str:
    """A year of two digits as one from 1969 to 2068."""
    short = text.isdecimal() and len(text) <= 2
    return str(int(text) + (2000 if int(text) < 69 else 1900)) if short else text


def is_clock(text: str) -> bool:
    """Whether a text is a time of day or an elapsed time, with no date."""
    return ":" in text and _split(text)[0] == ""


def looks_like_date(text: str) -> bool:
    """Whether a text is a date or a time of day in a spelling that is understood."""
    if len(text) > 60:
        return False
    day = _split(text)[0]
    return is_clock(text) or any(_day(day, order) for order in ("dmy", "mdy"))


def is_time(text: str) -> bool:
    """Whether a text is a date or a time of day. A number must spell a date from 1800 to 2099."""
    compact = re.fullmatch(r"(18|19|20)\d{6}(\d\d){0,3}", text)
    return bool(compact or not is_number(text)) and looks_like_date(text)


def _days(texts: Sequence[str], dayfirst: bool | None, fail: Fail) -> NDArray[np.datetime64]:
    """Read a column of days in the one order that fits all of them."""
    codes, distinct = pd.factorize(np.array(texts, object))

    def read(order: str) -> NDArray[np.datetime64]:
        return np.array([_day(text, order) for text in distinct], "datetime64[D]")[codes]

    orders = ["dmy", "mdy"] if dayfirst is None else ["dmy" if dayfirst else "mdy"]
    readings = sorted(map(read, orders), key=lambda days: np.isnat(days).sum())
    days = readings[0]
    other = readings[-1]
    if np.isnat(days).any():
        row = int(np.isnat(days).argmax())
        if looks_like_date(texts[row]):
            rule = "the other rows" if dayfirst is None else f"dayfirst={dayfirst}"
            raise fail(row, f"has day and month in an order that contradicts {rule}.")
        raise fail(row, f"is not a date. {_ADVICE}")
    if dayfirst is None:
        year_first = read("ymd")
        if not np.isnat(year_first).any() and np.ptp(year_first) < min(map(_span, readings)):
            raise fail(
                int((days != year_first).argmax()),
                "may begin with the year. Pass time_format= (such as '%y-%m-%d') if so, "
                "or else dayfirst=True or dayfirst=False.",
            )
        if not np.isnat(other).any() and (days != other).any():
            raise fail(
                int((days != other).argmax()),
                "could have the day or the month first, and no row settles it. "
                "Pass dayfirst=True or dayfirst=False.",
            )
    return days


def _span(days: NDArray[np.datetime64]) -> np.timedelta64:
    """The length of a record, or a very long time if some of its days do not exist."""
    return np.timedelta64(10**7, "D") if np.isnat(days).any() else np.ptp(days)


def as_durations(seconds: Sequence[float] | NDArray) -> NDArray[np.timedelta64]:
    """Seconds as durations, to the microsecond."""
    return np.round(np.asarray(seconds) * 1e6).astype("timedelta64[us]")


def read_clocks(texts: Sequence[str], fail: Fail) -> NDArray[np.timedelta64]:
    """Times of day, or elapsed times, as durations."""
    days, seconds, _ = zip(*map(_split, texts), strict=True)
    if (bad := np.array(days, bool) | ~(np.array(seconds) < 2e10)).any():
        raise fail(int(bad.argmax()), f"is not a time of day. {_ADVICE}")
    return as_durations(seconds)


def read_dates(
    texts: Sequence[str], dayfirst: bool | None, fail: Fail
) -> tuple[pd.DatetimeIndex, list[str]]:
    """Return the readings of the clock, and the zone written beside each, which may be empty."""
    for pattern in ("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S", "%Y-%m-%d %H:%M"):  # the fast way
        with suppress(ValueError):
            if (
                not (local := pd.to_datetime(texts, format=pattern)).hasnans
                and texts[0][0].isdigit()
            ):
                return local, [""] * len(texts)
    days, seconds, zones = zip(*map(_split, texts), strict=True)
    if (bad := ~(np.array(seconds) <= 86400)).any():
        raise fail(int(bad.argmax()), f"has an impossible time of day. {_ADVICE}")
    return pd.DatetimeIndex(_days(days, dayfirst, fail) + as_durations(seconds)), list(zones)


def read_pattern(
    texts: Sequence[str], pattern: str, fail: Fail
) -> tuple[pd.DatetimeIndex, list[str]]:
    """Do the same by a ``strptime`` pattern. HHMM may lack its leading zeros, and may be 2400."""
    pieces = pattern.split()
    stamps = []
    for row, text in enumerate(texts):
        words = text.split()
        midnight = False
        for k, piece in enumerate(pieces if len(words) == len(pieces) else []):
            words[k] = words[k].zfill(len(piece) if piece in ("%H%M", "%H%M%S") else 0)
            if piece.startswith("%H") and re.fullmatch(r"24[0:]*", words[k]):
                words[k] = "00" + words[k][2:]
                midnight = True
        try:
            stamp = datetime.datetime.strptime(" ".join(words), pattern)
        except (ValueError, re.error):
            raise fail(row, f"does not follow time_format={pattern!r}.") from None
        stamps.append(stamp + datetime.timedelta(days=midnight))
    local = pd.DatetimeIndex([stamp.replace(tzinfo=None) for stamp in stamps])
    return local, [stamp.strftime("%z") for stamp in stamps]
