"""Ghost updates for a whole block of members in one message.

DOLFINx's scatterer and PETSc's ghosted vectors fix the width of a block, and each takes
communicators of its own. Our blocks change width from call to call.
"""

from mpi4py import MPI

import numpy as np

from dolfinx_enkf.parallel.groups import Array, Indices


class Halo:
    """Connects the ghost rows of a block with the rows that own them.

    Args:
        comm: The ranks of one group.
        owned: Number of rows that this rank owns. Ghost rows follow them.
        ghosts: Global index of each ghost row, with the ranks' rows numbered in turn.

    Attributes:
        indices: Global index of every local row.
    """

    def __init__(self, comm: MPI.Intracomm, owned: int, ghosts: Indices) -> None:
        self.comm = comm
        self.owned = owned
        self.size = owned + len(ghosts)
        starts = np.concatenate([[0], np.cumsum(comm.allgather(owned))])
        self.start = int(starts[comm.rank])
        self.indices = np.concatenate([self.start + np.arange(owned), ghosts]).astype(np.int64)
        order = np.argsort(ghosts)
        self._ghost_rows = owned + order
        wanted = np.split(ghosts[order], np.searchsorted(ghosts[order], starts[1:-1]))
        asked = comm.alltoall(wanted)
        self._shared = [rows - self.start for rows in asked]
        self._shared_rows = np.concatenate(self._shared).astype(np.int64)
        self._ghost_counts = np.array([len(rows) for rows in wanted])
        self._shared_counts = np.array([len(rows) for rows in asked])

    def forward(self, block: Array) -> Array:
        """Copy the owners' values into the ghost rows, in place."""
        if self.comm.size > 1:
            block[self._ghost_rows] = self._exchange(
                block[self._shared_rows], self._shared_counts, self._ghost_counts
            )
        return block

    def reverse(self, block: Array, combine: np.ufunc = np.add) -> Array:
        """Combine the ghost rows into their owners' rows, in place."""
        if self.comm.size > 1:
            received = self._exchange(
                block[self._ghost_rows], self._ghost_counts, self._shared_counts
            )
            pieces = np.split(received, np.cumsum(self._shared_counts)[:-1])
            for rows, piece in zip(self._shared, pieces, strict=True):
                block[rows] = combine(block[rows], piece)
        return block

    def _exchange(self, rows: Array, sent: Indices, expected: Indices) -> Array:
        width = int(np.prod(rows.shape[1:]))
        received = np.empty((expected.sum(), *rows.shape[1:]), dtype=rows.dtype)
        self.comm.Alltoallv(
            [np.ascontiguousarray(rows), sent * width], [received, expected * width]
        )
        return received


def local_numbering(comm: MPI.Intracomm, owned: int, indices: Indices) -> tuple[Halo, Indices]:
    """Return a halo that covers some global row numbers, and their local numbers in it."""
    start = sum(comm.allgather(owned)[: comm.rank])
    foreign = (indices < start) | (indices >= start + owned)
    ghosts = np.unique(indices[foreign])
    local = np.where(foreign, owned + np.searchsorted(ghosts, indices), indices - start)
    return Halo(comm, owned, ghosts), local
