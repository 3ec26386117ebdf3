"""From a statement and its options to the parts of a model."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_enkf import checks
from dolfinx_enkf.parallel import together, total
from dolfinx_enkf.pde.boundary import Boundary
from dolfinx_enkf.pde.discretisation import Discretisation, per_field
from dolfinx_enkf.pde.forms import validation
from dolfinx_enkf.pde.forms.combining import combined
from dolfinx_enkf.pde.forms.structure import Structure, all_in_state, classify, of_step
from dolfinx_enkf.pde.parameter import Parameter
from dolfinx_enkf.pde.state import StateLayout
from dolfinx_enkf.pde.statement import Statement
from dolfinx_enkf.pde.stepping.clock import Clock
from dolfinx_enkf.pde.stepping.schemes import ThetaMethod


def discretise(
    statement: Statement,
    clock: Clock,
    *,
    bcs: Sequence[Any],
    mpc: Any,
    parameters: Sequence[Parameter],
    names: str | Sequence[str] | None,
    weights: Sequence[float] | None,
) -> tuple[Discretisation, ufl.Form | None, list[fem.Function]]:
    """Return the discretisation, the one residual if there are forms, and its inputs."""
    functions = statement.functions
    space = functions.space
    scheme = statement.scheme
    validation.check_parameters(statement, parameters, clock, bcs)
    validation.check_time_derivatives(statement, clock)
    if statement.blocks and not checks.listed(mpc):
        validation.check_unconstrained(statement)
    fields = per_field(functions, names, weights)
    with together(space.mesh.comm):
        for parameter in parameters:
            parameter.current()
    boundary = Boundary(functions, bcs, mpc, parameters)

    slots = [fem.Function(space) for _ in range(scheme.slots)]
    stand_ins = [parameter.stand_in(space.mesh) for parameter in parameters]
    inputs = [*slots, *stand_ins]
    form = None
    if not statement.blocks:
        structure = all_in_state(space)
    else:
        meaning = {one.coefficient: x for one, x in zip(parameters, stand_ins, strict=True)}
        for symbol, placed in zip(slots, statement.slots, strict=True):
            meaning |= {function: functions.part(symbol, path) for function, path in placed}
        form = combined(statement.blocks, functions, slots[0], meaning)
        if isinstance(scheme, ThetaMethod):
            form, structure = classify(form, inputs, boundary.fixed, scheme)
        else:
            structure = of_step(form, inputs, scheme.slots)
    structure = _with_unknown_boundary(structure, boundary, functions.halo.comm)

    symbols = [*slots[: scheme.levels], *stand_ins]
    kept = [structure.rows(level) for level in structure.levels]
    layout = StateLayout([symbol.function_space for symbol in symbols], kept, parameters)
    on_mesh = Discretisation(statement, structure, layout, boundary, clock, symbols, **fields)
    return on_mesh, form, inputs


def _with_unknown_boundary(structure: Structure, boundary: Boundary, comm: Any) -> Structure:
    """An algebraic field whose boundary value is a parameter is no linear map of the others."""
    algebraic = boundary.unknown & ~structure.rows(structure.differential)
    if not total(comm, np.count_nonzero(algebraic)):
        return structure
    return dataclasses.replace(structure, linear_algebra=False)
