r"""The quasi-geostrophic equations for vorticity :math:`\omega` and stream function :math:`\psi`.

.. math::

    \omega_t - \psi_x - \frac{Ro}{Re} \Delta\omega + Ro (\psi_y \omega_x - \psi_x \omega_y) = f,
    \qquad \omega + \Delta\psi = 0,

with :math:`\omega = \psi = 0` on the boundary.
"""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dot, dx, grad

from dolfinx_enkf import Model


def graded_square(comm: MPI.Comm, cells: int = 64, grading: float = 2.0) -> mesh.Mesh:
    """Return the unit square, cut along rising diagonals and refined towards the western wall.

    It is uniform in y, and x = (exp(g s) - 1) / (exp(g) - 1) for uniform s and the ``grading`` g.
    """
    domain = mesh.create_unit_square(comm, cells, cells, diagonal=mesh.DiagonalType.right)
    domain.geometry.x[:, 0] = np.expm1(grading * domain.geometry.x[:, 0]) / np.expm1(grading)
    return domain


def single_gyre(x: Any) -> Any:
    """The wind forcing of Silva, Pagliantini and Veroy."""
    return ufl.sin(ufl.pi * (x[1] - 1)) / 2


def model(
    domain: mesh.Mesh,
    *,
    rossby: float = 1e-3,
    reynolds: float = 100.0,
    forcing: Callable[[Any], Any] = single_gyre,
    dt: float = 0.1,
    advection: bool = True,
    h1: bool = False,
    **options: Any,
) -> Model:
    """Return the model on linear elements. ``u[0]`` is the vorticity, ``u[1]`` the stream function.

    Args:
        domain: A two-dimensional mesh.
        rossby: The Rossby number.
        reynolds: The Reynolds number.
        forcing: The wind forcing, as a function of the UFL coordinate.
        dt: The time step.
        advection: ``False`` leaves out the nonlinear term.
        h1: Build reduced bases in the H1 inner product of the vorticity, in place of L2.
        options: Further arguments for :class:`~dolfinx_enkf.Model`.
    """
    linear = basix.ufl.element("Lagrange", domain.basix_cell(), 1)
    V = fem.functionspace(domain, basix.ufl.mixed_element([linear, linear]))
    u = fem.Function(V)
    u_t = fem.Function(V)
    omega, psi = ufl.split(u)
    eta, xi = ufl.TestFunctions(V)
    Ro, viscosity = (fem.Constant(domain, float(c)) for c in (rossby, rossby / reynolds))
    f = forcing(ufl.SpatialCoordinate(domain))

    F = (u_t[0] - psi.dx(0) - f) * eta * dx + viscosity * dot(grad(omega), grad(eta)) * dx
    F += (omega * xi - dot(grad(psi), grad(xi))) * dx
    if advection:
        F += Ro * psi * (omega.dx(1) * eta.dx(0) - omega.dx(0) * eta.dx(1)) * dx
    if h1:
        trial = ufl.TrialFunctions(V)[0]
        options["inner_product"] = (trial * eta + dot(grad(trial), grad(eta))) * dx

    domain.topology.create_connectivity(1, 2)
    walls = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
    bcs = [fem.dirichletbc(fem.Function(V), walls)]
    return Model(F, u, u_t, bcs=bcs, dt=dt, names=("vorticity", "stream_function"), **options)


def stationary_state(qge: Model, **parameters: Any) -> fem.Function:
    """Return the steady flow without advection, from which the paper's truth is spun up.

    Args:
        qge: The model in whose space the state is wanted.
        parameters: ``rossby``, ``reynolds`` and ``forcing``, if they are not the defaults.
    """
    forever = 1e16  # one backward Euler step of this length solves the steady problem
    steady = model(qge.function_space.mesh, advection=False, theta=1.0, dt=forever, **parameters)
    state = fem.Function(qge.function_space)
    state.x.array[:] = steady.advance(state, 0.0, forever).x.array
    return state
