"""Notice functions in a discrete step that its author's loop would have advanced.

To the model they are data, which never change. Many are meant that way, as a source of zero is. So
a function counts as history only if it has the weight that a known scheme gives to history, or if
the script calls it by a name such as ``v_old``.
"""

import inspect
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_enkf.parallel import Array, total, warn
from dolfinx_enkf.pde.discretisation import Discretisation
from dolfinx_enkf.pde.forms.terms import derivative
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.problem import Problem
from dolfinx_enkf.pde.stepping.reach import Reach, array_of

# A plain _n counts only for a displacement and its rates, as it also means normal, or electrons.
_EARLIER = re.compile(
    r"(.+)_(?:old|prev|previous|last|nn+|nm\d)|(?:old|prev|previous)_(.+)|([uva])(?:old|_n\d?)"
)
_DATA = re.compile(
    r"[fgq](_?(\d+|n|ext|func|fn|h))?|.*(source|src|forc|load|rhs|heat|rain|recharge).*"
    r"|.+_(amb|ambient|air|inf|env|ext|ref|eq|target)",
    re.IGNORECASE,
)
_SHIFT = 1e-4  # of the state's size, by which a function is moved to measure its weight
_MATCH = 0.05  # by which a weight may miss a scheme's, because of reactions and damping


def _backward_difference(order: int) -> list[float]:
    """Return the weights of the earlier states in a BDF method, over that of the new state."""
    newest = sum(1 / j for j in range(1, order + 1))
    return [(-1) ** j * math.comb(order, j) / j / newest for j in range(1, order + 1)]


# Central differences and Houbolt's method for a second derivative, then BDF2 to BDF6.
_SCHEMES = [[-2.0, 1.0], [-2.5, 2.0, -0.5], *map(_backward_difference, range(2, 7))]


def warn_of_left_out_history(problem: Problem, on_mesh: Discretisation) -> None:
    """Warn if the form of ``from_step`` holds history that was not given as an earlier state."""
    inputs = problem.residual.inputs
    comm = problem.halo.comm
    updated = list(Reach(*problem.clock.updates).objects.values())
    data = [x for x in problem.residual.form.coefficients() if not _is_among(x, inputs)]
    fixed = [x for x in data if not comm.allreduce(_is_among(x, updated))]
    if not fixed:
        return
    names = _script_names(data)
    # Two sources can have exactly the weights of Newmark's velocity and acceleration.
    suspects = [
        x for x in fixed if not any(_DATA.fullmatch(y.rpartition(".")[2]) for y in names[id(x)])
    ]
    found = _by_weight(problem, on_mesh, suspects) or _by_name(problem, fixed, names)
    if comm.allreduce(bool(found)):
        called = [names[id(x)][0] if names[id(x)] else "a function" for x in found]
        message = (
            f"F holds {' and '.join(called)}, which seem{'s' * (len(found) == 1)} to be history "
            "that your loop updates, but from_step advances only the earlier states that it is "
            "given, and never changes other functions. List all earlier states, as [u_n, u_nn]; "
            "for Newmark's method use Model(F, u, u_t, u_tt=u_tt); and for any other history, "
            "Model.from_solver"
        )
        warn(comm, message, UserWarning)


