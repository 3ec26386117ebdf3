r"""The Galerkin model of a user's form, expanded about a guide trajectory.

With :math:`\delta` the coordinates' deviation from the guide, the stage of each step solves

.. math:: \bar R + S \delta - \alpha M \delta_n + \rho(\delta) = 0, \quad \alpha = 1 / (\theta h),

where :math:`\bar R` is the guide's residual, :math:`S` its Jacobian and :math:`\rho` the nonlinear
remainder. The Jacobian may be interpolated in time, and then the remainder holds what that misses.
Nothing is approximated until a caller leaves out or hyper-reduces the remainder.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from dolfinx_enkf.parallel import Array, Groups, Indices, together, total
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.model import Model
from dolfinx_enkf.pde.solvers.anderson import Anderson
from dolfinx_enkf.reduction.galerkin.frame import Frame
from dolfinx_enkf.reduction.galerkin.projected import Expansion, Point, ProjectedTerm

_ITERATIONS = 25
_KNOTS = 3  # Jacobians to interpolate ...
_STEPS_PER_KNOT = 6  # ... or one for so many steps, if that is more


@dataclass(frozen=True)
class Remainder:
    """A way to evaluate the remainder: a projected term, and its expansion at each step."""

    term: ProjectedTerm
    expansions: Sequence[Expansion]

    def __call__(self, step: int, point: Point, change: Array, rate: Array) -> Array:
        """Return what the term has beyond its expansion. The time must be set."""
        expansion = self.expansions[step]
        return self.term(point, change, rate) - expansion.value - expansion.slope(change, rate)


class Galerkin:
    """A model on the modes and times of a frame. The groups share out the work of building it.

    Args:
        frame: The modes and times. Its model must be a :class:`~dolfinx_enkf.Model`.
        budget: The mean squared error that the approximations may add to a path.
        mean: The coordinates of a typical member, as a column. By default zero.

    Attributes:
        test: The test modes.
        guide: Coordinates at each time. It and the rest are set by :meth:`expand_about`.
        inverses: ``S⁻¹`` at each step.
        exact: The remainder as integrated over the whole mesh, or ``None`` if the model is linear.
    """

    def __init__(self, frame: Frame, budget: float, mean: Array | None = None) -> None:
        model = frame.model
        basis = frame.basis
        size = frame.size
        assert isinstance(model, Model)
        self.model = model
        self.groups = frame.groups
        self.size = size
        self.steps = frame.steps
        self.budget = budget
        self._own_steps = frame.groups.share(frame.steps)
        self._step = (frame.times[-1] - frame.times[0]) / self.steps
        self._scheme = model.scheme
        self._alpha = self._scheme.rate(self._step)
        self._trial, self.test = _trial_and_test(model, frame, mean)
        with together(self.groups.peers):
            self._origins = _origins(model, frame)
        self._rows = np.flatnonzero(self.test.any(axis=1))
        rows = slice(model.layout.slices[0].stop, None)  # parameters obey p_t = 0
        self._at_rest = total(model.comm, basis.dual[rows, :size].T @ basis.modes[rows, :size])
        self._alone = Groups(model.comm, model.comm)
        self._projections: dict[str, tuple[sparse.csr_array, Array]] = {}
        self._inverted: tuple[Array, Array, Array] | None = None  # a linear model's steps share it
        self.exact: Remainder | None = None
        if model.problem.autonomous:  # so every group needs the same matrices
            self._projected("stiffness", model.problem.residual.stiffness(), self.groups)
            self._projected("mass", model.problem.residual.mass(), self.groups)

    @property
    def interpolates(self) -> bool:
        """Whether the Jacobian is exact at only some of the steps."""
        return len(self._knots) < self.steps

    def expand_about(self, guide: Array, *, interpolate: bool = False) -> None:
        """Build each step's linear model about ``guide``, which has a row for each time."""
        self.guide, size = guide, self.size
        self._knots = _knots(self.steps) if interpolate else np.arange(self.steps)
        self._points = self._lifted(guide)
        if self.model.problem.residual.nonlinear is not None:
            term = self.exact.term if self.exact else self._term(None)
            self.exact = self._expanded(term, self.groups)
        built = np.empty((len(self._own_steps), size, 2 * size + 1))
        with together(self.groups.peers), np.errstate(all="ignore"):
            for out, step in zip(built, self._own_steps, strict=True):
                out[...] = self._linear_step(step)
        built = self.groups.stack(built)
        self.inverses, self._memories, self._drifts = np.split(built, [size, 2 * size], axis=2)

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
        corrections = [np.zeros(start.shape)] * 2
        with np.errstate(all="ignore"):
            for step, (old, new) in enumerate(pairwise(path)):
                stage = self._memories[step] @ old + self._drifts[step]
                if remainder is not None and start.shape[1]:
                    guess = corrections[1] if step < 2 else 2 * corrections[1] - corrections[0]
                    solved = self._solve(step, remainder, old, stage, stage + guess)
                    corrections = [corrections[1], solved - stage]
                    stage = solved
                new[...] = self._scheme.end(stage, old)
        return path

    def stage(self, path: Array, step: int) -> tuple[Point, Array, Array]:
        """Go to a step's stage. Return the guide there, and a path's deviation and its rate."""
        old = path[step]
        new = path[step + 1]
        return self._go_to(step), self._scheme.stage(old, new), (new - old) / self._step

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
            point, change, rate = self.stage(path, step)
            slope = exact.term.slope(point, change, rate)
            return slope - exact.expansions[step].slope(change, rate)

        return self._error_from(missed, path.shape[2])

    def _error_from(self, missed: Callable[[int], Array], members: int) -> float:
        """Carry what each step's equations missed along the linear model; return the worst."""
        defects = np.empty((len(self._own_steps), self.size, members))
        error = np.zeros((self.size, members))
        worst = 0.0
        with np.errstate(all="ignore"):
            with together(self.groups.peers):
                for defect, step in zip(defects, self._own_steps, strict=True):
                    defect[...] = self.inverses[step] @ missed(step)
            for memory, defect in zip(self._memories, self.groups.stack(defects), strict=True):
                error = self._scheme.end(memory @ error + defect, error)
                worst = np.maximum(worst, np.vdot(error, error) / members)
        return float(np.nan_to_num(worst, nan=np.inf, posinf=np.inf))

    def _term(self, rule: tuple[Indices, Array] | None) -> ProjectedTerm:
        return ProjectedTerm(self.model, self._trial, self.test, rule)

    def _go_to(self, step: int) -> Point:
        self.model.problem.set_time(self._points[step].time)
        return self._points[step]

    def _lifted(self, guide: Array) -> list[Point]:
        """Return the guide's full-order state at the stage of each step."""
        (of_u, *of_parameters) = self._trial
        stages = self._scheme.stage(guide[:-1], guide[1:])
        both = np.vstack([stages, np.diff(guide, axis=0) / self._step]) @ of_u.T
        lifted = [*np.split(both, 2), *(stages @ modes.T for modes in of_parameters)]
        return [
            Point(origin.time, [x + y[step] for x, y in zip(origin.inputs, lifted, strict=True)])
            for step, origin in enumerate(self._origins)
        ]

    def _expanded(self, term: ProjectedTerm, groups: Groups) -> Remainder:
        """Expand a term at every step, from its derivatives at the knots."""
        steps = groups.share(self.steps)
        modes = groups.share(self.size)
        values = np.empty((len(steps), self.size, 1))
        derivatives = np.empty((len(modes), len(self._knots), term.order, self.size))
        with together(groups.peers), np.errstate(all="ignore"):
            for value, step in zip(values, steps, strict=True):
                value[...] = term.value(self._go_to(step))
            for knot, step in enumerate(self._knots.tolist()):
                derivatives[:, knot] = term.derivatives(self._go_to(step), modes)
        values = groups.stack(values)
        derivatives = np.ascontiguousarray(np.moveaxis(groups.stack(derivatives), 0, -1))
        if self.interpolates:
            derivatives = np.tensordot(_lagrange(self._knots, self.steps), derivatives, axes=1)
        return Remainder(term, [Expansion(x, *y) for x, y in zip(values, derivatives, strict=True)])

    def _linear_step(self, step: int) -> Array:
        """Return ``S⁻¹``, ``α S⁻¹ M`` and ``-S⁻¹ R̄``, side by side."""
        model = self.model
        residual = self.model.problem.residual
        point = self._go_to(step)
        linear = residual.stiffness() @ point.inputs[0] + residual.mass() @ point.inputs[1]
        value = total(model.comm, self.test.T @ (linear[:, None] + residual.load()))
        value += self._at_rest @ (self.guide[step + 1] - self.guide[step])[:, None] / self._step
        stiffness = self._projected("stiffness", residual.stiffness(), self._alone)
        mass = self._projected("mass", residual.mass(), self._alone)
        if self.exact is not None:
            expansion = self.exact.expansions[step]
            value = value + expansion.value
            stiffness = stiffness + expansion.by_state
            mass = mass if expansion.by_rate is None else mass + expansion.by_rate
        if self._inverted is None or not (
            self._inverted[0] is stiffness and self._inverted[1] is mass
        ):
            self._inverted = stiffness, mass, self._invert(stiffness, mass + self._at_rest)
        both = self._inverted[2]
        return np.hstack([both, -both[:, : self.size] @ value])

    def _invert(self, stiffness: Array, mass: Array) -> Array:
        try:
            inverse = np.linalg.inv(stiffness + self._alpha * mass)
        except np.linalg.LinAlgError:  # its members become NaN, and take full-order steps instead
            inverse = np.full(mass.shape, np.nan)
        return np.hstack([inverse, self._alpha * inverse @ mass])

    def _projected(self, name: str, matrix: sparse.csr_array, groups: Groups) -> Array:
        if name not in self._projections or self._projections[name][0] is not matrix:
            rows = self._rows[groups.part(len(self._rows))]
            image = blocks.multiply(matrix[rows], self._trial[0])
            self._projections[name] = matrix, total(groups.world, self.test[rows].T @ image)
        return self._projections[name][1]

    def _solve(self, step: int, remainder: Remainder, old: Array, linear: Array, x: Array) -> Array:
        """Iterate on the remainder. Each member stops as it converges, whatever the others do."""
        point = self._go_to(step)
        round_off = 1e-13 * float(np.linalg.norm(self.guide[step]))
        tolerance = max(0.25 * math.sqrt(self.budget) / self.steps, round_off)
        anderson = Anderson()
        previous = np.zeros(x.shape[1])
        active = np.isfinite(x).all(axis=0)
        for _ in range(_ITERATIONS):
            if not active.any():
                break
            change = x[:, active]
            update = np.zeros(x.shape)
            rest = remainder(step, point, change, self._alpha * (change - old[:, active]))
            update[:, active] = change - linear[:, active] + self.inverses[step] @ rest
            sizes = np.linalg.norm(update, axis=0)
            rates = np.clip(np.nan_to_num(sizes / previous, nan=0.5, posinf=0.5), 0.01, 0.5)
            enough = np.maximum(tolerance, 1e-13 * np.linalg.norm(x, axis=0))
            active &= np.isfinite(sizes) & (sizes * rates / (1 - rates) > enough)
            x = x - np.where(active, anderson(x, update), update)
            previous = sizes
        x[:, active] = np.nan
        return x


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


