"""Time steps for a block of members, with retries for those that fail."""

import functools
import math
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dolfinx_enkf.errors import ConvergenceError
from dolfinx_enkf.parallel import Array, total, uninterrupted, warn
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.problem import Problem, weighted
from dolfinx_enkf.pde.solvers.choice import Kept
from dolfinx_enkf.pde.solvers.nonlinear import BlockSolver
from dolfinx_enkf.pde.solvers.options import Options
from dolfinx_enkf.pde.stepping.monitor import Monitor
from dolfinx_enkf.pde.stepping.stage import Stage, is_implicit

_SMALL_BATCH = 2**15  # entries up to which a small model's batch grows, to spread Python's cost
_AHEAD = 10  # steps that a batch takes while it is in the cache
_HISTORY = 5  # stages from which the next is extrapolated
_HALVINGS = 4  # a member that fails is retried with steps down to 1/16 of the length
_BOLD = 0.5  # relative change of an unknown beyond which extrapolation is not trusted
_DRIFT = 4.0  # the shared Jacobian is dropped when a diagonal entry has changed by this factor


class _Span(NamedTuple):
    """The ends of a step, and its length without their round-off."""

    start: float
    end: float
    length: float


@dataclass(frozen=True)
class _Step:
    """A step's equations, the weights for its end, and its stage's and end's Dirichlet values."""

    equations: Stage
    weights: Array
    middle: Array
    end: Array


@dataclass
class _Batch:
    """Members that are solved for together, with their parameters as the form sees them."""

    levels: list[Array]
    parameters: list[Array]
    count: int
    stages: list[Array] = field(default_factory=list)
    kept: Kept = field(default_factory=Kept)
    since_strain: float = math.inf  # steps since one was strongly nonlinear


