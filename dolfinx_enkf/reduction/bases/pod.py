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
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.reduction.bases.basis import Basis
from dolfinx_enkf.reduction.bases.inner import InnerProduct

_RESOLVED = 1e-8  # share of the largest eigenvalue down to which one pass is trusted
_ABOVE_NOISE = 1e-11  # an eigenvalue this far above the round-off of 1e-16 has five digits
_ROUND_OFF = 1e-26  # share of the snapshots' energy below which modes are round-off
_FAINT = 1e-6  # share below which cancellation may have cost the modes their orthogonality
_DOMINANT = 0.99  # a mode with this share of the energy is found to 1e-7 ...
_POWERS = 3  # ... in so many products
_COLUMNS = 1536  # snapshots in one Gram matrix; more are taken in turn
_ROWS = 128  # that are worked on together, to stay in the cache
_PANEL = 120  # the same for columns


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
    columns = groups.peers.allreduce(snapshots.shape[1])
    count = count or max(columns, 1)
    at_once = columns <= _COLUMNS
    if at_once and groups.mesh.size == 1 and snapshots.shape[1] > 2 * len(snapshots):
        snapshots = np.linalg.qr(snapshots.T, mode="r").T  # the same second moments
    known = 0.0
    if beyond is not None and beyond.size:
        coordinates = beyond.project(snapshots)
        known = float(groups.peers.allreduce(np.vdot(coordinates, coordinates)))
        snapshots = _less(snapshots, beyond.modes, coordinates)
    # From here on every rank holds some rows of all the snapshots, and no rank holds them all.
    x = groups.transpose(snapshots)
    mx = groups.transpose(inner.apply(snapshots))
    energy = float(groups.world.allreduce(np.vdot(x, mx)))
    allowed = max(tolerance * count, _ROUND_OFF * (known + energy))
    if energy <= allowed:
        return Decomposition(np.zeros((len(snapshots), 0)), np.zeros(0), max(energy, 0.0) / count)

    found = _Modes(groups, len(x))
    if at_once:
        if allowed < _RESOLVED * energy:
            found.take_dominant(x, mx, energy)
        found.add_modes(x, mx, allowed)
    else:  # the largest first, which is an order that does not depend on the ranks
        order = np.argsort(-total(groups.world, np.einsum("ij,ij->j", x, mx)))
        for part in (order[part] for part in blocks.batches(columns, _COLUMNS)):
            found.add_modes(x.take(part, 1), mx.take(part, 1), allowed * len(part) / columns)
    modes = found.modes
    energies = found.energies / count
    lost = found.lost / count
    if not at_once and modes.shape[1]:
        # Modes found in turn are not in the order of their energy, so decompose the coordinates.
        factor = total(groups.world, found.dual.T @ x)
        small = pod_of_coordinates(factor, groups, allowed / count - lost, count)
        modes = modes @ small.modes
        energies = small.energies
        lost = lost + small.lost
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
        self._groups = groups
        self._world = groups.world
        self.modes = self.dual = np.zeros((rows, 0))
        self.energies = np.zeros(0)
        self.lost = 0.0

    def take_dominant(self, x: Array, mx: Array, energy: float) -> None:
        """Start with the first mode if it has nearly all the energy, as a mean often does.

        The power method finds it for far less than the Gram matrix that this may save.
        """
        mix = np.full((x.shape[1], 1), x.shape[1] ** -0.5)
        for _ in range(_POWERS):
            image = total(self._world, x.T @ (mx @ mix)) / energy
            if not (share := float(np.vdot(mix, image))) > _DOMINANT:
                return
            mix = image / np.linalg.norm(image)
        mode = x @ mix
        dual = mx @ mix
        length = np.sqrt(total(self._world, mode.T @ dual))
        self.modes = mode / length
        self.dual = dual / length
        self.energies = np.array([share * energy])

    def add_modes(self, x: Array, mx: Array, allowed: float) -> None:
        """Add modes until the squared errors of ``x``, whose dual is ``mx``, sum to ``allowed``."""
        done = False
        energy = float(total(self._world, np.vdot(x, mx)))
        while not done:
            x, mx = self._without_modes(x, mx)
            if (left := float(total(self._world, np.vdot(x, mx)))) <= allowed:
                break
            gram = on_first(self._world, _gram(x, mx))
            leading = functools.partial(_leading, gram, allowed, energy)
            values, vectors, left, done = self._groups.agreed(leading)
            if len(values):
                new, dual = self._without_modes(x @ vectors, mx @ vectors)
                # A faint mode's dual has round-off of its own along the strong modes, which would
                # give every later snapshot a false coordinate.
                if self.modes.shape[1]:
                    dual = _less(dual, self.dual, total(self._world, self.modes.T @ dual))
                overlaps = total(self._world, new.T @ dual)
                # A mode that this pass has resolved has unit length by now. The others are left
                # to the next pass, unless even the first is round-off.
                real = int(np.argmax(np.append(np.abs(overlaps.diagonal() - 1) > 1e-2, True)))
                overlaps = overlaps[:real, :real]
                factor = np.linalg.cholesky(overlaps)
                new = new[:, :real]
                dual = dual[:, :real]
                self.modes = np.hstack([self.modes, new @ np.linalg.inv(factor).T])
                self.dual = np.hstack([self.dual, dual @ np.linalg.solve(overlaps, factor)])
                self.energies = np.append(self.energies, values[:real])
                left += values[real:].sum()
                done = not real or (done and real == len(values))
        self.lost += max(left, 0.0)

    def _without_modes(self, x: Array, mx: Array) -> tuple[Array, Array]:
        """Return ``x`` and its dual, less their projections on the modes."""
        if not self.modes.shape[1]:
            return x, mx
        coordinates = total(self._world, self.dual.T @ x)
        return _less(x, self.modes, coordinates), _less(mx, self.dual, coordinates)


