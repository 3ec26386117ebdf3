"""The nonlinear term of a model, seen through a reduced basis."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_enkf.parallel import Array, Indices, total
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.kernels.assembly import BlockForm, LaneForm
from dolfinx_enkf.pde.model import Model

_BATCH = 64
_ALL = slice(None)

type Inputs = list[Array | None]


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
    by_rate: Array | None = None

    def slope(self, change: Array, rate: Array) -> Array:
        """Return the first-order response to changes of the coordinates and of their rates."""
        slope = self.by_state @ change
        return slope if self.by_rate is None else slope + self.by_rate @ rate


class ProjectedTerm:
    """``Ψᵀ N(point + Φ δ)``, integrated over all cells and facets or over a weighted few.

    Args:
        model: The model.
        trial: The modes, as a block with ghosts for ``u`` and for each parameter.
        test: The test modes, on the local rows of ``u``.
        rule: The chosen entities and their weights, or ``None`` for all.

    Attributes:
        order: How many :meth:`derivatives` it has: two if it depends on the rate, or else one.
    """

    def __init__(
        self,
        model: Model,
        trial: Sequence[Array],
        test: Array,
        rule: tuple[Indices, Array] | None = None,
    ) -> None:
        self._model = model
        self._residual = model.problem.residual
        assert self._residual.nonlinear is not None
        self.form: BlockForm = self._residual.nonlinear
        self.tangent = self._residual.tangent
        self.order = 2 if self._residual.rate_is_nonlinear else 1
        structure = model.problem.structure
        self._read: list[Indices | slice] = [_ALL] * (len(trial) + 1)
        differential = np.flatnonzero(structure.rows(structure.differential))
        self._written: Indices | slice = differential if len(differential) < len(test) else _ALL
        self._rows = len(test)
        self._test = test[self._written]
        if rule is not None:
            assert isinstance(self.form, LaneForm) and isinstance(self.tangent, LaneForm)
            form = self.form.restricted(*rule)
            own = np.union1d(form.rows_read(0), form.rows_read(1))
            read = [own, own, *(form.rows_read(slot) for slot in range(2, len(trial) + 1))]
            written = np.intersect1d(form.rows_written(), differential)
            self.form = form.renumbered(read, written)
            self.tangent = self.tangent.restricted(*rule).renumbered(read, written)
            self._read = list(read)
            self._written = _ALL
            self._rows = len(written)
            self._test = test[written]
        self._trial = [
            modes[rows] for modes, rows in zip([trial[0], *trial], self._read, strict=True)
        ]

    def __call__(self, point: Point, change: Array, rate: Array) -> Array:
        """Evaluate for changes of the coordinates and of their rates.

        Here and in the other methods, the model's time must have been set to the point's.
        """
        result = np.empty(change.shape)
        for part in blocks.batches(change.shape[1], _BATCH):
            inputs = self._inputs(point, change[:, part], rate[:, part])
            result[:, part] = self._project(self.form, inputs, part.stop - part.start)
        return total(self._model.comm, result)

    def value(self, point: Point) -> Array:
        """Return the value at ``point``, as a column."""
        return total(self._model.comm, self._project(self.form, self._at(point), 1))

    def slope(self, point: Point, change: Array, rate: Array) -> Array:
        """Return the derivative at ``point`` along changes of the coordinates and their rates."""
        self._linearise_at(point)
        directions = self._directions(point, self._lift(change, rate))
        return total(self._model.comm, self._project(self.tangent, directions, change.shape[1]))

    def derivatives(self, point: Point, modes: range) -> Array:
        """Return, for each of some coordinates, the derivative by it and any by its rate."""
        result = np.empty((len(modes), self.order, self._test.shape[1]))
        trial = [x[:, modes.start : modes.stop] for x in self._trial[:1] + self._trial[2:]]
        self._linearise_at(point)
        for part in blocks.batches(len(modes), _BATCH):
            count = part.stop - part.start
            u, *parameters = (blocks.padded(x[:, part]) for x in trial)
            still = [np.zeros_like(x) for x in (u, *parameters)] if self.order == 2 else []
            directions = self._directions(point, [u, still[0] if still else None, *parameters])
            result[part, 0] = self._project(self.tangent, directions, count).T
            if still:
                result[part, 1] = self._project(self.tangent, [still[0], u, *still[1:]], count).T
        return total(self._model.comm, result)

    def remainder_by_entity(
        self, point: Point, change: Array, rate: Array
    ) -> list[tuple[Indices, Array]]:
        """Return the unprojected remainder of each cell and facet, with the rows it belongs to."""
        assert isinstance(self.form, LaneForm) and isinstance(self.tangent, LaneForm)
        count = change.shape[1]
        width = -(-count // blocks.LANES) * blocks.LANES
        self._linearise_at(point)
        remainders = self.form.by_entity(self._inputs(point, change, rate), width)
        bases = self.form.by_entity(self._at(point), blocks.LANES)
        slopes = self.tangent.by_entity(self._directions(point, self._lift(change, rate)), width)
        for (_, value), (_, base), (_, slope) in zip(remainders, bases, slopes, strict=True):
            value -= base[:, :, :1]
            value -= slope
        return [(rows, value[:, :, :count]) for rows, value in remainders]

    def _at(self, point: Point) -> Inputs:
        """Return the form's inputs at ``point`` itself."""
        pairs = zip(point.inputs, self._read, strict=True)
        return self._physical([blocks.padded(x[rows, None]) for x, rows in pairs])

    def _inputs(self, point: Point, change: Array, rate: Array) -> Inputs:
        """Return the form's inputs for changes of the coordinates and of their rates."""
        inputs = self._lift(change, rate)
        for block, base, rows in zip(inputs, point.inputs, self._read, strict=True):
            if block is not None:
                block += base[rows, None]
        return self._physical(inputs)

    def _physical(self, inputs: Inputs) -> Inputs:
        pairs = zip(self._model.parameters, inputs[2:], strict=True)
        return [*inputs[:2], *(None if x is None else p.physical(x) for p, x in pairs)]

    def _linearise_at(self, point: Point) -> None:
        parameters = self._model.layout.physical(point.inputs[1:])
        self._residual.linearise_at([*point.inputs[:2], *parameters])

    def _lift(self, change: Array, rate: Array) -> Inputs:
        change = blocks.padded(change)
        rates = blocks.padded(rate) if self.order == 2 else None
        factors = [change, rates, *[change] * (len(self._trial) - 2)]
        return [
            None if x is None else np.matmul(modes, x, out=blocks.empty(len(modes), x.shape[1]))
            for modes, x in zip(self._trial, factors, strict=True)
        ]

    def _directions(self, point: Point, changes: Inputs) -> Inputs:
        """Apply the chain rule, in place, for parameters that are held as logarithms."""
        for slot, parameter in enumerate(self._model.parameters, start=2):
            if parameter.positive and (block := changes[slot]) is not None:
                block *= np.exp(point.inputs[slot][self._read[slot], None])
        return changes

    def _project(self, form: BlockForm | None, inputs: Inputs, count: int) -> Array:
        if form is None:  # the derivative of a term that is piecewise constant
            return np.zeros((self._test.shape[1], count))
        assert inputs[0] is not None
        out = blocks.zeros(self._rows, inputs[0].shape[1])
        form.add(inputs, out, count)
        return self._test.T @ out[self._written, :count]
