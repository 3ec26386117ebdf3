"""Localisation: damp the sample covariance between places that are far apart."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_enkf import checks
from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.observations.sensors import Sensors
from dolfinx_enkf.parallel import Array


@dataclass(frozen=True)
class Taper:
    """Localisation weights.

    Attributes:
        state: Between the state's rows and the readings.
        readings: Among the readings.
        restore: Returns tapered changes of state to the model's constraints.
    """

    state: Array
    readings: Array
    restore: Callable[[Array], Array]

    def subset(self, kept: np.ndarray) -> "Taper":
        """Return the weights for the readings in a mask."""
        if kept.all():
            return self
        return Taper(self.state[:, kept], self.readings[np.ix_(kept, kept)], self.restore)


class GaspariCohn:
    """The compactly supported taper of Gaspari and Cohn, by straight-line distance.

    Unknown constants, and readings with no position, are not localised.

    Args:
        radius: The half-width: the taper is 0.21 there, and zero at twice that distance.
            ``math.inf`` changes nothing.
        period: For a periodic domain, its length, or one for each axis.

    Example:
        >>> enkf = da.EnKF(model, sensors, prior, members=8, localisation=da.GaspariCohn(0.3))
    """

    def __init__(self, radius: float, *, period: ArrayLike | None = None) -> None:
        self.radius = radius if radius == math.inf else checks.positive("radius", radius)
        self._period = np.full(3, np.inf)
        if period is not None:
            given = np.asarray(period, dtype=float)
            if given.ndim > 1 or given.size > 3 or not (given > 0).all():
                raise ValueError(f"period must be one to three positive lengths, got {period!r}")
            self._period[: given.size if given.ndim else 3] = given

    def taper(self, model: Dynamics, sensors: Sensors) -> Taper | None:
        """Return the weights for a problem, or ``None`` if they change nothing."""
        if self.radius == math.inf:
            return None
        places = sensors.positions
        if np.isnan(places).all():
            raise ValueError("localisation needs the sensors' positions, and none has one")
        return Taper(self(model.positions, places), self(places, places), model.constrain_changes)

    def __call__(self, here: Array, there: Array) -> Array:
        """Return the taper between two sets of positions."""
        squares = np.zeros((len(here), len(there)))
        for a, b, period in zip(here.T, there.T, self._period, strict=True):
            gap = np.abs(np.subtract.outer(a, b)) % period
            squares += np.minimum(gap, period - gap) ** 2
        z = np.minimum(np.nan_to_num(np.sqrt(squares)) / self.radius, 2.0)
        near = 1 + z**2 * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
        far = (2 - z) ** 4 * (z**2 + 2 * z - 1 / 2) / (12 * np.maximum(z, 1))
        return np.where(z <= 1, near, far)
