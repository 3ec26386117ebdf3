"""Signals that come while a recorded run waits for data, or has yielded to the user's code."""

import signal
import threading
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from recorded_run import filter_on, shared, square

import dolfinx_enkf as da

WORLD = MPI.COMM_WORLD
ROWS = [(float(time), [0.0]) for time in range(4)]
LIVE = Path(__file__).parents[1] / "helpers" / "live_run.py"


def still():
    model = da.ArrayModel(lambda x, t, dt: x, 1, dt=1.0)
    sensors = da.MatrixSensors(model, np.eye(1), std=1.0)
    return da.EnKF(model, sensors, da.priors.Gaussian(model, std=1.0), members=4)


def recorded(rows, out):
    return da.record(still(), rows, out, resume=True, progress="off")


def saved(out):
    return da.read_checkpoint(out / "checkpoint.h5", still()).window


@pytest.fixture(autouse=True)
def terminations():
    """Note a SIGTERM that is let through, and check that the handlers are given back."""
    got = []
    own = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: lambda *_: got.append(1)}
    before = {number: signal.signal(number, handler) for number, handler in own.items()}
    yield got
    after = {number: signal.signal(number, handler) for number, handler in before.items()}
    assert after == own


@pytest.mark.mpi
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1, signal.SIGINT])
def test_a_signal_to_one_rank_ends_the_wait_for_data(tmp_path, number):
    def live():
        yield from ROWS
        if WORLD.rank == WORLD.size - 1:
            signal.raise_signal(number)
        time.sleep(60)
        pytest.fail("the wait went on")

    out = shared(tmp_path)
    ending = KeyboardInterrupt if (number, WORLD.size) == (signal.SIGINT, 1) else SystemExit
    with pytest.raises(ending):
        list(recorded(live(), out))
    assert saved(out) == 4


def test_ranks_that_wait_in_the_user_s_mpi_call_leave_a_checkpoint(tmp_path, mpirun):
    stopped = mpirun(2, LIVE, tmp_path, check=False, timeout=120)
    assert stopped.returncode != 0 and "Traceback" not in stopped.stderr
    assert da.read_checkpoint(tmp_path / "checkpoint.h5", filter_on(square())).window == 3


@pytest.mark.mpi
def test_without_threads_in_mpi_the_checkpoint_comes_before_the_wait(tmp_path, monkeypatch):
    monkeypatch.setattr(MPI, "Query_thread", lambda: MPI.THREAD_SINGLE)
    out, before = shared(tmp_path), []

    def live():
        yield from ROWS
        before.append(saved(out))

    assert len(list(recorded(live(), out))) == saved(out) == 4
    assert before == [4] or WORLD.size == 1  # one rank needs no thread


@pytest.mark.mpi
@pytest.mark.parametrize("error", [ConnectionError, ValueError])
def test_a_source_that_fails_leaves_a_checkpoint(tmp_path, error):
    def live():
        yield from ROWS
        if error is ConnectionError and WORLD.rank == 0:
            raise error("the logger is gone")
        yield 5.0, ["?"] if error is ValueError else [0.0]

    out = shared(tmp_path)
    with pytest.raises(error):
        list(recorded(live(), out))
    assert saved(out) == 4


def test_a_signal_in_the_loop_s_body_saves_at_once_and_outlives_a_break(tmp_path, terminations):
    for estimate in recorded(ROWS, tmp_path):
        if estimate.window == 3:
            signal.raise_signal(signal.SIGTERM)
            assert saved(tmp_path) == 3 and not terminations
            break
    assert terminations


def test_an_abandoned_run_does_not_swallow_ctrl_c(tmp_path):
    run = recorded(ROWS, tmp_path)
    next(run), next(run), next(run)
    with pytest.raises(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)
        time.sleep(60)
    assert saved(tmp_path) == 2
    assert [estimate.window for estimate in run] == [3]


def test_a_run_listens_again_in_a_notebook_s_next_cell(tmp_path):
    run = recorded(ROWS, tmp_path)
    next(run)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        for _ in run:
            signal.raise_signal(signal.SIGINT)
    assert saved(tmp_path) == 2


def test_runs_side_by_side_are_both_saved(tmp_path, terminations):
    runs = [recorded(ROWS, tmp_path / name) for name in "ab"]
    with pytest.raises(SystemExit):
        for first, _ in zip(*runs, strict=True):
            if first.window == 2:
                signal.raise_signal(signal.SIGTERM)
    runs[1].close()
    assert (saved(tmp_path / "a"), saved(tmp_path / "b"), terminations) == (3, 2, [])


def test_a_run_in_another_thread_leaves_the_signals_alone(tmp_path):
    thread = threading.Thread(target=lambda: list(recorded(iter(ROWS), tmp_path)))
    thread.start()
    thread.join()
    assert saved(tmp_path) == 4
