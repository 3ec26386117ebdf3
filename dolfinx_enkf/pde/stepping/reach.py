"""Find the objects that a user's function can reach by name.

The search follows closures, globals, containers, and the attributes that the user's code mentions.
It does not enter libraries, so it can miss something. What it finds therefore tells a check where
to look and what to call a culprit, but the check must not rest on it alone.
"""

import functools
import itertools
import numbers
import sys
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import suppress
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import ufl
from dolfinx import cpp, fem, la
from petsc4py import PETSc
from ufl.algorithms import extract_type

from dolfinx_enkf.parallel import Array

_MOST_OBJECTS = 2000  # that one search visits
_MOST_ENTRIES = 64  # of one container
_LIBRARIES = sys.stdlib_module_names | {
    *("basix", "dolfinx", "dolfinx_enkf", "dolfinx_mpc", "ffcx", "matplotlib", "mpi4py"),
    *("numpy", "pandas", "petsc4py", "scipy", "slepc4py", "ufl", "xarray"),
}
# Objects from these modules use all that they hold, such as a LinearProblem its forms.
_ACTIVE = ("dolfinx.fem.petsc", "dolfinx_mpc.problem", "dolfinx_enkf.io.forcing")
_LEAVES = (
    *(np.ndarray, numbers.Number, np.bool_, la.Vector, PETSc.Vec),
    *(ufl.core.expr.Expr, ufl.Form, fem.Form, fem.Expression, fem.DirichletBC),
)


class Reach:
    """What some functions can reach, at the moment of the search.

    Attributes:
        objects: Each object, under the name by which it was found, such as ``self.strain``.
        words: The global names, attributes and strings in the user's code that was found.
    """

    def __init__(self, *roots: Any) -> None:
        self.objects: dict[str, Any] = {}
        self.words = {"__call__"}
        self._seen: set[int] = set()
        self._queue = deque(("self", root) for root in roots)
        self._unmentioned: list[tuple[str, str, Any]] = []  # attributes, with their owners' names
        while self._queue and len(self.objects) < _MOST_OBJECTS:
            self._visit(*self._queue.popleft())
            if not self._queue:
                waiting, self._unmentioned = self._unmentioned, []
                for entry in waiting:
                    self._offer(*entry)

    def data(self) -> dict[str, Array]:
        """Return the arrays of the functions and constants, by name."""
        found = self.objects.items()
        return {
            name: array_of(x) for name, x in found if isinstance(x, fem.Function | fem.Constant)
        }

    def values(self, longest: int) -> dict[str, Array]:
        """Return those, the numbers, and the other arrays of up to ``longest`` entries."""
        found = {}
        for name, x in self.objects.items():
            if isinstance(x, PETSc.Vec) and x.handle and x.getType() in ("seq", "mpi"):
                x = x.array_r.copy()
            elif isinstance(x, la.Vector):
                x = x.array
            if isinstance(x, np.ndarray | numbers.Number | np.bool_):
                array = np.asarray(x)
                if array.dtype.kind in "biufc" and array.size <= longest:
                    found[name] = array
        return found | self.data()

    def readers(self, datum: fem.Function | fem.Constant) -> list[Any]:
        """Return the objects that read a datum's present values whenever they are used."""
        return [x for x in self.objects.values() if _reads(x, datum)]

    @property
    def has_hidden_forms(self) -> bool:
        """Whether it found a solver that does not show its forms."""
        kinds = cpp.nls.petsc.NewtonSolver, PETSc.TS, PETSc.TAO
        return any(isinstance(x, kinds) for x in self.objects.values())

    @property
    def has_problem(self) -> bool:
        """Whether it found a solver that assembles for itself, such as a ``LinearProblem``."""
        return self.has_hidden_forms or any(
            hasattr(type(x), "solver") or isinstance(x, PETSc.SNES) for x in self.objects.values()
        )

    def _visit(self, name: str, x: Any) -> None:
        if x is None or isinstance(x, str | bytes) or id(x) in self._seen:
            return
        if not isinstance(x, numbers.Number | np.bool_):  # equal numbers may be one object
            self._seen.add(id(x))
        while name in self.objects:
            name += " "  # two functions may have variables of the same name
        self.objects[name] = x
        if not isinstance(x, _LEAVES):
            self._queue.extend(self._contents(name.rstrip(), x))

    def _contents(self, name: str, x: Any) -> Iterator[tuple[str, Any]]:
        if isinstance(x, FunctionType):
            yield from self._variables(x)
        elif isinstance(x, MethodType):
            yield from ((name.rpartition(".")[0] or "self", x.__self__), (name, x.__func__))
        elif isinstance(x, functools.partial):
            yield from ((name, x.func), ("args", x.args), *x.keywords.items())
        elif isinstance(x, property):
            yield from ((name, x.fget), (name, x.fset))
        elif isinstance(x, PETSc.SNES) and x.handle:
            yield from ((name, x.getFunction()[1]), (name, x.getJacobian()[2]))
        elif isinstance(x, dict):
            for key, entry in itertools.islice(x.items(), _MOST_ENTRIES):
                yield f"{name}[{key!r}]" if isinstance(key, str | int) else name, entry
        elif isinstance(x, list | tuple | deque):
            entries = list(itertools.islice(x, _MOST_ENTRIES))
            if entries and all(isinstance(entry, float) for entry in entries):
                yield name, np.array(entries)
            else:
                yield from ((f"{name}[{k}]", entry) for k, entry in enumerate(entries))
        elif not (isinstance(x, ModuleType | type) and _is_library(x)):
            attributes = _attributes(x)
            if type(x).__module__ in _ACTIVE:
                yield from ((f"{name}.{key}", entry) for key, entry in attributes.items())
            else:
                self._unmentioned += [(name, *entry) for entry in attributes.items()]

    def _variables(self, function: FunctionType) -> Iterator[tuple[str, Any]]:
        code = function.__code__
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # the variable has no value yet
                yield name, cell.cell_contents
        if _is_library(function) and not hasattr(function, "__wrapped__"):
            return
        arguments = reversed(code.co_varnames[: code.co_argcount])
        yield from zip(arguments, reversed(function.__defaults__ or ()), strict=False)
        yield from (function.__kwdefaults__ or {}).items()
        words = _words(code)
        self.words.update(words)
        yield from ((w, function.__globals__[w]) for w in words if w in function.__globals__)

    def _offer(self, owner: str, key: str, x: Any) -> None:
        if key in self.words or key == "__wrapped__":
            self._queue.append((f"{owner}.{key}", x))
        else:
            self._unmentioned.append((owner, key, x))


