"""A user's own step: what it keeps between calls, and how its solvers fail."""

import functools
import gc
import itertools
import sys
import weakref
from types import SimpleNamespace

import basix.ufl
import numpy as np
import pytest
import scripts
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from dolfinx.nls.petsc import NewtonSolver
from filter_problems import warns
from petsc4py import PETSc
from scripts import WORLD, functions, shift
from ufl import dx
from weak_forms import largest, wall

import dolfinx_enkf as da

pytestmark = [
    pytest.mark.mpi,
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.filterwarnings("ignore:.*NewtonSolver.*:DeprecationWarning"),
]


PREFIXES = (f"own{number}_" for number in itertools.count())  # DOLFINx leaves its options set


@functools.cache
def line():
    return fem.functionspace(mesh.create_unit_interval(WORLD, 8), ("Lagrange", 1))


def run(model, starts, steps):
    block = np.ones((model.size, 1)) * starts
    *_, last = model.steps(block, model.times(0.0, steps * model.dt))
    return last


def in_array(array):
    return SimpleNamespace(get=lambda: array.flat[0], set=lambda x: array.fill(x))


def in_function(element):
    function = fem.Function(fem.functionspace(line().mesh, element))
    return SimpleNamespace(get=lambda: function.x.array[0], set=lambda x: function.x.array.fill(x))


def in_constant():
    constant = fem.Constant(line().mesh, 0.0)
    return SimpleNamespace(get=lambda: float(constant.value), set=lambda x: constant.value.fill(x))


def in_closure():
    kept = 0.0

    def put(x):
        nonlocal kept
        kept = x

    return SimpleNamespace(get=lambda: kept, set=put)


class InAttribute:
    kept = 0.0

    def get(self):
        return self.kept

    def set(self, x):
        self.kept = x


def out_of_reach():
    kept = {"p": 0.0}  # methods of a built-in type lead nowhere
    get, put = kept.get, kept.update
    return SimpleNamespace(get=lambda: get("p"), set=lambda x: put(p=x))


STORES = {
    "function": lambda: in_function(("DG", 0)),
    "quadrature": lambda: in_function(basix.ufl.quadrature_element("interval", degree=2)),
    "constant": in_constant,
    "array": lambda: in_array(np.zeros(3)),
    "closure": in_closure,
    "attribute": InAttribute,
}


@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize("law", [lambda p, excess: p + excess, max], ids=["hardening", "damage"])
def test_history_that_two_of_many_members_first_change_in_the_last_step_is_refused(store, law):
    u, history = fem.Function(line()), STORES[store]()

    def step(t, dt):
        if (excess := largest(WORLD, u.x.array) + dt - 10) > 0:
            history.set(law(history.get(), excess))
            u.x.array[:] -= 0.1 * history.get()
        u.x.array[:] += dt

    model = da.Model.from_solver(u, step, dt=1.0)
    starts = [0.0] * 17 + [3.3, 3.6, 0.0]
    np.testing.assert_allclose(run(model, starts, 6), np.ones((model.size, 1)) * starts + 6)
    with pytest.raises(ValueError, match=r"at time 6, .* the step changes [\w.]+ Add to"):
        run(model, starts, 7)


@pytest.mark.parametrize("members", [1, 12])
def test_history_that_no_name_leads_to_is_refused(members):
    u, history = fem.Function(line()), out_of_reach()

    def step(t, dt):
        history.set(history.get() + 0.1 * (t > 1_700_000_004))
        u.x.array[:] += dt + history.get()

    model = da.Model.from_solver(u, step, dt=1.0)
    with pytest.raises(ValueError, match=r"two results from one state at time 17000000\d\d,"):
        list(model.steps(np.zeros((model.size, members)), 1.7e9 + np.arange(24)))


