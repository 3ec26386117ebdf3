"""Named stages of a window, timed for the history and for PETSc's ``-log_view``."""

import functools
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

NAMES = ("full order", "POD", "reduced training", "reduced steps", "analysis", "estimate")


@functools.cache
def _petsc_stages() -> dict[str, PETSc.LogStage]:
    # Registered together, so that every rank numbers them alike.
    return {name: PETSc.Log.Stage(f"enkf {name}") for name in NAMES}


class Stopwatch:
    """Adds up the seconds spent in each stage. An inner stage pauses the outer one."""

    def __init__(self) -> None:
        self._seconds: dict[str, float] = defaultdict(float)
        self._open: list[str] = []
        self._since = 0.0

    @contextmanager
    def __call__(self, name: str) -> Iterator[None]:
        """Count the time inside the ``with`` block towards the stage ``name``."""
        self._book()
        self._open.append(name)
        try:
            with _petsc_stages()[name]:
                yield
        finally:
            self._book()
            self._open.pop()

    def read(self) -> dict[str, float]:
        """Return the seconds by stage, and start again from zero."""
        return {name: self._seconds.pop(name, 0.0) for name in NAMES}

    def _book(self) -> None:
        now = time.perf_counter()
        if self._open:
            self._seconds[self._open[-1]] += now - self._since
        self._since = now
