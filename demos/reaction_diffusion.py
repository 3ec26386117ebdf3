r"""Find the hot spots in a reacting block from the concentration of its fuel.

A fuel of concentration :math:`c` burns at the Arrhenius rate :math:`r = A c e^{-E/T}` and raises
the temperature :math:`T`, which speeds the reaction up:

.. math:: c_t = D \Delta c - r, \qquad T_t = \kappa \Delta T + Q r.

The block is the unit cube. Its walls let no fuel through, and lose heat at the rate
:math:`h (T - T_0)`. The concentration is about 0.02 and the temperature about 600 K. Only the
concentration is measured, and the filter must infer the temperature from how fast the fuel goes.
"""

import argparse
import itertools
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dot, ds, grad

import dolfinx_enkf as da

WINDOW = 0.2  # time between readings
FUEL = 0.02
AMBIENT = 600.0


def combustion(comm: MPI.Intracomm, cells: int) -> da.Model:
    """Return the model on a cube with ``cells`` divisions along each edge."""
    msh = mesh.create_unit_cube(comm, cells, cells, cells)
    V = fem.functionspace(msh, ("Lagrange", 1, (2,)))
    u = fem.Function(V)
    u_t = fem.Function(V)
    (c, T) = u
    (c_t, T_t) = u_t
    (v, w) = ufl.TestFunction(V)
    D = 0.02
    kappa = 0.02
    h = 0.005
    A = 3000.0
    E = 6000.0
    Q = 7500.0
    dx = ufl.dx(degree=2)

    r = A * c * ufl.exp(-E / T)
    F = (c_t + r) * v * dx + D * dot(grad(c), grad(v)) * dx
    F += (T_t - Q * r) * w * dx + kappa * dot(grad(T), grad(w)) * dx + h * (T - AMBIENT) * w * ds
    return da.Model(F, u, u_t, dt=0.02, names=["fuel", "temperature"])


def sensors_and_prior(model: da.Model) -> tuple[da.PointSensors, da.priors.Prior]:
    """Return 27 sensors of the fuel, and what is known of both fields at the start."""
    points = list(itertools.product([0.2, 0.5, 0.8], repeat=3))
    sensors = da.PointSensors(model, points, field=model.u[0], std=1e-4)

    mean = fem.Function(model.function_space)
    mean.interpolate(lambda x: np.outer([FUEL, AMBIENT], np.ones(x.shape[1])))
    return sensors, da.priors.Matern(model, mean=mean, std=[1e-3, 20.0], length=0.5)


def problem(
    windows: int = 20, seed: int = 0, cells: int = 12
) -> tuple[da.Model, da.PointSensors, da.priors.Prior, list[fem.Function], list]:
    """Return the model, the sensors, the prior, the true states and their noisy readings."""
    model = combustion(da.split(MPI.COMM_WORLD), cells)
    sensors, prior = sensors_and_prior(model)

    rng = np.random.default_rng(seed)
    truth = [model.wrap(prior.mean + prior.deviations([rng])[:, 0])]
    for _ in range(windows):
        truth.append(model.advance(truth[-1], 0.0, WINDOW))
    readings = [(k * WINDOW, sensors.measure(state, rng)) for k, state in enumerate(truth)]
    return model, sensors, prior, truth, readings


def main(arguments: list[str] | None = None) -> da.Estimate:
    """Run the experiment, draw it, and return the last estimate."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, default=12, help="divisions of each edge")
    parser.add_argument("--windows", type=int, default=20, help="readings after the first")
    parser.add_argument("--members", type=int, nargs=2, default=(16, 400), help="full, reduced")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("results/reaction_diffusion"))
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results")
    args = parser.parse_args(arguments)

    model, sensors, prior, truth, readings = problem(args.windows, args.seed, args.cells)
    enkf = da.MultilevelEnKF(model, sensors, prior, members=args.members, seed=args.seed)
    *_, last = da.record(enkf, readings, args.out, truth=truth, overwrite=args.overwrite)

    states = {"true": truth[-1], "estimated": last.mean, "std of the": last.std}
    panels = {
        f"{kind} {name}": state.sub(field)
        for field, name in enumerate(model.names)
        for kind, state in states.items()
    }
    da.plots.fields(panels, args.out / "fields.png", sensors=sensors, overwrite=True)
    da.plots.history(args.out, args.out / "history.png", overwrite=True)
    return last


if __name__ == "__main__":
    main()
