"""What a model on a mesh offers to sensors, priors and output."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_enkf import checks
from dolfinx_enkf.parallel import Array, Indices
from dolfinx_enkf.parts import Part
from dolfinx_enkf.pde.boundary import Boundary
from dolfinx_enkf.pde.fields import field_of_row, fields_of
from dolfinx_enkf.pde.forms.structure import Structure
from dolfinx_enkf.pde.functions import Functions, rate_name
from dolfinx_enkf.pde.state import StateLayout
from dolfinx_enkf.pde.statement import Placed, Statement
from dolfinx_enkf.pde.stepping.clock import Clock
from dolfinx_enkf.pde.stepping.schemes import Multistep


@dataclass(frozen=True, eq=False)
class Discretisation:
    """The spaces of a model's state, and how the user's functions lie in them.

    Attributes:
        statement: What the user wrote.
        structure: The role of each field.
        layout: Where each unknown lies in the state.
        boundary: The Dirichlet conditions and ties.
        clock: Sets the data to a time.
        symbols: A function for each space of the layout, whose values anyone may overwrite.
        names: A name for each field.
        weights: A weight for each field in the norm of the basis, or ``None``.
    """

    statement: Statement
    structure: Structure
    layout: StateLayout
    boundary: Boundary
    clock: Clock
    symbols: Sequence[fem.Function]
    names: tuple[str, ...]
    weights: Sequence[float | None]

    @property
    def functions(self) -> Functions:
        """The unknown."""
        return self.statement.functions

    @property
    def space(self) -> fem.FunctionSpace:
        """The one space of the unknown."""
        return self.functions.space

    def rewritten(self, expression: Any) -> Any:
        """Put :attr:`symbols` in place of the user's unknown and velocity, in UFL."""
        meaning = {
            function: self.functions.part(symbol, path)
            for symbol, placed in zip(self.symbols, self.statement.levels, strict=False)
            for function, path in placed
        }
        return ufl.replace(expression, meaning)

    @functools.cached_property
    def parts(self) -> list[Part]:
        """The state's rows, by field, rate and parameter."""
        structure = self.structure
        layout = self.layout
        # Fields under one constraint share a weight, or the multiplier would not drop out of
        # the Galerkin equations.
        groups = [[int(i)] for i in np.flatnonzero(structure.differential & ~structure.constrained)]
        if structure.constrained.any():
            groups.append(np.flatnonzero(structure.constrained).tolist())
        parts = []
        for level, kept in enumerate(structure.levels):
            field = structure.field_of_row[layout.rows[level]]
            for group in (group for group in sorted(groups) if kept[group[0]]):
                rows = layout.slices[level].start + np.flatnonzero(np.isin(field, group))
                name = self.names[group[0]]
                if level:
                    parts.append(Part(rate_name(name, level), rows, "auxiliary"))
                else:
                    kind = "auxiliary" if structure.carried[group[0]] else "state"
                    parts.append(Part(name, rows, kind, self.weights[group[0]]))
        for parameter, rows in zip(layout.parameters, layout.slices[layout.levels :], strict=True):
            kind = "field" if parameter.is_field else "constant"
            parts.append(Part(parameter.name, np.arange(rows.start, rows.stop), kind))
        return parts

    @property
    def field_of_state(self) -> Indices:
        """A number for each row of the state, which tells its field, rate or parameter."""
        numbers = []
        first = 0
        for space, rows in zip(self.layout.spaces, self.layout.rows, strict=True):
            numbers.append(first + field_of_row(space)[rows])
            first += len(fields_of(space))
        return np.concatenate(numbers)

    def wrap(self, output: Array) -> Any:
        """Turn a column of the model's outputs into the user's function, or list of them."""
        given = self.functions.given
        names = self.names if len(self.names) == len(given) else [given[0].name]
        return self.functions.scattered(self._levels(output), names)

    def in_full(self, output: Array) -> list[Any]:
        """Return the same as a list of the earlier states, or of the solution and its velocity."""
        levels = self._levels(output)
        if isinstance(scheme := self.statement.scheme, Multistep):
            levels = list(scheme.earlier @ levels)
        names = [one.name for one in self.functions.given]
        return [self.functions.scattered([values], names) for values in levels]

    def is_in_full(self, state: Any) -> bool:
        """Tell whether a state is such a list."""
        if not isinstance(state, list | tuple):
            return False
        return not self.functions.listed or any(isinstance(one, list | tuple) for one in state)

    def output_of(self, state: Any) -> Array:
        """Undo :meth:`wrap` or :meth:`in_full`. The parameters take their present values."""
        count = self.layout.levels
        functions = self.functions
        script = self.statement.script
        if self.is_in_full(state):
            if len(state) != count:
                wanted = f"a list of {count}" if count > 1 else "no list"
                raise ValueError(f"a state of this model is a fem.Function or {wanted}")
            return self._from_full([self._placed(one, whole=not k) for k, one in enumerate(state)])
        if count > 1 and _same(checks.listed(state), [x for x, _ in script[0]]):
            return self._from_full(script)
        placed = self._placed(state, whole=True)
        levels = [functions.gathered(placed)]
        for k in range(count - 1):  # a function that brings no rates is at rest
            rates = [(x.rates[k], path) for x, path in placed if len(getattr(x, "rates", ())) > k]
            levels.append(functions.gathered(rates))
        return self.layout.output(levels)

    def by_name(self, output: Array) -> dict[str, fem.Function]:
        """Return the fields in a column of outputs, and any velocities that the user has named."""
        found = {}
        for level, kept in enumerate(self.structure.levels[: len(self.statement.levels)]):
            whole = self.layout.function(level, self._levels(output)[level], "")
            fields = [whole.sub(*path) for path in self.functions.places[1:]] or [whole]
            for name, field, wanted in zip(self.names, fields, kept, strict=True):
                if wanted or not level:
                    found[rate_name(name, level) if level else name] = field
        return found

    def parameter_moments(self, mean: Array, variance: Array) -> dict[str, tuple[Any, Any]]:
        """Return each unknown parameter's mean and standard deviation, by name."""
        moments = {}
        for number, parameter in enumerate(self.layout.parameters, start=self.layout.levels):
            rows = self.layout.output_slices[number]
            middle = mean[rows]
            std = np.sqrt(variance[rows])
            if parameter.positive:  # the moments of a log-normal distribution
                middle = np.exp(middle + variance[rows] / 2)
                std = middle * np.sqrt(np.expm1(variance[rows]))
            moments[parameter.name] = self._parameter(number, middle), self._parameter(number, std)
        return moments

    def _parameter(self, number: int, owned: Array) -> Any:
        parameter = self.layout.parameters[number - self.layout.levels]
        if parameter.is_field:
            return self.layout.function(number, owned, parameter.name)
        values = np.concatenate(self.layout.comm.allgather(owned))
        shape = parameter.coefficient.ufl_shape
        return values.reshape(shape) if shape else float(values[0])

    def _levels(self, output: Array) -> list[Array]:
        return [output[rows] for rows in self.layout.output_slices[: self.layout.levels]]

    def _placed(self, state: Any, *, whole: bool) -> Placed:
        functions = self.functions
        try:
            placed = functions.placed(state, "the state")
        except ValueError:
            placed = []
        paths = [path for _, path in placed]
        if not placed or (whole and paths not in ([()], functions.paths)):
            many = f", or a list of {len(functions.given)}," if functions.listed else ""
            raise ValueError(f"a state must be a fem.Function{many} in the model's function space")
        return placed

    def _from_full(self, states: Sequence[Placed]) -> Array:
        scheme = self.statement.scheme
        earlier = isinstance(scheme, Multistep)
        values = [self.functions.gathered(states[0])]
        values += [self.functions.gathered(x, values[0] if earlier else None) for x in states[1:]]
        if isinstance(scheme, Multistep):
            values = list(np.linalg.inv(scheme.earlier) @ values)
        return self.layout.output(values)


def per_field(
    functions: Functions, names: str | Sequence[str] | None, weights: Sequence[float] | None
) -> Mapping[str, Any]:
    """Return the checked ``names`` and ``weights``, with one for each field."""
    count = len(fields_of(functions.space))
    own = [one.name for one in functions.given]
    if names is None and len(set(own) - {"f"}) == count:  # "f" is DOLFINx's word for no name
        names = own
    elif names is None:
        base = "u" if own[0] == "f" or len(own) > 1 else own[0]
        names = [base] if count == 1 else [f"{base}_{i}" for i in range(count)]
    names = [names] if isinstance(names, str) else names
    if len(set(names)) != count or len(names) != count:
        raise ValueError(f"names must hold {count} different names, one for each field")
    if weights is not None and (np.ndim(weights) != 1 or len(weights) != count):
        raise ValueError(f"weights must hold {count} numbers, one for each field")
    checked = (
        [None] * count if weights is None else [checks.positive("a weight", w) for w in weights]
    )
    return {"names": tuple(map(str, names)), "weights": checked}


def _same(these: Sequence[Any], those: Sequence[Any]) -> bool:
    return bool(those) and all(any(x is y for y in these) for x in those)
