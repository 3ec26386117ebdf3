"""The nonlinear term of a model, seen through a reduced basis."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_enkf.parallel import Array, Indices, total
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.kernels.assembly import BlockForm, LaneForm
from dolfinx_enkf.pde.parameter import Parameter
from dolfinx_enkf.pde.problem import Problem

_BATCH = 64  # members that stay in the cache; but a product with many modes wants more
_ALL = slice(None)

type Inputs = list[Array | None]


@dataclass(frozen=True)
class Point:
    """A state about which the reduced model is expanded, at the stage of one step.

    Attributes:
        time: The stage's time.
        inputs: The slots and the parameters (as the filter holds them), as local vectors.
    """

    time: float
    inputs: list[Array]

    def physical(self, parameters: Sequence[Parameter]) -> list[Array]:
        """Return the inputs as the form sees them."""
        slots = len(self.inputs) - len(parameters)
        pairs = zip(parameters, self.inputs[slots:], strict=True)
        return [*self.inputs[:slots], *(parameter.physical(x) for parameter, x in pairs)]


@dataclass(frozen=True)
class Expansion:
    """A projected term's value at a :class:`Point`, and its derivative by each slot."""

    value: Array
    slopes: Mapping[int, Array]

    def slope(self, changes: Sequence[Array]) -> Array:
        """Return the first-order response to changes of each slot's coordinates."""
        return np.asarray(sum(matrix @ changes[slot] for slot, matrix in self.slopes.items()))


