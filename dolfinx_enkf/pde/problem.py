"""A residual with its boundary conditions and its clock."""

from collections.abc import Callable, Sequence

import numpy as np

from dolfinx_enkf.parallel import Array
from dolfinx_enkf.pde.discretisation import Discretisation
from dolfinx_enkf.pde.forms.dependence import inside_functions
from dolfinx_enkf.pde.forms.gauge import reference_rows
from dolfinx_enkf.pde.forms.residual import Residual
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.solvers.nonlinear import BlockSolver
from dolfinx_enkf.pde.solvers.options import Options
from dolfinx_enkf.pde.solvers.system import Unknowns
from dolfinx_enkf.pde.solvers.ties import TiedSolver, linear_solver


class Problem:
    """What the time stepper, the constraints and the Galerkin model all work from.

    Attributes:
        reference: The local rows of ``u`` that give a pressure its reference value.
        fixed: Those, and the rows that have a Dirichlet condition.
        needs_slaves_to_start: Whether a slaved field stands in a root, a quotient or the like,
            where zero may be no first guess for it.
    """

    def __init__(self, residual: Residual, on_mesh: Discretisation) -> None:
        self.residual = residual
        self.structure = structure = on_mesh.structure
        self.scheme = on_mesh.statement.scheme
        self.layout = on_mesh.layout
        self.boundary = boundary = on_mesh.boundary
        self.clock = on_mesh.clock
        self.halo = self.layout.halos[0]
        self.autonomous = self.clock.autonomous
        self.reference = reference_rows(residual, structure, boundary.fixed, boundary.ties)
        boundary.pin(self.reference)
        self.fixed = boundary.fixed
        self._fixed_rows = np.flatnonzero(self.fixed)
        self.needs_slaves_to_start = bool(structure.slaved.any()) and any(
            structure.slaved[field] for field in inside_functions(residual.form, residual.inputs[0])
        )
        functions = on_mesh.functions
        owned = functions.gathered(list(zip(functions.given, functions.paths, strict=True)))
        guess = self.halo.forward(np.pad(owned, (0, self.halo.size - len(owned)))[:, None])
        guessed = structure.rows(structure.slaved) & ~self.fixed & (not structure.linear_algebra)
        self._guessed_rows = np.flatnonzero(guessed)
        self._guess = guess[guessed]

    def expand(self, block: Array) -> list[Array]:
        """Spread states over the spaces, with a first guess for nonlinear slaved fields."""
        state = self.layout.expand(block)
        state[0][self._guessed_rows] = self._guess
        return state

    def set_time(self, time: float) -> None:
        """Bring the form's data and the boundary values to ``time``."""
        self.clock.set(time)
        self.structure.check_zeros()

    def boundary_values(self, time: float) -> Array:
        """Go to ``time``, and return the Dirichlet values of the fixed rows as a column."""
        self.set_time(time)
        return self.boundary.values()

    def impose(self, block: Array, values: Array | float) -> Array:
        """Write boundary values into a block of ``u``, in place."""
        block[self._fixed_rows] = values
        return block

    def solver(self, fields: np.ndarray, options: Options, *, rough: bool) -> BlockSolver:
        """Return a solver for the rows of some fields that have no Dirichlet condition."""
        free = self.structure.rows(fields) & ~self.fixed
        unknowns = Unknowns(self.halo, free, self.structure.field_of_row, direct=options.direct)
        if self.boundary.ties is None:
            return BlockSolver(unknowns, options, rough=rough)
        return TiedSolver(unknowns, options, self.boundary.ties, rough=rough)

    def adjoint(
        self, inputs: Sequence[Array], factors: Array, options: Options
    ) -> Callable[[Array], Array]:
        """Return a solver for the transpose of :meth:`Residual.jacobian`."""
        matrix = blocks.compact(self.residual.jacobian(inputs, *factors).T)
        fields = self.structure.field_of_row
        return linear_solver(matrix, self.halo, ~self.fixed, self.boundary.ties, options, fields)


def weighted(weights: Array, terms: Sequence[Array]) -> Array:
    """Return a combination of padded blocks, which is one of them if it needs no arithmetic."""
    used = np.flatnonzero(weights).tolist()
    if len(used) == 1 and weights[used[0]] == 1:
        return terms[used[0]]
    return blocks.combine(weights[used].tolist(), [terms[k] for k in used])
