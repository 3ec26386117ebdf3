"""PETSc options, members that are far apart, and solves that fail."""

from mpi4py import MPI

import numpy as np
import pytest
import weak_forms as forms
from petsc4py import PETSc

import dolfinx_enkf as da
from dolfinx_enkf.models import qge
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.solvers.linear import BlockSolve
from dolfinx_enkf.pde.solvers.options import Options

pytestmark = pytest.mark.mpi


def bump(model, height=1.0):
    return forms.filled(model.function_space, lambda x: height * np.sin(np.pi * x[0]))


def bumps(model, heights):
    return np.outer(model.unwrap(bump(model)), heights)


def last(model, block, end=0.2):
    *_, block = model.steps(block, model.times(0, end))
    return block


def reference(model, height, end=0.2):
    return model.unwrap(forms.newton_loop(model, bump(model, height), 0, end))


def printed(capfd, model):
    PETSc.Sys.syncFlush(comm=model.comm)
    return model.comm.bcast(capfd.readouterr().out)


@pytest.mark.parametrize(
    ("options", "shown"),
    [
        ({"snes_monitor": None}, "SNES Function norm"),
        ({"-snes_converged_reason": None}, "CONVERGED"),
        (
            {"ksp_type": "gmres", "pc_type": "bjacobi", "sub_pc_type": "ilu", "ksp_view": None},
            "type: bjacobi",
        ),
        ({"ksp_type": "cg", "pc_type": "gamg", "ksp_view": None}, "type: gamg"),
        (
            {
                "ksp_type": "preonly",
                "pc_type": "lu",
                "pc_factor_mat_solver_type": "mumps",
                "ksp_view": None,
            },
            "mumps",
        ),
    ],
)
def test_options_reach_the_solver_and_keep_the_answer(options, shown, capfd):
    model = forms.cubic().model(petsc_options=options)
    result = last(model, bumps(model, [1, 2]))
    assert shown in printed(capfd, model)
    np.testing.assert_allclose(result[:, 1], reference(model, 2), atol=1e-9)
    assert not [name for name in PETSc.Options().getAll() if name.startswith("enkf")]


def test_gmres_with_ilu(capfd):
    options = {"ksp_type": "gmres", "pc_type": "ilu", "ksp_monitor": None}
    model = forms.cubic(comm=forms.MPI.COMM_SELF).model(petsc_options=options)
    np.testing.assert_allclose(last(model, bumps(model, [2]))[:, 0], reference(model, 2), atol=1e-9)
    assert "KSP Residual norm" in printed(capfd, model)
    ksp = model.solver.getKSP()
    assert (ksp.getType(), ksp.getPC().getType()) == ("gmres", "ilu")


@pytest.mark.parametrize(
    "options",
    [
        {"snes_max_it": 1},
        {"snes_max_it": 0},
        {"snes_max_it": 1, "snes_error_if_not_converged": True},
        {"ksp_type": "richardson", "pc_type": "none", "ksp_max_it": 1},
    ],
)
def test_a_solve_that_may_not_finish_names_the_member_and_the_time(options):
    model = forms.cubic().model(petsc_options=options)
    with pytest.raises(da.ConvergenceError, match=r"member 0 .* time 1\.05"):
        model.advance(bump(model, 5), 1, 2)


def test_blow_up_in_finite_time_is_reported():
    case = forms.cubic()
    case.c.value = -1e300
    model = case.model()
    with pytest.raises(da.ConvergenceError, match=r"member 0 .* time 0\.05"):
        model.advance(bump(model, 1e5), 0, 1)


def test_anderson_acceleration_serves_members_that_are_some_way_apart():
    model = forms.cubic().model(theta=1)
    heights = [0.1, 2, 5, 12]
    result = last(model, bumps(model, heights))
    assert model.solver.getIterationNumber() == 0
    np.testing.assert_allclose(result.T, [reference(model, h) for h in heights], atol=1e-8)


def test_a_member_far_from_the_rest_gets_a_newton_solve():
    model = forms.cubic().model(theta=1)
    result = last(model, bumps(model, [1, 1.1, 1e5, 0.9]), 0.05)
    assert model.solver.getIterationNumber() > 0
    np.testing.assert_allclose(result[:, 0], reference(model, 1, 0.05), atol=1e-9)
    assert_solves_backward_euler(model, bumps(model, [1e5]), result[:, [2]], 0.05)


def assert_solves_backward_euler(model, old, new, length):
    (old,), (new,) = model.layout.expand(old), model.layout.expand(new)
    residual, halo = model.problem.residual, model.problem.halo
    rest = halo.reverse(residual([new, (new - old) / length], 1))[: halo.owned]
    size = forms.largest(model.comm, residual.mass() @ (old - new)) / length
    assert forms.largest(model.comm, rest[~model.problem.fixed[: halo.owned]]) < 1e-8 * size


def test_a_step_that_fails_is_redone_in_shorter_ones():
    model = forms.cubic().model(theta=1, dt=0.2, petsc_options={"snes_max_it": 5})
    result = last(model, bumps(model, [1e-3, 6]))
    np.testing.assert_allclose(result[:, 0], reference(model, 1e-3), atol=1e-12)
    distances = []
    for pieces in (1, 2, 4, 8, 16):
        model.dt = 0.2 / pieces
        distances.append(forms.largest(model.comm, result[:, 1] - reference(model, 6)))
    assert distances[0] > 1e-3
    assert min(distances) < 1e-8


