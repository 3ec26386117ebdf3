"""Bad input is refused with its cause, on every rank."""

from mpi4py import MPI

import numpy as np
import pandas as pd
import pytest
from filter_problems import ring, warns
from hypothesis import given
from hypothesis import strategies as st

import dolfinx_enkf as da
from dolfinx_enkf import checks

pytestmark = pytest.mark.mpi
LAST_RANK = MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1
PROBLEM, OTHER, GOOD = ring(), ring(), np.ones(6)
ML, MF = da.MultilevelEnKF, da.MultifidelityEnKF


@pytest.mark.parametrize(
    ("kind", "options", "cause"),
    [
        (da.EnKF, {"members": 1}, "at least two members"),
        (ML, {"members": (1, 50)}, "at least two members"),
        (da.EnKF, {"members": 4.5}, "whole number"),
        (da.EnKF, {"members": "48"}, "whole number"),
        (ML, {"members": (4, (5, 6))}, "whole number"),
        (da.EnKF, {"members": 10**9}, "at most 1,000,000"),
        (da.EnKF, {"members": (5, 50)}, "one level"),
        (ML, {"members": 5}, "at least two levels"),
        (MF, {"members": [5]}, "at least two levels"),
        (ML, {"members": ()}, "1 to 8 levels"),
        (ML, {"members": [2] * 9}, "1 to 8 levels"),
        (da.EnKF, {"surrogate": da.AdaptiveBasis(1e-3)}, "learns from full-order members"),
        (ML, {"members": (3, 4, 5), "surrogate": da.AdaptiveBasis(1e-3)}, "one for each"),
        (ML, {"members": (3, 4), "surrogate": da.AdaptiveBasis([0.01, 0.1])}, "one for each"),
        (ML, {"members": (3, 4), "surrogate": 1e-3}, "type Surrogate"),
        (MF, {"members": (3, 4), "consistent": "no"}, "True or False"),
        (da.EnKF, {"seed": -1}, "seed"),
        (da.EnKF, {"seed": None}, "seed"),
        (da.EnKF, {"inflation": 1.05}, r"write Multiplicative\(1.05\)"),
        (da.EnKF, {"inflation": "hybrid"}, "type Inflation"),
        (da.EnKF, {"inflation": da.Additive(1, OTHER[2])}, "filter's model"),
        (da.EnKF, {"analysis": da.SquareRoot}, r"write SquareRoot\(...\)"),
        (da.EnKF, {"analysis": da.SquareRoot(rotate=True), "members": 3000}, "limited to 2,000"),
        (da.EnKF, {"localisation": 0.3}, "type GaspariCohn"),
        (da.EnKF, {"outliers": True}, "type Outliers"),
        (da.EnKF, {"model_noise": 0.1}, "type Prior"),
        (da.EnKF, {"model_noise": OTHER[2]}, "another model"),
        (da.EnKF, {"after_analysis": 0}, "after_analysis takes"),
        (da.EnKF, {"after_analysis": da.Bounds(0, field="salt")}, "'salt'"),
        (da.EnKF, {"max_failures": 2}, "between 0 and 1"),
        (da.EnKF, {"comm": None}, "comm"),
    ],
)
def test_bad_options(kind, options, cause):
    with pytest.raises(ValueError, match=cause):
        kind(*PROBLEM, **{"members": 5} | options)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: da.EnKF(PROBLEM[0], *OTHER[1:], members=5), "sensors was built on another"),
        (lambda: da.EnKF(*PROBLEM[::-1], members=5), "model must be"),
        (lambda: da.EnKF(*PROBLEM[:2], None, members=5), "prior must be"),
        (lambda: da.Multiplicative(0.9), "between 1 and 10"),
        (lambda: da.RelaxToPriorSpread(np.nan), "finite"),
        (lambda: da.Additive(-1), "zero or positive"),
        (lambda: da.GaspariCohn(0), "positive"),
        (lambda: da.GaspariCohn(1, period=-1), "period"),
        (lambda: da.Outliers(patience=0), "at least 1"),
        (lambda: da.Bounds(1, 0), "below upper"),
        (lambda: da.Bounds(None, 0), "below upper"),
        (lambda: da.split(MPI.COMM_WORLD, 7), "does not divide"),
        (lambda: ring(std=0.0), "zero"),
    ],
)
def test_bad_parts(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()


def test_localisation_needs_positions():
    model, _, prior = PROBLEM
    sensors = da.MatrixSensors(model, np.eye(24), std=1.0)
    with pytest.raises(ValueError, match="sensors' positions"):
        da.EnKF(model, sensors, prior, members=5, localisation=da.GaspariCohn(2))


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ((2, np.ones(5)), "time 2 have length 5, but the sensors give 6"),
        ((0.5, GOOD), "backwards from 1 to 0.5"),
        ((1, GOOD), "comes twice"),
        ((np.nan, GOOD), "time of observation 1"),
        (("noon", GOOD), "time of observation 1"),
        ((2, np.inf * GOOD), "infinite"),
        ((2, 1j * GOOD), "complex"),
        ((2, ["a"] * 6), "not a time and numbers"),
        (GOOD, "not a time and numbers"),
        ((1e12, GOOD), "same unit"),
    ],
)
def test_bad_data_on_one_rank(row, cause):
    enkf, rows = da.EnKF(*PROBLEM, members=5), [(1, GOOD), row if LAST_RANK else (2, GOOD)]
    with pytest.raises(ValueError, match=cause):
        enkf.assimilate(rows)  # a list is checked before any work
    run = enkf.assimilate(iter(rows))
    next(run)
    with pytest.raises(ValueError, match=cause):
        next(run)


