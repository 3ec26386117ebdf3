"""Sensors that read integrals of the state."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy import sparse

from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.observations.fields import FieldSensors, check_model, on_owned_columns
from dolfinx_enkf.observations.sensors import FunctionSensors, Sensors
from dolfinx_enkf.parallel import Array, total
from dolfinx_enkf.pde.assembly import assemble_vector
from dolfinx_enkf.pde.jit import compile_form
from dolfinx_enkf.pde.model import Model
from dolfinx_enkf.pde.terms import lowered, split_form


class FormSensors(FieldSensors):
    """Readings that are UFL integrals, such as averages, fluxes and energies.

    Args:
        model: The model.
        forms: One form for each reading: a functional of ``u``, which may be nonlinear, or a
            linear form in a test function, which then stands for ``u``.
        std: The noise level: a number, or one per reading.
        covariance: The errors' covariance matrix, in place of ``std``.
        positions: Where each reading is taken, for localisation.
    """

    def __init__(
        self,
        model: Model,
        forms: ufl.Form | Sequence[ufl.Form],
        *,
        std: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
        positions: ArrayLike | None = None,
    ) -> None:
        check_model(model, "FormSensors")
        forms = [forms] if isinstance(forms, ufl.Form) else list(forms)
        super().__init__(model, len(forms), std, covariance, positions)
        residual = model.problem.residual
        u, _, *parameters = residual.inputs
        self._inputs = [u, *parameters]
        originals = [model.u, *(parameter.coefficient for parameter in model.parameters)]
        forms = [_functional(form, model, originals) for form in forms]
        forms = [ufl.replace(f, dict(zip(originals, self._inputs, strict=True))) for f in forms]
        self._forms = [compile_form(form) for form in forms]
        test = ufl.TestFunction(model.function_space)
        gradients = [lowered(ufl.derivative(form, u, test)) for form in forms]
        self._gradients = [None if form.empty() else compile_form(form) for form in gradients]
        self._affine = all(split_form(form, [u], parameters).nonlinear is None for form in forms)
        self._steady = all(len(f.coefficients()) == 1 and not f.constants() for f in forms)
        with residual.trial_state() as inputs, np.errstate(all="ignore"):
            residual.linearise_at(inputs)
            rows_read = np.zeros(model.layout.halos[0].owned, dtype=bool)
            rows_read[self._derivative().indices] = True
        self._describe(rows_read, affine=self._affine, steady=self._steady)

    def _derivative(self) -> sparse.csr_array:
        halo = self.model.layout.halos[0]
        rows = [
            sparse.csr_array((1, halo.size) if form is None else assemble_vector(form)[None])
            for form in self._gradients
        ]
        return on_owned_columns(sparse.vstack(rows), halo)

    def _read(self, outputs: Array) -> Array:
        layout = self.model.layout
        if self._affine and outputs.shape[1] > 2:
            slope = self._derivative() @ outputs[layout.output_slices[0]]
            return total(layout.comm, slope) + self._read(np.zeros((len(outputs), 1)))
        state = []
        for halo, rows in zip(layout.halos, layout.output_slices, strict=True):
            state.append(np.empty((halo.size, outputs.shape[1])))
            state[-1][: halo.owned] = outputs[rows]
            halo.forward(state[-1])
        state[1:] = layout.physical(state)
        readings = np.empty((self.size, outputs.shape[1]))
        for column in range(outputs.shape[1]):
            for function, block in zip(self._inputs, state, strict=True):
                function.x.array[:] = block[:, column]
            readings[:, column] = [fem.assemble_scalar(form) for form in self._forms]
        return total(layout.comm, readings)


def _functional(form: Any, model: Model, unknowns: Sequence[Any]) -> ufl.Form:
    """Return a user's form as a functional of the model's unknowns."""
    if isinstance(form, ufl.Form):
        if [a.ufl_function_space() for a in form.arguments()] == [model.function_space]:
            return ufl.replace(form, {form.arguments()[0]: model.u})
        data = (*form.coefficients(), *form.constants())
        if not form.arguments() and any(x is unknown for x in data for unknown in unknowns):
            return form
    raise ValueError("each form must be an integral of the model's u, or of a test function for it")


def as_sensors(model: Dynamics, quantity: Any, example: Any) -> Sensors:
    """Return what reads ``quantity``: sensors, UFL forms, or a function of states like ``example``."""
    if isinstance(quantity, Sensors):
        return quantity
    if isinstance(quantity, ufl.Form | list | tuple):
        return FormSensors(model, quantity, std=1.0)  # type: ignore[arg-type]
    if not callable(quantity) or isinstance(quantity, ufl.core.expr.Expr):
        raise ValueError("a quantity must be sensors, a UFL integral, or a function of the state")
    return FunctionSensors(model, quantity, np.size(quantity(example)), std=1.0)
