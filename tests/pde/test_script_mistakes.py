"""Scripts that could be taken for something that they are not, beside their correct twins."""

import functools
import itertools

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from filter_problems import warns
from scripts import WORLD, functions, west
from ufl import dx
from weak_forms import wall

import dolfinx_enkf as da

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("error::UserWarning")]


@functools.cache
def line():
    return fem.functionspace(mesh.create_unit_interval(WORLD, 4), ("Lagrange", 1))


def constants(*values):
    return [fem.Constant(line().mesh, value) for value in values]


def driven(kind, u, g, update, **options):
    """Return a model in which ``u`` grows at the rate ``g``, or if it is steady equals ``g``."""
    other, v = fem.Function(line()), ufl.TestFunction(line())
    options |= {"update": update}
    if kind == "steady":
        return da.Model.steady((u - g) * v * dx, u, parameters=[], **options)
    if kind == "Model":
        return da.Model((other - g) * v * dx, u, other, dt=1.0, theta=1, **options)
    if kind == "from_step":
        return da.Model.from_step((u - other - g) * v * dx, u, other, dt=1.0, **options)
    return da.Model.from_solver(
        u, lambda t, dt: np.add(u.x.array, dt * g.value, out=u.x.array), dt=1.0, **options
    )


def in_windows(model, u, start=0.0):
    for time in start + np.arange(0.0, 6.0, 2.0):
        u = model.advance(u, time, time + 2)
    return u.x.array


