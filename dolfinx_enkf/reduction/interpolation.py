"""The matrix that interpolates one model's states on another model's mesh."""

from collections.abc import Iterator

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from dolfinx_enkf.parallel import Array, Halo, Indices, local_numbering, unlimited
from dolfinx_enkf.pde.discretisation import Discretisation
from dolfinx_enkf.pde.fields import collapsed, fields_of, has_point_values
from dolfinx_enkf.pde.search import Search

_OUTSIDE = 0.5  # the share of a cell by which two meshes of a curved boundary may lie apart
_INWARDS = 1e-3  # the share of the way to its cell's middle that takes a node off the facets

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
    everyone = [triple for theirs in unlimited(comm).allgather(found) for triple in theirs]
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
    nodes = into.tabulate_dof_coordinates()
    points, probes, rows = (
        np.concatenate(unlimited(comm).allgather(array[:owned]))
        for array in (nodes, _probes(into, nodes, space), rows)
    )
    search = Search(space.mesh)
    found = search.find(probes, _OUTSIDE)
    if len(found.missing):
        raise ValueError(
            "the two meshes must cover the same domain, but "
            f"{tuple(points[found.missing[0]].tolist())} lies in only one of them"
        )
    mine, cells = found.numbers, found.cells
    values = np.zeros((0, space.dofmap.list.shape[1]))
    if len(cells):
        reference = search.reference(cells, points[mine])
        values = space.element.basix_element.tabulate(0, reference)[0, :, :, 0]
    arrays = rows[mine][:, None], columns[space.dofmap.list[cells]], values[:, :, None]
    i, j, entries = (array.ravel() for array in np.broadcast_arrays(*arrays))
    return i, j, entries


def _probes(target: fem.FunctionSpace, nodes: Array, source: fem.FunctionSpace) -> Array:
    """Return, for each node of the target, a point that lies in the source's cell to read it in.

    Where the source can jump, a node that belongs to one cell alone takes the value on its side.
    """
    dofs = target.dofmap.list
    interior = target.element.basix_element.entity_dofs[-1][0]
    if source.ufl_element().sobolev_space in (ufl.H1, ufl.H2) or not interior:
        return nodes
    own = dofs[:, interior]
    probes = nodes.copy()
    probes[own] += _INWARDS * (nodes[dofs].mean(axis=1, keepdims=True) - nodes[own])
    return probes
