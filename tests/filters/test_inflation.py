"""Covariance inflation, and settings that must change nothing."""

import math

import numpy as np
import pytest
from filter_problems import Spy, members, principal, ring, twin
from numpy.testing import assert_allclose, assert_array_equal

import dolfinx_enkf as da

FAMILY = [(da.EnKF, 12), (da.MultilevelEnKF, (6, 30)), (da.MultifidelityEnKF, (6, 30))]
NEUTRAL = {
    "factor": {"inflation": da.Multiplicative(1.0)},
    "weight": {"inflation": da.RelaxToPriorSpread(0.0)},
    "scale": {"inflation": da.Additive(0.0)},
    "no inflations": {"inflation": []},
    "radius": {"localisation": da.GaspariCohn(math.inf)},
    "threshold": {"outliers": da.Outliers(1e9)},
    "update": {"analysis": da.Stochastic()},
    "bounds": {"after_analysis": da.Bounds()},
    "hook": {"after_analysis": lambda member: None},
}


def last_members(problem, kind, sizes, **options):
    enkf = kind(*problem, members=sizes, seed=3, **options)
    *_, last = enkf.assimilate(twin(problem, [0.0, 1.0, 2.0, 3.0])[1])
    return np.column_stack([principal(last), last.std])


@pytest.mark.mpi
@pytest.mark.parametrize(("kind", "sizes"), FAMILY)
@pytest.mark.parametrize("name", NEUTRAL)
def test_neutral_settings_change_nothing(kind, sizes, name):
    plain = last_members(ring(), kind, sizes, inflation=None)
    found = last_members(ring(), kind, sizes, **{"inflation": None} | NEUTRAL[name])
    if name in ("bounds", "hook"):  # reduced members are lifted, and projected again
        assert_allclose(found, plain, atol=1e-11)
    else:
        assert_array_equal(found, plain)


@pytest.mark.parametrize(("kind", "sizes"), FAMILY)
def test_neutral_settings_leave_the_default_filter_alone(kind, sizes):
    problem = ring()
    inflation = [da.Hybrid(), da.Multiplicative(1), da.RelaxToPriorSpread(0), da.Additive(0)]
    options = {"inflation": inflation, "localisation": da.GaspariCohn(math.inf)}
    options["model_noise"] = da.priors.Gaussian(problem[0], std=0.0)
    expected = last_members(problem, kind, sizes)
    assert_allclose(last_members(problem, kind, sizes, **options), expected, atol=1e-11)


class Before(da.Inflation):
    """Keeps the levels as the next inflation gets them."""

    def __call__(self, analysis):
        self.forecast, self.levels = analysis.forecast, analysis.levels


def around(inflation, kind, sizes):
    """Return the levels of the second forecast, and those before and after its inflation."""
    problem, before, after = ring(24, 24), Before(), Spy()
    enkf = kind(*problem, members=sizes, inflation=[before, *inflation, after])
    list(enkf.assimilate(twin(problem, [0.0, 1.0])[1]))
    return before.forecast, before.levels, after.seen[-1].levels


def anomalies(ensemble):
    block = members(ensemble)
    return block - block.mean(axis=1, keepdims=True)


@pytest.mark.mpi
@pytest.mark.parametrize(("kind", "sizes"), FAMILY)
def test_multiplicative_scales_every_ensemble_about_its_mean(kind, sizes):
    _, before, after = around([da.Multiplicative(1.1)], kind, sizes)
    for old, new in zip(before, after, strict=True):
        for a, b in ((old.principal, new.principal), (old.control, new.control)):
            if a is not None:
                assert_allclose(anomalies(b), 1.1 * anomalies(a), atol=1e-12)
                assert_allclose(b.mean(), a.mean(), atol=1e-12)


@pytest.mark.mpi
def test_relaxation_gives_back_a_share_of_the_spread():
    levels = around([da.RelaxToPriorSpread(0.6)], da.EnKF, 40)
    forecast, before, after = (members(x[0].principal).std(axis=1) for x in levels)
    assert_allclose(after, np.minimum(0.6 * forecast + 0.4 * before, forecast))


@pytest.mark.mpi
def test_additive_draws_are_centred_shared_by_a_pair_and_independent_of_each_other():
    _, before, after = around([da.Additive(0.03), da.Additive(0.04)], da.MultilevelEnKF, (5, 2000))
    added = [
        members(b.principal) - members(a.principal) for a, b in zip(before, after, strict=True)
    ]
    assert_allclose(members(after[0].control) - members(before[0].control), added[0], atol=1e-12)
    assert_allclose(added[1].mean(axis=1), 0, atol=1e-12)
    assert added[1].std() == pytest.approx(0.05, rel=0.03)


def turn(x, t, dt):
    """Rotate the unknowns from the third on, in pairs, which moves variance between them."""
    a, b = x[2:6], x[6:]
    return np.vstack([x[:2], 0.8 * a + 0.6 * b, 0.8 * b - 0.6 * a])


@pytest.mark.parametrize("windows", [120, pytest.param(2000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("step", [lambda x, t, dt: x, turn], ids=["still", "turning"])
@pytest.mark.parametrize(("kind", "sizes"), FAMILY[:2])
@pytest.mark.parametrize(
    "inflation",
    [da.Multiplicative(1.05), da.RelaxToPriorSpread(1.0), da.Additive(0.3)],
    ids=lambda inflation: type(inflation).__name__,
)
def test_spread_stays_bounded_where_no_sensor_looks(kind, sizes, inflation, step, windows):
    model = da.ArrayModel(step, 10, dt=1.0)
    problem = (
        model,
        da.MatrixSensors(model, np.eye(10)[:2], std=0.5),
        da.priors.Gaussian(model, std=1),
    )
    data = enumerate(0.5 * np.random.default_rng(0).standard_normal((windows, 2)))
    run = kind(*problem, members=sizes, inflation=inflation).assimilate(data)
    stds = np.array([[e.std, principal(e).std(axis=1, ddof=1)] for e in run])
    assert stds[:, :, 2:].max() < 3
    assert stds[-50:, 0, :2].mean() > 2 * 0.5 / np.sqrt(windows)  # twice that with no inflation
