"""See how the solves inside a user's step end.

By default neither PETSc nor DOLFINx says that a solve has failed. A step may also make several
solves, with solvers that it creates and drops. So Python's ``sys.monitoring`` reports each call of
a solver while the step runs. Every other call is reported once, and then runs at full speed.
"""

import functools
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from types import CodeType, FrameType, FunctionType, MethodType
from typing import Any, NamedTuple

import numpy as np
from dolfinx import cpp, fem
from dolfinx.nls.petsc import NewtonSolver
from petsc4py import PETSc

from dolfinx_enkf import checks
from dolfinx_enkf.parallel import Array
from dolfinx_enkf.pde.solvers.recovery import recover

_SOLVERS = (PETSc.KSP, PETSc.SNES, PETSc.TS, PETSc.TAO, cpp.nls.petsc.NewtonSolver)
_METHODS = frozenset({"solve", "solveTranspose", "matSolve", "step"})
_QUERIES = frozenset({"getConvergedReason", "reason", "is_converged", "is_diverged"})
_TOOLS = (4, 3, 2, 1, 0, 5)  # the numbers of sys.monitoring's users, the unreserved ones first
_EVENTS = sys.monitoring.events


_ROUND_OFF = 1e-11  # of a solution, below which Newton's last update is noise
_WRAPPERS = ("dolfinx.", "dolfinx_mpc.")
# For each kind of solver, the limit on its iterations up to which a script surely means it to stop
# there, and that up to which it may. The latter is a tenth of PETSc's default.
_NEWTON, _SWEEPS, _KRYLOV = (1, 5), (20, 1000), (0, 1000)


class Limit(NamedTuple):
    """A solve in the user's code, and the low limit that it has on its iterations."""

    place: str
    kind: str
    iterations: int


@dataclass
class _Solve:
    """One call of a solver.

    Attributes:
        solver: The solver.
        frame: The frame that called it, until the call ends.
        instruction: Where in that frame.
        place: The line of the user's code that led to the call.
        functions: The unknown of the DOLFINx problem that made the call, if one did.
        vector: The solution.
        failure: What went wrong, if anything did.
        announced: Whether the caller was told of that, by an exception or a result.
        limit: The limit that has stopped it, if the script may mean that.
    """

    solver: Any
    frame: FrameType | None
    instruction: int
    place: str
    functions: list[fem.Function] = field(default_factory=list)
    vector: Any = None
    failure: str | None = None
    announced: bool = False
    limit: Limit | None = None

    def repeats(self, other: "_Solve") -> bool:
        """Tell whether both are for the same unknown."""
        if self.functions and other.functions:
            return self.functions[0] is other.functions[0]
        return self.solver is other.solver or bool(self.vector and self.vector == other.vector)