def _less(x: Array, modes: Array, coordinates: Array) -> Array:
    """Return ``x - modes @ coordinates``, in one pass over memory."""
    rest = np.empty(x.shape)
    for rows in blocks.batches(len(x), _ROWS):
        np.subtract(x[rows], modes[rows] @ coordinates, out=rest[rows])
    return rest


def _gram(x: Array, mx: Array) -> Array:
    """Return this rank's share of the lower triangle of the symmetric ``xᵀ mx``."""
    gram = np.zeros((x.shape[1],) * 2)
    for part in blocks.batches(x.shape[1], _PANEL):
        gram[part, : part.stop] = x[:, part].T @ mx[:, : part.stop]
    return np.tril(gram)


def pod_of_coordinates(
    factor: Array, groups: Groups, tolerance: float, count: int
) -> Decomposition:
    """Decompose ``count`` snapshots in reduced coordinates, from columns that every rank has.

    They are few enough for a singular value decomposition, which needs no second pass.
    """

    def decompose() -> Decomposition:
        x = np.linalg.qr(factor.T, mode="r").T if factor.shape[1] > 2 * len(factor) > 0 else factor
        try:
            _, values, modes = linalg.svd(x.T, full_matrices=False)
        except np.linalg.LinAlgError:  # divide and conquer fails, very rarely
            _, values, modes = linalg.svd(x.T, full_matrices=False, lapack_driver="gesvd")
        whole = Decomposition(_signed(modes).T, values**2 / max(count, 1), 0.0)
        size = whole.size_for(max(tolerance, _ROUND_OFF * whole.energies.sum()))
        lost = float(whole.energies[size:].sum())
        return Decomposition(whole.modes[:, :size], whole.energies[:size], lost)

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


def _leading(gram: Array, allowed: float, energy: float) -> tuple[Array, Array, float, bool]:
    """Return one pass's eigenvalues, the combinations for its modes, the rest, and if done.

    A remainder and its dual each carry the round-off of the snapshots, whose ``energy`` is given.
    Their Gram matrix is therefore off by that round-off times the size of the remainder.
    """
    whole = float(np.trace(gram))
    factor = gram_factor(gram, 1e-6 * allowed) if whole > allowed else gram[:, :0]
    if not factor.size:
        return np.zeros(0), factor, max(whole, 0.0), True
    values, vectors = _eigenpairs(factor.T @ factor)
    tails = max(whole - values.sum(), 0.0) + np.append(np.cumsum(values[::-1])[::-1], 0.0)
    needed = int(np.count_nonzero(tails[:-1] > allowed))
    noise = _ABOVE_NOISE * np.sqrt(max(energy, values[0])) * np.sqrt(values[0])
    resolved = max(int(np.count_nonzero(values > max(_RESOLVED * values[0], noise))), 1)
    done = needed <= resolved and tails[needed] <= allowed and allowed > noise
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
    vector = operator.createVecRight()
    values = np.empty(size)
    vectors = np.empty((size, size))
    for i in range(size):
        values[i] = np.real(solver.getEigenpair(i, vector))
        vectors[i] = vector.array_r
    for item in (solver, vector, operator):
        item.destroy()
    return values, _signed(vectors).T


def _signed(rows: Array) -> Array:
    """Fix the signs, so that the modes, not only their span, are alike on any number of ranks."""
    if rows.size:
        rows *= np.sign(rows[np.arange(len(rows)), np.abs(rows).argmax(axis=1)])[:, None]
    return rows
