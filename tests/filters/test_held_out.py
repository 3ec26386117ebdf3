"""A basis is tried on members that it has not learnt from, and repaired if it fails them."""

import functools
import itertools
import logging

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from filter_problems import heat, members, twin
from ufl import dot, dx, grad

import dolfinx_enkf as da

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore::dolfinx_enkf.DivergenceWarning")]
WORLD = MPI.COMM_WORLD
UNCHECKED = da.AdaptiveBasis(held_out=0)


@functools.cache
def plume(cells=32):
    """Return a tracer in a swirl. No few draws of its rough prior span where the others go."""
    square = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    V = fem.functionspace(square, ("Lagrange", 1))
    c, c_t, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    x, y = ufl.SpatialCoordinate(square)
    stream = ufl.sin(ufl.pi * x) * ufl.sin(ufl.pi * y) / 4
    carried = stream.dx(1) * c.dx(0) - stream.dx(0) * c.dx(1)
    F = c_t * v * dx + (carried * v + 0.002 * dot(grad(c), grad(v))) * dx(degree=3)
    walls = fem.locate_dofs_geometrical(V, lambda p: np.minimum(p[:2], 1 - p[:2]).min(0) < 1e-9)
    model = da.Model(F, c, c_t, bcs=[fem.dirichletbc(0.0, walls, V)], dt=0.02)
    points = [(a, b) for a in (0.2, 0.5, 0.8) for b in (0.2, 0.45, 0.75)]
    return model, da.PointSensors(model, points, std=0.005), da.priors.InverseLaplacian(model)


def forecasts(problem, sizes, times, **options):
    enkf = da.MultilevelEnKF(*problem, members=sizes, **options)
    return list(enkf.assimilate([(time, np.full(problem[1].size, np.nan)) for time in times]))


def true_error(model, before, after):
    """Return the ancillary members' root mean square distance from their own full-order steps."""
    start, end = (members(one.state.levels[-1].principal) for one in (before, after))
    *_, exact = model.steps(start, model.times(before.time, after.time))
    return np.sqrt(np.vdot(end - exact, model.mass @ (end - exact)) / end.shape[1])


def test_the_reported_error_is_that_of_members_that_were_not_trained_on():
    model = plume()[0]
    estimates = forecasts(plume(), (8, 200), 0.1 * np.arange(8))
    used = [pair for pair in itertools.pairwise(estimates) if pair[1].basis_size]
    assert len(used) >= 3
    for before, after in used:
        error = true_error(model, before, after)
        assert error < 0.2 * after.spread
        assert 0.6 < after.surrogate_error / error < 1.6


def test_many_draws_of_a_rough_prior_take_the_first_window_without_a_basis():
    _, first, *_, last = forecasts(plume(), (8, 200), 0.1 * np.arange(8))
    assert first.repairs == ("advanced the reduced levels without a basis",)
    assert (first.full_order_steps, first.basis_size) == (208 * 5, 0)
    assert last.full_order_steps == 16 * 5

    model, sensors, prior = plume()
    few = [model.wrap(draw) for draw in prior.deviations(np.random.default_rng(0).spawn(6)).T]
    smooth = model, sensors, da.priors.Samples(model, few)
    assert forecasts(smooth, (8, 200), [0.0, 0.1])[1].basis_size > 0


def test_the_control_members_alone_hide_that_error():
    before, after = forecasts(plume(), (8, 60), [0.0, 0.1], surrogate=UNCHECKED)
    assert true_error(plume()[0], before, after) > 5 * after.surrogate_error
    before, after = forecasts(plume(), (8, 60), [0.0, 0.1])
    assert after.repairs
    assert true_error(plume()[0], before, after) < 0.15 * after.spread


@pytest.mark.parametrize("kind", [da.MultilevelEnKF, da.MultifidelityEnKF])
def test_the_filter_comes_close_to_the_one_with_no_reduction(kind):
    truths, data = twin(plume(), 0.1 * np.arange(9))

    def last(surrogate):
        *_, estimate = kind(*plume(), members=(12, 300), surrogate=surrogate).assimilate(data)
        return estimate

    reduced, full = last(None), last(da.FullOrder())
    assert reduced.basis_size > 0
    assert reduced.error(full.mean) < 0.4 * full.error(truths[-1])
    assert reduced.spread == pytest.approx(full.spread, rel=0.1)


def test_model_noise_that_the_basis_lacks_is_not_lost():
    noise = da.priors.Matern(plume()[0], std=0.5, length=0.2)
    times, options = 0.1 * np.arange(5), {"model_noise": noise}
    reduced = forecasts(plume(), (6, 120), times, **options)[-1]
    full = forecasts(plume(), (6, 120), times, surrogate=da.FullOrder(), **options)[-1]
    assert reduced.spread == pytest.approx(full.spread, rel=0.03)


def test_an_unknown_field_keeps_its_spread():
    square = mesh.create_unit_square(MPI.COMM_SELF, 12, 12)
    V = fem.functionspace(square, ("Lagrange", 1))
    u, u_t, k, v = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    k.x.array[:] = 0.05
    F = (u_t - ufl.SpatialCoordinate(square)[0]) * v * dx + k * dot(grad(u), grad(v)) * dx
    unknown = da.Parameter(k, name="k", std=0.4, length=0.4, positive=True)
    model = da.Model(F, u, u_t, dt=0.1, parameters=[unknown])
    sensors = da.PointSensors(model, [(0.5, 0.5)], std=0.1)
    problem = model, sensors, da.priors.Matern(model, std=0.01, length=0.5)
    stds = [
        forecasts(problem, (5, 100), [0, 0.3, 0.6, 0.9], surrogate=one)[-1].parameters["k"][1]
        for one in (None, da.FullOrder())
    ]
    np.testing.assert_allclose(stds[0].x.array, stds[1].x.array, rtol=0.1)


