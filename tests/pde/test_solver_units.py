"""An iterative solver gives a direct one's answer, whatever the units of the fields."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from placed_meshes import PLACES, box, state_of, unplaced
from scipy import optimize

import dolfinx_enkf as da

pytestmark = pytest.mark.mpi
MULTIGRID = {"ksp_type": "gmres", "pc_type": "gamg", "ksp_max_it": 60}


def reacting(unit, place, options, rates=(5.0, 5.0), *, cells=16, mixed=False):
    """Return a model of a fuel in some unit and a temperature, and a start."""
    square = box("triangle", cells, place)
    scalar = basix.ufl.element("Lagrange", "triangle", 1)
    element = basix.ufl.mixed_element([scalar, scalar]) if mixed else ("Lagrange", 1, (2,))
    V = fem.functionspace(square, element)
    u, u_t, (v, w), dx = fem.Function(V), fem.Function(V), ufl.TestFunctions(V), ufl.dx(degree=2)
    k = fem.Constant(square, PLACES[place][0] ** 2)
    burnt, heat = (fem.Constant(square, rate) for rate in (rates[0], rates[1] / unit))
    reaction = u[0] * u[1] ** 2
    F = ((u_t[0] + burnt * reaction) * v + k * ufl.dot(ufl.grad(u[0]), ufl.grad(v))) * dx
    F += ((u_t[1] - heat * reaction) * w + k * ufl.dot(ufl.grad(u[1]), ufl.grad(w)) / 10) * dx
    start = fem.Function(V)
    start.sub(0).interpolate(lambda x: unit * (1 + np.sin(5 * unplaced(x, place)[0]) / 2))
    start.sub(1).interpolate(lambda x: 1 + np.cos(4 * unplaced(x, place)[1]) / 3)
    return da.Model(F, u, u_t, dt=0.02, petsc_options=options), start


def advanced(unit, *arguments, **options):
    model, start = reacting(unit, *arguments, **options)
    end = model.advance(start, 0.0, 0.02)
    return np.concatenate([end.sub(0).collapse().x.array / unit, end.sub(1).collapse().x.array])


@pytest.mark.parametrize(("unit", "place"), [(1e-12, "100 nm"), (1e12, "10,000 km")])
@pytest.mark.parametrize("rates", [(5.0, 5.0), (0.0, 5.0), (0.0, 0.0)], ids=["both", "one", "none"])
@pytest.mark.parametrize("mixed", [False, True])
def test_multigrid_steps_do_not_depend_on_units(unit, place, rates, mixed):
    expected = advanced(1.0, "plain", None, rates, mixed=mixed)
    found = advanced(unit, place, MULTIGRID, rates, mixed=mixed)
    np.testing.assert_allclose(found, expected, rtol=1e-8)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_nor_do_a_members_own_newton_solves(unit):
    model, start = reacting(unit, "plain", MULTIGRID | {"snes_max_it": 12}, (30.0, 30.0))
    plain, plain_start = reacting(1.0, "plain", None, (30.0, 30.0))
    found = model.advance(start, 0.0, 0.02).x.array.reshape(-1, 2) / [unit, 1.0]
    assert model.solver.getLinearSolveIterations() > 0
    assert model.solver.getKSP().getPC().getType() == "gamg"
    expected = plain.advance(plain_start, 0.0, 0.02).x.array.reshape(-1, 2)
    np.testing.assert_allclose(found, expected, rtol=1e-7)


def test_the_fit_to_a_coarse_mesh_is_as_good_for_a_tiny_field():
    fine, coarse = (reacting(1e-12, "plain", MULTIGRID, cells=n)[0] for n in (24, 11))

    def planes(x):
        return np.array([1e-12 * (1 + x[0] - 2 * x[1]), 0 * x[0] + 1e12])

    fitted = da.CoarseMesh(coarse).transfer(fine).down(state_of(fine, planes))
    errors = (fitted - state_of(coarse, planes)).reshape(-1, 2) / [1e-12, 1e12]
    assert MPI.COMM_WORLD.allreduce(np.abs(errors).max(), MPI.MAX) < 1e-8


def stokes_step(speed, pressure, place, options):
    """Return a step of a flow whose velocity and pressure have the given sizes, in those units."""
    square = box("triangle", 5, place)
    P2 = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    W = fem.functionspace(
        square, basix.ufl.mixed_element([P2, basix.ufl.element("Lagrange", "triangle", 1)])
    )
    w, w_t = fem.Function(W), fem.Function(W)
    (u, p), (u_t, _), (v, q) = ufl.split(w), ufl.split(w_t), ufl.TestFunctions(W)
    side = PLACES[place][0]
    viscosity, push = (
        fem.Constant(square, side**2 / 20),
        fem.Constant(square, side * speed / pressure),
    )
    F = ufl.dot(u_t, v) + viscosity * ufl.inner(ufl.grad(u), ufl.grad(v))
    F += q * ufl.div(u) - push * p * ufl.div(v)
    model = da.Model(F * ufl.dx, w, w_t, dt=0.1, petsc_options=options)
    w.sub(0).interpolate(lambda x: speed * np.sin(3 * unplaced(x, place)[:2] ** 2))
    end = model.advance(w, 0.0, 0.1)
    return np.concatenate(
        [end.sub(k).collapse().x.array / x for k, x in enumerate([speed, pressure])]
    )


@pytest.mark.parametrize("options", [None, {"pc_type": "lu"}], ids=["own", "petsc"])
@pytest.mark.parametrize(("speed", "place"), [(1e12, "100 nm"), (1e-12, "10,000 km")])
def test_a_saddle_point_is_solved_in_any_units(speed, place, options):
    expected = stokes_step(1.0, 1.0, "plain", None)
    np.testing.assert_allclose(stokes_step(speed, 1 / speed, place, options), expected, atol=1e-8)


@pytest.mark.parametrize("options", [{"pc_type": "lu"}, MULTIGRID], ids=["direct", "multigrid"])
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_a_step_that_needs_a_line_search_is_taken_in_any_units(unit, options):
    V = fem.functionspace(box("interval", 4), ("Lagrange", 1, (2,)))
    u, u_t, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    size = fem.Constant(V.mesh, unit)
    F = (u_t[0] + 1e3 * size * ufl.atan(u[0] / size)) * v[0] + (u_t[1] + u[1] ** 3) * v[1]
    model = da.Model(F * ufl.dx(degree=2), u, u_t, dt=1.0, theta=1.0, petsc_options=options)
    u.x.array.reshape(-1, 2)[:] = 10 * unit, 1.0
    a, b = (model.advance(u, 0.0, 1.0).x.array.reshape(-1, 2) / [unit, 1.0]).T
    root = optimize.brentq(lambda x: x + 1e3 * np.arctan(x) - 10, 0, 1)  # one Euler step
    np.testing.assert_allclose(a, root, atol=1e-8)  # the solver stops at 1e-9 of the start's size
    np.testing.assert_allclose(b + b**3, 1.0)
