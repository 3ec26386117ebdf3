"""The space of a cheaper model, and ensembles that are held in it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.ensembles.ensemble import Ensemble, Level
from dolfinx_enkf.ensembles.norms import Norms
from dolfinx_enkf.observations.sensors import Sensors, matrix_of
from dolfinx_enkf.parallel import Array, Groups, Indices, together, total
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.reduction.bases.inner import InnerProduct


class Space(ABC):
    """The linear map from a cheap model's states to those of the filter's model.

    A subclass writes :meth:`lift` and :meth:`restrict`. The other methods follow from those two,
    and may be overridden to be faster.

    Args:
        model: The filter's model.
        cheap: The model whose states are the coordinates in this space.

    Example:
        >>> class Pairs(da.Space):
        ...     def lift(self, changes):
        ...         return np.repeat(changes, 2, axis=0)
        ...
        ...     def restrict(self, changes):
        ...         return (changes[::2] + changes[1::2]) / 2
        >>> fine, cheap = (da.ArrayModel(lambda x, t, dt: x, n, dt=1.0) for n in (4, 2))
        >>> Pairs(fine, cheap).down(np.arange(4.0)[:, None], time=0.0).tolist()
        [[0.5], [2.5]]
    """

    def __init__(self, model: Dynamics, cheap: Dynamics) -> None:
        self.model = model
        self.cheap = cheap
        self.shape = model.size, cheap.size

    @abstractmethod
    def lift(self, changes: Array) -> Array:
        """Turn changes of the cheap model's state into changes that keep the model's conditions."""

    @abstractmethod
    def restrict(self, changes: Array) -> Array:
        """Return the cheap model's changes whose lifts are nearest to some of the model's."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Space) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def _identity(self) -> tuple[object, ...]:
        return type(self), self.model, self.cheap

    def __matmul__(self, changes: Array) -> Array:
        return self.lift(changes)

    def up(self, states: Array, time: float) -> Array:
        """Return the model's states that the cheap model's stand for."""
        return self.model.constrain(self.lift(states), time)

    def down(self, states: Array, time: float) -> Array:
        """Return the cheap model's states that are nearest to the model's."""
        return self.cheap.constrain(self.restrict(states), time)

    def readings(self, matrix: sparse.csr_array, changes: Array) -> Array:
        """Return this rank's term of ``matrix @ lift(changes)``."""
        return np.hstack([matrix @ block for block in self._lifted(changes)])

    def squares(self, changes: Array) -> Array:
        """Return the sum of the squares in each row of ``lift(changes)``."""
        return np.sum([np.einsum("ij,ij->i", x, x) for x in self._lifted(changes)], axis=0)

    def traces(self, changes: Array, norms: Norms) -> Array:
        """Return :meth:`Norms.traces` for the columns of ``lift(changes)``."""
        return norms.traces(np.sum([norms.diagonals(x) for x in self._lifted(changes)], axis=0))

    def scaled(self, changes: Array, factors: Array) -> Array:
        """Return the changes whose lifts have each row multiplied by its factor."""
        return np.hstack([self.restrict(factors[:, None] * x) for x in self._lifted(changes)])

    def _lifted(self, changes: Array) -> Iterable[Array]:
        parts = blocks.affordable(self.cheap.comm, self.shape[0], changes.shape[1])
        return (self.lift(changes[:, part]) for part in parts)


class Nested(Space):
    """The space of a cheap model's own cheap model."""

    def __init__(self, outer: Space, inner: Space) -> None:
        super().__init__(outer.model, inner.cheap)
        self.outer = outer
        self.inner = inner

    def _identity(self) -> tuple[object, ...]:
        return self.outer, self.inner

    def lift(self, changes: Array) -> Array:
        return self.outer.lift(self.inner.lift(changes))

    def restrict(self, changes: Array) -> Array:
        return self.inner.restrict(self.outer.restrict(changes))

    def readings(self, matrix: sparse.csr_array, changes: Array) -> Array:
        return self.outer.readings(matrix, self.inner.lift(changes))

    def squares(self, changes: Array) -> Array:
        return self.outer.squares(self.inner.lift(changes))

    def traces(self, changes: Array, norms: Norms) -> Array:
        return self.outer.traces(self.inner.lift(changes), norms)


