"""A coarser mesh as a cheap level."""

import functools
import weakref

from mpi4py import MPI

import numpy as np
from scipy import sparse

from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.ensembles.norms import Norms
from dolfinx_enkf.ensembles.space import Space
from dolfinx_enkf.levels.cheap_model import CheapModel
from dolfinx_enkf.levels.surrogate import Surrogate
from dolfinx_enkf.parallel import Array, Indices, total
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.reduction.transfer import Transfer

_PAIRS_AT_ONCE = 512  # pairs of coarse rows that are multiplied at a time, to stay in the cache


class CoarseMesh(CheapModel):
    """The same problem on a coarser mesh, which need not be nested in the fine one.

    The second level's members live on the coarse mesh, and take the coarse model's steps.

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

    name = "coarse mesh"

    def __init__(self, model: Dynamics, *, below: Surrogate | None = None) -> None:
        if not isinstance(model, Dynamics) or model.on_mesh is None:
            raise ValueError(f"CoarseMesh takes a Model on the coarser mesh, got {model!r}")
        super().__init__(model, below=below)
        self._transfers: weakref.WeakKeyDictionary[Dynamics, Transfer]
        self._transfers = weakref.WeakKeyDictionary()

    def check(self, model: Dynamics, levels: int) -> None:
        if model.on_mesh is None or self.model.on_mesh is None:
            raise ValueError("CoarseMesh needs the filter's model to be a Model, on a mesh")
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

    def space(self, model: Dynamics) -> Space:
        return MeshSpace(model, self.model, self.transfer(model))

    def transfer(self, fine: Dynamics) -> Transfer:
        """Return the maps between a model's states and the coarse model's."""
        if fine not in self._transfers:
            self._transfers[fine] = Transfer(fine, self.model)
        return self._transfers[fine]


class MeshSpace(Space):
    """The interpolants of a coarse mesh's functions.

    Readings and variances are those of the plain interpolants, without the fine mesh's projection
    on its constraints, and traces are taken on the coarse mesh. Control and ancillary members are
    measured alike, so the difference from the lifted states cancels in a multilevel sum.
    """

    def __init__(self, model: Dynamics, cheap: Dynamics, transfer: Transfer) -> None:
        super().__init__(model, cheap)
        self._transfer = transfer

    def lift(self, changes: Array) -> Array:
        return self._transfer.up(changes)

    def restrict(self, changes: Array) -> Array:
        return self._transfer.down(changes)

    def up(self, states: Array, time: float) -> Array:
        return self._transfer.up(states, time)

    def down(self, states: Array, time: float) -> Array:
        return self._transfer.down(states, time)

    def readings(self, matrix: sparse.csr_array, changes: Array) -> Array:
        return np.asarray((matrix @ self._transfer.matrix) @ self._transfer.with_ghosts(changes))

    def squares(self, changes: Array) -> Array:
        first, second, weights = self._pairs
        changes = self._transfer.with_ghosts(changes)
        products = np.empty(len(first))
        for part in blocks.batches(len(first), _PAIRS_AT_ONCE):
            products[part] = np.einsum("ij,ij->i", changes[first[part]], changes[second[part]])
        return np.asarray(weights @ products).clip(0)

    def traces(self, changes: Array, norms: Norms) -> Array:
        return self._norms.traces(self._norms.diagonals(changes))

    def scaled(self, changes: Array, factors: Array) -> Array:
        return self.cheap.constrain_changes(self._transfer.sampled(factors[:, None]) * changes)

    @functools.cached_property
    def _norms(self) -> Norms:
        return Norms(self.cheap)

    @functools.cached_property
    def _pairs(self) -> tuple[Indices, Indices, sparse.csr_array]:
        """The pairs of coarse rows that share a fine row, and their weights in its square."""
        probe = self.lift(2 + np.cos(self.cheap.labels)[:, None])[:, 0]
        moving = sparse.diags_array(1.0 * (probe != 0))  # leaves out fine Dirichlet rows
        matrix = (moving @ self._transfer.matrix).tocsc()
        first, second = sparse.triu(abs(matrix).T @ abs(matrix)).nonzero()
        twice = sparse.diags_array(2.0 - (first == second))
        return first, second, (matrix[:, first].multiply(matrix[:, second]) @ twice).tocsr()
