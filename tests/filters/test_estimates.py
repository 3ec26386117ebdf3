"""The loop and what it yields: laziness, resuming, forecasts, statistics and scores."""

import itertools

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from filter_problems import heat, principal, ring, twin
from numpy.testing import assert_allclose, assert_array_equal

import dolfinx_enkf as da

pytestmark = pytest.mark.mpi
FAMILY = [(da.EnKF, 12), (da.MultilevelEnKF, (6, 12, 30)), (da.MultifidelityEnKF, (6, 30))]
NOTHING = np.full(6, np.nan)


def test_observations_are_read_lazily():
    read = []

    def endless():
        for time in itertools.count():
            read.append(time)
            yield time, np.ones(6)

    run = da.EnKF(*ring(), members=5).assimilate(endless())
    assert read == []
    assert [(e.window, len(read)) for e in itertools.islice(run, 3)] == [(0, 1), (1, 2), (2, 3)]


def test_no_observations_give_no_estimates():
    assert list(da.EnKF(*ring(), members=5).assimilate([])) == []


def test_steps_land_on_irregular_times():
    problem, times = ring(step=lambda x, t, dt: x + (t + dt) ** 2 - t**2), [-0.3, 0.01, 0.02, 1.77]
    run = list(da.EnKF(*problem, members=5).assimilate([(t, NOTHING) for t in times], start=-1.0))
    assert [estimate.time for estimate in run] == times
    assert [estimate.full_order_steps for estimate in run] == [10, 5, 5, 20]
    for estimate in run:
        assert_allclose(estimate.mean - run[0].mean, estimate.time**2 - 0.09, atol=1e-12)


def test_blanks_masks_and_nan_all_mean_not_measured():
    plain = [1.0, np.nan, 2.0, 1.0, 1.0, 1.0]
    spellings = plain, [1, None, 2, 1, 1, 1], np.ma.masked_equal([1, -9, 2, 1, 1, 1], -9)
    means = [next(da.EnKF(*ring(), members=5).assimilate([(0, x)])).mean for x in spellings]
    assert_array_equal(means, [means[0]] * 3)


@pytest.mark.parametrize(("kind", "sizes"), FAMILY)
def test_estimates_stay_valid_and_a_run_resumes_from_any(kind, sizes):
    problem = ring()
    observations = [(t, data + t) for t, data in twin(problem, np.arange(5.0))[1]]
    inflation = [da.Hybrid(), da.Multiplicative(1.05), da.Additive(0.1)]
    noise = da.priors.Gaussian(problem[0], std=0.05)
    enkf = kind(*problem, members=sizes, inflation=inflation, model_noise=noise)
    kept, copies = [], []
    for estimate in enkf.assimilate(observations):
        kept.append(estimate)
        copies.append(np.column_stack([estimate.mean, estimate.std, principal(estimate)]))
        estimate.mean[:] = 0  # what the user does with a result must not reach the filter
    list(enkf.forecast(kept[1], 9.0))
    for start in (kept[0], kept[2], kept[2].state):
        rest = list(enkf.assimilate(observations, start=start))
        assert rest[0].time == start.time + 1
        assert_array_equal(principal(rest[-1]), principal(kept[-1]))
    for estimate, copy in zip(kept, copies, strict=True):
        assert_array_equal(
            np.column_stack([estimate.mean, estimate.std, principal(estimate)]), copy
        )


def test_the_seed_alone_fixes_the_result():
    means = [
        next(da.EnKF(*ring(), members=5, seed=seed).assimilate([(0, np.ones(6))])).mean
        for seed in (1, 1, 2)
    ]
    assert_array_equal(means[0], means[1])
    assert np.abs(means[0] - means[2]).max() > 0.1


