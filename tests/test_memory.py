"""A run that cannot fit is refused before it starts."""

import numpy as np
import pytest

import dolfinx_enkf as da

pytestmark = pytest.mark.mpi


def build(size, members):
    model = da.ArrayModel(lambda x, t, dt: x, size, dt=1.0)
    sensors = da.FunctionSensors(model, lambda x: x[:1], 1, std=1.0)
    return da.EnKF(model, sensors, da.priors.Gaussian(model, std=1.0), members=members)


def test_a_run_beyond_any_machine_is_refused_with_the_estimate():
    with pytest.raises(ValueError, match=r"at least 2\.4e\+04 GB .* members \(use fewer"):
        build(10**6, 10**6)


def test_the_limit_can_be_set(monkeypatch):
    monkeypatch.setenv("DOLFINX_ENKF_MEMORY_GB", "0.001")
    with pytest.raises(ValueError, match=r"which has 0\.001 GB"):
        build(1000, 100)
    (estimate,) = build(100, 10).assimilate([(0.0, [0.0])])
    assert np.isfinite(estimate.spread)
    monkeypatch.setenv("DOLFINX_ENKF_MEMORY_GB", "plenty")
    with pytest.raises(ValueError, match="positive number of gigabytes"):
        build(100, 10)
