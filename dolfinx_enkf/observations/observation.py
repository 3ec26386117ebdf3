"""One row of data, with all that is needed to predict it."""

import functools
from dataclasses import dataclass

import numpy as np

from dolfinx_enkf import checks
from dolfinx_enkf.observations.noise import Noise
from dolfinx_enkf.observations.sensors import Sensors
from dolfinx_enkf.parallel import Array


@dataclass(frozen=True, eq=False)
class Observation:
    """The readings at one time, and the sensors as they stand then.

    Attributes:
        time: When the readings are complete.
        values: One for each sensor, with NaN where nothing was measured.
        sensors: What they read, where, and how well.
    """

    time: float
    values: Array
    sensors: Sensors

    @functools.cached_property
    def measured(self) -> np.ndarray:
        """Which sensors have a reading."""
        return np.isfinite(self.values)

    @property
    def noise(self) -> Noise:
        """The readings' errors."""
        return self.sensors.noise

    @property
    def positions(self) -> Array:
        """Where each reading is taken, or NaN."""
        return self.sensors.positions

    @functools.cached_property
    def has_means(self) -> bool:
        """Whether any reading is a mean over time."""
        return bool(np.count_nonzero(self.sensors.over))

    @property
    def spans(self) -> Array:
        """The length of time that each reading is the mean of, which is zero for an instant."""
        return np.broadcast_to(np.asarray(self.sensors.over, dtype=float), self.values.shape)

    def weights(self, times: Array) -> Array | None:
        """Return the weight of the state at each of some times in each mean, if there is any mean.

        The state is taken to be linear between the times, which may cover only part of a span.
        Readings of an instant have no weights, as they are taken from the forecast's last state.
        """
        if not self.has_means:
            return None
        spans = self.spans
        before = (self.time - np.asarray(times))[:, None]
        lengths = before[:-1] - before[1:]
        inside = np.clip(spans - before[1:], 0.0, lengths)  # of each step, counted from its end
        early = np.divide(inside**2, 2 * lengths, out=np.zeros(inside.shape), where=lengths > 0)
        weights = np.pad(early, ((0, 1), (0, 0))) + np.pad(inside - early, ((1, 0), (0, 0)))
        return np.asarray(weights / np.where(spans > 0, spans, np.inf))

    def uncovered(self, start: float) -> np.ndarray:
        """Return which means reach back before ``start``, or raise if one of them is measured."""
        slack = 4 * np.spacing(max(abs(start), abs(self.time)))
        uncovered = self.spans > self.time - start + slack
        if (uncovered & self.measured).any():
            raise ValueError(
                f"a reading at time {checks.time_text(self.time)} is a mean over "
                f"{self.spans.max():g}, but its window begins at {checks.time_text(start)}"
            )
        return uncovered