class Stepper:
    """Advances blocks of states.

    Args:
        problem: The equations.
        options: For the solver of the stages.
        complete: Expands states at some time, with their slaved fields.
        divisible: Whether a step that fails may be cut into shorter ones.

    Attributes:
        solver: The solver for the stages.
        member_steps: Steps taken so far, summed over this group's members.
        why_failed: The likely cause of the last failure, if one was found.
    """

    def __init__(
        self,
        problem: Problem,
        options: Options,
        complete: Callable[[Array, float], list[Array]],
        *,
        divisible: bool,
    ) -> None:
        self._problem = problem
        self._options = options
        self._scheme = problem.scheme
        rows = problem.halo.comm.allreduce(problem.halo.owned)
        self._width = blocks.BATCH * max(_SMALL_BATCH // (blocks.BATCH * rows), 1)
        self._halvings = _HALVINGS if divisible else 0
        self.solver = self._new_solver()
        self._stage: Stage | None = None
        self._diagonal = np.zeros(problem.halo.size)
        algebraic = problem.structure.rows(~problem.structure.differential)
        self._algebraic = np.flatnonzero(algebraic)
        self._fixed_algebraic = algebraic[problem.fixed, None]
        self.member_steps = 0
        self.why_failed: str | None = None
        self._complete = complete
        self._monitor = Monitor(problem)

    def steps(self, block: Array, times: Array) -> Iterator[Array]:
        """Yield the states at each of the equally spaced ``times[1:]``.

        A member that fails is NaN from then on, and takes no further part in the solves.
        """
        parts = blocks.batches(block.shape[1], self._width)
        if len(parts) < 2 or not self._problem.autonomous:  # new times cost assembly: share it
            yield from self._in_step(block, times)
            return
        runs = [self._in_step(block[:, part], times) for part in parts]
        for steps in blocks.batches(len(times) - 1, _AHEAD):
            states = [np.empty(block.shape) for _ in times[steps]]
            for part, run in zip(parts, runs, strict=True):
                for state in states:
                    state[:, part] = next(run)
                if steps.stop == len(times) - 1:
                    run.close()  # frees its stages
            while states:
                yield states.pop(0)

    def _in_step(self, block: Array, times: Array) -> Generator[Array, None, None]:
        """Yield the states, with every member finishing a step before any begins the next."""
        alive = total(self._problem.halo.comm, ~np.isfinite(block).all(axis=0)) == 0
        states = block if alive.all() else block[:, alive]
        batches = self._batches(states, times[0])
        layout, clock = self._problem.layout, self._problem.clock
        stepped = layout.slices[layout.levels - 1].stop
        parameters = states[stepped:].copy()
        for (start, end), length in zip(pairwise(times), clock.lengths(times), strict=True):
            span = _Span(start, end, length)
            states = np.empty(states.shape)
            states[stepped:] = parameters
            lost = np.zeros(states.shape[1], dtype=bool)
            with uninterrupted() as stop_if_asked, clock.holding(length):
                step = self._prepare(span)
                for part, batch in batches:
                    stop_if_asked()
                    step = self._advance(batch, step, span, lost[part])
                    for level, rows, own in zip(
                        batch.levels, layout.rows, layout.slices, strict=False
                    ):
                        states[own, part] = level[rows, : batch.count]
            self.member_steps += len(lost)
            if lost.any():
                alive[np.flatnonzero(alive)[lost]] = False
                states = states[:, ~lost]
                parameters = parameters[:, ~lost]
                batches = self._batches(states, end)
            yield states if alive.all() else _with_gaps(states, alive)

    def _advance(self, batch: _Batch, step: _Step, span: _Span, lost: np.ndarray) -> _Step:
        """Take one step, and mark the members that are lost. Return the step for the next batch."""
        old = batch.levels
        while (failed := self._checked_step(batch, step)) is None:
            step = self._prepare(span)
        for column in np.flatnonzero(failed).tolist():
            saved = self._retry(batch, old, column, span)
            batch.stages.clear()
            step = self._prepare(span)
            if not (saved or lost.any()):
                self.why_failed = self._diagnose(_alone(batch, old, column), step)
            lost[column] = not saved
        return step

    def _batches(self, states: Array, time: float) -> list[tuple[slice, _Batch]]:
        problem = self._problem
        batches = []
        for part in blocks.batches(states.shape[1], self._width):
            state = problem.expand(states[:, part])
            if problem.needs_slaves_to_start:
                with suppress(ConvergenceError):  # the step itself will then say what is wrong
                    state = self._complete(states[:, part], time)
            count = part.stop - part.start
            levels = state[: problem.layout.levels]
            batches.append((part, _Batch(levels, problem.layout.physical(state), count)))
        return batches

    def _prepare(self, span: _Span) -> _Step:
        start, end, length = span
        problem = self._problem
        weights = self._scheme.inputs(length)
        at_stage = at_end = problem.boundary_values(end)
        if not problem.autonomous and self._scheme.theta < 1:
            at_stage = problem.boundary_values(self._scheme.stage_time(start, end))
        if self._stage is None or not self._stage.serves(weights):
            self._stage = Stage(problem.residual, weights)
        # A Jacobian that is far too stiff gives tiny updates, which would pass for convergence.
        old = self._diagonal
        new = self._stage.diagonal
        drifted = new is not old and ((old > _DRIFT * new) | (new > _DRIFT * old)).any()
        if problem.halo.comm.allreduce(bool(drifted)):
            self._diagonal = new
            self.solver.forget()
        return _Step(self._stage, self._scheme.end(length), at_stage, at_end)

    def _checked_step(self, batch: _Batch, step: _Step) -> np.ndarray | None:
        """Take a step and return which members failed, or undo it if the fast path was wrong."""
        old = batch.levels
        first = not batch.stages
        failed = self._step(self.solver, batch, step)
        if self._monitor.due(old[0], first=first, failed=bool(failed.any())):
            self._warn_of_unread_options()
            weights = step.equations.weights
            x = batch.stages[-1]
            x = np.where(np.isfinite(x), x, old[0])
            with np.errstate(all="ignore"):
                inputs = [*(weighted(row, [x, *old]) for row in weights), *batch.parameters]
            if not self._monitor.check(inputs, weights[-1, 0], failed):
                batch.levels = old
                batch.stages = []
                self.solver.forget()
                return None
        return failed

    def _warn_of_unread_options(self) -> None:
        if names := ", ".join(sorted(self._options.unread)):
            self._options.unread.clear()
            message = f"PETSc did not read {names} in petsc_options: misspelt, or of another solver"
            warn(self._problem.halo.comm, message, UserWarning)

    def _diagnose(self, alone: _Batch, step: _Step) -> str | None:
        with np.errstate(all="ignore"):
            x = self._problem.impose(alone.levels[0].copy(), self._on_boundary(alone, step)[0])
            data = step.equations.data(alone.levels, alone.parameters, 1)
        return self.solver.why_unsolvable(step.equations, x, data)

    def _on_boundary(self, batch: _Batch, step: _Step) -> tuple[Array, Array]:
        """Return the stage's values with which the step's end meets the conditions, and the end's.

        Algebraic fields have no past, and meet them at the stage.
        """
        of_members = self._problem.boundary.of_members
        middle, end = (of_members(x, batch.parameters) for x in (step.middle, step.end))
        fixed = self._scheme.stage(batch.levels[0][self._problem.fixed], end)
        return np.where(self._fixed_algebraic, middle, fixed), end

    def _step(self, solver: BlockSolver, batch: _Batch, step: _Step) -> np.ndarray:
        problem = self._problem
        old = batch.levels[0]
        fixed, at_end = self._on_boundary(batch, step)
        known = batch.stages[-_HISTORY:]
        warm = bool(known) and problem.autonomous
        with np.errstate(all="ignore"):  # the solver finds the members that overflow
            x = blocks.combine(*_extrapolation(known, old))
            if batch.since_strain < len(known):
                _restrain(x, known)
            x = problem.impose(x, fixed)
            data = step.equations.data(batch.levels, batch.parameters, batch.count)
            safe = functools.cache(lambda: problem.impose(blocks.combine([1.0], [old]), fixed))
            failed = solver.solve(
                step.equations, x, data, batch.count, safe, warm=warm, kept=batch.kept
            )
            batch.levels = [weighted(row, [x, *batch.levels]) for row in step.weights]
        problem.impose(batch.levels[0], at_end)
        batch.stages = [*known, x][-_HISTORY:]
        batch.since_strain = 0 if solver.strained else batch.since_strain + 1
        # Algebraic rows are only ever a first guess, and must not swing about a poor one.
        if not known:
            batch.levels[0][self._algebraic] = x[self._algebraic]
        return failed

    def _retry(self, batch: _Batch, old: list[Array], column: int, span: _Span) -> bool:
        """Redo one member's step in shorter ones, and tell whether that worked."""
        for halvings in range(1, self._halvings + 1):
            alone = _alone(batch, old, column)
            times = np.linspace(span.start, span.end, 2**halvings + 1)
            length = span.length / 2**halvings
            self._spare.forget()
            with self._problem.clock.holding(length):
                steps = (self._prepare(_Span(*ends, length)) for ends in pairwise(times))
                if any(self._step(self._spare, alone, step)[0] for step in steps):
                    continue
            for level, own in zip(batch.levels, alone.levels, strict=True):
                level[:, column] = own[:, 0]
                level[:, batch.count :] = level[:, [batch.count - 1]]
            return True
        return False

    @functools.cached_property
    def _spare(self) -> BlockSolver:
        return self._new_solver()

    def _new_solver(self) -> BlockSolver:
        every_field = np.ones_like(self._problem.structure.differential)
        rough = is_implicit(self._problem.residual)
        return self._problem.solver(every_field, self._options, rough=rough)


def _alone(batch: _Batch, levels: Sequence[Array], column: int) -> _Batch:
    own, parameters = (
        [blocks.padded(x[:, [column]]) for x in xs] for xs in (levels, batch.parameters)
    )
    return _Batch(own, parameters, 1)


def _with_gaps(states: Array, alive: np.ndarray) -> Array:
    block = np.full((len(states), len(alive)), np.nan)
    block[:, alive] = states
    return block


def _restrain(guess: Array, stages: list[Array]) -> None:
    """Take back a guess where it is bold, since it could lead to another solution.

    It stands where a polynomial of lower degree bears it out, as when a velocity changes sign.
    """
    last = stages[-1]
    change = np.abs(guess - last).ravel()
    bold = np.flatnonzero(change > _BOLD * np.abs(last).ravel())
    if len(stages) > 2:
        weights, terms = _extrapolation(stages[1:], last)
        lower = np.dot(weights, [term.ravel()[bold] for term in terms])
        bold = bold[np.abs(guess.ravel()[bold] - lower) > _BOLD * change[bold]]
    guess.ravel()[bold] = last.ravel()[bold]


def _extrapolation(stages: list[Array], old: Array) -> tuple[list[float], list[Array]]:
    """Return the weights and terms of a polynomial guess for the next stage."""
    if len(stages) < 2:
        return [1.0], [old]
    order = len(stages)
    return [(-1.0) ** k * math.comb(order, k + 1) for k in range(order)], stages[::-1]
