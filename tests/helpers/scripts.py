"""Problems as FEniCSx scripts have them, each with its own loop, which knows nothing of us."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem
from ufl import div, dot, dx, grad, inner
from weak_forms import mixed, smooth, wall

import dolfinx_enkf as da

LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
NEWTON = LU | {"snes_rtol": 1e-13, "snes_stol": 1e-13, "snes_error_if_not_converged": True}


@dataclass
class Script:
    """A model, and a loop that advances the functions in ``state`` by one step from a time.

    ``scale`` is the size of the changes that a prior should make, and ``read`` what sensors see.
    """

    model: da.Model
    state: object
    step: Callable[[float, float], None]
    scale: object = 0.1
    read: object = None
    unknown: dict = field(default_factory=dict)

    @property
    def dt(self):
        return 1.0 if self.model.dt == np.inf else self.model.dt

    def run(self, times):
        for start, end in pairwise(times):
            self.step(start, end - start)


def flat(state):
    """Return the functions in a state, which may be a list of lists."""
    if isinstance(state, list):
        return [x for one in state for x in flat(one)]
    return [state]


def copied(state):
    if isinstance(state, list):
        return [copied(one) for one in state]
    return None if state is None else state.copy()


def functions(space, count):
    return [fem.Function(space) for _ in range(count)]


def shift(*chain):
    """Hand each function's values to the one after it."""
    for later, earlier in reversed(list(pairwise(chain))):
        earlier.x.array[:] = later.x.array


def newton(F, u, bcs=(), **options):
    """Return a function that solves. The problem is made on first use."""
    options |= {"petsc_options": NEWTON, "petsc_options_prefix": "script_"}
    problem = functools.cache(lambda: NonlinearProblem(F, u, bcs=list(bcs), **options))
    return lambda: problem().solve()


def linear(a, L, u, bcs=(), **options):
    options |= {"petsc_options": LU, "petsc_options_prefix": "script_"}
    problem = functools.cache(lambda: LinearProblem(a, L, u=u, bcs=list(bcs), **options))
    return lambda: problem().solve()


def west(x):
    return np.isclose(x[0], 0)


def square(comm, cells, degree=1):
    return fem.functionspace(mesh.create_unit_square(comm, cells, cells), ("Lagrange", degree))


def euler(comm, cells):
    """``a == L``, with a moving wall that the start does not meet, and rules that differ."""
    V = square(comm, cells)
    (u_n, g), uh = functions(V, 2), fem.Function(V, name="heat")
    u, v, dt = ufl.TrialFunction(V), ufl.TestFunction(V), 0.02
    x, t = ufl.SpatialCoordinate(V.mesh), fem.Constant(V.mesh, 0.0)
    a = u * v * dx + 0.05 * dt * dot(grad(u), grad(v)) * dx
    L = (u_n + dt * ufl.sin(9 * x[0] + t)) * v * dx
    bcs = [wall(g, V, west)]
    solve = linear(a, L, uh, bcs)

    def update(time):
        g.interpolate(lambda x: 1 + time * x[1])

    def step(time, _):
        t.value = time + dt
        update(time + dt)
        solve()
        shift(uh, u_n)

    shift(smooth(V), u_n)
    model = da.Model.from_step(a == L, uh, u_n, dt=dt, bcs=bcs, time=t, update=update)
    return Script(model, u_n, step)


def crank_nicolson(comm, cells):
    V = square(comm, cells)
    (u, u_n), v, dt = functions(V, 2), ufl.TestFunction(V), 0.02
    k = fem.Constant(V.mesh, 0.03)

    def rest(w):
        return k * (1 + w**2) * dot(grad(w), grad(v)) + (w**3 - w) * v

    F = ((u - u_n) / dt * v + (rest(u) + rest(u_n)) / 2) * dx
    solve = newton(F, u)
    shift(smooth(V), u_n)
    unknown = da.Parameter(k, name="k", std=0.3, positive=True)
    model = da.Model.from_step(F, u, u_n, dt=dt, parameters=[unknown])
    return Script(model, u_n, lambda *_: (solve(), shift(u, u_n)), unknown={"k": k})


