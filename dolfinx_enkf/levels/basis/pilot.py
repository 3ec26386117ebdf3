"""Find a weight for a field that is zero in every member, such as a product or a velocity.

A basis balances the fields by their variances. One that is still zero has none, and any fixed
weight for it would depend on its unit. So the principal members run ahead once, to show its scale.
"""

from dataclasses import replace

import numpy as np

from dolfinx_enkf.ensembles.setup import Setup
from dolfinx_enkf.ensembles.state import State
from dolfinx_enkf.levels.recovery import lost_members
from dolfinx_enkf.levels.segment import Segment
from dolfinx_enkf.parallel import total
from dolfinx_enkf.reduction.bases.basis import Basis


def unscaled_parts(state: State, setup: Setup) -> np.ndarray:
    """Return the mask of the parts that are zero in all principal members, and have no weight."""
    parts = setup.model.parts
    principal = state.levels[0].principal
    if len(parts) == 1 or principal.frame is not None:
        return np.zeros(len(parts), dtype=bool)
    nonzero = principal.values.any(axis=1)
    scaled = [bool(part.weight) or nonzero[part.rows].any() for part in parts]
    return np.asarray(total(setup.groups.world, scaled) == 0)


def with_pilot_weights(state: State, segment: Segment, unscaled: np.ndarray) -> State:
    """Give some parts the weights that their variances at the segment's end call for."""
    setup = segment.setup
    start = state.levels[0].principal
    end = segment.in_full("pilot", start)
    end = end.with_values(np.where(lost_members(end, setup.model), start.values, end.values))
    before, after = (setup.scales(setup.variances(e), e.mean()) for e in (start, end))
    found = unscaled & (after > 0)
    if not found.any():
        return state
    assert state.weights is not None
    scales = np.where(found, after, before)
    reference = np.argmax(before > 0 if before.any() else found)
    level = state.weights[reference] * scales[reference] / setup.emphasis[reference]
    weights = state.weights.copy()
    weights[found] = setup.emphasis[found] * level / scales[found]
    # Unless the user has given a weight, the first field keeps its own unit.
    unit = 1.0 if any(part.weight for part in setup.model.parts) else weights[0]
    weights /= unit
    basis = state.basis
    if basis is not None:
        basis = Basis.spanning(basis.modes, setup.inner_product(weights), basis.sizes)
    return replace(state, basis=basis, weights=weights, variance=state.variance / unit)
