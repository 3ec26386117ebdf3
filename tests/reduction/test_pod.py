"""The proper orthogonal decomposition and the quadrature rules, against dense calculations."""

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, sparse

from dolfinx_enkf.levels.basis.training import Training
from dolfinx_enkf.parallel import Groups
from dolfinx_enkf.reduction.bases.basis import Basis
from dolfinx_enkf.reduction.bases.inner import InnerProduct
from dolfinx_enkf.reduction.bases.moments import SecondMoments
from dolfinx_enkf.reduction.bases.pod import pod, pod_of_coordinates
from dolfinx_enkf.reduction.bases.smoothness import condensed
from dolfinx_enkf.reduction.galerkin.quadrature import fit_rule

pytestmark = pytest.mark.mpi
WORLD, SELF = MPI.COMM_WORLD, MPI.COMM_SELF


class Space:
    """A weighted mass matrix, with either the snapshots or the rows spread over the ranks."""

    def __init__(self, size, comm=SELF):
        self.groups, self.comm = Groups(WORLD, comm), comm
        mass = sparse.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(size, size)).tocsr()
        weights = np.geomspace(1, 9, size)
        self.rows = np.array_split(np.arange(size), comm.size)[comm.rank]
        self.inner = InnerProduct(mass[self.rows], comm, weights[self.rows])
        self.root = linalg.cholesky(mass.toarray()) * np.sqrt(weights)

    def snapshots(self, singular_values, count, seed=0):
        rng, rank = np.random.default_rng(seed), len(singular_values)
        left, right = (np.linalg.qr(rng.normal(size=(n, rank)))[0] for n in (len(self.root), count))
        return linalg.solve_triangular(self.root, (left * singular_values) @ right.T)

    def pod(self, snapshots, tolerance, **options):
        mine = snapshots[np.ix_(self.rows, self.groups.share(snapshots.shape[1]))]
        return pod(mine, self.inner, self.groups, tolerance, **options)

    def euclidean(self, modes):
        return self.root @ np.vstack(self.comm.allgather(modes))

    def error(self, snapshots, modes):
        x, modes = self.root @ snapshots, self.euclidean(modes)
        assert np.abs(modes.T @ modes - np.eye(modes.shape[1])).max(initial=0) < 1e-12
        return np.sum((x - modes @ (modes.T @ x)) ** 2) / x.shape[1]

    def energies(self, snapshots):
        return linalg.svdvals(self.root @ snapshots) ** 2 / snapshots.shape[1]


def fewest(energies, tolerance):
    return np.count_nonzero(np.cumsum(energies[::-1]) > tolerance)


@pytest.fixture(scope="module", params=["by members", "by rows"])
def space(request):
    return Space(120, SELF if request.param == "by members" else WORLD)


@pytest.mark.parametrize("share", [1e-2, 1e-7, 1e-11, 1e-15, 1e-20])
@pytest.mark.parametrize("count", [60, 400])
def test_the_modes_are_those_of_a_dense_svd(space, share, count):
    snapshots = space.snapshots(np.geomspace(1, 1e-13, 50), count)
    energies = space.energies(snapshots)
    tolerance = share * energies.sum()
    found = space.pod(snapshots, tolerance)
    size = fewest(energies, tolerance)
    assert found.modes.shape[1] == size
    assert space.error(snapshots, found.modes) <= tolerance
    assert found.lost == pytest.approx(energies[size:].sum(), rel=1e-3, abs=0)
    np.testing.assert_allclose(found.energies, energies[:size], rtol=1e-4)
    # Not a power of ten, which could tie with the whole energy.
    assert found.size_for(70 * tolerance) == fewest(energies, 70 * tolerance)


@pytest.mark.parametrize("share", [1e-9, 1e-11, 1e-15, 1e-20])
@pytest.mark.parametrize("mean", [2.0, 1e3])
def test_a_dominant_mean_changes_no_mode(space, share, mean):
    snapshots = space.snapshots(np.geomspace(1, 1e-13, 50), 60)
    snapshots += mean * space.snapshots([1.0], 1, seed=1)
    energies = space.energies(snapshots)
    tolerance = share * energies.sum()
    found = space.pod(snapshots, tolerance)
    # The second pass works on remainders of 1e-5, which carry round-off of 1e-16.
    expected, round_off = energies[: fewest(energies, tolerance)], 1e-21 * energies.sum()
    np.testing.assert_allclose(found.energies, expected, rtol=1e-4, atol=round_off)
    assert space.error(snapshots, found.modes) <= tolerance


