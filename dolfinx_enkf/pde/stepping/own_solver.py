"""Steps that the user's own code takes, one member after another."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import pairwise
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_enkf.errors import ConvergenceError
from dolfinx_enkf.parallel import Array, total, uninterrupted, warn
from dolfinx_enkf.pde.discretisation import Discretisation
from dolfinx_enkf.pde.functions import filled
from dolfinx_enkf.pde.solvers.recovery import original
from dolfinx_enkf.pde.stepping.outcomes import Limit, Outcomes
from dolfinx_enkf.pde.stepping.reach import Reach, array_of, changed, copies
from dolfinx_enkf.pde.stepping.replay import Replay, Take, Taken

_FAILURES = (
    PETSc.Error,
    ConvergenceError,
    FloatingPointError,
    OverflowError,
    np.linalg.LinAlgError,
)
_TO_SKIP = "; if it is, set {}_convergence_test to skip, which ends this warning"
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
        self._met: set[Limit] = set()  # the limits within which some member's solve has converged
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
                taken = self._take_all(take, old[alive], start, end, length)
                for member, one in taken.items():
                    members[alive[member]] = one.new
                after = copies(self._side_values())
                earlier = self._replay.check(
                    take, [*taken.values()], earlier, changed(before, after)
                )
            before = after
            yield members.T.copy()

    def starts_at(self, time: float) -> None:
        """Note that a new run begins. The step reads no data before its start."""
        self._replay.restart()

    def project(self, block: Array, time: float | None) -> Array:
        """Keep changes off the Dirichlet boundary, and give it each member's unknown values.

        The step itself sets the values that are known.
        """
        boundary, layout = self._boundary, self._layout
        result = block.copy()
        if time is None:
            result[self._still] = 0.0
        if boundary.ties is not None or boundary.has_unknowns:
            u, *_ = state = layout.expand(result)
            if time is not None:
                u[boundary.fixed] = boundary.of_members(u[boundary.fixed], layout.physical(state))
            result[layout.slices[0]] = boundary.tied(u)[layout.rows[0], : block.shape[1]]
        return result

    def complete(self, block: Array, time: float) -> list[Array]:
        """Expand states. All their fields are in them."""
        return self._layout.expand(block)

    def _take_all(self, take: Take, members: Array, *when: float) -> dict[int, Taken]:
        """Return the steps of the members that are not lost, by their numbers.

        A solve that stops at its limit of iterations has failed, unless it does so for all
        members and has never converged. Then the script means it to stop there.
        """
        results = []
        for member in members:
            new, failure = take(member, *when)
            stops = self._outcomes.stops()
            self._met |= self._outcomes.met - stops
            results.append((new, failure, stops))
        judged = [stops for _, failure, stops in results if stops or failure is None]
        stopped = set.intersection(*judged) - self._met if judged else set()
        if meant := sorted(set().union(*self._comm.allgather(stopped))):
            self._outcomes.meant.update(meant)
            place, kind, iterations = meant[0]
            remedy = "" if kind == "NewtonSolver" else _TO_SKIP.format(kind.lower())
            message = (
                f"in step, the {kind} of {place} stops after {iterations} iterations for every "
                "member, without converging. That is taken to be meant, and is no longer checked. "
                f"If it is not, raise its max_it{remedy}"
            )
            warn(self._comm, message, UserWarning)
            return self._take_all(take, members, *when)
        taken = {}
        for number, (new, failure, _) in enumerate(results):
            self.why_failed = failure or self.why_failed
            if failure is None:
                taken[number] = Taken(members[number], new, *when)
        return taken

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
