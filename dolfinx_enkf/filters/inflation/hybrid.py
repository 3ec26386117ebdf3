r"""The default inflation, for the errors that the ensemble has missed.

The forecast error is taken to have the covariance :math:`\alpha P + \beta B`, where :math:`P` is
the ensemble's and :math:`B` is static. The weights are one and zero until the innovations prove
otherwise, so with a right prior and model this is the published filter. ``docs/default-filter.md``
gives the reasons for each step.
"""

import weakref
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dolfinx_enkf.filters.analysis.record import Analysis
from dolfinx_enkf.filters.ensemble import Ensemble, Level
from dolfinx_enkf.filters.inflation.classical import Inflation
from dolfinx_enkf.filters.inflation.likelihood import Likelihood, Weights
from dolfinx_enkf.filters.inflation.static import StaticCovariance
from dolfinx_enkf.filters.setup import Setup
from dolfinx_enkf.observations.noise import WiderNoise
from dolfinx_enkf.parallel import Array
from dolfinx_enkf.pde.kernels import blocks

# Evidence is twice the log of a likelihood ratio. Its mean is under one if the ensemble is right.
_SIGNIFICANT = 5.4  # about the 2% level for one window
_ALLOWANCE = 2.0  # evidence that each window is forgiven, in the running total ...
_TOTAL_EVIDENCE = 20.0  # ... which must reach this before the ensemble is overruled
_MOST_FOR_PARAMETERS = 2.0  # the same in one window for parameters, which gather it over many
_COLUMNS = 32  # members that stand for all in the unresolved error


class Hybrid(Inflation):
    """The default inflation, which has no settings.

    When the innovations call for it, it makes the analysis again with a wider covariance, which is
    partly static, and widens the members to match.

    Example:
        >>> both = [da.Hybrid(), da.RelaxToPriorSpread(0.5)]
        >>> enkf = da.EnKF(model, sensors, prior, members=8, inflation=both)
    """

    def __init__(self) -> None:
        self._statics: weakref.WeakKeyDictionary[Setup, StaticCovariance]
        self._statics = weakref.WeakKeyDictionary()

    def __repr__(self) -> str:
        return "Hybrid()"

    def __call__(self, analysis: Analysis) -> None:
        setup = analysis.setup
        gain = analysis.gain
        if setup not in self._statics:
            self._statics[setup] = StaticCovariance(setup, analysis.streams.seed)
        static = self._statics[setup]
        static.observe(analysis)
        ceiling = _ceiling(analysis, static)
        before = analysis.memory.pop("hybrid factors", np.ones(2))
        if analysis.chi2 <= len(analysis.innovation):  # the ensemble is wide enough
            _proven(0.0, analysis.memory)
            return
        variances = setup.variances(analysis.forecast[0].principal).l2
        room = _room(variances, ceiling)[_is_state(setup)].min()
        likelihood = Likelihood(
            analysis.innovation,
            (gain.variances, gain.directions),
            (static.variances, static.directions),
            widest=room,
        )
        weights = likelihood.best(setup.groups)
        # The factor that gives the members all of the readings' variance, its static part too:
        own = gain.variances.sum()
        added = weights.static * static.variances.sum()
        factor = max(weights.widening + added / own, 1.0) if own else 1.0
        if not _proven(weights.evidence, analysis.memory):
            return

        analysis.memory["hybrid ceiling"] = ceiling
        covariance = likelihood.covariance(weights.static)
        analysis.chi2, analysis.log_determinant = covariance.fit(weights.widening)

        def hybrid_gain(misfits: Array) -> Array:
            solved = covariance.solve(weights.widening, misfits)
            return _cross_covariance(analysis, static, weights, solved)

        _update(analysis, hybrid_gain, perturbation=1 / factor)
        _soften_for_earlier_states(analysis, static, weights)
        shares = _widen(analysis, _by_part(setup, factor, weights.widening), ceiling, before)
        left = static.left_by_analysis(weights.static, analysis.streams)
        analysis.unresolved = np.hstack([left, _columns(analysis, shares)])


def _soften_for_earlier_states(
    analysis: Analysis, static: StaticCovariance, weights: Weights
) -> None:
    """Count the error that the members missed as noise, since it says nothing of their past."""
    gain = analysis.gain
    parts = [
        (max(weights.widening - 1, 0.0) * gain.variances, gain.directions),
        (weights.static * static.variances, static.directions),
    ]

    def missed() -> Array:
        return np.asarray(sum((axes * variances) @ axes.T for variances, axes in parts))

    if analysis.kalman is not None:
        analysis.kalman = replace(analysis.kalman, noise=WiderNoise(gain.noise, missed))


