"""Surrogates: the rules by which a filter chooses the basis for its next forecast."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import linalg

from dolfinx_enkf import checks
from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.parallel import Array, Groups
from dolfinx_enkf.reduction.bases.basis import Basis
from dolfinx_enkf.reduction.bases.inner import InnerProduct
from dolfinx_enkf.reduction.bases.pod import Decomposition, pod, pod_of_coordinates
from dolfinx_enkf.reduction.bases.smoothness import condensed

_DROPPED = 1e-2  # share of a tolerance that is spent on condensing the steps
_HELD_OUT_SLACK = 10.0  # times the tolerance, which a basis meets only on what it was trained on
_MOST_HELD_OUT_ERROR = 0.5  # of the variance: a control variate that is worse adds to the noise
_MANY = 4.5  # times the root of the unknowns: members whose span is costly to try as a basis
_ENTRIES = 2**24  # of a block that no machine will notice


@dataclass(frozen=True)
class Training:
    """What a surrogate may use to choose a basis.

    Attributes:
        model: The full-order model.
        groups: The ranks.
        inner: The inner product in which a basis must be orthonormal.
        levels: Number of reduced levels.
        variance: Trace of the state's covariance after the last analysis, in that inner product.
        as_published: Whether the filter is the paper's, with no default inflation.
        steps: Snapshots for inflation hold so many steps of the same members, one after another.
        snapshots: How many full-order snapshots the window has, of which these may be a part.
        weights: The weight of each of the model's parts in the inner product, if it is known.
        sample: This group's share of a few of the first members, if the first basis will be checked
            on held-out members.
        lossless: See :class:`Surrogate`.

    Example:
        >>> class Leading(da.Surrogate):
        ...     def first(self, members, training):
        ...         tolerances = [0.01 * training.variance] * training.levels
        ...         return training.basis(training.pod(members, tolerances[0]), tolerances)
        >>> enkf = da.MultilevelEnKF(model, sensors, prior, members=(4, 40), surrogate=Leading())
        >>> *_, last = enkf.assimilate(observations)
    """

    model: Dynamics
    groups: Groups
    inner: InnerProduct
    levels: int
    variance: float
    as_published: bool = False
    steps: int = 1
    snapshots: int = 1
    weights: Array | None = None
    sample: Array | None = None
    lossless: bool | None = None

    @property
    def keeps_all(self) -> bool:
        """Whether nothing may be dropped ahead of the POD."""
        return self.as_published if self.lossless is None else self.lossless

    def most_modes(self, members: int) -> float:
        """Return the size beyond which a basis takes far more memory than its members would."""
        return max(members / 2, _ENTRIES / self.groups.mesh.allreduce(self.model.size))

    def empty_basis(self) -> Basis:
        """Return a basis with no modes."""
        return Basis(np.zeros((self.model.size, 0)), self.inner, [0] * self.levels)

    def pod(self, snapshots: Array, tolerance: float, beyond: Basis | None = None) -> Decomposition:
        """Decompose the snapshots of all groups, or what lies of them beyond a basis."""
        inner = self.inner
        groups = self.groups
        if self.steps == 1 or self.keeps_all:
            return pod(snapshots, inner, groups, tolerance, beyond=beyond)
        count = max(groups.peers.allreduce(snapshots.shape[1]), 1)
        by_step = snapshots.reshape(len(snapshots), self.steps, snapshots.shape[1] // self.steps)
        columns, dropped = condensed(by_step, inner, groups, _DROPPED * tolerance * count)
        found = pod(columns, inner, groups, tolerance - dropped / count, beyond=beyond, count=count)
        return replace(found, lost=found.lost + dropped / count)

    def basis(self, found: Decomposition, tolerances: Sequence[float]) -> Basis:
        """Return the nested basis in which each level has the modes that its tolerance needs."""
        sizes = [found.modes.shape[1], *(found.size_for(eps) for eps in tolerances[1:])]
        return Basis(found.modes, self.inner, sizes)


class Surrogate:
    """Chooses the basis of the reduced levels. A subclass writes :meth:`first`, at least.

    Snapshots are blocks of this group's states, less the model's offset.

    Attributes:
        adapts: Whether to call :meth:`inflate` and :meth:`deflate` in every window.
        shortcut: Whether reduced members may take full-order steps, and be projected afterwards,
            while the basis is so large that this is cheaper. ``None`` leaves it to the filter.
        held_out: How many reduced members also take full-order steps, so that an adapting basis
            is checked on them, and repaired if it fails. ``None`` leaves it to the filter.
        whole_space: Whether :meth:`deflate` learns from all the snapshots of a window that starts
            with no basis.
        lossless: Whether the POD gets every snapshot, and the first basis spans the members. Both
            are dearer, and change results only within the tolerance. ``None`` leaves it to the
            filter.

    Example:
        >>> class Span(da.Surrogate):
        ...     def first(self, members, training):
        ...         return training.basis(training.pod(members, 0.0), [0.0] * training.levels)
        >>> enkf = da.MultilevelEnKF(model, sensors, prior, members=(4, 9), surrogate=Span())
        >>> *_, last = enkf.assimilate(observations)
    """

    adapts = False
    whole_space = False
    shortcut: bool | None = None
    held_out: int | None = 0
    lossless: bool | None = None

    def check(self, model: Dynamics, levels: int) -> None:
        """Raise a ``ValueError`` if this cannot serve ``levels`` reduced levels of ``model``."""

    def tolerances(self, training: Training) -> list[float]:
        """Return the mean squared error that each reduced level may make, finest first."""
        return [2e-3 * training.variance] * training.levels

    def held_out_limits(self, training: Training) -> list[float]:
        """Return each level's largest mean squared error on held-out members, over the variance."""
        relative = self.tolerances(replace(training, variance=1.0, snapshots=1))
        return [min(_HELD_OUT_SLACK * value, _MOST_HELD_OUT_ERROR) for value in relative]

    def first(self, members: Array, training: Training) -> Basis | None:
        """Return the basis to start from, given the members before the first forecast.

        ``None`` stands for the whole space, in which the members take full-order steps.
        """
        raise NotImplementedError

    def inflate(self, basis: Basis, snapshots: Array, training: Training) -> Basis:
        """Enlarge the basis, given some of the window's full-order snapshots."""
        return basis

    def deflate(self, basis: Basis, factor: Array, count: int, training: Training) -> Basis:
        """Choose what the next window inherits.

        ``factor @ factor.T`` is the sum of ``a aᵀ`` over the window's ``count`` reduced snapshots.
        """
        return basis


