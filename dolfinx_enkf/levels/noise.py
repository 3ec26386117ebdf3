"""Keep the sampling error of model noise from passing for knowledge of the unknown constants.

In a sample, fresh noise is correlated with the constants by chance. Each analysis takes that for
information, and removes about one part in N of their variance for each reading. Over a long record
their spread collapses around a value that depends on the seed.
"""

import numpy as np

from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.ensembles.covariance import inverse_root
from dolfinx_enkf.ensembles.ensemble import Ensemble
from dolfinx_enkf.parallel import Array

_MEMBERS_PER_CONSTANT = 4  # with fewer, too few directions would be left for the noise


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
    constants = ensemble.anomalies_of(np.concatenate(rows))
    groups = ensemble.groups
    gram = groups.sum(constants @ constants.T)
    directions = groups.agreed(lambda: inverse_root(gram)).T @ constants
    count = len(directions)
    if ensemble.size < _MEMBERS_PER_CONSTANT * (count + 1):
        return noise
    mean = ensemble.average(noise)
    rest = noise - mean - groups.sum(noise @ directions.T) @ directions
    return np.asarray(mean + np.sqrt((ensemble.size - 1) / (ensemble.size - 1 - count)) * rest)
