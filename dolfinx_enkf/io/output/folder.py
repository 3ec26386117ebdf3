"""The folder that holds a run's results, and keeps its files in step with its checkpoint."""

import errno
import fcntl
import json
import warnings
from pathlib import Path
from typing import IO, Any

from dolfinx_enkf.filters.filter import Filter
from dolfinx_enkf.filters.state import State
from dolfinx_enkf.io.checkpoints import VERSION, read_checkpoint, write_state
from dolfinx_enkf.io.history import HISTORY, READINGS, SETTINGS, WindowTable
from dolfinx_enkf.io.output import fields
from dolfinx_enkf.storage.files import DamagedFileError, open_sealed, sync, write_whole
from dolfinx_enkf.storage.rows import RowOrder

CHECKPOINT = "checkpoint.h5"
PREVIOUS = "checkpoint.previous.h5"
DAMAGED = "checkpoint.damaged.h5"
_OWN = (PREVIOUS, CHECKPOINT, DAMAGED, HISTORY, READINGS, SETTINGS, fields.INDEX)


class Folder:
    """A run's files. Every rank makes every call, and the first rank does the writing.

    A window's rows and fields are written before its checkpoint, so whatever a kill leaves
    behind can be cut back to that checkpoint.
    """

    def __init__(self, path: Path, enkf: Filter) -> None:
        self.path = path
        self._enkf = enkf
        self._once = enkf.setup.groups.agreed
        self._order = RowOrder(enkf.model, enkf.setup.groups)
        self._history = WindowTable(path / HISTORY)
        self._readings = WindowTable(path / READINGS)
        self._lock: IO[bytes] | None = None
        self._damaged = False

    def claim(self) -> None:
        """Make the folder, and keep other processes from recording in it."""
        self._once(self._claim)

    def close(self) -> None:
        """Undo :meth:`claim`. This waits for no other rank."""
        if self._lock is not None:
            self._lock.close()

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

    def begin(self, state: State | None, settings: dict[str, Any]) -> None:
        """Remove what was written after ``state``, or everything, and store the settings."""
        self._once(lambda: self._begin(state, settings))

    def add(self, row: dict[str, Any], readings: list[dict[str, Any]]) -> None:
        """Append a window to the tables."""
        self._once(lambda: self._readings.add(readings))
        self._once(lambda: self._history.add([row]))

    def save(self, state: State) -> None:
        """Write a checkpoint, and keep the one before it."""
        self._once(lambda: sync(self._readings.path))
        self._once(lambda: sync(self._history.path))
        write_state(self.path / CHECKPOINT, self._enkf, state, self._order, self.path / PREVIOUS)

    def _claim(self) -> None:
        self.path.mkdir(parents=True, exist_ok=True)
        self._lock = (self.path / ".lock").open("ab")
        try:
            fcntl.lockf(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:  # any other error means that the file system has no locks
            if error.errno in (errno.EACCES, errno.EAGAIN):
                raise FileExistsError(f"another run is writing to {self.path}") from None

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
