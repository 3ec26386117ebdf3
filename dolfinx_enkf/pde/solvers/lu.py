"""A sparse LU factorisation that solves for many members at once."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import splu

from dolfinx_enkf.parallel import Array, Indices
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.solvers.balance import block_sizes, field_scales

# A preconditioner may lose all but this share of an error in one application, for speed.
_ROUGH_ERROR = 2e-4
_DROP_TOLERANCES = (1e-5, 1e-6, 1e-7, 1e-9)


class BlockLU:
    """Factors from SuperLU, applied by a kernel with SIMD lanes across the members.

    Args:
        matrix: A square matrix.
        free: The rows and columns to solve for. The solution is zero elsewhere.
        rough: Use single precision and drop small entries, where a trial solve allows it.
        fields: The field of each row, by default one for all. Its unknowns share a unit.
        order: The order of elimination, by default a nested dissection.

    Attributes:
        single: Whether the factors are in single precision.
        fill: Entries per row of the exact factors, a measure of what factorising costs.

    Raises:
        numpy.linalg.LinAlgError: If the matrix is singular or not finite.
    """

    def __init__(
        self,
        matrix: sparse.csr_array,
        free: np.ndarray,
        *,
        rough: bool,
        fields: Indices | None = None,
        order: Indices | None = None,
    ) -> None:
        matrix = blocks.scaled(matrix, free, free)
        factors = Factors(matrix, free, order, fields)
        self._rows = factors.rows
        self._columns = factors.columns
        self.fill = factors.lu.nnz / len(free)
        self.description = f"SuperLU's factors, with {self.fill:.0f} entries in a row"
        self.single = False
        self._library = blocks.kernels()
        if self._library is None:
            self._factors = factors
            return
        self._places = factors.places
        lower = factors.lu.L
        upper = factors.lu.U
        del factors  # each copy of large factors counts
        lower = sparse.csr_array(lower)
        upper = sparse.csr_array(upper)
        self._pivots = 1 / upper.diagonal()
        upper.data *= np.repeat(self._pivots, np.diff(upper.indptr))
        for factor in (lower, upper):
            factor.setdiag(0.0)
            factor.eliminate_zeros()
        upper = upper[::-1]
        if rough:
            # Both noise and a constant, since dropping hurts smooth errors most.
            trial = np.random.default_rng(0).standard_normal((len(free), blocks.LANES))
            trial[:, 0] = 1.0
            trial *= free[:, None]
            units = _units(self._columns, free, fields)[:, None]
            image = blocks.multiply(matrix, trial * units)
            for tolerance in _DROP_TOLERANCES:
                self._pack(_rounded(lower, tolerance), _rounded(upper, tolerance))
                errors = np.linalg.norm(self(image) / units - trial, axis=0)
                if (errors <= _ROUGH_ERROR * np.linalg.norm(trial, axis=0)).all():
                    return
                self._arrays.clear()
        self._pack(lower, upper)

    def __call__(self, block: Array, out: Array | None = None, *_: object) -> Array:
        """Return the solutions for a padded block of right-hand sides."""
        out = blocks.empty(*block.shape) if out is None else out
        if self._library is None:
            out[...] = self._factors.solve(block)
            return out
        work = blocks.empty(len(block), min(block.shape[1], 24))
        factors = int(self.single), self._table
        blocks.call(self._library.solve, *block.shape, *factors, block, out, work)
        return out

    def _pack(self, lower: sparse.csr_array, upper: sparse.csr_array) -> None:
        structure = lower.indptr, lower.indices, upper.indptr, upper.indices
        self.single = lower.dtype == np.float32
        self._arrays = [  # in the order of struct Factors
            *self._places,
            *(array.astype(np.int32, copy=False) for array in structure),
            self._rows,
            self._columns,
            lower.data,
            upper.data,
            self._pivots.astype(lower.dtype),
        ]
        self._table = blocks.addresses(self._arrays)


class Factors:
    """SuperLU's factors of a matrix that is zero outside ``free``, scaled and in a good order.

    Args:
        matrix: The matrix.
        free: The rows and columns that count.
        order: The order of elimination, by default a nested dissection.
        fields: The field of each row, by default one for all.

    Attributes:
        rows: The scale of each row, which is zero outside ``free``; and ``columns`` likewise.
        places: Where each row and each column stands in the factors.

    Raises:
        numpy.linalg.LinAlgError: If the matrix is singular or not finite.
    """

    def __init__(
        self,
        matrix: sparse.csr_array,
        free: np.ndarray,
        order: Indices | None = None,
        fields: Indices | None = None,
    ) -> None:
        if not np.isfinite(matrix.data).all():
            raise np.linalg.LinAlgError("the matrix holds NaN or infinite entries")
        self.rows, self.columns = _equilibrate(matrix, free, fields)
        system = blocks.scaled(matrix, self.rows, self.columns) + sparse.diags_array(1.0 - free)
        self.order = order = (
            dissection(blocks.compact(abs(system) + abs(system.T))) if order is None else order
        )
        try:
            self.lu = splu(
                sparse.csc_array(system[order])[:, order],
                permc_spec="NATURAL",
                diag_pivot_thresh=1e-3,
                options={"SymmetricMode": True, "Equil": False},
            )
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from error
        back = np.argsort(order)
        self.places = [p[back].astype(np.int32) for p in (self.lu.perm_r, self.lu.perm_c)]

    def solve(self, block: Array) -> Array:
        """Return the solutions, by SuperLU's own code."""
        right = np.where(self.rows[:, None] != 0, block, 0.0) * self.rows[:, None]
        solution = np.empty(block.shape)
        solution[self.order] = self.lu.solve(right[self.order])
        return solution * self.columns[:, None]


