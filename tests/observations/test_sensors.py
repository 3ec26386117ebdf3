"""Sensors against ``Function.eval`` and exact integrals."""

import numpy as np
import pytest
import ufl
import weak_forms as forms
from dolfinx import fem, geometry, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import ds, dx, grad

import dolfinx_enkf as da

pytestmark = pytest.mark.mpi
POINTS = np.array([[0.13, 0.71], [0.5, 1 / 3], [0.0, 0.4], [1.0, 1.0], [0.75, 0.2]])


def quadratic(x):
    return 1 + x[0] ** 2 + 2 * x[0] * x[1]


@pytest.fixture(scope="module")
def plate():
    return forms.shared(forms.tagged)


@pytest.fixture(scope="module")
def flow():
    return forms.shared(forms.navier_stokes)


def evaluated(function, points):
    """Return DOLFINx's own values, from any rank that has a cell for the point."""
    domain = function.function_space.mesh
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    tree = geometry.bb_tree(domain, domain.topology.dim, padding=1e-12)
    near = geometry.compute_collisions_points(tree, points)
    cells = geometry.compute_colliding_cells(domain, near, points)
    mine = {
        i: np.ravel(function.eval(point, cells.links(i)[:1]))
        for i, point in enumerate(points)
        if len(cells.links(i))
    }
    found = {i: value for part in domain.comm.allgather(mine) for i, value in part.items()}
    return np.array([found[i] for i in range(len(points))])


def members(model, count=4):
    states = [forms.smooth(model.function_space, phase) for phase in range(count)]
    return states, np.stack([model.unwrap(state) for state in states], axis=1)


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(st.lists(st.tuples(st.floats(0, 1), st.floats(0, 1)), min_size=1, max_size=6))
def test_any_points_read_a_polynomial_exactly(plate, points):
    readings = da.PointSensors(plate, points, std=1)(forms.filled(plate.function_space, quadratic))
    np.testing.assert_allclose(readings, quadratic(np.transpose(points)), atol=1e-12)


def test_points_on_vertices_facets_and_partition_boundaries_count_once(plate):
    grid = np.array([(x, y) for x in np.linspace(0, 1, 9) for y in np.linspace(0, 1, 7)])
    state = forms.smooth(plate.function_space)
    readings = da.PointSensors(plate, grid, std=1)(state)
    np.testing.assert_allclose(readings, evaluated(state, grid)[:, 0], atol=1e-12)


@pytest.mark.parametrize("point", [(1 + 1e-6, 0.5, 0), (-1e-6, 0, 0), (0.5, 0.5, 0.1), (9, 9, 0)])
def test_a_point_outside_the_mesh_is_refused(plate, point):
    with pytest.raises(ValueError, match=r"sensor 1 at .* outside the mesh"):
        da.PointSensors(plate, [(0.5, 0.5, 0), point], std=1)


def test_round_off_outside_the_mesh_is_forgiven(plate):
    sensors = da.PointSensors(plate, [(1 + 1e-13, -1e-13)], std=1)
    assert sensors(forms.filled(plate.function_space, quadratic)) == pytest.approx([2.0])


def test_gradients_and_nonlinear_expressions(plate):
    u, state = plate.u, forms.filled(plate.function_space, quadratic)
    x, y = POINTS.T
    slopes = da.PointSensors(plate, POINTS, std=np.arange(1, 6), field=grad(u))
    np.testing.assert_allclose(slopes(state), np.c_[2 * x + 2 * y, 2 * x].ravel(), atol=1e-11)
    np.testing.assert_array_equal(slopes.std, np.repeat(np.arange(1, 6), 2))
    place, value = ufl.SpatialCoordinate(plate.function_space.mesh), quadratic(POINTS.T)
    field = ufl.conditional(u > 1.5, ufl.exp(-u), abs(u.dx(1)) ** 1.5) + place[1]
    mixture = da.PointSensors(plate, POINTS, std=1, field=field)
    expected = np.where(value > 1.5, np.exp(-value), (2 * x) ** 1.5) + y
    np.testing.assert_allclose(mixture(state), expected, atol=1e-11)
    assert slopes.linear
    assert not mixture.linear
    assert mixture.matrix is None


def test_vector_fields_and_pressure(flow):
    state = forms.smooth(flow.function_space)
    expected = np.hstack([evaluated(state.sub(i).collapse(), POINTS) for i in range(2)])
    everything = da.PointSensors(flow, POINTS, std=1)
    velocity = da.PointSensors(flow, POINTS, std=1, field=ufl.split(flow.u)[0])
    np.testing.assert_allclose(everything(state), expected.ravel(), atol=1e-12)
    np.testing.assert_allclose(velocity(state), expected[:, :2].ravel(), atol=1e-12)
    assert velocity.linear
    assert not everything.linear


