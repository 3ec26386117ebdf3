"""A run that cannot fit is refused before it starts."""

import numpy as np
import pytest

import dolfinx_enkf as da
from dolfinx_enkf.filters.guards.memory import cgroup_limits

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


@pytest.mark.parametrize(
    ("line", "files"),
    [
        ("0::/job/step", {"job/memory.max": 5000, "job/step/memory.max": "max"}),
        ("4:memory:/job/step", {"memory/job/memory.limit_in_bytes": 5000}),
        ("4:memory:/docker/1f", {"memory/memory.limit_in_bytes": 5000, "memory.max": 7}),
    ],
    ids=["version 2", "version 1", "version 1 in a container"],
)
def test_the_limit_of_a_batch_job_or_container(line, files, tmp_path):
    for name, content in {**files, "own": f"3:cpu,cpuacct:/job\n{line}"}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert list(cgroup_limits(tmp_path / "own", tmp_path)) == [5000]
