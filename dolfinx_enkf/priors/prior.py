"""What a filter needs from a prior."""

import numbers
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.parallel import Array
from dolfinx_enkf.pde.model import Model
from dolfinx_enkf.priors.random_field import RandomField

type Generators = Sequence[np.random.Generator]


class Prior(ABC):
    """A distribution of states. Unknown parameters bring their own, which is independent of it.

    Args:
        model: The model.
        mean: A state, a number, or ``None`` for zero.

    Attributes:
        mean: The mean, as a column of a block.
        has_covariance: Whether :meth:`covariance` is implemented.
    """

    has_covariance = False

    def __init__(self, model: Dynamics, mean: Any = None) -> None:
        if not isinstance(model, Dynamics):
            raise ValueError("the first argument of a prior must be the model")
        self.model = model
        if mean is None or isinstance(mean, numbers.Real):
            zero = model.wrap(np.zeros(model.output_size))
            self.mean = model.unwrap(zero).copy()
            self.mean[model.state_rows] = float(mean or 0.0)
        else:
            self.mean = model.unwrap(mean).copy()
        if model.comm.allreduce(not np.isfinite(self.mean).all()):
            raise ValueError("the prior's mean holds NaN or infinite values")

    @abstractmethod
    def deviations(self, rngs: Generators) -> Array:
        """Return one draw, less the mean, for each generator. Parameter rows are zero."""

    def covariance(self, block: Array) -> Array:
        """Multiply a block by the covariance matrix."""
        raise NotImplementedError

    def static(self) -> "Prior":
        """Return the distribution of the errors that an ensemble may have missed."""
        return self


class ParameterNoise:
    """Draws for a model's unknown parameters, on the scale of their priors or their drift."""

    def __init__(self, model: Dynamics) -> None:
        self._parameters = model.parameters if isinstance(model, Model) else ()
        self._rows = model.layout.slices[1:] if isinstance(model, Model) else []
        self._fields = {}
        for number, parameter in enumerate(self._parameters):
            if parameter.is_field:
                space = parameter.coefficient.function_space
                free = np.zeros(len(parameter.coefficient.x.array), dtype=bool)
                self._fields[number] = RandomField(space, free, parameter.length)
        self.stds = [parameter.std for parameter in self._parameters]
        self.drifts = [parameter.drift for parameter in self._parameters]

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
