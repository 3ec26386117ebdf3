"""The filters against the exact Kalman filter, on linear advection and diffusion."""

import functools

import numpy as np
import pytest
from filter_problems import Spy, members
from numpy.testing import assert_allclose

import dolfinx_enkf as da
import kalman

SCALES, REPEATS = (1, 4, 16), 16


@pytest.fixture(scope="module")
def problem():
    return kalman.Problem()


@pytest.fixture(scope="module")
def measure(problem):
    return functools.cache(lambda name, scale: kalman.measure(problem, name, scale, REPEATS))


@pytest.mark.parametrize(
    "name", ["EnKF", "multilevel, 2 levels", "multilevel, 3 levels", "multifidelity, consistent"]
)
def test_monte_carlo_rate(measure, name):
    found = np.array([measure(name, scale) for scale in SCALES])
    assert_allclose(kalman.rate(SCALES, found)[:2], -0.5, atol=0.12)
    assert (found[-1, :2] < 0.15).all()
    assert found[-1, 2] == pytest.approx(1, abs=0.02)


def test_the_ancillary_ensemble_steadies_the_gain(problem):
    alone = problem.gain_variance(da.EnKF, 16, REPEATS)
    for sizes in ((16, 160), (16, 48, 160)):
        assert problem.gain_variance(da.MultilevelEnKF, sizes, REPEATS) < alone / 3


def test_published_multifidelity_filter_has_another_limit(problem):
    name = "multifidelity, published"
    from_kalman, from_own = (kalman.measure(problem, name, 64, 3, share) for share in (1.0, 0.5))
    assert from_kalman[1] > 0.25 and from_kalman[2] < 0.87
    assert from_own[1] < 0.05 and from_own[2] == pytest.approx(1, abs=0.02)


def test_consistent_multifidelity_filter_with_three_levels(problem):
    def make(seed):
        return problem.filter(da.MultifidelityEnKF, (512, 1024, 4096), seed, consistent=True)

    mean, covariance, spread = problem.distances(make, 3)
    assert mean < 0.08 and covariance < 0.08 and spread == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    ("default", "published"),
    [("EnKF, default", "EnKF"), ("multilevel, default", "multilevel, 2 levels")],
)
@pytest.mark.parametrize("scale", [1, 4])
def test_the_default_is_as_close_as_the_published_filter(measure, default, published, scale):
    assert (measure(default, scale)[:2] < 1.1 * measure(published, scale)[:2]).all()


@pytest.mark.parametrize(
    ("kind", "sizes", "options"),
    [
        (da.EnKF, 1000, {}),
        (da.MultilevelEnKF, (400, 2000), {}),
        (da.MultilevelEnKF, (400, 800, 2000), {"analysis": da.SquareRoot()}),
        (da.MultifidelityEnKF, (400, 2000), {"consistent": True}),
    ],
)
def test_model_noise_at_irregular_times(problem, kind, sizes, options):
    times, noise = (0.0, 0.13, 0.14, 0.37), da.priors.InverseLaplacian(problem.model, scale=0.7)

    def make(seed):
        return problem.filter(kind, sizes, seed, model_noise=noise, **options)

    mean, covariance, spread = problem.distances(make, 2, times=times, noise=0.7)
    assert mean < 0.12 and covariance < 0.12 and spread == pytest.approx(1, abs=0.02)


def test_control_members_get_the_noise_of_their_principal_members(problem):
    spy, noise = Spy(), da.priors.InverseLaplacian(problem.model, scale=3.0)
    options = {"model_noise": noise, "inflation": spy, "surrogate": da.AdaptiveBasis([1e-4, 1e-3])}
    enkf = problem.filter(da.MultilevelEnKF, (400, 400, 400), 0, **options)
    list(enkf.assimilate(problem.observations(0, noise=3.0)))
    *paired, last = levels = spy.seen[-1].forecast
    for level in paired:
        fine, coarse = members(level.principal), members(level.control)
        assert np.linalg.norm(fine - coarse) < 0.05 * np.linalg.norm(fine.T - fine.mean(axis=1))
    for level in levels[:2]:  # while the levels are independent of each other
        a, b = (members(x.principal) for x in (level, last))
        a, b = (x - x.mean(axis=1, keepdims=True) for x in (a, b))
        assert abs(np.vdot(a, b)) < 0.15 * np.linalg.norm(a) * np.linalg.norm(b)


@pytest.mark.parametrize("kind", [da.EnKF, da.MultilevelEnKF])
def test_forecast_and_functional_match_the_kalman_prediction(problem, kind):
    observations = problem.observations(0)
    enkf = problem.filter(kind, 2000 if kind is da.EnKF else (1000, 4000), 0)
    *_, last = enkf.assimilate(observations)
    _, ahead = enkf.forecast(last, [0.5, 0.77])
    nothing = np.full(4, np.nan)
    mean, covariance = problem.kalman([*observations, (0.5, nothing), (0.77, nothing)])
    assert ahead.spread == pytest.approx(np.sqrt(np.trace(problem.mass @ covariance)), rel=0.04)
    found, std = ahead.statistics(problem.sensors)
    exact = np.sqrt(np.diag(problem.H @ covariance @ problem.H.T))
    assert_allclose(std, exact, rtol=0.06)
    assert (np.abs(found - problem.H @ mean) < 0.15 * exact).all()
