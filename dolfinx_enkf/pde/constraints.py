"""Keep states consistent with the boundary conditions and the algebraic equations."""

import functools
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dolfinx_enkf.errors import ConvergenceError
from dolfinx_enkf.parallel import Array, total
from dolfinx_enkf.pde.forms.dependence import equations
from dolfinx_enkf.pde.forms.terms import derivative
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.kernels.entries import Entries
from dolfinx_enkf.pde.problem import Problem
from dolfinx_enkf.pde.solvers.nonlinear import BlockSolver
from dolfinx_enkf.pde.solvers.options import Options
from dolfinx_enkf.pde.solvers.system import System
from dolfinx_enkf.pde.state import mass_matrix

logger = logging.getLogger("dolfinx_enkf")


@dataclass
class _Equations:
    """A system made of two functions."""

    residual: Callable[..., Array]
    jacobian: Callable[..., sparse.csr_array]

    def jacobians(self, entries: Entries, x: Array, data: Sequence[Array], count: int) -> Array:
        return entries.of_each(lambda k: self.jacobian(x[:, k], [a[:, k] for a in data]), count)


class Constraints:
    """Projects states onto the constraints, and computes their algebraic parts.

    A *slaved* field solves its own equation. A *multiplier* is what makes the time derivative
    satisfy the multiplier's equation; projecting onto that equation uses the same saddle-point
    matrix. ``changes=True`` treats columns as differences of states, which needs linear equations.

    Args:
        problem: The equations.
        options: Those of the steps. An iterative solver among them serves here too.
    """

    def __init__(self, problem: Problem, options: Options) -> None:
        self._options = Options(None if options.direct else options.linear)
        self._solvers: dict[str, BlockSolver] = {}
        self._problem = problem
        self._layout = problem.layout
        self._residual = problem.residual
        structure = problem.structure
        self._differential = structure.rows(structure.differential)
        self._multiplier = structure.rows(structure.multiplier)
        self.has_multipliers = bool(structure.multiplier.any())
        self.has_slaves = bool(structure.slaved.any())
        self._saddle_cache: tuple[Sequence[object], sparse.csr_array] | None = None

    def project(self, block: Array, time: float | None) -> Array:
        """Return the nearest consistent states at ``time``, or changes if ``time`` is ``None``."""
        problem = self._problem
        boundary = problem.boundary
        values = np.zeros((1, 1)) if time is None else problem.boundary_values(time)
        if not (self.has_multipliers or boundary.has_unknowns or boundary.ties is not None):
            column = problem.impose(np.zeros((problem.halo.size, 1)), values)
            result = block.copy()
            for level in range(self._layout.levels if time is None else 1):
                rows = self._layout.rows[level]
                fixed = np.flatnonzero(problem.fixed[rows])
                result[self._layout.slices[level].start + fixed] = column[rows[fixed]]
            return result
        result = np.empty(block.shape)
        for part in blocks.batches(block.shape[1], blocks.BATCH):
            state = self._layout.expand(block[:, part])
            count = part.stop - part.start
            if time is None:  # an unknown boundary value changes with its parameter
                for changes in state[: self._layout.levels]:
                    changes[problem.fixed & ~boundary.unknown] = 0.0
            else:
                problem.impose(state[0], boundary.of_members(values, self._layout.physical(state)))
            state[: self._layout.levels] = map(boundary.tied, state[: self._layout.levels])
            if self.has_multipliers:
                self._project(state, count, changes=time is None)
            result[:, part] = self._layout.collapse(state, count)
        return result

    def complete(
        self, block: Array, time: float, *, changes: bool = False, rate: Array | None = None
    ) -> list[Array]:
        """Expand states, with their slaved fields.

        Args:
            block: Consistent states, or changes.
            time: When they hold.
            changes: Whether the columns are changes.
            rate: A time derivative of ``u`` that meets the constraints. If it is given, the
                multipliers are computed too.
        """
        state = self._problem.expand(block)
        if not (self.has_slaves or self.has_multipliers):
            return state
        boundary = self._problem.boundary_values(time)
        boundary = self._problem.boundary.of_members(boundary, self._parameters(state, changes))
        algebraic = ~self._differential[self._problem.fixed, None]
        state[0][self._problem.fixed] += 0.0 if changes else boundary * algebraic
        for part in blocks.batches(state[0].shape[1], blocks.BATCH):
            count = min(part.stop, block.shape[1]) - part.start
            batch = [blocks.padded(x[:, part]) for x in state]
            u = batch[0]
            parameters = self._parameters(batch, changes)
            if self.has_slaves:
                self._solve_slaves(u, parameters, count, changes)
            if self.has_multipliers and rate is not None:
                self._solve_multipliers(u, parameters, count, rate)
            state[0][:, part] = u
        return state

    def why_not_linear(self, *times: float) -> str | None:
        """Say why one linear map cannot give the algebraic fields at all of some times, if so."""
        if not (self.has_slaves or self.has_multipliers):
            return None
        if not self._problem.structure.linear_algebra:
            return "an algebraic equation is nonlinear or holds an unknown parameter"
        if self._change_in_time(~self._differential, times):
            return "an algebraic equation changes in time"
        return None

    def why_not_reducible(self, *times: float) -> str | None:
        """Say why the multipliers drop out of no fixed set of reduced equations, if so."""
        if not self._problem.structure.linear_constraints:
            return "a multiplier's constraint is nonlinear or holds an unknown parameter"
        if self.has_multipliers and self._change_in_time(self._multiplier, times):
            return "a multiplier's constraint changes in time"
        return None

    def _change_in_time(self, chosen: np.ndarray, times: Sequence[float]) -> bool:
        """Tell whether the matrix of some linear equations differs between some times."""
        if self._problem.autonomous:
            return False
        zeros = [np.zeros(len(x.x.array)) for x in self._residual.inputs]
        algebraic = np.flatnonzero(chosen)
        first = None
        changed = False
        for time in times:
            self._problem.set_time(time)
            with np.errstate(all="ignore"):
                whole = self._residual.stiffness()
                whole = whole if self._all_in_stiffness else self._residual.jacobian(zeros, 1, 0)
            if first is None:
                first = whole
                rows = whole[algebraic]
            elif whole is not first:
                changed |= bool((abs(whole[algebraic] - rows) > 1e-10 * abs(rows)).nnz)
        return bool(self._layout.comm.allreduce(int(changed)))

    def _parameters(self, state: list[Array], changes: bool) -> list[Array]:
        own = state[self._layout.levels :]
        return [np.ones_like(x) for x in own] if changes else self._layout.physical(state)

    def _still(self, u: Array, parameters: Sequence[Array]) -> list[Array]:
        """Return the residual's inputs with no time derivative."""
        return [u, *[np.zeros_like(u)] * (self._residual.slots - 1), *parameters]

    def _at_rest(self, parameters: Sequence[Array], changes: bool) -> Callable[..., Array]:
        """Return the residual with no time derivative, less its value at zero for changes."""
        residual = self._residual
        if self._all_in_stiffness:
            stiffness = residual.stiffness()
            load = 0.0 if changes else residual.load()
            return lambda u, *_: blocks.multiply(stiffness, u) + load
        zero = blocks.zeros(self._problem.halo.size, blocks.LANES)
        origin = self._still(zero, [blocks.padded(x[:, :1]) for x in parameters])
        offset = residual(origin, 1)[:, :1] if changes else 0.0

        def evaluate(u: Array, data: Sequence[Array], count: int) -> Array:
            return residual(self._still(u, data), count) - offset

        return evaluate

    @property
    def _all_in_stiffness(self) -> bool:
        """Whether the nonlinear term leaves the algebraic equations alone."""
        return bool(self._problem.structure.differential[self._residual.nonlinear_fields].all())

    @functools.cached_property
    def _plain_mass(self) -> sparse.csr_array | None:
        """The L2 product, if the factor on ``u_t`` differs between members and so is no metric."""
        form = self._residual.form
        inputs = self._residual.inputs
        storage = derivative(form, [(inputs[1], self._residual.directions[1], 1)])
        if storage is None or not any(x.fields for x in equations(storage, inputs).values()):
            return None
        return mass_matrix(self._residual.space)

    def _solve_slaves(self, u: Array, parameters: list[Array], count: int, changes: bool) -> None:
        def jacobian(x: Array, data: Sequence[Array]) -> sparse.csr_array:
            return self._residual.jacobian(self._still(x, data), 1.0)

        system = _Equations(self._at_rest(parameters, changes), jacobian)
        self._solve("slaves", system, u, parameters, count)

    def _project(self, state: list[Array], count: int, changes: bool) -> None:
        """Solve ``M (u - u0) + Bᵀ p = 0`` with the multipliers' equations."""
        u = state[0]
        parameters = self._parameters(state, changes)
        at_rest = self._at_rest(parameters, changes)
        matrix = self._saddle(u[:, 0], [x[:, 0] for x in parameters], self._plain_mass)

        def residual(x: Array, data: Sequence[Array], count: int) -> Array:
            out = blocks.multiply(matrix, x - data[0])
            out[self._multiplier] = at_rest(x, data[1:], count)[self._multiplier]
            return out

        def jacobian(x: Array, data: Sequence[Array]) -> sparse.csr_array:
            if self._problem.structure.linear_constraints:
                return matrix
            own = self._residual.jacobian(self._still(x, data[1:]), 1.0, 0.0)
            rows, every = self._multiplier, np.ones(len(x))
            return blocks.scaled(matrix, ~rows, every) + blocks.scaled(own, rows, every)

        kind = "saddle" if self._plain_mass is None else "projection"
        system = _Equations(residual, jacobian)
        self._solve(kind, system, u, [u.copy(), *parameters], count)
        u[self._multiplier] = 0.0

    def _solve_multipliers(
        self, u: Array, parameters: list[Array], count: int, rate: Array
    ) -> None:
        """Solve the differential equations for the multipliers and a time derivative."""
        matrix = self._saddle(u[:, 0], [x[:, 0] for x in parameters])
        multiplier = self._multiplier[:, None]
        differential = self._differential[:, None]

        def residual(x: Array, data: Sequence[Array], count: int) -> Array:
            inputs = [data[0] + multiplier * x, rate + differential * x, *data[1:]]
            out = self._residual(inputs, count)
            out[self._multiplier] = blocks.multiply(matrix, x)[self._multiplier]
            return out

        def jacobian(_: Array, data: Sequence[Array]) -> sparse.csr_array:
            return self._saddle(data[0], data[1:])

        x = blocks.zeros(*u.shape)
        self._solve("saddle", _Equations(residual, jacobian), x, [u, *parameters], count)
        u += multiplier * x

    def _saddle(
        self, u: Array, parameters: Sequence[Array], mass: sparse.csr_array | None = None
    ) -> sparse.csr_array:
        """Return ``[[M, Bᵀ], [B, 0]]``, reusing it while it cannot have changed."""
        residual = self._residual
        d = self._differential
        m = self._multiplier
        constant = self._all_in_stiffness and not residual.nonlinear_slots[1]
        key = (residual.stiffness(), residual.mass())
        cached = self._saddle_cache
        if constant and cached and all(a is b for a, b in zip(cached[0], key, strict=True)):
            return cached[1]
        inputs = self._still(u, parameters)
        jacobian = residual.jacobian(inputs, 1.0, 0.0)
        mass = residual.jacobian(inputs, 0.0, 1.0) if mass is None else mass
        couplings = blocks.scaled(jacobian, d, m) + blocks.scaled(jacobian, m, d)
        self._saddle_cache = key, blocks.compact(blocks.scaled(mass, d, d) + couplings)
        return self._saddle_cache[1]

    def _solver(self, kind: str) -> BlockSolver:
        """Return the solver for one kind of system, which keeps that system's Jacobian."""
        if kind not in self._solvers:
            fields = self._problem.structure.slaved == (kind == "slaves")
            self._solvers[kind] = self._problem.solver(fields, self._options, rough=False)
        return self._solvers[kind]

    def _solve(
        self, kind: str, system: System, x: Array, data: Sequence[Array], count: int
    ) -> None:
        """Solve in place. A member that was already lost stays NaN, and raises no error."""
        solver = self._solver(kind)
        guess = x.copy()
        with np.errstate(all="ignore"):
            failed = solver.solve(system, x, data, count, lambda: guess)
        if not failed.any():
            return
        bad = sum(~np.isfinite(array[:, :count]).all(axis=0) for array in (guess, *data))
        x[:, np.flatnonzero(failed)] = np.nan
        if not (unexplained := np.flatnonzero(failed & (total(self._layout.comm, bad) == 0))).size:
            return
        if not self._options.direct:  # the user's solver was chosen for the steps
            if self._layout.comm.rank == 0:
                logger.warning("The algebraic equations are factorised, as iteration failed.")
            self._options = Options()
            self._solvers.clear()
            x[...] = guess
            return self._solve(kind, system, x, data, count)
        start, *own = (blocks.padded(array[:, unexplained[:1]]) for array in (guess, *data))
        cause = solver.why_unsolvable(system, start, own) or (
            "check that they determine their fields, and that the elements are stable for them"
        )
        raise ConvergenceError(
            f"the algebraic equations could not be solved: {cause}. If they are nonlinear, "
            "put a first guess in u before building the model"
        )
