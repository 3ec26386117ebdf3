"""The check that wraps any cheap level, on members that the level has not learnt from.

A level that learns is tried on a few ancillary members, which also take full-order steps. If it
fails, it learns from more members, and if that does not help, the filter does without it.

A fixed level has learnt from no member, so the control members show its error at no cost. It
cannot be repaired. While the sensors can tell it from the model, it is kept out of the gain.

Control members restart in each window, but ancillary members gather the error of all windows. So
the check also follows copies of the principal members that never restart. If they stray from the
control members, these no longer stand for the ancillary ones, and the user is warned.
"""

import logging
import math
from collections import ChainMap
from collections.abc import Callable, MutableMapping
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_enkf import checks
from dolfinx_enkf.ensembles.ensemble import Ensemble, Level, Levels
from dolfinx_enkf.ensembles.memory import OwnState
from dolfinx_enkf.ensembles.setup import Setup
from dolfinx_enkf.ensembles.state import State
from dolfinx_enkf.levels.defect import (
    MOST_CONTROL_ERROR,
    Defect,
    reading_error,
    shares,
    variance_of,
)
from dolfinx_enkf.levels.forecast import Learner, LevelForecast, Rehearsal
from dolfinx_enkf.levels.recovery import lost_members
from dolfinx_enkf.levels.segment import Report
from dolfinx_enkf.levels.snapshots import FullOrderRun
from dolfinx_enkf.observations.noise import Noise
from dolfinx_enkf.parallel import Array

logger = logging.getLogger("dolfinx_enkf")

_HELD_OUT = "held out"  # the label of those members' noise
# Shares of the ancillary members that each repair trains on. More would cost half of all steps.
_REPAIR_SHARES = (1 / 16, 1 / 4)
_REPAIRABLE_EXCESS = 30.0  # times the allowed error: those repairs do not remove more than this
_MOST_HELD_OUT_CHI2 = 0.1  # per reading: as if the innovations were 5% larger than expected
_MOST_CONTROL_CHI2 = 1.0  # per reading: beyond it a telescoping sum can give any gain at all
_LONGEST_WAIT = 7  # segments between two tries of a level that keeps failing
_FAILURES_TO_WARN_OF = 3  # in a row; the first few are usual after a rough prior


@dataclass(frozen=True)
class BackOff(OwnState):
    """Spaces out the tries of a level that keeps failing, as each costs time.

    Attributes:
        failures: The tries that have failed in a row.
        waiting: The segments to let pass before the next try.
    """

    failures: int = 0
    waiting: int = 0

    def failed(self) -> "BackOff":
        """Note a failure. The first costs no wait, and each further one doubles it."""
        wait = min(2 ** min(self.failures, _LONGEST_WAIT) - 1, _LONGEST_WAIT)
        return BackOff(self.failures + 1, wait)


@dataclass(frozen=True)
class LevelWarnings(OwnState):
    """Which of the check's warnings a run has given. Each is given once."""

    readings: bool = False
    error: bool = False
    gathered: bool = False


