"""A prior's mean, from whatever a user gives for it."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.parallel import Array, together
from dolfinx_enkf.pde.discretisation import Discretisation


def mean_column(model: Dynamics, mean: Any) -> Array:
    """Return a state, a number, a function of the coordinates or ``None`` as a block's column."""
    if mean is None or isinstance(mean, numbers.Real):
        column = model.unwrap(model.wrap(np.zeros(model.output_size))).copy()
        column[model.state_rows] = float(mean or 0.0)
        return column
    if model.on_mesh is not None:
        mean = _as_state(model.on_mesh, mean)
    try:
        return model.unwrap(mean).copy()
    except (TypeError, ValueError) as error:
        raise ValueError(f"mean must be a number or a state: {error}") from error


def _as_state(on_mesh: Discretisation, mean: Any) -> Any:
    """Turn the numbers and formulas in a state, or in a list of earlier states, into functions."""
    if on_mesh.is_in_full(mean):
        return [_as_functions(on_mesh, one) for one in mean]
    return _as_functions(on_mesh, mean)


def _as_functions(on_mesh: Discretisation, mean: Any) -> Any:
    given = on_mesh.functions.given
    if not isinstance(mean, list | tuple):
        return _as_function(on_mesh.space, mean)
    if len(mean) != len(given):
        return mean
    return [_as_function(like.function_space, one) for like, one in zip(given, mean, strict=True)]


def _as_function(space: fem.FunctionSpace, value: Any) -> Any:
    if isinstance(value, numbers.Real):
        function = fem.Function(space)
        function.x.array[:] = float(value)
        return function
    return _interpolated(space, value) if callable(value) and not isinstance(value, Expr) else value


def _interpolated(space: fem.FunctionSpace, formula: Callable[[Array], ArrayLike]) -> fem.Function:
    if space.ufl_element().is_mixed:
        raise ValueError(
            "on a mixed space, mean must be a number or a fem.Function: fill each field with "
            "mean.sub(i).interpolate(...). For a list of functions, give a list"
        )
    size = int(np.prod(space.value_shape))
    function = fem.Function(space)

    def values(x: Array) -> Array:
        given = np.asarray(formula(x), dtype=float)
        shape = (size, x.shape[1])
        try:
            return np.broadcast_to(given, shape).copy()
        except ValueError:
            raise ValueError(
                f"mean(x) must give {size} value(s) at each point, shape {shape}, got {given.shape}"
            ) from None

    with together(space.mesh.comm):
        function.interpolate(values)
    return function
