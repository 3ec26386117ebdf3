r"""The trial and the test space of a reduced model.

A form in ``u`` and ``u_t`` with linear algebraic equations gets the paper's Galerkin model: the
modes are both. For any other step that would lose a pressure, a potential or a wave's energy. So:

- The solution and its rates share one trial space, which keeps the time scheme's stability. What a
  step leaves as it is, the parameters and their boundary values, has coordinates of its own.
- It is a Petrov-Galerkin model, whose test modes are :math:`J^{-T} M \Phi`, with the step's
  Jacobian :math:`J` on the guide. The reduced equations then say that Newton's update has no part
  in the trial space. For a linear problem that is the projection of the exact step, whatever the
  units of its equations.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from dolfinx_enkf.parallel import Array, Indices, together, total
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.weak_form import WeakForm
from dolfinx_enkf.reduction.bases.pod import pod
from dolfinx_enkf.reduction.galerkin.frame import Frame
from dolfinx_enkf.reduction.galerkin.projected import Point

_LEAST_SECANT = 1e-6  # of the state's size: a shorter difference would be the solver's error


class Spaces:
    """The paper's spaces. A state's coordinates are those of the frame.

    Attributes:
        size: Number of coordinates of one level, and of the stage.
        trial: The modes with their slaved fields, as a block with ghosts for ``u`` and then for
            each parameter.
        test: The test modes, on the local rows of ``u``.
        tested: The rows outside which those are zero.
        at_rest: The equations that keep the parameters, as a matrix on the stage's change.
    """

    size: int
    trial: list[Array]
    test: Array
    tested: Indices
    at_rest: Array

    def __init__(self, frame: Frame, guide: Array, mean: Array | None, budget: float) -> None:
        assert frame.model.weak_form is not None
        self._frame = frame
        self._form: WeakForm = frame.model.weak_form
        self._problem = self._form.problem
        self._layout = self._problem.layout
        self._inputs = self._problem.scheme.inputs(frame.step)
        self._set_up(guide, mean, budget)

    def into(self, coordinates: Array) -> Array:
        """Turn columns of the frame's coordinates at its first time into ours."""
        return coordinates

    def along(self, guide: Array) -> Array:
        """Do the same for a row of the frame's coordinates at each time."""
        return guide

    def back(self, path: Array) -> Array:
        """Turn our coordinates, by time, coordinate and member, into the frame's."""
        return path

    def measured(self, changes: Array) -> Array:
        """Return changes of our coordinates in others, whose length is the basis's norm."""
        return changes

    def points(self, stages: Array, olds: Array) -> list[Point]:
        """Return the full-order inputs of each step, given its stage's and start's coordinates."""
        of_u, *of_parameters = self.trial
        terms = np.concatenate([stages[:, None], olds.reshape(len(olds), -1, self.size)], axis=1)
        slots = np.einsum("st,ntq->snq", self._inputs, terms)
        lifted = [*(slots @ of_u.T), *(stages @ modes.T for modes in of_parameters)]
        return [
            Point(origin.time, [x + y[step] for x, y in zip(origin.inputs, lifted, strict=True)])
            for step, origin in enumerate(self._origins)
        ]

    def _set_up(self, guide: Array, mean: Array | None, budget: float) -> None:
        frame = self._frame
        layout = self._layout
        problem = self._problem
        basis = frame.basis
        self.size = frame.size
        self.trial = self._with_slaves(frame.modes)
        # Weight the equations so that their time derivatives add up to the basis's inner product.
        problem.set_time(frame.times[0])
        typical = frame.offsets[0] + (0.0 if mean is None else frame.modes @ mean)
        capacities = self._form.capacities_at(typical, frame.model.mass)
        weights = np.zeros((layout.halos[0].size, 1))
        weights[layout.rows[0], 0] = basis.inner.weights[layout.slices[0]] / capacities
        weights = layout.halos[0].forward(weights) * ~problem.fixed[:, None]
        self.test = problem.boundary.tied(weights * self.trial[0])
        self.tested = np.flatnonzero(problem.structure.rows(problem.structure.differential))
        rows = slice(layout.slices[0].stop, None)  # parameters obey p_t = 0
        overlap = total(layout.comm, basis.dual[rows, : self.size].T @ frame.modes[rows])
        self.at_rest = self._inputs[1, 0] * overlap
        self._origins = self._origins_of(frame.offsets)

    def _with_slaves(self, modes: Array) -> list[Array]:
        groups = self._frame.groups
        constraints = self._form.constraints
        if not (constraints.has_multipliers or constraints.has_slaves):
            return self._expanded(modes)
        # A mode that came from a tiny residual meets the constraints only roughly.
        mine = modes[:, groups.part(modes.shape[1])]
        expanded = [np.empty((halo.size, mine.shape[1])) for halo in self._layout.halos]
        with together(groups.peers):
            for part in blocks.batches(mine.shape[1], blocks.BATCH):
                some = constraints.project(mine[:, part], None)
                completed = constraints.complete(some, self._frame.times[0], changes=True)
                for whole, block in zip(expanded, completed, strict=True):
                    whole[:, part] = block[:, : some.shape[1]]
        return [np.ascontiguousarray(groups.gather(x)) for x in expanded]

    def _expanded(self, modes: Array) -> list[Array]:
        expanded = [
            np.ascontiguousarray(x[:, : modes.shape[1]]) for x in self._layout.expand(modes)
        ]
        return [expanded[0], *expanded[self._layout.levels :]]

    def _origins_of(self, offsets: Sequence[Array]) -> list[Point]:
        """Return the inputs that zero coordinates stand for, at each step."""
        frame = self._frame
        points: list[Point] = []
        repeats = self._problem.autonomous and self._layout.levels == 1
        with together(frame.groups.peers):
            for step, (old, new) in enumerate(pairwise(offsets)):
                if not points or not repeats:
                    inputs = self._origin(step, old, new)
                points.append(Point(frame.stage_time(step), inputs))
        return points

    def _origin(self, step: int, old: Array, new: Array) -> list[Array]:
        return [x[:, 0].copy() for x in stage_inputs(self._frame, step, old, new)]