KINDS = ["Model", "from_step", "from_solver", "steady"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("mistake", ["sum", "iterator", "switch", "ramp", "noise"])
def test_an_update_that_depends_on_its_earlier_calls_is_refused(kind, mistake):
    u, (g,) = fem.Function(line()), constants(0.0)
    counter, rng = itertools.count(), np.random.default_rng(0)
    law = {
        "sum": lambda t: g.value + 1,
        "iterator": lambda t: next(counter),
        "switch": lambda t: 1.0 if t > 4.5 else g.value,
        "ramp": lambda t: t if t < 5.5 else g.value,
        "noise": lambda t: rng.normal(),
    }[mistake]

    def update(t):
        g.value = law(t - 1.7e9)

    model = driven(kind, u, g, update)
    if (kind, mistake) == ("steady", "ramp"):  # the readings' times alone are visited, in order
        np.testing.assert_allclose(in_windows(model, u, 1.7e9), 4.0)
        return
    for _ in range(2):
        with pytest.raises(ValueError, match=r"update\(t\) depends .* time 170000000\d.* gave g "):
            in_windows(model, u, 1.7e9)


@pytest.mark.parametrize("kind", KINDS)
def test_an_update_may_count_cache_and_be_undefined_at_the_start(kind):
    u, (g,) = fem.Function(line()), constants(0.0)
    calls, cache = [], {}

    def update(t):
        calls.append(t)
        if cache.get("time") != t:
            cache["time"], g.value = t, 1 / t if t or kind != "Model" else 0.0

    expected = 1 / 6 if kind == "steady" else 2.45
    np.testing.assert_allclose(in_windows(driven(kind, u, g, update), u), expected)
    assert min(calls) >= 0 and max(calls) == 6


@pytest.mark.parametrize("kind", KINDS[:3])
def test_an_update_may_keep_work_space_that_the_model_does_not_read(kind):
    (u, work), (g, calls) = functions(line(), 2), constants(0.0, 0.0)

    def update(t):
        calls.value += 1
        if t < 2.5:
            work.x.array[:] = t
        g.value = WORLD.allreduce(work.x.array.max(), max) if t < 2.5 else 0.0

    np.testing.assert_allclose(in_windows(driven(kind, u, g, update), u), 3.0)


def test_an_update_may_keep_counts_beside_what_the_step_reads():
    u, load = fem.Function(line()), {"time": -1.0, "misses": 0}

    def update(t):
        if load["time"] != t:
            load.update(time=t, misses=load["misses"] + 1)

    def step(t, dt):
        u.x.array[:] += load["time"]

    model = da.Model.from_solver(u, step, dt=1.0, update=update)
    np.testing.assert_allclose(in_windows(model, u), 21.0)


@pytest.mark.parametrize("kind", KINDS[:3])
def test_a_vector_of_numbers_may_be_the_state(kind):
    space = fem.functionspace(line().mesh, basix.ufl.real_element("interval", (3,)))
    (u, other), v = functions(space, 2), ufl.TestFunction(space)
    u.x.array[:] = [1, 2, 3]
    if kind == "Model":
        model = da.Model(ufl.dot(other + u, v) * dx, u, other, dt=1.0, theta=1, fast=False)
    elif kind == "from_step":
        model = da.Model.from_step(ufl.dot(2 * other - u, v) * dx, other, u, dt=1.0, fast=False)
    else:
        model = da.Model.from_solver(u, lambda *_: np.divide(u.x.array, 2, out=u.x.array), dt=1.0)
    later = model.advance(u, 0.0, 2.0)
    np.testing.assert_allclose(later.x.array, [0.25, 0.5, 0.75])
    assert len(model.on_mesh.by_name(model.output_of(later))) == 1


def test_a_switch_in_a_number_that_only_the_step_reads_is_refused():
    u, load = fem.Function(line()), {"on": False, "calls": 0}

    def update(t):
        load["calls"] += 1
        load["on"] |= t > 4.5

    def step(t, dt):
        u.x.array[:] += load["on"]

    with pytest.raises(ValueError, match=r"gave load\['on'\] other values"):
        in_windows(da.Model.from_solver(u, step, dt=1.0, update=update), u)


def test_an_update_that_reads_the_state_or_late_a_parameter():
    u, (g, k) = fem.Function(line()), constants(0.0, 1.0)

    def thermostat(t):
        g.value = float(u.x.array.max() < 20)

    with warns(UserWarning, "update computes data from u"):
        in_windows(driven("Model", u, g, thermostat), u)
    assert not u.x.array.any()

    def later(t):
        g.value = k.value * (t > 4.5)

    unknown = {"bcs": [wall(k, line(), west)], "parameters": [da.Parameter(k, name="k", std=1)]}
    with pytest.raises(ValueError, match="update computes data from the parameter 'k'"):
        in_windows(driven("Model", u, g, later, **unknown), u)


# The weights of u, u_n and two more functions, given the step.
HISTORY = {
    "BDF2": lambda h: [1.5 / h, -2 / h, 0.5 / h, 0],
    "BDF3": lambda h: [11 / 6 / h, -3 / h, 1.5 / h, -1 / 3 / h],
    "central": lambda h: [1 / h**2, -2 / h**2, 1 / h**2, 0],
    "Newmark": lambda h: [4 / h**2, -4 / h**2, -4 / h, -1],
    "generalised alpha": lambda h: [0.8 / 0.36 / h**2 * x for x in (1, -1, -h, -0.05 * h**2)],
}
DATA = {
    "source": lambda h: [1 / h, -1 / h, -1, 0],
    "two sources": lambda h: [1 / h, -1 / h, -1, -1],
    "relaxation": lambda h: [1.33 / h, -1 / h, -0.33 / h, 0],
}


@pytest.mark.parametrize(("step", "unit"), [(0.01, 1.0), (1e-6, 7800.0), (60.0, 1e-9)])
def test_history_is_told_from_data_by_its_weight(step, unit):
    (a, b, c, d), v = functions(line(), 4), ufl.TestFunction(line())
    weights = constants(0.0, 0.0, 0.0, 0.0)
    F = sum(w * x for w, x in zip(weights, (a, b, c, d), strict=True)) * v * dx
    F += weights[0] * 0.01 * a.dx(0) * v.dx(0) * dx
    for name, scheme in (HISTORY | DATA).items():
        for weight, value in zip(weights, scheme(step), strict=True):
            weight.value = unit * value
        with warns(UserWarning, r"F holds c( and d)?, which seems? to be history", name in HISTORY):
            da.Model.from_step(F, a, b, dt=step, fast=False)
        with warns(UserWarning, "F holds d, which", name == "BDF3"):
            da.Model.from_step(F, a, [b, c], dt=step, fast=False)


def test_a_source_and_an_ambient_value_are_no_velocity_and_acceleration():
    (T, T_n, f, T_air), v = functions(line(), 4), ufl.TestFunction(line())
    F = ((T - T_n) / 0.1 + 0.025 * (T - T_air) - f) * v * dx
    with warns(UserWarning, "history", False):
        da.Model.from_step(F, T, T_n, dt=0.1, fast=False)


def test_history_is_told_from_data_by_its_name():
    (u, u_n, f, f_old, v_n, D_n, T_cold, g_old), v = functions(line(), 8), ufl.TestFunction(line())
    F = (u - u_n - f - f_old - D_n * T_cold - g_old) * v * dx + v_n * v * ufl.ds
    da.Model.from_step(F, u, u_n, dt=0.1, fast=False, update=lambda t: g_old.x.array.fill(t))
    with warns(UserWarning, "F holds g_old, which seems to be history"):
        da.Model.from_step(F, u, u_n, dt=0.1, fast=False)


@pytest.mark.parametrize("kind", ["constant", "positive", "field", "wall"])
def test_a_first_guess_that_changes_after_the_prior_is_built(kind):
    (u, u_t, field), v, (constant,) = functions(line(), 3), ufl.TestFunction(line()), constants(2.0)
    k, values = (field, field.x.array) if kind == "field" else (constant, constant.value)
    values[...] = 2.0
    length = 0.5 if kind == "field" else None
    unknown = da.Parameter(k, name="k", std=1e-3, positive=kind == "positive", length=length)
    F, bcs = (u_t * v, [wall(k, line(), west)]) if kind == "wall" else ((u_t - k) * v, [])
    model = da.Model(F * dx, u, u_t, bcs=bcs, dt=1.0, parameters=[unknown], fast=False)
    sensors, prior = da.PointSensors(model, [0.5], std=1e3), da.priors.Known(model)

    def guess(enkf):
        mean = next(enkf.assimilate([(0.0, [0.0])])).parameters["k"][0]
        return mean.x.array if kind == "field" else mean

    enkf = da.EnKF(model, sensors, prior, members=4)
    values[...] = 1.0
    for each in (enkf, da.EnKF(model, sensors, 2 * prior, members=4)):
        with warns(UserWarning, "'k' has changed since the prior was built"):
            np.testing.assert_allclose(guess(each), 2.0, rtol=0.01)
    rebuilt = da.EnKF(model, sensors, da.priors.Known(model), members=4)
    np.testing.assert_allclose(guess(rebuilt), 1.0, rtol=0.01)
    values[...] = 2.0
    np.testing.assert_allclose(guess(da.EnKF(model, sensors, prior, members=4)), 2.0, rtol=0.01)


@pytest.mark.parametrize("own_solver", [False, True])
def test_a_function_sees_each_members_parameters_and_time(own_solver):
    (u, u_t, field), v = functions(line(), 3), ufl.TestFunction(line())
    k, time = constants(2.0, 0.0)
    unknown = [da.Parameter(k, name="k", std=1, positive=True)]
    unknown.append(da.Parameter(field, name="f", std=1, length=0.5))
    options = {"dt": 1.0, "time": time, "parameters": unknown}
    if own_solver:
        model = da.Model.from_solver(u, lambda t, dt: None, **options)
    else:
        model = da.Model((u_t - k * field) * v * dx, u, u_t, fast=False, **options)
    total = fem.form(field * dx)

    def read(state):
        return [k.value, WORLD.allreduce(fem.assemble_scalar(total)), time.value]

    block = np.ones((model.size, 1)) * [1.0, 2.0]
    readings = da.FunctionSensors(model, read, 3, std=1).observe(block, 7.0)
    np.testing.assert_allclose(readings, [np.exp([1, 2]), [1, 2], [7, 7]])
    assert k.value == 2.0 and not field.x.array.any()


@pytest.mark.parametrize("kind", ["Model", "from_step", "from_solver"])
@pytest.mark.parametrize(("origin", "unit"), [(1.7e9, 1.0), (0.0, 1e-12), (-4e12, 1e3)])
@pytest.mark.parametrize(("span", "count"), [(0.07, 7), (0.025, 3)])
def test_the_origin_and_the_unit_of_time_do_not_change_the_steps(kind, origin, unit, span, count):
    (u, other), v = functions(line(), 2), ufl.TestFunction(line())
    rate, dt = constants(30 / unit, 0.01 * unit)
    if kind == "Model":
        model = da.Model((other + rate * u) * v * dx, u, other, dt=dt, theta=1, fast=False)
    elif kind == "from_step":
        model = da.Model.from_step(
            (u - other + dt * rate * u) * v * dx, u, other, dt=dt, fast=False
        )
    else:
        model = da.Model.from_solver(
            u, lambda t, h: np.divide(u.x.array, 1 + h * rate.value, out=u.x.array), dt=dt
        )
    u.x.array[:] = 1.0
    later = model.advance(u, origin + 0.1 * unit, origin + (0.1 + span) * unit)
    np.testing.assert_allclose(later.x.array, (1 + 30 * span / count) ** -count, rtol=1e-10)