class Checked(LevelForecast):
    """Any forecast of the cheap levels, with the check around it."""

    def __init__(self, cheap: LevelForecast) -> None:
        super().__init__(cheap.state, cheap.segment)
        self._cheap = cheap
        self._memory = ChainMap({}, dict(cheap.state.memory))  # its first map holds the changes
        self._gathered: Ensemble | None = None

    def inflate(self, principal: FullOrderRun) -> None:
        if (learner := self._cheap.learner) is None:
            self._cheap.inflate(principal)
            return
        back_off = BackOff.recall(self._memory)
        if back_off.waiting:
            back_off = replace(back_off, waiting=back_off.waiting - 1)
        elif learner.prepare() and _learns_enough(learner, principal):
            BackOff().keep(self._memory)
            return
        elif (back_off := back_off.failed()).failures == _FAILURES_TO_WARN_OF:
            _say(
                self.segment.setup,
                "No basis has been both small and accurate so far, so the reduced levels run "
                "without one, which saves no time. The filter will try again now and then. An EnKF "
                "or a CoarseMesh may be faster.",
            )
        back_off.keep(self._memory)
        self._cheap = learner.abandoned()

    def advance(self, principal: FullOrderRun) -> list[Level]:
        segment, gathered = self.segment, self.state.gathered_error
        checked = not (segment.depth or segment.free_run or segment.setup.published)
        follows = (
            checked and self._cheap.is_fixed and not LevelWarnings.recall(self._memory).gathered
        )
        if follows and gathered is not None:
            self._cheap.copies = self.state.levels[0].principal + gathered
        levels = self._cheap.advance(principal)
        if follows and _has_cheap_control(levels[0]):
            self._follow(levels[0])
        return levels

    def deflate(self, levels: list[Level]) -> State:
        state = self._cheap.deflate(levels)
        state = replace(state, memory={**state.memory, **self._memory.maps[0]})
        return state if self.segment.depth else replace(state, gathered_error=self._gathered)

    def _follow(self, finest: Level) -> None:
        """Keep the error of the copies that never restart, and compare them with the control."""
        setup = self.segment.setup
        assert finest.control is not None
        control = finest.control
        copies = self._cheap.copies or control
        lost = [lost_members(one, setup.model).any() for one in (finest.principal, control, copies)]
        if setup.groups.peers.allreduce(any(lost)):
            return
        error = copies.with_states(copies.lift(copies.values) - finest.principal.values)
        self._gathered = error.with_values(error.anomalies)
        if copies is control:
            return
        defect = Defect(setup, control, copies)
        name, share = _worst_part(setup, defect, finest.principal, ("state", "constant", "field"))
        if share > MOST_CONTROL_ERROR:
            _warn_once(
                setup,
                self._memory,
                "gathered",
                f"By time {checks.time_text(self.segment.times[-1])} the surrogate's errors in "
                f"{name!r} have added up to {math.sqrt(share):.2g} times its spread, so that "
                "spread is not to be trusted. Check that the cheap model has the same equations "
                "and coefficients, or use a finer one.",
            )


