"""Warn of forms that are solved as they are written, but can hardly be meant that way.

Each function looks at the Jacobians of one member in one step, and returns a message or ``None``.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dolfinx_enkf.parallel import Array, total
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.problem import Problem

_NO_STORAGE = 1e-7  # share of a row's stiffness, below which its storage is as good as none
_RINGING = 1e-3  # the same for a whole change, which midpoint steps then damp by under 0.2%
_VISIBLE = 1e-3  # share of a field from which its change matters
_IMBALANCE = 0.05  # share of the flow through the boundary, which interpolation does not explain


@dataclass(frozen=True)
class Stage:
    """One member at the stage of a step.

    Attributes:
        inputs: The slots and the parameters, as local vectors.
        rate: The derivative of ``u_t`` by ``u``, one over ``theta`` times the step.
        solved: Whether these solve the stage's equations.
    """

    inputs: list[Array]
    rate: float
    solved: bool


def previous_step_as_rate(problem: Problem, stage: Stage) -> str | None:
    """Notice a form in ``u - u_n`` whose ``u_n`` was given as the time derivative.

    Read that way, a uniform state grows at a rate near one, and diffusion runs backwards. Without
    diffusion, only the sign of the storage tells it from a growth that is meant.
    """
    u, _, *parameters = stage.inputs
    stiffness, mass = _jacobians(problem, [u, u, *parameters])
    for field in np.flatnonzero(~problem.structure.rateless):
        ones = (problem.structure.field_of_row == field).astype(float)
        sums = [[ones @ (a @ ones), ones @ a.diagonal()] for a in (stiffness, mass)]
        (reaction, stiff_trace), (storage, mass_trace) = total(problem.halo.comm, sums)
        growth = -reaction / storage
        diffusion = (stiff_trace + growth * mass_trace) / storage
        noise = 1e-6 * growth
        if growth > 0.5 and (diffusion < -noise or (storage < 0 and diffusion < noise)):
            return (
                "F looks as if it were discrete in time already, with the previous step given "
                "as u_t. The third argument of Model stands for the time derivative itself: "
                "call Model.from_step(F, u, u_n, dt=dt) instead"
            )
    return None


def missing_storage(problem: Problem, stage: Stage, theta: float) -> str | None:
    """Notice unknowns with next to no storage, whose errors change sign in every step."""
    if theta == 1:
        return None
    halo = problem.halo
    structure = problem.structure
    stiffness, mass = _jacobians(problem, stage.inputs)
    by_row = np.column_stack([stage.rate * abs(mass).sum(axis=0), stiffness.diagonal()])
    storage, stiff = np.abs(halo.reverse(by_row)[: halo.owned]).T
    lacking = (storage <= _NO_STORAGE * stiff) & ~problem.fixed[: halo.owned]
    for field in np.flatnonzero(structure.differential):
        rows = structure.field_of_row == field
        change = np.where(rows & ~problem.fixed, stage.inputs[1] / stage.rate, 0.0)
        own = rows[: halo.owned]
        state = stage.inputs[0][: halo.owned]
        sums = [change @ (stage.rate * mass @ change), change @ (stiffness @ change)]
        sums += [np.sum(change[: halo.owned] ** 2), np.sum(state[own] ** 2), lacking[own].sum()]
        stored, resisted, moved, size, count = np.abs(total(halo.comm, sums))
        if count or (stored < _RINGING * resisted and moved > _VISIBLE**2 * size):
            return (
                f"field {field} has next to no storage (the factor on u_t) for steps of this "
                f"length, everywhere or in part of the mesh. With theta={theta:g} its values "
                "there swing about the solution from step to step: give theta=1"
            )
    return None


def unbalanced_constraint(problem: Problem, stage: Stage) -> str | None:
    """Notice data that break the equation which was dropped to give a field its reference value."""
    comm = problem.halo.comm
    fields = problem.structure.field_of_row
    pinned = np.bincount(fields, problem.reference, len(problem.structure.rateless))
    if not stage.solved or not (pinned := total(comm, pinned)).any():
        return None
    value = problem.residual([blocks.padded(x[:, None]) for x in stage.inputs], 1)[:, 0]
    pairs = list(zip(_jacobians(problem, stage.inputs), stage.inputs, strict=False))
    earlier = list(zip(problem.residual.linear, stage.inputs, strict=False))[len(pairs) :]
    pairs += [(matrix(), x) for matrix, x in earlier]
    sources = np.abs(value - sum(a @ x for a, x in pairs))
    terms = sum(abs(a) @ np.abs(x) for a, x in pairs)
    for field in np.flatnonzero(pinned):
        ones = (fields == field).astype(float)
        flows = problem.halo.reverse(np.column_stack([(ones @ a) * x for a, x in pairs]))
        gross = np.abs(flows[: problem.halo.owned]).sum() + ones @ sources
        net, gross, size = total(comm, [ones @ value, gross, ones @ terms])
        if abs(net) > _IMBALANCE * gross + 1e-9 * size:
            return (
                f"field {field} is defined only up to a constant, and its equations have no "
                f"solution: the inflow and the sources add up to {net:.3g}, not to zero. The "
                "difference leaves at the node where the field is held at zero. Balance the "
                "data, or leave part of the boundary open"
            )
    return None


def _jacobians(problem: Problem, inputs: Sequence[Array]) -> list[sparse.csr_array]:
    """Return the derivatives of the residual by each implicit slot."""
    return [problem.residual.jacobian(inputs, *x) for x in np.eye(problem.residual.implicit)]
