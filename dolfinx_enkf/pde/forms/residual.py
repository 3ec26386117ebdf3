"""The user's residual and its derivatives, evaluated for blocks of members."""

import functools
import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from dolfinx_enkf.parallel import Array, together
from dolfinx_enkf.pde.forms.dependence import equations
from dolfinx_enkf.pde.forms.terms import Terms, derivative, split_form
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.kernels.assembly import BlockForm, LaneForm, PlainForm, assemble_vector
from dolfinx_enkf.pde.kernels.entries import Entries
from dolfinx_enkf.pde.kernels.jit import NoFastPath, compile_form
from dolfinx_enkf.pde.solvers.linear import MatrixAssembler, local_size
from dolfinx_enkf.pde.stepping.schemes import Scheme

logger = logging.getLogger("dolfinx_enkf")

_WORTH_COMPILING = 1e6  # entries of members' Jacobians that DOLFINx assembles before a kernel does
_FEWEST_ENTRIES = 2000  # a smaller matrix takes no less time to assemble


def values_of(form: ufl.Form, without: Sequence[fem.Function] = ()) -> list[np.ndarray]:
    """Return the arrays behind a form's coefficients and constants."""
    functions = [c for c in form.coefficients() if not any(c is other for other in without)]
    return [*(f.x.array for f in functions), *(c.value for c in form.constants())]


class _Cached:
    """Something assembled from a form, and assembled again when the form's data change."""

    def __init__(self, form: ufl.Form | None, assemble: Callable[[], Any]) -> None:
        self._form = form
        self._assemble = assemble
        self._seen: list[np.ndarray] | None = None

    def __call__(self) -> Any:
        values = [] if self._form is None else values_of(self._form)
        if self._seen is None or not all(map(np.array_equal, values, self._seen)):
            self._value = self._assemble()
            self._seen = [value.copy() for value in values]
        return self._value


class Auditor(Protocol):
    """Compares a split residual with DOLFINx's assembly."""

    def mismatch(
        self, residual: "Residual", inputs: Sequence[Array], column: int, *, tangent: bool = False
    ) -> str | None:
        """Say which part of the residual differs for one member, if any does."""


