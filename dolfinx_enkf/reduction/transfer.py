"""The maps between the states of a model and those of the same model on a coarser mesh."""

import weakref
from collections.abc import Callable

import numpy as np
from scipy import sparse

from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.parallel import Array, Halo, total
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.solvers.linear import BlockSolve
from dolfinx_enkf.pde.solvers.options import Options
from dolfinx_enkf.reduction.interpolation import interpolation

_ANCHOR = 1e-3  # weight of the interpolant in the fit, for coarse nodes that few fine ones are near


class Transfer:
    """Moves blocks of states between two models. Lost members stay NaN.

    Going up is interpolation. Going down is a least-squares fit in L2, which undoes that, and
    which averages what the coarse mesh cannot hold: sampling it would turn it into long waves.
    Either way, the result is made to meet its model's conditions and constraints.
    """

    def __init__(self, fine: Dynamics, coarse: Dynamics) -> None:
        assert fine.on_mesh is not None and coarse.on_mesh is not None
        self._fine: Dynamics = weakref.proxy(fine)
        self._coarse = coarse
        self._up, self._coarse_halo = interpolation(coarse.on_mesh, fine.on_mesh)
        sample, self._fine_halo = interpolation(fine.on_mesh, coarse.on_mesh)
        weights = sparse.diags_array(fine.mass.diagonal(fine.on_mesh.layout.start))
        anchor = _ANCHOR * coarse.mass.diagonal(coarse.on_mesh.layout.start)
        self._weighted = blocks.compact(self._up.T @ weights)
        self._anchored = blocks.compact(sparse.diags_array(anchor) @ sample)
        self._up = blocks.compact(self._up)
        self._sample = blocks.compact(sample)
        size = self._coarse_halo.size
        normal = self._weighted @ self._up
        normal += sparse.diags_array(np.pad(anchor, (0, size - len(anchor))))
        options = Options.definite("the fit to the coarse mesh", direct=coarse.factorises)
        free = np.ones(size, bool)
        fields = np.pad(coarse.on_mesh.field_of_state, (0, size - coarse.size))
        normal = blocks.compact(normal)
        self._solve = BlockSolve(normal, self._coarse_halo, free, options, fields=fields)

    def down(self, block: Array, time: float | None = None) -> Array:
        """Return coarse states at a time or, with no time, coarse changes of state."""
        return _moved(block, self._fitted, self._coarse, time)

    def up(self, block: Array, time: float | None = None) -> Array:
        """Return fine states at a time or, with no time, fine changes of state."""
        return _moved(block, self._interpolated, self._fine, time)

    @property
    def matrix(self) -> sparse.csr_array:
        """Interpolation alone, with this rank's rows, for the blocks of :meth:`with_ghosts`."""
        return self._up

    def with_ghosts(self, block: Array) -> Array:
        """Return a coarse block with the rows of other ranks that interpolation needs."""
        return _with_ghosts(block, self._coarse_halo)

    def sampled(self, block: Array) -> Array:
        """Return the values of fine fields at the coarse nodes."""
        return blocks.multiply(self._sample, _with_ghosts(block, self._fine_halo))

    def _interpolated(self, block: Array) -> Array:
        return blocks.multiply(self._up, self.with_ghosts(block))

    def _fitted(self, block: Array) -> Array:
        count = block.shape[1]
        block = blocks.padded(block)
        right = blocks.multiply(self._weighted, block)
        ghosted = _with_ghosts(block, self._fine_halo)
        right[: self._coarse.size] += blocks.multiply(self._anchored, ghosted)
        return self._solve(right, count=count)[: self._coarse.size, :count]


def _with_ghosts(block: Array, halo: Halo) -> Array:
    if halo.comm.size == 1:
        return block
    return halo.forward(np.pad(block, ((0, halo.size - len(block)), (0, 0))))


def _moved(
    block: Array, move: Callable[[Array], Array], into: Dynamics, time: float | None
) -> Array:
    result = np.empty((into.size, block.shape[1]))
    lost = total(into.comm, ~np.isfinite(block).all(axis=0)) > 0
    for part in blocks.batches(block.shape[1], 2 * blocks.BATCH):
        moved = move(np.where(lost[part], 0.0, block[:, part]))
        constrained = into.constrain_changes(moved) if time is None else into.constrain(moved, time)
        result[:, part] = constrained
    result[:, lost] = np.nan
    return result
