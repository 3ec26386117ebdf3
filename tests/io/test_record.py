"""The tables, settings and progress of a recorded run."""

import csv
import json
import os
import signal
from pathlib import Path
from urllib.parse import unquote

from mpi4py import MPI

import numpy as np
import pandas as pd
import pytest
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from recorded_run import exact, filter_on, function, observations, recording, shared, square

import dolfinx_enkf as da
from dolfinx_enkf.io.history import WindowTable, history_row


def decay(**options):
    model = da.ArrayModel(lambda x, t, dt: 0.9 * x, 2, dt=1.0)
    sensors = da.MatrixSensors(model, np.eye(2), std=0.5)
    prior = da.priors.Gaussian(model, std=1.0)
    return da.EnKF(model, sensors, prior, members=8, inflation=None, **options)


ROWS = [(0.0, [1.0, 2.0]), (1.0, [np.nan, 1.5]), (2.0, [np.nan, np.nan]), (3.5, [0.5, 1.0])]


@pytest.mark.mpi
def test_history_holds_errors_relative_to_the_truth(tmp_path):
    out, model = shared(tmp_path), square()
    estimates = list(recording(filter_on(model), 3, out))
    table = pd.read_csv(out / "history.csv")
    assert list(table)[:6] == ["window", "time", "error", "spread", "basis_size", "seconds"]
    assert len(table) == 3

    def norm(f):
        return np.sqrt(fem.assemble_scalar(fem.form(f * f * ufl.dx)))

    for row, estimate in zip(table.itertuples(), estimates, strict=True):
        truth = function(model, lambda x, t=estimate.time: exact(x, t))
        gap = truth.copy()
        gap.x.array[:] -= estimate.mean.x.array
        assert row.error == pytest.approx(norm(gap) / norm(truth))
        assert row.spread == pytest.approx(estimate.spread / norm(truth))
        assert (row.window, row.basis_size) == (estimate.window, estimate.basis_size)
        assert row.full_order_steps == estimate.full_order_steps


@pytest.mark.mpi
def test_dataset_matches_the_estimates_and_the_data(tmp_path):
    out = shared(tmp_path)
    frame = pd.DataFrame([[t, *values] for t, values in ROWS], columns=["time", "=A1", "b"])
    estimates = list(da.record(decay(), da.read_observations(frame), out, progress="off"))
    data = da.read_history(out)
    assert data["sensor"].values.tolist() == ["=A1", "b"]
    assert data["measured"].values.tolist() == [2, 1, 0, 2]
    assert data["error"].isnull().all()
    np.testing.assert_allclose(data["observed"], [values for _, values in ROWS])
    for name in ("time", "spread", "chi2", "log_likelihood", "predicted", "innovation"):
        np.testing.assert_allclose(data[name], [getattr(e, name) for e in estimates], rtol=1e-12)


def test_dataset_can_be_saved_and_read_while_a_row_is_half_written(tmp_path):
    list(da.record(decay(), ROWS, tmp_path, progress="off"))
    with (tmp_path / "history.csv").open("a") as file:
        file.write("4,4.")
    da.read_history(tmp_path).to_netcdf(tmp_path / "history.nc", engine="h5netcdf")
    assert da.read_history(tmp_path).sizes["time"] == len(ROWS)


def test_rows_are_on_disk_before_the_estimate_is_yielded(tmp_path):
    for estimate in da.record(decay(), iter(ROWS), tmp_path, progress="off"):
        assert len(pd.read_csv(tmp_path / "history.csv")) == estimate.window + 1


def test_settings_versions_and_seed_are_stored(tmp_path):
    extra = {"file": tmp_path / "a.csv", "scale": np.float32(2), "limit": np.inf}
    enkf = decay(seed=7, outliers=da.Outliers())
    list(da.record(enkf, ROWS[:2], tmp_path, settings=extra, progress="off"))
    list(da.record(enkf, ROWS, tmp_path, settings={"more": 1}, resume=True, progress="off"))
    stored = json.loads((tmp_path / "settings.json").read_text())
    assert (stored["estimator"], stored["members"], stored["seed"]) == ("EnKF", [8], 7)
    assert stored["settings"] == {"file": str(tmp_path / "a.csv"), "scale": 2.0, "limit": "inf"}
    assert (stored["model"]["dt"], stored["outliers"]["type"]) == (1.0, "Outliers")
    assert stored["versions"]["numpy"] == np.__version__
    assert [(r["window"], r["settings"]) for r in stored["restarts"]] == [(2, {"more": 1})]


