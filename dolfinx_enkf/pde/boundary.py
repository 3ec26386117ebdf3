"""Dirichlet conditions, whose values may be unknown, and multi-point constraints."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_enkf import checks
from dolfinx_enkf.parallel import Array, Indices, unlimited
from dolfinx_enkf.pde.fields import field_of_row
from dolfinx_enkf.pde.functions import Functions
from dolfinx_enkf.pde.parameter import Parameter
from dolfinx_enkf.pde.search import blur
from dolfinx_enkf.pde.solvers.linear import halo_of
from dolfinx_enkf.pde.solvers.ties import Ties


class Boundary:
    """The rows of the solution that its equations do not decide.

    Args:
        functions: The unknown.
        bcs: Dirichlet conditions on its functions' spaces, or on parts of them.
        mpc: A ``dolfinx_mpc`` constraint, or one for each function.
        parameters: The unknown parameters, of which some may be Dirichlet values.

    Attributes:
        fixed: The local rows with a Dirichlet condition.
        unknown: Those among them whose value is a parameter, and so differs between members.
        has_unknowns: Whether any rank has such rows.
        ties: The constraints, if there are any.
    """

    def __init__(
        self, functions: Functions, bcs: Sequence[Any], mpc: Any, parameters: Sequence[Parameter]
    ) -> None:
        self._functions = functions
        self._halo = halo = functions.halo
        owners = [_owners(bc, functions, constrained=bool(checks.listed(mpc))) for bc in bcs]
        self._bcs = [
            [bc for bc, its in zip(bcs, owners, strict=True) if number in its]
            for number in range(len(functions.given))
        ]
        self.fixed = self._column(lambda bc, values: np.put(values, bc.dof_indices()[0], 1.0)) > 0
        self._copies = {
            number: self._copied_from(parameter)
            for number, parameter in enumerate(parameters)
            if any(parameter.is_value_of(bc) for bc in bcs)
        }
        marks = np.zeros((halo.size, 1))
        for rows, _ in self._copies.values():
            marks[rows] = 1.0
        self.unknown = halo.forward(marks)[:, 0] > 0
        self.has_unknowns = bool(self._copies)
        self.ties = self._ties(mpc) if checks.listed(mpc) else None

    def pin(self, rows: np.ndarray) -> None:
        """Hold some more rows, at zero."""
        self.fixed = self.fixed | rows

    def values(self) -> Array:
        """Return the fixed rows' values as the data stand now, as a column."""
        return np.asarray(self._column(fem.DirichletBC.set)[self.fixed, None])

    def of_members(self, values: Array, parameters: Sequence[Array]) -> Array:
        """Return :meth:`values` with each member's own, given its physical parameters."""
        if not self._copies:
            return values
        block = np.zeros((self._halo.size, parameters[0].shape[1]))
        block[self.fixed] = values
        for number, (rows, sources) in self._copies.items():
            block[rows] = parameters[number][sources]
        return np.asarray(self._halo.forward(block)[self.fixed])

    def tied(self, block: Array) -> Array:
        """Return a block of the solution, with its ghosts, that keeps the ties."""
        return block if self.ties is None else self.ties.imposed(block)

    def _column(self, write: Any) -> Array:
        """Let each condition write to its function's values, and return those of the one space."""
        column = np.zeros((self._halo.size, 1))
        functions = self._functions
        for function, rows, bcs in zip(functions.given, functions.rows, self._bcs, strict=True):
            values = np.zeros(len(function.x.array))
            for bc in bcs:
                write(bc, values)
            column[rows, 0] = values[: len(rows)]
        return self._halo.forward(column)[:, 0]

    def _copied_from(self, parameter: Parameter) -> tuple[Indices, Indices]:
        """Return the owned rows that take their value from a parameter, and its entry for each."""
        with parameter.restored() as values:
            values[:] = 0.0
            base = self._column(fem.DirichletBC.set)
            values[:] = 1.0 + np.arange(len(values))
            numbers = np.nan_to_num(self._column(fem.DirichletBC.set) - base)[: self._halo.owned]
        rows = np.flatnonzero(numbers)
        return rows, numbers[rows].astype(np.int64) - 1

    def _ties(self, mpc: Any) -> Ties:
        functions = self._functions
        comm = self._halo.comm
        constraints = list(mpc) if isinstance(mpc, list | tuple) else [mpc]
        if len(constraints) != len(functions.given):
            raise ValueError("mpc must hold a constraint, or None, for each function of u")
        terms = [
            self._terms(one, number) for number, one in enumerate(constraints) if one is not None
        ]
        everyone = [part for theirs in unlimited(comm).allgather(terms) for part in theirs]
        slaves, masters, weights = map(np.concatenate, zip(*everyone, strict=True))
        if np.isin(masters[weights != 0], slaves).any():
            raise ValueError(
                "mpc ties an unknown to one that is tied itself, which dolfinx_mpc does not "
                "resolve: map the corners of a doubly periodic domain straight to their master"
            )
        return Ties(self._halo, slaves, masters, weights)

    def _terms(self, mpc: Any, number: int) -> tuple[Indices, Indices, Array]:
        """Return the slaves, masters and weights of the slaves that this rank owns."""
        functions = self._functions
        if not getattr(mpc, "finalized", False):
            raise ValueError("mpc must be a dolfinx_mpc.MultiPointConstraint, after its finalize()")
        if not functions.fits(mpc.function_space, functions.paths[number]):
            raise ValueError("mpc must be a constraint on the space of u")
        rows = functions.rows[number]
        halo = halo_of(mpc.function_space)
        column = np.zeros((halo.size, 1))
        column[: len(rows), 0] = self._halo.start + rows
        numbers = halo.forward(column)[:, 0].astype(np.int64)
        weights, offsets = mpc.coefficients()
        slaves = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
        real = ~_is_round_off(mpc.function_space, slaves, mpc.masters.array, weights)
        # A slave with no master is held at zero.
        lone = np.setdiff1d(mpc.slaves, slaves).astype(np.int64)
        masters = np.concatenate([mpc.masters.array[real], lone]).astype(np.int64)
        slaves = np.concatenate([slaves[real], lone])
        weights = np.concatenate([weights[real], np.zeros(len(lone))])
        kept = np.isin(slaves, np.flatnonzero(~self.fixed[rows]))
        return numbers[slaves[kept]], numbers[masters[kept]], weights[kept]


