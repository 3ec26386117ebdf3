"""Full-order steps whose snapshots are handed on a few steps at a time, to bound the memory."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from dolfinx_enkf.filters.ensemble import Ensemble
from dolfinx_enkf.filters.forecast.recovery import lost_members
from dolfinx_enkf.filters.forecast.segment import Label, Segment
from dolfinx_enkf.parallel import Array, together
from dolfinx_enkf.pde.kernels.blocks import batches

_SNAPSHOTS = 512  # snapshots that are held before they are compressed ...
_SNAPSHOT_ENTRIES = 2**24  # ... or fewer, if they would have more entries than this


class FullOrderRun:
    """Advances some ensembles as it is iterated over, and yields the first one's snapshots.

    They come by row, step and member, less the model's offset and without lost members.

    Attributes:
        members: The size of the first ensemble.
        ends: The ensembles after the steps so far.
        means: The first ensemble's mean at each time so far, less the offset.
    """

    def __init__(self, segment: Segment, ensembles: Sequence[tuple[Label, Ensemble]]) -> None:
        self._segment = segment
        self.ends = [ensemble for _, ensemble in ensembles]
        self.members = self.ends[0].size
        self.means = self.ends[0].mean() - segment.offsets[0]
        self._trajectory = segment.trajectory(ensembles)

    def __iter__(self) -> Iterator[Array]:
        setup = self._segment.setup
        entries = self.members * setup.groups.mesh.allreduce(setup.model.size)
        held = max(1, min(_SNAPSHOTS // self.members, _SNAPSHOT_ENTRIES // entries))
        return map(self._advance, batches(self._segment.steps, held))

    def _advance(self, steps: slice) -> Array:
        segment = self._segment
        groups = segment.setup.groups
        with segment.setup.watch(segment.stage), together(groups.peers):
            states = list(islice(self._trajectory, steps.stop - steps.start))
        with segment.setup.watch("POD"):
            self.ends = [e.with_states(x) for e, x in zip(self.ends, states[-1], strict=True)]
            lost = lost_members(self.ends[0])
            snapshots = _stacked([blocks[0] for blocks in states], segment.offsets[1:][steps], lost)
            healthy = snapshots.shape[2]
            count = max(groups.peers.allreduce(healthy), 1)
            self.means = np.hstack([self.means, groups.sum(snapshots @ np.ones(healthy)) / count])
        return snapshots


def _stacked(states: Sequence[Array], offsets: Sequence[Array], lost: np.ndarray) -> Array:
    snapshots = np.empty((len(states[0]), len(states), np.count_nonzero(~lost)))
    for step, (block, offset) in enumerate(zip(states, offsets, strict=True)):
        np.subtract(block[:, ~lost] if lost.any() else block, offset, out=snapshots[:, step])
    return snapshots