class Outcomes:
    """The solves of one step after another. Solves inside a solve are that solve's business.

    Attributes:
        meant: The limits at which a solve is meant to stop, so that this is no failure.
        met: The limits within which a solve of this step has converged.
    """

    def __init__(self) -> None:
        self.meant: set[Limit] = set()
        self.met: set[Limit] = set()
        self._open: _Solve | None = None
        self._last: _Solve | None = None
        self._failed: list[_Solve] = []
        self._step_asks = False  # whether the user's code reads the solvers' reasons

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Note the solves in the ``with`` block."""
        monitoring = sys.monitoring
        tool = next((tool for tool in _TOOLS if monitoring.get_tool(tool) is None), None)
        if tool is None:
            raise RuntimeError("from_solver needs sys.monitoring, but all its tools are in use")
        callbacks: dict[int, Callable[..., Any]] = {
            _EVENTS.CALL: self._called,
            _EVENTS.C_RETURN: functools.partial(self._ended, raised=False),
            _EVENTS.C_RAISE: functools.partial(self._ended, raised=True),
            _EVENTS.PY_RETURN: self._newton_returned,
        }
        try:
            monitoring.use_tool_id(tool, "dolfinx_enkf")
            for event, callback in callbacks.items():
                monitoring.register_callback(tool, event, callback)
            monitoring.set_local_events(tool, NewtonSolver.solve.__code__, _EVENTS.PY_RETURN)
            monitoring.set_events(tool, _EVENTS.CALL)
            yield
        finally:
            monitoring.set_events(tool, 0)
            monitoring.set_local_events(tool, NewtonSolver.solve.__code__, 0)
            for event in callbacks:
                monitoring.register_callback(tool, event, None)
            monitoring.free_tool_id(tool)
            self.forget()

    def forget(self) -> None:
        """Begin a new step."""
        self._open = self._last = None
        self._failed = []
        self.met = set()

    def failure(self, *, raised: bool) -> str | None:
        """Describe the first solve that failed, unless the step has noticed it and solved again."""
        self._close(raised=raised)
        for solve in self._failed if raised else ():
            solve.limit = None  # a step that ends with an error did not mean the stop
        return self._failed[0].failure if self._failed else None

    def stops(self) -> set[Limit]:
        """Return the limits that have stopped this step's solves, if none has failed otherwise."""
        limits = {solve.limit for solve in self._failed}
        return set() if None in limits else set(filter(None, limits))

    def spoilt(self, values: Array) -> bool:
        """Tell whether an array holds the iterate of a solve that failed."""
        for solve in self._failed:
            if any(np.may_share_memory(values, one.x.array) for one in solve.functions):
                return True
            if solve.vector and solve.vector.getType() != PETSc.Vec.Type.NEST:
                iterate = solve.vector.array_r
                if iterate.any() and np.array_equal(values.ravel()[: len(iterate)], iterate):
                    return True
        return False

    def clear_guesses(self) -> None:
        """Keep a linear solver that has failed from starting at its last iterate."""
        for solve in self._failed:
            if isinstance(solve.solver, PETSc.KSP) and solve.vector:
                solve.vector.zeroEntries()

    def _called(self, code: CodeType, _: int, callee: Any, first: Any) -> Any:
        if (solver := _solver_of(callee, first)) is None:
            if not _QUERIES.isdisjoint(code.co_names) and code.co_filename != __file__:
                self._step_asks = True
            return sys.monitoring.DISABLE
        frame = sys._getframe(1)
        if not self._is_inside_a_solve(frame):
            self._close(raised=False)  # Python does not report the end of every kind of call
            caller = frame
            while caller.f_back and caller.f_globals.get("__name__", "").startswith(_WRAPPERS):
                caller = caller.f_back
            place = f"{Path(caller.f_code.co_filename).name}, line {caller.f_lineno}"
            self._open = solve = _Solve(solver, frame, frame.f_lasti, place)
            if caller is not frame:
                solve.functions = checks.listed(getattr(frame.f_locals.get("self"), "u", None))
            if isinstance(solver, cpp.nls.petsc.NewtonSolver) and isinstance(first, PETSc.Vec):
                solve.vector = first
        return None

    def _ended(self, _: CodeType, __: int, callee: Any, first: Any, *, raised: bool) -> None:
        if (solver := _solver_of(callee, first)) is None:
            return
        if self._open is not None and self._open.solver is solver:
            self._close(raised=raised)
        elif raised:
            recover(getattr(solver, "krylov_solver", solver))

    def _newton_returned(self, _: CodeType, __: int, result: tuple[int, bool]) -> None:
        iterations, converged = result
        if (solve := self._last) is None or not isinstance(solve.solver, NewtonSolver):
            return
        if not converged:
            solve.failure = f"a NewtonSolver did not converge in {iterations} iterations"
            solve.announced = True
        self._judge_limit(solve, iterations, stopped=not converged)
        self._note(solve)

    def _is_inside_a_solve(self, frame: FrameType | None) -> bool:
        if (outer := self._open) is None:
            return False
        while frame is not None and (frame := frame.f_back) is not None:
            if frame is outer.frame:
                return frame.f_lasti == outer.instruction
        return False

    def _close(self, *, raised: bool) -> None:
        """Read how the open solve has ended."""
        solve, self._open = self._open, None
        if solve is None:
            return
        self._last = solve
        solve.frame = None
        solve.announced = raised
        solver = solve.solver
        if raised:
            solve.failure = f"a {type(solver).__name__} did not converge"
        if isinstance(solver, PETSc.Object) and solver.handle:
            solve.vector = solver.getSolution()
            if (reason := solver.getConvergedReason()) < 0 and (raised or not _is_at_rest(solver)):
                solve.failure = _described(solver, reason)
            if isinstance(solver, PETSc.KSP | PETSc.SNES) and not raised:
                stopped = reason == solver.ConvergedReason.DIVERGED_MAX_IT
                self._judge_limit(solve, solver.getIterationNumber(), stopped=stopped)
        if raised or not isinstance(solver, NewtonSolver):  # whose verdict is in its result
            self._note(solve)

    def _judge_limit(self, solve: _Solve, iterations: int, *, stopped: bool) -> None:
        """Note how a solve with a low limit on its iterations has ended."""
        solver = solve.solver
        sure, possible = _NEWTON
        if isinstance(solver, PETSc.KSP):
            sure, possible = _SWEEPS if solver.getType() in ("richardson", "chebyshev") else _KRYLOV
        if solver.max_it > possible:
            return
        limit = Limit(solve.place, type(solver).__name__, solver.max_it)
        if stopped and (solve.failure is None or limit in self.meant or solver.max_it <= sure):
            solve.failure = None
        elif stopped:
            solve.limit = limit
        elif iterations and solve.failure is None:  # a system at rest needs none
            self.met.add(limit)

    def _note(self, solve: _Solve) -> None:
        if solve.failure is not None:
            recover(getattr(solve.solver, "krylov_solver", solve.solver))
            self._failed.append(solve)
            return
        self._failed = [
            earlier
            for earlier in self._failed
            if not ((earlier.announced or self._step_asks) and solve.repeats(earlier))
        ]


