"""How the filters choose their bases, and what the prediction step does with them."""

import functools
import logging
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import weak_forms
from scipy import linalg

import dolfinx_enkf as da
from dolfinx_enkf.levels.basis.training import Training
from dolfinx_enkf.parallel import Groups
from dolfinx_enkf.reduction.bases.basis import Basis
from dolfinx_enkf.reduction.bases.inner import InnerProduct

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore::dolfinx_enkf.DivergenceWarning")]
GROUPS, SIZE = Groups(MPI.COMM_WORLD, MPI.COMM_SELF), 40
SCALES = 0.7 ** np.arange(SIZE)
SKEW = np.random.default_rng(0).normal(size=(SIZE, SIZE)) * np.outer(SCALES, SCALES) ** 0.3
STEP = linalg.expm(0.05 * (SKEW - SKEW.T) - 0.002 * np.diag(np.arange(SIZE)))
MODEL = da.ArrayModel(lambda x, t, dt: STEP @ x, SIZE, dt=1.0)
NOTHING = np.full(3, np.nan)


def snapshots(count, seed=0):
    return SCALES[:, None] * np.random.default_rng(seed).normal(size=(SIZE, count))


def training(levels, variance):
    return Training(MODEL, GROUPS, InnerProduct(MODEL.inner_product, MODEL.comm), levels, variance)


def dense_pod(columns, tolerance):
    modes, values, _ = linalg.svd(columns, full_matrices=False)
    return modes[:, np.cumsum(values[::-1] ** 2)[::-1] / columns.shape[1] > tolerance]


def error(columns, modes):
    return np.sum((columns - modes @ (modes.T @ columns)) ** 2) / columns.shape[1]


def assert_same_span(modes, expected):
    assert modes.shape == expected.shape
    np.testing.assert_allclose(modes @ modes.T, expected @ expected.T, atol=1e-7)


def members(ensemble):
    return GROUPS.gather(ensemble.lift(ensemble.values))


def run(surrogate, times, sizes=(6, 30), model=MODEL, **options):
    """Return the estimates of a multilevel filter that is given no data."""
    sensors = da.MatrixSensors(model, np.eye(3, SIZE), std=0.5)
    prior = da.priors.Gaussian(model, mean=0.1, std=SCALES)
    enkf = da.MultilevelEnKF(
        model, sensors, prior, members=sizes, surrogate=surrogate, inflation=None, **options
    )
    return list(enkf.assimilate([(time, NOTHING) for time in times]))


def test_a_window_inflates_and_deflates_as_in_the_paper():
    _, before, after = run(da.AdaptiveBasis(1e-3), [0, 3, 7])
    half = 1e-3 * before.spread**2
    inherited = before.state.basis.modes
    principal, ancillary = (members(level.principal) for level in before.state.levels)

    def trajectories(start):
        return np.hstack([np.linalg.matrix_power(STEP, n) @ start for n in range(1, 5)])

    high = trajectories(principal)
    inflated = np.hstack([inherited, dense_pod(high - inherited @ (inherited.T @ high), half)])
    assert after.basis_size == inflated.shape[1] > inherited.shape[1]
    onto = inflated @ inflated.T
    low = onto @ trajectories(onto @ np.hstack([principal, ancillary]))
    assert_same_span(after.state.basis.modes, dense_pod(low, half))
    ends = [after.state.levels[0].control, after.state.levels[1].principal]
    np.testing.assert_allclose(np.hstack([*map(members, ends)]), low[:, -36:], atol=1e-8)


@pytest.mark.parametrize("summed", [False, True])
def test_from_the_whole_space_deflation_learns_from_every_trajectory(summed):
    surrogate = da.AdaptiveBasis(1e-3, whole_space=True, summed=summed)
    before, after, later = run(surrogate, [0, 4, 6])
    start = np.hstack([members(level.principal) for level in before.state.levels])
    paths = np.hstack([np.linalg.matrix_power(STEP, n) @ start for n in range(1, 5)])
    ends = np.hstack([members(level.principal) for level in after.state.levels])
    np.testing.assert_allclose(ends, paths[:, -36:], atol=1e-12)
    assert (after.full_order_steps, after.basis_size, after.surrogate_error) == (36 * 4, 0, 0)

    half = 1e-3 * before.spread**2 / (paths.shape[1] if summed else 1)
    modes = after.state.basis.modes
    assert error(paths, modes) <= 2 * half
    assert modes.shape[1] <= dense_pod(paths, half).shape[1] + 1
    assert later.basis_size >= modes.shape[1]


