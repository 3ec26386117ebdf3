"""With an iterative solver nothing is factorised, and a shared mesh gives one rank's answers."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from numpy.testing import assert_allclose
from scipy import sparse

import dolfinx_enkf as da
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.solvers import linear, lu
from dolfinx_enkf.pde.solvers.options import Options
from shared_mesh import heated

pytestmark = pytest.mark.mpi
WORLD = MPI.COMM_WORLD
KRYLOV = {"ksp_type": "gmres", "pc_type": "bjacobi"}


def filtered(comm, options):
    model, coarse = (heated(comm, cells, options) for cells in (4, 2))
    sensors = da.PointSensors(model, [(0.3, 0.4, 0.5), (0.7, 0.5, 0.4)], std=0.01, field=model.u[1])
    prior = da.priors.Matern(model, mean=1.0, std=0.3, length=0.5)
    enkf = da.MultilevelEnKF(model, sensors, prior, members=(3, 6), surrogate=da.CoarseMesh(coarse))
    *_, last = enkf.assimilate([(0.0, [0.05, 0.04]), (0.1, [0.06, 0.03])])
    return np.concatenate([sensors(last.mean), sensors(last.std), [last.spread]])


def test_a_run_with_an_iterative_solver_factorises_nothing(monkeypatch):
    expected = filtered(MPI.COMM_SELF, None)
    monkeypatch.delattr(lu, "splu")
    defaults = Options.linear_defaults
    kinds = []

    def noted(options):
        kinds.append(options.direct)
        return defaults(options)

    monkeypatch.setattr(Options, "linear_defaults", noted)
    assert_allclose(filtered(WORLD, KRYLOV), expected, rtol=1e-6)
    assert kinds and not any(kinds)


def test_algebraic_fields_are_factorised_if_the_steps_solver_fails_on_them(caplog):
    states = []
    for options in (None, {"ksp_type": "richardson", "pc_type": "none", "ksp_max_it": 1}):
        model = heated(WORLD, 3, options)
        states.append(model.outputs(da.priors.Known(model, 1.0).mean[:, None], 0.0))
    assert_allclose(*states, atol=1e-12)
    assert ("are factorised" in caplog.text) == (WORLD.rank == 0)


def laplacian():
    space = fem.functionspace(mesh.create_unit_square(WORLD, 6, 6), ("P", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    form = fem.form((ufl.dot(ufl.grad(u), ufl.grad(v)) + u * v + u.dx(0) * v) * ufl.dx)
    free = space.tabulate_dof_coordinates()[:, 0] > 0.01
    return linear.MatrixAssembler(form)(), linear.halo_of(space), free


@pytest.mark.parametrize("columns", [8, 24])
@pytest.mark.parametrize("most", [0, linear.MOST_ENTRIES])
def test_gathered_and_distributed_factors_solve_the_system(most, columns, monkeypatch):
    monkeypatch.setattr(linear, "MOST_ENTRIES", most)
    matrix, halo, free = laplacian()
    x = blocks.padded(np.sin(np.outer(halo.indices, 1 + np.arange(columns))) * free[:, None])
    solve = linear.BlockSolve(matrix, halo, free)
    assert_allclose(solve(blocks.multiply(matrix, x)), x, atol=1e-11)
    assert ("KSP" in solve.description) == (WORLD.size > 1 and not most)


def test_a_singular_gathered_matrix_is_refused_on_all_ranks():
    matrix, halo, free = laplacian()
    with pytest.raises(np.linalg.LinAlgError):
        linear.BlockSolve(sparse.csr_array(matrix.shape), halo, free)


def test_a_solve_of_our_own_that_does_not_converge_is_an_error():
    matrix, halo, free = laplacian()
    options = Options({"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 1}, "a trial")
    with pytest.raises(da.ConvergenceError, match="did not converge for a trial"):
        linear.BlockSolve(matrix, halo, free, options)(blocks.padded(np.ones((halo.size, 1))))
