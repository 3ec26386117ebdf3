"""A Jacobian for each member, for members that are too unlike to share one.

All have the pattern, the scaling and the pivot order of the shared one, so they are factorised side
by side in SIMD lanes. Their entries are differences of the residual, for columns with no common row
at once. They only precondition the iteration, so their errors cost time and no accuracy.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from dolfinx_enkf.parallel import Array, Indices
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.solvers.lu import Factors

_DIFFERENCE = 1e-5  # of a field's size: round-off then leaves eleven digits of a linear term
_LEAST_SIZE = 1e-4  # of the largest scaled field, so that a field at zero is still felt


class Pattern:
    """What the members' factors have in common.

    Args:
        matrix: The shared Jacobian.
        free: The rows and columns to solve for.
        fields: The field of each row.

    Attributes:
        entries: Of one member's factors.
        products: The multiplications that make them.
        colours: How many residuals give a Jacobian.

    Raises:
        numpy.linalg.LinAlgError: If the matrix is singular or not finite.
    """

    def __init__(self, matrix: sparse.csr_array, free: np.ndarray, fields: Indices) -> None:
        size = len(free)
        matrix = blocks.scaled(matrix, free, free)
        factors = Factors(matrix, free, fields=fields)
        self.row_scales = factors.rows
        self.column_scales = factors.columns
        self._fields = fields
        self._free = free
        source, target = factors.places
        i, j = matrix.tocoo().coords
        ones = sparse.csr_array((np.ones(len(i)), (source[i], target[j])), shape=matrix.shape)
        both = blocks.compact(abs(factors.lu.L) + abs(factors.lu.U) + ones)
        rows, columns = both.tocoo().coords
        keys = np.sort(_keys(rows, columns, size))
        starts = np.searchsorted(keys, size * np.arange(2 * size + 1)).astype(np.int32)
        self._arrays = [source, target, starts, (keys % size).astype(np.int32)]
        self.table = blocks.addresses(self._arrays)
        self.entries = both.nnz
        self.products = int(np.diff(starts)[::-1][columns[columns < rows]].sum())
        self._fixed = starts[2 * size - 1 - source[~free]]

        colours = _colours(matrix)
        self.colours = int(colours.max()) + 1
        places = np.searchsorted(keys, _keys(source[i], target[j], size))
        slopes = np.array([i, j, places], dtype=np.int32)
        self._groups = [
            (np.flatnonzero((colours == colour) & free), slopes[:, colours[j] == colour].copy())
            for colour in range(self.colours)
        ]

    def jacobians(self, residual: Callable[[Array], Array], x: Array, *, single: bool) -> Array:
        """Return the members' scaled matrices in the factors' pattern, at a padded block."""
        library = blocks.kernels()
        assert library is not None
        base = residual(x)
        steps = self._steps(x, base)
        panels = x.shape[1] // blocks.LANES
        memory = blocks.zeros(panels * self.entries, blocks.LANES // (2 if single else 1))
        values = memory.view(np.float32 if single else float).reshape(panels, -1, blocks.LANES)
        values[:, self._fixed] = 1.0
        scales = np.ascontiguousarray(self.column_scales[:, None] / steps)
        for columns, slopes in self._groups:
            moved = blocks.combine([1.0], [x])
            moved[columns] += steps[columns]
            changes = blocks.combine([1.0, -1.0], [residual(moved), base], out=moved)
            changes *= self.row_scales[:, None]
            sizes = slopes.shape[1], x.shape[1], self.entries, int(single)
            table = blocks.addresses(list(slopes))
            blocks.call(library.slopes_own, *sizes, table, changes, scales, values)
        return values

    def _steps(self, x: Array, residual: Array) -> Array:
        """Return a difference for each unknown and member."""
        free = self._free
        counts = np.bincount(self._fields)[:, None].clip(1)
        sizes = np.sqrt(blocks.squares(x, self._fields, len(counts)) / counts)[self._fields]
        scales = self.column_scales[:, None]
        scaled = np.maximum(
            np.abs(x[free] / scales[free]), np.abs(residual[free] * self.row_scales[free, None])
        )
        steps = _DIFFERENCE * np.maximum(sizes, _LEAST_SIZE * scales * scaled.mean(axis=0))
        return np.where(steps > 0, steps, _DIFFERENCE)


class OwnLU:
    """The factors of one block's members. It is called as a :class:`BlockSolve` is.

    Args:
        pattern: What they have in common.
        values: From :meth:`Pattern.jacobians`. They are overwritten.
    """

    keeps_input = True
    description = "none, for each member has factors of its own in SIMD lanes"

    def __init__(self, pattern: Pattern, values: Array) -> None:
        self.pattern = pattern
        self.size = values.size
        self.rough = values.dtype == np.float32
        self._library = blocks.kernels()
        assert self._library is not None
        rows = len(pattern.row_scales)
        self._work = blocks.zeros(rows, blocks.LANES)
        columns = len(values) * blocks.LANES
        self._factors = int(self.rough), pattern.table, values
        blocks.call(self._library.factorise_own, rows, columns, *self._factors, self._work)

    def __call__(self, block: Array, out: Array | None = None, count: int | None = None) -> Array:
        """Return each member's solution for its column of a padded block."""
        assert self._library is not None
        out = blocks.empty(*block.shape) if out is None else out
        pattern = self.pattern
        factors = *self._factors, pattern.row_scales, pattern.column_scales
        blocks.call(self._library.solve_own, *block.shape, *factors, block, out, self._work)
        return out


def _keys(rows: Indices, columns: Indices, size: int) -> Indices:
    """Number entries in the order of struct Pattern."""
    return np.where(columns < rows, rows, 2 * size - 1 - rows).astype(np.int64) * size + columns


def _colours(matrix: sparse.csr_array) -> Indices:
    library = blocks.kernels()
    assert library is not None
    size = matrix.shape[0]
    symmetric = blocks.compact(abs(matrix) + abs(matrix.T) + sparse.eye_array(size))
    symmetric.sort_indices()
    colours, taken = np.zeros((2, size + 1), dtype=np.int32)
    blocks.call(library.colour, size, symmetric.indptr, symmetric.indices, colours, taken)
    return colours[:size]
