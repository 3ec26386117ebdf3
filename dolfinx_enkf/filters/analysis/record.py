"""An analysis as the inflations see it: before the gain is formed, and after the update."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from dolfinx_enkf.ensembles.covariance import Covariance
from dolfinx_enkf.ensembles.ensemble import Levels
from dolfinx_enkf.ensembles.setup import Setup
from dolfinx_enkf.filters.analysis.gain import Gain
from dolfinx_enkf.filters.analysis.kalman import KalmanUpdate
from dolfinx_enkf.observations.observation import Observation
from dolfinx_enkf.parallel import Array, Streams


@dataclass(frozen=True, eq=False)
class Comparison:
    """The forecast beside the readings that an analysis is about to use.

    Attributes:
        setup: The problem.
        observation: All the readings, and their sensors.
        used: Which of them were measured and accepted.
        innovation: Those readings less the mean forecast of them, whitened.
        kalman: The forecast, the data and the way in which the members move.
        recentre: Moves updated levels to the estimator's mean, if it asks for that.
        memory: Small arrays to keep for the next window, the same on every rank.
        fields: Arrays with the state's rows to keep for the next window.
    """

    setup: Setup
    observation: Observation
    used: np.ndarray
    innovation: Array
    kalman: KalmanUpdate
    recentre: Callable[[Levels], Levels]
    memory: dict[str, Array]
    fields: dict[str, Array]

    @property
    def forecast(self) -> Levels:
        """The levels, with the readings that are used."""
        return self.kalman.forecast

    @property
    def covariance(self) -> Covariance:
        """The estimator's covariance of the forecast."""
        return self.kalman.estimated

    def gain_for(self, covariance: Covariance) -> Gain:
        """Return the localised gain of a covariance of the forecast."""
        kalman = self.kalman
        same = covariance.terms == kalman.estimated.terms
        gain = kalman.gain if same else Gain(covariance, kalman.noise, kalman.taper)
        return covariance.with_other_terms(gain)  # type: ignore[no-any-return]

    def updated(self, gain: Gain) -> Levels:
        """Return the forecast after the update with a gain, and recentred."""
        return self.recentre(self.kalman.moved(self.forecast, gain))

    def analysis(
        self, covariance: Covariance, gain: Gain, levels: Levels, consulted: Sequence[object]
    ) -> "Analysis":
        """Return the record of an update."""
        return Analysis(
            self.setup,
            self.observation.time,
            self.kalman.streams,
            self.used,
            self.forecast,
            gain,
            self.innovation,
            levels,
            self.memory,
            self.fields,
            kalman=self.kalman,
            covariance=covariance,
            comparison=self,
            consulted=consulted,
        )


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
        unresolved: See :class:`~dolfinx_enkf.ensembles.state.State`.
        kalman: The update as a map, which can be applied to the members' earlier states.
        covariance: The one that the gain was formed from.
        comparison: What :meth:`Inflation.before_gain` was given.
        consulted: The inflations whose ``before_gain`` has been called.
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
    covariance: Covariance = field(kw_only=True)
    comparison: Comparison = field(kw_only=True)
    consulted: Sequence[object] = field(kw_only=True)
    chi2: float = field(init=False)
    log_determinant: float = field(init=False)

    def __post_init__(self) -> None:
        self.chi2, self.log_determinant = self.gain.fit(self.innovation)

    def repeat_with(self, covariance: Covariance) -> None:
        """Make the same update of the forecast again, with another covariance."""
        self.covariance = covariance
        self.gain = self.comparison.gain_for(covariance)
        self.levels = self.comparison.updated(self.gain)
        self.__post_init__()

    @functools.cached_property
    def forecast_variance(self) -> Array:
        """The variance of each row before the analysis."""
        return self.setup.spread(self.forecast).pointwise

    def variance(self) -> Array:
        """Return the variance of each row as the levels stand now."""
        return self.setup.spread(self.levels).pointwise

    def scale_anomalies(self, factors: Array, *, level: int | None = None) -> None:
        """Multiply each row of the anomalies by its factor, on one level or on all."""
        constrain = self.setup.model.constrain_changes
        self.levels = [
            one.map(lambda e: e.scaled(factors, constrain)) if level in (None, number) else one
            for number, one in enumerate(self.levels)
        ]
