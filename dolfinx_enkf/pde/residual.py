"""The user's residual and its derivatives, evaluated for blocks of members."""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from dolfinx_enkf.parallel import Array
from dolfinx_enkf.pde import blocks
from dolfinx_enkf.pde.assembly import BlockForm, LaneForm, PlainForm, assemble_vector
from dolfinx_enkf.pde.jit import NoFastPath, compile_form
from dolfinx_enkf.pde.linear import MatrixAssembler, local_size
from dolfinx_enkf.pde.terms import Terms, lowered, split_form


def values_of(form: ufl.Form, without: Sequence[fem.Function] = ()) -> list[np.ndarray]:
    """Return the arrays behind a form's coefficients and constants."""
    functions = [c for c in form.coefficients() if not any(c is other for other in without)]
    return [*(f.x.array for f in functions), *(c.value for c in form.constants())]


class _Cached:
    """Something assembled from a form, and assembled again when the form's data change."""

    def __init__(self, form: ufl.Form | None, assemble: Callable[[], Any]) -> None:
        self._form, self._assemble = form, assemble
        self._seen: list[np.ndarray] | None = None

    def __call__(self) -> Any:
        values = [] if self._form is None else values_of(self._form)
        if self._seen is None or not all(map(np.array_equal, values, self._seen)):
            self._value, self._seen = self._assemble(), [value.copy() for value in values]
        return self._value


