"""Measure a reduced model on members that it was not trained on, and remember its failures."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_enkf.filters.ensemble import Ensemble
from dolfinx_enkf.filters.forecast.recovery import lost_members
from dolfinx_enkf.filters.forecast.segment import Segment
from dolfinx_enkf.filters.guards.quality import reading_error
from dolfinx_enkf.filters.measures import Spread
from dolfinx_enkf.parallel import Array, Groups
from dolfinx_enkf.reduction.bases.basis import Basis
from dolfinx_enkf.reduction.galerkin.forecast import ReducedModel
from dolfinx_enkf.reduction.surrogates import Training

logger = logging.getLogger("dolfinx_enkf")

HELD_OUT = "held out"
_RESOLVED = 1e-16  # of a field's squared size: a smaller variance is lost in the solver's error
_MOST_IN_READINGS = 0.1  # χ² per reading: as if the innovations were 5% larger than expected
_LONGEST_WAIT = 7  # segments between two tries of a basis that keeps failing
_LASTING = 3  # failures in a row that are worth a warning
_KEY = "basis failures"


class HeldOut:
    """Members of a reduced level that have also taken full-order steps.

    Args:
        segment: The steps.
        start: The members before them.
        end: The members after them.
        principal: The principal members after them, whose variance the error is compared with.
    """

    def __init__(
        self, segment: Segment, start: Ensemble, end: Ensemble, principal: Ensemble
    ) -> None:
        self._segment = segment
        self._start = start
        self._end = end
        self._healthy = ~lost_members(end)
        groups = principal.groups
        states = principal.values[:, ~lost_members(principal)]
        count = max(groups.peers.allreduce(states.shape[1]), 1)
        mean = groups.sum(states.sum(axis=1, keepdims=True)) / count
        self._variances = self._mean_square(states - mean).inner * count / max(count - 1, 1)
        self._variances += _RESOLVED * segment.setup.spread_of(mean).inner

    def variance(self, training: Training) -> float:
        """Return the forecast's variance, measured as ``training.variance`` is."""
        assert training.weights is not None
        spread = Spread(np.zeros(0), self._variances, self._variances)
        return self._segment.setup.weighted_trace(spread, training.weights)

    def errors(
        self, levels: Sequence[tuple[ReducedModel, Ensemble]], limits: Sequence[float]
    ) -> tuple[float, float]:
        """Try each level's model.

        Args:
            levels: Each level's model, and its members at the start.
            limits: The mean squared error that each may make, over the variance.

        Returns:
            The largest ratio of a mean squared error to what is allowed, in any of the model's
            parts or in the readings; and the finest level's root mean square error in L2.
        """
        segment = self._segment
        excesses = []
        sizes = []
        for (model, members), limit in zip(levels, limits, strict=True):
            start = self._start.onto(model.frame.basis, model.frame.size, segment.offsets[0])
            [end], _ = segment.reduced(model, [(HELD_OUT, start)])
            excess, error = self._compared(end, limit)
            if excess <= 1:
                excess = max(excess, self._in_readings(model, members, end) / _MOST_IN_READINGS)
            excesses.append(excess)
            sizes.append(segment.setup.l2(error))
        return max(excesses), sizes[0]

    def least_excess(self, basis: Basis, limit: float) -> float:
        """Return about the least of :meth:`errors` that any model on a basis could have."""
        with self._segment.setup.watch("POD"), np.errstate(all="ignore"):
            nearest = self._end.onto(basis, basis.size, self._segment.offsets[-1])
            return self._compared(nearest, limit)[0]

    def _compared(self, end: Ensemble, limit: float) -> tuple[float, Spread]:
        """Return the largest ratio of a part's error to what is allowed, and the error."""
        with np.errstate(all="ignore"):
            error = self._mean_square((end.lift(end.values) - self._end.values)[:, self._healthy])
            ratios = np.where(error.inner == 0, 0.0, error.inner / (limit * self._variances))
        return float(np.nan_to_num(ratios, nan=np.inf, posinf=np.inf).max()), error

    def _in_readings(self, model: ReducedModel, members: Ensemble, end: Ensemble) -> float:
        """Return the held-out members' :func:`reading_error`, or zero if it cannot be known."""
        setup = self._segment.setup
        time = self._segment.times[-1]
        galerkin = model.galerkin
        lost = setup.groups.peers.allreduce(not self._healthy.all())
        if setup.sensors.model is not setup.model or galerkin is None or lost:
            return 0.0
        with setup.watch("reduced training"):
            linear = galerkin.coordinates(galerkin.advance(galerkin.deviations(members.values)))[-1]
            if setup.groups.peers.allreduce(not np.isfinite(linear).all()):
                return np.inf
            forecast = replace(members.with_values(linear), offset=end.offset)
            seen = [setup.observe(e, time, None, False) for e in (self._end, end, forecast)]
            defined = np.isfinite(np.sum([e.mean_reading[:, 0] for e in seen], axis=0))
            if not defined.any():
                return 0.0
            exact, cheap, many = (e.reading_only(defined) for e in seen)
            return reading_error(exact, cheap, many, setup.sensors.noise.subset(defined))

    def _mean_square(self, columns: Array) -> Spread:
        setup = self._segment.setup
        count = max(setup.groups.peers.allreduce(columns.shape[1]), 1)
        own = setup.spread_of(columns)
        return Spread(own.pointwise, *setup.groups.sum([own.l2, own.inner]) / count)


@dataclass(frozen=True)
class Patience:
    """Spaces out the tries of a basis that keeps failing, as each costs time.

    Its methods return the filter's memory for the next segment.

    Attributes:
        memory: The filter's memory.
        failures: The tries that have failed in a row.
        waiting: The segments to let pass before the next try.
    """

    memory: Mapping[str, Array]
    failures: int
    waiting: int

    @classmethod
    def of(cls, memory: Mapping[str, Array]) -> "Patience":
        """Read it from a filter's memory."""
        return cls(memory, *map(int, memory.get(_KEY, (0, 0))))

    def waited(self) -> Mapping[str, Array]:
        """Note that a segment has passed."""
        return {**self.memory, _KEY: np.array([self.failures, max(self.waiting - 1.0, 0.0)])}

    def failed(self, groups: Groups) -> Mapping[str, Array]:
        """Note a failure. The first costs no wait, and each further one doubles it."""
        if self.failures + 1 == _LASTING and groups.world.rank == 0:
            logger.warning(
                "No basis has been both small and accurate so far, so the reduced levels run "
                "without one, which saves no time. The filter will try again now and then. An EnKF "
                "or a CoarseMesh may be faster."
            )
        wait = min(2.0 ** min(self.failures, _LONGEST_WAIT) - 1, _LONGEST_WAIT)
        return {**self.memory, _KEY: np.array([self.failures + 1, wait])}

    def reset(self) -> Mapping[str, Array]:
        """Note a success."""
        return {name: value for name, value in self.memory.items() if name != _KEY}
