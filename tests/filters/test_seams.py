"""A level owns its space, an observation belongs to its row, and there is one analysis."""

import functools
import itertools
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import pytest
from filter_problems import Spy, cross, heat, members, principal, ring, twin
from numpy.testing import assert_allclose

import dolfinx_enkf as da

pytestmark = pytest.mark.mpi
WORLD = MPI.COMM_WORLD


@functools.cache
def plate(shared, cells):
    return heat(WORLD if shared else MPI.COMM_SELF, cells)


def coarse_filter(shared=False, sizes=(4, 40), below=None, **options):
    surrogate = da.CoarseMesh(
        plate(shared, 8)[0], below=below and da.CoarseMesh(plate(shared, below)[0])
    )
    return da.MultilevelEnKF(*plate(shared, 32), members=sizes, surrogate=surrogate, **options)


@functools.cache
def heat_rows():
    return twin(plate(False, 32), [0.0, 0.1, 0.2])[1][1:]


@pytest.mark.parametrize("shared", [False, True], ids=["own", "shared"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"inflation": [da.Hybrid(), da.RelaxToPriorSpread(0.5), da.Additive(0.1)]},
        {"after_analysis": da.Bounds(-0.3, 0.3), "localisation": da.GaspariCohn(0.4)},
        {"sizes": (4, 10, 40), "below": 4},
    ],
    ids=["default", "inflated", "bounded", "nested"],
)
def test_coarse_members_stay_on_their_mesh_and_are_measured_as_if_lifted(options, shared, tmp_path):
    enkf = coarse_filter(shared, **options)
    *_, last = enkf.smooth(heat_rows(), start=0.0)
    coarsest = last.state.levels[-1].principal
    assert enkf.model.comm.allreduce(len(coarsest.values)) == (options.get("below", 8) + 1) ** 2
    lifted = coarsest.with_states(coarsest.lift(coarsest.values))
    found, expected = (enkf.setup.variances(e) for e in (coarsest, lifted))
    assert_allclose(found.pointwise, expected.pointwise, atol=1e-14)
    assert_allclose(found.l2, expected.l2)
    assert_allclose(*(enkf.setup.observe(e, 0.2).readings for e in (coarsest, lifted)), atol=1e-12)

    path = WORLD.bcast(tmp_path) / "checkpoint.h5"
    da.write_checkpoint(path, enkf, last)
    other = coarse_filter(**options)
    (again,) = other.forecast(da.read_checkpoint(path, other), 0.3)
    assert again.spread == pytest.approx(next(enkf.forecast(last, 0.3)).spread, rel=1e-8)


def test_a_checkpoint_of_many_coarse_members_is_small_and_needs_its_coarse_mesh(tmp_path):
    enkf, path = coarse_filter(sizes=(8, 400)), WORLD.bcast(tmp_path) / "checkpoint.h5"
    *_, last = enkf.assimilate(heat_rows(), start=0.0)
    da.write_checkpoint(path, enkf, last)
    assert path.stat().st_size < 70 * 8 * enkf.model.size
    other = da.CoarseMesh(plate(False, 4)[0])
    enkf = da.MultilevelEnKF(*plate(False, 32), members=(8, 400), surrogate=other)
    with pytest.raises(ValueError, match="do not suit the surrogate's model"):
        da.read_checkpoint(path, enkf)


def test_a_user_s_class_gets_full_order_states_unless_it_takes_any_space():
    class Knowing(Spy):
        any_space = True

    for spy, rows in ((Spy(), 33**2), (Knowing(), 9**2)):
        list(coarse_filter(inflation=[da.Hybrid(), spy]).assimilate(heat_rows(), start=0.0))
        assert len(spy.seen[-1].levels[1].principal.values) == rows


def test_a_level_with_a_space_of_the_user_s_own(tmp_path):
    """Pairs of unknowns are equal and stay so, and the cheap model holds one of each."""

    class Pairs(da.Space):
        def lift(self, changes):
            return np.repeat(changes, 2, axis=0)

        def restrict(self, changes):
            return (changes[::2] + changes[1::2]) / 2

    class Halved(da.CheapModel):
        def space(self, model):
            return Pairs(model, self.model)

    model, cheap = (
        da.ArrayModel(lambda x, t, dt, k=k: 0.9 * np.roll(x, k, 0), 5 * k, dt=1.0) for k in (2, 1)
    )
    prior = da.priors.Gaussian(model, covariance=np.kron(np.eye(5), np.ones((2, 2))))
    problem = model, da.MatrixSensors(model, np.eye(10)[[0, 5]], std=0.3), prior
    rows = twin(problem, [0.0, 1.0, 2.0, 3.0])[1][1:]
    options = {
        "members": (6, 50),
        "model_noise": 0.2 * prior,
        "inflation": da.Multiplicative(1.1),
        "published": False,
    }
    own, full = (
        da.MultilevelEnKF(*problem, surrogate=one, **options)
        for one in (Halved(cheap), da.FullOrder())
    )
    first = next(own.assimilate(rows, start=0.0))
    da.write_checkpoint(path := WORLD.bcast(tmp_path) / "checkpoint.h5", own, first)
    *_, found = own.assimilate(rows, start=da.read_checkpoint(path, own))
    *_, expected = full.assimilate(rows, start=0.0)
    assert len(found.state.levels[1].principal.values) == 5
    assert_allclose([found.mean, found.std], [expected.mean, expected.std], atol=1e-7)
    with pytest.raises(ValueError, match="not laid out as"):
        da.MultilevelEnKF(*problem, members=(4, 8), surrogate=da.CheapModel(cheap))


