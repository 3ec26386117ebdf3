"""Small problems of many kinds, and the loop that a user would write to solve them."""

import functools
from dataclasses import dataclass, field
from itertools import pairwise

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from ufl import avg, div, dot, dS, ds, dx, grad, inner, jump

import dolfinx_enkf as da

WORLD = MPI.COMM_WORLD
QUADRILATERAL, HEXAHEDRON = mesh.CellType.quadrilateral, mesh.CellType.hexahedron


@dataclass
class Case:
    """The arguments of a model."""

    F: ufl.Form
    u: fem.Function
    u_t: fem.Function
    options: dict = field(default_factory=dict)

    def model(self, **options):
        return da.Model(self.F, self.u, self.u_t, **{"dt": 0.05, **self.options, **options})


def unknowns(domain, element):
    V = fem.functionspace(domain, element)
    return V, fem.Function(V), fem.Function(V), ufl.TestFunction(V)


def mixed(domain, *elements):
    """Return a mixed element, from a (family, degree) or (family, degree, shape) for each field."""
    cell = domain.basix_cell()
    parts = [
        basix.ufl.element(family, cell, degree, shape=shape[0] if shape else None)
        for family, degree, *shape in elements
    ]
    return basix.ufl.mixed_element(parts)


def facets(domain, where=lambda x: np.full(x.shape[1], True)):
    dimension = domain.topology.dim
    domain.topology.create_connectivity(dimension - 1, dimension)
    return mesh.locate_entities_boundary(domain, dimension - 1, where)


def wall(value, space, *where):
    """Return a Dirichlet condition on a space or on one of its parts."""
    sides = space.mesh.topology.dim - 1, facets(space.mesh, *where)
    if not isinstance(value, fem.Function):
        return fem.dirichletbc(value, fem.locate_dofs_topological(space, *sides), space)
    if value.function_space == space:
        return fem.dirichletbc(value, fem.locate_dofs_topological(space, *sides))
    dofs = fem.locate_dofs_topological((space, value.function_space), *sides)
    return fem.dirichletbc(value, dofs, space)


def filled(space, *values):
    """Return a function with a callable for each field, or one for the whole space."""
    function = fem.Function(space)
    for number, value in enumerate(values):
        (function if len(values) == 1 else function.sub(number)).interpolate(value)
    function.x.scatter_forward()
    return function


def smooth(space, phase=0.0):
    """Return a function between 0.2 and 0.8 in every component."""

    def wave(count, shift):
        return lambda x: [
            0.5 + 0.3 * np.sin(3 * x[0] + 2 * x[1] - x[2] + k + shift + phase) for k in range(count)
        ]

    is_mixed = space.ufl_element().is_mixed
    parts = [space.sub(i) for i in range(space.num_sub_spaces)] if is_mixed else [space]
    waves = [wave(int(np.prod(part.value_shape)), 2 * i) for i, part in enumerate(parts)]
    return filled(space, *(lambda x, w=w: np.array(w(x)) for w in waves))


def integral(form):
    return form.ufl_domain().ufl_cargo().comm.allreduce(fem.assemble_scalar(fem.form(form)))


def largest(comm, values):
    return comm.allreduce(float(np.abs(values).max(initial=0.0)), MPI.MAX)


def newton_loop(model, u0, t0, t1):
    """Step a model's form with DOLFINx alone."""
    V, theta = model.function_space, model.theta
    new, old, boundary = (fem.Function(V) for _ in range(3))
    new.x.array[:] = u0.x.array
    times = np.linspace(t0, t1, round((t1 - t0) / model.dt) + 1)
    h = fem.Constant(V.mesh, times[1] - times[0])
    # The stage is the unknown, so that FFCx picks the quadrature rules that it picks for F.
    stage = fem.Function(V)
    F = ufl.replace(model.F, {model.u: stage, model.u_t: (stage - old) / (theta * h)})
    dofs = np.unique(np.concatenate([[], *(bc.dof_indices()[0] for bc in model.bcs)]))
    problem = NonlinearProblem(
        F,
        stage,
        bcs=[fem.dirichletbc(boundary, [dofs.astype(np.int32)] * 2, V)],
        petsc_options_prefix="reference_",
        petsc_options={
            "snes_rtol": 1e-12,
            "snes_stol": 1e-12,
            "snes_error_if_not_converged": True,
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
        },
    )
    for start, end in pairwise(times):
        old.x.array[:] = stage.x.array[:] = new.x.array
        model.problem.set_time(end)
        for bc in model.bcs:
            bc.set(boundary.x.array)
        boundary.x.array[:] = theta * boundary.x.array + (1 - theta) * old.x.array
        model.problem.set_time(start + theta * (end - start))
        problem.solve()
        new.x.array[:] = old.x.array + (stage.x.array - old.x.array) / theta
    return new


