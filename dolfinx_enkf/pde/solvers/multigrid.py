"""Krylov methods with algebraic multigrid, for many members at once.

PETSc's GAMG finds the interpolations, by smoothed aggregation on one typical matrix. Our kernels
apply them with SIMD lanes across the members, whose matrices may be their own on every level.
"""

import ctypes
import functools
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_enkf.parallel import Array, Indices
from dolfinx_enkf.pde.kernels import blocks, jit
from dolfinx_enkf.pde.solvers.balance import block_sizes, field_scales
from dolfinx_enkf.pde.solvers.options import Options

ROUGH = 3e-5  # the share of an error that a solve leaves, where an outer iteration corrects it
EXACT = 1e-12  # the same where none does
_LEAST_GAIN = 0.1  # the same for an error that is already below the outer iteration's tolerance
_MOST_CYCLES = 500
_TRIAL_MARGIN = 30.0  # how far a trial's true error may exceed the one that the method believes in
_SKEW = 1e-8  # of a row's diagonal entry, up to which its departure from symmetry is round-off
_GAMG = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,  # aggregates then follow stretched cells and jumps in a coefficient
    "pc_gamg_threshold_scale": 0.5,
    "pc_gamg_aggressive_coarsening": 1,
    "pc_gamg_coarse_eq_limit": 5,
    # Only the interpolations are used.
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "none",
    "mg_coarse_pc_type": "none",
}


@functools.cache
def _kernels(single: bool, width: int, own: bool) -> ctypes.CDLL:
    settings = f"typedef {'float' if single else 'double'} Real;\n"
    settings += f"#define WIDTH {width}\n#define OWN {int(own)}\n"
    return jit.compile_library(settings + Path(jit.__file__).with_name("multigrid.cpp").read_text())


class _Level:
    """Lays out a pattern of positive entries, and its transpose, as struct Level wants it."""

    def __init__(self, pattern: sparse.csr_array, symmetric: bool) -> None:
        self.rows = rows = pattern.shape[0]
        lower = blocks.compact(sparse.tril(pattern + pattern.T, -1))
        lower.sort_indices()
        upper = 2 * rows + (0 if symmetric else lower.nnz)
        self.size = upper + lower.nnz
        # The places count from one at first, as sums of sparse matrices drop zeros.
        below, above = (
            sparse.csr_array(
                (start + 1 + np.arange(lower.nnz), lower.indices, lower.indptr), lower.shape
            )
            for start in (2 * rows, upper)
        )
        self.whole = whole = blocks.compact(
            below + above.T + sparse.diags_array(np.arange(1.0, rows + 1))
        )
        whole.data = whole.data.astype(np.int32) - 1
        arrays = lower.indptr, lower.indices, whole.indptr, whole.indices, whole.data
        self.table = [rows, upper, self.size, *blocks.addresses(arrays)]
        self._arrays = arrays

    def arranged(self, matrix: sparse.csr_array) -> Array:
        """Return a matrix's entries in their places. The lower triangle's win a shared place."""
        values = np.zeros(self.size)
        rows, columns = self.whole.tocoo().coords
        values[self.whole.data] = matrix[rows, columns]
        return values


