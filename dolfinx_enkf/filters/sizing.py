r"""Choose a filter and its sizes for a time budget, from short pilot runs.

With :math:`p` readings, sampling adds about this share to the analysis's squared error:

.. math:: \frac{1 + 2 p v}{N_0} + \frac{p}{N_1}.

The mean of :math:`N_0` full-order members gives :math:`1 / N_0`, and the gain gives the rest. Here
:math:`v` is the variance of the surrogate's error over that of the state. For an EnKF the share is
:math:`(1 + p) / N`. Under a budget it is least when each size is in proportion to the root of its
numerator over its cost, as in multilevel Monte Carlo.
"""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from dolfinx_enkf import checks
from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.errors import DivergenceWarning
from dolfinx_enkf.filters.enkf import EnKF
from dolfinx_enkf.filters.estimate import Estimate
from dolfinx_enkf.filters.filter import Filter
from dolfinx_enkf.filters.multilevel import MultilevelEnKF
from dolfinx_enkf.levels.basis.adaptive import AdaptiveBasis
from dolfinx_enkf.levels.defect import Defect, shares
from dolfinx_enkf.levels.surrogate import Surrogate
from dolfinx_enkf.observations.sensors import Sensors
from dolfinx_enkf.priors.prior import Prior

_PILOT = (16, 128)  # members on each level: enough to time both, and to show the surrogate's error
_WARM_UP = (4, 32)  # enough to compile every kernel that the pilot needs
_FEWEST = 8  # full-order members: fewer cost no less, as the solver pads them to eight
_MARGIN = 1.5  # by which a multilevel filter must win, since the estimate is a rough one
_CHEAPEST = 1e-3  # of a full-order member's cost, below which the timings resolve nothing
_TRAINING = ("POD", "reduced training")  # stages that hardly depend on the number of members


@dataclass(frozen=True)
class Plan:
    """A filter that fits the budget.

    Attributes:
        surrogate: That of a :class:`MultilevelEnKF`, or ``None`` for an :class:`EnKF`.
        members: The size of each level.
        worth: The size of an EnKF with the same expected sampling error.
    """

    surrogate: Surrogate | None
    members: tuple[int, ...]
    worth: float

    def __str__(self) -> str:
        if self.surrogate is None:
            return f"EnKF with members={self.members[0]}"
        return (
            f"MultilevelEnKF with members={self.members} and {type(self.surrogate).__name__}, "
            f"which is worth an EnKF of {self.worth:.0f}"
        )


@dataclass(frozen=True)
class Advice:
    """What :func:`advise` has found. Print it.

    Attributes:
        best: The filter to use.
        others: The other filters that fit the budget.
    """

    best: Plan
    others: tuple[Plan, ...]

    def __str__(self) -> str:
        lines = [f"Use {self.best}."]
        if self.best.surrogate is None:
            lines.append(
                "No surrogate clearly repays its cost, so a plain EnKF is the better choice."
            )
        return "\n".join([*lines, *(f"In the same time: {plan}." for plan in self.others)])


@dataclass(frozen=True)
class Costs:
    """What a two-level filter needs for the whole record, and how good its surrogate is.

    Attributes:
        fixed: The seconds that do not depend on the sizes.
        full: Those of one full-order member.
        cheap: Those of one member on the second level, or one control member.
        variance: That of the surrogate's error, over that of the state.
    """

    fixed: float
    full: float
    cheap: float
    variance: float

    def sizes(self, seconds: float, readings: float) -> tuple[tuple[int, int], float] | None:
        """Return the best sizes and their worth, or ``None`` if the time is too short for any."""
        numerators = np.array([1 + 2 * readings * self.variance, readings])
        costs = np.array([self.full + self.cheap, self.cheap])
        left = seconds - self.fixed
        sizes = np.sqrt(numerators / costs)
        first = int(np.clip(left * sizes[0] / (sizes @ costs), _FEWEST, checks.MAX_MEMBERS))
        second = min(int((left - first * costs[0]) / costs[1]), checks.MAX_MEMBERS)
        if second < first:
            return None
        return (first, second), float((1 + readings) / np.sum(numerators / [first, second]))