def test_a_jump_is_read_from_the_first_cell_of_the_input_mesh():
    model = forms.shared(forms.upwind)
    state = fem.Function(model.function_space)
    cells = model.function_space.mesh.topology.original_cell_index
    state.x.array[model.function_space.dofmap.list] = np.asarray(cells)[:, None]
    around = 1 / 3 + 1e-3 * np.array([(np.cos(a), np.sin(a)) for a in 0.3 + np.arange(12) / 2])
    readings = da.PointSensors(model, [(1 / 3, 1 / 3), *around], std=1)(state)
    assert len(set(readings[1:].round())) == 6
    assert readings[0] == pytest.approx(readings[1:].min())


def test_integrals_are_exact(plate):
    u, v = plate.u, ufl.TestFunction(plate.function_space)
    flux = ufl.dot(grad(u), ufl.FacetNormal(plate.function_space.mesh)) * ds
    sensors = da.FormSensors(plate, [v * dx, flux], std=1) + da.FormSensors(plate, u**2 * dx, std=1)
    state = forms.filled(plate.function_space, quadratic)
    np.testing.assert_allclose(sensors(state), [11 / 6, 2, 343 / 90], atol=1e-12)


def test_blocks_matrices_and_single_states_agree_for_joined_kinds(plate):
    u, (states, block) = plate.u, members(plate)
    linear = da.PointSensors(plate, POINTS, std=1, field=3 * u - u.dx(0) + 1)
    linear += da.FormSensors(plate, u * dx, std=2)
    custom = da.FunctionSensors(plate, lambda f: evaluated(f, POINTS[:2]) ** 2, 2, std=3)
    joined = linear + custom + da.FormSensors(plate, u**2 * dx, std=4)
    readings = joined.observe(block, 0.0)
    np.testing.assert_allclose(readings.T, [joined(state) for state in states], atol=1e-12)
    product = plate.comm.allreduce(linear.matrix @ block)
    np.testing.assert_allclose(product + np.c_[[1, 1, 1, 1, 1, 0]], readings[:6], atol=1e-12)
    np.testing.assert_array_equal(joined.std, [1, 1, 1, 1, 1, 2, 3, 3, 4])
    assert joined.matrix is None


def test_sensors_follow_the_clock_and_changed_constants(plate):
    states, block = members(plate)
    plain = da.PointSensors(plate, POINTS, std=1)(states[0])
    timed = da.PointSensors(plate, POINTS, std=1, field=plate.time * plate.u)
    np.testing.assert_allclose(timed.observe(block, 0.7)[:, 0], 0.7 * plain)
    assert timed.matrix is None
    model = forms.shared(forms.upwind)
    gain, block = fem.Constant(model.function_space.mesh, 1.0), members(model)[1]
    sensors = da.PointSensors(model, POINTS, std=1, field=gain * model.u)
    before = model.comm.allreduce(sensors.matrix @ block)
    gain.value = 2.0
    np.testing.assert_allclose(model.comm.allreduce(sensors.matrix @ block), 2 * before)


def test_algebraic_fields_are_solved_for_even_if_their_weight_starts_at_zero():
    model = forms.shared(forms.slaved)
    weight = fem.Constant(model.function_space.mesh, 0.0)
    sensors = da.FormSensors(model, weight * model.u[1] * dx, std=1)
    sensors += da.PointSensors(model, [0.25], std=1, field=model.u[1])
    weight.value = 1.0
    # A charge of 2 has the potential 2 + t + x (1 - x).
    readings = sensors.observe(np.full((model.size, 3), 2.0), 1.0)
    np.testing.assert_allclose(readings.T, [[3 + 1 / 6, 3 + 3 / 16]] * 3, atol=1e-10)


def test_parameters_are_read_member_by_member():
    model = forms.shared(forms.arrhenius)
    rate, k = (parameter.coefficient for parameter in model.parameters)
    block = np.zeros((model.size, 3))
    block[model.layout.slices[1]], block[model.layout.slices[2]] = [1, 2, 3], np.log([5, 6, 7])
    sensors = da.PointSensors(model, [(0.3, 0.2, 0.9)], std=1, field=rate * k)
    sensors += da.FormSensors(model, rate * k * dx, std=1)
    np.testing.assert_allclose(sensors.observe(block, 0.0), [[5, 12, 21]] * 2)


