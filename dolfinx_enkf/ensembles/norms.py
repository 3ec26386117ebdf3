"""A model's norms, and the width of a covariance in them, part by part."""

from dataclasses import dataclass

import numpy as np

from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.parallel import Array, total
from dolfinx_enkf.reduction.bases.inner import InnerProduct


@dataclass(frozen=True)
class Spread:
    """How wide a covariance is.

    Attributes:
        pointwise: The variance of each row.
        l2: The trace in L2 of each of the model's parts.
        inner: The same in the model's inner product, without weights.
    """

    pointwise: Array
    l2: Array
    inner: Array

    def __add__(self, other: "Spread") -> "Spread":
        return Spread(
            self.pointwise + other.pointwise, self.l2 + other.l2, self.inner + other.inner
        )


class Norms:
    """Measures blocks of one model's states.

    Attributes:
        products: The inner product of L2, and then the model's own if that is another.
    """

    def __init__(self, model: Dynamics) -> None:
        mass = model.mass
        inner = model.inner_product
        same = not model.comm.allreduce(int(mass is not inner and (mass != inner).nnz))
        self.products = [InnerProduct(x, model.comm) for x in ([mass] if same else [mass, inner])]
        self._rows = [part.rows for part in model.parts]
        self._comm = model.comm

    def diagonals(self, columns: Array) -> Array:
        """Return the diagonal of ``C = columns @ columns.T``, then of ``M C`` for each product."""
        images = [columns, *(product.apply(columns) for product in self.products)]
        return np.array([np.einsum("ij,ij->i", image, columns) for image in images])

    def traces(self, diagonals: Array) -> Array:
        """Sum this rank's rows of :meth:`diagonals` by part, in L2 and in the inner product."""
        return np.array([diagonals[[1, -1]][:, rows].sum(axis=1) for rows in self._rows]).T

    def spread(self, pointwise: Array, traces: Array) -> Spread:
        """Return the spread whose :meth:`traces` on this rank are given."""
        return Spread(pointwise, *total(self._comm, traces))

    def spread_of(self, columns: Array) -> Spread:
        """Measure the covariance ``columns @ columns.T``."""
        diagonals = self.diagonals(columns)
        return self.spread(diagonals[0], self.traces(diagonals))


def by_row(model: Dynamics, values: Array) -> Array:
    """Turn a value for each of a model's parts into one for each row."""
    rows = np.ones(model.size)
    for part, value in zip(model.parts, values, strict=True):
        rows[part.rows] = value
    return rows
