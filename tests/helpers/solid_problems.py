"""Steps in three dimensions with an unknown field, in SI units, and DOLFINx's own solutions."""

from dataclasses import dataclass

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from ufl import div, dot, dx, grad, inner

import dolfinx_enkf as da

P1 = basix.ufl.element("Lagrange", "tetrahedron", 1)
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
NEWTON = {"snes_linesearch_type": "none", "snes_convergence_test": "skip"}


@dataclass
class Solid:
    """A step ``F(u; u_n, k) = 0``, which some Newton iterations solve."""

    F: ufl.Form
    u: fem.Function
    u_n: fem.Function
    k: fem.Function
    bcs: list
    iterations: int = 2

    def model(self, **options):
        unknown = da.Parameter(self.k, name="k", std=1.0, positive=True, length=0.3)
        return da.Model.from_step(
            self.F, self.u, self.u_n, bcs=self.bcs, dt=1.0, parameters=[unknown], **options
        )

    def fields(self, count, spread):
        """Return the logarithms of some members' coefficients, as the columns of a block."""
        x = self.k.function_space.tabulate_dof_coordinates().T
        waves = np.random.default_rng(0).uniform(-6, 6, (count, 4))
        return 1.4 * spread * np.sin(waves[:, :3] @ x + waves[:, 3:]).T

    def ours(self, model, fields, steps):
        """Return the members' owned values after some steps."""
        block = np.tile(model.unwrap(self.u_n)[:, None], fields.shape[1])
        own = model.layout.slices[-1]
        block[own] = fields[: own.stop - own.start]
        *_, last = model.steps(block, np.arange(steps + 1.0))
        return last[: own.start]

    def plain(self, model, field, steps):
        """Return the same of one member, by Newton's method with MUMPS."""
        options = LU | NEWTON | {"snes_max_it": self.iterations}
        problem = NonlinearProblem(
            self.F, self.u, bcs=self.bcs, petsc_options=options, petsc_options_prefix="solid_"
        )
        start = self.u_n.x.array.copy()
        self.k.x.array[:] = np.exp(field)
        self.u.x.array[:] = start
        for _ in range(steps):
            problem.solve()
            self.u_n.x.array[:] = self.u.x.array
        self.u_n.x.array[:] = start
        self.k.x.array[:] = 1.0
        return self.u.x.array[model.layout.rows[0]].copy()

    def error(self, model, ours, plain):
        """Return the largest difference in any field, as a share of that field's size."""
        fields = model.on_mesh.field_of_state[: len(plain)]
        sizes = np.zeros((2, len(model.names)))
        np.maximum.at(sizes[0], fields, np.nan_to_num(np.abs(ours - plain), nan=np.inf))
        np.maximum.at(sizes[1], fields, np.abs(plain))
        gaps, sizes = np.max(model.comm.allgather(sizes), axis=0)
        return np.max(gaps / np.where(sizes > 0, sizes, 1.0))


def parts(comm, cells, element=P1):
    cube = mesh.create_unit_cube(comm, cells, cells, cells)
    V = fem.functionspace(cube, element)
    k = fem.Function(fem.functionspace(cube, P1))
    k.x.array[:] = 1.0
    x = ufl.SpatialCoordinate(cube)
    return fem.Function(V), fem.Function(V), ufl.TestFunction(V), k, x


def held(V, value=0.0, field=None):
    """Return a Dirichlet condition on the face x = 0."""
    facets = mesh.locate_entities_boundary(V.mesh, 2, lambda x: np.isclose(x[0], 0))
    space = V if field is None else V.sub(field).collapse()[0]
    g = fem.Function(space)
    g.x.array[:] = value
    if field is None:
        return [fem.dirichletbc(g, fem.locate_dofs_topological(V, 2, facets))]
    dofs = fem.locate_dofs_topological((V.sub(field), space), 2, facets)
    return [fem.dirichletbc(g, dofs, V.sub(field))]


def contrast(comm, cells, factor=1e6):
    """Groundwater in clay, with lenses of gravel that touch no wall."""
    p, p_n, v, k, x = parts(comm, cells)
    lenses = fem.Function(fem.functionspace(k.function_space.mesh, ("DG", 0)))
    lenses.interpolate(lambda x: np.where((np.sin(4 * np.pi * x) < 0).all(axis=0), factor, 1.0))
    F = (1e-13 * (p - p_n) - 1e-7 * x[1]) * v * dx + 1e-12 * k * lenses * dot(grad(p), grad(v)) * dx
    p_n.x.array[:] = 1e5
    return Solid(F, p, p_n, k, held(p.function_space, 1e5))


