"""A coarser mesh as a cheap level."""

import weakref
from collections.abc import Callable, Iterator

from mpi4py import MPI

import numpy as np
from scipy import sparse

from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.parallel import Array, Halo, total
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.solvers.linear import BlockSolve
from dolfinx_enkf.pde.solvers.options import Options
from dolfinx_enkf.reduction.interpolation import interpolation
from dolfinx_enkf.reduction.surrogates import Surrogate, Training

_ANCHOR = 1e-3  # weight of the interpolant in the fit, for coarse nodes that few fine ones are near
_BATCH = 96  # members that are moved at once


class CoarseMesh(Surrogate):
    """The same problem on a coarser mesh, which need not be nested in the fine one.

    The second level takes the coarse model's steps. Its members are fitted to the coarse mesh at
    the start of each window, and interpolated back at its end.

    Args:
        model: The coarse model. It has the same fields and parameters as the filter's, and may
            have a longer ``dt`` or a lower degree.
        below: The surrogate of ``model`` that serves any further levels: a basis, or a still
            coarser mesh. By default an :class:`AdaptiveBasis`.

    Example:
        >>> coarse = da.CoarseMesh(make_model(cells=4))
        >>> enkf = da.MultilevelEnKF(model, sensors, prior, members=(4, 40), surrogate=coarse)
        >>> *_, last = enkf.assimilate(observations)
        >>> last.surrogate_steps
        ('coarse mesh',)
    """

    def __init__(self, model: Dynamics, *, below: Surrogate | None = None) -> None:
        if not isinstance(model, Dynamics) or model.on_mesh is None:
            raise ValueError(f"CoarseMesh takes a Model on the coarser mesh, got {model!r}")
        if below is not None and not isinstance(below, Surrogate):
            raise ValueError(f"below must be a surrogate, such as AdaptiveBasis(), got {below!r}")
        self.model = model
        self.below = below
        self._transfers: weakref.WeakKeyDictionary[Dynamics, Transfer]
        self._transfers = weakref.WeakKeyDictionary()

    def check(self, model: Dynamics, levels: int) -> None:
        if model.on_mesh is None or self.model.on_mesh is None:
            raise ValueError("CoarseMesh needs the filter's model to be a Model, on a mesh")
        if self.below is not None and levels == 1:
            raise ValueError("CoarseMesh has a surrogate below it, so members needs a third size")
        if model.comm.Compare(self.model.comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise ValueError("the coarse mesh must be made on the same communicator as the mesh")
        fine, coarse = (
            [(one.name, one.positive, one.is_field) for one in each.layout.parameters]
            for each in (model.on_mesh, self.model.on_mesh)
        )
        if fine != coarse:
            raise ValueError(
                "the coarse model must have the model's parameters, with the same names, order "
                "and `positive`"
            )
        sizes = total(model.comm, [model.size, self.model.size])
        if sizes[1] > sizes[0]:
            raise ValueError(
                f"the coarse model has {sizes[1]:.0f} unknowns and the filter's only "
                f"{sizes[0]:.0f}: are the two swapped?"
            )
        self.transfer(model)

    def first(self, members: Array, training: Training) -> None:
        return None

    def transfer(self, fine: Dynamics) -> "Transfer":
        """Return the maps between a model's states and the coarse model's."""
        if fine not in self._transfers:
            self._transfers[fine] = Transfer(fine, self.model)
        return self._transfers[fine]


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

    def _interpolated(self, block: Array) -> Array:
        return blocks.multiply(self._up, _with_ghosts(block, self._coarse_halo))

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
    for part in blocks.batches(block.shape[1], _BATCH):
        moved = move(np.where(lost[part], 0.0, block[:, part]))
        constrained = into.constrain_changes(moved) if time is None else into.constrain(moved, time)
        result[:, part] = constrained
    result[:, lost] = np.nan
    return result


def coarse_models(surrogate: Surrogate | None) -> Iterator[Dynamics]:
    """Yield the models on a surrogate's coarser meshes, finest first."""
    while isinstance(surrogate, CoarseMesh):
        yield surrogate.model
        surrogate = surrogate.below
