"""A fast path that is wrong at the run's states is caught there, on all ranks."""

from mpi4py import MPI

import numpy as np
import pytest
import random_forms
import ufl
import weak_forms as forms
from dolfinx import fem, mesh
from filter_problems import heat, twin
from ufl import dot, dx, grad

import dolfinx_enkf as da
from dolfinx_enkf.pde.forms import residual
from dolfinx_enkf.pde.kernels import assembly, blocks, jit

WORLD = MPI.COMM_WORLD


def warming():
    """A temperature that passes 273 K at t = 0.3, beside a pressure that is far larger."""
    domain = mesh.create_unit_interval(WORLD, 6)
    V, u, u_t, v = forms.unknowns(domain, ("Lagrange", 1, (2,)))
    F = (dot(u_t, v) + (ufl.max_value(u[0] - 273, 0) - 10) * v[0] + 1e9 * u[1] ** 2 * v[1]) * dx
    model = da.Model(F, u, u_t, dt=0.1, theta=1)
    return model, forms.filled(V, lambda x: np.vstack([270 + 0.1 * x[0], 1e-3 + 0 * x[0]]))


@pytest.fixture
def wrong_when_warm(monkeypatch):
    """Make the kernels' first field wrong by a thousandth, above 273 K and on the last rank."""
    add = assembly.LaneForm.add

    def faulty(form, inputs, out, count):
        add(form, inputs, out, count)
        if WORLD.rank == WORLD.size - 1:
            out[::2] += 1e-3 * (inputs[0][::2] - 273).clip(0)

    monkeypatch.setattr(assembly.LaneForm, "add", faulty)


@pytest.mark.mpi
@pytest.mark.parametrize("offset", [10.0, 0.0], ids=["at the start", "later"])
def test_a_wrong_kernel(offset, wrong_when_warm, caplog):
    model, start = warming()
    assert model.on_fast_path
    start.x.array[::2] += offset
    ours, theirs = model.advance(start, 0, 0.6), forms.newton_loop(model, start, 0, 0.6)
    assert not model.on_fast_path
    # The fourth step is checked, and the third, which ends just past the threshold, is not.
    np.testing.assert_allclose(ours.x.array, theirs.x.array, atol=1e-9 if offset else 2e-3)
    said = "a state of the run, the nonlinear term in the equation of field 0 does not match"
    assert [said in message for message in caplog.messages] == [True] * (WORLD.rank == 0)


@pytest.mark.mpi
def test_a_state_unlike_all_before_is_checked_at_once(wrong_when_warm):
    model, start = warming()
    start.x.array[::2] -= 100
    model.advance(start, 0, 2)
    start.x.array[::2] += 200
    model.advance(start, 0, 0.1)
    assert not model.on_fast_path


@pytest.mark.mpi
def test_a_state_on_the_threshold_is_no_mismatch():
    model, start = warming()
    start.x.array[::2] = 273.0
    inputs = [blocks.padded(x[:, None]) for x in (start.x.array, 0 * start.x.array)]
    assert model.problem.residual.verify(inputs, 0, tangent=True)


def test_a_derivative_that_overflows_is_no_mismatch():
    V, u, u_t, v = forms.unknowns(mesh.create_unit_square(WORLD, 3, 3), ("Lagrange", 1))
    F = (u_t + forms.smooth(V) * ufl.tanh(u / 1e-8)) * v * dx(degree=2)
    assert da.Model(F, u, u_t, dt=1.0).on_fast_path


@pytest.mark.mpi
@pytest.mark.parametrize("part", ["derivative", "tangent"])
def test_a_wrong_derivative(part, monkeypatch):
    model, start = warming()
    fast = model.problem.residual
    if part == "derivative":
        jacobian = fast._jacobian
        monkeypatch.setattr(fast, "_jacobian", lambda: 1.001 * jacobian())
    else:
        monkeypatch.setattr(fast.tangent, "add", lambda *_: None)
    inputs = [blocks.padded(x[:, None]) for x in (start.x.array, 0 * start.x.array)]
    assert not fast.verify(inputs, 0, tangent=True)
    assert f"the {part} by field 1 of u in the equation of field 1" in fast.slow_because


