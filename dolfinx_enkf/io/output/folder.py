"""The folder that holds a run's results, and keeps its files in step with its checkpoint."""

import copy
import json
import math
import os
import threading
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_enkf import checks
from dolfinx_enkf.ensembles.state import State
from dolfinx_enkf.filters.filter import Filter
from dolfinx_enkf.filters.guards.seen import SAME_ROW, Seen, marks_of
from dolfinx_enkf.io.checkpoints import VERSION, read_checkpoint, write_state
from dolfinx_enkf.io.history import HISTORY, READINGS, SETTINGS, WindowTable, last_settings
from dolfinx_enkf.io.output import fields
from dolfinx_enkf.names import listing
from dolfinx_enkf.parallel import Groups, together, warn
from dolfinx_enkf.storage.files import DamagedFileError, open_sealed, sync, write_whole
from dolfinx_enkf.storage.locks import Lock
from dolfinx_enkf.storage.rows import RowOrder

CHECKPOINT = "checkpoint.h5"
PREVIOUS = "checkpoint.previous.h5"
DAMAGED = "checkpoint.damaged.h5"
_OWN = (PREVIOUS, CHECKPOINT, DAMAGED, HISTORY, READINGS, SETTINGS, fields.INDEX)
_IN_USE: dict[str, "Folder"] = {}  # by the unfinished runs of this process