@pytest.mark.parametrize("height", [np.nan, np.inf, 1e200, 1e60])
def test_a_failed_member_neither_spoils_nor_slows_the_others(height):
    def run(heights):
        case = forms.cubic()
        case.f.x.array[:] = 5.0
        model = case.model()
        solver, counts = model.stepper.solver, []
        with np.errstate(invalid="ignore"):
            start = bumps(model, heights)
        for block in model.steps(start, model.times(0, 1)):  # noqa: B007
            counts.append((solver.iterations, solver.factorisations, model.stepper.member_steps))
        return block, np.subtract(counts[-1], counts[0])

    healthy = np.linspace(1, 2, 8)
    expected, work = run(healthy)
    result, more_work = run(np.insert(healthy, 3, height))
    assert np.isnan(result[:, 3]).all()
    np.testing.assert_allclose(np.delete(result, 3, axis=1), expected, atol=1e-9)
    assert more_work[0] <= 1.1 * work[0]
    assert more_work[1] <= work[1] + 1
    assert more_work[2] == work[2]


def test_members_in_several_batches_and_none():
    model = forms.cubic().model()
    heights = np.linspace(0.5, 2, 101)
    heights[50] = np.nan
    result = last(model, bumps(model, heights))
    np.testing.assert_allclose(result[:, -1], reference(model, 2), atol=1e-9)
    assert np.isfinite(np.delete(result, 50, axis=1)).all()
    assert last(model, np.empty((model.size, 0))).shape == (model.size, 0)
    assert np.isnan(last(model, np.full((model.size, 2), np.nan))).all()


@pytest.mark.parametrize("cause", ["short step", "linear term", "nonlinear term"])
def test_a_stale_stiff_jacobian_does_not_pass_for_convergence(cause):
    case = forms.cubic()
    model = case.model(theta=1)
    stiff = {"linear term": case.k, "nonlinear term": case.c}.get(cause)
    if stiff is not None:
        stiff.value = 1e16
    case.g.x.array[:] = 1.0
    case.f.x.array[:] = 1e16 if cause == "nonlinear term" else 0.0
    ones = forms.filled(model.function_space, lambda x: 1 + 0 * x[0])
    model.advance(ones, 0, 1e-15 if stiff is None else 0.05)
    case.k.value = case.c.value = 1.0
    case.f.x.array[:] = case.g.x.array[:] = 0.0
    result = model.unwrap(model.advance(bump(model), 0, 0.2))
    np.testing.assert_allclose(result, reference(model, 1), atol=1e-9)


def test_a_stiff_term_that_is_switched_off_in_time_lets_go():
    case = forms.cubic()

    def update(time):
        case.c.value = case.f.x.array[:] = 1e16 if time < 0.12 else 0.0
        case.g.x.array[:] = 1.0
        case.f.x.array[:] += 5.0

    model = case.model(theta=1, update=update)
    ones = forms.filled(model.function_space, lambda x: 1 + 0 * x[0])
    result, expected = model.advance(ones, 0, 0.2), forms.newton_loop(model, ones, 0.1, 0.2)
    np.testing.assert_allclose(result.x.array, expected.x.array, atol=1e-9)


@pytest.mark.parametrize("height", [0.0, 1e-40, 1e-11, 1e11, 1e40])
def test_the_unit_of_the_state_does_not_matter(height):
    case = forms.cubic()
    model = case.model()
    expected = reference(model, 1)
    last(model, bumps(model, [1]))
    case.c.value = 1 / height**2 if height else 1.0
    result = last(model, bumps(model, [height]))[:, 0]
    np.testing.assert_allclose(result, height * expected, atol=1e-9 * height)
    assert model.solver.getIterationNumber() == 0


@pytest.mark.parametrize("case", [forms.slaved, forms.navier_stokes])
def test_a_lost_member_leaves_the_others_algebraic_fields_alone(case):
    model = forms.shared(case)
    block = np.repeat(model.unwrap(forms.smooth(model.function_space))[:, None], 3, axis=1)
    expected = model.outputs(model.constrain(block, 0.0), 0.0)
    block[:, 1] = np.nan
    result = model.outputs(model.constrain(block, 0.0), 0.0)
    np.testing.assert_allclose(result[:, ::2], expected[:, ::2], atol=1e-8)
    assert np.isnan(result[:, 1]).all()


def test_a_block_of_several_batches_steps_as_its_members_do_alone():
    model = qge.model(qge.graded_square(MPI.COMM_WORLD, 4))
    block = model.unwrap(qge.stationary_state(model))[:, None] * np.linspace(0, 1, 100)
    block[:, 60] = np.nan
    times = model.times(0.0, 1.3)  # more steps than a batch takes at once
    together = np.array(list(model.steps(block, times)))
    for column in (0, 50, 99):
        alone = np.array(list(model.steps(block[:, [column]], times)))
        np.testing.assert_allclose(together[:, :, [column]], alone, atol=1e-7)
    assert np.isnan(together[:, :, 60]).all()


def test_a_linear_solve_that_fails_is_noticed_in_any_column():
    model = forms.shared(forms.cubic)
    halo, free = model.problem.halo, ~model.problem.fixed
    options = Options({"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 1})
    solve = BlockSolve(model.problem.residual.stiffness(), halo, free, options)
    loads = np.outer(np.sin(halo.indices), [1.0, 0.0])  # the last column converges at once
    solutions = solve(blocks.padded(loads), None, 2)
    assert np.isnan(solutions[:, 0]).all()
    assert not solutions[:, 1].any()
