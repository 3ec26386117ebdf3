"""The places of a matrix's entries, for matrices that differ from member to member."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_enkf.parallel import Array, Indices
from dolfinx_enkf.pde.kernels import blocks


class Entries:
    """Numbers the entries of a matrix, which become the rows of a block of the members' values.

    Args:
        matrix: A matrix with sorted columns. What a member has elsewhere is left out.

    Attributes:
        rows: The row of each entry; and ``columns`` likewise.
    """

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.rows, self.columns = matrix.tocoo().coords
        numbers = np.arange(1, matrix.nnz + 1, dtype=np.int32), matrix.indices, matrix.indptr
        self._numbers = sparse.csr_array(numbers, shape=matrix.shape)
        self._derived: dict[str, tuple[object, Any]] = {}

    def __len__(self) -> int:
        return len(self.rows)

    def places(self, rows: Indices, columns: Indices) -> Indices:
        """Return the number of the entry at each row and column, or -1 where there is none."""
        rows, columns = np.broadcast_arrays(rows, columns)
        return _at(self._numbers, rows.ravel(), columns.ravel()).reshape(rows.shape) - 1

    def of(self, matrix: sparse.csr_array) -> Array:
        """Return one matrix's values."""
        return _at(matrix, self.rows, self.columns)

    def of_each(self, matrix: Callable[[int], sparse.csr_array], count: int) -> Array:
        """Return a padded block of values, given the matrix of one member after another."""
        return blocks.padded(np.column_stack([self.of(matrix(member)) for member in range(count)]))

    def derived[T](self, name: str, source: object, make: Callable[[], T]) -> T:
        """Return what ``make`` derives from these entries, and keep it while ``source`` stays."""
        if name not in self._derived or self._derived[name][0] is not source:
            self._derived[name] = source, make()
        return self._derived[name][1]  # type: ignore[no-any-return]


def _at(matrix: sparse.csr_array, rows: Indices, columns: Indices) -> np.ndarray:
    return np.asarray(matrix[rows, columns]) if len(rows) else np.zeros(0, matrix.dtype)
