"""Calibration, fitted noise levels and held-out sensors, against exact answers."""

import shutil
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import scripts
from filter_problems import ring, twin, warns
from matplotlib import image
from numpy.testing import assert_allclose
from scipy import optimize, stats

import dolfinx_enkf as da
import kalman
import smoothers

WORLD = MPI.COMM_WORLD
TIMES = np.arange(1.0, 6.0)


@pytest.fixture(autouse=True)
def quiet(monkeypatch):
    monkeypatch.setenv("DOLFINX_ENKF_PROGRESS", "off")


@pytest.fixture(scope="module")
def problem():
    return kalman.Problem()


@pytest.fixture(scope="module")
def fronts():
    return smoothers.Fronts(12)


def decay(std=0.01, fails=lambda x: False, calls=None):
    """Return ``y' = -k y``, with the state ``(y, log k)`` and a first guess of one for both."""

    def step(x, t, dt):
        if calls is not None and calls.append(t) is None and len(calls) == calls[0]:
            raise KeyboardInterrupt
        return np.where(fails(x), np.nan, [x[0] * np.exp(-np.exp(x[1]) * dt), x[1]])

    model = da.ArrayModel(step, 2, dt=1.0)
    prior = da.priors.Gaussian(model, mean=[1.0, 0.0], std=[0.1, 0.8])
    return model, da.MatrixSensors(model, [[1, 0]], std=std), prior


def decayed(rate, times=TIMES, std=0.01):
    noise = std * np.random.default_rng(0).standard_normal(len(times))
    return list(zip(times, (np.exp(-rate * times) + noise)[:, None], strict=True))


def by_quadrature(rows):
    y, k = np.meshgrid(np.linspace(0.6, 1.4, 801), np.linspace(-3, 1, 2001))
    cost = ((y - 1) / 0.1) ** 2 + (k / 0.8) ** 2
    cost += sum(((y * np.exp(-np.exp(k) * t) - d[0]) / 0.01) ** 2 for t, d in rows)
    weights = np.exp((cost.min() - cost) / 2)
    mean = np.array([np.average(x, weights=weights) for x in (y, k)])
    return mean, np.sqrt(
        [np.average((x - m) ** 2, weights=weights) for x, m in zip((y, k), mean, strict=True)]
    )


@pytest.mark.parametrize("noise", [0.0, 0.7])
@pytest.mark.parametrize(
    ("kind", "members"),
    [(da.EnKF, 2400), (da.MultilevelEnKF, (200, 2400)), (da.MultifidelityEnKF, (800, 2400))],
)
def test_a_linear_problem_gets_its_exact_posterior(problem, kind, members, noise):
    rows = problem.observations(1, noise=noise)
    rows[2][1][:2] = np.nan
    options = {"model_noise": noise * problem.prior} if noise else {}
    enkf = problem.filter(kind, members, 0, inflation=da.Hybrid(), **options)
    found = enkf.calibrate(rows)
    exact = smoothers.exact_smoother(problem, rows, noise)
    apart, spread = smoothers.distance(problem, enkf, found, exact[0])
    assert apart < 0.12 and spread == pytest.approx(1, abs=0.03) and found.time == 0
    if not noise:
        (later,) = enkf.forecast(found, rows[-1][0])
        apart, spread = smoothers.distance(problem, enkf, later, exact[-1])
        assert apart < 0.12 and spread == pytest.approx(1, abs=0.04) and found.runs <= 4


def test_correlated_errors_give_the_filters_result():
    given = ring(covariance=0.01 * (0.4 * np.eye(6) + 0.6))
    rows = twin(given, range(4))[1]
    rows[1][1][3] = np.nan
    enkf = da.EnKF(*given, members=30, inflation=None, analysis=da.SquareRoot())
    found, smoothed = enkf.calibrate(rows), next(enkf.smooth(rows))
    assert_allclose([found.mean, found.std], [smoothed.mean, smoothed.std], rtol=1e-7)


@pytest.mark.mpi
@pytest.mark.parametrize("analysis", [None, da.Stochastic()])
def test_a_first_guess_that_is_five_times_off(analysis):
    rows = decayed(0.2)
    mean, std = by_quadrature(rows)
    found = da.EnKF(*decay(), members=200, analysis=analysis).calibrate(rows, start=0.0)
    assert (np.abs(found.mean - mean) < 0.5 * std).all()
    assert_allclose(found.std, std, rtol=0.2)


@pytest.mark.mpi
@pytest.mark.filterwarnings("ignore::dolfinx_enkf.MemberWarning")
def test_members_that_fail_are_replaced():
    rows = decayed(0.2)
    mean, std = by_quadrature(rows)
    enkf = da.EnKF(*decay(fails=lambda x: x[1] > 1), members=100)
    found = enkf.calibrate(rows, start=0.0)
    assert (np.abs(found.mean - mean) < 0.5 * std).all()
    with pytest.raises(da.ConvergenceError, match="max_failures"):
        da.EnKF(*decay(fails=lambda x: x[1] > 0), members=100).calibrate(rows, start=0.0)


