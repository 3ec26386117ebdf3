"""The reduced model against the full-order one, and its cheap forms against the exact one."""

import functools
import logging

from mpi4py import MPI

import numpy as np
import pytest
import scripts
import ufl
import weak_forms
from dolfinx import mesh
from scipy import linalg

import dolfinx_enkf as da
from dolfinx_enkf.models import qge
from dolfinx_enkf.parallel import Groups
from dolfinx_enkf.reduction.bases.basis import Basis
from dolfinx_enkf.reduction.bases.inner import InnerProduct
from dolfinx_enkf.reduction.bases.pod import pod
from dolfinx_enkf.reduction.galerkin.equations import Galerkin
from dolfinx_enkf.reduction.galerkin.forecast import PROBES, ReducedForecast
from dolfinx_enkf.reduction.galerkin.frame import Frame
from dolfinx_enkf.reduction.galerkin.linear_step import Inverse
from dolfinx_enkf.stages import Stopwatch

WORLD = MPI.COMM_WORLD
TIGHT = {"snes_rtol": 1e-12}
OTHER_SCRIPTS = [x for x in scripts.FORMS if x.__name__ not in ("bdf2", "darcy", "periodic")]


def slow(*cases):
    return [pytest.param(case, marks=pytest.mark.slow) for case in cases]


def quick(*cases):
    return [pytest.param(case, marks=pytest.mark.mpi) for case in cases]


@functools.cache
def model_of(name):
    if name == "qge":
        return qge.model(mesh.create_unit_square(WORLD, 5, 5), rossby=1.0, petsc_options=TIGHT)
    return getattr(weak_forms, name)().model(petsc_options=TIGHT)


def random_columns(model, count, seed=0):
    """Return noise that does not depend on the partition."""
    labels = np.sort(np.concatenate(model.comm.allgather(model.labels)))
    noise = np.random.default_rng(seed).normal(size=(len(labels), count))
    return noise[np.searchsorted(labels, model.labels)]


def frame_of(model, snapshots, times, tolerance=0.0):
    """Return a frame on the POD of snapshots that every group has, with uneven weights."""
    weights = np.ones(model.size)
    for number, part in enumerate(model.parts):
        weights[part.rows] = 3.0**number
    inner, groups = (
        InnerProduct(model.inner_product, model.comm, weights),
        Groups(WORLD, model.comm),
    )
    found = pod(snapshots[:, groups.share(snapshots.shape[1])], inner, groups, tolerance)
    basis = Basis(found.modes, inner)
    return Frame(model, basis, basis.size, groups, times, model.offsets(times))


def forecast(frame, start, tolerance, shortcut=False):
    """Return every member's path, and the means used."""
    mine, probes = start[:, frame.groups.share(start.shape[1])], start[:, : 2 * PROBES]
    choice = ReducedForecast(frame, tolerance, shortcut, Stopwatch())
    model = choice.trained(probes, start.mean(axis=1, keepdims=True), None, start.shape[1])
    return np.concatenate(frame.groups.peers.allgather(model.advance(mine)), axis=2), model.method


def worst_error(path, exact):
    return np.max(np.mean(np.sum((path - exact) ** 2, axis=1), axis=1))


@pytest.mark.parametrize(
    "name",
    [
        *quick("qge", "navier_stokes", "arrhenius", "slaved"),
        *("tagged", "capacity"),
        *slow("upwind", "hexahedra", "lumped", "supg", "switched", "edge_elements"),
    ],
)
def test_on_a_complete_basis_the_galerkin_model_is_the_full_one(name):
    model = model_of(name)
    unknowns, times = model.comm.allreduce(model.size), 0.1 + 0.02 * np.arange(7)
    frame = frame_of(model, model.constrain_changes(random_columns(model, unknowns + 9)), times)
    centre = model.unwrap(weak_forms.smooth(model.function_space))[:, None]
    members = model.constrain(centre + 0.01 * random_columns(model, 3, seed=1), times[0])
    start = frame.basis.project(members - frame.offsets[0])

    # Any guide will do, and calling the model directly leaves no full-order steps to fall back on.
    galerkin = Galerkin(frame, 0.0, frame.full_order_path(1.01 * start[:, :1])[:, :, 0])
    galerkin.expand_about(galerkin.guide, interpolate=True)
    path = galerkin.coordinates(galerkin.advance(galerkin.deviations(start), galerkin.exact))

    for step, expected in enumerate(model.steps(members, times), start=1):
        states = frame.offsets[step] + frame.basis.modes @ path[step]
        assert weak_forms.largest(model.comm, states - expected) < 1e-7


