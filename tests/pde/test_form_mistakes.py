"""Forms and options that cannot be meant as they are get a message with the cause."""

import sys
import types

from mpi4py import MPI

import numpy as np
import pytest
import ufl
import weak_forms as forms
from dolfinx import fem, mesh
from filter_problems import warns
from ufl import dot, dx, grad

import dolfinx_enkf as da

pytestmark = pytest.mark.mpi
WORLD = MPI.COMM_WORLD


class Rod:
    """``a u + b u_t - div grad (c u + d u_t) = 8``, with constants that one compiled form holds."""

    def __init__(self, *factors, walls=False):
        domain = mesh.create_unit_interval(WORLD, 16)
        self.V, self.u, self.u_t, self.v = V, u, u_t, v = forms.unknowns(domain, ("Lagrange", 1))
        a, c, d = (fem.Constant(domain, float(factors[i])) for i in (0, 2, 3))
        b = fem.Function(fem.functionspace(domain, ("DG", 0)))
        b.interpolate(factors[1] if callable(factors[1]) else lambda x: factors[1] + 0 * x[0])
        self.F = ((a * u + b * u_t - 8) * v + dot(c * grad(u) + d * grad(u_t), grad(v))) * dx
        self.bcs = [forms.wall(0.0, V)] * walls

    def model(self, more=0, **options):
        return da.Model(self.F + more, self.u, self.u_t, bcs=self.bcs, **{"dt": 0.05, **options})

    def run(self, more=0, **options):
        return self.model(more, **options).advance(forms.smooth(self.V), 0.0, 0.1)


@pytest.mark.parametrize(
    ("factors", "count"),
    [
        pytest.param((20, -20, 0.1, 0), 1, id="backward Euler"),
        pytest.param((1, -1, 0.005, 0), 1, id="times the step"),
        pytest.param((-20, 20, -0.1, 0), 1, id="the other sign"),
        pytest.param((20, -20, 0.05, 0.05), 1, id="Crank-Nicolson"),
        pytest.param((23, -20, 0, 0), 1, id="a decay"),
        pytest.param((-1, 1, 0.01, 0), 0, id="growth, meant"),
        pytest.param((-3, 1, 0, 0), 0, id="growth alone, meant"),
        pytest.param((1, -1, -0.01, 0), 0, id="growth with the other sign, meant"),
        pytest.param((0, -1, -1, 0), 0, id="heat with the other sign, meant"),
    ],
)
def test_the_previous_step_given_as_the_rate(factors, count):
    with warns(UserWarning, "call Model.from_step", count):
        Rod(*factors).run(theta=1)


@pytest.mark.parametrize(
    ("storage", "theta", "count"),
    [(0, 0.5, 1), (1e-6, 0.5, 1), (lambda x: x[0] < 0.5, 0.6, 1), (0, 1, 0), (1, 0.5, 0)],
)
def test_no_storage_needs_backward_euler(storage, theta, count):
    with warns(UserWarning, "give theta=1", count):
        Rod(0, storage, 1, 0, walls=True).run(theta=theta)


@pytest.mark.parametrize(
    ("factors", "message"),
    [
        ((0, 0, 1, 0), "singular, because field 0 is defined only up to a constant"),
        ((0, lambda x: x[0] < 0.5, 0, 0), "singular, because no equation holds 8 of the unknowns"),
        ((np.nan, 1, 1, 0), "F is not finite"),
    ],
)
def test_a_solve_that_cannot_succeed_says_why(factors, message):
    with pytest.raises(da.ConvergenceError, match=message):
        Rod(*factors).run(theta=1)


def test_a_filter_says_so_too():
    model = Rod(0, 0, 1, 0).model(theta=1)
    sensors, prior = da.PointSensors(model, [0.5], std=1), da.priors.Matern(model, length=0.3)
    with pytest.raises(da.ConvergenceError, match="the matrix is singular"):
        list(da.EnKF(model, sensors, prior, members=2).assimilate([(0.05, [0.0])], start=0.0))


def test_eddy_currents_with_no_conductivity_in_the_air():
    domain = mesh.create_unit_square(WORLD, 4, 4)
    V, u, u_t, v = forms.unknowns(domain, ("N1curl", 1))
    x = ufl.SpatialCoordinate(domain)
    F = ufl.conditional(x[0] < 0.5, 1e6, 0) * dot(u_t, v) + 1e5 * ufl.curl(u) * ufl.curl(v)
    model = da.Model((F - 1e5 * x[0] * ufl.curl(v)) * dx, u, u_t, dt=0.01, theta=1)
    with pytest.raises(da.ConvergenceError, match=r"singular.* a coefficient that is zero"):
        model.advance(fem.Function(V), 0, 0.01)


