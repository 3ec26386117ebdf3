r"""The ensemble Kalman smoother.

The filter runs once. Each of its analyses is also applied to the members' states at earlier times
:math:`j`, through their covariance with the present readings:

.. math:: x_j \leftarrow x_j + \operatorname{cov}(x_j, y) (P + \Sigma)^{-1} (d + \eta - y).
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_enkf.filters.analysis.record import Analysis
from dolfinx_enkf.filters.ensemble import Ensemble, Levels
from dolfinx_enkf.filters.estimate import Estimate
from dolfinx_enkf.filters.guards.quality import Chance
from dolfinx_enkf.filters.setup import Setup
from dolfinx_enkf.filters.state import State
from dolfinx_enkf.filters.window import Summary, Window
from dolfinx_enkf.reduction.bases.basis import Basis
from dolfinx_enkf.reduction.bases.pod import pod

_REMEDY = "Use a shorter lag, more members, or localisation=AdaptiveLocalisation()"


@dataclass
class _Waiting:
    """A filter's estimate, its members as later data have moved them, and what those data knew."""

    estimate: Estimate
    state: State
    freedom: float = 0.0


@dataclass(frozen=True)
class LaggedSmoother:
    """Holds each estimate back until ``lag`` more windows have corrected it.

    Attributes:
        setup: The problem.
        lag: How many later windows count.
        recentre: The estimator's last word on updated levels.
        summary: Makes an estimate of a smoothed state.
        chance: Warns when the members are too few for so many data.
    """

    setup: Setup
    lag: int
    recentre: Callable[[Levels], Levels]
    summary: Summary
    chance: Chance

    def __call__(self, windows: Iterable[Window]) -> Iterator[Estimate]:
        """Yield the smoothed estimates, in order."""
        waiting: deque[_Waiting] = deque()
        for window in windows:
            if window.analysis is not None:
                for earlier in waiting:
                    self._correct(earlier, window.analysis)
            waiting.append(_Waiting(window.estimate, window.estimate.kept()))
            if len(waiting) > self.lag:
                yield self._finished(waiting.popleft())
        while waiting:
            yield self._finished(waiting.popleft())

    def _correct(self, earlier: _Waiting, analysis: Analysis) -> None:
        assert analysis.kalman is not None
        state = earlier.state
        levels = [level.map(lambda e: self._on_a_basis(e, state)) for level in state.levels]
        earlier.state = replace(state, levels=self.recentre(analysis.kalman(levels)))
        earlier.estimate = replace(earlier.estimate, state=None)
        earlier.freedom += analysis.kalman.gain.freedom

    def _finished(self, one: _Waiting) -> Estimate:
        if one.estimate.state is not None:  # no later data
            return one.estimate
        self.chance(one.freedom, _REMEDY)
        return self.summary(one.state, one.estimate)

    def _on_a_basis(self, ensemble: Ensemble, state: State) -> Ensemble:
        """Return reduced members on orthonormal modes, which inflation may have taken from them."""
        if ensemble.frame is None or ensemble.basis is not None:
            return ensemble
        groups = ensemble.groups
        assert state.weights is not None
        inner = self.setup.inner_product(state.weights)
        mine = np.ascontiguousarray(ensemble.frame[:, groups.part(ensemble.frame.shape[1])])
        basis = Basis(pod(mine, inner, groups, 0.0).modes, inner)
        return ensemble.onto(basis, basis.size, ensemble.origin)
