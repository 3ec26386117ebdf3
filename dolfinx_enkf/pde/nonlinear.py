"""Solve one nonlinear system for every member of a block, with PETSc SNES."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_enkf.parallel import Array, Halo, Indices, total
from dolfinx_enkf.pde import blocks
from dolfinx_enkf.pde.anderson import Anderson
from dolfinx_enkf.pde.linear import (
    BlockSolve,
    options_for,
    to_petsc,
    with_direct_solver,
    with_fixed_rows,
)
from dolfinx_enkf.pde.progress import Progress

_TOLERANCES = {"snes_stol": 1e-11, "snes_rtol": 1e-11, "snes_atol": 1e-50, "snes_max_it": 30}
# A residual that has fallen by any factor can still be large, so Newton stops on its step alone.
_NEWTON = {"snes_stol": 1e-10, "snes_rtol": 0.0, "snes_atol": 1e-50, "snes_max_it": 50}
_BLOCK = {"snes_type": "nrichardson", "snes_linesearch_type": "none", "snes_max_funcs": 10**6}
_SHARED_OPTIONS = (*_TOLERANCES, "snes_monitor", "snes_converged_reason", "snes_view")
_SLOW_RATE = 0.25  # from here on, Anderson acceleration is worth its cost
_HOPE = 0.2  # share of a slow solve's iterations that may go towards trying a fresh Jacobian
_OUTLIER = 30.0  # a member this many times the median size has no say in the shared Jacobian
_PROBE = 1e-4  # relative change of state with which the shared Jacobian is checked
_LEAST_RESPONSE = 1e-2  # the share of that change that an update must undo


class System(Protocol):
    """Equations with the same form for every member, and each member's own ``data``."""

    def residual(self, x: Array, data: Sequence[Array], count: int) -> Array:
        """Return local residuals for padded blocks, of which ``count`` columns matter."""

    def jacobian(self, x: Array, data: Sequence[Array]) -> sparse.csr_array:
        """Return the local Jacobian at one member's vectors."""


