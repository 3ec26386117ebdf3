"""The same meshes in other units and at other origins."""

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_enkf as da

# A size, and where the origin goes.
PLACES = {
    "plain": (1.0, (0.0, 0.0, 0.0)),
    "100 nm": (1e-7, (0.0, 0.0, 0.0)),
    "10,000 km": (1e7, (0.0, 0.0, 0.0)),
    "UTM": (0.3, (612345.6, 5712345.7, 321.0)),
}
DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


def placed(points, place):
    """Move points, given as rows, from the unit box to a place."""
    size, origin = PLACES[place]
    points = np.asarray(points, dtype=float)
    return size * points + origin[: points.shape[1]]


def unplaced(x, place):
    """Undo that for the coordinates that DOLFINx gives to a function."""
    size, origin = PLACES[place]
    return (x - np.array(origin)[:, None]) / size


def box(cell, count, place="plain", *, bend=None, degree=1, comm=MPI.COMM_WORLD):
    """Return the unit box, cut into cells of a degree, whose points ``bend`` may move."""
    kind = mesh.CellType[cell]
    make = {
        1: lambda: mesh.create_unit_interval(MPI.COMM_SELF, count),
        2: lambda: mesh.create_unit_square(MPI.COMM_SELF, count, count, kind),
        3: lambda: mesh.create_unit_cube(MPI.COMM_SELF, count, count, count, kind),
    }
    variant = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("Lagrange", cell, degree, lagrange_variant=variant)
    space = fem.functionspace(make[DIMENSIONS[cell]](), element)
    points = space.tabulate_dof_coordinates()[:, : DIMENSIONS[cell]]
    points = placed(points if bend is None else bend(points), place)
    cells = space.dofmap.list.astype(np.int64)
    domain = ufl.Mesh(basix.ufl.blocked_element(element, (points.shape[1],)))
    mine = slice(None if comm.rank == 0 else 0)
    return mesh.create_mesh(comm, cells[mine], domain, points[mine])


def still(msh, element):
    """Return a model whose state never changes."""
    u = fem.Function(fem.functionspace(msh, element))
    return da.Model.from_solver(u, lambda t, dt: None, dt=1.0)


def state_of(model, function):
    """Return a block with one member, which interpolates a function."""
    u = fem.Function(model.function_space)
    u.interpolate(function)
    return model.unwrap(u)[:, None]
