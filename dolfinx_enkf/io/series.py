"""A record of readings, and how it is placed on another origin or joined to others."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dolfinx_enkf.io.readers.table import check_cells
from dolfinx_enkf.io.readers.times import UNITS
from dolfinx_enkf.names import fold, listing
from dolfinx_enkf.parallel import Array

_ROUNDED = 0.01  # of the shortest spacing: how far two files' digits may put one time apart


@dataclass(frozen=True, eq=False, repr=False)
class Observations:
    """Readings in order of time. Iterating gives ``(time, values)``, as often as wanted.

    Printing it shows what was understood.

    Attributes:
        names: The name of each sensor.
        times: The times, strictly increasing.
        values: A row per time and a column per sensor. NaN means not measured.
        origin: The date or number that is time zero, if known.
        unit: The unit of the times, if known.
        notes: How the source was read.
    """

    names: tuple[str, ...]
    times: Array
    values: Array
    origin: pd.Timestamp | float | None
    unit: str | None
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.times)

    def __iter__(self) -> Iterator[tuple[float, Array]]:
        for time, values in zip(self.times, self.values, strict=True):
            yield float(time), values.copy()

    def __getitem__(self, rows: slice) -> "Observations":
        """A part of the record, such as ``observations[::24]``, with the same origin."""
        if not isinstance(rows, slice) or (rows.step or 1) < 0:
            raise TypeError("Observations take a forward slice; index .times or .values instead.")
        return replace(self, times=self.times[rows], values=self.values[rows])

    def __repr__(self) -> str:
        since = "" if self.origin is None else f" since {self.origin}"
        unit = f", in {self.unit}{since}" if self.unit else ""
        head = f"<Observations: {len(self)} times of {len(self.names)} sensors{unit}>"
        span = " to ".join(str(self.moment(t)) for t in (*self.times[:1], *self.times[-1:]))
        gaps = zip(self.names, np.isnan(self.values).sum(axis=0), strict=True)
        missing = listing([f"{count} of {name}" for name, count in gaps if count]) or "none"
        lines = f"span: {span}", f"sensors: {listing(self.names)}", f"missing: {missing}"
        return "\n  ".join([head, *self.notes, *lines])

    def moment(self, time: float) -> pd.Timestamp | float:
        """Return the date of a time, or the time itself if the record has no dates."""
        if not isinstance(self.origin, pd.Timestamp) or self.unit is None:
            return float(time)
        microseconds = np.clip(1e6 * time * UNITS[self.unit][0], -2e17, 2e17)
        return self.origin.as_unit("us") + np.timedelta64(int(np.round(microseconds, -1)), "us")

    @property
    def anchor(self) -> Array | None:
        """The origin as numbers that a run can keep, if there is one.

        They are the reading of its clock in seconds since 1970, its offset from UTC or NaN, and the
        seconds in a unit. An origin that is a number has a unit of zero.
        """
        origin = self.origin
        if not isinstance(origin, pd.Timestamp) or self.unit is None:
            return np.array([origin, np.nan, 0.0]) if isinstance(origin, float) else None
        offset = origin.utcoffset().total_seconds() if origin.tzinfo else np.nan
        return np.array([origin.tz_localize(None).timestamp(), offset, UNITS[self.unit][0]])

    def placed_on(self, anchor: Array) -> "Observations":
        """Return the same readings, with their times counted as those of another :attr:`anchor`."""
        if (own := self.anchor) is None or np.array_equal(own, anchor, equal_nan=True):
            return self
        if bool(own[2]) != bool(anchor[2]):
            raise ValueError("one record's origin is a date and the other's a number: see origin=")
        shift = own[0] - anchor[0] - np.nan_to_num(own[1] - anchor[1])
        if not anchor[2]:
            return replace(self, times=self.times + shift, origin=float(anchor[0]))
        unit = next(name for name, (seconds, *_) in UNITS.items() if seconds == anchor[2])
        origin = self.origin - pd.Timedelta(microseconds=round(1e6 * shift))
        times = np.round(self.times * own[2] + shift, 6) / anchor[2]
        return replace(self, times=times, origin=origin, unit=unit)


def merged(
    times: Array,
    files: NDArray,
    sensors: NDArray,
    values: Array,
    duplicates: str,
    clash: Callable[[int, int, int], ValueError],
) -> pd.DataFrame:
    """Return one row for each time and sensor, in order of time.

    Args:
        times: The time of each row. Two files may write one time with different digits.
        files: The number of each row's file.
        sensors: The number of each row's sensor, or zeros if a row holds all sensors.
        values: The readings.
        duplicates: As for :func:`read_observations`.
        clash: Makes the error for a row and a column that differ from an earlier row.
    """
    if files.any():
        order = np.lexsort((times, files))
        steps = np.diff(times[order])[np.diff(files[order]) == 0]
        slack = _ROUNDED * min(steps[steps > 0], default=0.0)
        kept = np.unique(times)
        kept = kept[np.diff(kept, prepend=-np.inf) > slack]
        times = kept[np.searchsorted(kept, times, side="right") - 1]
    groups = pd.DataFrame(values).groupby([times, sensors])
    if duplicates == "error" and groups.ngroups < len(values):
        differs = (groups.transform("first").to_numpy() != values) & ~np.isnan(values)
        if differs.any():
            row, k = np.argwhere(differs)[0]
            same = (times == times[row]) & (sensors == sensors[row]) & ~np.isnan(values[:, k])
            raise clash(row, k, int(same.argmax()))
    return groups.agg("first" if duplicates == "error" else duplicates)


def joined(parts: Sequence[Observations], duplicates: str) -> Observations:
    """Join downloads, which may overlap and may have their columns in any order."""
    anchors = [part.anchor for part in parts if part.anchor is not None]
    if 0 < len(anchors) < len(parts):
        raise ValueError("some of the files have dates and others do not: see origin= and unit=")
    if len({np.isnan(anchor[1]) for anchor in anchors}) > 1:
        raise ValueError("some of the files state a zone. Pass timezone= for those that do not.")
    if anchors:
        earliest = min(anchors, key=lambda anchor: anchor[0] - np.nan_to_num(anchor[1]))
        parts = [part.placed_on(earliest) for part in parts]
    spelling = {fold(name): name for part in parts[::-1] for name in part.names}
    check_cells("the record", len(spelling) * sum(map(len, parts)))
    rows = pd.concat(
        pd.DataFrame(part.values, part.times, list(map(fold, part.names))) for part in parts
    )
    names = tuple(spelling[name] for name in rows.columns)
    files = np.repeat(np.arange(len(parts)), list(map(len, parts)))

    def clash(row: int, k: int, earlier: int) -> ValueError:
        return ValueError(
            f"the files give {names[k]!r} different values at {parts[0].moment(rows.index[row])}. "
            "Pass duplicates='mean', 'first' or 'last'."
        )

    whole = merged(rows.index.to_numpy(), files, 0 * files, rows.to_numpy(), duplicates, clash)
    times = np.array(whole.index.get_level_values(0), float)
    values = np.array(whole, float, order="C")
    return replace(parts[0], names=names, times=times, values=values)
