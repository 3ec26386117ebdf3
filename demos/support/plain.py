"""The loop that a user would otherwise write: Newton and MUMPS, one member after another."""

import time

from mpi4py import MPI  # noqa: F401  (loads the library that DOLFINx links to)

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem

import dolfinx_enkf as da


class PlainLoop:
    """The implicit midpoint rule for a model's form, in DOLFINx alone."""

    def __init__(self, model: da.Model) -> None:
        self.new = fem.Function(model.function_space)
        self.old = fem.Function(model.function_space)
        stage = model.theta * self.new + (1 - model.theta) * self.old
        F = ufl.replace(model.F, {model.u: stage, model.u_t: (self.new - self.old) / model.dt})
        self.problem = NonlinearProblem(
            F,
            self.new,
            bcs=model.bcs,
            petsc_options_prefix="plain_",
            petsc_options={
                "snes_type": "newtonls",
                "snes_error_if_not_converged": True,
                "ksp_type": "preonly",
                "pc_type": "lu",
                "pc_factor_mat_solver_type": "mumps",
            },
        )

    def advance(self, state: fem.Function, steps: int) -> fem.Function:
        """Return the state some steps later."""
        self.new.x.array[:] = state.x.array
        for _ in range(steps):
            self.old.x.array[:] = self.new.x.array
            self.problem.solve()
        return self.new


def race(model: da.Model, block: np.ndarray, steps: int, plain_members: int) -> tuple[float, ...]:
    """Return the seconds per member and step of the plain loop and of ours, and their difference.

    Both start from ``block``, after a warm-up. Ours is timed over five windows of ``steps`` steps,
    so that its share of new factorisations is counted. The difference is relative, after one.
    """
    loop = PlainLoop(model)
    times = model.dt * np.arange(steps + 1)
    starts = [model.wrap(x) for x in model.outputs(block[:, :plain_members], 0.0).T]
    loop.advance(starts[0], 1)
    began = time.process_time()
    theirs = np.column_stack([model.unwrap(loop.advance(start, steps)) for start in starts])
    plain = (time.process_time() - began) / (steps * plain_members)

    *_, block = model.steps(block, times)
    rows = model.state_rows
    difference = np.linalg.norm(block[rows, :plain_members] - theirs[rows])
    began = time.process_time()
    for _ in range(5):
        *_, block = model.steps(block, times)
    ours = (time.process_time() - began) / (5 * steps * block.shape[1])
    return plain, ours, float(difference / np.linalg.norm(theirs[rows]))