class Wandering(da.MatrixSensors):
    """Reads the unknown whose number is the time, less and less well."""

    def at_time(self, time):
        row = np.eye(self.model.size)[[int(time)]]
        return da.MatrixSensors(self.model, row, std=0.1 * (1 + time), positions=[time])


@pytest.mark.parametrize("factor", [1.0, 2.0])
@pytest.mark.parametrize("task", ["assimilate", "smooth", "calibrate"])
def test_a_sensor_that_moves_and_changes_its_noise(task, factor):
    """The unknowns are independent, so the taper is exact if it moves with the sensor."""
    model = da.ArrayModel(lambda x, t, dt: x, 4, dt=1.0, positions=np.arange(4))
    moving = Wandering(model, np.eye(4)[:1], std=1.0, positions=[0])
    sensors = moving + da.MatrixSensors(model, np.eye(4)[3:], std=1e6, positions=[3])
    options = {"members": 400, "localisation": da.GaspariCohn(0.4), "analysis": da.SquareRoot()}
    enkf = da.EnKF(model, sensors, da.priors.Gaussian(model, std=1.0), **options).with_noise_times(
        factor
    )
    rows = [(float(time), [1.0, 0.0]) for time in range(3)]
    drawn = principal(next(enkf.assimilate([(0.0, [np.nan] * 2)])))
    if task == "calibrate":
        found = enkf.calibrate(rows, progress="off")
    else:
        found = list(getattr(enkf, task)(rows))[0 if task == "smooth" else -1]
    mean, variance = drawn.mean(axis=1), drawn.var(axis=1, ddof=1)
    gain = np.append(variance[:3] / (variance[:3] + (factor * np.array([0.1, 0.2, 0.3])) ** 2), 0)
    assert_allclose(found.mean, mean + gain * (1 - mean), atol=1e-6)
    assert_allclose(found.std**2, (1 - gain) * variance, rtol=1e-5)


class Averaging(da.MatrixSensors):
    over = np.array([0.0, 1.25, 20.0])


@pytest.mark.parametrize("level", ["none", "basis", "cheap model", "whole space"])
@pytest.mark.parametrize("task", ["assimilate", "calibrate"])
def test_means_over_time_are_summed_as_the_members_step(task, level):
    """Each unknown grows at its own steady rate, over a window of two segments."""

    def growing(dt):
        return da.ArrayModel(lambda x, t, dt: x + dt * np.vstack([x[3:], 0 * x[3:]]), 6, dt=dt)

    model = growing(0.5)
    problem = model, Averaging(model, np.eye(6)[:3], std=0.1), da.priors.Gaussian(model, std=1.0)
    if level == "none":
        enkf = da.EnKF(*problem, members=300, analysis=da.SquareRoot())
    else:
        surrogate = {
            "cheap model": da.CheapModel(growing(2.0)),
            "basis": da.AdaptiveBasis(1e-9),
        }.get(level, da.AdaptiveBasis(1e-9, whole_space=True))
        enkf = da.MultilevelEnKF(
            *problem, members=(20, 280), surrogate=surrogate, analysis=da.SquareRoot()
        )
    data = np.array([3.0, -2.0, 1.0])
    if task == "calibrate":
        found = enkf.calibrate([(20.0, data)], start=0.0, progress="off")
    else:
        (found,) = enkf.assimilate([(20.0, data)], start=0.0)
    starts, rates = np.split(found.mean, 2)
    middles = (0.0 if task == "assimilate" else 20.0) - Averaging.over / 2
    assert_allclose(starts + middles * rates, data, atol=0.01)
    with pytest.raises(ValueError, match="mean over 20, but its window begins at 5"):
        next(enkf.assimilate([(20.0, data)], start=5.0))


def narrow_problem():
    model = da.ArrayModel(lambda x, t, dt: x, 6, dt=1.0)
    matrix = np.eye(6)[:4] + 0.5 * np.eye(6, k=1)[:4]
    return model, da.MatrixSensors(model, matrix, std=0.05), da.priors.Gaussian(model, std=0.05)


