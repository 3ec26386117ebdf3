"""Check the arguments of a filter's methods for whole records, and put their parts together."""

import copy
import math
import os
import time as clock
import warnings
from collections.abc import Iterable, Iterator, Sized
from contextlib import closing
from dataclasses import fields, replace
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dolfinx_enkf import checks
from dolfinx_enkf.errors import DivergenceWarning
from dolfinx_enkf.filters.analysis.updates import SquareRoot, Update
from dolfinx_enkf.filters.cycle import Row
from dolfinx_enkf.filters.ensemble import restarted
from dolfinx_enkf.filters.estimate import Diagnostics, Estimate, summarise
from dolfinx_enkf.filters.forecast.segment import Report
from dolfinx_enkf.filters.guards import arguments
from dolfinx_enkf.filters.guards.memory import check_lag, check_record
from dolfinx_enkf.filters.guards.quality import Chance
from dolfinx_enkf.filters.guards.stream import ORIGIN, origin_of
from dolfinx_enkf.filters.inflation.hybrid import Hybrid
from dolfinx_enkf.filters.moments import measured
from dolfinx_enkf.filters.smoothers.calibration import Calibrator
from dolfinx_enkf.filters.smoothers.lagged import LaggedSmoother
from dolfinx_enkf.filters.smoothers.noise_levels import NoiseSearch, Stepper
from dolfinx_enkf.filters.smoothers.result import Calibration, judged
from dolfinx_enkf.filters.smoothers.resumable import CalibrationFile, calibrated
from dolfinx_enkf.filters.smoothers.trial import Trials
from dolfinx_enkf.filters.state import State
from dolfinx_enkf.filters.window import Window
from dolfinx_enkf.parallel import Array, Streams
from dolfinx_enkf.progress import Progress, choose_style
from dolfinx_enkf.storage.rows import RowOrder

if TYPE_CHECKING:
    from dolfinx_enkf.filters.filter import Filter

type Start = float | Estimate | State | None

_MOST_LAG = 5000  # each window updates so many estimates, so the time grows with the square
_MOST_ROWS = 1_000_000
# What smoothing changes in an estimate:
_OF_THE_STATE = ("spread", "state", "_mean", "_variance", "_wrapped")


def smooth(
    enkf: "Filter", observations: Iterable[Any], lag: int | None, start: Start
) -> Iterator[Estimate]:
    """See :meth:`Filter.smooth`."""
    rows: Iterable[Row]
    first, rows = enkf.cycle.checked(observations, start)
    if lag is None:
        rows = _all(rows, _MOST_LAG, "give a lag")
        lag = max(len(rows) - 1, 0)
    lag = checks.whole("lag", lag, 0)
    if isinstance(observations, Sized):
        lag = min(lag, len(observations))
    check_lag(enkf.setup, enkf.members, checks.whole("lag", lag, 0, _MOST_LAG))

    def summary(state: State, filtered: Estimate) -> Estimate:
        new = _estimate(enkf, enkf.cycle.adjusted(state), filtered)
        return replace(filtered, **{name: getattr(new, name) for name in _OF_THE_STATE})

    smoother = LaggedSmoother(enkf.setup, lag, enkf.recentre, summary, _chance(enkf))
    return smoother(enkf.cycle.windows(first, rows, origin_of(observations)))


