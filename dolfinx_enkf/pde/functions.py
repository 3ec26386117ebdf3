"""A user's function, or list of functions, as one function in one space."""

import functools
from collections.abc import Sequence
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_enkf.parallel import Array, Indices
from dolfinx_enkf.pde.fields import fields_of
from dolfinx_enkf.pde.solvers.linear import cell_dofs, halo_of

type Path = tuple[int, ...]  # the numbers that lead from a space to one of its sub-spaces


class Solution(fem.Function):
    """A function that brings its rates of change along, so that a run can go on from it.

    Attributes:
        rates: Its velocity, or for a multistep form its backward differences over the step.
    """

    rates: tuple[fem.Function, ...] = ()

    def copy(self) -> "Solution":
        """Return a copy, with copies of the rates."""
        other = Solution(self.function_space, name=self.name)
        other.x.array[:] = self.x.array
        other.rates = tuple(rate.copy() for rate in self.rates)
        return other


class Functions:
    """The unknown as the user has it. Several functions become the fields of one mixed space.

    Args:
        given: A function, or a list of functions on one mesh.
        name: What the argument is called.

    Attributes:
        given: The functions.
        listed: Whether they came as a list, as states then do.
        space: The one space.
        halo: Its ghost exchange.
        paths: Where each function lies in it.
        places: Where the whole, and each of its fields, lies in it.
    """

    def __init__(self, given: Any, name: str = "u") -> None:
        self.listed = isinstance(given, list | tuple)
        self.given: list[fem.Function] = list(given) if self.listed else [given]
        if not self.given or not all(isinstance(one, fem.Function) for one in self.given):
            raise ValueError(f"{name} must be a fem.Function, or a list of them")
        if len({id(one) for one in self.given}) < len(self.given):
            raise ValueError(f"{name} holds the same function twice")
        spaces = [one.function_space for one in self.given]
        if any(one.component() for one in spaces):
            raise ValueError(f"{name} is a part from .sub() or .split(): give the whole function")
        self.space = spaces[0] if len(spaces) == 1 else _mixed(spaces, name)
        self.halo = halo_of(self.space)
        self.paths: list[Path] = [()] if len(spaces) == 1 else [(i,) for i in range(len(spaces))]
        fields = [tuple(field.component()) for field in fields_of(self.space)]
        self.places: list[Path] = list(dict.fromkeys([(), *fields]))

    @functools.cached_property
    def rows(self) -> list[Indices]:
        """For each function, the rows of the one space that its owned values go to."""
        pairs = zip(self.given, self.paths, strict=True)
        return [self._matching(one.function_space, path)[1] for one, path in pairs]

    def part(self, symbol: Any, path: Path) -> Any:
        """Return the UFL expression for a part of a function or argument in the one space."""
        for number in path:
            symbol = ufl.split(symbol)[number]
        return symbol

    def fits(self, space: fem.FunctionSpace, path: Path) -> bool:
        """Tell whether a space has the mesh and the element of a part of the one space."""
        own = functools.reduce(fem.FunctionSpace.sub, path, self.space)
        return space.mesh is own.mesh and bool(space.ufl_element() == own.ufl_element())

    def placed(self, given: Any, name: str) -> list[tuple[fem.Function, Path]]:
        """Return the functions that go with the unknown, such as its rate, and where each lies.

        A list goes by position, and may have ``None`` for a function that lacks a companion. A
        lone function may also belong to one field, if just one has its element.
        """
        many = isinstance(given, list | tuple)
        entries = list(given) if many else [given]
        if not all(one is None or isinstance(one, fem.Function) for one in entries):
            raise ValueError(f"{name} must be a fem.Function, or a list with one for each of u")
        if many and len(entries) <= len(self.paths):
            found = [
                (x, path) for x, path in zip(entries, self.paths, strict=False) if x is not None
            ]
            if all(self.fits(x.function_space, path) for x, path in found):
                return found
        elif not many and given is not None:
            paths = [path for path in self.places if self.fits(given.function_space, path)]
            if len(paths) == 1:
                return [(given, paths[0])]
        order = ", in the same order" if self.listed else ""
        raise ValueError(f"u and {name} must be in the same function space{order}")

    def gathered(
        self, placed: Sequence[tuple[fem.Function, Path]], rest: Array | None = None
    ) -> Array:
        """Return the owned values of functions as one's, with zeros or ``rest`` elsewhere."""
        values = np.zeros(self.halo.owned) if rest is None else rest.copy()
        for function, path in placed:
            own = path in self.paths and self.paths.index(path)
            if own is not False and function.function_space == self.given[own].function_space:
                values[self.rows[own]] = function.x.array[: len(self.rows[own])]
            else:  # an equal space may number its unknowns in another way
                theirs, ours = self._matching(function.function_space, path)
                values[ours] = function.x.array[theirs]
        return values

    def scattered(self, levels: Sequence[Array], names: Sequence[str]) -> Any:
        """Return a state as the user has it, given the owned values of each level."""
        result = []
        for like, rows, name in zip(self.given, self.rows, names, strict=True):
            kind = Solution if len(levels) > 1 else fem.Function
            function = filled(kind(like.function_space, name=name), levels[0][rows])
            if isinstance(function, Solution):
                function.rates = tuple(
                    filled(fem.Function(like.function_space, name=rate_name(name, k)), x[rows])
                    for k, x in enumerate(levels[1:], start=1)
                )
            result.append(function)
        return result if self.listed else result[0]

    def _matching(self, space: fem.FunctionSpace, path: Path) -> tuple[Indices, Indices]:
        """Return the rows of a space, in order, that match owned rows of a part, and those rows."""
        own = functools.reduce(fem.FunctionSpace.sub, path, self.space)
        theirs, first = np.unique(cell_dofs(space), return_index=True)
        ours = cell_dofs(own).ravel()[first]
        kept = ours < self.halo.owned
        return theirs[kept], ours[kept]


def filled(function: fem.Function, owned: Array) -> fem.Function:
    """Give a function its owned values, and update its ghosts."""
    function.x.array[: len(owned)] = owned
    function.x.scatter_forward()
    return function


def rate_name(name: str, order: int) -> str:
    """Return ``u_t``, ``u_tt`` and so on."""
    return f"{name}_{'t' * order}"


def _mixed(spaces: Sequence[fem.FunctionSpace], name: str) -> fem.FunctionSpace:
    mesh = spaces[0].mesh
    if any(space.mesh is not mesh for space in spaces):
        raise ValueError(
            f"the functions in {name} must live on one mesh. Put a field of a submesh on the whole "
            "mesh, with a Dirichlet condition where it does not exist, or use an ArrayModel"
        )
    elements = [space.ufl_element() for space in spaces]
    if any(element.is_real for element in elements):
        raise ValueError(
            f"{name} holds a function on a real element, which cannot share a space with fields. "
            "Leave out a multiplier that only fixes a mean: the model pins such a field itself"
        )
    return fem.functionspace(mesh, basix.ufl.mixed_element(elements))
