"""Localisation: damp the sample covariance where it is mostly sampling noise."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_enkf import checks
from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.ensembles.covariance import Covariance, inverse_root
from dolfinx_enkf.ensembles.spectrum import Spectrum
from dolfinx_enkf.observations.noise import Noise
from dolfinx_enkf.observations.sensors import Sensors
from dolfinx_enkf.parallel import Array, Indices


class Taper(ABC):
    """A localisation, made for one problem."""

    def subset(self, kept: np.ndarray) -> "Taper":
        """Return the same for some readings, given as a mask or by their numbers."""
        return self

    def fitted(self, covariance: Covariance, noise: Noise) -> "Taper":
        """Return the taper for one analysis, if it depends on the members. It is collective."""
        return self

    def among_readings(self, covariance: Array) -> Array:
        """Return the readings' localised covariance matrix."""
        return covariance

    @abstractmethod
    def cross(self, covariance: Covariance, gain: Spectrum) -> Array:
        """Return the localised :attr:`Gain.cross`."""


@dataclass(frozen=True)
class _ByDistance(Taper):
    r"""Fixed weights :math:`\rho` on both covariances.

    Unknown constants and readings with no position act everywhere, so the part :math:`G` of the
    covariance that they explain is not local. Only the rest is tapered:

    .. math:: C \leftarrow G + \rho \circ (C - G).

    Tapering all of the readings' covariance, but not their covariance with a constant, would count
    distant readings as independent evidence for it, and the update would overshoot.

    Attributes:
        state: The weights between the state's rows and the readings.
        readings: The weights among the readings.
        restore: Returns tapered changes of state to the model's constraints.
        global_rows: This rank's rows that have no position, or ``None`` if no rank has any.
        global_readings: The mask of the readings that have no position.
        shared: For one analysis, a factor of :math:`G` for the state, and one for the readings.
    """

    state: Array
    readings: Array
    restore: Callable[[Array], Array]
    global_rows: Indices | None
    global_readings: np.ndarray
    shared: tuple[Array, Array] | None = None

    def subset(self, kept: np.ndarray) -> Taper:
        if kept.dtype == bool and kept.all():
            return self
        return replace(
            self,
            state=self.state[:, kept],
            readings=self.readings[np.ix_(kept, kept)],
            global_readings=self.global_readings[kept],
        )

    def fitted(self, covariance: Covariance, noise: Noise) -> Taper:
        if self.global_rows is None and not self.global_readings.any():
            return self
        rows = np.zeros(0, dtype=int) if self.global_rows is None else self.global_rows
        shared = _explained(covariance, rows, self.global_readings, noise.std)
        return replace(self, shared=shared)

    def among_readings(self, covariance: Array) -> Array:
        if self.shared is None:
            return covariance * self.readings
        explained = self.shared[1] @ self.shared[1].T
        return (covariance - explained) * self.readings + explained

    def cross(self, covariance: Covariance, gain: Spectrum) -> Array:
        cross = covariance.with_readings(lambda y: y)
        explained = 0.0 if self.shared is None else self.shared[0] @ self.shared[1].T
        cross -= explained
        cross *= self.state
        cross += explained
        return self.restore(gain.along(cross.T).T)


def _explained(
    covariance: Covariance, rows: Indices, readings: np.ndarray, std: Array
) -> tuple[Array, Array]:
    """Return factors of the covariance that some rows and some noisy readings explain.

    Args:
        covariance: That of observed ensembles.
        rows: This rank's share of the rows.
        readings: The mask of the readings.
        std: The noise level of every reading.

    Returns:
        The covariance of the state, and of all the readings, with uncorrelated combinations of
        those quantities that have unit variance.
    """
    groups = covariance.groups
    terms = []
    products = []
    for weight, e in covariance.terms:
        values = np.vstack([e.anomalies_of(rows), (e.reading_anomalies / std[:, None])[readings]])
        terms.append((weight, replace(e, readings=values, frame_readings=None)))
        products.append(weight / (e.size - 1) * np.vstack([values, e.reading_anomalies]) @ values.T)
    among, with_readings = np.split(groups.sum(sum(products)), [len(values)])
    noisy = np.arange(len(among)) >= len(among) - readings.sum()
    root = groups.agreed(lambda: inverse_root(among + np.diag(noisy)))
    with_state = Covariance(tuple(terms)).with_readings(lambda values: root.T @ values)
    return with_state, with_readings @ root


@dataclass(frozen=True)
class _ByCorrelation(Taper):
    """Weights on the gain itself, as weights on the readings' covariance would be indefinite."""

    threshold: float
    restore: Callable[[Array], Array]

    def cross(self, covariance: Covariance, gain: Spectrum) -> Array:
        cross = covariance.with_readings(gain.noise.whiten)
        directions, spreads = gain.directions, 1 + gain.variances
        variances = covariance.diagonals()[0].clip(0)
        samples = covariance.sample_size - 1
        along = cross @ directions
        entries = (along / spreads) @ directions.T

        squares = _shares(cross**2, np.outer(variances, directions**2 @ gain.variances)).clip(0, 1)
        of_correlation = _shares((1 - squares) ** 2 / samples, squares)
        # What the readings leave of each variance, by generalised cross-validation.
        left = (variances - along**2 @ (1 / spreads)).clip(0)
        left = np.minimum(variances, left / max(1 - gain.freedom / samples, 1 / samples) ** 2)
        errors = np.outer(left / samples, directions**2 @ (gain.variances / spreads**2))
        noise = np.minimum(of_correlation, _shares(errors, entries**2))
        weights = (1 - self.threshold**2 * noise).clip(0)
        return self.restore((weights * entries) @ directions * spreads)


def _shares(top: Array, bottom: Array) -> Array:
    """Return ``top / bottom``, which is huge where ``bottom`` is zero and ``top`` is not."""
    with np.errstate(over="ignore"):
        return np.asarray(np.minimum(top / np.maximum(bottom, np.finfo(float).tiny), 1e100))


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

    A reading may be uncorrelated with an unknown and still be needed, to cancel what disturbs
    another reading. So the gain's entry is also compared with its own standard error as a
    regression coefficient, and gets the larger of the two factors.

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

    Unknown constants and readings with no position are not localised, and neither is the part of
    the covariance that they explain.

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
        everywhere = np.flatnonzero(np.isnan(model.positions).any(axis=1))
        return _ByDistance(
            state=self(model.positions, places),
            readings=self(places, places),
            restore=model.constrain_changes,
            global_rows=everywhere if model.comm.allreduce(len(everywhere)) else None,
            global_readings=np.isnan(places).any(axis=1),
        )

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
