"""Evaluate a function on a regular grid, whatever its space and however its mesh is cut up."""

import numpy as np
from dolfinx import fem, geometry

from dolfinx_enkf import checks
from dolfinx_enkf.parallel import Array, total
from dolfinx_enkf.pde.kernels.tabulate import bounding_box

AXES = "xyz"


def sample(
    function: fem.Function, *, plane: tuple[str, float] | None = None, points: int = 90_000
) -> tuple[list[Array], Array]:
    """Return the axes of a grid and a function's values on it, on every rank of its mesh.

    The values suit ``plot(*axes, values)`` in 1D, and ``pcolormesh(*axes, values)`` otherwise.
    They are NaN outside the mesh. A vector or tensor gives its magnitude.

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
    sums = np.zeros((2, len(where)))
    if len(mesh.geometry.x):
        tree = geometry.bb_tree(mesh, mesh.topology.dim, padding=1e-12 * np.ptp(mesh.geometry.x))
        near = geometry.compute_collisions_points(tree, where)
        cells = geometry.compute_colliding_cells(mesh, near, where)
        found = np.flatnonzero(np.diff(cells.offsets))
        if len(found):
            values = function.eval(where[found], cells.array[cells.offsets[found]])
            values = values.reshape(len(found), -1)
            sums[0, found] = (
                values[:, 0] if values.shape[1] == 1 else np.linalg.norm(values, axis=1)
            )
            sums[1, found] = 1
    values, counts = total(mesh.comm, sums)
    return np.where(counts > 0, values / np.maximum(counts, 1), np.nan)