class FullOrder(Surrogate):
    """No reduction: every level takes full-order steps. This is the paper's reference filter.

    Example:
        >>> exact = da.FullOrder()
        >>> enkf = da.MultilevelEnKF(model, sensors, prior, members=(4, 40), surrogate=exact)
    """

    def first(self, members: Array, training: Training) -> None:
        return None


class AdaptiveBasis(Surrogate):
    r"""The paper's basis, inflated and deflated in every window.

    Its mean squared error is held to :math:`\varepsilon = 2 \varepsilon_r \operatorname{tr} C`,
    half for inflation and half for deflation.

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
        if start is not None and (not isinstance(start, Surrogate) or isinstance(start, FullOrder)):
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
    if sample is None or training.snapshots <= _MANY * math.sqrt(unknowns):
        return False
    return training.pod(sample, tolerance).modes.shape[1] == groups.peers.allreduce(sample.shape[1])


def per_level(tolerance: float | Sequence[float]) -> tuple[float, ...]:
    """Return the tolerances of the reduced levels, which must not fall from fine to coarse."""
    given = np.ravel(np.array(tolerance, dtype=object))
    values = tuple(checks.positive("tolerance", value, or_zero=True) for value in given)
    if not values or any(coarse < fine for fine, coarse in pairwise(values)):
        raise ValueError(f"tolerances go from the finest level to the coarsest, got {tolerance!r}")
    return values


def check_levels(tolerances: Sequence[float], levels: int) -> None:
    """Raise a ``ValueError`` unless there is one tolerance for each reduced level."""
    if len(tolerances) != levels:
        raise ValueError(
            f"members has {levels} reduced level(s) but the surrogate has {len(tolerances)} "
            "tolerance(s): give one for each, finest first"
        )
