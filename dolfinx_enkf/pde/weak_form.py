"""A model's equations, and all that is done with them."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_enkf.parallel import Array, total
from dolfinx_enkf.parts import Part
from dolfinx_enkf.pde.constraints import Constraints
from dolfinx_enkf.pde.discretisation import Discretisation
from dolfinx_enkf.pde.forms.residual import Residual, values_of
from dolfinx_enkf.pde.problem import Problem
from dolfinx_enkf.pde.solvers.options import Options
from dolfinx_enkf.pde.stepping.stepper import Stepper

_DIFFERENCE = 1e-4  # share of dt over which the rate of the boundary data is taken


class WeakForm:
    """Steps, constrains and completes states from a residual. Reduced models project it.

    Attributes:
        problem: The residual with its conditions.
        constraints: Its algebraic equations.
        options: The user's PETSc options.
        stepper: Its time steps.
    """

    def __init__(
        self,
        residual: Residual,
        on_mesh: Discretisation,
        petsc_options: Mapping[str, Any] | None,
        *,
        divisible: bool,
    ) -> None:
        self.problem = problem = Problem(residual, on_mesh)
        self.options = Options(petsc_options)
        self.constraints = Constraints(problem, self.options)
        self.stepper = Stepper(
            problem, self.options, self.constraints.complete, divisible=divisible
        )
        self._parts = on_mesh.parts
        self._earliest = -math.inf  # the earliest time from which a run has started, once one has

    @property
    def why_failed(self) -> str | None:
        """The likely cause of the last member's failure, if one was found."""
        return self.stepper.why_failed

    def steps(self, block: Array, times: Array) -> Iterator[Array]:
        """See :meth:`Dynamics.steps`."""
        return self.stepper.steps(block, times)

    def starts_at(self, time: float) -> None:
        """See :meth:`Dynamics.starts_at`."""
        self._earliest = time if self._earliest == -math.inf else min(self._earliest, time)

    def project(self, block: Array, time: float | None) -> Array:
        """Return the nearest consistent states at ``time``, or changes if ``time`` is ``None``."""
        return self.constraints.project(block, time)

    def complete(self, block: Array, time: float) -> list[Array]:
        """Expand states, with all their algebraic fields."""
        rate = self._boundary_rate(time) if self.constraints.has_multipliers else None
        return self.constraints.complete(block, time, rate=rate)

    def capacities_at(self, state: Array, mass: sparse.csr_array) -> Array:
        """For each row of ``u`` in the state, the typical factor on its field's time derivative."""
        problem = self.problem
        layout = problem.layout
        capacities = np.ones(len(layout.rows[0]))
        if len(self._parts) == 1 or problem.scheme.implicit == 1:
            return capacities
        expanded = [x[:, 0] for x in problem.expand(state)]
        rates = [np.zeros_like(expanded[0])] * (problem.scheme.slots - 1)
        with np.errstate(all="ignore"):
            inputs = [expanded[0], *rates, *layout.physical(expanded)]
            highest = np.eye(problem.scheme.slots)[-1]
            diagonal = np.abs(problem.residual.jacobian(inputs, *highest).diagonal())
        own = layout.halos[0].reverse(diagonal[:, None])[layout.rows[0], 0]
        plain = mass.diagonal(layout.start)
        for part in _of_state(self._parts):
            sums = total(layout.comm, [own[part.rows].sum(), plain[part.rows].sum()])
            capacities[part.rows] = sums[0] / sums[1] if 0 < sums[0] < np.inf else 1.0
        return capacities

    def _boundary_rate(self, time: float) -> Array:
        """Return a time derivative of ``u`` that keeps up with the conditions and constraints.

        The data may end or jump at ``time``, so it is taken just before, except where a run starts.
        """
        layout = self.problem.layout
        zero = np.zeros((layout.size, 1))
        if self.problem.autonomous:
            return layout.expand(zero)[0][:, :1]
        step = max(_DIFFERENCE * self.problem.clock.dt, 16 * math.ulp(time))
        near = time - step
        far = time - 2 * step
        if time >= self._earliest > far:
            lived = time - self._earliest
            usable = lived > 48 * math.ulp(time)
            near, far = (
                (time - lived / 3, self._earliest) if usable else (time + step, time + 2 * step)
            )
        first, second = map(functools.partial(self.project, zero), (near, far))
        return layout.expand((first - second) / (near - far))[0][:, :1]

    def data(self) -> list[Array]:
        """Return the values that all members share: the Dirichlet values, then the form's data."""
        problem = self.problem
        walls = problem.boundary.values()[~problem.boundary.unknown[problem.fixed]]
        return [walls, *values_of(problem.residual.form, problem.residual.inputs)]


def _of_state(parts: Sequence[Part]) -> list[Part]:
    return [part for part in parts if part.kind == "state"]
