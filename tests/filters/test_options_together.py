"""Options that are right alone stay right together, and in any units."""

import logging
import warnings

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from filter_problems import cross, principal, ring, warns
from numpy.testing import assert_allclose

import dolfinx_enkf as da

pytestmark = pytest.mark.mpi
WORLD = MPI.COMM_WORLD


def still(size, **options):
    return da.ArrayModel(lambda x, t, dt: x, size, dt=1.0, **options)


def rod(cells=24, gain=1.0, diffusivity=0.05, comm=MPI.COMM_SELF):
    """Return a rod that is heated at an unknown rate."""
    V = fem.functionspace(mesh.create_unit_interval(comm, cells), ("Lagrange", 1))
    u, u_t, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    rate, g, k = (fem.Constant(V.mesh, value) for value in (0.0, gain, diffusivity))
    F = ((u_t - g * rate) * v + k * u.dx(0) * v.dx(0)) * ufl.dx
    return da.Model(F, u, u_t, dt=0.05, parameters=[da.Parameter(rate, name="rate", std=1.0)])


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("task", ["assimilate", "smooth", "calibrate"])
@pytest.mark.parametrize("kind", ["EnKF", "basis", "coarse"])
def test_a_short_radius_leaves_a_constant_its_exact_posterior(kind, task, shared):
    """The rod warms evenly, so sensors far beyond each other's radius all read ``rate t``."""
    comm = WORLD if shared else MPI.COMM_SELF
    model = rod(comm=comm)
    sensors = da.PointSensors(model, np.linspace(0.05, 0.95, 12), std=0.2)
    options = {"localisation": da.GaspariCohn(0.03), "analysis": da.SquareRoot()}
    problem = model, sensors, da.priors.Matern(model, std=1e-3, length=0.1)
    if kind == "EnKF":
        enkf = da.EnKF(*problem, members=400, **options)
    else:
        surrogate = da.CoarseMesh(rod(8, comm=comm)) if kind == "coarse" else None
        enkf = da.MultilevelEnKF(*problem, members=(40, 400), surrogate=surrogate, **options)
    rows = [(t, np.full(12, 0.8 * t)) for t in (0.25, 0.5)]
    if task == "calibrate":
        found = enkf.calibrate(rows, start=0.0, progress="off")
    else:
        found = list(getattr(enkf, task)(rows, start=0.0))[0 if task == "smooth" else -1]
    precision = 1 + 12 * (0.25**2 + 0.5**2) / 0.2**2
    mean, std = found.parameters["rate"]
    assert mean == pytest.approx(0.8 * (1 - 1 / precision), abs=0.2 * precision**-0.5)
    assert std == pytest.approx(precision**-0.5, rel=0.05)


def test_a_reading_with_no_position_is_not_counted_again_with_each_local_one():
    model = still(40, positions=np.arange(40))
    prior = da.priors.Gaussian(model, covariance=np.ones((40, 40)) + 1e-4 * np.eye(40))
    local = da.MatrixSensors(model, np.eye(40)[::4], std=0.5, positions=np.arange(0, 40, 4))
    sensors = local + da.MatrixSensors(model, np.full((1, 40), 1 / 40), std=0.05)
    rows = [(0.0, [*[1.3] * 10, 1.0])]
    options = {"members": 200, "analysis": da.SquareRoot(), "inflation": None}
    exact, tapered = (
        next(da.EnKF(model, sensors, prior, localisation=one, **options).assimilate(rows))
        for one in (None, da.GaspariCohn(1.0))
    )
    assert_allclose(tapered.mean, exact.mean, atol=0.01)
    assert_allclose(tapered.std, exact.std, rtol=0.1)


def test_adaptive_localisation_keeps_a_reference_sensor():
    """The second sensor reads only the background, so it is uncorrelated with the signal."""
    model = still(2)
    matrix, variances, data = np.array([[1.0, 2.0], [0.0, 1.0]]), np.array([1.0, 4.0]), [5.0, 2.0]
    sensors = da.MatrixSensors(model, matrix, std=0.05)
    prior = da.priors.Gaussian(model, std=np.sqrt(variances))
    enkf = da.EnKF(model, sensors, prior, members=500, localisation=da.AdaptiveLocalisation())
    (found,) = enkf.assimilate([(0.0, data)])
    covariance = np.linalg.inv(np.diag(1 / variances) + matrix.T @ matrix / 0.05**2)
    std = np.sqrt(covariance.diagonal())
    assert_allclose((found.mean - covariance @ matrix.T @ data / 0.05**2) / std, 0, atol=0.3)
    assert_allclose(found.std, std, rtol=0.15)


