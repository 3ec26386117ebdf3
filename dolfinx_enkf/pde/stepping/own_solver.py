"""Steps that the user's own code takes, one member after another."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import pairwise
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_enkf.errors import ConvergenceError
from dolfinx_enkf.parallel import Array, total, uninterrupted
from dolfinx_enkf.pde.discretisation import Discretisation
from dolfinx_enkf.pde.functions import filled
from dolfinx_enkf.pde.solvers.recovery import original
from dolfinx_enkf.pde.stepping.outcomes import Outcomes
from dolfinx_enkf.pde.stepping.reach import Reach, array_of, changed, copies
from dolfinx_enkf.pde.stepping.replay import Replay, Taken

_FAILURES = (
    PETSc.Error,
    ConvergenceError,
    FloatingPointError,
    OverflowError,
    np.linalg.LinAlgError,
)
_LONGEST = 256  # times the state's size, beyond which a plain array is a table and is not watched


class OwnSolver:
    """Loads each member into the user's functions, calls their step, and reads the member back.

    The functions and parameters get their own values back after every step.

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
        self._outcomes = Outcomes()
        self._replay = Replay(step, on_mesh)
        self.why_failed: str | None = None

    def steps(self, block: Array, times: Array) -> Iterator[Array]:
        """See :meth:`Dynamics.steps`."""
        members = block.T
        ends = pairwise(np.asarray(times, dtype=float).tolist())
        earlier: Taken | None = None
        before = copies(self._side_values())
        for (start, end), length in zip(ends, self._clock.lengths(times), strict=True):
            alive = np.flatnonzero(total(self._comm, ~np.isfinite(members).all(axis=1)) == 0)
            old = members
            members = np.full(old.shape, np.nan)
            with self._stepping(before) as take:
                taken = []
                for member in alive:
                    members[member], failure = take(old[member], start, end, length)
                    if failure is None:
                        taken.append(Taken(old[member], members[member], start, end, length))
                    self.why_failed = failure or self.why_failed
                after = copies(self._side_values())
                earlier = self._replay.check(take, taken, earlier, changed(before, after))
            before = after
            yield members.T.copy()

    def starts_at(self, time: float) -> None:
        """Note that a new run begins. The step reads no data before its start."""
        self._replay.restart()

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

    @contextmanager
    def _stepping(self, sound: dict[str, Array]) -> Iterator[Callable[..., Any]]:
        """Borrow the user's functions, and yield what takes one member's step.

        Args:
            sound: The step's other values, before any failure could spoil them.
        """
        with uninterrupted() as stop_if_asked, ExitStack() as stack:
            for function in self._functions.given:
                stack.callback(np.copyto, function.x.array, function.x.array.copy())
            for parameter in self._layout.parameters:
                stack.enter_context(parameter.restored())
            stack.enter_context(self._outcomes.watching())

            def take(*arguments: Any) -> tuple[Array, str | None]:
                stop_if_asked()
                result, failure = self._take(*arguments)
                if self._comm.allreduce(failure is not None):
                    self._mend(sound)
                    return result * math.nan, failure or "step failed on another rank"
                return result, None

            yield take

    def _take(
        self, member: Array, start: float, end: float, length: float
    ) -> tuple[Array, str | None]:
        """Return one member a step later, and what went wrong if it is lost."""
        functions = self._functions
        for function, rows in zip(functions.given, functions.rows, strict=True):
            filled(function, member[rows])
        for parameter, own in zip(self._layout.parameters, self._layout.slices[1:], strict=True):
            parameter.assign(member[own], self._comm)
        result = member.copy()
        self._outcomes.forget()
        try:
            with self._clock.holding(length):
                self._clock.set(end)
                self._step(start, length)
        except Exception as error:
            # No other name may hold the error. That cycle would leave the user's problem to the
            # garbage collector, which runs its collective destructor at another time on each rank.
            failure = self._outcomes.failure(raised=True)
            if not isinstance(original(error), Exception):  # Ctrl-C in a callback
                raise original(error) from None
            if failure is None and not isinstance(error, _FAILURES):
                raise
            raised = f"step raised {type(original(error)).__name__}: {str(original(error)).strip()}"
            return result, raised if failure is None else f"in step, {failure}. Then {raised}"
        if (failure := self._outcomes.failure(raised=False)) is not None:
            return result, f"in step, {failure}"
        for function, rows in zip(functions.given, functions.rows, strict=True):
            result[rows] = function.x.array[: len(rows)]
        return result, None if np.isfinite(result).all() else "step gave NaN or infinite values"

    def _mend(self, sound: dict[str, Array]) -> None:
        """Keep the next member's solves from starting at what a failed one has left behind."""
        reach = Reach(self._step)
        values = self._side_values(reach)
        spoilt = [
            name
            for name in changed(sound, values)
            if values[name].shape == sound[name].shape
            and (self._outcomes.spoilt(values[name]) or not np.isfinite(values[name]).all())
        ]
        self._outcomes.clear_guesses()
        for name in spoilt:
            vector = reach.objects[name]
            array = vector.array_w if isinstance(vector, PETSc.Vec) else values[name]
            if array.flags.writeable:
                array[...] = sound[name]

    def _side_values(self, reach: Reach | None = None) -> dict[str, Array]:
        """Return the numbers and arrays in reach of the step that are not part of a member."""
        own = [*self._functions.given, *(one.coefficient for one in self._layout.parameters)]
        arrays = [array_of(x) for x in own]
        longest = _LONGEST * max(self._layout.size, _LONGEST)
        values = (reach or Reach(self._step)).values(longest)
        return {
            name: x
            for name, x in values.items()
            if not any(np.may_share_memory(x, array) for array in arrays)
        }