@pytest.mark.mpi
def test_a_stopped_calibration_goes_on_from_its_file_on_other_ranks(tmp_path):
    file, rows = WORLD.bcast(tmp_path) / "new" / "calibration.h5", decayed(0.2)
    options = {"start": 0.0, "checkpoint": file}

    def build(comm, **more):
        given = decay(**more)
        return da.EnKF(*given, members=40, comm=comm, model_noise=0.01 * given[2])

    whole = build(MPI.COMM_SELF).calibrate(rows, start=0.0)
    if WORLD.rank == 0:
        with pytest.raises(KeyboardInterrupt):
            build(MPI.COMM_SELF, calls=[35]).calibrate(rows, **options)
    WORLD.barrier()
    calls = [-1]
    resumed = build(WORLD, calls=calls).calibrate(rows, **options)
    assert_allclose([resumed.mean, resumed.std], [whole.mean, whole.std], rtol=1e-7)
    assert len(calls) - 1 == 10 * (whole.runs - 2) and resumed.runs == whole.runs
    with pytest.raises(ValueError, match="other data"):
        build(WORLD).calibrate(rows[1:], **options)


@pytest.mark.mpi
@pytest.mark.parametrize(
    "change", ["model", "prior", "unseen", "sensor", "noise", "taper", "bound"]
)
def test_a_stored_calibration_of_another_problem_is_refused(change, tmp_path):
    def calibrate(change=None):
        def step(x, t, dt):
            return x * np.array([[0.81 if change == "model" else 0.8], [1.0]])

        model = da.ArrayModel(step, 2, dt=1.0)
        std = [0.11 if change == "prior" else 0.1, 2.0 if change == "unseen" else 1.0]
        prior = da.priors.Gaussian(model, mean=1.0, std=std)
        sensors = da.MatrixSensors(model, [[1.01 if change == "sensor" else 1, 0]], std=0.01)
        options = {
            "noise": {"model_noise": 0.1 * prior},
            "taper": {"localisation": da.AdaptiveLocalisation()},
            "bound": {"after_analysis": da.Bounds(lower=-100.0)},
        }
        enkf = da.EnKF(model, sensors, prior, members=8, **options.get(change, {}))
        file = WORLD.bcast(tmp_path) / "calibration.h5"
        return enkf.calibrate([(1.0, [0.85]), (2.0, [0.68])], start=0.0, checkpoint=file)

    assert_allclose(calibrate().mean, calibrate().mean)
    with pytest.raises(ValueError, match="is a calibration with another"):
        calibrate(change)


def test_a_calibration_of_version_1_goes_on(tmp_path):
    file = shutil.copy(Path(__file__).parents[1] / "data/calibration-v1.h5", tmp_path)
    calls = [-1]
    found = da.EnKF(*decay(calls=calls), members=12).calibrate(
        decayed(0.2), start=0.0, checkpoint=file
    )
    mean, std = by_quadrature(decayed(0.2))
    assert (np.abs(found.mean - mean) < std).all() and len(calls) - 1 == 5 * (found.runs - 2)


@pytest.mark.mpi
def test_noise_levels_are_fitted_alike_on_any_ranks():
    given = ring()
    rows = twin(given, range(6))[1]
    both = (
        da.EnKF(*given, members=12, comm=comm).fit_noise(rows) for comm in (MPI.COMM_SELF, WORLD)
    )
    assert_allclose(*(one.sensors.std for one in both), rtol=1e-6)


def test_a_misfit_is_named_and_the_noise_level_can_be_fitted():
    rows = decayed(0.2, np.linspace(0.1, 5, 200), std=0.1)
    enkf = da.EnKF(*decay(std=0.01), members=40)
    with warns(da.DivergenceWarning, "fit_noise=True"):
        assert enkf.calibrate(rows, start=0.0).diverged
    fitted = enkf.calibrate(rows, start=0.0, fit_noise=True)
    told = enkf.with_noise_times(10).calibrate(rows, start=0.0)
    assert fitted.noise_factor == pytest.approx(10, rel=0.1)
    assert_allclose(fitted.std, told.std, rtol=0.15)


def test_an_outlier_is_left_out():
    rows = decayed(0.2, np.linspace(0.25, 5, 20))
    clean = da.EnKF(*decay(), members=60).calibrate(rows, start=0.0)
    rows[7][1][0] = 9.0
    found = da.EnKF(*decay(), members=60, outliers=da.Outliers()).calibrate(rows, start=0.0)
    assert np.flatnonzero(found.rejected).tolist() == [7]
    assert (np.abs(found.mean - clean.mean) < clean.std).all()


