"""The small protocol between a model and the filters."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from dolfinx_enkf import checks
from dolfinx_enkf.errors import ConvergenceError
from dolfinx_enkf.parallel import Array, Halo, Indices, local_numbering
from dolfinx_enkf.parts import Part

if TYPE_CHECKING:
    from dolfinx_enkf.pde.discretisation import Discretisation
    from dolfinx_enkf.pde.weak_form import WeakForm

_OFF_STEP = 1e-4  # of a step, by which a time may miss a whole number of them: files round times


class Dynamics(ABC):
    """What a filter needs from a model.

    A subclass sets ``size`` and ``dt`` and writes :meth:`steps`. The other methods have defaults
    that suit a plain vector of unknowns on one rank.

    Attributes:
        size: Rows of a state on this rank.
        dt: The longest time step. It is infinite if the state follows from the parameters alone.
        comm: The ranks that share one state.
        on_mesh: The spaces and fields, for point sensors, field priors and ParaView, if it has any.
        weak_form: The equations, for a Galerkin model, if it has any.

    Example:
        >>> class Decay(da.Dynamics):
        ...     size = 2
        ...     dt = 0.5
        ...
        ...     def steps(self, block, times):
        ...         for time in times[1:]:
        ...             yield block * np.exp(times[0] - time)
        >>> [block.round(2).tolist() for block in Decay().steps(np.ones((2, 1)), [0.0, 1.0])]
        [[[0.37], [0.37]]]
    """

    size: int
    dt: float
    comm: MPI.Intracomm = MPI.COMM_SELF
    on_mesh: "Discretisation | None" = None
    weak_form: "WeakForm | None" = None

    @abstractmethod
    def steps(self, block: Array, times: Array) -> Iterator[Array]:
        """Advance the columns of ``block`` from ``times[0]``, yielding them at each later time.

        A member that fails is NaN from then on. ``block`` is left as it is.
        """

    @property
    def why_failed(self) -> str | None:
        """The likely cause of the last member's failure, if the model has found one."""
        return None

    @property
    def factorises(self) -> bool:
        """Whether matrices of the state's size may be factorised. If not, priors iterate too."""
        return self.weak_form is None or self.weak_form.options.direct

    @property
    def sets_own_boundary(self) -> bool:
        """Whether its steps set boundary values that :meth:`offset` does not know."""
        return self.on_mesh is not None and self.weak_form is None

    def starts_at(self, time: float) -> None:  # noqa: B027
        """Note that a run starts at ``time``, so that its data may be undefined before."""

    def agree_on_method(self, comm: MPI.Intracomm) -> None:  # noqa: B027
        """Make the copies of this model on all ranks of ``comm`` compute in the same way."""

    def times(self, start: float, end: float) -> Array:
        """Cut ``[start, end]`` into the fewest equal steps that are no longer than ``dt``."""
        if end < start:
            raise ValueError(
                f"time goes backwards, from {checks.time_text(start, end)} to "
                f"{checks.time_text(end, start)}"
            )
        if self.dt == math.inf:  # one solve, even if no time passes
            return np.array([start, end])
        slack = 1e-9 + 4 * math.ulp(max(abs(start), abs(end))) / self.dt
        count = (end - start) / self.dt - slack
        if count > checks.MAX_STEPS:
            raise ValueError(
                f"going from time {checks.time_text(start)} to {checks.time_text(end)} takes "
                f"{count:.3g} steps of dt={self.dt:g}, and the limit is {checks.MAX_STEPS:,}: "
                "are times and dt in the same unit?"
            )
        return np.linspace(start, end, max(math.ceil(count), int(end > start)) + 1)

    def constrain(self, block: Array, time: float) -> Array:
        """Return the nearest states that meet the boundary conditions and constraints."""
        return block

    def constrain_changes(self, block: Array) -> Array:
        """Return the nearest changes of state that keep the conditions and constraints."""
        return block

    def offset(self, time: float) -> Array:
        """Return a column that meets the conditions. Reduced states are measured from it."""
        return self.constrain(np.zeros((self.size, 1)), time)

    def offsets(self, times: Array) -> list[Array]:
        """Return the offset at each time."""
        return [self.offset(time) for time in times]

    @property
    def parts(self) -> Sequence[Part]:
        """The state's rows, divided by their units."""
        return [Part("state", np.arange(self.size))]

    @property
    def mass(self) -> sparse.csr_array:
        """Matrix of the norm in which spread is reported, with local rows and global columns."""
        return sparse.eye_array(self.size, format="csr")

    @property
    def inner_product(self) -> sparse.csr_array:
        """Matrix of the inner product in which bases are orthonormal, laid out as ``mass``."""
        return self.mass

    @property
    def labels(self) -> Indices:
        """A number for each row that does not depend on the partition."""
        return np.arange(self.size)

    @property
    def positions(self) -> Array:
        """Where each row lives, shape ``(size, 3)``. NaN marks a row that is everywhere."""
        raise ValueError("localisation needs the positions of the model's unknowns")

    def outputs(self, block: Array, time: float) -> Array:
        """Return all that the user sees of these states, which may include derived rows."""
        return block

    @property
    def output_rows(self) -> Indices:
        """The row of :meth:`outputs` that holds each row of the state."""
        return np.arange(self.size)

    @property
    def output_size(self) -> int:
        """Rows of :meth:`outputs` on this rank."""
        return self.size

    @property
    def state_rows(self) -> Indices:
        """The rows that count in the norm, which are neither parameters nor auxiliary."""
        return np.concatenate([part.rows for part in self.parts if part.kind == "state"])

    def wrap(self, output: Array) -> Any:
        """Turn one column of :meth:`outputs` into the user's type of state."""
        return output.copy()

    def unwrap(self, state: Any) -> Array:
        """Turn the user's type of state into a column of a block."""
        values = np.asarray(state, dtype=float)
        if values.shape != (self.size,):
            raise ValueError(f"a state must have shape ({self.size},), got {values.shape}")
        return values

    def norm(self, state: Any) -> float:
        """Return the norm in which spread is reported, leaving out parameters.

        It is the L2 norm of the differential fields, or the Euclidean norm of a plain vector.
        """
        matrix, halo = self._local_mass
        values = np.zeros((halo.size, 1))
        values[self.state_rows, 0] = self.unwrap(state)[self.state_rows]
        image = matrix @ halo.forward(values)[:, 0]
        return math.sqrt(self.comm.allreduce(float(values[: self.size, 0] @ image)))

    @functools.cached_property
    def _local_mass(self) -> tuple[sparse.csr_array, Halo]:
        """The rows of :attr:`mass`, with columns for this rank's rows and their neighbours."""
        mass = self.mass
        halo, columns = local_numbering(self.comm, self.size, mass.indices)
        return sparse.csr_array((mass.data, columns, mass.indptr), (self.size, halo.size)), halo

    def parameter_moments(self, mean: Array, variance: Array) -> dict[str, tuple[Any, Any]]:
        """Return each unknown parameter's mean and standard deviation, by name."""
        return {}


