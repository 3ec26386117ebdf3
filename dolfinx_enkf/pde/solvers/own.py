"""A Jacobian for each member, for members that are too unlike to share one.

All have the pattern, the scaling and the pivot order of the shared one, so they are factorised side
by side in SIMD lanes. They only precondition the iteration, so a poor pivot costs time and no
accuracy.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from dolfinx_enkf.parallel import Array, Indices
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.solvers.lu import Factors


class Pattern:
    """What the members' factors have in common.

    Args:
        matrix: The shared Jacobian, which is zero outside ``free``.
        free: The rows and columns to solve for.
        fields: The field of each row.
        order: The order of elimination.

    Attributes:
        entries: Of one member's factors.

    Raises:
        numpy.linalg.LinAlgError: If the matrix is singular or not finite.
    """

    def __init__(
        self, matrix: sparse.csr_array, free: np.ndarray, fields: Indices, order: Indices | None
    ) -> None:
        size = len(free)
        factors = Factors(matrix, free, order, fields)
        self.row_scales = factors.rows
        self.column_scales = factors.columns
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
        self._fixed = starts[2 * size - 1 - source[~free]]
        self._places = np.searchsorted(keys, _keys(source[i], target[j], size))
        self._scales = (self.row_scales[i] * self.column_scales[j])[:, None]

    def matrices(self, entries: Callable[[slice], Array], count: int, single: bool) -> Array:
        """Return the members' scaled matrices in the factors' pattern, eight side by side."""
        panels = blocks.batches(count, blocks.LANES)
        memory = blocks.zeros(len(panels) * self.entries, blocks.LANES // (2 if single else 1))
        values = memory.view(np.float32 if single else float).reshape(
            -1, self.entries, blocks.LANES
        )
        values[:, self._fixed] = 1.0
        for panel, part in zip(values, panels, strict=True):
            panel[self._places] = self._scales * entries(part)
        return values


class OwnLU:
    """The factors of one block's members. It is called as a :class:`BlockSolve` is.

    Args:
        pattern: What they have in common.
        entries: Returns a padded block with some members' values of the shared Jacobian's entries.
        count: How many members there are.
        single: Whether to work in single precision.
    """

    description = "none, for each member has factors of its own in SIMD lanes"

    def __init__(
        self, pattern: Pattern, entries: Callable[[slice], Array], count: int, single: bool
    ) -> None:
        values = pattern.matrices(entries, count, single)
        self.pattern = pattern
        self.size = values.size
        self._library = blocks.kernels()
        assert self._library is not None
        rows = len(pattern.row_scales)
        self._work = blocks.zeros(rows, blocks.LANES)
        columns = len(values) * blocks.LANES
        self._factors = int(single), pattern.table, values
        blocks.call(self._library.factorise_own, rows, columns, *self._factors, self._work)

    def __call__(self, block: Array, out: Array | None = None, *_: object) -> Array:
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
