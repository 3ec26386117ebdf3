"""An orthonormal basis, held as PETSc vectors."""

import functools
from collections.abc import Sequence
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from dolfinx_enkf.parallel import Array, total
from dolfinx_enkf.reduction.bases.inner import InnerProduct


class Basis:
    """Orthonormal modes in a SLEPc BV. Each level's space is spanned by the first few.

    Every group of ranks holds the whole basis, with its rows spread as the mesh is. A basis never
    changes: its methods return new ones.

    Args:
        modes: Columns that are orthonormal in ``inner``. A BV is kept, and an array copied.
        inner: The inner product.
        sizes: How many modes each reduced level uses, finest first. By default one level uses all.

    Attributes:
        vectors: The modes as PETSc vectors, or ``None`` if there are none.
        modes: A NumPy view of this rank's rows of them.

    Example:
        >>> class Constants(da.Surrogate):
        ...     def first(self, members, training):
        ...         return da.Basis.spanning(np.ones((training.model.size, 1)), training.inner)
        >>> enkf = da.EnKF(model, sensors, prior, members=8, surrogate=Constants())
        >>> next(enkf.assimilate(observations)).basis_size
        1
    """

    def __init__(
        self, modes: Array | SLEPc.BV, inner: InnerProduct, sizes: Sequence[int] | None = None
    ) -> None:
        self.inner = inner
        self.vectors = modes if isinstance(modes, SLEPc.BV) else _vectors(inner, modes)
        self.modes = np.zeros((inner.size, 0)) if self.vectors is None else _view(self.vectors)
        self.size = self.modes.shape[1]
        self.sizes = (self.size,) if sizes is None else tuple(int(size) for size in sizes)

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
        vectors = _vectors(self.inner, self.modes, new)
        return Basis(vectors, self.inner, (self.size + new.shape[1], *self.sizes[1:]))

    def combined(self, coordinates: Array, sizes: Sequence[int]) -> "Basis":
        """Return the basis whose modes have these orthonormal coordinates in this one."""
        if self.vectors is None or not coordinates.shape[1]:
            return Basis(np.zeros((self.inner.size, 0)), self.inner, sizes)
        vectors = self.vectors.duplicateResize(coordinates.shape[1])
        array = np.asfortranarray(coordinates)
        small = PETSc.Mat().createDense(array.shape, array=array, comm=MPI.COMM_SELF)
        vectors.mult(1.0, 0.0, self.vectors, small)
        small.destroy()
        return Basis(vectors, self.inner, sizes)


def _vectors(inner: InnerProduct, *pieces: Array) -> SLEPc.BV | None:
    """Return a BV that holds the columns of some blocks. SLEPc has no empty one."""
    if not (count := sum(piece.shape[1] for piece in pieces)):
        return None
    vectors = SLEPc.BV().create(inner.comm)
    vectors.setType(SLEPc.BV.Type.MAT)
    vectors.setSizes((inner.size, None), count)
    vectors.setMatrix(inner.petsc, False)
    np.concatenate(pieces, axis=1, out=_view(vectors))
    return vectors


def _view(vectors: SLEPc.BV) -> Array:
    """Return a BV's own memory as an array, which keeps the BV alive for as long as any view is."""
    matrix = vectors.getMat()
    interface = matrix.getDenseArray().__array_interface__
    vectors.restoreMat(matrix)
    return np.asarray(SimpleNamespace(__array_interface__=interface, owner=vectors))
