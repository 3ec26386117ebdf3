"""Coefficients of the form that are estimated with the state."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem

from dolfinx_enkf import checks
from dolfinx_enkf.parallel import Array


@dataclass(frozen=True, eq=False)
class Parameter:
    """An unknown ``fem.Constant`` or coefficient field.

    The first guess is the value that it holds when the state's prior is built.

    Args:
        coefficient: The constant or function, as it stands in the form or a Dirichlet condition.
        name: Its key in ``estimate.parameters``.
        std: Prior standard deviation. If ``positive``, that of the logarithm, so that 0.7 means
            about a factor of two.
        positive: Estimate the logarithm, so that every member's value is positive.
        length: Correlation length of a field's Matérn prior. Required for fields.
        drift: For a value that changes in time, the standard deviation of its random walk after
            one unit of time, in the units of ``std``.

    Example:
        >>> V = model.function_space
        >>> u, u_t, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        >>> rate = fem.Constant(V.mesh, 2.0)
        >>> unknown = da.Parameter(rate, name="rate", std=0.5, positive=True)
        >>> decay = da.Model((u_t + rate * u) * v * ufl.dx, u, u_t, dt=0.1, parameters=[unknown])
    """

    coefficient: fem.Constant | fem.Function
    _: KW_ONLY
    name: str
    std: float
    positive: bool = False
    length: float | None = None
    drift: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.coefficient, fem.Constant | fem.Function):
            raise ValueError(f"parameter {self.name!r} must be a fem.Constant or a fem.Function")
        checks.positive(f"std of parameter {self.name!r}", self.std)
        checks.positive(f"drift of parameter {self.name!r}", self.drift, or_zero=True)
        if self.is_field:
            checks.positive(f"length of the parameter field {self.name!r}", self.length)
        elif self.length is not None:
            raise ValueError(f"parameter {self.name!r} is a constant and has no length")

    @property
    def is_field(self) -> bool:
        """Whether it varies in space."""
        return isinstance(self.coefficient, fem.Function)

    def stand_in(self, mesh: object) -> fem.Function:
        """Return a function to put in the form in its place, which we may overwrite."""
        if self.is_field:
            return fem.Function(self.coefficient.function_space)
        cell = self.coefficient.ufl_domain().ufl_cell().cellname
        element = basix.ufl.real_element(cell, self.coefficient.ufl_shape)
        return fem.Function(fem.functionspace(mesh, element))

    def current(self) -> Array:
        """Return the coefficient's present values, as the filter holds them."""
        values = self._values
        if not np.isfinite(values).all() or (self.positive and (values <= 0).any()):
            kind = "positive" if self.positive else "finite"
            raise ValueError(f"parameter {self.name!r} must start from {kind} values")
        return np.log(values) if self.positive else np.array(values)

    def assign(self, owned: Array, comm: MPI.Intracomm) -> None:
        """Give the coefficient a member's values, from this rank's rows of the state."""
        if self.is_field:
            self._values[: len(owned)] = self.physical(owned)
            self.coefficient.x.scatter_forward()
        else:
            whole = owned if comm.size == 1 else np.concatenate(comm.allgather(owned))
            self._values[:] = self.physical(whole)

    @contextmanager
    def restored(self) -> Iterator[Array]:
        """Yield the coefficient's array, which gets its values back after the ``with`` block."""
        kept = self._values.copy()
        try:
            yield self._values
        finally:
            self._values[:] = kept

    def is_value_of(self, bc: object) -> bool:
        """Tell whether a Dirichlet condition takes its values from the coefficient."""
        return (
            isinstance(bc, fem.DirichletBC) and bc._cpp_object.value is self.coefficient._cpp_object
        )

    @property
    def _values(self) -> Array:
        given = self.coefficient
        return np.asarray(given.x.array if self.is_field else given.value).reshape(-1)

    def physical(self, values: Array) -> Array:
        """Turn values as the filter holds them into those that the form sees."""
        return np.exp(values) if self.positive else values
