"""The analysis step against the paper's formulas, written out with dense matrices."""

import numpy as np
import pytest
from filter_problems import Spy, cross, members, principal, ring, twin
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, stats

import dolfinx_enkf as da

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore:members=.* fewer members")]


def correlated(size):
    levels = np.linspace(0.1, 0.3, size)
    return linalg.toeplitz(0.6 ** np.arange(size)) * np.outer(levels, levels)


class Last:
    """The last of three analyses, with its forecast and data as dense arrays."""

    def __init__(self, kind, sizes, count, *, noise=None, missing=(), seed=1, **options):
        self.problem = problem = ring(48, count, covariance=noise)
        observations, spy = twin(problem, [0.0, 1.0, 2.0])[1], Spy()
        observations[-1][1][list(missing)] = np.nan
        self.filter = kind(*problem, members=sizes, seed=seed, inflation=spy, **options)
        *_, self.estimate = self.filter.assimilate(observations)
        self.analysis, used = spy.seen[-1], np.isfinite(observations[-1][1])
        self.data, self.H = observations[-1][1][used, None], problem[1].matrix.toarray()[used]
        self.noise = (0.01 * np.eye(count) if noise is None else noise)[np.ix_(used, used)]
        self.before, self.after = map(self.flat, (self.analysis.forecast, self.analysis.levels))

    @staticmethod
    def flat(levels):
        """Return the members of principal, control, principal, control, ..., ancillary."""
        return [members(e) for x in levels for e in (x.principal, x.control) if e is not None]

    def projectors(self):
        levels = self.analysis.forecast
        frames = [e.frame for x in levels for e in (x.principal, x.control) if e is not None]
        return [np.eye(48) if frame is None else frame @ frame.T for frame in frames]

    def updated(self, gain, share=1.0):
        """Return the members after the paper's update. A pair shares its perturbed data."""
        root, result = np.linalg.cholesky(share * self.noise), []
        for i, (x, projector) in enumerate(zip(self.before, self.projectors(), strict=True)):
            white = self.analysis.streams.normal(f"data {i // 2}", range(x.shape[1]), len(root))
            result.append(x + projector @ gain @ (self.data + root @ white - self.H @ x))
        return result

    def telescoped(self):
        return sum((-1) ** i * cross(x, x) for i, x in enumerate(self.before))

    def multilevel_gain(self, inner=None):
        """Return the paper's gain, and the eigenvalues, which are relative to ``inner``."""
        Q = self.telescoped() @ self.H.T
        P, inner = self.H @ Q, np.eye(len(self.H)) if inner is None else inner
        values, vectors = linalg.eigh(P, inner)
        kept = vectors[:, values >= 0]
        projector = kept @ kept.T @ inner
        return Q @ projector @ np.linalg.inv(P @ projector + self.noise), values

    def assert_members(self, expected):
        for found, wanted in zip(self.after, expected, strict=True):
            assert_allclose(found, wanted, atol=1e-9)

    @property
    def compressed(self):
        return self.analysis.gain.directions.shape[1] < 0.8 * len(self.H)


COARSE = {2: da.AdaptiveBasis(0.1), 3: da.AdaptiveBasis([0.02, 0.3])}


@pytest.mark.parametrize("count", [6, 40], ids=["plain", "compressed"])
@pytest.mark.parametrize("noise", [False, True], ids=["independent", "correlated"])
@pytest.mark.parametrize("missing", [(), (0, 4)], ids=["complete", "missing"])
def test_enkf_update(count, noise, missing):
    last = Last(da.EnKF, 10, count, noise=correlated(count) if noise else None, missing=missing)
    Q = last.telescoped() @ last.H.T
    assert last.compressed == (count == 40)
    last.assert_members(last.updated(Q @ np.linalg.inv(last.H @ Q + last.noise)))


@pytest.mark.parametrize("missing", [(), (0, 4)], ids=["complete", "missing"])
@pytest.mark.parametrize(
    ("sizes", "count"), [((6, 9), 14), ((4, 30), 90), ((6, 7, 9), 20), ((3, 8, 30), 90)]
)
def test_multilevel_update_with_an_indefinite_covariance(sizes, count, missing):
    last = Last(da.MultilevelEnKF, sizes, count, missing=missing, surrogate=COARSE[len(sizes)])
    gain, values = last.multilevel_gain()
    assert values[0] < -1e-4 * values[-1]
    span = last.filter.covariance(last.analysis.forecast).reading_span(int(0.8 * len(last.H)))
    assert (span is not None) == (count == 90)
    last.assert_members(last.updated(gain))


