"""Proper orthogonal decomposition, accurate to the last digits of the snapshots.

The eigenvalues of a Gram matrix are noise below 1e-16 of the largest, and a converging filter asks
for more than that. So one pass accepts only the modes above 1e-8 of the largest, removes them from
the snapshots, and leaves the rest to another pass.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import linalg
from slepc4py import SLEPc

from dolfinx_enkf.parallel import Array, Groups, total
from dolfinx_enkf.pde import blocks
from dolfinx_enkf.reduction.basis import Basis
from dolfinx_enkf.reduction.inner import InnerProduct

_RESOLVED = 1e-8  # share of the largest eigenvalue down to which one pass is trusted
_ROUND_OFF = 1e-26  # share of the snapshots' energy below which modes are round-off
_COLUMNS = 1536  # snapshots in one Gram matrix; more are taken in turn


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
    inner: InnerProduct | None,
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
        inner: The inner product. ``None`` is the Euclidean one.
        groups: The ranks that hold the snapshots.
        tolerance: The mean, over the snapshots, of the squared norm of the error.
        beyond: Decompose only what lies outside this basis.
        count: How many snapshots the columns stand for, if they are a compressed set.
    """
    count = max(groups.peers.allreduce(snapshots.shape[1]) if count is None else count, 1)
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
    mx = x if inner is None else groups.transpose(inner.apply(snapshots))
    world = groups.world
    energy = float(world.allreduce(np.vdot(x, mx)))
    allowed = max(tolerance * count, _ROUND_OFF * (known + energy))
    modes = dual = np.zeros((len(x), 0))
    energies, lost = [np.zeros(0)], 0.0
    for part in blocks.batches(x.shape[1], _COLUMNS):
        y, my, share = x[:, part], mx[:, part], allowed * (part.stop - part.start) / x.shape[1]
        done = energy <= allowed
        left = energy * share / allowed if allowed else 0.0
        while not done:
            for _ in range(2 if modes.shape[1] else 0):
                coordinates = total(world, dual.T @ y)
                y, my = y - modes @ coordinates, my - dual @ coordinates
            gram = total(world, y.T @ my)
            values, vectors, left, done = groups.agreed(lambda: _leading(gram, share))  # noqa: B023
            new, new_dual = _orthonormalised(world, y @ vectors, my @ vectors, modes, dual)
            modes, dual = np.hstack([modes, new]), np.hstack([dual, new_dual])
            energies.append(values)
        lost += left
    found = Decomposition(modes, np.concatenate(energies) / count, lost / count)
    if x.shape[1] > _COLUMNS and modes.shape[1]:
        # Modes found in turn are not in the order of their energy, so decompose the coordinates.
        coordinates = total(world, dual.T @ x)
        factor = np.linalg.qr(coordinates.T, mode="r").T
        small = pod_of_coordinates(factor, groups, (allowed - lost) / count, count)
        found = Decomposition(modes @ small.modes, small.energies, found.lost + small.lost)
    return Decomposition(groups.stack(found.modes), found.energies, found.lost)


def pod_of_coordinates(
    factor: Array, groups: Groups, tolerance: float, count: int
) -> Decomposition:
    """Decompose ``count`` snapshots in reduced coordinates, given as columns that every rank has."""
    alone = Groups(MPI.COMM_SELF, MPI.COMM_SELF)
    return groups.agreed(lambda: pod(factor, None, alone, tolerance, count=count))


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
    """Return one pass's eigenvalues, the combinations that give its modes, the rest, and if done."""
    gram = (gram + gram.T) / 2
    whole = float(np.trace(gram))
    factor = gram_factor(gram, 1e-4 * allowed) if whole > allowed else gram[:, :0]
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


def _orthonormalised(
    comm: MPI.Comm, new: Array, new_dual: Array, modes: Array, dual: Array
) -> tuple[Array, Array]:
    if not new.shape[1]:
        return new, new_dual
    if modes.shape[1]:
        overlap = total(comm, dual.T @ new)
        new, new_dual = new - modes @ overlap, new_dual - dual @ overlap
    inverse = linalg.inv(linalg.cholesky(total(comm, new.T @ new_dual)))
    return new @ inverse, new_dual @ inverse