def bdf2(comm, cells):
    """With an extrapolated reaction, and a moving wall."""
    V = square(comm, cells)
    (u, u_n, u_nn), v, dt = functions(V, 3), ufl.TestFunction(V), 0.02
    g = fem.Constant(V.mesh, 0.5)
    star = 2 * u_n - u_nn
    F = ((3 * u - 4 * u_n + u_nn) / (2 * dt) - 3 * star * (1 - u)) * v * dx
    F += 0.03 * dot(grad(u), grad(v)) * dx
    bcs = [wall(g, V, west)]
    solve = newton(F, u, bcs)

    def update(time):
        g.value = 0.5 + 0.3 * np.sin(5 * time)

    shift(smooth(V), u_n)
    shift(smooth(V, 0.02), u_nn)
    model = da.Model.from_step(F, u, [u_n, u_nn], dt=dt, bcs=bcs, update=update)
    return Script(model, [u_n, u_nn], lambda t, _: (update(t + dt), solve(), shift(u, u_n, u_nn)))


def enthalpy(T):
    return 2e6 * (T - 273.15) + 3e7 * ufl.tanh(T - 273.15)


def stefan(comm, cells):
    """Melting, in SI units, with a storage term that conserves heat."""
    V = square(comm, cells)
    (T, T_n), v, dt = functions(V, 2), ufl.TestFunction(V), 2e4
    F = ((enthalpy(T) - enthalpy(T_n)) / dt * v + 2.0 * dot(grad(T), grad(v))) * dx(degree=4)
    solve = newton(F, T)
    T_n.x.array[:] = T.x.array[:] = 271.5 + 4 * smooth(V).x.array
    model = da.Model.from_step(F, T, T_n, dt=dt)
    return Script(model, T_n, lambda *_: (solve(), shift(T, T_n)), scale=0.2)


def leapfrog(comm, cells):
    V = square(comm, cells)
    (uh, u_n, u_nn), u, v = functions(V, 3), ufl.TrialFunction(V), ufl.TestFunction(V)
    dt = 0.2 / cells
    F = (u - 2 * u_n + u_nn) * v * dx + dt**2 * dot(grad(u_n), grad(v)) * dx
    solve = linear(ufl.lhs(F), ufl.rhs(F), uh)
    shift(smooth(V), u_n)
    shift(smooth(V, 0.02), u_nn)
    model = da.Model.from_step(F, uh, [u_n, u_nn], dt=dt)
    return Script(model, [u_n, u_nn], lambda *_: (solve(), shift(uh, u_n, u_nn)))


def channel(comm, cells):
    """Blocked Navier-Stokes by BDF2, with lagged advection and no earlier pressure."""
    Q = square(comm, cells)
    V = fem.functionspace(Q.mesh, ("Lagrange", 2, (2,)))
    W, dt = ufl.MixedFunctionSpace(V, Q), 0.02
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    (uh, u_n, u_nn, inflow), ph = functions(V, 4), fem.Function(Q)
    inflow.interpolate(lambda x: (4 * x[1] * (1 - x[1]), 0 * x[0]))
    a = (1.5 / dt * dot(u, v) + dot(grad(u) * u_n, v) + 0.05 * inner(grad(u), grad(v))) * dx
    a += -(p * div(v) + q * div(u)) * dx
    L = dot(2 * u_n - 0.5 * u_nn, v) / dt * dx + fem.Constant(Q.mesh, 0.0) * q * dx
    bcs = [wall(inflow, V, lambda x: (x[0] < 1 - 1e-9) | np.isclose(x[1] * (1 - x[1]), 0))]
    solve = linear(ufl.extract_blocks(a), ufl.extract_blocks(L), [uh, ph], bcs, kind="mpi")
    shift(inflow, u_n)
    shift(inflow, u_nn)
    u_n.x.array[:] *= 1 + 0.1 * smooth(V).x.array
    model = da.Model.from_step(a == L, [uh, ph], [[u_n], [u_nn]], dt=dt, bcs=bcs)
    state = [[u_n, ph], [u_nn, None]]
    return Script(model, state, lambda *_: (solve(), shift(uh, u_n, u_nn)), [0.1, 0.0], uh)


