"""A calibration's file answers only for the calibration that wrote it."""

import shutil
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import stored_problems
from numpy.testing import assert_allclose

import dolfinx_enkf as da

WORLD = MPI.COMM_WORLD
RELEASED = Path(__file__).parents[1] / "data" / "calibrations-v1"
LEVEL, ORIGIN = 1e7, 1.7e9


def calibrate(file, during=lambda: None, **changes):
    """Calibrate a drifting value, its rate, and a third unknown that no sensor sees."""
    given = {
        "gain": 1.0, "dt": 1.0, "unseen": (0.0, 1.0), "correlation": 0.0, "std": 0.1, "last": 2.2,
        "origin": ORIGIN, "start": 0.0, "second": 2.0, "fit_noise": False, "row": 0.0,
        "sensor": 1.0, "options": {},
    } | changes  # fmt: skip

    def step(x, t, dt):
        during()
        return np.array([x[0] + given["gain"] * dt * x[1], x[1] * (1 - 0.1 * dt), x[2]])

    model = da.ArrayModel(step, 3, dt=given["dt"], positions=[0.0, 0.4, 0.9])
    mean, std = given["unseen"]
    prior = da.priors.Gaussian(model, mean=[LEVEL, 0.0, mean], std=[1.0, 1.0, std])
    covariance = given["std"] ** 2 * np.where(np.eye(2), 1.0, given["correlation"])
    matrix = [[1, 0, 0], [0, given["sensor"], 0]]
    sensors = da.MatrixSensors(model, matrix, covariance=covariance, positions=[0.0, 0.4])
    options = {"members": (12, 24), "surrogate": da.FullOrder()} | given["options"]
    enkf = options.pop("kind", da.MultilevelEnKF)(model, sensors, prior, **options)
    origin = given["origin"]
    rows = [
        (origin + 1, [LEVEL + 1.2, 1.0 + given["row"]]),
        (origin + given["second"], [LEVEL + given["last"], np.nan]),
    ]
    return enkf.calibrate(
        rows, start=origin + given["start"], fit_noise=given["fit_noise"], checkpoint=file,
        progress="off",
    )  # fmt: skip


def clip(highest):
    """Return a hook that leaves the prior's members alone."""
    return {"after_analysis": lambda x: np.minimum(x, [np.inf, highest, np.inf])}


def options(**given):
    return {"options": given}


@pytest.mark.parametrize(
    ("first", "change", "words"),
    [
        ({}, {"gain": 1.01}, "another model"),
        ({"std": 30.0}, {"dt": 0.1}, "another model"),
        ({}, {"sensor": -1.0}, "sensor"),
        ({}, {"unseen": (0.1, 1.0)}, "another prior"),
        ({}, {"unseen": (0.0, 1.01)}, "another prior"),
        ({}, {"correlation": 0.5}, "other correlations"),
        ({}, {"std": 0.101}, "other noise levels"),
        ({}, {"last": 2.21}, "other data"),
        ({}, {"last": np.nan}, "other data"),
        ({}, {"origin": ORIGIN + 60}, "other times"),
        ({}, {"start": -0.001}, "start"),
        ({}, {"second": 2.001}, "other times"),
        ({}, {"fit_noise": True}, "fit_noise"),
        ({}, options(seed=1), "seed"),
        ({}, options(members=(12, 25)), "members"),
        ({}, options(pooled=False), "pooled"),
        ({}, options(kind=da.MultifidelityEnKF), "estimator"),
        ({}, options(analysis=da.Stochastic()), "analysis"),
        (
            options(localisation=da.GaspariCohn(0.5)),
            options(localisation=da.GaspariCohn(0.5, period=1.0)),
            r"localisation\.period",
        ),
        (
            options(after_analysis=da.Bounds(-9.0)),
            options(after_analysis=da.Bounds(-9.0, field="state")),
            "field",
        ),
        (options(**clip(50.0)), options(**clip(3.0)), "after_analysis"),
    ],
)
@pytest.mark.filterwarnings("ignore::dolfinx_enkf.DivergenceWarning")
def test_each_change_is_refused_by_name_and_the_file_is_kept(tmp_path, first, change, words):
    file = tmp_path / "found.h5"
    stored = calibrate(file, **first)
    with pytest.raises(ValueError, match=words):
        calibrate(file, **first | change)
    assert_allclose(calibrate(file, **first).mean, stored.mean, rtol=0, atol=1e-7)
    assert list(tmp_path.iterdir()) == [file]


