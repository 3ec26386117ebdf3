"""Fixtures that the whole suite shares."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def mpirun():
    """Return a function that runs Python on some ranks, with a time-out."""
    search = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    launcher = shutil.which("mpirun", path=search)

    def run(ranks, *arguments, timeout=240, check=True, **options):
        command = [launcher, "-n", str(ranks), sys.executable, *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)
        assert not check or done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
        return done

    return run
