r"""The readings' covariance :math:`P`, by its eigenpairs.

Readings are whitened, so that their errors have the identity as covariance. A multilevel estimate
of :math:`P` can be indefinite. As in the paper, only the eigenpairs that are not negative are kept.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy import linalg

from dolfinx_enkf.ensembles.covariance import Covariance
from dolfinx_enkf.observations.noise import Noise
from dolfinx_enkf.parallel import Array


class Spectrum:
    """The eigenpairs of the whitened covariance of some readings.

    Args:
        covariance: That of observed ensembles.
        noise: The readings' errors.
        localise: Changes the readings' covariance matrix, if there is any localisation.

    Attributes:
        noise: The readings' errors.
    """

    def __init__(
        self, covariance: Covariance, noise: Noise, localise: Callable[[Array], Array] | None = None
    ) -> None:
        self.noise = noise
        groups = covariance.groups
        # With clearly fewer members and modes than readings, work in the space that they span.
        span = None if localise else covariance.reading_span(int(0.8 * len(noise.std)))
        if span is not None:
            space = groups.agreed(lambda: linalg.qr(noise.whiten(span), mode="economic")[0])
            reduce = noise.whiten_transposed(space).T
            matrix = covariance.of_readings(lambda y: reduce @ y)
        else:
            matrix = covariance.of_readings(lambda y: y)
            matrix = localise(matrix) if localise else matrix
            matrix = noise.whiten(noise.whiten(matrix).T)
        values, vectors = groups.agreed(lambda: linalg.eigh(matrix, driver="evd"))
        kept = _usable(values, definite=covariance.definite and not localise)
        directions = vectors[:, kept] if span is None else space @ vectors[:, kept]
        self._eigenpairs = values[kept].clip(0), directions

    @functools.cached_property
    def variances(self) -> Array:
        """The eigenvalues that are kept."""
        return self._eigenpairs[0]

    @functools.cached_property
    def directions(self) -> Array:
        """Their eigenvectors, in whitened readings."""
        return self._eigenpairs[1]

    @property
    def freedom(self) -> float:
        """The degrees of freedom for signal: the directions in which the data prevail."""
        return float(np.sum(self.variances / (1 + self.variances)))

    def along(self, readings: Array) -> Array:
        """Return the whitened components of a block of readings along the directions."""
        return self._along @ readings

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

    @functools.cached_property
    def _along(self) -> Array:
        return self.noise.whiten_transposed(self.directions).T


def _usable(eigenvalues: Array, *, definite: bool) -> np.ndarray:
    """Return which eigenvalues to keep: those that are not negative, allowing for round-off."""
    round_off = 1e-14 * np.abs(eigenvalues).max(initial=0.0)
    if round_off > 1e-2:  # nearly exact data: a direction that is only round-off would be amplified
        return eigenvalues > round_off
    return (eigenvalues >= -round_off) | definite
