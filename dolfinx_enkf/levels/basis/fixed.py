"""A basis that is trained once, offline."""

import itertools
import logging
import os
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.ensembles.norms import Norms, by_row
from dolfinx_enkf.levels.basis.training import Training, check_levels, per_level
from dolfinx_enkf.levels.surrogate import Surrogate
from dolfinx_enkf.parallel import Array, Groups
from dolfinx_enkf.reduction.bases.basis import Basis
from dolfinx_enkf.reduction.bases.inner import InnerProduct
from dolfinx_enkf.reduction.bases.pod import Decomposition, pod, pod_of_coordinates
from dolfinx_enkf.reduction.bases.storage import read_basis, write_basis

logger = logging.getLogger("dolfinx_enkf")

_CHUNK = 512  # snapshots in one POD, whose cost grows with the square of their number
_FINER = 1e-4  # chunks are compressed this far below the tolerance, so the result is near optimal


class FixedBasis(Surrogate):
    """The POD basis of given states, to an absolute tolerance, as Popov and others use it.

    Args:
        model: The model.
        snapshots: States, such as those of a long run. They are compressed as they come. Each
            is stored with the values that the model's unknown parameters have as it is read.
        tolerance: The mean squared error allowed on the snapshots, in the model's inner product
            and weights, or a list with one for each reduced level, finest first. Zero keeps every
            mode that is not round-off. If the model has no ``weights``, every other field and
            parameter is scaled to the size of the first field, whose unit the tolerance has.

    Attributes:
        sizes: Number of modes on each reduced level.

    Example:
        >>> states = [model.advance(estimate.mean, 0.0, time) for time in (0.1, 0.5, 1.0)]
        >>> da.FixedBasis(model, states).sizes
        (3,)
    """

    def __init__(
        self, model: Dynamics, snapshots: Iterable[Any], tolerance: float | Sequence[float] = 0.0
    ) -> None:
        if not isinstance(model, Dynamics):
            raise ValueError("FixedBasis takes the model first, then the snapshots")
        tolerances = per_level(tolerance)
        found = _train(model, snapshots, tolerances[0])
        sizes = [found.modes.shape[1], *map(found.size_for, tolerances[1:])]
        self._set(model, found.modes, sizes, tolerances)

    def _set(
        self, model: Dynamics, modes: Array, sizes: Sequence[int], tolerances: Sequence[float]
    ) -> None:
        self.model = model
        self.modes = modes
        self.sizes = tuple(map(int, sizes))
        self._tolerances = tuple(map(float, tolerances))
        if not self.sizes[-1]:
            raise ValueError("the tolerance is above the snapshots' energy, so no mode is left")

    def check(self, model: Dynamics, levels: int) -> None:
        if model is not self.model:
            raise ValueError("the basis was trained or loaded for another model")
        check_levels(self._tolerances, levels)

    def tolerances(self, training: Training) -> list[float]:
        """Hold the Galerkin model's approximations below both the basis error and the spread."""
        return [
            min(pair) for pair in zip(self._tolerances, super().tolerances(training), strict=True)
        ]

    def first(self, members: Array, training: Training) -> Basis:
        return Basis.spanning(self.modes, training.inner, self.sizes)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the basis to a file that :meth:`load` reads on any number of ranks."""
        write_basis(path, self.model, self.modes, self.sizes, self._tolerances, overwrite)

    @classmethod
    def load(cls, path: str | os.PathLike[str], model: Dynamics) -> "FixedBasis":
        """Read a basis that was saved for the same mesh and spaces."""
        basis = cls.__new__(cls)
        basis._set(model, *read_basis(path, model))
        return basis


def _train(model: Dynamics, snapshots: Iterable[Any], tolerance: float) -> Decomposition:
    group = Groups(model.comm, model.comm)
    norms = Norms(model)
    weights = np.array([part.weight or np.nan for part in model.parts])
    modes = np.zeros((model.size, 0))
    factor = np.zeros((0, 0))
    count = 0
    lost = 0.0
    for block in _blocks(model, snapshots):
        weights = _completed(weights, norms.spread_of(block).inner)
        inner = InnerProduct(
            model.inner_product, model.comm, by_row(model, np.nan_to_num(weights, nan=1.0))
        )
        basis = Basis(modes, inner)
        found = pod(block, inner, group, _FINER * tolerance, beyond=basis)
        basis = basis.extended(found.modes)
        modes = basis.modes
        factor = np.pad(factor, ((0, basis.size - len(factor)), (0, 0)))
        factor = np.linalg.qr(np.hstack([factor, basis.project(block)]).T, mode="r").T
        count = count + block.shape[1]
        lost = lost + found.lost * block.shape[1]
    found = pod_of_coordinates(factor, group, tolerance - lost / count, count)
    return Decomposition(modes @ found.modes, found.energies, found.lost + lost / count)


def _completed(weights: Array, energies: Array) -> Array:
    """Give each part that is no longer zero, and has no weight yet, the first part's energy.

    No mode holds such a part so far, so the modes stay orthonormal.
    """
    seen = energies > 0
    levels = (weights * energies)[seen & np.isfinite(weights)]
    level = [*levels, *energies[seen], 0.0][0]
    return np.divide(level, energies, out=weights.copy(), where=seen & np.isnan(weights))


def _blocks(model: Dynamics, snapshots: Iterable[Any]) -> Iterator[Array]:
    """Yield the snapshots less their offsets, a few hundred at a time."""
    if not isinstance(snapshots, Iterable):
        raise ValueError("snapshots must be an iterable of states")
    first = None
    varies = np.zeros(model.size, dtype=bool)
    for chunk in itertools.batched((model.unwrap(state).copy() for state in snapshots), _CHUNK):
        block = np.stack(chunk, axis=1)
        if model.comm.allreduce(not np.isfinite(block).all(), MPI.LOR):
            raise ValueError("the snapshots hold NaN or infinite values")
        first = chunk[0] if first is None else first
        varies |= (block != first[:, None]).any(axis=1)
        yield block if model.sets_own_boundary else model.constrain_changes(block)
    if first is None:
        raise ValueError("FixedBasis needs at least one snapshot")
    for part in (part for part in model.parts if part.is_parameter):
        if not model.comm.allreduce(bool(varies[part.rows].any())) and MPI.COMM_WORLD.rank == 0:
            logger.warning(
                "The parameter %r is the same in all the snapshots, so members on this basis "
                "cannot vary it. Yield the snapshots from a generator that changes it.",
                part.name,
            )
