"""Covariance inflation. It has nothing to do with the paper's inflation of a basis."""

from abc import ABC, abstractmethod

import numpy as np

from dolfinx_enkf import checks
from dolfinx_enkf.filters.analysis import Analysis
from dolfinx_enkf.filters.setup import Setup
from dolfinx_enkf.parallel import Array, together
from dolfinx_enkf.priors.prior import Prior


class Inflation(ABC):
    """Changes the ensembles after an analysis. A filter applies a list of them in turn.

    What must last from one window to the next goes in ``analysis.memory`` or ``analysis.fields``,
    so that it is checkpointed and one object can serve many filters.

    Attributes:
        adds_spread: Whether it can part members that are identical.
    """

    adds_spread = True

    def check(self, setup: Setup) -> None:  # noqa: B027
        """Raise a ``ValueError`` if this cannot serve the problem."""

    @abstractmethod
    def __call__(self, analysis: Analysis) -> None:
        """Replace ``analysis.levels``."""


class Multiplicative(Inflation):
    """Multiplies the anomalies by ``factor``, up to a ceiling on the variance.

    The ceiling is the first forecast's variance. It rises only where an analysis removes more
    variance than inflation adds, so the spread stays bounded where no sensor looks.
    """

    adds_spread = False

    def __init__(self, factor: float) -> None:
        self.factor = checks.within("the inflation factor", factor, 1.0, 10.0)

    def __call__(self, analysis: Analysis) -> None:
        if self.factor == 1:
            return
        variance = analysis.variance()
        ceiling = _ceiling(analysis, self.factor**2 * variance)
        analysis.scale_anomalies(np.sqrt(_ratio(ceiling, variance)).clip(1.0, self.factor))


class RelaxToPriorSpread(Inflation):
    """Gives back the share ``weight`` of the standard deviation that the analysis removed."""

    adds_spread = False

    def __init__(self, weight: float) -> None:
        self.weight = checks.within("the relaxation weight", weight, 0.0, 1.0)

    def __call__(self, analysis: Analysis) -> None:
        if self.weight:
            lost = np.sqrt(_ratio(analysis.forecast_variance, analysis.variance())).clip(1.0) - 1
            analysis.scale_anomalies(1 + self.weight * lost)


class Additive(Inflation):
    """Adds centred draws from ``distribution``, times ``scale``, to the members.

    The draws shrink where the variance would pass the ceiling of :class:`Multiplicative` by more
    than that of one draw.

    Args:
        scale: The factor on the draws.
        distribution: A prior, whose mean is ignored. By default the filter's own.
    """

    def __init__(self, scale: float = 1.0, distribution: Prior | None = None) -> None:
        self.scale = checks.positive("scale", scale, or_zero=True)
        self.distribution = distribution
        self.adds_spread = self.scale > 0 and distribution is not None

    def check(self, setup: Setup) -> None:
        given = self.distribution
        if given is not None and not (isinstance(given, Prior) and given.model is setup.model):
            raise ValueError("Additive needs a prior that was built on the filter's model")

    def __call__(self, analysis: Analysis) -> None:
        if not self.scale:
            return
        draws, model = self._draws(analysis), analysis.setup.model
        dose = analysis.levels[-1].principal.average(draws[-1] ** 2)[:, 0]
        variance = analysis.variance()
        room = _ceiling(analysis, variance + dose) + dose - variance
        shares = np.sqrt(_ratio(room.clip(0), dose)).clip(max=1.0)[:, None]
        analysis.levels = [
            level.map(level.principal.with_states(model.constrain_changes(shares * block)).__add__)
            for level, block in zip(analysis.levels, draws, strict=True)
        ]

    def _draws(self, analysis: Analysis) -> list[Array]:
        """Return centred draws for each level, independent of those of any other ``Additive``."""
        setup, draws = analysis.setup, []
        count = analysis.memory.get("additive draws", np.zeros(1)) + 1
        analysis.memory["additive draws"] = count
        for number, level in enumerate(analysis.levels):
            purpose = f"additive {int(count[0])} {number}"
            rngs = analysis.streams.generators(purpose, level.principal.members)
            with together(setup.groups.peers):
                block = self.scale * (self.distribution or setup.prior).deviations(rngs)
            draws.append(block - level.principal.average(block))
        return draws


def _ceiling(analysis: Analysis, inflated: Array) -> Array:
    """Return the variance that inflation may reach, raised where the sensors keep it in check."""
    forecast = analysis.forecast_variance
    ceiling = analysis.fields.get("ceiling", forecast)
    analysis.fields["ceiling"] = np.where(
        inflated <= forecast, np.maximum(ceiling, forecast), ceiling
    )
    return analysis.fields["ceiling"]


def _ratio(top: Array, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.ones(top.shape), where=bottom > 0)
