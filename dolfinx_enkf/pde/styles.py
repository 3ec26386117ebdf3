"""Each way of writing a problem, read as a form in the slots of a time scheme."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_enkf import checks
from dolfinx_enkf.pde.forms import validation
from dolfinx_enkf.pde.forms.combining import blocks_of
from dolfinx_enkf.pde.functions import Functions
from dolfinx_enkf.pde.statement import Placed, Statement
from dolfinx_enkf.pde.stepping.schemes import Multistep, Steady, ThetaMethod

MAX_EARLIER = 6  # states in a multistep form: BDF methods of higher order are unstable


def semi_discrete(F: Any, u: Any, u_t: Any, u_tt: Any, theta: float) -> Statement:
    """Read a form with time derivatives."""
    functions = Functions(u)
    if isinstance(u_t, list | tuple) and len(u_t) > len(functions.given):
        raise ValueError("u_t has more functions than u: give a second time derivative as u_tt=")
    own = functions.placed(u, "u")
    rates = [[] if u_t is None else functions.placed(u_t, "u_t")]
    rates += [] if u_tt is None else [functions.placed(u_tt, "u_tt")]
    slots = [own, *rates]
    if len({id(x) for slot in slots for x, _ in slot}) < sum(map(len, slots)):
        raise ValueError("u and u_t must be two different fem.Function objects, and u_tt a third")
    scheme = ThetaMethod(checks.within("theta", theta, 0.5, 1.0), order=len(rates))
    blocks = blocks_of(F, functions)
    if any(len(block.places) > 1 for block in blocks):
        raise ValueError(
            "F must be a residual: a UFL form with a test function, and no trial function. For a "
            "step that is written as a == L, use Model.from_step"
        )
    statement = Statement(functions, scheme, blocks, slots, slots[:-1], slots[:-1])
    validation.check_forms(statement, [x for slot in slots for x, _ in slot])
    if not any(statement.holds(x) for x, _ in slots[-1]):
        raise ValueError(
            f"F does not contain {'u_t' if u_tt is None else 'u_tt'}. For a form that is discrete "
            "in time, use Model.from_step; for a problem with no time, Model.steady"
        )
    if len(blocks) == 1 and u_tt is None:
        validation.warn_if_swapped(blocks[0].form, own[0][0], slots[1][0][0])
    return statement


def discrete(F: Any, u: Any, u_n: Any, dt: float) -> Statement:
    """Read one step, written with earlier states."""
    functions = Functions(u)
    blocks = blocks_of(F, functions)
    many = isinstance(u_n, list | tuple)
    nested = many and (not functions.listed or any(isinstance(x, list | tuple) for x in u_n))
    hint = " (give several earlier states as a list of such lists)" if functions.listed else ""
    earlier = [functions.placed(one, f"u_n{hint}") for one in (u_n if nested else [u_n])]
    checks.whole("the number of earlier states", len(earlier), 1, MAX_EARLIER)
    own = functions.placed(u, "u")
    linear = any(len(block.places) > 1 for block in blocks)
    distinct = [x for slot in (*([] if linear else [own]), *earlier) for x, _ in slot]
    if len(set(map(id, distinct))) < len(distinct):
        raise ValueError("u and the earlier states must all be different fem.Function objects")
    data = [x for block in blocks for x in block.form.coefficients()]
    slots = [own, *([*placed, *_views(data, placed)] for placed in earlier)]
    if linear:  # the trial function is the new state, and u still holds the last one
        slots[:2] = [], [*slots[1], *own, *_views(data, own)]
    scheme = Multistep(len(earlier), dt)
    statement = Statement(functions, scheme, blocks, slots, [[*own, *earlier[0]]], earlier)
    validation.check_forms(statement, [x for x, _ in slots[0]])
    if not any(statement.holds(x) for x, _ in slots[-1]):
        which = "u_n" if len(earlier) == 1 else "the last of the earlier states"
        raise ValueError(
            f"F does not contain {which}. For a problem with no time, use Model.steady"
        )
    return statement


def steady(F: Any, u: Any) -> Statement:
    """Read a form with no time derivative."""
    functions = Functions(u)
    own = functions.placed(u, "u")
    statement = Statement(functions, Steady(), blocks_of(F, functions), [own], [own])
    validation.check_forms(statement, functions.given)
    return statement


def own_solver(state: Any) -> Statement:
    """Note the functions that a user's solver advances."""
    functions = Functions(state, "state")
    statement = Statement(functions, Steady(), levels=[functions.placed(state, "state")])
    validation.check_numbers(statement)
    return statement


def _views(data: Sequence[fem.Function], placed: Placed) -> Placed:
    """Return the parts of some functions, from ``sub`` or ``split``, that stand in a form."""
    found = []
    for whole, path in placed:
        for x in data:
            shared = x is not whole and np.may_share_memory(x.x.array, whole.x.array)
            if whole.function_space.mesh.comm.allreduce(shared):
                found.append((x, (*path, *x.function_space.component())))
    return found
