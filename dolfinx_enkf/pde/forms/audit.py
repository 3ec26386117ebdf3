"""Compare the fast path with DOLFINx's assembly of the form as the user wrote it."""

import functools
from collections.abc import Callable, Iterator, Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_enkf.parallel import Array
from dolfinx_enkf.pde.fields import field_of_row, fields_of, largest_by_field
from dolfinx_enkf.pde.forms.residual import Residual
from dolfinx_enkf.pde.forms.rules import (
    beside_custom_facet_rules,
    one_point_rules,
    with_explicit_rules,
    with_safe_rules,
)
from dolfinx_enkf.pde.forms.terms import derivative, lowered
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.kernels.assembly import BlockForm, assemble_vector
from dolfinx_enkf.pde.kernels.jit import compile_form

_TOLERANCE = 1e-11  # of the largest entry of a term, in each field's equation
_FLOOR = 1e-14  # of that equation's largest term, below which a difference is round-off
_NUDGE = 1e-13  # relative change of the state, whose effect counts as round-off too
_HUGE = 1e150  # beyond this, the order of the operations decides whether a product overflows
_ONE_POINT = (
    ". F has a rule with one quadrature point, such as degree=1, beside another rule. FFCx 0.11 "
    "then evaluates what they share at that point alone, so DOLFINx's value, which is now used, "
    "is likely wrong: raise that degree to 2"
)
_CUSTOM_FACETS = (
    ". F has a custom rule on facets beside a built-in one. FFCx 0.11 then counts terms twice, so "
    "DOLFINx's value, which is now used, is likely wrong: give those integrals custom rules too"
)