@pytest.mark.parametrize(
    ("members", "count"), [((80, 8), 1), ((4, 40, 20), 1), ((8, 8), 0), ((8, 80), 0)]
)
@pytest.mark.parametrize("kind", [ML, MF])
def test_reversed_members_are_warned_of(kind, members, count):
    with warns(UserWarning, "full-order level comes first", count):
        assert kind(*PROBLEM, members=members).members == members


@pytest.mark.parametrize("time", ["time", "t0"])
def test_a_table_is_sent_to_read_observations(time):
    enkf, frame = da.EnKF(*PROBLEM, members=5), pd.DataFrame({time: [0, 1], "a": [1, 2]})
    for table in (frame, frame.to_xarray(), frame.to_dict(), np.ones((2, 7))):
        with pytest.raises(ValueError, match="pandas or xarray object, see read_observations"):
            next(enkf.assimilate(table))


def test_a_seed_is_not_a_generator():
    with pytest.raises(ValueError, match=r"rng must be .*default_rng"):
        PROBLEM[1].measure(np.ones(24), 0)


def test_bad_starts():
    enkf = ML(*PROBLEM, members=(5, 9))
    (estimate,) = enkf.assimilate([(1, GOOD)])
    full = ML(*PROBLEM, members=(5, 9), surrogate=da.FullOrder())
    for call, cause in [
        (lambda: enkf.assimilate("readings.csv"), "read_observations"),
        (lambda: enkf.assimilate([(1, GOOD)], start=2), "start is 2, .* 1, .* backwards"),
        (lambda: enkf.assimilate([(1, GOOD)], start="now"), "start must be"),
        (lambda: enkf.forecast(estimate, 0.5), "estimate's time is 1, .* backwards"),
        (lambda: enkf.forecast(estimate.mean, 2), "starts from an estimate"),
        (lambda: ML(*PROBLEM, members=(5, 8)).forecast(estimate, 2), "other members"),
        (lambda: ML(*ring(12), members=(5, 9)).forecast(estimate, 2), "another model"),
        (lambda: full.forecast(estimate, 2), "with a basis"),
        (lambda: estimate.statistics(OTHER[1]), "another model"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()


@pytest.mark.parametrize("inflation", [None, da.Multiplicative(1.1), da.Additive()])
def test_identical_members(inflation):
    model, sensors, prior = PROBLEM
    problem = model, sensors, da.priors.Samples(model, [np.full(24, 0.1)])
    with pytest.raises(ValueError, match="all members are identical"):
        next(da.EnKF(*problem, members=7, inflation=inflation).assimilate([(0, GOOD)]))
    enkf = ML(*problem, members=(20, 40), inflation=inflation, model_noise=prior)
    *_, last = enkf.assimilate([(time, GOOD) for time in range(3)])
    assert np.abs(sensors(last.mean) - 1).max() < 0.2


@pytest.mark.parametrize(
    ("hook", "cause"), [(lambda x: x * np.nan, "NaN"), (lambda x: 3, "returned a int")]
)
def test_a_hook_that_spoils_a_member(hook, cause):
    with pytest.raises(ValueError, match=cause):
        next(da.EnKF(*PROBLEM, members=5, after_analysis=hook).assimilate([(0, GOOD)]))


@pytest.mark.parametrize("where", ["step", "sensor", "hook", "reader"])
def test_an_error_in_a_callback_on_one_rank_reaches_all(where):
    def passing(name, value):
        if name == where and LAST_RANK:
            raise ZeroDivisionError("the user's own words")
        return value

    model, _, prior = ring(step=lambda x, t, dt: passing("step", x))
    sensors = da.FunctionSensors(model, lambda x: passing("sensor", x[:6]), 6, std=1.0)
    enkf = ML(model, sensors, prior, members=(8, 16), after_analysis=lambda x: passing("hook", x))
    with pytest.raises(ZeroDivisionError, match="the user's own words"):
        list(enkf.assimilate((time, passing("reader", GOOD)) for time in range(2)))


@pytest.mark.skipif(MPI.COMM_WORLD.size == 1, reason="needs several ranks")
def test_ranks_that_disagree():
    with pytest.raises(ValueError, match="same seed"):
        da.EnKF(*PROBLEM, members=5, seed=MPI.COMM_WORLD.rank)
    with pytest.raises(ValueError, match="same times"):
        list(da.EnKF(*PROBLEM, members=5).assimilate([(0, GOOD), (1, GOOD)][: 1 + LAST_RANK]))


@given(st.one_of(st.floats(), st.integers(), st.text(), st.none(), st.booleans(), st.just(10**400)))
def test_a_number_is_returned_or_refused_by_name(value):
    try:
        assert 0 < checks.positive("radius", value) == float(value) < np.inf
    except ValueError as error:
        assert str(error).startswith("radius must be")
