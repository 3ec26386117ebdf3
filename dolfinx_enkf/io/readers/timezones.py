"""From readings of a clock to instants: UTC offsets, zones and daylight saving."""

import datetime
import zoneinfo
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dolfinx_enkf.io.readers.dates import Fail, as_durations, utc_offset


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
    """Apply the time-zone rule.

    A written UTC offset always holds. Other times are in ``zone``. With neither, the clock is
    taken to run evenly and the result has no zone.

    Args:
        local: The readings of the clock.
        written: The zone written beside each, which may be empty.
        zone: The zone that the user gave.
        sensors: Which sensor's record each row belongs to.
        fail: Makes the error for a bad row.
    """
    offsets = np.array([utc_offset(text) for text in written])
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
