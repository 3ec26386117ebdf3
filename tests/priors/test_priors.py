"""Priors against their dense definitions."""

import math

from mpi4py import MPI

import numpy as np
import pytest
import ufl
import weak_forms as forms
from dolfinx import fem, la, mesh
from scipy import special
from ufl import ds, dx, grad, inner

import dolfinx_enkf as da
from dolfinx_enkf.models import qge
from dolfinx_enkf.parallel import Streams
from dolfinx_enkf.priors import Gaussian, InverseLaplacian, Matern, Samples
from dolfinx_enkf.priors.parameters import ParameterNoise

pytestmark = pytest.mark.mpi
DRAWS = 4000


def generators(count):
    return Streams(0).generators("test", range(count))


def still(element, comm=MPI.COMM_SELF, pinned=False, domain=None):
    """Return a model in which nothing moves."""
    domain = domain or mesh.create_unit_square(comm, 3, 3)
    V, u, u_t, v = forms.unknowns(domain, element(domain) if callable(element) else element)
    space = V.sub(0) if V.num_sub_spaces else V
    bcs = [forms.wall(0.0, space, lambda x: np.isclose(x[0], 0))] if pinned else []
    return da.Model(inner(u_t, v) * dx, u, u_t, bcs=bcs, dt=1)


def two_fields(domain):
    return forms.mixed(domain, ("Lagrange", 1), ("DG", 1))


def definition(V, length, pinned=False):
    """Return the dense covariance on a continuous scalar space over the unit square."""
    a, b = ufl.TrialFunction(V), ufl.TestFunction(V)
    M, K, R = (
        fem.assemble_matrix(fem.form(form)).to_dense()
        for form in (a * b * dx, inner(grad(a), grad(b)) * dx, a * b * ds)
    )
    free = np.ix_(*[~(pinned & np.isclose(V.tabulate_dof_coordinates()[:, 0], 0))] * 2)
    inverse = np.zeros_like(M)
    if length is None:
        inverse[free] = np.linalg.inv((K if pinned else K + M / 2)[free])
        return inverse
    kappa = math.sqrt(2) / length
    inverse[free] = np.linalg.inv((kappa**2 * M + K + kappa / math.sqrt(2) * R)[free])
    return 4 * math.pi * kappa**2 * inverse @ M @ inverse


def assert_covariance(prior, expected):
    np.testing.assert_allclose(prior.covariance(np.eye(len(expected))), expected, atol=1e-10)
    draws = prior.deviations(generators(DRAWS))
    variances = np.diag(expected)
    error = np.sqrt((np.outer(variances, variances) + expected**2) / DRAWS)
    assert (np.abs(draws @ draws.T / DRAWS - expected) <= 4.5 * error + 1e-14).all()


def field_prior(model, size, length):
    if length is None:
        return InverseLaplacian(model, scale=size)
    return Matern(model, std=size, length=length)


@pytest.mark.parametrize("length", [None, 0.4])
@pytest.mark.parametrize("pinned", [True, False])
def test_covariance_with_dirichlet_and_natural_conditions(length, pinned):
    model = still(("Lagrange", 1), pinned=pinned)
    expected = 9 * definition(model.function_space, length, pinned)
    assert_covariance(field_prior(model, 3, length), expected)


@pytest.mark.parametrize("length", [None, 0.4])
def test_covariance_of_a_mixed_space_with_a_discontinuous_field(length):
    model = still(two_fields, pinned=True)
    V = fem.functionspace(model.function_space.mesh, ("Lagrange", 1))
    expected = np.zeros((model.size, model.size))
    for field, size in enumerate([2, 0.5]):
        spread = np.zeros((model.size, len(V.tabulate_dof_coordinates())))
        spread[model.function_space.sub(field).dofmap.list, V.dofmap.list] = size
        expected += spread @ definition(V, length, pinned=field == 0) @ spread.T
    assert_covariance(field_prior(model, [2, 0.5], length), expected)


def test_an_amplitude_that_varies_in_space():
    model = still(("Lagrange", 1))
    size = model.positions[:, 1]
    expected = np.outer(size, size) * definition(model.function_space, 0.4)
    assert_covariance(Matern(model, std=lambda x: x[1] - 1e-16, length=0.4), expected)


