"""What every kind of sensor offers, and the kinds that suit any model."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from dolfinx_enkf import checks
from dolfinx_enkf.dynamics import Dynamics, as_points
from dolfinx_enkf.observations.noise import Noise
from dolfinx_enkf.parallel import Array, together
from dolfinx_enkf.pde.member import as_member


class Sensors(ABC):
    """Readings of a model's state, with Gaussian errors. ``a + b`` joins two sets of sensors.

    Attributes:
        size: Number of readings.
        noise: Their errors.
        positions: Where each is taken, shape ``(size, 3)``. NaN is never localised.
        linear: Whether the readings are affine in the state, so that observing a reduced basis
            observes all its members.
        names: A name for each reading, with ``""`` for one that has none, or else ``None``.

    Example:
        >>> both = sensors + da.FormSensors(model, [model.u * ufl.dx], std=0.01)
        >>> both.measure(estimate.mean, np.random.default_rng(0)).shape
        (3,)
    """

    linear = False
    names: tuple[str, ...] | None = None

    def __init__(
        self,
        model: Dynamics,
        size: int,
        std: ArrayLike | None,
        covariance: ArrayLike | None = None,
        positions: ArrayLike | None = None,
    ) -> None:
        self.model = _checked(model)
        self.size = checks.whole("the number of readings", size, 1, checks.MAX_SENSORS)
        self.noise = Noise.checked(self.size, std, covariance)
        self.positions = np.full((self.size, 3), np.nan)
        if positions is not None:
            self.positions = as_points(positions, 1, "positions")
            if len(self.positions) != self.size:
                raise ValueError(f"positions has {len(self.positions)} rows for {size} readings")

    @abstractmethod
    def observe(self, block: Array, time: float) -> Array:
        """Return the readings of a block of states, a column per member, on every rank."""

    def __call__(self, state: Any) -> Array:
        """Return the noise-free readings of one state, on every rank."""
        return self.observe(self.model.unwrap(state)[:, None], 0.0)[:, 0]

    def measure(self, state: Any, rng: np.random.Generator) -> Array:
        """Return readings with noise, for a twin experiment. Seed ``rng`` alike on every rank."""
        if not hasattr(rng, "standard_normal"):
            raise ValueError(
                f"rng must be a NumPy generator, got {rng!r}: make one with "
                "np.random.default_rng(seed), and use it for all the readings"
            )
        return self(state) + self.noise.sample(rng)

    @property
    def std(self) -> Array:
        """The standard deviation of each reading's error."""
        return self.noise.std

    @property
    def matrix(self) -> sparse.csr_array | None:
        """The derivative of the readings by this rank's state rows, if it is a fixed matrix."""
        return None

    def with_noise_times(self, factor: float) -> Self:
        """Return the same sensors with larger or smaller errors."""
        other = copy.copy(self)
        other.noise = Noise(checks.positive("factor", factor) * self.std, self.noise.correlation)
        return other

    def __len__(self) -> int:
        return self.size

    def __add__(self, other: "Sensors") -> "Sensors":
        return _Joined(self, other) if isinstance(other, Sensors) else NotImplemented


class _Joined(Sensors):
    def __init__(self, first: Sensors, second: Sensors) -> None:
        if first.model is not second.model:
            raise ValueError("sensors can be joined only if they were built on the same model")
        super().__init__(first.model, first.size + second.size, 1.0)
        self._both = first, second
        self.noise = first.noise.joined(second.noise)
        self.positions = np.vstack([first.positions, second.positions])
        self.linear = first.linear and second.linear
        if first.names is not None or second.names is not None:
            self.names = tuple(
                name for part in self._both for name in part.names or [""] * part.size
            )

    def observe(self, block: Array, time: float) -> Array:
        return np.vstack([sensors.observe(block, time) for sensors in self._both])

    def __call__(self, state: Any) -> Array:
        return np.concatenate([sensors(state) for sensors in self._both])

    @property
    def matrix(self) -> sparse.csr_array | None:
        matrices = [sensors.matrix for sensors in self._both]
        return None if any(m is None for m in matrices) else sparse.vstack(matrices, format="csr")


class MatrixSensors(Sensors):
    """Linear readings ``matrix @ x`` of a NumPy model's state.

    Args:
        model: The model.
        matrix: Dense or sparse, with a row per reading.
        std: The noise level: a number, or one per reading.
        covariance: The errors' covariance matrix, in place of ``std``.
        positions: Where each reading is taken, for localisation.

    Example:
        >>> still = da.ArrayModel(lambda x, t, dt: x, 3, dt=1.0)
        >>> da.MatrixSensors(still, [[1, 1, 0]], std=0.1)(np.array([1.0, 2.0, 4.0]))
        array([3.])
    """

    linear = True

    def __init__(
        self,
        model: Dynamics,
        matrix: Any,
        *,
        std: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
        positions: ArrayLike | None = None,
    ) -> None:
        if _checked(model).comm.size > 1:
            raise ValueError("MatrixSensors need a state that is whole on each rank")
        self._matrix = sparse.csr_array(matrix, dtype=float)
        if self._matrix.shape[1:] != (model.size,) or not np.isfinite(self._matrix.data).all():
            raise ValueError(f"matrix must be finite, with {model.size} columns")
        super().__init__(model, self._matrix.shape[0], std, covariance, positions)

    def observe(self, block: Array, time: float) -> Array:
        return np.asarray(self._matrix @ block)

    @property
    def matrix(self) -> sparse.csr_array:
        return self._matrix


class FunctionSensors(Sensors):
    """Readings that any Python function computes, one member at a time.

    Args:
        model: The model.
        function: Takes a state, as the model's ``fem.Function`` or array, and returns the
            readings. On a distributed mesh it must return them on every rank. Meanwhile the
            parameters' coefficients hold that member's values, and the data are at its time.
        size: Number of readings.
        std: The noise level: a number, or one per reading.
        covariance: The errors' covariance matrix, in place of ``std``.
        positions: Where each reading is taken, for localisation.

    Example:
        >>> peak = da.FunctionSensors(model, lambda u: u.x.array.max(), 1, std=0.05)
    """

    def __init__(
        self,
        model: Dynamics,
        function: Callable[[Any], ArrayLike],
        size: int,
        *,
        std: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
        positions: ArrayLike | None = None,
    ) -> None:
        if not callable(function):
            raise ValueError("function must take a state and return its readings")
        super().__init__(model, size, std, covariance, positions)
        self._function = function

    def observe(self, block: Array, time: float) -> Array:
        readings = np.empty((self.size, block.shape[1]))
        for column, output in enumerate(self.model.outputs(block, time).T):
            with as_member(self.model, output, time) as state:
                readings[:, column] = self(state)
        return readings

    def __call__(self, state: Any) -> Array:
        with together(self.model.comm):
            readings = np.ravel(np.asarray(self._function(state), dtype=float))
            if len(readings) != self.size:
                raise ValueError(f"the function gave {len(readings)} readings, not {self.size}")
        return readings


def _checked(model: object) -> Dynamics:
    if not isinstance(model, Dynamics):
        raise ValueError("the first argument of sensors must be the model")
    return model
