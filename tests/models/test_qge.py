"""The quasi-geostrophic equations: reference values, and other ways to type them."""

import numpy as np
import pytest
import ufl
import weak_forms as forms
from dolfinx import fem
from ufl import dot, dx, grad

import dolfinx_enkf as da
from dolfinx_enkf.models import qge
from dolfinx_enkf.pde.kernels.assembly import LaneForm

# The L2 norm of the vorticity on the 64 x 64 graded mesh, from an independent implementation.
NORMS = {0: "79.0283", 10: "78.7437", 100: "70.2792", 500: "81.927", 1000: "90.01"}


@pytest.mark.parametrize("end", [100, pytest.param(1000, marks=pytest.mark.slow)])
def test_reference_norms(end):
    model = qge.model(qge.graded_square(forms.WORLD))
    state, now = qge.stationary_state(model), 0
    for time in (time for time in NORMS if time <= end):
        state, now = model.advance(state, now, time), time
        digits = len(NORMS[time].partition(".")[2])
        assert f"{model.norm(state):.{digits}f}" == NORMS[time]


def typed(domain, *, blocked=False, field=0, test=0, walls=(0, 1)):
    """Return the model with the vorticity, and its equation's test function, in given places."""
    element = ("Lagrange", 1, (2,)) if blocked else forms.mixed(domain, *[("Lagrange", 1)] * 2)
    V, u, u_t, v = forms.unknowns(domain, element)
    omega, psi, eta, xi = u[field], u[1 - field], v[test], v[1 - test]
    wind = ufl.sin(ufl.pi * (ufl.SpatialCoordinate(domain)[1] - 1)) / 2
    velocity = ufl.as_vector([psi.dx(1), -psi.dx(0)])
    F = (u_t[field] + 1e-3 * dot(velocity, grad(omega)) - psi.dx(0) - wind) * eta * dx
    F += (1e-5 * dot(grad(omega), grad(eta)) + dot(grad(psi), grad(xi)) - omega * xi) * dx
    return da.Model(F, u, u_t, bcs=[forms.wall(0.0, V.sub(i)) for i in walls], dt=0.1)


def readings(model, field):
    """Return the two fields at some points, a while after a fixed start."""
    start = fem.Function(model.function_space)
    start.sub(field).interpolate(lambda x: 90 * np.sin(np.pi * x[0]) * np.sin(2 * np.pi * x[1]))
    both = ufl.as_vector([model.u[field], model.u[1 - field]])
    points = np.random.default_rng(0).uniform(size=(9, 2))
    return da.PointSensors(model, points, std=1, field=both)(model.advance(start, 0, 2))


@pytest.mark.mpi
@pytest.mark.parametrize(
    "way",
    [
        {"blocked": True, "field": 1, "test": 0},
        pytest.param({"field": 1, "test": 1}, marks=pytest.mark.slow),
        pytest.param({"field": 0, "test": 1}, marks=pytest.mark.slow),
        pytest.param({"blocked": True, "field": 0, "test": 0}, marks=pytest.mark.slow),
    ],
)
def test_other_ways_to_type_it_are_fast_and_agree(way):
    domain = qge.graded_square(forms.WORLD, 8)
    model = typed(domain, **way)
    residual, structure = model.problem.residual, model.problem.structure
    assert model.on_fast_path
    assert isinstance(residual.tangent, LaneForm)
    assert structure.slaved[1 - way["field"]]
    assert model.constraints.why_not_linear(0, 1) is None
    expected = readings(qge.model(domain), 0)
    np.testing.assert_allclose(readings(model, way["field"]), expected, rtol=1e-6)


@pytest.mark.mpi
def test_equations_are_not_swapped_between_different_test_spaces():
    with pytest.raises(ValueError, match="theta=1"):
        typed(qge.graded_square(forms.WORLD, 4), blocked=True, field=1, test=0, walls=[0])


def test_the_rossby_number_may_be_an_integer():
    model = qge.model(qge.graded_square(forms.WORLD, 4), rossby=1)
    assert sorted(float(c.value) for c in model.F.constants()) == [0.01, 1.0]