@pytest.mark.parametrize(
    ("domain", "length", "variance_error"),
    [
        (lambda: mesh.create_unit_interval(MPI.COMM_SELF, 400), 0.05, 0.01),
        (lambda: mesh.create_unit_square(MPI.COMM_SELF, 60, 60), 0.15, 0.03),
        # In three dimensions the correlation has a cusp, so the variance is off by O(h / length).
        pytest.param(
            lambda: mesh.create_unit_cube(MPI.COMM_SELF, 24, 24, 24),
            0.15,
            0.5 / 24 / 0.15,
            marks=pytest.mark.slow,
        ),
    ],
)
def test_matern_has_the_stated_variance_and_correlation(domain, length, variance_error):
    model = still(("Lagrange", 1), domain=domain())
    dimension = model.function_space.mesh.topology.dim
    distance = np.linalg.norm(model.positions[:, :dimension] - 0.5, axis=1)
    column = Matern(model, std=2, length=length).covariance(1.0 * (distance < 1e-9)[:, None])[:, 0]
    nu = 2 - dimension / 2
    r = np.maximum(math.sqrt(2 * nu) * distance / length, 1e-9)
    exact = 2 ** (1 - nu) / math.gamma(nu) * r**nu * special.kv(nu, r)
    ring = (length / 2 < distance) & (distance < 2 * length)
    np.testing.assert_allclose(column[ring] / 4, exact[ring], atol=0.03)
    assert column[distance.argmin()] / 4 == pytest.approx(1, abs=variance_error)


@pytest.mark.parametrize("length", [None, 0.4])
def test_draws_do_not_depend_on_the_partition_or_the_other_members(length):
    results = []
    for comm, count in ((MPI.COMM_SELF, 2), (MPI.COMM_WORLD, 30)):
        model = still(two_fields, comm, pinned=True)
        prior = field_prior(model, 1, length)
        draws = prior.deviations(generators(count))[:, :2]
        labels = np.concatenate(comm.allgather(model.labels))
        both = np.hstack([draws, prior.covariance(draws)])
        results.append(np.vstack(comm.allgather(both))[np.argsort(labels)])
    np.testing.assert_allclose(*results, atol=1e-9)


def test_draws_of_a_velocity_are_free_of_divergence_and_zero_on_the_walls():
    model = forms.shared(forms.navier_stokes)
    W = model.function_space
    draw = Matern(model, std=[1, None], length=0.3).deviations(generators(1))
    output = np.zeros(model.output_size)
    output[model.output_rows] = draw[:, 0]
    state = model.wrap(output)
    velocity, q = ufl.split(state)[0], ufl.TestFunctions(W)[1]
    divergence = fem.assemble_vector(fem.form(ufl.div(velocity) * q * dx))
    divergence.scatter_reverse(la.InsertMode.add)
    assert model.norm(state) > 0.1
    assert forms.largest(model.comm, divergence.array[: model.output_size]) < 1e-12
    assert forms.largest(model.comm, state.x.array[model.problem.fixed]) == 0


def test_parameters_draw_from_their_own_priors():
    model = forms.shared(forms.arrhenius)
    _, rate, k = model.layout.slices
    prior = InverseLaplacian(model, mean=0.25)
    np.testing.assert_array_equal(prior.mean[model.state_rows], 0.25)
    np.testing.assert_array_equal(prior.mean[rate], 2.0)
    np.testing.assert_allclose(
        np.exp(prior.mean[k]), model.parameters[1].coefficient.x.array[: k.stop - k.start]
    )
    assert not prior.deviations(generators(2))[rate.start :].any()
    noise = ParameterNoise(model)
    block = noise.add(np.zeros((model.size, 500)), generators(500), list(noise.stds))
    assert not block[model.state_rows].any()
    np.testing.assert_allclose(block[rate].std(axis=1), 0.5, rtol=0.1)
    np.testing.assert_allclose(block[k].std(axis=1), 0.3, rtol=0.6)


