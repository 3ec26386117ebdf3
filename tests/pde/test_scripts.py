"""Each way of writing a problem, beside the loop that its author wrote."""

import numpy as np
import pytest
import scripts
import ufl
from dolfinx import fem
from filter_problems import warns
from scripts import WORLD, copied, flat, functions
from ufl import dot, dx, grad
from weak_forms import integral, largest, smooth, wall

import dolfinx_enkf as da

pytestmark = pytest.mark.mpi


def assert_same(ours, theirs, tolerance=1e-8):
    for got, expected in zip(flat(ours), flat(theirs), strict=True):
        if expected is not None:
            gap = largest(WORLD, got.x.array - expected.x.array)
            assert gap <= tolerance * largest(WORLD, expected.x.array)


@pytest.mark.parametrize("script", scripts.ALL)
def test_the_model_follows_the_scripts_own_loop(script):
    problem = script(WORLD, 4)
    model = problem.model
    for coefficient in problem.unknown.values():  # not the values that the model was built with
        values = coefficient.value if isinstance(coefficient, fem.Constant) else coefficient.x.array
        values[...] *= 1.0 if script is scripts.hot_wall else 1.2
    times = problem.dt * np.arange(7)
    before = copied(problem.state)
    ours = model.advance(model.advance(problem.state, 0.0, times[2]), times[2], times[-1])
    assert_same(problem.state, before, 0.0)
    problem.run(times)
    assert_same(ours, problem.state)
    assert model.on_fast_path == (script is not scripts.splitting)


@pytest.mark.parametrize("script", [scripts.bdf2, scripts.sine_gordon])
def test_a_result_brings_its_rates_along(script):
    problem = script(WORLD, 4)
    model, start = problem.model, problem.state[0].copy()
    halfway = model.advance(start, 0.0, 0.06)
    at_rest = [start, start if script is scripts.bdf2 else fem.Function(start.function_space)]
    expected = model.advance(at_rest, 0.0, 0.12)
    assert_same(model.advance(halfway.copy(), 0.06, 0.12), expected[0])
    assert len(halfway.rates) == 1


def test_the_scripts_own_earlier_states_are_read_together():
    problem = scripts.leapfrog(WORLD, 4)
    ours = problem.model.advance(problem.state[0], 0.0, 0.2)
    problem.run(0.05 * np.arange(5))
    assert_same(ours, problem.state[0])


def test_melting_conserves_heat():
    problem = scripts.stefan(WORLD, 4)
    exact = {"snes_stol": 1e-13}  # of 273 K, which the latent heat multiplies
    given = problem.model.F, problem.model.u, problem.state
    later = da.Model.from_step(*given, dt=2e4, petsc_options=exact).advance(problem.state, 0.0, 4e5)
    heat = [integral(scripts.enthalpy(T) * dx(degree=4)) for T in (problem.state, later)]
    assert largest(WORLD, later.x.array - problem.state.x.array) > 0.1
    assert heat[1] == pytest.approx(heat[0], rel=1e-9)


@pytest.mark.parametrize("script", [scripts.supg, scripts.splitting])
def test_a_shortened_step_reaches_the_form(script):
    problem = script(WORLD, 4)
    ours = problem.model.advance(problem.state, 0.0, 0.05)
    problem.run(np.linspace(0, 0.05, 4))
    assert_same(ours, problem.state)


def test_a_wave_converges_at_second_order():
    V = scripts.square(WORLD, 2)
    (u, u_tt), v = functions(V, 2), ufl.TestFunction(V)
    u.x.array[:] = 1.0
    errors = []
    for dt in (0.1, 0.05):
        later = da.Model((u_tt + 4 * u) * v * dx, u, u_tt=u_tt, dt=dt).advance(u, 0.0, 1.0)
        errors.append(largest(WORLD, later.rates[0].x.array + 2 * np.sin(2)))
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.03)


class Decay:
    def __init__(self):
        self.V = V = scripts.square(WORLD, 2)
        (self.u, self.u_n, self.other), self.v = functions(V, 3), ufl.TestFunction(V)
        self.dt, self.k = fem.Constant(V.mesh, 0.1), fem.Constant(V.mesh, 1.0)
        self.F = (self.u - self.u_n + self.dt * self.k * self.u) * self.v * dx
        self.unknown = da.Parameter(self.k, name="k", std=0.1)
        self.u_n.x.array[:] = 1.0


