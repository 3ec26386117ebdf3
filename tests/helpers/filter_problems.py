"""Small problems and dense formulas that the tests of the filters share."""

import contextlib
import itertools
import re
import warnings

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_enkf as da


def ring(size=24, sensors=6, *, std=0.1, covariance=None, step=None):
    """Return a NumPy model of advection and diffusion on a ring, with sensors and a prior."""

    def advect(x, t, dt):
        behind, ahead = np.roll(x, 1, axis=0), np.roll(x, -1, axis=0)
        return x + dt * (0.5 * (behind - x) + 0.2 * (behind - 2 * x + ahead))

    model = da.ArrayModel(step or advect, size, dt=0.5, positions=np.arange(size))
    places = (np.arange(sensors) + 0.3) * size / sensors
    matrix = np.exp(-(_around(places, np.arange(size), size) ** 2))
    noise = {"std": std} if covariance is None else {"covariance": covariance}
    distances = _around(np.arange(size), np.arange(size), size)
    prior = da.priors.Gaussian(model, mean=1.0, covariance=np.exp(-distances / 6))
    return model, da.MatrixSensors(model, matrix, positions=places, **noise), prior


def _around(here, there, period):
    gap = np.abs(np.subtract.outer(here, there))
    return np.minimum(gap, period - gap)


def heat(comm, cells=8):
    """Return a nonlinear heat equation on the unit square, with sensors and a prior."""
    space = fem.functionspace(mesh.create_unit_square(comm, cells, cells), ("Lagrange", 1))
    u, u_t, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
    form = (u_t + u**3 - u) * v * ufl.dx + 0.01 * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    model = da.Model(form, u, u_t, bcs=[], dt=0.05)
    # The points are vertices, so some lie on the boundaries between ranks.
    points = [(x, y) for x in (0.25, 0.5, 0.75) for y in (0.25, 0.5, 0.75)]
    sensors = da.PointSensors(model, points, std=0.05)
    return model, sensors, da.priors.InverseLaplacian(model, scale=0.3)


def twin(problem, times, seed=0):
    """Return true states, the first drawn from the prior, and their noisy readings."""
    model, sensors, prior = problem
    draw = prior.mean + prior.deviations([np.random.default_rng([seed, 1])])[:, 0]
    truths, rng = [model.wrap(draw)], np.random.default_rng([seed, 2])
    for start, end in itertools.pairwise(times):
        truths.append(model.advance(truths[-1], start, end))
    return truths, [(t, sensors.measure(x, rng)) for t, x in zip(times, truths, strict=True)]


def members(ensemble):
    """Return all of an ensemble's states, on every rank."""
    return ensemble.groups.gather(ensemble.lift(ensemble.values))


def principal(estimate):
    """Return the full-order members behind an estimate."""
    return members(estimate.state.levels[0].principal)


def cross(a, b):
    """Return the unbiased sample covariance between two blocks of members."""
    a, b = (x - x.mean(axis=1, keepdims=True) for x in (a, b))
    return a @ b.T / (a.shape[1] - 1)


class Spy(da.Inflation):
    """An inflation that changes nothing, and keeps each analysis."""

    def __init__(self):
        self.seen = []

    def __call__(self, analysis):
        self.seen.append(analysis)


@contextlib.contextmanager
def warns(category, match, count=1):
    """Expect ``count`` such warnings on the first rank, and none on the others."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    caught = [one for one in caught if issubclass(one.category, category)]
    assert len(caught) == (count if MPI.COMM_WORLD.rank == 0 else 0)
    for one in caught:
        # Raising it would hold the test's objects in a cycle, and so free them on one rank late.
        assert re.search(match, str(one.message)), one.message
