"""A prior gives the same draws, in any unit and at any origin."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from placed_meshes import PLACES, box, state_of, still, unplaced

import dolfinx_enkf as da

pytestmark = pytest.mark.mpi


def draws(prior):
    return prior.deviations(np.random.default_rng(0).spawn(3))


def by_label(model, block):
    labels, rows = (
        np.concatenate(model.comm.allgather(x)) for x in (model.on_mesh.layout.labels(), block)
    )
    return rows[np.argsort(labels)]


@pytest.mark.parametrize("cell", ["interval", "triangle", "tetrahedron"])
def test_random_fields(cell):
    def drawn(place, unit):
        model = still(box(cell, 3, place), ("Lagrange", 1))

        def arch(x):  # zero on two walls, but for round-off
            return unit * np.sin(np.pi * unplaced(x, place)[0])

        matern = da.priors.Matern(model, std=arch, length=0.5 * PLACES[place][0])
        states = [model.wrap(k * state_of(model, arch)[:, 0]) for k in (1, 2)]
        blocks = draws(matern), draws(da.priors.Samples(model, states).static())
        return by_label(model, np.hstack(blocks)) / unit

    expected = drawn("plain", 1.0)
    for place, unit in {"100 nm": 1e12, "10,000 km": 1e-12, "UTM": 1.0}.items():
        assert_allclose(drawn(place, unit), expected, atol=1e-6)


def test_arrays_whose_entries_have_very_different_sizes():
    model = da.ArrayModel(lambda x, t, dt: x, 4, dt=1.0)
    plain = np.array([[2.0, 1, 0.5, 0], [1, 1, 0.3, 0], [0.5, 0.3, 1, 0], [0, 0, 0, 0]])
    units = np.array([[1e-12], [1e12], [1.0], [1e-3]])
    priors = [da.priors.Gaussian(model, covariance=u * plain * u.T) for u in (1 / units, units)]
    assert_allclose(draws(priors[1]) / units, draws(priors[0]) * units, atol=1e-12)
    assert_allclose(priors[1].covariance(np.eye(4)) / units / units.T, plain, atol=1e-12)
    samples = da.priors.Samples(model, [units[:, 0] * [k, k, k, 1] for k in (1, 3)])
    variances = samples.static().covariance(np.eye(4)).diagonal()
    assert_allclose(variances / units[:, 0] ** 2, [1, 1, 1, 0])


def test_a_covariance_of_like_sizes_is_drawn_from_by_its_symmetric_root():
    model = da.ArrayModel(lambda x, t, dt: x, 2, dt=1.0)
    root = np.array([[3.0, 0.5], [0.5, 1.0]])
    white = draws(da.priors.Gaussian(model, std=1.0))
    assert_allclose(draws(da.priors.Gaussian(model, covariance=root @ root)), root @ white)


def test_an_impossible_correlation_with_a_tiny_entry_is_refused():
    model = da.ArrayModel(lambda x, t, dt: x, 2, dt=1.0)
    with pytest.raises(ValueError, match="semi-definite"):
        da.priors.Gaussian(model, covariance=[[1.0, 2e-12], [2e-12, 1e-24]])
