"""The model that a user builds from a weak form."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from dolfinx_enkf import checks
from dolfinx_enkf.dynamics import Dynamics, Part, advance_one
from dolfinx_enkf.parallel import Array, Indices, abort_on_uncaught_error, together, total
from dolfinx_enkf.pde.constraints import Constraints
from dolfinx_enkf.pde.fields import fields_of
from dolfinx_enkf.pde.forms.residual import Residual
from dolfinx_enkf.pde.forms.structure import classify
from dolfinx_enkf.pde.forms.validation import (
    check_options,
    check_parameters,
    check_problem,
    warn_if_empty,
    warn_if_swapped,
)
from dolfinx_enkf.pde.parameter import Parameter
from dolfinx_enkf.pde.problem import Problem
from dolfinx_enkf.pde.solvers.options import Options
from dolfinx_enkf.pde.state import StateLayout
from dolfinx_enkf.pde.stepping.stepper import Stepper
from dolfinx_enkf.pde.stepping.theta import ThetaMethod

_DIFFERENCE = 1e-4  # share of dt over which the rate of the boundary data is taken


class Model(Dynamics):
    """A time-dependent problem ``F(u, u_t; v) = 0``, stepped by PETSc SNES.

    On a mixed or vector space, fields with no time derivative are algebraic. They are computed
    from the others, and left out of the norm.

    Args:
        F: The semi-discrete residual.
        u: The unknown. It is never changed, and is read only now, as a first guess for
            algebraic fields whose equations are nonlinear.
        u_t: A function in the same space that stands for the time derivative.
        bcs: Dirichlet conditions.
        dt: The longest time step. Steps are shortened to land on each observation.
        time: A constant in ``F`` that the model keeps equal to the time.
        petsc_options: Options for SNES and KSP, without a prefix.
        theta: 0.5 is the implicit midpoint rule, and 1 is backward Euler.
        update: ``update(t)`` sets forcing data and boundary values. It is called often and not
            in order of time, so what it sets must depend on ``t`` alone.
        parameters: Coefficients to estimate with the state.
        names: A name for each field, used in results. One field's name needs no list.
        weights: A weight for each field in the norm of the basis. By default the filter keeps
            the fields' variances equal in that norm.
        inner_product: A bilinear form that replaces L2 in the norm of the basis.
        fast: ``False`` assembles the whole form with DOLFINx, one member after another.

    Attributes:
        function_space: The space of ``u``.

    Example:
        >>> V = model.function_space
        >>> u, u_t, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        >>> F = (u_t * v + ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx
        >>> heat = da.Model(F, u, u_t, dt=0.1)
        >>> later = heat.advance(estimate.mean, 0.0, 1.0)
    """

    def __init__(
        self,
        F: ufl.Form,
        u: fem.Function,
        u_t: fem.Function,
        *,
        bcs: Sequence[fem.DirichletBC] | None = (),
        dt: float,
        time: fem.Constant | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        theta: float = 0.5,
        update: Callable[[float], Any] | None = None,
        parameters: Sequence[Parameter] = (),
        names: str | Sequence[str] | None = None,
        weights: Sequence[float] | None = None,
        inner_product: ufl.Form | None = None,
        fast: bool = True,
    ) -> None:
        abort_on_uncaught_error()
        bcs = [bcs] if isinstance(bcs, fem.DirichletBC) else list(bcs or ())
        check_problem(F, u, u_t, bcs, time)
        parameters = [parameters] if isinstance(parameters, Parameter) else list(parameters or ())
        check_parameters(F, parameters, (u, u_t, time), bcs)
        check_options(u, update, petsc_options, inner_product)
        warn_if_swapped(F, u, u_t)
        warn_if_empty(F)
        self.dt = checks.positive("dt", dt)
        self.theta = checks.within("theta", theta, 0.5, 1.0)
        self.scheme = ThetaMethod(self.theta)
        self.F = F
        self.u = u
        self.u_t = u_t
        self.bcs = bcs
        self.time = time
        self.function_space = space = u.function_space
        self.comm = space.mesh.comm
        self.parameters = tuple(parameters)
        self.names, self._weights = _per_field(u, names, weights)
        self._inner_product = inner_product
        with together(self.comm):
            for parameter in parameters:
                parameter.current()

        inputs = [fem.Function(space), fem.Function(space)]
        inputs += [parameter.stand_in(space.mesh) for parameter in parameters]
        originals = [u, u_t, *(parameter.coefficient for parameter in parameters)]
        form = ufl.replace(F, dict(zip(originals, inputs, strict=True)))
        form, structure = classify(form, inputs, bcs, self.theta)
        residual = Residual(form, inputs, fast=fast)
        self.layout = StateLayout(
            [function.function_space for function in inputs[1:]],
            structure.rows(structure.differential),
            parameters,
        )
        self.size = self.layout.size
        self.problem = Problem(residual, structure, self.layout, bcs, time, update, u.x.array)
        self.constraints = Constraints(self.problem)
        options = Options(petsc_options)
        self.stepper = Stepper(self.problem, self.scheme, options, self.constraints.complete)
        self._earliest = -math.inf  # the earliest time from which a run has started, once one has

    def advance(self, u0: fem.Function, t0: float, t1: float) -> fem.Function:
        """Return the solution at ``t1`` that starts from ``u0`` at ``t0``.

        ``u0`` is left as it is. Parameters take their coefficients' present values.

        Raises:
            ConvergenceError: If a step fails, even when it is cut into sixteen.
        """
        t0 = checks.finite("t0", t0)
        t1 = checks.finite("t1", t1)
        start = self.unwrap(u0)
        self.starts_at(t0)
        if not self.comm.allreduce(not np.isfinite(start).all()):
            start = self.constrain(start[:, None], t0)[:, 0]
        return self.wrap(self.outputs(advance_one(self, start, t0, t1), t1)[:, 0])

    @property
    def solver(self) -> PETSc.SNES:
        """The Newton solver for a member that the shared Jacobian does not serve."""
        return self.stepper.solver.newton

    @property
    def on_fast_path(self) -> bool:
        """Whether the form is evaluated for many members at once."""
        return self.problem.residual.slow_because is None

    def steps(self, block: Array, times: Array) -> Iterator[Array]:
        return self.stepper.steps(block, times)

    @property
    def why_failed(self) -> str | None:
        return self.stepper.why_failed

    def starts_at(self, time: float) -> None:
        self._earliest = time if self._earliest == -math.inf else min(self._earliest, time)

    def agree_on_method(self, comm: MPI.Intracomm) -> None:
        self.problem.residual.agree(comm, speak=comm.rank == 0)

    def constrain(self, block: Array, time: float) -> Array:
        return self.constraints.project(block, time)

    def constrain_changes(self, block: Array) -> Array:
        return self.constraints.project(block, None)

    def offsets(self, times: Array) -> list[Array]:
        return (
            [self.offset(times[0])] * len(times)
            if self.problem.autonomous
            else super().offsets(times)
        )

    @functools.cached_property
    def parts(self) -> Sequence[Part]:
        structure = self.problem.structure
        layout = self.layout
        field = structure.field_of_row[layout.rows[0]]
        # Fields under one constraint share a weight, or the multiplier would not drop out of
        # the Galerkin equations.
        groups = [[int(i)] for i in np.flatnonzero(structure.differential & ~structure.constrained)]
        if structure.constrained.any():
            groups.append(np.flatnonzero(structure.constrained).tolist())
        parts = [
            Part(self.names[g[0]], np.flatnonzero(np.isin(field, g)), "state", self._weights[g[0]])
            for g in sorted(groups)
        ]
        for parameter, rows in zip(self.parameters, layout.slices[1:], strict=True):
            kind = "field" if parameter.is_field else "constant"
            parts.append(Part(parameter.name, np.arange(rows.start, rows.stop), kind))
        return parts

    @functools.cached_property
    def mass(self) -> sparse.csr_array:
        return self.layout.matrix()

    @functools.cached_property
    def inner_product(self) -> sparse.csr_array:
        return self.mass if self._inner_product is None else self.layout.matrix(self._inner_product)

    @functools.cached_property
    def capacities(self) -> Array:
        """:meth:`capacities_at` the values that ``u`` and the parameters hold."""
        return self.capacities_at(self.unwrap(self.u)[:, None])

    def capacities_at(self, state: Array) -> Array:
        """For each row of ``u`` in the state, the typical factor on its field's time derivative."""
        layout = self.layout
        residual = self.problem.residual
        capacities = np.ones(len(layout.rows[0]))
        if len(self.parts) == 1:
            return capacities
        u, *parameters = (x[:, 0] for x in self.problem.expand(state))
        with np.errstate(all="ignore"):
            inputs = [u, np.zeros_like(u), *layout.physical([u, *parameters])]
            diagonal = np.abs(residual.jacobian(inputs, 0.0, 1.0).diagonal())
        own = layout.halos[0].reverse(diagonal[:, None])[layout.rows[0], 0]
        plain = self.mass.diagonal(layout.start)
        for part in (part for part in self.parts if part.kind == "state"):
            sums = total(self.comm, [own[part.rows].sum(), plain[part.rows].sum()])
            capacities[part.rows] = sums[0] / sums[1] if 0 < sums[0] < np.inf else 1.0
        return capacities

    @functools.cached_property
    def labels(self) -> Indices:
        return self.layout.labels()

    @functools.cached_property
    def positions(self) -> Array:
        return self.layout.positions()

    @functools.cached_property
    def output_rows(self) -> Indices:
        pairs = zip(self.layout.rows, self.layout.output_slices, strict=True)
        return np.concatenate([rows + part.start for rows, part in pairs])

    @property
    def output_size(self) -> int:
        return int(self.layout.output_slices[-1].stop)

    def outputs(self, block: Array, time: float) -> Array:
        rate = self._boundary_rate(time) if self.constraints.has_multipliers else None
        state = self.constraints.complete(block, time, rate=rate)
        self.problem.set_time(time)
        pairs = zip(state, self.layout.halos, strict=True)
        return np.vstack([x[: halo.owned, : block.shape[1]] for x, halo in pairs])

    def _boundary_rate(self, time: float) -> Array:
        """Return a time derivative of ``u`` that keeps up with the conditions and constraints.

        The data may end or jump at ``time``, so it is taken just before, except where a run starts.
        """
        step = max(_DIFFERENCE * self.dt, 16 * math.ulp(time))
        near = time - step
        far = time - 2 * step
        if time >= self._earliest > far:
            lived = time - self._earliest
            usable = lived > 48 * math.ulp(time)
            near, far = (
                (time - lived / 3, self._earliest) if usable else (time + step, time + 2 * step)
            )
        first, second = self.offsets(np.array([near, far]))
        return self.layout.expand((first - second) / (near - far))[0][:, :1]

    def wrap(self, output: Array) -> fem.Function:
        name = self.names[0] if len(self.names) == 1 else self.u.name
        return self.layout.function(0, output[self.layout.output_slices[0]], name)

    def unwrap(self, state: fem.Function) -> Array:
        return np.asarray(self.output_of(state)[self.output_rows])

    def output_of(self, function: fem.Function) -> Array:
        """Return a function as a column of :meth:`outputs`, with the parameters' present values."""
        space = self.function_space
        if not (
            isinstance(function, fem.Function)
            and function.function_space.mesh is space.mesh
            and function.function_space.ufl_element() == space.ufl_element()
        ):
            raise ValueError("a state must be a fem.Function in the model's function space")
        return self.layout.output(function)

    def parameter_moments(self, mean: Array, variance: Array) -> dict[str, tuple[Any, Any]]:
        moments = {}
        for number, parameter in enumerate(self.parameters, start=1):
            rows = self.layout.output_slices[number]
            middle = mean[rows]
            std = np.sqrt(variance[rows])
            if parameter.positive:  # the moments of a log-normal distribution
                middle = np.exp(middle + variance[rows] / 2)
                std = middle * np.sqrt(np.expm1(variance[rows]))
            moments[parameter.name] = (
                self._wrap_parameter(number, middle),
                self._wrap_parameter(number, std),
            )
        return moments

    def _wrap_parameter(self, number: int, owned: Array) -> Any:
        parameter = self.parameters[number - 1]
        if parameter.is_field:
            return self.layout.function(number, owned, parameter.name)
        values = np.concatenate(self.comm.allgather(owned))
        shape = parameter.coefficient.ufl_shape
        return values.reshape(shape) if shape else float(values[0])


def _per_field(
    u: fem.Function, names: str | Sequence[str] | None, weights: Sequence[float] | None
) -> tuple[tuple[str, ...], Sequence[float | None]]:
    count = len(fields_of(u.function_space))
    base = "u" if u.name == "f" else u.name  # "f" is what DOLFINx calls a function with no name
    if names is None:
        names = [base] if count == 1 else [f"{base}_{i}" for i in range(count)]
    names = [names] if isinstance(names, str) else names
    if len(set(names)) != count or len(names) != count:
        raise ValueError(f"names must hold {count} different names, one for each field")
    if weights is None:
        return tuple(map(str, names)), [None] * count
    if np.ndim(weights) != 1 or len(weights) != count:
        raise ValueError(f"weights must hold {count} numbers, one for each field")
    return tuple(map(str, names)), [checks.positive("a weight", weight) for weight in weights]
