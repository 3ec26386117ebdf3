"""Fixtures and hooks that the whole suite shares."""

import gc
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

from mpi4py import MPI

import pytest
from hypothesis import settings
from petsc4py import PETSc

# Open MPI must be told that it may start more ranks than there are cores, and run as root.
os.environ.setdefault("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe")
os.environ.setdefault("OMPI_MCA_rmaps_base_oversubscribe", "1")
os.environ.setdefault("OMPI_ALLOW_RUN_AS_ROOT", "1")
os.environ.setdefault("OMPI_ALLOW_RUN_AS_ROOT_CONFIRM", "1")

# Every rank must draw the same examples, and the first call of a test may compile a form.
settings.register_profile("suite", derandomize=True, deadline=None, database=None)
settings.load_profile("suite")


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    """Let the first rank report for all."""
    if MPI.COMM_WORLD.rank > 0:
        config.get_terminal_writer().write = lambda *text, **markup: None


@pytest.hookimpl(trylast=True)
def pytest_runtest_logreport(report):
    """End the whole job when a rank fails, since the others may be waiting for it."""
    world = MPI.COMM_WORLD
    if report.failed and world.size > 1:
        message = f"\nFAILED on rank {world.rank}: {report.nodeid}\n{report.longreprtext}"
        print(message, file=sys.__stderr__, flush=True)
        time.sleep(0.5)  # mpirun drops the output that it has not passed on yet
        world.Abort(1)


@pytest.fixture(scope="module", autouse=True)
def release_communicators(request):
    """Drop a module's cached models: on a distributed mesh each holds some of MPI's 2,000."""
    yield
    if MPI.COMM_WORLD.size > 1:
        for value in list(vars(request.module).values()):
            if hasattr(type(value), "cache_clear"):
                value.cache_clear()
        gc.collect()
        PETSc.garbage_cleanup()


@pytest.fixture
def demo_folder(tmp_path, monkeypatch):
    """Work in an empty folder, which also holds the ocean demos' stored truth."""
    shared = MPI.COMM_WORLD.bcast(tmp_path)
    monkeypatch.chdir(shared)
    monkeypatch.setattr("support.truth.cache_directory", lambda: shared)
    return shared


@pytest.fixture
def run_script(monkeypatch):
    """Return a function that calls a script's ``main`` with some flags."""

    def call(main, flags):
        monkeypatch.setattr(sys, "argv", ["demo", *flags.split()])
        return main()

    return call


@pytest.fixture(scope="session")
def mpirun():
    """Return a function that runs Python on some ranks, with a time-out."""
    search = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    launcher = shutil.which("mpirun", path=search)

    def run(ranks, *arguments, timeout=240, check=True, **options):
        command = [launcher, "-n", str(ranks), sys.executable, *map(str, arguments)]
        # os.environ lacks what MPI_Init has put in this process's environment, as it should.
        options.setdefault("env", dict(os.environ))
        text = options.pop("input", "")
        pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
        with subprocess.Popen(command, text=True, **pipes, **options) as job:
            try:
                output = job.communicate(text, timeout=timeout)
            except BaseException:
                _end(job)
                raise
        done = subprocess.CompletedProcess(command, job.returncode, *output)
        assert not check or done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
        return done

    return run


def _end(job):
    """Give mpirun the chance to end its ranks before it is killed."""
    job.terminate()
    try:
        job.wait(5)
    except subprocess.TimeoutExpired:
        job.kill()
