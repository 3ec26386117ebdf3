"""Plots and ParaView's nodes show any element, on a mesh in any unit."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from numpy.testing import assert_allclose
from placed_meshes import DIMENSIONS, PLACES, box, unplaced

import dolfinx_enkf as da
from dolfinx_enkf.io.output.nodes import Nodes

pytestmark = pytest.mark.mpi


def sampled(function, place):
    """Return a function's samples, and their first coordinate as it is in the unit box."""
    axes, values = da.plots.sample(function, points=400)
    return values, np.broadcast_to(unplaced(axes[0][None], place)[0], values.shape)


@pytest.mark.parametrize("place", list(PLACES)[1:])
@pytest.mark.parametrize("cell", DIMENSIONS)
def test_jumps_and_blanks_are_where_they_belong(cell, place):
    def sheared(x):
        return x + np.eye(x.shape[1])[-1] * x[:, :1] * (x.shape[1] > 1) / 3

    def drawn(where):
        steps = fem.Function(fem.functionspace(box(cell, 4, where, bend=sheared), ("DG", 0)))
        steps.interpolate(lambda x: 1e-12 * np.floor(4 * unplaced(x, where)[0]))
        return sampled(steps, where)

    (values, x), (plain, _) = drawn(place), drawn("plain")
    np.testing.assert_array_equal(values, plain)
    shown = np.isfinite(values) & (np.abs(4 * x - np.round(4 * x)) > 1e-3)
    assert_allclose(values[shown], 1e-12 * np.floor(4 * x[shown]))
    assert np.isfinite(values).mean() == pytest.approx(
        0.75 if DIMENSIONS[cell] == 2 else 1, abs=0.03
    )


@pytest.mark.parametrize("place", ["100 nm", "UTM"])
@pytest.mark.parametrize("family", ["N1curl", "RT"])
def test_a_piola_mapped_field_gives_its_magnitude(family, place):
    field = fem.Function(fem.functionspace(box("triangle", 3, place), (family, 2)))
    field.interpolate(lambda x: np.outer([3.0, 4.0], unplaced(x, place)[0]))
    values, x = sampled(field, place)
    assert_allclose(values, 5 * x, atol=1e-6)


def test_a_field_at_quadrature_points_gives_its_mean_over_each_cell():
    square = box("quadrilateral", 2)
    rule = basix.ufl.quadrature_element("quadrilateral", value_shape=(2,), degree=4)
    mixed = basix.ufl.mixed_element([basix.ufl.element("Lagrange", "quadrilateral", 1), rule])
    strain = fem.Function(fem.functionspace(square, mixed)).sub(1)
    space, rows = strain.function_space.collapse()
    strain.x.array[np.ravel(rows)] = np.outer(
        space.tabulate_dof_coordinates()[:, 0] ** 2, [3, 4]
    ).ravel()
    values, x = sampled(strain, "plain")
    means = np.where(x < 0.5, 1 / 12, 7 / 12)
    assert_allclose(values, 5 * means)


@pytest.mark.parametrize(
    ("element", "expected"),
    [
        (basix.ufl.real_element("triangle", ()), 3.0),
        (basix.ufl.real_element("triangle", (4,)), 6.0),
        (basix.ufl.element("DG", "triangle", 1, shape=(2, 2), symmetry=True), 6.0),
        (basix.ufl.quadrature_element("triangle", (2, 2), degree=2, symmetry=True), 6.0),
    ],
)
def test_every_component_counts_in_the_magnitude(element, expected):
    field = fem.Function(fem.functionspace(box("triangle", 2), element))
    field.x.array[:] = 3.0
    assert_allclose(sampled(field, "plain")[0], expected)


def test_a_flux_on_a_surface_is_written():
    slope = box("triangle", 2, bend=lambda x: np.column_stack([x, 2 * x[:, 0]]))
    parts = [basix.ufl.element("DG", "triangle", 0), basix.ufl.element("RT", "triangle", 1)]
    state = fem.Function(fem.functionspace(slope, basix.ufl.mixed_element(parts)))
    state.x.array[:] = 1.0
    flux = state.sub(1)
    nodes = Nodes([flux.function_space], 0)
    values = nodes.values(flux)
    assert_allclose(values[:, 2], 2 * values[:, 0], atol=1e-12)
    expected = fem.assemble_scalar(fem.form(ufl.split(state)[1][1] * ufl.dx))
    found = np.sqrt(5) * values[:, 1].sum() / 24  # eight equal cells, with three nodes each
    assert slope.comm.allreduce(found) == pytest.approx(slope.comm.allreduce(expected))
