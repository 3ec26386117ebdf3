"""Keep the data in a user's form at the time, and at the step's length."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

from dolfinx import fem

from dolfinx_enkf import checks
from dolfinx_enkf.parallel import together

type Update = Callable[[float], Any]

_DIGITS = 11  # of a step's length: steps that differ by round-off then share their matrices


class Clock:
    """Sets a user's constants and calls their ``update``.

    Args:
        comm: The ranks of the mesh.
        dt: The longest step, or a constant that holds it.
        time: A constant to keep equal to the time.
        update: Functions of the time.

    Attributes:
        dt: The longest step.
        constant: The constant that is kept equal to the step, if there is one.
        autonomous: Whether nothing depends on the time.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        dt: float | fem.Constant,
        time: fem.Constant | None,
        update: Update | Sequence[Update] | None,
    ) -> None:
        self.constant = dt if isinstance(dt, fem.Constant) else None
        for name, given in {"time": time, "dt": self.constant}.items():
            if not (given is None or (isinstance(given, fem.Constant) and given.ufl_shape == ())):
                raise ValueError(f"{name} must be a scalar fem.Constant")
        if time is not None and time is self.constant:
            raise ValueError("time and dt must be two different constants")
        self.updates = checks.listed(update)
        if not all(map(callable, self.updates)):
            raise ValueError("update must be a function of the time, or a list of them")
        self.dt = checks.positive("dt", dt if self.constant is None else self.constant.value)
        self.time = time
        self.autonomous = time is None and not self.updates
        self._comm = comm

    def set(self, time: float) -> None:
        """Bring the data to ``time``."""
        if self.time is not None:
            self.time.value = time
        if self.updates:
            with together(self._comm):
                for update in self.updates:
                    update(float(time))

    def length(self, start: float, end: float) -> float:
        """Return the length of a step, without the round-off of its ends."""
        slack = 1e-9 * self.dt + 4 * math.ulp(max(abs(start), abs(end)))
        return (
            self.dt if abs(end - start - self.dt) <= slack else float(f"{end - start:.{_DIGITS}e}")
        )

    @contextmanager
    def stepping(self, start: float, end: float) -> Iterator[None]:
        """Let the step's constant hold this step's length, inside a ``with`` block alone."""
        if self.constant is None:
            yield
            return
        before = float(self.constant.value)
        self.constant.value = self.length(start, end)
        try:
            yield
        finally:
            self.constant.value = before