@pytest.mark.parametrize("name", [*quick("arrhenius"), "capacity", *slow("navier_stokes", "supg")])
def test_the_linear_model_is_exact_to_first_order(name):
    model, times = model_of(name), 0.02 * np.arange(4)
    frame = frame_of(model, model.constrain_changes(random_columns(model, 300)), times)
    centre = model.constrain(model.unwrap(weak_forms.smooth(model.function_space))[:, None], 0.0)
    centre = frame.basis.project(centre - frame.offsets[0])
    guide = frame.full_order_path(centre)
    galerkin = Galerkin(frame, 0.0, guide[:, :, 0])
    galerkin.expand_about(galerkin.guide)
    errors, direction = [], np.random.default_rng(0).normal(size=(frame.size, 2))
    for change in (2e-4 * direction, 1e-4 * direction):
        path = galerkin.advance(change)
        errors.append(worst_error(guide + path, frame.full_order_path(centre + change)))
        assert galerkin.error_of(path, None) == pytest.approx(errors[-1], rel=0.1, abs=0)
    assert errors[0] / errors[1] == pytest.approx(2**4, rel=0.1)


def test_on_a_small_basis_it_is_the_dense_galerkin_projection():
    model = weak_forms.cubic(cells=20, comm=MPI.COMM_SELF)
    model.c.value = 0.0
    model = model.model()
    times, x = 0.05 * np.arange(4), model.positions[:, :1]
    frame = frame_of(model, model.constrain_changes(x ** np.arange(1, 5) * (1 - x)), times)
    modes = frame.basis.modes
    slopes = np.diff(modes[np.argsort(x[:, 0])], axis=0) * 20
    half = 0.025 * slopes.T @ slopes / 20
    step = linalg.solve(np.eye(4) + half, np.eye(4) - half)
    path, _ = forecast(frame, np.eye(4), 1e-20)
    np.testing.assert_allclose(path[-1], np.linalg.matrix_power(step, 3), atol=1e-10)


@functools.cache
def rod(comm_size):
    """A cubic rod with many cells, smooth members, and their exact Galerkin paths."""
    case = weak_forms.cubic(cells=600, comm=WORLD if comm_size > 1 else MPI.COMM_SELF)
    case.k.value, case.c.value = 0.02, 2.0
    model, times = case.model(), 0.02 * np.arange(11)
    waves = np.sin(np.pi * model.positions[:, :1] * np.arange(1, 17))
    frame = frame_of(model, model.constrain_changes(waves / np.arange(1, 17)), times)
    amplitudes = 0.15 * np.random.default_rng(0).normal(size=(5, 128))
    start = frame.basis.project(waves[:, :1] + waves[:, :5] @ amplitudes)
    exact, means = forecast(frame, start, 1e-24)
    assert means == "exact"
    return frame, start, exact


@pytest.mark.mpi
@pytest.mark.parametrize("comm_size", sorted({1, WORLD.size}))
@pytest.mark.parametrize(
    ("tolerance", "expected"),
    [(1e-2, "linear"), (1e-4, "hyper-reduced"), (1e-6, "hyper-reduced"), (1e-16, "exact")],
)
def test_the_cheapest_means_stays_within_the_tolerance(comm_size, tolerance, expected):
    frame, start, exact = rod(comm_size)
    path, means = forecast(frame, start, tolerance)
    assert means == expected
    assert worst_error(path, exact) <= tolerance / 2