def array_of(x: fem.Function | fem.Constant) -> Array:
    """Return the array that holds the values of a function or a constant."""
    return np.asarray(x.x.array if isinstance(x, fem.Function) else x.value)


def copies(arrays: Mapping[str, Array]) -> dict[str, Array]:
    """Return a copy of each of some named arrays."""
    return {name: array.copy() for name, array in arrays.items()}


def changed(before: Mapping[str, Array], after: Mapping[str, Array]) -> list[str]:
    """Return the names of the arrays that are in both, and differ."""
    return [k for k, x in before.items() if k in after and x.tobytes() != after[k].tobytes()]


def _reads(x: Any, datum: fem.Function | fem.Constant) -> bool:
    if isinstance(x, fem.Form):
        compiled = x._cpp_object
        return any(y is datum._cpp_object for y in (*compiled.coefficients, *compiled.constants))
    if isinstance(x, fem.DirichletBC):
        return x._cpp_object.value is datum._cpp_object
    if isinstance(x, fem.Expression):
        x = x.ufl_expression
    if isinstance(x, ufl.Form | ufl.core.expr.Expr):
        kind = ufl.Coefficient if isinstance(datum, fem.Function) else ufl.Constant
        return any(y is datum for y in extract_type(x, kind))
    x = x.array if isinstance(x, la.Vector) else x
    return isinstance(x, np.ndarray) and bool(np.may_share_memory(x, array_of(datum)))


def _words(code: CodeType) -> list[str]:
    inner = (word for x in code.co_consts if isinstance(x, CodeType) for word in _words(x))
    return [*code.co_names, *(x for x in code.co_consts if isinstance(x, str)), *inner]


def _is_library(x: Any) -> bool:
    module = x.__name__ if isinstance(x, ModuleType) else x.__module__
    return str(module).partition(".")[0] in _LIBRARIES


def _attributes(x: Any) -> dict[str, Any]:
    """Return an object's attributes and those of the user's classes, without running their code."""
    found: dict[str, Any] = {}
    for kind in reversed(x.__mro__ if isinstance(x, type) else type(x).__mro__):
        if not _is_library(kind):
            found |= vars(kind)
            for slot in vars(kind).get("__slots__", ()):
                found[slot] = getattr(x, slot, None)
    with suppress(AttributeError):
        found |= object.__getattribute__(x, "__dict__")
    return found