def cubic(cells=8, comm=WORLD, **partition):
    """A rod with constants for its conductivity and reaction, a source, and a clock."""
    domain = mesh.create_unit_interval(comm, cells, **partition)
    V, u, u_t, v = unknowns(domain, ("Lagrange", 1))
    t, k, c = (fem.Constant(domain, value) for value in (0.0, 1.0, 1.0))
    f, g = fem.Function(V), fem.Function(V)
    F = (u_t + c * u**3 - f) * v * dx + k * dot(grad(u), grad(v)) * dx
    case = Case(F, u, u_t, {"bcs": [wall(g, V)], "time": t})
    case.k, case.c, case.f, case.g = k, c, f, g
    return case


def tagged(comm=WORLD):
    """Quadrilaterals with subdomains, Neumann, Robin and radiation terms, and moving data."""
    domain = mesh.create_unit_square(comm, 4, 3, QUADRILATERAL)
    V, u, u_t, v = unknowns(domain, ("Lagrange", 2))
    t, x, g = fem.Constant(domain, 0.0), ufl.SpatialCoordinate(domain), fem.Function(V)
    cells = np.arange(len(V.dofmap.list), dtype=np.int32)
    domain.topology.create_connectivity(2, 2)
    halves = 1 + (mesh.compute_midpoints(domain, 2, cells)[:, 0] > 0.5).astype(np.int32)
    sides = facets(domain)
    top = 1 + np.isclose(mesh.compute_midpoints(domain, 1, sides)[:, 1], 1).astype(np.int32)
    dx = ufl.Measure("dx", domain, subdomain_data=mesh.meshtags(domain, 2, cells, halves))
    ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, sides, top))
    F = (u_t - ufl.sin(3 * t) * x[1]) * v * dx + dot(grad(u), grad(v)) * dx(1)
    F += (1 + u**2) * dot(grad(u), grad(v)) * dx(2) + ufl.exp(-1 / (1 + u)) * v * dx((1, 2))
    F += (2 * u - t) * v * ds(1) + (u**4 - 1) * v * ds(2)

    def update(time):
        g.interpolate(lambda x: 0.5 + time * x[1])

    bcs = [wall(g, V, lambda x: np.isclose(x[0], 0))]
    return Case(F, u, u_t, {"bcs": bcs, "time": t, "update": update})


def arrhenius(comm=WORLD):
    """Two species in tetrahedra, with a constant and a field to estimate."""
    domain = mesh.create_unit_cube(comm, 2, 2, 2)
    _, u, u_t, v = unknowns(domain, mixed(domain, ("Lagrange", 1), ("Lagrange", 1)))
    rate = fem.Constant(domain, 2.0)
    k = smooth(fem.functionspace(domain, ("DG", 0)))
    burn = rate * u[0] * ufl.exp(-1 / (1 + u[1]))
    F = (dot(u_t, v) + k * inner(grad(u), grad(v)) + burn * (v[0] - v[1])) * dx(degree=2)
    parameters = [
        da.Parameter(rate, name="rate", std=0.5),
        da.Parameter(k, name="k", std=0.3, positive=True, length=0.5),
    ]
    return Case(F, u, u_t, {"parameters": parameters})


def upwind(comm=WORLD):
    """Discontinuous Burgers, with a conditional flux and an interior penalty."""
    domain = mesh.create_unit_square(comm, 3, 3, ghost_mode=mesh.GhostMode.shared_facet)
    _, u, u_t, v = unknowns(domain, ("DG", 1))
    n, h = ufl.FacetNormal(domain), ufl.CellDiameter(domain)
    b = ufl.as_vector([1.0, 0.4])
    speed = dot(b, n("+"))
    flux = speed * ufl.conditional(speed * avg(u) > 0, u("+"), u("-")) ** 2 / 2
    F = (u_t * v - u**2 / 2 * dot(b, grad(v))) * dx + flux * jump(v) * dS
    F += ufl.max_value(dot(b, n) * u, 0) * u / 2 * v * ds + 0.1 / avg(h) * jump(u) * jump(v) * dS
    return Case(F, u, u_t)


