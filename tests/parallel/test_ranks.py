"""One seed gives one history on any layout of ranks, and one rank's error ends the job."""

import json
import os
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

JOBS = Path(__file__).parents[1] / "helpers" / "rank_jobs.py"
# With more ranks than cores, a rank that waits must let the others run.
YIELDING = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"}


@pytest.fixture(scope="module")
def histories(mpirun):
    def run(groups, ranks_per_member):
        ranks, env = groups * ranks_per_member, os.environ | YIELDING
        done = mpirun(ranks, JOBS, "histories", ranks_per_member, timeout=500, env=env)
        return json.loads(done.stdout.splitlines()[-1])

    return run


@pytest.fixture(scope="module")
def serial(histories):
    return histories(1, 1)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("groups", "ranks_per_member"), [(2, 1), slow(3, 1), (1, 2), slow(4, 1), slow(2, 2), slow(1, 4)]
)
def test_same_history(histories, serial, groups, ranks_per_member):
    found = histories(groups, ranks_per_member)
    assert found.keys() == serial.keys()
    for name, expected in serial.items():
        assert_allclose(found[name], expected, rtol=1e-6, atol=1e-9, err_msg=name)


@pytest.mark.parametrize(
    ("place", "ranks", "ranks_per_member"), [("hook", 2, 2), ("loop", 2, 1), slow("hook", 4, 2)]
)
def test_an_error_on_one_rank_ends_the_job(mpirun, place, ranks, ranks_per_member):
    done = mpirun(ranks, JOBS, f"failing_{place}", ranks_per_member, timeout=120, check=False)
    assert done.returncode != 0
    assert f"the {place}'s own words" in done.stderr


@pytest.mark.slow
def test_a_result_of_over_two_gigabytes_is_shared(mpirun):
    """As the eigenvectors for 17,000 readings are."""
    script = (
        "from mpi4py import MPI\n"
        "import numpy as np\n"
        "from dolfinx_enkf.parallel import Groups\n"
        "groups = Groups(MPI.COMM_WORLD, MPI.COMM_SELF)\n"
        "print(groups.agreed(lambda: np.ones(17_000**2)).sum() == 17_000**2)"
    )
    assert mpirun(2, "-c", script).stdout.count("True") == 2
