r"""Estimate the noise levels from a filter's own innovations, by maximum likelihood.

The unknowns are the logarithms of a factor on each source of noise. Beside the filter, one copy for
each factor runs with that factor a little larger, and with the same random numbers. Their
differences give the derivatives of the innovation :math:`d` and of its covariance :math:`S`, and so
the likelihood's gradient and Fisher's information

.. math:: I_{ij} = \partial_i d^T S^{-1} \partial_j d
   + \tfrac12 \operatorname{tr}(S^{-1} \partial_i S S^{-1} \partial_j S).

The first term tells the sensors' noise from the model's, as each wrong ratio of the two leaves the
innovations correlated in time. The factors take a step of Fisher's scoring after each block of
windows: first on short blocks with a short memory, to come near, and then in one pass through the
record.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import cycle, islice

import numpy as np
from scipy import linalg

from dolfinx_enkf.filters.analysis.record import Analysis
from dolfinx_enkf.filters.state import State
from dolfinx_enkf.filters.window import Window
from dolfinx_enkf.parallel import Array, Groups

_SEARCHING = 24  # blocks, enough for a first guess that is ten times off
_AVERAGING = 32  # blocks, for which a short record is run several times
BLOCKS = _SEARCHING + _AVERAGING
_SHORTEST_BLOCK = 8  # windows, so that the filter feels new factors before the next step
_DIFFERENCE = 0.05  # in a logarithm: far above the solvers' error, and nearly linear
_LONGEST_STEP = math.log(3)
_WILD = 5.0  # standard deviations of χ², to which a larger one is cut
_DAMPING = 1.0  # information that keeps a factor in place if the data say nothing of it

type Row = tuple[float, Array]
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
        """Yield the factors after each of the blocks."""
        shifts = np.vstack([np.zeros(self.count), _DIFFERENCE * np.eye(self.count)])
        logarithms = np.zeros(self.count)
        information = np.zeros((self.count, self.count))
        states: list[State | None] = []
        for block, memory in _blocks(rows):
            filters = [self.filter_with(np.exp(logarithms + shift)) for shift in shifts]
            information *= memory
            gradient = np.zeros(self.count)
            for number, row in block:
                made = _side_by_side(filters, states if number else [None] * len(filters), row)
                states = [window.estimate.kept() for window in made]
                if analyses := [one.analysis for one in made if one.analysis is not None]:
                    slope, curvature = _score(analyses)
                    gradient += slope
                    information += curvature
            logarithms += self._step(gradient, information)
            yield np.exp(logarithms)

    def _step(self, gradient: Array, information: Array) -> Array:
        damped = information + _DAMPING * np.eye(self.count)
        step = self.groups.agreed(lambda: linalg.solve(damped, gradient, assume_a="sym"))
        return np.asarray(step / max(np.abs(step).max() / _LONGEST_STEP, 1.0))


def _blocks(rows: Sequence[Row]) -> Iterator[tuple[list[tuple[int, Row]], float]]:
    """Yield each block's numbered rows, and the share of earlier information that it keeps."""
    numbered = cycle(enumerate(rows))
    for _ in range(_SEARCHING):
        yield list(islice(numbered, _SHORTEST_BLOCK)), 0.4
    numbered = cycle(enumerate(rows))
    ends = np.linspace(0, max(len(rows), _AVERAGING * _SHORTEST_BLOCK), _AVERAGING + 1)
    for number, length in enumerate(np.diff(ends.round()), 1):
        # Early blocks had worse factors, so a block counts as the root of its number.
        yield list(islice(numbered, int(length))), math.sqrt(number / (number + 1))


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
    most = len(d) + _WILD * (1 + math.sqrt(2 * len(d)))
    tame = math.sqrt(most / max(float(d @ d), most))
    d = tame * d
    slopes *= tame
    changes = whiten @ (np.array(covariances[1:]) - covariances[0]) @ whiten.T / _DIFFERENCE
    gradient = (changes @ d @ d - np.trace(changes, axis1=1, axis2=2)) / 2 - slopes @ d
    information = slopes @ slopes.T + np.tensordot(changes, changes, axes=([1, 2], [1, 2])) / 2
    return gradient, information
