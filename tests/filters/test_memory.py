"""A run that cannot fit is refused before it starts, and a large one works in pieces."""

from mpi4py import MPI

import numpy as np
import pytest
from filter_problems import heat, ring, twin

import dolfinx_enkf as da
from dolfinx_enkf.filters.guards.memory import cgroup_limits
from dolfinx_enkf.levels.basis import training
from dolfinx_enkf.pde.kernels import blocks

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


def estimates(problem, **options):
    enkf = da.MultilevelEnKF(*problem, members=(6, 70), **options)
    return list(enkf.assimilate(twin(problem, [0.0, 0.1, 0.2])[1]))


@pytest.mark.filterwarnings("ignore::dolfinx_enkf.DivergenceWarning")
@pytest.mark.parametrize("comm", [MPI.COMM_SELF, MPI.COMM_WORLD])
@pytest.mark.parametrize("surrogate", [da.FullOrder(), da.AdaptiveBasis()])
def test_members_taken_in_pieces_give_the_same_estimates(comm, surrogate, monkeypatch):
    model, sensors, prior = heat(comm)
    wrong = da.priors.InverseLaplacian(model, scale=0.003)  # so that the inflation acts

    def run():
        enkf = da.MultilevelEnKF(model, sensors, wrong, members=(6, 70), surrogate=surrogate)
        *_, last = enkf.assimilate(twin((model, sensors, 30 * prior), [0.0, 0.1, 0.2])[1])
        assert "HybridState.ceiling" in last.state.memory
        return [last.mean.x.array.copy(), last.std.x.array.copy()]

    whole = run()
    monkeypatch.setattr(blocks, "_ENTRIES", 1)
    np.testing.assert_allclose(run(), whole, rtol=1e-6, atol=1e-8)


def test_a_basis_that_would_outweigh_its_members_is_not_used(monkeypatch):
    problem = ring(50)
    assert estimates(problem)[-1].basis_size > 38
    monkeypatch.setattr(training, "_SMALL_BASIS_ENTRIES", 1)
    bounded, exact = estimates(problem), estimates(problem, surrogate=da.FullOrder())
    assert not any(one.basis_size for one in bounded)
    np.testing.assert_allclose(bounded[-1].mean, exact[-1].mean, atol=1e-8)


def test_a_small_basis_is_found_from_a_few_members_at_a_time(monkeypatch):
    monkeypatch.setattr(training, "_SMALL_BASIS_ENTRIES", 1)
    model, sensors, _ = heat(MPI.COMM_SELF, 20)
    shapes = [lambda x, k=k: 0.1 * np.cos(np.pi * k * x[0]) for k in range(4)]
    states = [model.wrap(da.priors.Known(model, shape).mean) for shape in shapes]
    problem = model, sensors, da.priors.Samples(model, states)
    bounded, exact = estimates(problem), estimates(problem, surrogate=da.FullOrder())
    assert 0 < bounded[-1].basis_size <= 38
    assert bounded[-1].error(exact[-1].mean) < 0.1 * exact[-1].spread
