"""Ensembles, spread over the groups of ranks, and the levels that they form."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dolfinx_enkf.ensembles.norms import Norms
from dolfinx_enkf.observations.sensors import Sensors, is_linear, matrix_of
from dolfinx_enkf.parallel import Array, Groups, Indices, together, total
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.reduction.bases.basis import Basis
from dolfinx_enkf.reduction.bases.inner import InnerProduct
from dolfinx_enkf.reduction.bases.pod import pod


@dataclass(frozen=True, eq=False)
class Ensemble:
    """This group's share of an ensemble. It never changes: its methods return new ensembles.

    A full-order member is a column of ``values``. A reduced one is ``offset + frame @ column``.
    Ensembles of one size can be combined, as in ``principal - 0.5 * control``.

    Attributes:
        groups: The ranks.
        size: Number of members in all groups.
        values: States or coordinates, a column for each of this group's members.
        frame: The vectors that the coordinates refer to, as a matrix or a :class:`Space`.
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
    frame: Any = None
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

    @property
    def rows(self) -> int:
        """This rank's rows of a full-order state."""
        return int((self.values if self.frame is None else self.frame).shape[0])

    @property
    def columns(self) -> Array | None:
        """The frame, if it is a matrix. Every rank of a group then holds all the coordinates."""
        return self.frame  # type: ignore[no-any-return]

    @property
    def space_key(self) -> object:
        """Something that is equal for ensembles on which :meth:`restrict` acts alike."""
        return self.basis, len(self.values)

    @functools.cached_property
    def centre(self) -> Array:
        """The mean of ``values``, as a column."""
        return self.average(self.values)

    @property
    def anomalies(self) -> Array:
        """``values`` less their mean."""
        return self.values - self.centre

    def anomalies_of(self, rows: Indices) -> Array:
        """Return the anomalies of a few rows of the state. Each rank names its own rows."""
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

    def restrict(self, changes: Array) -> Array:
        """Return the changes of ``values`` that are nearest to some changes of state."""
        if self.frame is None:
            return changes
        assert self.basis is not None
        return self.basis.project(changes, len(self.values))

    def restrict_shared(self, changes: Array) -> Array:
        """Do the same for a block that all groups hold, and share the work. It is collective."""
        if self.frame is None:
            return changes
        assert self.basis is not None
        return self.groups.dot(self.basis.dual[:, : len(self.values)], changes)

    def add_lifted(self, result: Array, changes: Array) -> None:
        """Add this group's term of ``frame @ changes`` to ``result``, for a shared block."""
        rows = self.groups.part(self.rows)
        result[rows] += self.frame[rows] @ changes

    def explicit(self) -> "Ensemble":
        """Return the same members, with no frame or with one that is a matrix."""
        return self

    def orthonormal(self, inner: Callable[[], InnerProduct]) -> "Ensemble":
        """Return the same members in a space that :meth:`restrict` can project on.

        Inflation scales a frame, which is then no basis. ``inner`` gives the product for a new one.
        """
        if self.frame is None or self.basis is not None:
            return self
        product = inner()
        mine = np.ascontiguousarray(self.frame[:, self.groups.part(len(self.values))])
        basis = Basis(pod(mine, product, self.groups, 0.0).modes, product)
        return self.onto(basis, basis.size, self.origin)

    def observed(self, sensors: Sensors, time: float) -> "Ensemble":
        """Return the ensemble with its readings. Linear sensors read a frame, not its members."""
        matrix = matrix_of(sensors)
        few = matrix is None and self.size <= len(self.values)
        if self.frame is None or not is_linear(sensors) or few:
            return self._observed_as_states(sensors, time)
        with together(self.groups.peers):
            origin = sensors.observe(self.origin, time)
            if matrix is not None:
                read = np.unique(matrix.indices)  # or SciPy would copy the whole frame
                slopes = total(self.groups.mesh, matrix[:, read] @ self.frame[read])
            else:  # columns at least as large as the offset, so that a difference keeps its digits
                block = np.hstack([self.origin, self.frame])
                offset, *own = np.sqrt(total(self.groups.mesh, np.sum(block**2, axis=0)))
                scales = 1 + np.divide(
                    offset, own, out=np.zeros(len(own)), where=np.greater(own, 0)
                )
                slopes = (
                    sensors.observe(self.origin + scales * self.frame, time) - origin
                ) / scales
        return replace(self, readings=origin + slopes @ self.values, frame_readings=slopes)

    def _observed_as_states(self, sensors: Sensors, time: float) -> "Ensemble":
        with together(self.groups.peers):
            readings = np.hstack([sensors.observe(block, time) for block in self.batches()])
        return replace(self, readings=readings, frame_readings=None)

    def diagonals(self, inners: Sequence[InnerProduct] = ()) -> Array:
        """Return this group's term of the diagonal of ``A Aᵀ``, then of ``M A Aᵀ`` for each ``M``.

        The columns of ``A`` are the anomalies as full-order vectors. It is collective.
        """
        sums = np.zeros((1 + len(inners), self.rows))
        for left, right in self._factors():
            for row, image in zip(sums, [left, *(one.apply(left) for one in inners)], strict=True):
                row += np.einsum("ij,ij->i", image, right)
        return sums

    def widths(self, norms: Norms) -> tuple[Array, Array]:
        """Return the first of the :meth:`diagonals`, and :meth:`Norms.traces` of the others."""
        diagonals = self.diagonals(norms.products)
        return diagonals[0], norms.traces(diagonals)

    def _factors(self) -> Iterator[tuple[Array, Array]]:
        """Yield blocks whose ``left @ right.T`` add up to ``A Aᵀ`` over all groups."""
        if self.columns is not None and self.size > len(self.values):
            mine = self.groups.part(len(self.values))
            yield self.frame[:, mine], self.frame @ self.groups.sum(self.moments.copy())[:, mine]
            return
        centre = self.centre
        for part in self.pieces():
            anomalies = self.values[:, part] - centre
            anomalies = anomalies if self.frame is None else self.frame @ anomalies
            yield anomalies, anomalies

    def pieces(self) -> list[slice]:
        """Cut this group's members into pieces whose states are cheap in memory."""
        return blocks.affordable(self.groups.mesh, self.rows, len(self.members))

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
        for part in blocks.batches(len(numbers), blocks.BATCH):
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
        if self.columns is None or 2 * self.size < len(self.values):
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

    def scaled(self, factors: Array, constrain: Callable[[Array], Array]) -> "Ensemble":
        """Multiply each row of the anomalies by its factor, and ``constrain`` the result."""
        return self.with_anomalies(lambda block: constrain(factors[:, None] * block))

    def changed(self, change: Callable[[Array], Array]) -> "Ensemble":
        """Apply any function to the block of states. Members on a frame leave it."""
        states = self.lift(self.values)
        with together(self.groups.peers):
            return self.with_states(change(states))

    def moved(self, changes: Array) -> "Ensemble":
        """Add a full-order column to each member. Members on a frame leave it."""
        return self.with_states(changes + self.lift(self.values))

    def __rmul__(self, factor: float) -> "Ensemble":
        offset, readings = (None if x is None else factor * x for x in (self.offset, self.readings))
        return replace(self, values=factor * self.values, offset=offset, readings=readings)

    def __add__(self, other: "Ensemble") -> "Ensemble":
        if other.size != self.size:
            raise ValueError(f"cannot combine ensembles of {self.size} and {other.size} members")
        if self.columns is None or other.columns is None:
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