def test_a_summed_tolerance_is_the_mean_one_over_the_number_of_snapshots():
    states, data = snapshots(50), replace(training(1, variance=2.0), snapshots=50)
    summed = da.AdaptiveBasis(1e-3, summed=True)
    inflated = summed.inflate(data.empty_basis(), states[:, GROUPS.share(50)], data)
    assert_same_span(inflated.modes, dense_pod(states, 2e-3 / 50))
    more = snapshots(500, seed=1)
    deflated = summed.deflate(Basis(np.eye(SIZE), data.inner), more, 500, data)
    assert_same_span(deflated.modes, dense_pod(more, 2e-3 / 500))


def test_nested_levels_each_meet_their_own_tolerance():
    relative = [1e-6, 1e-4, 1e-2]
    surrogate, data = da.AdaptiveBasis(relative), training(3, variance=2.0)
    old, new = snapshots(5), snapshots(50, seed=1)
    basis = surrogate.first(old[:, GROUPS.share(5)], data)
    inflated = surrogate.inflate(basis, new[:, GROUPS.share(50)], data)
    deflated = surrogate.deflate(inflated, inflated.project(new), 50, data)
    assert inflated.sizes[0] > inflated.sizes[1] > inflated.sizes[2]
    np.testing.assert_allclose(inflated.modes.T @ inflated.modes, np.eye(inflated.size), atol=1e-12)
    for level, half in enumerate(2.0 * np.array(relative)):
        inherited, modes, kept = (b.modes[:, : b.sizes[level]] for b in (basis, inflated, deflated))
        assert error(old, inherited) <= half
        assert error(inherited, modes) < 1e-24
        assert error(new, modes) <= half
        needed = dense_pod(new - inherited @ (inherited.T @ new), half).shape[1]
        assert modes.shape[1] <= inherited.shape[1] + needed + 1
        assert_same_span(kept, dense_pod(inflated.modes @ inflated.project(new), half))


def test_three_levels_run_on_nested_bases():
    *_, last = run(da.AdaptiveBasis([1e-6, 1e-2]), [0, 2, 4], sizes=(5, 12, 40))
    assert last.basis_sizes[0] > last.basis_sizes[1] > 0
    for level, relative in zip(last.state.levels, [1e-6, 1e-2], strict=False):
        gap = members(level.principal) - members(level.control)
        assert 0 < np.sum(gap**2) / gap.shape[1] < 4 * relative * last.spread**2


def test_without_memory_the_basis_comes_from_one_window_alone():
    _, before, after = run(da.AdaptiveBasis(1e-3, memory=False), [0, 2, 3])
    assert before.state.basis.size == 0
    expected = dense_pod(members(after.state.levels[0].principal), 1e-3 * before.spread**2)
    assert_same_span(after.state.levels[1].principal.frame, expected)


def test_a_fixed_basis_is_the_pod_of_its_snapshots_and_stays():
    states = snapshots(1300)
    fixed = da.FixedBasis(MODEL, iter(states.T), [1e-7, 1e-3])
    for size, tolerance in zip(fixed.sizes, [1e-7, 1e-3], strict=True):
        assert size == dense_pod(states, tolerance).shape[1]
        assert error(states, fixed.modes[:, :size]) <= tolerance
    *_, last = run(fixed, [0, 2, 4], sizes=(4, 8, 16))
    assert last.basis_sizes == fixed.sizes
    assert_same_span(last.state.basis.modes, fixed.modes)


def test_an_adaptive_basis_grows_from_the_one_it_is_started_with():
    fixed = da.FixedBasis(MODEL, np.eye(SIZE)[-3:])
    first, second = run(da.AdaptiveBasis(1e-3, start=fixed), [0, 2])
    assert_same_span(first.state.basis.modes, np.eye(SIZE)[:, -3:])
    assert error(fixed.modes, second.state.levels[1].principal.frame) < 1e-24
    assert error(fixed.modes, second.state.basis.modes) > 0.9
    assert second.surrogate_error < 0.2 * second.spread


@pytest.mark.parametrize("noise", [None, 0.05])
@pytest.mark.parametrize("steps", [1, 32, 33, 100])
def test_windows_of_any_length_follow_the_full_order_filter(steps, noise):
    options = {"model_noise": noise and da.priors.Gaussian(MODEL, std=noise * SCALES)}
    reduced = run(da.AdaptiveBasis(1e-9), [0, steps], sizes=(20, 50), **options)[-1]
    full = run(da.FullOrder(), [0, steps], sizes=(20, 50), **options)[-1]
    for ours, theirs in zip(reduced.state.levels, full.state.levels, strict=True):
        np.testing.assert_allclose(members(ours.principal), members(theirs.principal), atol=2e-3)
    assert reduced.surrogate_error < 2e-4 * reduced.spread
    assert full.full_order_steps == 70 * steps


