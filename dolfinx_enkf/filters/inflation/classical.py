"""Covariance inflation. It has nothing to do with the paper's inflation of a basis.

Each level is inflated by its own principal ensemble's variance, because a multilevel estimate of
the variance does not show a principal and a control ensemble that grow together.
"""

from abc import ABC, abstractmethod

import numpy as np

from dolfinx_enkf import checks
from dolfinx_enkf.filters.analysis.record import Analysis
from dolfinx_enkf.filters.covariance import cov
from dolfinx_enkf.filters.ensemble import Level
from dolfinx_enkf.filters.setup import Setup
from dolfinx_enkf.parallel import Array, together
from dolfinx_enkf.priors.prior import Prior

_MEMORY = 20  # analyses over which the sensors must hold a variance in check
_BEYOND_CHANCE = 3.0  # standard errors by which they must do so, as the ceiling never falls again


class Inflation(ABC):
    """Changes the ensembles after an analysis. A filter applies a list of them in turn.

    What must last from one window to the next goes in ``analysis.memory`` or ``analysis.fields``,
    so that it is checkpointed and one object can serve many filters.

    Attributes:
        adds_spread: Whether it can part members that are identical.

    Example:
        >>> class Wider(da.Inflation):
        ...     def __call__(self, analysis):
        ...         analysis.scale_anomalies(np.full(analysis.setup.model.size, 1.02))
        >>> enkf = da.EnKF(model, sensors, prior, members=8, inflation=Wider())
    """

    adds_spread = True

    def check(self, setup: Setup) -> None:  # noqa: B027
        """Raise a ``ValueError`` if this cannot serve the problem."""

    @abstractmethod
    def __call__(self, analysis: Analysis) -> None:
        """Replace ``analysis.levels``."""


class Multiplicative(Inflation):
    """Multiplies the anomalies by ``factor``, up to a ceiling on the variance.

    The ceiling is the first forecast's variance. It rises only where the analyses remove more
    variance than inflation adds, so the spread stays bounded where no sensor looks.

    Example:
        >>> enkf = da.EnKF(model, sensors, prior, members=8, inflation=da.Multiplicative(1.05))
    """

    adds_spread = False

    def __init__(self, factor: float) -> None:
        self.factor = checks.within("the inflation factor", factor, 1.0, 10.0)

    def __call__(self, analysis: Analysis) -> None:
        if self.factor == 1:
            return
        for number, level in enumerate(analysis.levels):
            now = _variance(level)
            allowed = _capped(analysis, "multiplicative", number, now, self.factor**2 * now)
            analysis.scale_anomalies(np.sqrt(_ratio(allowed, now)), level=number)


class RelaxToPriorSpread(Inflation):
    """Gives back the share ``weight`` of the standard deviation that the analysis removed.

    Example:
        >>> relaxed = da.RelaxToPriorSpread(0.5)
        >>> enkf = da.EnKF(model, sensors, prior, members=8, inflation=relaxed)
    """

    adds_spread = False

    def __init__(self, weight: float) -> None:
        self.weight = checks.within("the relaxation weight", weight, 0.0, 1.0)

    def __call__(self, analysis: Analysis) -> None:
        if not self.weight:
            return
        for number, pair in enumerate(zip(analysis.forecast, analysis.levels, strict=True)):
            full = np.sqrt(_ratio(*map(_variance, pair)))
            analysis.scale_anomalies(np.minimum(1 + self.weight * (full - 1), full), level=number)


class Additive(Inflation):
    """Adds centred draws from ``distribution``, times ``scale``, to the members.

    The anomalies are then scaled back to a ceiling like that of :class:`Multiplicative`, which
    starts higher by the variance of one draw.

    Args:
        scale: The factor on the draws.
        distribution: A prior, whose mean is ignored. By default the filter's own.

    Example:
        >>> enkf = da.EnKF(model, sensors, prior, members=8, inflation=da.Additive(0.05))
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
        for number, block in enumerate(self._draws(analysis)):
            level = analysis.levels[number]
            levels = list(analysis.levels)
            draws = level.principal.with_states(block)
            levels[number] = level.map(draws.__add__)
            dose = _variance(Level(draws))
            analysis.levels = levels
            wanted = _variance(levels[number])
            allowed = _capped(analysis, "additive", number, _variance(level), wanted, dose)
            analysis.scale_anomalies(np.sqrt(_ratio(allowed, wanted)), level=number)

    def _draws(self, analysis: Analysis) -> list[Array]:
        """Return centred draws for each level, independent of those of any other ``Additive``."""
        setup = analysis.setup
        draws = []
        count = analysis.memory.get("additive draws", np.zeros(1)) + 1
        analysis.memory["additive draws"] = count
        for number, level in enumerate(analysis.levels):
            purpose = f"additive {int(count[0])} {number}"
            rngs = analysis.streams.generators(purpose, level.principal.members)
            with together(setup.groups.peers):
                block = self.scale * (self.distribution or setup.prior).deviations(rngs)
                block = setup.model.constrain_changes(block)
            draws.append(block - level.principal.average(block))
        return draws


def _capped(
    analysis: Analysis, name: str, level: int, now: Array, wanted: Array, margin: Array | float = 0
) -> Array:
    """Return the variance that a level may have after inflation.

    It is never above both the ceiling and the forecast's variance. So only the model can take a
    variance past the ceiling, and the ceiling follows only where the sensors hold it in check.

    Args:
        analysis: The analysis.
        name: The inflation's name, under which it keeps its ceiling.
        level: The level's number.
        now: The variance before inflation.
        wanted: The variance that inflation would give with no ceiling.
        margin: How far above the first forecast's variance the ceiling starts.
    """
    fields = analysis.fields
    forecast = _variance(analysis.forecast[level])

    def recent(what: str, value: Array) -> Array:
        key = f"{name} {what} {level}"
        fields[key] = (1 - 1 / _MEMORY) * fields.get(key, 0) + value / _MEMORY
        return fields[key]

    # The mean of recent gains of variance, since a single analysis removes some by chance.
    gained = np.log(_ratio(wanted, forecast).clip(1e-3, 1e3))
    standard_error = np.sqrt(recent("scatter", gained**2) / (2 * _MEMORY - 1))
    held = recent("balance", gained) < -_BEYOND_CHANCE * standard_error
    key = f"{name} ceiling {level}"
    ceiling = fields.get(key, forecast + margin)
    fields[key] = ceiling = np.where(held, np.maximum(ceiling, forecast), ceiling)
    return np.minimum(wanted, np.maximum(ceiling, np.minimum(now, forecast)))


def _variance(level: Level) -> Array:
    return np.asarray(cov(level.principal).diagonals()[0])


def _ratio(top: Array, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.ones(top.shape), where=bottom > 0)