@pytest.mark.mpi
def test_round_off_and_options_that_are_not_used_change_nothing(tmp_path):
    file = WORLD.bcast(tmp_path) / "found.h5"
    stored = calibrate(file, **options(**clip(3.0)))
    inflation = [da.Hybrid(), da.Multiplicative(1.1)]
    again = calibrate(file, row=1e-9, gain=1 + 1e-9, **options(inflation=inflation, **clip(3.0)))
    assert_allclose(again.mean, stored.mean, rtol=0, atol=1e-7)


def test_a_second_calibration_is_refused_until_the_first_is_interrupted(tmp_path):
    file, refusals = tmp_path / "found.h5", []

    def second():
        with pytest.raises(FileExistsError, match="another calibration"):
            calibrate(file)
        refusals.append(file.exists())
        if file.exists():
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        calibrate(file, second)
    assert set(refusals) == {False, True}
    assert_allclose(calibrate(file).mean, calibrate(None).mean, rtol=0, atol=1e-7)


def test_many_may_read_a_finished_calibration(tmp_path):
    file, inner = tmp_path / "found.h5", []
    stored = calibrate(file)
    calibrate(file, lambda: inner.append(calibrate(file).mean))
    assert_allclose(inner[0], stored.mean, rtol=0, atol=1e-7)


def opened(tmp_path, name, fault=None, **changes):
    """Return the calibration in a file of an earlier release, and what was said of that release."""
    file = WORLD.bcast(shutil.copy(RELEASED / f"{name}.h5", tmp_path))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = stored_problems.calibrated(fault or name, file, **changes)
    said = " ".join(str(one.message) for one in caught if "release" in str(one.message))
    return found, WORLD.bcast(said)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("fault", "estimate", "words"),
    [
        ("none", (0.38554288, 0.15163350), ""),
        ("outlier", (1.06691310, 0.15163350), "rejected"),
        ("taper", (0.36107501, 0.13623206), "GaspariCohn"),
    ],
)
def test_an_earlier_release_s_estimate_opens_with_a_word_on_its_faults(
    tmp_path, fault, estimate, words
):
    found, said = opened(tmp_path, fault)
    assert_allclose(found.parameters["a"], estimate, rtol=1e-7)
    assert words in said and bool(said) == bool(words)


@pytest.mark.parametrize(("fault", "words"), [("function", "FunctionSensors"), ("guess", "guess")])
def test_so_does_one_whose_first_run_would_now_be_another(tmp_path, fault, words):
    found, said = opened(tmp_path, fault)
    assert_allclose(found.parameters["a"], (0.38554288, 0.15163350), rtol=1e-7)
    fresh = stored_problems.calibrated(fault, None)
    assert (words in said) == (not np.allclose(fresh.parameters["a"], found.parameters["a"]))


@pytest.mark.parametrize(
    ("change", "words"),
    [({"later": 64}, "start"), ({"std": 0.2}, "prior"), ({"threshold": 4.0}, "threshold")],
)
def test_an_earlier_release_s_file_is_refused_as_far_as_it_tells(tmp_path, change, words):
    with pytest.raises(ValueError, match=words):
        opened(tmp_path, "none", **change)


@pytest.mark.mpi
def test_an_unfinished_file_with_a_fault_is_begun_again(tmp_path):
    found, said = opened(tmp_path, "unfinished", "taper")
    fresh = stored_problems.calibrated("taper", None)
    assert_allclose(found.parameters["a"], fresh.parameters["a"])
    assert "begins again" in said
    assert (WORLD.bcast(tmp_path) / "unfinished.h5.earlier").exists()
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        stored_problems.calibrated("taper", WORLD.bcast(tmp_path) / "unfinished.h5")
