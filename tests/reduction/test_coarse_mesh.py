"""A coarser mesh as a level: the maps between the meshes, and the filters that use them."""

import functools
import logging

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from filter_problems import members, twin
from ufl import div, dot, dx, grad, inner

import dolfinx_enkf as da

pytestmark = pytest.mark.mpi
WORLD = MPI.COMM_WORLD
POINTS = np.array([(x, y) for x in (0.2, 0.5, 0.8) for y in (0.3, 0.7)])


@functools.cache
def plate(cells, shared=False, *, degree=1, side=1.0, unknown=False, dt=0.05, diffusion=0.03):
    """Return nonlinear diffusion with a boundary value, on a square of any side."""
    comm = WORLD if shared else MPI.COMM_SELF
    square = mesh.create_rectangle(comm, [(0, 0), (side, side)], (cells, cells))
    V = fem.functionspace(square, ("Lagrange", degree))
    u, u_t, k, v = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    k.x.array[:] = diffusion * side**2
    rate = fem.Constant(square, 1.0)
    F = (u_t + rate * u**3) * v * dx + k * dot(grad(u), grad(v)) * dx
    left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    parameters = [
        da.Parameter(k, name="k", std=0.3, length=0.6 * side, positive=True),
        da.Parameter(rate, name="rate", std=0.2),
    ]
    bcs = [fem.dirichletbc(0.25, left, V)]
    return da.Model(F, u, u_t, bcs=bcs, dt=dt, parameters=parameters if unknown else [])


@functools.cache
def problem(*arguments, side=1.0, **options):
    model = plate(*arguments, side=side, **options)
    sensors = da.PointSensors(model, side * POINTS, std=0.03)
    return model, sensors, da.priors.Matern(model, mean=0.25, std=0.3, length=0.7 * side)


def state(model, function):
    u = fem.Function(model.function_space)
    u.interpolate(function)
    return model.unwrap(u)[:, None]


@pytest.mark.parametrize("shared", [False, True], ids=["own", "shared"])
@pytest.mark.parametrize(("fine", "coarse", "side"), [(8, 4, 1.0), (11, 3, 1.0), (7, 5, 1e-4)])
@pytest.mark.parametrize("degree", [1, 2])
def test_what_both_meshes_hold_is_moved_exactly(fine, coarse, side, degree, shared):
    fine, coarse = (plate(n, shared, degree=degree, side=side) for n in (fine, coarse))

    def polynomial(x):
        return 0.25 + x[0] / side * (2 - x[1] / side) ** (degree - 1)

    transfer = da.CoarseMesh(coarse).transfer(fine)
    high, low = state(fine, polynomial), state(coarse, polynomial)
    np.testing.assert_allclose(transfer.up(low, 0.0), high, atol=1e-9)
    np.testing.assert_allclose(transfer.down(high, 0.0), low, atol=1e-9)
    np.testing.assert_allclose(transfer.up(low - 0.25), high - 0.25, atol=1e-9)


def test_detail_that_the_coarse_mesh_cannot_hold_is_averaged_not_aliased():
    fine, coarse = plate(32), plate(4)
    ripples = state(fine, lambda x: x[0] * np.cos(8 * np.pi * x[0]) * np.cos(8 * np.pi * x[1]))
    assert np.abs(da.CoarseMesh(coarse).transfer(fine).down(ripples)).mean() < 0.03


def test_the_error_of_the_coarse_level_falls_as_the_square_of_its_cells():
    model, sensors, _ = problem(48)
    modes = [lambda x, n=n: 0.25 + np.sin(np.pi * x[0] / 2) * np.cos(n * x[1]) for n in range(4)]
    prior = da.priors.Samples(model, [model.wrap(state(model, mode)[:, 0]) for mode in modes])
    errors = []
    for cells in (5, 10):
        surrogate = da.CoarseMesh(plate(cells))
        enkf = da.MultilevelEnKF(model, sensors, prior, members=(4, 8), surrogate=surrogate)
        (estimate,) = enkf.assimilate([(0.2, np.full(6, np.nan))], start=0.0)
        assert (estimate.surrogate_steps, estimate.full_order_steps) == (("coarse mesh",), 16)
        errors.append(estimate.surrogate_error)
    assert 3 < errors[0] / errors[1] < 5


def last(kind, parts, data, **options):
    *_, estimate = kind(*parts, **options).assimilate(data)
    return estimate


@pytest.mark.parametrize("kind", [da.MultilevelEnKF, da.MultifidelityEnKF])
def test_the_same_mesh_gives_the_filter_with_no_reduction(kind):
    _, data = twin(problem(6), [0.0, 0.1, 0.2])
    options = {"members": (6, 20)}
    parts = problem(6)
    options["model_noise"] = da.priors.Matern(parts[0], std=0.1, length=0.5)
    coarse, full = (
        last(kind, parts, data, surrogate=one, **options)
        for one in (da.CoarseMesh(plate(6)), da.FullOrder())
    )
    np.testing.assert_allclose(coarse.mean.x.array, full.mean.x.array, atol=1e-6)
    assert coarse.spread == pytest.approx(full.spread, rel=1e-5)


