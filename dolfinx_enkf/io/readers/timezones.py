"""From readings of a clock to instants: UTC offsets, zones and daylight saving.

The names of zones, and their rules, are those of ``zoneinfo``.
"""

import datetime
import re
import zoneinfo
from collections.abc import Sequence
from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dolfinx_enkf.io.readers.dates import Fail
from dolfinx_enkf.io.readers.quantities import is_blank, warn
from dolfinx_enkf.io.readers.table import Table
from dolfinx_enkf.names import label

type Zone = datetime.tzinfo

# Hours ahead of UTC. Where an abbreviation has another meaning too, timezone= chooses that.
_HOURS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1, "cest": 2}
_HOURS |= {"mesz": 2, "eet": 2, "eest": 3, "jst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13}
for _name, _hours in {"a": -4, "e": -5, "c": -6, "m": -7, "p": -8, "ak": -9, "h": -10}.items():
    _HOURS |= {f"{_name}st": _hours, f"{_name}dt": _hours + 1}
ABBREVIATION = "|".join(name for name in _HOURS if name not in ("z", "wet", "west"))
_OFFSET = r"(?:utc|gmt)? ?([+−-]?) ?(\d\d?(?:\.\d+)?(?![\d.])|[01]\d(?=\d\d))(?::?([0-5]\d))?"
_KEY = r"time[ _]?zone|(?<![a-z])tz|(?:utc|gmt)[ _]?offset"
_SAID = r"time(?:stamp)?s? (?:are |is )?(?:given |reported )?(?:in |(?<=are ))"
# These name a clock that runs evenly, so a record can be read without knowing its offset.
_STEADY = re.compile(
    r"[a-z]{2,4}t|.*(standard|daylight|universal|mean) time|local( time)?|none|unknown|n/?a|-*",
    re.IGNORECASE,
)
# Zones whose pairs of abbreviations, such as EST/EDT, are in common use. Between them they also
# change their clocks on all the usual dates.
_CHANGING = "CET EET WET GB EST5EDT CST6CDT MST7MDT PST8PDT NZ Australia/Sydney"


@cache
def _regions() -> dict[str, str]:
    return {name.casefold(): name for name in zoneinfo.available_timezones()}


def _region(text: str) -> Zone | None:
    name = _regions().get(text.casefold())
    return zoneinfo.ZoneInfo(name) if name else None


def _changing() -> list[Zone]:
    return list(filter(None, map(_region, _CHANGING.split())))


def _seasons(zone: Zone | None) -> dict[str, Zone]:
    """A zone's fixed offsets in winter and in summer, by their abbreviations."""
    days = [datetime.datetime(2020, month, 1, tzinfo=zone) for month in (1, 7) if zone]
    return {
        day.strftime("%Z").casefold(): datetime.timezone(day.utcoffset() or datetime.timedelta())
        for day in days
    }


def _fixed(text: str, given: Zone | None = None) -> Zone | None:
    """The offset that ``Z``, ``+01:00`` or ``EST`` stands for."""
    text = text.casefold()
    hours: float | None = _HOURS.get(text)
    if re.fullmatch(r"[+-]?[1-5]\d{3,4}|[+-]?[79]\d00", text) and int(text) % 900 == 0:
        hours = int(text) / 3600  # the offset is in seconds
    elif (found := re.fullmatch(_OFFSET, text)) and float(found[2]) < 16:
        hours = (float(found[2]) + int(found[3] or 0) / 60) * (1 if found[1] in "+" else -1)
    known = None if hours is None else datetime.timezone(datetime.timedelta(hours=hours))
    return _seasons(given).get(text, known)


def find_zone(zone: str | Zone | None) -> Zone | None:
    """The zone that the user named."""
    if zone is None or isinstance(zone, datetime.tzinfo):
        return zone
    if found := _region(str(zone)) or _fixed(str(zone)):
        return found
    raise ValueError(
        f"timezone={zone!r} is unknown. Give a name such as 'America/Chicago', "
        "or an offset such as '-06:00' for a clock that ignores daylight saving."
    )


def _mentioned(text: str, given: Zone | None) -> list[Zone]:
    """The zones that a text may mean: its regions, or else its offsets, or else abbreviations."""
    words = re.findall(r"[a-z][\w/+-]*", text, re.I)
    names = [word for word in words if re.search(r"/|\d.dt", word, re.I) or word == text]
    offsets = re.finditer(rf"(?=(?:utc|gmt) ?[+−-]|[+−-]\d\d:\d\d|^[+−-]?\d){_OFFSET}", text, re.I)
    short = re.findall(
        rf"(?<![a-zA-Z])(?:(?i:{ABBREVIATION})|WES?T|^Z$)(?![a-zA-Z])", text.replace("est.", "")
    )
    steady = re.search(r"standard|\b(no|without) (dst|daylight|summer)", text, re.I)
    pair = {name.casefold() for name in short}
    for found in (
        [_region(name) for name in names if name.casefold() not in _HOURS],
        [_fixed(text)] * text.lstrip("+-").isdigit(),
        [_fixed(offset[0]) for offset in offsets if not text.lstrip("+-").isdigit()],
        [zone for zone in _changing() if pair == {*_seasons(zone)}],
        # CET is the name of an offset, and also of a zone that has summer time.
        [_fixed(name, given) for name in short]
        + [_region(name) for name in short if name.casefold().endswith("et") and not steady],
    ):
        if any(found):
            return list(dict.fromkeys(filter(None, found)))
    return []


def zone_note(table: Table, given: Zone | None = None) -> str:
    """What the notes say the zone is. ``given`` overrules a mere ``Site time zone:``."""
    notes = "\n".join(" ".join(map(label, cells)) for cells in table.above)
    stated = label(" ".join(table.stated(_KEY)))
    said, bare = (
        re.findall(rf"{lead}([^\s\d]\S*(?: ?[+-]\d\S*)?)", notes, re.I | re.M)
        for lead in (_SAID, r"^\W*(?:time ?zone |zone\W+)")
    )
    # Metadata may also be a row of keys above a row of values.
    below = [
        label(value)
        for keys, values in pairwise(table.above)
        for key, value in zip(keys, values, strict=False)
        if re.fullmatch(rf"(?:{_KEY})(?:_seconds)?", label(key), re.I)
    ]
    known = [text for text in (*said, stated, *below, *bare) if _mentioned(text, given)]
    other = re.findall(rf"(?:{_KEY})[^\n:=]{{0,20}}[:=] *([^\n;]+)", notes, re.I)
    return next(iter(known), stated or " ".join([] if given else other))


def zone_columns(table: Table, time: Sequence[int]) -> list[int]:
    """The columns that give each row's zone, with the nearest after the time first."""
    found = []
    for column, name in enumerate(table.names):
        short = table.stems[column] == "zone" or re.search("(?<![a-z])tz", name, re.I)
        full = re.search(_KEY, name, re.I) and not short
        if column not in time and (full or short or column == max(time) + 1):
            marks = {label(x) for x in table.cells[column].unique()[:100] if not is_blank(x)}
            known = rf"{ABBREVIATION.upper()}|(UTC|GMT)[+-].*|[+-]\d\d:\d\d"
            known += rf"|(?i:{ABBREVIATION}|z)|[A-Z]{{2,4}}T" * bool(short)
            known += r"|[+-]\d+" * bool(short and len(marks) <= 2)  # or it is a torque, Tz
            if full or (
                marks and all(re.fullmatch(known, x) or ("/" in x and _region(x)) for x in marks)
            ):
                found.append(column)
    return sorted(found, key=lambda column: (column < min(time), abs(column - max(time))))


def _in_utc(local: pd.DatetimeIndex, zone: Zone, summer: bool) -> NDArray[np.datetime64]:
    placed = local.tz_localize(zone, ambiguous=np.full(len(local), summer), nonexistent="NaT")
    return placed.tz_convert(None).to_numpy()


def _stated_zone(
    table: Table, text: str, local: pd.DatetimeIndex, given: Zone | None
) -> Zone | None:
    """The zone that a heading or a note names. ``given`` settles what it leaves open."""
    zones = _mentioned(text, given)
    instants = [_in_utc(local, zone, True) for zone in zones]
    if zones and all((one == instants[0]).all() for one in instants):
        return zones[0]
    offsets = {offset for zone in zones for offset in _seasons(zone).values()}
    if given and (not zones or {*_seasons(given).values()} <= offsets):
        return given
    # A zone in which some of the times do not exist is not the one that is meant.
    possible = [zone for zone, one in zip(zones, instants, strict=True) if not np.isnat(one).any()]
    doubtful = len(possible) > 1
    if not zones and not _STEADY.fullmatch(text):  # which matters only if the clocks may change
        noons = local.normalize().unique() + pd.Timedelta(hours=12)
        doubtful = any(np.ptp(_in_utc(noons, zone, True) - noons.values) for zone in _changing())
    chosen = next(iter(possible or zones), None)
    if doubtful:
        warn(
            f"{table.source} gives its zone as {text[:60]!r}, which does not settle the offset "
            f"from UTC. It was read as {chosen or 'a clock that runs evenly'}. Pass timezone= with "
            "a name such as 'Europe/Oslo' if the clock follows daylight saving, or with an offset "
            "such as '+01:00' if not."
        )
    return chosen


def _localise(
    local: pd.DatetimeIndex, zone: Zone, sensors: NDArray, fail: Fail, places: NDArray
) -> NDArray[np.datetime64]:
    """Some rows' times in UTC. The order of a sensor's rows decides an hour that comes twice."""
    local, sensors = local[places], sensors[places]
    one, other = (_in_utc(local, zone, summer) for summer in (True, False))
    if np.isnat(one).any():
        raise fail(
            int(places[np.isnat(one).argmax()]),
            f"does not exist in {zone}, where the clocks went forward. If the logger ignores "
            "daylight saving, pass its fixed offset, such as timezone='+01:00'.",
        )
    utc = np.minimum(one, other)
    late = np.maximum(one, other)
    clock = local.to_numpy()
    twice = np.flatnonzero(utc != late)
    by_sensor = pd.Series(sensors).groupby(sensors).indices
    for (sensor, _), group in pd.Series(twice).groupby([sensors[twice], local[twice].date]):
        rows = group.to_numpy()
        own = by_sensor[sensor]
        if clock[own[0]] > clock[own[-1]]:
            own = own[::-1]
            rows = rows[::-1]
        back = np.flatnonzero(clock[rows][1:] <= clock[rows][:-1])
        if len(back) == 1:
            utc[rows[back[0] + 1 :]] = late[rows[back[0] + 1 :]]
        near = own[np.abs(clock[own] - clock[rows[0]]) < np.timedelta64(12, "h")]
        if len(back) != 1 or (utc[near][1:] < utc[near][:-1]).any():
            raise fail(
                int(places[rows[0]]),
                f"came twice in {zone}, where the clocks went back, and the order of the rows "
                "does not tell which is meant. Add its UTC offset, or leave it out with skip=. If "
                "the logger ignores daylight saving, pass its fixed offset as timezone=.",
            )
    return utc


def place_in_zone(
    table: Table,
    time: Sequence[int],
    local: pd.DatetimeIndex,
    marks: Sequence[str],
    given: Zone | None,
    sensors: NDArray,
    fail: Fail,
) -> pd.DatetimeIndex:
    """Place the readings of a clock, which come from the columns ``time``.

    A row's zone is the first of: its mark in ``marks``, its cell in a column of zones, the time's
    heading, the notes, and ``given``. With none, the clock runs evenly and the result has no zone.
    """
    if local.tz is not None:
        table.notes.append(f"zone: {local.tz}, as the source states")
        return local
    rows = (table.names, *table.units)
    heading = f"[{' '.join(label(row[c]) for row in rows for c in time if c < len(row))}]"
    stated = heading if (named := _mentioned(heading, given)) else zone_note(table, given)
    # Beside times in UTC, a column of zones only says where the station is.
    for column in zone_columns(table, time)[:1] if named != [datetime.UTC] else []:
        cells = ("" if is_blank(cell) else label(cell) for cell in table.cells[column].tolist())
        marks = [own or cell for own, cell in zip(marks, cells, strict=True)]
    codes, distinct = pd.factorize(np.array(marks, object))
    zones = [(_fixed(mark, given) or _region(mark)) if mark else None for mark in distinct]
    if None in zones:
        stated = distinct[0] if len(distinct) == 1 and distinct[0] else stated
        usual = _stated_zone(table, stated, local, given) or given
        if usual is None and len(distinct) > 1:
            raise fail(
                int((codes == max(zones.index(None), 1)).argmax()),
                "is not marked with the same zone as the rows above it. Pass timezone= for the "
                "times that have no UTC offset.",
            )
        if usual is None:
            table.notes.append("zone: none" + f", as {stated!r} has no known offset" * bool(stated))
            return local
        said = usual is not given
        zones = [zone or usual for zone in zones]
    utc = np.empty(len(local), local.dtype)
    for code, places in pd.Series(codes).groupby(codes).indices.items():
        utc[places] = _localise(local, zones[code], sensors, fail, places)
    shown = ", ".join(sorted({*map(str, zones)})[:3])
    table.notes.append(f"zone: {shown}" + ", as the file states" * (any(distinct) or said))
    return pd.DatetimeIndex(utc, tz="UTC").tz_convert(zones[codes[utc.argmin()]])
