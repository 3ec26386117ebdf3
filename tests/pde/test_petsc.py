"""PETSc's objects do the work, and say so."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_enkf as da


def heat(**options):
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 8), ("Lagrange", 1))
    u, u_t, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    u.interpolate(lambda x: x[0])
    return da.Model(((u_t + u**3) * v + u.dx(0) * v.dx(0)) * ufl.dx, u, u_t, dt=0.1, **options)


def test_snes_view_shows_the_shared_factorisation(capfd):
    model = heat(petsc_options={"snes_view": None})
    model.advance(model.u, 0.0, 0.1)
    shown = capfd.readouterr().out
    assert "PC Object" in shown and "one lagged Jacobian for all the members" in shown
    assert "not set up" not in shown


def test_the_modes_are_a_view_of_the_bv():
    model = heat()
    sensors = da.PointSensors(model, [0.5], std=0.1)
    prior = da.priors.Matern(model, length=0.5)
    options = {"members": (4, 12), "inflation": None, "comm": MPI.COMM_SELF}
    *_, last = da.MultilevelEnKF(model, sensors, prior, **options).assimilate([(0, [1]), (1, [0])])
    basis = last.state.basis
    before = basis.modes.copy()
    basis.vectors.scale(2.0)
    assert before.any()
    np.testing.assert_array_equal(basis.modes, 2 * before)