@settings(max_examples=40)
@given(
    steps=st.integers(2, 12),
    members=st.integers(0, 9),
    speed=st.floats(1e-3, 10),
    digits=st.floats(1, 12),
    by_rows=st.booleans(),
)
def test_condensed_steps_meet_the_tolerance_with_hardly_more_modes(
    steps, members, speed, digits, by_rows
):
    space, rng = Space(30, WORLD if by_rows else SELF), np.random.default_rng(0)
    phases = speed * rng.normal(size=(30, 1, 1)) * np.linspace(0, 1, steps)[:, None]
    path = np.cos(phases + 1) * (
        100 + 0.5 ** np.arange(30)[:, None, None] * rng.normal(size=(30, 1, members))
    )
    mine = path[space.rows][:, :, space.groups.part(members)]
    mine = mine.reshape(len(mine), steps * mine.shape[2])
    training = Training(None, space.groups, space.inner, 1, 0.0, steps=steps)
    found = training.pod(mine, tolerance := 10**-digits)
    if not members:
        assert not found.modes.size
        return
    snapshots = path.reshape(30, -1)
    assert space.error(snapshots, found.modes) <= min(
        found.lost * 1.001 + 1e-4 * tolerance, tolerance
    )
    assert found.modes.shape[1] <= fewest(space.energies(snapshots), 0.98 * tolerance)


def test_steps_along_a_line_condense_to_two_columns_a_member():
    space, rng = Space(30), np.random.default_rng(0)
    start, slope = rng.normal(size=(2, 30, 1, 7))
    path = (start + np.arange(10)[:, None] * slope)[:, :, space.groups.part(7)]
    columns, dropped = condensed(path, space.inner, space.groups, 1e-3)
    assert WORLD.allreduce(columns.shape[1]) == 2 * 7 + 10  # and one for each step's mean
    moments = [space.groups.sum(x @ x.T) for x in (columns, path.reshape(30, -1))]
    np.testing.assert_allclose(*moments, atol=1e-9)
    assert dropped < 1e-5


@pytest.mark.parametrize("scale", [1e-100, 1.0, 1e100])
def test_no_mode_is_round_off(space, scale):
    snapshots = scale * space.snapshots([1.0, 1e-3, 1e-6, 1e-10], 30)
    found = space.pod(snapshots, 0.0)
    assert found.modes.shape[1] == 4
    assert space.error(snapshots / scale, found.modes) < 1e-28


def test_no_true_mode_is_taken_for_round_off(space):
    spectrum = [1.0, 1e-3, 1e-6, 1e-10]
    sizes = {space.pod(space.snapshots(spectrum, 30, k), 0.0).modes.shape[1] for k in range(150)}
    assert sizes == {4}


def test_zero_and_duplicate_snapshots_add_no_modes(space):
    two = space.snapshots([1.0, 0.5], 2)
    found = space.pod(np.hstack([two, 0 * two, two, -3 * two]), 0.0)
    assert found.modes.shape[1] == 2
    assert space.error(two, found.modes) < 1e-28


@pytest.mark.parametrize("count", [0, 1, 5])
def test_nothing_gives_no_modes(space, count):
    found = space.pod(np.zeros((120, count)), 0.0)
    assert (found.modes.shape, found.lost) == ((len(space.rows), 0), 0.0)


def test_a_tolerance_above_the_energy_gives_no_modes(space):
    found = space.pod(space.snapshots([2.0, 1.0], 5), 1.1)
    assert found.modes.shape[1] == 0
    assert found.lost == pytest.approx(1.0)


@pytest.mark.parametrize("share", [1e-4, 1e-15])
def test_more_snapshots_than_one_gram_matrix_holds(space, share, monkeypatch):
    monkeypatch.setattr("dolfinx_enkf.reduction.bases.pod._COLUMNS", 32)
    snapshots = space.snapshots(np.geomspace(1, 1e-12, 60), 200)
    energies = space.energies(snapshots)
    tolerance = share * energies.sum()
    found = space.pod(snapshots, tolerance)
    assert space.error(snapshots, found.modes) <= tolerance
    assert found.modes.shape[1] <= fewest(energies, tolerance) + 1
    assert np.all(np.diff(found.energies) <= 0)
    shuffled = space.pod(np.random.default_rng(0).permutation(snapshots, axis=1), tolerance)
    overlaps = space.euclidean(found.modes).T @ space.euclidean(shuffled.modes)
    np.testing.assert_allclose(np.abs(overlaps), np.eye(len(overlaps)), atol=1e-6)


