"""How the ranks form groups, and how the groups share out members."""

from collections.abc import Callable
from typing import Any, cast

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np
from numpy.typing import NDArray

from dolfinx_enkf import checks
from dolfinx_enkf.parallel.failure import together

type Array = NDArray[np.float64]
type Indices = NDArray[np.integer[Any]]

# MPI has few communicators and no safe moment to free them, so each split is made once.
_PEERS: dict[tuple[tuple[int, int], ...], MPI.Intracomm] = {}


def split(comm: MPI.Intracomm, ranks_per_member: int = 1) -> MPI.Intracomm:
    """Return the communicator on which to create the mesh.

    Args:
        comm: All the ranks that run the filter.
        ranks_per_member: How many ranks share one member's mesh. Must divide ``comm.size``.
    """
    ranks = checks.whole("ranks_per_member", ranks_per_member, 1)
    if comm.size % ranks:
        raise ValueError(f"ranks_per_member={ranks} does not divide the {comm.size} ranks")
    if ranks == 1:
        return MPI.COMM_SELF
    return comm if ranks == comm.size else MPI.Intracomm(comm.Split(comm.rank // ranks, comm.rank))


def unlimited(comm: MPI.Intracomm) -> MPI.Intracomm:
    """Return ``comm`` for messages that may exceed 2 GB, which is all that MPI 3 can count."""
    return pkl5.Intracomm(comm)


def total(comm: MPI.Comm, values: Any) -> Array:
    """Sum an array over ``comm``. The argument may be overwritten."""
    values = np.asarray(values, dtype=np.float64, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, values)
    return values


def on_first(comm: MPI.Comm, values: Array) -> Array:
    """Sum an array over ``comm``, in place, for its first rank alone."""
    if comm.size > 1:
        comm.Reduce(*((MPI.IN_PLACE, values) if comm.rank == 0 else (values, None)))
    return values


def shares(count: int, takers: int) -> Indices:
    """Return where each taker's share of ``count`` items starts, and where the last ends."""
    return -(-np.arange(takers + 1) * count // takers)


class Groups:
    """The ranks of a filter, as a grid of groups (members) by ranks in a group (rows).

    Attributes:
        world: All ranks.
        mesh: The ranks of this group, which hold different rows of the same members.
        peers: One rank of each group, which hold the same rows of different members.
    """

    def __init__(self, world: MPI.Intracomm, mesh: MPI.Intracomm) -> None:
        self.world = world
        self.mesh = mesh
        if mesh.size > world.size or len(set(world.allgather(mesh.size))) > 1:
            raise ValueError(
                "the mesh's communicator must cut the filter's into equal groups: "
                "create the mesh on split(comm, ranks_per_member)"
            )
        if mesh.size == 1:
            self.peers = world
        elif mesh.size == world.size:
            self.peers = MPI.COMM_SELF
        else:
            leader = mesh.bcast(MPI.COMM_WORLD.rank)
            key = tuple(world.allgather((leader, MPI.COMM_WORLD.rank)))
            if key not in _PEERS:
                _PEERS[key] = MPI.Intracomm(world.Split(mesh.rank, leader))
            self.peers = _PEERS[key]

    def bounds(self, count: int) -> Indices:
        """Return where each group's share of ``count`` items starts, and where the last ends."""
        return shares(count, self.peers.size)

    def share(self, count: int) -> range:
        """Return this group's share of ``count`` items. It may be empty."""
        rank = self.peers.rank
        size = self.peers.size
        return range(-(-rank * count // size), -(-(rank + 1) * count // size))

    def part(self, count: int) -> slice:
        """Return :meth:`share` as a slice."""
        share = self.share(count)
        return slice(share.start, share.stop)

    def dot(self, left: Array, right: Array) -> Array:
        """Return ``leftᵀ right`` for blocks that all groups hold. Each rank takes some rows."""
        rows = self.part(len(left))
        return total(self.world, left[rows].T @ right[rows])

    def sum(self, values: Any) -> Array:
        """Sum an array over the groups."""
        return total(self.peers, values)

    def agreed[T](self, compute: Callable[[], T]) -> T:
        """Compute on one rank what must be the same on all, to the last bit and sign."""
        result = None
        with together(self.world):
            if self.world.rank == 0:
                result = compute()
        return cast(T, result if self.world.size == 1 else unlimited(self.world).bcast(result))

    def joined[T](self, items: list[T]) -> list[T]:
        """Join every group's list."""
        if self.peers.size == 1:
            return items
        return [item for some in unlimited(self.peers).allgather(items) for item in some]

    def gather(self, block: Array) -> Array:
        """Join every group's columns. Meant for bases and small arrays, not for ensembles."""
        return block if self.peers.size == 1 else self.stack(block.T).T

    def stack(self, block: Array) -> Array:
        """Join every group's rows."""
        if self.peers.size == 1:
            return block
        rows = self._counts(len(block))
        whole = np.empty((rows.sum(), *block.shape[1:]))
        counts = (rows * int(np.prod(block.shape[1:]))).tolist()
        self.peers.Allgatherv(np.ascontiguousarray(block), (whole, counts))
        return whole

    def transpose(self, block: Array) -> Array:
        """Trade all rows of this group's columns for a share of the rows of all columns."""
        if self.peers.size == 1:
            return block
        rows = np.diff(self.bounds(len(block)))
        columns = self._counts(block.shape[1])
        mine = rows[self.peers.rank]
        received = np.empty(mine * columns.sum())
        self.peers.Alltoallv(
            (np.ascontiguousarray(block), rows * block.shape[1]), (received, mine * columns)
        )
        pieces = np.split(received, mine * np.cumsum(columns)[:-1])
        return np.hstack([p.reshape(mine, c) for p, c in zip(pieces, columns, strict=True)])

    def _counts(self, mine: int) -> Indices:
        counts = np.empty(self.peers.size, dtype=np.int64)
        self.peers.Allgather(np.array(mine, dtype=np.int64), counts)
        return counts
