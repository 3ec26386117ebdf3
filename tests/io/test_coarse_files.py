"""Files with a coarse mesh, of each version. The figures are those that their writers gave."""

import shutil
import warnings
from pathlib import Path

from mpi4py import MPI

import pytest
from stored_problems import ROWS, coarse_filter, keeping_everything

import dolfinx_enkf as da

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore::dolfinx_enkf.DivergenceWarning")]
DATA, WORLD = Path(__file__).parents[1] / "data", MPI.COMM_WORLD


@pytest.mark.parametrize(
    ("version", "spread", "mean"),
    [(1, 0.01604738283472619, 0.422857639944036), (2, 0.01626747364511435, 0.42329899594981485)],
)
def test_a_checkpoint_opens_with_its_estimate_and_goes_on(version, spread, mean):
    enkf = coarse_filter()
    state = da.read_checkpoint(DATA / f"checkpoint-v{version}-coarse.h5", enkf)
    (found,) = enkf.forecast(state, state.time)
    assert (found.spread, found.parameters["a"][0]) == pytest.approx((spread, mean), rel=1e-10)
    assert state.memory["HybridState.evidence"] == 38
    *_, last = enkf.assimilate(ROWS, start=state)
    assert last.window == 3 and len(last.state.levels[1].principal.values) == 5 + 2
    assert enkf.sensors(last.mean) == pytest.approx(ROWS[-1][1], abs=0.03)


def test_a_published_run_of_version_1_goes_on_to_the_end_that_it_would_have_had():
    enkf = coarse_filter(**keeping_everything())
    state = da.read_checkpoint(DATA / "checkpoint-v1-published.h5", enkf)
    for start in (state, 0.0):
        *_, last = enkf.assimilate(ROWS, start=start)
        found = last.spread, last.parameters["a"][0]
        assert found == pytest.approx((0.02248063880561614, 2.830517283199802), rel=1e-9)


@pytest.mark.parametrize(
    ("version", "spread", "mean"),
    [(1, 0.010395011175362562, 0.6176539626753424), (2, 0.010344187480815635, 0.6178753378940192)],
)
def test_a_calibration_opens_with_its_estimate(version, spread, mean, tmp_path):
    path = WORLD.bcast(tmp_path) / "calibration.h5"
    if WORLD.rank == 0:
        shutil.copy(DATA / f"calibration-v{version}-coarse.h5", path)
    WORLD.barrier()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".* comes from a release")
        found = coarse_filter().calibrate(ROWS, start=0.0, checkpoint=path, progress="off")
    assert (found.spread, found.parameters["a"][0]) == pytest.approx((spread, mean), rel=1e-10)