class AdjointSpaces(Spaces):
    """The spaces for any other step. A state's coordinates are those of each level in turn."""

    def into(self, coordinates: Array) -> Array:
        result = self._into @ coordinates + self._starts[0]
        if self._problem.boundary.has_unknowns:  # noise and analyses part them from the parameters
            frame = self._frame
            for part in blocks.batches(coordinates.shape[1], 2 * blocks.BATCH):
                states = frame.offsets[0] + frame.modes @ coordinates[:, part]
                result[: self.size, part] += self._of_still(self._boundary_gap(states))
        return np.asarray(result)

    def along(self, guide: Array) -> Array:
        return np.asarray(guide @ self._into.T + self._starts[:, :, 0])

    def back(self, path: Array) -> Array:
        return np.asarray(self._back @ path + self._ends)

    def measured(self, changes: Array) -> Array:
        return np.asarray(self._back @ changes)

    def points(self, stages: Array, olds: Array) -> list[Point]:
        points = super().points(stages, olds)
        if self._form.constraints.has_slaves:
            with together(self._frame.groups.peers):
                for step, (point, stage) in enumerate(zip(points, stages, strict=True)):
                    point.inputs[0] = self._completed(step, self._modes @ stage[:, None])[
                        :, 0
                    ].copy()
        return points

    def _set_up(self, guide: Array, mean: Array | None, budget: float) -> None:
        frame = self._frame
        layout = self._layout
        problem = self._problem
        inner = frame.basis.inner
        moving, still = self._separated(frame.modes)
        scaled = np.hstack([x * scale for x, scale in zip(moving, self._scales(), strict=True)])
        free, kept = (self._span(x) for x in (scaled, still))
        self._modes = np.hstack([free, kept])
        self._duals = inner.apply(free), inner.apply(kept)
        self.size = self._modes.shape[1]
        self.at_rest = np.diag(1.0 * (np.arange(self.size) >= free.shape[1]))

        self._offsets = self._with_boundary_rates(guide[0])
        self._origins = self._origins_of(self._offsets)
        gaps = np.hstack(self._offsets) - np.hstack(frame.offsets)
        self._into = self._coordinates(frame.modes)
        self._starts = -self._coordinates(gaps).T[:, :, None]
        self._ends = frame.basis.project(gaps, frame.size).T[:, :, None]
        lifted = [self._modes, *(self._as_rate(self._modes, k) for k in range(1, layout.levels))]
        self._back = np.hstack([frame.basis.project(x, frame.size) for x in lifted])

        middle = frame.steps // 2
        ours = self.along(guide)
        stages = problem.scheme.stage(ours[:-1, : self.size], ours[1:, : self.size])
        self.trial = self._expanded(self._modes)
        self.trial[0] = problem.boundary.tied(self.trial[0])
        if self._form.constraints.has_slaves:
            self._add_slaves(middle, stages[middle], budget)
        self.test = self._adjoint(self.points(stages, ours[:-1])[middle])
        self.tested = np.arange(len(self.test))

    def _origin(self, step: int, old: Array, new: Array) -> list[Array]:
        return [x[:, 0].copy() for x in stage_inputs(self._frame, step, old, new, slaves=False)]

    def _separated(self, block: Array) -> tuple[list[Array], Array]:
        """Return each level's free rows in the first level's place, and the rows that stay."""
        layout = self._layout
        boundary = self._problem.boundary
        moving = []
        for rows, own in zip(layout.rows[: layout.levels], layout.slices, strict=False):
            moving.append(np.zeros(block.shape))
            moving[-1][np.searchsorted(layout.rows[0], rows)] = (
                block[own] * ~boundary.fixed[rows, None]
            )
        still = block.copy()
        still[layout.slices[0]] *= boundary.unknown[layout.rows[0], None]
        still[layout.slices[0].stop : layout.slices[layout.levels - 1].stop] = 0.0
        return moving, still

    def _as_rate(self, block: Array, level: int) -> Array:
        """Move the first level's rows to another level's place."""
        layout = self._layout
        moved = np.zeros(block.shape)
        moved[layout.slices[level]] = block[np.searchsorted(layout.rows[0], layout.rows[level])]
        return moved

    def _scales(self) -> list[Array]:
        """Return the factors that give a level, in the first one's place, its own weight."""
        weights = self._frame.basis.inner.weights[:, None]
        return [np.sqrt(own / weights) for own in self._separated(weights)[0]]

    def _span(self, columns: Array) -> Array:
        groups = self._frame.groups
        mine = np.ascontiguousarray(columns[:, groups.part(columns.shape[1])])
        return pod(mine, self._frame.basis.inner, groups, 0.0).modes

    def _coordinates(self, block: Array) -> Array:
        moving, still = self._separated(block)
        comm = self._layout.comm
        rows = [total(comm, self._duals[0].T @ x) for x in moving]
        levels = [np.pad(x, ((0, self.size - len(x)), (0, 0))) for x in rows]
        levels[0] += self._of_still(still)
        return np.vstack(levels)

    def _of_still(self, still: Array) -> Array:
        coordinates = total(self._layout.comm, self._duals[1].T @ still)
        return np.pad(coordinates, ((self.size - len(coordinates), 0), (0, 0)))

    def _boundary_gap(self, states: Array) -> Array:
        """Return what gives the members the boundary values that their parameters say."""
        problem = self._problem
        layout = self._layout
        expanded = layout.expand(states)
        values = problem.boundary.of_members(np.zeros((1, 1)), layout.physical(expanded))
        problem.impose(expanded[0], values)
        return self._separated(layout.collapse(expanded, states.shape[1]) - states)[1]

    def _with_boundary_rates(self, start: Array) -> list[Array]:
        """Return the frame's offsets with the rates that the scheme gives a Dirichlet boundary."""
        frame = self._frame
        layout = self._layout
        problem = self._problem
        if layout.levels == 1:
            return frame.offsets
        weights = problem.scheme.end(frame.step)
        first = frame.offsets[0] + frame.modes @ start[:, None]
        rates = [
            problem.boundary.tied(x * problem.fixed[:, None])
            for x in layout.expand(first)[1 : layout.levels]
        ]
        states = [layout.expand(offset) for offset in frame.offsets]
        states[0][1 : layout.levels] = rates
        for old, new in pairwise(states):
            terms = [problem.scheme.stage(old[0], new[0]), *old[: layout.levels]]
            new[1 : layout.levels] = np.tensordot(weights[1:], terms, axes=1)
        return [layout.collapse(state, 1) for state in states]

    def _completed(self, step: int, changes: Array) -> Array:
        """Return stages with their slaved fields, given their differences from the origin's."""
        origin = self._problem.scheme.stage(self._offsets[step], self._offsets[step + 1])
        expanded = self._form.constraints.complete(origin + changes, self._frame.stage_time(step))
        return expanded[0][:, : changes.shape[1]]

    def _add_slaves(self, step: int, stage: Array, budget: float) -> None:
        """Give each mode the change of the slaved fields that it causes on the guide."""
        groups = self._frame.groups
        length = max(math.sqrt(budget), _LEAST_SECANT * float(np.linalg.norm(stage))) or 1.0
        centre = self._modes @ stage[:, None]
        with together(groups.peers):
            moved = centre + length * self._modes[:, groups.part(self.size)]
            both = self._completed(step, np.hstack([centre, moved]))
        slaved = self._problem.structure.rows(self._problem.structure.slaved)
        self.trial[0][slaved] = groups.gather((both[slaved, 1:] - both[slaved, :1]) / length)

    def _adjoint(self, point: Point) -> Array:
        """Return the test modes. They are NaN if the Jacobian is singular."""
        groups = self._frame.groups
        layout = self._layout
        problem = self._problem
        dual = self._duals[0][layout.slices[0], groups.part(self._duals[0].shape[1])]
        load = np.zeros((problem.halo.size, dual.shape[1]))
        load[layout.rows[0]] = dual
        with together(groups.peers), np.errstate(all="ignore"):
            problem.set_time(point.time)
            inputs = point.physical(layout.parameters)
            factors = self._inputs[: problem.scheme.implicit, 0]
            try:
                mine = problem.adjoint(inputs, factors, self._form.options)(blocks.padded(load))
            except np.linalg.LinAlgError:
                mine = load * np.nan
        test = groups.gather(mine[:, : load.shape[1]])
        return np.pad(test, ((0, 0), (0, self.size - test.shape[1])))


