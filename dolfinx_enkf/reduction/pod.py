"""Proper orthogonal decomposition, accurate to the last digits of the snapshots.

The eigenvalues of a Gram matrix are noise below 1e-16 of the largest, and a converging filter asks
for more than that. So one pass accepts only the modes above 1e-8 of the largest, removes them from
the snapshots, and leaves the rest to another pass.
"""

import functools
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import linalg
from slepc4py import SLEPc

from dolfinx_enkf.parallel import Array, Groups, on_first, total
from dolfinx_enkf.pde import blocks
from dolfinx_enkf.reduction.basis import Basis
from dolfinx_enkf.reduction.inner import InnerProduct

_RESOLVED = 1e-8  # share of the largest eigenvalue down to which one pass is trusted
_ROUND_OFF = 1e-26  # share of the snapshots' energy below which modes are round-off
_FAINT = 1e-6  # share below which cancellation may have cost the modes their orthogonality
_COLUMNS = 1536  # snapshots in one Gram matrix; more are taken in turn
_ROWS, _PANEL = 128, 120  # rows and columns that are worked on together, to stay in the cache


@dataclass(frozen=True)
class Decomposition:
    """The leading modes of some snapshots.

    Attributes:
        modes: Orthonormal columns.
        energies: The snapshots' mean squared coordinate along each mode.
        lost: The mean squared norm of what the modes leave out.
    """

    modes: Array
    energies: Array
    lost: float

    def size_for(self, tolerance: float) -> int:
        """Return the fewest leading modes that leave a mean squared error within ``tolerance``."""
        return int(np.count_nonzero(self.lost + np.cumsum(self.energies[::-1]) > tolerance))


def pod(
    snapshots: Array,
    inner: InnerProduct,
    groups: Groups,
    tolerance: float,
    *,
    beyond: Basis | None = None,
    count: int | None = None,
) -> Decomposition:
    """Return the fewest modes that leave a mean squared error of at most ``tolerance``.

    Modes that are only round-off are never returned, whatever the tolerance.

    Args:
        snapshots: This group's columns.
        inner: The inner product.
        groups: The ranks that hold the snapshots.
        tolerance: The mean, over the snapshots, of the squared norm of the error.
        beyond: Decompose only what lies outside this basis.
        count: How many snapshots the columns of all groups stand for, if not one each.
    """
    count = count or max(groups.peers.allreduce(snapshots.shape[1]), 1)
    if groups.mesh.size == 1 and snapshots.shape[1] > 2 * len(snapshots):
        snapshots = np.linalg.qr(snapshots.T, mode="r").T  # the same second moments
    known = 0.0
    if beyond is not None and beyond.size:
        coordinates = beyond.project(snapshots)
        known = float(groups.peers.allreduce(np.vdot(coordinates, coordinates)))
        inside = beyond.modes @ coordinates
        snapshots = np.subtract(snapshots, inside, out=inside)
    # From here on every rank holds some rows of all the snapshots, and no rank holds them all.
    x = groups.transpose(snapshots)
    mx = groups.transpose(inner.apply(snapshots))
    energy = float(groups.world.allreduce(np.vdot(x, mx)))
    allowed = max(tolerance * count, _ROUND_OFF * (known + energy))
    if energy <= allowed:
        return Decomposition(np.zeros((len(snapshots), 0)), np.zeros(0), max(energy, 0.0) / count)

    found = _Modes(groups, len(x))
    for part in blocks.batches(x.shape[1], _COLUMNS):
        found.cover(x[:, part], mx[:, part], allowed * (part.stop - part.start) / x.shape[1])
    modes, energies, lost = found.modes, found.energies / count, found.lost / count
    if x.shape[1] > _COLUMNS and modes.shape[1]:
        # Modes found in turn are not in the order of their energy, so decompose the coordinates.
        factor = total(groups.world, found.dual.T @ x)
        small = pod_of_coordinates(factor, groups, allowed / count - lost, count)
        modes, energies, lost = modes @ small.modes, small.energies, lost + small.lost
    modes = groups.stack(modes)
    if len(energies) and energies[-1] * count < _FAINT * energy:
        modes = inner.orthonormalised(modes)
    return Decomposition(modes, energies, lost)


