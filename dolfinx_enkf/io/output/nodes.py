"""Show the fields of any finite element space as values on a mesh of linear cells."""

import itertools
from collections.abc import Sequence
from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import fem

from dolfinx_enkf.parallel import Array, Indices, unlimited
from dolfinx_enkf.pde.fields import field_of_component, has_point_values
from dolfinx_enkf.pde.kernels.jit import compile_expression

# VTK's number for each cell, and the corners of a box in VTK's order.
_VTK_TYPES = {"interval": 3, "triangle": 5, "quadrilateral": 9, "tetrahedron": 10, "hexahedron": 12}
_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
_BOXES = {"quadrilateral": _SQUARE, "hexahedron": [(*xy, z) for z in (0, 1) for xy in _SQUARE]}
# The neighbours of a cell's first corner, and the corners of its mirror image.
_MIRRORS = {
    "interval": ([1], [1, 0]),
    "triangle": ([1, 2], [0, 2, 1]),
    "quadrilateral": ([1, 3], [0, 3, 2, 1]),
    "tetrahedron": ([1, 2, 3], [0, 2, 1, 3]),
    "hexahedron": ([1, 3, 4], [4, 5, 6, 7, 0, 1, 2, 3]),
}


class Nodes:
    """Evenly spaced nodes that determine every one of some fields, and small cells between them.

    If a field is discontinuous, each cell has nodes of its own.

    Args:
        spaces: The fields' spaces, on one mesh.
        root: The rank of the mesh that gets the results. On the others they are empty.

    Attributes:
        points: The nodes.
        cells: The nodes of each small cell.
        vtk_type: VTK's number for the cells' shape.
    """

    def __init__(self, spaces: Sequence[fem.FunctionSpace], root: int) -> None:
        self._mesh = spaces[0].mesh
        self._root = root
        self._cell = self._mesh.basix_cell()
        if self._cell.name not in _VTK_TYPES:
            raise ValueError(f"fields on {self._cell.name} cells cannot be written")
        elements = [space.ufl_element() for space in spaces]
        shape_degree = self._mesh.ufl_domain().ufl_coordinate_element().embedded_superdegree
        self._degree = max(shape_degree, *(element.embedded_superdegree for element in elements))
        self._broken = any(e.sobolev_space.name not in ("H1", "H2", "HInf") for e in elements)
        self._targets: dict[Any, fem.Function] = {}
        self._scalar = scalar = self._target(None).function_space
        self._map = scalar.dofmap.index_map
        self.points = self._gathered(scalar.tabulate_dof_coordinates()[: self._map.size_local])
        count = self._mesh.topology.index_map(self._mesh.topology.dim).size_local
        nodes = scalar.dofmap.list[:count][:, self._small_cells()]
        numbers = self._map.local_to_global(np.ascontiguousarray(nodes.ravel()))
        self.cells = self._gathered(numbers.reshape(-1, nodes.shape[-1]))
        self.vtk_type = _VTK_TYPES[self._cell.name]
        self._turn_outwards()

    def values(self, field: fem.Function) -> Array:
        """Return a field at the nodes, with a column per component."""
        element = field.function_space.ufl_element()
        if element.is_mixed:
            return np.hstack([self.values(field.sub(i)) for i in range(element.num_sub_elements)])
        target = self._target(field)
        if self._mesh.topology.dim < self._mesh.geometry.dim and not has_point_values(
            field.function_space
        ):
            # DOLFINx cannot interpolate such a function on a surface, but it can an expression.
            points = target.function_space.element.interpolation_points
            target.interpolate(compile_expression(field, points))
        else:
            target.interpolate(field)
        dofmap = target.function_space.dofmap
        values = np.zeros((self._map.size_local + self._map.num_ghosts, dofmap.bs))
        values[self._scalar.dofmap.list] = target.x.array.reshape(-1, dofmap.bs)[dofmap.list]
        if element.is_symmetric:
            values = values[:, field_of_component(target.function_space)]
        return self._gathered(values[: self._map.size_local])

    def _target(self, like: fem.Function | None) -> fem.Function:
        element = lagrange_element(self._cell, self._degree, like, discontinuous=self._broken)
        if element not in self._targets:
            self._targets[element] = fem.Function(fem.functionspace(self._mesh, element))
        return self._targets[element]

    def _small_cells(self) -> Indices:
        """Cut the reference cell along its nodes, and return the nodes of each piece."""
        degree = self._degree
        dimension = self._mesh.topology.dim
        lattice = np.rint(self._scalar.element.interpolation_points * degree).astype(int)
        number = {tuple(point): n for n, point in enumerate(lattice.tolist())}
        origins = np.array(list(itertools.product(range(degree), repeat=dimension)))
        if self._cell.name in _BOXES:
            pieces = [origin + _BOXES[self._cell.name] for origin in origins]
        else:  # Freudenthal's cut of a cube, sheared so that one of its simplices is the cell
            steps = np.eye(dimension, dtype=int)
            paths = [
                np.cumsum([0 * steps[0], *order], axis=0) for order in itertools.permutations(steps)
            ]
            pieces = [-np.diff(origin + path, append=0) for origin in origins for path in paths]
            pieces = [piece for piece in pieces if piece.min() >= 0]
        return np.array([[number[tuple(point)] for point in piece.tolist()] for piece in pieces])

    def _turn_outwards(self) -> None:
        """Mirror the cells that are inside out, which VTK would give a negative volume."""
        dimension = self._mesh.topology.dim
        neighbours, mirrored = _MIRRORS[self._cell.name]
        edges = self.points[self.cells[:, neighbours]] - self.points[self.cells[:, :1]]
        if dimension == self._mesh.geometry.dim:
            inverted = np.linalg.det(edges[:, :, :dimension]) < 0
            self.cells[inverted] = self.cells[inverted][:, mirrored]

    def _gathered(self, rows: np.ndarray) -> np.ndarray:
        pieces = unlimited(self._mesh.comm).gather(rows, root=self._root)
        return np.concatenate(pieces or [rows[:0]])


def lagrange_element(
    cell: basix.CellType, degree: int, like: fem.Function | None, *, discontinuous: bool
) -> Any:
    """Return an element with evenly spaced nodes, for a scalar or for ``like``'s values."""
    symmetric = like is not None and like.ufl_element().is_symmetric
    return basix.ufl.element(
        "Lagrange",
        cell,
        degree,
        lagrange_variant=basix.LagrangeVariant.equispaced,
        discontinuous=discontinuous,
        shape=None if like is None else tuple(like.ufl_shape) or None,
        symmetry=symmetric or None,
    )