@pytest.mark.parametrize(("sizes", "count"), [((6, 9), 14), ((4, 30), 90)])
def test_correlated_errors_are_whitened_before_the_projection(sizes, count):
    noise = correlated(count)
    last = Last(da.MultilevelEnKF, sizes, count, noise=noise, missing=(1,), surrogate=COARSE[2])
    gain, values = last.multilevel_gain(last.noise)
    assert values[0] < -1e-4 * values[-1]
    last.assert_members(last.updated(gain))


@settings(max_examples=25)
@given(
    sizes=st.lists(st.integers(2, 25), min_size=2, max_size=3),
    count=st.sampled_from([1, 5, 130]),
    seed=st.integers(0, 100),
)
def test_multilevel_update_for_any_sizes(sizes, count, seed):
    last = Last(da.MultilevelEnKF, sizes, count, seed=seed, surrogate=COARSE[len(sizes)])
    last.assert_members(last.updated(last.multilevel_gain()[0]))


@pytest.mark.parametrize("sizes", [(6, 30), (4, 9, 30)])
def test_the_pooled_update_weights_the_levels_by_their_sizes(sizes):
    last = Last(da.MultilevelEnKF, sizes, 8, surrogate=COARSE[len(sizes)], pooled=True)
    shares = np.cumsum(sizes[::-1])[::-1] / sum(sizes)
    weights = np.repeat(shares, 2)[1:] * (-1) ** np.arange(len(last.before))
    C = sum(weight * cross(x, x) for weight, x in zip(weights, last.before, strict=True))
    updated = last.updated(C @ last.H.T @ np.linalg.inv(last.H @ C @ last.H.T + last.noise))
    means = [x.mean(axis=1, keepdims=True) for x in updated]
    centre = sum(weight * mean for weight, mean in zip(weights, means, strict=True))
    last.assert_members([x - mean + centre for x, mean in zip(updated, means, strict=True)])


@pytest.mark.parametrize(("kind", "sizes"), [(da.EnKF, 10), (da.MultilevelEnKF, (12, 40))])
def test_the_update_of_earlier_members_is_the_ensemble_smoother(kind, sizes):
    problem, spy = ring(48, 5), Spy()
    data = twin(problem, [0.0, 1.0, 2.0])[1]
    *_, before, _ = kind(*problem, members=sizes, inflation=spy).assimilate(data)
    analysis, H = spy.seen[-1], problem[1].matrix.toarray()
    earlier, now = Last.flat(before.state.levels), Last.flat(analysis.forecast)
    Q = sum((-1) ** i * cross(x, H @ y) for i, (x, y) in enumerate(zip(earlier, now, strict=True)))
    P = sum((-1) ** i * cross(H @ y, H @ y) for i, y in enumerate(now))
    assert np.linalg.eigvalsh(P)[0] > 0
    white = analysis.streams.normal("data 0", range(earlier[0].shape[1]), len(H))
    misfits = data[-1][1][:, None] + 0.1 * white - H @ now[0]
    expected = earlier[0] + Q @ np.linalg.solve(P + 0.01 * np.eye(len(H)), misfits)
    assert_allclose(Last.flat(analysis.kalman(before.state.levels))[0], expected, atol=1e-9)
    again = Last.flat(analysis.kalman(analysis.forecast))
    assert_allclose(np.hstack(again), np.hstack(Last.flat(analysis.levels)), atol=1e-9)


def test_pooled_with_an_exact_surrogate_every_member_counts_alike():
    last = Last(da.MultilevelEnKF, (5, 10, 25), 8, surrogate=da.FullOrder(), pooled=True)
    terms = last.filter.covariance(last.analysis.forecast).terms
    assert [weight / ensemble.size for weight, ensemble in terms] == pytest.approx([1 / 40] * 3)