def _origins(model: Model, frame: Frame) -> list[Point]:
    """Return the state that zero coordinates stand for, at the stage of each step."""
    points: list[Point] = []
    for (start, end), (old, new) in zip(
        pairwise(frame.times), pairwise(frame.offsets), strict=True
    ):
        time = model.scheme.stage_time(start, end)
        if not points or not model.problem.autonomous:
            u, *parameters = model.constraints.complete(model.scheme.stage(old, new), time)
            rate = model.layout.expand((new - old) / (end - start))[0]
            inputs = [x[:, 0].copy() for x in (u, rate, *parameters)]
        points.append(Point(time, inputs))
    return points


def _trial_and_test(model: Model, frame: Frame, mean: Array | None) -> tuple[list[Array], Array]:
    """Return the modes with their slaved fields, in each space, and the test modes."""
    basis = frame.basis
    size = frame.size
    groups = frame.groups
    time = frame.times[0]
    modes = basis.modes[:, :size]
    layout = model.layout
    constraints = model.constraints
    if constraints.has_multipliers or constraints.has_slaves:
        # A mode that came from a tiny residual meets the constraints only roughly.
        with together(groups.peers):
            mine = model.constrain_changes(modes[:, groups.part(size)])
            expanded = constraints.complete(mine, time, changes=True)
        trial = [np.ascontiguousarray(groups.gather(x[:, : mine.shape[1]])) for x in expanded]
    else:
        trial = [np.ascontiguousarray(x[:, :size]) for x in layout.expand(modes)]
    # Weight the equations so that their time derivatives add up to the basis's inner product.
    model.problem.set_time(time)
    weights = np.zeros((layout.halos[0].size, 1))
    capacities = model.capacities_at(frame.offsets[0] + (0.0 if mean is None else modes @ mean))
    weights[layout.rows[0], 0] = basis.inner.weights[layout.slices[0]] / capacities
    return trial, layout.halos[0].forward(weights) * ~model.problem.fixed[:, None] * trial[0]
