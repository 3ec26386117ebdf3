"""What surrounds an analysis: which readings and levels it believes, and how well it went."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from dolfinx_enkf.ensembles.covariance import Covariance, cov
from dolfinx_enkf.ensembles.ensemble import Ensemble, Levels
from dolfinx_enkf.ensembles.setup import Setup
from dolfinx_enkf.ensembles.state import State
from dolfinx_enkf.filters.analysis.kalman import KalmanUpdate
from dolfinx_enkf.filters.analysis.localisation import Localisation, Taper
from dolfinx_enkf.filters.analysis.record import Analysis, Comparison
from dolfinx_enkf.filters.analysis.updates import Update
from dolfinx_enkf.filters.estimate import Diagnostics
from dolfinx_enkf.filters.guards.quality import Outliers, watch_divergence
from dolfinx_enkf.filters.inflation.classical import Inflation
from dolfinx_enkf.filters.moments import reading_moments
from dolfinx_enkf.filters.prediction import Forecast
from dolfinx_enkf.levels.check import is_trusted, updated_error
from dolfinx_enkf.observations.sensors import Sensors
from dolfinx_enkf.parallel import Array, Streams


class Outcome(NamedTuple):
    """The state after an analysis, its diagnostics, and its record unless no reading was used."""

    state: State
    diagnostics: Diagnostics
    analysis: Analysis | None


@dataclass(frozen=True, eq=False)
class Correction:
    """The settings of a filter's analysis, and the parts of it that are not the paper's.

    Attributes:
        setup: The problem.
        update: How the gain moves the members.
        perturbation: The share of the sensors' error covariance with which data are perturbed.
        recentre: Moves updated levels to the estimator's mean, if it asks for that.
        inflation: What changes the covariance before the update, or the members after it.
        localisation: What makes the taper, if any.
        outliers: Chooses readings to reject.
        remedy: What to recommend first if the filter diverges.
        guarded: Whether to leave out cheap levels that the sensors can tell from the model.
    """

    setup: Setup
    update: Update
    perturbation: float
    recentre: Callable[[Levels], Levels]
    inflation: Sequence[Inflation]
    localisation: Localisation | None
    outliers: Outliers | None
    remedy: str
    guarded: bool
    _tapers: list[tuple[Localisation, Array, Taper | None]] = field(default_factory=list)

    @property
    def taper(self) -> Taper | None:
        """The localisation weights for the filter's own sensors."""
        return self.taper_for(self.setup.sensors)

    def taper_for(self, sensors: Sensors) -> Taper | None:
        """Return the localisation weights for some sensors. They are kept until those move."""
        if self.localisation is None:
            return None
        for localisation, positions, taper in self._tapers:
            same = np.array_equal(positions, sensors.positions, equal_nan=True)
            if same and localisation is self.localisation:
                return taper
        taper = self.localisation.taper(self.setup.model, sensors)
        self._tapers[:] = [(self.localisation, sensors.positions.copy(), taper)]
        return taper

    def screened(self, forecast: Forecast) -> tuple[Diagnostics, dict[str, Array]]:
        """Return what is known before the update, and the memory that the next window inherits."""
        observation = forecast.observation
        memory = dict(forecast.state.memory)
        predicted, std = reading_moments(self.setup, forecast.observed)
        innovation = observation.values - predicted
        rejected = np.zeros(len(innovation), dtype=bool)
        if self.outliers is not None:
            rejected = self.outliers(innovation / np.hypot(std, observation.noise.std), memory)
        error = forecast.report.error
        return Diagnostics(predicted, std, innovation, rejected, surrogate_error=error), memory

    def comparison(
        self,
        forecast: Forecast,
        diagnostics: Diagnostics,
        memory: dict[str, Array],
        streams: Streams,
    ) -> Comparison | None:
        """Return the forecast beside the readings that are used, or ``None`` if none is."""
        observation = forecast.observation
        used = observation.measured & ~diagnostics.rejected
        if not used.any():
            return None
        levels = [level.map(lambda e: e.reading_only(used)) for level in forecast.observed]
        noise = observation.noise.subset(used)
        trusted = not self.guarded or is_trusted(
            self.setup, levels, noise, observation.time, memory
        )
        taper = self.taper_for(observation.sensors)
        kalman = KalmanUpdate(
            forecast=levels,
            data=observation.values[used, None],
            noise=noise,
            covariance=self.setup.covariance if trusted else _principal_covariance,
            taper=taper and taper.subset(used),
            update=self.update,
            perturbation=self.perturbation,
            streams=streams,
        )
        innovation = noise.whiten(diagnostics.innovation[used, None])[:, 0]
        fields = dict(forecast.state.fields)
        return Comparison(
            self.setup, observation, used, innovation, kalman, self.recentre, memory, fields
        )

    def unchanged(
        self, forecast: Forecast, diagnostics: Diagnostics, memory: dict[str, Array]
    ) -> Outcome:
        """Return the outcome of a window in which no reading is used."""
        state = forecast.state
        return Outcome(replace(state, window=state.window + 1, memory=memory), diagnostics, None)

    def concluded(
        self, forecast: Forecast, diagnostics: Diagnostics, analysis: Analysis
    ) -> Outcome:
        """Return the outcome of an analysis, with how likely the data were."""
        observation = forecast.observation
        diagnostics = replace(
            diagnostics,
            chi2=float(analysis.chi2 / analysis.used.sum()),
            log_likelihood=analysis.gain.log_likelihood(analysis.chi2, analysis.log_determinant),
            diverged=watch_divergence(analysis, self.remedy),
        )

        def read(members: Ensemble) -> Ensemble:
            seen = self.setup.observe(members, observation.time, observation.sensors, needed=False)
            return seen.reading_only(analysis.used)

        gathered = forecast.state.gathered_error
        if gathered is not None:
            principal = forecast.state.levels[0].principal
            gathered = updated_error(
                gathered, principal, read, analysis.gain.noise, analysis.gain.apply
            )
        state = replace(
            self.unchanged(forecast, diagnostics, analysis.memory).state,
            levels=analysis.levels,
            unresolved=analysis.unresolved,
            fields=analysis.fields,
            gathered_error=gathered,
        )
        return Outcome(state, diagnostics, analysis)


def _principal_covariance(levels: Levels) -> Covariance:
    return cov(levels[0].principal)
