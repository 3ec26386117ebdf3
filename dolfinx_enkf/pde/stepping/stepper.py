"""Time steps for a block of members, with retries for those that fail."""

import functools
import math
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy import sparse

from dolfinx_enkf.errors import ConvergenceError
from dolfinx_enkf.parallel import Array, total, warn
from dolfinx_enkf.pde.forms.residual import Residual
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.problem import Problem
from dolfinx_enkf.pde.solvers.nonlinear import BlockSolver
from dolfinx_enkf.pde.solvers.options import Options
from dolfinx_enkf.pde.stepping.monitor import Monitor
from dolfinx_enkf.pde.stepping.theta import ThetaMethod

_BATCH = 48  # members in one solve: enough to fill the SIMD registers, few enough for the cache
_AHEAD = 10  # steps that a batch takes while it is in the cache
_HISTORY = 5  # stages from which the next is extrapolated
_HALVINGS = 4  # a member that fails is retried with steps down to 1/16 of the length
_BOLD = 0.5  # relative change of an unknown beyond which extrapolation is not trusted
_DRIFT = 4.0  # the shared Jacobian is dropped when a diagonal entry has changed by this factor


class _Stage:
    """The equations for the stage. Their data are the known terms, ``u_n`` and the parameters."""

    def __init__(self, residual: Residual, rate: float) -> None:
        self._residual = residual
        self.rate = rate
        self._parts = stiffness, mass = residual.stiffness(), residual.mass()
        self._matrix = blocks.compact(stiffness + rate * mass)
        self._memory = blocks.compact(-rate * mass)
        self.diagonal = np.abs(self._matrix.diagonal())

    def serves(self, rate: float) -> bool:
        """Tell whether neither the step nor the linear terms have changed."""
        stiffness, mass = self._parts
        return (
            math.isclose(self.rate, rate, rel_tol=1e-10)
            and stiffness is self._residual.stiffness()
            and mass is self._residual.mass()
        )

    def known_terms(self, old: Array) -> Array:
        known = blocks.multiply(self._memory, old)
        known += self._residual.load()
        return known

    def residual(self, x: Array, data: Sequence[Array], count: int) -> Array:
        known, old, *parameters = data
        out = blocks.multiply(self._matrix, x, plus=known)
        if self._residual.nonlinear is not None:
            u_t = None
            if self._residual.rate_is_nonlinear:
                u_t = blocks.combine([self.rate, -self.rate], [x, old])
            self._residual.nonlinear.add([x, u_t, *parameters], out, count)
        return out

    def jacobian(self, x: Array, data: Sequence[Array]) -> sparse.csr_array:
        _, old, *parameters = data
        return self._residual.jacobian([x, self.rate * (x - old), *parameters], 1.0, self.rate)


@dataclass(frozen=True)
class _Step:
    """One step's equations, and the Dirichlet values at its stage and at its end."""

    equations: _Stage
    middle: Array
    end: Array


@dataclass
class _Batch:
    """Members that are solved for together, with their parameters as the form sees them."""

    u: Array
    parameters: list[Array]
    count: int
    stages: list[Array] = field(default_factory=list)
    since_strain: float = math.inf  # steps since one was strongly nonlinear


