"""Model noise teaches a filter nothing about the unknown constants."""

from mpi4py import MPI

import pytest
import weak_forms as forms
from dolfinx import fem, mesh
from ufl import dx

import dolfinx_enkf as da

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("comm", [MPI.COMM_SELF, MPI.COMM_WORLD], ids=["by members", "by rows"])
def test_a_constant_that_no_reading_shows_keeps_its_spread(comm):
    """With independent draws, these 24 members keep under a quarter of it."""
    domain = mesh.create_unit_interval(comm, 4)
    _, u, u_t, v = forms.unknowns(domain, ("Lagrange", 1))
    unseen = fem.Constant(domain, 0.0)
    parameters = [da.Parameter(unseen, name="unseen", std=1.0)]
    model = da.Model((u_t + u + 1e-9 * unseen) * v * dx, u, u_t, dt=1.0, parameters=parameters)
    sensors, noise = da.PointSensors(model, [0.2, 0.8], std=0.1), da.priors.Matern(model, length=1)
    options = {"model_noise": noise, "analysis": da.SquareRoot(), "inflation": None}
    enkf = da.EnKF(model, sensors, noise, members=24, **options)
    first, *_, last = enkf.assimilate((float(time), [0.0, 0.0]) for time in range(60))
    assert last.parameters["unseen"][1] == pytest.approx(first.parameters["unseen"][1], rel=0.05)
