"""Find out from a residual's expression which fields are differential and which are algebraic."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_enkf.parallel import Indices
from dolfinx_enkf.pde.fields import dirichlet_rows, field_of_component, field_of_row, fields_of
from dolfinx_enkf.pde.forms.dependence import equations
from dolfinx_enkf.pde.solvers.linear import cell_dofs

# The numbers of u and u_t among the inputs. The parameters follow.
_STATE = 0
_RATE = 1


@dataclass(frozen=True)
class Structure:
    """The role of each field.

    Attributes:
        field_of_row: The field that each local row belongs to.
        differential: Per field, whether it is stepped in time, and so is part of the state.
        multiplier: Whether it is algebraic and absent from its own equation, like a pressure.
        slaved: Whether it is algebraic and follows from its own equation, like a stream function.
        constrained: Whether a multiplier's equation restricts it, like a velocity.
        has_rate: Whether its equation holds a time derivative.
        rateless: Whether its time derivative appears nowhere.
        linear_algebra: Whether the algebraic equations are linear and free of parameters.
        zeros: Constants whose zero entries these roles rest on, each with a mask of the entries.
    """

    field_of_row: Indices
    differential: np.ndarray
    multiplier: np.ndarray
    slaved: np.ndarray
    constrained: np.ndarray
    has_rate: np.ndarray
    rateless: np.ndarray
    linear_algebra: bool
    zeros: Sequence[tuple[fem.Constant, np.ndarray]] = ()

    def rows(self, fields: np.ndarray) -> np.ndarray:
        """Turn a mask of fields into a mask of local rows."""
        return np.asarray(fields[self.field_of_row])

    def check_zeros(self) -> None:
        """Raise a ``ValueError`` if a constant has changed so that the roles no longer hold."""
        if any(constant.value[mask].any() for constant, mask in self.zeros):
            raise ValueError(
                "an entry of a vector or matrix constant in F was zero when the model was built, "
                "which decided the role of a field, and is no longer: build the model again"
            )


def analyse(form: ufl.Form, inputs: Sequence[fem.Function]) -> Structure:
    """Read the structure of a residual whose inputs are ``u``, ``u_t`` and the parameters.

    All data count as nonzero, except the zeros in a constant such as ``[[1, 0], [0, 0]]``.
    """
    general = _roles(form, inputs, ())
    patterned = [c for c in form.constants() if c.value.any() and not c.value.all()]
    if not patterned or general.differential.size == 1:
        return general
    special = _roles(form, inputs, patterned)
    if all(map(np.array_equal, vars(general).values(), vars(special).values())):
        return general
    return dataclasses.replace(special, zeros=[(c, c.value == 0) for c in patterned])


def _roles(
    form: ufl.Form, inputs: Sequence[fem.Function], zeros: Sequence[fem.Constant]
) -> Structure:
    space = inputs[_STATE].function_space
    count = len(fields_of(space))
    # Whether each equation reads each field of u, and of u_t.
    state, rate = couplings = np.zeros((2, count, count), dtype=bool)
    nonlinear = np.zeros(count, dtype=bool)
    for equation, reads in equations(form, inputs, zeros).items():
        nonlinear[equation] = reads.nonlinear or any(slot > _RATE for slot, _ in reads.fields)
        for slot, field in (pair for pair in reads.fields if pair[0] <= _RATE):
            couplings[slot, equation, field] = True
    differential = rate.any(axis=0)
    slaved = ~differential & state[~differential].any(axis=0)
    multiplier = ~differential & ~slaved
    if not differential.any():
        raise ValueError("u_t drops out of F, so it has no time derivative")
    if (absent := np.flatnonzero(~differential & ~state.any(axis=0))).size:
        raise ValueError(f"field {absent[0]} of u does not appear in F")
    return Structure(
        field_of_row(space),
        differential,
        multiplier,
        slaved,
        constrained=differential & state[multiplier].any(axis=0),
        has_rate=rate.any(axis=1),
        rateless=~differential,
        linear_algebra=not nonlinear[~differential].any(),
    )


def with_matching_equations(
    form: ufl.Form, structure: Structure, bcs: Sequence[fem.DirichletBC]
) -> ufl.Form | None:
    """Swap test functions so that each time derivative stands in its own field's equation.

    Returns ``None`` if that would change the problem, because the test spaces differ.
    """
    (test,) = form.arguments()
    space = test.ufl_function_space()
    fields = fields_of(space)
    fixed = dirichlet_rows(space, bcs)
    lacking = np.flatnonzero(structure.differential & ~structure.has_rate)
    spare = np.flatnonzero(~structure.differential & structure.has_rate)
    same = [fields[i].ufl_element() for i in lacking] == [fields[i].ufl_element() for i in spare]
    if not same or len(test.ufl_shape) != 1:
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
    form: ufl.Form, inputs: Sequence[fem.Function], bcs: Sequence[fem.DirichletBC], theta: float
) -> tuple[ufl.Form, Structure]:
    """Return a residual with an equation of the right kind for each field, and its structure.

    Raises:
        ValueError: If there is none, and the time scheme needs one.
    """
    structure = analyse(form, inputs)
    if (structure.differential == structure.has_rate).all():
        return form, structure
    if (swapped := with_matching_equations(form, structure, bcs)) is not None:
        return swapped, analyse(swapped, inputs)
    if theta < 1:
        field = np.flatnonzero(structure.differential != structure.has_rate)[0]
        raise ValueError(
            f"of field {field} and its equation, only one has a time derivative. Test each "
            "evolution equation with the test function of its own field, or give theta=1, "
            "which keeps every field in the state"
        )
    # Backward Euler meets every equation at the end of a step, wherever it started from.
    every = np.ones_like(structure.differential)
    none = np.zeros_like(structure.differential)
    return form, Structure(
        structure.field_of_row,
        differential=every,
        multiplier=none,
        slaved=none,
        constrained=none,
        has_rate=every,
        rateless=structure.rateless,
        linear_algebra=True,
    )
