"""Members with very different coefficients, each with a Jacobian of its own."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from scipy import sparse

import dolfinx_enkf as da
from dolfinx_enkf.parallel import Halo
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.kernels.entries import Entries
from dolfinx_enkf.pde.solvers.own import OwnLU, Pattern
from dolfinx_enkf.pde.solvers.ties import Ties


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("single", [False, True])
def test_the_factors_solve_each_members_saddle_point_system(seed, single):
    rng = np.random.default_rng(seed)
    A = sparse.random_array((30, 30), density=0.1, rng=rng) + 4 * sparse.eye_array(30)
    B = sparse.random_array((8, 30), density=0.1, rng=rng) + sparse.eye_array(8, 30)
    units = sparse.diags_array(np.repeat([1e-6, 1e5], [30, 8]))
    varying = sparse.block_diag([A, sparse.csr_array((8, 8))]) @ units
    fixed = sparse.block_array([[None, B.T], [B, None]]) @ units
    free, factors = np.arange(38) != 20, np.exp(rng.standard_normal(16))
    fields = np.repeat([0, 1], [30, 8]).astype(np.int32)
    matrix = blocks.scaled(blocks.compact(varying + fixed), free, free)
    pattern, entries = Pattern(matrix, free, fields, None), Entries(matrix)
    values = entries.of_each(lambda k: sparse.csr_array(factors[k] * varying + fixed), 16)
    x = blocks.padded(rng.standard_normal((38, 16)) * free[:, None] / units.diagonal()[:, None])
    right = blocks.padded(varying @ x * factors + fixed @ x)
    solved = OwnLU(pattern, lambda part: values[:, part], 16, single)(right)
    np.testing.assert_allclose(units @ solved, units @ x, atol=1e-2 if single else 1e-7)


def test_a_wide_prior_in_si_units_agrees_with_dolfinx_and_needs_no_newton_solve():
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 6, 6), ("Lagrange", 1))
    T, T_n, v, k = fem.Function(V), fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, 2.0)
    F = (2e6 * (T - T_n) / 1e5 * v + k * T / 300 * ufl.dot(ufl.grad(T), ufl.grad(v))) * ufl.dx
    unknown = da.Parameter(k, name="k", std=1.0, positive=True)
    model = da.Model.from_step(F, T, T_n, dt=1e5, parameters=[unknown])
    T_n.interpolate(lambda x: 300 + 40 * np.cos(3 * x[0]) * x[1])
    block = np.tile(model.unwrap(T_n)[:, None], 24)
    block[-1] = np.linspace(-4, 5, 24)
    *_, ours = model.steps(block, 1e5 * np.arange(4))
    assert model.solver.getIterationNumber() == 0
    options = {"ksp_type": "preonly", "pc_type": "lu", "snes_rtol": 1e-12}
    plain = NonlinearProblem(F, T, petsc_options_prefix="own_", petsc_options=options)
    for member in (0, 11, 23):
        k.value = np.exp(block[-1, member])
        T.x.array[:] = block[:-1, member]
        for _ in range(3):
            T_n.x.array[:] = T.x.array
            plain.solve()
        np.testing.assert_allclose(ours[:-1, member], T.x.array, rtol=1e-9)


def test_the_entries_of_a_tied_matrix_are_sums_of_the_untied_ones():
    rng = np.random.default_rng(0)
    halo = Halo(MPI.COMM_SELF, 20, np.empty(0, dtype=int))
    ties = Ties(halo, np.array([17, 18, 18, 19]), np.array([0, 1, 2, 0]), rng.uniform(1, 2, 4))
    matrix = blocks.compact(sparse.random_array((20, 20), density=0.3, rng=rng))
    expected = ties.reduced(matrix)
    expected.sort_indices()
    sources, sums = ties.sources(Entries(expected))
    np.testing.assert_allclose(sums @ sources.of(matrix), expected.data, rtol=1e-13)


def test_the_compiled_jacobians_are_dolfinxs_on_cells_and_facets(monkeypatch):
    monkeypatch.setattr("dolfinx_enkf.pde.forms.residual._WORTH_COMPILING", 0)
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 3, 2), ("DG", 1, (2,)))
    u, u_t, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    F = ufl.dot((1 + u[0] ** 2) * u_t + ufl.grad(u) * u, v) * ufl.dx + u[1] ** 3 * v[0] * ufl.ds
    F += u[0]("+") * u[1]("-") * ufl.jump(v[1]) * ufl.dS
    residual = da.Model(F, u, u_t, dt=0.1).problem.residual
    inputs = list(np.random.default_rng(0).standard_normal((2, len(u.x.array), 8)))
    matrices = [residual.jacobian([x[:, k] for x in inputs], 2.0, 7.0) for k in range(8)]
    entries = Entries(matrices[0])
    found = blocks.padded(entries.of(residual.linear_part([2.0, 7.0]))[:, None])
    residual.add_nonlinear_jacobians(entries, inputs, np.array([2.0, 7.0]), found, 8)
    assert vars(residual)["_lane_jacobian"] is not None
    np.testing.assert_allclose(found.T, [matrix.data for matrix in matrices], atol=1e-12)
