"""Keep the sampling error of model noise from passing for knowledge of the unknown constants.

In a sample, fresh noise is correlated with the constants by chance. Each analysis takes that for
information, and removes about one part in N of their variance for each reading. Over a long record
their spread collapses around a value that depends on the seed.
"""

import numpy as np

from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.filters.ensemble import Ensemble
from dolfinx_enkf.parallel import Array

_MEMBERS_PER_CONSTANT = 4  # with fewer, the noise would be left too few directions
_DEPENDENT = 1e-10  # eigenvalue of the constants' correlations below which one repeats the others


def unrelated_to_constants(noise: Array, ensemble: Ensemble, model: Dynamics) -> Array:
    """Remove from the members' noise its regression on their constants. It is collective.

    The rest is scaled to have the same covariance on average.

    Args:
        noise: A column for each of this group's members, in any coordinates.
        ensemble: The members before the noise is added, all of them finite.
        model: The model.
    """
    rows = [part.rows for part in model.parts if part.kind == "constant"]
    if not rows:
        return noise
    own = np.concatenate(rows)
    anomalies = ensemble.anomalies
    mine = anomalies[own] if ensemble.frame is None else ensemble.frame[own] @ anomalies
    constants = np.vstack(model.comm.allgather(mine))
    groups = ensemble.groups
    gram = groups.sum(constants @ constants.T)
    scales = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    values, vectors = groups.agreed(lambda: np.linalg.eigh(gram / np.outer(scales, scales)))
    kept = values > _DEPENDENT
    if ensemble.size < _MEMBERS_PER_CONSTANT * (kept.sum() + 1):
        return noise
    directions = (vectors[:, kept] / np.sqrt(values[kept])).T @ (constants / scales[:, None])
    mean = ensemble.average(noise)
    rest = noise - mean - groups.sum(noise @ directions.T) @ directions
    return np.asarray(mean + np.sqrt((ensemble.size - 1) / (ensemble.size - 1 - kept.sum())) * rest)
