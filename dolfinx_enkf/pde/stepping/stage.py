"""The nonlinear system that one step solves."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from dolfinx_enkf.parallel import Array
from dolfinx_enkf.pde.forms.residual import Residual
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.kernels.entries import Entries
from dolfinx_enkf.pde.problem import weighted


class Stage:
    """The equations for the stage. Their data are the known terms, the levels and the parameters.

    Args:
        residual: The form.
        weights: The scheme's weights for the form's slots.
    """

    def __init__(self, residual: Residual, weights: Array) -> None:
        self._residual = residual
        self.weights = weights
        self._levels = weights.shape[1] - 1
        self._parts = [matrix() for matrix in residual.linear]
        self._matrix, *self._memories = map(residual.linear_part, weights.T)
        self.diagonal = np.abs(self._matrix.diagonal())

    def serves(self, weights: Array) -> bool:
        """Tell whether neither the step nor the linear terms have changed."""
        same = (old is new() for old, new in zip(self._parts, self._residual.linear, strict=True))
        return bool((np.abs(weights - self.weights) <= 1e-10 * np.abs(weights)).all()) and all(same)

    def data(self, levels: Sequence[Array], parameters: Sequence[Array], count: int) -> list[Array]:
        """Return the data for a batch of members."""
        known = blocks.multiply(self._memories[0], levels[0])
        for memory, level in zip(self._memories[1:], levels[1:], strict=True):
            blocks.multiply(memory, level, plus=known, out=known)
        known += self._residual.load()
        data = [known, *levels, *parameters]
        if not is_implicit(self._residual):
            self._add_nonlinear(levels[0], data, known, count)
        return data

    def residual(self, x: Array, data: Sequence[Array], count: int) -> Array:
        """See :class:`System`."""
        out = blocks.multiply(self._matrix, x, plus=data[0])
        if is_implicit(self._residual):
            self._add_nonlinear(x, data, out, count)
        return out

    def jacobian(self, x: Array, data: Sequence[Array]) -> sparse.csr_array:
        """See :class:`System`."""
        slots = self.weights @ np.array([x, *data[1 : 1 + self._levels]])
        factors = self.weights[: self._residual.implicit, 0]
        return self._residual.jacobian([*slots, *data[1 + self._levels :]], *factors)

    def jacobians(self, entries: Entries, x: Array, data: Sequence[Array], count: int) -> Array:
        """See :class:`System`."""
        linear = entries.derived("linear", self._matrix, lambda: entries.of(self._matrix))
        values = blocks.empty(len(entries), x.shape[1])
        values[...] = linear[:, None]
        terms = [x, *data[1 : 1 + self._levels]]
        inputs = [*(weighted(row, terms) for row in self.weights), *data[1 + self._levels :]]
        factors = self.weights[: self._residual.implicit, 0]
        self._residual.add_nonlinear_jacobians(entries, inputs, factors, values, count)
        return values

    def _add_nonlinear(self, x: Array, data: Sequence[Array], out: Array, count: int) -> None:
        if self._residual.nonlinear is not None:
            terms = [x, *data[1 : 1 + self._levels]]
            pairs = zip(self.weights, self._residual.nonlinear_slots, strict=True)
            slots = [weighted(row, terms) if read else None for row, read in pairs]
            self._residual.nonlinear.add([*slots, *data[1 + self._levels :]], out, count)


def is_implicit(residual: Residual) -> bool:
    """Tell whether the nonlinear term depends on the stage. If not, it is evaluated once a step."""
    return bool(residual.nonlinear_slots[: residual.implicit].any())