@pytest.mark.parametrize("side", [1.0, 2000.0])
@pytest.mark.parametrize(
    ("sizes", "below", "steps"),
    [
        ((8, 200), None, ["coarse mesh"]),
        ((8, 30, 200), None, ["coarse mesh", "basis"]),
        ((8, 30, 200), 5, ["coarse mesh", "coarse mesh"]),
    ],
)
def test_coarse_levels_come_close_to_full_order_ones(sizes, below, steps, side):
    parts = problem(16, side=side)
    truths, data = twin(parts, 0.1 * np.arange(7))
    below = below and da.CoarseMesh(plate(below, side=side, dt=0.1))
    surrogate = da.CoarseMesh(plate(9, side=side), below=below)
    coarse = last(da.MultilevelEnKF, parts, data, members=sizes, surrogate=surrogate)
    full = last(da.MultilevelEnKF, parts, data, members=sizes, surrogate=da.FullOrder())
    used = zip(coarse.surrogate_steps, coarse.basis_sizes, strict=True)
    assert ["basis" if size else means for means, size in used] == steps
    assert coarse.error(full.mean) < 0.4 * full.error(truths[-1])
    assert coarse.spread == pytest.approx(full.spread, rel=0.15)


def test_unknown_fields_and_constants_go_to_the_coarse_mesh_and_back():
    parts = problem(12, unknown=True)
    _, data = twin(problem(12), 0.2 * np.arange(5))
    coarse, full = (
        last(da.MultilevelEnKF, parts, data, members=(8, 150), surrogate=one).parameters
        for one in (da.CoarseMesh(plate(7, unknown=True)), da.FullOrder())
    )
    assert coarse["rate"] == pytest.approx(full["rate"], abs=0.03)
    (mean, std), (expected, expected_std) = ([f.x.array for f in p["k"]] for p in (coarse, full))
    assert np.linalg.norm(mean - expected) < 0.3 * np.linalg.norm(expected_std)
    assert std.mean() == pytest.approx(expected_std.mean(), rel=0.15)


def stokes(cells):
    square = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    P2 = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    P1 = basix.ufl.element("Lagrange", "triangle", 1)
    W = fem.functionspace(square, basix.ufl.mixed_element([P2, P1]))
    w, w_t = fem.Function(W), fem.Function(W)
    (u, p), (u_t, _), (v, q) = ufl.split(w), ufl.split(w_t), ufl.TestFunctions(W)
    F = (dot(u_t, v) + 0.01 * inner(grad(u), grad(v)) - p * div(v) + q * div(u)) * dx
    return da.Model(F, w, w_t, dt=0.1), fem.form(q * div(u) * dx)


def test_members_from_the_coarse_mesh_are_divergence_free_on_the_fine_one():
    (model, divergence), (coarse, _) = stokes(5), stokes(3)
    sensors = da.PointSensors(model, POINTS, field=ufl.split(model.u)[0], std=0.1)
    prior = da.priors.Matern(model, std=1.0, length=1.0)
    enkf = da.MultilevelEnKF(model, sensors, prior, members=(3, 6), surrogate=da.CoarseMesh(coarse))
    (estimate,) = enkf.assimilate([(0.2, np.full(12, np.nan))], start=0.0)
    for output in model.outputs(members(estimate.state.levels[1].principal), 0.2).T:
        model.u.x.array[:] = model.wrap(output).x.array
        assert np.abs(model.u.x.array).max() > 0.1
        assert np.abs(fem.assemble_vector(divergence).array).max() < 1e-9


@pytest.mark.parametrize("sizes", [(5, 30), (5, 12, 60)])
def test_a_run_resumes_on_other_ranks(sizes, tmp_path):
    _, data = twin(problem(10), 0.1 * np.arange(5))

    def build(shared):
        surrogate = da.CoarseMesh(plate(7, shared))
        return da.MultilevelEnKF(*problem(10, shared), members=sizes, surrogate=surrogate)

    first, second, path = build(False), build(True), WORLD.bcast(tmp_path) / "checkpoint.h5"
    estimates = list(first.assimilate(data))
    da.write_checkpoint(path, first, estimates[2])
    *_, resumed = second.assimilate(data, start=da.read_checkpoint(path, second))
    assert resumed.spread == pytest.approx(estimates[-1].spread, rel=1e-5)
    np.testing.assert_allclose(resumed.predicted, estimates[-1].predicted, atol=1e-6)


def test_a_coarse_model_with_other_equations_is_noticed_and_does_no_harm(caplog):
    model, _, prior = problem(12)
    parts = model, da.PointSensors(model, POINTS, std=1e-3), prior
    truths, data = twin(parts, 0.3 * np.arange(5))
    wrong = da.CoarseMesh(plate(6, diffusion=3.0))
    with caplog.at_level(logging.WARNING, logger="dolfinx_enkf"):
        found = last(da.MultilevelEnKF, parts, data, members=(24, 200), surrogate=wrong)
    assert caplog.text.count("principal members alone") == (WORLD.rank == 0)
    assert found.error(truths[-1]) < 1.3 * last(da.EnKF, parts, data, members=24).error(truths[-1])


@pytest.mark.parametrize(
    ("make", "sizes", "message"),
    [
        (lambda: da.CoarseMesh(4), (4, 8), "takes a Model"),
        (lambda: da.CoarseMesh(plate(12)), (4, 8), "swapped"),
        (lambda: da.CoarseMesh(plate(3, side=2.0)), (4, 8), "same domain"),
        (lambda: da.CoarseMesh(plate(3, unknown=True)), (4, 8), "parameters"),
        (lambda: da.CoarseMesh(stokes(2)[0]), (4, 8), "fields"),
        (lambda: da.CoarseMesh(plate(3), below=da.AdaptiveBasis()), (4, 8), "third size"),
        (lambda: da.CoarseMesh(plate(3)), 4, "second level"),
    ],
)
def test_what_cannot_serve_is_refused_at_once(make, sizes, message):
    kind = da.EnKF if sizes == 4 else da.MultilevelEnKF
    with pytest.raises(ValueError, match=message):
        kind(*problem(8), members=sizes, surrogate=make())
