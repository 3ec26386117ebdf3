r"""The multilevel ensemble Kalman filter.

Its covariance is a telescoping sum over the levels,

.. math:: C = \sum_\ell \operatorname{cov}(P_\ell) - \operatorname{cov}(C_\ell),

which for two levels is principal, less control, plus ancillary: equation (9) of the paper. The sum
can be indefinite, so the gain keeps only the directions in which the readings' covariance is not
negative. Every member then takes :math:`K (d + \eta - H x)`, projected on its level's space, and a
control member shares the perturbation :math:`\eta` of its principal member.

In that sum the control members only cancel the principal ones, so the gain is not fitted to them,
and with precise sensors it can throw them far off. The pooled filter counts each control ensemble
as a sample of the next level too. With an exact surrogate it is then the EnKF of all the members.
"""

from collections.abc import Iterator, Sequence
from typing import Any

from dolfinx_enkf import checks
from dolfinx_enkf.ensembles.covariance import Covariance, cov
from dolfinx_enkf.ensembles.ensemble import Ensemble, Levels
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
    """The ML-EnKF; with the default surrogate, the aRB-ML-EnKF. See :class:`Filter`.

    Args:
        pooled: Weight the levels by their sizes, and move all of them to the weighted mean before
            and after the update. By default it is true, except in the filter as published.

    Example:
        >>> enkf = da.MultilevelEnKF(model, sensors, prior, members=(4, 40))
        >>> *_, last = enkf.assimilate(observations)
    """

    _pooled: bool | None = None

    def __init__(self, *problem: Any, pooled: bool | None = None, **options: Any) -> None:
        self._pooled = checks.optional_flag("pooled", pooled)
        super().__init__(*problem, **options)

    @property
    def pooled(self) -> bool:
        """Whether the control members count as a sample of the next level."""
        return not self.published if self._pooled is None else self._pooled

    def covariance(self, levels: Levels) -> Covariance:
        return sum((weight * cov(e) for weight, e in self._terms(levels)), Covariance())

    def recentre(self, levels: Levels) -> Levels:
        if not self.pooled:
            return levels
        mean = sum(weight * ensemble.mean() for weight, ensemble in self._terms(levels))
        return [level.map(lambda e: e.shifted(mean - e.mean())) for level in levels]

    recentre_forecast = recentre

    def _terms(self, levels: Levels) -> Iterator[tuple[float, Ensemble]]:
        """Yield the telescoping sum. Pooled, a term's weight is the share of members from it on."""
        everyone = sum(level.principal.size for level in levels)
        weight = 1.0
        for level in levels:
            yield weight, level.principal
            if level.control is not None:
                weight -= self.pooled * level.principal.size / everyone
                yield -weight, level.control
