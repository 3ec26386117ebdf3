r"""Calibration: the ensemble smoother with multiple data assimilation (ES-MDA).

Each iteration runs the members from the start through the whole record, and updates their initial
states and parameters with all the data, whose error covariance is divided by a weight :math:`w`.
The weights add up to one, so a linear problem gets its exact posterior however they are chosen.

They are chosen so that each update is nearly linear. An update also predicts the members' new
readings, and the next run shows its *defect*: the squared error of that prediction over its
variance. A small defect lengthens the next step, and a large one has the step made again.
"""

import functools
import math
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_enkf.errors import ConvergenceError
from dolfinx_enkf.filters.analysis.kalman import KalmanUpdate
from dolfinx_enkf.filters.analysis.localisation import Taper
from dolfinx_enkf.filters.analysis.updates import Update
from dolfinx_enkf.filters.ensemble import Ensemble, Levels, restarted
from dolfinx_enkf.filters.guards.quality import Outliers
from dolfinx_enkf.filters.smoothers.shrinkage import shrunk
from dolfinx_enkf.filters.smoothers.trial import Trial, Trials, combined
from dolfinx_enkf.filters.state import State
from dolfinx_enkf.observations.noise import Noise
from dolfinx_enkf.parallel import Array, Streams

MOST_TRIALS = 60
_DEFECT = 0.2  # that a step aims at
_REFUSED = 1.0  # a defect beyond which a shorter step is tried
_LEAST_GROWTH = 1.0  # a step at least doubles the weight so far, unless members fail
_FAILED_SHRINK = 8.0  # by which a step is shortened when too many members fail
_SETTLED = 0.9  # share of a fitted noise level's weight that is close enough


@dataclass(frozen=True, eq=False)
class Iterate:
    """A calibration between two iterations. A run that goes on from it needs nothing else.

    Attributes:
        trial: The members and their readings.
        weight: The weight that the data have had so far.
        step: The weight that the next update may add.
        trials: How many runs through the record have been made.
        full_order_steps: Their cost, summed over the members.
        freedom: The data's degrees of freedom, summed over the updates.
    """

    trial: Trial
    weight: float
    step: float
    trials: int
    full_order_steps: int
    freedom: float = 0.0


@dataclass(frozen=True, eq=False)
class Fit:
    """How a trial's readings compare with the data.

    Attributes:
        used: Which readings are measured and accepted, by time and sensor.
        data: Their values, whitened, as a column.
        readings: The members' whitened readings of them.
        disturbances: What model noise adds to those.
        misfit: The squared distance of the mean reading from the data.
        variance: The sum of the readings' variances.
    """

    used: np.ndarray
    data: Array
    readings: Levels
    disturbances: Levels | None
    misfit: float
    variance: float


