"""Draws for the unknown parameters, which bring their own priors."""

import copy
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.parallel import Array
from dolfinx_enkf.priors.prior import Generators
from dolfinx_enkf.priors.random_field import RandomField


class ParameterNoise:
    """Draws for a model's unknown parameters, on the scale of their priors or their drift."""

    def __init__(self, model: Dynamics) -> None:
        layout = model.on_mesh and model.on_mesh.layout
        self._parameters = layout.parameters if layout else []
        self._rows = layout.slices[layout.levels :] if layout else []
        self._fields = {}
        for number, parameter in enumerate(self._parameters):
            if parameter.is_field:
                space = parameter.coefficient.function_space
                free = np.zeros(len(parameter.coefficient.x.array), dtype=bool)
                self._fields[number] = RandomField(
                    space, free, parameter.length, direct=model.factorises
                )
        self.stds = [parameter.std for parameter in self._parameters]
        self.drifts = [parameter.drift for parameter in self._parameters]

    @staticmethod
    def variances(model: Dynamics) -> Array:
        """Return the square of ``std`` on each parameter's rows, and zero on the others."""
        variances = np.zeros(model.size)
        if layout := model.on_mesh and model.on_mesh.layout:
            for one, rows in zip(layout.parameters, layout.slices[layout.levels :], strict=True):
                variances[rows] = one.std**2
        return variances

    @property
    def drifting(self) -> list[str]:
        """The names of the parameters that drift."""
        return [parameter.name for parameter in self._parameters if parameter.drift]

    def scaled(self, factors: ArrayLike) -> "ParameterNoise":
        """Return a copy with a factor on all drifts, or one for each of :attr:`drifting`."""
        drifts = np.array(self.drifts, dtype=float)
        drifts[np.flatnonzero([parameter.drift for parameter in self._parameters])] *= factors
        other = copy.copy(self)
        other.drifts = drifts.tolist()
        return other

    def add(self, block: Array, rngs: Generators, scales: Sequence[float]) -> Array:
        """Add a draw to each column, in place, with one standard deviation for each parameter."""
        for number, (parameter, scale) in enumerate(zip(self._parameters, scales, strict=True)):
            rows = block[self._rows[number]]
            if scale and parameter.is_field:
                rows += scale * self._fields[number].sample(rngs)
            elif scale:
                size = np.size(parameter.coefficient.value)
                draws = np.reshape([rng.standard_normal(size) for rng in rngs], (-1, size))
                rows += scale * draws.T[: len(rows)]  # one rank of the group owns all the rows
        return block
