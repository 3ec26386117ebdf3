"""Run a calibration with its progress shown, and with a file from which it can go on.

The file is sealed and labelled as a checkpoint is, with the header ``dolfinx_enkf calibration 1``::

    @calibration      identity, a digest of the filter and the data; time; replaced;
                      weight, step, trials, full_order_steps and freedom, as in an Iterate
    levels/L/...      the members at the start, as in a checkpoint
    readings/L/...    the same with their measured readings as states; and disturbances/L/...
    predicted, predicted_std    by time and sensor
    @method           the analysis's settings. It and the next are optional
    first             figures of the prior's members and of their first run through the record
"""

import hashlib
import logging
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_enkf.filters.ensemble import restarted
from dolfinx_enkf.filters.setup import Setup
from dolfinx_enkf.filters.smoothers.calibration import Calibrator, Iterate
from dolfinx_enkf.filters.smoothers.trial import Trial
from dolfinx_enkf.filters.state import State
from dolfinx_enkf.filters.stored import get_levels, put_levels
from dolfinx_enkf.parallel import Array, together
from dolfinx_enkf.progress import Progress
from dolfinx_enkf.storage.files import replacing
from dolfinx_enkf.storage.rows import RowOrder, reading, writing

logger = logging.getLogger("dolfinx_enkf")

VERSION = 1
_SOLVER_ERROR = 1e-6  # share of a figure by which it may differ on other ranks ...
_UNFELT = 1e-2  # ... and of its sensor's noise, for a reading
_NUMBERS = [one.name for one in fields(Iterate) if one.name != "trial"]


@dataclass(frozen=True)
class Behaviour:
    """What the first trial shows of the prior, the model, the sensors and the surrogate.

    A script's functions cannot be compared, but what they compute can.

    Attributes:
        figures: Sizes of the members, and moments of their readings.
        allowed: How much each may differ in the same calibration.
    """

    figures: Array
    allowed: Array

    @classmethod
    def of(cls, trial: Trial, setup: Setup) -> "Behaviour":
        """Measure the trial of the prior's members."""
        members = trial.state.levels[0].principal
        mean, spread = np.sqrt([setup.spread_of(members.mean()).l2, setup.variances(members).l2])
        in_readings = _SOLVER_ERROR * trial.predicted_std + _UNFELT * setup.sensors.std
        figures = [mean, spread, trial.predicted, trial.predicted_std]
        allowed = [_SOLVER_ERROR * (mean + spread)] * 2 + [in_readings] * 2
        return cls(np.concatenate(figures, axis=None), np.concatenate(allowed, axis=None))

    def differs(self, figures: Array) -> bool:
        """Tell whether stored figures are another calibration's."""
        if figures.shape != self.figures.shape:
            return True
        return bool((np.abs(figures - self.figures) > self.allowed).any())


@dataclass(frozen=True)
class CalibrationFile:
    """Where a calibration is kept.

    Attributes:
        path: The file.
        order: The order of the model's rows in it.
        members: The size of each level.
        identity: The data and the sizes, which must stay the same for a run to be the same run.
        method: The same for the analysis's settings, as text.
    """

    path: Path
    order: RowOrder
    members: Sequence[int]
    identity: Sequence[Any]
    method: str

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
                raise self._refusal("other data, noise levels, start, members or seed")
            if store.holds("first") and store.facts("method")["text"] != self.method:
                raise self._refusal("another analysis, localisation, hook or rule for outliers")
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

    def check(self, first: Behaviour) -> None:
        """Raise a ``ValueError`` if the stored calibration began otherwise."""
        with reading(self.path, "calibration", VERSION, self.order) as store:
            if store.holds("first"):
                stored = store.array("first")
                if self.order.groups.agreed(lambda: first.differs(stored)):
                    raise self._refusal("another model, prior, surrogate or sensor")
            elif self.order.groups.world.rank == 0:
                logger.warning("%s does not say which model and prior it was made with.", self.path)

    def write(self, now: Iterate, first: Behaviour) -> None:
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
            store.put_facts("method", {"text": self.method})
            store.put_array("first", first.figures)

    def _refusal(self, difference: str) -> ValueError:
        return ValueError(
            f"{self.path} is a calibration with {difference}: name another checkpoint, or delete "
            "this one"
        )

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
    """Return the last iterate. One that goes on from a file repeats the first run, to compare."""
    stored = file and file.read()
    with closing(Progress(style, stored.trials if stored else 0, None, "run")) as progress:
        first = calibrator.first(prior)
        behaviour = Behaviour.of(first.trial, calibrator.trials.setup)
        if file and stored:
            file.check(behaviour)

        def note(now: Iterate) -> Iterate:
            if file is not None:
                file.write(now, behaviour)
            fit = calibrator.fit(now.trial)
            goal = calibrator.goal(fit, now.weight)
            figures = {"misfit": np.sqrt(fit.misfit / len(fit.data)), "weight": now.weight / goal}
            progress.update(now.trials, figures)
            return now

        last = stored or note(first)
        del first, stored
        for now in calibrator(last):
            last = note(now)
    return last
