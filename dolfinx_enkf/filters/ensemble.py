"""Ensembles, spread over the groups of ranks, and the levels that they form."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_enkf.parallel import Array, Groups, Indices
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.reduction.bases.basis import Basis

_BATCH = 96  # members whose full-order states are sent at once


@dataclass(frozen=True, eq=False)
class Ensemble:
    """This group's share of an ensemble. It never changes: its methods return new ensembles.

    A full-order member is a column of ``values``. A reduced one is ``offset + frame @ column``.
    Ensembles of one size can be combined, as in ``principal - 0.5 * control``.

    Attributes:
        groups: The ranks.
        size: Number of members in all groups.
        values: States or coordinates, a column for each of this group's members.
        frame: The vectors that the coordinates refer to.
        offset: The column that they are measured from.
        basis: The basis whose leading modes are the frame, if there is one.
        readings: The members' readings, once they have been observed.
        frame_readings: Columns that span the readings' anomalies, if the frame gives any.

    Example:
        >>> principal = estimate.state.levels[0].principal
        >>> principal.size, principal.mean().shape
        (4, (81, 1))
    """

    groups: Groups
    size: int
    values: Array
    frame: Array | None = None
    offset: Array | None = None
    basis: Basis | None = None
    readings: Array | None = None
    frame_readings: Array | None = None

    @property
    def members(self) -> range:
        """The numbers of this group's members."""
        return self.groups.share(self.size)

    @property
    def origin(self) -> Array:
        """The offset of a reduced ensemble."""
        assert self.offset is not None
        return self.offset

    @functools.cached_property
    def centre(self) -> Array:
        """The mean of ``values``, as a column."""
        return self.average(self.values)

    @property
    def anomalies(self) -> Array:
        """``values`` less their mean."""
        return self.values - self.centre

    def anomalies_of(self, rows: Indices) -> Array:
        """Return the anomalies of a few rows of the state. Each rank names its own, and gets all."""
        if self.frame is None:
            mine = self.values[rows] - self.centre[rows]
        else:
            mine = self.frame[rows] @ self.anomalies
        return np.vstack(self.groups.mesh.allgather(mine))

    @functools.cached_property
    def moments(self) -> Array:
        """The sum of ``a aᵀ`` over this group's anomalies, in reduced coordinates."""
        anomalies = self.anomalies
        return anomalies @ anomalies.T

    @functools.cached_property
    def mean_reading(self) -> Array:
        """The mean of the readings, as a column."""
        assert self.readings is not None
        return self.average(self.readings)

    @property
    def reading_anomalies(self) -> Array:
        """The readings less their mean."""
        assert self.readings is not None
        return self.readings - self.mean_reading

    def misfits(self, data: Array) -> Array:
        """Return a column of data less each member's readings."""
        assert self.readings is not None
        return data - self.readings

    def average(self, columns: Array) -> Array:
        """Return the ensemble mean of anything with a column for each of this group's members."""
        return self.groups.sum(columns.sum(axis=1, keepdims=True)) / self.size

    def mean(self) -> Array:
        """Return the mean state, as a column."""
        return self.lift(self.centre)

    def lift(self, values: Array) -> Array:
        """Return the states that some columns like those of ``values`` stand for."""
        return values if self.frame is None else self.origin + self.frame @ values

    def pieces(self) -> list[slice]:
        """Cut this group's members into pieces whose states are cheap in memory."""
        rows = len(self.values if self.frame is None else self.frame)
        return blocks.affordable(self.groups.mesh, rows, len(self.members))

    def batches(self) -> Iterator[Array]:
        """Yield this group's states, a few at a time, and an empty block if it has none."""
        for part in self.pieces():
            yield self.lift(self.values[:, part])

    def first(self, count: int) -> Array:
        """Return the ``values`` of the first few members, on every rank."""
        return self.groups.gather(self.values[:, : max(count - self.members.start, 0)])

    def chosen(self, numbers: Indices) -> "Ensemble":
        """Return some of the members, shared out anew among the groups. It is collective."""
        mine = self.groups.share(len(numbers))
        values = np.empty((len(self.values), len(mine)))
        for part in blocks.batches(len(numbers), _BATCH):
            places = np.arange(part.start, part.stop)
            local = numbers[part] - self.members.start
            held = (local >= 0) & (local < len(self.members))
            block = np.zeros((len(self.values), len(places)))
            block[:, held] = self.values[:, local[held]]
            wanted = (mine.start <= places) & (places < mine.stop)
            values[:, places[wanted] - mine.start] = self.groups.sum(block)[:, wanted]
        return replace(self.with_values(values), size=len(numbers))

    def with_values(self, values: Array) -> "Ensemble":
        """Return an ensemble in the same frame, not yet observed."""
        return replace(self, values=values, readings=None, frame_readings=None)

    def with_states(self, states: Array) -> "Ensemble":
        """Return a full-order ensemble of the same size."""
        return Ensemble(self.groups, self.size, states)

    def onto(self, basis: Basis, size: int, offset: Array) -> "Ensemble":
        """Project the members on the first ``size`` modes of a basis."""
        if self.frame is None or 2 * self.size < len(self.values):
            values = np.hstack([basis.project(block - offset, size) for block in self.batches()])
        else:
            dot = self.groups.dot
            dual = basis.dual[:, :size]
            values = dot(dual, self.frame) @ self.values + dot(dual, self.origin - offset)
        return Ensemble(self.groups, self.size, values, basis.modes[:, :size], offset, basis)

    def shifted(self, column: Array) -> "Ensemble":
        """Add the same full-order vector to every member."""
        if self.frame is None:
            return self.with_values(self.values + column)
        return replace(self.with_values(self.values), offset=self.origin + column)

    def centred_on(self, mean: Array) -> "Ensemble":
        """Move the members to a new mean; those on a basis, to its projection."""
        if self.basis is None:
            return self.shifted(mean - self.mean())
        return self.with_values(
            self.anomalies + self.basis.project(mean - self.origin, len(self.values))
        )

    def reading_only(self, kept: np.ndarray) -> "Ensemble":
        """Keep the readings in a mask."""
        if kept.all():
            return self
        readings, span = (
            None if x is None else x[kept] for x in (self.readings, self.frame_readings)
        )
        return replace(self, readings=readings, frame_readings=span)

    def plus(self, directions: Array, amounts: Array) -> "Ensemble":
        """Add ``directions @ amounts``, without leaving reduced coordinates."""
        if self.frame is None:
            return self.with_values(self.values + directions @ amounts)
        values = np.vstack([self.values, amounts])
        frame = np.hstack([self.frame, directions])
        return Ensemble(self.groups, self.size, values, frame, self.offset)

    def with_anomalies(self, linear_map: Callable[[Array], Array]) -> "Ensemble":
        """Apply a linear map of full-order vectors to the anomalies, and keep the mean."""
        if self.frame is None:
            values = np.empty(self.values.shape)
            for part in self.pieces():
                values[:, part] = linear_map(self.values[:, part] - self.centre)
            values += self.centre
            return self.with_values(values)
        return Ensemble(self.groups, self.size, self.anomalies, linear_map(self.frame), self.mean())

    def __rmul__(self, factor: float) -> "Ensemble":
        offset, readings = (None if x is None else factor * x for x in (self.offset, self.readings))
        return replace(self, values=factor * self.values, offset=offset, readings=readings)

    def __add__(self, other: "Ensemble") -> "Ensemble":
        if other.size != self.size:
            raise ValueError(f"cannot combine ensembles of {self.size} and {other.size} members")
        if self.frame is None or other.frame is None:
            result = self.with_states(self.lift(self.values) + other.lift(other.values))
        else:
            result = self.plus(other.frame, other.values).shifted(other.origin)
        if self.readings is None or other.readings is None:
            return result
        return replace(result, readings=self.readings + other.readings)

    def __sub__(self, other: "Ensemble") -> "Ensemble":
        return self + -1.0 * other


@dataclass(frozen=True)
class Level:
    """An ensemble, and the same members as the next coarser model advances them.

    The coarsest level has no control. Its principal ensemble is the paper's ancillary ensemble.

    Example:
        >>> [(one.principal.size, one.control is not None) for one in estimate.state.levels]
        [(4, True), (40, False)]
    """

    principal: Ensemble
    control: Ensemble | None = None

    def map(self, change: Callable[[Ensemble], Ensemble]) -> "Level":
        """Apply one change to both ensembles."""
        principal = change(self.principal)
        if self.control is self.principal:
            return Level(principal, principal)
        return Level(principal, self.control and change(self.control))

    def paired(self, other: "Level", join: Callable[[Ensemble, Ensemble], Ensemble]) -> "Level":
        """Combine each ensemble with its like in another level of the same members."""
        principal = join(self.principal, other.principal)
        if self.control is self.principal and other.control is other.principal:
            return Level(principal, principal)
        return Level(
            principal, self.control and other.control and join(self.control, other.control)
        )


type Levels = Sequence[Level]


def restarted(principals: Sequence[Ensemble]) -> list[Level]:
    """Return the levels in which every control ensemble equals its principal one."""
    return [*(Level(e, e) for e in principals[:-1]), Level(principals[-1])]
