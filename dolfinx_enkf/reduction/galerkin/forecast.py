"""Advance reduced members by the cheapest means that meets their tolerance."""

import logging
import math
import weakref
from dataclasses import dataclass

import numpy as np

from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.parallel import Array, together
from dolfinx_enkf.pde.model import Model
from dolfinx_enkf.pde.stepping.schedule import Schedule
from dolfinx_enkf.reduction.galerkin.equations import Galerkin, Remainder
from dolfinx_enkf.reduction.galerkin.frame import Frame
from dolfinx_enkf.reduction.galerkin.hyper import hyper_reduce
from dolfinx_enkf.reduction.galerkin.spaces import stage_inputs
from dolfinx_enkf.stages import Stopwatch

logger = logging.getLogger("dolfinx_enkf")
_TOLD: weakref.WeakSet[Dynamics] = weakref.WeakSet()
_AUDITS: weakref.WeakKeyDictionary[Dynamics, Schedule] = weakref.WeakKeyDictionary()
_AUDIT_PERIOD = 128  # reduced forecasts between two audits of the fast path

PROBES = 16  # members on which an approximation is trained, and as many more to check it
_SHARE = 0.25  # of the level's tolerance that the Galerkin model's approximations may use
_LEAST_WORK = 1000  # member-steps below which hyper-reduction does not repay its training
# Both are sizes of the basis, over the root of the number of unknowns.
_MOST_EXACT_MODES = 2.5  # above it, full-order steps are cheaper than the exact remainder
_MOST_LINEAR_MODES = 8.0  # above it, they are cheaper than even the linear model


@dataclass(frozen=True)
class ReducedModel:
    """A way to advance coordinates through a frame's times.

    Attributes:
        frame: The level's space and times.
        galerkin: The projected equations, or ``None`` for full-order steps that are projected.
        remainder: How the Galerkin model evaluates its remainder. ``None`` leaves it out.
        method: The name of this choice.
        watch: Times the stages.
        too_large: Whether it takes full-order steps only because the basis is so large.
    """

    frame: Frame
    galerkin: Galerkin | None
    remainder: Remainder | None
    method: str
    watch: Stopwatch
    too_large: bool = False

    def advance(self, start: Array, control: tuple[int, Array] | None = None) -> Array:
        """Return the coordinates by time, mode and member.

        Args:
            start: The coordinates of this group's members.
            control: If the last columns of ``start`` are control members, how many, and probes of
                them. They may lie far from the others, so they get a check of their own.
        """
        frame = self.frame
        galerkin = self.galerkin
        apart = 0
        with self.watch("reduced training"), frame.stepping():
            if galerkin and control and not _serves(galerkin, self.remainder, control[1]):
                apart = control[0]
        with self.watch("reduced steps"), together(frame.groups.peers), frame.stepping():
            if galerkin is None:
                return frame.full_order_path(start)
            near, far = np.hsplit(galerkin.deviations(start), [start.shape[1] - apart])
            path = galerkin.advance(near, self.remainder)
            if apart:
                path = np.concatenate([path, galerkin.advance(far, galerkin.exact)], axis=2)
            path = galerkin.coordinates(path)
            if (failed := ~np.isfinite(path[-1]).all(axis=0)).any():
                path[:, :, failed] = frame.full_order_path(start[:, failed])
        return path


