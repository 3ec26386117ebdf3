"""A recorded run is killed, signalled, starved of disk space and damaged, and then resumed."""

import errno
import os
import pty
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from recorded_run import assert_same_history, filter_on, recording, series, shared, square

import dolfinx_enkf as da
from dolfinx_enkf.storage import files as stored_files

SCRIPT = Path(__file__).parents[1] / "helpers" / "recorded_run.py"


@contextmanager
def job(*arguments, ranks=None, **options):
    command = [sys.executable, SCRIPT, *map(str, arguments)]
    if ranks:
        search = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        command = [shutil.which("mpirun", path=search), "-n", str(ranks), *command]
    streams = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    environment = {k: v for k, v in os.environ.items() if k != "DOLFINX_ENKF_PROGRESS"}
    with subprocess.Popen(command, text=True, env=environment, **streams | options) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for(process, windows):
    for _ in range(windows):
        assert process.stdout.readline(), process.communicate()[1]


def finish(out, windows=None):
    """Resume a run, compare it with one that was left in peace, and return the first new window."""
    windows = windows or da.read_history(out).sizes["time"] + 2
    reference = out.with_name("reference")
    resumed = [e.window for e in recording(filter_on(square()), windows, out, resume=True)]
    list(recording(filter_on(square()), windows, reference, overwrite=True))
    assert_same_history(out, reference)
    assert not list(out.rglob("*.partial"))
    return resumed[0]


def contents(out):
    return {path: path.read_bytes() for path in out.rglob("*") if path.is_file()}


@pytest.mark.parametrize("kills", [2, pytest.param(20, marks=pytest.mark.slow)])
def test_kills_at_random_moments(tmp_path, kills):
    out, rng, saved = tmp_path / "run", np.random.default_rng(kills), 0
    for _ in range(kills):
        with job(out, 1000, "--checkpoint-every", 1) as process:
            wait_for(process, 1)
            began = time.monotonic()
            wait_for(process, 1)
            time.sleep(rng.uniform(0, 1.5) * min(time.monotonic() - began, 0.3))
        assert process.returncode == -signal.SIGKILL
        newest = next(p for n in ("", ".previous") if (p := out / f"checkpoint{n}.h5").exists())
        saved, before = da.read_checkpoint(newest, filter_on(square())).window, saved
        assert saved > before
        assert all(len(meshio.read(path).points) == 25 for _, path in series(out))
    assert finish(out) == saved


