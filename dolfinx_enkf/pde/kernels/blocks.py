"""Arithmetic on blocks, by compiled kernels where there is a compiler and by NumPy otherwise."""

import ctypes
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import sparse

from dolfinx_enkf.parallel import Array, Indices
from dolfinx_enkf.pde.kernels.jit import NoFastPath, compile_library

LANES = 8
BATCH = 48  # members in one solve: enough to fill the SIMD registers, few enough for the cache
_ENTRIES = 2**23  # of a block that is one of many in a computation


def kernels() -> ctypes.CDLL | None:
    """Return the compiled sparse kernels, or ``None`` if there are none."""
    return _compiled()[0]


def why_no_kernels() -> str | None:
    """Say why NumPy and SciPy stand in for the sparse kernels, if they do."""
    return _compiled()[1]


@functools.cache
def _compiled() -> tuple[ctypes.CDLL | None, str | None]:
    try:
        return compile_library(Path(__file__).with_name("sparse.cpp").read_text()), None
    except NoFastPath as reason:
        return None, str(reason)


def call(function: Any, *arguments: Any) -> Any:
    """Call a compiled function with 64-bit integers, arrays and null pointers."""
    return function(
        *(
            ctypes.c_int64(a)
            if isinstance(a, int)
            else ctypes.c_void_p(None if a is None else a.ctypes.data)
            for a in arguments
        )
    )


def addresses(arrays: Sequence[np.ndarray]) -> Indices:
    """Return a C array of pointers. The caller keeps ``arrays`` alive."""
    return np.array([array.ctypes.data for array in arrays], dtype=np.uintp)


def empty(rows: int, columns: int) -> Array:
    """Return an uninitialised block that starts on a cache line."""
    memory = np.empty(rows * columns + LANES)
    start = -memory.ctypes.data % (8 * LANES) // 8
    return memory[start : start + rows * columns].reshape(rows, columns)


def zeros(rows: int, columns: int) -> Array:
    """Return a block of zeros that starts on a cache line."""
    block = empty(rows, columns)
    block.fill(0.0)
    return block


def padded(block: Array) -> Array:
    """Return a copy whose last column is repeated until the columns fill whole SIMD vectors."""
    rows, columns = block.shape
    wide = empty(rows, -(-columns // LANES) * LANES)
    wide[:, :columns] = block
    wide[:, columns:] = block[:, -1:]
    return wide


def in_lanes(block: Array) -> Array:
    """Return ``block`` if the kernels can take it as it is, and a padded copy if not."""
    return block if block.flags.c_contiguous and block.shape[1] % LANES == 0 else padded(block)


def batches(count: int, most: int) -> list[slice]:
    """Cut ``count`` columns into slices of at most ``most``."""
    return [slice(start, min(start + most, count)) for start in range(0, count, most)]


def affordable(comm: MPI.Comm, rows: int, count: int) -> list[slice]:
    """Cut members into the largest pieces that are cheap in memory, and into one at least.

    The ranks of ``comm`` have different rows of the members, and all cut them alike.
    """
    batch = BATCH * max(1, *comm.allgather(rows))
    return batches(count, _ENTRIES // batch * BATCH or BATCH // 3) or [slice(0)]


def multiply(
    matrix: sparse.csr_array, block: Array, plus: Array | None = None, out: Array | None = None
) -> Array:
    """Return ``matrix @ block + plus``. Both ``plus`` and ``out`` must be C-contiguous."""
    out = empty(matrix.shape[0], block.shape[1]) if out is None else out
    library = kernels()
    if library is None or matrix.indices.dtype != np.int32:
        return np.add(matrix @ block, 0.0 if plus is None else plus, out=out)
    csr = matrix.indptr, matrix.indices, matrix.data
    call(library.multiply, *out.shape, *csr, np.ascontiguousarray(block), plus, out)
    return out


def combine(weights: Sequence[float], terms: Sequence[Array], out: Array | None = None) -> Array:
    """Return a linear combination of padded blocks, in one pass over them."""
    out = empty(*terms[0].shape) if out is None else out
    if (library := kernels()) is None:
        out[...] = sum(weight * term for weight, term in zip(weights, terms, strict=True))
    else:
        call(library.combine, out.size, len(terms), np.array(weights, float), addresses(terms), out)
    return out


def squares(block: Array, labels: Indices, count: int) -> Array:
    """Sum the squares of a padded block's first rows by their 32-bit labels, below ``count``."""
    sums = np.zeros((count, block.shape[1]))
    if (library := kernels()) is None:
        np.add.at(sums, labels, block[: len(labels)] ** 2)
    else:
        call(library.squares, len(labels), block.shape[1], labels, block, sums)
    return sums


def dots(terms: Sequence[Array], a: Array, b: Array) -> Array:
    """Return each term's column-wise products with ``a`` and ``b``: shape (terms, 2, columns)."""
    library = _kernels_for([a, b, *terms])
    if library is None:
        return np.array([[np.einsum("ij,ij->j", term, x) for x in (a, b)] for term in terms])
    sums = np.zeros((len(terms), 2, a.shape[1]))
    call(library.dots, *a.shape, len(terms), addresses(terms), a, b, sums)
    return sums


def combine_columns(weights: Array, terms: Sequence[Array], plus: Array) -> Array:
    """Return ``plus`` and the sum of the terms, with a weight for each term and column."""
    library = _kernels_for([plus, *terms])
    if library is None:
        return np.asarray(plus + sum(w * term for w, term in zip(weights, terms, strict=True)))
    out = empty(*plus.shape)
    weights = np.ascontiguousarray(weights, dtype=float)
    call(library.combine_columns, *out.shape, len(terms), weights, addresses(terms), plus, out)
    return out


def _kernels_for(arrays: Sequence[Array]) -> ctypes.CDLL | None:
    """Return the kernels, if they can take these blocks as they are."""
    fit = all(x.flags.c_contiguous and x.shape[1] % LANES == 0 and x.dtype == float for x in arrays)
    return kernels() if fit else None


def compact(matrix: Any) -> sparse.csr_array:
    """Return a CSR copy without stored zeros, with 32-bit indices where they fit."""
    csr = sparse.csr_array(matrix, dtype=np.float64, copy=True)
    csr.eliminate_zeros()
    if max(csr.nnz, *csr.shape) < 2**31:
        csr.indices, csr.indptr = csr.indices.astype(np.int32), csr.indptr.astype(np.int32)
    return csr


def scaled(matrix: sparse.csr_array, rows: np.ndarray, columns: np.ndarray) -> sparse.csr_array:
    """Return ``diag(rows) @ matrix @ diag(columns)``. A zero factor also wipes out NaN."""
    factors = np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
    data = np.where(factors != 0, matrix.data, 0.0) * factors
    return compact(sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape))
