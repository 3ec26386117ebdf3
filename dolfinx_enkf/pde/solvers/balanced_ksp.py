"""Let a SNES solve its linear systems without the fields' units, as :class:`BlockSolve` does."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_enkf.parallel import Halo, Indices
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.solvers.linear import BlockSolve
from dolfinx_enkf.pde.solvers.options import Options


class BalancedKSP:
    """The context of a Python PC that applies a :class:`BlockSolve`, and takes its arguments."""

    def __init__(self, halo: Halo, free: np.ndarray, fields: Indices, options: Options) -> None:
        self._halo = halo
        self._free = free
        self._fields = fields
        self._options = options
        self._inverse: BlockSolve | None = None

    def renew(self, matrix: sparse.csr_array) -> None:
        """Solve with this local matrix from now on."""
        self._inverse = None
        with suppress(np.linalg.LinAlgError):
            self._inverse = BlockSolve(
                matrix, self._halo, self._free, self._options, fields=self._fields
            )

    @contextmanager
    def serving(self, snes: PETSc.SNES) -> Iterator[None]:
        """Take the place of a SNES's own KSP, for the length of a ``with`` block."""
        own = snes.getKSP()
        ksp = PETSc.KSP().create(self._halo.comm)
        ksp.setType(PETSc.KSP.Type.PREONLY)
        ksp.getPC().setType(PETSc.PC.Type.PYTHON)
        ksp.getPC().setPythonContext(self)
        snes.setKSP(ksp)
        try:
            yield
        finally:
            snes.setKSP(own)
            self._inverse = None

    def apply(self, pc: PETSc.PC, right: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Solve, or tell the SNES that this failed."""
        halo = self._halo
        found = np.full(halo.owned, np.nan)
        if self._inverse is not None:
            local = np.pad(right.array_r, (0, halo.size - halo.owned))[:, None]
            found = self._inverse(blocks.padded(local), None, 1)[: halo.owned, 0]
        solution.array_w[:] = found
        if halo.comm.allreduce(not np.isfinite(found).all()):
            pc.setFailedReason(PETSc.PC.FailedReason.SUBPC_ERROR)
