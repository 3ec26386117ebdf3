"""The paper's adaptive basis."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from dolfinx_enkf import checks
from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.levels.basis.training import Training, check_levels, per_level
from dolfinx_enkf.levels.surrogate import FullOrder, Surrogate
from dolfinx_enkf.parallel import Array
from dolfinx_enkf.reduction.bases.basis import Basis
from dolfinx_enkf.reduction.bases.pod import pod_of_coordinates

# Beyond this many members, times the root of the unknowns, a Galerkin model on their span costs
# more to build and to check than one window of full-order steps.
_COSTLY_SPAN = 4.5


class AdaptiveBasis(Surrogate):
    r"""The paper's basis, inflated and deflated in every window.

    Its mean squared error is held to :math:`\varepsilon = 2 \varepsilon_r \operatorname{tr} C`,
    as in equations (17) and (18). Half of that is for inflation, and half for deflation.

    Args:
        tolerance: :math:`\varepsilon_r`, or a list with one for each reduced level, finest first.
        memory: ``False`` forgets the basis after each window, as Donoghue and Yano do.
        start: A :class:`FixedBasis` to start from, in place of the initial ensembles' span.
        shortcut: See :class:`Surrogate`. By default on, except in the filters as published.
        held_out: How many reduced members, drawn anew in each window, also take full-order steps.
            The basis never learns from them, so they show its true error. If that is too large,
            the filter trains on more members, or else does without a basis. Zero gives the
            paper's algorithm. By default 8, except in the filters as published.
        whole_space: Start from the whole space, as the paper does: in the first window all members
            take full-order steps, and deflation learns from all their snapshots.
        summed: Hold the sum of the snapshots' squared errors to the tolerance, not their mean.
            With ``whole_space`` this reproduces the paper's results. The basis is far larger.
        lossless: See :class:`Surrogate`. By default off, except in the filters as published.

    Example:
        >>> basis = da.AdaptiveBasis(1e-4)
        >>> enkf = da.MultilevelEnKF(model, sensors, prior, members=(4, 40), surrogate=basis)
    """

    adapts = True

    def __init__(
        self,
        tolerance: float | Sequence[float] = 1e-3,
        *,
        memory: bool = True,
        start: Surrogate | None = None,
        shortcut: bool | None = None,
        held_out: int | None = None,
        whole_space: bool = False,
        summed: bool = False,
        lossless: bool | None = None,
    ) -> None:
        self.tolerance = tolerance
        self._relative = per_level(tolerance)
        if not all(0 < value < 1 for value in self._relative):
            raise ValueError(f"the relative tolerance must be between 0 and 1, got {tolerance!r}")
        if start is not None and not (isinstance(start, Surrogate) and start.uses_a_basis):
            raise ValueError("start must be a FixedBasis")
        if start is not None and not memory:
            raise ValueError("a basis without memory has no use for one to start from")
        if checks.flag("whole_space", whole_space) and (start is not None or not memory):
            raise ValueError("whole_space=True goes with neither start nor memory=False")
        self.memory = memory
        self.start = start
        self.shortcut = shortcut
        self.held_out = held_out
        if held_out is not None:
            self.held_out = checks.whole("held_out", held_out, 0, checks.MAX_MEMBERS)
        self.whole_space = whole_space
        self.summed = checks.flag("summed", summed)
        self.lossless = checks.optional_flag("lossless", lossless)

    def check(self, model: Dynamics, levels: int) -> None:
        check_levels(self._relative, levels)
        if self.start is not None:
            self.start.check(model, 1)

    def tolerances(self, training: Training) -> list[float]:
        variance = training.variance / (training.snapshots if self.summed else 1)
        return [2 * relative * variance for relative in self._relative]

    def first(self, members: Array, training: Training) -> Basis | None:
        if self.whole_space:
            return None
        if not self.memory:
            return training.empty_basis()
        if self.start is not None and (given := self.start.first(members, training)) is not None:
            return Basis(given.modes, training.inner, [given.size] * training.levels)
        halves = self._halves(training)
        if _many_and_rough(training, halves[0]):
            return None
        count = training.snapshots
        if training.sample is not None and count > training.most_modes(count):
            return training.empty_basis()  # the checked forecast then learns from a few at a time
        found = training.pod(members, 0.0 if training.keeps_all else halves[0])
        return training.basis(found, halves)

    def inflate(self, basis: Basis, snapshots: Array, training: Training) -> Basis:
        halves = self._halves(training)
        found = training.pod(snapshots, halves[0], beyond=basis)
        basis = basis.extended(found.modes)
        if training.levels == 1:
            return basis
        # Each coarser level takes what it needs from the modes that only finer levels have.
        groups = training.groups
        sizes = list(basis.sizes)
        lost = found.lost
        coordinates = groups.gather(basis.project(snapshots))
        rotation = np.eye(basis.size)
        for level in range(1, training.levels):
            spare = slice(sizes[level], sizes[level - 1])
            rest = rotation[:, spare].T @ coordinates
            found = pod_of_coordinates(rest, groups, halves[level] - lost, rest.shape[1])
            if found.modes.size:
                rotation[:, spare] = rotation[:, spare] @ linalg.qr(found.modes)[0]
            sizes[level] = sizes[level] + found.modes.shape[1]
            lost = lost + found.lost
        return basis.combined(rotation, sizes)

    def deflate(self, basis: Basis, factor: Array, count: int, training: Training) -> Basis:
        if not self.memory:
            return training.empty_basis()
        halves = self._halves(replace(training, snapshots=count))
        found = pod_of_coordinates(factor, training.groups, halves[0], count)
        return basis.combined(found.modes, [found.modes.shape[1], *map(found.size_for, halves[1:])])

    def _halves(self, training: Training) -> list[float]:
        return [tolerance / 2 for tolerance in self.tolerances(training)]


def _many_and_rough(training: Training, tolerance: float) -> bool:
    """Tell whether the first members are too many and too unlike to be worth a POD.

    Every draw of a rough prior has fine detail of its own, so their span holds no smooth state, and
    a Galerkin model on it cannot let the detail decay. One window in the whole space does.
    """
    groups = training.groups
    sample = training.sample
    unknowns = groups.mesh.allreduce(training.model.size)
    if sample is None or training.snapshots <= _COSTLY_SPAN * math.sqrt(unknowns):
        return False
    return training.pod(sample, tolerance).modes.shape[1] == groups.peers.allreduce(sample.shape[1])


def default_surrogate(levels: int) -> Surrogate:
    """Return an adaptive basis, with ten times the tolerance on each further level."""
    if levels == 1:
        return FullOrder()
    coarsest = min(10.0 ** (levels - 5), 0.1)
    return AdaptiveBasis(np.geomspace(1e-3, coarsest, levels - 1).tolist())
