"""Twin experiments with over 15,000 unknowns, each with the same model on a coarser mesh."""

import functools
import itertools
import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dot, dx, grad

import dolfinx_enkf as da

sys.path.insert(0, str(Path(__file__).parents[1] / "demos"))
import cylinder
import reaction_diffusion
import tutorial_heat


@dataclass(frozen=True)
class Problem:
    """What a filter is given, and how a truth is made.

    Attributes:
        model: The model.
        coarse: The same on a coarser mesh.
        sensors: The sensors.
        prior: The prior, from which each truth starts, with parameters drawn from theirs.
        times: When the sensors are read. The prior holds at time zero.
        radii: The localisation radii that the EnKF tries.
        multilevel: Each multilevel filter's surrogate, members and localisation radius.
        sizes: The EnKF's sizes.
    """

    model: da.Model
    coarse: da.Model
    sensors: da.Sensors
    prior: da.priors.Prior
    times: Sequence[float]
    radii: Sequence[float]
    multilevel: Sequence[tuple[str, str, float]]
    sizes: Sequence[int] = (8, 16, 32, 64, 256)

    def twin(self, seed: int) -> tuple[list[np.ndarray], list[tuple[float, np.ndarray]]]:
        """Return the true states, as columns of a block, and their noisy readings."""
        drawn = da.EnKF(self.model, self.sensors, self.prior, members=2, seed=1000 + seed)
        [start] = drawn.assimilate([(0.0, np.full(self.sensors.size, np.nan))])
        state = start.kept().levels[0].principal.first(1)
        truth = []
        data = []
        rng = np.random.default_rng(seed)
        for before, time in itertools.pairwise([0.0, *self.times]):
            *_, state = self.model.steps(state, self.model.times(before, time))
            exact = self.sensors.observe(state, time)[:, 0]
            truth.append(state[:, 0])
            data.append((time, exact + self.sensors.std * rng.standard_normal(len(exact))))
        return truth, data

    def error(self, estimate: da.Estimate, truth: np.ndarray) -> float:
        """Return the L2 error of the unknown log-coefficient if there is one, or of the state."""
        gap = estimate.kept().levels[0].principal.mean()[:, 0] - truth
        if self.model.parameters:
            gap[self.model.parts[0].rows] = 0.0
        return float(np.sqrt(gap @ (self.model.mass @ gap)))


def _multilevel(
    radius: float, sizes: Sequence[int] = (32, 96, 256)
) -> list[tuple[str, str, float]]:
    """Return multilevel filters that are not tuned: they take the large EnKF's radius."""
    return [*(("coarse mesh", f"8+{size}", radius) for size in sizes), ("basis", "8+128", radius)]


def _tracer(cells: int) -> da.Model:
    square = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    V = fem.functionspace(square, ("Lagrange", 1))
    c = fem.Function(V)
    c_t = fem.Function(V)
    v = ufl.TestFunction(V)
    x, y = ufl.SpatialCoordinate(square)
    stream = ufl.sin(ufl.pi * x) * ufl.sin(ufl.pi * y) / 4
    carried = stream.dx(1) * c.dx(0) - stream.dx(0) * c.dx(1)
    F = c_t * v * dx + (carried * v + 0.002 * dot(grad(c), grad(v))) * dx(degree=3)
    square.topology.create_connectivity(1, 2)
    walls = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(square.topology))
    return da.Model(F, c, c_t, bcs=[fem.dirichletbc(0.0, walls, V)], dt=0.01)


def plume() -> Problem:
    """A tracer in a steady swirl, from a rough start. It is linear."""
    model = _tracer(128)
    points = list(itertools.product(np.linspace(0.13, 0.85, 5), np.linspace(0.17, 0.88, 5)))
    sensors = da.PointSensors(model, points, std=0.005)
    prior = da.priors.InverseLaplacian(model)
    multilevel = [*_multilevel(0.3), ("basis", "24+1000", math.inf)]
    return Problem(
        model, _tracer(32), sensors, prior, 0.1 * np.arange(1, 26), (0.15, 0.3), multilevel
    )


def wake() -> Problem:
    """The cylinder demo on its mesh refined once, with the demo's mesh as the coarse one."""
    model, _ = cylinder.navier_stokes(MPI.COMM_SELF, refinements=1)
    coarse, _ = cylinder.navier_stokes(MPI.COMM_SELF)
    sensors = da.PointSensors(model, cylinder.PROBES, field=ufl.split(model.u)[0], std=0.05)
    prior = da.priors.Samples(model, cylinder.one_cycle(model, spin_up=3.0))
    times = cylinder.WINDOW * np.arange(1, 9)
    return Problem(
        model,
        coarse,
        sensors,
        prior,
        times,
        (0.6,),
        _multilevel(math.inf, (32, 128)),
        sizes=(8, 16, 32, 128),
    )


def block() -> Problem:
    """The reacting block, with 19 cells along an edge."""
    model, coarse = (reaction_diffusion.combustion(MPI.COMM_SELF, cells) for cells in (19, 7))
    sensors, prior = reaction_diffusion.sensors_and_prior(model)
    return Problem(
        model,
        coarse,
        sensors,
        prior,
        reaction_diffusion.WINDOW * np.arange(1, 13),
        (0.4, 0.8),
        _multilevel(0.8),
    )


def conductivity() -> Problem:
    """The tutorial's plate, whose log-conductivity is an unknown field."""
    model, coarse = (tutorial_heat.heat_equation(MPI.COMM_SELF, cells)[0] for cells in (88, 22))
    sensors, prior = tutorial_heat.sensors_and_prior(model)
    return Problem(
        model,
        coarse,
        sensors,
        prior,
        tutorial_heat.WINDOW * np.arange(1, 13),
        (0.25, 0.5),
        _multilevel(0.5),
    )


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "plume": functools.cache(plume),
    "cylinder": functools.cache(wake),
    "block": functools.cache(block),
    "conductivity": functools.cache(conductivity),
}
