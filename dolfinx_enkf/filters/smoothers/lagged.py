r"""The ensemble Kalman smoother.

The filter runs once. Each of its analyses is also applied to the members' states at earlier times
:math:`j`, through their covariance with the present readings:

.. math:: x_j \leftarrow x_j + \operatorname{cov}(x_j, y) (P + \Sigma)^{-1} (d + \eta - y).
"""

import functools
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

from dolfinx_enkf.ensembles.ensemble import Levels
from dolfinx_enkf.ensembles.setup import Setup
from dolfinx_enkf.ensembles.state import State
from dolfinx_enkf.filters.analysis.record import Analysis
from dolfinx_enkf.filters.cycle import Window
from dolfinx_enkf.filters.estimate import Estimate
from dolfinx_enkf.filters.guards.quality import SamplingError

_REMEDY = "Use a shorter lag, more members, or localisation=AdaptiveLocalisation()"


@dataclass
class _Waiting:
    """A filter's estimate, its smoothed members, and the later data's degrees of freedom."""

    estimate: Estimate
    state: State
    freedom: float = 0.0


@dataclass(frozen=True)
class LaggedSmoother:
    """Holds each estimate back until ``lag`` more windows have corrected it.

    Attributes:
        setup: The problem.
        lag: How many later windows count.
        recentre: Moves updated levels to the estimator's mean, if it asks for that.
        summary: Makes an estimate of a smoothed state, with the diagnostics of the filter's.
        sampling_error: Warns when the members are too few for so many data.
    """

    setup: Setup
    lag: int
    recentre: Callable[[Levels], Levels]
    summary: Callable[[State, Estimate], Estimate]
    sampling_error: SamplingError

    def __call__(self, windows: Iterable[Window]) -> Iterator[Estimate]:
        """Yield the smoothed estimates, in order."""
        waiting: deque[_Waiting] = deque()
        for window in windows:
            for earlier in waiting:
                for mend in window.replacements:  # a new member needs a past that goes with it
                    earlier.state = replace(earlier.state, levels=mend(earlier.state.levels))
                if window.analysis is not None:
                    self._correct(earlier, window.analysis)
            waiting.append(_Waiting(window.estimate, window.estimate.kept()))
            if len(waiting) > self.lag:
                yield self._finished(waiting.popleft())
        while waiting:
            yield self._finished(waiting.popleft())

    def _correct(self, earlier: _Waiting, analysis: Analysis) -> None:
        assert analysis.kalman is not None
        state = earlier.state
        assert state.weights is not None
        inner = functools.partial(self.setup.inner_product, state.weights)
        levels = [level.map(lambda e: e.orthonormal(inner)) for level in state.levels]
        earlier.state = replace(state, levels=self.recentre(analysis.kalman(levels)))
        earlier.estimate = replace(earlier.estimate, state=None)
        earlier.freedom += analysis.kalman.gain.freedom

    def _finished(self, one: _Waiting) -> Estimate:
        if one.estimate.state is not None:  # no later data
            return one.estimate
        self.sampling_error(one.freedom, _REMEDY)
        return self.summary(one.state, one.estimate)
