r"""The Kalman update, as a map that can be applied to any ensembles of the same members.

With the estimator's covariance :math:`C`, and the errors' covariance :math:`\Sigma`,

.. math:: Q = C H^T, \quad P = H C H^T, \quad K = Q (P + \Sigma)^{-1},

and each member becomes :math:`x + K (d + \eta - H x)`. The readings :math:`H x` are always the
forecast's. So for the members at an earlier time, :math:`Q` is their covariance with those
readings, and the update is that of the ensemble Kalman smoother.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

from dolfinx_enkf.ensembles.covariance import Covariance
from dolfinx_enkf.ensembles.ensemble import Ensemble, Level, Levels
from dolfinx_enkf.filters.analysis.gain import Gain
from dolfinx_enkf.filters.analysis.localisation import Taper
from dolfinx_enkf.filters.analysis.updates import Update
from dolfinx_enkf.observations.noise import Noise
from dolfinx_enkf.parallel import Array, Streams


@dataclass(frozen=True, eq=False)
class KalmanUpdate:
    """What one set of data does to the members, before any inflation.

    Attributes:
        forecast: The levels, with their readings.
        data: The measured values, as a column.
        noise: Their errors.
        covariance: The estimator.
        taper: The localisation weights, if any.
        update: How the gain moves the members.
        perturbation: The share of the errors' covariance with which the data are perturbed.
        streams: The source of those perturbations.
    """

    forecast: Levels
    data: Array
    noise: Noise
    covariance: Callable[[Levels], Covariance]
    taper: Taper | None
    update: Update
    perturbation: float
    streams: Streams

    @functools.cached_property
    def estimated(self) -> Covariance:
        """The estimator's covariance of the forecast."""
        return self.covariance(self.forecast)

    @functools.cached_property
    def gain(self) -> Gain:
        """The gain for the forecast."""
        return Gain(self.estimated, self.noise, self.taper)

    def updated(self) -> list[Level]:
        """Return the forecast after the update."""
        return self.moved(self.forecast, self.gain)

    def __call__(self, levels: Levels) -> list[Level]:
        """Return other states of the same members, such as earlier ones, after the update."""
        pairs = zip(levels, self.forecast, strict=True)
        paired = [level.paired(seen, _with_readings) for level, seen in pairs]
        return self.moved(paired, self.gain.for_states(self.covariance(paired)))

    def moved(self, levels: Levels, gain: Gain) -> list[Level]:
        """Return observed levels after the update with any gain."""
        share = self.perturbation * gain.perturbation
        return [
            self.update(level, number, gain, self.data, self.streams, share)
            for number, level in enumerate(levels)
        ]


def _with_readings(ensemble: Ensemble, observed: Ensemble) -> Ensemble:
    if ensemble.size != observed.size:
        raise ValueError(f"an update of {observed.size} members cannot move {ensemble.size}")
    return replace(ensemble, readings=observed.readings, frame_readings=None)
