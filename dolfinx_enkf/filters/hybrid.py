r"""The default inflation: a static covariance for the errors that the ensemble has missed.

The forecast error is taken to have the covariance :math:`P + \beta B`, where :math:`P` is the
ensemble's and :math:`B` is static. The weight is zero until the innovations prove otherwise, so
with a right prior and model this is the published filter. ``docs/default-filter.md`` gives the
reasons for each step.
"""

import weakref
from dataclasses import astuple, dataclass

import numpy as np

from dolfinx_enkf.filters.analysis import Analysis
from dolfinx_enkf.filters.inflation import Inflation, Multiplicative
from dolfinx_enkf.filters.likelihood import Likelihood
from dolfinx_enkf.filters.setup import Setup
from dolfinx_enkf.filters.state import spread_along
from dolfinx_enkf.filters.static import StaticCovariance
from dolfinx_enkf.parallel import Array, total

# Evidence is twice the log of a likelihood ratio. Its mean is 1/2 if the ensemble is right.
_SIGNIFICANT = 5.4  # the 1% level for one window
_ALLOWANCE = 2.0  # evidence that each window is forgiven, in the running total ...
_PROOF = 20.0  # ... which must reach this before the ensemble is overruled
_LEARNING_RATE = 0.2  # per analysis, in the running correlation of the increments
_MOST_CORRELATED = 0.98


@dataclass
class _Belief:
    """What the innovations so far say of the error that the ensemble has missed."""

    doubt: float = 0.0  # the running total of the evidence
    pooled: float = 0.0  # the weight, estimated from the windows since the last correction
    variance: float = 0.0  # the variance of that estimate
    correlation: float = 0.0  # between one increment of the mean and the next
    hidden: float = 0.0  # the weight of the static error that is still there

    @property
    def persistence(self) -> float:
        return float(np.clip(self.correlation, 0.0, _MOST_CORRELATED))

    def corrected(
        self, likelihood: Likelihood, weight: float, cosine: float, signal: float
    ) -> None:
        """Learn from a correction. One that is mostly noise says little about persistence."""
        self.correlation += _LEARNING_RATE * signal * (cosine - self.correlation)
        _, information = likelihood.near_zero()
        self.variance = min(weight**2, 1 / information) if information else weight**2
        self.pooled = min(weight, np.sqrt(_PROOF * self.variance))
        self._hide(weight)

    def quiet(self, likelihood: Likelihood) -> None:
        """Learn from a window that showed nothing, though a smaller error may remain."""
        slope, information = likelihood.near_zero()
        self.variance /= 1 + self.variance * information
        self.pooled += self.variance * (slope - information * self.pooled)
        # One standard error could hide in the noise. The estimate counts only beyond chance.
        error = np.sqrt(self.variance)
        self._hide(error + max(self.pooled - np.sqrt(_SIGNIFICANT) * error, 0.0))

    def _hide(self, weight: float) -> None:
        # A persistent error does not vanish because the sensors miss it for one window.
        self.hidden = max(weight, self.persistence / 2 * self.hidden)


class Hybrid(Inflation):
    """The default inflation, which has no settings.

    It corrects the mean with a static covariance when the innovations call for it, and counts the
    error that this leaves in the reported spread.
    """

    def __init__(self) -> None:
        self._statics: weakref.WeakKeyDictionary[Setup, StaticCovariance]
        self._statics = weakref.WeakKeyDictionary()

    def __repr__(self) -> str:
        return "Hybrid()"

    def __call__(self, analysis: Analysis) -> None:
        setup, gain = analysis.setup, analysis.gain
        if setup not in self._statics:
            self._statics[setup] = StaticCovariance(setup, analysis.streams.seed)
        static = self._statics[setup]
        static.look(analysis)
        likelihood = Likelihood(
            analysis.innovation,
            (gain.variances, gain.directions),
            (static.variances, static.directions),
        )
        weight, for_static = setup.groups.agreed(likelihood.best)
        widening, for_widening = setup.groups.agreed(likelihood.best_widening)
        evidence = max(for_static, for_widening)
        belief = _Belief(*analysis.memory.get("hybrid", ()))
        belief.doubt = float(np.clip(belief.doubt + evidence - _ALLOWANCE, 0.0, 2 * _PROOF))
        if evidence >= _SIGNIFICANT and belief.doubt >= _PROOF:
            analysis.chi2, analysis.log_determinant, solved = likelihood.fit(weight)
            # The ensemble knows how the fields hang together, so it has the benefit of the doubt.
            if for_static >= for_widening + _PROOF:
                correction, revision = _overruling(analysis, static, weight, solved)
            else:
                correction, revision = _following(analysis, static, weight), np.zeros(1)
                Multiplicative(widening**0.25)(analysis)  # half of the way: the factor is noisy
            signal = evidence / (evidence + len(analysis.innovation))  # the rest is noise
            increment = _move(analysis, correction + revision, np.sqrt(1 - signal) * correction)
            belief.corrected(
                likelihood, weight, _correlation_with_last(analysis, increment), signal
            )
        else:
            analysis.fields.pop("increment", None)
            belief.quiet(likelihood)
        analysis.memory["hybrid"] = np.array(astuple(belief))
        if belief.hidden:
            # An error that takes many windows to show is that many times larger than it looks.
            windows = (1 + belief.persistence) / (1 - belief.persistence)
            left = static.left_by_analysis(belief.hidden, analysis.streams)
            analysis.unresolved = np.sqrt(windows) * left


def _overruling(
    analysis: Analysis, static: StaticCovariance, weight: float, solved: Array
) -> tuple[Array, Array]:
    """Return the hybrid gain's static increment, and how it revises the ensemble's own."""
    gain = analysis.gain
    applied = gain.directions.T @ analysis.innovation / (1 + gain.variances)
    revision = gain.cross @ (gain.directions.T @ solved - applied)[:, None]
    return weight * static.cross(solved[:, None]), revision


def _following(analysis: Analysis, static: StaticCovariance, weight: float) -> Array:
    """Return the static increment for the misfit that the ensemble's own analysis has left."""
    gain, innovation = analysis.gain, analysis.innovation
    removed = gain.directions.T @ innovation * gain.variances / (1 + gain.variances)
    return static.increment(weight, (innovation - gain.directions @ removed)[:, None])


def _move(analysis: Analysis, shift: Array, noise: Array) -> Array:
    """Move every ensemble to the principal mean plus ``shift``, and return the whole increment.

    The ``noise`` in that shift is a new error in a known direction, so the members take it up.
    """
    mean = analysis.levels[0].principal.mean() + shift
    levels = [level.map(lambda e: e.shifted(mean - e.mean())) for level in analysis.levels]
    analysis.levels = spread_along(levels, noise, analysis.streams, "correction")
    return mean - analysis.forecast[0].principal.mean()


def _correlation_with_last(analysis: Analysis, increment: Array) -> float:
    """Return the cosine between this increment and the last, averaged over the model's fields."""
    setup, last = analysis.setup, analysis.fields.get("increment")
    analysis.fields["increment"] = increment[:, 0]
    if last is None:
        return 0.0
    pair = np.column_stack([increment, last])
    images = setup.norms[0].apply(pair)
    fields = [part.rows for part in setup.model.parts if part.kind == "state"]
    grams = total(setup.model.comm, [pair[rows].T @ images[rows] for rows in fields])
    lengths = np.sqrt(grams[:, 0, 0] * grams[:, 1, 1])
    return float(np.mean(grams[:, 0, 1] / np.where(lengths > 0, lengths, 1.0)))
