"""The analysis step: compare the forecast with the data, update the members, inflate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_enkf.filters.analysis.kalman import KalmanUpdate
from dolfinx_enkf.filters.analysis.localisation import Taper
from dolfinx_enkf.filters.analysis.record import Analysis
from dolfinx_enkf.filters.analysis.updates import Update
from dolfinx_enkf.filters.covariance import Covariance, cov
from dolfinx_enkf.filters.ensemble import Levels
from dolfinx_enkf.filters.estimate import Diagnostics
from dolfinx_enkf.filters.guards.quality import Outliers, trust_surrogate, watch_divergence
from dolfinx_enkf.filters.inflation.classical import Inflation
from dolfinx_enkf.filters.moments import reading_moments
from dolfinx_enkf.filters.setup import Setup
from dolfinx_enkf.filters.state import State
from dolfinx_enkf.parallel import Array, Streams


@dataclass(frozen=True, eq=False)
class Correction:
    """Brings a filter's state towards the data.

    Attributes:
        setup: The problem.
        update: How the gain moves the members.
        perturbation: The share of the sensors' error covariance with which data are perturbed.
        recentre: The estimator's last word on the updated levels.
        inflation: What is applied after that, in turn.
        taper: The localisation weights for all the readings.
        outliers: Chooses readings to reject.
        remedy: What to recommend first if the filter diverges.
        guarded: Whether to leave out cheap levels that the sensors can tell from the model.
        recentre_forecast: The estimator's first word on the levels.
    """

    setup: Setup
    update: Update
    perturbation: float
    recentre: Callable[[Levels], Levels]
    inflation: Sequence[Inflation]
    taper: Taper | None
    outliers: Outliers | None
    remedy: str
    guarded: bool
    recentre_forecast: Callable[[Levels], Levels]

    def __call__(self, state: State, data: Array, streams: Streams) -> tuple[State, Diagnostics]:
        """Return the state after assimilating ``data``, in which NaN means not measured."""
        return self.analyse(*self.centred(state), data, streams)[:2]

    def centred(self, state: State) -> tuple[State, float]:
        """Return the forecast as the estimator centres it, and its control members' error."""
        distance = self.setup.distance(state.levels[0])
        return replace(state, levels=self.recentre_forecast(state.levels)), distance

    def analyse(
        self, state: State, distance: float, data: Array, streams: Streams
    ) -> tuple[State, Diagnostics, Analysis | None]:
        """Assimilate data into a centred forecast. Return the analysis too, if any was used."""
        setup = self.setup
        memory = dict(state.memory)
        levels = state.levels
        state = replace(state, window=state.window + 1, memory=memory)

        measured = np.isfinite(data)
        forecast = [
            one.map(lambda e: setup.observe(e, state.time, None, measured)) for one in levels
        ]
        diagnostics = replace(self._compare(forecast, data, memory), surrogate_error=distance)
        used = measured & ~diagnostics.rejected
        if not used.any():
            return state, diagnostics, None

        kalman = self._kalman_update(forecast, data, used, streams, state.time, memory)
        analysis = Analysis(
            setup=setup,
            time=state.time,
            streams=streams,
            used=used,
            forecast=kalman.forecast,
            gain=kalman.gain,
            innovation=kalman.noise.whiten(diagnostics.innovation[used, None])[:, 0],
            levels=self.recentre(kalman.updated()),
            memory=memory,
            fields=dict(state.fields),
            kalman=kalman,
        )
        for inflation in self.inflation:
            inflation(analysis)
        state = replace(
            state, levels=analysis.levels, unresolved=analysis.unresolved, fields=analysis.fields
        )
        return state, self._judge(analysis, diagnostics), analysis

    def _kalman_update(
        self,
        forecast: Levels,
        data: Array,
        used: np.ndarray,
        streams: Streams,
        time: float,
        memory: dict[str, Array],
    ) -> KalmanUpdate:
        """Return the update by the readings that are used."""
        forecast = [level.map(lambda e: e.reading_only(used)) for level in forecast]
        noise = self.setup.sensors.noise.subset(used)
        trusted = not self.guarded or trust_surrogate(forecast, noise, time, memory)
        return KalmanUpdate(
            forecast=forecast,
            data=data[used, None],
            noise=noise,
            covariance=self.setup.covariance if trusted else _principal_covariance,
            taper=self.taper and self.taper.subset(used),
            update=self.update,
            perturbation=self.perturbation,
            streams=streams,
        )

    def _compare(self, levels: Levels, data: Array, memory: dict[str, Array]) -> Diagnostics:
        """Return what is known before the update, including which readings to reject."""
        predicted, std = reading_moments(self.setup, levels)
        innovation = data - predicted
        rejected = np.zeros(len(data), dtype=bool)
        if self.outliers is not None:
            rejected = self.outliers(innovation / np.hypot(std, self.setup.sensors.std), memory)
        return Diagnostics(predicted, std, innovation, rejected)

    def _judge(self, analysis: Analysis, diagnostics: Diagnostics) -> Diagnostics:
        """Add how likely the data were."""
        return replace(
            diagnostics,
            chi2=float(analysis.chi2 / analysis.used.sum()),
            log_likelihood=analysis.gain.log_likelihood(analysis.chi2, analysis.log_determinant),
            diverged=watch_divergence(analysis, self.remedy),
        )


def _principal_covariance(levels: Levels) -> Covariance:
    return cov(levels[0].principal)
