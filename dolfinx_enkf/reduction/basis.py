"""An orthonormal basis, held as PETSc vectors."""

import functools
from collections.abc import Sequence

import numpy as np
from slepc4py import SLEPc

from dolfinx_enkf.parallel import Array, total
from dolfinx_enkf.reduction.inner import InnerProduct


class Basis:
    """Orthonormal modes in a SLEPc BV. Each level's space is spanned by the first few.

    Every group of ranks holds the whole basis, with its rows spread as the mesh is. A basis never
    changes: its methods return new ones.

    Args:
        modes: Columns that are orthonormal in ``inner``.
        inner: The inner product.
        sizes: How many modes each reduced level uses, finest first. By default one level uses all.

    Attributes:
        vectors: The modes, or ``None`` if there are none.
    """

    def __init__(
        self, modes: Array, inner: InnerProduct, sizes: Sequence[int] | None = None
    ) -> None:
        self.inner, self.size = inner, modes.shape[1]
        self.sizes = (self.size,) if sizes is None else tuple(int(size) for size in sizes)
        self.vectors: SLEPc.BV | None = None
        if self.size:
            self.vectors = SLEPc.BV().create(inner.comm)
            self.vectors.setType(SLEPc.BV.Type.MAT)
            self.vectors.setSizes((inner.size, None), self.size)
            self.vectors.setMatrix(inner.petsc, False)
            matrix = self.vectors.getMat()
            matrix.getDenseArray()[...] = modes
            self.vectors.restoreMat(matrix)

    @classmethod
    def spanning(
        cls, columns: Array, inner: InnerProduct, sizes: Sequence[int] | None = None
    ) -> "Basis":
        """Orthonormalise independent columns, keeping the span of the first few for any few."""
        basis = cls(columns, inner, sizes)
        if basis.vectors is not None:
            basis.vectors.orthogonalize()
        return basis

    @functools.cached_property
    def modes(self) -> Array:
        """This rank's rows of the modes, as a block."""
        if self.vectors is None:
            return np.zeros((self.inner.size, 0))
        matrix = self.vectors.getMat()
        modes = np.array(matrix.getDenseArray(readonly=True), order="C")
        self.vectors.restoreMat(matrix)
        return modes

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
