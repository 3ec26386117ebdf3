"""Refuse, with the reason, a problem that cannot run, and warn of one that looks mistaken."""

import gc
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients, extract_type
from ufl.classes import ComplexValue, CompoundDerivative, VariableDerivative
from ufl.domain import extract_domains

from dolfinx_enkf.parallel import warn
from dolfinx_enkf.pde.functions import Functions
from dolfinx_enkf.pde.parameter import Parameter
from dolfinx_enkf.pde.statement import Statement
from dolfinx_enkf.pde.stepping.clock import Clock

_CONSTRAINED = "{what} dolfinx_mpc constraint, which the model would ignore: give it as mpc="
_COMPLEX = (
    "complex scalars are not supported: use a real build of DOLFINx, with the real and imaginary "
    "parts as two fields of a mixed space"
)


def check_numbers(statement: Statement) -> None:
    """Refuse complex numbers and single precision."""
    functions = statement.functions
    terminals = [*functions.given, *statement.data]
    dtypes = [(x.x.array if isinstance(x, fem.Function) else x.value).dtype for x in terminals]
    dtypes += [np.dtype(dolfinx.default_scalar_type), functions.space.mesh.geometry.x.dtype]
    literal = any(extract_type(block.form, ComplexValue) for block in statement.blocks)
    if literal or any(dtype.kind == "c" for dtype in dtypes):
        raise ValueError(_COMPLEX)
    if any(dtype != np.float64 for dtype in dtypes):
        raise ValueError("the mesh, functions and constants must be in double precision")


def check_forms(statement: Statement, unknowns: Sequence[fem.Function]) -> None:
    """Raise a ``ValueError`` unless the forms can be added up, and follow the ``unknowns``."""
    check_numbers(statement)
    check_no_views("F", statement.data, unknowns)
    forms = [block.form for block in statement.blocks]
    if len({domain for form in forms for domain in extract_domains(form)}) > 1:
        raise ValueError("F must live on one mesh: interpolate data from other meshes first")
    markers = {
        (integral.integral_type(), id(integral.subdomain_data()))
        for form in forms
        for integral in form.integrals()
        if integral.subdomain_data() is not None
    }
    if len(markers) > len(dict(markers)):
        raise ValueError("all integrals of one kind in F must have the same subdomain_data")
    given = statement.functions.given
    if len(given) > 1 and any(one.ufl_element().has_custom_quadrature for one in given):
        raise ValueError(
            "a function of u is on a quadrature element, whose rule would then hold for all the "
            "blocks: use a DG element, or Model.from_solver"
        )
    for form in forms:
        warn_if_empty(form)


def check_time_derivatives(statement: Statement, clock: Clock) -> None:
    """Refuse a derivative of ``u_t`` by the time constant, which UFL takes to be zero."""
    rates = {id(x) for slot in statement.slots[1:] for x, _ in slot}
    for block in statement.blocks:
        for inner, variable in (
            x.ufl_operands for x in extract_type(block.form, VariableDerivative)
        ):
            by_time = variable.ufl_operands[0] is clock.time
            if by_time and any(id(x) in rates for x in extract_coefficients(inner)):
                raise ValueError(
                    "ufl.diff by the time takes functions as constant: let a function stand for "
                    "the second time derivative, and give it as u_tt="
                )


def check_no_views(name: str, functions: Sequence[Any], unknowns: Sequence[Any]) -> None:
    """Refuse a function that shares an unknown's values, which UFL takes for fixed data."""
    for unknown in (x for x in unknowns if isinstance(x, fem.Function)):
        others = (x for x in functions if isinstance(x, fem.Function) and x is not unknown)
        shared = any(np.may_share_memory(x.x.array, unknown.x.array) for x in others)
        if unknown.function_space.mesh.comm.allreduce(shared):
            raise ValueError(
                f"{name} holds a part of an unknown from .sub() or .split(), which would not "
                "follow the members: take the parts with ufl.split(u), or as u[0]"
            )