class Audit:
    """Checks a split residual, term by term and field by field. Its calls are collective."""

    def __init__(self, residual: Residual) -> None:
        self._space = residual.space
        self._comm = residual.space.mesh.comm
        self._fields = field_of_row(residual.space)
        self._count = len(fields_of(residual.space))
        self._names = ["u", "u_t", "u_tt"][: residual.implicit]
        self._names += ["an earlier state"] * (residual.slots - residual.implicit)
        self._whole = compile_form(residual.form)
        pairs = zip(residual.inputs, residual.directions, strict=True)
        explicit = with_explicit_rules(lowered(residual.form))
        slope = derivative(with_safe_rules(explicit), [(x, d, 1) for x, d in pairs])
        self._hint = _ONE_POINT if one_point_rules(explicit) else ""
        self._hint += _CUSTOM_FACETS if beside_custom_facet_rules(explicit) else ""
        self._slope = None if slope is None else compile_form(slope)

    def mismatch(
        self, residual: Residual, inputs: Sequence[Array], column: int, *, tangent: bool = False
    ) -> str | None:
        """Say which part of the residual first differs from DOLFINx's, if any does.

        Args:
            residual: The residual.
            inputs: Padded blocks.
            column: The member to compare.
            tangent: Whether to check the tangent too, which only reduced models use.
        """
        state = [block[:, column].copy() for block in inputs]
        with np.errstate(all="ignore"):
            parts = self._parts(residual, inputs, column, state, tangent)
            for name, ours, theirs, allowed in parts:
                if (field := self._differing(ours, theirs, state, allowed)) is not None:
                    hint = self._hint if name == "the residual" else ""
                    return f"{name} in the equation of field {field} does not match DOLFINx's{hint}"
        return None

    def _parts(
        self,
        residual: Residual,
        inputs: Sequence[Array],
        column: int,
        state: list[Array],
        tangent: bool,
    ) -> Iterator[tuple[str, Array, Callable[[list[Array]], Array], Array]]:
        """Yield each part's name, our value, DOLFINx's at any state, and the error allowed."""
        plain = functools.partial(_assembled, residual)
        implicit = residual.implicit
        linear = [matrix() for matrix in residual.linear]
        rest = [residual.nonlinear_jacobian(state, *factors) for factors in np.eye(implicit)]
        term = plain(residual.plain_nonlinear, state)
        # A derivative may overflow where its term does not, as that of tanh does.
        slopes = (_in_range(abs(a) @ np.abs(x)) for a, x in zip(rest, state, strict=False))
        own = np.abs(term) + sum(slopes)
        others = sum(abs(a) @ np.abs(x) for a, x in zip(linear, state, strict=False))
        sizes = self._largest(own + others + np.abs(residual.load()[:, 0]))

        def allowed(entries: Array) -> Array:
            return _TOLERANCE * self._largest(entries) + _FLOOR * sizes

        if residual.nonlinear is not None:
            ours = _evaluated(residual.nonlinear, inputs, column)
            theirs = functools.partial(plain, residual.plain_nonlinear)
            yield "the nonlinear term", ours, theirs, allowed(own)
        ours = residual(inputs, column + 1)[:, column]
        yield "the residual", ours, functools.partial(plain, self._whole), _TOLERANCE * sizes

        for slot, name, directions in self._directions(state, len(state) if tangent else implicit):
            whole = functools.partial(plain, self._slope, directions=directions)
            step = directions[slot]
            if slot < implicit:
                entries = (abs(linear[slot]) + abs(rest[slot])) @ np.abs(step)
                ours = linear[slot] @ step + rest[slot] @ step
                yield f"the derivative by {name}", ours, whole, allowed(entries)
            if tangent and residual.tangent is not None:
                theirs = whole
                known = linear[slot] @ step if implicit <= slot < len(linear) else 0.0
                if slot < implicit:
                    theirs = functools.partial(_nonlinear_slope, residual, slot, step)
                    entries = abs(rest[slot]) @ np.abs(step)
                else:
                    entries = np.abs(whole(state)) + np.abs(known)
                residual.linearise_at(state)
                wide = [blocks.padded(x[:, None]) for x in directions]
                ours = _evaluated(residual.tangent, wide, 0) + known
                yield f"the tangent by {name}", ours, theirs, allowed(entries)

    def _directions(self, state: list[Array], slots: int) -> Iterator[tuple[int, str, list[Array]]]:
        """Yield a random change of each field of some inputs in turn, as large as that field."""
        rng = np.random.default_rng(0)
        for slot in range(slots):
            in_space = slot < len(self._names)
            for field in range(self._count if in_space else 1):
                rows = self._fields == field if in_space else slice(None)
                size = float(np.abs(state[slot][rows]).max(initial=0.0))
                directions = [np.zeros_like(x) for x in state]
                change = rng.uniform(-1, 1, len(state[slot]))[rows]
                directions[slot][rows] = (self._comm.allreduce(size, MPI.MAX) or 1.0) * change
                name = f"field {field} of {self._names[slot]}" if in_space else "a parameter"
                yield slot, name, directions

    def _differing(
        self,
        ours: Array,
        theirs: Callable[[list[Array]], Array],
        state: list[Array],
        allowed: Array,
    ) -> int | None:
        """Return the first field in whose equation two vectors differ by more than round-off."""
        expected = theirs(state)
        known = np.abs(expected) < _HUGE
        gaps = np.where(known, np.nan_to_num(np.abs(ours - expected), nan=_HUGE), 0.0)
        gaps = self._largest(gaps.clip(max=_HUGE / 2))
        if (gaps > allowed).any():
            # Cancellation, or a state on a threshold, can make DOLFINx's own value that uncertain.
            rng = np.random.default_rng(0)
            nudges = [_NUDGE * rng.uniform(-1, 1, len(x)) * x for x in state]
            for sign in (1, -1):
                moved = theirs([x + sign * nudge for x, nudge in zip(state, nudges, strict=True)])
                change = np.where(known, np.nan_to_num(np.abs(moved - expected), nan=_HUGE), 0.0)
                allowed = allowed + self._largest(change.clip(max=_HUGE / 2))
        return next(iter(np.flatnonzero(gaps > allowed).tolist()), None)

    def _largest(self, values: Array) -> Array:
        """Return the largest value in each field's rows, on all ranks, ignoring overflow."""
        return largest_by_field(self._space, self._fields, _in_range(values))


def _in_range(sizes: Array) -> Array:
    return np.where(sizes < _HUGE, sizes, 0.0)


def _assembled(
    residual: Residual,
    form: fem.Form | None,
    state: Sequence[Array],
    directions: Sequence[Array] = (),
) -> Array:
    if form is None:
        return np.zeros(residual.size)
    residual.linearise_at(state)
    for function, values in zip(residual.directions, directions, strict=False):
        function.x.array[:] = values
    return assemble_vector(form)


def _nonlinear_slope(residual: Residual, slot: int, step: Array, state: list[Array]) -> Array:
    return np.asarray(residual.nonlinear_jacobian(state, *np.eye(residual.implicit)[slot]) @ step)


def _evaluated(form: BlockForm, inputs: Sequence[Array], column: int) -> Array:
    out = blocks.zeros(*inputs[0].shape)
    form.add(inputs, out, column + 1)
    return out[:, column]