class Residual:
    """``F = load + Σ linear[k] @ inputs[k] + nonlinear(inputs)``.

    Everything here is local: this rank's contributions to its owned and ghost rows. ``inputs``
    are the slots of a time scheme, such as ``u`` and ``u_t``, and then the parameters.

    There are two ways to fall back. Without kernels, DOLFINx assembles the nonlinear term. If the
    split itself is in doubt, the whole form counts as the nonlinear term.

    Args:
        form: The residual.
        inputs: The coefficients that differ between members. Their values are overwritten.
        scheme: Says how many of them are slots.
        audit: Makes what compares the split form with plain assembly. ``None`` sends the whole
            form through plain assembly.

    Attributes:
        load: Returns the constant term, as a column.
        linear: For each slot, returns the matrix of the terms that are linear in it.
        nonlinear: The rest, or ``None``.
        plain_nonlinear: The rest as DOLFINx compiles it.
        nonlinear_fields: The fields in whose equations the rest stands.
        nonlinear_slots: For each slot, whether it stands in the rest.
        slow_because: Why the rest goes through plain assembly, or ``None`` if it does not.
    """

    def __init__(
        self,
        form: ufl.Form,
        inputs: Sequence[fem.Function],
        scheme: Scheme,
        audit: Callable[["Residual"], Auditor] | None,
    ) -> None:
        self.form = form
        self.slots = scheme.slots
        self.implicit = scheme.implicit
        self.inputs = list(inputs)
        self.space = inputs[0].function_space
        self.size = local_size(self.space)
        self.slow_because: str | None = None
        self._comm = self.space.mesh.comm
        self._audit: Auditor | None = None  # there is one while the form is split
        self._told: set[str] = set()
        self._own_entries = 0  # of members' own Jacobians, so far
        if audit is None:
            self._unsplit("fast=False was given")
            self._told.add("fast=False was given")
            return
        try:
            with together(self._comm):
                terms = split_form(form, self.inputs[: self.slots], self.inputs[self.slots :])
            self._build(terms)
            self._audit = audit(self)
        except Exception as error:  # a fault in the form itself shows again in plain assembly
            self._unsplit(f"it could not be split into terms ({type(error).__name__}: {error})")
        self._compile_kernels()
        self.agree(self._comm, speak=False)
        with self.trial_state() as trial:
            self._compare([blocks.padded(x[:, None]) for x in trial], 0, "a trial state")
        self.agree(self._comm, speak=MPI.COMM_WORLD.rank == 0)

    def verify(self, inputs: Sequence[Array], column: int, *, tangent: bool = False) -> bool:
        """Compare with DOLFINx for one member of padded blocks, and fall back if they differ.

        Returns:
            Whether what was computed so far can be trusted.
        """
        if self._compare(inputs, column, "a state of the run", tangent):
            return True
        self.agree(self._comm, speak=self._comm.rank == 0)
        return False

    def agree(self, comm: MPI.Intracomm, *, speak: bool) -> None:
        """Fall back as far as any rank of ``comm`` has, since they make collective calls alike.

        Args:
            comm: The ranks of the mesh, or of several copies of it.
            speak: Whether this rank logs the reasons that it has not logged yet.
        """
        paths = comm.allgather((self._audit is None, self.slow_because, blocks.why_no_kernels()))
        for unsplit, reason, _ in paths:
            if unsplit and self._audit is not None:
                self._unsplit(reason)
            elif reason and not self.slow_because:
                self._drop_kernels(reason)
        if speak:
            self._tell("This form runs through plain assembly", self.slow_because)
            for *_, reason in paths:
                self._tell("Sparse products and solves run through SciPy, more slowly", reason)

    def __call__(self, inputs: Sequence[Array], count: int) -> Array:
        """Evaluate the residual for padded blocks, of which ``count`` columns matter."""
        out = blocks.multiply(self.stiffness(), inputs[0])
        for matrix, block in zip(self.linear[1:], inputs[1:], strict=False):
            blocks.multiply(matrix(), block, plus=out, out=out)
        out += self.load()
        if self.nonlinear is not None:
            self.nonlinear.add(inputs, out, count)
        return out

    def stiffness(self) -> sparse.csr_array:
        """Return the matrix of the terms that are linear in ``u``."""
        return self.linear[0]()

    def mass(self) -> sparse.csr_array:
        """Return that of the terms that are linear in the second slot, such as ``u_t``."""
        return self.linear[1]()

    def linear_part(self, factors: Sequence[float]) -> sparse.csr_array:
        """Return the sum of the first few slots' matrices, each times a factor."""
        terms = (x * matrix() for x, matrix in zip(factors, self.linear, strict=False) if x)
        return blocks.compact(sum(terms, self._zero))

    def jacobian(self, inputs: Sequence[Array], *factors: float) -> sparse.csr_array:
        """Return the sum of the derivatives by the implicit slots, each times a factor.

        The inputs are one member's vectors.
        """
        return blocks.compact(self.linear_part(factors) + self.nonlinear_jacobian(inputs, *factors))

    def nonlinear_jacobian(self, inputs: Sequence[Array], *factors: float) -> sparse.csr_array:
        """Return the nonlinear term's share of :meth:`jacobian`."""
        if self._jacobian is None:
            return self._zero
        self.linearise_at(inputs)
        self._factors.value = np.pad(factors, (0, self.implicit - len(factors)))
        return self._jacobian()

    def add_nonlinear_jacobians(
        self, entries: Entries, inputs: Sequence[Array], factors: Array, out: Array, count: int
    ) -> None:
        """Add some entries of each member's :meth:`nonlinear_jacobian`, for padded blocks."""
        if self._jacobian is None:
            return
        self._own_entries += count * max(len(entries), _FEWEST_ENTRIES)
        worth_it = self.slow_because is None and self._own_entries > _WORTH_COMPILING
        if worth_it and (form := self._lane_jacobian) is not None:
            self._factors.value = factors
            entries.derived("form", form, lambda: form.into(entries)).add(inputs, out, count)
        else:
            out += entries.of_each(
                lambda member: self.nonlinear_jacobian([x[:, member] for x in inputs], *factors),
                count,
            )

    @functools.cached_property
    def _lane_jacobian(self) -> LaneForm | None:
        """The kernels for members' own Jacobians, which most runs never need."""
        with suppress(NoFastPath):
            return LaneForm.compile(self._derivative, self.inputs, self.plain_nonlinear)
        return None

    def linearise_at(self, inputs: Sequence[Array]) -> None:
        """Set the point at which :attr:`tangent` is evaluated."""
        for function, values in zip(self.inputs, inputs, strict=True):
            function.x.array[:] = values

    @functools.cached_property
    def tangent(self) -> BlockForm | None:
        """The nonlinear term's derivative, with a block of directions for each input."""
        pairs = zip(self.inputs, self.directions, strict=True)
        terms = [(x, direction, 1) for x, direction in pairs]
        if self._rest is None or (form := derivative(self._rest, terms)) is None:
            return None
        if self.slow_because is None:
            try:
                tangent = LaneForm.compile(form, self.directions, self.plain_nonlinear)
            except NoFastPath as reason:
                self._drop_kernels(str(reason))
            self.agree(self._comm, speak=MPI.COMM_WORLD.rank == 0)
        return tangent if self.slow_because is None else PlainForm(form, self.directions)

    @functools.cached_property
    def directions(self) -> list[fem.Function]:
        """A function beside each input, to hold a direction in which to differentiate."""
        return [fem.Function(function.function_space) for function in self.inputs]

    @contextmanager
    def trial_state(self) -> Iterator[list[Array]]:
        """Yield random inputs, while data that happen to be all zero are random too.

        A term may vanish or be undefined there, so nothing may be concluded from its absence.
        """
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
        slots = self.inputs[: self.slots]
        trial = ufl.TrialFunction(self.space)
        self._zero = blocks.compact(sparse.csr_array((self.size, self.size)))
        self.load = _Cached(None, lambda: np.zeros((self.size, 1)))
        if terms.constant is not None:
            load = compile_form(terms.constant)
            self.load = _Cached(terms.constant, lambda: assemble_vector(load)[:, None])
        self.linear = [self._matrix(terms.linear, x, trial) for x in slots]
        self._rest = terms.nonlinear
        self.nonlinear: BlockForm | None = None
        self.plain_nonlinear: fem.Form | None = None
        self.nonlinear_fields: list[int] = []
        self._jacobian: MatrixAssembler | None = None
        self.nonlinear_slots = np.zeros(self.slots, dtype=bool)
        vars(self).pop("tangent", None)
        if self._rest is None:
            return
        self.nonlinear_slots[:] = [any(c is x for c in self._rest.coefficients()) for x in slots]
        self.nonlinear_fields = list(equations(self._rest, ()))
        self._factors = factors = fem.Constant(self.space.mesh, np.ones(self.implicit))
        implicit = enumerate(slots[: self.implicit])
        self._derivative = jacobian = derivative(
            self._rest, [(x, trial, factors[k]) for k, x in implicit]
        )
        if jacobian is not None:
            self._jacobian = MatrixAssembler(compile_form(jacobian))
        self.nonlinear = self._plain = PlainForm(self._rest, self.inputs)
        self.plain_nonlinear = self._plain.form

    def _matrix(self, linear: ufl.Form | None, unknown: fem.Function, trial: Any) -> _Cached:
        form = None if linear is None else derivative(linear, [(unknown, trial, 1)])
        if form is None:
            return _Cached(None, lambda: self._zero)
        return _Cached(form, MatrixAssembler(compile_form(form)))

    def _compile_kernels(self) -> None:
        if self._rest is not None and self.slow_because is None:
            try:
                self.nonlinear = LaneForm.compile(self._rest, self.inputs, self.plain_nonlinear)
            except NoFastPath as reason:
                self._drop_kernels(str(reason))

    def _drop_kernels(self, reason: str) -> None:
        self.slow_because, self.nonlinear = reason, self._plain
        vars(self).pop("tangent", None)

    def _unsplit(self, reason: str) -> None:
        self.slow_because = reason
        self._audit = None
        self._build(Terms(None, None, self.form))

    def _compare(
        self, inputs: Sequence[Array], column: int, where: str, tangent: bool = False
    ) -> bool:
        part = self._audit and self._audit.mismatch(self, inputs, column, tangent=tangent)
        if part:
            self._unsplit(f"on {where}, {part}")
        return not part

    def _tell(self, what: str, reason: str | None) -> None:
        if reason is not None and reason not in self._told:
            self._told.add(reason)
            logger.warning("%s, because %s.", what, reason)
