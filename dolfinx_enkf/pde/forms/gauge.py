"""Give a reference value to each field that the form defines only up to a constant.

The pressure of a closed flow is the common case. Whether a constant drops out depends on the
boundary conditions, through the divergence theorem, so the terms that hold it are assembled.
They must be free of the unknowns, so that no state can change the answer.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_enkf.pde.fields import field_of_component, fields_of, largest_by_field
from dolfinx_enkf.pde.forms.dependence import equations
from dolfinx_enkf.pde.forms.residual import Residual
from dolfinx_enkf.pde.forms.structure import Structure
from dolfinx_enkf.pde.forms.terms import derivative
from dolfinx_enkf.pde.kernels.assembly import assemble_vector
from dolfinx_enkf.pde.kernels.jit import compile_form
from dolfinx_enkf.pde.kernels.tabulate import cell_numbers
from dolfinx_enkf.pde.solvers.linear import cell_dofs, halo_of
from dolfinx_enkf.pde.solvers.ties import Ties

_CANCELLED = 1e-10  # a sum below this share of its terms is round-off


def reference_rows(
    residual: Residual, structure: Structure, fixed: np.ndarray, ties: Ties | None
) -> np.ndarray:
    """Mark one row, to be held at zero, of each field that is defined up to a constant.

    That drops the row's equation, which must follow from the others, as it does for a constraint.

    Raises:
        ValueError: If it does not.
    """
    space = residual.space
    halo = halo_of(residual.space)
    marks = np.zeros((halo.size, 1))
    for number in np.flatnonzero(structure.rateless).tolist():
        if halo.comm.allreduce(bool(fixed[structure.field_of_row == number].any())):
            continue
        shift = _Shift(residual, structure, fixed, ties, number)
        if not shift.changes_no_equation():
            continue
        if not (structure.multiplier[number] or shift.tests_no_unknown()):
            raise ValueError(
                f"field {number} is defined only up to a constant: fix it at one point with a "
                "Dirichlet condition"
            )
        rows = cell_dofs(fields_of(space)[number])[:, 0]
        usable = np.ones(len(rows), dtype=bool) if ties is None else ~ties.tied[rows]
        cells = cell_numbers(space.mesh)
        first = int(cells[usable].min(initial=np.iinfo(np.int64).max))
        marks[rows[cells == halo.comm.allreduce(first, MPI.MIN)]] = 1.0
    return halo.forward(halo.reverse(marks))[:, 0] > 0


class _Shift:
    """A constant in one field, as a change of the unknown and as a test function.

    It is written as constant in each cell, so that UFL drops its gradient, and so that other
    values in each cell show how large the terms are that cancel.
    """

    def __init__(
        self,
        residual: Residual,
        structure: Structure,
        fixed: np.ndarray,
        ties: Ties | None,
        number: int,
    ) -> None:
        self._residual = residual
        self._structure = structure
        self._fixed = fixed
        self._ties = ties
        self._slots = residual.inputs[: residual.slots]
        space = residual.space
        self._level = fem.Function(fem.functionspace(space.mesh, ("DG", 0)))
        entries = [self._level if i == number else 0 for i in field_of_component(space)]
        self._direction = ufl.as_tensor(np.reshape(_objects(entries), space.value_shape).tolist())

    def changes_no_equation(self) -> bool:
        """Tell whether adding the constant to the field leaves the residual as it is."""
        return self._vanishes(self._residual.form, self._residual.inputs[0], self._direction)

    def tests_no_unknown(self) -> bool:
        """Tell whether the sum of the field's equations is free of the unknowns."""
        form = self._residual.form
        (test,) = self._residual.form.arguments()
        summed = ufl.replace(form, {test: self._direction})
        return all(self._vanishes(summed, x, test) for x in self._slots)

    def _vanishes(self, of: ufl.Form, by: fem.Function, direction: object) -> bool:
        """Tell whether a derivative is zero on the free rows, when the level is uniform."""
        if (form := derivative(of, [(by, direction, 1)])) is None:
            return True
        if any(reads.fields for reads in equations(form, self._slots).values()):
            return False
        compiled = compile_form(form)
        halo = halo_of(self._residual.space)
        level = self._level.x.array
        vectors = []
        with self._residual.trial_state() as inputs:
            self._residual.linearise_at(inputs)
            for values in (1.0, np.random.default_rng(0).uniform(0.5, 1.5, len(level))):
                level[:] = values
                vectors.append(assemble_vector(compiled))
        both = np.column_stack(vectors)
        if self._ties is not None:
            both = self._ties.folded(both)
            halo = self._ties.halo
        uniform, varied = np.abs(halo.reverse(both)[: halo.owned]).T
        fields = self._structure.field_of_row[: halo.owned]
        free = ~self._fixed[: halo.owned]
        sizes = largest_by_field(self._residual.space, fields, varied)
        return not halo.comm.allreduce(not (uniform <= _CANCELLED * sizes[fields])[free].all())


def _objects(entries: list[object]) -> np.ndarray:
    """Return an array of UFL expressions, which NumPy would otherwise try to look into."""
    array = np.empty(len(entries), dtype=object)
    for place, entry in enumerate(entries):
        array[place] = entry
    return array
