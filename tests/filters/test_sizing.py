"""Advice on sizes. The clock is one that only the models move."""

import itertools

from mpi4py import MPI

import numpy as np
import pytest
from filter_problems import heat, ring, twin
from hypothesis import given
from hypothesis import strategies as st

import dolfinx_enkf as da
from dolfinx_enkf.filters.sizing import Costs

pytestmark = pytest.mark.mpi


@given(st.floats(0.005, 0.2), st.floats(0, 0.3), st.integers(1, 100), st.floats(0, 30))
def test_no_other_sizes_within_the_budget_do_better(cheap, variance, readings, fixed):
    def error(first, second):
        return (1 + 2 * readings * variance) / first + readings / second

    (first, second), worth = Costs(fixed, 1.0, cheap, variance).sizes(200.0, readings)
    assert 199 < fixed + first + (first + second) * cheap <= 200
    assert worth == pytest.approx((1 + readings) / error(first, second))
    others = [(n, (200 - fixed - n) / cheap - n) for n in range(8, 200)]
    assert error(first, second) < 1.01 * min(error(*pair) for pair in others if pair[1] > 0)


@pytest.fixture
def timed(monkeypatch):
    """Return a function that gives a model's steps a cost, per member, on the clock."""
    now = [0.0]
    monkeypatch.setattr("time.perf_counter", lambda: now[0])

    def charge(model, seconds):
        steps = model.steps

        def costly(block, times):
            now[0] += seconds * block.shape[1]
            return steps(block, times)

        model.steps = costly

    return charge


def test_a_cheap_and_accurate_mesh_is_chosen_and_its_sizes_meet_the_budget(timed):
    problem, fair, poor = heat(MPI.COMM_SELF, 16), *(heat(MPI.COMM_SELF, n)[0] for n in (12, 2))
    _, data = twin(problem, 0.1 * np.arange(9))
    for model, seconds in zip((problem[0], fair, poor), (1.0, 0.01, 0.005), strict=True):
        timed(model, seconds)
    meshes = [da.CoarseMesh(poor), da.CoarseMesh(fair)]
    advice = da.advise(*problem, data, seconds=200, surrogates=meshes)
    assert advice.best.surrogate is meshes[1]
    assert f"Use MultilevelEnKF with members={advice.best.members}" in str(advice)
    (enkf,) = (plan for plan in advice.others if plan.surrogate is None)
    assert enkf.members == (25 * MPI.COMM_WORLD.size,)

    chosen = da.MultilevelEnKF(*problem, members=advice.best.members, surrogate=meshes[1])
    seconds = sum(one.seconds for one in chosen.assimilate(data))
    assert seconds == pytest.approx(200, rel=0.06)


def test_an_enkf_is_advised_when_the_reduced_members_save_nothing(timed):
    problem = ring()
    _, data = twin(problem, range(11))
    timed(problem[0], 1.0)
    advice = da.advise(*problem, data, seconds=1000)
    assert (advice.best.surrogate, advice.best.members) == (None, (100 * MPI.COMM_WORLD.size,))
    assert "a plain EnKF is the better choice" in str(advice)
    with pytest.raises(ValueError, match="too short"):
        da.advise(*problem, data, seconds=3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seconds": -1}, "seconds"),
        ({"windows": 1}, "windows"),
        ({"members": 8}, "chooses members"),
        ({"surrogates": ["coarse"]}, "Surrogate"),
        ({"observations": itertools.count()}, "list"),
    ],
)
def test_bad_input_is_refused(changes, message):
    arguments = {"observations": twin(ring(), range(3))[1], "seconds": 10} | changes
    with pytest.raises(ValueError, match=message):
        da.advise(*ring(), **arguments)