def stage_inputs(
    frame: Frame, step: int, old: Array, new: Array, *, slaves: bool = True
) -> list[Array]:
    """Return padded blocks of the slots, and of the parameters as the filter holds them.

    Args:
        frame: The model and the times.
        step: The step's number.
        old: A state at its start.
        new: That at its end.
        slaves: Whether to solve for the slaved fields.
    """
    form = frame.model.weak_form
    assert form is not None
    layout = form.problem.layout
    scheme = form.problem.scheme
    stage = scheme.stage(old, new)
    before = layout.expand(old)[: layout.levels]
    expanded = layout.expand(stage)
    slots = list(np.tensordot(scheme.inputs(frame.step), [expanded[0], *before], axes=1))
    if slaves:
        slots[0] = form.constraints.complete(stage, frame.stage_time(step))[0]
    return [*slots, *expanded[layout.levels :]]


def spaces_for(frame: Frame, guide: Array, mean: Array | None, budget: float) -> Spaces:
    """Return the paper's spaces if they suit the model, and the others if not."""
    form = frame.model.weak_form
    assert form is not None
    with together(frame.groups.peers):
        linear = form.constraints.why_not_linear(*frame.all_times) is None
    first_order = form.problem.scheme.implicit == 2
    papers = linear and first_order and not form.problem.boundary.has_unknowns
    return (Spaces if papers else AdjointSpaces)(frame, guide, mean, budget)
