"""Split a residual into its constant, linear and nonlinear terms."""

import functools
import operator
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import basix
import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, extract_elements
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.traversal import unique_post_traversal

from dolfinx_enkf.pde.forms.rules import with_explicit_rules, with_safe_rules

_LINEAR_IN_FIRST_OPERAND = (
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.Restricted,
    classes.Grad,
)
_NOT_POLYNOMIAL = (
    classes.MathFunction,
    classes.BesselFunction,
    classes.Atan2,
    classes.Abs,
    classes.Conditional,
    classes.MinValue,
    classes.MaxValue,
)


class Terms(NamedTuple):
    """The three parts of a sum. ``None`` stands for zero."""

    constant: Any
    linear: Any
    nonlinear: Any


def lowered(form: Any) -> Any:
    """Rewrite a form or an expression in index notation, with derivatives on terminals only."""
    return apply_derivatives(remove_complex_nodes(apply_algebra_lowering(form)))


def derivative(form: ufl.Form, terms: Iterable[tuple[Any, Any, Any]]) -> ufl.Form | None:
    """Sum derivatives of a form, each by a coefficient, in a direction and with a factor."""
    integrals = [
        integral.reconstruct(integrand=factor * integral.integrand())
        for x, direction, factor in terms
        for integral in lowered(ufl.derivative(form, x, direction)).integrals()
    ]
    return ufl.Form(integrals) if integrals else None


def split_form(form: ufl.Form, unknowns: Collection[Any], parameters: Collection[Any]) -> Terms:
    """Split ``form`` by its dependence on ``unknowns``. Terms with ``parameters`` are nonlinear.

    The parts add up to the form as DOLFINx integrates it: a term keeps the quadrature rule of the
    sum that it came from, unless a smaller rule integrates it exactly.
    """
    parts: tuple[list[Any], ...] = ([], [], [])
    for integral in with_explicit_rules(lowered(form)).integrals():
        terms = split_terms(integral.integrand(), unknowns, parameters)
        for part, term in zip(parts, terms, strict=True):
            if term is None or isinstance(term, classes.Zero):
                continue
            rule = integral.metadata()
            if set(rule) == {"quadrature_degree"} and _is_polynomial(term, integral):
                degree = min(rule["quadrature_degree"], estimate_total_polynomial_degree(term))
                rule = {"quadrature_degree": degree}
            part.append(integral.reconstruct(integrand=term, metadata=rule))
    return Terms(*(with_safe_rules(ufl.Form(part)) if part else None for part in parts))


def split_terms(expression: Any, unknowns: Collection[Any], parameters: Collection[Any]) -> Terms:
    """Split a lowered expression, as :func:`split_form` splits a form."""
    found: dict[Any, Terms] = {}
    for node in unique_post_traversal(expression):
        operands = [found[operand] for operand in node.ufl_operands]
        if node._ufl_is_terminal_ and any(node is unknown for unknown in unknowns):
            found[node] = Terms(None, node, None)
        elif node._ufl_is_terminal_ and any(node is parameter for parameter in parameters):
            found[node] = Terms(None, None, node)
        elif all(map(_is_constant, operands)):
            found[node] = Terms(node, None, None)
        else:
            found[node] = _split_operator(node, operands)
    return found[expression]


def _split_operator(node: Any, operands: list[Terms]) -> Terms:
    if isinstance(node, classes.Variable):
        return operands[0]
    if isinstance(node, classes.Sum):
        return Terms(*(_sum(*pair) for pair in zip(*operands, strict=True)))
    if isinstance(node, classes.Product):
        a, b = operands
        return Terms(
            _product(a.constant, b.constant),
            _sum(_product(a.constant, b.linear), _product(a.linear, b.constant)),
            _sum(
                _product(a.constant, b.nonlinear),
                _product(a.linear, _sum(b.linear, b.nonlinear)),
                _product(a.nonlinear, node.ufl_operands[1]),
            ),
        )
    if isinstance(node, classes.ListTensor):
        first = node.ufl_operands[0]
        zero = classes.Zero(first.ufl_shape, first.ufl_free_indices, first.ufl_index_dimensions)
        return Terms(
            *(
                None
                if all(entry is None for entry in entries)
                else classes.ListTensor(*(zero if entry is None else entry for entry in entries))
                for entries in zip(*operands, strict=True)
            )
        )
    if isinstance(node, _LINEAR_IN_FIRST_OPERAND) or (
        isinstance(node, classes.Division) and _is_constant(operands[1])
    ):
        rest = node.ufl_operands[1:]
        parts = (None if p is None else node._ufl_expr_reconstruct_(p, *rest) for p in operands[0])
        return Terms(*(None if isinstance(part, classes.Zero) else part for part in parts))
    return Terms(None, None, node)


def _is_constant(terms: Terms) -> bool:
    return terms.linear is None and terms.nonlinear is None


def _sum(*terms: Any) -> Any:
    present = [term for term in terms if term is not None]
    return functools.reduce(operator.add, present) if present else None


def _product(a: Any, b: Any) -> Any:
    return None if a is None or b is None else classes.Product(a, b)


def _is_polynomial(term: Any, integral: Any) -> bool:
    """Tell whether UFL's estimate of a term's degree is exact."""
    if not integral.ufl_domain().is_piecewise_linear_simplex_domain():
        return False
    if any(e.polyset_type != basix.PolysetType.standard for e in extract_elements(term)):
        return False  # a macro element is a polynomial only in pieces
    for node in unique_post_traversal(term):
        if isinstance(node, _NOT_POLYNOMIAL):
            return False
        if isinstance(node, classes.Division | classes.Power):
            base, last = node.ufl_operands
            if isinstance(node, classes.Power) and isinstance(last, classes.IntValue):
                if int(last) < 0 and estimate_total_polynomial_degree(base) > 0:
                    return False
            elif estimate_total_polynomial_degree(last) > 0 or (
                isinstance(node, classes.Power) and estimate_total_polynomial_degree(base) > 0
            ):
                return False
    return True
