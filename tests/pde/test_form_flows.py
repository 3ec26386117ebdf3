"""Pressures: their reference value, their time, and flows in which they vanish."""

import functools

from mpi4py import MPI

import numpy as np
import pytest
import ufl
import weak_forms as forms
from dolfinx import fem, mesh
from filter_problems import warns
from scipy.interpolate import interp1d
from ufl import div, dot, dx, grad, inner

import dolfinx_enkf as da

pytestmark = pytest.mark.mpi


class Flow:
    """Stokes flow on the unit square, closed or open to the east."""

    def __init__(self, degree=2, *, closed=False):
        domain = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        element = forms.mixed(domain, ("Lagrange", degree, (2,)), ("Lagrange", 1))
        self.W, self.w, self.w_t, test = forms.unknowns(domain, element)
        (self.u, self.p), (self.v, self.q) = ufl.split(self.w), ufl.split(test)
        self.u_t = ufl.split(self.w_t)[0]
        self.force, self.wall = fem.Constant(domain, 0.0), fem.Function(self.W.sub(0).collapse()[0])
        self.F = (dot(self.u_t, self.v) + 0.1 * inner(grad(self.u), grad(self.v))) * dx
        self.F += (self.q * div(self.u) - self.p * div(self.v) + self.force * self.v[0]) * dx
        sides = [] if closed else [lambda x: (x[0] < 1e-9) | (abs(x[1] - 0.5) > 0.49)]
        self.bcs = [forms.wall(self.wall, self.W.sub(0), *sides)]

    def model(self, more=0, **options):
        return da.Model(self.F + more, self.w, self.w_t, bcs=self.bcs, dt=0.05, **options)

    def move(self, speed):
        self.wall.interpolate(lambda x: np.vstack([speed(x) + 0 * x[0], 0 * x[0]]))


def pressure(state):
    return state.sub(1).collapse().x.array


@pytest.mark.parametrize("speed", [1.0, 1e-6])
def test_couette_flow_stays_as_it_is(speed):
    flow = Flow()
    flow.move(lambda x: speed * x[1])
    exact = fem.Function(flow.W)
    exact.sub(0).interpolate(flow.wall)
    end = flow.model().advance(exact, 0.0, 0.2)
    np.testing.assert_allclose(end.x.array, exact.x.array, atol=1e-10 * speed)


@functools.cache
def plug():
    """A flow with the speed that ``flow.speed`` gives, against a force of one."""
    flow = Flow()
    flow.force.value = 1.0
    return flow, flow.model(theta=1, update=lambda t: flow.move(lambda x: flow.speed(t)))


@pytest.mark.parametrize(
    ("speed", "expected"),
    [
        (interp1d([0.0, 0.5], [0.0, 1.0]), 3.0),
        (lambda t: np.interp(t, [0.0, 0.5], [0.0, 1.0]), 3.0),
        (lambda t: float(t >= 0.5), 1.0),
    ],
    ids=["a table that raises", "a table that holds its ends", "a jump at the end"],
)
def test_the_pressure_needs_data_within_the_run_alone(speed, expected):
    flow, model = plug()
    flow.speed = speed
    sensors = da.PointSensors(model, [(0.0, 0.5)], field=flow.p, std=1.0)
    prior = da.priors.Matern(model, std=1e-9, length=0.5)
    enkf = da.EnKF(model, sensors, prior, members=4)
    found = [sensors(e.mean)[0] for e in enkf.assimilate([(0.0, [np.nan]), (0.5, [np.nan])])]
    np.testing.assert_allclose(found, expected, rtol=1e-5)  # p = (acceleration + 1) (1 - x)


@pytest.mark.parametrize("consistent", [True, False], ids=["PSPG", "pressure diffusion"])
def test_a_closed_stabilised_flow_gets_a_reference_pressure(consistent):
    flow = Flow(1, closed=True)
    flow.move(lambda x: (x[1] > 0.99) * 4 * x[0] * (1 - x[0]))
    more = 0.015 * dot(grad(flow.p) + (flow.u_t if consistent else 0 * flow.u), grad(flow.q)) * dx
    ours = flow.model(more, theta=1).advance(fem.Function(flow.W), 0, 0.2)
    Q = flow.W.sub(1).collapse()[0]
    corner = fem.locate_dofs_geometrical((flow.W.sub(1), Q), lambda x: x[0] + x[1] > 1.99)
    flow.bcs.append(fem.dirichletbc(fem.Function(Q), corner, flow.W.sub(1)))
    pinned = flow.model(more, theta=1)
    theirs = forms.newton_loop(pinned, pinned.advance(fem.Function(flow.W), 0, 0), 0, 0.2)
    np.testing.assert_allclose(*(x.sub(0).collapse().x.array for x in (ours, theirs)), atol=1e-9)
    assert np.ptp(pressure(ours) - pressure(theirs)) < 1e-8


def test_a_pressure_with_an_equation_of_state_gets_none():
    flow = Flow(closed=True)
    for law in (1e-12 * flow.p, ufl.max_value(flow.p - 1e5, 0)):
        assert not flow.model(law * flow.q * dx, fast=False).problem.reference.any()


def test_a_pressure_that_acts_beyond_a_threshold_gets_none():
    flow = Flow(closed=True)
    friction = ufl.max_value(flow.p - 1e5, 0) * dot(flow.u, flow.v) * dx
    assert not flow.model(friction, fast=False).problem.reference.any()


def test_an_inflow_with_no_outflow_is_warned_of():
    flow = Flow(closed=True)
    flow.move(lambda x: (x[0] < 1e-9) * 4 * x[1] * (1 - x[1]))
    with warns(UserWarning, "add up to -0.667, not to zero"):
        flow.model().advance(fem.Function(flow.W), 0, 0.1)


def test_unstable_elements_are_reported_as_singular():
    flow = Flow(1, closed=True)
    flow.move(lambda x: (x[1] > 0.99) * 4 * x[0] * (1 - x[0]))
    with pytest.raises(da.ConvergenceError, match=r"singular.* field 1"):
        flow.model().advance(fem.Function(flow.W), 0, 0.1)
