"""Find the one cell that holds each point, and evaluate functions there."""

from dataclasses import dataclass

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem, geometry
from dolfinx.mesh import Mesh
from scipy import sparse

from dolfinx_enkf.parallel import Array, Indices
from dolfinx_enkf.pde.fields import collapsed, has_point_values
from dolfinx_enkf.pde.kernels.tabulate import cell_numbers, owned_cells, tabulate
from dolfinx_enkf.pde.solvers.linear import cell_dofs, local_size

_TOLERANCE = 1e-8  # of a cell's size
_NOWHERE = np.iinfo(np.int64).max


@dataclass(frozen=True)
class Located:
    """The points that lie in this rank's cells.

    Attributes:
        count: Number of points on all ranks.
        numbers: Which points these are.
        cells: Their cells.
        reference: Their coordinates in the reference cell.
    """

    count: int
    numbers: Indices
    cells: Indices
    reference: Array

    def evaluation(self, space: fem.FunctionSpace, order: int) -> list[sparse.csr_array | None]:
        """Return, for each component, the map from unknowns to the ``order``-th gradient.

        A component that lives at quadrature points alone has none.
        """
        element = space.ufl_element()
        if element.is_quadrature:
            return [None] * int(np.prod(space.value_shape)) * space.mesh.geometry.dim**order
        if not element.has_custom_quadrature:
            return list(self._tabulated(space, order))
        maps: list[sparse.csr_array | None] = []
        for part, rows in collapsed(space):
            entries = np.ones(len(rows)), (np.arange(len(rows)), rows)
            spread = sparse.csr_array(entries, shape=(len(rows), local_size(space)))
            maps += [None if x is None else x @ spread for x in self.evaluation(part, order)]
        return maps

    def _tabulated(self, space: fem.FunctionSpace, order: int) -> list[sparse.csr_array]:
        # FFCx evaluates at the same reference points in every cell, so we evaluate at the nodes
        # of a polynomial and interpolate. Only derivatives on curved cells are not polynomial.
        mesh = space.mesh
        degree = space.ufl_element().embedded_superdegree
        if not mesh.ufl_domain().is_piecewise_linear_simplex_domain():
            degree += 0 if order == 0 and has_point_values(space) else 3
        nodal = basix.create_element(
            basix.ElementFamily.P,
            mesh.basix_cell(),
            degree,
            basix.LagrangeVariant.gll_warped,
            discontinuous=True,
        )
        weights = np.empty((0, nodal.dim))
        if len(self.cells):
            weights = nodal.tabulate(0, self.reference)[0, :, :, 0]
        values = np.einsum(
            "pn,pncd->cpd", weights, tabulate(space, order, nodal.points, self.cells)
        )
        dofs = cell_dofs(space)[self.cells]
        where = np.repeat(self.numbers, dofs.shape[1]), dofs.ravel()
        shape = self.count, local_size(space)
        return [sparse.csr_array((entries.ravel(), where), shape=shape) for entries in values]


def locate(space: fem.FunctionSpace, points: Array) -> Located:
    """Locate ``points``. One on a facet goes to the cell that comes first in the input mesh.

    Raises:
        ValueError: On every rank, if a point is outside the mesh.
    """
    mesh = space.mesh
    cells = owned_cells(space)
    dimension = mesh.geometry.dim
    x = mesh.geometry.x
    original = cell_numbers(mesh)
    first = np.full(len(points), _NOWHERE)
    found = np.zeros(len(points), dtype=np.int32)
    reference = np.zeros((len(points), mesh.topology.dim))
    if len(cells):
        corners = x[mesh.geometry.dofmaps[0][cells]]
        sizes = np.ptp(corners, axis=1).max(axis=1)
        curved = mesh.geometry.cmaps[0].degree > 1  # then a cell may bulge beyond its nodes
        padding = sizes.max() * (0.25 if curved else _TOLERANCE)
        tree = geometry.bb_tree(mesh, mesh.topology.dim, entities=cells, padding=padding)
        candidates = geometry.compute_collisions_points(tree, points)
        for number, point in enumerate(points):
            for cell in sorted(candidates.links(number), key=original.__getitem__):
                nodes = corners[cell]
                inside = _pull_back(mesh, point[:dimension], nodes[:, :dimension], sizes[cell])
                if inside is not None and not point[dimension:].any():
                    first[number] = original[cell]
                    found[number] = cell
                    reference[number] = inside
                    break
    winner = first.copy()
    mesh.comm.Allreduce(MPI.IN_PLACE, winner, MPI.MIN)
    if (outside := np.flatnonzero(winner == _NOWHERE)).size:
        more = f", and so are {len(outside) - 1} more" if len(outside) > 1 else ""
        place = tuple(points[outside[0]].tolist())
        raise ValueError(f"sensor {outside[0]} at {place} is outside the mesh{more}")
    mine = np.flatnonzero(first == winner)
    return Located(len(points), mine, found[mine], reference[mine])


def _pull_back(mesh: Mesh, point: Array, nodes: Array, size: float) -> Array | None:
    """Return a point's reference coordinates, or ``None`` if it is not in the cell."""
    cmap = mesh.geometry.cmaps[0]
    cell_type = mesh.basix_cell()
    nodes = np.ascontiguousarray(nodes - point)  # centred, to keep digits far from the origin
    try:
        reference = cmap.pull_back(np.zeros((1, len(point))), nodes)
    except RuntimeError:  # Newton's method diverged: the point is far from a curved cell
        return None
    if np.linalg.norm(cmap.push_forward(reference, nodes)) > 1e-6 * size:
        return None
    corners = basix.geometry(cell_type)
    facets = basix.topology(cell_type)[-2]
    anchors = corners[[facet[0] for facet in facets]]
    if len(corners) == 2:
        normals = np.array([[-1.0], [1.0]])
    else:
        normals = basix.cell.facet_outward_normals(cell_type)
    outside = ((reference - anchors) * normals).sum(axis=1).max() > _TOLERANCE
    return None if outside else np.asarray(reference[0])