class _Modes:
    """A growing set of modes, with their rows spread over all ranks.

    Attributes:
        modes: Orthonormal columns.
        dual: The modes times the inner product's matrix.
        energies: The sum of squared coordinates along each, of the snapshots that it came from.
        lost: The sum of the squared norms of what was left out.
    """

    def __init__(self, groups: Groups, rows: int) -> None:
        self._groups, self._world = groups, groups.world
        self.modes = self.dual = np.zeros((rows, 0))
        self.energies, self.lost = np.zeros(0), 0.0

    def cover(self, x: Array, mx: Array, allowed: float) -> None:
        """Add modes until the squared errors of ``x``, whose dual is ``mx``, sum to ``allowed``."""
        done = False
        while not done:
            if self.modes.shape[1]:
                x, mx = x.copy(), mx.copy()
                self._remove_modes(*self._remove_modes(x, mx))  # once leaves round-off
            leading = functools.partial(_leading, on_first(self._world, _gram(x, mx)), allowed)
            values, vectors, left, done = self._groups.agreed(leading)
            if len(values):
                new, dual = self._remove_modes(x @ vectors, mx @ vectors)
                overlaps = total(self._world, new.T @ dual)
                # A true mode has unit length by now. The first that has not is round-off.
                real = int(np.argmax(np.append(np.abs(overlaps.diagonal() - 1) > 1e-2, True)))
                inverse = np.linalg.inv(np.linalg.cholesky(overlaps[:real, :real])).T
                self.modes = np.hstack([self.modes, new[:, :real] @ inverse])
                self.dual = np.hstack([self.dual, dual[:, :real] @ inverse])
                self.energies = np.append(self.energies, values[:real])
                left, done = left + values[real:].sum(), done or real < len(values)
        self.lost += left

    def _remove_modes(self, x: Array, mx: Array) -> tuple[Array, Array]:
        """Subtract the projection on the modes, in place."""
        if self.modes.shape[1]:
            coordinates = total(self._world, self.dual.T @ x)
            for rows in blocks.batches(len(x), _ROWS):
                x[rows] -= self.modes[rows] @ coordinates
                mx[rows] -= self.dual[rows] @ coordinates
        return x, mx


def _gram(x: Array, mx: Array) -> Array:
    """Return this rank's share of the lower triangle of the symmetric ``xᵀ mx``."""
    gram = np.zeros((x.shape[1],) * 2)
    for part in blocks.batches(x.shape[1], _PANEL):
        gram[part.start :, part] = x[:, part.start :].T @ mx[:, part]
    return np.tril(gram)


def pod_of_coordinates(
    factor: Array, groups: Groups, tolerance: float, count: int
) -> Decomposition:
    """Decompose ``count`` snapshots in reduced coordinates, from columns that every rank has."""

    def decompose() -> Decomposition:
        x = np.linalg.qr(factor.T, mode="r").T if factor.shape[1] > 2 * len(factor) > 0 else factor
        found = _Modes(Groups(MPI.COMM_SELF, MPI.COMM_SELF), len(x))
        found.cover(x, x, max(tolerance * count, _ROUND_OFF * float(np.vdot(x, x))))
        return Decomposition(found.modes, found.energies / count, found.lost / count)

    count = max(count, 1)
    return groups.agreed(decompose)


def gram_factor(gram: Array, negligible: float = 0.0) -> Array:
    """Return a thin ``L`` with ``L Lᵀ = gram``, up to a ``negligible`` trace or round-off."""
    if not gram.size or not (largest := gram.diagonal().max()) > 0:
        return np.zeros((len(gram), 0))
    threshold = max(negligible / len(gram), 1e-15 * largest)
    packed, order, rank, _ = linalg.lapack.dpstrf(gram, tol=threshold, lower=1)
    factor = np.empty((len(gram), rank))
    factor[order - 1] = np.tril(packed[:, :rank])
    return factor


def _leading(gram: Array, allowed: float) -> tuple[Array, Array, float, bool]:
    """Return one pass's eigenvalues, the combinations for its modes, the rest, and if done."""
    whole = float(np.trace(gram))
    factor = gram_factor(gram, 1e-6 * allowed) if whole > allowed else gram[:, :0]
    if not factor.size:
        return np.zeros(0), factor, max(whole, 0.0), True
    values, vectors = _eigenpairs(factor.T @ factor)
    tails = max(whole - values.sum(), 0.0) + np.append(np.cumsum(values[::-1])[::-1], 0.0)
    needed = int(np.count_nonzero(tails[:-1] > allowed))
    resolved = int(np.count_nonzero(values > _RESOLVED * values[0]))
    done = needed <= resolved and tails[needed] <= allowed and allowed > 1e-12 * values[0]
    kept = min(needed, resolved)
    return values[:kept], factor @ vectors[:, :kept] / values[:kept], float(tails[kept]), done


def _eigenpairs(matrix: Array) -> tuple[Array, Array]:
    """Solve a small symmetric eigenproblem with SLEPc, largest eigenvalue first."""
    size = len(matrix)
    operator = PETSc.Mat().createDense(size, array=np.asfortranarray(matrix), comm=MPI.COMM_SELF)
    solver = SLEPc.EPS().create(MPI.COMM_SELF)
    solver.setOperators(operator)
    solver.setProblemType(SLEPc.EPS.ProblemType.HEP)
    solver.setType(SLEPc.EPS.Type.LAPACK)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
    solver.getDS().setMethod(2)  # divide and conquer
    solver.solve()
    vector, values, vectors = operator.createVecRight(), np.empty(size), np.empty((size, size))
    for i in range(size):
        values[i] = np.real(solver.getEigenpair(i, vector))
        vectors[i] = vector.array_r
    for item in (solver, vector, operator):
        item.destroy()
    # Fixing the signs makes the modes, not only their span, the same on any number of ranks.
    signs = np.sign(vectors[np.arange(size), np.abs(vectors).argmax(axis=1)])
    return values, vectors.T * signs
