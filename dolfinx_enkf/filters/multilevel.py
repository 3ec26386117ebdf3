r"""The multilevel ensemble Kalman filter.

Its covariance is a telescoping sum over the levels,

.. math:: C = \sum_\ell \operatorname{cov}(P_\ell) - \operatorname{cov}(C_\ell),

which for two levels is principal, less control, plus ancillary. The sum can be indefinite, so the
gain keeps only the directions in which the readings' covariance is not negative. Every member then
takes :math:`K (d + \eta - H x)`, projected on its basis if it has one, and a control member shares
the perturbation :math:`\eta` of its principal member.
"""

from collections.abc import Sequence

from dolfinx_enkf.filters.covariance import Covariance, cov
from dolfinx_enkf.filters.ensemble import Levels
from dolfinx_enkf.filters.filter import Filter


class HierarchicalFilter(Filter):
    """A filter that needs at least two levels."""

    def _sizes(self, members: int | Sequence[int]) -> tuple[int, ...]:
        sizes = super()._sizes(members)
        if len(sizes) < 2:
            raise ValueError(
                f"{type(self).__name__} needs members for at least two levels, such as (48, 1200); "
                "EnKF has one"
            )
        return sizes


class MultilevelEnKF(HierarchicalFilter):
    """The ML-EnKF; with the default surrogate, the aRB-ML-EnKF. See :class:`Filter`."""

    def covariance(self, levels: Levels) -> Covariance:
        return sum((cov(level.principal) - cov(level.control) for level in levels), Covariance())
