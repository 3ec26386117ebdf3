"""The rule by which a surrogate chooses its basis, and what it is given to do so."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from dolfinx_enkf import checks
from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.ensembles.setup import Setup
from dolfinx_enkf.ensembles.state import State
from dolfinx_enkf.levels.defect import MOST_CONTROL_ERROR
from dolfinx_enkf.parallel import Array, Groups
from dolfinx_enkf.pde.kernels.blocks import LANES
from dolfinx_enkf.reduction.bases.basis import Basis
from dolfinx_enkf.reduction.bases.inner import InnerProduct
from dolfinx_enkf.reduction.bases.pod import Decomposition, pod
from dolfinx_enkf.reduction.bases.smoothness import condensed

_CONDENSING_SHARE = 1e-2  # of a tolerance: so little that the size of the basis hardly changes
_HELD_OUT_SLACK = 10.0  # times the tolerance, which a basis meets only on what it was trained on
_SMALL_BASIS_ENTRIES = 2**24  # 128 MB, which a basis may take however few the members are


@dataclass(frozen=True)
class Training:
    """What a surrogate may use to choose a basis.

    Attributes:
        model: The full-order model.
        groups: The ranks.
        inner: The inner product in which a basis must be orthonormal.
        levels: Number of reduced levels.
        variance: Trace of the state's covariance after the last analysis, in that inner product.
        as_published: Whether the filter is the paper's, with none of our additions.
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
        return max(members / 2, _SMALL_BASIS_ENTRIES / self.groups.mesh.allreduce(self.model.size))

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
        columns, dropped = condensed(by_step, inner, groups, _CONDENSING_SHARE * tolerance * count)
        found = pod(columns, inner, groups, tolerance - dropped / count, beyond=beyond, count=count)
        return replace(found, lost=found.lost + dropped / count)

    def basis(self, found: Decomposition, tolerances: Sequence[float]) -> Basis:
        """Return the nested basis in which each level has the modes that its tolerance needs."""
        sizes = [found.modes.shape[1], *(found.size_for(eps) for eps in tolerances[1:])]
        return Basis(found.modes, self.inner, sizes)


class BasisRule:
    """The methods of a :class:`Surrogate` that choose its basis."""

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
        return [min(_HELD_OUT_SLACK * value, MOST_CONTROL_ERROR) for value in relative]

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

    def training_for(self, state: State, setup: Setup) -> Training:
        """Return what the methods above may use, for a state that has been measured."""
        assert state.weights is not None
        return Training(
            setup.model,
            setup.groups,
            state.basis.inner if state.basis else setup.inner_product(state.weights),
            max(len(state.levels) - 1, 1),
            state.variance,
            setup.published,
            weights=state.weights,
            lossless=self.lossless,
        )

    def takes_shortcut(self, setup: Setup) -> bool:
        """Return ``shortcut``, or the filter's choice if that is left open."""
        return not setup.published if self.shortcut is None else self.shortcut

    def members_held_out(self, setup: Setup) -> int:
        """Return ``held_out``, or else as many members as one SIMD vector of the solver takes."""
        given = self.held_out if self.adapts else 0
        default = 0 if setup.published else LANES
        return default if given is None else given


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
