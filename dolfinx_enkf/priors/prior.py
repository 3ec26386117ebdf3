"""What a filter needs from a prior."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from dolfinx_enkf import checks
from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.parallel import Array
from dolfinx_enkf.priors.mean import mean_column

type Generators = Sequence[np.random.Generator]


class Prior(ABC):
    """A distribution of states. Unknown parameters bring their own, which is independent of it.

    ``a + b`` is the distribution of the sum of independent draws, and ``2 * a`` doubles them.

    Args:
        model: The model.
        mean: A state, a number, or ``None`` for zero. On a mesh, also a function of coordinates.

    Attributes:
        mean: The mean, with an entry for each row of a block.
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

    @property
    def terms(self) -> list["Prior"]:
        """The priors that this one is the sum of."""
        return [self]

    def __add__(self, other: "Prior") -> "Prior":
        if not isinstance(other, Prior):
            return NotImplemented
        if other.model is not self.model:
            raise ValueError("priors can be added only if they were built on the same model")
        return _Sum([(1.0, term) for term in (*self.terms, *other.terms)])

    def __rmul__(self, factor: float) -> "Prior":
        return _Sum([(checks.finite("the factor on a prior", factor), term) for term in self.terms])

    __mul__ = __rmul__


class _Sum(Prior):
    def __init__(self, terms: Sequence[tuple[float, Prior]]) -> None:
        super().__init__(terms[0][1].model)
        self._terms = terms
        rows = [part.rows for part in self.model.parts if not part.is_parameter]
        own = np.concatenate(rows)
        self.mean = terms[0][1].mean.copy()  # the parameters keep their first guess
        self.mean[own] = sum(factor * term.mean[own] for factor, term in terms)
        self.has_covariance = all(term.has_covariance for _, term in terms)

    @property
    def terms(self) -> list[Prior]:
        return [term if factor == 1 else _Sum([(factor, term)]) for factor, term in self._terms]

    def deviations(self, rngs: Generators) -> Array:
        return np.sum([factor * term.deviations(rngs) for factor, term in self._terms], axis=0)

    def covariance(self, block: Array) -> Array:
        return np.sum([factor**2 * term.covariance(block) for factor, term in self._terms], axis=0)

    def static(self) -> Prior:
        return _Sum([(factor, term.static()) for factor, term in self._terms])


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