def test_a_step_that_keeps_its_own_time_is_refused_when_that_first_matters():
    u, clock = fem.Function(line()), SimpleNamespace(time=0.0)

    def step(t, dt):
        clock.time += dt
        u.x.array[:] += dt + (clock.time > 60)

    with pytest.raises(ValueError, match=r"changes clock\.time\. .* take the time from t"):
        run(da.Model.from_solver(u, step, dt=1.0), np.arange(16.0), 100)


def test_work_arrays_logs_and_caches_are_no_history_and_cost_few_steps():
    (u, work), log, cache = functions(line(), 2), [], {}

    def step(t, dt):
        log.append(t)
        if cache.get("time") != t:
            cache.update(time=t, load=np.cos(t))
        work.x.array[:] = u.x.array + cache["load"]
        shift(work, u)

    last = run(da.Model.from_solver(u, step, dt=1.0), np.arange(16.0), 50)
    np.testing.assert_allclose(last[0], np.arange(16) + np.cos(np.arange(50)).sum(), atol=1e-12)
    assert len(log) < 1.2 * 16 * 50


class Diffusion:
    """A step that fails for a member with negative values. Only ``u_n`` is the state."""

    def __init__(self, space=None):
        V = line()
        (self.u, self.u_n), w, v = (
            functions(space or V, 2),
            ufl.TrialFunction(V),
            ufl.TestFunction(V),
        )
        self.a = (w * v + ufl.sqrt(self.u_n) * w.dx(0) * v.dx(0)) * dx(degree=2)
        self.L = 2 * self.u_n * v * dx
        self.F = (ufl.exp(self.u) - 2 * self.u_n) * v * dx(degree=2)
        self.J = ufl.derivative(self.F, self.u, w)

    def model(self, solve):
        return da.Model.from_solver(self.u_n, lambda *_: (solve(), shift(self.u, self.u_n)), dt=1.0)


def linear_problem(c, raising, **options):
    if "ksp_type" not in options:
        options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12} | options
    options["ksp_error_if_not_converged"] = raising
    return petsc.LinearProblem(
        c.a, c.L, u=c.u, petsc_options_prefix=next(PREFIXES), petsc_options=options
    )


def newton_options(raising):
    return scripts.NEWTON | {"snes_error_if_not_converged": raising, "snes_max_it": 12}


def nonlinear_problem(c, raising):
    options = {"petsc_options_prefix": next(PREFIXES), "petsc_options": newton_options(raising)}
    return petsc.NonlinearProblem(c.F, c.u, **options)


def newton_solver(c, raising):
    solver = NewtonSolver(WORLD, petsc.NewtonSolverNonlinearProblem(c.F, c.u))
    solver.error_on_nonconvergence, solver.max_it, solver.rtol = raising, 12, 1e-12
    return lambda: solver.solve(c.u)


def bare_ksp(c, raising):
    problem = linear_problem(c, raising, ksp_initial_guess_nonzero=True)
    A, b, solve = problem.A, problem.b, problem.solver.solve

    def assemble_and_solve():
        A.zeroEntries()
        petsc.assemble_matrix(A, problem.a).assemble()
        with b.localForm() as local:
            local.set(0.0)
        petsc.assemble_vector(b, problem.L)
        b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        solve(*(b, c.u.x.petsc_vec))
        c.u.x.scatter_forward()

    return assemble_and_solve


def bare_snes(c, raising):
    problem = nonlinear_problem(c, raising)
    snes, x = problem.solver, problem.x

    def solve():
        snes.solve(None, x)  # from the last member's solution
        x.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
        petsc.assign(x, problem.u)

    return solve


def with_assertion(c, _):
    problem = nonlinear_problem(c, False)

    def solve():
        problem.solve()
        assert problem.solver.getConvergedReason() > 0

    return solve


def followed_by_another(c, raising):
    first, second = nonlinear_problem(c, raising), Diffusion()
    other = linear_problem(second, raising)
    return lambda: (first.solve(), first.solver.getConvergedReason(), other.solve())


