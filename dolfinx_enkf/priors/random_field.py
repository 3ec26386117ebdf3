"""Gaussian random fields on one function space, sampled by sparse solves."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from dolfinx_enkf.parallel import Array
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.kernels.jit import compile_expression, compile_form
from dolfinx_enkf.pde.kernels.tabulate import bounding_box, cell_numbers, owned_cells, tabulate
from dolfinx_enkf.pde.solvers.linear import (
    MatrixAssembler,
    cell_dofs,
    halo_of,
    local_size,
)
from dolfinx_enkf.pde.solvers.options import Options
from dolfinx_enkf.pde.solvers.ties import Ties, linear_solver

_BATCH = 24


class RandomField:
    """The field ``A⁻¹ Gᵀ ξ``, with white noise ``ξ`` at the quadrature points.

    ``GᵀG`` is the stiffness or the mass matrix, so no matrix square root is needed. The noise is
    drawn in the order of the input mesh's cells, whatever the partition.

    A space that is not continuous gets a continuous field, interpolated into it.

    Args:
        space: A space that is not a view into another.
        fixed: Its local rows that stay zero.
        length: ``None`` gives the inverse stiffness matrix as the covariance. A number gives a
            Matérn field of about unit variance with that correlation length.
        ties: Those among its rows, as on a periodic domain.
        direct: Whether to factorise ``A``, or to iterate.
    """

    def __init__(
        self,
        space: fem.FunctionSpace,
        fixed: np.ndarray,
        length: float | None,
        ties: Ties | None = None,
        *,
        direct: bool,
    ) -> None:
        mesh = space.mesh
        self._target = halo_of(space)
        self._kept = ~fixed[: self._target.owned, None]
        self._transfer: sparse.csr_array | None = None
        element = space.ufl_element()
        if element.is_quadrature or element.sobolev_space not in (ufl.H1, ufl.H2):
            space, transfer = _continuous(space)
            self._transfer = transfer[: self._target.owned, : local_size(space)]
            fixed = np.zeros(local_size(space), dtype=bool)
            if ties is not None and len(ties):
                raise ValueError("a space with mpc must be continuous here; see priors.Samples")
            ties = None
        self._halo = halo_of(space)
        self._cells = cell_numbers(mesh)[owned_cells(space)]
        self._all_cells = mesh.comm.allreduce(int(self._cells.max(initial=0)), MPI.MAX) + 1
        operator, roots = (
            _laplacian(space, fixed) if length is None else _matern(space, length, ties)
        )
        self._mass = None if length is None else blocks.compact(roots[0].square())
        self._roots = [(blocks.compact(root.matrix.T), root.width) for root in roots]
        options = Options.definite("a random field", direct=direct)
        self._solve = linear_solver(blocks.compact(operator), self._halo, ~fixed, ties, options)

    def sample(self, rngs: Sequence[np.random.Generator]) -> Array:
        """Return the owned rows of one field for each generator."""
        fields = np.empty((self._target.owned, len(rngs)))
        for part in blocks.batches(len(rngs), _BATCH):
            load = np.zeros((self._halo.size, part.stop - part.start))
            for root, width in self._roots:
                shape = self._all_cells, width
                noise = np.array([rng.standard_normal(shape)[self._cells] for rng in rngs[part]])
                load += blocks.multiply(root, noise.reshape(len(noise), root.shape[1]).T)
            count = load.shape[1]
            solution = self._solve(blocks.padded(load), count=count)
            fields[:, part] = self._deliver(solution)[:, :count]
        return fields

    def covariance(self, owned: Array) -> Array:
        """Multiply a block by the covariance matrix."""
        load = owned * self._kept
        if self._transfer is None:
            load = np.pad(load, ((0, self._halo.size - self._halo.owned), (0, 0)))
        else:
            load = self._transfer.T @ load
        count = owned.shape[1]
        solution = self._solve(blocks.padded(load), count=count)
        if self._mass is not None:
            solution = self._solve(blocks.multiply(self._mass, solution), count=count)
        return self._deliver(solution)[:, :count]

    def _deliver(self, solution: Array) -> Array:
        if self._transfer is None:
            return solution[: self._halo.owned]
        return np.asarray(self._kept * (self._transfer @ solution))


def _continuous(target: fem.FunctionSpace) -> tuple[fem.FunctionSpace, sparse.csr_array]:
    """Return a Lagrange space, and the matrix that interpolates its functions into ``target``."""
    element = target.ufl_element()
    cell = target.mesh.basix_cell()
    degree = 1 if element.is_quadrature else max(element.embedded_superdegree, 1)
    scalar = basix.ufl.element("Lagrange", cell, degree)
    if element.reference_value_size > target.dofmap.bs and not element.is_symmetric:
        if len(target.value_shape) > 1:
            raise ValueError(
                f"there is no random field for the tensor element {element.family_name}: give "
                "states drawn in your own way to priors.Samples"
            )
        vector = basix.ufl.blocked_element(scalar, target.value_shape)
        space = fem.functionspace(target.mesh, vector)
        return space, blocks.compact(fem.interpolation_matrix(space, target).to_scipy(ghosted=True))
    # Each component has scalar unknowns of its own, so one small matrix serves all cells.
    size = target.dofmap.bs
    space = fem.functionspace(
        target.mesh, basix.ufl.blocked_element(scalar, (size,)) if size > 1 else scalar
    )
    values = scalar.tabulate(0, target.element.interpolation_points)[0]
    if not target.element.interpolation_ident:
        values = target.element.basix_element.interpolation_matrix @ values
    nodes, first = np.unique(target.dofmap.list, return_index=True)
    cells, places = np.divmod(first, target.dofmap.list.shape[1])
    where = np.repeat(nodes, scalar.dim), space.dofmap.list[cells].ravel()
    shape = local_size(target) // size, local_size(space) // size
    transfer = sparse.csr_array((values[places].ravel(), where), shape=shape)
    return space, blocks.compact(sparse.kron(transfer, sparse.eye_array(size)))


class _Root(NamedTuple):
    """A matrix ``G`` with ``width`` rows for each owned cell."""

    matrix: sparse.csr_array
    width: int

    def square(self) -> sparse.csr_array:
        return self.matrix.T @ self.matrix

    def times(self, factor: float) -> "_Root":
        return _Root(factor * self.matrix, self.width)


def _laplacian(space: fem.FunctionSpace, fixed: np.ndarray) -> tuple[sparse.csr_array, list[_Root]]:
    """Return ``A``, and roots whose squares add up to it."""
    roots = [_root(space, 1)]
    if not _pins_every_component(space, fixed):
        low, high = bounding_box(space.mesh)
        roots.append(_root(space, 0).times(1 / float(np.linalg.norm(high - low))))
    return sum(root.square() for root in roots), roots


def _matern(
    space: fem.FunctionSpace, length: float, ties: Ties | None
) -> tuple[sparse.csr_array, list[_Root]]:
    """Return ``A``, and the root of the mass matrix, scaled for unit variance."""
    dimension = space.mesh.topology.dim
    values = _root(space, 0)
    smoothness = 2 - dimension / 2
    kappa = math.sqrt(2 * smoothness) / length
    variance = math.gamma(smoothness) / (4 * math.pi) ** (dimension / 2)
    # A Robin term keeps the variance at a free boundary near its value inside.
    edge = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * ufl.ds
    robin = kappa / math.sqrt(2) * MatrixAssembler(compile_form(edge))()
    if ties is not None:  # a periodic domain has no boundary there
        robin = blocks.scaled(robin, ~ties.touched, ~ties.touched)
    operator = kappa**2 * values.square() + _root(space, 1).square() + robin
    return operator, [values.times(kappa**smoothness / math.sqrt(variance))]


def _root(space: fem.FunctionSpace, order: int) -> _Root:
    """Return the root of the mass matrix (order 0) or of the stiffness matrix (order 1)."""
    mesh = space.mesh
    cells = owned_cells(space)
    degree = 2 * space.ufl_element().embedded_superdegree
    degree += -2 * order if mesh.ufl_domain().is_piecewise_linear_simplex_domain() else 2
    points, weights = basix.make_quadrature(mesh.basix_cell(), degree)
    if (weights <= 0).any():
        rule = basix.QuadratureType.gauss_jacobi
        points, weights = basix.make_quadrature(mesh.basix_cell(), degree, rule)
    volume = compile_expression(abs(ufl.JacobianDeterminant(mesh)), points).eval(mesh, cells)
    roots = np.sqrt(weights * volume.reshape(len(cells), len(points)))
    entries = tabulate(space, order, points, cells) * roots[:, :, None, None]
    width = entries.shape[1] * entries.shape[2]
    dofs = entries.shape[3]
    columns = np.broadcast_to(cell_dofs(space)[cells, None, None, :], entries.shape)
    starts = np.arange(len(cells) * width + 1) * dofs
    shape = len(cells) * width, local_size(space)
    matrix = sparse.csr_array((entries.ravel(), columns.ravel(), starts), shape)
    return _Root(blocks.compact(matrix), width)


def _pins_every_component(space: fem.FunctionSpace, fixed: np.ndarray) -> bool:
    pinned = fixed.reshape(-1, space.dofmap.index_map_bs).sum(axis=0)
    return bool(np.all(space.mesh.comm.allreduce(pinned)))
