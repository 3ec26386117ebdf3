"""Tell whether a Jacobian is singular, whatever the units of its fields, and say why."""

from mpi4py import MPI

import numpy as np
from scipy import sparse

from dolfinx_enkf.parallel import Array, Halo, Indices, total
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.solvers.balance import Balanced
from dolfinx_enkf.pde.solvers.linear import BlockSolve
from dolfinx_enkf.pde.solvers.method import Method

_SHIFT = 1e-14  # added to the scaled diagonal, so that the factorisation cannot break down
_SINGULAR = 1e12  # a condition number beyond which fewer than four digits of a solution are right
_SUSPECT = 1e9  # a random load's share along the null vector may be a thousandth
_SWEEPS = 30  # each halves the exponent of what is left of the bad scaling


def may_be_singular(
    matrix: sparse.csr_array, inverse: BlockSolve, halo: Halo, free: np.ndarray
) -> bool:
    """Tell, from one solve, whether some row's terms cancel as they do along a null vector."""
    sizes = blocks.scaled(matrix, free, free)
    np.abs(sizes.data, out=sizes.data)
    load = sizes.sum(axis=1)[:, None]
    pushes = np.random.default_rng(halo.start).standard_normal(load.shape)
    solution = inverse(blocks.padded(load * pushes), None, 1)[:, :1]
    sums = halo.reverse(np.hstack([load, sizes @ np.abs(solution)]))[: halo.owned]
    return bool(halo.comm.allreduce(not (sums[:, 1] <= _SUSPECT * sums[:, 0]).all()))


def null_vector(
    matrix: sparse.csr_array, halo: Halo, free: np.ndarray, fields: Indices | None = None
) -> Array | None:
    """Return the owned rows of a vector that the matrix all but annihilates, if there is one.

    Args:
        matrix: A finite local matrix.
        halo: The ghosts of its rows and columns.
        free: The rows and columns that count.
        fields: The field of each row, by default one for all.
    """
    balanced = Balanced(matrix, halo, free, fields)
    matrix = balanced.diagonal
    rows, columns = _scales(matrix, halo)
    own = np.arange(halo.size) < halo.owned
    shifted = blocks.scaled(matrix, rows, columns) + sparse.diags_array(_SHIFT * own)
    vector = np.random.default_rng(halo.start).standard_normal((halo.size, 1))
    try:
        solve = BlockSolve(blocks.compact(shifted), halo, free, method=Method(factorise=True))
    except np.linalg.LinAlgError:
        return np.zeros(halo.owned)
    for _ in range(2):  # inverse iteration
        vector = solve(blocks.padded(vector * own[:, None]), None, 1)[:, :1]
        growth = float(np.sqrt(total(halo.comm, np.sum(vector[own] ** 2))))
        vector = vector / (growth or 1.0)
    if growth < _SINGULAR:
        return None
    return np.nan_to_num(vector[own, 0] * columns[own] * balanced.columns[:, 0])


def why_singular(
    matrix: sparse.csr_array, halo: Halo, free: np.ndarray, field_of_row: Indices
) -> str | None:
    """Say that a matrix is singular, with the likely cause, if it is."""
    comm = halo.comm
    fields = field_of_row[: halo.owned]
    counted = free[: halo.owned]
    reach = abs(blocks.scaled(matrix, free, free)).sum(axis=0)
    unused = counted & (halo.reverse(reach[:, None])[: halo.owned, 0] == 0)
    if count := comm.allreduce(int(unused.sum())):
        field = comm.allreduce(int(fields[unused].max(initial=0)), MPI.MAX)
        return (
            f"the matrix is singular, because no equation holds {count} of the unknowns, among "
            f"them some of field {field}. Look for a coefficient that is zero, or for terms that "
            "cover only part of the mesh"
        )
    if (vector := null_vector(matrix, halo, free, field_of_row)) is None:
        return None
    peaks = np.abs(vector)
    here = peaks.max(initial=0.0), int(fields[peaks.argmax()]) if len(peaks) else 0
    peak, field = max(comm.allgather(here))
    values = np.abs(vector[counted & (fields == field)])
    if peak and not comm.allreduce(bool((values < 0.999 * peak).any())):
        return (
            f"the matrix is singular, because field {field} is defined only up to a constant. Fix "
            "it at one point with a Dirichlet condition, or give it a storage term"
        )
    what = f"field {field}" if peak else "u"
    return (
        f"the matrix is singular: the equations do not determine {what}. Likely causes are a "
        "coefficient that is zero in part of the mesh, such as a storage or a conductivity, a "
        "missing boundary condition, and elements that are not stable together"
    )


def _scales(matrix: sparse.csr_array, halo: Halo) -> tuple[Array, Array]:
    """Return scales that bring the largest entry of each row and column near one (Ruiz)."""
    entries = matrix.tocoo()
    scales = np.ones((halo.size, 2))
    for _ in range(_SWEEPS):
        sizes = np.abs(entries.data) * scales[entries.row, 0] * scales[entries.col, 1]
        largest = np.zeros(scales.shape)
        for side, index in enumerate(entries.coords):
            np.maximum.at(largest[:, side], index, sizes)
        halo.forward(halo.reverse(largest, np.maximum))
        scales /= np.sqrt(np.where(largest > 0, largest, 1.0))
    return scales[:, 0], scales[:, 1]
