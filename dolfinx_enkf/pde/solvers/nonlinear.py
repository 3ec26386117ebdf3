"""Solve one nonlinear system for every member of a block, with PETSc SNES."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_enkf.parallel import Array, total, uninterrupted
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.kernels.entries import Entries
from dolfinx_enkf.pde.solvers.anderson import Anderson
from dolfinx_enkf.pde.solvers.choice import Choice, Kept
from dolfinx_enkf.pde.solvers.linear import BlockSolve
from dolfinx_enkf.pde.solvers.method import SOLVES
from dolfinx_enkf.pde.solvers.newton import Newton
from dolfinx_enkf.pde.solvers.options import Options
from dolfinx_enkf.pde.solvers.progress import SLOW_RATE, Progress
from dolfinx_enkf.pde.solvers.shared import BlockSNES, SharedJacobian
from dolfinx_enkf.pde.solvers.system import DISPARATE, Inverse, System, Unknowns, released

_TOLERANCES = {"snes_stol": 1e-11, "snes_rtol": 1e-11, "snes_atol": 1e-50, "snes_max_it": 30}
_SHARED_OPTIONS = (*_TOLERANCES, "snes_monitor", "snes_converged_reason", "snes_view")
_FIRST_RATE = 1e-2  # assumed of a fresh Jacobian, whose first contraction flatters it
_OWN_RATE = 0.1  # the same of members' own
_REFRESH_SHARE = 0.2  # of a slow solve's iterations, that may go towards a fresh Jacobian
_OUTLIER = 30.0  # a member this many times the median size has no say in the shared Jacobian
_PROBE = 1e-4  # relative change of state with which the shared Jacobian is checked
_LEAST_RESPONSE = 1e-2  # the share of that change that an update must undo
_LARGE = 2**21  # entries of a block whose memory matters more than the making of a solver


class _Block(NamedTuple):
    """The arguments of one solve."""

    system: System
    x: Array
    data: Sequence[Array]
    members: int
    start: Callable[[], Array]

    def residual(self, x: Array) -> Array:
        return self.system.residual(x, self.data, self.members)

    def jacobians(self, entries: Entries, members: slice) -> Array:
        x, *data = (blocks.in_lanes(array[:, members]) for array in (self.x, *self.data))
        return self.system.jacobians(entries, x, data, members.stop - members.start)

    def restart(self, failed: np.ndarray) -> None:
        if failed.any():
            self.x[:, failed] = self.start()[:, failed]


class BlockSolver:
    """One SNES iterates on a whole block, with one lagged Jacobian for all its members.

    The function that this SNES sees is the residual after its PC, which holds that Jacobian. While
    the members are too unlike for that, each has a lagged Jacobian of its own. A member that still
    stalls gets a Newton solve.

    Args:
        unknowns: What to solve for.
        options: PETSc options.
        rough: Whether to trade the preconditioner's accuracy for speed.

    Attributes:
        newton: The SNES for single members.
        iterations: Iterations on blocks so far.
        factorisations: Shared Jacobians so far.
        strained: Whether the last solve was so nonlinear that plain iteration did not do.
    """

    def __init__(self, unknowns: Unknowns, options: Options, *, rough: bool) -> None:
        self.unknowns = unknowns
        self._halo = unknowns.halo
        self._free = unknowns.free
        self._norms = unknowns.norms
        self._options = options
        self._rough = rough
        self._alone = Newton(unknowns, options)
        self.newton = self._alone.snes
        self._block_solvers: dict[int, BlockSNES] = {}
        self._shared = SharedJacobian()
        self._choice = Choice(unknowns)
        self._matrix: sparse.csr_array | None = None
        self._rate = _FIRST_RATE
        self._best_rate = math.nan
        self._waste = 0.0
        self.iterations = self.factorisations = 0
        self.strained = False

    @property
    def _inverse(self) -> BlockSolve | None:
        return self._shared.inverse

    def forget(self) -> None:
        """Drop the shared Jacobian, because the equations have changed."""
        self._shared.inverse = None

    def solve(
        self,
        system: System,
        x: Array,
        data: Sequence[Array],
        count: int,
        start: Callable[[], Array],
        *,
        warm: bool = False,
        kept: Kept | None = None,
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
            kept: Holds these members' own factors between solves.
        """
        with uninterrupted():
            try:
                return self._solve(_Block(system, x, data, count, start), warm, kept or Kept())
            except BaseException:  # the solvers still hold callbacks, and may be half set up
                for dropped in self._block_solvers.values():
                    dropped.snes.setFunction(released, dropped.function)
                self._block_solvers.clear()
                self.forget()
                raise

    def _solve(self, block: _Block, warm: bool, kept: Kept) -> np.ndarray:
        system, x, data, count, start = block
        self.strained = False
        if self._choice.own(x.shape[1]):
            failed = self._with_own(block, kept, warm)
            # The shared Jacobian ages meanwhile, and a stale one would lose the next comparison.
            self._waste += _REFRESH_SHARE * SOLVES * x.shape[1] / blocks.LANES
        else:
            failed = self._with_shared(block, kept, warm)
        self.strained |= bool(failed[:count].any())
        for column in np.flatnonzero(failed[:count]):
            x[:, column] = start()[:, column]
            own = [blocks.padded(array[:, column : column + 1]) for array in data]
            failed[column] = not self._alone.solve(system, x[:, column], own)
        if failed[count:].any():
            x[:, count:] = x[:, count - 1 : count]
        return failed[:count]

    def why_unsolvable(self, system: System, x: Array, data: Sequence[Array]) -> str | None:
        """See :meth:`Unknowns.why_unsolvable`."""
        return self.unknowns.why_unsolvable(system, x, data)

    def _with_shared(self, block: _Block, kept: Kept, warm: bool) -> np.ndarray:
        """Iterate with the shared Jacobian, and with a fresh one if need be."""
        count = block.members
        failed = np.ones(block.x.shape[1], dtype=bool)
        beaten = False

        def is_beaten(iterations: int, failures: int = 0) -> bool:
            nonlocal beaten
            assert self._matrix is not None and inverse is not None
            figures = len(failed), iterations, failures
            beaten = beaten or self._choice.beats(self._matrix, inverse, *figures)
            return beaten

        if (inverse := self._inverse) is not None and self._waste <= inverse.cost:
            failed, progress = self._iterate(block, inverse, warm, self._rate, is_beaten)
            self._account(progress, len(failed))
            block.restart(failed)
        if failed[:count].any() and not beaten:
            self._factorise(block.system, block.x, block.data, count)
            if (inverse := self._inverse) is None:
                return failed
            failed, progress = self._iterate(block, inverse, False, self._rate, is_beaten)
            self._account(progress, len(failed))
        if is_beaten(progress.iterations, int(failed[:count].sum())) and failed[:count].any():
            self.strained = True
            block.restart(failed)
            kept.jacobians = None
            return self._with_own(block, kept, False)
        return failed

    def _with_own(self, block: _Block, kept: Kept, warm: bool) -> np.ndarray:
        """Iterate with each member's own Jacobian, and with fresh ones if need be."""
        count = block.members
        if (jacobians := kept.jacobians) is not None:
            failed, progress = self._iterate(block, jacobians, warm, kept.rate)
            kept.review(progress)
            if not failed[:count].any():
                return failed
            block.restart(failed)
        kept.jacobians = jacobians = None  # frees them first
        with np.errstate(all="ignore"):
            single = self._inverse is not None and self._inverse.single
            single &= _fits_single_precision(self._norms(block.x))
            entries = functools.partial(block.jacobians, self._choice.entries)
            try:
                jacobians = self._choice.jacobians(entries, count, kept, single=single)
            except np.linalg.LinAlgError:
                self._choice.give_up()
                return np.ones(block.x.shape[1], dtype=bool)
        kept.rate = _OWN_RATE
        failed, progress = self._iterate(block, jacobians, False, kept.rate)
        kept.review(progress)
        if 2 * failed[:count].sum() > count:
            self._choice.give_up()
        return failed

    def _factorise(self, system: System, x: Array, data: Sequence[Array], count: int) -> None:
        self.forget()
        self._rate = _FIRST_RATE
        self._best_rate = math.nan
        self._waste = 0.0
        self.factorisations += 1
        with np.errstate(all="ignore"):
            arrays = [array[:, :count] for array in (x, *data)]
            typical = self._typical(arrays, self._norms(x)[:, :count])
            arrays = arrays if typical.all() else [array[:, typical] for array in arrays]
            mean, *rest = (array.mean(axis=1) for array in arrays)
            self._matrix = matrix = system.jacobian(mean, rest)
            rough = self._rough and _fits_single_precision(self._norms(x))
            make = functools.partial(self.unknowns.inverse, matrix, self._options, rough=rough)
            self._shared.renew(self._block_solver(x.shape[1]).pc, make)

    def _typical(self, arrays: Sequence[Array], by_field: Array) -> np.ndarray:
        """Tell which members are not far larger than the rest, in any array or field."""
        squares = total(self._halo.comm, [np.einsum("ij,ij->j", a, a) for a in arrays])
        squares = np.vstack([squares, by_field**2])
        squares[np.isnan(squares)] = np.inf
        medians = np.quantile(squares, 0.5, axis=1, method="lower", keepdims=True)
        typical = np.asarray((squares <= _OUTLIER**2 * medians).all(axis=0))
        return typical if typical.any() else ~typical

    def _responds(self, block: _Block, inverse: Inverse, noise: Array) -> np.ndarray:
        """Tell for which members a Jacobian turns an error into an update of its size."""
        error = _PROBE * self._free[:, None] * block.x
        change = block.residual(block.x + error) - block.residual(block.x)
        response = self._norms(inverse(change, None, block.members))
        return np.asarray((response + noise >= _LEAST_RESPONSE * self._norms(error)).all(axis=0))

    def _iterate(
        self,
        members: _Block,
        inverse: Inverse,
        warm: bool,
        rate: float,
        is_beaten: Callable[[int], bool] = lambda _: False,
    ) -> tuple[np.ndarray, Progress]:
        """Return which members failed, and how the iteration went, until it is beaten."""
        system, x, data, count, _ = members
        block = self._block_solver(x.shape[1])
        snes = block.snes
        scales = self._norms(x)
        progress = Progress(snes, scales, min(rate, SLOW_RATE))
        if inverse.rough and not _fits_single_precision(scales):
            return np.ones(x.shape[1], dtype=bool), progress
        anderson: Callable[[Array, Array], Array] | None = None

        def evaluate(_: PETSc.SNES, vector: PETSc.Vec, result: PETSc.Vec) -> None:
            nonlocal anderson
            state = vector.array_r.reshape(x.shape)
            self._shared.enough = progress.unnoticed
            block.precondition(system.residual(state, data, count), result, count)
            with result as values:
                out = values.reshape(x.shape)
                settled = progress.converged.copy()
                noise = functools.partial(self.unknowns.round_off, system, inverse, count)
                progress.record(self._norms(out), lambda: noise(state, data))
                if progress.broken.any():
                    out[:, progress.broken] = 0.0
                if anderson is None and progress.slow:
                    anderson = self._accelerator(progress.units)
                if anderson is not None:
                    out[:, settled] = 0.0
                    active = ~(progress.converged | progress.broken)
                    np.copyto(out, anderson(state, out), where=active)

        def test(*_: Any) -> int:
            done = (progress.converged | progress.broken).all() or is_beaten(progress.iterations)
            reasons = PETSc.SNES.ConvergedReason
            return int(reasons.CONVERGED_SNORM_RELATIVE if done else reasons.CONVERGED_ITERATING)

        snes.setFunction(evaluate, block.function)
        snes.setConvergenceTest(test)
        solution = PETSc.Vec().createWithArray(x.ravel(), (x.size, None), comm=self._halo.comm)
        self._shared.in_use = inverse
        with np.errstate(all="ignore"):
            block.solve(solution)
        self._shared.in_use = None
        snes.setFunction(released, block.function)
        solution.destroy()
        blocks.combine([1.0, -1.0], [x, block.update], out=x)
        self.iterations += progress.iterations
        failed = ~progress.converged
        # Anderson's method also converges with a Jacobian so stiff that updates hide the error.
        unproven = (progress.unproven & (not warm)) | (anderson is not None)
        self.strained |= anderson is not None
        if unproven.any():
            with np.errstate(all="ignore"):
                failed |= unproven & ~self._responds(members, inverse, progress.noise)
        return failed, progress

    def _accelerator(self, units: Array) -> Callable[[Array, Array], Array]:
        """Return Anderson's method, with fields of very different size brought to one."""
        anderson = Anderson(lambda sums: total(self._halo.comm, sums))
        units = np.where((units > 0) & (units < np.inf), units, np.nan)
        if not (units < DISPARATE * np.fmax.reduce(units)).any():
            return anderson
        sizes = np.nan_to_num(units, nan=1.0)[self.unknowns.field_of_row]
        return lambda x, update: sizes * anderson(x / sizes, update / sizes)

    def _account(self, progress: Progress, columns: int) -> None:
        """Add up the iterations that a fresh Jacobian would have saved."""
        if progress.iterations > 1:
            self._rate = progress.next_rate(self._rate)
            self._best_rate = np.fmin(self._best_rate, self._rate)
            avoidable = 1 - math.log(self._rate) / math.log(self._best_rate)
            # The members may have drawn together since, which no rate so far can show.
            hoped = _REFRESH_SHARE * max(progress.iterations - 3, 0)
            saved = max(avoidable * (progress.iterations - 1), hoped) + 0.02
            self._waste += saved * columns / blocks.LANES

    def _block_solver(self, columns: int) -> BlockSNES:
        if columns not in self._block_solvers:
            given = {k: v for k, v in self._options.given.items() if k in _SHARED_OPTIONS}
            if self._halo.comm.allreduce(self._halo.size * columns > _LARGE):
                self._block_solvers.clear()  # each holds several blocks
            self._block_solvers[columns] = BlockSNES(
                self._halo, columns, self._shared, self._options, _TOLERANCES | given
            )
        return self._block_solvers[columns]


def _fits_single_precision(norms: Array) -> bool:
    """Tell whether no member's update can underflow, and few members' can overflow."""
    sizes = norms.max(axis=0)
    tiny = (sizes > 0) & (sizes < 1e-12)
    huge = sizes > 1e12
    return bool(not tiny.any() and 2 * huge.sum() <= len(sizes))
