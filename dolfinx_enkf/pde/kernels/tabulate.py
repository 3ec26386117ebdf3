"""A mesh's cells and extent, and basis functions at points of the reference cell."""

from contextlib import suppress

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_enkf.parallel import Array, Indices, unlimited
from dolfinx_enkf.pde.kernels.jit import compile_expression
from dolfinx_enkf.pde.solvers.linear import cell_dofs


def tabulate(space: fem.FunctionSpace, order: int, points: Array, cells: Indices) -> Array:
    """Return the ``order``-th gradients of the basis, by cell, point, component and unknown."""
    expression = ufl.TestFunction(space)
    for _ in range(order):
        expression = ufl.grad(expression)
    shape = len(cells), len(points), int(np.prod(expression.ufl_shape)), cell_dofs(space).shape[1]
    if order > space.ufl_element().embedded_superdegree == 0:
        return np.zeros(shape)
    compiled = compile_expression(expression, points)
    return np.reshape(compiled.eval(space.mesh, np.asarray(cells, dtype=np.int32)), shape)


def owned_cells(space: fem.FunctionSpace) -> Indices:
    """Return the cells that this rank owns."""
    topology = space.mesh.topology
    return np.arange(topology.index_map(topology.dim).size_local, dtype=np.int32)


def cell_numbers(mesh: Mesh) -> Indices:
    """Number the owned and ghost cells in a way that no partition changes. It is collective.

    These are their places in the input mesh. A submesh has none, so its cells are sorted by the
    input numbers of their nodes.
    """
    with suppress(RuntimeError):
        return np.asarray(mesh.topology.original_cell_index, dtype=np.int64)
    geometry = mesh.geometry
    cells = mesh.topology.index_map(mesh.topology.dim)
    nodes = np.sort(np.asarray(geometry.input_global_indices)[geometry.dofmaps[0]], axis=1)
    everyone = np.vstack(unlimited(mesh.comm).allgather(nodes[: cells.size_local]))
    places = np.argsort(np.lexsort(everyone.T[::-1]))
    return places[np.concatenate([np.arange(*cells.local_range), cells.ghosts])]


def bounding_box(mesh: Mesh) -> tuple[Array, Array]:
    """Return the least and the greatest coordinates of the whole mesh."""
    x = mesh.geometry.x
    comm = mesh.comm
    low = np.min(comm.allgather(x.min(axis=0, initial=np.inf)), axis=0)
    high = np.max(comm.allgather(x.max(axis=0, initial=-np.inf)), axis=0)
    return low, high
