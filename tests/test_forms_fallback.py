"""Forms that leave the fast path still run, and compiling never hangs."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import weak_forms as forms

from dolfinx_enkf.pde import assembly, jit, residual, terms

SCRIPT = """
from mpi4py import MPI
import weak_forms as forms
model = forms.cubic(comm=MPI.COMM_SELF).model()
norm = model.norm(model.advance(forms.smooth(model.function_space), 0, 0.2))
for line in MPI.COMM_WORLD.gather(f"{model.on_fast_path} {norm:.9f}") or ():
    print(line)
"""


def environment(**variables):
    return os.environ | {"PYTHONPATH": str(Path(__file__).parent), **variables}


def run(**variables):
    command = [sys.executable, "-c", SCRIPT]
    return subprocess.run(
        command,
        env=environment(**variables),
        capture_output=True,
        text=True,
        timeout=200,
        check=True,
    )


@pytest.fixture(scope="module")
def norm():
    model = forms.shared(forms.cubic)
    return f"{model.norm(model.advance(forms.smooth(model.function_space), 0, 0.2)):.9f}"


def assert_runs_plainly(model, caplog, reason):
    start = model.advance(forms.smooth(model.function_space), 0, 0)
    ours, theirs = model.advance(start, 0, 0.1), forms.newton_loop(model, start, 0, 0.1)
    np.testing.assert_allclose(ours.x.array, theirs.x.array, atol=1e-9)
    assert not model.on_fast_path
    assert [reason in message for message in caplog.messages] == ([True] if reason else [])


def test_edge_elements(caplog):
    assert_runs_plainly(forms.edge_elements().model(), caplog, "orientation of the cell")


def test_plain_assembly_on_request_is_silent(caplog):
    assert_runs_plainly(forms.cubic().model(fast=False), caplog, None)


@pytest.mark.parametrize(
    ("module", "name", "reason"),
    [(residual, "split_form", "could not be split"), (assembly, "generate", "no kernel")],
)
def test_a_fault_in_the_fast_path(module, name, reason, monkeypatch, caplog):
    def fail(*arguments):
        raise NotImplementedError("a new kind of node")

    monkeypatch.setattr(module, name, fail)
    assert_runs_plainly(forms.cubic().model(), caplog, reason)


def test_a_split_that_loses_a_term_is_caught(monkeypatch, caplog):
    def lossy(*arguments):
        return terms.split_form(*arguments)._replace(constant=None)

    monkeypatch.setattr(residual, "split_form", lossy)
    assert_runs_plainly(forms.cubic().model(), caplog, "does not match")


def test_no_compiler(norm):
    done = run(CXX="/nonexistent")
    assert done.stdout.split() == ["False", norm]
    assert done.stderr.count("there is no C++ compiler") == 1


def test_what_a_killed_compile_leaves_is_cleared(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    form = forms.cubic().u * forms.dx
    jit.compile_form(form)
    (marker,) = tmp_path.rglob("*.c.cached")
    marker.unlink()
    marker.with_suffix("").write_text("/* cut short")
    for library in tmp_path.rglob("*.so"):
        library.unlink()
    jit.compile_form(form)
    assert marker.exists()


def test_a_killed_process_gives_up_its_lock(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    form = forms.cubic().u * forms.dx
    script = (
        "from dolfinx_enkf.pde import jit\n"
        f"with jit._ffcx_cache({form.signature()!r}): print('locked', flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], env=environment(), **pipes) as holder:
        assert holder.stdout.readline() == b"locked\n"
        holder.kill()
    assert jit.compile_form(form).rank == 0


def test_a_cache_that_cannot_be_written(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    assert jit.compile_library('extern "C" int answer() { return 42; }').answer() == 42


def test_a_failed_compile_gives_the_reason_each_time(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    for _ in range(2):
        with pytest.raises(jit.NoFastPath, match=r"compiler failed: .*error"):
            jit.compile_library("not C++")


@pytest.mark.parametrize("ranks", [3, pytest.param(12, marks=pytest.mark.slow)])
def test_many_ranks_compile_at_once(ranks, mpirun, tmp_path, norm):
    done = mpirun(ranks, "-c", SCRIPT, env=environment(XDG_CACHE_HOME=str(tmp_path)))
    assert done.stdout.split() == ["True", norm] * ranks
