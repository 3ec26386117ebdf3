"""The fields of a function space, and where their unknowns lie."""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from ufl.pullback import SymmetricPullback

from dolfinx_enkf.parallel import Array, Indices
from dolfinx_enkf.pde.solvers.linear import cell_dofs, halo_of, local_size


def fields_of(space: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    """Return the sub-spaces of a mixed or vector space, or else the space itself."""
    count = 0 if space.ufl_element().is_real else space.num_sub_spaces
    return [space.sub(i) for i in range(count)] or [space]


def field_of_component(space: fem.FunctionSpace) -> Indices:
    """Return the field that each component of a function belongs to, in row-major order."""
    if isinstance(pullback := space.ufl_element().pullback, SymmetricPullback):
        return np.array([pullback._symmetry[index] for index in np.ndindex(space.value_shape)])
    sizes = [int(np.prod(field.value_shape)) for field in fields_of(space)]
    return np.repeat(np.arange(len(sizes)), sizes)


def field_of_row(space: fem.FunctionSpace) -> Indices:
    """Return the field that each local row belongs to. It is collective."""
    numbers = np.zeros((local_size(space), 1))
    for number, field in enumerate(fields_of(space)):
        numbers[cell_dofs(field)] = number
    # A multi-point constraint's space has ghosts that lie in no cell.
    return halo_of(space).forward(numbers)[:, 0].astype(np.int32)


def largest_by_field(space: fem.FunctionSpace, fields: Indices, values: Array) -> Array:
    """Return each field's largest value on any rank, or zero. NaN is ignored."""
    largest = np.zeros(len(fields_of(space)))
    np.fmax.at(largest, fields, values)
    space.mesh.comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
    return largest


def collapsed(field: fem.FunctionSpace) -> Iterator[tuple[fem.FunctionSpace, Indices]]:
    """Yield the spaces, none of them mixed, that make up a field, each with its rows in it."""
    if field.ufl_element().is_mixed:
        for part in fields_of(field):
            yield from collapsed(part)
        return
    if not len(field.component()):
        yield field, np.arange(local_size(field))
        return
    space = field.collapse()[0]
    rows = np.empty(local_size(space), dtype=np.int64)
    rows[cell_dofs(space)] = cell_dofs(field)
    yield space, rows


def has_point_values(space: fem.FunctionSpace) -> bool:
    """Tell whether all unknowns are values at points. DOLFINx crashes if a mixed one is asked."""
    if space.ufl_element().is_mixed:
        return all(map(has_point_values, fields_of(space)))
    return bool(space.element.interpolation_ident)