def test_a_jacobian_that_jumps_in_time_is_not_interpolated():
    case = weak_forms.cubic(cells=20, comm=MPI.COMM_SELF)
    case.k.value = 0.02

    def update(time):
        case.c.value = 20.0 if 0.04 < time < 0.06 else 0.0

    model, times = case.model(update=update, petsc_options=TIGHT), 0.02 * np.arange(11)
    frame = frame_of(model, model.constrain_changes(random_columns(model, 30)), times)
    members = model.constrain(1 + 1e-4 * random_columns(model, 8), 0.0)
    start = frame.basis.project(members)
    path, means = forecast(frame, start, 1e-13)
    assert means == "linear"
    assert worst_error(path, frame.full_order_path(start)) <= 1e-13


def test_a_member_that_the_shared_jacobian_does_not_serve_takes_full_order_steps():
    model = weak_forms.cubic(cells=10, comm=MPI.COMM_SELF).model(theta=1.0, petsc_options=TIGHT)
    frame = frame_of(model, model.constrain_changes(random_columns(model, 20)), np.arange(3) / 20)
    members = model.constrain(random_columns(model, 1) * [1e-3, 0.1, 300, -300], 0.0)
    start = frame.basis.project(members)
    path, means = forecast(frame, start, 1e-16)
    assert means == "exact"
    np.testing.assert_allclose(path, frame.full_order_path(start), atol=1e-6)


def test_the_shortcut_takes_full_order_steps_on_a_large_basis():
    model = weak_forms.cubic(cells=100, comm=MPI.COMM_SELF).model()
    frame = frame_of(model, model.constrain_changes(random_columns(model, 90)), np.arange(3) / 20)
    start = 1e-6 * np.eye(90, 4)
    assert forecast(frame, start, 1e-3)[1] == "linear"
    assert forecast(frame, start, 1e-3, shortcut=True)[1] == "full order"


@pytest.mark.slow
@pytest.mark.parametrize(
    "script", [*quick(scripts.bdf2, scripts.darcy, scripts.periodic), *OTHER_SCRIPTS]
)
def test_on_the_span_of_its_paths_every_kind_of_step_is_reproduced(script):
    problem = script(WORLD, 4)
    model = problem.model
    times = problem.dt * (0.7 if script is scripts.supg else 1.0) * np.arange(4)
    centre = model.constrain(model.unwrap(problem.state)[:, None], 0.0)
    changes = 0.01 * np.max(problem.scale or 0.1) * random_columns(model, 3)
    members = model.constrain(centre + model.constrain_changes(changes), 0.0)
    expected = np.array([members, *model.steps(members, times)])
    frame = frame_of(model, np.hstack(list(expected - np.array(model.offsets(times)))), times)
    start = frame.basis.project(members - frame.offsets[0])

    with frame.stepping():
        galerkin = Galerkin(frame, 0.0, frame.full_order_path(start[:, :1])[:, :, 0])
        galerkin.expand_about(galerkin.guide, interpolate=True)
        path = galerkin.coordinates(galerkin.advance(galerkin.deviations(start), galerkin.exact))

    gap = frame.offsets[-1] + frame.modes @ path[-1] - expected[-1]
    spread = expected[-1] - expected[-1, :, :1]
    exact = not model.constraints.has_slaves  # their modes are secants, and miss second order
    for part in model.parts:
        sizes = [weak_forms.largest(model.comm, x[part.rows]) for x in (gap, spread)]
        assert sizes[0] <= (1e-5 if exact else 1e-2) * sizes[1], part.name


