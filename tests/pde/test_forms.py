"""The fast path against DOLFINx's own assembly and Newton solver, for many kinds of form."""

import numpy as np
import pytest
import weak_forms as forms

from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.kernels.assembly import LaneForm, PlainForm

QUICK = [forms.tagged, forms.arrhenius, forms.upwind, forms.navier_stokes, forms.slaved]
SLOW = [
    forms.capacity,
    forms.hexahedra,
    forms.dg_tetrahedra,
    forms.lumped,
    forms.supg,
    forms.cahn_hilliard,
    forms.switched,
    forms.curved,
    forms.symmetric_tensor,
]
every_case = pytest.mark.parametrize(
    "case",
    [pytest.param(case, marks=pytest.mark.mpi) for case in QUICK]
    + [pytest.param(case, marks=pytest.mark.slow) for case in SLOW],
)


def random_inputs(residual, count, seed):
    rng = np.random.default_rng(seed)
    shapes = [(len(function.x.array), count) for function in residual.inputs]
    return [blocks.padded(rng.uniform(0.2, 0.8, shape)) for shape in shapes]


@every_case
def test_residual_equals_plain_assembly(case):
    model = forms.shared(case)
    residual = model.problem.residual
    assert model.on_fast_path
    assert isinstance(residual.nonlinear, LaneForm)
    model.problem.set_time(0.3)
    inputs = random_inputs(residual, 11, 0)
    expected = blocks.zeros(*inputs[0].shape)
    PlainForm(residual.form, residual.inputs).add(inputs, expected, 11)
    np.testing.assert_allclose(residual(inputs, 11), expected, rtol=1e-11, atol=1e-13)


@every_case
def test_tangent_is_fast_and_equals_a_difference_quotient(case):
    residual = forms.shared(case).problem.residual
    assert isinstance(residual.tangent, LaneForm)
    point = [blocks.padded(x[:, :1]) for x in random_inputs(residual, 1, 1)]
    directions = random_inputs(residual, 8, 2)
    ours, ahead, behind = (blocks.zeros(*point[0].shape) for _ in range(3))
    residual.linearise_at([x[:, 0] for x in point])
    residual.tangent.add(directions, ours, 8)
    for step, out in ((1e-6, ahead), (-1e-6, behind)):
        moved = [x + step * d for x, d in zip(point, directions, strict=True)]
        residual.nonlinear.add(moved, out, 8)
    np.testing.assert_allclose(ours, (ahead - behind) / 2e-6, rtol=1e-6, atol=1e-7)


@every_case
def test_steps_equal_a_newton_loop(case):
    model = forms.shared(case)
    start = model.advance(forms.smooth(model.function_space), 0.1, 0.1)
    ours = model.unwrap(model.advance(start, 0.1, 0.3))
    theirs = model.unwrap(forms.newton_loop(model, start, 0.1, 0.3))
    assert forms.largest(model.comm, ours - model.unwrap(start)) > 1e-2
    assert forms.largest(model.comm, ours - theirs) < 1e-8
