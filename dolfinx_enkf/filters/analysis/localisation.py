"""Localisation: damp the sample covariance where it is mostly sampling noise."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_enkf import checks
from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.filters.covariance import Covariance
from dolfinx_enkf.observations.sensors import Sensors
from dolfinx_enkf.parallel import Array

if TYPE_CHECKING:
    from dolfinx_enkf.filters.analysis.gain import Gain


class Taper(ABC):
    """A localisation, made for one problem."""

    def subset(self, kept: np.ndarray) -> "Taper":
        """Return the same for some readings, given as a mask or by their numbers."""
        return self

    def among_readings(self, covariance: Array) -> Array:
        """Return the readings' localised covariance matrix."""
        return covariance

    @abstractmethod
    def cross(self, covariance: Covariance, gain: "Gain") -> Array:
        """Return the localised :attr:`Gain.cross`."""


@dataclass(frozen=True)
class _ByDistance(Taper):
    """Fixed weights on both covariances.

    Attributes:
        state: Between the state's rows and the readings.
        readings: Among the readings.
        restore: Returns tapered changes of state to the model's constraints.
    """

    state: Array
    readings: Array
    restore: Callable[[Array], Array]

    def subset(self, kept: np.ndarray) -> Taper:
        if kept.dtype == bool and kept.all():
            return self
        return _ByDistance(self.state[:, kept], self.readings[np.ix_(kept, kept)], self.restore)

    def among_readings(self, covariance: Array) -> Array:
        return covariance * self.readings

    def cross(self, covariance: Covariance, gain: "Gain") -> Array:
        tapered = covariance.with_readings(lambda y: y) * self.state
        return self.restore(gain.along(tapered.T).T)


@dataclass(frozen=True)
class _ByCorrelation(Taper):
    """Weights on the gain itself, as weights on the readings' covariance would be indefinite."""

    threshold: float
    restore: Callable[[Array], Array]

    def cross(self, covariance: Covariance, gain: "Gain") -> Array:
        cross = covariance.with_readings(gain.noise.whiten)
        directions = gain.directions
        readings = directions**2 @ gain.variances
        scales = np.outer(covariance.diagonals()[0].clip(0), readings)
        squares = np.divide(cross**2, scales, out=np.zeros(cross.shape), where=scales > 0)
        squares = squares.clip(1e-100, 1.0)
        noise = (1 - squares) ** 2 / (covariance.sample_size - 1)
        weights = (1 - self.threshold**2 * noise / squares).clip(0)
        spreads = 1 + gain.variances
        tapered = weights * ((cross @ directions / spreads) @ directions.T)
        return self.restore(tapered @ directions * spreads)


class Localisation(ABC):
    """What a filter's ``localisation`` takes."""

    @property
    @abstractmethod
    def is_active(self) -> bool:
        """Whether it changes anything."""

    @abstractmethod
    def taper(self, model: Dynamics, sensors: Sensors) -> Taper | None:
        """Return the weights for a problem, or ``None`` if they change nothing."""


class AdaptiveLocalisation(Localisation):
    r"""Localisation with no radius, which also serves parameters, averages and earlier times.

    With :math:`N` members, a correlation :math:`\rho` has the standard error
    :math:`s = (1 - \rho^2) / \sqrt{N - 1}`. The gain's entry for that unknown and that reading is
    multiplied by :math:`\max(0, 1 - (t s / \rho)^2)`.

    Args:
        threshold: :math:`t`, the standard errors within which a correlation counts as chance.

    Example:
        >>> adaptive = da.AdaptiveLocalisation()
        >>> enkf = da.EnKF(model, sensors, prior, members=8, localisation=adaptive)
    """

    def __init__(self, threshold: float = 2.0) -> None:
        self.threshold = checks.positive("threshold", threshold, or_zero=True)

    @property
    def is_active(self) -> bool:
        return self.threshold > 0

    def taper(self, model: Dynamics, sensors: Sensors) -> Taper | None:
        return _ByCorrelation(self.threshold, model.constrain_changes) if self.is_active else None


class GaspariCohn(Localisation):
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

    @property
    def is_active(self) -> bool:
        return self.radius < math.inf

    def taper(self, model: Dynamics, sensors: Sensors) -> Taper | None:
        if not self.is_active:
            return None
        places = sensors.positions
        if np.isnan(places).all():
            raise ValueError(
                "localisation needs the sensors' positions, and none has one: try "
                "AdaptiveLocalisation()"
            )
        weights = self(model.positions, places), self(places, places)
        return _ByDistance(*weights, model.constrain_changes)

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
