"""A residual with its boundary conditions and its clock."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_enkf.parallel import Array, together
from dolfinx_enkf.pde.fields import dirichlet_rows
from dolfinx_enkf.pde.forms.dependence import inside_functions
from dolfinx_enkf.pde.forms.gauge import reference_rows
from dolfinx_enkf.pde.forms.residual import Residual
from dolfinx_enkf.pde.forms.structure import Structure
from dolfinx_enkf.pde.solvers.nonlinear import BlockSolver
from dolfinx_enkf.pde.solvers.options import Options
from dolfinx_enkf.pde.solvers.system import Unknowns
from dolfinx_enkf.pde.state import StateLayout


class Problem:
    """What the time stepper, the constraints and the Galerkin model all work from.

    Attributes:
        reference: The local rows of ``u`` that give a pressure its reference value.
        fixed: Those, and the rows that have a Dirichlet condition.
        needs_slaves_to_start: Whether a slaved field stands in a root, a quotient or the like,
            where zero may be no first guess for it.
    """

    def __init__(
        self,
        residual: Residual,
        structure: Structure,
        layout: StateLayout,
        bcs: Sequence[fem.DirichletBC],
        time: fem.Constant | None,
        update: Callable[[float], Any] | None,
        guess: Array,
    ) -> None:
        self.residual = residual
        self.structure = structure
        self.layout = layout
        self.halo = layout.halos[0]
        self._bcs = list(bcs)
        self._time = time
        self._update = update
        self.autonomous = time is None and update is None
        self.fixed = dirichlet_rows(residual.space, self._bcs)
        self.reference = reference_rows(residual, structure, self.fixed)
        self.fixed |= self.reference
        self._fixed_rows = np.flatnonzero(self.fixed)
        self.needs_slaves_to_start = bool(structure.slaved.any()) and any(
            structure.slaved[field] for field in inside_functions(residual.form, residual.inputs[0])
        )
        guess = self.halo.forward(guess[:, None].copy())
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
        if self._time is not None:
            self._time.value = time
        if self._update is not None:
            with together(self.halo.comm):
                self._update(float(time))
        self.structure.check_zeros()

    def boundary_values(self, time: float) -> Array:
        """Go to ``time``, and return the Dirichlet values of the fixed rows as a column."""
        self.set_time(time)
        values = np.zeros(self.halo.size)
        for bc in self._bcs:
            bc.set(values)
        return np.asarray(self.halo.forward(values[:, None])[self._fixed_rows])

    def impose(self, block: Array, values: Array | float) -> Array:
        """Write boundary values into a block of ``u``, in place."""
        block[self._fixed_rows] = values
        return block

    def solver(self, fields: np.ndarray, options: Options, *, rough: bool) -> BlockSolver:
        """Return a solver for the rows of some fields that have no Dirichlet condition."""
        free = self.structure.rows(fields) & ~self.fixed
        unknowns = Unknowns(self.halo, free, self.structure.field_of_row, direct=options.direct)
        return BlockSolver(unknowns, options, rough=rough)
