"""The default inflation, against dense formulas and on problems whose truth is known."""

import gc
import warnings
import weakref

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import dolfinx_enkf as da
from dolfinx_enkf.filters.likelihood import Likelihood

pytestmark = pytest.mark.mpi
SIZE = 40


def random_covariances(seed, readings=12, rank=4, widening=1.0):
    rng = np.random.default_rng(seed)
    ensemble, static = rng.standard_normal((readings, rank)), rng.standard_normal((readings,) * 2)
    P, B = widening * ensemble @ ensemble.T, static @ static.T
    innovation = 10 * static @ rng.standard_normal(readings)
    values, vectors = np.linalg.eigh(P)
    return innovation, P, B, Likelihood(innovation, (values.clip(0), vectors), np.linalg.eigh(B))


def log_density(innovation, covariance):
    return stats.multivariate_normal(cov=covariance).logpdf(innovation)


@given(st.integers(0, 10**6), st.floats(0, 1e4), st.floats(1, 4))
def test_the_fit_is_the_dense_one(seed, weight, widening):
    innovation, P, B, likelihood = random_covariances(seed, widening=widening)
    S = np.eye(len(P)) + P + weight * B
    fit = likelihood.fit(weight)
    np.testing.assert_allclose(S @ fit.solved, innovation, atol=1e-8 * np.abs(innovation).max())
    assert fit.chi2 == pytest.approx(innovation @ np.linalg.solve(S, innovation))
    assert fit.log_determinant == pytest.approx(np.linalg.slogdet(S)[1])


