"""The second moments of reduced snapshots, which are all that deflation needs of them."""

import numpy as np

from dolfinx_enkf.parallel import Array, Groups
from dolfinx_enkf.reduction.bases.pod import gram_factor


class SecondMoments:
    """Adds up ``a aᵀ`` over snapshots on all groups.

    Each step's mean is kept apart from the anomalies about it, which may be a hundred million times
    smaller and would vanish in one sum.
    """

    def __init__(self, size: int, groups: Groups) -> None:
        self._groups = groups
        self._count = 0
        self._gram = np.zeros((size, size))
        self._means = [np.zeros((size, 0))]

    def add(self, path: Array) -> None:
        """Add this group's snapshots, by step, leading coordinate and member, unless NaN."""
        if not (healthy := np.isfinite(path).all(axis=(0, 1))).all():
            path = path[:, :, healthy]
        steps, size, members = path.shape
        members = self._groups.peers.allreduce(members)
        means = self._groups.sum(path.sum(axis=2)) / max(members, 1)
        for snapshots, mean in zip(path, means, strict=True):
            anomalies = snapshots - mean[:, None]
            self._gram[:size, :size] += anomalies @ anomalies.T
        self._means.append(
            np.pad(np.sqrt(members) * means.T, ((0, len(self._gram) - size), (0, 0)))
        )
        self._count += steps * members

    def factor(self) -> tuple[Array, int]:
        """Return ``F``, such that ``F Fᵀ`` is the sum, and the number of snapshots."""
        return np.hstack([*self._means, gram_factor(self._groups.sum(self._gram))]), self._count
