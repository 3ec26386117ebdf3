"""The principal members' steps, whose snapshots are handed on a few at a time to bound memory."""

from collections import deque
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from dolfinx_enkf.ensembles.ensemble import Ensemble
from dolfinx_enkf.levels.recovery import lost_members
from dolfinx_enkf.levels.segment import Label, Segment
from dolfinx_enkf.parallel import Array, together
from dolfinx_enkf.pde.kernels.blocks import affordable, batches

# The cost of a POD grows with the square of its snapshots, so they are compressed in turns.
_MOST_SNAPSHOTS = 512
_MOST_SNAPSHOT_ENTRIES = 2**24  # 128 MB, which is reached first on a large mesh


class FullOrderRun:
    """An ensemble's forecast by the segment's own model: equation (15).

    The steps are taken when their result is first asked for, so a level that learns from the
    snapshots can read them as they come, and one that does not never holds them.

    Attributes:
        members: The size of the ensemble.
        means: Its mean at each time, less the offset, once :meth:`snapshots` has been read.
    """

    def __init__(self, segment: Segment, ensemble: Ensemble, label: Label | None = None) -> None:
        self._segment = segment
        self._starts = [(segment.depth if label is None else label, ensemble)]
        self._ends: list[Ensemble] = []
        self.members = ensemble.size
        self.means = np.zeros((0, 0))

    def take_along(self, label: Label, ensemble: Ensemble) -> int:
        """Before the steps, let more members share them. Return their place in :attr:`ends`."""
        self._starts.append((label, ensemble))
        return len(self._starts) - 1

    @property
    def ends(self) -> list[Ensemble]:
        """The ensemble after the steps, and then those that were taken along."""
        if self._ends:
            return self._ends
        model = self._segment.setup.model
        members = sum(ensemble.size for _, ensemble in self._starts)
        if len(self._starts) > 1 and len(affordable(model.comm, model.size, members)) == 1:
            deque(self.steps(), 0)  # small ensembles are cheaper in shared batches
        else:
            self._ends = [self._segment.in_full(*start) for start in self._starts]
        return self._ends

    def steps(self, count: int = 1) -> Iterator[list[list[Ensemble]]]:
        """Take the steps, ``count`` at a time, and yield all the ensembles after each."""
        segment = self._segment
        trajectory = segment.trajectory(self._starts)

        def advance(steps: slice) -> list[list[Ensemble]]:
            with segment.setup.watch(segment.stage), together(segment.setup.groups.peers):
                states = list(islice(trajectory, steps.stop - steps.start))
            self._ends = states[-1]
            return states

        return map(advance, batches(segment.steps, count))

    def snapshots(self) -> Iterator[Array]:
        """Take the steps, and yield the ensemble's states by row, step and member.

        They come less the model's offset, and without lost members.
        """
        segment = self._segment
        setup = segment.setup
        groups = setup.groups
        entries = self.members * groups.mesh.allreduce(setup.model.size)
        held = max(1, min(_MOST_SNAPSHOTS // self.members, _MOST_SNAPSHOT_ENTRIES // entries))
        offsets = iter(segment.offsets)
        self.means = self._starts[0][1].mean() - next(offsets)

        def stacked(states: Sequence[Sequence[Ensemble]]) -> Array:
            with setup.watch("POD"):
                lost = lost_members(states[-1][0], setup.model)
                healthy = np.count_nonzero(~lost)
                snapshots = np.empty((setup.model.size, len(states), healthy))
                for step, (ensemble, *_) in enumerate(states):
                    block = ensemble.values[:, ~lost] if lost.any() else ensemble.values
                    np.subtract(block, next(offsets), out=snapshots[:, step])
                count = max(groups.peers.allreduce(healthy), 1)
                means = groups.sum(snapshots @ np.ones(healthy)) / count
                self.means = np.hstack([self.means, means])
            return snapshots

        return map(stacked, self.steps(held))