@pytest.mark.filterwarnings("ignore::dolfinx_enkf.MemberWarning")
@pytest.mark.parametrize("value", [np.nan, 1e30])
def test_a_lost_member_does_not_spoil_the_basis(value):
    start = run(da.FullOrder(), [0], sizes=(8, 30))[0].state.levels[0].principal
    marked = members(start)[:2, 3:4]

    def step(x, t, dt):
        return np.where((t == 0) & (np.abs(x[:2] - marked).max(axis=0) < 1e-4), value, STEP @ x)

    model = da.ArrayModel(step, SIZE, dt=1.0)
    _, hit, later = run(da.AdaptiveBasis(1e-9), [0, 2, 3], sizes=(8, 30), model=model)
    _, _, healthy = run(da.AdaptiveBasis(1e-9), [0, 2, 3], sizes=(8, 30))
    assert hit.replaced == 1
    ancillary = [members(estimate.state.levels[1].principal) for estimate in (later, healthy)]
    np.testing.assert_allclose(*ancillary, atol=2e-3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: da.AdaptiveBasis(0.0), "between 0 and 1"),
        (lambda: da.AdaptiveBasis(1.5), "between 0 and 1"),
        (lambda: da.AdaptiveBasis(np.nan), "tolerance"),
        (lambda: da.AdaptiveBasis("small"), "tolerance"),
        (lambda: da.AdaptiveBasis(None), "tolerance"),
        (lambda: da.AdaptiveBasis([]), "finest level to the coarsest"),
        (lambda: da.AdaptiveBasis([1e-2, 1e-3]), "finest level to the coarsest"),
        (lambda: da.AdaptiveBasis(start=da.FullOrder()), "FixedBasis"),
        (lambda: run(da.AdaptiveBasis(1e-3), [0], sizes=(4, 8, 16)), "one for each"),
        (lambda: da.FixedBasis(np.eye(SIZE), MODEL), "model first"),
        (lambda: da.FixedBasis(MODEL, []), "at least one"),
        (lambda: da.FixedBasis(MODEL, 1e-3), "iterable of states"),
        (lambda: da.FixedBasis(MODEL, [np.full(SIZE, np.inf)]), "NaN or infinite"),
        (lambda: da.FixedBasis(MODEL, [np.ones(3)]), "shape"),
        (lambda: da.FixedBasis(MODEL, np.eye(SIZE), 2.0), "no mode is left"),
        (lambda: da.FixedBasis(MODEL, np.zeros((2, SIZE))), "no mode is left"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_reweighting_a_basis_keeps_each_level_s_span():
    columns, weights = snapshots(6), np.geomspace(1, 1e6, SIZE)
    basis = Basis.spanning(columns, InnerProduct(MODEL.mass, MODEL.comm, weights), [6, 2])
    np.testing.assert_allclose((basis.modes.T * weights) @ basis.modes, np.eye(6), atol=1e-12)
    assert_same_span(linalg.orth(basis.modes[:, :2]), linalg.orth(columns[:, :2]))


@functools.cache
def rod():
    """A heated rod of unknown conductivity, and readings from one in which that is 0.2."""
    case = weak_forms.cubic(cells=24, comm=MPI.COMM_SELF)
    case.f.x.array[:], case.k.value = 2.0, 0.2
    model = case.model(parameters=[da.Parameter(case.k, name="k", std=0.5, positive=True)])
    sensors = da.PointSensors(model, [0.2, 0.5, 0.7], std=0.01)
    rng, states = np.random.default_rng(0), [case.g]
    for _ in range(10):
        states.append(model.advance(states[-1], 0.0, 0.2))
    case.k.value = 0.4
    return (
        model,
        sensors,
        states,
        [(0.2 * n, sensors.measure(u, rng)) for n, u in enumerate(states)],
    )


@pytest.mark.parametrize("kind", [da.MultilevelEnKF, da.MultifidelityEnKF])
def test_a_parameter_is_estimated_through_the_reduced_level(kind):
    model, sensors, _, readings = rod()
    prior = da.priors.Matern(model, std=0.02, length=0.3)
    surrogate = da.AdaptiveBasis(1e-3, shortcut=False)
    *_, last = kind(model, sensors, prior, members=(8, 120), surrogate=surrogate).assimilate(
        readings
    )
    mean, std = last.parameters["k"]
    assert last.surrogate_steps != ("full order",)
    assert abs(mean - 0.2) < 3 * std < 0.015


def test_a_fixed_basis_says_when_a_parameter_never_varied(caplog):
    model, _, states, _ = rod()
    with caplog.at_level(logging.WARNING, "dolfinx_enkf"):
        da.FixedBasis(model, states)
    assert ("'k' is the same in all" in caplog.text) == (MPI.COMM_WORLD.rank == 0)
