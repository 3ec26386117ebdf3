"""Judge a calibration file that has no ``revision``, as earlier releases wrote it."""

import hashlib
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from dolfinx_enkf.ensembles.state import State
from dolfinx_enkf.filters.analysis.localisation import AdaptiveLocalisation, GaspariCohn
from dolfinx_enkf.filters.cycle import Cycle
from dolfinx_enkf.filters.smoothers.calibration import Calibrator
from dolfinx_enkf.filters.smoothers.identity import changed_option
from dolfinx_enkf.filters.smoothers.trial import Trial
from dolfinx_enkf.levels.basis.pilot import unscaled_parts
from dolfinx_enkf.observations.sensors import FunctionSensors, Sensors


def digest(identity: Sequence[Any]) -> str:
    """Return the digest by which such a file knows its data. It sees seven digits of each."""
    found = hashlib.sha256()
    for one in identity:
        values = np.ravel(one).tolist()
        found.update(
            " ".join(f"{x:.7g}" if isinstance(x, float) else str(x) for x in values).encode()
        )
    return found.hexdigest()


def changed_method(stored: str, present: str) -> str | None:
    """Describe how two texts such as ``Outliers{'patience': 3.0}`` differ, if they do."""

    def parsed(text: str) -> dict[str, Any]:
        parts = re.findall(r"(\w+)\{(.*?)\}", text)
        found: dict[str, Any] = {"method": " ".join(kind for kind, _ in parts)}
        for place, (kind, held) in enumerate(parts):
            for name, number in re.findall(r"'(\w+)': ([^,]+)", held):
                found[f"{name} of option {place + 1}, {kind}"] = number
        return found

    return changed_option(parsed(stored), parsed(present))


def identity(estimator: str, calibrator: Calibrator, start: float) -> str:
    """Return the digest of a calibration's data and sizes."""
    trials = calibrator.trials
    settings = [estimator, trials.cycle.members, trials.cycle.seed, calibrator.fit_noise, start]
    return digest([*settings, trials.setup.sensors.std, trials.times - start, trials.data])


def method(calibrator: Calibrator) -> str:
    """Name the analysis's options, with the numbers that they hold."""
    cycle = calibrator.trials.cycle
    options = calibrator.update, cycle.correction.localisation, cycle.correction.outliers

    def numbers(option: Any) -> dict[str, float]:
        held = getattr(option, "__dict__", {})
        return {name: float(x) for name, x in sorted(held.items()) if isinstance(x, int | float)}

    given = (one for one in (*options, *cycle.hooks.given) if one is not None)
    return " ".join(f"{type(one).__name__}{numbers(one)}" for one in given)


def faults_in_first_trial(cycle: Cycle, prior: State) -> list[str]:
    """Return the mended faults by which a filter's first trial may have come out otherwise."""
    setup, prediction = cycle.setup, cycle.prediction
    parts = setup.model.parts
    faults = []
    if prediction.surrogate.uses_a_basis and len(parts) > 1:
        offline = not prediction.surrogate.adapts and not all(part.weight for part in parts)
        if offline or unscaled_parts(prior, setup).any():
            faults.append("a basis weighed some fields by their units")
    if setup.model.dt == math.inf and any(prediction.parameters.drifts):
        faults.append("a steady state lagged behind its drifting parameters")
    if any(part.is_parameter for part in parts) and _calls_a_function(setup.sensors):
        faults.append("FunctionSensors did not see the members' parameters")
    return faults


def faults_in_updates(calibrator: Calibrator, trials: Sequence[Trial]) -> list[str]:
    """Return the mended faults that have changed the updates between these trials."""
    setup, localisation = calibrator.trials.setup, calibrator.trials.cycle.correction.localisation
    faults = []
    if any((calibrator.trials.measured & ~calibrator.fit(one).used).any() for one in trials):
        faults.append("readings that were reported as rejected were still assimilated")
    if isinstance(localisation, GaspariCohn) and localisation.is_active:
        unplaced = any(np.isnan(one.positions).any() for one in (setup.model, setup.sensors))
        if setup.groups.world.allreduce(int(unplaced)):
            faults.append("GaspariCohn mishandled unknown constants and readings with no position")
    if isinstance(localisation, AdaptiveLocalisation) and localisation.is_active:
        faults.append("AdaptiveLocalisation could drop a reading that corrects another")
    return faults


def _calls_a_function(sensors: Sensors) -> bool:
    joined = getattr(sensors, "_parts", ())
    return isinstance(sensors, FunctionSensors) or any(map(_calls_a_function, joined))