@given(st.integers(0, 10**6), st.floats(1, 1e3))
def test_the_widening_is_the_dense_one(seed, scale):
    innovation, P, _, likelihood = random_covariances(seed, widening=scale)
    dense = {w: log_density(innovation, np.eye(len(P)) + w * P) for w in (1.0, 1.5, 2.0, 3.0, 4.0)}
    widening, evidence = likelihood.best_widening()
    assert widening == max(dense, key=dense.get)
    assert evidence / 2 == pytest.approx(dense[widening] - dense[1.0], abs=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_the_weight_maximises_the_likelihood(seed):
    innovation, P, B, likelihood = random_covariances(seed)
    S = np.eye(len(P)) + P
    weight, evidence = likelihood.best()
    best = max(log_density(innovation, S + w * B) for w in np.geomspace(1e-3, 1e5, 200))
    assert log_density(innovation, S + weight * B) > best - 1e-2
    assert evidence / 2 == pytest.approx(best - log_density(innovation, S), abs=0.02)

    slope, information = likelihood.near_zero()
    ahead, behind = (log_density(innovation, S + step * B) for step in (1e-7, -1e-7))
    assert slope == pytest.approx((ahead - behind) / 2e-7, rel=1e-5)
    assert information == pytest.approx(
        np.trace(np.linalg.matrix_power(np.linalg.solve(S, B), 2)) / 2
    )


@pytest.fixture(scope="module")
def ring():
    """A pattern that drifts round a ring, with a sensor on every third node."""
    model = da.ArrayModel(lambda x, t, dt: np.roll(x, 1, axis=0), SIZE, dt=1.0)
    gap = np.abs(np.subtract.outer(np.arange(SIZE), np.arange(SIZE)))
    B = np.exp(-np.minimum(gap, SIZE - gap) / 4)
    H = np.eye(SIZE)[::3]
    return model, H, B, da.priors.Gaussian(model, covariance=B)


def twin(ring, amplitude, windows, seed):
    _, H, B, _ = ring
    rng = np.random.default_rng(seed)
    start = amplitude * np.linalg.cholesky(B) @ rng.standard_normal(SIZE)
    truth = [np.roll(start, k) for k in range(windows)]
    return truth, [(k, H @ x + 0.01 * rng.standard_normal(len(H))) for k, x in enumerate(truth)]


@pytest.mark.parametrize("seed", range(3))
def test_a_right_prior_gives_the_published_filter(ring, seed):
    model, H, _, prior = ring
    sensors, (_, data) = da.MatrixSensors(model, H, std=0.01), twin(ring, 1.0, 30, seed)
    *_, default = da.EnKF(model, sensors, prior, members=300, seed=seed).assimilate(data)
    published = da.EnKF(model, sensors, prior, members=300, seed=seed, inflation=None)
    *_, last = published.assimilate(data)
    np.testing.assert_array_equal(default.mean, last.mean)
    assert default.spread == last.spread


def test_the_mean_takes_the_hybrid_gain(ring):
    model, H, B, prior = ring
    sensors, (_, data) = da.MatrixSensors(model, H, std=0.01), twin(ring, 100.0, 1, 0)
    enkf = da.EnKF(model, sensors, prior, members=6, analysis=da.SquareRoot())
    (before,) = enkf.assimilate([(0, np.full(len(H), np.nan))])
    (after,) = enkf.assimilate(data)
    members = before.state.levels[0].principal.first(6)
    innovation, P, R = data[0][1] - H @ before.mean, np.cov(members), 1e-4 * np.eye(len(H))
    weights = np.geomspace(1e2, 1e6, 500)
    weight = max(weights, key=lambda w: log_density(innovation, H @ (P + w * B) @ H.T + R))
    C = P + weight * B
    expected = before.mean + C @ H.T @ np.linalg.solve(H @ C @ H.T + R, innovation)
    np.testing.assert_allclose(after.mean, expected, atol=1e-4 * np.abs(expected).max())
    assert after.chi2 == pytest.approx(1.0, abs=0.05)


# Function sensors see the static covariance through samples, whose noise slows convergence.
@pytest.mark.parametrize(
    ("kind", "seed", "gain"), [("matrix", 0, 1e-3), ("samples", 1, 1e-3), ("function", 2, 2e-2)]
)
def test_a_prior_far_too_narrow_is_overcome(ring, kind, seed, gain):
    model, H, _, prior = ring
    sensors = da.MatrixSensors(model, H, std=0.01)
    if kind == "function":
        sensors = da.FunctionSensors(model, lambda x: H @ x, len(H), std=0.01)
    if kind == "samples":
        prior = da.priors.Samples(model, np.random.default_rng(5).standard_normal((4, SIZE)))
    truth, data = twin(ring, 100.0, 60, seed)
    *_, default = da.MultilevelEnKF(model, sensors, prior, members=(6, 30), seed=seed).assimilate(
        data
    )
    with warnings.catch_warnings(action="ignore", category=da.DivergenceWarning):
        published = da.EnKF(model, sensors, prior, members=6, seed=seed, inflation=None)
        *_, last = published.assimilate(data)
    assert last.diverged and last.error(truth[-1]) > 100 * last.spread
    assert not default.diverged and default.error(truth[-1]) < gain * last.error(truth[-1])
    assert 0.1 < default.error(truth[-1]) / default.spread < 10


def test_the_spread_stays_bounded_where_no_sensor_looks():
    model = da.ArrayModel(lambda x, t, dt: x, SIZE, dt=1.0)
    sensors = da.MatrixSensors(model, np.eye(SIZE)[:10], std=0.01)
    jumps = np.random.default_rng(0).standard_normal((200, 10))  # which the model cannot explain
    enkf = da.EnKF(model, sensors, da.priors.Gaussian(model, std=1.0), members=20)
    unseen = np.array([e.std[10:].mean() for e in enkf.assimilate(enumerate(jumps))])
    assert unseen[100:].max() < 1.5 * unseen[:100].max() < 10


def test_the_shared_default_keeps_no_filter_alive(ring):
    model, H, _, prior = ring
    enkf = da.EnKF(model, da.MatrixSensors(model, H, std=0.01), prior, members=6)
    assert len(list(enkf.assimilate(twin(ring, 100.0, 2, 0)[1]))) == 2
    setup = weakref.ref(enkf.setup)
    del enkf
    gc.collect()
    assert setup() is None


def test_a_slightly_narrow_ensemble_keeps_correcting_what_is_not_observed():
    """The second half of the state drives the first, and only the ensemble knows of that."""

    def step(x, t, dt):
        return np.vstack([x[:SIZE] + x[SIZE:], x[SIZE:]])

    model = da.ArrayModel(step, 2 * SIZE, dt=1.0)
    sensors = da.MatrixSensors(model, np.eye(2 * SIZE)[:SIZE], std=0.01)
    rng = np.random.default_rng(0)
    truth = [1.6 * rng.standard_normal(2 * SIZE)]
    for k in range(4):
        truth.append(model.advance(truth[-1], k, k + 1))
    data = [(k, sensors.measure(x, rng)) for k, x in enumerate(truth)]
    prior = da.priors.Gaussian(model, std=1.0)
    *_, last = da.EnKF(model, sensors, prior, members=1000).assimilate(data)
    assert np.abs(last.mean - truth[-1])[SIZE:].max() < 0.02
