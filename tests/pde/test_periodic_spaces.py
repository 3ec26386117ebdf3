"""Multi-point constraints far from the origin, and functions on a constraint's own space."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from numpy.testing import assert_allclose
from placed_meshes import PLACES, box, state_of, unplaced

import dolfinx_enkf as da
from dolfinx_enkf.pde.fields import field_of_row

dolfinx_mpc = pytest.importorskip("dolfinx_mpc")
pytestmark = pytest.mark.mpi
SCALAR = basix.ufl.element("Lagrange", "triangle", 2)
ELEMENTS = {
    "scalar": SCALAR,
    "vector": basix.ufl.blocked_element(SCALAR, (2,)),
    "mixed": basix.ufl.mixed_element([SCALAR, basix.ufl.element("Lagrange", "triangle", 1)]),
}


def torus(element, cells, place, comm):
    """Return a doubly periodic model, whose state lives on the constraint's space."""
    V = fem.functionspace(box("triangle", cells, place, comm=comm), element)
    mpc = dolfinx_mpc.MultiPointConstraint(V)

    def far(x):
        return unplaced(x, place) * [[1], [1], [0]] > 1 - 1e-4

    for part in [V.sub(0), V.sub(1)] if element.is_mixed else [V]:
        mpc.create_periodic_constraint_geometrical(
            part,
            lambda x: far(x).any(axis=0),
            lambda x: x - PLACES[place][0] * far(x),
            [],
            tol=1e-8,
        )
    mpc.finalize()
    u = fem.Function(mpc.function_space)
    return da.Model.from_solver(u, lambda t, dt: None, dt=1.0, mpc=mpc)


def in_order(model, block):
    labels = np.concatenate(model.comm.allgather(model.on_mesh.layout.labels()))
    return np.concatenate(model.comm.allgather(block))[np.argsort(labels)]


@pytest.mark.parametrize("element", ELEMENTS.values(), ids=ELEMENTS)
def test_priors_and_transfers_depend_on_neither_origin_nor_ranks(element):
    def results(place, comm):
        fine, coarse = (torus(element, cells, place, comm) for cells in (9, 6))
        prior = da.priors.Matern(coarse, length=0.4 * PLACES[place][0])
        draws = prior.deviations(np.random.default_rng(0).spawn(2))
        return in_order(fine, da.CoarseMesh(coarse).transfer(fine).up(draws))

    assert_allclose(results("UTM", MPI.COMM_WORLD), results("plain", MPI.COMM_SELF), atol=1e-6)


def test_ghosts_in_no_cell_know_their_field():
    space = torus(ELEMENTS["vector"], 6, "plain", MPI.COMM_WORLD).function_space
    fields = field_of_row(space)
    np.testing.assert_array_equal(fields, np.arange(len(fields)) % 2)


def test_a_tiny_weight_on_another_field_is_kept():
    V = fem.functionspace(box("interval", 2, comm=MPI.COMM_SELF), ("Lagrange", 1, (2,)))
    mpc = dolfinx_mpc.MultiPointConstraint(V)
    rows = np.array([0, 2, 3, 0, 0, 0, 2], dtype=np.int32)
    weights = np.array([1.0, 1e-18])
    mpc.add_constraint(V, rows[:1], rows[1:3].astype(np.int64), weights, rows[3:5], rows[5:])
    mpc.finalize()
    model = da.Model.from_solver(fem.Function(V), lambda t, dt: None, dt=1.0, mpc=mpc)
    state = state_of(model, lambda x: np.outer([1.0, 1e18], np.ones(x.shape[1])))
    assert model.constrain(state, 0.0)[0, 0] == pytest.approx(2.0)


def test_conditions_may_hand_out_python_wrappers(monkeypatch):
    """DOLFINx 0.11 returns C++ objects from these two properties, and its successor does not."""
    V = fem.functionspace(box("interval", 2, comm=MPI.COMM_SELF), ("Lagrange", 1))
    value = fem.Constant(V.mesh, 1.0)
    bc = fem.dirichletbc(value, np.array([0], dtype=np.int32), V)
    monkeypatch.setattr(fem.DirichletBC, "g", value)
    monkeypatch.setattr(fem.DirichletBC, "function_space", V)
    u, u_t = fem.Function(V), fem.Function(V)
    F = (u_t + u) * ufl.TestFunction(V) * ufl.dx
    model = da.Model(F, u, u_t, bcs=[bc], dt=1.0, parameters=[da.Parameter(value, name="g", std=1)])
    assert model.on_mesh.boundary.unknown.tolist() == [True, False, False]
