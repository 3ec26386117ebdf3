"""One analysis: the record that inflation and diagnostics work on."""

import functools
from dataclasses import dataclass, field

import numpy as np

from dolfinx_enkf.filters.analysis.gain import Gain
from dolfinx_enkf.filters.analysis.kalman import KalmanUpdate
from dolfinx_enkf.filters.ensemble import Levels
from dolfinx_enkf.filters.setup import Setup
from dolfinx_enkf.parallel import Array, Streams


@dataclass(eq=False)
class Analysis:
    """An analysis that has been made, and that inflation may still change.

    Attributes:
        setup: The problem.
        time: When the readings were taken.
        streams: This window's random streams.
        used: Which readings were measured and accepted.
        forecast: The levels before the analysis.
        gain: The gain.
        innovation: The used data less the mean forecast of them, whitened.
        levels: The levels after the analysis.
        memory: Small arrays to keep for the next window, the same on every rank.
        fields: Arrays with the state's rows to keep for the next window.
        unresolved: See :class:`~dolfinx_enkf.filters.state.State`.
        kalman: The update as a map, which can be applied to the members' earlier states.
        chi2: The innovation's squared Mahalanobis length.
        log_determinant: That of its whitened covariance.

    Example:
        >>> class Report(da.Inflation):
        ...     def __call__(self, analysis):
        ...         print(analysis.time, analysis.used.sum())
        >>> enkf = da.EnKF(model, sensors, prior, members=8, inflation=Report())
        >>> estimates = list(enkf.assimilate(observations))
        0.0 2
        0.1 1
    """

    setup: Setup
    time: float
    streams: Streams
    used: np.ndarray
    forecast: Levels
    gain: Gain
    innovation: Array
    levels: Levels
    memory: dict[str, Array]
    fields: dict[str, Array]
    unresolved: Array | None = None
    kalman: KalmanUpdate | None = None
    chi2: float = field(init=False)
    log_determinant: float = field(init=False)

    def __post_init__(self) -> None:
        self.chi2, self.log_determinant = self.gain.fit(self.innovation)

    @functools.cached_property
    def forecast_variance(self) -> Array:
        """The variance of each row before the analysis."""
        return self.setup.spread(self.forecast).pointwise

    def variance(self) -> Array:
        """Return the variance of each row as the levels stand now."""
        return self.setup.spread(self.levels).pointwise

    def scale_anomalies(self, factors: Array, *, level: int | None = None) -> None:
        """Multiply each row of the anomalies by its factor, on one level or on all."""
        model = self.setup.model

        def scaled(block: Array) -> Array:
            return model.constrain_changes(factors[:, None] * block)

        self.levels = [
            one.map(lambda e: e.with_anomalies(scaled)) if level in (None, number) else one
            for number, one in enumerate(self.levels)
        ]
