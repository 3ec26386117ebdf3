"""What must stay the same for a calibration to be the one in its file.

Data and options are compared as they are. A script's functions cannot be compared, but what they
compute can. All figures may differ by what another number of ranks would change.
"""

import inspect
import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dolfinx_enkf import checks
from dolfinx_enkf.ensembles.ensemble import Ensemble, restarted
from dolfinx_enkf.ensembles.setup import Setup
from dolfinx_enkf.ensembles.state import State
from dolfinx_enkf.filters.analysis.hooks import Bounds
from dolfinx_enkf.filters.smoothers.calibration import Calibrator
from dolfinx_enkf.filters.smoothers.trial import Trial
from dolfinx_enkf.parallel import Array

_ROUND_OFF = 1e-12  # share of a number that arithmetic in another order may change
_SOLVER_ERROR = 1e-6  # share of a figure by which it may differ on other ranks
_UNFELT = 1e-2  # share of its sensor's noise by which a reading may differ
_UNFELT_IN_MEMBERS = 1e-3  # share of their spread by which members may differ
_NOT_OPTIONS = (
    "model",
    "sensors",
    "prior",
    "model_noise",
    "inflation",
    "comm",
    "max_failures",
    "published",
)


@dataclass(frozen=True)
class Figures:
    """Numbers, and how much each may differ in the same calibration."""

    values: Array
    allowed: Array | float

    def differ_from(self, stored: Array) -> bool:
        """Tell whether stored values are another calibration's."""
        if stored.shape != self.values.shape or (np.isnan(stored) != np.isnan(self.values)).any():
            return True
        return bool((np.abs(stored - self.values) > self.allowed).any())


def of_record(calibrator: Calibrator, start: float) -> dict[str, Figures]:
    """Return the times, the data and their errors, by the words that a message has for them."""
    trials = calibrator.trials
    noise = trials.sensors[0].noise
    times = np.append(start, trials.times)
    gaps = np.diff(times)
    slack = _SOLVER_ERROR * gaps[gaps > 0].min() if gaps.any() else 0.0
    size = np.abs(trials.data)
    in_data = np.minimum(_SOLVER_ERROR * (size + trials.std), _UNFELT * trials.std)
    levels = noise.std if (trials.std == noise.std).all() else trials.std
    # The matrix's product with a few irregular vectors stands for it, as it can be very large.
    probes = np.cos(np.outer(np.arange(1, len(noise.std) + 1) ** 2, [1, 2, 3]))
    products = probes if noise.correlation is None else noise.correlation @ probes
    return {
        "times or start": Figures(times, slack + 4 * math.ulp(np.abs(times).max())),
        "data": Figures(trials.data, in_data + 4 * np.spacing(size)),
        "noise levels": Figures(levels, _SOLVER_ERROR * levels),
        "correlations of the noise": Figures(products, _SOLVER_ERROR),
    }


def of_first_trial(trial: Trial, setup: Setup, *, loosely: bool = False) -> Figures:
    """Return the sizes of the prior's members, and the moments of their readings.

    Many small changes of the readings can add up. So they must also be small beside the readings'
    spread, unless they are compared ``loosely``, as with those of another release.
    """
    members = trial.state.levels[0].principal
    mean, spread = np.sqrt([setup.spread_of(members.mean()).l2, setup.variances(members).l2])
    unfelt = _UNFELT * setup.sensors.std
    if not loosely:
        own = _UNFELT_IN_MEMBERS * trial.predicted_std + _SOLVER_ERROR * np.abs(trial.predicted)
        unfelt = np.minimum(unfelt, own + _UNFELT * unfelt)
    in_readings = _SOLVER_ERROR * trial.predicted_std + unfelt
    figures = [mean, spread, trial.predicted, trial.predicted_std]
    allowed = [_SOLVER_ERROR * (mean + spread)] * 2 + [in_readings] * 2
    return Figures(np.concatenate(figures, axis=None), np.concatenate(allowed, axis=None))