class Hierarchy:
    """The levels that the members' matrices have in common.

    Args:
        matrix: A typical matrix, with sorted columns, that is zero outside ``free``.
        free: The rows and columns to solve for.
        fields: The field of each row. Each field is coarsened on its own.

    Attributes:
        symmetric: Whether conjugate gradients serve. BiCGStab does if not.
        single: Whether the solves are in single precision.
        size: The entries of one member's matrices.
        products: The multiplications in one member's iteration.
        cycles: How many iterations the last trial took.

    Raises:
        numpy.linalg.LinAlgError: If the matrix is not finite, or a field's diagonal entries are
            not all of one sign, as in a saddle point.
    """

    def __init__(self, matrix: sparse.csr_array, free: np.ndarray, fields: Indices) -> None:
        self._matrix = matrix
        self._fields = fields
        self._free = rows = np.flatnonzero(free).astype(np.int32)
        self._field = field = fields[rows].astype(np.int32)
        sizes, counts = block_sizes(matrix, free, fields, len(free), MPI.COMM_SELF)
        self.fields = len(sizes)
        self._scales = field_scales(sizes, counts)
        diagonal = matrix.diagonal()[rows]
        self._scales[0] *= np.sign(np.bincount(field, diagonal, self.fields))
        if not (self._scales[0, field] * diagonal > 0).all():
            raise np.linalg.LinAlgError("multigrid needs a diagonal of one sign in each field")
        # Fields that do not all act on each other have no common scale, and need the wider range.
        self._coupled = bool((sizes > 0)[counts > 0][:, counts > 0].all())
        self.single = False
        self.cycles = 0

        numbers = np.arange(1.0, matrix.nnz + 1), matrix.indices, matrix.indptr
        pattern = sparse.csr_array(numbers, shape=matrix.shape)[rows][:, rows]
        scaled = blocks.scaled(matrix[rows][:, rows], *self._scales[:, field])
        skew = abs(scaled - scaled.T).sum(axis=1)
        self.symmetric = bool((skew <= _SKEW * scaled.diagonal()).all())
        scaled.data[np.repeat(field, np.diff(scaled.indptr)) != field[scaled.indices]] = 0.0
        self._interpolations = _interpolations(blocks.compact(scaled + scaled.T))
        self._levels = [_Level(pattern, self.symmetric)]
        self._sources = self._levels[0].arranged(pattern).astype(np.int32) - 1
        pattern = pattern + pattern.T
        for interpolation in map(abs, self._interpolations):
            pattern = sparse.csr_array(interpolation.T @ (pattern @ interpolation))
            self._levels.append(_Level(pattern, self.symmetric))
        self._rows = [level.rows for level in self._levels]
        self.size = sum(level.size for level in self._levels)
        self.products = matrix.nnz + 2 * sum(p.nnz for p in self._interpolations)
        self.products += 2 * sum(level.whole.nnz for level in self._levels)
        self._tables: dict[bool, tuple[Indices, list[np.ndarray]]] = {}

    @property
    def width(self) -> int:
        """How many members fill 32 bytes. Compilers split a wider vector badly without AVX-512."""
        return 8 if self.single else 4

    def passes_trial(self, tolerance: float, most_cycles: float) -> bool:
        """Tell whether a few cycles find known solutions. Choose the lowest precision that does.

        The true error is judged, field by field. A residual would hide the errors that multigrid
        cannot reach, as in a singular matrix or one for a curl.
        """
        known = blocks.zeros(self._matrix.shape[0], blocks.LANES)
        rng = np.random.default_rng(0)
        for column in range(1, blocks.LANES):  # noise on ever coarser levels, and a constant
            depth = min(column // 2, len(self._interpolations))
            noise = rng.standard_normal(self._rows[depth])
            for interpolation in self._interpolations[:depth][::-1]:
                noise = interpolation @ noise
            known[self._free, column] = noise
        known[self._free, 0] = 1.0
        known *= self._scales[1, self._fields, None]
        right = blocks.multiply(self._matrix, known)
        labels = self._fields.astype(np.int32)
        allowed = (_TRIAL_MARGIN * tolerance) ** 2 * blocks.squares(known, labels, self.fields)
        for single in (True, False) if self._coupled and tolerance >= ROUGH else (False,):
            self.single = single
            solver = self.shared(tolerance)
            solver.most_cycles = int(min(most_cycles, _MOST_CYCLES))
            errors = blocks.squares(solver(right) - known, labels, self.fields)
            self.cycles = solver.cycles
            if (errors <= allowed).all():
                return True
        return False

    def shared(self, tolerance: float) -> "Multigrid":
        """Return a solver for the typical matrix."""
        values = self._prepared(self._matrix.data[:, None], self.width, own=False)
        return Multigrid(self, [values], tolerance, own=False)

    def own(self, entries: Callable[[slice], Array], count: int) -> "Multigrid":
        """Return a solver for ``count`` members, given a padded block of some members' entries."""
        values = []
        for members in blocks.batches(count, blocks.LANES):
            block = entries(members)
            for part in blocks.batches(members.stop - members.start, self.width):
                values.append(self._prepared(block[:, part], _width(part), own=True))
        return Multigrid(self, values, ROUGH, own=True)

    def memory(self, numbers: int) -> Array:
        """Return room for so many numbers of the solves' precision."""
        return blocks.empty(1, (numbers + 1) // 2 if self.single else numbers)

    def work(self, width: int) -> Array:
        """Return room for the vectors of a solve."""
        return self.memory(width * (7 * self._rows[0] + 3 * sum(self._rows)))

    def table(self) -> Indices:
        """Return the kernels' struct Problem."""
        if self.single not in self._tables:
            kept = []
            levels = np.zeros((len(self._rows), 14), dtype=np.uintp)
            levels[:, :8] = [level.table for level in self._levels]
            for level, interpolation in zip(levels, self._interpolations, strict=False):
                for one in (interpolation, blocks.compact(interpolation.T)):
                    kept += [one.indptr, one.indices, one.data.astype("f" if self.single else "d")]
                level[8:] = blocks.addresses(kept[-6:])
            arrays = self._free, self._field, self._sources, *self._scales, levels
            table = np.array([self.fields, self.symmetric, *blocks.addresses(arrays)], np.uintp)
            self._tables[self.single] = table, [*kept, levels]
        return self._tables[self.single][0]

    def _prepared(self, entries: Array, width: int, *, own: bool) -> Array:
        values = self.memory(self.size * (width if own else 1))
        prepare = _kernels(self.single, width, own).prepare
        blocks.call(prepare, self.table(), entries.strides[0] // entries.itemsize, entries, values)
        return values


class Multigrid:
    """Solves on a hierarchy. It is called as a :class:`BlockSolve` is.

    Attributes:
        cycles: How many the slowest member took in the last solve.
        most_cycles: After which a member gets NaN.
    """

    keeps_input = True
    rough = False  # each right-hand side is scaled, so no state is too small or too large

    def __init__(
        self, hierarchy: Hierarchy, values: list[Array], tolerance: float, *, own: bool
    ) -> None:
        self.hierarchy = hierarchy
        self._single = hierarchy.single
        self._width = hierarchy.width
        self._table = hierarchy.table()
        self._values = values
        self._tolerances = np.array([tolerance, _LEAST_GAIN])
        self._own = own
        self._work = hierarchy.work(hierarchy.width)
        self.size = sum(one.size for one in values)
        self.cycles = 0
        self.most_cycles = _MOST_CYCLES
        method = "conjugate gradients" if hierarchy.symmetric else "BiCGStab"
        whose = "each member's own matrix" if own else "one matrix"
        self.description = f"{method} with multigrid, on {whose}"

    def __call__(
        self,
        block: Array,
        out: Array | None = None,
        count: int | None = None,
        enough: Array | None = None,
    ) -> Array:
        """Return the solutions for a padded block, with NaN for a member that does not converge."""
        columns = block.shape[1]
        count = columns if count is None else count
        block = np.ascontiguousarray(block)
        if out is None or out is block:
            out = blocks.empty(*block.shape)
        out.fill(0.0)
        enough = np.zeros((self.hierarchy.fields, columns)) if enough is None else enough
        self.cycles = 0
        for number, part in enumerate(blocks.batches(count, self._width)):
            values = self._values[number if self._own else 0]
            solve = _kernels(self._single, _width(part), self._own).solve
            sizes = columns, part.stop - part.start, self.most_cycles
            arrays = self._tolerances, enough[:, part], block[:, part], out[:, part], self._work
            self.cycles = max(self.cycles, blocks.call(solve, self._table, values, *sizes, *arrays))
        out[:, count:] = out[:, count - 1, None]
        return out


def _width(members: slice) -> int:
    """Return the narrowest of the kernels' widths that holds some members."""
    return next(width for width in (1, 4, 8) if width >= members.stop - members.start)


def _interpolations(matrix: sparse.csr_array) -> list[sparse.csr_array]:
    """Return GAMG's interpolations for a symmetric matrix, with the finest first."""
    matrix.sort_indices()
    csr = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
    operator = PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=MPI.COMM_SELF)
    operator.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    pc = PETSc.PC().create(MPI.COMM_SELF)
    pc.setOperators(operator)
    try:
        with Options().offered(pc, _GAMG):
            pc.setFromOptions()
            pc.setUp()
        found = [pc.getMGInterpolation(level) for level in range(pc.getMGLevels() - 1, 0, -1)]
        return [
            blocks.compact(sparse.csr_array(p.getValuesCSR()[::-1], p.getSize())) for p in found
        ]
    except PETSc.Error as error:
        raise np.linalg.LinAlgError("GAMG found no coarse levels") from error
    finally:
        pc.destroy()
        operator.destroy()