def test_a_stop_at_each_step_of_writing(tmp_path, monkeypatch):
    """Copy the folder as it is before each rename, as a kill would leave it."""
    out, copies, rename = tmp_path / "run", [], Path.replace

    def copy_first(path, target):
        copies.append(shutil.copytree(out, tmp_path / f"copy {len(copies)}"))
        return rename(path, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", copy_first)
        list(recording(filter_on(square()), 2, out))
    assert {finish(copy, 3) for copy in copies} == {0, 1}


@pytest.mark.parametrize(
    ("number", "ending"), [(signal.SIGTERM, SystemExit), (signal.SIGINT, KeyboardInterrupt)]
)
def test_a_signal_leaves_a_checkpoint(tmp_path, number, ending):
    before = signal.signal(number, signal.default_int_handler)
    try:
        with pytest.raises(ending):
            for estimate in recording(filter_on(square()), 9, tmp_path / "run"):
                if estimate.window == 2:
                    signal.raise_signal(number)
    finally:
        signal.signal(number, before)
    assert finish(tmp_path / "run") == 3


def test_a_second_signal_acts_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr("dolfinx_enkf.io.output.signals._ECHO_SECONDS", -1.0)
    before, got = signal.signal(signal.SIGTERM, lambda *_: got.append(1)), []
    try:
        for _ in recording(filter_on(square()), 2, tmp_path):
            signal.raise_signal(signal.SIGTERM)
            assert not got
            signal.raise_signal(signal.SIGTERM)
            break
    finally:
        signal.signal(signal.SIGTERM, before)
    assert got


@pytest.mark.parametrize(
    ("number", "ranks", "ranks_per_member"),
    [
        (signal.SIGTERM, 2, 2),
        (signal.SIGUSR1, 2, 1),
        pytest.param(signal.SIGINT, 3, 1, marks=pytest.mark.slow),
    ],
)
def test_a_signal_to_mpirun_leaves_a_checkpoint(tmp_path, number, ranks, ranks_per_member):
    out = tmp_path / "run"
    with job(out, 1000, "--ranks-per-member", ranks_per_member, ranks=ranks) as process:
        wait_for(process, 2)
        with pytest.raises(FileExistsError, match="another run"):
            recording(filter_on(square()), 3, out, resume=True)
        process.send_signal(number)
        log = process.communicate(timeout=120)[1]
    assert process.returncode != 0
    if MPI.get_vendor()[0] == "Open MPI" and number != signal.SIGUSR1:
        assert finish(out) >= 1  # its mpirun kills the ranks at once, so an earlier one may serve
        return
    assert log.count(f"Stopped by {number.name}") == log.count("window 1/1000") == 1
    written = da.read_history(out).sizes["time"]
    assert finish(out) == written


@pytest.mark.slow
def test_a_signal_to_one_rank_stops_all_and_other_ranks_go_on(tmp_path, mpirun):
    out = tmp_path / "run"
    stopped = mpirun(3, SCRIPT, out, 9, "--signal", "SIGTERM", check=False)
    assert stopped.returncode != 0 and stopped.stdout.split()[:3] == ["0", "1", "2"]
    assert mpirun(4, SCRIPT, out, 5, "--ranks-per-member", 2).stdout.split() == ["3", "4"]
    assert finish(out) == 5


@pytest.mark.slow
def test_mpirun_on_a_terminal_shows_a_bar(tmp_path):
    ours, theirs = pty.openpty()
    with job(tmp_path, 2, ranks=2, stderr=theirs) as process:
        os.close(theirs)
        shown = b""
        with suppress(OSError):  # how a terminal says that it is closed
            while piece := os.read(ours, 4096):
                shown += piece
        assert process.wait(60) == 0
    os.close(ours)
    assert b"100%|" in shown and b"window 1/2" not in shown


def test_a_file_size_limit_keeps_the_last_checkpoint(tmp_path):
    out = tmp_path / "run"
    with job(out, 9, "--checkpoint-every", 1, "--file-limit", 8000) as process:
        log = process.communicate(timeout=120)[1]
    assert process.returncode == 1
    assert f"cannot write {out / 'checkpoint.h5'}: File too large" in log
    assert finish(out) == 2


@pytest.mark.parametrize("writes", [0, 1, 2, 3, pytest.param(8, marks=pytest.mark.mpi)])
def test_a_full_disk_keeps_the_last_checkpoint(tmp_path, monkeypatch, writes):
    out, write_all, left = shared(tmp_path) / "run", stored_files._write_all, [writes]

    def write_while_there_is_room(file, content):
        left[0] -= 1
        write_all(file, content if left[0] >= 0 else bytes(content)[: len(content) // 2])
        if left[0] < 0:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    list(recording(filter_on(square()), 2, out))
    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"cannot write .*No space"):
        patch.setattr(stored_files, "_write_all", write_while_there_is_room)
        list(recording(filter_on(square()), 3, out, resume=True))
    assert len(series(out)) >= da.read_history(out).sizes["time"] >= 2
    assert finish(out, 4) == 2


def test_a_truncated_checkpoint_gives_way_to_the_one_before(tmp_path):
    out = tmp_path / "run"
    list(recording(filter_on(square()), 4, out, checkpoint_every=2))
    os.truncate(out / "checkpoint.h5", 5000)
    with pytest.warns(UserWarning, match=r"cut short.*Going on from checkpoint\.previous"):
        assert finish(out, 5) == 2
    assert da.read_checkpoint(out / "checkpoint.previous.h5", filter_on(square())).window == 3


@pytest.mark.parametrize(
    ("harm", "cells", "reason"),
    [
        (lambda out: [os.truncate(p, 900) for p in out.glob("*.h5")], 4, "cut short"),
        (lambda out: [p.unlink() for p in out.glob("*.h5")], 4, "no checkpoint"),
        (lambda out: os.truncate(out / "history.csv", 600), 4, "lacks rows"),
        (lambda out: None, 5, "mesh"),
    ],
)
def test_a_run_that_cannot_resume_says_why_and_changes_nothing(tmp_path, harm, cells, reason):
    list(recording(filter_on(square()), 3, tmp_path))
    harm(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=reason):
        recording(filter_on(square(cells)), 5, tmp_path, resume=True)
    assert contents(tmp_path) == before
