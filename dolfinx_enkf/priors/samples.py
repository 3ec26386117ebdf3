"""A prior made of stored states."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.parallel import Array, total
from dolfinx_enkf.pde.kernels.tabulate import bounding_box
from dolfinx_enkf.priors.gaussian import Gaussian, InverseLaplacian
from dolfinx_enkf.priors.prior import Generators, Prior


class Samples(Prior):
    """Draws at random, with replacement, from given states.

    With states from a long run, this is the paper's invariant measure.

    Args:
        model: The model.
        functions: The states. They are copied as they come.

    Example:
        >>> states = [model.advance(estimate.mean, 0.0, time) for time in (0.1, 0.5, 1.0)]
        >>> climate = da.priors.Samples(model, states)
    """

    def __init__(self, model: Dynamics, functions: Iterable[Any]) -> None:
        super().__init__(model)
        columns = [model.unwrap(function).copy() for function in functions]
        if not columns:
            raise ValueError("Samples needs at least one state")
        self._deviations = np.stack(columns, axis=1)
        if model.comm.allreduce(not np.isfinite(self._deviations).all()):
            raise ValueError("the given states hold NaN or infinite values")
        self.mean = self._deviations.mean(axis=1)
        self._deviations -= self.mean[:, None]

    def deviations(self, rngs: Generators) -> Array:
        return self._deviations[:, [int(rng.integers(self._deviations.shape[1])) for rng in rngs]]

    def static(self) -> Prior:
        """Return a rough field, since the truth need not lie in the span of the samples."""
        model = self.model
        squares = (self._deviations**2).mean(axis=1)
        if model.on_mesh is None:
            return Gaussian(model, std=_sizes(squares, self.mean**2))
        structure = model.on_mesh.structure
        rows = model.on_mesh.layout.rows[0]
        field = structure.field_of_row[rows]
        count = len(structure.differential)
        weights = squares[: len(rows)], self.mean[: len(rows)] ** 2, None
        sums = total(model.comm, [np.bincount(field, w, count) for w in weights])
        mesh = model.on_mesh.space.mesh
        side = np.ptp(bounding_box(mesh), axis=0).max()
        sizes = _sizes(*(sums[:2] / np.maximum(sums[2], 1)))
        return InverseLaplacian(model, scale=list(sizes * side ** (mesh.topology.dim / 2 - 1)))


def _sizes(variances: Array, squared_means: Array) -> Array:
    """Return each field's spread. If no field has any, their own sizes are all that has a unit."""
    for squares in (variances, squared_means):
        if squares.any():
            return np.sqrt(squares)
    return np.ones(len(variances))
