"""A logger's column as data for a form."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_enkf as da

LOG = """time,level,rain
2024-03-01 00:00,1.0,0
2024-03-01 01:00,1.1,2
2024-03-01 02:00,1.2,
2024-03-01 03:00,1.3,6
2024-03-01 04:00,1.4,2
"""


@pytest.fixture
def log(tmp_path):
    (tmp_path / "log.csv").write_text(LOG)
    return tmp_path / "log.csv"


@pytest.fixture
def levels(log):
    return da.read_observations(log, columns="level", unit="hours")


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [1, 2, 4, 5]),
        ({"between": "previous"}, [0, 2, 2, 2]),
        ({"between": "next"}, [2, 2, 6, 6]),
        ({"fill": 0}, [1, 2, 0, 3]),
        ({"scale": 2, "offset": 1}, [3, 5, 9, 11]),
    ],
)
def test_values_between_and_across_a_gap(log, levels, options, expected):
    rain = da.read_forcing(log, "rain", like=levels, **options)
    assert [rain(time) for time in (0.5, 1, 2, 2.5)] == pytest.approx(expected)


def test_the_times_count_from_the_observations_origin(log):
    later = da.read_observations(log, columns="level", unit="minutes", origin="2024-03-01 01:00")
    assert da.read_forcing(log, "rain", like=later)(120.0) == pytest.approx(6)
    with pytest.warns(UserWarning, match="its own first row"):
        da.read_forcing(log, "rain")


def test_nothing_is_made_up(log, levels):
    with pytest.raises(ValueError, match="no value between the times 1 and 3"):
        da.read_forcing(log, "rain", like=levels, longest_gap=1.5)
    with pytest.raises(ValueError, match=r"from time 0 to 4, but is needed at 4\.5"):
        da.read_forcing(log, "rain", like=levels)(4.5)


def test_a_tank_gathers_the_rain(log, levels):
    line = mesh.create_unit_interval(MPI.COMM_SELF, 2)
    V = fem.functionspace(line, ("Lagrange", 1))
    u, u_t, rain = fem.Function(V), fem.Function(V), fem.Constant(line, 0.0)
    update = da.read_forcing(log, "rain", into=rain, like=levels)
    tank = da.Model((u_t - rain) * ufl.TestFunction(V) * ufl.dx, u, u_t, dt=0.25, update=update)
    np.testing.assert_allclose(tank.advance(u, 0.0, 4.0).x.array, 1 + 8 + 4)


def test_a_later_download_cannot_bring_forcing_on_another_origin(log, levels):
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 2), ("Lagrange", 1))
    u, u_t, rain = fem.Function(V), fem.Function(V), fem.Constant(V.mesh, 0.0)

    def tank(record):
        update = da.read_forcing(log, "rain", into=rain, like=record)
        F = (u_t - rain) * ufl.TestFunction(V) * ufl.dx
        model = da.Model(F, u, u_t, dt=1.0, update=update)
        sensors, prior = da.PointSensors(model, [0.5], std=9.0), da.priors.Matern(model, length=1)
        return da.EnKF(model, sensors, prior, members=4, comm=MPI.COMM_SELF)

    *_, last = tank(levels).assimilate(levels[:2])
    later = da.read_observations(log, columns="level", unit="hours", skip=[2])
    assert [one.time for one in tank(levels).assimilate(later, start=last)] == [2, 3, 4]
    with pytest.raises(ValueError, match="origin='2024-03-01 00:00:00'"):
        tank(later).assimilate(later, start=last)
