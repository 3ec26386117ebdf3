"""Write out a form's quadrature rules, so that its parts and derivatives keep them."""

import functools
import operator
from collections import defaultdict
from typing import Any

import basix
import numpy as np
import ufl
from ffcx.analysis import analyze_ufl_objects
from ufl.algorithms import extract_elements


def with_explicit_rules(form: ufl.Form) -> ufl.Form:
    """Return a lowered form again, with each integral's quadrature rule and markers written out.

    They are those that DOLFINx takes for this form.
    """
    (markers,) = form.subdomain_data().values()
    groups = defaultdict(list)
    for integral in form.integrals():
        kind = integral.integral_type()
        ids = integral.subdomain_id()
        for one in ids if isinstance(ids, tuple) else (ids,):
            key = kind, one, repr(sorted(integral.metadata().items()))
            groups[key].append(integral.reconstruct(subdomain_id=one))
    integrals = []
    for (kind, *_), alike in groups.items():
        integrand = functools.reduce(operator.add, (x.integrand() for x in alike))
        merged = alike[0].reconstruct(integrand=integrand, subdomain_data=markers[kind][0])
        integrals.append(merged.reconstruct(metadata=_rule(merged)))
    return ufl.Form(integrals)


def one_point_rules(form: ufl.Form) -> list[Any]:
    """Return the integrals with one quadrature point that share a subdomain with another rule.

    FFCx 0.11 puts those into one kernel, takes what it has evaluated at the one point as constant
    in the cell, and uses it for the other rule too. The rules must be explicit.
    """
    return [
        integral
        for shared in _by_subdomain(form)
        if not all(map(_has_one_point, shared))
        for integral in filter(_has_one_point, shared)
    ]


def beside_custom_facet_rules(form: ufl.Form) -> list[Any]:
    """Return the facet integrals with a built-in rule that share a subdomain with a custom rule.

    FFCx 0.11 may then write two kernels, which count some terms twice. The rules must be explicit.
    """
    return [
        integral
        for shared in _by_subdomain(form)
        if "facet" in shared[0].integral_type() and any(map(_is_custom, shared))
        for integral in shared
        if not _is_custom(integral)
    ]


def with_safe_rules(form: ufl.Form) -> ufl.Form:
    """Return the same integrals, with explicit rules rewritten so that FFCx gets them right."""
    for integral in one_point_rules(form):  # each gets a second point, whose weight is zero
        points, weights = _points_and_weights(integral)
        form = _with_rule(form, integral, np.vstack([points, 0.99 * points]), np.append(weights, 0))
    for integral in beside_custom_facet_rules(form):
        points, weights = _points_and_weights(integral)
        if points.size:
            form = _with_rule(form, integral, points, weights)
    return form


def _by_subdomain(form: ufl.Form) -> list[list[Any]]:
    groups = defaultdict(list)
    for integral in form.integrals():
        groups[integral.integral_type(), integral.subdomain_id()].append(integral)
    return list(groups.values())


def _with_rule(form: ufl.Form, integral: Any, points: np.ndarray, weights: np.ndarray) -> ufl.Form:
    rule = _custom(points, weights)
    return ufl.Form(
        [x.reconstruct(metadata=rule) if x is integral else x for x in form.integrals()]
    )


def _is_custom(integral: Any) -> bool:
    return bool(integral.metadata().get("quadrature_rule") == "custom")


def _rule(integral: Any) -> dict[str, Any]:
    """Return metadata that name the quadrature rule which FFCx chooses for an integral."""
    for element in extract_elements(integral):
        if element.has_custom_quadrature:
            return _custom(*element.custom_quadrature())
    if integral.metadata().get("quadrature_degree", -1) >= 0:
        return dict(integral.metadata())
    return {**integral.metadata(), "quadrature_degree": _default_degree(integral)}


def _default_degree(integral: Any) -> int:
    """Return the quadrature degree that FFCx would choose, which counts the cell's geometry."""
    (data,) = analyze_ufl_objects([ufl.Form([integral])], np.float64).form_data
    parts = (part for group in data.integral_data for part in group.integrals)
    return max((int(np.max(p.metadata()["estimated_polynomial_degree"])) for p in parts), default=0)


def _has_one_point(integral: Any) -> bool:
    points, weights = _points_and_weights(integral)
    return len(weights) == 1 and bool(points.size)


def _points_and_weights(integral: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return an integral's explicit rule, or an empty one if it is none that FFCx mistakes."""
    rule = integral.metadata()
    kind = integral.integral_type()
    if _is_custom(integral):
        return np.asarray(rule["quadrature_points"]), np.asarray(rule["quadrature_weights"])
    cell = integral.ufl_domain().ufl_coordinate_element().cell_type
    shapes = {cell} if kind == "cell" else set(basix.cell.subentity_types(cell)[-2])
    plain = rule.get("quadrature_rule", "default") == "default" and len(shapes) == 1
    if not plain or kind not in ("cell", "exterior_facet", "interior_facet"):
        return np.zeros((0, 0)), np.zeros(0)
    if (shape := shapes.pop()) == basix.CellType.point:
        return np.zeros((1, 0)), np.ones(1)
    points, weights = basix.make_quadrature(shape, rule["quadrature_degree"])
    return np.asarray(points), np.asarray(weights)


def _custom(points: np.ndarray, weights: np.ndarray) -> dict[str, Any]:
    rule = {"quadrature_points": points, "quadrature_weights": weights}
    return {"quadrature_rule": "custom", "quadrature_degree": 0, **rule}