class Stepper:
    """Advances blocks of states.

    Args:
        problem: The equations.
        scheme: The time scheme.
        options: For the solver of the stages.
        complete: Expands states at some time, with their slaved fields.

    Attributes:
        solver: The solver for the stages.
        member_steps: Steps taken so far, summed over this group's members.
        why_failed: The likely cause of the last failure, if one was found.
    """

    def __init__(
        self,
        problem: Problem,
        scheme: ThetaMethod,
        options: Options,
        complete: Callable[[Array, float], list[Array]],
    ) -> None:
        self._problem = problem
        self._options = options
        self._scheme = scheme
        self.solver = self._new_solver()
        self._stage: _Stage | None = None
        self._diagonal = np.zeros(problem.halo.size)
        algebraic = problem.structure.rows(~problem.structure.differential)
        self._algebraic = np.flatnonzero(algebraic)
        self._fixed_algebraic = algebraic[problem.fixed, None]
        self.member_steps = 0
        self.why_failed: str | None = None
        self._complete = complete
        self._monitor = Monitor(problem, scheme.theta)

    def steps(self, block: Array, times: Array) -> Iterator[Array]:
        """Yield the states at each of the equally spaced ``times[1:]``.

        A member that fails is NaN from then on, and takes no further part in the solves.
        """
        parts = blocks.batches(block.shape[1], _BATCH)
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
        first = self._problem.layout.slices[0]
        parameters = states[first.stop :].copy()
        for start, end in pairwise(times):
            states = np.empty(states.shape)
            states[first.stop :] = parameters
            lost = np.zeros(states.shape[1], dtype=bool)
            step = self._prepare(start, end)
            for part, batch in batches:
                old = batch.u
                while (failed := self._checked_step(batch, step)) is None:
                    step = self._prepare(start, end)
                for column in np.flatnonzero(failed).tolist():
                    saved = self._retry(batch, old, column, start, end)
                    batch.stages.clear()
                    step = self._prepare(start, end)
                    if not (saved or lost.any()):
                        self.why_failed = self._diagnose(batch, old, column, step)
                    lost[part][column] = not saved
                states[first, part] = batch.u[self._problem.layout.rows[0], : batch.count]
            self.member_steps += len(lost)
            if lost.any():
                alive[np.flatnonzero(alive)[lost]] = False
                states = states[:, ~lost]
                parameters = parameters[:, ~lost]
                batches = self._batches(states, end)
            yield states if alive.all() else _with_gaps(states, alive)

    def _batches(self, states: Array, time: float) -> list[tuple[slice, _Batch]]:
        problem = self._problem
        batches = []
        for part in blocks.batches(states.shape[1], _BATCH):
            state = problem.expand(states[:, part])
            if problem.needs_slaves_to_start:
                with suppress(ConvergenceError):  # the step itself will then say what is wrong
                    state = self._complete(states[:, part], time)
            count = part.stop - part.start
            batches.append((part, _Batch(state[0], problem.layout.physical(state), count)))
        return batches

    def _prepare(self, start: float, end: float) -> _Step:
        problem = self._problem
        rate = self._scheme.rate(end - start)
        at_stage = at_end = problem.boundary_values(end)
        if not problem.autonomous:
            at_stage = problem.boundary_values(self._scheme.stage_time(start, end))
        if self._stage is None or not self._stage.serves(rate):
            self._stage = _Stage(problem.residual, rate)
        # A Jacobian that is far too stiff gives tiny updates, which would pass for convergence.
        old = self._diagonal
        new = self._stage.diagonal
        drifted = new is not old and ((old > _DRIFT * new) | (new > _DRIFT * old)).any()
        if problem.halo.comm.allreduce(bool(drifted)):
            self._diagonal = new
            self.solver.forget()
        return _Step(self._stage, at_stage, at_end)

    def _checked_step(self, batch: _Batch, step: _Step) -> np.ndarray | None:
        """Take a step and return which members failed, or undo it if the fast path was wrong."""
        old = batch.u
        first = not batch.stages
        failed = self._step(self.solver, batch, step)
        if self._monitor.due(old, first=first, failed=bool(failed.any())):
            self._warn_of_unread_options()
            rate = step.equations.rate
            x = batch.stages[-1]
            x = np.where(np.isfinite(x), x, old)
            with np.errstate(all="ignore"):
                inputs = [x, blocks.combine([rate, -rate], [x, old]), *batch.parameters]
            if not self._monitor.check(inputs, rate, failed):
                batch.u = old
                batch.stages = []
                self.solver.forget()
                return None
        return failed

    def _warn_of_unread_options(self) -> None:
        if names := ", ".join(sorted(self._options.unread)):
            self._options.unread.clear()
            message = f"PETSc did not read {names} in petsc_options: misspelt, or of another solver"
            warn(self._problem.halo.comm, message, UserWarning)

    def _diagnose(self, batch: _Batch, old: Array, column: int, step: _Step) -> str | None:
        old, *parameters = (blocks.padded(x[:, [column]]) for x in (old, *batch.parameters))
        with np.errstate(all="ignore"):
            x = self._problem.impose(old.copy(), self._on_boundary(old, step))
            data = [step.equations.known_terms(old), old, *parameters]
        return self.solver.unknowns.why_unsolvable(step.equations, x, data)

    def _on_boundary(self, old: Array, step: _Step) -> Array:
        """Return the stage's values with which the end of the step meets the conditions.

        Algebraic fields have no past, and meet them at the stage.
        """
        fixed = self._scheme.stage(old[self._problem.fixed], step.end)
        return np.where(self._fixed_algebraic, step.middle, fixed)

    def _step(self, solver: BlockSolver, batch: _Batch, step: _Step) -> np.ndarray:
        problem = self._problem
        old = batch.u
        fixed = self._on_boundary(old, step)
        known = batch.stages[-_HISTORY:]
        warm = bool(known) and problem.autonomous
        with np.errstate(all="ignore"):  # the solver finds the members that overflow
            x = blocks.combine(*_extrapolation(known, old))
            if batch.since_strain < len(known):  # a bold guess could lead to another solution
                np.copyto(x, known[-1], where=np.abs(x - known[-1]) > _BOLD * np.abs(known[-1]))
            x = problem.impose(x, fixed)
            data = [step.equations.known_terms(old), old, *batch.parameters]
            safe = functools.cache(lambda: problem.impose(blocks.combine([1.0], [old]), fixed))
            failed = solver.solve(step.equations, x, data, batch.count, safe, warm=warm)
            new = blocks.combine(self._scheme.end_weights, [x, old])
        batch.u = problem.impose(new, step.end)
        batch.stages = [*known, x][-_HISTORY:]
        batch.since_strain = 0 if solver.strained else batch.since_strain + 1
        # Algebraic rows are only ever a first guess, and must not swing about a poor one.
        if not known:
            batch.u[self._algebraic] = x[self._algebraic]
        return failed

    def _retry(self, batch: _Batch, old: Array, column: int, start: float, end: float) -> bool:
        """Redo one member's step in shorter ones, and tell whether that worked."""
        u, *parameters = (blocks.padded(x[:, [column]]) for x in (old, *batch.parameters))
        for halvings in range(1, _HALVINGS + 1):
            alone = _Batch(u, parameters, 1)
            steps = pairwise(np.linspace(start, end, 2**halvings + 1))
            self._spare.forget()
            if not any(self._step(self._spare, alone, self._prepare(*step))[0] for step in steps):
                batch.u[:, column] = alone.u[:, 0]
                batch.u[:, batch.count :] = batch.u[:, [batch.count - 1]]
                return True
        return False

    @functools.cached_property
    def _spare(self) -> BlockSolver:
        return self._new_solver()

    def _new_solver(self) -> BlockSolver:
        every_field = np.ones_like(self._problem.structure.differential)
        rough = self._problem.residual.nonlinear is not None
        return self._problem.solver(every_field, self._options, rough=rough)


def _with_gaps(states: Array, alive: np.ndarray) -> Array:
    block = np.full((len(states), len(alive)), np.nan)
    block[:, alive] = states
    return block


def _extrapolation(stages: list[Array], old: Array) -> tuple[list[float], list[Array]]:
    """Return the weights and terms of a polynomial guess for the next stage."""
    if len(stages) < 2:
        return [1.0], [old]
    order = len(stages)
    return [(-1.0) ** k * math.comb(order, k + 1) for k in range(order)], stages[::-1]
