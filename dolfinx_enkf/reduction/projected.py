"""The nonlinear term of a model, seen through a reduced basis."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_enkf.parallel import Array, Indices, total
from dolfinx_enkf.pde import blocks
from dolfinx_enkf.pde.assembly import BlockForm, LaneForm
from dolfinx_enkf.pde.model import Model

_BATCH = 64


@dataclass(frozen=True)
class Point:
    """A state about which the reduced model is expanded, at the stage of one step.

    Attributes:
        time: The stage's time.
        inputs: ``u``, ``u_t`` and the parameters (as the filter holds them), as local vectors.
    """

    time: float
    inputs: list[Array]


@dataclass(frozen=True)
class Expansion:
    """A projected term's value at a :class:`Point`, and its derivatives by the coordinates."""

    value: Array
    by_state: Array
    by_rate: Array | None


class ProjectedTerm:
    """``Ψᵀ N(point + Φ δ)``, integrated over all cells and facets or over a weighted few.

    Args:
        model: The model.
        trial: The modes, as a block with ghosts for ``u`` and for each parameter.
        test: The test modes, on the local rows of ``u``.
        rule: The chosen entities and their weights, or ``None`` for all.
    """

    def __init__(
        self,
        model: Model,
        trial: Sequence[Array],
        test: Array,
        rule: tuple[Indices, Array] | None = None,
    ) -> None:
        self._model, self._residual = model, model.problem.residual
        assert self._residual.nonlinear is not None
        self.form: BlockForm = self._residual.nonlinear
        self.tangent = self._residual.tangent
        structure = model.problem.structure
        self._read: list[Indices | slice] = [slice(None)] * (len(trial) + 1)
        self._written: Indices | slice = np.flatnonzero(structure.rows(structure.differential))
        self._rows = len(test)
        self._test = test[self._written]
        if rule is not None:
            assert isinstance(self.form, LaneForm) and isinstance(self.tangent, LaneForm)
            form = self.form.restricted(*rule)
            own = np.union1d(form.rows_read(0), form.rows_read(1))
            read = [own, own, *(form.rows_read(slot) for slot in range(2, len(trial) + 1))]
            written = np.intersect1d(form.rows_written(), self._written)
            self.form = form.renumbered(read, written)
            self.tangent = self.tangent.restricted(*rule).renumbered(read, written)
            self._read, self._written = list(read), slice(None)
            self._rows, self._test = len(written), test[written]
        self._trial = [
            modes[rows] for modes, rows in zip([trial[0], *trial], self._read, strict=True)
        ]

    def __call__(self, point: Point, change: Array, rate: Array) -> Array:
        """Evaluate for changes of the coordinates and of their rates. The time must be set."""
        result = np.empty(change.shape)
        for part in blocks.batches(change.shape[1], _BATCH):
            inputs = self.inputs(point, change[:, part], rate[:, part])
            result[:, part] = self._project(self.form, inputs, part.stop - part.start)
        return total(self._model.comm, result)

    def expand(self, point: Point) -> Expansion:
        """Return the value and the derivatives at ``point``. The time must be set."""
        size = self._test.shape[1]
        zero = np.zeros((size, 1))
        by_state = np.zeros((size, size))
        by_rate = np.zeros((size, size)) if self._residual.rate_is_nonlinear else None
        self.linearise_at(point)
        for part in blocks.batches(size if self.tangent is not None else 0, _BATCH):
            modes = [blocks.padded(trial[:, part]) for trial in self._trial[:1] + self._trial[2:]]
            still = [np.zeros_like(x) for x in modes] if by_rate is not None else [None]
            count = part.stop - part.start
            directions = self._physical_directions(point, [modes[0], still[0], *modes[1:]])
            by_state[:, part] = self._project(self.tangent, directions, count)
            if by_rate is not None:
                by_rate[:, part] = self._project(
                    self.tangent, [still[0], modes[0], *still[1:]], count
                )
        comm = self._model.comm
        by_rate = None if by_rate is None else total(comm, by_rate)
        return Expansion(self(point, zero, zero), total(comm, by_state), by_rate)

    def remainder(self, point: Point, expansion: Expansion, change: Array, rate: Array) -> Array:
        """Return what the term has beyond its expansion."""
        rest = self(point, change, rate) - expansion.value - expansion.by_state @ change
        return rest if expansion.by_rate is None else rest - expansion.by_rate @ rate

    def remainder_by_entity(
        self, point: Point, change: Array, rate: Array
    ) -> list[tuple[Indices, Array]]:
        """Return the unprojected remainder of each cell and facet, with the rows it belongs to."""
        assert isinstance(self.form, LaneForm) and isinstance(self.tangent, LaneForm)
        count, zero = change.shape[1], np.zeros((len(change), 1))
        self.linearise_at(point)
        directions = self._physical_directions(point, self._lift(change, rate))
        width = -(-count // blocks.LANES) * blocks.LANES
        parts = zip(
            self.form.by_entity(self.inputs(point, change, rate), width),
            self.form.by_entity(self.inputs(point, zero, zero), blocks.LANES),
            self.tangent.by_entity(directions, width),
            strict=True,
        )
        return [
            (rows, (value - base[:, :, :1] - slope)[:, :, :count])
            for (rows, value), (_, base), (_, slope) in parts
        ]

    def inputs(self, point: Point, change: Array, rate: Array) -> list[Array | None]:
        """Return the form's inputs for changes of the coordinates and of their rates."""
        inputs = self._lift(change, rate)
        for block, base, rows in zip(inputs, point.inputs, self._read, strict=True):
            if block is not None:
                block += base[rows, None]
        return [*inputs[:2], *self._model.layout.physical(inputs[1:])]  # type: ignore[arg-type]

    def linearise_at(self, point: Point) -> None:
        """Make ``point`` the one at which the tangent is evaluated."""
        parameters = self._model.layout.physical(point.inputs[1:])
        self._residual.linearise_at([*point.inputs[:2], *parameters])

    def _lift(self, change: Array, rate: Array) -> list[Array | None]:
        change = blocks.padded(change)
        rates = blocks.padded(rate) if self._residual.rate_is_nonlinear else None
        factors = [change, rates, *[change] * (len(self._trial) - 2)]
        return [
            None if x is None else np.matmul(modes, x, out=blocks.empty(len(modes), x.shape[1]))
            for modes, x in zip(self._trial, factors, strict=True)
        ]

    def _physical_directions(
        self, point: Point, directions: list[Array | None]
    ) -> list[Array | None]:
        for slot, parameter in enumerate(self._model.parameters, start=2):
            if parameter.positive:  # the chain rule for the exponential
                directions[slot] = directions[slot] * np.exp(
                    point.inputs[slot][self._read[slot], None]
                )
        return directions

    def _project(self, form: BlockForm | None, inputs: Sequence[Array | None], count: int) -> Array:
        assert form is not None and inputs[0] is not None
        out = blocks.zeros(self._rows, inputs[0].shape[1])
        form.add(inputs, out, count)
        return self._test.T @ out[self._written, :count]
