"""Assembled matrices, and solvers that share one of them among a block of members.

A matrix here is *local*: it holds this rank's cells' contributions to its owned and ghost rows.
The matrix that is meant is the sum over the ranks.
"""

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from dolfinx_enkf.errors import ConvergenceError
from dolfinx_enkf.parallel import Array, Halo, Indices, total
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.solvers.balance import Balanced
from dolfinx_enkf.pde.solvers.gathered import MOST_ENTRIES, MOST_FOR_MULTIGRID, Gathered
from dolfinx_enkf.pde.solvers.lu import BlockLU
from dolfinx_enkf.pde.solvers.method import Method
from dolfinx_enkf.pde.solvers.options import Options

_LASTING: list[MPI.Intracomm] = []


def local_size(space: fem.FunctionSpace) -> int:
    """Return the number of owned and ghost unknowns."""
    index_map = space.dofmap.index_map
    return (index_map.size_local + index_map.num_ghosts) * space.dofmap.index_map_bs


def halo_of(space: fem.FunctionSpace) -> Halo:
    """Return the ghost exchange for blocks of functions in ``space``."""
    index_map = space.dofmap.index_map
    size = space.dofmap.index_map_bs
    ghosts = (index_map.ghosts[:, None] * size + np.arange(size)).ravel()
    return Halo(_lasting(space.mesh.comm), index_map.size_local * size, ghosts)


def _lasting(comm: MPI.Intracomm) -> MPI.Intracomm:
    """Return a communicator with the same ranks, which all their meshes share and none frees.

    A parallel PETSc object that Python drops waits for ``garbage_cleanup`` on its communicator.
    On a mesh's own, which goes with the mesh, a dropped model's solvers would wait for ever.
    """
    for kept in _LASTING:
        if kept.Compare(comm) == MPI.CONGRUENT:
            return kept
    _LASTING.append(comm.Dup())
    return _LASTING[-1]


def cell_dofs(space: fem.FunctionSpace) -> np.ndarray:
    """Return the local rows of each cell's unknowns, in the order that kernels expect."""
    nodes = space.dofmap.list
    size = space.dofmap.bs
    rows = nodes[:, :, None] * size + np.arange(size, dtype=np.int32)
    return rows.reshape(len(nodes), nodes.shape[1] * size)


class MatrixAssembler:
    """Assembles a bilinear form again and again into the same sparsity pattern."""

    def __init__(self, form: fem.Form) -> None:
        self._form = form
        self._matrix = fem.create_matrix(form)
        self._shape = tuple(local_size(space) for space in form.function_spaces)

    def __call__(self) -> sparse.csr_array:
        """Return the local matrix for the current values of the coefficients."""
        self._matrix.set_value(0.0)
        fem.assemble_matrix(self._matrix, self._form)
        matrix = blocks.compact(self._matrix.to_scipy(ghosted=True))
        matrix.resize(self._shape)  # further ghost columns would come only from other ranks
        return matrix


def to_petsc(
    matrix: sparse.csr_array, halo: Halo, out: PETSc.Mat | None = None, *, block_size: int = 1
) -> PETSc.Mat:
    """Sum local matrices into a distributed PETSc matrix."""
    if out is None:
        out = PETSc.Mat().create(halo.comm)
        out.setSizes(((halo.owned, None), (halo.owned, None)), block_size)
        out.setType("aij")
    # PETSc's factorisations want every diagonal entry stored, even a zero.
    entries = matrix.tocoo()
    diagonal = np.arange(halo.owned)
    rows, columns = (halo.indices[np.concatenate([i, diagonal])] for i in entries.coords)
    out.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
    out.setValuesCOO(np.concatenate([entries.data, np.zeros(halo.owned)]))
    return out


def with_fixed_rows(matrix: sparse.csr_array, halo: Halo, free: np.ndarray) -> sparse.csr_array:
    """Replace the rows and columns that are not ``free`` by those of the identity."""
    diagonal = ~free & (np.arange(halo.size) < halo.owned)
    return blocks.scaled(matrix, free, free) + sparse.diags_array(diagonal.astype(float))