class ProjectedTerm:
    """``Ψᵀ N(point + Φ δ)``, integrated over all cells and facets or over a weighted few.

    Args:
        problem: The equations.
        trial: The modes, as a block with ghosts for ``u`` and for each parameter.
        test: The test modes, on the local rows of ``u``.
        tested: The rows outside which those are zero.
        rule: The chosen entities and their weights, or ``None`` for all.

    Attributes:
        slots: The slots that it reads. The first always counts, as it carries the parameters.
    """

    def __init__(
        self,
        problem: Problem,
        trial: Sequence[Array],
        test: Array,
        tested: Indices,
        rule: tuple[Indices, Array] | None = None,
    ) -> None:
        self._residual = residual = problem.residual
        self._parameters = problem.layout.parameters
        self._comm = problem.layout.comm
        assert residual.nonlinear is not None
        self.form: BlockForm = residual.nonlinear
        self.tangent = residual.tangent
        self.slots = sorted({0, *np.flatnonzero(residual.nonlinear_slots).tolist()})
        self._count = count = residual.slots
        modes = [*[trial[0]] * count, *trial[1:]]
        self._read: list[Indices | slice] = [_ALL] * len(modes)
        self._written: Indices | slice = tested if len(tested) < len(test) else _ALL
        self._rows = len(test)
        self._width = _BATCH * max(test.shape[1] // (4 * _BATCH), 1)
        self._test = test[self._written]
        if rule is not None:
            assert isinstance(self.form, LaneForm) and isinstance(self.tangent, LaneForm)
            form = self.form.restricted(*rule)
            own = np.unique(np.concatenate([form.rows_read(slot) for slot in range(count)]))
            read = [*[own] * count, *(form.rows_read(slot) for slot in range(count, len(modes)))]
            written = np.intersect1d(form.rows_written(), tested)
            self.form = form.renumbered(read, written)
            self.tangent = self.tangent.restricted(*rule).renumbered(read, written)
            self._read = list(read)
            self._written = _ALL
            self._rows = len(written)
            self._test = test[written]
        self._trial = [x[rows] for x, rows in zip(modes, self._read, strict=True)]

    def __call__(self, point: Point, changes: Sequence[Array]) -> Array:
        """Evaluate for changes of each slot's coordinates.

        Here and in the other methods, the model's time must have been set to the point's.
        """
        result = np.empty(changes[0].shape)
        for part in blocks.batches(result.shape[1], self._width):
            inputs = self._inputs(point, [x[:, part] for x in changes])
            result[:, part] = self._project(self.form, inputs, part.stop - part.start)
        return total(self._comm, result)

    def value(self, point: Point) -> Array:
        """Return the value at ``point``, as a column."""
        return total(self._comm, self._project(self.form, self._at(point), 1))

    def slope(self, point: Point, changes: Sequence[Array]) -> Array:
        """Return the derivative at ``point`` along changes of each slot's coordinates."""
        self._residual.linearise_at(point.physical(self._parameters))
        directions = self._directions(point, self._lift(changes))
        return total(self._comm, self._project(self.tangent, directions, changes[0].shape[1]))

    def derivatives(self, point: Point, modes: range) -> Array:
        """Return, for each of some coordinates, the derivative by it in each of :attr:`slots`."""
        result = np.empty((len(modes), len(self.slots), self._test.shape[1]))
        trial = [x[:, modes.start : modes.stop] for x in self._trial[self._count - 1 :]]
        self._residual.linearise_at(point.physical(self._parameters))
        for part in blocks.batches(len(modes), self._width):
            u, *parameters = (blocks.padded(x[:, part]) for x in trial)
            still = np.zeros_like(u) if len(self.slots) > 1 else None
            for place, slot in enumerate(self.slots):
                inputs = [u if k == slot else still for k in range(self._count)]
                inputs += [np.zeros_like(x) if slot else x for x in parameters]
                directions = self._directions(point, inputs)
                result[part, place] = self._project(
                    self.tangent, directions, part.stop - part.start
                ).T
        return total(self._comm, result)

    def remainder_by_entity(
        self, point: Point, changes: Sequence[Array]
    ) -> list[tuple[Indices, Array]]:
        """Return the unprojected remainder of each cell and facet, with the rows it belongs to."""
        assert isinstance(self.form, LaneForm) and isinstance(self.tangent, LaneForm)
        count = changes[0].shape[1]
        width = -(-count // blocks.LANES) * blocks.LANES
        self._residual.linearise_at(point.physical(self._parameters))
        remainders = self.form.by_entity(self._inputs(point, changes), width)
        bases = self.form.by_entity(self._at(point), blocks.LANES)
        slopes = self.tangent.by_entity(self._directions(point, self._lift(changes)), width)
        for (_, value), (_, base), (_, slope) in zip(remainders, bases, slopes, strict=True):
            value -= base[:, :, :1]
            value -= slope
        return [(rows, value[:, :, :count]) for rows, value in remainders]

    def _at(self, point: Point) -> Inputs:
        """Return the form's inputs at ``point`` itself."""
        pairs = zip(point.inputs, self._read, strict=True)
        return self._physical([blocks.padded(x[rows, None]) for x, rows in pairs])

    def _inputs(self, point: Point, changes: Sequence[Array]) -> Inputs:
        """Return the form's inputs for changes of each slot's coordinates."""
        inputs = self._lift(changes)
        for block, base, rows in zip(inputs, point.inputs, self._read, strict=True):
            if block is not None:
                block += base[rows, None]
        return self._physical(inputs)

    def _physical(self, inputs: Inputs) -> Inputs:
        pairs = zip(self._parameters, inputs[self._count :], strict=True)
        return [*inputs[: self._count], *(None if x is None else p.physical(x) for p, x in pairs)]

    def _lift(self, changes: Sequence[Array]) -> Inputs:
        factors = [blocks.padded(x) if k in self.slots else None for k, x in enumerate(changes)]
        factors += factors[:1] * len(self._parameters)
        return [
            None if x is None else np.matmul(modes, x, out=blocks.empty(len(modes), x.shape[1]))
            for modes, x in zip(self._trial, factors, strict=True)
        ]

    def _directions(self, point: Point, changes: Inputs) -> Inputs:
        """Apply the chain rule, in place, for parameters that are held as logarithms."""
        for slot, parameter in enumerate(self._parameters, start=self._count):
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