def test_a_reduced_wave_keeps_its_energy_on_any_basis():
    V = scripts.square(WORLD, 6)
    (u, u_tt), v = scripts.functions(V, 2), ufl.TestFunction(V)
    F = (u_tt * v + ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx
    model = da.Model(F, u, u_tt=u_tt, bcs=[weak_forms.wall(0.0, V)], dt=0.05)
    times = 0.05 * np.arange(2001)
    frame = frame_of(model, model.constrain_changes(random_columns(model, 5)), times)
    galerkin = Galerkin(frame, 0.0, np.zeros((len(times), frame.size)))
    galerkin.expand_about(galerkin.guide)
    path = galerkin.advance(galerkin.deviations(np.eye(frame.size)))
    sizes = np.linalg.norm(path, axis=(1, 2))
    assert sizes[1000:].max() == pytest.approx(sizes[:1000].max(), rel=0.1)


def test_a_nonlinear_constraint_takes_full_order_steps_and_says_so_once(caplog):
    domain = mesh.create_unit_interval(WORLD, 4)
    _, w, w_t, test = weak_forms.unknowns(domain, ("DG", 0, (3,)))
    F = sum((w_t[i] - i + w[2] * w[i]) * test[i] for i in (0, 1)) * ufl.dx
    F += (w[0] ** 2 + w[1] ** 2 - 1) * test[2] * ufl.dx
    model = da.Model(F, w, w_t, dt=0.01)
    times = 0.01 * np.arange(3)
    inner = InnerProduct(model.mass, model.comm)
    basis = Basis.spanning(np.ones((model.size, 1)), inner)
    offsets = [np.zeros((model.size, 1))] * 3
    frame = Frame(model, basis, 1, Groups(WORLD, model.comm), times, offsets)
    with caplog.at_level(logging.WARNING, "dolfinx_enkf"):
        for _ in range(2):
            assert forecast(frame, np.ones((1, 3)), 1e-6)[1] == "full order"
    assert caplog.text.count("constraint is nonlinear") == 1


@pytest.mark.mpi
def test_reduced_members_meet_moving_boundary_data_and_incompressibility():
    model = model_of("navier_stokes")
    rng, smooth = np.random.default_rng(0), weak_forms.smooth
    states = [smooth(model.function_space, phase) for phase in np.arange(8)]
    sensors = da.PointSensors(model, [(0.3, 0.4)], field=model.u[0], std=0.01)
    enkf = da.MultilevelEnKF(
        model,
        sensors,
        da.priors.Samples(model, states),
        members=(4, 12),
        surrogate=da.AdaptiveBasis(1e-2, shortcut=False),
    )
    for estimate in enkf.assimilate([(t, 0.3 + 0.01 * rng.normal(size=1)) for t in (0, 0.1, 0.2)]):
        ancillary = estimate.state.levels[1].principal
    assert estimate.surrogate_steps != ("full order",)
    members = ancillary.lift(ancillary.values)
    assert weak_forms.largest(model.comm, members - model.constrain(members, 0.2)) < 1e-11
    assert weak_forms.largest(model.comm, members - model.constrain(members, 0.1)) > 1e-2


@pytest.mark.mpi
def test_control_members_far_from_the_rest_stay_within_the_tolerance():
    frame, start, exact = rod(1)
    near = start[:, :1] + 1e-3 * (start[:, :40] - start[:, :1])
    far = start[:, 1:9]
    mine = [x[:, frame.groups.share(x.shape[1])] for x in (near, far)]
    choice = ReducedForecast(frame, 1e-9, False, Stopwatch())
    count = mine[1].shape[1]
    model = choice.trained(near[:, : 2 * PROBES], near[:, :1], None, 48)
    path = model.advance(np.hstack(mine), (count, far))
    control = np.concatenate(frame.groups.peers.allgather(path[:, :, -count:]), axis=2)
    assert model.method == "linear"
    assert worst_error(control, exact[:, :, 1:9]) <= 1e-9


@pytest.mark.parametrize("size", [1, 7, 320])
@pytest.mark.parametrize("members", [0, 5])
def test_a_step_s_inverse_solves_its_equations(size, members):
    rng = np.random.default_rng(size)
    matrix, block = rng.normal(size=(size, size)), rng.normal(size=(size, members))
    given = block.copy()
    np.testing.assert_allclose(matrix @ (Inverse(matrix.copy()) @ block), given, atol=1e-9)
    assert np.array_equal(block, given)
    assert np.isnan(Inverse(0 * matrix) @ block).all()
