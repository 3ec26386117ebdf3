"""Evaluate functions, and their gradients, at the points where sensors stand."""

from dataclasses import dataclass

import basix
import numpy as np
from dolfinx import fem
from scipy import sparse

from dolfinx_enkf.parallel import Array, Indices
from dolfinx_enkf.pde.fields import collapsed, has_point_values
from dolfinx_enkf.pde.kernels.tabulate import tabulate
from dolfinx_enkf.pde.search import Search
from dolfinx_enkf.pde.solvers.linear import cell_dofs, local_size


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
    search = Search(space.mesh)
    found = search.find(points)
    if (outside := found.missing).size:
        more = f", and so are {len(outside) - 1} more" if len(outside) > 1 else ""
        place = tuple(points[outside[0]].tolist())
        raise ValueError(f"sensor {outside[0]} at {place} is outside the mesh{more}")
    reference = search.reference(found.cells, points[found.numbers])
    return Located(len(points), found.numbers, found.cells, reference)
