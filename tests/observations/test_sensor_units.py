"""Point sensors read the same, in any unit and at any origin."""

from mpi4py import MPI

import numpy as np
import pytest
from numpy.testing import assert_allclose
from placed_meshes import PLACES, box, placed, state_of, still, unplaced

import dolfinx_enkf as da

pytestmark = pytest.mark.mpi


def tilted(x):
    return x @ np.array([[0.8, 0.6], [-0.6, 0.8]])


@pytest.mark.parametrize("place", PLACES)
def test_sensors_on_a_slanting_wall_are_inside_and_those_beyond_it_are_not(place):
    model = still(box("triangle", 30, place, bend=tilted), ("Lagrange", 1))
    wall = tilted(np.column_stack([np.linspace(0, 1, 41), np.ones(41)]))
    sensors = da.PointSensors(model, placed(wall, place), std=1.0)
    state = model.wrap(state_of(model, lambda x: unplaced(x, place)[0])[:, 0])
    assert_allclose(sensors(state), wall[:, 0], atol=1e-7)
    with pytest.raises(ValueError, match="outside the mesh"):
        da.PointSensors(model, placed(tilted(np.array([[0.5, 1 + 1e-5]])), place), std=1.0)


def test_an_offset_does_not_drown_the_slope_of_a_large_field():
    model = still(box("triangle", 2, comm=MPI.COMM_SELF), ("Lagrange", 1))
    sensors = da.PointSensors(model, [(0.3, 0.4)], field=273.15 + 1e-15 * model.u, std=1.0)
    assert sensors.matrix.sum() * 1e15 == pytest.approx(1.0, rel=1e-12)
