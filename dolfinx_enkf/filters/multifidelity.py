r"""The multifidelity ensemble Kalman filter.

It uses the coarser levels as control variates. With level 0 the finest and :math:`L` the coarsest,
the total variate is

.. math:: Z = \sum_{\ell < L} 2^{-\ell} (P_\ell - C_\ell / 2) + 2^{-L} P_L .

For two levels its covariance is equation (12) of the paper.

With an exact surrogate, :math:`\operatorname{cov}(Z)` is the members' covariance times
:math:`c = (1 + 2 \cdot 4^{-L}) / 3`, which is 1/2 for two levels. The paper's gain
:math:`Q (P + c \Sigma)^{-1}` is therefore the usual gain of :math:`\operatorname{cov}(Z) / c`.
The paper also perturbs the data with :math:`c \Sigma`, which leaves the members too narrow; the
consistent filter perturbs them with :math:`\Sigma`. After the update, every ensemble is moved to
the mean of :math:`Z`.
"""

from typing import Any

import numpy as np

from dolfinx_enkf import checks
from dolfinx_enkf.ensembles.covariance import Covariance, cov
from dolfinx_enkf.ensembles.ensemble import Ensemble, Level, Levels
from dolfinx_enkf.filters.multilevel import HierarchicalFilter


class MultifidelityEnKF(HierarchicalFilter):
    """The MF-EnKF; with the default surrogate, the aRB-MF-EnKF. See :class:`Filter`.

    Args:
        consistent: Perturb the data so that the filter tends to the Kalman filter. ``False`` gives
            the published perturbations. By default it is true, except in the filter as published.

    Example:
        >>> enkf = da.MultifidelityEnKF(model, sensors, prior, members=(4, 40))
        >>> *_, last = enkf.assimilate(observations)
    """

    def __init__(self, *problem: Any, consistent: bool | None = None, **options: Any) -> None:
        self._consistent = checks.optional_flag("consistent", consistent)
        super().__init__(*problem, **options)

    @property
    def consistent(self) -> bool:
        """Whether the data are perturbed with the whole error covariance."""
        return not self.published if self._consistent is None else self._consistent

    @property
    def perturbation(self) -> float:
        return 1.0 if self.consistent else self.tolerance_share()

    def tolerance_share(self) -> float:
        """Return ``c``: the paper bases the tolerance on the total variate's own trace."""
        return (1 + 2 * 4.0 ** (1 - len(self.members))) / 3

    def covariance(self, levels: Levels) -> Covariance:
        terms = (4.0**-k * cov(_variate(level)) for k, level in enumerate(levels))
        return 1 / self.tolerance_share() * sum(terms, Covariance())

    def recentre(self, levels: Levels) -> Levels:
        mean = np.sum([2.0**-k * _variate(level).mean() for k, level in enumerate(levels)], axis=0)
        return [level.map(lambda ensemble: ensemble.centred_on(mean)) for level in levels]


def _variate(level: Level) -> Ensemble:
    return level.principal if level.control is None else level.principal - 0.5 * level.control
