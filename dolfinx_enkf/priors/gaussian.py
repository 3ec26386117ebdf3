"""Gaussian priors."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from dolfinx_enkf import checks
from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.parallel import Array, Indices, together
from dolfinx_enkf.pde.fields import collapsed, fields_of
from dolfinx_enkf.pde.kernels.tabulate import bounding_box
from dolfinx_enkf.pde.solvers.linear import halo_of
from dolfinx_enkf.pde.state import dof_positions
from dolfinx_enkf.priors.prior import Generators, Prior
from dolfinx_enkf.priors.random_field import RandomField

type Amplitude = float | Callable[[Array], ArrayLike]

_MOST_STD_RATIO = 1e4  # at which the symmetric root keeps eight digits of the smallest variance


class _FieldPrior(Prior):
    """An independent random field for each differential field of a model."""

    def __init__(self, model: Dynamics, mean: Any, name: str, scale: Any, length: Any) -> None:
        if not isinstance(model, Dynamics) or model.on_mesh is None:
            raise ValueError(f"{type(self).__name__} needs a dolfinx_enkf.Model; see Gaussian")
        super().__init__(model, mean)
        on_mesh = model.on_mesh
        layout = on_mesh.layout
        boundary = on_mesh.boundary
        scales = _per_field(on_mesh.structure.levels, name, scale)
        lengths = _per_field(on_mesh.structure.levels, "length", length)
        fields = fields_of(on_mesh.space)
        ties_left = 0 if boundary.ties is None else len(boundary.ties)
        self._fields: list[tuple[Indices, Array, RandomField]] = []
        for (level, number), value in scales.items():
            size = None
            if length is not None:
                size = checks.positive("length", lengths.get((level, number), lengths[0, number]))
            for space, rows in collapsed(fields[number]):
                halo = halo_of(space)
                ties = None if boundary.ties is None else boundary.ties.within(halo, rows)
                ties_left -= len(ties) if ties is not None and not level else 0
                amplitude = _amplitude(name, value, space, halo.owned)[:, None]
                places = np.searchsorted(layout.rows[level], rows[: halo.owned])
                fixed = boundary.fixed[rows]
                random = RandomField(space, fixed, size, ties, direct=model.factorises)
                self._fields.append((layout.slices[level].start + places, amplitude, random))
        self.has_covariance = not (on_mesh.structure.multiplier.any() or ties_left)

    def deviations(self, rngs: Generators) -> Array:
        block = np.zeros((self.model.size, len(rngs)))
        for rows, amplitude, field in self._fields:
            block[rows] = amplitude * field.sample(rngs)
        return block if self.has_covariance else self.model.constrain_changes(block)

    def covariance(self, block: Array) -> Array:
        result = np.zeros(block.shape)
        for rows, amplitude, field in self._fields:
            result[rows] = amplitude * field.covariance(amplitude * block[rows])
        return result


class InverseLaplacian(_FieldPrior):
    """The paper's prior, whose covariance is ``scale**2`` times the inverse stiffness matrix.

    For a field with no Dirichlet condition, the mass matrix over the squared diameter of the mesh
    is added to the stiffness matrix, to keep the covariance finite. On a mesh of dimension ``d``,
    ``scale`` has the unit of the field times a length to the power ``d/2 - 1``.

    Args:
        model: The model.
        mean: A ``fem.Function``, a number, a function of coordinates ``x`` of shape ``(3, n)``,
            or ``None`` for zero.
        scale: A number, or a list with one for each field.

    Example:
        >>> rough = da.priors.InverseLaplacian(model, scale=0.3)
    """

    def __init__(
        self, model: Dynamics, *, mean: Any = None, scale: Amplitude | Sequence[Amplitude] = 1.0
    ) -> None:
        super().__init__(model, mean, "scale", scale, None)


class Matern(_FieldPrior):
    r"""A Matérn field: the solution of :math:`(\kappa^2 - \Delta) u = \tau W` for white noise.

    Its smoothness is :math:`\nu = 2 - d/2` and :math:`\kappa = \sqrt{2\nu} / length`, so the
    correlation at that length is 0.37 to 0.48. With the mass, stiffness and boundary mass matrices,
    the covariance is :math:`\tau^2 A^{-1} M A^{-1}`, where
    :math:`A = \kappa^2 M + K + \kappa R / \sqrt 2`. The field is zero on Dirichlet boundaries, and
    :math:`R` keeps its variance even on the others. In 3D the variance falls short, by about the
    cell size over ``length``.

    Args:
        model: The model.
        mean: A ``fem.Function``, a number, a function of coordinates ``x`` of shape ``(3, n)``,
            or ``None`` for zero.
        std: The standard deviation away from the boundary: a number, a function of coordinates
            ``x`` of shape ``(3, n)``, or a list with one of those for each field. A longer list
            goes on with the velocities, which otherwise start with no spread.
        length: The correlation length: a number, or a list with one for each field.

    Example:
        >>> smooth = da.priors.Matern(model, mean=290.0, std=2.0, length=0.5)
    """

    def __init__(
        self,
        model: Dynamics,
        *,
        mean: Any = None,
        std: Amplitude | Sequence[Amplitude] = 1.0,
        length: float | Sequence[float],
    ) -> None:
        if length is None:
            raise ValueError("a Matérn prior needs a correlation length")
        super().__init__(model, mean, "std", std, length)


class Gaussian(Prior):
    """A Gaussian for a NumPy model, given by its standard deviations or its covariance matrix.

    Args:
        model: The model.
        mean: A state, a number, or ``None`` for zero.
        std: A number, or one for each unknown.
        covariance: A dense matrix, in place of ``std``.

    Example:
        >>> still = da.ArrayModel(lambda x, t, dt: x, 3, dt=1.0)
        >>> gaussian = da.priors.Gaussian(still, mean=[1.0, 2.0, 3.0], std=0.5)
    """

    has_covariance = True

    def __init__(
        self,
        model: Dynamics,
        *,
        mean: Any = None,
        std: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
    ) -> None:
        super().__init__(model, mean)
        if (std is None) == (covariance is None):
            raise ValueError("give either std or covariance")
        if model.comm.size > 1:
            raise ValueError("Gaussian needs a state that is whole on each rank; see Matern")
        size = model.size
        if covariance is None:
            self._root = np.array(std, dtype=float)
            if self._root.shape not in ((), (size,)) or not np.all(
                (self._root >= 0) & (self._root < np.inf)
            ):
                raise ValueError(f"std must be a number or {size} numbers, finite and not negative")
            return
        matrix = np.array(covariance, dtype=float)
        if matrix.shape != (size, size) or not np.isfinite(matrix).all():
            raise ValueError(f"covariance must be a finite matrix of shape ({size}, {size})")
        self._root = _root(matrix)

    def deviations(self, rngs: Generators) -> Array:
        size = self.model.size
        return self._times_root(np.reshape([r.standard_normal(size) for r in rngs], (-1, size)).T)

    def covariance(self, block: Array) -> Array:
        if self._root.ndim == 2:
            return self._root @ (self._root.T @ block)
        return self._times_root(self._times_root(block))

    def _times_root(self, block: Array) -> Array:
        return self._root @ block if self._root.ndim == 2 else self._root.reshape(-1, 1) * block


def _root(covariance: Array) -> Array:
    """Return ``R`` with ``R Rᵀ`` as given.

    It is the symmetric root, which fixes the draws that stored calibrations were made with. Where
    that would lose the small variances to round-off, it is the root of the correlations, scaled.
    """
    largest = np.abs(covariance).max()
    std = np.sqrt(covariance.diagonal().clip(0))
    units = np.where(std > 0, std, np.sqrt(largest) or 1.0)
    correlation = covariance / units / units[:, None]
    if np.abs(correlation - correlation.T).max() > 1e-8:
        raise ValueError("covariance must be symmetric")
    variances, axes = np.linalg.eigh(correlation)
    if variances[0] < -1e-10 * abs(variances[-1]):
        raise ValueError("covariance must be positive semi-definite")
    if units.max() <= _MOST_STD_RATIO * units.min():
        variances, axes = np.linalg.eigh(covariance)
        std = np.ones(len(std))
    return np.asarray(std[:, None] * (axes * np.sqrt(variances.clip(0))) @ axes.T)


def _per_field(levels: Sequence[np.ndarray], name: str, value: Any) -> dict[tuple[int, int], Any]:
    """Return a value by level and field. A list may leave out algebraic fields and rates."""
    places = [(k, int(field)) for k, kept in enumerate(levels) for field in np.flatnonzero(kept)]
    first = [place for place in places if not place[0]]
    if not isinstance(value, list | tuple | np.ndarray):
        return dict.fromkeys(first, value)
    if len(value) == len(levels[0]):
        return {place: value[place[1]] for place in first}
    if len(value) in (len(first), len(places)):
        return dict(zip(places, value, strict=False))
    raise ValueError(f"{name} must be one value, or one for each of the {len(levels[0])} fields")


def _amplitude(name: str, value: Any, space: fem.FunctionSpace, owned: int) -> Array:
    if not callable(value):
        return np.full(owned, checks.positive(name, value, or_zero=True))
    comm = space.mesh.comm
    x = dof_positions(space)[:owned].T  # a constraint's ghosts may have no position
    with together(comm):
        values = np.full(owned, np.asarray(value(x), dtype=float))
    # A node on a wall misses it by the round-off in its coordinates, which grows with them.
    box = np.array(bounding_box(space.mesh))
    round_off = 1e-12 * max(1.0, np.abs(box).max() / np.ptp(box, axis=0).max())
    round_off *= max(comm.allgather(values.max(initial=0.0)))
    if comm.allreduce(not np.isfinite(values).all() or bool((values < -round_off).any())):
        raise ValueError(f"{name} must be finite and not negative everywhere")
    return values.clip(0.0)
