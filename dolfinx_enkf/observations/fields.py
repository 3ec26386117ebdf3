"""What the sensors of a finite element model share."""

import functools
from abc import abstractmethod

import numpy as np
from dolfinx import fem
from scipy import sparse

from dolfinx_enkf.observations.sensors import Sensors
from dolfinx_enkf.parallel import Array, Halo
from dolfinx_enkf.pde import blocks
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

    def _describe(self, rows_read: np.ndarray, *, affine: bool, steady: bool) -> None:
        structure, comm = self.model.problem.structure, self.model.comm
        fields = structure.field_of_row[: len(rows_read)][rows_read]
        slaved = bool(comm.allreduce(int(structure.slaved[fields].any())))
        multiplier = bool(comm.allreduce(int(structure.multiplier[fields].any())))
        self._algebraic = slaved or multiplier
        self.linear = affine and not multiplier and (structure.linear_algebra or not slaved)
        self._explicit = (
            affine and not self._algebraic and (steady or self.model.problem.autonomous)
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

    @functools.cached_property
    def matrix(self) -> sparse.csr_array | None:  # type: ignore[override]
        if not self._explicit:
            return None
        matrix = blocks.compact(self._derivative()[:, self.model.layout.rows[0]])
        matrix.resize((self.size, self.model.size))
        return matrix


def check_model(model: object, kind: str) -> None:
    """Refuse a model that has no mesh."""
    if not isinstance(model, Model):
        raise ValueError(f"{kind} need a dolfinx_enkf.Model; use MatrixSensors for a NumPy model")


def on_owned_columns(matrix: sparse.sparray, halo: Halo) -> sparse.csr_array:
    """Hand each entry in a ghost column to the rank that owns the column."""
    entries = matrix.tocoo()
    mine = entries.row, halo.indices[entries.col], entries.data
    rows, columns, values = map(np.concatenate, zip(*halo.comm.allgather(mine), strict=True))
    columns = columns - halo.start
    kept = (columns >= 0) & (columns < halo.owned)
    shape = matrix.shape[0], halo.owned
    return blocks.compact(
        sparse.csr_array((values[kept], (rows[kept], columns[kept])), shape=shape)
    )