class ArrayModel(Dynamics):
    """A model written in NumPy.

    Args:
        step: ``step(x, t, dt)`` returns the states a step later. ``x`` has a column per member.
        size: Number of unknowns.
        dt: The longest time step.
        positions: A coordinate or a point for each unknown, if the filter is to be localised.

    Example:
        >>> halving = da.ArrayModel(lambda x, t, dt: x / 2, 3, dt=1.0)
        >>> halving.advance(np.ones(3), 0.0, 2.0)
        array([0.25, 0.25, 0.25])
    """

    def __init__(
        self,
        step: Callable[[Array, float, float], Array],
        size: int,
        *,
        dt: float,
        positions: ArrayLike | None = None,
    ) -> None:
        if not callable(step):
            raise ValueError("step must be a function step(x, t, dt)")
        self._step = step
        self.size = checks.whole("size", size, 1)
        self.dt = checks.positive("dt", dt)
        self._positions = None if positions is None else as_points(positions, 1, "positions")
        if self._positions is not None and len(self._positions) != self.size:
            raise ValueError(f"positions has {len(self._positions)} entries for {size} unknowns")

    def steps(self, block: Array, times: Array) -> Iterator[Array]:
        for start, end in pairwise(times):
            if block.shape[1]:
                with np.errstate(all="ignore"):  # the filter reports members that blow up
                    new = np.asarray(self._step(block.copy(), start, end - start), dtype=float)
                if new.shape != block.shape:
                    raise ValueError(f"step returned shape {new.shape}, expected {block.shape}")
                lost = ~(np.isfinite(block) & np.isfinite(new)).all(axis=0)
                block = np.where(lost, np.nan, new)  # a copy, since step may reuse its array
            yield block

    def advance(self, x0: ArrayLike, t0: float, t1: float) -> Array:
        """Return the state at ``t1`` that starts from ``x0`` at ``t0``."""
        return advance_one(self, self.unwrap(x0), t0, t1)[:, 0].copy()

    @property
    def positions(self) -> Array:
        return super().positions if self._positions is None else self._positions


def whole_steps(start: float, end: float, dt: float, remedy: str = "") -> Array:
    """Cut ``[start, end]`` into steps of exactly ``dt``, or raise a ``ValueError``."""
    count = (end - start) / dt
    if abs(count - round(count)) > _OFF_STEP + 4 * math.ulp(max(abs(start), abs(end))) / dt:
        raise ValueError(
            f"from time {checks.time_text(start)} to {checks.time_text(end)} is {count:.6g} "
            f"steps, and this form takes only whole steps of dt={dt:g}. Move the times to the "
            f"nearest step, choose a dt that divides their gaps{remedy}"
        )
    return np.linspace(start, end, round(count) + 1)


def advance_one(model: Dynamics, state: Array, t0: float, t1: float) -> Array:
    """Advance a single state, and raise if it fails."""
    times = model.times(checks.finite("t0", t0), checks.finite("t1", t1))
    if model.comm.allreduce(not np.isfinite(state).all()):
        raise ValueError("the initial state holds NaN or infinite values")
    last = state[:, None]
    for time, last in zip(times[1:], model.steps(last, times), strict=True):  # noqa: B020
        if model.comm.allreduce(not np.isfinite(last).all()):
            cause = f": {model.why_failed}" if model.why_failed else ""
            raise ConvergenceError(
                f"member 0 did not converge in the step to time {checks.time_text(time)}{cause}"
            )
    return last


def as_points(points: ArrayLike, dimension: int, name: str) -> Array:
    """Return ``points`` with shape ``(n, 3)``. A flat list holds coordinates on a line."""
    try:
        array = np.asarray(points)  # single precision stands for its shortest decimal
        array = (array.astype(str) if array.dtype == np.float32 else array).astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of coordinates: {error}") from error
    if array.ndim == 1 and dimension == 1:
        array = array[:, None]
    if array.ndim != 2 or not dimension <= array.shape[1] <= 3:
        raise ValueError(f"{name} must have shape (n, {dimension}) or (n, 3), got {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinite coordinates")
    return np.pad(array, ((0, 0), (0, 3 - array.shape[1])))
