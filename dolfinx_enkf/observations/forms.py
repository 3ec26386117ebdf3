"""Sensors that read integrals of the state."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy import sparse
from ufl.core.expr import Expr

from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.observations.fields import (
    FieldSensors,
    check_reads,
    on_mesh_of,
    on_owned_columns,
)
from dolfinx_enkf.parallel import Array, total
from dolfinx_enkf.pde.discretisation import Discretisation
from dolfinx_enkf.pde.forms.terms import lowered
from dolfinx_enkf.pde.kernels.assembly import assemble_vector
from dolfinx_enkf.pde.kernels.jit import compile_form


class FormSensors(FieldSensors):
    """Readings that are UFL integrals, such as averages, fluxes and energies.

    Args:
        model: The model.
        forms: One form for each reading: a functional of ``u``, which may be nonlinear, or a
            linear form in a test function, which then stands for ``u``.
        std: The noise level: a number, or one per reading.
        covariance: The errors' covariance matrix, in place of ``std``.
        positions: Where each reading is taken, for localisation.

    Example:
        >>> average = da.FormSensors(model, [model.u * ufl.dx], std=0.01)
        >>> average(estimate.mean).shape
        (1,)
    """

    def __init__(
        self,
        model: Dynamics,
        forms: ufl.Form | Sequence[ufl.Form],
        *,
        std: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
        positions: ArrayLike | None = None,
    ) -> None:
        self._on_mesh = on_mesh = on_mesh_of(model, "FormSensors")
        forms = (
            list(forms) if isinstance(forms, Iterable) and not isinstance(forms, Expr) else [forms]
        )
        super().__init__(model, len(forms), std, covariance, positions)
        forms = [_functional(form, on_mesh) for form in forms]
        self._describe([part.integrand() for form in forms for part in lowered(form).integrals()])
        layout = on_mesh.layout
        u = on_mesh.symbols[0]
        pairs = zip(layout.parameters, on_mesh.symbols[layout.levels :], strict=True)
        stand_ins = {parameter.coefficient: symbol for parameter, symbol in pairs}
        forms = [ufl.replace(form, stand_ins) for form in forms]
        self._forms = [compile_form(form) for form in forms]
        test = ufl.TestFunction(on_mesh.space)
        gradients = [lowered(ufl.derivative(form, u, test)) for form in forms if self._affine_in_u]
        self._gradients = [None if form.empty() else compile_form(form) for form in gradients]
        self._slope: sparse.csr_array | None = None

    def _derivative(self) -> sparse.csr_array:
        if self._slope is None or not self._steady:
            halo = self._on_mesh.layout.halos[0]
            rows = [
                sparse.csr_array((1, halo.size) if form is None else assemble_vector(form)[None])
                for form in self._gradients
            ]
            self._slope = on_owned_columns(sparse.vstack(rows), halo)
        return self._slope

    def _read(self, outputs: Array) -> Array:
        layout = self._on_mesh.layout
        if self._affine_in_u and outputs.shape[1] > 2:
            slope = self._derivative() @ outputs[layout.output_slices[0]]
            return total(layout.comm, slope) + self._read(np.zeros((len(outputs), 1)))
        state = []
        for halo, rows in zip(layout.halos, layout.output_slices, strict=True):
            state.append(np.empty((halo.size, outputs.shape[1])))
            state[-1][: halo.owned] = outputs[rows]
            halo.forward(state[-1])
        state[layout.levels :] = layout.physical(state)
        readings = np.empty((self.size, outputs.shape[1]))
        for column in range(outputs.shape[1]):
            for function, block in zip(self._on_mesh.symbols, state, strict=True):
                function.x.array[:] = block[:, column]
            readings[:, column] = [fem.assemble_scalar(form) for form in self._forms]
        return total(layout.comm, readings)


def _functional(form: Any, on_mesh: Discretisation) -> ufl.Form:
    """Return a user's form as a functional of the model's symbols."""
    if isinstance(form, ufl.Form):
        spaces = [argument.ufl_function_space() for argument in form.arguments()]
        meant = [one for one in on_mesh.functions.given if spaces == [one.function_space]]
        if len(meant) == 1:
            form = ufl.replace(form, {form.arguments()[0]: meant[0]})
        if not form.arguments():
            check_reads(on_mesh, form, "each form")
            return on_mesh.rewritten(form)
    raise ValueError("each form must be an integral of the model's u, or of a test function for it")