def convection(comm, cells, peclet=100.0):
    """A tracer in a swirling flow, with no stabilisation."""
    c, c_n, v, k, x = parts(comm, cells)
    flow = ufl.as_vector([1.0, 0.5 - x[2], x[1] - 0.5])
    F = (c - c_n + dot(flow, grad(c)) - 1e-9 * x[1]) * v * dx
    return Solid(F + k / peclet * dot(grad(c), grad(v)) * dx, c, c_n, k, held(c.function_space))


def mixed_scales(comm, cells, feedback=1.0):
    """A temperature of 300 K and a mole fraction of 1e-9, whose equation has the other sign."""
    u, u_n, _, k, x = parts(comm, cells, basix.ufl.mixed_element([P1, P1]))
    (T, c), (T_n, c_n), (v, w) = ufl.split(u), ufl.split(u_n), ufl.TestFunctions(u.function_space)
    F = 1e3 * ((T - T_n - 30 * x[1] - feedback * 1e9 * c) * v + k * dot(grad(T), grad(v))) * dx
    F -= ((c - c_n + 1e9 * c * c - 1e-9 * T / 300) * w + 0.1 * k * dot(grad(c), grad(w))) * dx
    u_n.sub(0).interpolate(lambda x: 300 + 0 * x[0])
    u_n.x.scatter_forward()
    return Solid(F, u, u_n, k, held(u.function_space, 300.0, 0), 7)


def elasticity(comm, cells, poisson=0.3, degree=1):
    """A steel block that swings under its own weight."""
    element = basix.ufl.element("Lagrange", "tetrahedron", degree, shape=(3,))
    u, u_n, v, k, x = parts(comm, cells, element)
    work = inner(ufl.sym(grad(u)), grad(v)) + poisson / (1 - 2 * poisson) * div(u) * div(v)
    F = (8e9 * dot(u - u_n, v) + 8e4 * (v[2] + x[2] * v[1])) * dx + 1.6e11 * k * work * dx
    return Solid(F, u, u_n, k, held(u.function_space))


def stokes(comm, cells):
    """A saddle point: ice that creeps, with Taylor-Hood elements."""
    velocity = basix.ufl.element("Lagrange", "tetrahedron", 2, shape=(3,))
    w, w_n, _, k, x = parts(comm, cells, basix.ufl.mixed_element([velocity, P1]))
    (u, p), (u_n, _), (v, q) = ufl.split(w), ufl.split(w_n), ufl.TestFunctions(w.function_space)
    F = (1e13 * dot(u - u_n, v) + 1e13 * k * inner(grad(u), grad(v)) + 9e3 * x[1] * v[2]) * dx
    return Solid(F - (p * div(v) + q * div(u)) * dx, w, w_n, k, held(w.function_space, 0.0, 0))


def eddy_currents(comm, cells):
    """An equation in the curl, whose gradients plain multigrid cannot reach."""
    a, a_n, v, k, x = parts(comm, cells, basix.ufl.element("N1curl", "tetrahedron", 1))
    F = (1e-3 * dot(a - a_n, v) + k * dot(ufl.curl(a), ufl.curl(v)) - 1e-3 * x[1] * v[2]) * dx
    return Solid(F, a, a_n, k, held(a.function_space))


def discontinuous(comm, cells):
    """Diffusion by interior penalties."""
    u, u_n, v, k, x = parts(comm, cells, basix.ufl.element("DG", "tetrahedron", 1))
    n = ufl.FacetNormal(u.function_space.mesh)
    jump_u, jump_v = ufl.jump(u, n), ufl.jump(v, n)
    fluxes = dot(ufl.avg(grad(u)), jump_v) + dot(ufl.avg(grad(v)), jump_u)
    F = (u - u_n - x[0]) * v * dx + k * dot(grad(u), grad(v)) * dx
    F += ufl.avg(k) * (20 * cells * dot(jump_u, jump_v) - fluxes) * ufl.dS
    return Solid(F, u, u_n, k, [])
