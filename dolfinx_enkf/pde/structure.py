"""Find out which fields of a residual are differential and which are algebraic."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from dolfinx_enkf.parallel import Indices, total
from dolfinx_enkf.pde import blocks
from dolfinx_enkf.pde.linear import cell_dofs, halo_of, local_size
from dolfinx_enkf.pde.residual import Residual


def fields_of(space: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    """Return the sub-spaces of a mixed or vector space, or else the space itself."""
    return [space.sub(i) for i in range(space.num_sub_spaces)] or [space]


def field_of_component(space: fem.FunctionSpace) -> Indices:
    """Return the field that each component of a mixed or vector function belongs to."""
    sizes = [int(np.prod(field.value_shape)) for field in fields_of(space)]
    return np.repeat(np.arange(len(sizes)), sizes)


def dirichlet_rows(space: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]) -> np.ndarray:
    """Return a mask of the local rows that have a Dirichlet condition."""
    marks = np.zeros((local_size(space), 1))
    for bc in bcs:
        marks[bc.dof_indices()[0]] = 1.0
    return halo_of(space).forward(marks)[:, 0] > 0


@dataclass(frozen=True)
class Structure:
    """The role of each field.

    Attributes:
        field_of_row: The field that each local row belongs to.
        differential: Per field, whether it has a time derivative.
        multiplier: Whether it is algebraic and absent from its own equation, like a pressure.
        slaved: Whether it is algebraic and follows from its own equation, like a stream function.
        constrained: Whether a multiplier's equation restricts it, like a velocity.
        has_rate: Whether its equation holds a time derivative.
        linear_algebra: Whether the algebraic equations are linear and free of parameters.
    """

    field_of_row: Indices
    differential: np.ndarray
    multiplier: np.ndarray
    slaved: np.ndarray
    constrained: np.ndarray
    has_rate: np.ndarray
    linear_algebra: bool

    def rows(self, fields: np.ndarray) -> np.ndarray:
        """Turn a mask of fields into a mask of local rows."""
        return np.asarray(fields[self.field_of_row])


def analyse(residual: Residual) -> Structure:
    """Read the structure from the residual's Jacobians at a random state."""
    space = residual.space
    fields = fields_of(space)
    field_of_row = np.zeros(local_size(space), dtype=np.int32)
    for number, field in enumerate(fields):
        field_of_row[cell_dofs(field)] = number

    def coupling(matrix: sparse.csr_array) -> np.ndarray:
        counts = np.zeros((len(fields), len(fields)))
        np.add.at(counts, tuple(field_of_row[i] for i in matrix.tocoo().coords), 1)
        return total(space.mesh.comm, counts) > 0

    with residual.trial_state() as inputs, np.errstate(all="ignore"):
        rate = coupling(residual.jacobian(inputs, 0.0, 1.0))
        jacobian = residual.jacobian(inputs, 1.0, 0.0)
        moved = residual.jacobian([x**2 for x in inputs], 1.0, 0.0)
        change = abs(moved - jacobian) - 1e-12 * abs(jacobian)
        change.data[change.data <= 0] = 0.0
        change.eliminate_zeros()
        by_parameter = _rows_with_parameters(residual, inputs)
    differential, state = rate.any(axis=0), coupling(jacobian)
    if (absent := np.flatnonzero(~differential & ~state.any(axis=0))).size and differential.any():
        raise ValueError(f"field {absent[0]} of u does not appear in F")
    slaved = ~differential & state[~differential].any(axis=0)
    multiplier = ~differential & ~slaved
    with_parameters = np.bincount(field_of_row, by_parameter, len(fields))
    nonlinear = coupling(change).any(axis=1) | (total(space.mesh.comm, with_parameters) > 0)
    return Structure(
        field_of_row,
        differential,
        multiplier,
        slaved,
        constrained=differential & state[multiplier].any(axis=0),
        has_rate=rate.any(axis=1),
        linear_algebra=not nonlinear[~differential].any(),
    )


def _rows_with_parameters(residual: Residual, inputs: list[np.ndarray]) -> np.ndarray:
    pairs = [blocks.padded(x[:, None]) for x in inputs]
    for parameter in pairs[2:]:
        parameter[:, 1] **= 2
    values = residual(pairs, 2)
    return np.asarray(np.abs(values[:, 0] - values[:, 1]) > 0)