def _by_weight(
    problem: Problem, on_mesh: Discretisation, fixed: Sequence[fem.Function]
) -> list[fem.Function]:
    """Return the functions that complete a multistep method, or one of Newmark's family.

    A function's weight is the change of the residual when it is shifted by a constant, over the
    same for the new state. Terms with spatial derivatives do not feel such a shift.
    """
    functions = on_mesh.functions
    residual, halo = problem.residual, problem.halo
    alike = [x for x in fixed if any(functions.fits(x.function_space, p) for p in functions.places)]
    if not alike:
        return []
    levels = problem.layout.levels
    owned = functions.gathered(on_mesh.statement.script[0])
    state = halo.forward(np.pad(owned, (0, halo.size - len(owned)))[:, None])
    known = [array_of(one.coefficient).reshape(-1, 1) for one in problem.layout.parameters]
    shift = _SHIFT * (max(halo.comm.allgather(np.abs(owned).max(initial=0.0))) or 1.0)

    def value(shifted: int | None = None) -> Array:
        slots = [state + shift * (k == shifted) for k in range(levels + 1)]
        local = residual([blocks.padded(x) for x in (*slots, *known)], 1)[:, :1]
        return np.asarray(halo.reverse(local)[: halo.owned, 0] * ~problem.fixed[: halo.owned])

    weights = {}
    with np.errstate(all="ignore"):
        base = value()
        of_slots = [value(k) - base for k in range(levels + 1)]
        for number, x in enumerate(alike):
            kept = x.x.array.copy()
            try:
                x.x.array[:] += shift
                own = value() - base
            finally:
                x.x.array[:] = kept
            new, *others = total(halo.comm, [own @ y for y in (*of_slots, own)])
            weights[number] = np.array(others) / new
    for number, found in weights.items():
        schemes = (scheme[: levels + 1] for scheme in _SCHEMES if len(scheme) > levels)
        if any(np.allclose(found, scheme, rtol=_MATCH, atol=0) for scheme in schemes):
            return [alike[number]]
    # Newmark's acceleration is proportional to u - u_n - dt v - (1/2 - beta) dt² a.
    dt = problem.clock.dt
    for i, j in itertools.permutations(weights if levels == 1 else (), 2):
        velocity = np.allclose(weights[i], [-1, -dt], rtol=4 * _MATCH, atol=0)
        pair = [alike[i], alike[j]]
        ratio = abs(weights[j][-1] / weights[i][-1]) if velocity else 0.0
        # Two sources have the same weight, whatever the unit of time.
        if _MATCH**2 * dt < ratio <= (0.5 + _MATCH) * dt and not math.isclose(
            ratio, 1.0, rel_tol=1e-6
        ):
            slopes = [derivative(residual.form, [(x, x, 1)]) for x in pair]
            read = [y for slope in slopes if slope is not None for y in slope.coefficients()]
            if not any(_is_among(y, residual.inputs[: levels + 1]) for y in read):
                return pair
    return []


def _by_name(
    problem: Problem, fixed: Sequence[fem.Function], names: dict[int, list[str]]
) -> list[fem.Function]:
    """Return the functions in the cell integrals that are named as earlier values.

    Data such as ``f_old`` beside ``f`` are not history, and neither is a normal velocity ``v_n``.
    """
    every = {name.rpartition(".")[2] for own in names.values() for name in own}
    inside = ufl.Form(problem.residual.form.integrals_by_type("cell")).coefficients()

    def is_earlier(name: str) -> bool:
        match = _EARLIER.fullmatch(name.rpartition(".")[2])
        if match is None:
            return False
        stem = match[1] or match[2] or match[3]
        return every.isdisjoint(stem + end for end in ("", "_new", "_next", "_np1"))

    return [x for x in fixed if _is_among(x, inside) and any(map(is_earlier, names[id(x)]))]


def _script_names(functions: Sequence[fem.Function]) -> dict[int, list[str]]:
    """Return what the script that builds the model calls each function."""
    names = {id(x): [] if x.name == "f" else [x.name] for x in functions}
    for name, x in _variables():
        if id(x) in names and name not in names[id(x)]:
            names[id(x)].append(name)
    return names


def _variables() -> Iterator[tuple[str, Any]]:
    """Yield the variables of the first caller outside this package, and those of its ``self``."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("dolfinx_enkf."):
        frame = frame.f_back
    if frame is not None:
        variables = {**frame.f_globals, **frame.f_locals}
        yield from variables.items()
        own = getattr(variables.get("self"), "__dict__", {})
        yield from ((f"self.{name}", x) for name, x in own.items())


def _is_among(x: Any, others: Sequence[Any]) -> bool:
    return any(x is other for other in others)