def test_samples_are_drawn_evenly_and_copied_as_they_come():
    model = still(("Lagrange", 1), MPI.COMM_WORLD)
    state = fem.Function(model.function_space)

    def run():
        for value in (1.0, 2.0, 6.0):
            state.x.array[:] = value
            yield state

    prior = Samples(model, run())
    np.testing.assert_allclose(prior.mean, 3.0)
    draws = prior.mean[:, None] + prior.deviations(generators(900))
    first = np.vstack(model.comm.allgather(draws))
    assert np.ptp(first, axis=0).max() == 0
    values, counts = np.unique(first[0], return_counts=True)
    np.testing.assert_allclose(values, [1, 2, 6])
    np.testing.assert_allclose(counts, 300, atol=50)


def test_gaussian_for_arrays():
    model = da.ArrayModel(lambda x, t, dt: x, 3, dt=1)
    singular = np.array([[2.0, 1, 3], [1, 1, 2], [3, 2, 5]])
    assert_covariance(Gaussian(model, covariance=singular), singular)
    assert_covariance(Gaussian(model, std=[1, 0, 3]), np.diag([1.0, 0, 9]))
    np.testing.assert_array_equal(Gaussian(model, mean=[1, 2, 3], std=1).mean, [1, 2, 3])


def test_bad_priors_are_refused():
    model, arrays = still(("Lagrange", 1), MPI.COMM_WORLD), da.ArrayModel(np.add, 2, dt=1)
    for build, message in [
        (lambda: InverseLaplacian(model, scale=-1), "scale must be zero or positive"),
        (lambda: InverseLaplacian(model, scale=[1, 2]), "one for each"),
        (lambda: InverseLaplacian(model, mean=np.nan), "NaN"),
        (lambda: InverseLaplacian(model, mean=np.ones(3)), "fem.Function"),
        (lambda: InverseLaplacian(arrays), "needs a dolfinx_enkf.Model"),
        (lambda: Matern(model, length=0), "length must be positive"),
        (lambda: Matern(model, length=None), "correlation length"),
        (lambda: Matern(model, length=1, std=lambda x: x[0] - 0.1), "not negative everywhere"),
        (lambda: Samples(model, []), "at least one"),
        (lambda: Samples(arrays, [[1, np.inf]]), "infinite"),
        (lambda: Gaussian(arrays), "either std or covariance"),
        (lambda: Gaussian(arrays, std=[1, -1]), "not negative"),
        (lambda: Gaussian(arrays, covariance=[[1, 2], [2, 1]]), "semi-definite"),
        (lambda: Gaussian(arrays, covariance=[[1e-12, 1e-12], [0, 1e-12]]), "symmetric"),
        (lambda: Gaussian(arrays, covariance=[[np.inf, 0], [0, 1]]), "finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            build()


@pytest.mark.parametrize(
    ("shape", "formula", "filled"),
    [((), lambda x: x[0] * x[1], None), ((2,), lambda x: x[:2], None), ((), lambda x: 2, 2)],
)
def test_the_mean_may_be_a_function_of_the_coordinates(shape, formula, filled):
    model = still(("Lagrange", 1, shape), MPI.COMM_WORLD)
    state = filled or forms.filled(model.function_space, formula)
    expected = InverseLaplacian(model, mean=state).mean
    np.testing.assert_array_equal(Matern(model, mean=formula, length=1).mean, expected)


def test_a_bad_mean_is_named():
    model = still(("Lagrange", 1), MPI.COMM_WORLD)
    for build, cause in [
        (lambda: InverseLaplacian(model, mean=lambda x: x), r"mean\(x\) must give 1 value"),
        (lambda: InverseLaplacian(model, mean=2 * model.u), "mean must be a number or a state"),
        (lambda: InverseLaplacian(still(two_fields), mean=np.sin), "mixed space, mean must be"),
        (lambda: Gaussian(da.ArrayModel(np.add, 2, dt=1), mean=np.sin, std=1), "mean must be"),
    ]:
        with pytest.raises(ValueError, match=cause):
            build()


def test_a_covariance_takes_an_empty_share_of_columns():
    model = qge.model(qge.graded_square(MPI.COMM_WORLD, 4))
    empty = np.zeros((model.size, 0))
    assert InverseLaplacian(model).covariance(empty).shape == empty.shape
