"""The ensemble Kalman filter."""

from collections.abc import Sequence

from dolfinx_enkf.ensembles.covariance import Covariance, cov
from dolfinx_enkf.ensembles.ensemble import Levels
from dolfinx_enkf.filters.filter import Filter


class EnKF(Filter):
    """The filter with one level. ``members`` is a number; see :class:`Filter` for the rest.

    With ``surrogate=FixedBasis(...)`` all members are reduced, which is the paper's RB-EnKF.

    Example:
        >>> enkf = da.EnKF(model, sensors, prior, members=32)
        >>> [estimate.time for estimate in enkf.assimilate(observations)]
        [0.0, 0.1]
    """

    def covariance(self, levels: Levels) -> Covariance:
        return cov(levels[0].principal)

    def _sizes(self, members: int | Sequence[int]) -> tuple[int, ...]:
        sizes = super()._sizes(members)
        if len(sizes) > 1:
            raise ValueError("EnKF has one level, so members is a number; see MultilevelEnKF")
        return sizes