@pytest.mark.parametrize("size", [3, 30])
def test_the_default_inflation_hands_its_covariance_to_the_user_s_analysis(size):
    class Recording(da.Update):
        def __call__(self, level, number, gain, data, streams, noise):
            units = level.principal.with_values(0 * level.principal.values)
            misfits = np.eye(4, size)[:, units.members]
            applied = members(gain.apply(units, gain.noise.whiten(misfits)))
            added = gain.add(units, gain.along(misfits) / (1 + gain.variances[:, None]))
            seen.append((members(level.principal), applied, members(added)))
            return level

    seen, spy, problem = [], Spy(), narrow_problem()
    enkf = da.EnKF(*problem, members=size, analysis=Recording(), inflation=[da.Hybrid(), spy])
    (estimate,) = enkf.assimilate([(0.0, [1.0, -1.0, 2.0, 1.0])])
    [(drawn, applied, added)], (alpha, beta, _) = seen, spy.seen[0].covariance.weights
    assert beta > 10
    covariance, H = alpha * cross(drawn, drawn) + beta * 0.05**2 * np.eye(6), problem[1].matrix
    gain = covariance @ H.T @ np.linalg.inv(H @ covariance @ H.T + 0.05**2 * np.eye(4))
    assert_allclose([applied, added], [gain @ np.eye(4, size)] * 2, atol=1e-6)
    assert_allclose(estimate.mean, drawn.mean(axis=1))  # as the user's analysis has left it


def test_the_default_inflation_acts_alike_inside_a_user_s_class():
    class Wrapped(da.Inflation):
        inner = da.Hybrid()

        def __call__(self, analysis):
            self.inner(analysis)

    plain, wrapped = (
        next(da.EnKF(*narrow_problem(), members=10, inflation=one).assimilate([(0.0, np.ones(4))]))
        for one in (da.Hybrid(), Wrapped())
    )
    assert plain.mean[0] > 0.4
    assert_allclose(
        [*wrapped.mean, *wrapped.std, wrapped.chi2], [*plain.mean, *plain.std, plain.chi2]
    )


def test_an_inflation_before_the_analysis_with_a_state_of_its_own(tmp_path):
    @dataclass(frozen=True)
    class Calls(da.OwnState):
        count: int = 0

    class Growing(da.Inflation):
        def before_gain(self, covariance, comparison):
            calls = Calls(Calls.recall(comparison.memory).count + 1)
            calls.keep(comparison.memory)
            return (1 + calls.count) * covariance

    model, sensors, prior = narrow_problem()
    enkf = da.EnKF(model, sensors, prior, members=10, inflation=Growing(), analysis=da.SquareRoot())
    rows, H = [(0.0, np.zeros(4)), (1.0, np.full(4, 0.1))], sensors.matrix
    first = next(enkf.assimilate(rows))
    da.write_checkpoint(path := WORLD.bcast(tmp_path) / "checkpoint.h5", enkf, first)
    (second,) = enkf.assimilate(rows, start=da.read_checkpoint(path, enkf))
    covariance = 3 * cross(principal(first), principal(first))
    solved = np.linalg.solve(H @ covariance @ H.T + 0.05**2 * np.eye(4), 0.1 - H @ first.mean)
    assert_allclose(second.mean, first.mean + covariance @ H.T @ solved)


@pytest.mark.parametrize("kind", [da.MultilevelEnKF, da.MultifidelityEnKF])
def test_published_is_asked_for_or_else_follows_from_the_inflation(kind):
    problem = ring()
    rows = twin(problem, [0.0, 1.0, 2.0])[1]

    def last(**options):
        enkf = kind(*problem, members=(6, 30), **options)
        *_, estimate = enkf.assimilate(rows)
        return enkf.published, [type(one) for one in enkf.inflation], estimate.spread

    assert last(published=True) == last(inflation=None)
    assert last(published=False) == last()
    assert last(published=False, inflation=None) == (False, [], last()[2])
    assert last(published=True, inflation=da.Hybrid()) == (
        True,
        [da.Hybrid],
        last(inflation=None)[2],
    )
    assert last(inflation=da.Multiplicative(1.0))[0] and last()[2] != last(published=True)[2]
    with pytest.raises(ValueError, match="published"):
        last(published="yes")


def test_a_filter_s_two_steps_can_be_called_by_hand():
    problem = ring()
    rows = twin(problem, [0.0, 1.0, 2.0])[1]
    enkf = da.MultilevelEnKF(*problem, members=(6, 30), published=True)
    for (before, after), (time, data) in zip(
        itertools.pairwise(enkf.assimilate(rows)), rows[1:], strict=True
    ):
        streams = da.parallel.Streams(enkf.seed, before.state.window)
        forecast, report = enkf.prediction(before.state, time, streams)
        state, diagnostics = enkf.correction(forecast, data, streams)
        assert_allclose(state.levels[0].principal.mean()[:, 0], after.mean)
        assert (report.sizes, diagnostics.chi2) == (after.basis_sizes, pytest.approx(after.chi2))


@pytest.mark.parametrize("after", [-1.0, 1.0])
def test_a_subclass_of_the_default_inflation_decides_whether_it_acts(after):
    class Later(da.Hybrid):
        before = training = 0.3  # names of a user's own

        def __call__(self, analysis):
            if analysis.time > after:
                super().__call__(analysis)

    found, expected = (
        next(da.EnKF(*narrow_problem(), members=10, inflation=one).assimilate([(0.0, np.ones(4))]))
        for one in (Later(), da.Hybrid() if after < 0 else None)
    )
    assert_allclose(found.outputs, expected.outputs)
