"""Check the arguments of a filter's methods for whole records, and put their parts together."""

import math
import time as clock
import warnings
from collections.abc import Iterable, Iterator, Sized
from contextlib import closing
from dataclasses import fields, replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_enkf import checks
from dolfinx_enkf.ensembles.setup import Setup
from dolfinx_enkf.ensembles.space import held_in
from dolfinx_enkf.ensembles.state import State
from dolfinx_enkf.errors import DivergenceWarning
from dolfinx_enkf.filters.algorithm import forecast
from dolfinx_enkf.filters.analysis.updates import SquareRoot, Update
from dolfinx_enkf.filters.cycle import Cycle, Row, Window
from dolfinx_enkf.filters.estimate import Diagnostics, Estimate, summarise
from dolfinx_enkf.filters.guards import arguments
from dolfinx_enkf.filters.guards.memory import check_lag, check_record
from dolfinx_enkf.filters.guards.quality import SamplingError
from dolfinx_enkf.filters.guards.stream import ORIGIN, origin_of
from dolfinx_enkf.filters.inflation.hybrid import Hybrid
from dolfinx_enkf.filters.moments import measured
from dolfinx_enkf.filters.smoothers.calibration import Calibrator
from dolfinx_enkf.filters.smoothers.lagged import LaggedSmoother
from dolfinx_enkf.filters.smoothers.noise_levels import NoiseSearch, Stepper
from dolfinx_enkf.filters.smoothers.result import Calibration, judged
from dolfinx_enkf.filters.smoothers.resumable import calibrated, holds_states
from dolfinx_enkf.filters.smoothers.trial import Trials
from dolfinx_enkf.levels.segment import Report
from dolfinx_enkf.observations.observation import Observation
from dolfinx_enkf.observations.sensors import sensors_at
from dolfinx_enkf.parallel import Array, Streams
from dolfinx_enkf.priors.prior import Prior
from dolfinx_enkf.progress import Progress, choose_style

type Start = float | Estimate | State | None

_MOST_LAG = 5000  # each window updates so many estimates, so the time grows with the square
_MOST_ROWS = 1_000_000  # of a record that is held whole: two years of readings by the minute
# What smoothing changes in an estimate:
_OF_THE_STATE = ("spread", "state", "_mean", "_variance", "_wrapped")


def smooth(
    cycle: Cycle, observations: Iterable[Any], lag: int | None, start: Start
) -> Iterator[Estimate]:
    """See :meth:`Filter.smooth`."""
    rows: Iterable[Row]
    first, rows = cycle.checked(observations, start)
    if lag is None:
        rows = _all(rows, _MOST_LAG, "give a lag")
        lag = max(len(rows) - 1, 0)
    lag = checks.whole("lag", lag, 0)
    if isinstance(observations, Sized):
        lag = min(lag, len(observations))
    check_lag(cycle.setup, cycle.members, cycle.sizes, checks.whole("lag", lag, 0, _MOST_LAG))

    def summary(state: State, filtered: Estimate) -> Estimate:
        new = _estimate(cycle, cycle.adjusted(state), filtered)
        return replace(filtered, **{name: getattr(new, name) for name in _OF_THE_STATE})

    recentre = cycle.correction.recentre
    smoother = LaggedSmoother(cycle.setup, lag, recentre, summary, _sampling_error(cycle))
    return smoother(cycle.windows(first, rows, origin_of(observations)))


def calibrate(
    cycle: Cycle,
    observations: Iterable[Any],
    start: Start,
    analysis: Update | None,
    fit_noise: bool,
    checkpoint: tuple[Path, object] | None,
    progress: str | None,
) -> Calibration:
    """See :meth:`Filter.calibrate`. A ``checkpoint`` comes with the filter that it describes."""
    began = clock.perf_counter()
    if checkpoint is not None and holds_states(checkpoint[0], cycle.setup):
        cycle = cycle.with_setup(replace(cycle.setup, lifted=True))
    setup = cycle.setup
    style = _style(setup, progress)
    first, stream = cycle.checked(observations, start)
    times, data = _table(_all(stream, _MOST_ROWS, "thin it"))
    localised = cycle.correction.taper is not None
    check_record(setup, cycle.members, np.isfinite(data), localised=localised)
    if isinstance(first, State):
        principals = (level.principal for level in first.widened(cycle.seed).levels)
        pairs = zip(principals, cycle.spaces, strict=True)
        prior = State(first.time, 0, cycle.coupled([held_in(space, e) for e, space in pairs]))
    else:
        time = float(times[0]) if first is None else first
        cycle = cycle.starting(time, times[0], data[0])
        prior = cycle.adjusted(State(time, 0, cycle.coupled(cycle.drawn(time))))
    arguments.check_spread(prior.levels[0].principal)

    update = analysis or SquareRoot(rotate=max(cycle.members) <= SquareRoot.MOST_ROTATED)
    calibrator = Calibrator(Trials(cycle, times, data), update, checks.flag("fit_noise", fit_noise))
    last = calibrated(calibrator, prior, checkpoint, style)

    factor = 1 / math.sqrt(last.weight) if fit_noise else 1.0
    diagnostics = judged(calibrator, last, factor)
    freedom = max(last.freedom, last.weight * calibrator.fit(last.trial).variance)
    _sampling_error(cycle)(freedom, "Use more members, or AdaptiveLocalisation()")
    before = _at_start(cycle, prior, diagnostics)
    kept = (
        {k: v for k, v in first.memory.items() if k == ORIGIN}
        if isinstance(first, State)
        else origin_of(observations)
    )
    after = _at_start(cycle, replace(last.trial.state, memory=kept), diagnostics)
    costs: dict[str, Any] = {
        "replaced": last.trial.replaced,
        "full_order_steps": last.full_order_steps,
        "seconds": clock.perf_counter() - began,
        "stage_seconds": setup.watch.read(),
    }
    own = {one.name: getattr(after, one.name) for one in fields(after)} | costs
    return Calibration(**own, times=times, prior=before, runs=last.trials, noise_factor=factor)


