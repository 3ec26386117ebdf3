"""What a filter needs from a prior."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.parallel import Array
from dolfinx_enkf.priors.mean import mean_column

type Generators = Sequence[np.random.Generator]


class Prior(ABC):
    """A distribution of states. Unknown parameters bring their own, which is independent of it.

    Args:
        model: The model.
        mean: A state, a number, or ``None`` for zero. On a mesh, also a function of coordinates.

    Attributes:
        mean: The mean, as a column of a block.
        has_covariance: Whether :meth:`covariance` is implemented.

    Example:
        >>> class Shift(da.priors.Prior):
        ...     def deviations(self, rngs):
        ...         return np.outer(np.ones(self.model.size), [rng.normal() for rng in rngs])
        >>> *_, last = da.EnKF(model, sensors, Shift(model), members=8).assimilate(observations)
    """

    has_covariance = False

    def __init__(self, model: Dynamics, mean: Any = None) -> None:
        if not isinstance(model, Dynamics):
            raise ValueError("the first argument of a prior must be the model")
        self.model = model
        self.mean = mean_column(model, mean)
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


class Known(Prior):
    """A state with no uncertainty, for a problem whose parameters or model noise have it all.

    Args:
        model: The model.
        mean: The state, as for :class:`Prior`.

    Example:
        >>> cold = da.priors.Known(model, 273.15)
    """

    has_covariance = True

    def deviations(self, rngs: Generators) -> Array:
        return np.zeros((self.model.size, len(rngs)))

    def covariance(self, block: Array) -> Array:
        return np.zeros(block.shape)