@functools.cache
def string(theta, length=1.0, speed=1.0):
    """Return a vibrating string, on whose first-order form a Galerkin model can be unstable."""
    line = mesh.create_interval(da.split(WORLD), 40, [0.0, length])
    P1 = basix.ufl.element("Lagrange", "interval", 1)
    W = fem.functionspace(line, basix.ufl.mixed_element([P1, P1]))
    w, w_t, c2 = fem.Function(W), fem.Function(W), fem.Constant(line, speed**2)
    (y, v), (y_t, v_t), (p, q) = ufl.split(w), ufl.split(w_t), ufl.TestFunctions(W)
    F = ((y_t - v) * p + v_t * q + c2 * y.dx(0) * q.dx(0)) * dx
    ends = mesh.locate_entities_boundary(line, 0, lambda x: np.full(x.shape[1], True))
    held = [fem.locate_dofs_topological(W.sub(i), 0, ends) for i in (0, 1)]
    bcs = [fem.dirichletbc(0.0, dofs, W.sub(i)) for i, dofs in enumerate(held)]
    model = da.Model(F, w, w_t, bcs=bcs, dt=0.02 * length / speed, theta=theta)
    sensors = da.PointSensors(model, length * np.array([0.2, 0.45, 0.7]), field=y, std=0.01)
    prior = da.priors.Matern(model, std=[0.3, 0.3 * speed / length], length=length / 2)
    return model, sensors, prior


@pytest.mark.parametrize("units", [(), (30.0, 5000.0)], ids=["unit", "SI"])
@pytest.mark.parametrize("theta", [0.5, 1.0])
def test_on_a_wave_the_reduced_members_do_no_harm(theta, units):
    problem, errors = string(theta, *units), []
    for seed in range(4):
        truths, data = twin(problem, 10 * problem[0].dt * np.arange(6), seed)
        filters = (
            da.MultilevelEnKF(*problem, members=(24, 200), seed=seed),
            da.EnKF(*problem, members=24, seed=seed),
        )
        runs = [list(zip(enkf.assimilate(data), truths, strict=True))[1:] for enkf in filters]
        errors.append([np.mean([e.error(truth) for e, truth in run]) for run in runs])
        assert 0.3 < errors[-1][0] / np.mean([e.spread for e, _ in runs[0]]) < 2
    multilevel, principal_alone = np.mean(errors, axis=0)
    assert multilevel < principal_alone


def test_a_basis_that_keeps_failing_is_tried_less_often_and_reported_once(caplog, tmp_path):
    class Hopeless(da.AdaptiveBasis):
        def inflate(self, basis, snapshots, training):
            tries.add(times[-1])
            return training.empty_basis()

    def rows():
        for time in range(12):
            times.append(time)
            yield 0.1 * time, np.full(9, np.nan)

    problem, tries, times = heat(da.split(WORLD)), set(), []
    enkf = da.MultilevelEnKF(*problem, members=(4, 20), surrogate=Hopeless())
    with caplog.at_level(logging.WARNING, logger="dolfinx_enkf"):
        _, *estimates = enkf.assimilate(rows())
    assert sorted(tries) == [1, 2, 4, 8]
    assert caplog.text.count("No basis has been") == (WORLD.rank == 0)
    for estimate in estimates:
        assert estimate.repairs[-1] == "advanced the reduced levels without a basis"
        assert (estimate.basis_size, estimate.surrogate_steps) == (0, ("full order",))
    full = forecasts(problem, (4, 20), 0.1 * np.arange(12), surrogate=da.FullOrder())[-1]
    assert estimates[-1].spread == pytest.approx(full.spread, rel=1e-6)

    path = WORLD.bcast(tmp_path) / "checkpoint.h5"
    da.write_checkpoint(path, enkf, estimates[4])
    tries.clear()
    *_, resumed = enkf.assimilate(rows(), start=da.read_checkpoint(path, enkf))
    assert tries == {8}
    assert resumed.spread == pytest.approx(estimates[-1].spread, rel=1e-9)


def test_the_published_filter_warns_of_reduced_members_that_blow_up(caplog):
    with caplog.at_level(logging.WARNING, logger="dolfinx_enkf"):
        forecasts(string(0.5), (24, 200), 0.2 * np.arange(6), inflation=None)
    assert caplog.text.count("not to be trusted") == (WORLD.rank == 0)


def test_the_held_out_members_do_not_depend_on_the_ranks():
    _, data = twin(plume(), 0.1 * np.arange(4))
    alone, shared = (
        list(da.MultilevelEnKF(*plume(), members=(5, 170), comm=comm).assimilate(data))
        for comm in (MPI.COMM_SELF, WORLD)
    )
    for one, other in zip(alone, shared, strict=True):
        assert (one.repairs, one.basis_size) == (other.repairs, other.basis_size)
        assert one.surrogate_error == pytest.approx(other.surrogate_error, rel=1e-4)
        np.testing.assert_allclose(one.mean.x.array, other.mean.x.array, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"held_out": -1}, "held_out"),
        ({"summed": "yes"}, "summed"),
        ({"whole_space": True, "memory": False}, "whole_space"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        da.AdaptiveBasis(**options)