@pytest.mark.parametrize(
    ("options", "unread"),
    [
        ({"ksp_tpye": "cg", "pc_type": "lu"}, "ksp_tpye"),
        ({"-snes_rtoll": 1e-8}, "snes_rtoll"),
        ({"ksp_type": "cg", "pc_type": "bjacobi", "sub_pc_typ": "icc"}, "sub_pc_typ"),
        ({"ksp_type": "cg", "pc_type": "bjacobi", "sub_pc_type": "icc"}, None),
        ({"snes_linesearch_type": "basic", "ksp_error_if_not_converged": True}, None),
        (
            {"snes_rtol": 1e-10, "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 80},
            None,
        ),
    ],
)
def test_options_that_petsc_does_not_read(options, unread):
    with warns(UserWarning, f"did not read {unread} in petsc_options", int(bool(unread))):
        Rod(0, 1, 1, 0).run(petsc_options=options)


def test_a_misspelt_value_that_is_read_late():
    with pytest.raises(ValueError, match=r"PETSc refused .*mumsp"):
        Rod(0, 1, 1, 0).run(petsc_options={"pc_factor_mat_solver_type": "mumsp"})


@pytest.mark.parametrize(("tagged", "message"), [(True, "marks nothing"), (False, "has no sub")])
def test_a_subdomain_without_markers(tagged, message):
    rod = Rod(0, 1, 1, 0)
    tags = mesh.meshtags(rod.V.mesh, 0, forms.facets(rod.V.mesh), 1) if tagged else None
    with warns(UserWarning, rf"ds\(2\) are zero: the measure {message}"):
        rod.model(rod.v * ufl.ds(2, subdomain_data=tags), fast=False)


def test_round_off_asks_for_no_data_past_the_end():
    asked, rod = [], Rod(0, 1, 1, 0)
    assert 0.3 + (0.9 - 0.3) > 0.9
    rod.model(dt=1.0, theta=1, update=asked.append).advance(fem.Function(rod.V), 0.3, 0.9)
    assert (min(asked), max(asked)) == (0.3, 0.9)


def test_a_part_from_sub_is_not_taken_for_data():
    _, u, u_t, v = forms.unknowns(mesh.create_unit_interval(WORLD, 4), ("Lagrange", 1, (2,)))
    with pytest.raises(ValueError, match=r"F holds a part .* ufl\.split"):
        da.Model((dot(u_t, v) + u.sub(0) * u[1] * v[1]) * dx, u, u_t, dt=0.1)
    model = da.Model(dot(u_t, v) * dx, u, u_t, dt=0.1)
    with pytest.raises(ValueError, match="field holds a part"):
        da.PointSensors(model, [0.5], field=u.split()[0] * u[1], std=1)


def test_two_sets_of_markers():
    rod = Rod(0, 1, 1, 0)
    tags = [mesh.meshtags(rod.V.mesh, 0, forms.facets(rod.V.mesh), k) for k in (1, 2)]
    with pytest.raises(ValueError, match="the same subdomain_data"):
        rod.model(sum(rod.v * ufl.ds(k + 1, subdomain_data=tags[k]) for k in (0, 1)))


class StandInConstraint:
    """What we read of a finalised ``dolfinx_mpc.MultiPointConstraint``."""

    def __init__(self, V):
        self.V = self.function_space = V.clone()
        self.finalized = True


@pytest.mark.parametrize("real", [False, True])
def test_a_periodic_constraint_is_not_ignored(real, monkeypatch):
    V = fem.functionspace(mesh.create_unit_interval(WORLD, 8), ("Lagrange", 1))
    if real:
        mpc = pytest.importorskip("dolfinx_mpc").MultiPointConstraint(V)
        east = lambda x: np.isclose(x[0], 1)  # noqa: E731
        mpc.create_periodic_constraint_geometrical(V, east, lambda x: x - [[1], [0], [0]], [])
        mpc.finalize()
    else:
        module = types.SimpleNamespace(MultiPointConstraint=StandInConstraint)
        monkeypatch.setitem(sys.modules, "dolfinx_mpc", module)
        mpc = StandInConstraint(V)

    def build(space, test_space):
        u, u_t, v = fem.Function(space), fem.Function(space), ufl.TestFunction(test_space)
        return da.Model((u_t + u.dx(0)) * v * dx, u, u_t, dt=0.1, fast=False)

    for test_space in (mpc.function_space, V):
        with pytest.raises(ValueError, match="belongs to a dolfinx_mpc constraint"):
            build(mpc.function_space, test_space)
    with warns(UserWarning, "have a dolfinx_mpc constraint"):
        build(V, V)


def test_reduced_members_follow_a_stepper_of_ones_own(caplog):
    class Decaying(da.Model):
        def steps(self, block, times):
            for k, later in enumerate(super().steps(block, times), start=1):
                yield 0.8**k * later

    rod = Rod(0, 1, 0.01, 0)
    model = Decaying(rod.F, rod.u, rod.u_t, dt=0.05)
    sensors, prior = da.PointSensors(model, [0.5], std=1), da.priors.Matern(model, length=0.3)
    enkf = da.MultilevelEnKF(model, sensors, prior, members=(20, 40), inflation=None)
    *_, last = enkf.assimilate([(0.0, [np.nan]), (0.3, [np.nan])])
    assert last.surrogate_error < 1e-8
    assert WORLD.rank > 0 or "overrides Model.steps" in caplog.text


def test_an_advance_of_ones_own_does_not_reach_the_members():
    class Clipped(da.ArrayModel):
        def advance(self, *arguments):
            return super().advance(*arguments).clip(0)

    model = Clipped(np.add, 1, dt=1.0)
    sensors, prior = da.MatrixSensors(model, [[1.0]], std=1), da.priors.Gaussian(model, std=1)
    with warns(UserWarning, "Clipped overrides advance"):
        da.EnKF(model, sensors, prior, members=4)