LINEAR = {
    "LinearProblem": lambda c, raising: linear_problem(c, raising).solve,
    "LU": lambda c, raising: linear_problem(c, raising, **scripts.LU).solve,
    "KSP": bare_ksp,
    "GAMG": lambda c, raising: linear_problem(c, raising, pc_type="gamg").solve,
    "blocks": lambda c, raising: linear_problem(c, raising, pc_type="bjacobi").solve,
}
NONLINEAR = {
    "NonlinearProblem": lambda c, raising: nonlinear_problem(c, raising).solve,
    "made in the step": lambda c, raising: lambda: nonlinear_problem(c, raising).solve(),
    "NewtonSolver": newton_solver,
    "SNES": bare_snes,
    "assertion": with_assertion,
    "two solves": followed_by_another,
}
STARTS = np.array([-1.0, 1.0, 2.0, -2.0, -3.0, 1.5])


def assert_only_negative_members_are_lost(model, law):
    expected = np.ones((model.size, 1)) * law(np.where(STARTS > 0, STARTS, np.nan))
    for _ in range(2):
        last = run(model, STARTS, 1)
        np.testing.assert_allclose(last, expected, rtol=1e-8, err_msg=model.why_failed)
    assert "did not converge" in model.why_failed or "NaN" in model.why_failed
    assert "dolfinx_enkf" not in map(sys.monitoring.get_tool, range(6))


@pytest.mark.parametrize("raising", [True, False])
@pytest.mark.parametrize("kind", [*LINEAR, *NONLINEAR])
def test_a_solver_that_fails_loses_that_member_alone(kind, raising):
    c = Diffusion()
    model = c.model((LINEAR | NONLINEAR)[kind](c, raising))
    assert_only_negative_members_are_lost(
        model, lambda x: 2 * x if kind in LINEAR else np.log(2 * x)
    )


@pytest.mark.parametrize("raising", [True, False])
@pytest.mark.parametrize("linear", [True, False])
def test_so_does_a_constrained_one(linear, raising):
    module = pytest.importorskip("dolfinx_mpc")
    mpc = scripts.periodic_constraint(line())
    c = Diffusion(mpc.function_space)
    prefix = {"petsc_options_prefix": next(PREFIXES)}
    if linear:
        options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12}
        options["ksp_error_if_not_converged"] = raising
        problem = module.LinearProblem(c.a, c.L, mpc, u=c.u, petsc_options=options, **prefix)
    else:
        options = newton_options(raising)
        problem = module.NonlinearProblem(c.F, c.u, mpc, J=c.J, petsc_options=options, **prefix)
    model = c.model(problem.solve)
    assert_only_negative_members_are_lost(model, lambda x: 2 * x if linear else np.log(2 * x))


def test_a_problem_that_has_failed_does_not_wait_for_the_garbage_collector():
    c, made = Diffusion(), []

    def solve():
        problem = linear_problem(c, True)
        made.append(weakref.ref(problem))
        problem.solve()

    gc.disable()
    try:
        run(c.model(solve), STARTS, 1)
        assert made and not any(problem() for problem in made)
    finally:
        gc.enable()


def test_a_step_may_make_up_for_a_failed_solve():
    c = Diffusion()
    short = {"pc_type": "none", "ksp_max_it": 1}
    hasty, sure = linear_problem(c, False, **short), linear_problem(c, False)

    def with_fallback():
        hasty.solve()
        if hasty.solver.getConvergedReason() < 0:
            sure.solve()

    np.testing.assert_allclose(run(c.model(with_fallback), [1.0], 2), 4.0)


def limited(c, kind, limit):
    """Return a step of Newton's method from ``u = 0``, with a limit on its iterations."""
    if kind == "SNES":
        options = {"snes_max_it": limit, "snes_linesearch_type": "none", "snes_rtol": 1e-8}
        options = {"petsc_options": scripts.LU | options, "petsc_options_prefix": next(PREFIXES)}
        solve = petsc.NonlinearProblem(c.F, c.u, **options).solve
    else:
        solver = NewtonSolver(WORLD, petsc.NewtonSolverNonlinearProblem(c.F, c.u))
        solver.error_on_nonconvergence, solver.max_it, solver.rtol = False, limit, 1e-8
        solve = functools.partial(solver.solve, c.u)
    return c.model(lambda: (c.u.x.array.fill(0.0), solve()))


