"""Run a calibration with its progress shown, and with a file from which it can go on.

The file is sealed and labelled as a checkpoint is, with the header ``dolfinx_enkf calibration 2``,
or version 1 if the members of every level are held as full-order states::

    @calibration      identity, a digest of the filter and the data; time; replaced;
                      weight, step, trials, full_order_steps and freedom, as in an Iterate
    levels/L/...      the members at the start, as in a checkpoint
    readings/L/...    the same with their measured readings as states; and disturbances/L/...
    predicted, predicted_std    by time and sensor

Files of earlier releases may lack the other entries::

    @method           the analysis's settings, as text
    first             figures of the prior's members and of their first run through the record
    @calibration      revision, which counts the releases that have mended a calibration's results;
                      options, the filter's arguments
    @calibration      inconsistent and final_outliers, as in an Iterate
    used              by time and sensor: the readings that are neither missing nor rejected
    record/NAME       the times, the data and their errors
    prior             2 by n: the mean and the standard deviation of the prior's members
    hooks             the same of trial members that the user's functions have changed
"""

import logging
from contextlib import closing
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_enkf import checks
from dolfinx_enkf.ensembles.setup import Setup
from dolfinx_enkf.ensembles.state import State
from dolfinx_enkf.ensembles.stored import get_levels, put_levels
from dolfinx_enkf.filters.smoothers import earlier_files, identity
from dolfinx_enkf.filters.smoothers.calibration import Calibrator, Iterate
from dolfinx_enkf.filters.smoothers.trial import Trial
from dolfinx_enkf.parallel import warn
from dolfinx_enkf.progress import Progress
from dolfinx_enkf.storage.files import stored_version
from dolfinx_enkf.storage.locks import Lock
from dolfinx_enkf.storage.rows import RowOrder, Store, reading, writing

logger = logging.getLogger("dolfinx_enkf")

VERSION = 2
REVISION = 1  # counts the releases that have mended a calibration's results
_NUMBERS = [one.name for one in fields(Iterate) if one.name != "trial"]


def holds_states(path: Path, setup: Setup) -> bool:
    """Tell whether a file's members are all full-order states, as its calibration's must stay."""
    return setup.groups.agreed(lambda: stored_version(path)) == 1


def calibrated(
    calibrator: Calibrator, prior: State, checkpoint: tuple[Path, object] | None, style: str
) -> Iterate:
    """Return the last iterate. One that goes on from a file repeats the first run, to compare.

    Args:
        calibrator: What iterates.
        prior: The members before any data.
        checkpoint: The file, if any, and the filter whose arguments it is to hold.
        style: How to show the progress.
    """
    if checkpoint is None:
        return _iterated(calibrator, prior, None, style)
    with closing(_Keeper(*checkpoint, calibrator, prior)) as keeper:
        return _iterated(calibrator, prior, keeper, style)


def _iterated(
    calibrator: Calibrator, prior: State, keeper: "_Keeper | None", style: str
) -> Iterate:
    stored = keeper.open() if keeper else None
    with closing(Progress(style, stored.trials if stored else 0, None, "run")) as progress:
        first = calibrator.first(prior)
        if keeper:
            stored = keeper.confirmed(first, stored)

        def note(now: Iterate) -> Iterate:
            if keeper:
                keeper.write(now)
            fit = calibrator.fit(now.trial)
            goal = calibrator.goal(fit, now.weight)
            figures = {"misfit": np.sqrt(fit.misfit / len(fit.data)), "weight": now.weight / goal}
            progress.update(now.trials, figures)
            return now

        last = stored or note(first)
        may_restart = calibrator.trials.cycle.correction.outliers is not None
        iterates = calibrator(last, first.trial if may_restart else None)
        del first, stored
        for now in iterates:
            last = note(now)
    return last


