"""Keep the data in a user's form at the time, and at the step's length."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_enkf import checks
from dolfinx_enkf.parallel import Array, together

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
        now: The time that the data were last brought to.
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
        self.now = math.nan
        self._comm = comm

    def set(self, time: float) -> None:
        """Bring the data to ``time``."""
        self.now = time
        if self.time is not None:
            self.time.value = time
        if self.updates:
            with together(self._comm):
                for update in self.updates:
                    update(float(time))

    def lengths(self, times: Array) -> list[float]:
        """Return the length of each step between some times, without their round-off.

        Far from zero, as Unix times are, that round-off would give each step a length and a matrix
        of its own. So equal steps get one length, which is ``dt`` if the times allow it.
        """
        gaps = np.diff(times)
        if not len(gaps):
            return []
        round_off = math.ulp(max(abs(times[0]), abs(times[-1])))
        if np.ptp(gaps) > 1e-9 * gaps.max() + 4 * round_off:
            return [self.lengths(times[k : k + 2])[0] for k in range(len(gaps))]
        span = float(times[-1] - times[0])
        if abs(span - len(gaps) * self.dt) <= min(1e-9 * self.dt + 4 * round_off, span / 4):
            return [self.dt] * len(gaps)
        shortest = (float(f"{span:.{digits}e}") for digits in range(_DIGITS))
        span = next((x for x in shortest if abs(x - span) <= round_off), span)
        return [float(f"{span / len(gaps):.{_DIGITS}e}")] * len(gaps)

    @contextmanager
    def holding(self, length: float) -> Iterator[None]:
        """Let the step's constant hold a length, inside a ``with`` block alone."""
        if self.constant is None:
            yield
            return
        before = float(self.constant.value)
        try:
            self.constant.value = length
            yield
        finally:
            self.constant.value = before

    def stepping(self, start: float, end: float) -> AbstractContextManager[None]:
        """The same for the step between two times."""
        return self.holding(self.lengths(np.array([start, end]))[0])
