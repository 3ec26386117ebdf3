r"""Find the vortex street behind a cylinder from four velocity probes.

The flow obeys the incompressible Navier-Stokes equations,

.. math:: u_t + (u \cdot \nabla) u - \nu \Delta u + \nabla p = 0, \qquad \nabla \cdot u = 0,

with a parabolic inflow, no slip on the walls and the cylinder, and a free outflow. At a Reynolds
number of 100 the cylinder sheds vortices. The filter knows what such flows look like, from an
earlier run. It does not know where in its cycle this one is, nor that the viscosity has just
fallen by 15%.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, io, mesh
from ufl import div, dot, dx, grad, inner

import dolfinx_enkf as da

MESH = Path(__file__).parents[1] / "meshes" / "cylinder.xdmf"
INLET = 1
WALLS = 3
CYLINDER = 4
PROBES = [(0.4, 0.25), (0.6, 0.15), (0.9, 0.25), (1.2, 0.15)]
WINDOW = 0.05  # time between readings; a pair of vortices is shed in about 0.35
GUESSED_VISCOSITY = 1.0e-3
TRUE_VISCOSITY = 0.85e-3


def navier_stokes(comm: MPI.Intracomm, refinements: int = 0) -> tuple[da.Model, fem.Constant]:
    """Return the model on Taylor-Hood elements, and its viscosity."""
    with io.XDMFFile(comm, MESH, "r", io.XDMFFile.Encoding.ASCII) as file:
        msh = file.read_mesh()
        msh.topology.create_connectivity(1, 2)
        tags = file.read_meshtags(msh, "facets")
    for _ in range(refinements):
        msh, cells, facets = mesh.refine(msh, option=mesh.RefinementOption.parent_cell_and_facet)
        msh.topology.create_connectivity(1, 2)
        tags = mesh.transfer_meshtag(tags, msh, cells, facets)
    P2 = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    P1 = basix.ufl.element("Lagrange", "triangle", 1)
    W = fem.functionspace(msh, basix.ufl.mixed_element([P2, P1]))
    w = fem.Function(W)
    w_t = fem.Function(W)
    (u, p) = ufl.split(w)
    (u_t, _) = ufl.split(w_t)
    (v, q) = ufl.TestFunctions(W)
    nu = fem.Constant(msh, GUESSED_VISCOSITY)

    F = dot(u_t + grad(u) * u, v) * dx + nu * inner(grad(u), grad(v)) * dx
    F -= (p * div(v) + q * div(u)) * dx

    V, _ = W.sub(0).collapse()
    inflow = fem.Function(V)
    rest = fem.Function(V)
    inflow.interpolate(lambda x: np.array([6 * x[1] * (0.41 - x[1]) / 0.41**2, 0 * x[1]]))
    bcs = [
        fem.dirichletbc(g, fem.locate_dofs_topological((W.sub(0), V), 1, tags.find(tag)), W.sub(0))
        for g, tag in [(inflow, INLET), (rest, WALLS), (rest, CYLINDER)]
    ]
    viscosity = da.Parameter(nu, name="viscosity", std=0.15, positive=True)
    model = da.Model(
        F, w, w_t, bcs=bcs, dt=0.005, parameters=[viscosity], names=["velocity", "pressure"]
    )
    return model, nu


def one_cycle(model: da.Model, spin_up: float) -> list[fem.Function]:
    """Return states from one period of shedding, in a flow that started from rest."""
    states = [model.advance(fem.Function(model.function_space), 0.0, spin_up)]
    for _ in range(35):
        states.append(model.advance(states[-1], 0.0, 0.01))
    return states


def problem(
    windows: int = 20, seed: int = 0, spin_up: float = 3.0
) -> tuple[da.Model, da.PointSensors, da.priors.Prior, list[fem.Function], list]:
    """Return the model, the sensors, the prior, the true states and their noisy readings."""
    model, nu = navier_stokes(da.split(MPI.COMM_WORLD))
    sensors = da.PointSensors(model, PROBES, field=ufl.split(model.u)[0], std=0.05)

    earlier = one_cycle(model, spin_up)
    prior = da.priors.Samples(model, earlier)

    rng = np.random.default_rng(seed)
    truth = [model.advance(earlier[0], 0.0, rng.uniform(0.0, 0.35))]
    nu.value = TRUE_VISCOSITY
    for _ in range(windows):
        truth.append(model.advance(truth[-1], 0.0, WINDOW))
    nu.value = GUESSED_VISCOSITY
    readings = [(k * WINDOW, sensors.measure(state, rng)) for k, state in enumerate(truth)]
    return model, sensors, prior, truth, readings


def main(arguments: list[str] | None = None) -> da.Estimate:
    """Run the experiment, draw it, and return the last estimate."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--spin-up", type=float, default=3.0, help="time from rest to shedding")
    parser.add_argument("--windows", type=int, default=20, help="readings after the first")
    parser.add_argument("--members", type=int, nargs=2, default=(16, 400), help="full, reduced")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("results/cylinder"))
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results")
    args = parser.parse_args(arguments)

    model, sensors, prior, truth, readings = problem(args.windows, args.seed, args.spin_up)
    enkf = da.MultilevelEnKF(model, sensors, prior, members=args.members, seed=args.seed)
    *_, last = da.record(enkf, readings, args.out, truth=truth, overwrite=args.overwrite)

    panels = {
        "true speed": truth[-1].sub(0),
        "estimated speed": last.mean.sub(0),
        "standard deviation of the velocity": last.std.sub(0),
        "estimated pressure": last.mean.sub(1),
    }
    da.plots.fields(panels, args.out / "fields.png", sensors=sensors, overwrite=True)
    da.plots.history(args.out, args.out / "history.png", overwrite=True)
    return last


if __name__ == "__main__":
    main()