def test_faint_modes_give_later_snapshots_no_false_coordinates(space, monkeypatch):
    monkeypatch.setattr("dolfinx_enkf.reduction.bases.pod._COLUMNS", 32)
    for seed in range(4):
        snapshots = space.snapshots(np.geomspace(1, 1e-12, 60), 200, seed)
        tolerance = 1e-15 * space.energies(snapshots).sum()
        ours, flipped = (space.pod(x, tolerance).modes for x in (snapshots, snapshots[:, ::-1]))
        overlaps = space.euclidean(ours).T @ space.euclidean(flipped)
        np.testing.assert_allclose(np.abs(overlaps), np.eye(len(overlaps)), atol=1e-7)


def test_only_what_lies_beyond_a_basis_is_decomposed(space):
    known = Basis.spanning(space.snapshots(np.ones(7), 7, seed=1)[space.rows], space.inner)
    rest = space.snapshots(np.geomspace(1e-6, 1e-9, 12), 40)
    whole = np.vstack(space.comm.allgather(known.modes))
    snapshots = rest + whole @ np.random.default_rng(2).normal(size=(7, 40))
    energies = space.energies(rest - whole @ known.project(rest[space.rows]))
    found = space.pod(snapshots, 1e-18, beyond=known)
    assert found.modes.shape[1] == fewest(energies, 1e-18)
    extended = known.extended(found.modes)
    assert space.error(snapshots, extended.modes) <= 1e-18
    assert space.pod(snapshots - rest, 0.0, beyond=known).modes.shape[1] == 0


@settings(max_examples=40)
@given(
    size=st.integers(3, 40),
    count=st.integers(1, 90),
    exponents=st.lists(st.floats(-12, 0), min_size=1, max_size=20),
    digits=st.floats(0, 18),
    by_rows=st.booleans(),
)
def test_any_snapshots_meet_any_tolerance(size, count, exponents, digits, by_rows):
    space = Space(size, WORLD if by_rows else SELF)
    snapshots = space.snapshots(10.0 ** np.array(exponents[: min(size, count)]), count)
    energies = space.energies(snapshots)
    tolerance = energies.sum() * 10**-digits
    found = space.pod(snapshots, tolerance)
    assert space.error(snapshots, found.modes) <= tolerance * (1 + 1e-5)
    assert found.modes.shape[1] <= fewest(energies, 0.99 * tolerance)


def test_second_moments_keep_tiny_anomalies_and_skip_failed_members():
    groups, rng = Groups(WORLD, SELF), np.random.default_rng(0)
    path = np.zeros((3, 6, 21))
    path[:, 0], path[:, 1:4] = 1e9, rng.normal(size=(3, 3, 21))
    path[2, 1, 20] = np.nan
    moments = SecondMoments(6, groups)
    moments.add(path[:, :, groups.share(21)])
    factor, count = moments.factor()
    found = pod_of_coordinates(factor, groups, 1e-3, count)
    assert count == 60
    expected = linalg.svdvals(np.hstack(path[:, :, :20]))[:4] ** 2 / 60
    np.testing.assert_allclose(found.energies, expected, rtol=1e-5)


def test_a_fitted_quadrature_rule_is_sparse_positive_and_accurate():
    x = (np.arange(900) + 0.5) / 900
    test = np.cos(np.pi * np.outer(x, np.arange(4)))
    values = np.exp(np.outer(x, np.linspace(-2, 2, 8)))[:, None, :]
    mine = np.array_split(np.arange(900), WORLD.size)[WORLD.rank]
    parts = [(np.arange(len(mine))[:, None], values[mine])]
    chosen, weights = fit_rule(parts, test[mine], WORLD, 1e-6, 150)
    exact = test.T @ values[:, 0]
    fitted = WORLD.allreduce((weights * test[mine[chosen]].T) @ values[mine[chosen], 0])
    assert np.sum((fitted - exact) ** 2) <= 1e-6 * np.sum(exact**2)
    assert (weights > 0).all()
    assert WORLD.allreduce(len(chosen)) < 60
    assert fit_rule(parts, test[mine], WORLD, 1e-12, 2) is None


@pytest.mark.parametrize("seed", range(4))
def test_a_zero_tolerance_on_a_graded_spectrum_gives_no_more_modes_than_snapshots(seed):
    space = Space(400)
    snapshots = space.snapshots(np.geomspace(1, 1e-9, 150), 150, seed)
    found = space.pod(snapshots, 0.0)
    modes = space.euclidean(found.modes)
    assert modes.shape[1] == 150
    np.testing.assert_allclose(modes.T @ modes, np.eye(150), atol=1e-12)