@pytest.mark.parametrize("stop", [None, 2, 4])
def test_a_calibration_gives_no_weight_to_an_outlier_that_it_finds_late(
    stop, tmp_path, monkeypatch
):
    model = still(1)
    sensors = da.MatrixSensors(model, np.ones((5, 1)), std=0.1)
    data = 0.5 + 0.1 * np.random.default_rng(1).standard_normal((8, 5))
    data[3, 2] += 2.5  # well within the prior's spread
    enkf = da.EnKF(
        model, sensors, da.priors.Gaussian(model, std=1.0), members=40, outliers=da.Outliers()
    )
    options = {"checkpoint": WORLD.bcast(tmp_path) / "calibration.h5", "progress": "off"}
    if stop:
        with monkeypatch.context() as patch, pytest.raises(da.ConvergenceError):
            patch.setattr("dolfinx_enkf.filters.smoothers.calibration.MOST_TRIALS", stop)
            enkf.calibrate(list(enumerate(data)), **options)
    found = enkf.calibrate(list(enumerate(data)), **options)
    assert np.argwhere(found.rejected).tolist() == [[3, 2]]
    assert found.mean[0] == pytest.approx(data[~found.rejected].mean(), abs=0.1 * found.std[0])
    assert found.std[0] == pytest.approx(0.1 / np.sqrt(39), rel=0.01)


@pytest.mark.parametrize("task", ["assimilate", "smooth", "calibrate"])
@pytest.mark.parametrize("sizes", [(200,), (40, 200)])
def test_members_whose_reading_is_undefined_are_replaced(sizes, task):
    model = still(1)
    sensors = da.FunctionSensors(model, lambda x: np.where(x > 0, x, np.nan), 1, std=0.1)
    kind = da.EnKF if len(sizes) == 1 else da.MultilevelEnKF
    enkf = kind(model, sensors, da.priors.Gaussian(model, mean=1.5, std=1.0), members=sizes)
    rows = [(1.0, [2.0]), (2.0, [2.0])]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if task == "calibrate":
            found = enkf.calibrate(rows, start=0.0, progress="off")
        else:
            *_, found = getattr(enkf, task)(rows, start=0.0)
    assert any("reading 0 of member" in str(one.message) for one in caught) == (WORLD.rank == 0)
    assert (found.mean[0], found.std[0]) == pytest.approx((2.0, 0.1 / np.sqrt(2)), abs=0.02)


def test_too_many_undefined_readings_end_the_run_unless_nothing_was_measured():
    model = still(1)
    sensors = da.FunctionSensors(model, lambda x: np.where(x > 0, x, np.nan), 1, std=0.1)
    enkf = da.EnKF(model, sensors, da.priors.Gaussian(model, std=1.0), members=50)
    with pytest.raises(da.ConvergenceError, match=r"reading 0 of member .* max_failures"):
        list(enkf.assimilate([(0.0, [1.0])]))
    with warns(da.MemberWarning, "", count=0):
        assert not next(enkf.assimilate([(0.0, [np.nan])])).replaced


@pytest.mark.parametrize("how", ["time", "constant"])
def test_the_default_inflation_follows_a_sensor_that_moves(how):
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 60), ("Lagrange", 1))
    u, u_t, where = fem.Function(V), fem.Function(V), fem.Constant(V.mesh, 0.0)
    F = u_t * ufl.TestFunction(V) * ufl.dx
    model = da.Model(F, u, u_t, dt=1.0, time=where if how == "time" else None)
    bump = ufl.exp(-(((ufl.SpatialCoordinate(V.mesh)[0] - 0.1 - 0.4 * where) / 0.04) ** 2))
    sensors = da.FormSensors(
        model, [u * bump / (0.04 * np.sqrt(np.pi)) * ufl.dx(degree=4)], std=0.01
    )

    def rows():
        for time, value in enumerate([1.0, 0.0, -1.0]):
            where.value = time
            yield float(time), [value]

    prior = da.priors.Matern(model, std=0.02, length=0.1)
    *_, last = da.EnKF(model, sensors, prior, members=200).assimilate(rows())
    assert_allclose(
        da.PointSensors(model, [0.1, 0.5, 0.9], std=1)(last.mean), [1, 0, -1], atol=0.25
    )


