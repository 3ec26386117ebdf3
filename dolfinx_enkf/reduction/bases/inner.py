"""The inner product on states."""

import functools

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import linalg, sparse

from dolfinx_enkf.parallel import Array, total
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.solvers.linear import dense


class InnerProduct:
    """``(x, y) = xᵀ W^½ M W^½ y``, with a weight for each row in the diagonal ``W``.

    Args:
        matrix: This rank's rows of ``M``, with global columns.
        comm: The ranks that share the rows.
        weights: The weights of this rank's rows, by default one.

    Attributes:
        majorant: A diagonal ``D`` with ``(x, x) ≤ xᵀ D x``.
    """

    def __init__(
        self, matrix: sparse.csr_array, comm: MPI.Intracomm, weights: Array | None = None
    ) -> None:
        self.comm = comm
        self.size = matrix.shape[0]
        self.weights = np.ones(self.size) if weights is None else weights
        self._matrix = blocks.compact(matrix)
        self.majorant = self.weights * abs(self._matrix).sum(axis=1)
        if comm.size == 1:
            self._matrix = blocks.scaled(self._matrix, *[np.sqrt(self.weights)] * 2)

    def apply(self, block: Array) -> Array:
        """Multiply a block by the inner product's matrix."""
        if self.comm.size == 1 or block.shape[1] == 0:
            return blocks.multiply(self._matrix, block)
        right = dense(self.comm, block)
        product = self.petsc.matMult(right)
        result = np.array(product.getDenseArray(), order="C")
        right.destroy()
        product.destroy()
        return result

    def orthonormalised(self, block: Array) -> Array:
        """Make nearly orthonormal columns orthonormal, keeping the span of any first few."""
        factor = linalg.cholesky(total(self.comm, block.T @ self.apply(block)))
        return np.asarray(block @ linalg.inv(factor))

    @functools.cached_property
    def petsc(self) -> PETSc.Mat:
        """The inner product's matrix."""
        csr = self._matrix.sorted_indices()
        sizes = (self.size, self._matrix.shape[1])
        arrays = csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType), csr.data
        matrix = PETSc.Mat().createAIJ((sizes, sizes), csr=arrays, comm=self.comm)
        if self.comm.size > 1:
            scale = PETSc.Vec().createWithArray(np.sqrt(self.weights), sizes, comm=self.comm)
            matrix.diagonalScale(scale, scale)
        return matrix
