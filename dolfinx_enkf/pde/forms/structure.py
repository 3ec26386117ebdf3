"""Find out from a residual's expression which fields are differential and which are algebraic."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_enkf.parallel import Indices
from dolfinx_enkf.pde.fields import field_of_component, field_of_row, fields_of
from dolfinx_enkf.pde.forms.dependence import equations
from dolfinx_enkf.pde.solvers.linear import cell_dofs
from dolfinx_enkf.pde.stepping.schemes import ThetaMethod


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
        linear_constraints: Whether those of the multipliers are.
        carried: Whether it is in the state only to be read, like the pressure of a discrete step.
        rates: For each level of the state after the first, the fields that it holds.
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
    linear_constraints: bool
    carried: np.ndarray
    rates: np.ndarray
    zeros: Sequence[tuple[fem.Constant, np.ndarray]] = ()

    @property
    def levels(self) -> list[np.ndarray]:
        """For each level of the state, the fields that it holds."""
        return [self.differential, *self.rates]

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


def all_in_state(space: fem.FunctionSpace) -> Structure:
    """Return the structure in which no field is left out of the state."""
    every = np.ones(len(fields_of(space)), dtype=bool)
    return Structure(
        field_of_row(space),
        differential=every,
        multiplier=~every,
        slaved=~every,
        constrained=~every,
        has_rate=every,
        rateless=~every,
        linear_algebra=True,
        linear_constraints=True,
        carried=~every,
        rates=np.zeros((0, len(every)), dtype=bool),
    )


def of_step(form: ufl.Form, inputs: Sequence[fem.Function], slots: int) -> Structure:
    """Read a residual in the new state and ``slots - 1`` earlier ones.

    Every field stays in the state, since a step's pressure does not follow from its velocity.
    """
    read = _couplings(form, inputs, slots, ())[0].any(axis=1)
    if (absent := np.flatnonzero(~read[0])).size:
        raise ValueError(f"field {absent[0]} of u does not appear in F")
    from_then_on = np.logical_or.accumulate(read[::-1])[::-1]
    rateless = ~read[1:].any(axis=0)
    structure = all_in_state(inputs[0].function_space)
    carried = rateless & (slots > 1)
    return dataclasses.replace(
        structure, rateless=rateless, carried=carried, rates=from_then_on[2:]
    )


def analyse(form: ufl.Form, inputs: Sequence[fem.Function], slots: int = 2) -> Structure:
    """Read a residual whose inputs are ``u``, ``slots - 1`` time derivatives and the parameters.

    All data count as nonzero, except the zeros in a constant such as ``[[1, 0], [0, 0]]``.
    """
    general = _roles(form, inputs, slots, ())
    patterned = [c for c in form.constants() if c.value.any() and not c.value.all()]
    if not patterned or general.differential.size == 1:
        return general
    special = _roles(form, inputs, slots, patterned)
    if all(map(np.array_equal, vars(general).values(), vars(special).values())):
        return general
    return dataclasses.replace(special, zeros=[(c, c.value == 0) for c in patterned])


def _couplings(
    form: ufl.Form, inputs: Sequence[fem.Function], slots: int, zeros: Sequence[fem.Constant]
) -> tuple[np.ndarray, np.ndarray]:
    """Return what is read, by slot, equation and field, and which equations are nonlinear."""
    count = len(fields_of(inputs[0].function_space))
    couplings = np.zeros((slots, count, count), dtype=bool)
    nonlinear = np.zeros(count, dtype=bool)
    for equation, reads in equations(form, inputs, zeros).items():
        nonlinear[equation] = reads.nonlinear or any(slot >= slots for slot, _ in reads.fields)
        for slot, field in (pair for pair in reads.fields if pair[0] < slots):
            couplings[slot, equation, field] = True
    return couplings, nonlinear


def _roles(
    form: ufl.Form, inputs: Sequence[fem.Function], slots: int, zeros: Sequence[fem.Constant]
) -> Structure:
    space = inputs[0].function_space
    couplings, nonlinear = _couplings(form, inputs, slots, zeros)
    state = couplings[0]
    rate = couplings[1:].any(axis=0)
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
        linear_constraints=not nonlinear[multiplier].any(),
        carried=np.zeros_like(differential),
        rates=couplings[2:].any(axis=1),
    )


def with_matching_equations(
    form: ufl.Form, structure: Structure, fixed: np.ndarray
) -> ufl.Form | None:
    """Swap test functions so that each time derivative stands in its own field's equation.

    Returns ``None`` if that would change the problem, because the test spaces differ.
    """
    (test,) = form.arguments()
    space = test.ufl_function_space()
    fields = fields_of(space)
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
    form: ufl.Form, inputs: Sequence[fem.Function], fixed: np.ndarray, scheme: ThetaMethod
) -> tuple[ufl.Form, Structure]:
    """Return a residual with an equation of the right kind for each field, and its structure.

    Raises:
        ValueError: If there is none, and the time scheme needs one.
    """
    structure = analyse(form, inputs, scheme.slots)
    mismatched = structure.differential != structure.has_rate
    if mismatched.any() and (swapped := with_matching_equations(form, structure, fixed)):
        form = swapped
        structure = analyse(form, inputs, scheme.slots)
    elif mismatched.any() and scheme.theta < 1:
        raise ValueError(
            f"of field {np.flatnonzero(mismatched)[0]} and its equation, only one has a time "
            "derivative. Test each evolution equation with the test function of its own field, or "
            "give theta=1, which keeps every field in the state"
        )
    elif mismatched.any():
        return form, _kept_whole(structure, inputs[0].function_space)
    if scheme.levels == 1 or not structure.multiplier.any():
        return form, structure
    if scheme.theta < 1:
        raise ValueError(
            f"field {np.flatnonzero(structure.multiplier)[0]} is the multiplier of a constraint on "
            "a second-order system, and would swing from step to step: give theta=1, or write "
            "your own scheme for Model.from_step"
        )
    return form, _kept_whole(structure, inputs[0].function_space)


def _kept_whole(structure: Structure, space: fem.FunctionSpace) -> Structure:
    """Backward Euler meets every equation at the end of a step, wherever it started from."""
    return dataclasses.replace(
        all_in_state(space), rateless=structure.rateless, rates=structure.rates
    )