@pytest.mark.mpi
def test_results_are_not_overwritten_unasked(tmp_path):
    out = shared(tmp_path)
    list(da.record(decay(), ROWS, out, progress="off"))
    (out / "notes.txt").touch()
    before = (out / "history.csv").read_bytes()
    with pytest.raises(FileExistsError, match="earlier results"):
        da.record(decay(), ROWS, out)
    with pytest.raises(ValueError, match="length"):  # a mistake must not cost the old results
        list(da.record(decay(), iter([(0.0, [1.0])]), out, overwrite=True, progress="off"))
    assert (out / "history.csv").read_bytes() == before
    list(da.record(decay(), ROWS[:1], out, overwrite=True, progress="off"))
    assert da.read_history(out).sizes["time"] == 1
    assert (out / "notes.txt").exists() and not (out / "checkpoint.previous.h5").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resume": True, "overwrite": True}, "either"),
        ({"fields_every": 0}, "fields_every"),
        ({"checkpoint_every": 1.5}, "checkpoint_every"),
        ({"checkpoint_seconds": -1}, "checkpoint_seconds"),
        ({"progress": "loud"}, "progress"),
        ({"settings": [1]}, "settings"),
        ({"truth": 3.0}, "truth"),
        ({"truth": [np.zeros(2)]}, "truth has 1 states"),
    ],
)
def test_bad_arguments_are_refused_before_the_run(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        da.record(decay(), ROWS, tmp_path, **options)


@pytest.mark.mpi
def test_an_error_in_the_truth_on_one_rank_reaches_all(tmp_path):
    def truth(time):
        if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
            raise RuntimeError("no truth here")
        return np.ones(2)

    with pytest.raises(RuntimeError, match="no truth here"):
        list(da.record(decay(), ROWS, shared(tmp_path), truth=truth, progress="off"))


@pytest.fixture(scope="module")
def estimate():
    return next(decay().assimilate(ROWS))


@settings(max_examples=25)
@given(
    name=st.sampled_from(["=1+1", "x;=1", '-"a",\n=b', "κ"]) | st.text(st.characters(codec="utf-8"))
)
def test_a_parameters_name_stays_text(tmp_path_factory, estimate, name):
    path = tmp_path_factory.mktemp("names") / "history.csv"
    row = history_row(estimate, {name: (2.0, 0.5)}, np.nan, None)
    WindowTable(path).add([row])
    resumed = WindowTable(path)
    resumed.keep_before(1)
    resumed.add([row | {"window": 1}])
    with path.open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    assert all(cell[0].isalpha() for cell in header)
    assert [unquote(cell) for cell in header[-2:]] == [f"mean_{name}", f"std_{name}"]
    assert not any(separator in cell for cell in header for separator in ',;"\t\r\n')
    assert [row[-2:] for row in rows] == [["2.0", "0.5"]] * 2


@pytest.mark.mpi
def test_a_log_has_plain_lines_from_one_rank(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("DOLFINX_ENKF_PROGRESS", "log")
    list(recording(filter_on(square()), 3, shared(tmp_path), progress=None))
    text = capsys.readouterr().err
    if MPI.COMM_WORLD.rank:
        assert not text
        return
    lines = text.split("\n")
    assert lines[0].startswith("window 1/3: time 0, error ") and lines[0].endswith(" left")
    assert lines[-2].startswith("window 3/3") and "\r" not in text


def test_a_terminal_gets_a_bar(tmp_path, capsys, monkeypatch):
    monkeypatch.delenv("DOLFINX_ENKF_PROGRESS", raising=False)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    list(recording(filter_on(square()), 2, tmp_path, progress=None))
    last = capsys.readouterr().err.split("\r")[-1]
    assert "2/2" in last and "error" in last and "<00:00" in last


def test_signal_handlers_are_given_back(tmp_path):
    before = signal.getsignal(signal.SIGTERM)
    for _ in da.record(filter_on(square()), observations(3), tmp_path, progress="off"):
        assert signal.getsignal(signal.SIGTERM) != before
        break
    assert signal.getsignal(signal.SIGTERM) == before


def test_the_history_gives_back_every_digit(tmp_path):
    times = np.sort(np.random.default_rng(0).random(40))
    list(da.record(decay(), [(time, [0.0, 0.0]) for time in times], tmp_path, progress="off"))
    assert da.read_history(tmp_path)["time"].values.tolist() == times.tolist()


def test_a_checkpoint_and_the_history_reach_the_disk_before_it_appears(tmp_path, monkeypatch):
    synced, fsync, before = set(), os.fsync, []
    monkeypatch.setattr(os, "fsync", lambda file: (synced.add(os.fstat(file).st_ino), fsync(file)))
    rename = Path.replace

    def checked(source, target):
        if target.name == "checkpoint.h5":
            before.append({x.stat().st_ino for x in (source, tmp_path / "history.csv")} <= synced)
            synced.clear()
        return rename(source, target)

    monkeypatch.setattr(Path, "replace", checked)
    list(da.record(decay(), ROWS, tmp_path, progress="off"))
    assert before == [True, True]
