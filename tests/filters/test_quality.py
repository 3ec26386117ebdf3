"""Outliers, the divergence warning, bounds, and members that fail."""

import numpy as np
import pytest
from filter_problems import Spy, members, principal, ring, twin, warns
from numpy.testing import assert_allclose, assert_array_equal

import dolfinx_enkf as da

pytestmark = pytest.mark.mpi
TIMES = np.arange(12.0)
FAMILY = [(da.EnKF, 30), (da.MultilevelEnKF, (12, 60)), (da.MultifidelityEnKF, (12, 60))]


@pytest.mark.parametrize(("kind", "sizes"), FAMILY)
@pytest.mark.parametrize("inflation", [None, da.Hybrid()], ids=["published", "default"])
def test_an_outlier_counts_as_not_measured(kind, sizes, inflation):
    problem, runs = ring(), []
    for value in (-9999.0, np.nan):
        observations = twin(problem, TIMES[:5])[1]
        observations[3][1][2] = value
        enkf = kind(*problem, members=sizes, inflation=inflation, outliers=da.Outliers())
        runs.append(list(enkf.assimilate(observations)))
    assert np.argwhere([estimate.rejected for estimate in runs[0]]).tolist() == [[3, 2]]
    assert not any(estimate.rejected.any() for estimate in runs[1])
    assert_array_equal(runs[0][-1].mean, runs[1][-1].mean)


@pytest.mark.filterwarnings("ignore::dolfinx_enkf.DivergenceWarning")
@pytest.mark.parametrize(("count", "lost"), [(8, 0), (1, 3)])
def test_good_data_are_not_locked_out_when_the_filter_is_wrong(count, lost):
    model, sensors, prior = ring(8, count)
    noise = da.priors.Gaussian(model, std=0.3)
    options = {"inflation": None, "model_noise": noise, "outliers": da.Outliers(patience=3)}
    data = sensors(np.full(8, 100.0))
    run = list(
        da.EnKF(model, sensors, prior, members=40, **options).assimilate(enumerate([data] * 12))
    )
    assert [estimate.rejected.sum() for estimate in run] == [1] * lost + [0] * (12 - lost)
    assert_allclose(sensors(run[-1].mean), data, rtol=0.01)


@pytest.mark.parametrize(("kind", "sizes"), FAMILY)
def test_divergence_warns_once(kind, sizes):
    problem = ring()
    drifting = [(time, data + 2 * time) for time, data in twin(problem, TIMES)[1]]
    enkf = kind(*problem, members=sizes, inflation=None)
    with warns(da.DivergenceWarning, r"diverged by time \d.*Try the default inflation"):
        run = list(enkf.assimilate(drifting[:8]))
        run += enkf.assimilate(drifting, start=run[-1])
    assert not run[0].diverged and run[-1].diverged


@pytest.mark.parametrize("count", [1, 12])
def test_a_sound_filter_does_not_warn(count):
    problem = ring(24, count)
    enkf = da.EnKF(*problem, members=200, inflation=None)
    with warns(da.DivergenceWarning, "", count=0):
        chi2 = [e.chi2 for e in enkf.assimilate(twin(problem, np.arange(80.0))[1])]
    assert np.mean(chi2) == pytest.approx(1, abs=4 * np.sqrt(2 / (80 * count)))


@pytest.mark.filterwarnings("error::dolfinx_enkf.DivergenceWarning")
def test_a_warning_that_is_an_error_stops_every_rank():
    enkf = da.EnKF(*ring(), members=10, inflation=None)
    with pytest.raises(UserWarning, match="diverged"):
        list(enkf.assimilate((time, np.full(6, 9 * time)) for time in TIMES))


def in_place(member):
    member[member < 0] = 0


@pytest.mark.parametrize(("kind", "sizes"), FAMILY)
@pytest.mark.parametrize("hook", [da.Bounds(0), in_place, lambda member: member.clip(0)])
def test_a_concentration_stays_non_negative(kind, sizes, hook):
    observations, spy = [(time, np.zeros(6)) for time in TIMES[:3]], Spy()
    enkf = kind(*ring(), members=sizes, inflation=spy, after_analysis=hook)
    *_, last = enkf.assimilate(observations)
    for before, after in zip(spy.seen[-1].levels, last.state.levels, strict=True):
        assert members(before.principal).min() < 0
        assert_allclose(members(after.principal), members(before.principal).clip(0), atol=1e-14)
    assert last.mean.min() >= 0


def fragile(value, limit):
    """Return a problem whose members with a first entry above ``limit`` fail in the second step."""

    def step(x, t, dt):
        return np.where((t == 0.5) & (x[0] > limit), value * x, x)

    return ring(step=step)


def forecast(problem, kind, sizes, **options):
    enkf = kind(*problem, members=sizes, inflation=None, **options)
    return list(enkf.assimilate((time, np.full(6, np.nan)) for time in (0.0, 1.0)))


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e9, 1e200])
def test_a_failed_member_is_replaced_and_the_rest_are_untouched(value):
    first = principal(forecast(fragile(1, 0), da.EnKF, 20)[0])
    worst, limit = np.argmax(first[0]), np.sort(first[0])[-2]
    with warns(da.MemberWarning, f"member {worst} of the principal .* time 1; 1 of its 20"):
        _, last = forecast(fragile(value, limit), da.EnKF, 20)
    assert last.replaced == 1
    others = np.delete(first, worst, axis=1)
    assert_array_equal(np.delete(principal(last), worst, axis=1), others)
    scores = (principal(last)[:, worst] - others.mean(axis=1)) / others.std(axis=1)
    assert 0.3 < scores.std() < 2


@pytest.mark.filterwarnings("ignore::dolfinx_enkf.MemberWarning")
@pytest.mark.parametrize("kind", [da.MultilevelEnKF, da.MultifidelityEnKF])
@pytest.mark.parametrize("value", [np.nan, 1e9])
def test_failed_members_do_not_ruin_a_basis(kind, value):
    first, last = forecast(fragile(value, 2.2), kind, (30, 200))
    assert (principal(first)[0] > 2.2).any()
    assert 10 < last.replaced < 50
    assert last.spread == pytest.approx(first.spread, rel=0.15)
    assert last.surrogate_error < 0.1 * last.spread
    _, again = forecast(fragile(1, 0), kind, (30, 200))
    assert last.state.basis.size >= again.state.basis.size - 2


def test_too_many_failures_stop_the_run():
    with pytest.raises(da.ConvergenceError, match=r"member \d+ .* time 1.*max_failures=0.25"):
        forecast(fragile(np.nan, 1.0), da.EnKF, 20)
    with pytest.raises(da.ConvergenceError, match="too few"):
        forecast(fragile(np.nan, -99), da.EnKF, 20, max_failures=1)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_data_that_overflow_stop_the_run():
    with pytest.raises(da.ConvergenceError, match="not finite after the analysis at time 0"):
        list(da.EnKF(*ring(), members=5, inflation=None).assimilate([(0, np.full(6, 1e307))]))
