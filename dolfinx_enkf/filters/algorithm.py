"""One window of the filter of Silva, Pagliantini and Veroy, with the numbers of their equations.

Every filter, smoother and calibration runs these two functions. In the filter as published,
``Checked`` holds out no members, there is no covariance inflation, and the cheap levels' steps are
those of ``levels/basis/forecast.py``. ``cycle.py`` has the loop over the windows.
"""

from dolfinx_enkf.ensembles.state import State
from dolfinx_enkf.filters.analysis.correction import Correction, Outcome
from dolfinx_enkf.filters.prediction import Forecast, Prediction
from dolfinx_enkf.levels.check import Checked
from dolfinx_enkf.levels.segment import Report
from dolfinx_enkf.levels.snapshots import FullOrderRun
from dolfinx_enkf.observations.observation import Observation
from dolfinx_enkf.parallel import Streams


def forecast(
    prediction: Prediction, state: State, observation: Observation, streams: Streams
) -> Forecast:
    """The prediction step: take every level to the observation, and predict its readings."""
    report, start = Report(), state.time
    for segment in prediction.segments(state, observation, streams, report):  # of up to 32 steps
        state = prediction.restarted(state, segment, start)  # control members copy the principal
        cheap = Checked(prediction.surrogate.level_forecast(state, segment))
        principal = FullOrderRun(segment, state.levels[0].principal)  # forecast (15), taken lazily
        cheap.inflate(principal)  # basis inflation (16), by BasisForecast.learn, and our check
        levels = cheap.advance(principal)  # forecast of the control and ancillary members (19)
        end = cheap.deflate(levels)  # deflation (20)
        state = prediction.with_failures_replaced(state, end, segment, streams)
        del cheap, principal, levels, end  # they hold members, which the next has no room for
    return prediction.observed(state, observation, start, streams, report)


def analyse(correction: Correction, forecast: Forecast, streams: Streams) -> Outcome:
    """The analysis step: bring every level towards the readings that are not rejected."""
    diagnostics, memory = correction.screened(forecast)
    if (comparison := correction.comparison(forecast, diagnostics, memory, streams)) is None:
        return correction.unchanged(forecast, diagnostics, memory)
    covariance = comparison.covariance  # the multilevel sum (9), or the multifidelity one (12)
    for covariance_inflation in correction.inflation:
        covariance = covariance_inflation.before_gain(covariance, comparison)
    gain = comparison.gain_for(covariance)  # the gain, K = Q (P + Σ)⁻¹
    levels = comparison.updated(gain)  # the update, x + Π K (d + η − H x), and the recentring
    analysis = comparison.analysis(covariance, gain, levels, correction.inflation)
    del levels
    for covariance_inflation in correction.inflation:
        covariance_inflation(analysis)
    return correction.concluded(forecast, diagnostics, analysis)
