"""Held-out records give each value to its own sensor, however the rows are written."""

from mpi4py import MPI

import numpy as np
import pandas as pd
import pytest
import ufl
from dolfinx import fem, mesh
from numpy.testing import assert_allclose

import dolfinx_enkf as da

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
VALUES = [0.5, 0.25, -0.5]


def still(names):
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 4), ("Lagrange", 1))
    u, u_t = fem.Function(V), fem.Function(V)
    model = da.Model(u_t * ufl.TestFunction(V) * ufl.dx, u, u_t, dt=1.0)
    table = da.read_sensors(pd.DataFrame({"name": names, "x": [0.1, 0.5, 0.9], "std": 1.0}))
    prior = da.priors.Matern(model, length=0.5)
    return da.EnKF(model, da.PointSensors(model, table), prior, members=8, comm=MPI.COMM_SELF)


@pytest.mark.parametrize("names", [["1", "2", "3"], ["2", "0", "1"]])
@pytest.mark.parametrize("form", ["list", "dictionary", "series"])
def test_numbered_sensors_get_their_own_values(names, form, tmp_path):
    pairs = list(zip(names, VALUES, strict=True))
    rows = {
        "list": [VALUES, VALUES],
        "dictionary": [dict(pairs[::-1]), dict(pairs)],
        "series": [pd.Series(dict(pairs[::-1])), pd.Series(dict(pairs))],
    }[form]
    split = da.hold_out(enumerate(rows), 1 if form == "list" else names[1])
    estimates = list(da.record(still(names), split.training, tmp_path, progress="off"))
    for one in estimates:
        assert_allclose(one.predicted + one.innovation, [0.5, np.nan, -0.5])
    scores = split.score(estimates)
    assert scores.names == (names[1],) and scores.observed.tolist() == [[0.25], [0.25]]
    assert_allclose(scores.mean[-1], estimates[-1].sensors(estimates[-1].mean)[1])


def test_columns_that_are_only_numbered_go_in_order(tmp_path):
    (tmp_path / "log.txt").write_text("0 0.5 0.25 -0.5\n")
    record = da.read_observations(tmp_path / "log.txt")
    for names, rows in [("012", record), ("123", [(0, pd.Series(VALUES))])]:
        (one,) = still(list(names)).assimilate(rows)
        assert_allclose(one.predicted + one.innovation, VALUES)


def test_a_later_download_is_scored_on_the_origin_of_the_run():
    days = pd.date_range("2024-01-01", periods=4)
    frame = pd.DataFrame({"a": 0.0, "b": [0.1, 0.2, 0.3, 0.4], "c": 0.0}, days)
    enkf = still(list("abc"))
    *_, last = enkf.assimilate(da.read_observations(frame[:2]))
    split = da.hold_out(da.read_observations(frame[1:]), "b")
    # The run has already used the held-out reading at time 1, so that row has changed.
    with pytest.warns(UserWarning, match=r"1 corrected row\(s\), at time 1\."):
        scores = split.score(enkf.assimilate(split.training, start=last))
    assert scores.times.tolist() == [2, 3] and scores.observed.ravel().tolist() == [0.3, 0.4]


def test_what_cannot_be_held_out():
    with pytest.raises(ValueError, match="same names"):
        da.hold_out([(0, {"a": 1, "b": 2}), (1, {"a": 1, "c": 2})], "a")
    with pytest.warns(UserWarning, match="no names"):
        da.hold_out([(0, VALUES)], "2")
    split = da.hold_out([(0, dict.fromkeys("abcd", 0.0))], "d")
    with pytest.raises(ValueError, match="no sensor for d"):
        split.score(still(list("abc")).assimilate(split.training))
