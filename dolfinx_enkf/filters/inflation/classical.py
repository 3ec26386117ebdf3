"""Covariance inflation. It has nothing to do with the paper's inflation of a basis.

Each level is inflated by its own principal ensemble's variance, because a multilevel estimate of
the variance does not show a principal and a control ensemble that grow together.
"""

from abc import ABC
from dataclasses import dataclass

import numpy as np

from dolfinx_enkf import checks
from dolfinx_enkf.ensembles.covariance import Covariance, cov
from dolfinx_enkf.ensembles.ensemble import Level
from dolfinx_enkf.ensembles.memory import OwnState
from dolfinx_enkf.ensembles.setup import Setup
from dolfinx_enkf.filters.analysis.record import Analysis, Comparison
from dolfinx_enkf.parallel import Array, together
from dolfinx_enkf.priors.prior import Prior

# A ceiling on the variance rises only where the sensors have held the variance in check. It never
# falls again, so that must be shown over many analyses, and by several standard errors.
_AVERAGED_ANALYSES = 20
_STANDARD_ERRORS = 3.0


class Inflation(ABC):  # noqa: B024
    """Changes the covariance before an analysis, or the members after it.

    A subclass writes :meth:`before_gain`, ``__call__`` or both. A filter applies a list of them in
    turn. What must last between windows is an :class:`OwnState` in ``analysis.memory`` or
    ``analysis.fields``, so that it is checkpointed and one object can serve many filters.

    Attributes:
        adds_spread: Whether it can part members that are identical.
        any_space: As for :class:`Update`.

    Example:
        >>> class Wider(da.Inflation):
        ...     def __call__(self, analysis):
        ...         analysis.scale_anomalies(np.full(analysis.setup.model.size, 1.02))
        >>> enkf = da.EnKF(model, sensors, prior, members=8, inflation=Wider())
    """

    adds_spread = True
    any_space = False

    def check(self, setup: Setup) -> None:  # noqa: B027
        """Raise a ``ValueError`` if this cannot serve the problem."""

    def draws_from(self, setup: Setup) -> Prior | bool:
        """Return the distribution that it adds to the members, or else ``adds_spread``."""
        return self.adds_spread

    def before_gain(self, covariance: Covariance, comparison: Comparison) -> Covariance:
        """Return the covariance from which the gain is to be formed."""
        return covariance

    def __call__(self, analysis: Analysis) -> None:  # noqa: B027
        """Replace ``analysis.levels``."""


@dataclass(frozen=True)
class AdditiveDraws(OwnState):
    """How often any :class:`Additive` has drawn in this run, which sets the next random stream."""

    count: int = 0


@dataclass(frozen=True)
class VarianceCeiling(OwnState):
    """What bounds one inflation on one level, row by row.

    Attributes:
        ceiling: The variance beyond which it does not inflate.
        balance: The recent mean of the logarithm of the variance that each window has gained.
        scatter: The recent mean of the square of that logarithm.
    """

    ceiling: Array | None = None
    balance: Array | None = None
    scatter: Array | None = None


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

    This is the relaxation to prior spread (RTPS) of Whitaker and Hamill.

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

    def draws_from(self, setup: Setup) -> Prior | bool:
        return self.adds_spread and (self.distribution or setup.prior)

    def __call__(self, analysis: Analysis) -> None:
        if not self.scale:
            return
        for number, block in enumerate(self._draws(analysis)):
            level = analysis.levels[number]
            levels = list(analysis.levels)
            levels[number] = level.map(lambda ensemble: ensemble.moved(block))  # noqa: B023
            dose = _variance(Level(level.principal.with_states(block)))
            analysis.levels = levels
            wanted = _variance(levels[number])
            allowed = _capped(analysis, "additive", number, _variance(level), wanted, dose)
            analysis.scale_anomalies(np.sqrt(_ratio(allowed, wanted)), level=number)

    def _draws(self, analysis: Analysis) -> list[Array]:
        """Return centred draws for each level, independent of those of any other ``Additive``."""
        setup = analysis.setup
        draws = []
        count = AdditiveDraws.recall(analysis.memory).count + 1
        AdditiveDraws(count).keep(analysis.memory)
        for number, level in enumerate(analysis.levels):
            purpose = f"additive {count} {number}"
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
    past = VarianceCeiling.recall(analysis.fields, f"{name} {level}")
    forecast = _variance(analysis.forecast[level])

    def recent(mean: Array | None, value: Array) -> Array:
        earlier = 0.0 if mean is None else mean
        return (1 - 1 / _AVERAGED_ANALYSES) * earlier + value / _AVERAGED_ANALYSES

    # The mean of recent gains of variance, since a single analysis removes some by chance.
    gained = np.log(_ratio(wanted, forecast).clip(1e-3, 1e3))
    balance, scatter = recent(past.balance, gained), recent(past.scatter, gained**2)
    held = balance < -_STANDARD_ERRORS * np.sqrt(scatter / (2 * _AVERAGED_ANALYSES - 1))
    ceiling = forecast + margin if past.ceiling is None else past.ceiling
    ceiling = np.where(held, np.maximum(ceiling, forecast), ceiling)
    VarianceCeiling(ceiling, balance, scatter).keep(analysis.fields, f"{name} {level}")
    return np.minimum(wanted, np.maximum(ceiling, np.minimum(now, forecast)))


def _variance(level: Level) -> Array:
    """On a basis, round-off can leave a row that does not vary a variance below zero."""
    return np.asarray(cov(level.principal).diagonals()[0]).clip(0)


def _ratio(top: Array, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.ones(top.shape), where=bottom > 0)