def _is_round_off(
    space: fem.FunctionSpace, slaves: Indices, masters: Indices, weights: Array
) -> np.ndarray:
    """Tell which weights are the values of basis functions at a node that they vanish at.

    A periodic slave's image misses its master by the round-off in the coordinates, so the other
    nodes of that cell get weights too. A weight on another field has a unit, and always counts.
    """
    fields = field_of_row(space)
    alike = fields[slaves] == fields[masters]
    largest = np.zeros(len(fields))
    np.maximum.at(largest, slaves, alike * np.abs(weights))
    return np.asarray(alike & (np.abs(weights) < blur(space.mesh) * largest[slaves]))


def _owners(bc: Any, functions: Functions, *, constrained: bool) -> list[int]:
    """Return the functions that a condition holds for. A constraint's space is a copy of theirs."""
    found: list[int] = []
    if isinstance(bc, fem.DirichletBC):
        own = bc._cpp_object.function_space
        spaces = [one.function_space._cpp_object for one in functions.given]
        found = [k for k, space in enumerate(spaces) if space.contains(own)]
        if constrained and not found:
            found = [k for k, space in enumerate(spaces) if _is_copy(own, space)]
            found = found if len(found) == 1 else []
    if not found:
        raise ValueError("bcs must hold Dirichlet conditions on the space of u or its parts")
    return found


def _is_copy(part: Any, whole: Any) -> bool:
    for number in part.component():
        if number >= whole.element.num_sub_elements:
            return False
        whole = whole.sub([number])
    return part.mesh is whole.mesh and bool(part.element == whole.element)
