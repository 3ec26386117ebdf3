"""What a run has seen of its data, so that it can tell a late or corrected row from a known one."""

import math
import zlib
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dolfinx_enkf.ensembles.memory import OwnState
from dolfinx_enkf.filters.guards.quality import SuspectRuns
from dolfinx_enkf.observations.observation import Observation
from dolfinx_enkf.observations.sensors import Sensors
from dolfinx_enkf.parallel import Array

_SAME_STEP = 1e-4  # share of a step, and of the time itself, by which a time may be rounded
SAME_ROW = 2e-3  # share of the gap between two rows by which a time may be rounded
_UNFELT = 1e-2  # share of a sensor's noise by which a reading may differ and be the same
_MOST_ROWS = 500  # rows that a state remembers: few, since each estimate has its own copy


def rounding(time: float, dt: float) -> float:
    """Return by how much a time may have been rounded, if no other row gives a scale."""
    return (_SAME_STEP * min(dt, abs(time)) if dt < math.inf else 0.0) + 4 * math.ulp(time)


def marks_of(values: Array, scales: Array) -> Array:
    """Return two sums that change with a row's values, and with which of them are measured."""
    weights = 1 + np.arange(len(values)) ** 2 * math.sqrt(2) % 1  # no two are alike
    measured = np.isfinite(values)
    return np.array([weights[measured] @ (values / scales)[measured], weights[measured].sum()])


@dataclass(frozen=True, eq=False)
class Seen:
    """The rows that a run has been given.

    Attributes:
        since: The time up to which nothing is known of them.
        times: The later times, in order.
        marks: For each of them, :func:`marks_of` its values, or NaN if the sensors have changed.
        scales: The noise levels in whose units the marks are.
    """

    since: float
    times: Array
    marks: Array
    scales: Array

    def slack(self, place: int, dt: float) -> float:
        """Return by how much one of the times may have been rounded."""
        gaps = np.diff(self.times[max(place - 1, 0) : place + 2])
        time = float(self.times[place])
        return (
            SAME_ROW * float(gaps.min()) + 4 * math.ulp(time) if gaps.size else rounding(time, dt)
        )

    def news(self, time: float, values: Array, dt: float) -> str | None:
        """Return ``"late"`` or ``"corrected"`` if a row of the past holds unseen readings."""
        if np.isnan(values).all():
            return None
        later = int(np.searchsorted(self.times, time))
        for place in range(max(later - 1, 0), min(later + 1, len(self.times))):
            if abs(time - self.times[place]) <= self.slack(place, dt):
                round_off = 16 * np.spacing(np.nansum(np.abs(values / self.scales)))
                change = np.abs(marks_of(values, self.scales) - self.marks[place])
                return "corrected" if (change > _UNFELT + round_off).any() else None
        return "late" if time > self.since else None


@dataclass(frozen=True)
class SeenRows(OwnState):
    """What a state remembers of its data.

    Attributes:
        rows: A time and :func:`marks_of` its values in each. The first holds ``Seen.since``.
        scales: The noise levels in whose units the marks are.
        sensors: A number for each sensor, from its name and its position.
    """

    rows: Array | None = None
    scales: Array | None = None
    sensors: Array | None = None


def seen_in(memory: Mapping[str, Array]) -> Seen | None:
    """Return the rows that a state remembers, if any."""
    past = SeenRows.recall(memory)
    if past.rows is None or past.scales is None:
        return None
    return Seen(float(past.rows[0, 0]), past.rows[1:, 0], past.rows[1:, 1:], past.scales)


def with_row(
    memory: Mapping[str, Array], sensors: Sensors, since: float, observation: Observation
) -> Mapping[str, Array]:
    """Remember a row. If it is the first, nothing is known of the rows up to ``since``."""
    if not observation.measured.any():
        return memory
    past = SeenRows.recall(memory)
    scales = sensors.std if past.scales is None else past.scales
    rows = np.array([[since, np.nan, np.nan]]) if past.rows is None else past.rows[-_MOST_ROWS:]
    rows = np.vstack([rows, [observation.time, *marks_of(observation.values, scales)]])
    changed = dict(memory)
    SeenRows(rows, scales, _keys(sensors) if past.sensors is None else past.sensors).keep(changed)
    return changed


def for_sensors(memory: Mapping[str, Array], sensors: Sensors) -> Mapping[str, Array]:
    """Return the memory for these sensors. What it holds of each follows its name and position."""
    keys = _keys(sensors)
    past, runs = SeenRows.recall(memory), SuspectRuns.recall(memory).lengths
    before = past.sensors
    if before is None:  # a checkpoint of an earlier release tells only how many sensors it had
        before = keys if runs is None or len(runs) == len(keys) else keys[:0]
    if np.array_equal(before, keys):
        return memory
    moved = dict(memory)
    rows = None if past.rows is None else past.rows * [1, np.nan, np.nan]
    SeenRows(rows, sensors.std, keys).keep(moved)
    if runs is not None:
        counts = Counter(before.tolist())
        by_key = dict(zip(before.tolist(), runs, strict=False))
        SuspectRuns(np.array([by_key[k] if counts[k] == 1 else 0 for k in keys.tolist()])).keep(
            moved
        )
    return moved


def _keys(sensors: Sensors) -> Array:
    """Return a number for each sensor that depends on its name and its position."""
    pairs = zip(sensors.names or [""] * sensors.size, sensors.positions.tolist(), strict=True)
    return np.array([zlib.crc32(repr((str(name), place)).encode()) for name, place in pairs], float)
