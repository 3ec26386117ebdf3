r"""The default inflation, for the errors that the ensemble has missed.

The forecast error is taken to have the hybrid covariance :math:`\alpha P + \beta B`, where
:math:`P` is the ensemble's and :math:`B` is static. The weights are one and zero until a CUSUM test
on the innovations shows otherwise, so a right prior and model are left alone.
``docs/default-filter.md`` gives the reasons for each step.
"""

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_enkf.ensembles.covariance import Covariance
from dolfinx_enkf.ensembles.ensemble import Ensemble
from dolfinx_enkf.ensembles.memory import OwnState
from dolfinx_enkf.ensembles.setup import Setup
from dolfinx_enkf.filters.analysis.gain import Gain
from dolfinx_enkf.filters.analysis.record import Analysis, Comparison
from dolfinx_enkf.filters.inflation.classical import Inflation
from dolfinx_enkf.filters.inflation.hybrid_gain import HybridGain
from dolfinx_enkf.filters.inflation.likelihood import Likelihood, Weights
from dolfinx_enkf.filters.inflation.static import COLUMNS, SeenCovariance, StaticCovariance
from dolfinx_enkf.observations.noise import WiderNoise
from dolfinx_enkf.parallel import Array
from dolfinx_enkf.priors.prior import Prior

# Evidence is twice the log of a likelihood ratio. Its mean is under one if the ensemble is right.
_SIGNIFICANT_EVIDENCE = 5.4  # in one window, which chance gives about once in fifty
_CUSUM_ALLOWANCE = 2.0  # taken from each window's evidence, so that chance does not add up
_CUSUM_THRESHOLD = 20.0  # which the sum must reach; chance takes thousands of windows to do so
# The largest factor on a parameter's variance in one analysis. Parameters keep what they gain, so
# a larger one would compound over the windows.
MAX_PARAMETER_INFLATION = 2.0


@dataclass(frozen=True)
class HybridState(OwnState):
    """What :class:`Hybrid` keeps between windows.

    Attributes:
        evidence: The CUSUM statistic.
        first: The variance of each part in the first forecast.
        ceiling: The most that each part's variance was taken to be when it last acted.
        new_factor: If it acted in the last window, the factor on the variance that was news then.
        open_factor: The factor that the members still lacked after that window.
    """

    evidence: float = 0.0
    first: Array | None = None
    ceiling: Array | None = None
    new_factor: float = 1.0
    open_factor: float = 1.0


@dataclass(frozen=True, kw_only=True, eq=False)
class HybridCovariance(Covariance):
    """``α P + β B``, where the terms are those of ``P``.

    Attributes:
        setup: The problem.
        static: ``B``, as the readings see it.
        weights: ``α`` and ``β``.
        widest: The largest ``α`` that was allowed.
        factor: The factor on the members' variance after the update, which allows for ``B`` too.
        past: The state before this window.
    """

    setup: Setup
    static: SeenCovariance
    weights: Weights
    widest: float
    factor: float
    past: HybridState

    def with_other_terms(self, gain: Gain) -> Gain:
        widening = self.weights.widening
        rows = self.setup.by_row(np.sqrt(widening * _by_part(self.setup, widening, widening)))
        hybrid = HybridGain(gain, self.static, self.weights, self.widest, rows, self)
        hybrid.perturbation = 1 / self.factor  # the members are widened by it afterwards
        return hybrid


class Hybrid(Inflation):
    """The default inflation, which has no settings.

    When the innovations call for it, it gives the analysis a wider covariance, which is partly
    static, and afterwards widens the members to match.

    Example:
        >>> both = [da.Hybrid(), da.RelaxToPriorSpread(0.5)]
        >>> enkf = da.EnKF(model, sensors, prior, members=8, inflation=both)
    """

    def __repr__(self) -> str:
        return "Hybrid()"

    def draws_from(self, setup: Setup) -> Prior:
        return setup.once(Hybrid, setup.prior.static)

    def before_gain(self, covariance: Covariance, comparison: Comparison) -> Covariance:
        return self._widened(covariance, comparison) if self._acts_first else covariance

    @property
    def _acts_first(self) -> bool:
        """A subclass with its own ``__call__`` decides there whether anything is done."""
        return type(self).__call__ is Hybrid.__call__

    def _widened(self, covariance: Covariance, comparison: Comparison) -> Covariance:
        setup, memory, innovation = comparison.setup, comparison.memory, comparison.innovation
        past = HybridState.recall(memory)
        if past.first is None:
            past = replace(past, first=setup.spread(comparison.forecast).l2)
        quiet = replace(past, new_factor=1.0, open_factor=1.0)
        gain = comparison.gain_for(covariance)
        if gain.fit(innovation)[0] <= len(innovation):  # the ensemble is wide enough
            replace(quiet, evidence=_cusum(past.evidence, 0.0)).keep(memory)
            return covariance

        seed = comparison.kalman.streams.seed
        static = setup.once(
            (StaticCovariance, seed), lambda: StaticCovariance(setup, self.draws_from(setup), seed)
        )
        seen = static.seen_in(comparison)
        ceiling = _ceiling(past, innovation, seen, static.traces)
        variances = setup.variances(comparison.forecast[0].principal).l2
        widest = _room(variances, ceiling)[setup.is_kind("state")].min()
        spectra = (gain.variances, gain.directions), (seen.variances, seen.directions)
        weights = Likelihood(innovation, *spectra, widest=widest).best(setup.groups)
        now = replace(quiet, evidence=_cusum(past.evidence, weights.evidence))
        if weights.evidence < _SIGNIFICANT_EVIDENCE or now.evidence < _CUSUM_THRESHOLD:
            now.keep(memory)
            return covariance

        replace(now, ceiling=ceiling).keep(memory)
        own, added = gain.variances.sum(), weights.static * seen.variances.sum()
        factor = max(weights.widening + added / own, 1.0) if own else 1.0
        return HybridCovariance(
            covariance.terms,
            setup=setup,
            static=seen,
            weights=weights,
            widest=widest,
            factor=factor,
            past=past,
        )

    def __call__(self, analysis: Analysis) -> None:
        # Inside a user's class this is reached only now, and so has the same update made again.
        if not (self._acts_first and any(one is self for one in analysis.consulted)):
            covariance = self._widened(analysis.covariance, analysis.comparison)
            if covariance is not analysis.covariance:
                analysis.repeat_with(covariance)
        hybrid = analysis.covariance
        if not isinstance(hybrid, HybridCovariance):
            return
        _move_to_principal_mean(analysis)
        _soften_for_earlier_states(analysis, hybrid)
        shares = _widen(analysis, hybrid)
        left = hybrid.static.left_by_analysis(hybrid.weights.static, analysis.streams)
        analysis.unresolved = np.hstack([left, _columns(analysis, shares)])


