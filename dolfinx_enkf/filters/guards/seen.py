"""What a run has seen of its data, so that it can tell a late or corrected row from a known one."""

import math
from dataclasses import dataclass

import numpy as np

from dolfinx_enkf.parallel import Array

_SAME_STEP = 1e-4  # share of a step, and of the time itself, by which a time may be rounded
SAME_ROW = 2e-3  # the same, of the gap between two rows
_UNFELT = 1e-2  # share of a sensor's noise by which a reading may differ and be the same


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