class BlockSolver:
    """One SNES iterates on a whole block, with one lagged Jacobian for all its members.

    The function that this SNES sees is the residual times the inverse of that Jacobian. A member
    that stalls gets a Newton solve of its own.

    Args:
        halo: The ghosts of the unknowns.
        free: The rows to solve for. The others keep their values.
        field_of_row: Convergence is judged for each of these fields.
        options: PETSc options.
        rough: Whether to trade the preconditioner's accuracy for speed.

    Attributes:
        newton: The SNES for single members.
        iterations: Iterations on blocks so far.
        factorisations: Shared Jacobians so far.
    """

    def __init__(
        self,
        halo: Halo,
        free: np.ndarray,
        field_of_row: Indices,
        options: Mapping[str, Any],
        *,
        rough: bool,
    ) -> None:
        self._halo, self._free, self._rough = halo, free, rough
        self._labels = field_of_row[: halo.owned]
        self._fields = max(halo.comm.allgather(int(field_of_row.max(initial=0)))) + 1
        self._options = dict(options)
        self._newton_options = with_direct_solver({**_NEWTON, **options})
        for name in ("snes_error_if_not_converged", "ksp_error_if_not_converged"):
            self._newton_options.pop(name, None)  # we check, and can name the member
        self.newton = PETSc.SNES().create(halo.comm)
        self._block_solvers: dict[int, tuple[PETSc.SNES, PETSc.Vec, Array]] = {}
        self._inverse: BlockSolve | None = None
        self._rate, self._best_rate, self._waste = 0.0, math.nan, 0.0
        self.iterations = self.factorisations = 0
        self._matrix = to_petsc(sparse.eye_array(halo.size, format="csr"), halo)
        self._solution, self._function = self._matrix.createVecs()
        try:
            with options_for(self.newton, self._newton_options):
                self.newton.setFromOptions()
        except PETSc.Error as error:
            raise ValueError(f"PETSc refused petsc_options={dict(options)}: {error}") from error

    def forget(self) -> None:
        """Drop the shared Jacobian, because the equations have changed."""
        self._inverse = None

    def solve(
        self,
        system: System,
        x: Array,
        data: Sequence[Array],
        count: int,
        start: Callable[[], Array],
        *,
        warm: bool = False,
    ) -> np.ndarray:
        """Solve in place, from the guess ``x``, and return which members failed.

        Args:
            system: The equations.
            x: A padded block, with its ghosts.
            data: Padded blocks that the equations need.
            count: How many columns are not padding.
            start: Returns a safer guess, to use if the first one does not converge.
            warm: Whether these members have just converged with the same equations, so that
                small updates can be trusted.
        """
        failed = np.ones(x.shape[1], dtype=bool)
        if self._inverse is not None and self._waste <= self._inverse.cost:
            failed = self._iterate(system, x, data, count, warm)
            x[:, failed] = start()[:, failed] if failed.any() else 0.0
        if failed[:count].any() and self._factorise(system, x, data, count):
            failed = self._iterate(system, x, data, count, warm=False)
        for column in np.flatnonzero(failed[:count]):
            x[:, column] = start()[:, column]
            own = [blocks.padded(array[:, column : column + 1]) for array in data]
            failed[column] = not self._solve_one(system, x[:, column], own)
        if failed[count:].any():
            x[:, count:] = x[:, count - 1 : count]
        return failed[:count]

    def _factorise(self, system: System, x: Array, data: Sequence[Array], count: int) -> bool:
        self._inverse, self._rate, self._best_rate, self._waste = None, 0.0, math.nan, 0.0
        self.factorisations += 1
        with np.errstate(all="ignore"):
            arrays = [array[:, :count] for array in (x, *data)]
            typical = self._typical(arrays)
            arrays = arrays if typical.all() else [array[:, typical] for array in arrays]
            mean, *rest = (array.mean(axis=1) for array in arrays)
            matrix = system.jacobian(mean, rest)
            rough = self._rough and _fits_single_precision(self._norms(x))
        try:
            self._inverse = BlockSolve(matrix, self._halo, self._free, self._options, rough=rough)
        except np.linalg.LinAlgError:
            return False
        return True

    def _typical(self, arrays: Sequence[Array]) -> np.ndarray:
        """Tell which members are not far larger than the rest, in any of their arrays."""
        squares = total(self._halo.comm, [np.einsum("ij,ij->j", a, a) for a in arrays])
        squares[np.isnan(squares)] = np.inf
        medians = np.quantile(squares, 0.5, axis=1, method="lower", keepdims=True)
        typical = np.asarray((squares <= _OUTLIER**2 * medians).all(axis=0))
        return typical if typical.any() else ~typical

    def _responds(self, system: System, x: Array, data: Sequence[Array], count: int) -> np.ndarray:
        """Tell for which members the shared Jacobian turns an error into an update of its size."""
        assert self._inverse is not None
        error = _PROBE * self._free[:, None] * x
        change = system.residual(x + error, data, count) - system.residual(x, data, count)
        response = self._norms(self._inverse(change, None, count)).sum(axis=0)
        return np.asarray(response > _LEAST_RESPONSE * self._norms(error).sum(axis=0))

    def _norms(self, block: Array) -> Array:
        return np.sqrt(total(self._halo.comm, blocks.squares(block, self._labels, self._fields)))

    def _iterate(
        self, system: System, x: Array, data: Sequence[Array], count: int, warm: bool
    ) -> np.ndarray:
        snes, function, update = self._block_solver(x.shape[1])
        inverse = self._inverse
        assert inverse is not None
        scales = self._norms(x)
        if inverse.rough and not _fits_single_precision(scales):
            return np.ones(x.shape[1], dtype=bool)
        progress = Progress(snes, scales, min(self._rate, _SLOW_RATE))
        anderson: Anderson | None = None

        def evaluate(_: PETSc.SNES, vector: PETSc.Vec, result: PETSc.Vec) -> None:
            nonlocal anderson
            state = vector.array_r.reshape(x.shape)
            with result as values:
                out = inverse(system.residual(state, data, count), values.reshape(x.shape), count)
                settled = progress.converged.copy()
                progress.record(self._norms(out))
                if progress.broken.any():
                    out[:, progress.broken] = 0.0
                if anderson is None and progress.rate > _SLOW_RATE:
                    anderson = Anderson(lambda sums: total(self._halo.comm, sums))
                if anderson is not None:
                    out[:, settled] = 0.0
                    active = ~(progress.converged | progress.broken)
                    np.copyto(out, anderson(state, out), where=active)

        def test(*_: Any) -> int:
            done = (progress.converged | progress.broken).all()
            reasons = PETSc.SNES.ConvergedReason
            return int(reasons.CONVERGED_SNORM_RELATIVE if done else reasons.CONVERGED_ITERATING)

        snes.setFunction(evaluate, function)
        snes.setConvergenceTest(test)
        solution = PETSc.Vec().createWithArray(x.ravel(), (x.size, None), comm=self._halo.comm)
        with np.errstate(all="ignore"):
            snes.solve(None, solution)
        snes.setFunction(_released, function)
        solution.destroy()
        blocks.combine([1.0, -1.0], [x, update], out=x)
        self._account(progress, x.shape[1])
        failed = ~progress.converged
        if progress.unproven.any() and not warm:
            with np.errstate(all="ignore"):
                failed |= progress.unproven & ~self._responds(system, x, data, count)
        return failed

    def _account(self, progress: Progress, columns: int) -> None:
        """Add up the iterations that a fresh Jacobian would have saved."""
        self.iterations += progress.iterations
        if progress.iterations > 1:
            self._rate = min(max(progress.rate, 1e-7), 0.9)
            self._best_rate = np.fmin(self._best_rate, self._rate)
            avoidable = 1 - math.log(self._rate) / math.log(self._best_rate)
            # The members may have drawn together since, which no rate so far can show.
            hoped = _HOPE * max(progress.iterations - 3, 0)
            saved = max(avoidable * (progress.iterations - 1), hoped) + 0.02
            self._waste += saved * columns / blocks.LANES

    def _block_solver(self, columns: int) -> tuple[PETSc.SNES, PETSc.Vec, Array]:
        if columns not in self._block_solvers:
            update = blocks.zeros(self._halo.size, columns)
            comm = self._halo.comm
            function = PETSc.Vec().createWithArray(update.ravel(), (update.size, None), comm=comm)
            snes = PETSc.SNES().create(comm)
            shared = {k: v for k, v in self._options.items() if k in _SHARED_OPTIONS}
            norms = {"snes_linesearch_norms": "snes_monitor" in shared}
            with options_for(snes, _TOLERANCES | _BLOCK | norms | shared):
                snes.setFromOptions()
            self._block_solvers[columns] = snes, function, update
        return self._block_solvers[columns]

    def _solve_one(self, system: System, x: Array, data: Sequence[Array]) -> bool:
        halo = self._halo
        free = self._free[: halo.owned]

        def unpack(vector: PETSc.Vec) -> Array:
            x[: halo.owned][free] = vector.array_r[free]
            return halo.forward(x[:, None])

        def evaluate(_: PETSc.SNES, vector: PETSc.Vec, result: PETSc.Vec) -> None:
            local = system.residual(blocks.padded(unpack(vector)), data, 1)[:, :1]
            result.array_w[:] = np.where(free, halo.reverse(local)[: halo.owned, 0], 0.0)

        def differentiate(_: PETSc.SNES, vector: PETSc.Vec, *matrices: PETSc.Mat) -> None:
            matrix = system.jacobian(unpack(vector)[:, 0], [array[:, 0] for array in data])
            self.newton.getKSP().getPC().reset()  # the pattern may have changed
            to_petsc(with_fixed_rows(matrix, halo, self._free), halo, self._matrix)

        self.newton.setFunction(evaluate, self._function)
        self.newton.setJacobian(differentiate, self._matrix)
        self._solution.array_w[:] = x[: halo.owned]
        with options_for(self.newton, self._newton_options), np.errstate(all="ignore"):
            self.newton.solve(None, self._solution)
        self.newton.setFunction(_released, self._function)
        self.newton.setJacobian(_released, self._matrix)
        finite = not halo.comm.allreduce(not np.isfinite(unpack(self._solution)).all())
        return bool(self.newton.getConvergedReason() > 0 and finite)


def _fits_single_precision(norms: Array) -> bool:
    """Tell whether no member's update can underflow, and few members' can overflow."""
    sizes = norms.max(axis=0)
    tiny, huge = (sizes > 0) & (sizes < 1e-12), sizes > 1e12
    return bool(not tiny.any() and 2 * huge.sum() <= len(sizes))


def _released(*_: Any) -> None:
    """Stands in for a callback between solves.

    Python cannot collect a cycle that passes through PETSc, so a callback that was left in place
    would keep its model, and the model's communicators, for ever.
    """
