"""Evaluate a function on a regular grid, whatever its space and however its mesh is cut up."""

import numpy as np
from dolfinx import fem

from dolfinx_enkf import checks
from dolfinx_enkf.io.output.nodes import lagrange_element
from dolfinx_enkf.parallel import Array, Indices, total
from dolfinx_enkf.pde.fields import field_of_component
from dolfinx_enkf.pde.kernels.tabulate import bounding_box
from dolfinx_enkf.pde.search import Search
from dolfinx_enkf.pde.solvers.linear import cell_dofs

AXES = "xyz"


def sample(
    function: fem.Function, *, plane: tuple[str, float] | None = None, points: int = 90_000
) -> tuple[list[Array], Array]:
    """Return the axes of a grid and a function's values on it, on every rank of its mesh.

    The values suit ``plot(*axes, values)`` in 1D, and ``pcolormesh(*axes, values)`` otherwise.
    They are NaN outside the mesh. A vector or tensor gives its magnitude. A field at quadrature
    points gives its mean over each cell.

    Args:
        function: A function, or a part of one such as ``estimate.mean.sub(0)``.
        plane: In 3D, the slice, such as ``("y", 0.5)``. By default the middle in ``z``.
        points: About how many points the grid has, up to four million. A line has at most 2000.
    """
    if not isinstance(function, fem.Function):
        raise ValueError(f"a field must be a fem.Function, got {type(function).__name__}")
    if function.function_space.ufl_element().is_mixed:
        raise ValueError("choose one field of a mixed function, such as function.sub(0)")
    mesh = function.function_space.mesh
    points = checks.whole("points", points, 4, 4_000_000)
    dimension = mesh.geometry.dim
    if mesh.topology.dim != dimension:
        raise ValueError("a field on a curved surface or line cannot be plotted: use ParaView")
    low, high = bounding_box(mesh)
    shown = shown_axes(dimension, plane)
    place = (low + high) / 2
    if plane is not None and dimension == 3:
        normal = AXES.index(plane[0])
        place[normal] = checks.within(
            f"the plane's {plane[0]}", plane[1], low[normal], high[normal]
        )
    lengths = (high - low)[shown]
    counts = np.sqrt(points * lengths**2 / lengths.prod()) if dimension > 1 else [points]
    axes = [
        low[axis] + length * (np.arange(count) + 0.5) / count
        for axis, length, count in zip(
            shown, lengths, np.clip(counts, min(points, 20), 2000).astype(int), strict=True
        )
    ]
    grids = np.meshgrid(*axes)
    where = np.tile(place, (grids[0].size, 1))
    where[:, shown] = np.column_stack([grid.ravel() for grid in grids])
    return axes, _evaluate(function, where).reshape(grids[0].shape)


def shown_axes(dimension: int, plane: tuple[str, float] | None) -> list[int]:
    """Return the directions that a plot shows."""
    if plane is not None and (len(plane) != 2 or plane[0] not in tuple(AXES)):
        raise ValueError(f"plane must be an axis and a place, such as ('z', 0.5), got {plane!r}")
    hidden = AXES.index(plane[0]) if plane is not None and dimension == 3 else 2
    return [axis for axis in range(dimension) if axis != hidden]


def _evaluate(function: fem.Function, where: Array) -> Array:
    mesh = function.function_space.mesh
    search = Search(mesh)
    found = search.find(where)
    components = _components(
        function, found.cells, search.reference(found.cells, where[found.numbers])
    )
    values = np.zeros(len(where))
    scalar = components.shape[1] == 1
    values[found.numbers] = components[:, 0] if scalar else np.linalg.norm(components, axis=1)
    values = total(mesh.comm, values)
    values[found.missing] = np.nan
    return values


def _components(function: fem.Function, cells: Indices, reference: Array) -> Array:
    """Return a function's components at one point of each cell, given in the reference cell.

    ``Function.eval`` would pull the points back again with an absolute tolerance, and it ends the
    process if the element has no basis.
    """
    space = function.function_space
    element = space.ufl_element()
    if element.is_quadrature:
        weights = np.tile(element.custom_quadrature()[1], (len(cells), 1))
        weights /= weights.sum(axis=1, keepdims=True)
    elif element.is_real:
        weights = np.ones((len(cells), 1))
    else:
        degree = element.embedded_superdegree
        nodal = lagrange_element(space.mesh.basix_cell(), degree, function, discontinuous=True)
        copy = fem.Function(fem.functionspace(space.mesh, nodal))
        copy.interpolate(function)
        function, space = copy, copy.function_space
        weights = np.empty((0, space.dofmap.list.shape[1]))
        if len(cells):
            weights = nodal.basix_element.tabulate(0, reference)[0, :, :, 0]
    dofs = cell_dofs(space)[cells]
    nodes = weights.shape[1]
    by_node = function.x.array[dofs].reshape(len(cells), nodes, dofs.shape[1] // nodes)
    values = np.einsum("pn,pnc->pc", weights, by_node)
    return np.asarray(values[:, field_of_component(space)] if element.is_symmetric else values)
