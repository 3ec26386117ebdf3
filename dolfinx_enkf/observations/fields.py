"""What the sensors of a finite element model share."""

import functools
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from scipy import sparse
from ufl.algorithms import expand_indices, extract_type
from ufl.classes import Coefficient, Constant, Grad, Indexed, Restricted

from dolfinx_enkf.observations.sensors import Sensors
from dolfinx_enkf.parallel import Array, Halo, unlimited
from dolfinx_enkf.pde.fields import field_of_component
from dolfinx_enkf.pde.forms.validation import check_no_views
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.model import Model


class FieldSensors(Sensors):
    """Sensors that read a model's outputs, and solve for algebraic fields only if they read them.

    A subclass calls :meth:`_describe` once it knows what it reads.
    """

    model: Model

    @abstractmethod
    def _read(self, outputs: Array) -> Array:
        """Return the readings of a block of the model's outputs."""

    @abstractmethod
    def _derivative(self) -> sparse.csr_array:
        """Return the derivative of affine readings by this rank's owned rows of ``u``."""

    def _describe(self, scalars: Sequence[Any], *, affine: bool) -> None:
        """Note what some lowered scalar expressions of the model's ``u`` read."""
        model = self.model
        structure = self.model.problem.structure
        read = _fields_read(model, scalars)
        slaved = structure.slaved[read].any()
        multiplier = structure.multiplier[read].any()
        data = _data(scalars)
        self._algebraic = bool(slaved or multiplier)
        self._steady = all(x is model.u for x in data)
        self.linear = bool(affine and not multiplier and (structure.linear_algebra or not slaved))
        self._explicit = (
            affine and not self._algebraic and (self._steady or model.problem.autonomous)
        )

    def observe(self, block: Array, time: float) -> Array:
        if self._algebraic:
            return self._read(self.model.outputs(block, time))
        self.model.problem.set_time(time)
        outputs = blocks.zeros(self.model.output_size, block.shape[1])
        outputs[self.model.output_rows] = block
        return self._read(outputs)

    def __call__(self, state: fem.Function) -> Array:
        return self._read(self.model.output_of(state)[:, None])[:, 0]

    @property
    def matrix(self) -> sparse.csr_array | None:
        if not self._explicit:
            return None
        return self._steady_matrix if self._steady else self._on_state_rows()

    @functools.cached_property
    def _steady_matrix(self) -> sparse.csr_array:
        return self._on_state_rows()

    def _on_state_rows(self) -> sparse.csr_array:
        matrix = blocks.compact(self._derivative()[:, self.model.layout.rows[0]])
        matrix.resize((self.size, self.model.size))
        return matrix


def _data(expressions: Sequence[Any]) -> list[Any]:
    """Return the functions and constants in some expressions."""
    return [
        x for e in expressions for kind in (Coefficient, Constant) for x in extract_type(e, kind)
    ]


def _fields_read(model: Model, scalars: Sequence[Any]) -> np.ndarray:
    """Return a mask of the fields that appear in the expressions, whatever their values."""
    read = model.problem.structure.differential.copy()
    if read.all():
        return read
    owners = field_of_component(model.function_space)
    for node in (node for s in scalars for node in extract_type(expand_indices(s), Indexed)):
        operand, indices = node.ufl_operands
        while isinstance(operand, Grad | Restricted):
            (operand,) = operand.ufl_operands
        if operand is model.u:
            component = tuple(map(int, indices))[: len(operand.ufl_shape)]
            read[owners[np.ravel_multi_index(component, operand.ufl_shape)]] = True
    return read


def check_model(model: object, kind: str) -> Model:
    """Refuse a model that has no mesh."""
    if not isinstance(model, Model):
        raise ValueError(f"{kind} need a dolfinx_enkf.Model; use MatrixSensors for a NumPy model")
    return model


def check_reads(model: Model, expressions: Sequence[Any], name: str) -> None:
    """Refuse expressions that the model's state does not determine, or that ignore it."""
    data = _data(expressions)
    unknowns = [model.u, *(parameter.coefficient for parameter in model.parameters)]
    check_no_views(name, data, unknowns)
    if any(x is model.u_t for x in data):
        raise ValueError(f"{name} holds u_t, which is not part of the state and cannot be read")
    if not any(x is unknown for x in data for unknown in unknowns):
        raise ValueError(f"{name} must depend on the model's u, or on one of its parameters")
    mesh = model.function_space.mesh
    if any(isinstance(x, fem.Function) and x.function_space.mesh is not mesh for x in data):
        raise ValueError(f"{name} holds a function on another mesh: interpolate it first")


def on_owned_columns(matrix: sparse.sparray, halo: Halo) -> sparse.csr_array:
    """Hand each entry in a ghost column to the rank that owns the column."""
    entries = matrix.tocoo()
    mine = entries.row, halo.indices[entries.col], entries.data
    everyone = unlimited(halo.comm).allgather(mine)
    rows, columns, values = map(np.concatenate, zip(*everyone, strict=True))
    columns = columns - halo.start
    kept = (columns >= 0) & (columns < halo.owned)
    shape = matrix.shape[0], halo.owned
    return blocks.compact(
        sparse.csr_array((values[kept], (rows[kept], columns[kept])), shape=shape)
    )
