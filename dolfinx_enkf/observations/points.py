"""Sensors that read an expression at points."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy import sparse

from dolfinx_enkf.dynamics import Dynamics, as_points
from dolfinx_enkf.observations import pointwise
from dolfinx_enkf.observations.fields import (
    FieldSensors,
    check_reads,
    on_mesh_of,
    on_owned_columns,
)
from dolfinx_enkf.observations.locate import locate
from dolfinx_enkf.observations.pointwise import Leaf
from dolfinx_enkf.observations.table import SensorTable
from dolfinx_enkf.parallel import Array, total
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.solvers.linear import halo_of

_PROBE = 2.0**200  # so large that a slope loses no digits to an offset, in any units


class PointSensors(FieldSensors):
    """Readings of the state, or of any expression of it, at points.

    Args:
        model: The model.
        points: Shape ``(n, gdim)`` or ``(n, 3)``. Or the result of :func:`read_sensors`, which
            also gives the sensors' names, and their noise levels unless you give others.
        std: The noise level: a number, or one per reading.
        field: A UFL expression of ``u``, by default ``u`` itself. One with ``k`` components gives
            ``k`` readings for the first point, then ``k`` for the second, and so on.
        covariance: The errors' covariance matrix, in place of ``std``.

    Raises:
        ValueError: If a point is outside the mesh, or a noise level is not positive.

    Example:
        >>> slopes = da.PointSensors(model, [(0.3, 0.4)], field=ufl.grad(model.u), std=0.1)
        >>> len(slopes)
        2
    """

    def __init__(
        self,
        model: Dynamics,
        points: ArrayLike | SensorTable,
        *,
        std: ArrayLike | None = None,
        field: Any = None,
        covariance: ArrayLike | None = None,
    ) -> None:
        self._on_mesh = on_mesh = on_mesh_of(model, "PointSensors")
        names = None
        if isinstance(points, SensorTable):
            std = points.std if std is None and covariance is None else std
            names = points.names
            points = points.points
        self.points = as_points(points, on_mesh.space.mesh.geometry.dim, "points")
        if field is None:
            field = on_mesh.symbols[0]
        elif isinstance(field, ufl.core.expr.Expr):
            check_reads(on_mesh, field, "field")
            field = on_mesh.rewritten(field)
        else:
            raise ValueError("field must be a UFL expression of u, such as u[0]")
        self._scalars = pointwise.components(field)
        repeats = len(self._scalars)
        if std is not None and np.shape(std) == (len(self.points),):
            std = np.repeat(np.asarray(std), repeats)
        positions = np.repeat(self.points, repeats, axis=0)
        super().__init__(model, len(positions), std, covariance, positions)
        if names is not None:
            suffixes = [f"[{k}]" for k in range(repeats)] if repeats > 1 else [""]
            self.names = tuple(name + suffix for name in names for suffix in suffixes)

        layout = on_mesh.layout
        unknowns = [parameter.coefficient for parameter in layout.parameters]
        read = [*on_mesh.symbols[: layout.levels], *unknowns]
        self._slots = {id(x): slot for slot, x in enumerate(read)}
        self._maps = self._evaluation_maps()
        self._describe(self._scalars)

    def _evaluation_maps(self) -> dict[Leaf, sparse.csr_array]:
        """Return, for each leaf that is a function, the map from its owned rows to the points."""
        leaves = dict.fromkeys(leaf for part in self._scalars for leaf in pointwise.leaves(part))
        located = locate(self._on_mesh.space, self.points)
        tables: dict[tuple[int, int], list[sparse.csr_array | None]] = {}
        maps = {}
        for leaf in (leaf for leaf in leaves if isinstance(leaf.terminal, fem.Function)):
            space = leaf.terminal.function_space
            key = (id(leaf.terminal), leaf.order)
            if key not in tables:
                tables[key] = located.evaluation(space, leaf.order)
            if (table := tables[key][leaf.component]) is None:
                raise ValueError(
                    "a field on a quadrature element has no value at a sensor's point: choose "
                    "another with field=, or read its integral over a region with FormSensors"
                )
            maps[leaf] = on_owned_columns(table, halo_of(space))
        return maps

    def _read(self, outputs: Array) -> Array:
        return self._evaluate(lambda leaf: self._value(leaf, outputs), outputs.shape[1])

    def _derivative(self) -> sparse.csr_array:
        repeats = len(self._scalars)
        own = [leaf for leaf in self._maps if leaf.terminal is self._on_mesh.symbols[0]]
        probes = dict(zip(own, _PROBE * np.eye(len(own) + 1)[1:], strict=True))
        unused = np.zeros((0, 1))
        readings = self._evaluate(
            lambda leaf: probes[leaf] if leaf in probes else self._value(leaf, unused), len(own) + 1
        )
        slopes = (readings[:, 1:] - readings[:, :1]).T / _PROBE
        rows = np.repeat(np.arange(len(self.points)), repeats)
        matrix = sparse.csr_array((self.size, self._on_mesh.layout.halos[0].owned))
        for slope, leaf in zip(slopes, own, strict=True):
            matrix += sparse.diags_array(slope) @ self._maps[leaf][rows]
        return matrix

    def _evaluate(self, value_of: Callable[[Leaf], Any], columns: int) -> Array:
        readings = np.empty((len(self.points), len(self._scalars), columns))
        with np.errstate(all="ignore"):  # the filter reports readings that are not finite
            for component, scalar in enumerate(self._scalars):
                readings[:, component] = pointwise.evaluate(scalar, value_of)
        return readings.reshape(self.size, columns)

    def _value(self, leaf: Leaf, outputs: Array) -> Any:
        """Return a leaf's values, by point and member."""
        layout = self._on_mesh.layout
        terminal = leaf.terminal
        if isinstance(terminal, ufl.SpatialCoordinate):
            return self.points[:, [leaf.component]]
        slot = self._slots.get(id(terminal))
        if slot is not None:
            owned = outputs[layout.output_slices[slot]]
            if slot >= layout.levels:
                owned = layout.parameters[slot - layout.levels].physical(owned)
        elif leaf in self._maps:
            owned = terminal.x.array[: self._maps[leaf].shape[1], None]
        else:
            return np.ravel(terminal.value)[leaf.component]
        if leaf in self._maps:
            return total(layout.comm, blocks.multiply(self._maps[leaf], owned))
        return np.vstack(layout.comm.allgather(owned))[leaf.component]
