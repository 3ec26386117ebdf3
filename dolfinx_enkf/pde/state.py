"""How a filter's state vector is laid out over the model's function spaces."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import compute_midpoints
from scipy import sparse

from dolfinx_enkf.parallel import Array, Indices, local_numbering
from dolfinx_enkf.pde.fields import collapsed
from dolfinx_enkf.pde.functions import filled
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.kernels.jit import compile_form
from dolfinx_enkf.pde.kernels.tabulate import cell_numbers
from dolfinx_enkf.pde.parameter import Parameter
from dolfinx_enkf.pde.solvers.linear import (
    MatrixAssembler,
    cell_dofs,
    halo_of,
    local_size,
    to_petsc,
)


class StateLayout:
    """A state holds the owned differential unknowns, then any rates, then each parameter's values.

    Algebraic unknowns are not part of it, since they follow from it. An *output* is the same with
    all fields. An *expanded* state is a list of padded blocks with ghosts, one for each space.

    Args:
        spaces: The space of ``u`` for each level, then those of the parameters.
        kept: For each level, a mask of the local rows that the state holds.
        parameters: The parameters.

    Attributes:
        levels: How many of the spaces are those of ``u`` and its rates.
        halos: The spaces' ghost exchanges.
        rows: For each space, its rows that the state holds.
        slices: For each space, where the state holds them.
        output_slices: For each space, where an output holds its owned rows.
        start: The global number of this rank's first row of the state.
    """

    def __init__(
        self,
        spaces: Sequence[fem.FunctionSpace],
        kept: Sequence[np.ndarray],
        parameters: Sequence[Parameter],
    ) -> None:
        self.spaces = list(spaces)
        self.parameters = list(parameters)
        self.halos = [halo_of(space) for space in spaces]
        self.levels = len(kept)
        self.rows = [np.flatnonzero(mask[: self.halos[0].owned]) for mask in kept]
        self.rows += [np.arange(halo.owned) for halo in self.halos[self.levels :]]
        self.slices = _in_turn([len(rows) for rows in self.rows])
        self.output_slices = _in_turn([halo.owned for halo in self.halos])
        self.size = self.slices[-1].stop
        self.comm = self.halos[0].comm
        self.start = sum(self.comm.allgather(self.size)[: self.comm.rank])

    def expand(self, block: Array) -> list[Array]:
        """Spread states over the spaces. Algebraic rows are zero."""
        expanded = []
        for halo, rows, part in zip(self.halos, self.rows, self.slices, strict=True):
            values = blocks.in_lanes(block[part])
            wide = blocks.zeros(halo.size, values.shape[1])
            wide[rows] = values
            expanded.append(halo.forward(wide))
        return expanded

    def collapse(self, expanded: Sequence[Array], count: int) -> Array:
        """Undo :meth:`expand`, for ``count`` members."""
        pieces = [x[rows, :count] for x, rows in zip(expanded, self.rows, strict=True)]
        return pieces[0] if len(pieces) == 1 else np.vstack(pieces)

    def physical(self, expanded: Sequence[Array]) -> list[Array]:
        """Return the parameters of an expanded state as the form sees them."""
        return [
            p.physical(x) for p, x in zip(self.parameters, expanded[self.levels :], strict=True)
        ]

    def output(self, levels: Sequence[Array]) -> Array:
        """Return the output with these owned values, and the parameters' present ones."""
        values = [*levels, *(parameter.current() for parameter in self.parameters)]
        return np.concatenate([x[: h.owned] for x, h in zip(values, self.halos, strict=True)])

    def function(self, number: int, owned: Array, name: str) -> fem.Function:
        """Return a function in one of the spaces, given its owned values."""
        return filled(fem.Function(self.spaces[number], name=name), owned)

    def matrix(self, form: ufl.Form | None = None) -> sparse.csr_array:
        """Assemble an inner product on states: ``form`` for ``u``, by default L2 as for fields."""
        columns = self.comm.allreduce(self.size)
        pieces = []
        for number, (space, halo) in enumerate(zip(self.spaces, self.halos, strict=True)):
            part = self.slices[number]
            own = self.start + np.arange(part.start, part.stop)
            if _is_constant(space):
                entries = np.ones(len(own)), (np.arange(len(own)), own)
                pieces.append(sparse.csr_array(entries, shape=(len(own), columns)))
                continue
            if number == 0 and form is not None:
                local = MatrixAssembler(compile_form(form))().tocoo()
            else:
                local = mass_matrix(space).tocoo()
            # Renumber into state rows before the ranks' contributions are summed.
            target = np.full((halo.size, 1), -1.0)
            target[self.rows[number], 0] = own
            target = halo.forward(target)[:, 0].astype(np.int64)
            i, j = (target[index] for index in local.coords)
            kept = (i >= 0) & (j >= 0)
            pieces.append(self._summed(local.data[kept], i[kept], j[kept])[part])
        return blocks.compact(sparse.vstack(pieces))

    def _summed(self, values: Array, i: Indices, j: Indices) -> sparse.csr_array:
        halo, (i, j) = local_numbering(self.comm, self.size, np.array([i, j]))
        matrix = to_petsc(sparse.csr_array((values, (i, j)), shape=(halo.size,) * 2), halo)
        rows, columns, data = matrix.getValuesCSR()
        shape = (self.size, matrix.getSize()[1])
        matrix.destroy()
        return sparse.csr_array((data, columns, rows), shape=shape)

    def labels(self) -> Indices:
        """Number each row by its first cell in the input mesh, and its place in that cell."""
        pieces = []
        for number, (space, halo) in enumerate(zip(self.spaces, self.halos, strict=True)):
            dofs = cell_dofs(space)
            cells = cell_numbers(space.mesh)
            first: np.ndarray = np.full(halo.size, 2**52, dtype=np.int64)
            np.minimum.at(first, dofs, cells[:, None] * dofs.shape[1] + np.arange(dofs.shape[1]))
            first = halo.reverse(first[:, None], np.minimum)[self.rows[number], 0]
            pieces.append(first + number * 2**52)
        return np.concatenate(pieces)

    def positions(self) -> Array:
        """Return where each row's unknown lives, with NaN for constants."""
        pairs = zip(self.spaces, self.rows, strict=True)
        return np.vstack([dof_positions(space)[rows] for space, rows in pairs])


