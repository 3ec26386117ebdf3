"""The analysis step: compare the forecast with the data, update the members, inflate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_enkf.filters.analysis.gain import Gain
from dolfinx_enkf.filters.analysis.localisation import Taper
from dolfinx_enkf.filters.analysis.record import Analysis
from dolfinx_enkf.filters.analysis.updates import Update
from dolfinx_enkf.filters.covariance import cov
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
        as_published: Whether the default inflation is missing, which a warning then recommends.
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
    as_published: bool
    guarded: bool
    recentre_forecast: Callable[[Levels], Levels]

    def __call__(self, state: State, data: Array, streams: Streams) -> tuple[State, Diagnostics]:
        """Return the state after assimilating ``data``, in which NaN means not measured."""
        setup = self.setup
        time = state.time
        memory = dict(state.memory)
        state = replace(state, window=state.window + 1, memory=memory)
        distance = setup.distance(state.levels[0])
        state = replace(state, levels=self.recentre_forecast(state.levels))
        levels = [level.map(lambda e: setup.observe(e, time)) for level in state.levels]
        diagnostics = replace(self._compare(levels, data, memory), surrogate_error=distance)
        used = np.isfinite(data) & ~diagnostics.rejected
        if not used.any():
            return state, diagnostics

        levels = [level.map(lambda e: e.reading_only(used)) for level in levels]
        noise = setup.sensors.noise.subset(used)
        trusted = not self.guarded or trust_surrogate(levels, noise, time, memory)
        covariance = setup.covariance(levels) if trusted else cov(levels[0].principal)
        gain = Gain(covariance, noise, self.taper and self.taper.subset(used))
        updated = [
            self.update(level, number, gain, data[used, None], streams, self.perturbation)
            for number, level in enumerate(levels)
        ]
        analysis = Analysis(
            setup=setup,
            time=time,
            streams=streams,
            used=used,
            forecast=levels,
            gain=gain,
            innovation=noise.whiten(diagnostics.innovation[used, None])[:, 0],
            levels=self.recentre(updated),
            memory=memory,
            fields=dict(state.fields),
        )
        for inflation in self.inflation:
            inflation(analysis)
        state = replace(
            state, levels=analysis.levels, unresolved=analysis.unresolved, fields=analysis.fields
        )
        return state, self._judge(analysis, diagnostics)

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
            diverged=watch_divergence(analysis, as_published=self.as_published),
        )