def of_members(members: Ensemble, setup: Setup) -> Figures:
    """Return a block with the mean and the standard deviation of each of this rank's rows."""
    mean = members.mean()
    std = np.sqrt(members.average(members.anomalies**2))
    allowed = _UNFELT_IN_MEMBERS * std + _ROUND_OFF * np.abs(mean)
    for part in setup.model.parts:  # a row with no spread may still come from a solver
        own = (values[part.rows].max(initial=-np.inf) for values in (mean, -mean, std))
        high, low, widest = np.max(setup.groups.mesh.allgather(list(own)), axis=0)
        certain = part.rows[std[part.rows, 0] <= _SOLVER_ERROR * widest]
        allowed[certain] += _SOLVER_ERROR * (high + low + widest)
    return Figures(np.hstack([mean, std]), allowed)


def of_hooks(calibrator: Calibrator, prior: State, last: State) -> Figures | None:
    """Return what the user's functions make of members that are moved twice as far as they were.

    A function such as a clip may leave alone both the prior's members and the calibrated ones.
    """
    cycle = calibrator.trials.cycle
    if all(isinstance(hook, Bounds) for hook in cycle.hooks.given):
        return None
    beyond = 2.0 * last.levels[0].principal - prior.levels[0].principal
    try:
        adjusted = cycle.adjusted(replace(prior, levels=restarted([beyond])))
    except Exception:  # no update has made these members, so a function is free to refuse them
        return None
    return of_members(adjusted.levels[0].principal, calibrator.trials.setup)


def options(enkf: object, calibrator: Calibrator) -> dict[str, Any]:
    """Return the filter's arguments, and theirs in turn, by names like ``localisation.radius``."""
    cycle = calibrator.trials.cycle
    given = _arguments(enkf) | {
        "analysis": calibrator.update,
        "after_analysis": cycle.hooks.given,
        "fit_noise": calibrator.fit_noise,
    }
    levels = len(cycle.members)
    if cycle.prediction.surrogate.full_order_levels(levels) < levels:  # else it changes nothing
        given["published"] = cycle.setup.published
    found: dict[str, Any] = {"estimator": type(enkf).__name__}
    for name, value in given.items():
        found |= _flattened(name, value, depth=3)
    return found


def changed_option(stored: Mapping[str, Any], present: Mapping[str, Any]) -> str | None:
    """Describe the first difference. An option that only one of two releases has is none."""
    for name, now in present.items():
        then = stored.get(name, now)
        close = isinstance(then, float) and isinstance(now, float) and math.isclose(then, now)
        if then != now and not close:
            return f"{name} ({then}, not {now})"
    return None


def _arguments(value: Any) -> dict[str, Any]:
    """Return the constructor's arguments that an object keeps under the same names."""
    found = {}
    for kind in type(value).__mro__:
        if inspect.isfunction(constructor := vars(kind).get("__init__")):
            for name in inspect.signature(constructor).parameters:
                kept = [one for one in (name, f"_{name}") if hasattr(value, one)]
                if kept and name not in _NOT_OPTIONS:
                    found[name] = getattr(value, kept[0])
    return found


def _flattened(name: str, value: Any, depth: int) -> dict[str, Any]:
    if isinstance(value, np.generic | np.ndarray):
        if value.ndim > 1 or value.size > checks.MAX_LEVELS:  # it may differ from rank to rank
            return {}
        value = value.tolist()
    if value is None or isinstance(value, bool | str):
        return {name: value}
    if isinstance(value, numbers.Real):
        return {name: int(value) if isinstance(value, numbers.Integral) else float(value)}
    if inspect.isroutine(value) or not depth:
        return {}
    if isinstance(value, list | tuple):
        found: dict[str, Any] = {f"number of {name}": len(value)}
        inside = {f"{name}[{k}]": one for k, one in enumerate(value)}
    else:
        found = {name: type(value).__name__}
        inside = {f"{name}.{key}": one for key, one in _arguments(value).items()}
    for key, one in inside.items():
        found |= _flattened(key, one, depth - 1)
    return found
