"""The default inflation, against dense formulas and on problems whose truth is known."""

import gc
import itertools
import warnings
import weakref

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import dolfinx_enkf as da
from dolfinx_enkf.filters.inflation.likelihood import Likelihood
from dolfinx_enkf.parallel import Groups

pytestmark = pytest.mark.mpi
SIZE = 40


def random_covariances(seed, readings=12, rank=4):
    rng = np.random.default_rng(seed)
    ensemble, static = rng.standard_normal((readings, rank)), rng.standard_normal((readings,) * 2)
    P, B = ensemble @ ensemble.T, static @ static.T
    innovation = 10 * static @ rng.standard_normal(readings)
    innovation += 30 * ensemble @ rng.standard_normal(rank)
    values, vectors = np.linalg.eigh(P)
    likelihood = Likelihood(innovation, (values.clip(0), vectors), np.linalg.eigh(B), widest=1e4)
    return innovation, P, B, likelihood


def log_density(innovation, covariance):
    return stats.multivariate_normal(cov=covariance).logpdf(innovation)


@given(st.integers(0, 10**6), st.sampled_from([2, 9]), st.floats(0, 1e4), st.floats(0.01, 1e3))
def test_the_fit_is_the_dense_one(seed, rank, weight, widening):
    innovation, P, B, likelihood = random_covariances(seed, rank=rank)
    S, covariance = np.eye(len(P)) + widening * P + weight * B, likelihood.covariance(weight)
    solved = covariance.solve(widening, innovation[:, None])[:, 0]
    np.testing.assert_allclose(S @ solved, innovation, atol=1e-8 * np.abs(innovation).max())
    chi2, log_determinant = covariance.fitting(innovation)(widening)
    assert chi2 == pytest.approx(innovation @ np.linalg.solve(S, innovation))
    assert log_determinant == pytest.approx(np.linalg.slogdet(S)[1])


@pytest.mark.parametrize("seed", range(5))
def test_the_weights_maximise_the_likelihood(seed):
    innovation, P, B, likelihood = random_covariances(seed)

    def density(widening, weight):
        return log_density(innovation, np.eye(len(P)) + widening * P + weight * B)

    found = likelihood.best(Groups(MPI.COMM_WORLD, MPI.COMM_SELF))
    pairs = itertools.product(np.geomspace(1, 1e4, 25), repeat=2)
    allowed = [(a, b) for a, b in pairs if a <= 4 or 3 * a * P.trace() <= b * B.trace()]
    assert density(found.widening, found.static) > max(density(*pair) for pair in allowed) - 2e-2
    assert found.widening <= 1.001 * max(4, found.static * B.trace() / P.trace() / 3)
    gained = density(found.widening, found.static) - density(1.0, 0.0)
    assert found.evidence / 2 == pytest.approx(gained)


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


def test_the_mean_takes_the_hybrid_gain(ring, monkeypatch):
    found, best = [], Likelihood.best
    monkeypatch.setattr(Likelihood, "best", lambda *given: found.append(best(*given)) or found[-1])
    model, H, B, prior = ring
    sensors, (_, data) = da.MatrixSensors(model, H, std=0.01), twin(ring, 100.0, 1, 0)
    enkf = da.EnKF(model, sensors, prior, members=6, analysis=da.SquareRoot())
    (before,) = enkf.assimilate([(0, np.full(len(H), np.nan))])
    (after,) = enkf.assimilate(data)
    found = enkf.comm.bcast(found)
    members = before.state.levels[0].principal.first(6)
    innovation, P, R = data[0][1] - H @ before.mean, np.cov(members), 1e-4 * np.eye(len(H))
    C = found[-1].widening * P + found[-1].static * B
    expected = before.mean + C @ H.T @ np.linalg.solve(H @ C @ H.T + R, innovation)
    np.testing.assert_allclose(after.mean, expected, atol=1e-4 * np.abs(expected).max())
    assert after.chi2 == pytest.approx(1.0, abs=0.1)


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