def test_readings_of_a_small_level_with_a_large_basis_are_in_the_compressed_space():
    surrogate = da.AdaptiveBasis([1e-4, 0.4])
    last = Last(da.MultilevelEnKF, (3, 15, 30), 130, surrogate=surrogate)
    fine, coarse = last.estimate.basis_sizes
    assert coarse < 15 < fine
    last.assert_members(last.updated(last.multilevel_gain()[0]))


@pytest.mark.parametrize("consistent", [False, True])
@pytest.mark.parametrize("noise", [False, True], ids=["independent", "correlated"])
@pytest.mark.parametrize("count", [8, 90], ids=["plain", "compressed"])
def test_multifidelity_update_and_recentring(count, noise, consistent):
    options = {"noise": correlated(count) if noise else None, "consistent": consistent}
    last = Last(da.MultifidelityEnKF, (6, 30), count, missing=(2,), surrogate=COARSE[2], **options)
    p, c, a = last.before
    C = cross(p, p) + (cross(c, c) + cross(a, a)) / 4 - (cross(p, c) + cross(c, p)) / 2
    gain = C @ last.H.T @ np.linalg.inv(last.H @ C @ last.H.T + last.noise / 2)
    updated = last.updated(gain, share=1.0 if consistent else 0.5)
    means = [x.mean(axis=1, keepdims=True) for x in updated]
    centre = means[0] + (means[2] - means[1]) / 2
    moved = zip(updated, means, last.projectors(), strict=True)
    last.assert_members([x - mean + projector @ centre for x, mean, projector in moved])


def test_tolerances_rest_on_the_papers_traces():
    def trace(x):
        return np.trace(cross(x, x))

    last = Last(da.MultilevelEnKF, (6, 30), 8, surrogate=COARSE[2])
    p, c, a = last.after
    assert last.estimate.state.variance == pytest.approx(trace(p) - trace(c) + trace(a))
    assert last.estimate.spread**2 == pytest.approx(last.estimate.state.variance)
    last = Last(da.MultifidelityEnKF, (6, 12, 30), 8, surrogate=COARSE[3])
    p, c, q, d, a = last.after
    total = trace(p - c / 2) + trace(q - d / 2) / 4 + trace(a) / 16
    assert last.estimate.state.variance == pytest.approx(total)
    assert last.estimate.spread**2 == pytest.approx(total / (3 / 8))


def test_the_principal_variance_stands_in_for_a_negative_estimate():
    last = Last(da.MultilevelEnKF, (3, 2), 6, seed=2, surrogate=COARSE[2])
    p, c, a = (x.var(axis=1, ddof=1) for x in last.after)
    assert (p - c + a < 0).any()
    assert_allclose(last.estimate.std**2, np.where(p - c + a > 0, p - c + a, p))
    assert_allclose(last.estimate.mean, last.after[0].mean(axis=1))


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_negative_trace_does_not_loosen_the_basis(seed):
    last = Last(da.MultilevelEnKF, (3, 2), 40, seed=seed, surrogate=COARSE[2])
    p, c, a = (x.var(axis=1, ddof=1).sum() for x in last.after)
    assert p - c + a < 0 and p > 1000 * a
    assert last.estimate.state.variance == pytest.approx(a)
    assert last.estimate.spread**2 == pytest.approx(p)


@pytest.mark.parametrize("count", [6, 40], ids=["plain", "compressed"])
def test_square_root_is_the_symmetric_ensemble_transform(count):
    last = Last(da.EnKF, 10, count, noise=correlated(count), missing=(3,), analysis=da.SquareRoot())
    mean = last.before[0].mean(axis=1, keepdims=True)
    anomalies, precision = last.before[0] - mean, np.linalg.inv(last.noise)
    Y = last.H @ anomalies
    inverse = np.linalg.inv(9 * np.eye(10) + Y.T @ precision @ Y)
    weights = inverse @ Y.T @ precision @ (last.data - last.H @ mean)
    last.assert_members([mean + anomalies @ (weights + linalg.sqrtm(9 * inverse))])


def test_rotation_keeps_the_mean_and_covariance():
    problem = ring()
    observations = twin(problem, [0.0])[1]
    plain, rotated = (
        principal(
            *da.EnKF(*problem, members=7, inflation=None, analysis=x).assimilate(observations)
        )
        for x in (da.SquareRoot(), da.SquareRoot(rotate=True))
    )
    assert np.abs(plain - rotated).max() > 0.1
    assert_allclose(rotated.mean(axis=1), plain.mean(axis=1))
    assert_allclose(np.cov(rotated), np.cov(plain), atol=1e-12)