def mass_matrix(space: fem.FunctionSpace) -> sparse.csr_array:
    """Return the local matrix of the L2 inner product on a space."""
    element = space.ufl_element()
    if not (element.is_mixed and element.has_custom_quadrature):
        form = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * ufl.dx
        return MatrixAssembler(compile_form(form))()
    # A quadrature field's rule would hold for all fields, and may be too small for them.
    matrix = sparse.csr_array((local_size(space),) * 2)
    for part, rows in collapsed(space):
        own = mass_matrix(part).tocoo()
        matrix += sparse.csr_array((own.data, (rows[own.row], rows[own.col])), matrix.shape)
    return matrix


def dof_positions(space: fem.FunctionSpace) -> Array:
    """Return each local unknown's node, or the middle of one of its cells if it has none."""
    positions = np.full((local_size(space), 3), np.nan)
    if _is_constant(space):
        return positions
    if space.ufl_element().is_mixed:
        for part, rows in collapsed(space):
            positions[rows] = dof_positions(part)
    elif space.element.interpolation_ident:
        positions = np.repeat(space.tabulate_dof_coordinates(), space.dofmap.bs, axis=0)
    else:
        dofs = cell_dofs(space)
        dimension = space.mesh.topology.dim
        space.mesh.topology.create_connectivity(dimension, dimension)
        middles = compute_midpoints(space.mesh, dimension, np.arange(len(dofs), dtype=np.int32))
        positions[dofs] = middles[:, None]
    return positions


def _is_constant(space: fem.FunctionSpace) -> bool:
    return bool(space.ufl_element().is_real)


def _in_turn(sizes: Sequence[int]) -> list[slice]:
    ends = np.cumsum(sizes).tolist()
    return [slice(end - size, end) for end, size in zip(ends, sizes, strict=True)]
