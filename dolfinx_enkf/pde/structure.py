"""Find out which fields of a residual are differential and which are algebraic."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from dolfinx_enkf.parallel import Indices, total
from dolfinx_enkf.pde.linear import cell_dofs, local_size
from dolfinx_enkf.pde.residual import Residual


def fields_of(space: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    """Return the sub-spaces of a mixed or vector space, or else the space itself."""
    return [space.sub(i) for i in range(space.num_sub_spaces)] or [space]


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
    pairs = [np.repeat(x[:, None], 8, axis=1) for x in inputs]
    for parameter in pairs[2:]:
        parameter[:, 1] **= 2
    values = residual(pairs, 2)
    return np.asarray(np.abs(values[:, 0] - values[:, 1]) > 0)


def with_matching_equations(form: ufl.Form, structure: Structure) -> ufl.Form:
    """Swap test functions so that each time derivative stands in its own field's equation."""
    (test,) = form.arguments()
    fields = fields_of(test.ufl_function_space())
    lacking = np.flatnonzero(structure.differential & ~structure.has_rate)
    spare = np.flatnonzero(~structure.differential & structure.has_rate)
    elements = [field.ufl_element() for field in fields]
    if [elements[i] for i in lacking] != [elements[i] for i in spare]:
        raise ValueError(
            f"the equation of field {lacking[0]} has no time derivative although the field has "
            "one: test each evolution equation with the test function of its own field"
        )
    sizes = [int(np.prod(field.value_shape)) for field in fields]
    components = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    for i, j in zip(lacking, spare, strict=True):
        components[i], components[j] = components[j], components[i]
    swapped = ufl.as_vector([test[int(k)] for k in np.concatenate(components)])
    return ufl.replace(form, {test: swapped})