@pytest.mark.mpi
@pytest.mark.parametrize("shared_mesh", [False, True])
@pytest.mark.parametrize("fault", ["compiler", "split", "tangent", "kernel"])
def test_one_rank_loses_the_fast_path(fault, shared_mesh, monkeypatch, caplog):
    def run():
        problem = heat(WORLD if shared_mesh else MPI.COMM_SELF, 12)
        enkf = da.MultilevelEnKF(*problem, members=(8, 400), inflation=None)
        if fault in late and WORLD.rank == last and expected:
            monkeypatch.setattr(*late[fault])
        return [e.spread for e in enkf.assimilate(observations)]

    def fail(*arguments):
        raise jit.NoFastPath("the test says so")

    last, expected = WORLD.size - 1, None
    early = {
        "compiler": (assembly, "compile_library", fail),
        "split": (residual, "split_form", fail),
    }
    late = {"tangent": early["compiler"], "kernel": (assembly.LaneForm, "add", lambda *_: None)}
    observations = twin(heat(MPI.COMM_SELF, 12), [0.0, 0.2, 0.4])[1]
    expected = run()
    if fault in early and WORLD.rank == last:
        monkeypatch.setattr(*early[fault])
    np.testing.assert_allclose(run(), expected, rtol=0.02)  # the tolerance of the reduced model
    assert WORLD.allreduce("plain assembly" in caplog.text)


@pytest.mark.mpi
def test_a_subdomain_with_two_kernels():
    domain = mesh.create_unit_square(WORLD, 3, 3)
    V, T, T_t, v = forms.unknowns(domain, ("Lagrange", 1))
    sides = forms.facets(domain)
    east = np.isclose(mesh.compute_midpoints(domain, 1, sides)[:, 0], 1).astype(np.int32)
    ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, sides, 1 + east))
    F = (4e4 * T_t * v + 40 * dot(grad(T), grad(v))) * dx
    F += 1e-8 * T**4 * v * ds((1, 2)) + 4e-8 * T**4 * v * ds(1, degree=2)
    model, start = da.Model(F, T, T_t, dt=10.0, theta=1), fem.Function(V)
    start.x.array[:] = 800.0
    ours, theirs = model.advance(start, 0, 30), forms.newton_loop(model, start, 0, 30)
    assert model.on_fast_path
    np.testing.assert_allclose(ours.x.array, theirs.x.array, rtol=1e-9)


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(seed, marks=pytest.mark.mpi if seed < 1 else pytest.mark.slow)
        for seed in range(8)
    ],
)
def test_random_forms_agree_with_dolfinx_in_any_units(seed):
    random_forms.check(seed)


@pytest.mark.mpi
def test_rules_with_one_point(caplog):
    """FFCx 0.11 mistakes these beside another rule. Our parts must not, and a user's is told."""
    V, u, u_t, v = forms.unknowns(mesh.create_unit_interval(WORLD, 2), ("DG", 0))
    x = ufl.SpatialCoordinate(V.mesh)[0]
    model = da.Model((u_t + x) * v * dx(degree=2) + x**2 * v * dx(degree=4), u, u_t, dt=1.0)
    assert model.on_fast_path
    end = model.advance(fem.Function(V), 0, 1)
    assert forms.integral(end * dx) == pytest.approx(-1 / 2 - 1 / 3)
    assert not caplog.messages
    da.Model((u_t + x) * v * dx(degree=1) + x**2 * v * dx(degree=4), u, u_t, dt=1.0)
    assert WORLD.rank > 0 or "raise that degree to 2" in caplog.text


@pytest.mark.mpi
@pytest.mark.parametrize("first", [0, 1])
def test_a_one_point_rule_on_facets_beside_another(first):
    """FFCx 0.11 counts a custom rule on facets twice if it stands before a built-in one."""
    _, u, u_t, v = forms.unknowns(mesh.create_unit_square(WORLD, 2, 2), ("Lagrange", 1))
    degrees = (1, 4) if first else (4, 1)
    F = u_t * v * dx + ufl.exp(u) * v * ufl.ds(degree=degrees[0])
    F += ufl.sqrt(4 + u) * v * ufl.ds(degree=degrees[1])
    term = jit.compile_form(residual.split_form(F, [u, u_t], []).nonlinear)
    assert WORLD.allreduce(assembly.assemble_vector(term).sum()) == pytest.approx(4 * (1 + 2))
