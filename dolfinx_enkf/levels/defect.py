"""The one measure of a cheap model's error: the same members after its steps and the model's."""

import functools

import numpy as np

from dolfinx_enkf.ensembles.covariance import cov
from dolfinx_enkf.ensembles.ensemble import Ensemble
from dolfinx_enkf.ensembles.measures import Measures
from dolfinx_enkf.ensembles.norms import Spread
from dolfinx_enkf.ensembles.spectrum import Spectrum
from dolfinx_enkf.observations.noise import Noise
from dolfinx_enkf.parallel import Array

MOST_CONTROL_ERROR = 0.5  # of the variance: a control variate that is worse adds to the noise
_SOLVER_VARIANCE = 1e-16  # of a part's squared norm: a smaller variance is the solver's own error


class Defect:
    """The difference between two forecasts of the same members.

    Args:
        measures: The model's norms.
        exact: The members after the model's steps.
        cheap: The members after the cheap model's steps.
        healthy: Which of this group's members count, by default all.
    """

    def __init__(
        self,
        measures: Measures,
        exact: Ensemble,
        cheap: Ensemble,
        healthy: np.ndarray | slice = slice(None),
    ) -> None:
        self._measures = measures
        with np.errstate(all="ignore"):
            self._gaps = (cheap.lift(cheap.values) - exact.lift(exact.values))[:, healthy]

    @functools.cached_property
    def mean_square(self) -> Spread:
        """The mean squared error in each part."""
        with np.errstate(all="ignore"):
            return self._measures.mean_square(self._gaps)

    @property
    def size(self) -> float:
        """The root mean square error of the state in L2."""
        return self._measures.l2(self.mean_square)

    @functools.cached_property
    def variance(self) -> Spread:
        """The same without the error that all the members share, which changes no covariance."""
        with np.errstate(all="ignore"):
            return variance_of(self._measures, self._gaps, floor=0.0)


def variance_of(measures: Measures, columns: Array, floor: float = _SOLVER_VARIANCE) -> Spread:
    """Return each part's variance among all groups' columns, plus a share of the mean's square."""
    groups = measures.groups
    sums = groups.sum(np.append(columns.sum(axis=1), columns.shape[1]))
    count = max(sums[-1], 1)
    mean = sums[:-1, None] / count
    own = measures.mean_square(columns - mean)
    sizes = measures.spread_of(mean) if floor else own
    unbiased = count / max(count - 1, 1)
    return Spread(
        own.pointwise,
        unbiased * own.l2 + floor * sizes.l2,
        unbiased * own.inner + floor * sizes.inner,
    )


def shares(errors: Array, variances: Array) -> Array:
    """Return each part's error over its variance, which is infinite for an error that is NaN."""
    with np.errstate(all="ignore"):
        ratios = np.where(errors == 0, 0.0, errors / variances)
    return np.asarray(np.nan_to_num(ratios, nan=np.inf, posinf=np.inf))


def reading_error(exact: Ensemble, cheap: Ensemble, many: Ensemble, noise: Noise) -> float:
    """Return a cheap model's error as the analysis feels it: its χ² per reading.

    Precise sensors resolve directions that hardly count in L2. Near one, the error is as large
    there as the innovations that the cheap level leads the filter to expect.

    Args:
        exact: Some observed members.
        cheap: The same members as the cheap model has advanced them.
        many: The cheap level's own observed ensemble.
        noise: The readings' errors.
    """
    spectrum = Spectrum(cov(many), noise)
    errors = noise.whiten(exact.reading_anomalies - cheap.reading_anomalies)
    chi2 = exact.groups.peers.allreduce(sum(spectrum.fit(error)[0] for error in errors.T))
    return float(chi2 / (max(exact.size - 1, 1) * len(errors)))