@dataclass(frozen=True, eq=False)
class Calibrator:
    """Iterates until the data have had their whole weight.

    Attributes:
        trials: Runs the members through the record.
        update: How the gain moves them.
        perturbation: The share of the errors' covariance with which data are perturbed.
        recentre: The estimator's last word on updated levels.
        adjust: Applies the user's hooks.
        taper: The localisation weights for one time's readings.
        outliers: Chooses readings to reject.
        fit_noise: Whether the whole weight is found from the misfit, or is one.
    """

    trials: Trials
    update: Update
    perturbation: float
    recentre: Callable[[Levels], Levels]
    adjust: Callable[[State], State]
    taper: Taper | None
    outliers: Outliers | None
    fit_noise: bool

    def first(self, state: State) -> Iterate:
        """Try the prior's members. The first step changes their likelihoods by a factor near e."""
        trial = self.trials(state, 0)
        fit = self.fit(trial)
        many = fit.readings[-1].principal
        costs = many.groups.stack(np.sum((fit.data - many.values) ** 2, axis=0) / 2)
        step = 1 / float(np.std(costs)) if np.ptp(costs) else math.inf
        return Iterate(trial, 0.0, step, 1, trial.full_order_steps)

    def __call__(self, now: Iterate) -> Iterator[Iterate]:
        """Yield the calibration after each further run through the record."""
        while True:
            fit = self.fit(now.trial)
            goal = self.goal(fit, now.weight)
            if now.weight >= goal * (_SETTLED if self.fit_noise else 1 - 1e-9):
                return
            if now.trials >= MOST_TRIALS:
                raise ConvergenceError(
                    f"after {MOST_TRIALS} runs through the record the data have had only "
                    f"{now.weight / goal:.2g} of their weight. Check the sensors' noise level, or "
                    "give a narrower prior, or Bounds that keep the members physical"
                )
            now = self._next(now, fit, min(now.step, goal - now.weight))
            yield now

    def goal(self, fit: Fit, weight: float) -> float:
        """Return the data's whole weight, which is one over the factor on the noise's variance.

        A fitted one is the readings that the members have not used up, over the misfit.
        """
        if not self.fit_noise:
            return 1.0
        count = len(fit.data)
        misfit = fit.misfit if weight else max(fit.misfit, fit.variance)
        return max(count - weight * fit.variance, 1.0) / misfit if misfit else weight or 1.0

    def fit(self, trial: Trial) -> Fit:
        """Compare a trial with the data."""
        if trial not in self._fits:
            self._fits[trial] = self._fit(trial, self._accepted(trial))
        return self._fits[trial]

    @functools.cached_property
    def _fits(self) -> weakref.WeakKeyDictionary[Trial, Fit]:
        return weakref.WeakKeyDictionary()

    def _accepted(self, trial: Trial) -> np.ndarray:
        trials = self.trials
        noise = trials.setup.sensors.noise
        used = trials.measured
        if self.outliers is not None:
            scores = (trials.data - trial.predicted) / np.hypot(trial.predicted_std, noise.std)
            used = used & ~self.outliers(scores.ravel(), {}).reshape(used.shape)
        return used

    def _fit(self, trial: Trial, used: np.ndarray) -> Fit:
        trials = self.trials
        noise = trials.setup.sensors.noise
        kept = used[trials.measured]

        def whitened(levels: Levels) -> Levels:
            def whiten(ensemble: Ensemble) -> Ensemble:
                values = noise.whiten_record(ensemble.values[kept], used)
                return replace(ensemble, values=values, readings=values)

            return [level.map(whiten) for level in levels]

        data = noise.whiten_record(trials.data[used][:, None], used)
        readings = whitened(trial.readings)
        return Fit(
            used=used,
            data=data,
            readings=readings,
            disturbances=trial.disturbances and whitened(trial.disturbances),
            misfit=float(np.sum((data - readings[0].principal.centre) ** 2)),
            variance=float(trials.setup.covariance(readings).reading_variances().clip(0).sum()),
        )

    def _next(self, now: Iterate, fit: Fit, step: float) -> Iterate:
        """Take a step and try it. If it was too long, return the old members with a shorter one."""
        start = now.trial.state
        kalman = self._kalman(fit, start.levels, step, now.trials)
        moved = self.recentre(kalman.updated())
        state = self.adjust(State(start.time, 0, restarted([one.principal for one in moved])))
        try:
            trial = self.trials(state, now.trials)
        except ConvergenceError:
            if step < now.weight / _FAILED_SHRINK**2 or now.trials + 1 >= MOST_TRIALS:
                raise
            return replace(now, step=step / _FAILED_SHRINK, trials=now.trials + 1)
        weight = now.weight + step
        least = _LEAST_GROWTH * now.weight
        cost = now.full_order_steps + trial.full_order_steps
        defect = self._defect(kalman, fit, trial, weight)
        wanted = max(step, least) * _DEFECT / defect if defect else math.inf
        if defect > _REFUSED and step > 2 * least > 0:
            shorter = max(wanted, least)
            return replace(now, step=shorter, trials=now.trials + 1, full_order_steps=cost)
        growth = max(wanted / (now.weight or step), _LEAST_GROWTH)
        freedom = now.freedom + kalman.gain.freedom
        return Iterate(trial, weight, growth * weight, now.trials + 1, cost, freedom)

    def _kalman(self, fit: Fit, members: Levels, step: float, number: int) -> KalmanUpdate:
        """Return the update for the data with the weight ``step``."""
        pairs = zip(fit.readings, members, strict=True)
        readings: Levels = [shrunk(seen, level.principal) for seen, level in pairs]
        if fit.disturbances is not None:  # model noise is an error of the data too
            readings = combined(readings, fit.disturbances, lambda y, e: y + e / math.sqrt(step))
        return KalmanUpdate(
            forecast=[
                level.paired(seen, _reading) for level, seen in zip(members, readings, strict=True)
            ],
            data=fit.data,
            noise=Noise(np.full(len(fit.data), 1 / math.sqrt(step))),
            covariance=self.trials.setup.covariance,
            taper=self.taper and self.taper.subset(np.nonzero(fit.used)[1]),
            update=self.update,
            perturbation=self.perturbation,
            streams=Streams(self.trials.seed, number),
        )

    def _defect(self, kalman: KalmanUpdate, fit: Fit, trial: Trial, weight: float) -> float:
        """Compare the finest level's new readings with those that the update predicts."""
        linear = kalman if kalman.taper is None else replace(kalman, taper=None)
        expected = self.recentre(linear(fit.readings))[0].principal
        found = self._fit(trial, fit.used).readings[0].principal
        errors = np.sum((found.values - expected.values) ** 2, axis=0)
        sums = np.sum(expected.anomalies**2, axis=0)
        error, variance = np.median(found.groups.gather(np.array([errors, sums])), axis=1)
        return float(error / max(variance, 1 / weight))


def _reading(members: Ensemble, readings: Ensemble) -> Ensemble:
    return replace(members, readings=readings.values)
