"""One step's linear equations in reduced coordinates, solved for a block of members."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from dolfinx_enkf.parallel import Array

_SMALL = 300  # rows up to which a product with the inverse repays the making of it


class Inverse:
    """``inverse @ block`` solves with a matrix, which is overwritten. A singular one gives NaN."""

    def __init__(self, matrix: Array) -> None:
        # LAPACK sees the transposes of our arrays, and so solves from the right.
        self._factors, pivots, singular = lapack.dgetrf(matrix.T, overwrite_a=True)
        self._order = None
        if singular:
            self._factors.fill(np.nan)
        elif len(matrix) <= _SMALL:
            self._factors = lapack.dgetri(self._factors, pivots, overwrite_lu=True)[0]
        else:
            rows = np.arange(len(matrix), dtype=float)[:, None]
            self._order = np.argsort(lapack.dlaswp(rows, pivots)[:, 0])

    def __matmul__(self, block: Array) -> Array:
        if self._order is None or not block.size:
            return self._factors.T @ block
        x = blas.dtrsm(1.0, self._factors, block.T, side=1)
        x = blas.dtrsm(1.0, self._factors, x, side=1, lower=1, diag=1, overwrite_b=True)
        return np.asarray(x.T[self._order])


@dataclass(frozen=True)
class LinearStep:
    """The equations ``S δ = M δₙ + load``.

    Attributes:
        inverse: ``S⁻¹``.
        memory: ``M``, or its diagonal as a column if it has no other entries.
        load: A column.
    """

    inverse: Inverse
    memory: Array
    load: Array

    def __call__(self, old: Array, load: Array | None = None) -> Array:
        """Return the stages for some old states, with the step's own load or another."""
        right = self.memory * old if self.memory.shape[1] == 1 else self.memory @ old
        right += self.load if load is None else load
        return self.inverse @ right


def thinned(memory: Array) -> Array:
    """Return a diagonal matrix as a column, and any other as it is."""
    diagonal = memory.diagonal()
    square = len(memory) == memory.shape[1]
    if square and np.count_nonzero(memory) == np.count_nonzero(diagonal):
        return diagonal[:, None].copy()
    return memory
