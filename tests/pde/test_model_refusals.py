"""Problems that cannot run are refused when the model is built."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
import weak_forms as forms
from dolfinx import fem, mesh
from filter_problems import warns
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import dx

import dolfinx_enkf as da
from dolfinx_enkf.pde.forms.validation import warn_if_swapped

pytestmark = pytest.mark.mpi


def v(case):
    return case.F.arguments()[0]


def parameter(coefficient, **options):
    return {"parameters": [da.Parameter(coefficient, **{"name": "p", "std": 1, **options})]}


def second_derivative(c):
    clock = ufl.variable(c.options["time"])
    return {"F": c.F + ufl.diff(c.u_t * clock, clock) * v(c) * dx}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: {"F": c.u * v(c) * dx}, "does not contain u_t"),
        (lambda c: {"F": c.u_t * dx}, "must be a residual"),
        (lambda c: {"F": ufl.derivative(c.F, c.u)}, "must be a residual"),
        (lambda c: {"F": c.F + 1j * c.u * v(c) * dx}, "complex scalars .* two fields"),
        (lambda c: {"u_t": (c.u_t, c.f)}, "as u_tt="),
        (second_derivative, "as u_tt="),
        (lambda c: {"u_t": c.u}, "two different"),
        (lambda c: {"u_t": forms.cubic().u_t}, "same function space"),
        (lambda c: {"bcs": forms.cubic().options["bcs"]}, "bcs must hold"),
        (lambda c: {"dt": 0}, "dt must be positive"),
        (lambda c: {"dt": np.nan}, "dt must be a finite number"),
        (lambda c: {"theta": 0.2}, "theta must be between"),
        (lambda c: {"time": 0.0}, "time must be a scalar fem.Constant"),
        (lambda c: {"update": 3}, "update must be a function"),
        (lambda c: {"names": ["a", "b"]}, "names must hold 1"),
        (lambda c: {"weights": [-1]}, "weight must be positive"),
        (lambda c: {"inner_product": c.F}, "bilinear form"),
        (lambda c: {"petsc_options": "-ksp_type cg"}, "must be a dict"),
        (lambda c: {"petsc_options": {"ksp_type": "guess"}}, "PETSc refused"),
        (lambda c: {"parameters": [c.k]}, "list of dolfinx_enkf.Parameter"),
        (lambda c: parameter(c.g.copy(), length=1), "does not appear in F"),
        (lambda c: parameter(c.u, length=1), "is u, u_t or time"),
        (lambda c: parameter(c.f), "length"),
        (lambda c: parameter(c.k, length=1), "has no length"),
        (lambda c: parameter(c.k, std=0), "std of parameter"),
        (lambda c: parameter(1.0), "fem.Constant or a fem.Function"),
        (lambda c: parameter(c.f, length=1, positive=True), "must start from positive"),
    ],
)
def test_bad_arguments(change, message):
    case = forms.cubic()
    arguments = {"F": case.F, "u": case.u, "u_t": case.u_t, "dt": 0.1, **case.options}
    with pytest.raises(ValueError, match=message):
        da.Model(**arguments | change(case))


def test_swapped_unknowns_are_warned_of():
    case = forms.cubic()
    with warns(UserWarning, "are they swapped"):
        da.Model(case.F, case.u_t, case.u, dt=0.1, fast=False)


@pytest.mark.parametrize(
    ("terms", "count"),
    [
        (lambda u, u_t: ufl.div(u_t), 1),
        (lambda u, u_t: ufl.curl(2 * u_t), 1),
        (lambda u, u_t: u_t[0].dx(1), 1),
        (lambda u, u_t: ufl.div(u), 0),
        (lambda u, u_t: ufl.div(u_t) + ufl.nabla_div(u), 0),
        (lambda u, u_t: u[0], 0),
    ],
)
def test_what_looks_swapped(terms, count):
    _, u, u_t, test = forms.unknowns(mesh.create_unit_square(MPI.COMM_WORLD, 2, 2), ("P", 1, (2,)))
    with warns(UserWarning, "are they swapped", count):
        warn_if_swapped((ufl.dot(u_t + u, test) + terms(u, u_t) * ufl.div(test)) * dx, u, u_t)


def test_one_name_needs_no_list():
    assert forms.cubic().model(names="speed").names == ("speed",)
    with pytest.raises(ValueError, match="names must hold 2"):
        forms.navier_stokes().model(names="up")


def test_single_precision():
    domain = mesh.create_unit_interval(MPI.COMM_WORLD, 4, dtype=np.float32)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, u_t = (fem.Function(V, dtype=np.float32) for _ in range(2))
    with pytest.raises(ValueError, match="double precision"):
        da.Model(u_t * ufl.TestFunction(V) * dx, u, u_t, dt=1)


def test_a_field_that_is_not_in_the_form():
    domain = mesh.create_unit_interval(MPI.COMM_WORLD, 4)
    _, u, u_t, test = forms.unknowns(domain, ("Lagrange", 1, (2,)))
    with pytest.raises(ValueError, match="field 1 of u does not appear"):
        da.Model(u_t[0] * test[0] * dx, u, u_t, dt=1)


def test_bad_calls_of_advance():
    model = forms.shared(forms.cubic)
    good, bad = (forms.smooth(model.function_space) for _ in range(2))
    if model.comm.rank == 0:
        bad.x.array[:] = np.nan
    for arguments, message in [
        ((good, 1, 0), "backwards"),
        ((good, 0, np.inf), "t1 must be a finite"),
        ((good, 0, 1e9), "same unit"),
        ((bad, 0, 1), "NaN"),
        ((good.x.array, 0, 1), "fem.Function"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.advance(*arguments)


def test_an_error_in_update_on_one_rank_reaches_all():
    def update(time):
        if MPI.COMM_WORLD.rank == 0 and time > 0.1:
            raise KeyError("no forcing data")

    model = forms.cubic().model(update=update)
    with pytest.raises(KeyError, match="no forcing data"):
        model.advance(forms.smooth(model.function_space), 0, 1)


@settings(max_examples=100, deadline=None, derandomize=True, database=None)
@given(st.floats(-1e6, 1e6), st.floats(1e-3, 10), st.integers(0, 300), st.sampled_from([0, 0.4]))
def test_steps_land_on_the_end_and_are_as_few_as_possible(start, dt, whole, fraction):
    end = start + (whole + fraction) * dt
    times = da.ArrayModel(np.add, 1, dt=dt).times(start, end)
    assert (times[0], times[-1], len(times) - 1) == (start, end, whole + (fraction > 0))
