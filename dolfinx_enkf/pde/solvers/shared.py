"""The Jacobian that a block of members shares, as PETSc's preconditioner for that block."""

import weakref
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

from petsc4py import PETSc

from dolfinx_enkf.parallel import Array, Halo
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.solvers.linear import BlockSolve
from dolfinx_enkf.pde.solvers.options import Options
from dolfinx_enkf.pde.solvers.recovery import recovering, unlock
from dolfinx_enkf.pde.solvers.system import Inverse

_RICHARDSON = {"snes_type": "nrichardson", "snes_linesearch_type": "none", "snes_max_funcs": 10**6}


class SharedJacobian:
    """The context of a Python PC, so that ``-snes_view`` and ``-log_view`` show its work.

    Attributes:
        inverse: The solver for the Jacobian, or ``None`` if there is no usable one.
        in_use: What the next iteration applies: that, or the members' own factors.
        shape: That of the next block.
        count: How many of its columns are not padding.
        enough: By field and member, the norm of an error that the iteration would not notice.
    """

    def __init__(self) -> None:
        self.inverse: BlockSolve | None = None
        self.in_use: Inverse | None = None
        self.count = 0
        self.enough: Array | None = None
        self.shape = 0, 0
        self._make: Callable[[], BlockSolve | None] | None = None
        self._failure: BaseException | None = None

    def renew(self, pc: PETSc.PC, make: Callable[[], BlockSolve | None]) -> None:
        """Replace the inverse by what ``make`` returns, as the set-up of one of its PCs."""
        self.inverse = None
        self._make = make
        pc.getOperators()[1].stateIncrease()
        pc.setUp()
        failure, self._failure = self._failure, None
        if failure is not None:
            raise failure

    def setUp(self, _: PETSc.PC) -> None:
        """Factorise, if that was asked for. An error must not pass through PETSc."""
        make, self._make = self._make, None
        if make is not None:
            try:
                self.inverse = make()
            except BaseException as error:
                self._failure = error

    def apply(self, _: PETSc.PC, residual: PETSc.Vec, update: PETSc.Vec) -> None:
        """Solve for every member."""
        assert self.in_use is not None
        right = residual.array_r.reshape(self.shape)
        right = right if self.in_use.keeps_input else right.copy()
        self.in_use(right, update.array_w.reshape(self.shape), self.count, self.enough)

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Say what solves."""
        what = "not set up" if self.in_use is None else self.in_use.description
        viewer.printfASCII(f"  one lagged Jacobian for all the members: {what}\n")


class _Context:
    """Refers weakly to the Jacobian, whose factors must not wait for PETSc to destroy a PC."""

    def __init__(self, shared: SharedJacobian) -> None:
        self._shared = weakref.proxy(shared)

    def setUp(self, pc: PETSc.PC) -> None:
        self._shared.setUp(pc)

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, update: PETSc.Vec) -> None:
        self._shared.apply(pc, residual, update)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        self._shared.view(pc, viewer)


class BlockSNES:
    """Richardson's iteration on the preconditioned residual, for blocks of one width.

    Attributes:
        snes: The solver.
        pc: Its preconditioner.
        update: The last preconditioned residual.
        function: The same memory, as a vector.
    """

    def __init__(
        self,
        halo: Halo,
        columns: int,
        shared: SharedJacobian,
        options: Options,
        settings: dict[str, Any],
    ) -> None:
        self.update = blocks.zeros(halo.size, columns)
        sizes = self.update.size, None
        self.function = PETSc.Vec().createWithArray(self.update.ravel(), sizes, comm=halo.comm)
        self._residual = self.function.duplicate()
        self._shared = shared
        self._options = options
        # PETSc reads this option after each solve. On the command line it needs no prefix.
        self._view = {name: settings[name] for name in settings.keys() & {"snes_view"}}
        if PETSc.Options().hasName("snes_view"):
            self._view.setdefault("snes_view", PETSc.Options().getString("snes_view") or None)
        self.snes = snes = PETSc.SNES().create(halo.comm)
        norms = {"snes_linesearch_norms": "snes_monitor" in settings}
        with options.offered(snes, _RICHARDSON | norms | settings):
            snes.setFromOptions()
        snes.setUseKSP(True)
        snes.getKSP().setType(PETSc.KSP.Type.PREONLY)
        self.pc = snes.getKSP().getPC()
        self.pc.setType(PETSc.PC.Type.PYTHON)
        self.pc.setPythonContext(_Context(shared))
        operator = PETSc.Mat().createConstantDiagonal((sizes, sizes), 1.0, comm=halo.comm)
        self.pc.setOperators(operator)

    def solve(self, solution: PETSc.Vec) -> None:
        """Iterate from a guess, in place."""
        viewed = self._options.offered(self.snes, self._view) if self._view else nullcontext()
        with viewed, recovering(self.snes):
            self.snes.solve(None, solution)

    def precondition(self, residual: Array, result: PETSc.Vec, count: int) -> None:
        """Apply the PC to a padded block of residuals, of which ``count`` columns matter."""
        self._shared.shape = residual.shape
        self._shared.count = count
        self._residual.placeArray(residual.ravel())
        try:
            self.pc.apply(self._residual, result)
        except BaseException:
            unlock(self._residual.handle)
            raise
        finally:
            self._residual.resetArray()
