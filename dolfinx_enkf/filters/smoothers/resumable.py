"""Run a calibration with its progress shown, and with a file from which it can go on.

The file is sealed and labelled as a checkpoint is, with the header ``dolfinx_enkf calibration 1``::

    @calibration      identity, a digest of the filter and the data; time; replaced;
                      weight, step, trials, full_order_steps and freedom, as in an Iterate
    levels/L/...      the members at the start, as in a checkpoint
    readings/L/...    the same with their measured readings as states; and disturbances/L/...
    predicted, predicted_std    by time and sensor
"""

import hashlib
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_enkf.filters.ensemble import restarted
from dolfinx_enkf.filters.smoothers.calibration import Calibrator, Iterate
from dolfinx_enkf.filters.smoothers.trial import Trial
from dolfinx_enkf.filters.state import State
from dolfinx_enkf.filters.stored import get_levels, put_levels
from dolfinx_enkf.parallel import together
from dolfinx_enkf.progress import Progress
from dolfinx_enkf.storage.files import replacing
from dolfinx_enkf.storage.rows import RowOrder, reading, writing

VERSION = 1
_NUMBERS = [one.name for one in fields(Iterate) if one.name != "trial"]


@dataclass(frozen=True)
class CalibrationFile:
    """Where a calibration is kept.

    Attributes:
        path: The file.
        order: The order of the model's rows in it.
        members: The size of each level.
        identity: What must stay the same for a run to be the same run.
    """

    path: Path
    order: RowOrder
    members: Sequence[int]
    identity: Sequence[Any]

    def read(self) -> Iterate | None:
        """Return the stored iterate, or else make sure that one can be stored."""
        groups = self.order.groups
        if not groups.agreed(self.path.exists):
            with together(groups.world):
                if groups.world.rank == 0:
                    self.path.parent.mkdir(parents=True, exist_ok=True)
                    probe = self.path.with_name(self.path.name + ".probe")
                    with replacing(probe) as partial:
                        partial.touch()
                    probe.unlink()
            return None
        with reading(self.path, "calibration", VERSION, self.order) as store:
            facts = store.facts("calibration")
            if facts["identity"] != self._digest():
                raise ValueError(
                    f"{self.path} is a calibration with other data, noise levels, start, members "
                    "or seed: name another checkpoint, or delete this one"
                )
            levels = get_levels(store, "levels", self.members, groups)
            readings, disturbances = (
                get_levels(store, name, self.members, groups, rows=False)
                if store.holds(name)
                else None
                for name in ("readings", "disturbances")
            )
            assert readings is not None
            state = State(facts["time"], 0, restarted([level.principal for level in levels]))
            moments = (store.array(name) for name in ("predicted", "predicted_std"))
            trial = Trial(
                state, readings, disturbances, next(moments), next(moments), facts["replaced"], 0
            )
            return Iterate(trial, **{name: facts[name] for name in _NUMBERS})

    def write(self, now: Iterate) -> None:
        """Replace the stored iterate."""
        trial = now.trial
        facts = {"identity": self._digest(), "time": trial.state.time, "replaced": trial.replaced}
        with writing(self.path, "calibration", VERSION, self.order) as store:
            store.put_facts("calibration", facts | {name: getattr(now, name) for name in _NUMBERS})
            put_levels(store, "levels", trial.state.levels)
            put_levels(store, "readings", trial.readings, rows=False)
            put_levels(store, "disturbances", trial.disturbances or [], rows=False)
            store.put_array("predicted", trial.predicted)
            store.put_array("predicted_std", trial.predicted_std)

    def _digest(self) -> str:
        """Data that were computed on other ranks may differ by round-off, which does not count."""
        digest = hashlib.sha256()
        for one in self.identity:
            values = np.ravel(one).tolist()
            digest.update(
                " ".join(f"{x:.7g}" if isinstance(x, float) else str(x) for x in values).encode()
            )
        return digest.hexdigest()


def calibrated(
    calibrator: Calibrator, prior: State, file: CalibrationFile | None, style: str
) -> Iterate:
    """Return the last iterate."""
    stored = file and file.read()
    with closing(Progress(style, stored.trials if stored else 0, None, "run")) as progress:

        def note(now: Iterate) -> Iterate:
            if file is not None:
                file.write(now)
            fit = calibrator.fit(now.trial)
            goal = calibrator.goal(fit, now.weight)
            figures = {"misfit": np.sqrt(fit.misfit / len(fit.data)), "weight": now.weight / goal}
            progress.update(now.trials, figures)
            return now

        last = stored or note(calibrator.first(prior))
        for now in calibrator(last):
            last = note(now)
    return last