def _cusum(total: float, evidence: float) -> float:
    """Add a window's evidence to the running total, which is capped so that it can fall again."""
    return float(np.clip(total + evidence - _CUSUM_ALLOWANCE, 0.0, 2 * _CUSUM_THRESHOLD))


def _move_to_principal_mean(analysis: Analysis) -> None:
    """Give the cheap levels all of the static correction, of which their space holds only part."""
    principal = analysis.levels[0].principal
    mean = principal.mean()

    def moved(ensemble: Ensemble) -> Ensemble:
        return ensemble if ensemble is principal else ensemble.shifted(mean - ensemble.mean())

    analysis.levels = [level.map(moved) for level in analysis.levels]


def _soften_for_earlier_states(analysis: Analysis, hybrid: HybridCovariance) -> None:
    """Count the error that the members missed as noise, since it says nothing of their past."""
    kalman, weights, static = analysis.comparison.kalman, hybrid.weights, hybrid.static
    parts = [
        (max(weights.widening - 1, 0.0) * kalman.gain.variances, kalman.gain.directions),
        (weights.static * static.variances, static.directions),
    ]

    def missed() -> Array:
        return np.asarray(sum((axes * variances) @ axes.T for variances, axes in parts))

    analysis.kalman = replace(kalman, noise=WiderNoise(kalman.noise, missed))


def _widen(analysis: Analysis, hybrid: HybridCovariance) -> Array:
    """Widen the members, and return the multiple of their variance that they still lack, by part.

    They get no wider than the first forecast. Narrow members follow the model's tangent, and give
    a far better gain than wide ones, whose differences are mostly nonlinear noise.
    """
    setup, past = analysis.setup, hybrid.past
    now = HybridState.recall(analysis.memory)
    assert now.ceiling is not None and now.first is not None
    factors = _by_part(setup, hybrid.factor, hybrid.weights.widening)
    variances = setup.variances(analysis.levels[0].principal).l2
    room = _room(variances, now.ceiling)
    wanted = np.clip(factors, 1.0, room)
    given = np.minimum(wanted, _room(variances, now.first))
    state = setup.is_kind("state")
    for shares in (room, wanted, given):  # a velocity may start with no spread, and so no ceiling
        shares[setup.is_kind("auxiliary")] = shares[state].min()
    analysis.scale_anomalies(setup.by_row(np.sqrt(given)))
    new = factors[state].max() / past.open_factor
    replace(now, new_factor=new, open_factor=(wanted / given)[state].max()).keep(analysis.memory)
    # Members that were too narrow twice running are likely to be so again.
    again = _by_part(setup, max(min(new, past.new_factor), 1.0), 1.0)
    return np.asarray(np.minimum(wanted * again, room) / given - 1)


def _ceiling(past: HybridState, innovation: Array, seen: SeenCovariance, traces: Array) -> Array:
    """Return the most that each part's variance may be taken to be, also where no sensor looks.

    It is that of the first forecast, or of ``B`` at the size of the largest innovations that were
    acted on. That size leaves out the largest reading, which may be wild.
    """
    assert past.first is not None
    squares = innovation**2 - 1
    expected = seen.reading_variances
    kept = np.argsort(squares)[: max(len(squares) - 1, 1)]
    size = squares[kept].sum() / expected[kept].sum() if expected[kept].any() else 0.0
    return np.maximum(past.first if past.ceiling is None else past.ceiling, size * traces)


def _room(now: Array, ceiling: Array) -> Array:
    """Return the factor, at least one, that takes each part's variance to its ceiling."""
    return np.divide(ceiling, now, out=np.ones(len(now)), where=now > 0).clip(1.0)


def _by_part(setup: Setup, factor: float, widening: float) -> Array:
    """Return a factor on each part's variance. An error of the model is no parameter's fault."""
    parameter = setup.is_kind("constant", "field")
    return np.where(parameter, min(widening, MAX_PARAMETER_INFLATION), factor)


def _columns(analysis: Analysis, shares: Array) -> Array:
    """Return a few columns whose covariance is a share of the members' in each part."""
    principal = analysis.levels[0].principal
    some = principal.lift(principal.first(COLUMNS)) - principal.mean()
    count = min(some.shape[1], principal.size - 1)
    return analysis.setup.by_row(np.sqrt(shares / count))[:, None] * some
