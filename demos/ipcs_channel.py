r"""Assimilate a flow that has its own solver: a pressure-correction scheme (IPCS).

Fluid enters a channel with a parabolic profile, and meets a jet from the floor:

.. math:: u_t + u \cdot \nabla u = \nu \Delta u - \nabla p, \quad \nabla \cdot u = 0.

The first function is an ordinary DOLFINx script. The second finds the flow, and the unknown
strength of the jet, from eight velocity probes. The same script on a coarser mesh is the cheap
level.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc
from ufl import div, dot, dx, grad, inner

import dolfinx_enkf as da

DT = 0.02
VISCOSITY = 0.02


def flow_solver(comm: MPI.Intracomm, cells: int) -> tuple[list, Callable, list, fem.Constant]:
    """Return the velocity and pressure, their step, the walls, and the strength of the jet."""
    msh = mesh.create_rectangle(comm, [(0, 0), (3, 1)], (3 * cells, cells))
    V = fem.functionspace(msh, ("Lagrange", 2, (2,)))
    Q = fem.functionspace(msh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    p, q = ufl.TrialFunction(Q), ufl.TestFunction(Q)
    u_n, u_star, inflow = (fem.Function(V, name="velocity") for _ in range(3))
    p_n, phi = (fem.Function(Q, name="pressure") for _ in range(2))

    inflow.interpolate(lambda x: (4 * x[1] * (1 - x[1]), 0 * x[0]))
    closed = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0] * x[1] * (1 - x[1]), 0))
    walls = fem.dirichletbc(inflow, closed)
    outlet = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(Q, lambda x: np.isclose(x[0], 3)), Q)
    u_n.x.array[:] = inflow.x.array
    x = ufl.SpatialCoordinate(msh)
    jet = fem.Constant(msh, 5.0)
    push = jet * ufl.exp(-((x[0] - 0.8) ** 2 + (x[1] - 0.3) ** 2) / 0.05)

    def solver(a: ufl.Form, L: ufl.Form, bcs: list, result: fem.Function) -> Callable:
        left, right = fem.form([a, L], jit_comm=MPI.COMM_WORLD)
        matrix = petsc.assemble_matrix(left, bcs=bcs)
        matrix.assemble()
        ksp = PETSc.KSP().create(msh.comm)
        ksp.setOperators(matrix)
        ksp.setType("preonly")
        ksp.getPC().setType("lu")

        def solve() -> None:
            b = petsc.assemble_vector(right)
            petsc.apply_lifting(b, [left], [bcs])
            b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
            petsc.set_bc(b, bcs)
            ksp.solve(b, result.x.petsc_vec)
            result.x.scatter_forward()
            b.destroy()

        return solve

    momentum = (dot(u, v) / DT + VISCOSITY * inner(grad(u), grad(v))) * dx
    known = (dot(u_n / DT - grad(u_n) * u_n - grad(p_n), v) + push * v[1]) * dx(degree=4)
    predict = solver(momentum, known, [walls], u_star)
    project = solver(dot(grad(p), grad(q)) * dx, -div(u_star) * q / DT * dx, [outlet], phi)
    correct = solver(dot(u, v) * dx, dot(u_star - DT * grad(phi), v) * dx, [walls], u_n)

    def step(t: float, dt: float) -> None:
        predict()
        project()
        correct()
        p_n.x.array[:] += phi.x.array

    return [u_n, p_n], step, [walls, outlet], jet


def model_of(cells: int) -> da.Model:
    """Wrap the script. The jet is known to about a factor of two."""
    state, step, bcs, jet = flow_solver(da.split(MPI.COMM_WORLD), cells)
    unknown = da.Parameter(jet, name="jet", std=0.6, positive=True)
    return da.Model.from_solver(state, step, dt=DT, bcs=bcs, parameters=[unknown])


def main(arguments: list[str] | None = None) -> tuple[da.Estimate, float]:
    """Run a twin experiment, draw it, and return the last estimate with its error."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, default=12, help="across the channel")
    parser.add_argument("--windows", type=int, default=15, help="of five steps each")
    parser.add_argument("--members", type=int, nargs=2, default=(12, 48), help="fine, coarse")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("results/ipcs_channel"))
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results")
    args = parser.parse_args(arguments)

    model = model_of(args.cells)
    velocity, _ = model.u
    points = [(x, y) for x in (0.6, 1.2, 1.8, 2.4) for y in (0.3, 0.7)]
    sensors = da.PointSensors(model, points, field=velocity, std=0.03)
    prior = da.priors.Matern(model, mean=model.u, std=[0.1, 0.0], length=0.7)

    jet = model.parameters[0].coefficient
    jet.value = 9.0  # the truth
    rng = np.random.default_rng(args.seed)
    truth, readings = model.u, []
    for n in range(args.windows):
        truth = model.advance(truth, 0.1 * n, 0.1 * (n + 1))
        readings.append((0.1 * (n + 1), sensors.measure(truth, rng)))
    jet.value = 5.0

    coarse = da.CoarseMesh(model_of(2 * args.cells // 3))
    enkf = da.MultilevelEnKF(
        model, sensors, prior, members=args.members, surrogate=coarse, seed=args.seed
    )
    *_, last = da.record(enkf, readings, args.out, start=0.0, overwrite=args.overwrite)

    panels = {"true v": truth[0].sub(1), "estimate": last.mean[0].sub(1)}
    panels["standard deviation"] = last.std[0].sub(1)
    da.plots.fields(panels, args.out / "fields.png", sensors=sensors, columns=1, overwrite=True)
    error = last.error(truth)
    if MPI.COMM_WORLD.rank == 0:
        mean, std = last.parameters["jet"]
        print(f"jet {mean:.2f} ± {std:.2f}, truly 9; error {error:.3f}, spread {last.spread:.3f}")
    return last, error


if __name__ == "__main__":
    main()
