"""Evaluate a scalar UFL expression with NumPy, given the values of its leaves."""

import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from ufl import classes
from ufl.algorithms import expand_indices

from dolfinx_enkf.pde.forms.terms import lowered

_OPERATORS: dict[str, Callable[..., Any]] = {
    "Sum": operator.add,
    "Product": operator.mul,
    "Division": operator.truediv,
    "Power": np.float_power,
    "Abs": np.abs,
    "Sqrt": np.sqrt,
    "Exp": np.exp,
    "Ln": np.log,
    "Erf": special.erf,
    "Sin": np.sin,
    "Cos": np.cos,
    "Tan": np.tan,
    "Asin": np.arcsin,
    "Acos": np.arccos,
    "Atan": np.arctan,
    "Atan2": np.arctan2,
    "Sinh": np.sinh,
    "Cosh": np.cosh,
    "Tanh": np.tanh,
    "MinValue": np.minimum,
    "MaxValue": np.maximum,
    "Conditional": np.where,
    "LT": operator.lt,
    "LE": operator.le,
    "GT": operator.gt,
    "GE": operator.ge,
    "EQ": operator.eq,
    "NE": operator.ne,
    "AndCondition": np.logical_and,
    "OrCondition": np.logical_or,
    "NotCondition": np.logical_not,
}


class Leaf(NamedTuple):
    """One component of the ``order``-th gradient of a function, constant or coordinate."""

    terminal: Any
    order: int
    component: int


def components(expression: Any) -> list[Any]:
    """Return the scalar components of an expression, with every index written out."""
    parts = (
        expression[index] if index else expression for index in np.ndindex(expression.ufl_shape)
    )
    return [expand_indices(lowered(part)) for part in parts]


def leaves(scalar: Any) -> Iterator[Leaf]:
    """Yield the leaves of one of the :func:`components`."""
    if type(scalar).__name__ in _OPERATORS:
        for operand in scalar.ufl_operands:
            yield from leaves(operand)
    elif not isinstance(scalar, classes.ScalarValue | classes.Zero):
        yield _leaf(scalar)


def evaluate(scalar: Any, value_of: Callable[[Leaf], Any]) -> Any:
    """Evaluate one of the :func:`components`."""
    if (function := _OPERATORS.get(type(scalar).__name__)) is not None:
        return function(*(evaluate(operand, value_of) for operand in scalar.ufl_operands))
    if isinstance(scalar, classes.ScalarValue | classes.Zero):
        return float(scalar)
    return value_of(_leaf(scalar))


def _leaf(node: Any) -> Leaf:
    component = order = 0
    if isinstance(node, classes.Indexed):
        node, indices = node.ufl_operands
        component = int(np.ravel_multi_index(tuple(map(int, indices)), node.ufl_shape))
    while isinstance(node, classes.Grad):
        node = node.ufl_operands[0]
        order = order + 1
    if not isinstance(node, classes.Coefficient | classes.Constant | classes.SpatialCoordinate):
        raise ValueError(f"a point sensor cannot evaluate {type(node).__name__}; use FormSensors")
    return Leaf(node, order, component)
