r"""Calibration: the ensemble smoother with multiple data assimilation (ES-MDA).

Each iteration runs the members from the start through the whole record, and updates their initial
states and parameters with all the data, whose error covariance is divided by a weight :math:`w`.
The weights add up to one, so a linear problem gets its exact posterior however they are chosen.

They are chosen so that each update is nearly linear. An update also predicts the members' new
readings, and the next run shows its *defect*: the squared error of that prediction over its
variance. A small defect lengthens the next step, and a large one has the step made again.

An outlier may stand out only once the members have narrowed, when it has had some weight already.
The calibration then starts again from the prior, without the outliers that it ended with.
"""

import functools
import math
import weakref
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_enkf.ensembles.ensemble import Ensemble, Levels
from dolfinx_enkf.ensembles.state import State
from dolfinx_enkf.errors import ConvergenceError
from dolfinx_enkf.filters.analysis.kalman import KalmanUpdate
from dolfinx_enkf.filters.analysis.updates import Update
from dolfinx_enkf.filters.smoothers.shrinkage import shrunk
from dolfinx_enkf.filters.smoothers.trial import Trial, Trials, combined
from dolfinx_enkf.observations.noise import Noise
from dolfinx_enkf.parallel import Array, Streams

MOST_TRIALS = 60  # four times what a strongly nonlinear problem needs
_TARGET_DEFECT = 0.2  # that a step aims at, which adds a tenth to the readings' spread
_MOST_DEFECT = 1.0  # beyond it the update has predicted nothing, and a shorter step is tried
_SHORTENING = 8.0  # factor by which a step is shortened when too many members fail
_SETTLED = 0.9  # share of a fitted noise level's weight that gives that level to 5%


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
        inconsistent: Whether the updates so far have not all left out the same outliers.
        final_outliers: Whether the outliers have been decided once and for all.
    """

    trial: Trial
    weight: float
    step: float
    trials: int
    full_order_steps: int
    freedom: float = 0.0
    inconsistent: bool = False
    final_outliers: bool = False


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
        fit_noise: Whether the whole weight is found from the misfit, or is one.
    """

    trials: Trials
    update: Update
    fit_noise: bool

    def first(self, state: State) -> Iterate:
        """Try the prior's members."""
        trial = self.trials(state, 0)
        return self._begun(replace(trial, used=self._accepted(trial)), 1, trial.full_order_steps)

    def __call__(self, now: Iterate, first: Trial | None) -> Iterator[Iterate]:
        """Yield the calibration after each further run through the record.

        Args:
            now: Where to go on from.
            first: The trial of the prior's members, which is needed only if there are outliers.
        """
        while not self.is_finished(now):
            fit = self.fit(now.trial)
            goal = self.goal(fit, now.weight)
            if self._has_had(now.weight, goal):
                assert first is not None
                again = self._begun(replace(first, used=fit.used), now.trials, now.full_order_steps)
                now = replace(again, final_outliers=True)
                continue
            if now.trials >= MOST_TRIALS:
                raise ConvergenceError(
                    f"after {MOST_TRIALS} runs through the record the data have had only "
                    f"{now.weight / goal:.2g} of their weight. Check the sensors' noise level, or "
                    "give a narrower prior, or Bounds that keep the members physical"
                )
            now = self._next(now, fit, min(now.step, goal - now.weight))
            yield now

    def is_finished(self, now: Iterate) -> bool:
        """Tell whether the data have had their whole weight, and the outliers none."""
        goal = self.goal(self.fit(now.trial), now.weight)
        return self._has_had(now.weight, goal) and not now.inconsistent

    def _has_had(self, weight: float, goal: float) -> bool:
        return weight >= goal * (_SETTLED if self.fit_noise else 1 - 1e-9)

    def _begun(self, trial: Trial, trials: int, cost: int) -> Iterate:
        """Return the start. The first step changes the members' likelihoods by a factor near e."""
        fit = self.fit(trial)
        many = fit.readings[-1].principal
        costs = many.groups.stack(np.sum((fit.data - many.values) ** 2, axis=0) / 2)
        step = 1 / float(np.std(costs)) if np.ptp(costs) else math.inf
        return Iterate(trial, 0.0, step, trials, cost)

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
            used = self._accepted(trial) if trial.used is None else trial.used
            self._fits[trial] = self._fit(trial, used)
        return self._fits[trial]

    @functools.cached_property
    def _fits(self) -> weakref.WeakKeyDictionary[Trial, Fit]:
        return weakref.WeakKeyDictionary()

    def _accepted(self, trial: Trial) -> np.ndarray:
        trials = self.trials
        used = trials.measured
        if (outliers := trials.cycle.correction.outliers) is not None:
            scores = (trials.data - trial.predicted) / np.hypot(trial.predicted_std, trials.std)
            used = used & ~outliers(scores.ravel(), {}).reshape(used.shape)
        return used

    def _fit(self, trial: Trial, used: np.ndarray) -> Fit:
        trials = self.trials
        kept = used[trials.measured]

        def whitened(levels: Levels) -> Levels:
            def whiten(ensemble: Ensemble) -> Ensemble:
                values = trials.whiten(ensemble.values[kept], used)
                return replace(ensemble, values=values, readings=values)

            return [level.map(whiten) for level in levels]

        data = trials.whiten(trials.data[used][:, None], used)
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
        cycle = self.trials.cycle
        start = now.trial.state
        kalman = self._kalman(fit, start.levels, step, now.trials)
        moved = cycle.correction.recentre(kalman.updated())
        state = cycle.adjusted(
            State(start.time, 0, cycle.coupled([one.principal for one in moved]))
        )
        try:
            trial = self.trials(state, now.trials)
        except ConvergenceError:
            if step < now.weight / _SHORTENING**2 or now.trials + 1 >= MOST_TRIALS:
                raise
            return replace(now, step=step / _SHORTENING, trials=now.trials + 1)
        weight = now.weight + step
        least = now.weight  # a step at least doubles the weight so far, unless members fail
        cost = now.full_order_steps + trial.full_order_steps
        defect = self._defect(kalman, fit, trial, weight)
        wanted = max(step, least) * _TARGET_DEFECT / defect if defect else math.inf
        if defect > _MOST_DEFECT and step > 2 * least > 0:
            shorter = max(wanted, least)
            return replace(now, step=shorter, trials=now.trials + 1, full_order_steps=cost)
        growth = max(wanted / (now.weight or step), 1.0)
        freedom = now.freedom + kalman.gain.freedom
        used = fit.used if now.final_outliers else self._accepted(trial)
        return Iterate(
            replace(trial, used=used),
            weight,
            growth * weight,
            now.trials + 1,
            cost,
            freedom,
            inconsistent=now.inconsistent or not np.array_equal(used, fit.used),
            final_outliers=now.final_outliers,
        )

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
            taper=self.trials.taper(fit.used),
            update=self.update,
            perturbation=self.trials.cycle.correction.perturbation,
            streams=Streams(self.trials.cycle.seed, number),
        )

    def _defect(self, kalman: KalmanUpdate, fit: Fit, trial: Trial, weight: float) -> float:
        """Compare the finest level's new readings with those that the update predicts."""
        linear = kalman if kalman.taper is None else replace(kalman, taper=None)
        expected = self.trials.cycle.correction.recentre(linear(fit.readings))[0].principal
        found = self._fit(trial, fit.used).readings[0].principal
        errors = np.sum((found.values - expected.values) ** 2, axis=0)
        sums = np.sum(expected.anomalies**2, axis=0)
        error, variance = np.median(found.groups.gather(np.array([errors, sums])), axis=1)
        return float(error / max(variance, 1 / weight))


def _reading(members: Ensemble, readings: Ensemble) -> Ensemble:
    return replace(members, readings=readings.values)
