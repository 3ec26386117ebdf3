"""What a calibration returns."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dolfinx_enkf.errors import DivergenceWarning
from dolfinx_enkf.filters.estimate import Diagnostics, Estimate
from dolfinx_enkf.filters.smoothers.calibration import Calibrator, Iterate
from dolfinx_enkf.parallel import Array, warn

_MOST_CHI2 = 2.0  # χ² per reading, beyond chance, at which the spread is too small by a third


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Estimate):
    """The :class:`Estimate` at the start of a record, given all its data.

    Its ``predicted``, ``predicted_std``, ``innovation`` and ``rejected`` are those of the
    calibrated members, with a row for each of ``times``. ``chi2`` is their misfit per reading.

    Attributes:
        times: The record's times.
        prior: The estimate before any data.
        runs: How often the members went through the record.
        noise_factor: The factor on the noise levels, which is one unless it was fitted.

    Example:
        >>> found = enkf.calibrate(observations, progress="off")
        >>> found.predicted.shape, found.spread < found.prior.spread
        ((2, 2), True)
    """

    times: Array = field(kw_only=True)
    prior: Estimate = field(kw_only=True)
    runs: int = field(kw_only=True)
    noise_factor: float = field(kw_only=True)

    @property
    def prior_parameters(self) -> dict[str, tuple[Any, Any]]:
        return self.prior.parameters


def judged(calibrator: Calibrator, last: Iterate, factor: float) -> Diagnostics:
    """Compare the calibrated members with the data, and warn if they cannot explain them."""
    trials = calibrator.trials
    trial = last.trial
    used = calibrator.fit(trial).used
    innovation = trials.data - trial.predicted
    scores = innovation / np.hypot(trial.predicted_std, factor * trials.std)
    chi2 = float(np.mean(scores[used] ** 2))
    diverged = chi2 > _MOST_CHI2 + 6 / math.sqrt(used.sum())
    if diverged:
        message = (
            f"The calibrated members are {math.sqrt(chi2):.2g} times further from the data than "
            "the noise allows, so the spread understates the error. Try fit_noise=True, a wider "
            "prior or more members, and check the model and the sensors' units."
        )
        warn(trials.setup.groups.world, message, DivergenceWarning)
    return Diagnostics(
        predicted=trial.predicted,
        predicted_std=trial.predicted_std,
        innovation=innovation,
        rejected=trials.measured & ~used,
        chi2=chi2,
        log_likelihood=math.nan,
        diverged=diverged,
    )