class Folder:
    """A run's files. Every rank makes every call, and the first rank does the writing.

    A window's rows and fields are written before its checkpoint, so whatever a kill leaves
    behind can be cut back to that checkpoint.

    Another process is refused the folder. A later run of the same thread takes it over, since
    in a notebook the earlier one has usually been abandoned.

    Args:
        path: The folder.
        enkf: The filter.
        on_loss: Called if a later run takes over.

    Attributes:
        is_busy: Whether the run is at work, and not waiting to be asked for its next estimate.
    """

    def __init__(self, path: Path, enkf: Filter, on_loss: Callable[[], None]) -> None:
        self.is_busy = False
        self._on_loss = on_loss
        self._thread = threading.current_thread()
        self._key = os.path.realpath(path)
        self.path = path
        self._enkf = enkf
        self._once = enkf.setup.groups.agreed
        self._order = RowOrder(enkf.model, enkf.setup.groups)
        self._history = WindowTable(path / HISTORY)
        self._readings = WindowTable(path / READINGS)
        self._lock = Lock(
            path / ".lock",
            f"another run is writing to {path}: end it, or choose another folder. A run that was "
            "left unfinished in a notebook ends with its close(), or with the kernel",
        )
        self._damaged = False

    def claim(self) -> None:
        """Make the folder, and keep other processes from recording in it."""
        self._once(self._claim)

    def take_over(self) -> None:
        """Become the folder's only writer, in place of any unfinished run of this process."""
        if (earlier := _IN_USE.get(self._key)) is not None:
            earlier._on_loss()
            earlier.close()
        _IN_USE[self._key] = self
        self._once(self._lock.acquire)

    def check_own(self) -> None:
        """Raise a ``FileExistsError`` if another run has taken the folder over."""
        with together(self._enkf.comm):
            if _IN_USE.get(self._key) is not self:
                raise FileExistsError(
                    f"a later call of record has taken over {self.path}, so this run cannot go on"
                )
            self._lock.confirm()

    def close(self) -> None:
        """Let other runs have the folder. This waits for no other rank."""
        self._lock.close()
        if _IN_USE.get(self._key) is self:
            del _IN_USE[self._key]

    def check_unused(self) -> None:
        """Raise a ``FileExistsError`` if the folder holds results."""
        if self._once(self._is_used):
            raise FileExistsError(
                f"{self.path} holds earlier results: resume them, overwrite them, "
                "or choose another folder"
            )

    def last_state(self) -> State | None:
        """Return the newest checkpoint that is whole, or ``None`` if no window was finished."""
        path = self._once(self._newest_whole)
        if path is None:
            return None
        state = read_checkpoint(path, self._enkf)
        windows = self._once(lambda: [w for w in self._history.times() if w < state.window])
        if not windows or windows != list(range(windows[0], state.window)):
            raise ValueError(
                f"cannot resume: {self._history.path} lacks rows of the {state.window} windows "
                f"that {path.name} has seen. Restore it, or record in a new folder "
                "with start=read_checkpoint(...)"
            )
        return state

    def first_settings(self) -> dict[str, Any]:
        """Return the settings that the run began with."""
        file = self.path / SETTINGS
        return self._once(lambda: dict(json.loads(file.read_bytes())) if file.exists() else {})

    def last_settings(self) -> dict[str, Any]:
        """Return the settings as they were at the last restart."""
        return self._once(lambda: last_settings(self.path))

    def seen(self, state: State) -> Seen:
        """Return the rows that have gone into a checkpoint, as far as the folder has them."""
        scales = self._enkf.sensors.std

        def read() -> Seen:
            windows = {w: time for w, time in self._history.times().items() if w < state.window}
            marks = {
                window: marks_of(values, scales)
                for window, _, values in self._readings.by_window("observed")
                if len(values) == len(scales)
            }
            known = [marks.get(window, np.full(2, np.nan)) for window in windows]
            since = -math.inf if 0 in windows else min(windows.values())
            return Seen(since, np.array(list(windows.values())), np.array(known), scales)

        return self._once(read)

    def warn_of_gap(self, state: State, time: float) -> None:
        """Warn if the run goes on at ``time``, without rows that it had after its checkpoint."""
        times = self._once(self._history.times)
        later = [t for window, t in times.items() if window >= state.window]
        slack = SAME_ROW * (time - state.time)
        if lost := [checks.time_text(t) for t in later if t < time - slack]:
            message = (
                f"The checkpoint in {self.path} is older than the rows at time {listing(lost)}, "
                "which the run had been given. They are not among these observations, so they "
                "are left out. A resumed run needs all rows since its checkpoint"
            )
            warn(self._enkf.comm, message, UserWarning)

    def begin(self, state: State | None, settings: dict[str, Any]) -> None:
        """Remove what was written after ``state``, or everything, and store the settings."""
        self._once(lambda: self._begin(state, settings))

    def add(self, row: dict[str, Any], readings: list[dict[str, Any]]) -> None:
        """Append a window to the tables."""
        self._once(lambda: self._readings.add(readings))
        self._once(lambda: self._history.add([row]))

    def save(self, state: State, groups: Groups) -> None:
        """Write a checkpoint, through these communicators, and keep the one before it."""
        order = copy.copy(self._order)
        order.groups = groups
        groups.agreed(self._lock.confirm)
        groups.agreed(lambda: sync(self._readings.path))
        groups.agreed(lambda: sync(self._history.path))
        write_state(self.path / CHECKPOINT, self._enkf, state, order, self.path / PREVIOUS)

    def _claim(self) -> None:
        self.path.mkdir(parents=True, exist_ok=True)
        earlier = _IN_USE.get(self._key)
        if earlier is None or not earlier._gives_way():
            self._lock.acquire()

    def _gives_way(self) -> bool:
        elsewhere = self._thread is not threading.current_thread() and self._thread.is_alive()
        return not (self.is_busy or elsewhere)

    def _is_used(self) -> bool:
        series = (self.path / fields.FOLDER).glob("window_*.vtu")
        return any(series) or any((self.path / name).exists() for name in _OWN)

    def _newest_whole(self) -> Path | None:
        faults = []
        for path in (self.path / name for name in (CHECKPOINT, PREVIOUS)):
            try:
                open_sealed(path, "checkpoint", VERSION).close()
            except FileNotFoundError:
                continue
            except DamagedFileError as error:
                faults.append(str(error))
                continue
            if faults:
                self._damaged = True
                warnings.warn(f"{faults[0]}. Going on from {path.name}", stacklevel=2)
            return path
        if faults:
            raise ValueError("cannot resume: " + "; ".join(faults))
        if len(self._history.times()) > 1:  # the first window is followed by a checkpoint
            raise ValueError(f"cannot resume: {self.path} holds results but no {CHECKPOINT}")
        return None

    def _begin(self, state: State | None, settings: dict[str, Any]) -> None:
        file = self.path / SETTINGS
        if state is None:
            for name in _OWN:
                (self.path / name).unlink(missing_ok=True)
        else:
            if self._damaged:  # or the next checkpoint would push out the good one
                (self.path / CHECKPOINT).replace(self.path / DAMAGED)
            self._history.keep_before(state.window)
            self._readings.keep_before(state.window)
            first = json.loads(file.read_bytes()) if file.exists() else settings
            changes = {key: value for key, value in settings.items() if first.get(key) != value}
            restarts = [*first.get("restarts", []), {"window": state.window, **changes}]
            settings = {**first, "restarts": restarts}
        fields.keep_fields(self.path, self._history.times())
        write_whole(file, json.dumps(settings, indent=1).encode() + b"\n")
