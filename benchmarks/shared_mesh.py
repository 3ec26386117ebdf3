"""A twin experiment in three dimensions, on a mesh that all ranks share.

    mpirun -n 2 python benchmarks/shared_mesh.py [--cells 32] [--gamg]

A temperature T, with an unknown conductivity field, drives a potential φ that feeds back on it:

    T_t - ∇·(k ∇T) + T³ = φ,    -Δφ = T.

The potential is an algebraic field, and the only one that is measured.
"""

import argparse
import itertools
import resource
import time
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dot, dx, grad

import dolfinx_enkf as da

MULTIGRID = {"ksp_type": "gmres", "pc_type": "gamg"}
WINDOW = 0.1


def heated(comm: MPI.Intracomm, cells: int, options: dict[str, Any] | None) -> da.Model:
    """Return the model on the unit cube."""
    cube = mesh.create_unit_cube(comm, cells, cells, cells)
    linear = basix.ufl.element("Lagrange", "tetrahedron", 1)
    V = fem.functionspace(cube, basix.ufl.mixed_element([linear, linear]))
    u = fem.Function(V)
    u_t = fem.Function(V)
    T, phi = ufl.split(u)
    v, w = ufl.TestFunctions(V)
    k = fem.Function(fem.functionspace(cube, linear))
    k.x.array[:] = 0.1
    F = ((u_t[0] - phi + T**3) * v + k * dot(grad(T), grad(v))) * dx(degree=2)
    F += (dot(grad(phi), grad(w)) - T * w) * dx
    cube.topology.create_connectivity(2, 3)
    walls = fem.locate_dofs_topological(V.sub(1), 2, mesh.exterior_facet_indices(cube.topology))
    return da.Model(
        F,
        u,
        u_t,
        bcs=[fem.dirichletbc(0.0, walls, V.sub(1))],
        dt=WINDOW / 2,
        parameters=[da.Parameter(k, name="k", std=0.2, positive=True, length=0.5)],
        petsc_options=options,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, default=32)
    parser.add_argument("--gamg", action="store_true", help="solve with PETSc alone, to compare")
    flags = parser.parse_args()
    world = MPI.COMM_WORLD
    began = time.perf_counter()
    options = MULTIGRID if flags.gamg else None
    model, coarse = (heated(world, cells, options) for cells in (flags.cells, flags.cells // 4))
    points = list(itertools.product([0.25, 0.5, 0.75], repeat=3))
    sensors = da.PointSensors(model, points, std=2e-4, field=model.u[1])
    prior = da.priors.Matern(model, mean=1.0, std=0.3, length=0.5)

    rng = np.random.default_rng(0)
    truth = [model.wrap(model.outputs(prior.mean[:, None] + prior.deviations([rng]), 0.0)[:, 0])]
    for window in range(3):
        truth.append(model.advance(truth[-1], WINDOW * window, WINDOW * (window + 1)))
    data = [(WINDOW * k, sensors.measure(state, rng)) for k, state in enumerate(truth)]

    enkf = da.MultilevelEnKF(
        model, sensors, prior, members=(8, 48), surrogate=da.CoarseMesh(coarse)
    )
    lines = [
        f"  t = {estimate.time:g}: error {estimate.error(state):.6f}, spread {estimate.spread:.6f}"
        for estimate, state in zip(enkf.assimilate(data), truth, strict=True)
    ]
    unknowns = model.function_space.dofmap.index_map.size_global
    memory = world.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)
    if world.rank == 0:
        seconds = time.perf_counter() - began
        print(
            f"{unknowns} unknowns on {world.size} rank(s): {seconds:.0f} s, {memory:.1f} GB in all"
        )
        print(*lines, sep="\n")


if __name__ == "__main__":
    main()
