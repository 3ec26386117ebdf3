"""Ctrl-C comes out as itself, and leaves the model as it was."""

import itertools
import signal
import sys
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
import pytest
import scripts
import ufl
import weak_forms as forms
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem

import dolfinx_enkf as da
from dolfinx_enkf.parallel import uninterrupted


@contextmanager
def handled(number, handler):
    before = signal.signal(number, handler)
    try:
        yield
        assert signal.getsignal(number) is handler
    finally:
        signal.signal(number, before)


@contextmanager
def at_call(count, action):
    """Act as the given Python call begins, and yield a counter of the calls."""
    calls = itertools.count()

    def trace(frame, *_):
        # Python itself drops what a finaliser raises.
        finalises = frame.f_code.co_name == "__del__" or "weakref" in frame.f_code.co_filename
        if not finalises and not frame.f_code.co_flags & 0x20 and next(calls) == count:
            action()

    sys.settrace(trace)
    try:
        yield calls
    finally:
        sys.settrace(None)


def own_newton():
    V = scripts.square(MPI.COMM_SELF, 2)
    (u, u_n), v = scripts.functions(V, 2), ufl.TestFunction(V)
    k, dt = fem.Constant(V.mesh, 1.0), fem.Constant(V.mesh, 0.05)
    F = (u - u_n + dt * k * u**3) * v * ufl.dx
    problem = NonlinearProblem(
        F, u, petsc_options_prefix="interrupted_", petsc_options=scripts.NEWTON
    )

    def step(t, dt):
        scripts.shift(u, u_n)
        problem.solve()

    unknown = [da.Parameter(k, name="k", std=0.1)]
    return (
        da.Model.from_solver(u, step, dt=dt, parameters=unknown),
        problem,
        (u.x.array, k.value, dt.value),
    )


def last(model, heights):
    *_, block = model.steps(np.ones((model.size, 1)) * heights, model.times(0.0, 0.08))
    return block


@pytest.mark.parametrize("kind", ["form", "own solver"])
@pytest.mark.parametrize(
    ("number", "handler", "error"),
    [
        (signal.SIGINT, signal.default_int_handler, KeyboardInterrupt),
        (signal.SIGTERM, lambda *_: sys.exit(143), SystemExit),
    ],
)
def test_a_signal_at_any_point(kind, number, handler, error):
    if kind == "form":
        model, arrays = forms.cubic(comm=MPI.COMM_SELF).model(theta=1), ()
    else:
        model, _, arrays = own_newton()
    kept, heights = [x.copy() for x in arrays], [1.0, 1.5, 3.0]
    expected = last(model, heights)
    with at_call(-1, None) as calls:
        last(model, heights)
    with handled(number, handler):
        for count in np.linspace(0, 0.6 * next(calls), 15).astype(int):
            with pytest.raises(error), at_call(count, lambda: signal.raise_signal(number)):
                last(model, heights)
            np.testing.assert_equal(list(arrays), kept)
            np.testing.assert_allclose(last(model, heights), expected, atol=1e-9)


def raising_once(function, count):
    calls = itertools.count()

    def wrapped(*arguments, **options):
        if next(calls) == count:
            raise KeyboardInterrupt
        return function(*arguments, **options)

    return wrapped


@pytest.mark.parametrize("count", [0, 1, 2])
def test_an_interrupt_raised_in_a_callback_of_the_users_solver(count):
    model, problem, _ = own_newton()
    expected = last(model, [1.0, 2.0])
    vector, (residual, _, context) = problem.solver.getFunction()
    problem.solver.setFunction(raising_once(residual, count), vector, kargs=context)
    with pytest.raises(KeyboardInterrupt):
        last(model, [1.0, 2.0])
    np.testing.assert_allclose(last(model, [1.0, 2.0]), expected, atol=1e-12)


@pytest.mark.parametrize("where", ["residual", "preconditioner", "newton"])
def test_an_interrupt_raised_in_a_callback_of_ours(where, monkeypatch):
    model = forms.cubic(comm=MPI.COMM_SELF).model(theta=1)
    heights = [1.0, 1.1, 1e5, 0.9] if where == "newton" else [1.0, 1.1]
    expected = last(model, heights)
    if where == "newton":
        model.solver.setMonitor(raising_once(lambda *_: None, 1))
    else:
        owner, name = {
            "residual": (da.pde.stepping.stage.Stage, "residual"),
            "preconditioner": (da.pde.solvers.shared.SharedJacobian, "apply"),
        }[where]
        monkeypatch.setattr(owner, name, raising_once(getattr(owner, name), 1))
    with pytest.raises(KeyboardInterrupt):
        last(model, heights)
    np.testing.assert_allclose(last(model, heights), expected, rtol=1e-7, atol=1e-9)


def test_a_second_signal_acts_at_once():
    reached = []
    with handled(signal.SIGINT, signal.default_int_handler):
        with pytest.raises(KeyboardInterrupt), uninterrupted():
            for number in range(2):
                signal.raise_signal(signal.SIGINT)
                reached.append(number)
        assert reached == [0]
