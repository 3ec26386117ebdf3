r"""Map a plate's unknown conductivity from 25 thermometers. See docs/tutorial.md.

The temperature :math:`u` obeys

.. math:: u_t - \nabla \cdot (k \nabla u) = f

on the unit square, with :math:`u = 0` on the edges and a known heater :math:`f` that circles the
centre. The true conductivity :math:`k` has one good and one poor patch. The filter starts from a
uniform guess, and estimates :math:`k` together with :math:`u`.
"""

import argparse
import itertools
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dot, dx, grad

import dolfinx_enkf as da

WINDOW = 0.1  # time between readings; the heater goes round once in a unit of time
GUESS = 0.05


def true_conductivity(x: np.ndarray) -> np.ndarray:
    """Return the field that the filter is to find."""
    good = np.exp(-((x[0] - 0.3) ** 2 + (x[1] - 0.65) ** 2) / 0.05)
    poor = np.exp(-((x[0] - 0.7) ** 2 + (x[1] - 0.35) ** 2) / 0.05)
    return GUESS * np.exp(0.8 * (good - poor))


def heat_equation(comm: MPI.Intracomm, cells: int) -> tuple[da.Model, fem.Function]:
    """Return the model and its conductivity."""
    msh = mesh.create_unit_square(comm, cells, cells)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u = fem.Function(V)
    u_t = fem.Function(V)
    k = fem.Function(V)
    v = ufl.TestFunction(V)
    k.x.array[:] = GUESS
    t = fem.Constant(msh, 0.0)
    x = ufl.SpatialCoordinate(msh)
    r = x - ufl.as_vector([2 + ufl.cos(2 * np.pi * t), 2 + ufl.sin(2 * np.pi * t)]) / 4
    f = 20 * ufl.exp(-dot(r, r) / 0.02)

    F = (u_t - f) * v * dx + k * dot(grad(u), grad(v)) * dx

    msh.topology.create_connectivity(1, 2)
    edges = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology))
    bcs = [fem.dirichletbc(0.0, edges, V)]
    unknown = da.Parameter(k, name="conductivity", std=0.4, length=0.4, positive=True)
    model = da.Model(F, u, u_t, bcs=bcs, dt=0.02, time=t, parameters=[unknown], names=["u"])
    return model, k


def sensors_and_prior(model: da.Model) -> tuple[da.PointSensors, da.priors.Prior]:
    """Return the thermometers, and what is known of the temperature at the start."""
    points = list(itertools.product(np.linspace(0.15, 0.85, 5), repeat=2))
    return da.PointSensors(model, points, std=0.02), da.priors.Matern(model, std=0.02, length=0.4)


def problem(
    windows: int = 20, seed: int = 0, cells: int = 20
) -> tuple[da.Model, da.PointSensors, da.priors.Prior, list[fem.Function], list]:
    """Return the model, the sensors, the prior, the true states and their noisy readings."""
    model, k = heat_equation(da.split(MPI.COMM_WORLD), cells)
    sensors, prior = sensors_and_prior(model)

    k.interpolate(true_conductivity)
    truth = [fem.Function(model.function_space)]
    for n in range(windows):
        truth.append(model.advance(truth[-1], n * WINDOW, (n + 1) * WINDOW))
    k.x.array[:] = GUESS

    rng = np.random.default_rng(seed)
    readings = [(n * WINDOW, sensors.measure(state, rng)) for n, state in enumerate(truth)]
    return model, sensors, prior, truth, readings


def main(arguments: list[str] | None = None) -> da.Estimate:
    """Run the experiment, draw it, and return the last estimate."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, default=20, help="divisions of each edge")
    parser.add_argument("--windows", type=int, default=20, help="readings after the first")
    parser.add_argument("--members", type=int, nargs=2, default=(24, 400), help="full, reduced")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("results/tutorial_heat"))
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results")
    args = parser.parse_args(arguments)

    model, sensors, prior, truth, readings = problem(args.windows, args.seed, args.cells)
    enkf = da.MultilevelEnKF(model, sensors, prior, members=args.members, seed=args.seed)
    *_, last = da.record(enkf, readings, args.out, overwrite=args.overwrite)

    k_true = fem.Function(model.function_space)
    k_true.interpolate(true_conductivity)
    k_mean, k_std = last.parameters["conductivity"]
    panels = {
        "true conductivity": k_true,
        "estimated conductivity": k_mean,
        "standard deviation of k": k_std,
        "true temperature": truth[-1],
        "estimated temperature": last.mean,
        "standard deviation of u": last.std,
    }
    da.plots.fields(panels, args.out / "fields.png", sensors=sensors, overwrite=True)
    return last


if __name__ == "__main__":
    main()