def phases(comm, cells):
    """Cahn-Hilliard as a step, whose earlier state is read through views."""
    domain = mesh.create_unit_square(comm, cells, cells)
    W = fem.functionspace(domain, mixed(domain, ("Lagrange", 1), ("Lagrange", 1)))
    (w, w_n), (q, v), dt = functions(W, 2), ufl.TestFunctions(W), 2e-3
    (c, mu), (c_n, mu_n) = ufl.split(w), w_n.split()
    F = ((c - c_n) * q + dt * dot(grad(0.6 * mu + 0.4 * mu_n), grad(q))) * dx
    F += ((mu - c**3 + c) * v - 0.02 * dot(grad(c), grad(v))) * dx
    solve = newton(F, w)
    shift(smooth(W), w_n)
    model = da.Model.from_step(F, w, w_n, dt=dt)
    return Script(model, w_n, lambda *_: (solve(), shift(w, w_n)), [0.1, 0.0], w[0])


def cahn_hilliard(comm, cells):
    """The same with a time derivative, as a list of residuals."""
    V = square(comm, cells)
    Q, dt = V.clone(), 2e-3
    (c, c_t, c_n), mu = functions(V, 3), fem.Function(Q)
    q, v = ufl.TestFunction(V), ufl.TestFunction(Q)
    F = [
        (c_t * q + dot(grad(mu), grad(q))) * dx,
        ((mu - c**3 + c) * v - 0.02 * dot(grad(c), grad(v))) * dx,
    ]
    solve = newton([ufl.replace(F[0], {c_t: (c - c_n) / dt}), F[1]], [c, mu], kind="mpi")
    shift(smooth(V), c_n)
    model = da.Model(F, [c, mu], [c_t, None], dt=dt, theta=1)
    return Script(model, [c_n, mu], lambda *_: (solve(), shift(c, c_n)), read=c)


def darcy(comm, cells):
    """A tracer in a flow whose head follows from an unknown conductivity and an unknown inflow."""
    domain = mesh.create_unit_square(comm, cells, cells)
    W = fem.functionspace(domain, mixed(domain, ("Lagrange", 1), ("Lagrange", 1)))
    (w, w_t, w_n), (v, q), dt = functions(W, 3), ufl.TestFunctions(W), 0.02
    (c, h), x = ufl.split(w), ufl.SpatialCoordinate(domain)
    k, head = fem.Constant(domain, 0.5), fem.Constant(domain, 1.0)
    flux = -(0.5 + k * x[1]) * grad(h)
    F = ((w_t[0] + dot(flux, grad(c))) * v + 0.05 * dot(grad(c), grad(v)) - dot(flux, grad(q))) * dx
    bcs = [wall(head, W.sub(1), west), wall(0.0, W.sub(1), lambda x: np.isclose(x[0], 1))]
    solve = newton(ufl.replace(F, {w_t: (w - w_n) / dt}), w, bcs)
    shift(smooth(W), w_n)
    unknown = {"k": k, "head": head}
    parameters = [da.Parameter(x, name=name, std=0.1) for name, x in unknown.items()]
    model = da.Model(F, w, w_t, bcs=bcs, dt=dt, theta=1, parameters=parameters)
    return Script(model, w_n, lambda *_: (solve(), shift(w, w_n)), unknown=unknown)


