"""The matrix that interpolates one model's states on another model's mesh."""

from collections.abc import Iterator

import basix.ufl
import numpy as np
from dolfinx import fem, geometry
from dolfinx.mesh import Mesh
from scipy import sparse

from dolfinx_enkf.dynamics import local_numbering
from dolfinx_enkf.parallel import Array, Halo, Indices
from dolfinx_enkf.pde.discretisation import Discretisation
from dolfinx_enkf.pde.fields import collapsed, fields_of, has_point_values

_OUTSIDE = 0.5  # of a cell's size: how far two meshes of a curved boundary may lie apart
# Takes a point off the facets, so that the choice of its cell does not depend on the partition.
_NUDGE = 1e-7 * np.sqrt([2.0, 3.0, 5.0])

# A space that is not mixed, and the global row of the state for each of its nodes and components.
type _Piece = tuple[fem.FunctionSpace, Indices]


def interpolation(source: Discretisation, target: Discretisation) -> tuple[sparse.csr_array, Halo]:
    """Return this rank's rows of the matrix, and the halo of source rows that its columns are.

    Raises:
        ValueError: On all ranks, if the models' fields or domains differ.
    """
    comm = target.layout.comm
    layout = target.layout
    pieces = [list(_pieces(one)) for one in (source, target)]
    if len({tuple(space.value_shape for space, _ in own) for own in pieces}) > 1:
        raise ValueError("the coarse model must have the model's fields, in the same order")
    found = [_entries(*pair) for pair in zip(*pieces, strict=True)]
    everyone = [triple for theirs in comm.allgather(found) for triple in theirs]
    rows, columns, values = map(np.concatenate, zip(*everyone, strict=True))
    mine = (layout.start <= rows) & (rows < layout.start + layout.size) & (np.abs(values) > 1e-12)
    halo, columns = local_numbering(comm, source.layout.size, columns[mine])
    entries = values[mine], (rows[mine] - layout.start, columns)
    return sparse.csr_array(entries, shape=(layout.size, halo.size)), halo


def _pieces(on_mesh: Discretisation) -> Iterator[_Piece]:
    layout = on_mesh.layout
    for number, (space, halo) in enumerate(zip(layout.spaces, layout.halos, strict=True)):
        part = layout.slices[number]
        numbers = np.full((halo.size, 1), -1.0)
        numbers[layout.rows[number], 0] = layout.start + np.arange(part.start, part.stop)
        in_state = halo.forward(numbers)[:, 0].astype(np.int64)
        if space.ufl_element().is_real:
            yield space, in_state[: halo.owned]
            continue
        for index, field in enumerate(fields_of(space)):
            if number >= layout.levels or on_mesh.structure.levels[number][index]:
                for piece, rows in collapsed(field):
                    yield piece, in_state[rows].reshape(-1, piece.dofmap.bs)


def _entries(source: _Piece, target: _Piece) -> tuple[Indices, Indices, Array]:
    """Return the rows, columns and values that this rank's cells of the source give."""
    (space, columns) = source
    (into, rows) = target
    comm = space.mesh.comm
    if space.ufl_element().is_real and into.ufl_element().is_real:
        rows = np.concatenate(comm.allgather(rows))[: len(columns)]
        return rows, columns, np.ones(len(rows))
    for one in (space, into):
        element = one.ufl_element()
        if element.is_real or element.is_quadrature or not has_point_values(one):
            raise ValueError(
                "CoarseMesh needs elements whose unknowns are values at points, such as Lagrange "
                f"or DG, in both models; got {element}"
            )
    owned = into.dofmap.index_map.size_local
    points = np.concatenate(comm.allgather(into.tabulate_dof_coordinates()[:owned]))
    rows = np.concatenate(comm.allgather(rows[:owned]))
    mine, cells = _nearest_cells(space.mesh, points)
    reference = _reference_coordinates(space.mesh, points[mine], cells)
    values = np.zeros((0, space.dofmap.list.shape[1]))
    if len(cells):
        values = space.element.basix_element.tabulate(0, reference)[0, :, :, 0]
    arrays = rows[mine][:, None], columns[space.dofmap.list[cells]], values[:, :, None]
    i, j, entries = (array.ravel() for array in np.broadcast_arrays(*arrays))
    return i, j, entries


def _nearest_cells(mesh: Mesh, points: Array) -> tuple[Indices, Indices]:
    """Return the points that are nearer to this rank's cells than to any other's, and the cells."""
    dimension = mesh.topology.dim
    mesh.topology.create_connectivity(dimension, dimension)
    own = np.arange(mesh.topology.index_map(dimension).size_local, dtype=np.int32)
    sizes = mesh.h(dimension, own)
    nudged = points + _NUDGE * min(mesh.comm.allgather(sizes.min(initial=np.inf)))
    nudged[:, mesh.geometry.dim :] = 0.0
    cells = np.zeros(len(points), dtype=np.int32)
    distances = np.full(len(points), np.inf)
    if len(own):
        tree = geometry.bb_tree(mesh, dimension, entities=own)
        middles = geometry.create_midpoint_tree(mesh, dimension, own)
        cells = geometry.compute_closest_entity(tree, middles, mesh, nudged)
        distances = np.sqrt(geometry.squared_distance(mesh, dimension, cells, nudged))
    mine = np.flatnonzero(np.argmin(mesh.comm.allgather(distances), axis=0) == mesh.comm.rank)
    far = mine[distances[mine] > _OUTSIDE * _reach(mesh, sizes)]
    if outside := [point for theirs in mesh.comm.allgather(points[far[:1]]) for point in theirs]:
        raise ValueError(
            f"the two meshes must cover the same domain, but {tuple(outside[0].tolist())} lies in "
            "only one of them"
        )
    return mine, cells[mine]


def _reach(mesh: Mesh, sizes: Array) -> float:
    return float(max(mesh.comm.allgather(sizes.max(initial=0.0))))


def _reference_coordinates(mesh: Mesh, points: Array, cells: Indices) -> Array:
    """Pull points back to their cells, by evaluating a function that holds those coordinates."""
    dimension = mesh.topology.dim
    element = basix.ufl.element("DG", mesh.basix_cell(), 1, shape=(dimension,))
    function = fem.Function(fem.functionspace(mesh, element))
    nodes = function.function_space.dofmap.list
    function.x.array.reshape(-1, dimension)[nodes] = element.basix_element.points
    return np.reshape(function.eval(points, cells), (len(points), dimension))
