r"""The Galerkin model of a user's form, expanded about a guide trajectory.

With :math:`\delta` the stage's deviation from the guide and :math:`\delta_n` that of the state
before it, each step solves

.. math:: \bar R + S \delta - M \delta_n + \rho(\delta, \delta_n) = 0,

where :math:`\bar R` is the guide's residual, :math:`S` its Jacobian and :math:`\rho` the nonlinear
remainder. The Jacobian may be interpolated in time, and then the remainder holds what that misses.
Nothing is approximated until a caller leaves out or hyper-reduces the remainder.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from dolfinx_enkf.parallel import Array, Groups, Indices, together, total
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.solvers.anderson import Anderson
from dolfinx_enkf.reduction.galerkin.frame import Frame
from dolfinx_enkf.reduction.galerkin.linear_step import Inverse, LinearStep, thinned
from dolfinx_enkf.reduction.galerkin.projected import Expansion, Point, ProjectedTerm
from dolfinx_enkf.reduction.galerkin.spaces import spaces_for

_ITERATIONS = 25  # of a reduced step; a member that needs more takes full-order steps instead
# Projecting a Jacobian is the costliest part of training, so it is done at a few knots in time.
_KNOTS = 3  # the fewest, which give a parabola
_STEPS_PER_KNOT = 6  # the most steps for each knot in a long window
_ORTHONORMAL = 1e-11  # the round-off in a basis's own Gram matrix


@dataclass(frozen=True)
class Remainder:
    """A way to evaluate the remainder: a projected term, and its expansion at each step."""

    term: ProjectedTerm
    expansions: Sequence[Expansion]

    def __call__(self, step: int, point: Point, changes: Sequence[Array]) -> Array:
        """Return what the term has beyond its expansion. The time must be set."""
        expansion = self.expansions[step]
        return self.term(point, changes) - expansion.value - expansion.slope(changes)


class Galerkin:
    """A model on the modes and times of a frame. The groups share out the work of building it.

    Args:
        frame: The modes and times. Its model must have a weak form.
        budget: The mean squared error that the approximations may add to a path.
        guide: The frame's coordinates near the members' mean, with a row for each time.
        mean: Those of a typical member at the start, as a column. By default zero.

    Attributes:
        spaces: The trial and test modes, in whose coordinates paths are given.
        guide: Those coordinates at each time.
        linear: Each step's linear equations. They and the rest are set by :meth:`expand_about`.
        exact: The remainder as integrated over the whole mesh, or ``None`` if the model is linear.
    """

    def __init__(
        self, frame: Frame, budget: float, guide: Array, mean: Array | None = None
    ) -> None:
        assert frame.model.weak_form is not None
        self.problem = problem = frame.model.weak_form.problem
        self.groups = frame.groups
        self.steps = frame.steps
        self.budget = budget
        self.spaces = spaces = spaces_for(frame, guide, mean, budget)
        self.size = spaces.size
        self.guide = spaces.along(guide)
        self._own_steps = frame.groups.share(frame.steps)
        self._inputs = problem.scheme.inputs(frame.step)
        self._ends = problem.scheme.end(frame.step)
        # How far an error of the stage moves the end of its step, beside that of the theta method:
        self._gain = 1.0
        if problem.scheme.levels > 1:
            moved = spaces.measured(np.vstack([x * np.eye(self.size) for x in self._ends[:, 0]]))
            self._gain = float(np.linalg.norm(moved, 2))
        self._rows = np.flatnonzero(spaces.test.any(axis=1))
        self._alone = Groups(frame.model.comm, frame.model.comm)
        self._projections: dict[int, tuple[sparse.csr_array, Array]] = {}
        # A linear model's steps share their matrices:
        self._matrices: tuple[list[Array], Inverse, Array] | None = None
        self.exact: Remainder | None = None
        if problem.autonomous:  # so every group needs the same matrices
            for slot in range(problem.scheme.slots):
                self._projected(slot, self.groups)

    @property
    def interpolates(self) -> bool:
        """Whether the Jacobian is exact at only some of the steps."""
        return len(self._knots) < self.steps

    def deviations(self, coordinates: Array) -> Array:
        """Return the start of a path, given the frame's coordinates of some members."""
        return self.spaces.into(coordinates) - self.guide[0, :, None]

    def coordinates(self, path: Array) -> Array:
        """Return the frame's coordinates at every time of a path, which is overwritten."""
        path += self.guide[:, :, None]
        with np.errstate(all="ignore"):  # a member that is lost stays so
            return self.spaces.back(path)

    def expand_about(self, guide: Array, *, interpolate: bool = False) -> None:
        """Build each step's linear model about ``guide``, which is like :attr:`guide`."""
        self.guide = guide
        self._knots = _knots(self.steps) if interpolate else np.arange(self.steps)
        self._stages = self._stage_of(guide[:-1].T, guide[1:].T).T
        # The guide's rates need not be those that the scheme gives its steps.
        self._defects = self._end(self._stages.T, guide[:-1].T).T - guide[1:]
        self._points = self.spaces.points(self._stages, guide[:-1])
        if self.problem.residual.nonlinear is not None:
            term = self.exact.term if self.exact else self._term(None)
            self.exact = self._expanded(term, self.groups)
        with together(self.groups.peers), np.errstate(all="ignore"):
            mine = [self._linear_step(step) for step in self._own_steps]
        self.linear = self.groups.joined(mine)

    def sampled(self, rule: tuple[Indices, Array]) -> Remainder:
        """Return the remainder as integrated over the weighted entities of ``rule``."""
        return self._expanded(self._term(rule), self._alone)

    def advance(self, start: Array, remainder: Remainder | None = None) -> Array:
        """Return deviations from the guide at every time, from those at the first.

        Args:
            start: A column for each member. One whose stage does not converge becomes NaN.
            remainder: How to evaluate the remainder. ``None`` leaves it out.
        """
        path = np.empty((self.steps + 1, *start.shape))
        path[0] = start
        corrections = [np.zeros((self.size, start.shape[1]))] * 2
        with np.errstate(all="ignore"):
            for step, (old, new) in enumerate(pairwise(path)):
                stage = self.linear[step](old)
                if remainder is not None and start.shape[1]:
                    guess = corrections[1] if step < 2 else 2 * corrections[1] - corrections[0]
                    solved = self._solve(step, remainder, old, stage, stage + guess)
                    corrections = [corrections[1], solved - stage]
                    stage = solved
                new[...] = self._end(stage, old)
                new[self.size :] += self._defects[step, self.size :, None]
        return path

    def stage(self, path: Array, step: int) -> tuple[Point, list[Array]]:
        """Go to a step's stage. Return the guide there, and a path's deviation in each slot."""
        stage = self._stage_of(path[step], path[step + 1])
        return self._go_to(step), self._combined(self._inputs, stage, path[step])

    def error_of(self, path: Array, used: Remainder | None) -> float:
        """Estimate the mean squared error that a path owes to how its remainder was evaluated."""
        exact = self.exact
        assert exact is not None

        def missed(step: int) -> Array:
            stage = self.stage(path, step)
            return exact(step, *stage) - (0.0 if used is None else used(step, *stage))

        return self._error_from(missed, path.shape[2])

    def interpolation_error(self, path: Array) -> float:
        """Estimate the mean squared error that a path owes to the Jacobian's interpolation."""
        exact = self.exact
        assert exact is not None

        def missed(step: int) -> Array:
            point, changes = self.stage(path, step)
            return exact.term.slope(point, changes) - exact.expansions[step].slope(changes)

        return self._error_from(missed, path.shape[2])

    def _error_from(self, missed: Callable[[int], Array], members: int) -> float:
        """Carry what each step's equations missed along the linear model; return the worst."""
        defects = np.empty((len(self._own_steps), self.size, members))
        error = np.zeros((self.guide.shape[1], members))
        worst = 0.0
        with np.errstate(all="ignore"):
            with together(self.groups.peers):
                for defect, step in zip(defects, self._own_steps, strict=True):
                    defect[...] = missed(step)
            for linear, defect in zip(self.linear, self.groups.stack(defects), strict=True):
                error = self._end(linear(error, defect), error)
                felt = self.spaces.measured(error)
                worst = np.maximum(worst, np.vdot(felt, felt) / members)
        return float(np.nan_to_num(worst, nan=np.inf, posinf=np.inf))

    def _combined(self, weights: Array, stage: Array, old: Array) -> list[Array]:
        """Apply some of the scheme's weights to a stage and to the levels before it."""
        terms = [stage, *np.split(old, weights.shape[1] - 1)]
        return [_weighted(row, terms) for row in weights]

    def _end(self, stage: Array, old: Array) -> Array:
        levels = self._combined(self._ends, stage, old)
        return levels[0] if len(levels) == 1 else np.vstack(levels)

    def _stage_of(self, old: Array, new: Array) -> Array:
        return self.problem.scheme.stage(old[: self.size], new[: self.size])

    def _term(self, rule: tuple[Indices, Array] | None) -> ProjectedTerm:
        spaces = self.spaces
        return ProjectedTerm(self.problem, spaces.trial, spaces.test, spaces.tested, rule)

    def _go_to(self, step: int) -> Point:
        self.problem.set_time(self._points[step].time)
        return self._points[step]

    def _expanded(self, term: ProjectedTerm, groups: Groups) -> Remainder:
        """Expand a term at every step, from its derivatives at the knots."""
        steps = groups.share(self.steps)
        modes = groups.share(self.size)
        values = np.empty((len(steps), self.size, 1))
        derivatives = np.empty((len(modes), len(self._knots), len(term.slots), self.size))
        with together(groups.peers), np.errstate(all="ignore"):
            for value, step in zip(values, steps, strict=True):
                value[...] = term.value(self._go_to(step))
            for knot, step in enumerate(self._knots.tolist()):
                derivatives[:, knot] = term.derivatives(self._go_to(step), modes)
        values = groups.stack(values)
        derivatives = np.ascontiguousarray(np.moveaxis(groups.stack(derivatives), 0, -1))
        if self.interpolates:
            derivatives = np.tensordot(_lagrange(self._knots, self.steps), derivatives, axes=1)
        slopes = (dict(zip(term.slots, by_slot, strict=True)) for by_slot in derivatives)
        return Remainder(term, list(map(Expansion, values, slopes)))

    def _linear_step(self, step: int) -> LinearStep:
        residual = self.problem.residual
        spaces = self.spaces
        point = self._go_to(step)
        pairs = zip(residual.linear, point.inputs, strict=False)
        linear = np.sum([matrix() @ x for matrix, x in pairs], axis=0)
        value = total(self.groups.mesh, spaces.test.T @ (linear[:, None] + residual.load()))
        value += spaces.at_rest @ (self._stages[step] - self.guide[step, : self.size])[:, None]
        slopes = [self._projected(slot, self._alone) for slot in range(residual.slots)]
        if self.exact is not None:
            expansion = self.exact.expansions[step]
            value = value + expansion.value
            for slot, slope in expansion.slopes.items():
                slopes[slot] = slopes[slot] + slope
        if self._matrices is None or not all(map(operator.is_, self._matrices[0], slopes)):
            by_stage, *by_levels = (_weighted(column, slopes) for column in self._inputs.T)
            by_stage += spaces.at_rest
            by_levels[0] -= spaces.at_rest
            self._matrices = slopes, Inverse(by_stage), -thinned(np.hstack(by_levels))
        return LinearStep(*self._matrices[1:], -value)

    def _projected(self, slot: int, groups: Groups) -> Array:
        matrix = self.problem.residual.linear[slot]()
        if slot not in self._projections or self._projections[slot][0] is not matrix:
            rows = self._rows[groups.part(len(self._rows))]
            part = matrix[rows]
            test = self.spaces.test[rows]

            def project(columns: Array) -> Array:
                return total(groups.world, test.T @ blocks.multiply(part, columns))

            # On modes that are orthonormal in it, a mass matrix is a multiple of the identity.
            probe = np.random.default_rng(0).standard_normal((self.size, 1))
            image = project(self.spaces.trial[0] @ probe)
            factor = np.vdot(probe, image) / np.vdot(probe, probe)
            plain = np.linalg.norm(image - factor * probe) <= _ORTHONORMAL * np.linalg.norm(image)
            plain = groups.world.bcast(plain)
            projected = factor * np.eye(self.size) if plain else project(self.spaces.trial[0])
            self._projections[slot] = matrix, projected
        return self._projections[slot][1]

    def _solve(self, step: int, remainder: Remainder, old: Array, linear: Array, x: Array) -> Array:
        """Iterate on the remainder. Each member stops as it converges, whatever the others do."""
        point = self._go_to(step)
        round_off = 1e-13 * float(np.linalg.norm(self._stages[step]))
        tolerance = max(0.25 * math.sqrt(self.budget) / (self.steps * self._gain), round_off)
        anderson = Anderson()
        previous = np.zeros(x.shape[1])
        active = np.isfinite(x).all(axis=0)
        for _ in range(_ITERATIONS):
            if not active.any():
                break
            change = x[:, active]
            update = np.zeros(x.shape)
            rest = remainder(step, point, self._combined(self._inputs, change, old[:, active]))
            update[:, active] = change - linear[:, active] + self.linear[step].inverse @ rest
            sizes = np.linalg.norm(update, axis=0)
            rates = np.clip(np.nan_to_num(sizes / previous, nan=0.5, posinf=0.5), 0.01, 0.5)
            enough = np.maximum(tolerance, 1e-13 * np.linalg.norm(x, axis=0))
            active &= np.isfinite(sizes) & (sizes * rates / (1 - rates) > enough)
            x = x - np.where(active, anderson(x, update), update)
            previous = sizes
        x[:, active] = np.nan
        return x


def _weighted(weights: Array, terms: Sequence[Array]) -> Array:
    products = [w * x for w, x in zip(weights, terms, strict=True) if w]
    return functools.reduce(operator.iadd, products) if products else np.zeros(terms[0].shape)


def _knots(steps: int) -> Indices:
    """Return the steps nearest to the Chebyshev points, at which the Jacobian is computed."""
    count = max(_KNOTS, math.ceil(steps / _STEPS_PER_KNOT))
    if steps <= count + 1:
        return np.arange(steps)
    return np.unique(
        np.round((np.polynomial.chebyshev.chebpts1(count) + 1) * (steps - 1) / 2 + 1e-9).astype(int)
    )


def _lagrange(knots: Indices, steps: int) -> Array:
    """Return the weights, by step and knot, of the polynomial through the knots."""
    powers = np.polynomial.chebyshev.chebvander(np.linspace(-1, 1, steps), len(knots) - 1)
    return np.asarray(powers @ np.linalg.inv(powers[knots]))