class InSpace(Ensemble):
    """An ensemble whose ``frame`` is a :class:`Space`. Whatever is added to it is restricted.

    Its ``offset`` is a full-order state, so the mean keeps the detail that the space lacks.
    """

    @property
    def space(self) -> Space:
        """The frame."""
        assert isinstance(self.frame, Space)
        return self.frame

    @classmethod
    def of(cls, space: Space, groups: Groups, size: int, pieces: Iterable[Array]) -> "InSpace":
        """Restrict this group's states, which come a few at a time, and keep their mean whole."""
        sums = np.zeros((space.shape[0], 1))
        values = []
        with together(groups.peers):
            for states in pieces:
                sums += states.sum(axis=1, keepdims=True)
                values.append(space.restrict(states))
        held = cls(groups, size, np.hstack(values), space, groups.sum(sums) / size)
        return replace(held, values=held.anomalies)

    @property
    def columns(self) -> None:
        return None

    def explicit(self) -> Ensemble:
        return self.with_states(self.lift(self.values))

    def orthonormal(self, inner: Callable[[], InnerProduct]) -> Ensemble:
        return self

    def anomalies_of(self, rows: Indices) -> Array:
        picks = np.ones(len(rows)), (np.arange(len(rows)), rows)
        matrix = sparse.csr_array(picks, shape=(len(rows), self.rows))
        return np.vstack(self.groups.mesh.allgather(self.space.readings(matrix, self.anomalies)))

    def restrict(self, changes: Array) -> Array:
        return self.space.restrict(changes)

    def restrict_shared(self, changes: Array) -> Array:
        with together(self.groups.peers):
            mine = self.restrict(changes[:, self.groups.part(changes.shape[1])])
        return self.groups.gather(mine)

    @property
    def space_key(self) -> object:
        return self.space

    def observed(self, sensors: Sensors, time: float) -> Ensemble:
        if (matrix := matrix_of(sensors)) is None:
            return self._observed_as_states(sensors, time)
        mean, anomalies = self.mean(), self.anomalies
        with together(self.groups.peers):
            changes = total(self.groups.mesh, self.space.readings(matrix, anomalies))
            readings = sensors.observe(mean, time) + changes
        return replace(self, readings=readings, frame_readings=None)

    def add_lifted(self, result: Array, changes: Array) -> None:
        mine = self.groups.part(changes.shape[1])
        result[:, mine] += self.space.lift(changes[:, mine])

    def diagonals(self, inners: Sequence[InnerProduct] = ()) -> Array:
        return super().diagonals(inners) if inners else self.space.squares(self.anomalies)[None]

    def widths(self, norms: Norms) -> tuple[Array, Array]:
        anomalies = self.anomalies
        return self.space.squares(anomalies), self.space.traces(anomalies, norms)

    def plus(self, directions: Array, amounts: Array) -> Ensemble:
        return self.with_values(self.values + self.restrict_shared(directions) @ amounts)

    def with_anomalies(self, linear_map: Callable[[Array], Array]) -> Ensemble:
        anomalies = self.anomalies
        mapped = (linear_map(self.space.lift(anomalies[:, part])) for part in self.pieces())
        return self.with_values(self.centre + np.hstack(list(map(self.restrict, mapped))))

    def scaled(self, factors: Array, constrain: Callable[[Array], Array]) -> Ensemble:
        return self.with_values(self.centre + self.space.scaled(self.anomalies, factors))

    def changed(self, change: Callable[[Array], Array]) -> Ensemble:
        moves = InSpace.of(
            self.space, self.groups, self.size, (change(x) - x for x in self.batches())
        )
        return self.with_values(self.values + moves.values).shifted(moves.origin)

    def moved(self, changes: Array) -> Ensemble:
        return self.with_values(self.values + self.restrict(changes))


def held_in(space: Space | None, ensemble: Ensemble) -> Ensemble:
    """Return the members in a space, or as full-order states if there is none."""
    if space is None:
        return ensemble.with_states(ensemble.lift(ensemble.values))
    if space == ensemble.space_key:
        return ensemble
    return InSpace.of(space, ensemble.groups, ensemble.size, ensemble.batches())


def coupled(principals: Sequence[Ensemble], spaces: Sequence[Space | None]) -> list[Level]:
    """Return levels whose control members are the principal ones in the next level's space."""
    pairs = zip(principals, spaces[1:], strict=False)
    finer = [Level(e, e if space is None else held_in(space, e)) for e, space in pairs]
    return [*finer, Level(principals[-1])]
