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
from dolfinx_enkf.pde.parameter import Parameter

_SECOND_ORDER = (
    "second time derivatives are not supported: write the problem as a first-order system, with "
    "the velocity as a second field of a mixed space"
)
_BLOCKED = (
    "blocked forms, with a list of forms or of functions or a ufl.MixedFunctionSpace, are not "
    "supported: put the fields in one space with basix.ufl.mixed_element, and add up the forms"
)
_CONSTRAINED = (
    "periodic and other multi-point constraints are not supported, and {what} dolfinx_mpc "
    "constraint, which the model would ignore. Use a mesh that closes on itself, such as a ring, "
    "or wrap your own solver in an ArrayModel"
)
_COMPLEX = (
    "complex scalars are not supported: use a real build of DOLFINx, with the real and imaginary "
    "parts as two fields of a mixed space"
)


def check_problem(F: Any, u: Any, u_t: Any, bcs: Sequence[Any], time: Any) -> None:
    """Raise a ``ValueError`` unless the arguments describe a first-order evolution problem."""
    arguments = F.arguments() if isinstance(F, ufl.Form) else ()
    if any(isinstance(x, tuple | list) for x in (F, u)) or any(
        argument.part() is not None for argument in arguments
    ):
        raise ValueError(_BLOCKED)
    if isinstance(u_t, tuple | list):
        raise ValueError(_SECOND_ORDER)
    if not (isinstance(u, fem.Function) and isinstance(u_t, fem.Function)) or u is u_t:
        raise ValueError("u and u_t must be two different fem.Function objects")
    _check_unconstrained(u.function_space, [x.ufl_function_space() for x in (u_t, *arguments)])
    if u.function_space != u_t.function_space:
        raise ValueError("u and u_t must be in the same function space")
    if not isinstance(F, ufl.Form) or len(F.arguments()) != 1:
        raise ValueError("F must be a residual: a UFL form with a test function, no trial function")
    if F.arguments()[0].ufl_function_space() != u.function_space:
        raise ValueError("the test function of F must be in the space of u")
    functions = [u, *F.coefficients()]
    dtypes = [f.x.array.dtype for f in functions] + [c.value.dtype for c in F.constants()]
    dtypes += [np.dtype(dolfinx.default_scalar_type), u.function_space.mesh.geometry.x.dtype]
    if any(dtype.kind == "c" for dtype in dtypes) or extract_type(F, ComplexValue):
        raise ValueError(_COMPLEX)
    if any(dtype != np.float64 for dtype in dtypes):
        raise ValueError("the mesh, functions and constants must be in double precision")
    for node in extract_type(F, VariableDerivative):
        inner, variable = node.ufl_operands
        if variable.ufl_operands[0] is time and any(c is u_t for c in extract_coefficients(inner)):
            raise ValueError(_SECOND_ORDER)
    check_no_views("F", F.coefficients(), [u, u_t])
    if not any(coefficient is u_t for coefficient in F.coefficients()):
        raise ValueError("F does not contain u_t, so it has no time derivative")
    if len(extract_domains(F)) > 1:
        raise ValueError("F must live on one mesh: interpolate data from other meshes first")
    (markers,) = F.subdomain_data().values()
    if any(len({id(tags) for tags in given if tags is not None}) > 1 for given in markers.values()):
        raise ValueError("all integrals of one kind in F must have the same subdomain_data")
    space = u.function_space._cpp_object
    for bc in bcs:
        if not (isinstance(bc, fem.DirichletBC) and space.contains(bc.function_space)):
            raise ValueError("bcs must hold Dirichlet conditions on the space of u or its parts")
    if time is not None and not (isinstance(time, fem.Constant) and time.ufl_shape == ()):
        raise ValueError("time must be a scalar fem.Constant")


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


def _check_unconstrained(space: fem.FunctionSpace, others: Sequence[Any]) -> None:
    """Refuse the space of a multi-point constraint, and warn if one exists for an equal space.

    Such a space does not know its constraint, so we look for constraints that know the space.
    """
    if (module := sys.modules.get("dolfinx_mpc")) is None:
        return
    kind = module.MultiPointConstraint
    comm = space.mesh.comm
    found = (one for one in gc.get_objects() if issubclass(type(one), kind))
    spaces = [one.V for one in found if getattr(one, "finalized", False)]
    ours = {id(getattr(one, "_cpp_object", None)) for one in (space, *others)}
    if comm.allreduce(any(id(one._cpp_object) in ours for one in spaces)):
        raise ValueError(_CONSTRAINED.format(what="this function space belongs to a"))
    alike = (one.mesh is space.mesh and one.ufl_element() == space.ufl_element() for one in spaces)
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


def check_options(u: fem.Function, update: Any, petsc_options: Any, inner_product: Any) -> None:
    """Raise a ``ValueError`` if an optional argument is of the wrong kind."""
    if update is not None and not callable(update):
        raise ValueError("update must be a function of the time")
    options = {} if petsc_options is None else petsc_options
    if not (isinstance(options, Mapping) and all(isinstance(name, str) for name in options)):
        raise ValueError("petsc_options must be a dict, such as {'ksp_type': 'gmres'}")
    arguments = inner_product.arguments() if isinstance(inner_product, ufl.Form) else ()
    spaces = [argument.ufl_function_space() for argument in arguments]
    if inner_product is not None and spaces != [u.function_space] * 2:
        raise ValueError("inner_product must be a bilinear form on the space of u")


def check_parameters(
    F: ufl.Form, parameters: Sequence[Any], reserved: Sequence[Any], bcs: Sequence[fem.DirichletBC]
) -> None:
    """Raise a ``ValueError`` unless the parameters are distinct coefficients of ``F``."""
    if not all(isinstance(parameter, Parameter) for parameter in parameters):
        raise ValueError("parameters must be a list of dolfinx_enkf.Parameter")
    check_no_views("F", F.coefficients(), [parameter.coefficient for parameter in parameters])
    names = set()
    taken = [id(x) for x in reserved]
    for parameter in parameters:
        if parameter.name in names or id(parameter.coefficient) in taken:
            raise ValueError(f"parameter {parameter.name!r} is given twice, or is u, u_t or time")
        if any(bc._cpp_object.value is parameter.coefficient._cpp_object for bc in bcs):
            raise ValueError(
                f"parameter {parameter.name!r} is a Dirichlet value, which all members share: "
                "impose it in F, with a Robin or Nitsche term, and give theta=1"
            )
        if not any(parameter.coefficient is c for c in (*F.coefficients(), *F.constants())):
            raise ValueError(f"parameter {parameter.name!r} does not appear in F")
        names.add(parameter.name)
        taken.append(id(parameter.coefficient))
