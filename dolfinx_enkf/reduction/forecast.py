"""Advance reduced members by the cheapest means that meets their tolerance."""

import functools
import logging
import math
from dataclasses import dataclass

import numpy as np

from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.parallel import Array, Groups, together
from dolfinx_enkf.pde import blocks
from dolfinx_enkf.pde.assembly import LaneForm
from dolfinx_enkf.pde.model import Model
from dolfinx_enkf.reduction.basis import Basis
from dolfinx_enkf.reduction.galerkin import Galerkin, Remainder
from dolfinx_enkf.reduction.quadrature import fit_rule
from dolfinx_enkf.stages import Stopwatch

logger = logging.getLogger("dolfinx_enkf")

PROBES = 16  # members on which an approximation is trained, and as many more to check it
_SHARE = 0.25  # of the level's tolerance that the remainder's approximation may use
_SAMPLE_STEPS = 3
_MOST_ENTITIES = 800
_MOST_ENTRIES = 2**24  # in the least-squares problem for the weights
_LEAST_WORK = 1000  # member-steps below which hyper-reduction does not repay its training


@dataclass(frozen=True)
class ReducedForecast:
    """Advances the members of one reduced level over equally spaced ``times``.

    Attributes:
        model: The full-order model.
        basis: The basis, of which the level uses ``size`` modes.
        offsets: The model's offset at each time.
        tolerance: The level's mean squared error.
        shortcut: Whether full-order steps may stand in when the basis is large.
    """

    model: Dynamics
    basis: Basis
    size: int
    groups: Groups
    times: Array
    offsets: list[Array]
    tolerance: float
    shortcut: bool
    watch: Stopwatch

    def __call__(
        self, start: Array, probes: Array, mean: Array, guide: Array | None
    ) -> tuple[Array, str]:
        """Return the coordinates at every time, and the name of the means used.

        Args:
            start: The coordinates of this group's members.
            probes: Those of a few members, the same on every rank.
            mean: Those of the ensemble mean, as a column.
            guide: Coordinates near the mean's at each time, as rows, if any are known.
        """
        scale = math.sqrt(self.model.comm.allreduce(self.model.size))
        if not self._has_galerkin_model() or (self.shortcut and self.size > 8 * scale):
            return self._full_order(start), "full order"
        assert isinstance(self.model, Model)
        with self.watch("reduced training"):
            if guide is None:
                with together(self.groups.peers):
                    guide = np.nan_to_num(self._project_steps(mean)[:, :, 0])
            galerkin = Galerkin(
                self.model, self.basis, self.size, self.groups, self.times, self.offsets
            )
            error = self._expand(galerkin, guide, probes, mean)
            remainder, means = None, "linear"
            if error > self._budget:
                remainder = self._hyper_reduce(galerkin, probes, error, start.shape[1])
                means = "hyper-reduced"
            if error > self._budget and remainder is None:
                if self.shortcut and self.size > 2.5 * scale:
                    return self._full_order(start), "full order"
                remainder, means = galerkin.exact_remainder(), "exact"
        with self.watch("reduced steps"), together(self.groups.peers):
            path = galerkin.advance(
                start - galerkin.guide[0, :, None], remainder, self._stage_tolerance
            )
            path += galerkin.guide[:, :, None]
            if (failed := ~np.isfinite(path[-1]).all(axis=0)).any():
                path[:, :, failed] = self._project_steps(start[:, failed])
        return path, means

    @property
    def _budget(self) -> float:
        return _SHARE * self.tolerance

    @property
    def _stage_tolerance(self) -> float:
        return 0.25 * math.sqrt(self._budget) / (len(self.times) - 1)

    def _has_galerkin_model(self) -> bool:
        model = self.model
        if not isinstance(model, Model) or not self.size:
            return False
        with together(self.groups.peers):
            reason = model.constraints.why_not_linear(self.times[0], self.times[-1])
        if reason and self.groups.world.rank == 0:
            _say_once(id(model), f"Reduced members take full-order steps, because {reason}.")
        return reason is None

    def _expand(self, galerkin: Galerkin, guide: Array, probes: Array, mean: Array) -> float:
        """Linearise about the guide, and return the error of leaving out the remainder."""
        for attempts_left in (2, 1, 0):
            galerkin.expand_about(guide)
            if galerkin.term is None:
                return 0.0
            path = galerkin.advance(np.hstack([mean, probes[:, :PROBES]]) - guide[0, :, None])
            error = galerkin.error_of(path[:, :, 1:], None)
            # If the ensemble has strayed from the guide by more than its width, follow it.
            strayed = np.sum(path[:, :, 0] ** 2)
            width = np.sum((path[:, :, 1:] - path[:, :, :1]) ** 2) / (path.shape[2] - 1)
            if error <= self._budget or not attempts_left or not np.inf > strayed > width:
                break
            guide = guide + path[:, :, 0]
        return error

    def _hyper_reduce(
        self, galerkin: Galerkin, probes: Array, error: float, members: int
    ) -> Remainder | None:
        """Fit a quadrature rule on some probes, and return it if it holds on the others."""
        term, comm = galerkin.term, self.model.comm
        assert term is not None
        if not (isinstance(term.form, LaneForm) and isinstance(term.tangent, LaneForm)):
            return None
        steps = np.unique(np.linspace(0, galerkin.steps - 1, _SAMPLE_STEPS).round().astype(int))
        most = min(
            _MOST_ENTITIES,
            comm.allreduce(term.form.size) // 6,
            _MOST_ENTRIES // (self.size * PROBES * len(steps)),
        )
        work = self.groups.peers.allreduce(members) * galerkin.steps
        accuracy = 0.25 * self._budget / error
        if most < 32 or work < _LEAST_WORK or probes.shape[1] < 2 * PROBES or accuracy < 1e-10:
            return None
        training, checking = np.hsplit(probes - galerkin.guide[0, :, None], 2)
        test = galerkin.test @ galerkin.inverses[galerkin.steps // 2].T
        remainder = None
        for _ in range(2):  # the second fit learns from better paths, and aims lower
            with together(self.groups.peers), np.errstate(all="ignore"):
                path = galerkin.advance(training, remainder, self._stage_tolerance)
                samples = [term.remainder_by_entity(*galerkin.stage(path, step)) for step in steps]
                joined = [
                    (parts[0][0], np.concatenate([values for _, values in parts], axis=2))
                    for parts in zip(*samples, strict=True)
                ]
                del samples
                rule = None
                if not comm.allreduce(not all(np.isfinite(values).all() for _, values in joined)):
                    rule = fit_rule(joined, test, comm, accuracy, most)
                if rule is not None:
                    remainder = galerkin.sampled_remainder(rule)
                    path = galerkin.advance(checking, remainder, self._stage_tolerance)
            if self.groups.peers.allreduce(rule is None):
                return None
            missed = galerkin.error_of(path, remainder)
            if missed <= self._budget:
                return remainder
            accuracy *= max(0.3 * self._budget / missed, 0.02)
        return None

    def _full_order(self, start: Array) -> Array:
        with self.watch("reduced steps"), together(self.groups.peers):
            return self._project_steps(start)

    def _project_steps(self, start: Array) -> Array:
        """Take full-order steps from reduced members, and return the projections."""
        path = np.empty((len(self.times), *start.shape))
        path[0] = start
        for part in blocks.batches(
            start.shape[1], max(48, 2**20 // max(self._largest_share, 1) // 48 * 48)
        ):
            block = self.offsets[0] + self.basis.modes[:, : self.size] @ start[:, part]
            for step, state in enumerate(self.model.steps(block, self.times), start=1):
                path[step, :, part] = self.basis.project(state - self.offsets[step], self.size)
        return path

    @property
    def _largest_share(self) -> int:
        return int(max(self.model.comm.allgather(self.model.size)))


@functools.cache
def _say_once(_: int, message: str) -> None:
    logger.warning(message)