def _learns_enough(learner: Learner, principal: FullOrderRun) -> bool:
    """Train a level until it serves the held-out members, and tell whether it came to that."""
    segment, state = learner.segment, learner.state
    setup, report = segment.setup, segment.report
    ancillary = state.levels[1].principal
    order = segment.shuffled(ancillary.size)
    tried, others = np.split(order, [min(learner.held_out, ancillary.size // 2)])
    start = ancillary.chosen(tried)
    place = principal.take_along(_HELD_OUT, start)
    # A few members must show what all will need, so their errors count as many times over.
    learner.learn(principal, min(principal.members / ancillary.size, 1.0) * state.variance)
    end, exact = principal.ends[0], principal.ends[place]
    healthy = ~lost_members(exact, setup.model)
    variances = variance_of(setup, end.values[:, ~lost_members(end, setup.model)])
    assert state.weights is not None
    variance = min(state.variance, setup.weighted_trace(variances, state.weights))

    def judged(one: Rehearsal) -> tuple[float, Defect]:
        """Return the largest ratio of an error to what is allowed, in any part or the readings."""
        defect = Defect(setup, exact, one.end, healthy)
        excess = float(shares(defect.mean_square.inner, one.limit * variances.inner).max())
        if excess <= 1:
            excess = max(excess, _held_out_chi2(learner, exact, one, healthy) / _MOST_HELD_OUT_CHI2)
        return excess, defect

    for share in (*_REPAIR_SHARES, None):
        nearest = learner.nearest(exact)
        if nearest is None or judged(nearest)[0] > (_REPAIRABLE_EXCESS if share else 1.0):
            break
        if not (verdicts := [judged(one) for one in learner.rehearse(_HELD_OUT, start)]):
            break
        excess = max(excess for excess, _ in verdicts)
        if excess <= 1:
            report.error = max(report.error, verdicts[0][1].size)
            return True
        if share is None or excess > _REPAIRABLE_EXCESS or not len(others):
            break
        del nearest, verdicts  # they hold the basis, which is about to be copied
        extra, others = np.split(others, [math.ceil(share * len(others))])
        learner.learn(FullOrderRun(segment, ancillary.chosen(extra), "training"), share * variance)
        report.repairs += (f"trained the basis on {len(extra)} more members",)
    return False


def _held_out_chi2(learner: Learner, exact: Ensemble, one: Rehearsal, healthy: np.ndarray) -> float:
    """Return the held-out members' :func:`reading_error`, or zero if it cannot be known."""
    segment = learner.segment
    setup, sensors = segment.setup, segment.observation.sensors
    peers = setup.groups.peers
    with setup.watch("reduced training"):
        if segment.depth or (many := one.preview()) is None or peers.allreduce(not healthy.all()):
            return 0.0
        if peers.allreduce(not np.isfinite(many.values).all()):
            return np.inf
        seen = [setup.observe(e, segment.times[-1], sensors, False) for e in (exact, one.end, many)]
        defined = np.isfinite(np.sum([e.mean_reading[:, 0] for e in seen], axis=0))
        if not defined.any():
            return 0.0
        exact, cheap, many = (e.reading_only(defined) for e in seen)
        return reading_error(exact, cheap, many, sensors.noise.subset(defined))


def check_control(setup: Setup, state: State, report: Report) -> State:
    """Report the control members' error, and warn if it is larger than the members' spread."""
    finest = state.levels[0]
    if finest.control is None or not _has_cheap_control(finest):
        return state
    defect = Defect(setup, finest.principal, finest.control)
    report.error = max(report.error, defect.size)
    if LevelWarnings.recall(state.memory).error:
        return state
    name, share = _worst_part(setup, defect, finest.principal, ("state",))
    if share <= 1:
        return state
    memory = dict(state.memory)
    _warn_once(
        setup,
        memory,
        "error",
        f"At time {checks.time_text(state.time)} the surrogate's error in "
        f"{name!r} is {math.sqrt(share):.2g} times the members' "
        "spread, so the cheap levels do harm and the estimate is not to be trusted. Use a finer "
        "CoarseMesh with the same equations, AdaptiveBasis(held_out=8), or an EnKF.",
    )
    return replace(state, memory=memory)


def is_trusted(
    setup: Setup, levels: Levels, noise: Noise, time: float, memory: dict[str, Array]
) -> bool:
    """Tell whether observed cheap levels may shape the gain, by their control members."""
    finest = levels[0]
    if finest.control is None or not _has_cheap_control(finest):
        return True
    error = reading_error(finest.principal, finest.control, levels[1].principal, noise)
    if not (trusted := error <= _MOST_CONTROL_CHI2):
        _warn_once(
            setup,
            memory,
            "readings",
            f"At time {checks.time_text(time)} the surrogate's error in the readings is "
            f"{np.sqrt(error / _MOST_CONTROL_CHI2):.2g} times what the analysis can bear. While "
            "that lasts, the gain comes from the principal members alone.",
        )
    return trusted


def updated_error(
    gathered: Ensemble,
    principal: Ensemble,
    read: Callable[[Ensemble], Ensemble],
    noise: Noise,
    apply_gain: Callable[[Ensemble, Array], Ensemble],
) -> Ensemble | None:
    """Return the gathered error after an analysis, which corrects what the sensors see of it.

    Args:
        gathered: The error in the forecast.
        principal: The forecast's principal members.
        read: Gives members the readings that the analysis has used.
        noise: Those readings' errors.
        apply_gain: Moves members by the gain times their whitened misfits.
    """
    seen = read(principal).reading_anomalies - read(principal + gathered).reading_anomalies
    if principal.groups.peers.allreduce(not np.isfinite(seen).all()):
        return None
    return apply_gain(gathered, noise.whiten(seen))


def _has_cheap_control(level: Level) -> bool:
    return level.control is not None and level.control is not level.principal


def _worst_part(
    setup: Setup, defect: Defect, principal: Ensemble, kinds: tuple[str, ...]
) -> tuple[str, float]:
    """Return the part with the largest ratio of a defect's variance to the members', and that."""
    with np.errstate(all="ignore"):
        variances = variance_of(setup, principal.lift(principal.values))
    ratios = np.where(setup.is_kind(*kinds), shares(defect.variance.l2, variances.l2), 0.0)
    return setup.model.parts[int(ratios.argmax())].name, float(ratios.max())


def _warn_once(setup: Setup, memory: MutableMapping[str, Array], which: str, message: str) -> None:
    given = LevelWarnings.recall(memory)
    if not getattr(given, which):
        replace(given, **{which: True}).keep(memory)
        _say(setup, message)


def _say(setup: Setup, message: str) -> None:
    if setup.groups.world.rank == 0:
        logger.warning("%s", message)
