"""Carry a filter's cheap levels to a coarser mesh, and back."""

from collections.abc import Callable, MutableMapping
from dataclasses import dataclass, field, replace

from dolfinx_enkf.filters.ensemble import Ensemble
from dolfinx_enkf.filters.setup import Setup
from dolfinx_enkf.filters.state import State
from dolfinx_enkf.parallel import Array, together
from dolfinx_enkf.reduction.bases.basis import Basis


@dataclass(frozen=True, eq=False)
class Crossing:
    """One way between two meshes, at one time. Reduced members stay reduced.

    Attributes:
        move: Takes a block of states and the time, or a block of changes and ``None``.
        target: The problem on the mesh that it leads to.
        time: When the states hold.
        weights: Those of the parts in a basis's inner product.
        undo: For an ensemble that has crossed, the one it came from, which spares the way back.
    """

    move: Callable[[Array, float | None], Array]
    target: Setup
    time: float
    weights: Array
    undo: MutableMapping[Ensemble, Ensemble] = field(default_factory=dict)
    _bases: dict[Basis, Basis] = field(default_factory=dict)

    def state(self, state: State) -> State:
        """Move all levels, and the basis."""
        levels = [level.map(self.ensemble) for level in state.levels]
        return replace(state, levels=levels, basis=state.basis and self._basis(state.basis))

    def ensemble(self, ensemble: Ensemble) -> Ensemble:
        """Move one ensemble."""
        if (source := self.undo.pop(ensemble, None)) is not None:
            return source
        if ensemble.frame is None:
            moved = ensemble.with_states(self._moved(ensemble.values, self.time))
            self.undo[moved] = ensemble
            return moved
        frame = self._shared(ensemble.frame)
        offset = self._moved(ensemble.origin, self.time)
        moved = Ensemble(ensemble.groups, ensemble.size, ensemble.values, frame, offset)
        if ensemble.basis is None:
            return moved
        return moved.onto(self._basis(ensemble.basis), frame.shape[1], offset)

    def _basis(self, basis: Basis) -> Basis:
        if basis not in self._bases:
            inner = self.target.inner_product(self.weights)
            modes = self._shared(basis.modes)
            modes = inner.orthonormalised(modes) if basis.size else modes
            self._bases[basis] = Basis(modes, inner, basis.sizes)
        return self._bases[basis]

    def _shared(self, changes: Array) -> Array:
        """Move columns that all groups hold. Each moves some."""
        groups = self.target.groups
        return groups.gather(self._moved(changes[:, groups.part(changes.shape[1])], None))

    def _moved(self, block: Array, time: float | None) -> Array:
        with together(self.target.groups.peers):
            return self.move(block, time)
