"""Moving states between meshes, in any unit and for any kind of cell."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from placed_meshes import DIMENSIONS, PLACES, box, state_of, still, unplaced

import dolfinx_enkf as da

pytestmark = pytest.mark.mpi


def quarter_ring(points):
    radius, angle = 0.5 + points[:, 0] / 2, np.pi / 2 * points[:, 1]
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])


def dome(points):
    return np.column_stack([points, 0.3 * np.sin(np.pi * points).prod(axis=1)])


@pytest.mark.parametrize("place", list(PLACES)[1:])
@pytest.mark.parametrize("cell", DIMENSIONS)
def test_jumps_stay_on_their_facets(cell, place):
    def layered(count):
        model = still(box(cell, count, place), ("DG", 1))
        steps = fem.Function(fem.functionspace(model.function_space.mesh, ("DG", 0)))
        steps.interpolate(lambda x: np.floor(2 * unplaced(x, place)[: DIMENSIONS[cell]]).sum(0))
        slope = state_of(model, lambda x: unplaced(x, place)[0])
        return model, state_of(model, steps) + slope

    (fine, high), (coarse, low) = layered(4), layered(2)
    transfer = da.CoarseMesh(coarse).transfer(fine)
    np.testing.assert_allclose(transfer.up(low), high, atol=1e-6)
    np.testing.assert_allclose(transfer.down(high), low, atol=1e-6)


@pytest.mark.parametrize(
    ("cell", "bend", "degree", "element"),
    [
        ("triangle", quarter_ring, 1, ("Lagrange", 1)),
        ("triangle", quarter_ring, 2, ("Lagrange", 3)),
        ("quadrilateral", quarter_ring, 1, ("DG", 0)),
        ("quadrilateral", quarter_ring, 2, ("DG", 2)),
        ("triangle", dome, 1, ("Lagrange", 1)),
        ("triangle", None, 1, ("CR", 1)),
    ],
)
def test_neither_the_unit_nor_the_ranks_change_a_transfer(cell, bend, degree, element):
    def moved(place, comm):
        fine, coarse = (
            still(box(cell, n, place, bend=bend, degree=degree, comm=comm), element) for n in (6, 4)
        )

        def wave(x):
            x = unplaced(x, place)
            return np.sin(2 * x[0] + x[1])

        transfer = da.CoarseMesh(coarse).transfer(fine)
        high, low = state_of(fine, wave), state_of(coarse, wave)
        errors = transfer.up(low) - high, transfer.down(high) - low
        return np.sort(np.concatenate(comm.allgather(np.vstack(errors)[:, 0])))

    expected = moved("plain", MPI.COMM_SELF)
    assert np.abs(expected).max() < (0.4 if element == ("DG", 0) else 0.1)
    for place in list(PLACES)[1:]:
        np.testing.assert_allclose(moved(place, MPI.COMM_WORLD), expected, atol=1e-6)


@pytest.mark.parametrize("place", PLACES)
def test_another_domain_is_refused_in_any_unit(place):
    fine = still(box("triangle", 6, place), ("Lagrange", 1))
    coarse = still(box("triangle", 4, place, bend=lambda x: 1.4 * x), ("Lagrange", 1))
    with pytest.raises(ValueError, match="same domain"):
        da.CoarseMesh(coarse).transfer(fine)