def beam(comm, cells):
    """Damped elastodynamics in SI units, beside Newmark's method of average acceleration."""
    domain = mesh.create_unit_square(comm, cells, cells)
    V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    (u, u_t, u_tt, d, d_n, v_n, a_n), v, dt = functions(V, 7), ufl.TestFunction(V), 1e-5

    def form(x, rate, acceleration):
        strain = ufl.sym(grad(x))
        stress = 1.6e11 * strain + 1.2e11 * ufl.tr(strain) * ufl.Identity(2)
        return (7800 * dot(acceleration + 500 * rate, v) + inner(stress, grad(v))) * dx

    bcs = [wall(np.zeros(2), V, west)]
    a = 4 / dt**2 * (d - d_n - dt * v_n) - a_n
    first = newton(form(d_n, v_n, a_n), a_n, bcs)
    solve = newton(form(d, v_n + dt / 2 * (a_n + a), a), d, bcs)

    def step(time, _):
        if not time:
            first()
        solve()
        new = 4 / dt**2 * (d.x.array - d_n.x.array - dt * v_n.x.array) - a_n.x.array
        v_n.x.array[:] += dt / 2 * (a_n.x.array + new)
        a_n.x.array[:] = new
        shift(d, d_n)

    d_n.interpolate(lambda x: (1e-4 * x[0] * x[1], 1e-4 * x[0] ** 2))
    v_n.interpolate(lambda x: (0 * x[0], 0.3 * x[0]))
    model = da.Model(form(u, u_t, u_tt), u, u_t, u_tt=u_tt, bcs=bcs, dt=dt)
    return Script(model, [d_n, v_n], step, scale=2e-5)


def sine_gordon(comm, cells):
    """A nonlinear wave with a shaken wall, beside the midpoint rule."""
    V = square(comm, cells)
    (u, u_tt, d, d_n, v_n), v, dt = functions(V, 5), ufl.TestFunction(V), 0.02
    g = fem.Constant(V.mesh, 0.0)
    F = ((u_tt + 4 * ufl.sin(u)) * v + dot(grad(u), grad(v))) * dx
    bcs = [wall(g, V, west)]
    middle = {u: (d + d_n) / 2, u_tt: 2 * (d - d_n - dt * v_n) / dt**2}
    solve = newton(ufl.replace(F, middle), d, bcs)

    def update(time):
        g.value = 0.2 * (1 - np.cos(6 * time))

    def step(time, _):
        update(time + dt)
        solve()
        v_n.x.array[:] = 2 * (d.x.array - d_n.x.array) / dt - v_n.x.array
        shift(d, d_n)

    d_n.interpolate(lambda x: x[0] * np.cos(2 * x[1]))
    model = da.Model(F, u, u_tt=u_tt, bcs=bcs, dt=dt, update=update)
    return Script(model, [d_n, v_n], step)


def steady(comm, cells):
    """An unknown field of conductivity, and an unknown positive wall temperature."""
    V = square(comm, cells)
    (u, k), v, g = functions(V, 2), ufl.TestFunction(V), fem.Constant(V.mesh, 1.0)
    k.x.array[:] = 1.0
    F = (k * (1 + 0.1 * u**2) * dot(grad(u), grad(v)) - 2 * v) * dx
    bcs = [wall(g, V, west)]
    solve = newton(F, u, bcs)
    parameters = [
        da.Parameter(k, name="k", std=0.2, length=0.7, positive=True),
        da.Parameter(g, name="wall", std=0.1, positive=True),
    ]
    model = da.Model.steady(F, u, bcs=bcs, parameters=parameters)
    return Script(model, u, lambda *_: solve(), 0.0, unknown={"k": k, "wall": g})


def hot_wall(comm, cells):
    """A Dirichlet function that is unknown."""
    V = square(comm, cells)
    (u, u_t, u_n, g), v, dt = functions(V, 4), ufl.TestFunction(V), 0.02
    F = (u_t * v + 0.3 * dot(grad(u), grad(v))) * dx
    bcs = [wall(g, V, west)]
    solve = newton(ufl.replace(F, {u: (u + u_n) / 2, u_t: (u - u_n) / dt}), u, bcs)
    shift(smooth(V), u_n)
    shift(u_n, g)
    unknown = da.Parameter(g, name="wall", std=0.1, length=0.7)
    model = da.Model(F, u, u_t, bcs=bcs, dt=dt, parameters=[unknown])
    return Script(model, u_n, lambda *_: (solve(), shift(u, u_n)), unknown={"wall": g})