class BlockSolve:
    """Solves with one matrix for a block of right-hand sides.

    A :class:`Method` chooses the solver, unless ``options`` do, or the matrix is spread over ranks
    and too large to gather. Then it is a PETSc KSP, with one preconditioner for all the members.

    Args:
        matrix: A local matrix.
        halo: The ghosts of its rows and columns.
        free: The rows to solve for. The solution is zero elsewhere.
        options: PETSc options.
        rough: Whether an approximate inverse is enough.
        fields: The field of each row. The unknowns of one field share a unit.
        refined: Whether the caller iterates on the residual, so that multigrid may stop early.
        method: That of earlier matrices with about the same pattern.

    Attributes:
        work: The whole matrix's rows and entries, and the cost of a member's solve, if our
            kernels solve.
        single: Whether factors in single precision have proved to be enough.
        cost: About how many solves for eight members the set-up is worth.
        keeps_input: Whether a solve leaves its right-hand sides as they are.

    Raises:
        numpy.linalg.LinAlgError: If the matrix is singular.
    """

    def __init__(
        self,
        matrix: sparse.csr_array,
        halo: Halo,
        free: np.ndarray,
        options: Options | None = None,
        *,
        rough: bool = False,
        fields: Indices | None = None,
        refined: bool = False,
        method: Method | None = None,
    ) -> None:
        self._halo = halo
        self._free = free[: halo.owned, None]
        self._options = options = options or Options()
        self._solver: Any = None
        self.rough = rough
        self.single = False
        self.keeps_input = halo.comm.size == 1
        self.work: tuple[int, int, float] | None = None
        entries = 0 if halo.comm.size == 1 else halo.comm.allreduce(matrix.nnz)
        if not options.linear and entries <= MOST_FOR_MULTIGRID:
            self._choose(matrix, free, fields, method or Method(), refined, entries)
        if self._solver is not None:
            return
        PETSc.garbage_cleanup(halo.comm)  # earlier solvers hold factors and communicators
        self.cost = 30.0
        loose = {"ksp_rtol": 1e-4} if rough else {}
        self._settings = options.linear_defaults() | loose | options.linear
        self._balanced = balanced = Balanced(matrix, halo, free, fields)
        matrix = with_fixed_rows(balanced.diagonal, halo, free)
        del balanced.diagonal  # each copy of a large matrix counts
        self._ksp = PETSc.KSP().create(halo.comm)
        self._ksp.setOperators(to_petsc(matrix, halo, block_size=balanced.block_size))
        with options.offered(self._ksp, self._settings), options.blamed():
            self._ksp.setFromOptions()
            self._ksp.setUp()
            self._ksp.getPC().setUpOnBlocks()
        if halo.comm.allreduce(self._ksp.getPC().getFailedReason() != 0):
            raise np.linalg.LinAlgError("PETSc could not set up the preconditioner")

    def _choose(
        self,
        matrix: sparse.csr_array,
        free: np.ndarray,
        fields: Indices | None,
        method: Method,
        refined: bool,
        entries: int,
    ) -> None:
        """Set up one of our solvers if any suits, given the entries that have to be gathered."""
        comm = self._halo.comm
        matrix = blocks.scaled(matrix, free, free)
        matrix.sort_indices()
        fields = np.zeros(len(free), dtype=np.int32) if fields is None else fields
        self._gathered = gathered = Gathered(matrix, self._halo, free, fields)
        whole, lu = gathered.whole, entries <= MOST_ENTRIES
        found = gathered.agreed(
            lambda: method.shared(*whole, rough=self.rough, refined=refined, lu=lu)
        )
        if comm.allreduce(found is None):
            return
        assert found is not None
        self._solver = found[0]
        factors = isinstance(self._solver, BlockLU)
        self.rough &= bool(comm.allreduce(factors))
        self._must_converge = not refined and bool(comm.allreduce(not factors))
        self.single = not comm.allreduce(not (factors and self._solver.single))
        solve, self.cost = comm.bcast(found[1:])
        if not comm.allreduce(blocks.kernels() is None) and whole[1].any():
            self.work = len(whole[1]), whole[0].nnz, solve
        del gathered.whole  # each copy of a large matrix counts

    @property
    def description(self) -> str:
        """What solves, in a few words."""
        if self._solver is not None:
            return str(self._solver.description)
        return f"KSP {self._ksp.getType()} with PC {self._ksp.getPC().getType()}"

    def __call__(
        self,
        block: Array,
        out: Array | None = None,
        count: int | None = None,
        enough: Array | None = None,
    ) -> Array:
        """Return the solutions, with their ghosts.

        A solve that fails gives NaN. It raises ``ConvergenceError`` instead if the options name a
        purpose, or if multigrid was chosen for a caller that does not refine.

        Args:
            block: Local contributions to the right-hand sides, padded. They are overwritten.
            out: Where to put the solutions.
            count: How many columns are not padding.
            enough: By field and member, the norm of an error that the caller would not notice.
        """
        halo = self._halo
        count = block.shape[1] if count is None else count
        out = blocks.empty(*block.shape) if out is None else out
        if not count:  # a group's share can be empty, which MUMPS refuses
            return out
        if self._solver is not None:
            out = self._gathered.solve(self._solver, block, out, count, enough)
            if self._must_converge:
                self._check(block[:, :count], out[:, :count])
            return out
        rhs = np.where(self._free, halo.reverse(block)[: halo.owned, :count], 0.0)
        broken = np.asarray(halo.comm.allreduce(1 * ~np.isfinite(rhs).all(axis=0))) > 0
        rhs[:, broken] = 0.0
        out[: halo.owned, :count] = self._balanced.solve(rhs, lambda x: self._by_ksp(x, broken))
        out[:, np.flatnonzero(broken)] = np.nan
        out[:, count:] = out[:, count - 1 : count]
        return halo.forward(out)

    def _check(self, right: Array, solutions: Array) -> None:
        """Raise an error if multigrid has failed on a finite right-hand side."""
        undefined = [~np.isfinite(x).all(axis=0) for x in (right, solutions)]
        given, found = total(self._halo.comm, undefined) > 0
        if (found & ~given).any():
            purpose = self._options.purpose or "a linear solve"
            raise ConvergenceError(f"multigrid did not converge for {purpose}")

    def _by_ksp(self, rhs: Array, broken: np.ndarray) -> Array:
        """Return the KSP's solutions, with zero for those that fail, which are marked as broken."""
        solutions = np.empty(rhs.shape)
        # KSPMatSolve keeps the converged reason of its last column alone, which is enough only if
        # nothing is iterated.
        width = rhs.shape[1] if self._ksp.getType() == PETSc.KSP.Type.PREONLY else 1
        with self._options.offered(self._ksp, self._settings):  # inner solvers read theirs late
            for part in blocks.batches(rhs.shape[1], width):
                b, x = (dense(self._halo.comm, array) for array in (rhs[:, part], 0 * rhs[:, part]))
                self._ksp.matSolve(b, x)
                solutions[:, part] = x.getDenseArray()
                b.destroy()
                x.destroy()
                if (reason := self._ksp.getConvergedReason()) < 0 and self._options.purpose:
                    raise ConvergenceError(
                        f"{self.description} did not converge for {self._options.purpose} (reason "
                        f"{reason}). A direct solver in the model's petsc_options serves there too"
                    )
                broken[part] |= reason < 0
        solutions[:, broken] = 0.0
        return solutions


def dense(comm: Any, block: Array) -> PETSc.Mat:
    """Return a dense PETSc matrix with these rows on this rank."""
    matrix = PETSc.Mat().createDense(((len(block), None), (None, block.shape[1])), comm=comm)
    matrix.setUp()
    matrix.getDenseArray()[...] = block
    matrix.assemble()
    return matrix
