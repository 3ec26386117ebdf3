"""What may change between two parts of a run, and who may write to its folder."""

import shutil
import threading
import warnings
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import h5py
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from recorded_run import shared
from stored_problems import ROWS, rod, rod_filter

import dolfinx_enkf as da
from dolfinx_enkf.storage.files import create_sealed

RELEASED, WORLD = Path(__file__).parents[1] / "data" / "run-v1-parameters", MPI.COMM_WORLD


def resumed(enkf, rows, out):
    return da.record(enkf, rows, out, resume=True, fields_every=None, progress="off")


def still(positions=(0.0, 1.0), names=None, scale=1.0, dt=1e9):
    model = da.ArrayModel(lambda x, t, dt: x, 2, dt=dt)
    sensors = da.MatrixSensors(model, np.eye(2), std=scale, positions=positions)
    sensors.names = names
    return da.EnKF(model, sensors, da.priors.Gaussian(model, std=5 * scale), members=8)


def steady_rows(times):
    return [(time, [1.0, 2.0]) for time in times]


@contextmanager
def said():
    """Yield a list that gets the first rank's warnings."""
    messages = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield messages
    messages += WORLD.bcast([str(one.message) for one in caught])


@pytest.mark.parametrize(
    ("other", "words"),
    [
        ({"names": "ba"}, r"\['a', 'b'\], and the model has \['b', 'a'\]"),
        ({"names": "ac"}, r"has \['a', 'c'\]"),
        ({"positive": True}, "positive="),
    ],
)
def test_other_parameters_are_refused_by_every_file(tmp_path, other, words):
    first, second = rod_filter(rod()[0]), rod_filter(rod(**other)[0])
    *_, last = resumed(first, ROWS[:2], tmp_path)
    first.calibrate(ROWS[:2], checkpoint=tmp_path / "found.h5", progress="off")
    da.FixedBasis(first.model, [last.mean, last.std]).save(tmp_path / "basis.h5")
    for use in (
        lambda: resumed(second, ROWS, tmp_path),
        lambda: da.read_checkpoint(RELEASED / "checkpoint.h5", second),
        lambda: second.calibrate(ROWS[:2], checkpoint=tmp_path / "found.h5", progress="off"),
        lambda: da.FixedBasis.load(tmp_path / "basis.h5", second.model),
    ):
        with pytest.raises(ValueError, match=words):
            use()


def test_two_fields_keep_their_names_once_they_have_some(tmp_path):
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 3), ("Lagrange", 1))
    W = ufl.MixedFunctionSpace(V, V.clone())
    u, u_t = ([fem.Function(one) for one in W.ufl_sub_spaces()] for _ in range(2))
    F = sum((b + a) * v for a, b, v in zip(u, u_t, ufl.TestFunctions(W), strict=True)) * ufl.dx

    def named(*names):
        model = da.Model(F, u, u_t, dt=0.1, names=names or None)
        sensors = da.PointSensors(model, [0.5], field=u[0], std=1.0)
        return da.EnKF(model, sensors, da.priors.Matern(model, length=0.5), members=4)

    list(resumed(named(), [(0.0, [0.0])], tmp_path))
    assert len(list(resumed(named("heat", "salt"), [(0.1, [0.0])], tmp_path))) == 1
    for names in [("salt", "heat"), ("heat", "silt")]:
        with pytest.raises(ValueError, match="written for the fields"):
            resumed(named(*names), [(0.2, [0.0])], tmp_path)


@pytest.mark.mpi
@pytest.mark.parametrize(("scale", "level", "origin"), [(1, 0, 0), (1e-9, 0, 0), (1, 1e7, 1.7e9)])
def test_late_and_corrected_rows_are_named_and_known_ones_are_not(tmp_path, scale, level, origin):
    enkf, out = still(scale=scale), shared(tmp_path)
    enkf.prior.mean[:] = level
    first = {0: [1, 2], 20: [1, np.nan], 40: [3, 2], 60: [1, 2]}

    def messages(table, lazy=list):
        rows = [(origin + t, level + scale * np.array(table[t])) for t in sorted(table)]
        with said() as found:
            list(resumed(enkf, lazy(rows), out))
        return found

    assert messages(first) == messages(first | {10: [np.nan] * 2, 40: [3 + 1e-7, 2]}) == []
    for change, kind in [
        ({-5: [1, 2]}, "late"),
        ({30: [1, 2]}, "late"),
        ({20: [1, 0]}, "corrected"),
        ({40: [2, 3]}, "corrected"),
        ({60: [1, 2.1]}, "corrected"),
    ]:
        (message,) = messages(first | change, iter)
        assert f"1 {kind} row(s), at time {int(origin) + min(change)}." in message
    assert messages({61: [1, 2]}) == []
    assert da.read_history(out)["time"].values.tolist() == [origin + t for t in (*first, 61)]