def fit_noise(
    cycle: Cycle, observations: Iterable[Any], start: float | None, keep: Any, progress: str | None
) -> tuple[Cycle, dict[str, float]]:
    """See :meth:`Filter.fit_noise`. Return the fitted loop, and the factors by name."""
    style = _style(cycle.setup, progress)
    first, stream = cycle.checked(observations, start)
    rows = _all(stream, _MOST_ROWS, "give a part of it")
    _table(rows)
    terms = _noise_terms(cycle)
    of_model = [f"model noise {k}" if len(terms) > 1 else "model noise" for k in range(len(terms))]
    of_drift = [f"drift of {name}" for name in cycle.prediction.parameters.drifting]
    every = ["sensors", *of_model, *of_drift]
    if unknown := [name for name in checks.listed(keep) if name not in every]:
        raise ValueError(f"keep names {unknown[0]!r}, but the noise levels are {every}")
    names = [name for name in every if name not in checks.listed(keep)]
    if not names:
        raise ValueError("there is no noise level to fit: give model_noise, or a parameter a drift")
    first = rows[0][0] if first is None else first

    def scaled(factors: Array) -> Cycle:
        given = dict(zip(names, factors, strict=True))
        return with_noise(cycle, np.array([given.get(name, 1.0) for name in every]))

    def filter_with(factors: Array) -> Stepper:
        """The default inflation would hide a noise level that is too low."""
        one = scaled(factors)
        plain = [each for each in one.correction.inflation if not isinstance(each, Hybrid)]
        one = replace(one, correction=replace(one.correction, inflation=plain))
        blind = replace(one, correction=replace(one.correction, outliers=None))

        def step(state: State | None, row: Row, reject: bool) -> Window:
            return next((one if reject else blind).windows(state or first, [row]))

        return step

    search = NoiseSearch(filter_with, len(names), cycle.setup.groups)
    with closing(Progress(style, 0, None, "pass")) as shown, warnings.catch_warnings():
        warnings.simplefilter("ignore", DivergenceWarning)
        for done, factors in enumerate(search(rows), 1):
            shown.update(done, dict(zip(names, factors, strict=True)))
    return scaled(factors), dict(zip(names, factors.tolist(), strict=True))


def with_noise(cycle: Cycle, factors: Array | float) -> Cycle:
    """Return the loop with factors on the sensors' noise, each model noise, and each drift."""
    terms, parameters = _noise_terms(cycle), cycle.prediction.parameters
    factors = np.broadcast_to(factors, 1 + len(terms) + len(parameters.drifting))
    (of_sensors,), of_model, of_drift = np.split(factors, [1, 1 + len(terms)])
    scaled = [float(factor) * term for factor, term in zip(of_model, terms, strict=True)]
    return cycle.with_setup(
        replace(cycle.setup, sensors=cycle.setup.sensors.with_noise_times(of_sensors)),
        model_noise=sum(scaled[1:], scaled[0]) if scaled else None,
        parameters=parameters.scaled(of_drift),
    )


def _noise_terms(cycle: Cycle) -> list[Prior]:
    return cycle.prediction.model_noise.terms if cycle.prediction.model_noise else []


def _all(rows: Iterable[Row], most: int, remedy: str) -> list[Row]:
    kept = list(islice(rows, most + 1))
    if len(kept) > most:
        raise ValueError(f"the record has more than {most:,} rows, which is the limit: {remedy}")
    return kept


def _table(rows: list[Row]) -> tuple[Array, Array]:
    if not any(np.isfinite(values).any() for _, values in rows):
        raise ValueError("the observations hold no reading")
    return np.array([time for time, _ in rows]), np.array([values for _, values in rows])


def _style(setup: Setup, asked: str | None) -> str:
    style = setup.groups.agreed(lambda: choose_style(asked))
    return style if setup.groups.world.rank == 0 else "off"


def _sampling_error(cycle: Cycle) -> SamplingError:
    localised = cycle.correction.taper is not None
    return SamplingError(cycle.setup.groups.world, sum(cycle.members), localised=localised)


def _estimate(cycle: Cycle, state: State, like: Diagnostics) -> Estimate:
    diagnostics = Diagnostics(*(getattr(like, one.name) for one in fields(Diagnostics)))
    state, spread = measured(cycle.setup, state, cycle.tolerance_share)
    return summarise(cycle.setup, cycle.seed, state, spread, diagnostics, Report())


def _at_start(cycle: Cycle, state: State, diagnostics: Diagnostics) -> Estimate:
    """Return an estimate that a forecast can go on from. A steady state is solved for first."""
    if cycle.setup.model.dt == math.inf:
        sensors = sensors_at(cycle.setup.sensors, state.time)
        nothing = Observation(state.time, np.full(sensors.size, np.nan), sensors)
        prediction = cycle.prediction.without_noise()
        state = forecast(prediction, cycle.measured(state)[0], nothing, Streams(cycle.seed)).state
    return _estimate(cycle, cycle.measured(replace(state, window=1))[0], diagnostics)
