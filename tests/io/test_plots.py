"""Pictures of fields, sensors and the history."""

from mpi4py import MPI

import numpy as np
import pytest
import weak_forms as forms
from dolfinx import fem, mesh
from recorded_run import filter_on, recording, shared, square
from scipy import stats

import dolfinx_enkf as da

WORLD = MPI.COMM_WORLD


def interpolated(msh, formula, element=("Lagrange", 2)):
    function = fem.Function(fem.functionspace(msh, element))
    function.interpolate(formula)
    return function


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = shared(tmp_path_factory.mktemp("run"))
    list(recording(filter_on(square()), 3, folder))
    return folder


@pytest.mark.mpi
def test_samples_are_the_functions_values():
    line = interpolated(mesh.create_unit_interval(WORLD, 5), lambda x: x[0] ** 2)
    (x,), values = da.plots.sample(line, points=50)
    np.testing.assert_allclose(values, x**2, atol=1e-12)

    box = mesh.create_rectangle(WORLD, [(0, 0), (2, 1)], (4, 2))
    vector = interpolated(box, lambda x: x[:2], ("DG", 1, (2,)))
    (x, y), values = da.plots.sample(vector, points=900)
    np.testing.assert_allclose(values, np.hypot(x, y[:, None]))
    np.testing.assert_allclose(da.plots.sample(vector.sub(1), points=900)[1][:, 3], y)

    solid = interpolated(mesh.create_unit_cube(WORLD, 2, 2, 2), lambda x: x[0] * x[1] + 2 * x[2])
    (x, z), values = da.plots.sample(solid, plane=("y", 0.5), points=400)
    np.testing.assert_allclose(values, 0.5 * x + 2 * z[:, None])
    with pytest.raises(ValueError, match="plane's y"):
        da.plots.sample(solid, plane=("y", 2.0))


def test_what_lies_outside_the_mesh_is_blank():
    sheared = mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
    sheared.geometry.x[:, 0] += sheared.geometry.x[:, 1]
    (x, y), values = da.plots.sample(interpolated(sheared, lambda x: x[0]), points=2000)
    distance = np.abs(x - y[:, None] - 0.5)
    assert np.isnan(values[distance > 0.501]).all() and np.isfinite(values[distance < 0.499]).all()


@pytest.mark.mpi
def test_fields_are_drawn_once_and_not_overwritten(tmp_path):
    path = shared(tmp_path) / "fields.png"
    line = interpolated(mesh.create_unit_interval(WORLD, 5), lambda x: x[0])
    area = interpolated(mesh.create_unit_square(WORLD, 2, 2), lambda x: x[0] - x[1])
    figure = da.plots.fields({r"$\no{$": line, "area": area}, path)
    assert (figure is None) == (WORLD.rank > 0)
    assert path.read_bytes().startswith(b"\x89PNG")
    with pytest.raises(FileExistsError):
        da.plots.fields(line, path)


def test_sensors_are_marked_where_the_panel_shows_them():
    still = da.ArrayModel(lambda x, t, dt: x, 1, dt=1.0)
    sensors = da.MatrixSensors(still, [[1.0]], std=1.0, positions=[(0.1, 0.2, 0.3)])
    cube = interpolated(mesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 1), lambda x: x[0])
    panel = da.plots.fields(cube, plane=("y", 0.5), sensors=sensors).axes[0]
    np.testing.assert_allclose(panel.lines[0].get_xydata(), [[0.1, 0.3]])
    line = interpolated(mesh.create_unit_interval(MPI.COMM_SELF, 2), lambda x: 5 + x[0])
    (panel,) = da.plots.fields(line, sensors=sensors).axes
    assert panel.lines[1].get_xdata() == [0.1] and panel.get_ylim()[0] > 4


def test_the_band_holds_the_forecast_and_the_sensors_noise(out):
    data = da.read_history(out).isel(sensor=4)
    (panel,) = da.plots.sensors(out, which=[4]).axes
    upper = data["predicted"] + 1.6448536 * np.hypot(data["predicted_std"], 0.05)
    outline = panel.collections[0].get_paths()[0].vertices
    tops = [outline[outline[:, 0] == time, 1].max() for time in data["time"].values]
    np.testing.assert_allclose(tops, upper, rtol=1e-6)
    np.testing.assert_array_equal(panel.lines[1].get_ydata(), data["observed"])
    assert da.plots.sensors(out, which=np.int64(4)).axes[0].get_title() == panel.get_title()
    with pytest.raises(ValueError, match=r"no sensor is named 'x'. The run has: 0, 1, 2"):
        da.plots.sensors(out, which=["x"])


def test_the_history_is_drawn(out):
    errors, innovations, sizes, seconds = da.plots.history(out).axes
    data = da.read_history(out)
    lines = [*errors.lines[:2], innovations.lines[1], sizes.lines[0], seconds.lines[0]]
    for line, name in zip(lines, ["error", "spread", "chi2", "basis_size", "seconds"], strict=True):
        np.testing.assert_array_equal(line.get_ydata(), data[name])


def test_a_positive_constant_has_a_log_normal_band(tmp_path):
    case = forms.cubic()
    parameters = [
        da.Parameter(case.k, name="k, [0]", std=1.5, positive=True),
        da.Parameter(case.c, name="k", std=2.0),
    ]
    model = case.model(parameters=parameters)
    sensors, prior = da.PointSensors(model, [0.5], std=1), da.priors.Matern(model, length=0.5)
    enkf = da.EnKF(model, sensors, prior, members=20)
    (estimate,) = da.record(enkf, [(0, [np.nan])], tmp_path, progress="off")
    panels = da.plots.history(tmp_path).axes[-2:]
    positive, plain = (panel.collections[0].get_paths()[0].vertices[:, 1] for panel in panels)

    mean, std = estimate.parameters["k, [0]"]
    ratio = 1 + (std / mean) ** 2
    law = stats.lognorm(np.sqrt(np.log(ratio)), scale=mean / np.sqrt(ratio))
    assert (law.mean(), law.std()) == pytest.approx((mean, std)) and mean < 1.64 * std
    assert (positive.min(), positive.max()) == pytest.approx(law.interval(0.9))
    gaussian = stats.norm(*estimate.parameters["k"])
    assert (plain.min(), plain.max()) == pytest.approx(gaussian.interval(0.9))
