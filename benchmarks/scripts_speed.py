"""A step of 48 members beside the user's own loop, as ratios from one run on one core.

python benchmarks/scripts_speed.py
"""

import sys
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from ufl import dot, dx, grad

sys.path.insert(0, str(Path(__file__).parents[1] / "demos"))
import dolfinx_enkf as da
import ipcs_channel
from lorenz_cases import least_seconds

STEPS = 10
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """Return the least processor time of some calls, after one to warm up."""
    work()
    return least_seconds(work, repeats)


def members(model: da.Model, mean: object, std: object) -> np.ndarray:
    """Return 48 draws from a prior, after a first window."""
    prior = da.priors.Matern(model, mean=mean, std=std, length=0.5)
    block = prior.mean[:, None] + prior.deviations([np.random.default_rng(k) for k in range(48)])
    *_, block = model.steps(block, model.dt * np.arange(STEPS + 1))
    return block


def ours(model: da.Model, block: np.ndarray) -> float:
    """Return the seconds per member and step."""
    times = model.dt * np.arange(STEPS + 1)
    return seconds(lambda: sum(1 for _ in model.steps(block, times))) / (STEPS * 48)


def from_step(name: str, earlier: int) -> None:
    """Time a reaction with nonlinear diffusion on 10,201 unknowns."""
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 100, 100), ("Lagrange", 1))
    u, *history = (fem.Function(V) for _ in range(earlier + 1))
    v = ufl.TestFunction(V)
    dt = 0.01
    rate = u - history[0] if earlier == 1 else 1.5 * u - 2 * history[0] + 0.5 * history[1]
    F = ((rate / dt + u**3 - u) * v + 0.01 * (1 + u**2) * dot(grad(u), grad(v))) * dx
    model = da.Model.from_step(F, u, history, dt=dt)
    block = members(model, lambda x: 0.5 * np.sin(3 * x[0] + 2 * x[1]), 0.1)
    problem = NonlinearProblem(F, u, petsc_options=LU, petsc_options_prefix="own_")
    start = model.wrap(block[:, 0])

    def loop() -> None:
        for function in (u, *history):
            function.x.array[:] = start.x.array
        for _ in range(STEPS):
            problem.solve()
            for old, new in zip(history[::-1], [*history[-2::-1], u], strict=True):
                old.x.array[:] = new.x.array

    report(name, len(u.x.array), seconds(loop) / STEPS, ours(model, block))


def from_solver() -> None:
    """Time the pressure-correction demo."""
    state, step, bcs, _ = ipcs_channel.flow_solver(MPI.COMM_SELF, 12)
    model = da.Model.from_solver(state, step, dt=ipcs_channel.DT, bcs=bcs)
    block = members(model, state, [0.1, 0.0])
    own = seconds(lambda: [step(0.0, model.dt) for _ in range(10 * STEPS)]) / (10 * STEPS)
    report("from_solver, IPCS", model.size, own, ours(model, block))


def report(name: str, unknowns: int, own: float, per_member: float) -> None:
    """Print a row."""
    print(f"{name:20}{unknowns:9}{1e3 * own:9.2f}{1e3 * per_member:9.3f}{own / per_member:8.2f}")


if __name__ == "__main__":
    print(f"{'step per member':20}{'unknowns':>9}{'own ms':>9}{'ours ms':>9}{'ratio':>8}")
    from_step("from_step, Euler", 1)
    from_step("from_step, BDF2", 2)
    from_solver()
