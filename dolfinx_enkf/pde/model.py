"""The model that a user builds from their forms, or from their own solver."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Self

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from dolfinx_enkf import checks
from dolfinx_enkf.dynamics import Dynamics, Part, advance_one, whole_steps
from dolfinx_enkf.parallel import Array, Indices, abort_on_uncaught_error
from dolfinx_enkf.pde import styles as read
from dolfinx_enkf.pde.building import discretise
from dolfinx_enkf.pde.discretisation import Discretisation
from dolfinx_enkf.pde.forms.audit import Audit
from dolfinx_enkf.pde.forms.history import warn_of_left_out_history
from dolfinx_enkf.pde.forms.residual import Residual
from dolfinx_enkf.pde.forms.validation import check_options
from dolfinx_enkf.pde.parameter import Parameter
from dolfinx_enkf.pde.stepping.clock import Clock, Update
from dolfinx_enkf.pde.stepping.own_solver import OwnSolver
from dolfinx_enkf.pde.stepping.schemes import Multistep, ThetaMethod
from dolfinx_enkf.pde.stepping.updates import UpdateCheck
from dolfinx_enkf.pde.weak_form import WeakForm

type Unknown = fem.Function | Sequence[fem.Function]


class Model(Dynamics):
    """A time-dependent problem ``F(u, u_t; v) = 0``, stepped by PETSc SNES.

    For a form that is discrete in time, see :meth:`from_step`; for a loop of your own,
    :meth:`from_solver`; and for a problem with no time, :meth:`steady`.

    On a mixed or vector space, fields with no time derivative are algebraic. They are computed
    from the others, and left out of the norm.

    Args:
        F: The semi-discrete residual, or a list with one for each function of ``u``.
        u: The unknown, or a list of unknowns on one mesh. It is never changed, and is read only
            now, as a first guess for algebraic fields whose equations are nonlinear.
        u_t: A function in the same space that stands for the time derivative, or a list of them.
        u_tt: The same for the second time derivative. The velocity then joins the state.
        bcs: Dirichlet conditions.
        mpc: A ``dolfinx_mpc`` constraint, such as a periodic one, or a list of them.
        dt: The longest time step. Steps are shortened to land on each observation. If it is a
            ``fem.Constant``, the model keeps that equal to each step's length.
        time: A constant in ``F`` that the model keeps equal to the time.
        petsc_options: Options for SNES and KSP, without a prefix.
        theta: 0.5 is the implicit midpoint rule, and 1 is backward Euler.
        update: ``update(t)`` sets forcing data and boundary values. It is called often and not
            in order of time, so what it sets must depend on ``t`` alone. It may be a list.
        parameters: Coefficients and Dirichlet values to estimate with the state.
        names: A name for each field, used in results. One field's name needs no list.
        weights: A weight for each field in the norm of the basis. By default the filter keeps
            the fields' variances equal in that norm.
        inner_product: A bilinear form that replaces L2 in the norm of the basis.
        fast: ``False`` assembles the whole form with DOLFINx, one member after another.

    Attributes:
        function_space: The space of ``u``, or the mixed space of a list.

    Example:
        >>> V = model.function_space
        >>> u, u_t, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        >>> F = (u_t * v + ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx
        >>> heat = da.Model(F, u, u_t, dt=0.1)
        >>> later = heat.advance(estimate.mean, 0.0, 1.0)
    """

    on_mesh: Discretisation

    def __init__(
        self,
        F: Any,
        u: Unknown,
        u_t: Unknown | None = None,
        *,
        u_tt: Unknown | None = None,
        bcs: Sequence[fem.DirichletBC] | None = (),
        mpc: Any = None,
        dt: float | fem.Constant,
        time: fem.Constant | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        theta: float = 0.5,
        update: Update | Sequence[Update] | None = None,
        parameters: Sequence[Parameter] = (),
        names: str | Sequence[str] | None = None,
        weights: Sequence[float] | None = None,
        inner_product: ufl.Form | None = None,
        fast: bool = True,
    ) -> None:
        abort_on_uncaught_error()
        self._build(
            read.semi_discrete(F, u, u_t, u_tt, theta),
            F,
            bcs=bcs,
            mpc=mpc,
            dt=dt,
            time=time,
            petsc_options=petsc_options,
            update=update,
            parameters=parameters,
            names=names,
            weights=weights,
            inner_product=inner_product,
            fast=fast,
        )
        self.u_t = u_t
        self.u_tt = u_tt

    @classmethod
    def from_step(
        cls, F: Any, u: Unknown, u_n: Any, *, dt: float | fem.Constant, **options: Any
    ) -> Self:
        """Return the model whose step of length ``dt`` solves ``F(u; u_n) = 0``.

        ``time`` and ``update`` are given the time at the step's end.

        Args:
            F: A residual, ``a == L``, a list of residuals, or lists of blocks as ``(a, L)``.
            u: The function, or list of functions, that the step solves for.
            u_n: The state before the step, or a list of earlier states, latest first.
            dt: The step. If it is the ``fem.Constant`` in ``F``, and there is one earlier state,
                steps are shortened to land on each observation. Otherwise observations must be
                whole steps apart.
            options: Any other keywords of :class:`Model`, except ``theta`` and ``u_tt``.

        Example:
            >>> V = model.function_space
            >>> u, u_n, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
            >>> euler = da.Model.from_step((u - u_n + 0.1 * u**3) * v * ufl.dx, u, u_n, dt=0.1)
        """
        abort_on_uncaught_error()
        spacing = checks.positive("dt", dt.value if isinstance(dt, fem.Constant) else dt)
        return cls._of("from_step", read.discrete(F, u, u_n, spacing), F, dt=dt, **options)

    @classmethod
    def from_solver(
        cls,
        state: Unknown,
        step: Callable[[float, float], Any],
        *,
        dt: float | fem.Constant,
        **options: Any,
    ) -> Self:
        """Return the model whose steps your own code takes, for one member after another.

        Args:
            state: The function, or the list of all functions, that one step hands to the next.
            step: ``step(t, dt)`` advances them in place from ``t``. It must assemble whatever
                depends on a parameter or on ``dt``. If a solve in it fails, that member is lost.
            dt: The longest step.
            options: ``parameters``, ``names``, ``weights``, ``inner_product``, ``time`` and
                ``update``, as for :meth:`from_step`. ``bcs`` and ``mpc`` shape the priors.

        Example:
            >>> u = fem.Function(model.function_space)
            >>> def step(t, dt):
            ...     u.x.array[:] *= np.exp(-dt)
            >>> decay = da.Model.from_solver(u, step, dt=0.1)
        """
        abort_on_uncaught_error()
        if unused := sorted(options.keys() & {"petsc_options", "fast"}):
            raise ValueError(f"from_solver solves nothing itself, and has no use for {unused[0]}")
        return cls._of("from_solver", read.own_solver(state), step, dt=dt, **options)

    @classmethod
    def steady(cls, F: Any, u: Unknown, *, parameters: Sequence[Parameter], **options: Any) -> Self:
        """Return the model in which ``u`` follows from the parameters by ``F(u) = 0``.

        A filter solves for ``u`` before each analysis, and needs no prior for it. The times of the
        observations only put them in order, and set any ``time`` and ``update``.

        Args:
            F: As for :meth:`from_step`.
            u: The unknown, whose values are the first guess.
            parameters: What is to be estimated.
            options: Any other keywords of :meth:`from_step`, except ``dt``.

        Example:
            >>> V = model.function_space
            >>> u, v, k = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, 2.0)
            >>> unknown = da.Parameter(k, name="k", std=0.5, positive=True)
            >>> balance = da.Model.steady((k * u - 1) * v * ufl.dx, u, parameters=[unknown])
            >>> float(balance.advance(u, 0.0, 0.0).x.array.max().round(9))
            0.5
        """
        abort_on_uncaught_error()
        if "dt" in options:
            raise ValueError("a steady model has no dt")
        model = cls._of("steady", read.steady(F, u), F, dt=1.0, parameters=parameters, **options)
        model.dt = math.inf
        return model

    @classmethod
    def _of(cls, name: str, statement: read.Statement, rule: Any, **options: Any) -> Self:
        if unused := sorted(options.keys() & {"theta", "u_t", "u_tt"}):
            raise ValueError(
                f"{name} adds no time scheme of its own, and has no use for {unused[0]}"
            )
        model = cls.__new__(cls)
        model._build(statement, rule, **options)
        return model

    def _build(
        self,
        statement: read.Statement,
        rule: Any,
        *,
        dt: float | fem.Constant,
        bcs: Sequence[fem.DirichletBC] | None = (),
        mpc: Any = None,
        time: fem.Constant | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        update: Update | Sequence[Update] | None = None,
        parameters: Sequence[Parameter] = (),
        names: str | Sequence[str] | None = None,
        weights: Sequence[float] | None = None,
        inner_product: ufl.Form | None = None,
        fast: bool = True,
    ) -> None:
        """Set up the model for a statement, whose ``rule`` is the user's forms or their step."""
        functions = statement.functions
        check_options(functions, petsc_options, inner_product)
        self.function_space = functions.space
        self.comm = functions.space.mesh.comm
        clock = Clock(self.comm, dt, time, update)
        self.dt = clock.dt
        self.scheme = scheme = statement.scheme
        self.theta = scheme.theta
        self.F = rule if statement.blocks else None
        self.u = functions.given if functions.listed else functions.given[0]
        self.u_t = self.u_tt = None
        self.time = time
        self.bcs = [bcs] if isinstance(bcs, fem.DirichletBC) else list(bcs or ())
        self.parameters = (
            (parameters,) if isinstance(parameters, Parameter) else tuple(parameters or ())
        )
        self._inner_product = inner_product
        self.on_mesh, form, inputs = discretise(
            statement,
            clock,
            bcs=self.bcs,
            mpc=mpc,
            parameters=self.parameters,
            names=names,
            weights=weights,
        )
        self.names = self.on_mesh.names
        self.layout = self.on_mesh.layout
        self.size = self.layout.size
        adjustable = scheme.levels == 1 and statement.holds(clock.constant)
        self._has_fixed_steps = isinstance(scheme, Multistep) and not adjustable
        self._engine: WeakForm | OwnSolver
        if form is None:
            self._engine = OwnSolver(rule, self.on_mesh)
            self._check_update = UpdateCheck(self.on_mesh, step=rule)
            return
        residual = Residual(form, inputs, scheme, Audit if fast else None)
        divisible = scheme.slots > 1 and not self._has_fixed_steps
        self._engine = WeakForm(residual, self.on_mesh, petsc_options, divisible=divisible)
        self.weak_form = self._engine
        self.problem = self._engine.problem
        self.constraints = self._engine.constraints
        self.stepper = self._engine.stepper
        self._check_update = UpdateCheck(self.on_mesh, form_data=self._engine.data)
        if isinstance(scheme, Multistep):
            warn_of_left_out_history(self.problem, self.on_mesh)

    def advance(self, u0: Any, t0: float, t1: float) -> Any:
        """Return the solution at ``t1`` that starts from ``u0`` at ``t0``, in the same shape.

        ``u0`` is left as it is. Parameters take their coefficients' present values.

        With ``u_tt``, or several earlier states, ``u0`` may be the list ``[u, u_t]`` or
        ``[u_n, u_nn]``. A lone function is at rest, unless it is a result, which brings its
        ``rates``, or the model's own ``u`` or ``u_n``, whose companions are then read too.

        Raises:
            ConvergenceError: If a step fails, even when it is cut into sixteen.
        """
        t0 = checks.finite("t0", t0)
        t1 = checks.finite("t1", t1)
        start = self.unwrap(u0)
        self.starts_at(t0)
        finite = not self.comm.allreduce(not np.isfinite(start).all())
        if finite and isinstance(self.scheme, ThetaMethod):  # a user's own step takes any start
            start = self.constrain(start[:, None], t0)[:, 0]
        output = self.outputs(advance_one(self, start, t0, t1), t1)[:, 0]
        in_full = self.on_mesh.is_in_full(u0)
        return self.on_mesh.in_full(output) if in_full else self.wrap(output)

    @property
    def solver(self) -> PETSc.SNES:
        """The Newton solver for a member that the shared Jacobian does not serve."""
        if self.weak_form is None:
            raise AttributeError("a model from from_solver has no solver but yours")
        return self.stepper.solver.newton

    @property
    def on_fast_path(self) -> bool:
        """Whether the form is evaluated for many members at once."""
        return self.weak_form is not None and self.problem.residual.slow_because is None

    def times(self, start: float, end: float) -> Array:
        times = super().times(start, end)
        if not self._has_fixed_steps:
            return times
        many = self.scheme.levels > 1
        remedy = "" if many else ", or give as dt the fem.Constant that stands for the step in F"
        return whole_steps(start, end, self.dt, remedy)

    def steps(self, block: Array, times: Array) -> Iterator[Array]:
        self._check_update(times)
        return self._engine.steps(block, times)

    @property
    def why_failed(self) -> str | None:
        return self._engine.why_failed

    def starts_at(self, time: float) -> None:
        self._engine.starts_at(time)

    def agree_on_method(self, comm: MPI.Intracomm) -> None:
        if self.weak_form is not None:
            self.problem.residual.agree(comm, speak=comm.rank == 0)

    def constrain(self, block: Array, time: float) -> Array:
        return self._engine.project(block, time)

    def constrain_changes(self, block: Array) -> Array:
        return self._engine.project(block, None)

    def offsets(self, times: Array) -> list[Array]:
        if self.on_mesh.clock.autonomous:
            return [self.offset(times[0])] * len(times)
        self._check_update(times)
        return super().offsets(times)

    @property
    def parts(self) -> Sequence[Part]:
        return self.on_mesh.parts

    @functools.cached_property
    def mass(self) -> sparse.csr_array:
        return self.layout.matrix()

    @functools.cached_property
    def inner_product(self) -> sparse.csr_array:
        return self.mass if self._inner_product is None else self.layout.matrix(self._inner_product)

    @functools.cached_property
    def capacities(self) -> Array:
        """For each row of ``u`` in the state, the typical factor on its field's time derivative."""
        if self.weak_form is None:
            return np.ones(len(self.layout.rows[0]))
        return self.weak_form.capacities_at(self.unwrap(self.u)[:, None], self.mass)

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
        state = self._engine.complete(block, time)
        self.on_mesh.clock.set(time)
        pairs = zip(state, self.layout.halos, strict=True)
        return np.vstack([x[: halo.owned, : block.shape[1]] for x, halo in pairs])

    def wrap(self, output: Array) -> Any:
        return self.on_mesh.wrap(output)

    def unwrap(self, state: Any) -> Array:
        return np.asarray(self.output_of(state)[self.output_rows])

    def output_of(self, function: Any) -> Array:
        """Return a state as a column of :meth:`outputs`, with the parameters' present values."""
        return self.on_mesh.output_of(function)

    def parameter_moments(self, mean: Array, variance: Array) -> dict[str, tuple[Any, Any]]:
        return self.on_mesh.parameter_moments(mean, variance)