def test_correlated_errors(plate):
    covariance = np.array([[4.0, 1.2], [1.2, 1.0]])
    sensors = da.PointSensors(plate, POINTS[:2], covariance=covariance)
    noise = (sensors + da.PointSensors(plate, POINTS[:1], std=3)).noise
    whole = np.block([[covariance, np.zeros((2, 1))], [np.zeros((1, 2)), 9]])
    np.testing.assert_allclose(noise.whiten_transposed(noise.whiten(whole)), np.eye(3), atol=1e-12)
    assert noise.log_determinant == pytest.approx(np.linalg.slogdet(whole)[1])
    last_two = noise.subset(np.array([False, True, True]))
    np.testing.assert_allclose(last_two.whiten(np.eye(2)), np.diag([1, 1 / 3]), atol=1e-12)
    rng = np.random.default_rng(0)
    np.testing.assert_allclose(
        np.cov([noise.sample(rng) for _ in range(20000)], rowvar=False), whole, atol=0.25
    )
    state = forms.smooth(plate.function_space)
    error = sensors.measure(state, np.random.default_rng(1)) - sensors(state)
    white = np.random.default_rng(1).standard_normal(2)
    np.testing.assert_allclose(error, np.linalg.cholesky(covariance) @ white)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda m: {"std": -1}, "negative"),
        (lambda m: {"std": 0}, "zero"),
        (lambda m: {"std": np.nan}, "not finite"),
        (lambda m: {"std": [1, 2]}, "one per reading"),
        (lambda m: {"std": None}, "either std or covariance"),
        (lambda m: {"std": None, "covariance": np.ones((5, 5))}, "positive definite"),
        (lambda m: {"points": [[0.5, np.nan]]}, "NaN"),
        (lambda m: {"points": [0.5, 0.5]}, "shape"),
        (lambda m: {"points": [[0.5, 0.5], [0.5]]}, "array of coordinates"),
        (lambda m: {"points": np.empty((0, 2))}, "at least 1"),
        (lambda m: {"field": 0}, "UFL expression"),
        (lambda m: {"field": m.u_t + m.u}, "u_t"),
        (lambda m: {"field": fem.Function(m.function_space)}, "must depend on"),
        (lambda m: {"field": m.u * forms.cubic().u}, "another mesh"),
        (lambda m: {"field": m.u * ufl.CellDiameter(m.function_space.mesh)}, "use FormSensors"),
    ],
)
def test_bad_point_sensors_are_refused(plate, arguments, message):
    with pytest.raises(ValueError, match=message):
        da.PointSensors(plate, **{"points": POINTS, "std": 1, **arguments(plate)})


def test_bad_sensors_of_other_kinds_are_refused(plate, flow):
    V, arrays = plate.function_space, da.ArrayModel(lambda x, t, dt: x, 3, dt=1)
    here, there = (da.PointSensors(model, POINTS, std=1) for model in (plate, flow))
    bilinear = ufl.TrialFunction(V) * ufl.TestFunction(V) * dx
    for build, message in [
        (lambda: da.FormSensors(plate, bilinear, std=1), "must be an integral"),
        (lambda: da.FormSensors(plate, plate.u, std=1), "must be an integral"),
        (lambda: da.FormSensors(plate, plate.u * plate.u_t * dx, std=1), "u_t"),
        (lambda: da.PointSensors(arrays, POINTS, std=1), "MatrixSensors"),
        (lambda: da.MatrixSensors(arrays, np.eye(4), std=1), "3 columns"),
        (lambda: da.MatrixSensors(np.eye(3), arrays, std=1), "must be the model"),
        (lambda: da.FunctionSensors(arrays, lambda x: x, 2, std=1)(np.ones(3)), "3 readings"),
        (lambda: here + there, "same model"),
        (lambda: here(flow.u), "model's function space"),
    ]:
        with pytest.raises(ValueError, match=message):
            build()


@pytest.mark.slow
@pytest.mark.parametrize("case", [forms.hexahedra, forms.capacity, forms.edge_elements])
def test_points_in_other_cells_and_elements(case):
    model = forms.shared(case)
    points = np.random.default_rng(0).uniform(size=(20, model.function_space.mesh.geometry.dim))
    state = forms.smooth(model.function_space)
    readings = da.PointSensors(model, points, std=1)(state)
    np.testing.assert_allclose(readings, evaluated(state, points).ravel(), atol=1e-7)


def test_a_tiny_mesh_far_from_the_origin():
    domain = mesh.create_interval(forms.WORLD, 8, [1e3, 1e3 + 1e-3])
    V, u, u_t, v = forms.unknowns(domain, ("Lagrange", 1))
    model = da.Model(u_t * v * dx, u, u_t, dt=1)
    state = forms.filled(V, lambda x: 1e3 * (x[0] - 1e3))
    readings = da.PointSensors(model, 1e3 + np.array([0, 3e-4, 5e-4, 1e-3]), std=1)(state)
    np.testing.assert_allclose(readings, [0, 0.3, 0.5, 1], atol=1e-8)
    with pytest.raises(ValueError, match="outside"):
        da.PointSensors(model, [1e3 - 1e-8], std=1)