def navier_stokes(comm=WORLD, cells=4, pinned=True):
    """Taylor-Hood elements, with the Taylor-Green vortex on the boundary."""
    domain = mesh.create_unit_square(comm, cells, cells)
    W, w, w_t, _ = unknowns(domain, mixed(domain, ("Lagrange", 2, (2,)), ("Lagrange", 1)))
    (u, p), (u_t, _), (v, q) = ufl.split(w), ufl.split(w_t), ufl.TestFunctions(W)
    F = (dot(u_t + grad(u) * u, v) + 0.5 * inner(grad(u), grad(v)) - p * div(v) - div(u) * q) * dx
    g, pin = (fem.Function(W.sub(i).collapse()[0]) for i in range(2))

    def velocity(t):
        return lambda x: (
            np.exp(-t) * np.array([np.cos(x[0]) * np.sin(x[1]), -np.sin(x[0]) * np.cos(x[1])])
        )

    def pressure(t):
        return lambda x: -np.exp(-2 * t) * (np.cos(2 * x[0]) + np.cos(2 * x[1])) / 4

    def update(t):
        g.interpolate(velocity(t))
        pin.interpolate(pressure(t))

    corner = fem.locate_dofs_geometrical(
        (W.sub(1), pin.function_space), lambda x: np.isclose(x[0] + x[1], 0)
    )
    bcs = [wall(g, W.sub(0))] + pinned * [fem.dirichletbc(pin, corner, W.sub(1))]
    case = Case(F, w, w_t, {"bcs": bcs, "update": update, "names": ("velocity", "pressure")})
    case.exact = lambda t: filled(W, velocity(t), pressure(t))
    return case


def slaved(comm=WORLD):
    """A charge and its potential, which has a moving value on the boundary."""
    domain = mesh.create_unit_interval(comm, 8)
    V, u, u_t, v = unknowns(domain, ("Lagrange", 2, (2,)))
    voltage = fem.Constant(domain, 0.0)
    F = (u_t[0] * v[0] + (u[0].dx(0) + u[0] * u[1].dx(0)) * v[0].dx(0) - u[1] * v[0]) * dx
    F += (u[1].dx(0) * v[1].dx(0) - u[0] * v[1]) * dx

    def update(t):
        voltage.value = 2 + t

    return Case(F, u, u_t, {"bcs": [wall(voltage, V.sub(1))], "update": update})


def capacity(comm=WORLD):
    """A time derivative inside a nonlinear term, with powers and absolute values."""
    domain = mesh.create_unit_interval(comm, 6)
    _, u, u_t, v = unknowns(domain, ("Lagrange", 3))
    F = ((1 + u**2) * u_t + 0.1 * u_t**3 + abs(u - 0.4) ** 2.5 + 2**u) * v * dx(degree=6)
    F += ufl.sqrt(1 + u.dx(0) ** 2) * u.dx(0) * v.dx(0) * dx(degree=6)
    return Case(F, u, u_t, {"theta": 0.7})


def hexahedra(comm=WORLD):
    """Vector Burgers on distorted hexahedra."""
    domain = mesh.create_unit_cube(comm, 2, 2, 2, HEXAHEDRON)
    domain.geometry.x[:, 0] *= 1 + 0.3 * domain.geometry.x[:, 1]
    V, u, u_t, v = unknowns(domain, ("Lagrange", 1, (3,)))
    F = (dot(u_t + grad(u) * u, v) + inner(grad(u), grad(v))) * dx(degree=3)
    bcs = [wall(np.array([0.5, 0.2, 0.1]), V, lambda x: np.isclose(x[2], 0))]
    return Case(F, u, u_t, {"bcs": bcs, "theta": 1.0})


def dg_tetrahedra(comm=WORLD):
    """Interior facets in three dimensions, where the two sides order their points differently."""
    domain = mesh.create_unit_cube(comm, 2, 1, 1, ghost_mode=mesh.GhostMode.shared_facet)
    _, u, u_t, v = unknowns(domain, ("DG", 1))
    x = ufl.SpatialCoordinate(domain)
    F = (u_t - 5 * x[0] ** 2 * x[1]) * v * dx + (1 + avg(u) ** 2) * jump(u) * jump(v) * dS
    return Case(F, u, u_t)


