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

from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.observations.sensors import Sensors
from dolfinx_enkf.parallel import Array, Halo, unlimited
from dolfinx_enkf.pde.discretisation import Discretisation
from dolfinx_enkf.pde.fields import field_of_component
from dolfinx_enkf.pde.forms.terms import split_terms
from dolfinx_enkf.pde.forms.validation import check_no_views
from dolfinx_enkf.pde.kernels import blocks


class FieldSensors(Sensors):
    """Sensors that read a model's outputs, and solve for algebraic fields only if they read them.

    A subclass calls :meth:`_describe` once it knows what it reads.
    """

    _on_mesh: Discretisation

    @abstractmethod
    def _read(self, outputs: Array) -> Array:
        """Return the readings of a block of the model's outputs."""

    @abstractmethod
    def _derivative(self) -> sparse.csr_array:
        """Return the derivative of affine readings by this rank's owned rows of ``u``."""

    def _describe(self, scalars: Sequence[Any]) -> None:
        """Note what some lowered scalar expressions of the model's symbols read."""
        on_mesh = self._on_mesh
        structure = on_mesh.structure
        u, *rates = levels = on_mesh.symbols[: on_mesh.layout.levels]
        unknown = [parameter.coefficient for parameter in on_mesh.layout.parameters]
        data = _data(scalars)
        for rate, kept in zip(rates, structure.rates, strict=True):
            if _fields_read(rate, scalars, kept)[~kept].any():
                raise ValueError("a sensor can read u_t only of a field that has u_tt in the form")
        read = _fields_read(u, scalars, structure.differential)
        slaved = structure.slaved[read].any()
        multiplier = structure.multiplier[read].any()
        affine = all(split_terms(x, levels, unknown).nonlinear is None for x in scalars)
        self._affine_in_u = affine and not any(x is rate for x in data for rate in rates)
        self._algebraic = bool(slaved or multiplier)
        self._steady = all(x is u for x in data)
        self.linear = bool(affine and not multiplier and (structure.linear_algebra or not slaved))
        unchanging = self._steady or on_mesh.clock.autonomous
        self._explicit = self._affine_in_u and not self._algebraic and unchanging

    def observe(self, block: Array, time: float) -> Array:
        if self._algebraic:
            return self._read(self.model.outputs(block, time))
        self._on_mesh.clock.set(time)
        outputs = blocks.zeros(self.model.output_size, block.shape[1])
        outputs[self.model.output_rows] = block
        return self._read(outputs)

    def __call__(self, state: Any) -> Array:
        return self._read(self._on_mesh.output_of(state)[:, None])[:, 0]

    @property
    def matrix(self) -> sparse.csr_array | None:
        if not self._explicit:
            return None
        return self._steady_matrix if self._steady else self._on_state_rows()

    @functools.cached_property
    def _steady_matrix(self) -> sparse.csr_array:
        return self._on_state_rows()

    def _on_state_rows(self) -> sparse.csr_array:
        matrix = blocks.compact(self._derivative()[:, self._on_mesh.layout.rows[0]])
        matrix.resize((self.size, self.model.size))
        return matrix


def _data(expressions: Sequence[Any]) -> list[Any]:
    """Return the functions and constants in some expressions."""
    return [
        x for e in expressions for kind in (Coefficient, Constant) for x in extract_type(e, kind)
    ]


def _fields_read(symbol: fem.Function, scalars: Sequence[Any], known: np.ndarray) -> np.ndarray:
    """Return a mask of the ``known`` fields, and of those that appear in the expressions."""
    read = known.copy()
    if read.all():
        return read
    owners = field_of_component(symbol.function_space)
    for node in (node for s in scalars for node in extract_type(expand_indices(s), Indexed)):
        operand, indices = node.ufl_operands
        while isinstance(operand, Grad | Restricted):
            (operand,) = operand.ufl_operands
        if operand is symbol:
            component = tuple(map(int, indices))[: len(operand.ufl_shape)]
            read[owners[np.ravel_multi_index(component, operand.ufl_shape)]] = True
    return read


def on_mesh_of(model: object, kind: str) -> Discretisation:
    """Return a model's spaces, or refuse a model that has no mesh."""
    if not isinstance(model, Dynamics) or model.on_mesh is None:
        raise ValueError(f"{kind} need a dolfinx_enkf.Model; use MatrixSensors for a NumPy model")
    return model.on_mesh


def check_reads(on_mesh: Discretisation, expression: Any, name: str) -> None:
    """Refuse an expression that the model's state does not determine, or that ignores it."""
    data = _data([expression])
    statement = on_mesh.statement
    unknowns = [x for level in statement.levels for x, _ in level]
    unknowns += [parameter.coefficient for parameter in on_mesh.layout.parameters]
    check_no_views(name, data, unknowns)
    others = {id(x) for slot in statement.slots for x, _ in slot} - set(map(id, unknowns))
    if any(id(x) in others for x in data):
        raise ValueError(
            f"{name} holds u_t, u_tt or an earlier state, which the model's state does not give"
        )
    if not any(x is unknown for x in data for unknown in unknowns):
        raise ValueError(f"{name} must depend on the model's u, or on one of its parameters")
    mesh = on_mesh.space.mesh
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
