"""An orthonormal basis, held as PETSc vectors."""

import functools
from collections.abc import Sequence

import numpy as np
from slepc4py import SLEPc

from dolfinx_enkf.parallel import Array, total
from dolfinx_enkf.reduction.bases.inner import InnerProduct


class Basis:
    """Orthonormal modes in a SLEPc BV. Each level's space is spanned by the first few.

    Every group of ranks holds the whole basis, with its rows spread as the mesh is. A basis never
    changes: its methods return new ones.

    Args:
        modes: Columns that are orthonormal in ``inner``.
        inner: The inner product.
        sizes: How many modes each reduced level uses, finest first. By default one level uses all.

    Attributes:
        modes: This rank's rows of the modes, as a block.

    Example:
        >>> class Constants(da.Surrogate):
        ...     def first(self, members, training):
        ...         return da.Basis.spanning(np.ones((training.model.size, 1)), training.inner)
        >>> enkf = da.EnKF(model, sensors, prior, members=8, surrogate=Constants())
        >>> next(enkf.assimilate(observations)).basis_size
        1
    """

    def __init__(
        self, modes: Array, inner: InnerProduct, sizes: Sequence[int] | None = None
    ) -> None:
        self.inner = inner
        self.size = modes.shape[1]
        self.sizes = (self.size,) if sizes is None else tuple(int(size) for size in sizes)
        self.modes = np.ascontiguousarray(modes)

    @classmethod
    def spanning(
        cls, columns: Array, inner: InnerProduct, sizes: Sequence[int] | None = None
    ) -> "Basis":
        """Orthonormalise independent columns, keeping the span of the first few for any few."""
        if not columns.shape[1]:
            return cls(columns, inner, sizes)
        vectors = _as_vectors(columns, inner)
        vectors.orthogonalize()
        matrix = vectors.getMat()
        modes = np.array(matrix.getDenseArray(readonly=True), order="C")
        vectors.restoreMat(matrix)
        return cls(modes, inner, sizes)

    @functools.cached_property
    def vectors(self) -> SLEPc.BV | None:
        """The modes as PETSc vectors, or ``None`` if there are none. First use is collective."""
        return _as_vectors(self.modes, self.inner) if self.size else None

    @functools.cached_property
    def dual(self) -> Array:
        """The modes times the inner product's matrix."""
        return self.inner.apply(self.modes)

    def project(self, block: Array, size: int | None = None) -> Array:
        """Return the coordinates of the orthogonal projection on the first ``size`` modes."""
        return total(self.inner.comm, self.dual[:, :size].T @ block)

    def extended(self, new: Array) -> "Basis":
        """Give the finest level more modes, which must be nearly orthonormal already."""
        if not new.shape[1]:
            return self
        new = self.inner.orthonormalised(new - self.modes @ self.project(new))
        modes = np.hstack([self.modes, new])
        return Basis(modes, self.inner, (modes.shape[1], *self.sizes[1:]))

    def combined(self, coordinates: Array, sizes: Sequence[int]) -> "Basis":
        """Return the basis whose modes have these orthonormal coordinates in this one."""
        return Basis(self.modes @ coordinates, self.inner, sizes)


def _as_vectors(columns: Array, inner: InnerProduct) -> SLEPc.BV:
    vectors = SLEPc.BV().create(inner.comm)
    vectors.setType(SLEPc.BV.Type.MAT)
    vectors.setSizes((inner.size, None), columns.shape[1])
    vectors.setMatrix(inner.petsc, False)
    matrix = vectors.getMat()
    matrix.getDenseArray()[...] = columns
    vectors.restoreMat(matrix)
    return vectors