def _solver_of(callee: Any, first: Any) -> Any:
    """Return the compiled solver that a call with some first argument runs, if it runs one."""
    if isinstance(callee, functools.partial):
        callee, first = callee.func, next(iter(callee.args), first)
    if isinstance(callee, PETSc.KSP):
        return callee
    function = callee.__func__ if isinstance(callee, MethodType) else callee
    if isinstance(function, FunctionType) or getattr(function, "__name__", None) not in _METHODS:
        return None
    owners = getattr(callee, "__self__", None), first
    return next((owner for owner in owners if isinstance(owner, _SOLVERS)), None)


def _is_at_rest(solver: Any) -> bool:
    """Tell whether Newton's method has missed its tolerance only because of round-off."""
    reasons = PETSc.SNES.ConvergedReason
    return bool(
        isinstance(solver, PETSc.SNES)
        and solver.getType() == PETSc.SNES.Type.NEWTONLS
        and solver.getConvergedReason() in (reasons.DIVERGED_MAX_IT, reasons.DIVERGED_LINE_SEARCH)
        and solver.getSolutionUpdate().norm() < _ROUND_OFF * solver.getSolution().norm()
    )


def _described(solver: Any, reason: int) -> str:
    kind = next(kind.__name__ for kind in _SOLVERS if isinstance(solver, kind))
    names = [name for name, code in vars(solver.ConvergedReason).items() if code == reason]
    text = f"a {kind} did not converge ({names[0] if names else reason})"
    if kind in ("KSP", "SNES") and reason == solver.ConvergedReason.DIVERGED_MAX_IT:
        text += f". If it is meant to stop early, set its {kind.lower()}_convergence_test to skip"
    return text
