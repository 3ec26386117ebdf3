"""Heat flow around a borehole, in three dimensions and SI units, with an unknown conductivity.

    c T_t - ∇·(k ∇T) = q

The ground is a cube of 20 m whose surface keeps its temperature. The mesh is finest at the
borehole and at the surface. Five cables carry twenty sensors each. A window is three steps of
backward Euler. With two dimensions, the problem is a vertical section.
"""

import functools
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dot, dx, grad

import dolfinx_enkf as da
from dolfinx_enkf.priors.parameters import ParameterNoise

SIDE = 20.0  # m
CAPACITY = 2.2e6  # J/(m³ K)
CONDUCTIVITY = 2.5  # W/(m K)
SURFACE = 283.0  # K
HEATING = 20.0  # W/m³, on the borehole's axis
STEP = 10 * 86400.0  # s
WINDOW = 3 * STEP
CABLES = [(1.0, 0.0), (-2.0, 1.0), (0.5, -3.0), (4.0, 4.0), (-5.0, -4.0)]  # m from the borehole


def graded_ground(comm: MPI.Intracomm, cells: int, dimension: int = 3) -> mesh.Mesh:
    """Return a mesh whose last coordinate is the depth. Its cells' widths differ sixfold."""
    create = mesh.create_unit_cube if dimension == 3 else mesh.create_unit_square
    ground = create(comm, *[cells] * dimension)
    across, depth = np.hsplit(ground.geometry.x[:, :dimension], [dimension - 1])
    across[:] = SIDE / 2 * np.sinh(2.5 * (2 * across - 1)) / np.sinh(2.5)
    depth[:] = SIDE * np.sinh(1.5 * depth) / np.sinh(1.5)
    return ground


def draws(prior: da.priors.Prior, count: int, seed: int = 0) -> np.ndarray:
    """Return a block of members, with their parameters, as a filter would draw them."""
    rngs = [np.random.default_rng([seed, member]) for member in range(count)]
    noise = ParameterNoise(prior.model)
    block = noise.add(prior.mean[:, None] + prior.deviations(rngs), rngs, noise.stds)
    return prior.model.constrain(block, 0.0)


class GroundHeat:
    """The model, with its sensors, prior and times.

    Args:
        cells: Along each edge. 24 give 15,625 nodes, and 44 give 91,125.
        dimension: 3 or 2.
        spread: Of the conductivity's logarithm. With zero, the conductivity is known.
        comm: The ranks that share the mesh.
        options: Further keywords of the model.
    """

    def __init__(
        self,
        cells: int = 24,
        dimension: int = 3,
        spread: float = 0.5,
        comm: MPI.Intracomm = MPI.COMM_SELF,
        **options: Any,
    ) -> None:
        self.dimension = dimension
        ground = graded_ground(comm, cells, dimension)
        self.space = V = fem.functionspace(ground, ("Lagrange", 1))
        T, T_t, v = fem.Function(V, name="T"), fem.Function(V), ufl.TestFunction(V)
        self.conductivity = k = fem.Function(V)
        k.x.array[:] = CONDUCTIVITY
        self.heating = q = fem.Function(V)
        last = dimension - 1
        q.interpolate(
            lambda x: HEATING * np.exp(-(x[:last] ** 2).sum(axis=0) - (x[last] / 14) ** 8)
        )
        top = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[last], 0))
        self.bcs = [fem.dirichletbc(SURFACE, top, V)]
        F = CAPACITY * T_t * v * dx + k * dot(grad(T), grad(v)) * dx - q * v * dx
        unknown = []
        if spread:
            unknown.append(da.Parameter(k, name="k", std=spread, positive=True, length=5.0))
        self.model = da.Model(
            F, T, T_t, bcs=self.bcs, dt=STEP, theta=1.0, parameters=unknown, **options
        )

    @functools.cached_property
    def sensors(self) -> da.PointSensors:
        """A hundred thermometers, each good to 0.01 K."""
        depths = np.linspace(0.75, 15.0, 20)
        points = [(*cable[: self.dimension - 1], z) for cable in CABLES for z in depths]
        return da.PointSensors(self.model, points, std=0.01)

    @functools.cached_property
    def prior(self) -> da.priors.Matern:
        """The surface's temperature, to within 0.5 K."""
        return da.priors.Matern(self.model, mean=SURFACE, std=0.5, length=8.0)

    @staticmethod
    def times(windows: int) -> np.ndarray:
        """Return the times of the readings, from zero on."""
        return WINDOW * np.arange(windows + 1)

    def members(self, count: int, seed: int = 0) -> np.ndarray:
        """Return a block of draws from the prior."""
        return draws(self.prior, count, seed)

    def twin(self, windows: int, seed: int = 1) -> tuple[np.ndarray, list[tuple[float, Any]]]:
        """Return a true state for each time, as the columns of a block, and their readings."""
        model, times = self.model, self.times(windows)
        states = [self.members(1, seed)]
        for start in times[:-1]:
            *_, state = model.steps(states[-1], model.times(start, start + WINDOW))
            states.append(state)
        rng = np.random.default_rng(seed)
        readings = [
            (time, self.sensors.measure(model.wrap(model.outputs(state, time)[:, 0]), rng))
            for time, state in zip(times, states, strict=True)
        ]
        return np.hstack(states), readings