def supg(comm, cells):
    """The step's length stands in the stabilisation."""
    V = square(comm, cells)
    (u, u_t, u_n), v, dt = functions(V, 3), ufl.TestFunction(V), fem.Constant(V.mesh, 0.02)
    wind = ufl.as_vector([1.0, 0.3])
    tau = (4 / dt**2 + 4 * cells**2) ** -0.5
    F = (u_t + dot(wind, grad(u))) * (v + tau * dot(wind, grad(v))) * dx
    F += 0.01 * dot(grad(u), grad(v)) * dx
    solve = newton(ufl.replace(F, {u_t: (u - u_n) / dt}), u)

    def step(_, length):
        dt.value = length
        solve()
        dt.value = 0.02
        shift(u, u_n)

    shift(smooth(V), u_n)
    return Script(da.Model(F, u, u_t, dt=dt, theta=1), u_n, step)


def periodic_constraint(space, bcs=(), whole=None):
    mpc = pytest.importorskip("dolfinx_mpc").MultiPointConstraint(whole or space)
    east, across = (lambda x: np.isclose(x[0], 1)), (lambda x: x - [[1], [0], [0]])
    mpc.create_periodic_constraint_geometrical(space, east, across, list(bcs))
    mpc.finalize()
    return mpc


def periodic(comm, cells):
    """Burgers' equation round a cylinder, with a wall at one end."""
    V = square(comm, cells)
    bcs = [wall(0.5, V, lambda x: np.isclose(x[1], 0))]
    mpc = periodic_constraint(V, bcs)
    (u, u_t, u_n), v, dt = functions(mpc.function_space, 3), ufl.TestFunction(V), 0.02
    F = ((u_t + u * u.dx(0)) * v + 0.03 * dot(grad(u), grad(v))) * dx
    discrete = ufl.replace(F, {u_t: (u - u_n) / dt})
    J = ufl.derivative(discrete, u, ufl.TrialFunction(V))

    @functools.cache
    def problem():
        import dolfinx_mpc

        return dolfinx_mpc.NonlinearProblem(discrete, u, mpc, bcs=bcs, J=J, petsc_options=NEWTON)

    u_n.interpolate(lambda x: 0.5 + 0.3 * x[1] * np.sin(2 * np.pi * x[0]))
    model = da.Model(F, u, u_t, bcs=bcs, mpc=mpc, dt=dt, theta=1)
    return Script(model, u_n, lambda *_: (problem().solve(), shift(u, u_n)))


def splitting(comm, cells):
    """A loop of its own: a reaction at the nodes with an unknown rate, then diffusion."""
    V = square(comm, cells)
    (prey, uh), hunters = functions(V, 2), fem.Function(fem.functionspace(V.mesh, ("Lagrange", 1)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    length, rate = fem.Constant(V.mesh, 0.02), fem.Constant(V.mesh, 2.0)
    solve = linear((u * v + 0.05 * length * dot(grad(u), grad(v))) * dx, prey * v * dx, uh)

    def step(_, dt):
        eaten = dt * rate.value * prey.x.array * hunters.x.array
        prey.x.array[:] += dt * prey.x.array - eaten
        hunters.x.array[:] += eaten - dt * hunters.x.array
        length.value = dt
        solve()
        shift(uh, prey)

    shift(smooth(V), prey)
    shift(smooth(V, 2.0), hunters)
    unknown = da.Parameter(rate, name="rate", std=0.2, positive=True)
    model = da.Model.from_solver([prey, hunters], step, dt=0.02, parameters=[unknown])
    return Script(model, [prey, hunters], step, 0.05, unknown={"rate": rate})


FORMS = [
    *(euler, crank_nicolson, bdf2, stefan, leapfrog, channel, phases, cahn_hilliard, darcy),
    *(beam, sine_gordon, steady, hot_wall, supg, periodic),
]
ALL = [*FORMS, splitting]
WORLD = MPI.COMM_WORLD
