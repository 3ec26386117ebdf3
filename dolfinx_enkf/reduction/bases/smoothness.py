"""Fewer columns with nearly the second moments of a window's snapshots.

The members' anomalies change smoothly from step to step, so a few combinations of the steps hold
nearly all their energy. The rest is dropped, and counted as error.
"""

import numpy as np

from dolfinx_enkf.parallel import Array, Groups, total
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.reduction.bases.inner import InnerProduct

_RESOLVED = 1e-13  # share of the energy below which the steps' Gram matrix is noise
_ROWS = 64  # rows that are worked on together, to stay in the cache


def condensed(
    snapshots: Array, inner: InnerProduct, groups: Groups, negligible: float
) -> tuple[Array, float]:
    """Return this group's columns, and a bound on the sum of the squared norms that were dropped.

    On any basis, the snapshots' squared errors exceed those of the columns by at most that bound.

    Args:
        snapshots: This group's snapshots, by row, step and member.
        inner: The inner product.
        groups: The ranks that hold the snapshots.
        negligible: The most that may be dropped.
    """
    rows, steps, mine = snapshots.shape
    members = max(groups.peers.allreduce(mine), 1)
    means = groups.sum(snapshots @ np.ones(mine))[:, :, None] / members
    gram = np.zeros((steps, steps))
    for part in blocks.batches(rows, _ROWS):
        anomalies = snapshots[part] - means[part]
        gram += np.tensordot(inner.majorant[part], anomalies @ anomalies.swapaxes(1, 2), axes=1)
    gram = total(groups.world, gram)
    energies, combinations = groups.agreed(lambda: np.linalg.eigh(gram))
    tails = np.cumsum(np.maximum(energies, _RESOLVED * energies[-1]))
    dropped = int(np.count_nonzero(tails <= negligible))
    if (steps - dropped) * members + steps >= steps * members:
        return snapshots.reshape(rows, steps * mine), 0.0

    kept = np.ascontiguousarray(combinations[:, dropped:].T)
    own_steps = groups.share(steps)
    width = len(kept) * mine
    columns = np.empty((rows, width + len(own_steps)))
    for part in blocks.batches(rows, _ROWS):
        combined = kept @ (snapshots[part] - means[part])
        columns[part, :width] = combined.reshape(len(combined), width)
    columns[:, width:] = np.sqrt(members) * means[:, own_steps, 0]
    return columns, float(tails[dropped - 1])
