r"""The Galerkin model of a user's form, expanded about a guide trajectory.

With :math:`\delta` the coordinates' deviation from the guide, the stage of each step solves

.. math:: \bar R + S \delta - \alpha M \delta_n + \rho(\delta) = 0, \quad \alpha = 1 / (\theta h),

where :math:`\bar R` is the guide's residual, :math:`S` its Jacobian and :math:`\rho` the nonlinear
remainder. Nothing is approximated until a caller leaves out or hyper-reduces the remainder.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from dolfinx_enkf.parallel import Array, Groups, Indices, together, total
from dolfinx_enkf.pde import blocks
from dolfinx_enkf.pde.anderson import Anderson
from dolfinx_enkf.pde.model import Model
from dolfinx_enkf.reduction.basis import Basis
from dolfinx_enkf.reduction.projected import Expansion, Point, ProjectedTerm

_ITERATIONS = 25


@dataclass(frozen=True)
class Remainder:
    """A way to evaluate the remainder: a projected term, and its expansion at each step."""

    term: ProjectedTerm
    expansions: Sequence[Expansion]


class Galerkin:
    """The model on the first ``size`` modes of a basis, over equally spaced ``times``.

    The groups share out the work of building it, by modes and by steps.

    Attributes:
        guide: Coordinates at each time, set by :meth:`expand_about`.
        term: The projected nonlinear term, or ``None`` if the model is linear.
    """

    def __init__(
        self,
        model: Model,
        basis: Basis,
        size: int,
        groups: Groups,
        times: Array,
        offsets: list[Array],
    ) -> None:
        self.model, self.groups, self.size, self.times = model, groups, size, times
        self.steps = len(times) - 1
        self.own_steps = groups.share(self.steps)
        self._offsets, self._step = offsets, (times[-1] - times[0]) / self.steps
        self._alpha = 1 / (model.theta * self._step)
        self._trial, self.test = _trial_and_test(model, basis, size, groups, times[0])
        self._rows = np.flatnonzero(self.test.any(axis=1))
        rows = slice(model.layout.slices[0].stop, None)  # parameters obey p_t = 0
        self._at_rest = total(model.comm, basis.dual[rows, :size].T @ basis.modes[rows, :size])
        self._projections: dict[str, tuple[sparse.csr_array, Array]] = {}
        self.term = None
        if model.problem.residual.nonlinear is not None:
            self.term = ProjectedTerm(model, self._trial, self.test)

    def expand_about(self, guide: Array) -> None:
        """Build each step's linear model about ``guide``, which has a row for each time."""
        self.guide, size = guide, self.size
        self.point = functools.cache(self._point)
        self._expansions: dict[int, Expansion] = {}
        built = np.empty((len(self.own_steps), size, 2 * size + 1))
        with together(self.groups.peers), np.errstate(all="ignore"):
            for out, step in zip(built, self.own_steps, strict=True):
                out[...] = self._linear_step(step)
        built = self.groups.stack(built)
        self.inverses, self._memories, self._drifts = np.split(built, [size, 2 * size], axis=2)

    def advance(
        self, start: Array, remainder: Remainder | None = None, tolerance: float = 0.0
    ) -> Array:
        """Return deviations from the guide at every time, from those at the first.

        Args:
            start: A column for each member.
            remainder: How to evaluate the remainder. ``None`` leaves it out.
            tolerance: The error that a member's stage may have. One that misses it becomes NaN.
        """
        theta = self.model.theta
        path = np.empty((self.steps + 1, *start.shape))
        path[0], corrections = start, [np.zeros(start.shape)] * 2
        with np.errstate(all="ignore"):
            for step, (old, new) in enumerate(pairwise(path)):
                stage = self._memories[step] @ old + self._drifts[step]
                if remainder is not None and start.shape[1]:
                    guess = corrections[1] if step < 2 else 2 * corrections[1] - corrections[0]
                    solved = self._solve(step, remainder, old, stage, stage + guess, tolerance)
                    corrections, stage = [corrections[1], solved - stage], solved
                np.subtract(stage, (1 - theta) * old, out=new)
                new /= theta
        return path

    def stage(self, path: Array, step: int) -> tuple[Point, Array, Array]:
        """Go to a step's stage. Return the guide there, and a path's deviation and its rate."""
        point, theta = self.point(step), self.model.theta
        self.model.problem.set_time(point.time)
        old, new = path[step], path[step + 1]
        return point, (1 - theta) * old + theta * new, (new - old) / self._step

    def error_of(self, path: Array, used: Remainder | None) -> float:
        """Estimate the mean squared error that a path owes to how its remainder was evaluated."""
        assert self.term is not None
        defects = np.empty((len(self.own_steps), *path.shape[1:]))
        with together(self.groups.peers), np.errstate(all="ignore"):
            for defect, step in zip(defects, self.own_steps, strict=True):
                point, change, rate = self.stage(path, step)
                missed = self.term.remainder(point, self._expansions[step], change, rate)
                if used is not None:
                    missed -= used.term.remainder(point, used.expansions[step], change, rate)
                defect[...] = self.inverses[step] @ missed
        error, worst, theta = np.zeros(path.shape[1:]), 0.0, self.model.theta
        with np.errstate(all="ignore"):
            for memory, defect in zip(self._memories, self.groups.stack(defects), strict=True):
                error = (memory @ error + defect - (1 - theta) * error) / theta
                worst = np.maximum(worst, np.vdot(error, error) / error.shape[1])
        return float(np.nan_to_num(worst, nan=np.inf, posinf=np.inf))

    def exact_remainder(self) -> Remainder:
        """Return the remainder as integrated over the whole mesh."""
        assert self.term is not None
        mine = [self._expansions[step] for step in self.own_steps]
        if self.groups.peers.size > 1:
            mine = [one for some in self.groups.peers.allgather(mine) for one in some]
        return Remainder(self.term, mine)

    def sampled_remainder(self, rule: tuple[Indices, Array]) -> Remainder:
        """Return the remainder as integrated over the weighted entities of ``rule``."""
        term, expansions = ProjectedTerm(self.model, self._trial, self.test, rule), []
        for step in range(self.steps):
            self.model.problem.set_time(self.point(step).time)
            expansions.append(term.expand(self.point(step)))
        return Remainder(term, expansions)

    def _point(self, step: int) -> Point:
        model, theta = self.model, self.model.theta
        time = self.times[step] + theta * self._step
        base, rate = self._stage_offset(0 if model.problem.autonomous else step)
        old, new = self.guide[step], self.guide[step + 1]
        stage, speed = (1 - theta) * old + theta * new, (new - old) / self._step
        u, *parameters = (x + modes @ stage for x, modes in zip(base, self._trial, strict=True))
        return Point(time, [u, rate + self._trial[0] @ speed, *parameters])

    @functools.cached_property
    def _stage_offset(self) -> Callable[[int], tuple[list[Array], Array]]:
        model, offsets, times, length = self.model, self._offsets, self.times, self._step

        @functools.lru_cache(maxsize=1)
        def offset(step: int) -> tuple[list[Array], Array]:
            theta, (old, new) = model.theta, offsets[step : step + 2]
            stage = model.constraints.complete(
                (1 - theta) * old + theta * new, times[step] + theta * length
            )
            return [x[:, 0] for x in stage], model.layout.expand((new - old) / length)[0][:, 0]

        return offset

    def _linear_step(self, step: int) -> Array:
        """Return ``S⁻¹``, ``α S⁻¹ M`` and ``-S⁻¹ R̄``, side by side."""
        model, residual, point = self.model, self.model.problem.residual, self.point(step)
        model.problem.set_time(point.time)
        linear = residual.stiffness() @ point.inputs[0] + residual.mass() @ point.inputs[1]
        value = total(model.comm, self.test.T @ (linear[:, None] + residual.load()))
        value += self._at_rest @ (self.guide[step + 1] - self.guide[step])[:, None] / self._step
        stiffness = self._projected("stiffness", residual.stiffness())
        mass = self._projected("mass", residual.mass()) + self._at_rest
        if self.term is not None:
            expansion = self._expansions[step] = self.term.expand(point)
            value, stiffness = value + expansion.value, stiffness + expansion.by_state
            mass = mass if expansion.by_rate is None else mass + expansion.by_rate
        try:
            inverse = np.linalg.inv(stiffness + self._alpha * mass)
        except np.linalg.LinAlgError:  # its members become NaN, and take full-order steps instead
            inverse = np.full(mass.shape, np.nan)
        return np.hstack([inverse, self._alpha * inverse @ mass, -inverse @ value])

    def _projected(self, name: str, matrix: sparse.csr_array) -> Array:
        if name not in self._projections or self._projections[name][0] is not matrix:
            image = blocks.multiply(matrix[self._rows], self._trial[0])
            self._projections[name] = matrix, self.test[self._rows].T @ image
        return total(self.model.comm, self._projections[name][1].copy())

    def _solve(
        self, step: int, remainder: Remainder, old: Array, linear: Array, x: Array, tolerance: float
    ) -> Array:
        """Iterate on the remainder. Each member stops when it has converged, whatever the others do."""
        point, expansion = self.point(step), remainder.expansions[step]
        self.model.problem.set_time(point.time)
        tolerance = max(tolerance, 1e-13 * float(np.linalg.norm(self.guide[step])))
        anderson, previous = Anderson(), np.zeros(x.shape[1])
        active = np.isfinite(x).all(axis=0)
        for _ in range(_ITERATIONS):
            if not active.any():
                break
            change, update = x[:, active], np.zeros(x.shape)
            rest = remainder.term.remainder(
                point, expansion, change, self._alpha * (change - old[:, active])
            )
            update[:, active] = change - linear[:, active] + self.inverses[step] @ rest
            sizes = np.linalg.norm(update, axis=0)
            rates = np.clip(np.nan_to_num(sizes / previous, nan=0.5, posinf=0.5), 0.01, 0.5)
            enough = np.maximum(tolerance, 1e-13 * np.linalg.norm(x, axis=0))
            active &= np.isfinite(sizes) & (sizes * rates / (1 - rates) > enough)
            x, previous = x - np.where(active, anderson(x, update), update), sizes
        x[:, active] = np.nan
        return x


def _trial_and_test(
    model: Model, basis: Basis, size: int, groups: Groups, time: float
) -> tuple[list[Array], Array]:
    """Return the modes with their slaved fields, in each space, and the test modes."""
    modes, layout, constraints = basis.modes[:, :size], model.layout, model.constraints
    if constraints.has_multipliers or constraints.has_slaves:
        # A mode that came from a tiny residual meets the constraints only roughly.
        share = groups.share(size)
        with together(groups.peers):
            mine = model.constrain_changes(modes[:, share.start : share.stop])
            expanded = constraints.complete(mine, time, changes=True)
        trial = [np.ascontiguousarray(groups.gather(x[:, : len(share)])) for x in expanded]
    else:
        trial = [np.ascontiguousarray(x[:, :size]) for x in layout.expand(modes)]
    # Weight the equations so that their time derivatives add up to the basis's inner product.
    model.problem.set_time(time)
    weights = np.zeros((layout.halos[0].size, 1))
    weights[layout.rows[0], 0] = basis.inner.weights[layout.slices[0]] / model.capacities
    return trial, layout.halos[0].forward(weights) * ~model.problem.fixed[:, None] * trial[0]