def advise(
    model: Dynamics,
    sensors: Sensors,
    prior: Prior,
    observations: Collection[tuple[float, Any]],
    *,
    seconds: float,
    surrogates: Sequence[Surrogate] | None = None,
    windows: int = 4,
    start: float | None = None,
    **options: Any,
) -> Advice:
    """Time an EnKF and some two-level filters on the first windows, and choose among them.

    Call it on all the ranks that the run will have. They all get the same advice.

    Args:
        model: The model.
        sensors: What is observed.
        prior: The distribution of the initial state.
        observations: The whole record, as a list or from :func:`read_observations`.
        seconds: The wall time that the whole record may take.
        surrogates: The cheap levels to compare. By default an :class:`AdaptiveBasis` alone.
        windows: How many observations the pilot runs assimilate. The others are taken to cost what
            the last of these does.
        start: As for :meth:`Filter.assimilate`.
        options: Any other arguments of :class:`Filter` that the run will have.

    Raises:
        ValueError: If the time is too short even for an EnKF of two members.
    """
    seconds = checks.positive("seconds", seconds)
    if not isinstance(observations, Collection) or len(observations) < 2:
        raise ValueError("observations must be a list of two or more, or from read_observations")
    if chosen := options.keys() & {"members", "surrogate"}:
        raise ValueError(f"advise chooses {min(chosen)}: give it only `surrogates` to compare")
    pilot = _Pilot(observations, checks.whole("windows", windows, 2), start)
    surrogates = [AdaptiveBasis()] if surrogates is None else checks.listed(surrogates)

    if any(getattr(one, "below", None) for one in surrogates):
        raise ValueError("advise compares filters of two levels, so a surrogate can have no below=")

    def build(surrogate: Surrogate | None, sizes: tuple[int, int]) -> Filter:
        if surrogate is None:
            return EnKF(model, sensors, prior, members=sizes[0], **options)
        return MultilevelEnKF(model, sensors, prior, members=sizes, surrogate=surrogate, **options)

    for small in [build(surrogate, _WARM_UP) for surrogate in (None, *surrogates)]:
        pilot.run(small, windows=2)
    enkf = build(None, _PILOT)
    estimates = pilot.run(enkf)
    full = pilot.total(enkf, [one.seconds for one in estimates]) / _PILOT[0]
    if seconds < 2 * full:
        raise ValueError(f"each member takes {full:.2g} s, so {seconds:g} s is too short a time")
    size = min(int(seconds / full), checks.MAX_MEMBERS)
    readings = max(np.mean([np.isfinite(one.innovation).sum() for one in estimates]), 1.0)

    plans = [Plan(None, (size,), size)]
    for surrogate in surrogates:
        if found := pilot.costs(build(surrogate, _PILOT), full).sizes(seconds, float(readings)):
            plans.append(Plan(surrogate, *found))
    best = max(plans, key=lambda plan: plan.worth * (_MARGIN if plan.surrogate is None else 1))
    return Advice(best, tuple(plan for plan in plans if plan is not best))


@dataclass(frozen=True)
class _Pilot:
    """Runs filters on the start of a record."""

    observations: Collection[tuple[float, Any]]
    windows: int
    start: float | None

    def run(self, enkf: Filter, windows: int | None = None) -> list[Estimate]:
        estimates = enkf.assimilate(self.observations, start=self.start)
        with warnings.catch_warnings(action="ignore", category=DivergenceWarning):
            return list(islice(estimates, windows or self.windows))

    def total(self, enkf: Filter, seconds: Sequence[float]) -> float:
        """Carry the first windows' seconds on to the end of the record, by the first rank's."""
        rest = len(self.observations) - len(seconds)
        return float(enkf.comm.bcast(sum(seconds) + rest * seconds[-1]))

    def costs(self, enkf: Filter, full: float) -> Costs:
        estimates = self.run(enkf)
        training = [sum(one.stage_seconds[stage] for stage in _TRAINING) for one in estimates]
        fixed = self.total(enkf, training) + enkf.prediction.held_out * full
        rest = self.total(enkf, [one.seconds for one in estimates]) - fixed - _PILOT[0] * full
        variance = np.mean([_error_variance(enkf, one) for one in estimates[1:]])
        return Costs(fixed, full, max(rest / sum(_PILOT), _CHEAPEST * full), float(variance))


def _error_variance(enkf: Filter, estimate: Estimate) -> float:
    """Return the variance of the surrogate's error after an analysis, over that of the state."""
    level = estimate.kept().levels[0]
    setup = enkf.setup
    assert level.control is not None
    defect = Defect(setup, level.principal, level.control)
    variances = setup.spread(estimate.kept().levels).l2
    state = setup.is_kind("state") & (variances > 0)
    share = shares(defect.variance.l2, variances)[state].max(initial=0.0)
    if (
        enkf.prediction.held_out and estimate.spread
    ):  # the basis has learnt from the control members
        share = max(share, (estimate.surrogate_error / estimate.spread) ** 2)
    return float(share)
