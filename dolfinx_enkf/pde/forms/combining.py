"""Turn the forms of a user's script into one residual on one space."""

import functools
import operator
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import ufl
from ufl.equation import Equation

from dolfinx_enkf.pde.forms.rules import with_explicit_rules, with_safe_rules
from dolfinx_enkf.pde.forms.terms import lowered
from dolfinx_enkf.pde.functions import Functions

_NO_FORM = (
    "F must be a residual: a UFL form with a test function, a list with one for each function of "
    "u, or an equation a == L. Give lists of blocks as the pair (a, L)"
)


class Block(NamedTuple):
    """A form that DOLFINx would assemble on its own, with its sign in the residual.

    ``places`` are the numbers of the functions that its test and trial function belong to.
    """

    form: ufl.Form
    sign: int
    places: tuple[int, ...]


def blocks_of(F: Any, functions: Functions) -> list[Block]:
    """Return the blocks of a residual, a list of residuals, ``a == L`` or ``(a, L)``."""
    if isinstance(F, Equation):
        sides = [(F.lhs, 1), (F.rhs, -1)]
    elif isinstance(F, tuple) and len(F) == 2 and _is_left_side(F[0], functions):
        sides = [(F[0], 1), (F[1], -1)]
    else:
        sides = [(F, 1)]
    found = [block for side, sign in sides for block in _flattened(side, sign, (), functions)]
    if not found:
        raise ValueError(_NO_FORM)
    for form, _, places in found:
        for kind, argument, place in zip(("test", "trial"), form.arguments(), places, strict=False):
            known = place < len(functions.paths)
            if not (
                known and functions.fits(argument.ufl_function_space(), functions.paths[place])
            ):
                order = ", in the same order" if functions.listed else ""
                raise ValueError(f"the {kind} function of F must be in the space of u{order}")
    return found


def combined(
    blocks: Sequence[Block], functions: Functions, trial: Any, meaning: Mapping[Any, Any]
) -> ufl.Form:
    """Add up some blocks. Each keeps the quadrature rules that DOLFINx would give it.

    Args:
        blocks: The blocks.
        functions: The unknown.
        trial: The function in its one space that trial functions become.
        meaning: What to put in place of the user's coefficients.
    """
    symbols = ufl.TestFunction(functions.space), trial
    rewritten = len(blocks) > 1 or len(functions.given) > 1
    forms = []
    for form, sign, places in blocks:
        form = with_explicit_rules(lowered(form)) if rewritten else form
        arguments = {
            argument: functions.part(symbol, functions.paths[place])
            for argument, symbol, place in zip(form.arguments(), symbols, places, strict=False)
        }
        form = ufl.replace(form, {**meaning, **arguments})
        forms.append(form if sign > 0 else -form)
    whole = functools.reduce(operator.add, forms)
    return with_safe_rules(_with_shared_markers(whole)) if rewritten else whole


def _is_left_side(side: Any, functions: Functions) -> bool:
    """Tell ``a`` in ``(a, L)`` from the first of two residuals."""
    if not isinstance(side, ufl.Form):
        return isinstance(side, list | tuple)
    arguments = side.arguments()
    whole = len(functions.given) == 1 or any(one.part() is not None for one in arguments)
    return whole and any(one.number() == 1 for one in arguments)


def _flattened(side: Any, sign: int, at: tuple[int, ...], functions: Functions) -> Iterator[Block]:
    if isinstance(side, list | tuple):
        for number, entry in enumerate(side):
            yield from _flattened(entry, sign, (*at, number), functions)
        return
    if side is None or isinstance(side, ufl.ZeroBaseForm) or (type(side) is int and side == 0):
        return
    if not isinstance(side, ufl.Form):
        raise ValueError(_NO_FORM)
    if side.empty():
        return
    if not (arguments := side.arguments()):
        raise ValueError(_NO_FORM)
    # A form that holds a trial function in some terms is assembled as its two sides.
    bilinear = any(one.number() == 1 for one in arguments)
    for form in (ufl.lhs(side), -ufl.rhs(side)) if bilinear else (side,):
        if isinstance(form, ufl.Form) and not form.empty():
            yield from (Block(x, sign, _places(x, at, functions)) for x in _by_parts(form))


def _by_parts(form: ufl.Form) -> list[ufl.Form]:
    """Return the blocks of a form on a ``ufl.MixedFunctionSpace``, or else the form."""
    arguments = form.arguments()
    if len({one.number() for one in arguments}) == len(arguments):
        return [form]
    rows = (row if isinstance(row, list | tuple) else [row] for row in ufl.extract_blocks(form))
    return [block for row in rows for block in row if block is not None and not block.empty()]


def _places(form: ufl.Form, at: tuple[int, ...], functions: Functions) -> tuple[int, ...]:
    """Number a block's arguments by their parts, their place in a list, or else their space."""
    places = []
    for argument in form.arguments():
        own = [one.function_space for one in functions.given]
        alike = [k for k, space in enumerate(own) if space == argument.ufl_function_space()]
        if argument.part() is not None:
            places.append(argument.part())
        elif argument.number() < len(at):
            places.append(at[argument.number()])
        elif len(own) == 1 or len(alike) == 1:
            places.append(alike[0] if alike else 0)
        else:
            raise ValueError(_NO_FORM)
    return tuple(places)


def _with_shared_markers(form: ufl.Form) -> ufl.Form:
    """Give every integral the markers that any of its kind has, as DOLFINx reads only the first."""
    (markers,) = form.subdomain_data().values()
    shared = {
        kind: next((x for x in tags if x is not None), None) for kind, tags in markers.items()
    }
    return ufl.Form(
        [x.reconstruct(subdomain_data=shared[x.integral_type()]) for x in form.integrals()]
    )