@dataclass(frozen=True)
class ReducedForecast:
    """Chooses how to advance the members of one reduced level.

    Attributes:
        frame: The level's space and times.
        tolerance: The level's mean squared error.
        shortcut: Whether full-order steps may stand in when the basis is large.
        watch: Times the stages.
    """

    frame: Frame
    tolerance: float
    shortcut: bool
    watch: Stopwatch

    def trained(
        self, probes: Array, mean: Array, guide: Array | None, members: int
    ) -> ReducedModel:
        """Return the cheapest model that meets the tolerance.

        Args:
            probes: The coordinates of a few members, the same on every rank.
            mean: Those of the ensemble mean, as a column.
            guide: Coordinates near the mean's at each time, as rows, if any are known.
            members: How many members it is to advance, in all groups.
        """
        with self.watch("reduced training"), self.frame.stepping():
            if not self._has_galerkin_model():
                return ReducedModel(self.frame, None, None, "full order", self.watch)
            choice = self._choose(probes, mean, guide, members * self.frame.steps)
        return ReducedModel(self.frame, *choice, self.watch, too_large=choice[0] is None)

    def _choose(
        self, probes: Array, mean: Array, guide: Array | None, work: int
    ) -> tuple[Galerkin | None, Remainder | None, str]:
        """Return the Galerkin model, how it is to evaluate its remainder, and the name of that."""
        if self._worth_a_shortcut(_MOST_LINEAR_MODES):
            return None, None, "full order"
        if guide is None or _has_strayed(mean, probes, guide[0, :, None]):
            with together(self.frame.groups.peers):
                guide = np.nan_to_num(self.frame.full_order_path(mean)[:, :, 0])
        self._audit(guide)
        galerkin = Galerkin(self.frame, _SHARE * self.tolerance, guide, mean)
        error = _expand(galerkin, probes[:, :PROBES], mean)
        if error <= galerkin.budget:
            return galerkin, None, "linear"
        if work >= _LEAST_WORK and probes.shape[1] == 2 * PROBES:
            training, checking = np.hsplit(galerkin.deviations(probes), 2)
            if (remainder := hyper_reduce(galerkin, training, checking, error)) is not None:
                return galerkin, remainder, "hyper-reduced"
        if self._worth_a_shortcut(_MOST_EXACT_MODES):
            return None, None, "full order"
        return galerkin, galerkin.exact, "exact"

    def _audit(self, guide: Array) -> None:
        """Check the fast path on the guide now and then, and keep all groups on the same path.

        The first check also compiles the tangent, which may fail on some ranks alone.
        """
        frame = self.frame
        model = self.frame.model
        assert model.weak_form is not None
        problem = model.weak_form.problem
        if frame.groups.world.allreduce(_AUDITS.setdefault(model, Schedule(_AUDIT_PERIOD)).due()):
            old, new = (frame.offsets[k] + frame.modes @ guide[k, :, None] for k in (0, 1))
            with together(frame.groups.peers):
                inputs = stage_inputs(frame, 0, old, new)
                slots = problem.scheme.slots
                pairs = zip(problem.layout.parameters, inputs[slots:], strict=True)
                inputs[slots:] = (parameter.physical(x) for parameter, x in pairs)
                problem.set_time(frame.stage_time(0))
                problem.residual.verify(inputs, 0, tangent=True)
        model.agree_on_method(frame.groups.world)

    def _worth_a_shortcut(self, factor: float) -> bool:
        unknowns = self.frame.model.comm.allreduce(self.frame.model.size)
        return self.shortcut and self.frame.size > factor * math.sqrt(unknowns)

    def _has_galerkin_model(self) -> bool:
        model = self.frame.model
        groups = self.frame.groups
        if model.weak_form is None or not self.frame.size:
            return False
        with together(groups.peers):
            reason = _why_no_galerkin_model(self.frame)
        if reason and groups.world.rank == 0 and model not in _TOLD:
            _TOLD.add(model)
            logger.warning("Reduced members take full-order steps, because %s.", reason)
        return reason is None


def _why_no_galerkin_model(frame: Frame) -> str | None:
    """Say why a projection of the form would not follow the model's own steps, if so."""
    model = frame.model
    times = frame.times
    assert model.weak_form is not None
    if getattr(model.steps, "__func__", None) is not Model.steps:
        return "the model overrides Model.steps, which a projection of its form cannot follow"
    lengths = np.diff(times)
    if np.ptp(lengths) > 1e-9 * lengths[0] + 4 * math.ulp(np.abs(times).max()):
        return "the model's steps differ in length"
    return model.weak_form.constraints.why_not_reducible(*frame.all_times)


def _has_strayed(mean: Array, probes: Array, guide: Array) -> bool:
    """Tell whether an ensemble's mean is further from a guide than its members are from it."""
    return bool(np.sum((mean - guide) ** 2) > np.sum((probes - mean) ** 2) / probes.shape[1])


def _serves(galerkin: Galerkin, remainder: Remainder | None, probes: Array) -> bool:
    """Tell whether a way to evaluate the remainder is accurate enough for some more members."""
    if remainder is galerkin.exact:
        return True
    with together(galerkin.groups.peers):
        path = galerkin.advance(galerkin.deviations(probes), remainder)
    return galerkin.error_of(path, remainder) <= galerkin.budget


def _expand(galerkin: Galerkin, probes: Array, mean: Array) -> float:
    """Linearise about the guide, and return the error of leaving out the remainder."""
    guide = galerkin.guide
    moves_left = 2
    interpolate = True
    while True:
        galerkin.expand_about(guide, interpolate=interpolate)
        if galerkin.exact is None:
            return 0.0
        paths = galerkin.advance(galerkin.deviations(np.hstack([mean, probes])))
        centre = paths[:, :, :1]
        path = paths[:, :, 1:]
        error = galerkin.error_of(path, None)
        if error <= galerkin.budget:
            return error
        with np.errstate(all="ignore"):
            strayed = np.sum(galerkin.spaces.measured(centre) ** 2)
            width = np.sum(galerkin.spaces.measured(path - centre) ** 2) / path.shape[2]
        if moves_left and np.inf > strayed > width:  # the ensemble has left the guide: follow it
            guide = guide + centre[:, :, 0]
            moves_left = moves_left - 1
        elif galerkin.interpolates and galerkin.interpolation_error(path) >= max(
            0.25 * galerkin.budget, 0.01 * error
        ):
            interpolate = False
        else:
            return error