def test_centred_perturbations_give_the_kalman_update_of_the_mean():
    last = Last(da.EnKF, 10, 6, analysis=da.Stochastic(centred=True))
    mean, gain = last.before[0].mean(axis=1), last.multilevel_gain()[0]
    assert_allclose(last.estimate.mean, mean + gain @ (last.data[:, 0] - last.H @ mean))


def gaspari_cohn(z):
    near = -(z**5) / 4 + z**4 / 2 + 5 * z**3 / 8 - 5 * z**2 / 3 + 1
    far = z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4 - 2 / (3 * z.clip(1))
    return np.where(z <= 1, near, np.where(z < 2, far, 0.0))


@pytest.mark.parametrize(("kind", "sizes"), [(da.EnKF, 6), (da.MultilevelEnKF, (6, 9))])
def test_localisation_tapers_both_covariances(kind, sizes):
    last = Last(kind, sizes, 12, missing=(5,), localisation=da.GaspariCohn(5.0, period=48))
    places = np.delete(last.problem[1].positions[:, 0], 5)

    def taper(here):
        gap = np.abs(np.subtract.outer(here, places))
        return gaspari_cohn(np.minimum(gap, 48 - gap) / 5.0)

    Q = last.telescoped() @ last.H.T
    values, vectors = np.linalg.eigh(taper(places) * (last.H @ Q))
    kept = vectors[:, values >= 0]
    gain = (taper(np.arange(48)) * Q) @ (kept / (values[values >= 0] + 0.01)) @ kept.T
    last.assert_members(last.updated(gain))


def test_taper_by_distance_in_space_spares_what_has_no_position():
    here, there = np.random.default_rng(0).random((2, 30, 3))
    here[0] = np.nan
    expected = gaspari_cohn(np.linalg.norm(here[:, None] - there, axis=2) / 0.3)
    expected[0] = 1.0
    assert_allclose(da.GaspariCohn(0.3)(here, there), expected, atol=1e-13)


@pytest.mark.parametrize("count", [6, 40], ids=["plain", "compressed"])
def test_diagnostics(count):
    last = Last(da.EnKF, 10, count, noise=correlated(count), missing=(3,))
    estimate, readings = last.estimate, last.problem[1].matrix @ last.before[0]
    assert_allclose(estimate.predicted, readings.mean(axis=1))
    assert_allclose(estimate.predicted_std, readings.std(axis=1, ddof=1))
    innovation = last.data[:, 0] - last.H @ last.before[0].mean(axis=1)
    assert_allclose(estimate.innovation, np.insert(innovation, 3, np.nan))
    S = last.H @ last.telescoped() @ last.H.T + last.noise
    assert estimate.chi2 == pytest.approx(innovation @ np.linalg.solve(S, innovation) / (count - 1))
    expected = stats.multivariate_normal(cov=S).logpdf(innovation)
    assert estimate.log_likelihood == pytest.approx(expected)


def test_surrogate_error_is_the_distance_within_the_pairs():
    last = Last(da.MultilevelEnKF, (6, 30), 8, surrogate=COARSE[2])
    squares = ((last.before[0] - last.before[1]) ** 2).sum(axis=0)
    assert last.estimate.surrogate_error == pytest.approx(np.sqrt(squares.mean()))


@pytest.mark.parametrize("std", [1e-6, 1e-12, 1e-30])
@pytest.mark.parametrize("count", [12, 40])
def test_nearly_exact_data_give_the_least_squares_fit(std, count):
    problem, spy = ring(48, count, std=std), Spy()
    observations = twin(problem, [0.0])[1]
    (estimate,) = da.EnKF(*problem, members=10, inflation=spy).assimilate(observations)
    before, H = members(spy.seen[0].forecast[0].principal), problem[1].matrix.toarray()
    mean, anomalies = before.mean(axis=1), before[:, 1:] - before[:, :1]
    fit = np.linalg.lstsq(H @ anomalies, observations[0][1] - H @ mean)[0]
    assert_allclose(estimate.mean, mean + anomalies @ fit, atol=1e-5)
