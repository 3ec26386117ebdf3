"""Kill all ranks at random moments, resume on other ranks, and compare with an unbroken run."""

import itertools
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import killed_run
import numpy as np
import pytest
from recorded_run import assert_same_history

LAYOUTS = [(1, 1), (2, 1), (1, 1), (2, 2), (1, 1), (3, 1)]  # ranks, and ranks per member


def attempt(kind, out, layout, seconds):
    """Return how long a job worked until it finished, or ``None`` if it was killed first."""
    ranks, per_member = map(str, layout)
    search = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = [shutil.which("mpirun", path=search), "-n", ranks, sys.executable]
    command += [killed_run.__file__, kind, out, per_member]
    crowded = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"} if layout[0] > os.cpu_count() else {}
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen(command, text=True, env=os.environ | crowded, **pipes) as job:
        processes = job.stdout.readline().split()
        began = time.monotonic()
        try:
            errors = job.communicate(timeout=seconds)[1]
        except subprocess.TimeoutExpired:
            for process in processes:
                with suppress(ProcessLookupError):
                    os.kill(int(process), signal.SIGKILL)
            assert "Traceback" not in job.communicate(timeout=60)[1]
            return None
    assert job.returncode == 0, errors
    return time.monotonic() - began


def assert_same(kind, out, reference):
    if kind == "filter":
        return assert_same_history(out, reference)
    ours, theirs = (json.loads((one / "result.json").read_text()) for one in (out, reference))
    np.testing.assert_allclose(ours, theirs, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.timeout(3600)
@pytest.mark.parametrize("kind", ["filter", "calibration"])
def test_a_hundred_kills_lose_nothing(kind, tmp_path):
    rng, layouts, kills = np.random.default_rng(0), itertools.cycle(LAYOUTS), 0
    whole = attempt(kind, tmp_path / "unbroken", (1, 1), 600)
    for number in itertools.count():
        out = tmp_path / f"run {number}"
        while not attempt(kind, out, next(layouts), rng.uniform(0, whole) if kills < 100 else 600):
            kills += 1
            assert kills <= 100
        assert_same(kind, out, tmp_path / "unbroken")
        if kills == 100:
            break
    print(f"{kind}: 100 kills in {number + 1} runs")
    assert number >= 3
