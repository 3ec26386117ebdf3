r"""Shrink a level's correction of the gain by as much of it as is sampling noise.

The correction is :math:`\operatorname{cov}(x, e)`, where :math:`e` is the principal members'
readings less the control members'. Over a whole record :math:`e` is not small, and a few members
cannot tell which of many unknowns it comes from. Were the two independent, the squared norm of that
covariance would be :math:`\operatorname{tr} C_x \operatorname{tr} C_e / (N - 1)`. James and Stein's
factor takes this share away, and tends to one with more members. The mean of :math:`e` stays whole.
"""

import numpy as np

from dolfinx_enkf.ensembles.ensemble import Ensemble, Level
from dolfinx_enkf.parallel import Array, total

_SAMPLE = 128  # members that give the factor well enough, and keep its Gram matrices small
_ROUND_OFF = 1e-12  # of a row's size: members that differ by less are equal there


def shrunk(readings: Level, members: Ensemble) -> Level:
    """Return a level's readings, with the principal ones nearer to the control ones."""
    principal = readings.principal
    if readings.control is None or readings.control is principal:
        return readings
    errors = principal.with_values(principal.anomalies - readings.control.anomalies)
    states = members.first(_SAMPLE)
    sizes = states.std(axis=1)
    varies = sizes > _ROUND_OFF * np.abs(states).max(axis=1)
    of_states = total(members.groups.mesh, _gram(states[varies] / sizes[varies, None]))
    of_errors = _gram(errors.first(_SAMPLE))
    by_chance = np.trace(of_states) * np.trace(of_errors) / (len(of_states) - 1)
    if not by_chance:
        return readings
    signal = max(np.vdot(of_states, of_errors) / by_chance - 1, 0.0)
    signal *= (members.size - 1) / (len(of_states) - 1)
    return Level(
        principal.with_values(principal.values - errors.values / (1 + signal)), readings.control
    )


def _gram(block: Array) -> Array:
    anomalies = block - block.mean(axis=1, keepdims=True)
    return np.asarray(anomalies.T @ anomalies)
