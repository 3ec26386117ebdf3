"""Steps that the user's own code takes, one member after another."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import pairwise
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_enkf import checks
from dolfinx_enkf.errors import ConvergenceError
from dolfinx_enkf.parallel import Array, total, warn
from dolfinx_enkf.pde.discretisation import Discretisation
from dolfinx_enkf.pde.functions import filled

_FAILURES = (
    PETSc.Error,
    ConvergenceError,
    FloatingPointError,
    OverflowError,
    np.linalg.LinAlgError,
)
_REPEATABLE = 1e-3  # of a step's change, by which two tries of it may differ ...
_TOLERANCE = 1e-5  # ... or of the state, which is PETSc's default for an iterative solver
_IDENTICAL = 1e-9  # of a step's change: with a smaller difference, an input had no effect
_NUDGE = 0.1  # of a parameter's prior deviation, to see whether the step reads it


class OwnSolver:
    """Loads each member into the user's functions, calls their step, and reads the member back.

    A filter has no way to tell a wrong ensemble from a right one. So the first steps are tried
    again, to see that they depend on the state, the parameters and the step's length, and on
    nothing else. The functions and parameters get their own values back after every step.

    Attributes:
        why_failed: The error of the last step that failed.
    """

    def __init__(self, step: Callable[[float, float], Any], on_mesh: Discretisation) -> None:
        if not callable(step):
            raise ValueError("step must be a function step(t, dt) that advances the state in place")
        self._step = step
        self._functions = on_mesh.functions
        self._layout = on_mesh.layout
        self._clock = on_mesh.clock
        self._comm = on_mesh.layout.comm
        boundary = on_mesh.boundary
        self._still = np.flatnonzero((boundary.fixed & ~boundary.unknown)[self._layout.rows[0]])
        self._boundary = boundary
        self._inputs_are_checked = False
        self._may_shorten = False
        self.why_failed: str | None = None

    def steps(self, block: Array, times: Array) -> Iterator[Array]:
        """See :meth:`Dynamics.steps`."""
        members = block.T
        for start, end in pairwise(times.tolist()):
            length = self._clock.length(start, end)
            alive = np.flatnonzero(total(self._comm, ~np.isfinite(members).all(axis=1)) == 0)
            old = members
            members = np.full(old.shape, np.nan)
            with self._borrowed():
                for member in alive:
                    members[member] = self._take(old[member], start, length)
                lost = total(self._comm, ~np.isfinite(members).all(axis=1)) > 0
                members[lost] = np.nan
                for member in np.flatnonzero(~lost)[:1]:
                    self._check(old[member], members[member], start, length)
            yield members.T

    def starts_at(self, time: float) -> None:
        """Do nothing: the step reads no data before its start."""

    def project(self, block: Array, time: float | None) -> Array:
        """Keep changes off the Dirichlet boundary. The step itself sets the values there."""
        result = block.copy()
        if time is None:
            result[self._still] = 0.0
        if self._boundary.ties is not None:
            tied = self._boundary.tied(self._layout.expand(result)[0])
            result[self._layout.slices[0]] = tied[self._layout.rows[0], : block.shape[1]]
        return result

    def complete(self, block: Array, time: float) -> list[Array]:
        """Expand states. All their fields are in them."""
        return self._layout.expand(block)

    def _take(self, member: Array, start: float, length: float) -> Array:
        """Return one member a step later, or NaN."""
        functions = self._functions
        for function, rows in zip(functions.given, functions.rows, strict=True):
            filled(function, member[rows])
        for parameter, own in zip(self._layout.parameters, self._layout.slices[1:], strict=True):
            parameter.assign(member[own], self._comm)
        result = member.copy()
        try:
            with self._clock.stepping(start, start + length):
                self._clock.set(start + length)
                self._step(start, length)
        except _FAILURES as error:
            self.why_failed = f"step raised {type(error).__name__}: {str(error).strip()}"
            return result * math.nan
        for function, rows in zip(functions.given, functions.rows, strict=True):
            result[rows] = function.x.array[: len(rows)]
        return result

    @contextmanager
    def _borrowed(self) -> Iterator[None]:
        kept = [function.x.array.copy() for function in self._functions.given]
        try:
            with ExitStack() as stack:
                for parameter in self._layout.parameters:
                    stack.enter_context(parameter.restored())
                yield
        finally:
            for function, values in zip(self._functions.given, kept, strict=True):
                function.x.array[:] = values

    def _check(self, old: Array, new: Array, start: float, length: float) -> None:
        """Try a step again in other ways, unless that has settled every doubt already."""
        shortened = length != self._clock.dt and not self._may_shorten
        if self._inputs_are_checked and not shortened:
            return
        change = self._sizes(new - old)
        if not change.any():
            return
        if not self._inputs_are_checked:
            self._check_repeats(old, new, start, length)
            self._check_parameters(old, new, start, length)
            self._inputs_are_checked = True
        if shortened:
            halves = (self._take(old, time, length / 2) for time in (start, start + length / 2))
            if any((self._sizes(other - new) <= _IDENTICAL * change).all() for other in halves):
                raise ValueError(
                    f"step(t, dt) gives the same result for another dt, and a step of {length:g} "
                    f"is needed from time {checks.time_text(start)}. Make the step use its "
                    f"argument dt, or give times that are whole steps of {self._clock.dt:g} apart"
                )
            self._may_shorten = True

    def _check_repeats(self, old: Array, new: Array, start: float, length: float) -> None:
        gap = self._sizes(self._take(old, start, length) - new)
        allowed = np.maximum(_REPEATABLE * self._sizes(new - old), _TOLERANCE * self._sizes(new))
        # A field that should be zero is all round-off, so it is judged against the others too.
        if (gap > np.maximum(allowed, _IDENTICAL * self._sizes(new).max())).any():
            raise ValueError(
                "step(t, dt) gives two results from one state and time, so members would mix. Add "
                "to state every function that one step hands to the next, take the time from t, "
                "give randomness as model_noise, and tighten any iterative solver"
            )

    def _check_parameters(self, old: Array, new: Array, start: float, length: float) -> None:
        change = self._sizes(new - old)
        for parameter, rows in zip(self._layout.parameters, self._layout.slices[1:], strict=True):
            nudged = old.copy()
            nudged[rows] += _NUDGE * parameter.std
            if (self._sizes(self._take(nudged, start, length) - new) <= _IDENTICAL * change).all():
                message = (
                    f"the parameter {parameter.name!r} had no effect on the step from time "
                    f"{checks.time_text(start)}. Whatever depends on it must be assembled "
                    "inside step"
                )
                warn(self._comm, message, UserWarning)

    def _sizes(self, member: Array) -> Array:
        """Return the Euclidean norm of each function's values."""
        squares = [member[rows] @ member[rows] for rows in self._functions.rows]
        return np.sqrt(total(self._comm, squares))
