r"""The Kalman gain, in the eigenvectors of the readings' covariance.

Readings are whitened, so that their errors have the identity as covariance. Then, with the
eigenpairs :math:`(\lambda_i, w_i)` of :math:`P` that are not negative,

.. math:: K = \sum_i \frac{Q w_i w_i^T}{\lambda_i + 1},

which is the paper's projection of both :math:`P` and :math:`Q`.
"""

import copy
import math

import numpy as np
from scipy import linalg

from dolfinx_enkf.filters.analysis.localisation import Taper
from dolfinx_enkf.filters.covariance import Covariance
from dolfinx_enkf.filters.ensemble import Ensemble
from dolfinx_enkf.observations.noise import Noise
from dolfinx_enkf.parallel import Array
from dolfinx_enkf.reduction.bases.basis import Basis


class Gain:
    """The gain for one covariance estimate and one set of readings.

    Attributes:
        noise: The readings' errors.
        variances: The eigenvalues that are kept.
        directions: Their eigenvectors, in whitened readings.
    """

    def __init__(self, covariance: Covariance, noise: Noise, taper: Taper | None = None) -> None:
        self.noise = noise
        self._given_taper = taper
        self._taper = taper = taper and taper.fitted(covariance, noise)
        groups = covariance.groups
        # With fewer members and modes than readings, work in the space that they span.
        span = None if taper else covariance.reading_span(int(0.8 * len(noise.std)))
        if span is not None:
            space = groups.agreed(lambda: linalg.qr(noise.whiten(span), mode="economic")[0])
            reduce = noise.whiten_transposed(space).T
            matrix = covariance.of_readings(lambda y: reduce @ y)
        else:
            matrix = covariance.of_readings(lambda y: y)
            matrix = taper.among_readings(matrix) if taper else matrix
            matrix = noise.whiten(noise.whiten(matrix).T)
        values, vectors = groups.agreed(lambda: linalg.eigh(matrix, driver="evd"))
        kept = _usable(values, definite=covariance.definite and not taper)
        self.variances = values[kept].clip(0)
        self.directions = vectors[:, kept] if span is None else space @ vectors[:, kept]
        self._along = noise.whiten_transposed(self.directions).T
        self._set_states(covariance)

    def for_states(self, covariance: Covariance) -> "Gain":
        """Return the gain for other states, whose members have the same readings."""
        if self._taper is not self._given_taper:  # the readings' covariance depends on the states
            return Gain(covariance, self.noise, self._given_taper)
        other = copy.copy(self)
        other._set_states(covariance)
        return other

    def _set_states(self, covariance: Covariance) -> None:
        self._covariance = covariance
        self._projected: dict[Basis, Array] = {}
        self._cross: Array | None = None
        if (
            covariance.groups.world.size > 1
        ):  # it is collective, so it cannot wait for its first use
            _ = self.cross

    @property
    def cross(self) -> Array:
        """The covariance of the state with the readings along each direction."""
        if self._cross is None and self._taper is None:
            self._cross = self._covariance.with_readings(self.along)
        if self._cross is None:
            assert self._taper is not None
            self._cross = self._taper.cross(self._covariance, self)
        return self._cross

    @property
    def freedom(self) -> float:
        """The number of directions in which the data outweigh the members."""
        return float(np.sum(self.variances / (1 + self.variances)))

    def along(self, readings: Array) -> Array:
        """Return the whitened components of a block of readings along the directions."""
        return self._along @ readings

    def apply(self, ensemble: Ensemble, misfits: Array) -> Ensemble:
        """Move each member by the gain times its column of whitened misfits."""
        return self.add(ensemble, self.directions.T / (1 + self.variances[:, None]), misfits)

    def add(self, ensemble: Ensemble, amounts: Array, *more: Array) -> Ensemble:
        """Add ``cross @ amounts``, times any more factors; to reduced members, its projection."""
        if (basis := ensemble.basis) is not None:
            if basis not in self._projected:
                self._projected[basis] = ensemble.groups.dot(basis.dual, self.cross)
            factors = [self._projected[basis][: len(ensemble.values)]]
        elif self._transforms(ensemble):
            ((weight, _),) = self._covariance.terms
            mix = weight / (ensemble.size - 1) * self.along(ensemble.reading_anomalies).T
            factors = [ensemble.anomalies, mix]
        else:
            factors = [self.cross]
        change = np.linalg.multi_dot([*factors, amounts, *more])
        change += ensemble.values
        return ensemble.with_values(change)

    def _transforms(self, ensemble: Ensemble) -> bool:
        """Tell whether mixing an ensemble's own anomalies is cheaper than forming ``cross``."""
        alone = [e for _, e in self._covariance.terms] == [ensemble] and self._taper is None
        small = ensemble.size <= 1.25 * len(self.variances)
        return alone and small and ensemble.groups.world.size == 1

    def fit(self, innovation: Array) -> tuple[float, float]:
        """Return a whitened innovation's χ², and the log-determinant of its covariance."""
        inside = self.directions.T @ innovation
        outside = innovation - self.directions @ inside
        chi2 = outside @ outside + np.sum(inside**2 / (1 + self.variances))
        return float(chi2), float(np.log1p(self.variances).sum())

    def log_likelihood(self, chi2: float, log_determinant: float) -> float:
        """Return the log-density of the readings, given the results of a :meth:`fit`."""
        constant = len(self.noise.std) * math.log(2 * math.pi) + self.noise.log_determinant
        return -(chi2 + log_determinant + constant) / 2


def _usable(eigenvalues: Array, *, definite: bool) -> np.ndarray:
    """Return which eigenvalues to keep: those that are not negative, allowing for round-off."""
    round_off = 1e-14 * np.abs(eigenvalues).max(initial=0.0)
    if round_off > 1e-2:  # nearly exact data: a direction that is only round-off would be amplified
        return eigenvalues > round_off
    return (eigenvalues >= -round_off) | definite