def _rounded(factor: sparse.csr_array, drop: float) -> sparse.csr_array:
    """Return a factor in single precision, without the entries up to ``drop``."""
    kept = (factor.data > drop) | (factor.data < -drop)
    before = np.zeros(len(kept) + 1, dtype=factor.indptr.dtype)
    np.cumsum(kept, out=before[1:], dtype=before.dtype)
    arrays = factor.data.astype(np.float32)[kept], factor.indices[kept], before[factor.indptr]
    return sparse.csr_array(arrays, shape=factor.shape)


def dissection(graph: sparse.csr_array) -> Indices:
    """Return a nested dissection of a symmetric pattern.

    Beside SuperLU's minimum degree it saves a third of the fill in three dimensions, and two thirds
    on a saddle point, whose pivots stay within the separators.
    """
    graph.sort_indices()
    csr = graph.indptr.astype(PETSc.IntType), graph.indices.astype(PETSc.IntType), graph.data
    operator = PETSc.Mat().createAIJ(graph.shape, csr=csr, comm=MPI.COMM_SELF)
    rows, columns = operator.getOrdering(
        "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
    )
    order = rows.getIndices().copy()
    for item in (rows, columns, operator):
        item.destroy()
    return np.asarray(order)


def _units(scales: Array, free: np.ndarray, fields: Indices | None) -> Array:
    """Return for each row the geometric mean of the scales of its field's free rows."""
    fields = np.zeros(len(free), dtype=int) if fields is None else fields
    logarithms = np.bincount(fields, np.log(np.where(free, scales, 1.0)))
    return np.exp(logarithms / np.bincount(fields, free).clip(1))[fields]


def _equilibrate(
    matrix: sparse.csr_array, free: np.ndarray, fields: Indices | None
) -> tuple[Array, Array]:
    """Return row and column scales that bring the largest entries near one (Ruiz's method)."""
    size = len(free)
    rows, columns = np.ones((2, size))
    if fields is not None and fields.any():
        sizes = block_sizes(matrix, free, fields, size, MPI.COMM_SELF)
        rows, columns = np.ascontiguousarray(field_scales(*sizes)[:, fields])
    i = np.repeat(np.arange(size), np.diff(matrix.indptr))
    j = matrix.indices
    for _ in range(3):
        squares = (matrix.data * rows[i] * columns[j]) ** 2
        for scale, index in ((rows, i), (columns, j)):
            sums = np.bincount(index, squares, size)
            scale /= np.where(sums > 0, sums, 1.0) ** 0.25
    return rows * free, columns * free
