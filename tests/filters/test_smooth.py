"""The ensemble Kalman smoother, against the exact one and against dense formulas."""

import gc
import itertools
import weakref

from mpi4py import MPI

import numpy as np
import pytest
from filter_problems import cross, heat, principal, ring, twin, warns
from numpy.testing import assert_allclose

import dolfinx_enkf as da
import kalman
import lorenz
import smoothers
from lorenz_cases import SMOOTHER

WORLD = MPI.COMM_WORLD


@pytest.fixture(scope="module")
def problem():
    return kalman.Problem()


@pytest.mark.parametrize("noise", [0.0, 0.7])
@pytest.mark.parametrize("lag", [None, 1])
@pytest.mark.parametrize(
    ("kind", "members"),
    [(da.EnKF, 3000), (da.MultilevelEnKF, (200, 3000)), (da.MultifidelityEnKF, (1000, 3000))],
)
def test_the_exact_smoother(problem, kind, members, lag, noise):
    rows = problem.observations(0, noise=noise)
    rows[2][1][:2] = np.nan
    options = {"model_noise": noise * problem.prior} if noise else {}
    enkf = problem.filter(kind, members, 0, inflation=da.Hybrid(), **options)
    found = list(enkf.smooth(rows, lag=lag))
    assert [one.time for one in found] == list(kalman.TIMES)
    for k, estimate in enumerate(found):
        exact = smoothers.exact_smoother(problem, rows[: k + 1 + (lag or 9)], noise)[k]
        apart, spread = smoothers.distance(problem, enkf, estimate, exact)
        assert apart < 0.12 and spread == pytest.approx(1, abs=0.03)


@pytest.mark.mpi
def test_an_earlier_state_moves_by_its_covariance_with_the_readings():
    model, sensors, _ = given = ring()
    rows = twin(given, [0, 1])[1]
    enkf = da.EnKF(*given, members=9, inflation=None, analysis=da.SquareRoot())
    before = principal(next(enkf.assimilate(rows)))
    *_, later = model.steps(before, model.times(0, 1))
    y = sensors.observe(later, 1)
    gain = cross(before, y) @ np.linalg.inv(cross(y, y) + 0.01 * np.eye(6))
    expected = before.mean(axis=1) + gain @ (rows[1][1] - y.mean(axis=1))
    smoothed = principal(next(enkf.smooth(rows)))
    assert_allclose(smoothed.mean(axis=1), expected)
    left = cross(before, before) - gain @ cross(y, before)
    assert_allclose(cross(smoothed, smoothed), left, atol=1e-12)


def options_for(name, model):
    return {
        "basis": {},
        "inflated": {"inflation": da.Multiplicative(1.05)},
        "bounded": {"after_analysis": da.Bounds(-2.0, 2.0), "analysis": da.SquareRoot(rotate=True)},
        "coarse": {"surrogate": da.CoarseMesh(heat(model.comm, 4)[0])},
        "by distance": {"localisation": da.GaspariCohn(0.5)},
        "adaptive": {"localisation": da.AdaptiveLocalisation()},
    }[name]


@pytest.mark.mpi
@pytest.mark.parametrize(
    "name", ["basis", "inflated", "bounded", "coarse", "by distance", "adaptive"]
)
def test_any_option_on_any_ranks(name):
    _, rows = twin(heat(MPI.COMM_SELF), [0, 0.1, 0.2, 0.3])

    def build(mesh, comm):
        given = heat(mesh)
        return da.MultilevelEnKF(*given, members=(8, 64), comm=comm, **options_for(name, given[0]))

    alone = build(MPI.COMM_SELF, MPI.COMM_SELF)
    filtered, smoothed = list(alone.assimilate(rows)), list(alone.smooth(rows, lag=2))
    assert smoothed[0].spread < filtered[0].spread
    assert smoothed[-1].spread == pytest.approx(filtered[-1].spread)
    assert_allclose([one.spread for one in alone.smooth(rows, lag=0)], [x.spread for x in filtered])
    for mesh in (MPI.COMM_SELF, WORLD)[: 2 * (WORLD.size > 1)]:
        spreads = [one.spread for one in build(mesh, WORLD).smooth(rows, lag=2)]
        assert_allclose(spreads, [one.spread for one in smoothed], rtol=1e-5)


def test_a_lag_reads_lazily_and_holds_no_more_than_it_must():
    read = []

    def endless():
        for time in itertools.count():
            read.append(time)
            yield time, np.ones(6)

    alive = weakref.WeakSet()
    for estimate in itertools.islice(da.EnKF(*ring(), members=30).smooth(endless(), lag=3), 20):
        assert read[-1] == estimate.time + 3
        alive.add(estimate.state.levels[0].principal)
    gc.collect()
    assert len(alive) == 1


def test_what_cannot_be_held_is_refused_before_the_run(monkeypatch):
    enkf = da.EnKF(*ring(step=lambda *_: 1 / 0), members=1000)
    with pytest.raises(ValueError, match=r"more than 5,000 rows.*give a lag"):
        enkf.smooth((time, np.ones(6)) for time in itertools.count())
    with pytest.raises(ValueError, match="lag must be at least 0"):
        enkf.smooth([], lag=-1)
    monkeypatch.setenv("DOLFINX_ENKF_MEMORY_GB", "0.1")
    with pytest.raises(ValueError, match="shorter lag"):
        enkf.smooth([(time, np.ones(6)) for time in range(1000)])


def test_a_jump_of_the_truth_is_not_carried_into_the_past():
    given = ring(step=lambda x, t, dt: x)
    rows = [(time, given[1](np.full(24, 1.0 + 4 * (time > 5)))) for time in range(8)]
    smoothed = list(da.EnKF(*given, members=100).smooth(rows))
    assert np.abs(given[1](smoothed[4].mean) - rows[4][1]).max() < 0.3
    assert np.abs(given[1](smoothed[7].mean) - rows[7][1]).max() < 0.3


@pytest.mark.parametrize("localisation", [None, da.AdaptiveLocalisation()])
def test_too_long_a_lag_for_the_members_is_named(localisation):
    given = ring()
    rows = twin(given, range(40))[1]
    options = {"model_noise": 0.3 * given[2], "inflation": None}
    right = list(da.EnKF(*given, members=2000, **options).smooth(rows[:8]))[2].spread
    enkf = da.EnKF(*given, members=30, localisation=localisation, **options)
    with warns(da.DivergenceWarning, "shorter lag"):
        assert list(enkf.smooth(rows))[2].spread < 0.6 * right
    with warns(da.DivergenceWarning, "", 0):
        assert list(enkf.smooth(rows, lag=2))[2].spread > 0.7 * right


def test_localisation_without_a_radius_lets_ten_members_follow_lorenz_96():
    case = SMOOTHER._replace(members=10, inflation=1.04, lag=0)
    assert lorenz.rmse(case._replace(analysis="adaptive"), 700, 0) < 0.3
    with pytest.warns(da.DivergenceWarning):
        assert lorenz.rmse(case, 700, 0) > 1


def test_dappers_smoothed_error():
    assert lorenz.rmse(SMOOTHER, 1200, 0) == pytest.approx(0.114, rel=0.1)