def check_unconstrained(statement: Statement) -> None:
    """Refuse the space of a multi-point constraint, and warn if one exists for an equal space.

    Such a space does not know its constraint, so we look for constraints that know the space.
    """
    if (module := sys.modules.get("dolfinx_mpc")) is None:
        return
    kind = module.MultiPointConstraint
    functions = statement.functions
    comm = functions.space.mesh.comm
    found = (one for one in gc.get_objects() if issubclass(type(one), kind))
    spaces = [one.V for one in found if getattr(one, "finalized", False)]
    used = [x for block in statement.blocks for x in block.form.arguments()]
    used += [x for slot in statement.slots for x, _ in slot]
    ours = {id(x.ufl_function_space()._cpp_object) for x in (*functions.given, *used)}
    if comm.allreduce(any(id(one._cpp_object) in ours for one in spaces)):
        raise ValueError(_CONSTRAINED.format(what="this function space belongs to a"))
    alike = (functions.fits(one, path) for one in spaces for path in functions.paths)
    if comm.allreduce(any(alike)):
        warn(comm, _CONSTRAINED.format(what="this mesh and element have a"), UserWarning)


def warn_if_empty(F: ufl.Form) -> None:
    """Warn of integrals over a subdomain that has no markers, which DOLFINx takes as zero."""
    comm = F.ufl_domain().ufl_cargo().comm
    (markers,) = F.subdomain_data().values()
    for kind, (tags, *_) in markers.items():
        named = {i for x in F.integrals_by_type(kind) for i in np.ravel(x.subdomain_id()).tolist()}
        if isinstance(tags, list):
            marked = {number for number, entities in tags if len(entities)}
        else:
            marked = set() if tags is None else set(np.unique(tags.values).tolist())
        if missing := named.difference(["everywhere"], *comm.allgather(marked)):
            measure = ufl.measure.integral_type_to_measure_name[kind]
            lack = "has no subdomain_data" if tags is None else "marks nothing with that number"
            message = f"the terms of F on {measure}({min(missing)}) are zero: the measure {lack}"
            warn(comm, message, UserWarning)


def warn_if_swapped(F: ufl.Form, u: fem.Function, u_t: fem.Function) -> None:
    """Warn if ``F`` has spatial derivatives of ``u_t`` and none of ``u``."""
    derivatives = extract_type(F, CompoundDerivative)
    differentiated = {id(c) for node in derivatives for c in extract_coefficients(node)}
    if id(u_t) in differentiated and id(u) not in differentiated:
        warn(
            u.function_space.mesh.comm,
            "F has spatial derivatives of u_t and none of u: are they swapped? The order is "
            "Model(F, u, u_t), with the unknown before its time derivative",
            UserWarning,
        )


def check_options(functions: Functions, petsc_options: Any, inner_product: Any) -> None:
    """Raise a ``ValueError`` if an optional argument is of the wrong kind."""
    options = {} if petsc_options is None else petsc_options
    if not (isinstance(options, Mapping) and all(isinstance(name, str) for name in options)):
        raise ValueError("petsc_options must be a dict, such as {'ksp_type': 'gmres'}")
    arguments = inner_product.arguments() if isinstance(inner_product, ufl.Form) else ()
    spaces = [argument.ufl_function_space() for argument in arguments]
    if inner_product is not None and spaces != [functions.space] * 2:
        raise ValueError("inner_product must be a bilinear form on the one space of u")


def check_parameters(
    statement: Statement, parameters: Sequence[Any], clock: Clock, bcs: Sequence[Any]
) -> None:
    """Raise a ``ValueError`` unless the parameters are distinct data of the problem."""
    if not all(isinstance(parameter, Parameter) for parameter in parameters):
        raise ValueError("parameters must be a list of dolfinx_enkf.Parameter")
    check_no_views("F", statement.data, [parameter.coefficient for parameter in parameters])
    names = set()
    stepped = [x for slot in statement.slots for x, _ in slot]
    taken = [id(x) for x in (*statement.functions.given, *stepped, clock.time, clock.constant)]
    for parameter in parameters:
        if parameter.name in names or id(parameter.coefficient) in taken:
            raise ValueError(f"parameter {parameter.name!r} is given twice, or is u, u_t or time")
        used = statement.holds(parameter.coefficient) or any(map(parameter.is_value_of, bcs))
        if statement.blocks and not used:
            raise ValueError(
                f"parameter {parameter.name!r} does not appear in F, and is not the value of a "
                "Dirichlet condition"
            )
        names.add(parameter.name)
        taken.append(id(parameter.coefficient))