@pytest.mark.parametrize("kind", ["SNES", "NewtonSolver"])
def test_a_newton_solve_may_be_meant_to_stop_at_its_limit(kind):
    starts = np.array([1.0, 0.8, 1.5])
    first = 2 * starts - 1
    np.testing.assert_allclose(run(limited(Diffusion(), kind, 1), starts, 1)[0], first)
    model = limited(Diffusion(), kind, 2)
    with warns(UserWarning, f"the {kind} of test_own_solver.py, line .* after 2 iterations"):
        last = run(model, starts, 1)
    np.testing.assert_allclose(last[0], first - 1 + 2 * starts * np.exp(-first))
    np.testing.assert_allclose(run(model, starts, 1), last)  # with no second warning


@pytest.mark.parametrize("kind", ["SNES", "NewtonSolver"])
def test_a_limit_that_others_meet_loses_the_member_that_does_not(kind):
    model = limited(Diffusion(), kind, 5)
    np.testing.assert_allclose(run(model, [9.0, 0.6], 1)[0], [np.nan, np.log(1.2)], rtol=1e-6)
    assert np.isnan(run(model, [9.0], 1)).all()
    assert np.isnan(run(limited(Diffusion(), kind, 12), [30.0], 1)).all()  # too high to be meant


def test_a_linear_solve_may_be_meant_to_stop_at_its_limit():
    c = Diffusion()
    sweeps = {"ksp_type": "richardson", "pc_type": "jacobi", "ksp_max_it": 1}
    diagonal = 2 / 3 + 2 * 8**2  # in units of the cell's length
    assert np.isclose(
        run(c.model(linear_problem(c, False, **sweeps).solve), [1.0], 1), 2 / diagonal
    ).all()
    short = {"pc_type": "none", "ksp_max_it": 1}
    with warns(UserWarning, "after 1 iterations .* ksp_convergence_test to skip"):
        warned = run(c.model(linear_problem(c, False, **short).solve), [1.0], 1)
    meant = linear_problem(c, False, ksp_convergence_test="skip", **short)
    np.testing.assert_allclose(run(c.model(meant.solve), [1.0], 1), warned)


@pytest.mark.parametrize("search", ["bt", "none"])
def test_a_tolerance_that_only_round_off_misses_loses_no_member(search):
    c, starts = Diffusion(), np.array([1.1, 1.7, 2.3])
    options = {
        "snes_rtol": 1e-30,
        "snes_stol": 0,
        "snes_max_it": 20,
        "snes_linesearch_type": search,
    }
    problem = petsc.NonlinearProblem(
        c.F, c.u, petsc_options=scripts.LU | options, petsc_options_prefix=next(PREFIXES)
    )
    np.testing.assert_allclose(run(c.model(problem.solve), starts, 1)[0], np.log(2 * starts))


def test_a_loose_solver_that_passes_the_first_repeat_is_not_refused_later():
    u, errors = fem.Function(line()), itertools.chain([0, 0, 0, 5e-4], itertools.cycle([2e-3, 0]))

    def step(t, dt):
        u.x.array[:] += dt + next(errors)

    model = da.Model.from_solver(u, step, dt=1.0)
    np.testing.assert_allclose(run(model, [0.0] * 3, 20), 20, rtol=2e-3)


def test_a_step_with_no_rate_needs_no_dt():
    peak = fem.Function(line())

    def step(t, dt):
        np.maximum(peak.x.array, np.sin(t + dt), out=peak.x.array)

    later = da.Model.from_solver(peak, step, dt=0.1).advance(peak, 0.0, 0.25)
    np.testing.assert_allclose(later.x.array, np.sin(0.25))


