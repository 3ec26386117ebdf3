r"""Estimate the noise levels from a filter's own innovations, by maximum likelihood.

The unknowns are the logarithms of a factor on each source of noise. Beside the filter, one copy for
each factor runs with that factor a little larger, and with the same random numbers. Their
differences give the derivatives of the innovation :math:`d` and of its covariance :math:`S`, and so
the likelihood's gradient and Fisher's information

.. math:: I_{ij} = \partial_i d^T S^{-1} \partial_j d
   + \tfrac12 \operatorname{tr}(S^{-1} \partial_i S S^{-1} \partial_j S).

The first term tells the sensors' noise from the model's, as each wrong ratio of the two leaves the
innovations correlated in time. The factors take a step of Fisher's scoring after each pass through
the whole record. Steps after parts of it would follow its seasons, and could lose a source of noise
in a quiet one.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg, optimize

from dolfinx_enkf.ensembles.state import State
from dolfinx_enkf.filters.analysis.record import Analysis
from dolfinx_enkf.filters.cycle import Row, Window
from dolfinx_enkf.parallel import Array, Groups, warn

_MOST_PASSES = 12  # over twice what the scoring needs when it converges
_SETTLED = 0.15  # a relative change that is too small to need another pass
_DIFFERENCE = 0.05  # in a logarithm: far above the solvers' error, and nearly linear
_CHANGES = (1 / 16, 100.0)  # the least and the greatest factor on a variance in one step
_MOST_DEVIATIONS = 5.0  # standard deviations of χ², to which a larger one is cut
_DAMPING = 0.1  # information that keeps a factor in place if the data say nothing of it

type Stepper = Callable[[State | None, Row, bool], Window]


@dataclass(frozen=True)
class NoiseSearch:
    """Finds the likeliest factors.

    Attributes:
        filter_with: Returns the step through one window, given the factors. It takes a state,
            or ``None`` for the prior; a row; and whether to reject outliers.
        count: How many factors there are.
        groups: The ranks.
    """

    filter_with: Callable[[Array], Stepper]
    count: int
    groups: Groups

    def __call__(self, rows: Sequence[Row]) -> Iterator[Array]:
        """Yield the factors after each pass, until they settle."""
        logarithms = last = np.zeros(self.count)
        for _ in range(_MOST_PASSES):
            step, settled = self.groups.agreed(partial(_step, *self._pass(rows, logarithms)))
            # A model that is wrong can make the information too small, and the steps swing.
            last = np.where(step * last < 0, step / 2, step)
            logarithms = logarithms + last
            yield np.exp(logarithms)
            if settled:
                return
        message = f"the noise levels were still changing after {_MOST_PASSES} passes"
        warn(self.groups.world, message, UserWarning)

    def _pass(self, rows: Sequence[Row], logarithms: Array) -> tuple[Array, Array]:
        """Return the log-likelihood's gradient, and the information."""
        shifts = np.vstack([np.zeros(self.count), _DIFFERENCE * np.eye(self.count)])
        filters = [self.filter_with(np.exp(logarithms + shift)) for shift in shifts]
        gradient = np.zeros(self.count)
        information = np.zeros((self.count, self.count))
        states: list[State | None] = [None] * len(filters)
        for row in rows:
            made = _side_by_side(filters, states, row)
            states = [window.estimate.kept() for window in made]
            if analyses := [one.analysis for one in made if one.analysis is not None]:
                slope, curvature = _score(analyses)
                gradient += slope
                information += curvature
        return gradient, information


def _step(gradient: Array, information: Array) -> tuple[Array, bool]:
    """Return the change of the logarithms, and whether it is small or within its own error.

    The step is taken in the variances, in which the covariance is linear.
    """
    root = linalg.cholesky(information + _DAMPING * np.eye(len(gradient)))
    wanted = 2 * linalg.solve_triangular(root, gradient, trans="T")
    change = optimize.lsq_linear(root, wanted, np.array(_CHANGES) - 1, method="bvls").x
    errors = np.linalg.norm(linalg.inv(root), axis=1)
    return np.log1p(change) / 2, bool((np.abs(change) / 2 <= np.maximum(errors, _SETTLED)).all())


def _side_by_side(
    filters: Sequence[Stepper], states: Sequence[State | None], row: Row
) -> list[Window]:
    """Take every filter through a window, without the outliers that the first one finds."""
    first = filters[0](states[0], row, True)
    row = row[0], np.where(first.estimate.rejected, np.nan, row[1])
    pairs = zip(filters[1:], states[1:], strict=True)
    return [first, *(step(state, row, False) for step, state in pairs)]


def _score(analyses: Sequence[Analysis]) -> tuple[Array, Array]:
    """Return one window's gradient of the log-likelihood, and its information."""
    innovations = []
    covariances = []
    for analysis in analyses:  # in the units of the first one's noise
        gain = analysis.gain
        scale = gain.noise.std[0] / analyses[0].gain.noise.std[0]
        spread = (gain.directions * gain.variances) @ gain.directions.T
        innovations.append(scale * analysis.innovation)
        covariances.append(scale**2 * (np.eye(len(spread)) + spread))
    whiten = linalg.inv(linalg.cholesky(covariances[0], lower=True))
    d = whiten @ innovations[0]
    slopes = (np.array(innovations[1:]) - innovations[0]) @ whiten.T / _DIFFERENCE
    # One wild window, such as a sensor's fault, must not set the levels for the whole record.
    most = len(d) + _MOST_DEVIATIONS * (1 + math.sqrt(2 * len(d)))
    tame = math.sqrt(most / max(float(d @ d), most))
    d = tame * d
    slopes *= tame
    changes = whiten @ (np.array(covariances[1:]) - covariances[0]) @ whiten.T / _DIFFERENCE
    gradient = (changes @ d @ d - np.trace(changes, axis1=1, axis2=2)) / 2 - slopes @ d
    information = slopes @ slopes.T + np.tensordot(changes, changes, axes=([1, 2], [1, 2])) / 2
    return gradient, information