class Residual:
    """``F = load + stiffness @ u + mass @ u_t + nonlinear(u, u_t, parameters)``.

    Everything here is local: this rank's contributions to its owned and ghost rows. ``inputs``
    are ``u``, ``u_t`` and the parameters, in that order.

    Args:
        form: The residual.
        inputs: The coefficients that differ between members. Their values are overwritten.
        fast: ``False`` sends the whole form through plain assembly.

    Attributes:
        load: Returns the constant term, as a column.
        stiffness: Returns the matrix of the terms that are linear in ``u``.
        mass: Returns the matrix of the terms that are linear in ``u_t``.
        nonlinear: The rest, or ``None``.
        slow_because: Why the rest goes through plain assembly, or ``None`` if it does not.
    """

    def __init__(self, form: ufl.Form, inputs: Sequence[fem.Function], *, fast: bool) -> None:
        self.form, self.inputs = form, list(inputs)
        self.space = inputs[0].function_space
        self.size = local_size(self.space)
        self.slow_because: str | None = None
        reason = self._try_fast_path() if fast else "fast=False was given"
        if reason is not None:
            self.slow_because = reason
            self._build(Terms(None, None, form))

    def _try_fast_path(self) -> str | None:
        """Build from the split form, and return why that cannot be used, if so."""
        try:
            self._build(split_form(self.form, self.inputs[:2], self.inputs[2:]))
        except Exception as error:  # a fault in the form itself shows again in plain assembly
            return f"it could not be split into terms ({type(error).__name__}: {error})"
        if not self._matches_plain_assembly():
            return "its fast evaluation does not match DOLFINx's on a trial state"
        return None

    def __call__(self, inputs: Sequence[Array], count: int) -> Array:
        """Evaluate the residual for padded blocks, of which ``count`` columns matter."""
        out = blocks.multiply(self.stiffness(), inputs[0])
        blocks.multiply(self.mass(), inputs[1], plus=out, out=out)
        out += self.load()
        if self.nonlinear is not None:
            self.nonlinear.add(inputs, out, count)
        return out

    def jacobian(self, inputs: Sequence[Array], of_u: float, of_rate: float) -> sparse.csr_array:
        """Return ``of_u * dF/du + of_rate * dF/du_t`` at one member's vectors."""
        linear = of_u * self.stiffness() + of_rate * self.mass()
        return blocks.compact(linear + self.nonlinear_jacobian(inputs, of_u, of_rate))

    def nonlinear_jacobian(
        self, inputs: Sequence[Array], of_u: float, of_rate: float
    ) -> sparse.csr_array:
        """Return the nonlinear term's share of :meth:`jacobian`."""
        if self._jacobian is None:
            return self._zero
        self.linearise_at(inputs)
        self._factors.value = [of_u, of_rate]
        return self._jacobian()

    def linearise_at(self, inputs: Sequence[Array]) -> None:
        """Set the point at which :attr:`tangent` is evaluated."""
        for function, values in zip(self.inputs, inputs, strict=True):
            function.x.array[:] = values

    @functools.cached_property
    def tangent(self) -> BlockForm | None:
        """The nonlinear term's derivative, with a block of directions for each input."""
        directions = [fem.Function(function.function_space) for function in self.inputs]
        form = self._derivative([(x, d, 1) for x, d in zip(self.inputs, directions, strict=True)])
        if form is None:
            return None
        if isinstance(self.nonlinear, LaneForm):
            try:
                return LaneForm.compile(form, directions, self._domains)
            except NoFastPath:
                pass
        return PlainForm(form, directions)

    @contextmanager
    def trial_state(self) -> Iterator[list[Array]]:
        """Yield random inputs, while data that happen to be all zero are random too."""
        rng = np.random.default_rng(0)
        unset = [values for values in values_of(self.form, self.inputs) if not values.any()]
        try:
            for values in unset:
                values[...] = rng.uniform(0.5, 1.5, values.shape)
            yield [rng.uniform(0.5, 1.5, len(function.x.array)) for function in self.inputs]
        finally:
            for values in unset:
                values[...] = 0.0

    def _build(self, terms: Terms) -> None:
        u, u_t = self.inputs[:2]
        trial = ufl.TrialFunction(self.space)
        self._zero = blocks.compact(sparse.csr_array((self.size, self.size)))
        self.load = _Cached(None, lambda: np.zeros((self.size, 1)))
        if terms.constant is not None:
            load = compile_form(terms.constant)
            self.load = _Cached(terms.constant, lambda: assemble_vector(load)[:, None])
        self.stiffness, self.mass = (self._matrix(terms.linear, x, trial) for x in (u, u_t))
        self._rest = terms.nonlinear
        self.nonlinear: BlockForm | None = None
        self._jacobian: MatrixAssembler | None = None
        self.rate_is_nonlinear = False
        if self._rest is None:
            return
        self.rate_is_nonlinear = any(c is u_t for c in self._rest.coefficients())
        self._factors = fem.Constant(self.space.mesh, np.ones(2))
        jacobian = self._derivative([(u, trial, self._factors[0]), (u_t, trial, self._factors[1])])
        if jacobian is not None:
            self._jacobian = MatrixAssembler(compile_form(jacobian))
        self.nonlinear = PlainForm(self._rest, self.inputs)
        if self.slow_because is None:
            self._domains = compile_form(self._rest)
            try:
                self.nonlinear = LaneForm.compile(self._rest, self.inputs, self._domains)
            except NoFastPath as reason:
                self.slow_because = str(reason)

    def _matrix(self, linear: ufl.Form | None, unknown: fem.Function, trial: Any) -> _Cached:
        form = None if linear is None else lowered(ufl.derivative(linear, unknown, trial))
        if form is None or form.empty():
            return _Cached(None, lambda: self._zero)
        return _Cached(form, MatrixAssembler(compile_form(form)))

    def _derivative(self, terms: Sequence[tuple[fem.Function, Any, Any]]) -> ufl.Form | None:
        """Sum the nonlinear term's derivatives, each by an input, in a direction, with a factor."""
        if self._rest is None:
            return None
        integrals = [
            integral.reconstruct(integrand=factor * integral.integrand())
            for x, direction, factor in terms
            for integral in lowered(ufl.derivative(self._rest, x, direction)).integrals()
        ]
        return ufl.Form(integrals) if integrals else None

    def _matches_plain_assembly(self) -> bool:
        plain = compile_form(self.form)
        with self.trial_state() as inputs, np.errstate(all="ignore"):
            ours = self([blocks.padded(x[:, None]) for x in inputs], 1)[:, 0]
            self.linearise_at(inputs)
            theirs = assemble_vector(plain)
        finite = np.isfinite(theirs)
        scale = np.abs(theirs[finite]).max(initial=0.0)
        close = np.allclose(ours[finite], theirs[finite], rtol=0, atol=1e-9 * scale)
        return bool(self.space.mesh.comm.allreduce(close, MPI.LAND))
