"""The paper's first forecast, whose basis is the whole space."""

from dataclasses import replace

import numpy as np

from dolfinx_enkf.filters.ensemble import restarted
from dolfinx_enkf.filters.forecast.basis_steps import BasisSteps
from dolfinx_enkf.filters.forecast.recovery import lost_members
from dolfinx_enkf.filters.state import State
from dolfinx_enkf.parallel import together
from dolfinx_enkf.reduction.bases.moments import SecondMoments


def forecast_on_whole_space(steps: BasisSteps, state: State) -> State:
    """Advance all members with the model, which is the Galerkin model of the whole space.

    Deflation learns from every snapshot, through a basis that grows to hold them.
    """
    segment = steps.segment
    groups = segment.setup.groups
    watch = segment.setup.watch
    ends = [level.principal for level in state.levels]
    training = replace(steps.training, snapshots=sum(e.size for e in ends) * segment.steps)
    basis = training.empty_basis()
    trajectory = segment.trajectory(list(enumerate(ends, segment.depth)))
    coordinates = []
    for offset in segment.offsets[1:]:
        with watch(segment.stage), together(groups.peers):
            states = next(trajectory)
        with watch("POD"):
            ends = [e.with_states(x) for e, x in zip(ends, states, strict=True)]
            healthy = ~np.concatenate([lost_members(end) for end in ends])
            snapshots = np.hstack(states)[:, healthy] - offset
            basis = steps.surrogate.inflate(basis, snapshots, training)
            coordinates.append(basis.project(snapshots))
    with watch("POD"):
        moments = SecondMoments(basis.size, groups)
        for block in coordinates:
            moments.add(block[None])
    for _ in ends[1:]:
        segment.report.add_level(0, segment.own_method)
    basis = replace(steps, training=training).deflate(basis, moments)
    return replace(state, levels=restarted(ends), basis=basis)