def _widen(analysis: Analysis, factors: Array, ceiling: Array, before: Array) -> Array:
    """Widen the members, and return the multiple of their variance that they still lack, by part.

    They get no wider than the first forecast. Narrow members follow the model's tangent, and give
    a far better gain than wide ones, whose differences are mostly nonlinear noise.

    Args:
        analysis: The analysis.
        factors: What each part's variance is too small by.
        ceiling: See :func:`_ceiling`.
        before: In the last window, the factor that was new, and the one that was left open.
    """
    setup = analysis.setup
    variances = setup.variances(analysis.levels[0].principal).l2
    memory = analysis.memory
    room = _room(variances, ceiling)
    wanted = np.clip(factors, 1.0, room)
    given = np.minimum(wanted, _room(variances, memory["hybrid first"]))
    state = _is_state(setup)
    auxiliary = np.array([part.kind == "auxiliary" for part in setup.model.parts])
    for shares in (room, wanted, given):  # a velocity may start with no spread, and so no ceiling
        shares[auxiliary] = shares[state].min()
    analysis.scale_anomalies(setup.by_row(np.sqrt(given)))
    new = factors[state].max() / before[1]
    memory["hybrid factors"] = np.array([new, (wanted / given)[state].max()])
    # Members that were too narrow twice running are likely to be so again.
    again = _by_part(setup, max(min(new, before[0]), 1.0), 1.0)
    return np.asarray(np.minimum(wanted * again, room) / given - 1)


def _proven(evidence: float, memory: dict[str, Array]) -> bool:
    """Add a window's evidence to the running total, and tell whether both are enough."""
    before = memory.get("hybrid", np.zeros(1))[:1]
    memory["hybrid"] = total = np.clip(before + evidence - _ALLOWANCE, 0.0, 2 * _TOTAL_EVIDENCE)
    return evidence >= _SIGNIFICANT and total[0] >= _TOTAL_EVIDENCE


def _ceiling(analysis: Analysis, static: StaticCovariance) -> Array:
    """Return the most that each part's variance may be taken to be, also where no sensor looks.

    It is that of the first forecast, or of ``B`` at the size of the largest innovations that were
    acted on. That size leaves out the largest reading, which may be wild.
    """
    memory = analysis.memory
    if "hybrid first" not in memory:
        memory["hybrid first"] = analysis.setup.spread(analysis.forecast).l2
    squares = analysis.innovation**2 - 1
    expected = static.reading_variances
    kept = np.argsort(squares)[: max(len(squares) - 1, 1)]
    size = squares[kept].sum() / expected[kept].sum() if expected[kept].any() else 0.0
    return np.maximum(memory.get("hybrid ceiling", memory["hybrid first"]), size * static.traces)


def _room(now: Array, ceiling: Array) -> Array:
    """Return the factor, at least one, that takes each part's variance to its ceiling."""
    return np.divide(ceiling, now, out=np.ones(len(now)), where=now > 0).clip(1.0)


def _is_state(setup: Setup) -> np.ndarray:
    return np.array([part.kind == "state" for part in setup.model.parts])


def _by_part(setup: Setup, factor: float, widening: float) -> Array:
    """Return a factor on each part's variance. An error of the model is no parameter's fault."""
    parameter = [part.is_parameter for part in setup.model.parts]
    return np.where(parameter, min(widening, _MOST_FOR_PARAMETERS), factor)


def _columns(analysis: Analysis, shares: Array) -> Array:
    """Return a few columns whose covariance is a share of the members' in each part."""
    principal = analysis.levels[0].principal
    some = principal.lift(principal.first(_COLUMNS)) - principal.mean()
    count = min(some.shape[1], principal.size - 1)
    return analysis.setup.by_row(np.sqrt(shares / count))[:, None] * some


def _cross_covariance(
    analysis: Analysis, static: StaticCovariance, weights: Weights, solved: Array
) -> Array:
    """Return ``(α P + β B) Hᵀ`` times a block."""
    setup = analysis.setup
    gain = analysis.gain
    widening = weights.widening
    factors = setup.by_row(np.sqrt(widening * _by_part(setup, widening, widening)))
    product = factors[:, None] * (gain.cross @ (gain.directions.T @ solved))
    return product + weights.static * static.cross(solved) if weights.static else product


def _update(analysis: Analysis, gain: Callable[[Array], Array], perturbation: float) -> None:
    """Make the analysis again with another gain, and move every level to the principal mean.

    Args:
        analysis: The analysis.
        gain: Turns whitened misfits into changes of state.
        perturbation: The share of the sensors' error covariance with which data are perturbed.
    """
    readings = len(analysis.innovation)
    whiten = analysis.gain.noise.whiten
    mean = analysis.forecast[0].principal.mean() + gain(analysis.innovation[:, None])
    many = readings < sum(level.principal.size for level in analysis.forecast)
    model = analysis.setup.model
    analysis.levels = []  # makes room

    def in_pieces(misfits: Array) -> Array:
        changes = np.empty((model.size, misfits.shape[1]))
        for part in blocks.affordable(model.comm, *changes.shape):
            changes[:, part] = gain(misfits[:, part])
        return changes

    matrix = in_pieces(np.eye(readings)) if many else None

    def updated(number: int, level: Level) -> Level:
        white = analysis.streams.normal(f"data {number}", level.principal.members, readings)
        noise = np.sqrt(perturbation) * (white - level.principal.average(white))

        def moved(ensemble: Ensemble) -> Ensemble:
            misfits = noise - whiten(ensemble.reading_anomalies)
            changes = in_pieces(misfits) if matrix is None else matrix
            if ensemble.basis is not None:
                changes = ensemble.basis.project(changes, len(ensemble.values))
            changes = changes if matrix is None else changes @ misfits
            changes += ensemble.values
            if ensemble.frame is not None:
                return ensemble.with_values(changes).shifted(mean - ensemble.mean())
            changes += mean - ensemble.mean()
            return ensemble.with_values(changes)

        return level.map(moved)

    analysis.levels = [updated(number, level) for number, level in enumerate(analysis.forecast)]