@pytest.mark.parametrize("source", ["default", "zero noise", "zero additive"])
def test_a_filter_with_nothing_uncertain_is_refused(source):
    model, sensors, _ = ring()
    known = da.priors.Known(model, 1.0)
    options = {
        "zero noise": {"model_noise": known, "inflation": None},
        "zero additive": {"inflation": da.Additive(1.0, known)},
    }.get(source, {})
    with pytest.raises(ValueError, match=r"identical.*parameters="):
        next(da.EnKF(model, sensors, known, members=8, **options).assimilate([(0.0, np.ones(6))]))


def chain(unit):
    """Return a reaction whose product starts at zero, and is measured in some unit."""
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 16), ("Lagrange", 1, (2,)))
    u, u_t, v, c = fem.Function(V), fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, unit)
    F = (ufl.dot(u_t, v) + 0.05 * u[0].dx(0) * v[0].dx(0) + 3 * u[0] * (v[0] - c * v[1])) * ufl.dx
    model = da.Model(F, u, u_t, dt=0.05)
    sensors = da.PointSensors(model, [0.3, 0.7], field=u[1], std=0.1 * unit)
    return model, sensors, da.priors.Matern(model, std=[1.0, 0.0], length=0.4)


@pytest.mark.parametrize("published", [True, False])
@pytest.mark.parametrize("basis", ["adaptive", "fixed", "fixed alone"])
def test_a_field_that_starts_at_zero_may_have_any_unit(basis, published):
    def spreads(unit):
        model, _, prior = problem = chain(unit)
        draws = map(model.wrap, prior.deviations(np.random.default_rng(0).spawn(12)).T)
        states = (model.advance(draw, 0.0, time) for draw in draws for time in (0.0, 0.1, 0.3))
        surrogate = None if basis == "adaptive" else da.FixedBasis(model, states, 1e-4)
        kind, sizes = (da.EnKF, 60) if basis == "fixed alone" else (da.MultilevelEnKF, (12, 60))
        enkf = kind(*problem, members=sizes, surrogate=surrogate, published=published)
        *_, last = enkf.assimilate([(0.1 * k, unit * np.array([0.1, -0.1]) * k) for k in range(4)])
        return last.std.x.array.reshape(-1, 2) / [1, unit]

    for unit in (1e-9, 1e9):
        assert_allclose(spreads(unit), spreads(1.0), rtol=1e-5)


@pytest.mark.parametrize("sizes", [(300,), (30, 300)])
def test_a_steady_state_follows_a_drifting_parameter_at_once(sizes):
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 3), ("Lagrange", 1))
    u, p = fem.Function(V), fem.Constant(V.mesh, 0.0)
    unknown = da.Parameter(p, name="p", std=1.0, drift=0.5)
    model = da.Model.steady((u - 2 * p) * ufl.TestFunction(V) * ufl.dx, u, parameters=[unknown])
    kind = da.EnKF if len(sizes) == 1 else da.MultilevelEnKF
    enkf = kind(model, da.PointSensors(model, [0.5], std=0.02), members=sizes)
    rows = [(0.0, [1.0]), (4.0, [-1.0]), (8.0, [0.5])]
    for (_, [reading]), found in zip(rows, enkf.assimilate(rows), strict=True):
        assert found.parameters["p"] == pytest.approx((reading / 2, 0.01), abs=0.002)


@pytest.mark.parametrize(
    ("mistake", "part"),
    [({}, None), ({"gain": 0.5}, "rate"), ({"gain": 0.0}, "rate"), ({"diffusivity": 0.005}, "u")],
)
def test_a_coarse_model_whose_small_errors_add_up_is_reported_across_restarts(
    mistake, part, caplog, tmp_path
):
    model = rod()
    problem = (
        model,
        da.PointSensors(model, [0.2, 0.5, 0.8], std=0.1),
        da.priors.Matern(model, std=0.5, length=0.4),
    )
    enkf = da.MultilevelEnKF(
        *problem, members=(24, 200), surrogate=da.CoarseMesh(rod(12, **mistake))
    )
    start, path = 0.0, WORLD.bcast(tmp_path) / "checkpoint.h5"
    with caplog.at_level(logging.WARNING, logger="dolfinx_enkf"):
        for time in 0.1 * np.arange(1, 11):
            (estimate,) = enkf.assimilate([(time, np.full(3, time))], start=start)
            da.write_checkpoint(path, enkf, estimate, overwrite=True)
            start = da.read_checkpoint(path, enkf)
    if part is None or WORLD.rank:
        assert not caplog.text
    else:
        assert caplog.text.count("have added up") == 1 and "errors in" in caplog.text
        assert (part == "rate") == ("'rate'" in caplog.text)


