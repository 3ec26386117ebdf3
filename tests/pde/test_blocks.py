"""The compiled arithmetic on blocks, and its NumPy twin, against dense algebra."""

from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.solvers.anderson import Anderson
from dolfinx_enkf.pde.solvers.lu import BlockLU

seeded = settings(max_examples=40, deadline=None, derandomize=True, database=None)
shapes = given(st.integers(1, 40), st.integers(1, 110), st.integers(0, 99), st.booleans())


@contextmanager
def kernels(compiled, *names):
    """Run with or without the kernels, and check that exactly those named are called."""
    assert blocks.why_no_kernels() is None
    library = blocks.kernels() if compiled else None
    with (
        mock.patch.object(blocks, "kernels", lambda: library),
        mock.patch.object(blocks, "call", wraps=blocks.call) as call,
    ):
        yield
    assert {one.args[0].__name__ for one in call.mock_calls} == set(names if compiled else ())


def random_matrix(rng, rows, columns):
    return rng.standard_normal((rows, columns)) * (rng.random((rows, columns)) < 0.2)


@seeded
@shapes
def test_products_sums_and_squares(rows, columns, seed, compiled):
    rng = np.random.default_rng(seed)
    matrix, x = random_matrix(rng, 7, rows), rng.standard_normal((rows, columns))
    y, wide = rng.standard_normal((7, columns)), blocks.padded(x)
    labels = rng.integers(3, size=rows, dtype=np.int32)
    weights = rng.standard_normal((2, wide.shape[1]))
    with kernels(compiled, "multiply", "combine", "squares", "dots", "combine_columns"):
        dots = blocks.dots([wide, wide**2], wide, 2 * wide)
        mixed = blocks.combine_columns(weights, [wide, wide**2], 3 * wide)
        product = blocks.multiply(blocks.compact(matrix), np.asfortranarray(x), plus=y)
        combined = blocks.combine([2, -0.5], [wide, wide**2])
        squares = blocks.squares(wide, labels, 3)
    powers = np.array([(wide**k).sum(axis=0) for k in (2, 3)])
    np.testing.assert_allclose(dots, powers[:, None] * [[1], [2]], atol=1e-11)
    np.testing.assert_allclose(mixed, (3 + weights[0] + weights[1] * wide) * wide, atol=1e-12)
    np.testing.assert_allclose(product, matrix @ x + y, atol=1e-12)
    np.testing.assert_allclose(combined[:, :columns], 2 * x - x**2 / 2, atol=1e-12)
    np.testing.assert_allclose(squares[:, :columns], np.eye(3)[labels].T @ x**2)


@pytest.mark.parametrize(("rough", "tolerance"), [(False, 1e-10), (True, 5e-3)])
@seeded
@shapes
def test_lu_of_a_badly_scaled_matrix(rough, tolerance, rows, columns, seed, compiled):
    rng = np.random.default_rng(seed)
    free = rng.random(rows) < 0.8
    matrix = (random_matrix(rng, rows, rows) + 8 * np.eye(rows)) * 10 ** rng.uniform(
        -6, 6, (rows, 1)
    )
    x = rng.standard_normal((rows, columns)) * free[:, None]
    rhs = np.where(free[:, None], matrix @ x, np.nan)
    with kernels(compiled, "solve", *["multiply"] * rough):
        solution = BlockLU(blocks.compact(matrix), free, rough=rough)(blocks.padded(rhs))
    np.testing.assert_allclose(solution[:, :columns], x, atol=tolerance)


@pytest.mark.parametrize("entry", [0.0, np.nan])
def test_lu_refuses_a_singular_matrix(entry):
    with pytest.raises(np.linalg.LinAlgError):
        BlockLU(blocks.compact(np.diag([1.0, entry])), np.ones(2, dtype=bool), rough=False)


def test_anderson_solves_small_linear_systems_that_plain_iteration_cannot():
    rng = np.random.default_rng(0)
    slopes, exact = rng.uniform(0.2, 4, (3, 5)), rng.standard_normal((3, 5))
    x, anderson = np.zeros((3, 5)), Anderson()
    for _ in range(8):
        x = x - anderson(x, slopes * (x - exact))
    np.testing.assert_allclose(x, exact, atol=1e-8)


@pytest.mark.parametrize("members", [5, 16])
def test_anderson_equals_least_squares_over_its_last_six_changes(members):
    xs, updates = np.random.default_rng(0).standard_normal((2, 10, 30, members))
    anderson = Anderson()
    results = [anderson(x, update) for x, update in zip(xs, updates, strict=True)]
    changes, steps = (np.diff(a, axis=0)[-6:].T for a in (updates, xs - updates))
    for member, update in enumerate(updates[-1].T):
        weights = np.linalg.lstsq(changes[member], update)[0]
        expected = update + steps[member] @ weights
        np.testing.assert_allclose(results[-1][:, member], expected, atol=1e-9)
