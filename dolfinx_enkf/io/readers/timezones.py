"""From readings of a clock to instants: UTC offsets, zones and daylight saving."""

import datetime
import re
import zoneinfo
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dolfinx_enkf.io.readers.dates import Fail, as_durations
from dolfinx_enkf.io.readers.table import Table
from dolfinx_enkf.names import fold, label

# Hours ahead of UTC. Where an abbreviation has another meaning too, timezone= chooses that.
_HOURS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1, "cest": 2}
_HOURS |= {"mesz": 2, "eet": 2, "eest": 3, "jst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13}
for _name, _hours in {"a": -4, "e": -5, "c": -6, "m": -7, "p": -8, "ak": -9, "h": -10}.items():
    _HOURS |= {f"{_name}st": _hours, f"{_name}dt": _hours + 1}
_OFFSET = r"(?:utc|gmt)?\s?([+-])([01]?\d)(?::?([0-5]\d))?"
_IN_TEXT = re.compile(
    rf"(?:(?=utc|gmt)|(?=[+-]\d\d:\d\d)){_OFFSET}|(?<![a-z])(?:{'|'.join(list(_HOURS)[1:])})(?![a-z])"
)
_SAID = re.compile(r"time(?:stamp)?s? (?:are |is )?(?:given |reported )?in (\S+)")
_REGION = re.compile(r"\b(?:Africa|America|Asia|Atlantic|Australia|Europe|Pacific|US)/[\w/-]+")
_KEY = r"time[ _]?zone|tz(?:_?cd)?|zone|(?:utc|gmt)[ _]?offset"


def utc_offset(text: str, zone: datetime.tzinfo | None = None) -> float:
    """The seconds by which ``Z``, ``+01:00`` or ``EST`` is ahead of UTC, or else NaN."""
    text = text.casefold()
    for month in (1, 7) if zone else ():
        if (then := datetime.datetime(2020, month, 1, tzinfo=zone)).strftime(
            "%Z"
        ).casefold() == text:
            text = then.strftime("%z")
    if found := re.fullmatch(_OFFSET, text):
        return int(f"{found[1]}1") * (3600.0 * int(found[2]) + 60 * int(found[3] or 0))
    return 3600.0 * _HOURS.get(text, np.nan)


def stated_zones(
    table: Table, columns: Sequence[int], written: list[str]
) -> tuple[list[str], datetime.tzinfo | None]:
    """Return each row's zone from its time, a column, the heading or the notes; and any region."""
    own = [table.names[c] for c in columns]
    own += [label(row[c]) for row in table.units for c in columns if c < len(row)]
    text = " ".join([*own, *(re.sub(r"^(?=[+-]\d)", "utc", x) for x in table.stated(_KEY)[:1])])
    notes = (" ".join(map(label, cells)).casefold() for cells in table.above)
    text += "".join(f" {found[1]}" for note in notes if (found := _SAID.search(note)))
    found = _IN_TEXT.search(text.casefold())
    marks = [found[0] if found else ""] * len(written)
    if (column := zone_column(table)) is not None:
        marks = [re.sub(r"^(?=\d)", "+", label(cell)) for cell in table.cells[column]]
        text = marks[0] if len(set(marks)) == 1 else ""
    if region := _REGION.search(text):
        return written, find_zone(region[0])
    return [own or mark.casefold() for own, mark in zip(written, marks, strict=True)], None


def zone_column(table: Table) -> int | None:
    """Return the column that gives each row's zone, if there is one."""
    for column, name in enumerate(table.names):
        if re.fullmatch(_KEY, fold(name)):
            first = re.sub(
                r"^(?=\d)", "+" * ("offset" in fold(name)), label(table.cells.iat[0, column])
            )
            if _REGION.match(first) or not np.isnan(utc_offset(first)):
                return column
    return None


def find_zone(zone: str | datetime.tzinfo | None) -> datetime.tzinfo | None:
    """The zone that the user named."""
    if zone is None or isinstance(zone, datetime.tzinfo):
        return zone
    if not np.isnan(offset := utc_offset(str(zone))):
        return datetime.timezone(datetime.timedelta(seconds=offset))
    try:
        return zoneinfo.ZoneInfo(str(zone))
    except (KeyError, ValueError, OSError):
        raise ValueError(
            f"timezone={zone!r} is unknown. Give a name such as 'America/Chicago', "
            "or an offset such as '-06:00' for a clock that ignores daylight saving."
        ) from None


def _localise(
    local: pd.DatetimeIndex, zone: datetime.tzinfo, sensors: NDArray, fail: Fail
) -> NDArray[np.datetime64]:
    """The times in UTC. The order of each sensor's rows decides the hour that comes twice."""
    one, other = (
        local.tz_localize(zone, ambiguous=np.full(len(local), summer), nonexistent="NaT")
        .tz_convert(None)
        .to_numpy()
        for summer in (True, False)
    )
    if np.isnat(one).any():
        raise fail(
            int(np.isnat(one).argmax()),
            f"does not exist in {zone}, where the clocks went forward. If the logger ignores "
            "daylight saving, pass its fixed offset, such as timezone='+01:00'.",
        )
    utc = np.minimum(one, other)
    late = np.maximum(one, other)
    clock = local.to_numpy()
    twice = np.flatnonzero(utc != late)
    for (sensor, _), group in pd.Series(twice).groupby([sensors[twice], local[twice].date]):
        rows = group.to_numpy()
        own = np.flatnonzero(sensors == sensor)
        if clock[own[0]] > clock[own[-1]]:
            own = own[::-1]
            rows = rows[::-1]
        back = np.flatnonzero(clock[rows][1:] <= clock[rows][:-1])
        if len(back) == 1:
            utc[rows[back[0] + 1 :]] = late[rows[back[0] + 1 :]]
        near = own[np.abs(clock[own] - clock[rows[0]]) < np.timedelta64(12, "h")]
        if len(back) != 1 or (utc[near][1:] < utc[near][:-1]).any():
            raise fail(
                int(rows[0]),
                f"came twice in {zone}, where the clocks went back, and the order of the rows "
                "does not tell which is meant. Add its UTC offset, or leave it out with skip=.",
            )
    return utc


def place_in_zone(
    local: pd.DatetimeIndex,
    written: Sequence[str],
    zone: datetime.tzinfo | None,
    sensors: NDArray,
    fail: Fail,
) -> pd.DatetimeIndex:
    """Place readings of a clock by the zone written beside each, or else in ``zone``.

    With neither, the clock is taken to run evenly, and the result has no zone.
    """
    if local.tz is not None:
        return local
    codes, distinct = pd.factorize(np.array(written, object))
    offsets = np.array([utc_offset(text, zone) for text in distinct])[codes]
    bare = np.isnan(offsets)
    if zone is None and bare.any():
        odd = [row for row, text in enumerate(written) if text != written[int(bare.argmax())]]
        if odd:
            raise fail(
                max(odd[0], int(bare.argmax())),
                "is not marked with the same zone as the rows above it. Pass timezone= for the "
                "times that have no UTC offset.",
            )
        return local
    utc = local.to_numpy() - as_durations(np.where(bare, 0, offsets))
    if zone is None:
        zone = datetime.timezone(datetime.timedelta(seconds=offsets[utc.argmin()]))
    rows = np.flatnonzero(bare)
    utc[rows] = _localise(local[rows], zone, sensors[rows], lambda k, text: fail(rows[k], text))
    return pd.DatetimeIndex(utc, tz="UTC").tz_convert(zone)