@pytest.mark.mpi
@pytest.mark.parametrize("cheap", ["basis", "coarse"])
def test_cheap_members_find_the_same_constants_on_any_ranks(fronts, cheap):
    truth = smoothers.GUESS * [2.0, 0.6]
    rows = fronts.readings(truth, 0)[1::2]
    mean, std = smoothers.logarithms(fronts.calibrate(rows, 0, 96))

    def calibrate(mesh, comm):
        basis = da.AdaptiveBasis(shortcut=False)
        surrogate = basis if cheap == "basis" else da.CoarseMesh(smoothers.Fronts(8, 1, mesh).model)
        given = smoothers.Fronts(12, 1, mesh).problem
        enkf = da.MultilevelEnKF(*given, members=(8, 48), surrogate=surrogate, comm=comm)
        return smoothers.logarithms(enkf.calibrate(rows, start=0.0))

    found = calibrate(MPI.COMM_SELF, WORLD)
    assert (np.abs(mean - np.log(truth)) < 3 * std).all() and (np.abs(found[0] - mean) < std).all()
    assert_allclose(found[1], std, rtol=0.3)
    if WORLD.size > 1:
        assert_allclose(calibrate(WORLD, WORLD), found, rtol=1e-3)


@pytest.mark.mpi
@pytest.mark.parametrize("localisation", [None, da.AdaptiveLocalisation(), da.GaspariCohn(2.0)])
def test_a_steady_problem_with_a_held_out_sensor_and_its_pictures(localisation, tmp_path):
    model = scripts.steady(MPI.COMM_SELF, 6).model
    points = [(x, y) for x in (0.2, 0.5, 0.8) for y in (0.2, 0.5, 0.8)]
    sensors = da.PointSensors(model, points, std=0.002)
    (drawn,) = da.EnKF(model, sensors, members=2, seed=9).assimilate([(0, np.full(9, np.nan))])
    split = da.hold_out([(0.0, sensors(drawn.mean))], 4)
    enkf = da.EnKF(model, sensors, members=80, localisation=localisation)
    found = enkf.calibrate(split.training)
    assert found.error(drawn.mean) < 2 * found.spread < found.prior.spread
    scores = split.score(found)
    assert_allclose(scores.mean[0], sensors(found.mean)[4], rtol=1e-6)
    assert scores.table().loc["all", "error"] < 3 * scores.table().loc["all", "spread"]
    out = WORLD.bcast(tmp_path)
    da.plots.parameters(found, out / "parameters.png")
    da.plots.held_out(scores, out / "held_out.png")
    assert all(
        image.imread(out / f"{name}.png").std() > 0.05 for name in ("parameters", "held_out")
    )


def test_bands_at_held_out_sensors_hold_what_they_should():
    model, sensors, prior = ring()
    rng, state, rows = np.random.default_rng(0), prior.mean, []
    for time in range(300):
        state = model.advance(state, 0, 1) + 0.2 * prior.deviations([rng])[:, 0]
        rows.append((time, sensors.measure(state, rng)))
    split = da.hold_out(rows, [1, 4])
    enkf = da.EnKF(model, sensors, prior, members=200, model_noise=0.2 * prior)
    table = split.score(enkf.assimilate(split.training)).table(since=20)
    assert table["readings"].tolist() == [280, 280, 560]
    assert table.loc["all", "coverage"] == pytest.approx(0.9, abs=0.05)
    assert np.isnan(split.training.values[:, [1, 4]]).all()


@pytest.mark.parametrize(("of_sensors", "of_model"), [(10, 0.1), (0.1, 5)])
def test_fitted_noise_levels_are_the_likeliest(of_sensors, of_model):
    rng, count = np.random.default_rng(0), 200
    data = 1e5 * (np.cumsum(0.5 * rng.standard_normal(count)) + rng.standard_normal(count))
    walk = np.minimum.outer(np.arange(count), np.arange(count))

    def cost(logs):
        noise, drift = 1e10 * np.exp(2 * logs)
        return -stats.multivariate_normal(cov=1e10 + drift * walk + noise * np.eye(count)).logpdf(
            data
        )

    best = 1e5 * np.exp(optimize.minimize(cost, [0.0, -0.7], tol=1e-2).x)
    model = da.ArrayModel(lambda x, t, dt: x, 1, dt=1.0)
    prior = da.priors.Gaussian(model, std=1e5)
    sensors = da.MatrixSensors(model, [[1]], std=1e5 * of_sensors)
    enkf = da.EnKF(model, sensors, prior, members=60, model_noise=of_model * prior)
    fitted = enkf.fit_noise(list(enumerate(data[:, None])))
    found = [fitted.sensors.std[0], 1e5 * of_model * fitted.noise_factors["model noise"]]
    assert_allclose(found, best, rtol=0.2)
    assert enkf.sensors.std[0] == 1e5 * of_sensors


@pytest.mark.slow
@pytest.mark.parametrize("far", [False, True])
def test_intervals_hold_the_truth(far):
    found = smoothers.coverage(smoothers.Fronts(), 100, far, 48)
    assert (found["held"] >= 83).all() and (found["held"] <= 97).all() and found["seeds apart"] < 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda enkf: enkf.calibrate([(0, [np.nan])]), "no reading"),
        (lambda enkf: enkf.calibrate(decayed(1), start=2), "backwards"),
        (lambda enkf: enkf.fit_noise(decayed(1), keep="sensors"), "no noise level"),
        (lambda enkf: da.hold_out(decayed(1), 0), "keep at least one"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call(da.EnKF(*decay(), members=4))