def reference_rows(residual: Residual, structure: Structure, fixed: np.ndarray) -> np.ndarray:
    """Mark one row, to be held at zero, of each multiplier that is defined up to a constant.

    Raises:
        ValueError: If a slaved field is defined only up to a constant.
    """
    space, halo = residual.space, halo_of(residual.space)
    marks = np.zeros((halo.size, 1))
    if structure.differential.all():
        return marks[:, 0] > 0
    with residual.trial_state() as inputs, np.errstate(all="ignore"):
        jacobian = residual.jacobian(inputs, 1.0, 0.0)
    for number in np.flatnonzero(~structure.differential):
        ones = (structure.field_of_row == number).astype(float)
        sums = halo.reverse(np.c_[jacobian @ ones, abs(jacobian) @ ones])[: halo.owned]
        sums = np.abs(sums[~fixed[: halo.owned]])
        felt = ones[fixed].any() or (sums[:, 0] > 1e-12 * sums[:, 1].max(initial=0.0)).any()
        if halo.comm.allreduce(bool(felt)):
            continue
        if structure.slaved[number]:
            raise ValueError(
                f"field {number} is defined only up to a constant: fix it at one point with a "
                "Dirichlet condition"
            )
        cells = np.asarray(space.mesh.topology.original_cell_index)
        first = min(halo.comm.allgather(cells.min(initial=np.iinfo(np.int64).max)))
        marks[cell_dofs(fields_of(space)[number])[cells == first, 0]] = 1.0
    return halo.forward(halo.reverse(marks))[:, 0] > 0


def with_matching_equations(
    form: ufl.Form, structure: Structure, bcs: Sequence[fem.DirichletBC]
) -> ufl.Form | None:
    """Swap test functions so that each time derivative stands in its own field's equation.

    Returns ``None`` if that would change the problem, because the test spaces differ.
    """
    (test,) = form.arguments()
    space = test.ufl_function_space()
    fields, fixed = fields_of(space), dirichlet_rows(space, bcs)
    lacking = np.flatnonzero(structure.differential & ~structure.has_rate)
    spare = np.flatnonzero(~structure.differential & structure.has_rate)
    if [fields[i].ufl_element() for i in lacking] != [fields[i].ufl_element() for i in spare]:
        return None
    owners = field_of_component(space)
    components = np.arange(len(owners))
    for i, j in zip(lacking, spare, strict=True):
        differ = (fixed[cell_dofs(fields[i])] != fixed[cell_dofs(fields[j])]).any()
        if space.mesh.comm.allreduce(bool(differ)):
            return None
        components[owners == i] = np.flatnonzero(owners == j)
        components[owners == j] = np.flatnonzero(owners == i)
    return ufl.replace(form, {test: ufl.as_vector([test[int(k)] for k in components])})


def classify(
    residual: Residual, bcs: Sequence[fem.DirichletBC], theta: float, *, fast: bool
) -> tuple[Residual, Structure]:
    """Return a residual with an equation of the right kind for each field, and its structure.

    Raises:
        ValueError: If there is none, and the time scheme needs one.
    """
    structure = analyse(residual)
    if not structure.differential.any():
        raise ValueError("u_t drops out of F, so it has no time derivative")
    if (structure.differential == structure.has_rate).all():
        return residual, structure
    if (form := with_matching_equations(residual.form, structure, bcs)) is not None:
        residual = Residual(form, residual.inputs, fast=fast)
        return residual, analyse(residual)
    if theta < 1:
        field = np.flatnonzero(structure.differential != structure.has_rate)[0]
        raise ValueError(
            f"of field {field} and its equation, only one has a time derivative. Test each "
            "evolution equation with the test function of its own field, or give theta=1, "
            "which keeps every field in the state"
        )
    # Backward Euler meets every equation at the end of a step, wherever it started from.
    every, none = np.ones_like(structure.differential), np.zeros_like(structure.differential)
    return residual, Structure(structure.field_of_row, every, none, none, none, every, True)
