"""What every kind of sensor offers, and the kinds that suit any model."""

import copy
import functools
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from dolfinx_enkf import checks
from dolfinx_enkf.dynamics import Dynamics, as_points
from dolfinx_enkf.observations.noise import Noise
from dolfinx_enkf.parallel import Array, together, warn
from dolfinx_enkf.pde.member import as_member
from dolfinx_enkf.pde.stepping.reach import Reach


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
    over: Array | float = (
        0.0  # the span before its time, within one window, that a reading averages
    )
    _unscaled: "tuple[Sensors, float] | None" = None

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

    def at_time(self, time: float) -> "Sensors":
        """Return the sensors as they stand at a time.

        A subclass writes this if they move, or if their noise changes. The result has as many
        readings, in the same order.
        """
        return self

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
        source, earlier = self._unscaled or (self, 1.0)
        other._unscaled = source, earlier * factor
        return other

    def __len__(self) -> int:
        return self.size

    def __add__(self, other: "Sensors") -> "Sensors":
        return _Joined([self, other]) if isinstance(other, Sensors) else NotImplemented


def sensors_at(sensors: Sensors, time: float) -> Sensors:
    """Return :meth:`Sensors.at_time`, checked, and with any factor that was put on the noise."""
    source, factor = sensors._unscaled or (sensors, 1.0)
    then = source.at_time(time)
    if then is source:
        return sensors
    if not (isinstance(then, Sensors) and (then.size, then.model) == (source.size, source.model)):
        raise ValueError(f"at_time must return {source.size} sensor(s) on the same model")
    return then if factor == 1 else then.with_noise_times(factor)


def matrix_of(sensors: Sensors) -> sparse.csr_array | None:
    """Return ``sensors.matrix``, unless a subclass has replaced the ``observe`` it describes."""
    return sensors.matrix if _describes_observe(type(sensors), "matrix") else None


def is_linear(sensors: Sensors) -> bool:
    """The same for ``sensors.linear``."""
    return sensors.linear and _describes_observe(type(sensors), "linear")


def _describes_observe(kind: type, name: str) -> bool:
    """Tell whether an attribute was given no earlier than the ``observe`` that is in force."""
    writers = [k for k in kind.__mro__ if "observe" in vars(k) and k is not Sensors]
    later = kind.__mro__[: kind.__mro__.index(writers[0]) + 1]
    return len(writers) == 1 or any(name in vars(k) for k in later)


def joined(parts: Sequence[Sensors]) -> Sensors:
    """Return the sensors that give the readings of several, one after another."""
    return parts[0] if len(parts) == 1 else _Joined(parts)


class _Joined(Sensors):
    def __init__(self, parts: Sequence[Sensors]) -> None:
        if any(part.model is not parts[0].model for part in parts):
            raise ValueError("sensors can be joined only if they were built on the same model")
        super().__init__(parts[0].model, sum(part.size for part in parts), 1.0)
        self._parts = parts
        self.noise = functools.reduce(Noise.joined, (part.noise for part in parts))
        self.positions = np.vstack([part.positions for part in parts])
        self.linear = all(map(is_linear, parts))
        self.over = np.concatenate([np.broadcast_to(part.over, part.size) for part in parts])
        if any(part.names is not None for part in parts):
            self.names = tuple(name for part in parts for name in part.names or [""] * part.size)

    def observe(self, block: Array, time: float) -> Array:
        return np.vstack([sensors.observe(block, time) for sensors in self._parts])

    def at_time(self, time: float) -> Sensors:
        parts = [sensors_at(part, time) for part in self._parts]
        return self if all(map(operator.is_, parts, self._parts)) else _Joined(parts)

    def __call__(self, state: Any) -> Array:
        return np.concatenate([sensors(state) for sensors in self._parts])

    @property
    def matrix(self) -> sparse.csr_array | None:
        matrices = list(map(matrix_of, self._parts))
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
        self._unchecked = model.on_mesh is not None

    def observe(self, block: Array, time: float) -> Array:
        readings = np.empty((self.size, block.shape[1]))
        outputs = self.model.outputs(block, time).T
        for column, output in enumerate(outputs):
            with as_member(self.model, output, time) as state:
                readings[:, column] = self(state)
        if self._unchecked and len(outputs) > 1:
            self._check_reads_argument(outputs[0], outputs[1], time)
        return readings

    def _check_reads_argument(self, first: Array, second: Array, time: float) -> None:
        """Warn of a function that assembles a form in the model's ``u``, which holds no member."""
        model = self.model
        assert model.on_mesh is not None
        rows = model.output_rows[model.state_rows]
        if not model.comm.allreduce(bool((first[rows] != second[rows]).any())):
            return
        self._unchecked = False
        reach = Reach(self._function)
        given = model.on_mesh.functions.given
        if not model.comm.allreduce(any(reach.readers(u) for u in given)):
            return
        with as_member(model, first, time) as state:
            one = self(state)
            held = [u.x.array.copy() for u in given]
            same = np.array_equal(one, self(model.wrap(second)))
        untouched = all(np.array_equal(x, u.x.array) for x, u in zip(held, given, strict=True))
        if not model.comm.allreduce(not (same and untouched)):
            message = (
                "a function of the state reads the model's own u, which holds no member, and not "
                "its argument. Copy the argument into u first, or give the form itself"
            )
            warn(model.comm, message, UserWarning)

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
