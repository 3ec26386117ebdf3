"""Unknowns that are tied to others, as on the two sides of a periodic domain.

With ``x = P z``, in which the tied rows of ``z`` play no part, ``R(x) = 0`` becomes
``Pᵀ R(P z) = 0``. The rows that others are tied to may lie on any rank, so ``z`` has more ghosts.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dolfinx_enkf.parallel import Array, Halo, Indices
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.kernels.entries import Entries
from dolfinx_enkf.pde.solvers.choice import Kept
from dolfinx_enkf.pde.solvers.linear import BlockSolve
from dolfinx_enkf.pde.solvers.nonlinear import BlockSolver
from dolfinx_enkf.pde.solvers.options import Options
from dolfinx_enkf.pde.solvers.system import System, Unknowns


class Ties:
    """The sums ``x[slave] = Σ weight * x[master]``. Its calls are collective.

    Args:
        halo: The ghosts of ``x``.
        slaves: The global row of each term's slave. All ranks are given all the terms.
        masters: That of its master.
        weights: Its weight.

    Attributes:
        halo: The ghosts of ``z``, which start with those of ``x``.
        tied: Which local rows of ``x`` are slaves.
        touched: Which are slaves or masters.
    """

    def __init__(self, halo: Halo, slaves: Indices, masters: Indices, weights: Array) -> None:
        self._terms = slaves, masters, weights
        self._narrow = halo
        here = np.isin(slaves, halo.indices)
        more = np.setdiff1d(masters[here], halo.indices)
        self.halo = Halo(halo.comm, halo.owned, np.concatenate([halo.indices[halo.owned :], more]))
        self.tied = np.isin(halo.indices, slaves)
        self.touched = self.tied | np.isin(halo.indices, masters)
        order = np.argsort(self.halo.indices)
        rows, columns = (
            order[np.searchsorted(self.halo.indices, x[here], sorter=order)]
            for x in (slaves, masters)
        )
        shape = halo.size, self.halo.size
        matrix = sparse.csr_array((weights[here], (rows, columns)), shape=shape)
        self._matrix = blocks.compact(matrix + sparse.diags_array(1.0 - self.tied, shape=shape))
        self._transposed = blocks.compact(self._matrix.T)

    def within(self, halo: Halo, rows: Indices) -> "Ties":
        """Return the ties that join only rows of one part, given that part's ghosts and rows."""
        slaves, masters, weights = self._terms
        ours = self._narrow.indices[rows[: halo.owned]]
        involved = np.flatnonzero(self.touched[rows[: halo.owned]])
        pairs = np.hstack(halo.comm.allgather(np.array([ours[involved], halo.start + involved])))
        old, new = pairs[:, np.argsort(pairs[0])]
        kept = np.isin(slaves, old) & ~np.isin(slaves, slaves[~np.isin(masters, old)])
        renumbered = (new[np.searchsorted(old, x[kept])] for x in (slaves, masters))
        return Ties(halo, *renumbered, weights[kept])  # type: ignore[call-arg]

    def __len__(self) -> int:
        return len(self._terms[0])

    def widened(self, block: np.ndarray) -> Array:
        """Return a block of ``x`` as one of ``z``."""
        wide = blocks.zeros(self.halo.size, block.shape[1])
        wide[: len(block)] = block
        return self.halo.forward(wide)

    def spread(self, wide: Array) -> Array:
        """Return ``P z``."""
        return blocks.multiply(self._matrix, wide)

    def folded(self, block: Array) -> Array:
        """Return ``Pᵀ`` times a block of local contributions."""
        return blocks.multiply(self._transposed, block)

    def imposed(self, block: Array) -> Array:
        """Return a block of ``x`` whose slaves follow their masters."""
        return self.spread(self.widened(block))

    def reduced(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """Return ``Pᵀ A P``."""
        return blocks.compact(self._transposed @ matrix @ self._matrix)

    def sources(self, entries: Entries) -> tuple[Entries, sparse.csr_array]:
        """Return the entries of ``A`` that add up to some of ``Pᵀ A P``, and the matrix of sums."""
        down = self._transposed[entries.rows].tocoo()
        across = self._transposed[entries.columns[down.row]].tocoo()
        places = down.col[across.row], across.col
        pattern = sparse.csr_array((np.ones(across.nnz), places), shape=(self._narrow.size,) * 2)
        sources = Entries(pattern)
        sums = down.data[across.row] * across.data, (down.row[across.row], sources.places(*places))
        return sources, blocks.compact(sparse.csr_array(sums, shape=(len(entries), len(sources))))

    def free(self, free: np.ndarray) -> np.ndarray:
        """Return the rows of ``z`` to solve for, given those of ``x`` with no other condition."""
        return self.widened((free & ~self.tied)[:, None])[:, 0] > 0


def linear_solver(
    matrix: sparse.csr_array,
    halo: Halo,
    free: np.ndarray,
    ties: Ties | None,
    options: Options | None = None,
    fields: Indices | None = None,
) -> Callable[..., Array]:
    """Return a :class:`BlockSolve` whose solutions keep any ties."""
    if ties is None:
        return BlockSolve(matrix, halo, free, options, fields=fields)
    if fields is not None:
        fields = ties.widened(fields[:, None])[:, 0].astype(np.int32)
    solve = BlockSolve(ties.reduced(matrix), ties.halo, ties.free(free), options, fields=fields)
    return lambda block, count=None: ties.spread(solve(ties.folded(block), count=count))


class TiedSolver(BlockSolver):
    """A :class:`BlockSolver` whose solutions keep some ties."""

    def __init__(self, unknowns: Unknowns, options: Options, ties: Ties, *, rough: bool) -> None:
        fields = ties.widened(unknowns.field_of_row[:, None])[:, 0].astype(np.int32)
        wide = Unknowns(ties.halo, ties.free(unknowns.free), fields, direct=options.direct)
        super().__init__(wide, options, rough=rough)
        self._ties = ties

    def solve(
        self,
        system: System,
        x: Array,
        data: Sequence[Array],
        count: int,
        start: Callable[[], Array],
        *,
        warm: bool = False,
        kept: Kept | None = None,
    ) -> np.ndarray:
        ties = self._ties
        wide = ties.widened(x)
        failed = super().solve(
            _Tied(system, ties),
            wide,
            data,
            count,
            lambda: ties.widened(start()),
            warm=warm,
            kept=kept,
        )
        x[...] = ties.spread(wide)
        return failed

    def why_unsolvable(self, system: System, x: Array, data: Sequence[Array]) -> str | None:
        return super().why_unsolvable(_Tied(system, self._ties), self._ties.widened(x), data)


@dataclass(frozen=True)
class _Tied:
    system: System
    ties: Ties

    def residual(self, x: Array, data: Sequence[Array], count: int) -> Array:
        return self.ties.folded(self.system.residual(self.ties.spread(x), data, count))

    def jacobian(self, x: Array, data: Sequence[Array]) -> sparse.csr_array:
        return self.ties.reduced(self.system.jacobian(self.ties.spread(x[:, None])[:, 0], data))

    def jacobians(self, entries: Entries, x: Array, data: Sequence[Array], count: int) -> Array:
        sources, sums = entries.derived("ties", self.ties, lambda: self.ties.sources(entries))
        return blocks.multiply(
            sums, self.system.jacobians(sources, self.ties.spread(x), data, count)
        )
