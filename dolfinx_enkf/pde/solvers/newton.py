"""Newton's method for a member that the shared Jacobian does not serve."""

import functools
from collections.abc import Sequence
from contextlib import nullcontext

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_enkf.parallel import Array
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.solvers.balanced_ksp import BalancedKSP
from dolfinx_enkf.pde.solvers.linear import to_petsc, with_fixed_rows
from dolfinx_enkf.pde.solvers.options import Options
from dolfinx_enkf.pde.solvers.progress import Progress
from dolfinx_enkf.pde.solvers.recovery import recovering
from dolfinx_enkf.pde.solvers.system import DISPARATE, Inverse, System, Unknowns, released

# A residual that has fallen by any factor can still be large, so Newton stops on its step alone.
_TOLERANCES = {"snes_stol": 1e-10, "snes_rtol": 0.0, "snes_atol": 1e-50, "snes_max_it": 50}
_HALVINGS = 20  # of a step that does not bring the solution nearer


class Newton:
    """Solves for one member at a time.

    Attributes:
        snes: The PETSc solver.
    """

    def __init__(self, unknowns: Unknowns, options: Options) -> None:
        self._unknowns = unknowns
        self._options = options
        self._settings = _TOLERANCES | options.linear_defaults() | options.given
        halo = unknowns.halo
        self.snes = PETSc.SNES().create(halo.comm)
        self._matrix = to_petsc(sparse.eye_array(halo.size, format="csr"), halo)
        self._solution, self._function = self._matrix.createVecs()
        with options.offered(self.snes, self._settings), options.blamed():
            self.snes.setFromOptions()
        self._by_fields = None
        if not options.direct and halo.comm.allreduce(bool(unknowns.field_of_row.any())):
            self._by_fields = BalancedKSP(halo, unknowns.free, unknowns.field_of_row, options)

    def solve(self, system: System, x: Array, data: Sequence[Array]) -> bool:
        """Solve in place for the vector ``x``, given padded ``data``, and tell if that worked."""
        guess = blocks.padded(x[:, None].copy())
        if self._by_snes(system, x, data):
            return True
        # SNES's line search is blind to a small field, so its failure may be one of units.
        sizes = self._unknowns.norms(guess)[:, 0]
        if not ((sizes > 0) & (sizes < DISPARATE * sizes.max())).any():
            return False
        with np.errstate(all="ignore"):
            solved = self._finish(system, guess, data, damped=True)
        x[:] = guess[:, 0]
        return solved

    def _by_snes(self, system: System, x: Array, data: Sequence[Array]) -> bool:
        with np.errstate(all="ignore"):
            reason = self._run_snes(system, x, data)
            block = blocks.padded(x[:, None])
            sizes = self._unknowns.norms(block)[:, 0]
            if not np.isfinite(sizes).all():
                return False
            # SNES judges its step and its line search by one norm, which ignores small fields.
            stuck = reason == PETSc.SNES.ConvergedReason.DIVERGED_LINE_SEARCH
            disparate = sizes.min() < DISPARATE * sizes.max()
            # Nor does it notice a singular matrix.
            doubtful = self._unknowns.singular and self.snes.getIterationNumber() > 0
            if (reason > 0 or stuck) and (disparate or doubtful):
                solved = self._finish(system, block, data)
                x[:] = block[:, 0]
                return solved
        return reason > 0

    def _run_snes(self, system: System, x: Array, data: Sequence[Array]) -> int:
        halo = self._unknowns.halo
        snes = self.snes
        free = self._unknowns.free[: halo.owned]

        def unpack(vector: PETSc.Vec) -> Array:
            x[: halo.owned][free] = vector.array_r[free]
            return halo.forward(x[:, None])

        def evaluate(_: PETSc.SNES, vector: PETSc.Vec, result: PETSc.Vec) -> None:
            local = system.residual(blocks.padded(unpack(vector)), data, 1)[:, :1]
            result.array_w[:] = np.where(free, halo.reverse(local)[: halo.owned, 0], 0.0)

        def differentiate(_: PETSc.SNES, vector: PETSc.Vec, *matrices: PETSc.Mat) -> None:
            matrix = system.jacobian(unpack(vector)[:, 0], [array[:, 0] for array in data])
            if self._by_fields is None:
                snes.getKSP().getPC().reset()  # the pattern may have changed
            else:
                self._by_fields.renew(matrix)
            to_petsc(with_fixed_rows(matrix, halo, self._unknowns.free), halo, self._matrix)

        snes.setFunction(evaluate, self._function)
        snes.setJacobian(differentiate, self._matrix)
        self._solution.array_w[:] = x[: halo.owned]
        linear = nullcontext() if self._by_fields is None else self._by_fields.serving(snes)
        try:
            with self._options.offered(snes, self._settings), linear, recovering(snes):
                snes.solve(None, self._solution)
        finally:
            snes.setFunction(released, self._function)
            snes.setJacobian(released, self._matrix)
        unpack(self._solution)
        return int(snes.getConvergedReason())

    def _finish(
        self, system: System, x: Array, data: Sequence[Array], *, damped: bool = False
    ) -> bool:
        """Take Newton steps on a padded ``x``, until each field has converged on its own."""
        unknowns = self._unknowns
        progress = Progress(self.snes, unknowns.norms(x), least_rate=0.5)
        for _ in range(self.snes.getTolerances()[3]):
            matrix = system.jacobian(x[:, 0], [array[:, 0] for array in data])
            if (inverse := unknowns.inverse(matrix, self._options)) is None:
                break
            update = inverse(system.residual(x, data, 1), None, 1)
            noise = functools.partial(unknowns.round_off, system, inverse, 1, x, data)
            progress.record(unknowns.norms(update), noise)
            done = progress.converged[0] or progress.broken[0]
            share = 1.0
            if damped and not done:
                share = self._damping(system, inverse, x, data, update, progress.units)
            x -= share * update
            if done or not share:
                break
        return bool(progress.converged[0])

    def _damping(
        self,
        system: System,
        inverse: Inverse,
        x: Array,
        data: Sequence[Array],
        update: Array,
        units: Array,
    ) -> float:
        """Return a share of a step after which the next would be shorter, or zero if there is none.

        This is Deuflhard's natural monotonicity test, with each field measured in its own unit.
        """

        def length(step: Array) -> float:
            return float(np.linalg.norm((self._unknowns.norms(step) / units)[units[:, 0] > 0, 0]))

        whole = length(update)
        for share in 0.5 ** np.arange(_HALVINGS):
            following = inverse(system.residual(x - share * update, data, 1), None, 1)
            if length(following) <= (1 - share / 4) * whole:
                return float(share)
        return 0.0
