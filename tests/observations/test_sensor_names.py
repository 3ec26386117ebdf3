"""Sensors carry the names of their table, and observations are matched to them."""

import numpy as np
import pandas as pd
import pytest
import ufl
from filter_problems import warns
from recorded_run import shared, square

import dolfinx_enkf as da

pytestmark = pytest.mark.mpi
GAUGES = {"name": ["weir", "bridge", "mill"], "x": [0.1, 0.5, 0.9], "y": 0.5, "std": [1, 2, 3]}


@pytest.fixture(scope="module")
def probes():
    return da.read_sensors(pd.DataFrame(GAUGES))


def log(*names, **options):
    frame = pd.DataFrame({"time": [0.0], **{name: [0.1] for name in names}})
    return da.read_observations(frame, **options)


def filter_with(sensors):
    return da.EnKF(sensors.model, sensors, da.priors.Matern(sensors.model, length=0.5), members=4)


def test_a_table_gives_points_noise_and_names(probes):
    model = square()
    sensors = da.PointSensors(model, probes)
    assert sensors.names == ("weir", "bridge", "mill") and sensors.std.tolist() == [1, 2, 3]
    np.testing.assert_array_equal(sensors.points[:, :2], probes.points)
    assert da.PointSensors(model, probes, std=5).std.tolist() == [5] * 3
    assert da.PointSensors(model, probes, covariance=16 * np.eye(3)).std.tolist() == [4] * 3

    slopes = da.PointSensors(model, probes, field=ufl.grad(model.u))
    assert slopes.names[:3] == ("weir[0]", "weir[1]", "bridge[0]")
    bare = da.PointSensors(model, [(0.5, 0.5)], std=1)
    assert (bare + bare).names is None and (bare + sensors).names == ("", *sensors.names)


@pytest.mark.parametrize("names", [("mill", "weir", "bridge"), ("Mill (m)", "WEIR", "bridge [m]")])
def test_values_go_to_the_sensors_by_name(probes, names, tmp_path):
    enkf = filter_with(da.PointSensors(square(), probes))
    values = dict(zip(names, [3.0, 1.0, 2.0], strict=True))
    record = da.read_observations(pd.DataFrame({"time": [0.0], "spare": 9.0, **values}))
    for rows in (record, [(0.0, values)], [(0.0, pd.Series(values))]):
        (estimate,) = enkf.assimilate(rows)
        np.testing.assert_allclose(estimate.predicted + estimate.innovation, [1, 2, 3])
    list(da.record(enkf, record, shared(tmp_path), progress="off"))
    observed = da.read_history(shared(tmp_path))["observed"]
    assert observed.sel(sensor=names[0]).item() == pytest.approx(3)
    with pytest.raises(ValueError, match="lack bridge"):
        enkf.assimilate(log("weir", "mill"))


@pytest.mark.parametrize(
    ("names", "count"),
    [(("mill", "weir", "ford"), 1), (("weir", "ford", "mill"), 0), (("a", "b", "c"), 0)],
)
def test_other_names_take_the_places_that_are_left(probes, names, count):
    with warns(UserWarning, "columns=", count):
        filter_with(da.PointSensors(square(), probes)).assimilate(log(*names))


def test_results_take_the_sensors_names(probes, tmp_path):
    sensors = da.PointSensors(square(), probes) + da.PointSensors(square(), [(0, 0)], std=1)
    out = shared(tmp_path)
    list(da.record(filter_with(sensors), [(0, np.zeros(4))], out, progress="off"))
    assert da.read_history(out)["sensor"].values.tolist() == ["weir", "bridge", "mill", "3"]