def test_a_hook_sees_each_member_s_parameter():
    model, seen = rod(), []
    (unknown,) = model.parameters
    sensors = da.PointSensors(model, [0.5], std=1.0)
    hook = lambda member: seen.append(float(unknown.coefficient.value))  # noqa: E731
    enkf = da.EnKF(
        model, sensors, da.priors.Known(model), members=4, after_analysis=hook, comm=MPI.COMM_SELF
    )
    (estimate,) = enkf.assimilate([(0.0, [np.nan])])
    assert_allclose(seen[-4:], principal(estimate)[-1])
    assert unknown.coefficient.value == 0 < cross(*[principal(estimate)[-1:]] * 2)


@pytest.mark.parametrize("copies", [True, False])
def test_a_function_sensor_that_ignores_its_argument_is_reported(copies):
    model = rod()
    total = fem.form(model.u * ufl.dx)

    def read(state):
        if copies:
            model.u.x.array[:] = state.x.array
        return fem.assemble_scalar(total)

    problem = (
        model,
        da.FunctionSensors(model, read, 1, std=0.1),
        da.priors.Matern(model, length=0.3),
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        list(da.EnKF(*problem, members=8).assimilate([(0.0, [0.0]), (0.1, [0.0])]))
    assert ["not its argument" in str(one.message) for one in caught] == [True] * (not copies)


@pytest.mark.parametrize("how", ["step", "reading"])
def test_a_smoother_gives_a_replaced_member_a_past(how):
    def step(x, t, dt):
        return np.where((x[1] > 0.9) & (t > 0.5) & (how == "step"), np.nan, x)

    model = da.ArrayModel(step, 2, dt=1.0)
    read = lambda x: np.nan if x[1] > 0.9 and how == "reading" else x[0]  # noqa: E731
    problem = (
        model,
        da.FunctionSensors(model, read, 1, std=0.05),
        da.priors.Gaussian(model, std=1.0),
    )
    with warnings.catch_warnings(action="ignore", category=da.MemberWarning):
        first, last = da.EnKF(*problem, members=300).smooth(
            [(1.0, [np.nan]), (2.0, [1.5])], start=0.0
        )
    assert last.replaced > 30
    assert_allclose([first.mean[0], first.std[0]], [last.mean[0], last.std[0]], rtol=1e-9)
    assert (first.mean[0], first.std[0]) == pytest.approx((1.5, 0.05), abs=0.02)


@pytest.mark.parametrize("unit", [1.0, 1e12])
def test_a_member_that_blows_up_is_found_beside_a_parameter_of_any_size(unit):
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 2), ("Lagrange", 1))
    u, p = fem.Function(V), fem.Constant(V.mesh, unit)

    def step(t, dt):
        u.x.array[:] *= 1e8 if p.value > 1.15 * unit else p.value / unit

    model = da.Model.from_solver(
        u, step, dt=1.0, parameters=[da.Parameter(p, name="p", std=0.1 * unit)]
    )
    enkf = da.EnKF(
        model, da.PointSensors(model, [0.5], std=1.0), da.priors.Known(model, 1.0), members=60
    )
    with warnings.catch_warnings(action="ignore", category=da.MemberWarning):
        (found,) = enkf.assimilate([(1.0, [np.nan])], start=0.0)
    assert found.replaced and found.spread < 0.2


@pytest.mark.parametrize("cheap", ["basis", "coarse"])
def test_a_subclass_s_own_observe_holds_on_every_level(cheap):
    class Squared(da.PointSensors):
        def observe(self, block, time):
            return super().observe(block, time) ** 2

    model = rod()
    prior = da.priors.Matern(model, mean=1.0, std=0.05, length=0.5)
    surrogate = da.CoarseMesh(rod(12)) if cheap == "coarse" else None
    own, plain = (
        next(
            da.MultilevelEnKF(
                model, sensors, prior, members=(8, 60), surrogate=surrogate
            ).assimilate([(0.1, [2.0])], start=0.0)
        )
        for sensors in (
            Squared(model, [0.3], std=0.01),
            da.PointSensors(model, [0.3], field=model.u**2, std=0.01),
        )
    )
    assert_allclose(own.outputs, plain.outputs, rtol=1e-6)
