"""Take the units out of a matrix that couples several fields, before it is solved.

A Krylov method judges all fields by one norm, and multigrid adds up their equations. Neither has a
meaning while one field is a mole fraction and another a temperature. Nor can scaling row by row
take the units out of a saddle point, whose first block may stay as small as it likes.
"""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from dolfinx_enkf.parallel import Array, Halo, Indices, total
from dolfinx_enkf.pde.kernels import blocks

_PIVOT_WEIGHT = 1e3  # any large number makes the fit meet the pivots first


class Balanced:
    """A matrix in block triangular form, with diagonal blocks that are the same in any units.

    A *system* is a set of fields that all act on each other. Each is scaled by
    :func:`field_scales`, which keeps a symmetric matrix symmetric. The matrix cannot tell how the
    units of two systems compare, so a system is solved after those that act on it, and is measured
    against its own right-hand side. All calls are collective.

    Args:
        matrix: A local matrix.
        halo: The ghosts of its rows and columns.
        free: The rows and columns that count.
        fields: The field of each row, by default one for all. Those of the ghosts are not read.

    Attributes:
        diagonal: The scaled local matrix, without the entries between systems.
        columns: The factor on each owned unknown of that matrix that gives it back its unit.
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
        matrix = blocks.scaled(matrix, free, free)
        sizes, counts = block_sizes(matrix, free, fields, halo.owned, comm)
        count = len(sizes)
        in_turn = np.array_equal(owned, np.tile(np.arange(count), halo.owned // count))
        self.block_size = count if comm.allreduce(in_turn, MPI.LAND) else 1

        depends = np.isfinite(shortest_path(sparse.csr_array(sizes > 0)))
        mutual = depends & depends.T
        rows, columns = comm.bcast(field_scales(sizes * mutual, counts))[:, fields]
        self._rows, self.columns = rows[: halo.owned, None], columns[: halo.owned, None]
        self._systems = mutual.argmax(axis=1)[owned]
        self._count = count
        stages = _stages(depends & ~mutual)
        self._stages = [(stages[owned] == stage)[:, None] for stage in range(stages.max() + 1)]

        within = mutual[np.repeat(fields, np.diff(matrix.indptr)), fields[matrix.indices]]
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
                solution[: halo.owned] += self.columns * sizes * found
        return solution[: halo.owned]


def block_sizes(
    matrix: sparse.csr_array, free: np.ndarray, fields: Indices, owned: int, comm: MPI.Intracomm
) -> tuple[Array, Array]:
    """Return the size of each block between two fields, and how many free rows each field has.

    Args:
        matrix: A local matrix that is zero outside ``free``.
        free: The rows and columns that count.
        fields: The field of each local row.
        owned: How many of the rows this rank owns.
        comm: The ranks that share the matrix.

    Raises:
        numpy.linalg.LinAlgError: If the matrix is not finite.
    """
    count = comm.allreduce(int(fields.max(initial=0)), MPI.MAX) + 1
    pairs = np.repeat(count * fields, np.diff(matrix.indptr)) + fields[matrix.indices]
    sums = total(comm, np.bincount(pairs, np.abs(matrix.data), count**2))
    if not np.isfinite(sums).all():
        raise np.linalg.LinAlgError("the matrix holds NaN or infinite entries")
    rows = total(comm, np.bincount(fields[:owned], free[:owned], count))
    return sums.reshape(count, count) / np.sqrt(np.outer(rows, rows).clip(1)), rows


def field_scales(sizes: Array, rows: Array) -> Array:
    """Return a scale for each field's equations, and one for its unknowns, given `block_sizes`.

    They bring the pivots of a block elimination to size one, and the blocks between fields as near
    to it as they can, by least squares in the logarithms (Curtis and Reid's method). The field with
    most rows is eliminated first, since in a saddle point the others cannot determine it.
    """
    schur = sizes.copy()
    targets = sizes.copy()
    waiting = np.argsort(-rows, kind="stable").tolist()
    while ready := [k for k in waiting if schur[k, k] > 0]:
        waiting.remove(k := ready[0])
        targets[k, k] = schur[k, k]
        schur = np.maximum(schur, np.outer(schur[:, k] / schur[k, k], schur[k]))
    i, j = np.nonzero(targets)
    weights = np.where(i == j, _PIVOT_WEIGHT, 1.0)
    identity = np.eye(len(sizes))
    equations = weights[:, None] * np.hstack([identity[i], identity[j]])
    return np.exp(-np.linalg.lstsq(equations, weights * np.log(targets[i, j]))[0]).reshape(2, -1)


def _stages(waits: np.ndarray) -> Indices:
    """Return for each field the length of the longest chain of others that it waits for."""
    stages = np.zeros(len(waits), dtype=np.int64)
    for _ in range(len(waits)):
        stages = (waits * (stages + 1)).max(axis=1)
    return stages
