"""The roles of the fields follow from the form's expression, in whatever units it is written."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
import weak_forms as forms
from dolfinx import fem, mesh
from ufl import dot, dx, grad, inner

import dolfinx_enkf as da
from dolfinx_enkf.pde.forms.structure import analyse

pytestmark = pytest.mark.mpi
WORLD = MPI.COMM_WORLD


def pair(cells=4):
    domain = mesh.create_unit_interval(WORLD, cells)
    return forms.unknowns(domain, ("Lagrange", 1, (2,)))


def uniform(space, *values):
    return forms.filled(space, lambda x: np.outer(values, np.ones(x.shape[1])))


@pytest.mark.parametrize(
    ("law", "linear"),
    [
        (lambda T, x: 3 * T - 273, True),
        (lambda T, x: ufl.conditional(x < 0.5, T, 2 * T + 1) / (1 + x), True),
        (lambda T, x: ufl.sin(x) * T.dx(0) + T.dx(0).dx(0) ** 2, True),
        (lambda T, x: ufl.max_value(T - 273, 0), False),
        (lambda T, x: ufl.min_value(T, 1e5), False),
        (lambda T, x: ufl.conditional(T > 273, 1, 0), False),
        (lambda T, x: abs(T), False),
        (lambda T, x: ufl.exp(-8000 / T), False),
        (lambda T, x: T + 1e-20 * T**2, False),
        (lambda T, x: T * T.dx(0), False),
    ],
)
def test_what_is_linear(law, linear):
    V, u, u_t, v = pair()
    F = (u_t[0] * v[0] + (u[1] - law(u[0], ufl.SpatialCoordinate(V.mesh)[0])) * v[1]) * dx
    structure = analyse(F, [u, u_t])
    assert structure.slaved.tolist() == [False, True]
    assert structure.linear_algebra == linear


@pytest.mark.parametrize(
    ("storage", "differential"),
    [
        (lambda u, u_t: ufl.as_vector([u_t[0], ufl.max_value(-u[1], 0) * u_t[1]]), [True, True]),
        (lambda u, u_t: ufl.conditional(u[0] > 1e5, 1, 0) * u_t, [True, True]),
        (lambda u, u_t: ufl.as_matrix([[1, 0], [0, 0]]) * u_t, [True, False]),
        (lambda u, u_t: ufl.Identity(2)[1, :] * dot(ufl.unit_vector(1, 2), u_t), [False, True]),
    ],
)
def test_what_is_differential(storage, differential):
    _, u, u_t, v = pair()
    assert analyse(dot(storage(u, u_t) + u, v) * dx, [u, u_t]).differential.tolist() == differential


def test_the_fields_of_a_symmetric_tensor():
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2, 2), symmetry=True)
    _, u, u_t, v = forms.unknowns(mesh.create_unit_square(WORLD, 2, 2), element)
    F = (u_t[1, 1] * v[1, 1] + u_t[1, 0] * v[0, 1] + inner(u, v)) * dx
    assert analyse(F, [u, u_t]).differential.tolist() == [False, True, True]


def test_a_long_sum_does_not_exhaust_the_stack():
    _, u, u_t, v = pair()
    F = (dot(u_t, v) + sum(ufl.sin(k * u[0]) * v[1] for k in range(1, 120))) * dx
    assert analyse(F, [u, u_t]).differential.all()


def test_zeros_in_a_constant_matrix_count_until_they_change():
    V, u, u_t, v = pair()
    storage = fem.Constant(V.mesh, np.diag([1.0, 0.0]))
    F = (dot(storage * u_t, v) + u[1] * v[0] + (u[1] - u[0]) * v[1]) * dx
    model = da.Model(F, u, u_t, dt=0.1)
    end = model.advance(uniform(V, 1, 0), 0, 0.1)
    np.testing.assert_allclose(end.x.array, 0.95 / 1.05)
    storage.value[1, 1] = 1.0
    with pytest.raises(ValueError, match="build the model again"):
        model.advance(end, 0, 0.1)


def test_a_threshold_in_kelvin():
    V, u, u_t, v = pair()
    F = ((u_t[0] + 0.5 * u[1]) * v[0] + (u[1] - ufl.max_value(u[0] - 273, 0)) * v[1]) * dx
    end = da.Model(F, u, u_t, dt=0.01).advance(uniform(V, 280, 0), 0.0, 0.1)
    np.testing.assert_allclose(end.x.array[1::2], 7 * np.exp(-0.05), rtol=1e-6)


def test_a_storage_that_vanishes_for_positive_values():
    _, h, h_t, v = forms.unknowns(mesh.create_unit_interval(WORLD, 4), ("Lagrange", 1))
    model = da.Model((ufl.max_value(-h, 0) * h_t - 1) * v * dx, h, h_t, dt=0.1)
    end = model.advance(forms.filled(h.function_space, lambda x: -2 + 0 * x[0]), 0, 1)
    np.testing.assert_allclose(end.x.array, -np.sqrt(2))  # h² falls by 2 in unit time


def test_a_slaved_temperature_under_a_root():
    V, u, u_t, v = pair()
    F = ((u_t[0] - ufl.sqrt(u[1] - 273)) * v[0] + (u[1] - 277) * v[1]) * dx
    end = da.Model(F, u, u_t, dt=0.1).advance(uniform(V, 0, 0), 0, 1)
    np.testing.assert_allclose(end.x.array[::2], 2)


@pytest.mark.parametrize("height", [1.0, 300.0], ids=["shared Jacobian", "own Newton solve"])
def test_a_tiny_field_converges_beside_a_huge_one(height):
    V, u, u_t, v = pair()
    F = (u_t[0] * v[0] + (u_t[1] + 1e18 * u[1] ** 3) * v[1]) * dx
    model = da.Model(F, u, u_t, dt=1.0, theta=1)
    heights = np.array([0.5, 0.6, 2 * height])
    block = np.column_stack([model.unwrap(uniform(V, 1e9, 1e-9 * h)) for h in heights])
    (end,) = model.steps(block, np.array([0.0, 1.0]))
    roots = 1e9 * end[1::2]
    np.testing.assert_allclose(roots + roots**3 - heights, 0, atol=1e-7)
    assert (model.solver.getIterationNumber() > 0) == (height > 1)


def test_a_stiff_decay_stays_on_its_own_branch():
    """Each step has a negative solution too, near the extrapolation of the last steps."""
    V, u, u_t, v = pair()
    model = da.Model((dot(u_t, v) + 1e9 * u[1] ** 2 * v[1]) * dx, u, u_t, dt=0.1, theta=1)
    expected = 1e-3
    for _ in range(20):
        expected = 2 * expected / (1 + np.sqrt(1 + 4e8 * expected))
    end = model.advance(uniform(V, 170, 1e-3), 0, 2)
    np.testing.assert_allclose(end.x.array[1::2], expected, rtol=1e-7)


def test_a_field_that_is_zero_by_cancellation():
    V, u, u_t, v = pair(7)
    F = (u_t[0] * v[0] + dot(grad(u[0]), grad(v[0] + v[1])) + 1e-6 * u[1] * v[1]) * dx
    end = da.Model(F, u, u_t, dt=0.1).advance(uniform(V, 293.15, 0), 0, 0.3)
    np.testing.assert_allclose(end.x.array[::2], 293.15)
    np.testing.assert_allclose(end.x.array[1::2], 0, atol=1e-4)


def test_an_algebraic_equation_that_changes_only_within_a_window():
    V, u, u_t, v = pair()
    t = fem.Constant(V.mesh, 0.0)
    F = (u_t[0] * v[0] + (u[1] - (1 + 1e-6 * ufl.sin(2 * ufl.pi * t)) * u[0]) * v[1]) * dx
    model = da.Model(F, u, u_t, dt=0.25, time=t)
    assert "changes in time" in model.constraints.why_not_linear(*model.times(0, 1))
    assert model.constraints.why_not_linear(0.0, 1.0) is None