def calibrate(
    enkf: "Filter",
    observations: Iterable[Any],
    start: Start,
    analysis: Update | None,
    fit_noise: bool,
    checkpoint: str | os.PathLike[str] | None,
    progress: str | None,
) -> Calibration:
    """See :meth:`Filter.calibrate`."""
    began = clock.perf_counter()
    setup = enkf.setup
    style = _style(enkf, progress)
    first, stream = enkf.cycle.checked(observations, start)
    times, data = _table(_all(stream, _MOST_ROWS, "thin it"))
    taper = enkf.correction.taper
    check_record(setup, enkf.members, np.isfinite(data), localised=taper is not None)
    if isinstance(first, State):
        levels = first.widened(enkf.seed).levels
        whole = [e.with_states(e.lift(e.values)) for e in (level.principal for level in levels)]
        prior = State(first.time, 0, restarted(whole))
    else:
        time = float(times[0]) if first is None else first
        prior = enkf.cycle.adjusted(State(time, 0, restarted(enkf.cycle.drawn(time))))
    arguments.check_spread([level.principal for level in prior.levels])

    def measure(state: State) -> State:
        return enkf.cycle.measured(state)[0]

    rotate = max(enkf.members) <= SquareRoot.MOST_ROTATED
    calibrator = Calibrator(
        trials=Trials(
            setup, enkf.prediction, measure, enkf.recentre_forecast, times, data, enkf.seed
        ),
        update=analysis or SquareRoot(rotate=rotate),
        perturbation=enkf.perturbation,
        recentre=enkf.recentre,
        adjust=enkf.cycle.adjusted,
        taper=taper,
        outliers=enkf.outliers,
        fit_noise=checks.flag("fit_noise", fit_noise),
    )
    file = None
    if checkpoint is not None:
        settings = [type(enkf).__name__, enkf.members, enkf.seed, fit_noise, prior.time]
        identity = [*settings, enkf.sensors.std, times - prior.time, data]
        parts = [calibrator.update, enkf.localisation, enkf.outliers, *enkf.cycle.hooks.given]
        order = RowOrder(enkf.model, setup.groups)
        file = CalibrationFile(Path(checkpoint), order, enkf.members, identity, _described(parts))
    last = calibrated(calibrator, prior, file, style)

    factor = 1 / math.sqrt(last.weight) if fit_noise else 1.0
    diagnostics = judged(calibrator, last, factor)
    remaining = last.weight * calibrator.fit(last.trial).variance
    _chance(enkf)(max(last.freedom, remaining), "Use more members, or AdaptiveLocalisation()")
    before = _at_start(enkf, prior, diagnostics)
    kept = (
        {k: v for k, v in first.memory.items() if k == ORIGIN}
        if isinstance(first, State)
        else origin_of(observations)
    )
    after = _at_start(enkf, replace(last.trial.state, memory=kept), diagnostics)
    costs: dict[str, Any] = {
        "replaced": last.trial.replaced,
        "full_order_steps": last.full_order_steps,
        "seconds": clock.perf_counter() - began,
        "stage_seconds": setup.watch.read(),
    }
    own = {one.name: getattr(after, one.name) for one in fields(after)} | costs
    return Calibration(**own, times=times, prior=before, runs=last.trials, noise_factor=factor)


def fit_noise[F: "Filter"](
    enkf: F, observations: Iterable[Any], start: float | None, keep: Any, progress: str | None
) -> F:
    """See :meth:`Filter.fit_noise`."""
    style = _style(enkf, progress)
    first, stream = enkf.cycle.checked(observations, start)
    rows = _all(stream, _MOST_ROWS, "give a part of it")
    _table(rows)
    terms = enkf.model_noise.terms if enkf.model_noise else []
    of_model = [f"model noise {k}" if len(terms) > 1 else "model noise" for k in range(len(terms))]
    of_drift = [f"drift of {name}" for name in enkf.prediction.parameters.drifting]
    every = ["sensors", *of_model, *of_drift]
    if unknown := [name for name in checks.listed(keep) if name not in every]:
        raise ValueError(f"keep names {unknown[0]!r}, but the noise levels are {every}")
    names = [name for name in every if name not in checks.listed(keep)]
    if not names:
        raise ValueError("there is no noise level to fit: give model_noise, or a parameter a drift")
    first = rows[0][0] if first is None else first

    def scaled(factors: Array) -> F:
        given = dict(zip(names, factors, strict=True))
        return with_noise(enkf, np.array([given.get(name, 1.0) for name in every]))

    def filter_with(factors: Array) -> Stepper:
        """The default inflation would hide a noise level that is too low."""
        one = scaled(factors)
        plain = [each for each in one.inflation if not isinstance(each, Hybrid)]
        one.correction = replace(one.correction, inflation=plain)
        blind = copy.copy(one)
        blind.correction = replace(one.correction, outliers=None)

        def step(state: State | None, row: Row, reject: bool) -> Window:
            return next((one if reject else blind).cycle.windows(state or first, [row]))

        return step

    search = NoiseSearch(filter_with, len(names), enkf.setup.groups)
    with closing(Progress(style, 0, None, "pass")) as shown, warnings.catch_warnings():
        warnings.simplefilter("ignore", DivergenceWarning)
        for done, factors in enumerate(search(rows), 1):
            shown.update(done, dict(zip(names, factors, strict=True)))
    fitted = scaled(factors)
    fitted.noise_factors = dict(zip(names, factors.tolist(), strict=True))
    return fitted


