"""A nonlinear system, and the unknowns that it is solved for."""

from collections.abc import Sequence
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np
from scipy import sparse

from dolfinx_enkf.parallel import Array, Halo, Indices, total
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.kernels.entries import Entries
from dolfinx_enkf.pde.solvers.linear import BlockSolve
from dolfinx_enkf.pde.solvers.method import Method
from dolfinx_enkf.pde.solvers.options import Options
from dolfinx_enkf.pde.solvers.singular import may_be_singular, null_vector, why_singular
from dolfinx_enkf.pde.stepping.schedule import Schedule

DISPARATE = 1e-3  # a field below this share of another has no say in a norm of both
_SUSPICIONS = 64  # fields in different units look singular, so few such Jacobians are tested
_LAST_DIGITS = 1e-15  # a relative change of the inputs that renews their rounding errors


class Inverse(Protocol):
    """Solves with the Jacobian of a block of members, as a :class:`BlockSolve` does."""

    keeps_input: bool
    rough: bool

    @property
    def description(self) -> str:
        """What solves, in a few words."""

    def __call__(
        self, block: Array, out: Array | None, count: int | None, enough: Array | None = None
    ) -> Array: ...


class System(Protocol):
    """Equations with the same form for every member, and each member's own ``data``."""

    def residual(self, x: Array, data: Sequence[Array], count: int) -> Array:
        """Return local residuals for padded blocks, of which ``count`` columns matter."""

    def jacobian(self, x: Array, data: Sequence[Array]) -> sparse.csr_array:
        """Return the local Jacobian at one member's vectors."""

    def jacobians(self, entries: Entries, x: Array, data: Sequence[Array], count: int) -> Array:
        """Return some entries of each member's local Jacobian, for padded blocks."""


class Unknowns:
    """The rows of a solve, and measurements on them field by field. Its calls are collective.

    Args:
        halo: The ghosts of the unknowns.
        free: The rows to solve for. The others keep their values.
        field_of_row: Convergence is judged for each of these fields.
        direct: Whether the Jacobian may be factorised.

    Attributes:
        singular: Whether the last Jacobian that was inverted was singular.
        method: Makes the solvers for the Jacobians.
    """

    def __init__(
        self, halo: Halo, free: np.ndarray, field_of_row: Indices, *, direct: bool
    ) -> None:
        self.halo = halo
        self.free = free
        self.field_of_row = field_of_row
        self.singular = False
        self._direct = direct
        self._fields = halo.comm.allreduce(int(field_of_row.max(initial=0)), MPI.MAX) + 1
        self._suspicions = Schedule(_SUSPICIONS)
        self.method = Method()

    def norms(self, block: Array) -> Array:
        """Return the norms of a padded block, by field and member."""
        labels = self.field_of_row[: self.halo.owned]
        return np.sqrt(total(self.halo.comm, blocks.squares(block, labels, self._fields)))

    def inverse(
        self, matrix: sparse.csr_array, options: Options, *, rough: bool = False
    ) -> BlockSolve | None:
        """Return a solver for a Jacobian, or ``None`` if it is singular or not finite.

        Round-off often lets a singular matrix be factorised, and its huge solution converge.
        """
        halo = self.halo
        free = self.free
        was_singular = self.singular
        self.singular = False
        if self._first_undefined(blocks.scaled(matrix, free, free).sum(axis=1)) is not None:
            return None
        try:
            inverse = BlockSolve(
                matrix,
                halo,
                free,
                options,
                rough=rough,
                fields=self.field_of_row,
                refined=True,
                method=self.method,
            )
        except np.linalg.LinAlgError:
            self.singular = self._direct
            return None
        self.singular = (
            self._direct
            and may_be_singular(matrix, inverse, halo, free)
            and (self._suspicions.due() or was_singular)
            and null_vector(matrix, halo, free, self.field_of_row) is not None
        )
        return None if self.singular else inverse

    def round_off(
        self, system: System, inverse: Inverse, count: int, x: Array, data: Sequence[Array]
    ) -> Array:
        """Return the norms of the round-off in an update, by computing its residual once more.

        The residuals are subtracted before the solve, or its own error would pass for round-off.
        """
        rng = np.random.default_rng(0)
        nudged, *rest = (
            a * (1 + _LAST_DIGITS * rng.uniform(-1, 1, (len(a), 1))) for a in (x, *data)
        )
        change = system.residual(nudged, rest, count) - system.residual(x, data, count)
        return self.norms(inverse(change, None, count))

    def why_unsolvable(self, system: System, x: Array, data: Sequence[Array]) -> str | None:
        """Say what keeps Newton's method from starting at one member's padded ``x``, if known."""
        with np.errstate(all="ignore"):
            value = system.residual(x, data, 1)[:, 0]
            matrix = system.jacobian(x[:, 0], [array[:, 0] for array in data])
            slopes = blocks.scaled(matrix, self.free, self.free).sum(axis=1)
        if (field := self._first_undefined(value)) is not None:
            return (
                f"F is not finite at the start of the solve, in the equation of field {field}. "
                "Look for data that hold NaN, and for a state outside the domain of a root, a "
                "logarithm or a quotient"
            )
        if (field := self._first_undefined(slopes)) is not None:
            return (
                f"the derivative of F is not finite at the start of the solve, in the equation of "
                f"field {field}. Add a small number under any root or norm that can be zero"
            )
        if not self._direct:
            return None
        return why_singular(matrix, self.halo, self.free, self.field_of_row)

    def _first_undefined(self, values: Array) -> int | None:
        """Return the first field with a free row that is not finite."""
        fields = self.field_of_row[self.free & ~np.isfinite(values)]
        first = self.halo.comm.allreduce(int(fields.min(initial=self._fields)), MPI.MIN)
        return None if first == self._fields else int(first)


def released(*_: Any) -> None:
    """Stands in for a callback between solves.

    Python cannot collect a cycle that passes through PETSc, so a callback that was left in place
    would keep its model, and the model's communicators, for ever.
    """
