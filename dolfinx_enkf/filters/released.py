"""A filter's ``prediction`` and ``correction``, which programs may call for a single step."""

from dataclasses import dataclass, field, replace

import numpy as np

from dolfinx_enkf.ensembles.state import State
from dolfinx_enkf.filters.algorithm import analyse, forecast
from dolfinx_enkf.filters.analysis.correction import Correction
from dolfinx_enkf.filters.estimate import Diagnostics
from dolfinx_enkf.filters.prediction import Prediction
from dolfinx_enkf.levels.segment import Report
from dolfinx_enkf.observations.observation import Observation
from dolfinx_enkf.observations.sensors import sensors_at
from dolfinx_enkf.parallel import Array, Streams


class PredictionStep(Prediction):
    """Advances a filter's state."""

    def __call__(self, state: State, end: float, streams: Streams) -> tuple[State, Report]:
        """Return the forecast for the time ``end``, of a state that has been measured."""
        sensors = sensors_at(self.setup.sensors, end)
        nothing = Observation(end, np.full(sensors.size, np.nan), sensors)
        ahead = forecast(self, state, nothing, streams)
        return ahead.state, ahead.report


@dataclass(frozen=True, eq=False)
class CorrectionStep(Correction):
    """Brings a filter's state towards the data."""

    prediction: Prediction = field(kw_only=True)

    def __call__(self, state: State, data: Array, streams: Streams) -> tuple[State, Diagnostics]:
        """Return the state after assimilating ``data``, in which NaN means not measured."""
        observation = Observation(state.time, data, sensors_at(self.setup.sensors, state.time))
        now = replace(self.prediction, setup=self.setup).observed(
            state, observation, state.time, streams, Report()
        )
        return analyse(self, now, streams)[:2]
