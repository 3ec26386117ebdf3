"""The one-rank solvers for a matrix whose rows are spread over ranks.

Every rank holds the whole matrix and solves for its share of the members. That repeats the set-up,
but a distributed solver is several times slower than the SIMD kernels are.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_enkf.parallel import Array, Halo, Indices, shares, together, unlimited
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.kernels.entries import Entries

MOST_ENTRIES = 2_000_000  # of a matrix that is to be factorised. Larger factors are worth spreading
MOST_FOR_MULTIGRID = 10_000_000  # the same for multigrid, which needs far less memory


class Gathered:
    """A local matrix, summed on every rank. Its calls are collective.

    Args:
        matrix: A local matrix, with sorted columns, that is zero outside ``free``.
        halo: The ghosts of its rows and columns.
        free: The rows and columns to solve for.
        fields: The field of each row.

    Attributes:
        whole: The same three of the whole matrix.
    """

    def __init__(
        self, matrix: sparse.csr_array, halo: Halo, free: np.ndarray, fields: Indices
    ) -> None:
        self._halo = halo
        self.comm = comm = halo.comm
        self.whole = matrix, free, fields
        if comm.size == 1:
            return
        mine = [matrix.data, *(halo.indices[i] for i in matrix.tocoo().coords)]
        mine += [free[: halo.owned], fields[: halo.owned]]
        everyone = zip(*unlimited(comm).allgather(mine), strict=True)
        values, i, j, free, fields = map(np.concatenate, everyone)
        whole = sparse.csr_array((values, (i, j)), shape=(len(free),) * 2)
        whole.data[whole.data == 0] = np.finfo(float).tiny  # members' parts need not cancel too
        self.whole = blocks.compact(whole), free, fields
        self._places = Entries(self.whole[0]).places(i, j)

    def agreed[T](self, make: Callable[[], T]) -> T:
        """Return what each rank makes of the whole matrix, or raise any rank's LinAlgError."""
        failure = None
        with together(self.comm):
            try:
                made = make()
            except np.linalg.LinAlgError as error:
                failure = str(error)
        if failure := next(filter(None, self.comm.allgather(failure)), None):
            raise np.linalg.LinAlgError(failure)
        return made

    def entries(
        self, local: Callable[[slice], Array], count: int
    ) -> tuple[Callable[[slice], Array], int]:
        """Return the whole entries of this rank's share of the members, and that share's size."""
        if self.comm.size == 1:
            return local, count
        parts = self._dealt(local(slice(0, count)), count)[0]
        size = len(self._places)
        shape = self.whole[0].nnz, size
        sums = blocks.compact(sparse.csr_array((np.ones(size), (self._places, range(size))), shape))
        return lambda part: blocks.multiply(sums, blocks.padded(parts[:, part])), parts.shape[1]

    def solve(
        self, solver: Any, block: Array, out: Array | None, count: int | None, enough: Array | None
    ) -> Array:
        """Apply a solver for the whole matrix to local contributions, which are overwritten."""
        halo, comm = self._halo, self.comm
        if comm.size == 1:
            return np.asarray(solver(block, out, count, enough))
        count = block.shape[1] if count is None else count
        whole, sent, received = self._dealt(halo.reverse(block)[: halo.owned], count)
        bounds = shares(count, comm.size)
        if share := whole.shape[1]:
            if enough is not None:
                enough = blocks.padded(enough[:, bounds[comm.rank] : bounds[comm.rank + 1]])
            solutions = solver(blocks.in_lanes(whole), None, share, enough)
            whole = np.ascontiguousarray(solutions[:, :share])
        packed = np.empty(sent.sum())
        comm.Alltoallv([whole, received], [packed, sent])
        pieces = zip(np.split(packed, np.cumsum(sent)[:-1]), np.diff(bounds), strict=True)
        out = blocks.empty(*block.shape) if out is None else out
        panels = [piece.reshape(halo.owned, width) for piece, width in pieces]
        np.concatenate(panels, axis=1, out=out[: halo.owned, :count])
        out[:, count:] = out[:, count - 1, None]
        return halo.forward(out)

    def _dealt(self, block: Array, count: int) -> tuple[Array, Indices, Indices]:
        """Return all ranks' rows of this rank's members, and the counts sent and received."""
        comm = self.comm
        bounds = shares(count, comm.size)
        share = bounds[comm.rank + 1] - bounds[comm.rank]
        rows = np.array(comm.allgather(len(block)))
        packed = np.concatenate(np.hsplit(block[:, :count], bounds[1:-1]), axis=None)
        whole = blocks.empty(rows.sum(), share)
        sent, received = len(block) * np.diff(bounds), rows * share
        comm.Alltoallv([packed, sent], [whole, received])
        return whole, sent, received
