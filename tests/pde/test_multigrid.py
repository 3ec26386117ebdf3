"""The choice between factors and multigrid, and multigrid's results beside DOLFINx's."""

from mpi4py import MPI

import numpy as np
import pytest
import solid_problems as solids
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import splu, spsolve

import dolfinx_enkf as da
from dolfinx_enkf.parallel import Halo
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.kernels.entries import Entries
from dolfinx_enkf.pde.solvers import method
from dolfinx_enkf.pde.solvers.linear import BlockSolve
from dolfinx_enkf.pde.solvers.multigrid import EXACT, ROUGH, Hierarchy
from ground_heat import GroundHeat

WORLD = MPI.COMM_WORLD
slow = pytest.mark.slow


@pytest.fixture
def dear_factors(monkeypatch):
    """Make small matrices choose as large ones do."""
    monkeypatch.setattr(method, "_SUPERLU", 1e9)
    monkeypatch.setattr(method, "_OWN_ENTRY", 1e9)


def laplacian(side, dimension):
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    matrix = line
    for _ in range(dimension - 1):
        matrix = sparse.kronsum(matrix, line)
    matrix = blocks.compact(matrix)
    matrix.sort_indices()
    return matrix, np.ones(side**dimension, dtype=bool), np.zeros(side**dimension, dtype=np.int32)


def chosen(problem, way=None):
    return (way or method.Method()).shared(*problem, rough=False, refined=True, lu=True)[0]


def own_multigrid(model):
    choice = model.stepper.solver._choice
    return choice._left > 0 and not choice._way.factors


def test_the_fill_is_counted_as_superlu_finds_it():
    problem, way = laplacian(7, 3), method.Method()
    chosen(problem, way)
    ordered = sparse.csc_array(problem[0][way._order][:, way._order])
    factors = splu(ordered, "NATURAL", diag_pivot_thresh=0, relax=1)
    assert way._entries == factors.L.nnz + factors.U.nnz - 7**3


@pytest.mark.parametrize(
    ("side", "dimension", "solver"), [(12, 3, "SuperLU"), (150, 2, "SuperLU"), (32, 3, "multigrid")]
)
def test_only_much_fill_calls_for_multigrid(side, dimension, solver):
    assert solver in chosen(laplacian(side, dimension)).description


@pytest.mark.parametrize(("count", "single"), [(1, True), (3, True), (10, True), (14, False)])
def test_each_member_solves_its_own_system(count, single):
    matrix, free, fields = laplacian(9, 3)
    hierarchy = Hierarchy(matrix, free, fields)
    assert hierarchy.passes_trial(ROUGH, 20) and hierarchy.single and hierarchy.symmetric
    hierarchy.single = single
    rng = np.random.default_rng(0)
    own = [matrix + sparse.diags_array(rng.lognormal(k - 5, 1, len(free))) for k in range(count)]
    values = Entries(matrix).of_each(own.__getitem__, count)
    right = rng.standard_normal((len(free), count)) * np.logspace(-100, 100, count)
    solve = hierarchy.own(lambda part: blocks.in_lanes(values[:, part]), count)
    for a, b, x in zip(own, right.T, solve(blocks.padded(right), None, count).T, strict=False):
        expected = spsolve(a, b)
        assert_allclose(x, expected, atol=2e-4 * np.abs(expected).max())


def test_a_member_that_does_not_converge_gets_nan_and_spoils_no_other():
    matrix, free, fields = laplacian(9, 3)
    solve = Hierarchy(matrix, free, fields).shared(EXACT)
    right = blocks.padded(np.outer(free, [1.0, 0.0, np.nan, np.inf, 2.0]))
    found = solve(right)
    assert_allclose(found[:, [0, 1, 4]], np.outer(spsolve(matrix, 1.0 * free), [1, 0, 2]), 1e-11)
    assert np.isnan(found[:, 2:4]).all()
    solve.most_cycles = 3
    assert np.isnan(solve(right)[:, 0]).all()


def test_a_solve_that_nobody_refines_is_exact_or_an_error(dear_factors):
    matrix, free, _ = laplacian(9, 3)
    solve = BlockSolve(matrix, Halo(MPI.COMM_SELF, len(free), np.empty(0, dtype=int)), free)
    right = blocks.padded(1.0 * free[:, None])
    assert_allclose(solve(right)[:, 0], spsolve(matrix, right[:, 0]), rtol=1e-11)
    solve._solver.most_cycles = 3
    with pytest.raises(da.ConvergenceError, match="multigrid did not converge"):
        solve(right)


@pytest.mark.parametrize("fault", ["singular", "indefinite"])
def test_the_trial_refuses_what_multigrid_cannot_solve(fault):
    matrix, free, fields = laplacian(12, 3)
    matrix.setdiag(matrix.diagonal() - (matrix.sum(axis=1) if fault == "singular" else 4.1))
    assert not Hierarchy(matrix, free, fields).passes_trial(ROUGH, 100)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("problem", "cells", "multigrid"),
    [
        (solids.contrast, 8, True),
        (solids.convection, 6, True),
        (solids.mixed_scales, 5, True),
        pytest.param(lambda *a: solids.mixed_scales(*a, feedback=0.0), 6, True, marks=slow),
        pytest.param(solids.elasticity, 6, True, marks=slow),
        pytest.param(solids.discontinuous, 4, None, marks=slow),
        pytest.param(solids.stokes, 3, False, marks=slow),
        pytest.param(solids.eddy_currents, 5, None, marks=slow),
    ],
)
def test_steps_with_a_wide_field_agree_with_dolfinx(problem, cells, multigrid, dear_factors):
    solid = problem(WORLD, cells)
    model = solid.model()
    fields = solid.fields(3, 1.0)
    ours = solid.ours(model, fields, 2)
    for member in (0, 2):
        assert solid.error(model, ours[:, member], solid.plain(model, fields[:, member], 2)) < 1e-9
    if multigrid is not None:
        assert own_multigrid(model) == multigrid
    assert not multigrid or model.solver.getIterationNumber() == 0


@pytest.mark.mpi
def test_a_twin_experiment_is_the_same_with_multigrid_and_with_factors(request):
    def last_readings(comm):
        ground = GroundHeat(6, comm=comm)
        enkf = da.EnKF(ground.model, ground.sensors, ground.prior, members=5)
        *_, last = enkf.assimilate(ground.twin(1)[1])
        return ground.sensors(last.mean), ground.model.stepper.solver._inverse.description

    expected, factors = last_readings(MPI.COMM_SELF)
    request.getfixturevalue("dear_factors")
    found, multigrid = last_readings(WORLD)
    assert "SuperLU" in factors and "multigrid" in multigrid
    assert_allclose(found, expected, rtol=0, atol=1e-6)


def test_petsc_options_overrule_the_choice(dear_factors):
    ground = GroundHeat(4, spread=0.0, petsc_options={"pc_type": "lu"})
    ground.model.advance(ground.model.u, 0.0, ground.model.dt)
    assert ground.model.stepper.solver._inverse.description == "KSP preonly with PC lu"
