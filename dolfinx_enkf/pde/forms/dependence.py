"""What each equation of a form depends on, read from its UFL expression and from no values."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.corealg.traversal import traverse_unique_terminals

from dolfinx_enkf.parallel import Indices
from dolfinx_enkf.pde.fields import field_of_component, fields_of
from dolfinx_enkf.pde.forms.terms import lowered

_NO_TEST = -1  # stands for the equation of a factor that holds no test function
_TRANSPARENT = (classes.Restricted, classes.Variable, classes.CellAvg, classes.FacetAvg)


class Reads(NamedTuple):
    """How an expression depends on a form's inputs.

    Attributes:
        fields: A pair of an input's number and a field's, for each field that appears.
        nonlinear: Whether it is anything but an affine function of them.
        inside: The pairs that stand in a function, a condition or a denominator.
    """

    fields: frozenset[tuple[int, int]] = frozenset()
    nonlinear: bool = False
    inside: frozenset[tuple[int, int]] = frozenset()

    def plus(self, other: "Reads") -> "Reads":
        """Return the dependence of a sum."""
        nonlinear = self.nonlinear or other.nonlinear
        return Reads(self.fields | other.fields, nonlinear, self.inside | other.inside)

    def times(self, other: "Reads") -> "Reads":
        """Return the dependence of a product."""
        return self.plus(other).plus(Reads(nonlinear=bool(self.fields and other.fields)))


# A scalar, by the field of the test function in each of its terms. Zero has no terms.
type _Scalar = dict[int, Reads]
type _Bound = Mapping[int, int]  # the value of each free index

_DATA: _Scalar = {_NO_TEST: Reads()}


def equations(
    form: ufl.Form, inputs: Sequence[fem.Function], zeros: Sequence[fem.Constant] = ()
) -> dict[int, Reads]:
    """Return what the terms that each field of the test function multiplies depend on.

    Args:
        form: A linear form.
        inputs: The coefficients of interest. All others are data.
        zeros: Constants whose zero entries are to count as if they were written as zeros.
    """
    integrands = [integral.integrand() for integral in lowered(form).integrals()]
    reader = _Reader(inputs, zeros)
    return _sum([reader(integrand, (), {}) for integrand in integrands])


def inside_functions(form: ufl.Form, unknown: fem.Function) -> set[int]:
    """Return the fields of ``unknown`` that stand in a function, a condition or a denominator."""
    return {field for reads in equations(form, [unknown]).values() for _, field in reads.inside}


class _Reader:
    """Follows each scalar component of a lowered expression down to its terminals."""

    def __init__(self, inputs: Sequence[fem.Function], zeros: Sequence[fem.Constant]) -> None:
        self._slots = {id(function): slot for slot, function in enumerate(inputs)}
        self._zeros = {id(constant) for constant in zeros}
        self._known: dict[tuple[int, tuple[int, ...], tuple[int, ...]], _Scalar] = {}
        self._layouts: dict[int, tuple[Indices, list[fem.FunctionSpace]]] = {}

    def __call__(self, node: Any, component: tuple[int, ...], bound: _Bound) -> _Scalar:
        free = () if isinstance(node, classes.Condition) else node.ufl_free_indices
        key = id(node), component, tuple(bound[index] for index in free)
        if key not in self._known:
            self._known[key] = self._read(node, component, bound)
        return self._known[key]

    def _read(self, node: Any, component: tuple[int, ...], bound: _Bound) -> _Scalar:
        operands = node.ufl_operands
        if node._ufl_is_terminal_ or isinstance(node, classes.Grad):
            return self._terminal(node, component)
        if isinstance(node, _TRANSPARENT):
            return self(operands[0], component, bound)
        if isinstance(node, classes.Indexed):
            fixed = classes.FixedIndex
            at = tuple(int(i) if isinstance(i, fixed) else bound[i.count()] for i in operands[1])
            return self(operands[0], at + component, bound)
        if isinstance(node, classes.ComponentTensor):
            more = {index.count(): k for index, k in zip(operands[1], component, strict=True)}
            return self(operands[0], (), {**bound, **more})
        if isinstance(node, classes.ListTensor):
            return self(operands[component[0]], component[1:], bound)
        if isinstance(node, classes.IndexSum):
            each = ({**bound, node.index().count(): k} for k in range(node.dimension()))
            return _sum([self(operands[0], component, one) for one in each])
        if isinstance(node, classes.Sum):
            return _sum([self(term, component, bound) for term in _summands(node)])
        if isinstance(node, classes.Product):
            return _product(*(self(factor, (), bound) for factor in operands))
        if isinstance(node, classes.Division):
            top = self(operands[0], component, bound)
            return _product(top, _function_of([self(operands[1], (), bound)]))
        if isinstance(node, classes.Conditional):
            branches = _sum([self(branch, component, bound) for branch in operands[1:]])
            return _product(self(operands[0], (), bound), branches)
        if all(operand.ufl_shape == node.ufl_shape for operand in operands):
            return _function_of([self(operand, component, bound) for operand in operands])
        return self._opaque(node)

    def _terminal(self, node: Any, component: tuple[int, ...]) -> _Scalar:
        order = 0
        while isinstance(node, classes.Grad | classes.Restricted):
            order += isinstance(node, classes.Grad)
            node = node.ufl_operands[0]
        component = component[: len(node.ufl_shape)]
        if (
            isinstance(node, classes.Zero)
            or (isinstance(node, classes.Identity) and component[0] != component[1])
            or (id(node) in self._zeros and not node.value[component])
        ):
            return {}
        if not node._ufl_is_terminal_:
            return self._opaque(node)
        if not isinstance(node, classes.Argument) and id(node) not in self._slots:
            return _DATA
        if id(node) not in self._layouts:
            space = node.ufl_function_space()
            self._layouts[id(node)] = field_of_component(space), fields_of(space)
        owners, fields = self._layouts[id(node)]
        place = np.ravel_multi_index(component, node.ufl_shape) if component else 0
        field = int(owners[place])
        if order and _gradient_vanishes(fields[field], order):
            return {}
        if isinstance(node, classes.Argument):
            return {field: Reads()}
        return {_NO_TEST: Reads(frozenset({(self._slots[id(node)], field)}))}

    def _opaque(self, node: Any) -> _Scalar:
        """Take an operator that we do not know as a nonlinear function of all that it holds."""
        held = [x for x in traverse_unique_terminals(node) if isinstance(x, classes.FormArgument)]
        parts = _sum([self._terminal(x, at) for x in held for at in np.ndindex(x.ufl_shape)])
        tests = {field: reads for field, reads in parts.items() if field != _NO_TEST}
        return _product(_function_of([parts]), tests or _DATA)


def _gradient_vanishes(field: fem.FunctionSpace, order: int) -> bool:
    degree = field.ufl_element().embedded_superdegree
    if degree is None:
        return False
    affine = field.mesh.ufl_domain().is_piecewise_linear_simplex_domain()
    return bool(order > degree and (affine or degree == 0))


def _summands(node: Any) -> list[Any]:
    """Flatten nested sums, which may be deeper than Python's stack."""
    terms = []
    waiting = [node]
    while waiting:
        if isinstance(term := waiting.pop(), classes.Sum):
            waiting += term.ufl_operands
        else:
            terms.append(term)
    return terms


def _sum(scalars: Sequence[_Scalar]) -> _Scalar:
    result: _Scalar = {}
    for scalar in scalars:
        for field, reads in scalar.items():
            result[field] = result.get(field, Reads()).plus(reads)
    return result


def _product(a: _Scalar, b: _Scalar) -> _Scalar:
    return _sum([{max(i, j): x.times(y)} for i, x in a.items() for j, y in b.items()])


def _function_of(arguments: Sequence[_Scalar]) -> _Scalar:
    fields = _sum(arguments).get(_NO_TEST, Reads()).fields
    return {_NO_TEST: Reads(fields, nonlinear=bool(fields), inside=fields)}