def test_a_forecast_advances_the_members():
    problem = ring()
    enkf = da.EnKF(*problem, members=7, inflation=None)
    *_, last = enkf.assimilate(twin(problem, [0.0, 1.0])[1])
    now, later = enkf.forecast(last, np.array([1.0, 3.3]))
    assert_array_equal(now.mean, last.mean)
    expected = np.array([problem[0].advance(x, 1.0, 3.3) for x in principal(last).T])
    assert_allclose(later.mean, expected.mean(axis=0))
    assert_allclose(later.std, expected.std(axis=0, ddof=1))
    energies = (expected**2).sum(axis=1)
    assert later.statistics(lambda x: x @ x) == pytest.approx(
        (energies.mean(), energies.std(ddof=1))
    )
    assert_allclose(later.statistics(lambda x: x[:2]), [later.mean[:2], later.std[:2]])


def test_rank_histogram_and_crps():
    problem = ring()
    truths, observations = twin(problem, [0.0, 1.0])
    *_, last = da.MultilevelEnKF(*problem, members=(7, 20), inflation=None).assimilate(observations)
    block, truth = principal(last), truths[-1]
    ranks = [np.searchsorted(np.sort(row), x) for row, x in zip(block, truth, strict=True)]
    assert_array_equal(last.rank_histogram(truth), np.bincount(ranks, minlength=8))
    scores = []
    for row, x in zip(block, truth, strict=True):  # the integral that defines the score
        knots = np.sort([*row, x])
        below = (row <= knots[:-1, None]).mean(axis=1)
        scores.append((below - (knots[:-1] >= x)) ** 2 @ np.diff(knots))
    assert last.crps(truth) == pytest.approx(np.mean(scores))
    assert last.error(truth) == pytest.approx(np.linalg.norm(block.mean(axis=1) - truth))


def test_an_estimate_without_members_says_so():
    enkf = da.EnKF(*ring(), members=5)
    (light,), (full,) = (enkf.assimilate([(0, np.ones(6))], keep_members=x) for x in (False, True))
    assert_array_equal(light.std, full.std)
    for use in (lambda: enkf.forecast(light, 1), lambda: light.statistics(np.sum)):
        with pytest.raises(ValueError, match="keep_members=True"):
            use()


@pytest.fixture(scope="module")
def distributed():
    return heat(MPI.COMM_WORLD)


def test_spread_and_statistics_on_a_mesh(distributed):
    model = distributed[0]
    enkf = da.EnKF(*distributed, members=6, inflation=None)
    *_, last = enkf.assimilate(twin(distributed, [0.0, 0.1])[1])
    block = principal(last)
    squares = np.array([model.norm(model.wrap(x)) ** 2 for x in block.T])
    assert last.statistics(model.u**2 * ufl.dx) == pytest.approx(
        (squares.mean(), squares.std(ddof=1))
    )
    assert last.spread**2 == pytest.approx((squares.mean() - model.norm(last.mean) ** 2) * 6 / 5)
    assert_allclose(model.unwrap(last.std), block.std(axis=1, ddof=1))


def test_thousands_of_bases_do_not_exhaust_the_communicators(distributed):
    """Each kept estimate of an adaptive filter holds a basis of its own."""
    enkf = da.MultilevelEnKF(*distributed, members=(3, 6), inflation=None)
    (first,) = enkf.assimilate(twin(distributed, [0.0])[1])
    modes, inner = first.state.basis.modes, first.state.basis.inner
    kept = [da.Basis(modes, inner) for _ in range(2200)]
    assert_array_equal(kept[-1].modes, modes)


def test_estimates_hold_no_function(distributed):
    """Each parallel function takes two of MPICH's 2,000 communicators."""
    model, enkf = distributed[0], da.EnKF(*distributed, members=3, inflation=None)
    (first,) = enkf.assimilate(twin(distributed, [0.0])[1])
    kept = [next(enkf.forecast(first, 0.0)) for _ in range(1100 if model.comm.size > 1 else 3)]
    assert {estimate.mean.x.array.tobytes() for estimate in kept} == {first.mean.x.array.tobytes()}