def test_a_step_is_shortened_only_if_the_form_lets_it():
    c = Decay()
    later = da.Model.from_step(c.F, c.u, c.u_n, dt=c.dt).advance(c.u_n, 0.0, 0.15)
    np.testing.assert_allclose(later.x.array, 1.075**-2)
    assert c.dt.value == 0.1
    for dt in (0.1, fem.Constant(c.V.mesh, 0.1)):
        model = da.Model.from_step(c.F, c.u, c.u_n, dt=dt)
        sensors, prior = da.PointSensors(model, [(0.5, 0.5)], std=1), da.priors.Known(model)
        with pytest.raises(ValueError, match=r"0\.25 is 1\.5 steps.*fem\.Constant"):
            da.EnKF(model, sensors, prior, members=2).assimilate([(0.1, [0]), (0.25, [0])])


def test_a_solve_into_the_earlier_state_itself():
    c = Decay()
    a, L = 1.1 * ufl.TrialFunction(c.V) * c.v * dx, c.u_n * c.v * dx
    for F in (a == L, (a, L), ([[a]], [L])):
        later = da.Model.from_step(F, c.u_n, c.u_n, dt=0.1).advance(c.u_n, 0.0, 0.2)
        np.testing.assert_allclose(later.x.array, 1.1**-2)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda c: da.Model.from_step(c.F, c.u, c.other, dt=0.1), "does not contain u_n"),
        (lambda c: da.Model.from_step(c.F, c.u, [c.u_n, c.other], dt=0.1), "last of the earlier"),
        (lambda c: da.Model.from_step(c.F, c.u, c.u, dt=0.1), "must all be different"),
        (lambda c: da.Model.from_step(c.F, c.u, Decay().u, dt=0.1), "same function space"),
        (lambda c: da.Model.from_step(c.F, c.u, c.u_n, dt=0.1, theta=1), "no use for theta"),
        (lambda c: da.Model.from_step([c.F] == [c.F], c.u, c.u_n, dt=0.1), r"pair \(a, L\)"),
        (lambda c: da.Model.from_step([c.F, c.F], c.u, c.u_n, dt=0.1), "test function of F"),
        (lambda c: da.Model.from_step(c.F, c.u, c.u_n, dt=0.1, mpc=c.V), "finalize"),
        (lambda c: da.Model(c.F, c.u, c.other, dt=0.1), "Model.from_step.*Model.steady"),
        (lambda c: da.Model(c.F, c.u, c.u_n, u_tt=c.other, dt=0.1), "does not contain u_tt"),
        (lambda c: da.Model.steady(c.F, c.u, parameters=[], dt=1), "has no dt"),
        (lambda c: da.Model.from_solver(c.u, None, dt=0.1), "step must be a function"),
        (lambda c: da.Model.from_solver([c.u, c.u], print, dt=0.1), "same function twice"),
        (lambda c: da.Model.from_solver([c.u, Decay().u], print, dt=0.1), "on one mesh"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build(Decay())


def test_data_that_update_takes_from_a_parameter_are_refused():
    c = Decay()
    g = fem.Constant(c.V.mesh, 0.0)

    def update(_):
        g.value = 2 * c.k.value

    options = {"bcs": [wall(g, c.V)], "update": update, "parameters": [c.unknown]}
    with pytest.raises(ValueError, match="update computes data from the parameter 'k'"):
        da.Model.from_step(c.F, c.u, c.u_n, dt=0.1, **options).advance(c.u_n, 0.0, 0.1)


def test_a_solver_with_a_state_that_it_did_not_declare():
    c = Decay()

    def step(t, dt):
        c.other.x.array[:] += dt * c.u.x.array
        c.u.x.array[:] -= dt * c.other.x.array

    with pytest.raises(ValueError, match="Add to state every function"):
        da.Model.from_solver(c.u, step, dt=0.1).advance(c.u_n, 0.0, 0.2)
    da.Model.from_solver([c.u, c.other], step, dt=0.1).advance([c.u_n, c.u_n], 0.0, 0.2)


@pytest.mark.parametrize("forced_at", [0, 1])
def test_a_solver_that_ignores_its_step_or_its_parameter(forced_at):
    c = Decay()

    def step(t, dt):
        c.u.x.array[:] = 0.9 * c.u.x.array + t + forced_at * dt

    model = da.Model.from_solver(c.u, step, dt=0.1, parameters=[c.unknown])
    with warns(UserWarning, "'k' had no effect"):
        model.advance(c.u_n, 0.0, 0.3)
    with pytest.raises(ValueError, match="same result for another dt"):
        model.advance(c.u_n, 0.0, 0.25)


def test_a_solver_that_fails_loses_that_member_alone():
    c = Decay()

    def step(t, dt):
        if largest(WORLD, c.u.x.array) > 1.5:
            raise FloatingPointError("too large")
        c.u.x.array[:] *= 1.1

    model = da.Model.from_solver(c.u, step, dt=0.1)
    *_, last = model.steps(np.ones((model.size, 1)) * [1.0, 1.4], model.times(0, 0.2))
    np.testing.assert_allclose(last, np.ones((model.size, 1)) * [1.21, np.nan])
    with pytest.raises(da.ConvergenceError, match="FloatingPointError: too large"):
        model.advance(c.u_n, 0.0, 1.0)


def test_sensors_read_the_scripts_own_functions():
    wave, flow = scripts.beam(WORLD, 4), scripts.channel(WORLD, 4)
    model = wave.model
    geophone = da.PointSensors(model, [(0.5, 0.5)], field=model.u_t[1], std=1)
    assert geophone(wave.state) == pytest.approx([0.15]) and geophone.linear
    assert da.FormSensors(model, model.u_t[1] * dx, std=1)(wave.state) == pytest.approx([0.15])
    with pytest.raises(ValueError, match="u_tt or an earlier state"):
        da.PointSensors(model, [(0.5, 0.5)], field=model.u_tt, std=1)

    u, p = flow.model.u
    later = flow.model.advance(flow.state[0], 0.0, 0.04)
    work = da.FormSensors(flow.model, p * u[0] * dx, std=1)
    assert work(later) == pytest.approx([integral(later[1] * later[0][0] * dx)])


def test_a_periodic_prior_has_no_seam():
    V = scripts.square(WORLD, 16)
    (u, u_t), v = functions(V, 2), ufl.TestFunction(V)
    F = (u_t * v + dot(grad(u), grad(v))) * dx
    model = da.Model(F, u, u_t, mpc=scripts.periodic_constraint(V), dt=0.1)
    prior = da.priors.Matern(model, length=0.3)
    places = [(x, 0.5) for x in (0.0, 1.0, 0.125, 0.875, 0.5, 0.375, 0.625)]
    matrix = da.PointSensors(model, places, std=1).matrix
    covariance = WORLD.allreduce(matrix @ prior.covariance(matrix.T.toarray()))
    np.testing.assert_allclose(covariance[0], covariance[1], rtol=1e-9)
    assert covariance[0, 0] == pytest.approx(covariance[4, 4], rel=1e-2)
    assert covariance[2, 3] == pytest.approx(covariance[5, 6], rel=1e-2)


def test_a_periodic_blocked_flow_finds_poiseuilles_profile():
    Q = scripts.square(WORLD, 4)
    V = fem.functionspace(Q.mesh, ("Lagrange", 2, (2,)))
    (u, u_t), p = functions(V, 2), fem.Function(Q)
    v, q = ufl.TestFunctions(ufl.MixedFunctionSpace(V, Q))
    F = (dot(u_t, v) + ufl.inner(grad(u), grad(v)) - 8 * v[0]) * dx
    F -= (p * ufl.div(v) + q * ufl.div(u)) * dx
    bcs = [wall(np.zeros(2), V, lambda x: np.isclose(x[1] * (1 - x[1]), 0))]
    mpc = [scripts.periodic_constraint(V, bcs), scripts.periodic_constraint(Q)]
    model = da.Model(F, [u, p], [u_t], bcs=bcs, mpc=mpc, dt=10.0, theta=1)
    speed, pressure = model.advance([smooth(V), p], 0.0, 60.0)
    u.interpolate(lambda x: (4 * x[1] * (1 - x[1]), 0 * x[0]))
    assert_same(speed, u)
    assert largest(WORLD, pressure.x.array) < 1e-8
