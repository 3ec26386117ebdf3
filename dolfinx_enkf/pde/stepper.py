r"""The one-leg theta method for a block of members.

A step solves for the stage :math:`U \approx u(t + \theta h)`,

.. math:: F(U, (U - u_n) / (\theta h), t + \theta h) = 0, \quad u_{n+1} = u_n + (U - u_n) / \theta,

which is the implicit midpoint rule for :math:`\theta = 1/2` and backward Euler for 1.
"""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_enkf.parallel import Array
from dolfinx_enkf.pde import blocks
from dolfinx_enkf.pde.nonlinear import BlockSolver
from dolfinx_enkf.pde.problem import Problem
from dolfinx_enkf.pde.residual import Residual

_BATCH = 48  # members in one solve: enough to fill the SIMD registers, few enough for the cache
_HISTORY = 5  # stages from which the next is extrapolated
_HALVINGS = 4  # a member that fails is retried with steps down to 1/16 of the length


class _Stage:
    """The equations for the stage. Their data are the known terms, ``u_n`` and the parameters."""

    def __init__(self, residual: Residual, rate: float, previous: "_Stage | None") -> None:
        self._residual, self.rate = residual, rate
        self._parts = stiffness, mass = residual.stiffness(), residual.mass()
        if (
            previous is not None
            and math.isclose(previous.rate, rate, rel_tol=1e-10)
            and all(old is new for old, new in zip(previous._parts, self._parts, strict=True))
        ):
            self.rate, self._matrix, self._memory = (
                previous.rate,
                previous._matrix,
                previous._memory,
            )
        else:
            self._matrix = blocks.compact(stiffness + rate * mass)
            self._memory = blocks.compact(-rate * mass)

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


@dataclass
class _Batch:
    """Members that are solved for together."""

    u: Array
    parameters: list[Array]
    count: int
    stages: list[Array] = field(default_factory=list)


class Stepper:
    """Advances blocks of states.

    Attributes:
        solver: The solver for the stages.
        member_steps: Steps taken so far, summed over this group's members.
    """

    def __init__(self, problem: Problem, theta: float, options: Mapping[str, Any]) -> None:
        self._problem, self._options, self.theta = problem, options, theta
        self.solver = self._new_solver()
        self._stage: _Stage | None = None
        self._algebraic = np.flatnonzero(problem.structure.rows(~problem.structure.differential))
        self.member_steps = 0

    def steps(self, block: Array, times: Array) -> Iterator[Array]:
        """Yield the states at each of the equally spaced ``times[1:]``; NaN for failed members."""
        layout = self._problem.layout
        lost = np.asarray(layout.comm.allreduce(1 * ~np.isfinite(block).all(axis=0))) > 0
        block = np.where(lost, 0.0, block) if lost.any() else block
        columns = blocks.batches(block.shape[1], _BATCH)
        expanded = [layout.expand(block[:, part]) for part in columns]
        batches = [
            _Batch(state[0], layout.physical(state), part.stop - part.start)
            for state, part in zip(expanded, columns, strict=True)
        ]
        for start, end in pairwise(times):
            new = np.empty(block.shape)
            equations = self._prepare(start, end) if batches else None
            for batch, state, part in zip(batches, expanded, columns, strict=True):
                old = batch.u
                failed = self._step(self.solver, batch, *equations)  # type: ignore[misc]
                for column in np.flatnonzero(failed):
                    if not lost[part][column]:
                        lost[part][column] = not self._retry(batch, old, column, start, end)
                        equations = self._prepare(start, end)
                    if lost[part][column]:
                        batch.u[:, column] = 0.0
                    batch.stages.clear()
                new[:, part] = layout.collapse([batch.u, *state[1:]], batch.count)
            new[:, lost] = np.nan
            self.member_steps += block.shape[1]
            yield new

    def _prepare(self, start: float, end: float) -> tuple[_Stage, Array]:
        problem, theta = self._problem, self.theta
        boundary = problem.boundary_values(end)
        problem.set_time(start + theta * (end - start))
        self._stage = _Stage(problem.residual, 1 / (theta * (end - start)), self._stage)
        return self._stage, boundary

    def _step(
        self, solver: BlockSolver, batch: _Batch, stage: _Stage, boundary: Array
    ) -> np.ndarray:
        problem, theta, old = self._problem, self.theta, batch.u
        # With these values on the boundary, the end of the step meets the conditions exactly.
        fixed = theta * boundary + (1 - theta) * old[problem.fixed]
        known = batch.stages[-_HISTORY:]
        x = problem.impose(blocks.combine(*_extrapolation(known, old)), fixed)
        data = [stage.known_terms(old), old, *batch.parameters]
        safe = functools.cache(lambda: problem.impose(blocks.combine([1.0], [old]), fixed))
        failed = solver.solve(stage, x, data, batch.count, safe)
        batch.stages = [*known, x][-_HISTORY:]
        batch.u = problem.impose(blocks.combine([1 / theta, 1 - 1 / theta], [x, old]), boundary)
        if not known:  # the algebraic rows started from zero, and are only ever a first guess
            batch.u[self._algebraic] = x[self._algebraic]
        return failed

    def _retry(self, batch: _Batch, old: Array, column: int, start: float, end: float) -> bool:
        """Redo one member's step in shorter ones, and tell whether that worked."""
        u, *parameters = (blocks.padded(x[:, [column]]) for x in (old, *batch.parameters))
        for halvings in range(1, _HALVINGS + 1):
            alone = _Batch(u, parameters, 1)
            steps = pairwise(np.linspace(start, end, 2**halvings + 1))
            if not any(self._step(self._spare, alone, *self._prepare(*step))[0] for step in steps):
                batch.u[:, column] = alone.u[:, 0]
                return True
        return False

    @functools.cached_property
    def _spare(self) -> BlockSolver:
        return self._new_solver()

    def _new_solver(self) -> BlockSolver:
        every_field = np.ones_like(self._problem.structure.differential)
        rough = self._problem.residual.nonlinear is not None
        return self._problem.solver(every_field, self._options, rough=rough)


def _extrapolation(stages: list[Array], old: Array) -> tuple[list[float], list[Array]]:
    """Return the weights and terms of a polynomial guess for the next stage."""
    if len(stages) < 2:
        return [1.0], [old]
    order = len(stages)
    return [(-1.0) ** k * math.comb(order, k + 1) for k in range(order)], stages[::-1]
