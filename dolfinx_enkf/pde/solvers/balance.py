"""Take the units out of a matrix that couples several fields, before PETSc iterates on it.

A Krylov method judges all fields by one norm, and multigrid adds up their equations. Neither has a
meaning while one field is a mole fraction and another a temperature.
"""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from dolfinx_enkf.parallel import Array, Halo, Indices, total
from dolfinx_enkf.pde.kernels import blocks


class Balanced:
    """A matrix in block triangular form, with diagonal blocks that are the same in any units.

    A *system* is a set of fields that all act on each other. Within one, each field's equations
    and unknowns are scaled to bring the blocks between fields nearest to size one, by least squares
    in their logarithms (Curtis and Reid's method). A symmetric matrix stays symmetric. The matrix
    cannot tell how the units of two systems compare, so a system is solved after those that act on
    it, and is measured against its own right-hand side. All calls are collective.

    Args:
        matrix: A local matrix.
        halo: The ghosts of its rows and columns.
        free: The rows and columns that count.
        fields: The field of each row, by default one for all. Those of the ghosts are not read.

    Attributes:
        diagonal: The scaled local matrix, without the entries between systems.
        block_size: The number of fields, if their rows take turns as a vector's components do.
    """

    def __init__(
        self, matrix: sparse.csr_array, halo: Halo, free: np.ndarray, fields: Indices | None = None
    ) -> None:
        self._halo = halo
        comm = halo.comm
        owned = np.zeros(halo.owned, np.int64) if fields is None else fields[: halo.owned]
        column = np.pad(owned.astype(float), (0, halo.size - halo.owned))[:, None]
        fields = halo.forward(column)[:, 0].astype(np.int64)
        count = comm.allreduce(int(owned.max(initial=0)), MPI.MAX) + 1
        in_turn = np.array_equal(owned, np.tile(np.arange(count), halo.owned // count))
        self.block_size = count if comm.allreduce(in_turn, MPI.LAND) else 1

        matrix = blocks.scaled(matrix, free, free)
        pairs = np.repeat(count * fields, np.diff(matrix.indptr)) + fields[matrix.indices]
        sums = total(comm, np.bincount(pairs, np.abs(matrix.data), count**2))
        if not np.isfinite(sums).all():
            raise np.linalg.LinAlgError("the matrix holds NaN or infinite entries")
        roots = np.sqrt(total(comm, np.bincount(owned, free[: halo.owned], count)).clip(1))
        sizes = sums.reshape(count, count) / np.outer(roots, roots)
        depends = np.isfinite(shortest_path(sparse.csr_array(sizes > 0)))
        mutual = depends & depends.T
        rows, columns = comm.bcast(_scales(sizes * mutual))[:, fields]
        self._rows, self._columns = rows[: halo.owned, None], columns[: halo.owned, None]
        self._systems = mutual.argmax(axis=1)[owned]
        self._count = count
        stages = _stages(depends & ~mutual)
        self._stages = [(stages[owned] == stage)[:, None] for stage in range(stages.max() + 1)]

        within = mutual.ravel()[pairs]
        self._between = matrix.copy()
        self._between.data[within] = 0.0
        self._between.eliminate_zeros()
        matrix.data[~within] = 0.0
        self.diagonal = blocks.scaled(matrix, rows, columns)

    def solve(self, right: Array, inverse: Callable[[Array], Array]) -> Array:
        """Return the owned rows of the solutions, given an inverse of :attr:`diagonal`."""
        halo = self._halo
        solution = np.zeros((halo.size, right.shape[1]))
        for number, stage in enumerate(self._stages):
            known = halo.reverse(self._between @ halo.forward(solution)) if number else solution
            scaled = np.where(stage, self._rows * (right - known[: halo.owned]), 0.0)
            peaks = np.zeros((self._count, right.shape[1]))
            np.maximum.at(peaks, self._systems, np.abs(scaled))
            halo.comm.Allreduce(MPI.IN_PLACE, peaks, MPI.MAX)
            if peaks.any():
                sizes = peaks[self._systems]
                found = inverse(scaled / np.where(sizes > 0, sizes, 1.0))
                solution[: halo.owned] += self._columns * sizes * found
        return solution[: halo.owned]


def _scales(sizes: Array) -> Array:
    """Return the scales of the rows, and of the columns, that bring entries nearest to one."""
    i, j = np.nonzero(sizes)
    identity = np.eye(len(sizes))
    logarithms = np.linalg.lstsq(np.hstack([identity[i], identity[j]]), np.log(sizes[i, j]))[0]
    return np.exp(-logarithms).reshape(2, -1)


def _stages(waits: np.ndarray) -> Indices:
    """Return for each field the length of the longest chain of others that it waits for."""
    stages = np.zeros(len(waits), dtype=np.int64)
    for _ in range(len(waits)):
        stages = (waits * (stages + 1)).max(axis=1)
    return stages