def with_noise[F: "Filter"](enkf: F, factors: Array | float) -> F:
    """Return a copy with factors on the sensors' noise, each model noise, and each drift."""
    other = copy.copy(enkf)
    terms = enkf.model_noise.terms if enkf.model_noise else []
    factors = np.broadcast_to(factors, 1 + len(terms) + len(enkf.prediction.parameters.drifting))
    (of_sensors,), of_model, of_drift = np.split(factors, [1, 1 + len(terms)])
    if scaled := [float(factor) * term for factor, term in zip(of_model, terms, strict=True)]:
        other.model_noise = sum(scaled[1:], scaled[0])
    other.sensors = enkf.sensors.with_noise_times(of_sensors)
    other.setup = replace(enkf.setup, sensors=other.sensors)
    other.prediction = replace(
        enkf.prediction,
        setup=other.setup,
        model_noise=other.model_noise,
        parameters=enkf.prediction.parameters.scaled(of_drift),
    )
    other.correction = replace(enkf.correction, setup=other.setup)
    return other


def _all(rows: Iterable[Row], most: int, remedy: str) -> list[Row]:
    kept = list(islice(rows, most + 1))
    if len(kept) > most:
        raise ValueError(f"the record has more than {most:,} rows, which is the limit: {remedy}")
    return kept


def _table(rows: list[Row]) -> tuple[Array, Array]:
    if not any(np.isfinite(values).any() for _, values in rows):
        raise ValueError("the observations hold no reading")
    return np.array([time for time, _ in rows]), np.array([values for _, values in rows])


def _described(options: Iterable[Any]) -> str:
    """Name some options, with the numbers that they hold."""

    def numbers(option: Any) -> dict[str, float]:
        held = getattr(option, "__dict__", {})
        return {name: float(x) for name, x in sorted(held.items()) if isinstance(x, int | float)}

    return " ".join(f"{type(one).__name__}{numbers(one)}" for one in options if one is not None)


def _style(enkf: "Filter", asked: str | None) -> str:
    style = enkf.setup.groups.agreed(lambda: choose_style(asked))
    return style if enkf.comm.rank == 0 else "off"


def _chance(enkf: "Filter") -> Chance:
    return Chance(enkf.comm, sum(enkf.members), localised=enkf.correction.taper is not None)


def _estimate(enkf: "Filter", state: State, like: Diagnostics) -> Estimate:
    diagnostics = Diagnostics(*(getattr(like, one.name) for one in fields(Diagnostics)))
    state, spread = measured(enkf.setup, state, enkf.tolerance_share())
    return summarise(enkf.setup, enkf.seed, state, spread, diagnostics, Report())


def _at_start(enkf: "Filter", state: State, diagnostics: Diagnostics) -> Estimate:
    """Return an estimate that a forecast can go on from. A steady state is solved for first."""
    if enkf.model.dt == math.inf:
        state = enkf.cycle.measured(state)[0]
        state, _ = enkf.prediction.without_noise()(state, state.time, Streams(enkf.seed))
        state = replace(state, levels=enkf.recentre_forecast(state.levels))
    return _estimate(enkf, enkf.cycle.measured(replace(state, window=1))[0], diagnostics)
