"""The one-rank factors for a small matrix whose rows are spread over ranks.

Every rank factorises the whole matrix and solves for its share of the members. That repeats the
factorisation, but a distributed one solves several times more slowly than the SIMD kernel does.
"""

import numpy as np
from scipy import sparse

from dolfinx_enkf.parallel import Array, Halo, Indices, shares, together
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.solvers.lu import BlockLU

MOST_ENTRIES = 2_000_000  # of the matrix. The factors of a larger one are worth spreading


class GatheredLU:
    """A :class:`BlockLU` for local matrices and blocks. Its calls are collective.

    Args:
        matrix: A local matrix.
        halo: The ghosts of its rows and columns.
        free: See :class:`BlockLU`, as for the other arguments.
    """

    def __init__(
        self,
        matrix: sparse.csr_array,
        halo: Halo,
        free: np.ndarray,
        *,
        rough: bool,
        fields: Indices | None,
        order: Indices | None,
    ) -> None:
        comm = halo.comm
        self._halo = halo
        self._rows = np.array(comm.allgather(halo.owned))
        entries = blocks.scaled(matrix, free, free).tocoo()
        fields = np.zeros(halo.size, dtype=np.int32) if fields is None else fields
        mine = [entries.data, *(halo.indices[i] for i in entries.coords)]
        mine += [free[: halo.owned], fields[: halo.owned]]
        values, i, j, free, fields = map(np.concatenate, zip(*comm.allgather(mine), strict=True))
        whole = sparse.csr_array((values, (i, j)), shape=(len(free),) * 2)
        failure = None
        with together(comm):
            try:
                self._lu = BlockLU(whole, free, rough=rough, fields=fields, order=order)
            except np.linalg.LinAlgError as error:
                failure = str(error)
        if failure := next(filter(None, comm.allgather(failure)), None):
            raise np.linalg.LinAlgError(failure)
        self.order = self._lu.order
        self.fill: float = comm.bcast(self._lu.fill)

    def solve(self, block: Array, out: Array | None = None) -> Array:
        """Return the solutions, with ghosts, for local contributions, which are overwritten."""
        halo = self._halo
        comm = halo.comm
        bounds = blocks.LANES * shares(block.shape[1] // blocks.LANES, comm.size)
        widths = np.diff(bounds)
        by_rank = halo.owned * widths
        packed = np.empty(by_rank.sum())
        pieces = np.split(packed, np.cumsum(by_rank)[:-1])
        panels = [piece.reshape(halo.owned, w) for piece, w in zip(pieces, widths, strict=True)]
        owned = halo.reverse(block)[: halo.owned]
        for panel, columns in zip(panels, np.hsplit(owned, bounds[1:-1]), strict=True):
            panel[...] = columns
        whole = blocks.empty(self._rows.sum(), widths[comm.rank])
        counts = self._rows * widths[comm.rank]
        comm.Alltoallv([packed, by_rank], [whole, counts])
        comm.Alltoallv([self._lu.solve(whole, whole), counts], [packed, by_rank])
        out = blocks.empty(*block.shape) if out is None else out
        np.concatenate(panels, axis=1, out=out[: halo.owned])
        return halo.forward(out)
