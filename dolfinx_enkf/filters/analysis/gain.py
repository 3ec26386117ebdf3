r"""The Kalman gain :math:`K = Q (P + \Sigma)^{-1}`, in the eigenvectors of :math:`P`.

Readings are whitened, so :math:`\Sigma` is the identity. With the eigenpairs
:math:`(\lambda_i, w_i)` of :math:`P` that are not negative,

.. math:: K = \sum_i \frac{Q w_i w_i^T}{\lambda_i + 1},

which is the paper's projection of both :math:`P` and :math:`Q`, after its equation (11).
"""

import copy

import numpy as np

from dolfinx_enkf.ensembles.covariance import Covariance
from dolfinx_enkf.ensembles.ensemble import Ensemble
from dolfinx_enkf.ensembles.spectrum import Spectrum
from dolfinx_enkf.filters.analysis.localisation import Taper
from dolfinx_enkf.observations.noise import Noise
from dolfinx_enkf.parallel import Array


class Gain(Spectrum):
    """The gain for one covariance estimate and one set of readings.

    Attributes:
        noise: The readings' errors.
        perturbation: A factor on the share of their covariance with which data are perturbed.
    """

    perturbation = 1.0

    def __init__(self, covariance: Covariance, noise: Noise, taper: Taper | None = None) -> None:
        self._given_taper = taper
        self._taper = taper = taper and taper.fitted(covariance, noise)
        super().__init__(covariance, noise, taper.among_readings if taper else None)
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
        self._restricted: dict[object, Array] = {}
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

    def apply(self, ensemble: Ensemble, misfits: Array) -> Ensemble:
        """Move each member by the gain times its column of whitened misfits."""
        return self.add(ensemble, self.directions.T / (1 + self.variances[:, None]), misfits)

    def add(self, ensemble: Ensemble, amounts: Array, *more: Array) -> Ensemble:
        """Add ``cross @ amounts``, times any more factors, projected on the members' space."""
        if self._transforms(ensemble):
            ((weight, _),) = self._covariance.terms
            mix = weight / (ensemble.size - 1) * self.along(ensemble.reading_anomalies).T
            factors = [ensemble.anomalies, mix]
        else:
            if (key := ensemble.space_key) not in self._restricted:
                self._restricted[key] = ensemble.restrict_shared(self.cross)
            factors = [self._restricted[key]]
        change = np.linalg.multi_dot([*factors, amounts, *more])
        change += ensemble.values
        return ensemble.with_values(change)

    def _transforms(self, ensemble: Ensemble) -> bool:
        """Tell whether mixing the ensemble's own anomalies, as the ETKF does, is cheaper."""
        alone = [e for _, e in self._covariance.terms] == [ensemble] and self._taper is None
        small = ensemble.size <= 1.25 * len(self.variances)
        return alone and small and ensemble.frame is None and ensemble.groups.world.size == 1
