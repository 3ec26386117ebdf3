"""Accuracy of the time stepping, algebraic fields, and data that change."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
import weak_forms as forms
from dolfinx import fem, graph, mesh
from ufl import dot, dx, grad, inner

import dolfinx_enkf as da


def manufactured(cells, **options):
    """Return a nonlinear model with Dirichlet and Robin data, and its exact solution."""
    domain = mesh.create_unit_square(forms.WORLD, cells, cells)
    V, u, u_t, v = forms.unknowns(domain, ("Lagrange", 1))
    x, n = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
    # With no curvature the solution lies in the space, and only the error in time is left.
    t, curvature, g = fem.Constant(domain, 0.0), fem.Constant(domain, 1.0), fem.Function(V)

    def solution(x, t, curvature, sin):
        return (1 + sin(2 * t)) * (1 + x[0] - x[1] / 2 + curvature * sin(2 * x[0] + 3 * x[1]))

    clock = ufl.variable(t)
    exact = solution(x, clock, curvature, ufl.sin)
    source = ufl.diff(exact, clock) + exact**2 - 0.1 * ufl.div(grad(exact))
    F = ((u_t + u**2 - source) * v + 0.1 * dot(grad(u), grad(v))) * dx(degree=4)
    F += (u - exact - 0.1 * dot(grad(exact), n)) * v * ufl.ds(degree=4)

    def update(time):
        g.interpolate(lambda x: solution(x, time, float(curvature), np.sin))

    bcs = [forms.wall(g, V, lambda x: np.isclose(x[0], 0))]
    model = da.Model(F, u, u_t, bcs=bcs, time=t, update=update, **options)

    def error(bend, end):
        curvature.value = bend
        update(0.0)
        u.x.array[:] = model.advance(g.copy(), 0.0, end).x.array
        assert t.value == end
        return np.sqrt(forms.integral((u - exact) ** 2 * dx(degree=6)))

    return error


def rates(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


def test_second_order_in_space():
    errors = [manufactured(cells, dt=0.005)(1.0, 0.1) for cells in (8, 16, 32)]
    np.testing.assert_allclose(rates(errors), 2, atol=0.1)


@pytest.mark.parametrize(("theta", "order"), [(0.5, 2), (0.75, 1), (1.0, 1)])
def test_order_in_time(theta, order):
    errors = [manufactured(3, dt=dt, theta=theta)(0.0, 1.0) for dt in (0.02, 0.01, 0.005)]
    np.testing.assert_allclose(rates(errors), order, atol=0.1)


@pytest.mark.mpi
@pytest.mark.parametrize("theta", [0.5, 0.6, 1.0])
def test_a_mode_decays_by_the_factor_of_the_theta_method(theta):
    case = forms.cubic()
    case.c.value = 0.0
    model = case.model(theta=theta, dt=0.05)
    start = forms.filled(model.function_space, lambda x: np.sin(np.pi * x[0]))
    eigenvalue = 6 * 8**2 * (1 - np.cos(np.pi / 8)) / (2 + np.cos(np.pi / 8))
    z = 0.04 * eigenvalue  # 0.12 is not a multiple of dt, and takes three steps of 0.04
    factor = ((1 - (1 - theta) * z) / (1 + theta * z)) ** 3
    before = start.x.array.copy()
    np.testing.assert_allclose(model.advance(start, 0, 0.12).x.array, factor * before, atol=1e-11)
    np.testing.assert_array_equal(start.x.array, before)
    assert not model.u.x.array.any()


@pytest.mark.mpi
def test_changed_data_are_used_by_the_next_call():
    def change(case):
        case.k.value, case.c.value = 0.3, 4.0
        case.f.x.array[:], case.g.x.array[:] = 2.0, 0.7

    used, fresh = forms.cubic(), forms.cubic()
    model = used.model(time=None)
    before = model.advance(forms.smooth(model.function_space), 0, 0.2)
    change(used)
    change(fresh)
    after = model.advance(forms.smooth(model.function_space), 0, 0.2)
    expected = fresh.model().advance(forms.smooth(fresh.u.function_space), 0, 0.2)
    np.testing.assert_allclose(after.x.array, expected.x.array, atol=1e-10)
    assert forms.largest(model.comm, after.x.array - before.x.array) > 0.1
    np.testing.assert_array_equal(after.x.array[model.problem.fixed], 0.7)


@pytest.mark.mpi
def test_each_member_has_its_own_parameters():
    case = forms.cubic()
    parameters = [
        da.Parameter(case.k, name="k", std=1, positive=True),
        da.Parameter(case.f, name="f", std=1, length=0.3),
    ]
    model, plain = case.model(parameters=parameters), case.model()
    V, columns, expected = model.function_space, [], []
    start = plain.advance(forms.smooth(V), 0, 0)
    for k in (0.1, 1.0, 7.0):
        case.k.value, case.f.x.array[:] = k, forms.smooth(V, k).x.array
        columns.append(model.unwrap(start))
        expected.append(model.unwrap(plain.advance(start, 0, 0.2)))
    *_, block = model.steps(np.stack(columns, axis=1), model.times(0, 0.2))
    np.testing.assert_allclose(block, np.stack(expected, axis=1), atol=1e-9)
    assert model.on_fast_path
    assert case.k.value == 7.0


@pytest.mark.mpi
def test_a_slaved_field_follows_from_the_state_and_its_boundary_values():
    model = forms.shared(forms.slaved)
    V = model.function_space
    state = model.advance(forms.filled(V, lambda x: 2 + 0 * x[0], lambda x: 9 + x[0]), 1, 1)
    exact = forms.filled(V, lambda x: 2 + 0 * x[0], lambda x: 3 + x[0] * (1 - x[0]))
    np.testing.assert_allclose(state.x.array, exact.x.array, atol=1e-10)
    assert model.norm(state) == pytest.approx(2.0)


def test_a_nonlinear_algebraic_equation_starts_from_the_values_of_u():
    domain = mesh.create_unit_interval(forms.WORLD, 6)
    V, u, u_t, v = forms.unknowns(domain, ("Lagrange", 1, (2,)))
    F = ((u_t[0] + u[1]) * v[0] + (ufl.ln(u[1]) - u[0]) * v[1]) * dx
    with pytest.raises(da.ConvergenceError, match="first guess in u"):
        da.Model(F, u, u_t, dt=0.01).advance(fem.Function(V), 0, 0)
    u.x.array[:] = 1.5
    end = da.Model(F, u, u_t, dt=0.01).advance(fem.Function(V), 0, 1).x.array.reshape(-1, 2)
    np.testing.assert_allclose(end, np.broadcast_to([-np.log(2), 0.5], end.shape), atol=1e-5)


def taylor_green_errors(model, case):
    exact = case.exact(0.2)
    error = model.advance(case.exact(0.0), 0.0, 0.2)
    error.x.array[:] -= exact.x.array
    return model.norm(error), np.sqrt(forms.integral(error[2] ** 2 * dx))


@pytest.mark.mpi
def test_velocity_and_pressure_converge_to_the_taylor_green_vortex():
    cases = [forms.navier_stokes(cells=cells) for cells in (4, 8)]
    coarse, fine = (taylor_green_errors(case.model(dt=0.005), case) for case in cases)
    velocity, pressure = np.log2(np.divide(coarse, fine))
    assert velocity > 2.8
    assert pressure > 1.8
    assert fine[1] < 2e-3


@pytest.mark.mpi
def test_a_pressure_with_no_reference_value_gets_one_on_any_partition():
    points, readings = np.random.default_rng(0).uniform(size=(6, 2)), []
    for comm, pinned in ((MPI.COMM_SELF, True), (MPI.COMM_SELF, False), (MPI.COMM_WORLD, False)):
        case = forms.navier_stokes(comm, pinned=pinned)
        model = case.model()
        state = model.advance(case.exact(0.0), 0.0, 0.1)
        readings.append(da.PointSensors(model, points, std=1)(state).reshape(-1, 3))
    given, chosen, distributed = readings
    np.testing.assert_allclose(chosen[:, :2], given[:, :2], atol=1e-8)
    assert np.ptp(chosen[:, 2] - given[:, 2]) < 1e-6
    np.testing.assert_allclose(distributed, chosen, atol=1e-6)


@pytest.mark.mpi
def test_a_potential_with_no_reference_value_is_refused():
    domain = mesh.create_unit_interval(forms.WORLD, 8)
    _, u, u_t, v = forms.unknowns(domain, ("Lagrange", 1, (2,)))
    F = (u_t[0] * v[0] + u[1].dx(0) * v[1].dx(0) - u[0] * v[1]) * dx
    with pytest.raises(ValueError, match="field 1 is defined only up to a constant"):
        da.Model(F, u, u_t, dt=1)


def wave(theta):
    """An acceleration that is defined by a time derivative, so it follows from no state."""
    domain = mesh.create_unit_interval(forms.WORLD, 8)
    _, u, u_t, v = forms.unknowns(domain, ("Lagrange", 1, (2,)))
    F = ((u_t[0] + u[0]) * v[0] + (u[1] - u_t[0]) * v[1]) * dx
    return da.Model(F, u, u_t, dt=0.25, theta=theta)


def test_a_field_that_follows_from_a_time_derivative_needs_backward_euler():
    with pytest.raises(ValueError, match="theta=1"):
        wave(0.5)
    model = wave(1.0)
    start = forms.filled(model.function_space, lambda x: 1 + 0 * x[0], lambda x: 0 * x[0])
    end = model.advance(start, 0, 0.5).x.array.reshape(-1, 2)
    np.testing.assert_allclose(end, np.broadcast_to([0.64, -0.64], end.shape))


@pytest.mark.mpi
def test_norm_and_inner_product():
    case = forms.cubic()
    V = case.u.function_space
    a, b = ufl.TrialFunction(V), ufl.TestFunction(V)
    model = case.model(inner_product=inner(grad(a), grad(b)) * dx)
    line = forms.filled(V, lambda x: 3 * x[0])
    assert model.norm(line) == pytest.approx(np.sqrt(3))
    own = model.unwrap(line)
    whole = np.concatenate(model.comm.allgather(own))
    assert model.comm.allreduce(own @ (model.inner_product @ whole)) == pytest.approx(9)


def on_first_rank(comm, parts, cell_types, cells):
    """Partition a mesh of one cell, which ParMETIS refuses."""
    return graph.adjacencylist(np.zeros((len(cells[0]) // 2, 1), dtype=np.int32))._cpp_object


@pytest.mark.mpi
@pytest.mark.parametrize("cells", [1, 2, 5])
def test_ranks_with_few_cells_or_none(cells):
    results = []
    for comm in (MPI.COMM_SELF, MPI.COMM_WORLD):
        case = forms.cubic(cells, comm, partitioner=on_first_rank if cells == 1 else None)
        case.f.x.array[:] = 1.0
        parameters = [da.Parameter(case.c, name="c", std=1)]
        model = case.model(bcs=[], parameters=parameters)
        state = model.advance(forms.smooth(model.function_space), 0, 0.2)
        sensors = da.PointSensors(model, [0, 0.5, 1], std=1) + da.FormSensors(
            model, case.u * dx, std=1
        )
        draws = da.priors.Matern(model, length=0.3).deviations([np.random.default_rng(0)])
        results.append([*sensors(state), *sensors.observe(draws, 0)[:, 0], model.norm(state)])
        assert len(model.capacities) == len(model.state_rows)
    np.testing.assert_allclose(*results, atol=1e-10)


def test_array_model():
    def step(x, t, dt):
        return np.where(x > 50, np.nan, np.nan_to_num(x) + t * dt)

    model = da.ArrayModel(step, 2, dt=0.5)
    np.testing.assert_allclose(model.advance([3, 4], 1, 2), [4.25, 5.25])
    assert model.norm([3, 4]) == 5
    *_, last = model.steps(np.array([[0.0, 99], [0, 0]]), model.times(1, 2))
    np.testing.assert_array_equal(last, [[1.25, np.nan]] * 2)
    with pytest.raises(da.ConvergenceError, match=r"member 0 .* time 1\.5"):
        model.advance([99, 0], 1, 2)
    with pytest.raises(ValueError, match="step returned shape"):
        da.ArrayModel(lambda x, t, dt: x[0], 2, dt=1).advance([1, 2], 0, 1)