def lumped(comm=WORLD):
    """A lumped mass matrix, a derivative by a variable, and switches of several kinds."""
    domain = mesh.create_unit_square(comm, 3, 3)
    _, u, u_t, v = unknowns(domain, ("Lagrange", 1))
    x, c = ufl.SpatialCoordinate(domain), ufl.variable(u)
    vertex = dx(scheme="vertex", degree=1)
    either = ufl.Or(ufl.And(u > 0.1, x[0] < 0.45), ufl.Not(u < 2))
    F = (u_t + ufl.diff(c**2 * (1 - c) ** 2, c)) * v * vertex + dot(grad(u), grad(v)) * dx
    F += (ufl.conditional(either, ufl.tanh(u), 1) + ufl.min_value(u, 2) * ufl.ln(2 + u)) * v * dx
    F += (ufl.sign(u + 1) * ufl.erf(u) + ufl.atan(u) * ufl.cos(u)) * v * dx
    return Case(F, u, u_t)


def supg(comm=WORLD):
    """A stabilised test function, second derivatives, and a vector constant to estimate."""
    domain = mesh.create_unit_square(comm, 3, 3)
    _, u, u_t, v = unknowns(domain, ("Lagrange", 2))
    b, h = fem.Constant(domain, (1.0, 0.3)), ufl.CellDiameter(domain)
    strong = u_t + dot(b, grad(u)) - 0.01 * div(grad(u))
    F = ((u_t + dot(b, grad(u))) * v + 0.01 * dot(grad(u), grad(v))) * dx
    F += h / (2 * ufl.sqrt(dot(b, b))) * strong * dot(b, grad(v)) * dx + u * v * ds
    return Case(F, u, u_t, {"parameters": [da.Parameter(b, name="wind", std=0.1)]})


def cahn_hilliard(comm=WORLD):
    """An algebraic equation that is nonlinear."""
    domain = mesh.create_unit_interval(comm, 8)
    _, u, u_t, v = unknowns(domain, mixed(domain, ("Lagrange", 1), ("Lagrange", 1)))
    F = (u_t[0] * v[0] + u[1].dx(0) * v[0].dx(0)) * dx
    F += ((u[1] - u[0] ** 3 + u[0]) * v[1] - 0.05 * u[0].dx(0) * v[1].dx(0)) * dx
    return Case(F, u, u_t)


def switched(comm=WORLD):
    """A boundary term that is nonlinear but has no derivative."""
    domain = mesh.create_unit_interval(comm, 6)
    _, u, u_t, v = unknowns(domain, ("Lagrange", 1))
    F = ((u_t + u**2) * v + u.dx(0) * v.dx(0)) * dx - ufl.conditional(u < 5, 1, 0) * v * ds
    return Case(F, u, u_t)


def curved(comm=WORLD):
    """One triangle with two curved sides."""
    nodes = np.array([[0, 0], [1, 0], [0, 1], [0.6, 0.6], [0, 0.5], [0.5, -0.1]])
    geometry = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)))
    cells = np.arange(6)[None]
    if comm.rank:
        cells, nodes = cells[:0], nodes[:0]
    _, u, u_t, v = unknowns(mesh.create_mesh(comm, cells, geometry, nodes), ("Lagrange", 2))
    return Case(((u_t + u**2) * v + dot(grad(u), grad(v))) * dx, u, u_t)


def symmetric_tensor(comm=WORLD):
    """A field with fewer unknowns than components."""
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2, 2), symmetry=True)
    _, u, u_t, v = unknowns(mesh.create_unit_square(comm, 3, 3), element)
    return Case((inner(u_t + u * u, v) + inner(grad(u), grad(v))) * dx, u, u_t)


def edge_elements(comm=WORLD):
    """Eddy currents with a nonlinear conductivity, which the kernels do not cover."""
    domain = mesh.create_unit_square(comm, 3, 3)
    _, u, u_t, v = unknowns(domain, ("N1curl", 1))
    return Case((dot(u_t + dot(u, u) * u, v) + ufl.curl(u) * ufl.curl(v)) * dx, u, u_t)


@functools.cache
def shared(case):
    """Return a model that tests share, and so must leave as they found it."""
    return case().model()