class _Keeper:
    """Reads and writes one calibration's file. Every rank makes every call."""

    _first: identity.Figures

    def __init__(self, path: Path, enkf: object, calibrator: Calibrator, prior: State) -> None:
        self._path = path
        self._calibrator = calibrator
        self._prior = prior
        self._cycle = cycle = calibrator.trials.cycle
        self._setup = cycle.setup
        self._groups = self._setup.groups
        self._order = RowOrder(self._setup.model, self._groups)
        self._spaces = cycle.prediction.surrogate.level_spaces(self._setup, len(cycle.members))
        self._digest = earlier_files.identity(type(enkf).__name__, calibrator, prior.time)
        self._method = earlier_files.method(calibrator)
        self._record = identity.of_record(calibrator, prior.time)
        self._options = identity.options(enkf, calibrator)
        self._members = identity.of_members(prior.levels[0].principal, self._setup)
        self._lock = Lock(
            self._path.with_name(self._path.name + ".lock"),
            f"another calibration is writing to {self._path}: wait for it, or name another "
            "checkpoint",
        )

    def open(self) -> Iterate | None:
        """Return the stored iterate, if any. Unless it is finished, keep other writers out."""
        try:
            self._groups.agreed(self._claim)
        except OSError:  # many may read a finished calibration, also from a read-only folder
            stored = self._read()
            if stored is None or not self._calibrator.is_finished(stored):
                raise
            return stored
        stored = self._read()
        if stored is not None and self._calibrator.is_finished(stored):
            self.close()
        return stored

    def close(self) -> None:
        """Let other writers in. This waits for no other rank."""
        self._lock.close()

    def confirmed(self, first: Iterate, stored: Iterate | None) -> Iterate | None:
        """Return the stored iterate if it is of use, or raise if it began otherwise."""
        self._first = identity.of_first_trial(first.trial, self._setup)
        if stored is None:
            return None
        with reading(self._path, "calibration", VERSION, self._order) as store:
            earlier = "revision" not in store.facts("calibration")
            faults = (
                earlier_files.faults_in_first_trial(self._cycle, self._prior) if earlier else []
            )
            figures = identity.of_first_trial(first.trial, self._setup, loosely=earlier)
            if not store.holds("first"):
                if self._groups.world.rank == 0:
                    logger.warning(
                        "%s does not say which model and prior it was made with.", self._path
                    )
            elif not self._differ(figures, store.array("first")):
                faults = []
            elif not faults:
                raise self._refusal("another model, prior, surrogate or sensor")
            else:
                faults[-1] += " (so it cannot be confirmed that its model and prior are these)"
            if store.holds("hooks"):
                hooks = self._hooks(stored)
                if hooks is None or self._differ(hooks, store.block("hooks")):
                    raise self._refusal("another function in after_analysis")
        if earlier:
            trials = first.trial, stored.trial
            faults += earlier_files.faults_in_updates(self._calibrator, trials)
        return self._despite(faults, stored) if faults else stored

    def write(self, now: Iterate) -> None:
        """Replace the stored iterate."""
        trial = now.trial
        hooks = self._hooks(now)
        facts = {
            "identity": self._digest,
            "time": trial.state.time,
            "replaced": trial.replaced,
            "revision": REVISION,
            "options": self._options,
        }
        self._groups.agreed(self._lock.confirm)
        version = 1 if self._setup.lifted else VERSION
        with writing(self._path, "calibration", version, self._order) as store:
            store.put_facts("calibration", facts | {name: getattr(now, name) for name in _NUMBERS})
            put_levels(store, "levels", trial.state.levels, self._spaces)
            put_levels(store, "readings", trial.readings, rows=False)
            put_levels(store, "disturbances", trial.disturbances or [], rows=False)
            store.put_array("predicted", trial.predicted)
            store.put_array("predicted_std", trial.predicted_std)
            store.put_array("used", self._calibrator.fit(trial).used)
            store.put_facts("method", {"text": self._method})
            store.put_array("first", self._first.values)
            for name, figures in self._record.items():
                store.put_array(f"record/{name}", figures.values)
            store.put_block("prior", self._members.values)
            if hooks is not None:
                store.put_block("hooks", hooks.values)

    def _claim(self) -> None:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        self._lock.acquire()

    def _read(self) -> Iterate | None:
        groups = self._groups
        members = self._cycle.members
        if not groups.agreed(self._path.exists):
            return None
        with reading(self._path, "calibration", VERSION, self._order) as store:
            facts = store.facts("calibration")
            if difference := self._difference(store, facts):
                raise self._refusal(difference)
            levels = get_levels(store, "levels", members, groups, self._spaces)
            readings, disturbances = (
                get_levels(store, name, members, groups, rows=False) if store.holds(name) else None
                for name in ("readings", "disturbances")
            )
            assert readings is not None
            state = State(facts["time"], 0, self._cycle.coupled([one.principal for one in levels]))
            moments = (store.array(name) for name in ("predicted", "predicted_std"))
            trial = Trial(
                state, readings, disturbances, next(moments), next(moments), facts["replaced"], 0
            )
            trial = replace(trial, used=store.array("used") if store.holds("used") else None)
            return Iterate(trial, **{name: facts[name] for name in _NUMBERS if name in facts})

    def _difference(self, store: Store, facts: dict[str, Any]) -> str | None:
        """Name what has changed, of all that can be told before the model has run."""
        if "revision" in facts:
            changed = [
                name
                for name, figures in self._record.items()
                if self._differ(figures, store.array(f"record/{name}"))
            ]
            if changed:
                return "other " + ", and other ".join(reversed(changed))
            option = self._groups.agreed(
                lambda: identity.changed_option(facts["options"], self._options)
            )
            if option:
                return f"another {option}"
            if self._differ(self._members, store.block("prior")):
                return "another prior, first guess or estimate to start from"
        elif facts["identity"] != self._digest:
            return "other data, noise levels, start, members or seed"
        elif facts["time"] != self._prior.time:
            then = checks.time_text(facts["time"], self._prior.time)
            if then != checks.time_text(self._prior.time):
                return f"another start, at time {then}"
        if store.holds("first"):
            text = store.facts("method")["text"]
            if option := earlier_files.changed_method(text, self._method):
                return f"another analysis, localisation, hook or rule for outliers: {option}"
        return None

    def _despite(self, faults: list[str], stored: Iterate) -> Iterate | None:
        """Warn of a file that a fault has affected. Only a finished one is used."""
        finished = self._calibrator.is_finished(stored)
        aside = self._path.with_name(self._path.name + ".earlier")
        outcome = (
            "Its stored estimate is returned, and may be wrong: name another checkpoint to "
            "calibrate again"
            if finished
            else f"It is unfinished, so the calibration begins again and it is kept as {aside.name}"
        )
        message = f"{self._path} comes from a release in which {', and '.join(faults)}. {outcome}"
        warn(self._groups.world, message, UserWarning)
        if finished:
            return stored
        self._groups.agreed(lambda: self._path.replace(aside))
        return None

    def _hooks(self, now: Iterate) -> identity.Figures | None:
        return identity.of_hooks(self._calibrator, self._prior, now.trial.state)

    def _differ(self, figures: identity.Figures, stored: Any) -> bool:
        return bool(self._groups.world.allreduce(int(figures.differ_from(stored))))

    def _refusal(self, difference: str) -> ValueError:
        return ValueError(
            f"{self._path} is a calibration with {difference}: name another checkpoint, or delete "
            "this one"
        )