def test_a_folder_of_an_earlier_release_knows_its_rows_and_sensors(tmp_path):
    out, model = shutil.copytree(RELEASED, tmp_path / "run"), rod()[0]
    with pytest.raises(ValueError, match="sensor 0 is now where sensor 1 was"):
        resumed(rod_filter(model, (0.8, 0.2)), ROWS, out)
    with pytest.warns(UserWarning, match=r"out: 1 late row\(s\), at time 0.2\."):
        assert [one.window for one in resumed(rod_filter(model), ROWS, out)] == [2]


def test_rows_that_an_earlier_part_has_seen_get_no_warning(tmp_path):
    *_, start = still().assimilate(steady_rows([0, 1]))
    list(da.record(still(), steady_rows([2]), tmp_path, start=start, progress="off"))
    with said() as found:
        assert len(list(resumed(still(), steady_rows(range(4)), tmp_path))) == 1
    assert not found


def test_rows_since_the_checkpoint_are_missed_if_they_do_not_come_again(tmp_path):
    for estimate in resumed(still(), steady_rows(range(9)), tmp_path):
        if estimate.time == 2:
            break
    with pytest.warns(UserWarning, match="older than the rows at time 1, 2,"):
        list(resumed(still(), steady_rows([3]), tmp_path))


@pytest.mark.parametrize(
    ("first", "second", "is_refused"),
    [
        ({}, {"positions": (1.0, 0.0)}, True),
        ({}, {"positions": (1.0, 2.0)}, True),
        ({}, {"positions": (0.0, 1.5)}, False),
        ({}, {"names": ("a", "b")}, False),
        ({"names": ("a", "b")}, {"names": ("b", "a")}, True),
        ({"names": ("a", "b")}, {"names": ("a", "c"), "positions": (0.0, 3.0)}, True),
        ({"names": ("a", "b")}, {"names": ("a", "b"), "positions": (1.0, 2.0)}, False),
    ],
)
def test_a_column_of_the_history_stays_one_sensor_s(tmp_path, first, second, is_refused):
    list(resumed(still(**first), steady_rows([0]), tmp_path))
    if is_refused:
        with pytest.raises(ValueError, match="record in a new folder"):
            resumed(still(**second), steady_rows([1]), tmp_path)
    else:
        list(resumed(still(**second), steady_rows([1]), tmp_path))
    assert da.read_history(tmp_path)["observed"].shape == (2 - is_refused, 2)


def test_a_download_whose_columns_have_shifted_is_refused(tmp_path):
    (tmp_path / "log.csv").write_text("time,a,b\n0,1,2\n")
    first = da.read_observations(tmp_path / "log.csv")
    list(resumed(still(), first, tmp_path / "run"))
    with pytest.raises(ValueError, match="were a, b, and are now b, c"):
        resumed(still(), replace(first, names=("b", "c")), tmp_path / "run")


@pytest.mark.mpi
@pytest.mark.parametrize("taken", [0, 3])
def test_a_later_run_takes_over_from_an_unfinished_one(tmp_path, taken):
    out, rows = shared(tmp_path) / "run", steady_rows(range(5))
    first = resumed(still(), rows, out)
    for _ in range(taken):
        next(first)
    second = resumed(still(), rows, out / ".." / "run")
    next(second)
    with pytest.raises(FileExistsError, match="taken over"):
        next(first)
    list(second)
    assert da.read_history(out)["window"].values.tolist() == list(range(5))


def test_a_run_that_is_refused_leaves_the_first_in_peace(tmp_path):
    first, refusals = resumed(still(), steady_rows(range(3)), tmp_path), []
    next(first), next(first)

    def from_a_thread():
        with pytest.raises(FileExistsError, match="another run") as refusal:
            resumed(still(), [], tmp_path)
        refusals.append(refusal)

    with pytest.raises(FileExistsError, match="earlier results"):
        da.record(still(), [], tmp_path)
    thread = threading.Thread(target=from_a_thread)
    thread.start()
    thread.join()
    assert refusals and [one.window for one in first] == [2]


def test_a_run_that_is_dropped_unstarted_frees_its_folder(tmp_path):
    run = resumed(still(), steady_rows([0]), tmp_path)
    assert list(tmp_path.iterdir())
    del run
    assert not list(tmp_path.iterdir())


def test_a_file_that_is_being_written_has_one_writer(tmp_path):
    enkf, file = still(), tmp_path / "state.h5"
    (estimate,) = enkf.assimilate(steady_rows([0]))
    with create_sealed(file, "checkpoint", 1), pytest.raises(FileExistsError, match="another run"):
        da.write_checkpoint(file, enkf, estimate)
    assert list(tmp_path.iterdir()) == [file]


@pytest.mark.parametrize("locking", [None, False])
def test_a_checkpoint_that_the_user_has_open_is_read(tmp_path, locking):
    list(resumed(still(), steady_rows([0]), tmp_path))
    with h5py.File(tmp_path / "checkpoint.h5", locking=locking) as file:
        assert len(list(resumed(still(), steady_rows([0, 1]), tmp_path))) == 1
        assert file["labels"].shape == (2,)
