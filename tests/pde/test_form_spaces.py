"""Sensors, priors and files on submeshes, tensor fields and quadrature elements."""

from mpi4py import MPI

import basix.ufl
import meshio
import numpy as np
import pytest
import ufl
import weak_forms as forms
from dolfinx import fem, mesh
from recorded_run import shared
from ufl import dx, inner

import dolfinx_enkf as da
from dolfinx_enkf.pde.kernels.tabulate import cell_numbers
from dolfinx_enkf.priors.random_field import _continuous

pytestmark = pytest.mark.mpi
WORLD = MPI.COMM_WORLD
P1 = basix.ufl.element("Lagrange", "triangle", 1)
GAUSS = basix.ufl.quadrature_element("triangle", degree=1)
TENSOR = basix.ufl.element("DG", "triangle", 0, shape=(2, 2), symmetry=True)


def half(comm):
    whole = mesh.create_unit_square(comm, 6, 4)
    return mesh.create_submesh(whole, 2, mesh.locate_entities(whole, 2, lambda x: x[0] < 0.51))[0]


def decay(comm):
    """A temperature, a field at Gauss points and a strain, on a submesh."""
    _, w, w_t, test = forms.unknowns(half(comm), basix.ufl.mixed_element([P1, GAUSS, TENSOR]))
    stiffness = inner(ufl.grad(w[0]), ufl.grad(test[0]))
    model = da.Model((inner(w_t + w, test) + stiffness) * dx, w, w_t, dt=0.05, theta=1)
    T, _, strain = ufl.split(w)
    sensors = da.PointSensors(model, [(0.2, 0.3)], field=ufl.as_vector([T, strain[1, 0]]), std=1e-3)
    return model, sensors, da.priors.Matern(model, std=[0.5, 0.1, 0.3], length=0.5)


def test_a_recorded_run_meets_its_readings_and_resumes_on_another_partition(tmp_path):
    rows, ends = [(0.0, [0.5, 0.2]), (0.1, [0.45, 0.18]), (0.2, [0.4, 0.165])], []
    for comms in ([MPI.COMM_SELF], [WORLD, MPI.COMM_SELF]):
        out = shared(tmp_path) / str(len(comms))
        for comm, stop in zip(comms, (2, 3)[-len(comms) :], strict=True):
            problem = decay(comm)
            enkf = da.MultilevelEnKF(*problem, members=(16, 40), inflation=None)
            first, *_ = run = list(da.record(enkf, rows[:stop], out, resume=True, progress="off"))
            if not first.window:
                np.testing.assert_allclose(problem[1](first.mean), [0.5, 0.2], atol=0.003)
        ends.append([*problem[1](run[-1].mean), run[-1].spread])
    np.testing.assert_allclose(*ends, rtol=1e-6)


def test_a_quadrature_field_leaves_the_others_their_norm_and_has_no_point_values():
    model, *_ = decay(WORLD)
    state = fem.Function(model.function_space)
    state.sub(0).interpolate(lambda x: x[1])
    assert model.norm(state) == pytest.approx(np.sqrt(0.5 / 3))
    with pytest.raises(ValueError, match="quadrature element has no value"):
        da.PointSensors(model, [(0.2, 0.3)], std=1)


@pytest.mark.parametrize(
    ("element", "columns"),
    [(GAUSS, None), (basix.ufl.mixed_element([basix.ufl.mixed_element([P1, TENSOR]), GAUSS]), 5)],
    ids=["quadrature alone", "nested"],
)
def test_what_has_values_at_nodes_is_written(element, columns, tmp_path):
    _, u, u_t, v = forms.unknowns(mesh.create_unit_square(WORLD, 2, 2), element)
    model, out = da.Model(inner(u_t, v) * dx, u, u_t, dt=1.0, fast=False), shared(tmp_path)
    sensors = da.FormSensors(model, (u[0] if u.ufl_shape else u) * dx, std=1.0)
    enkf = da.EnKF(model, sensors, da.priors.Matern(model, mean=2.0, length=1), members=4)
    list(da.record(enkf, [(0.0, [2.0])], out, progress="off"))
    written = [meshio.read(file).point_data["u_0_mean"] for file in out.glob("fields/*.vtu")]
    assert [values.shape[1] for values in written] == ([columns] if columns else [])


def test_point_sensors_on_a_mixed_space_of_quadrilaterals():
    domain = mesh.create_unit_square(WORLD, 2, 2, forms.QUADRILATERAL)
    V, u, u_t, v = forms.unknowns(domain, forms.mixed(domain, ("Lagrange", 2), ("Lagrange", 1)))
    sensors = da.PointSensors(da.Model(inner(u_t, v) * dx, u, u_t, dt=1), [(0.3, 0.6)], std=1)
    state = forms.filled(V, lambda x: x[0] ** 2, lambda x: x[0] * x[1])
    np.testing.assert_allclose(sensors(state), [0.09, 0.18])


def test_the_cells_of_a_submesh_have_numbers_that_no_partition_changes():
    def middles(domain):
        domain.topology.create_connectivity(2, 2)
        numbers = cell_numbers(domain)
        return numbers, mesh.compute_midpoints(domain, 2, np.arange(len(numbers), dtype=np.int32))

    (serial, expected), (numbers, found) = middles(half(MPI.COMM_SELF)), middles(half(WORLD))
    assert sorted(serial) == list(range(24))
    np.testing.assert_allclose(found, expected[np.argsort(serial)][numbers])


@pytest.mark.parametrize(
    "element",
    [
        basix.ufl.element("DG", "triangle", 2, shape=(2, 2)),
        basix.ufl.element("DG", "triangle", 1, lagrange_variant=basix.LagrangeVariant.legendre),
        basix.ufl.element("CR", "triangle", 1, shape=(2,)),
        basix.ufl.quadrature_element("triangle", value_shape=(3,), degree=3),
        basix.ufl.element("RT", "triangle", 2),
    ],
    ids=["tensor", "Legendre", "Crouzeix-Raviart", "quadrature", "Raviart-Thomas"],
)
def test_a_smooth_field_is_carried_into_any_space(element):
    target = fem.functionspace(mesh.create_unit_square(WORLD, 3, 2), element)
    space, transfer = _continuous(target)
    size = int(np.prod(target.value_shape))
    ours, theirs = (
        forms.filled(V, lambda x: np.array([k + x[0] - k * x[1] for k in range(size)])).x.array
        for V in (space, target)
    )
    owned = target.dofmap.index_map.size_local * target.dofmap.index_map_bs
    np.testing.assert_allclose(transfer[:owned, : len(ours)] @ ours, theirs[:owned], atol=1e-12)
