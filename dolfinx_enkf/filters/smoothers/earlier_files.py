"""Judge a calibration file that has no ``revision``, as earlier releases wrote it."""

import hashlib
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dolfinx_enkf.filters.analysis.localisation import GaspariCohn
from dolfinx_enkf.filters.smoothers.calibration import Calibrator
from dolfinx_enkf.filters.smoothers.identity import changed_option
from dolfinx_enkf.filters.smoothers.trial import Trial
from dolfinx_enkf.observations.sensors import FunctionSensors, Sensors

if TYPE_CHECKING:
    from dolfinx_enkf.filters.filter import Filter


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


def faults_in_first_trial(enkf: "Filter") -> list[str]:
    """Return the mended faults by which this filter's first trial may have come out otherwise."""
    model = enkf.model
    if model.on_mesh is None or not model.on_mesh.layout.parameters:
        return []
    layout = model.on_mesh.layout
    faults = []
    if _calls_a_function(enkf.sensors):
        faults.append("FunctionSensors did not see the members' parameters")
    moved = any(
        not np.allclose(enkf.prior.mean[rows], one.current()[: rows.stop - rows.start], atol=0)
        for one, rows in zip(layout.parameters, layout.slices[layout.levels :], strict=True)
    )
    if enkf.comm.allreduce(int(moved)):
        faults.append("a first guess that was set after the prior was built was ignored")
    return faults


def faults_in_updates(enkf: "Filter", calibrator: Calibrator, trials: Sequence[Trial]) -> list[str]:
    """Return the mended faults that have changed the updates between these trials."""
    faults = []
    if any((calibrator.trials.measured & ~calibrator.fit(one).used).any() for one in trials):
        faults.append("readings that were reported as rejected were still assimilated")
    if isinstance(enkf.localisation, GaspariCohn) and enkf.localisation.is_active:
        unplaced = any(np.isnan(one.positions).any() for one in (enkf.model, enkf.sensors))
        if enkf.comm.allreduce(int(unplaced)):
            faults.append("GaspariCohn mishandled unknown constants and readings with no position")
    return faults


def _calls_a_function(sensors: Sensors) -> bool:
    joined = getattr(sensors, "_both", ())
    return isinstance(sensors, FunctionSensors) or any(map(_calls_a_function, joined))