@pytest.mark.parametrize("positive", [False, True])
def test_each_member_starts_with_its_own_dirichlet_value(positive):
    u, held = fem.Function(line()), fem.Constant(line().mesh, 2.0)
    unknown = da.Parameter(held, name="held", std=0.5, positive=positive)
    bcs = [wall(held, line(), scripts.west), wall(7.0, line(), lambda x: np.isclose(x[0], 1))]
    model = da.Model.from_solver(u, lambda t, dt: None, dt=1.0, bcs=bcs, parameters=[unknown])
    block = model.constrain(np.ones((model.size, 1)) * [1.0, 3.0], 0.0)
    readings = da.PointSensors(model, [0.0, 0.5, 1.0], std=1).observe(block, 0.0)
    np.testing.assert_allclose(readings, [np.exp([1, 3]) if positive else [1, 3], [1, 3], [1, 3]])


def test_a_mistake_in_the_step_is_no_failed_member():
    with pytest.raises(KeyError):
        run(Diffusion().model(lambda: {}["load"]), [1.0], 1)


@pytest.mark.parametrize("gate", ["threshold", "branch", "form"])
def test_a_parameter_that_acts_only_later_gets_no_warning(gate):
    u, k, on = fem.Function(line()), *(fem.Constant(line().mesh, x) for x in (2.5, 0.0))
    power = fem.form(on * k * dx(line().mesh))

    def switched(t, dt):
        on.value = float(t > 2)
        u.x.array[:] += dt + WORLD.allreduce(fem.assemble_scalar(power))

    step, expected = {
        "threshold": (lambda t, dt: np.minimum(u.x.array + dt, k.value, out=u.x.array), 2.5),
        "branch": (lambda t, dt: np.add(u.x.array, k.value if t > 2 else dt, out=u.x.array), 5.5),
        "form": (switched, 6.5),
    }[gate]
    model = da.Model.from_solver(u, step, dt=1.0, parameters=[da.Parameter(k, name="k", std=0.1)])
    np.testing.assert_allclose(model.advance(u, 0.0, 4.0).x.array, expected)


@pytest.mark.parametrize("culprit", ["step", "update"])
@pytest.mark.parametrize("field", [False, True])
def test_a_parameter_that_the_script_overwrites_is_warned_of(culprit, field):
    u = fem.Function(line())
    k = fem.Function(line()) if field else fem.Constant(line().mesh, 0.0)
    values = k.x.array if field else k.value

    def step(t, dt):
        if culprit == "step":
            values.fill(2.0)
        u.x.array[:] += values

    unknown = da.Parameter(k, name="k", std=0.1, length=0.5 if field else None)
    update = (lambda t: values.fill(2.0)) if culprit == "update" else None
    model = da.Model.from_solver(u, step, dt=1.0, update=update, parameters=[unknown])
    with warns(UserWarning, "overwrites the parameter 'k'"):
        model.advance(u, 0.0, 2.0)


@pytest.mark.parametrize(("held", "message"), [(0.0, "had no effect"), (1.0, "bilinear form")])
def test_a_parameter_in_a_matrix_that_is_assembled_once_is_warned_of(held, message):
    V = line()
    u, w, v, k = (
        fem.Function(V),
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        fem.Constant(V.mesh, 1.0),
    )
    a, L = fem.form([(w * v + k * w.dx(0) * v.dx(0)) * dx, (u + 1) * v * dx])
    bcs, ksp = [wall(held, V, scripts.west)], PETSc.KSP().create(WORLD)
    A = petsc.assemble_matrix(a, bcs)
    A.assemble()
    ksp.setOperators(A)

    def step(t, dt):
        b = petsc.assemble_vector(L)
        petsc.apply_lifting(b, [a], [bcs])
        b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        petsc.set_bc(b, bcs)
        ksp.solve(b, u.x.petsc_vec)

    model = da.Model.from_solver(u, step, dt=1.0, parameters=[da.Parameter(k, name="k", std=0.1)])
    with warns(UserWarning, f"'k' .*{message}.* assembled inside step"):
        model.advance(u, 0.0, 2.0)
