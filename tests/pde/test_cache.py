"""Compiled code is shared safely, whatever the file system and the machines offer."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import weak_forms as forms

from dolfinx_enkf.pde.kernels import cache, jit

SCRIPT = """
import fcntl, os
if os.environ.get("NO_LOCKS"):  # as if each rank had a machine of its own, with local locks
    fcntl.flock = lambda *_: None
if os.environ.get("READ_ONLY"):  # permissions would not stop root
    access = os.access
    os.access = lambda path, mode: mode != os.W_OK and access(path, mode)
from mpi4py import MPI
import weak_forms as forms
model = forms.cubic(comm=MPI.COMM_SELF).model()
norm = model.norm(model.advance(forms.smooth(model.function_space), 0, 0.2))
for line in MPI.COMM_WORLD.gather(f"{model.on_fast_path} {norm:.9f}") or ():
    print(line)
"""
ANSWER = 'extern "C" int answer() { return 42; }'


def environment(folder, **variables):
    paths = {
        "PYTHONPATH": str(Path(__file__).parents[1] / "helpers"),
        "XDG_CACHE_HOME": str(folder),
    }
    return os.environ | paths | variables


def run(folder, **variables):
    command, env = [sys.executable, "-c", SCRIPT], environment(folder, **variables)
    return subprocess.run(command, env=env, capture_output=True, text=True, timeout=200, check=True)


@pytest.fixture(scope="module")
def norm():
    model = forms.shared(forms.cubic)
    return f"{model.norm(model.advance(forms.smooth(model.function_space), 0, 0.2)):.9f}"


@pytest.fixture(scope="module")
def filled(tmp_path_factory, mpirun, norm):
    """A cache that two ranks have filled at the same time, with no locks between them."""
    folder = tmp_path_factory.mktemp("cache")
    done = mpirun(2, "-c", SCRIPT, env=environment(folder, NO_LOCKS="1"))
    assert done.stdout.split() == ["True", norm] * 2
    return folder


def test_a_full_cache_needs_no_compiler_and_no_right_to_write(filled, norm):
    before = {file: file.stat().st_mtime_ns for file in filled.rglob("*")}
    done = run(filled, CC="/nonexistent", CXX="/nonexistent", READ_ONLY="1")
    assert done.stdout.split() == ["True", norm]
    assert "compiler" not in done.stderr
    assert {file: file.stat().st_mtime_ns for file in filled.rglob("*")} == before
    assert {file.suffix for file in before if file.is_file()} == {".so", ".lock"}


def test_no_compiler_and_no_kernels(filled, tmp_path, norm):
    (tmp_path / "dolfinx_enkf").mkdir()
    (tmp_path / "dolfinx_enkf/ffcx").symlink_to(filled / "dolfinx_enkf/ffcx")
    done = run(tmp_path, CXX="/nonexistent")
    assert done.stdout.split() == ["False", norm]
    assert done.stderr.count("there is no C++ compiler") == 1


def test_kernels_for_another_processor_are_not_loaded(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    jit.compile_library(ANSWER)
    monkeypatch.setenv("CXX", "/nonexistent")
    assert jit.compile_library(ANSWER).answer() == 42
    monkeypatch.setattr(jit, "_processor", lambda: "sse2")
    with pytest.raises(jit.NoFastPath, match="no C"):
        jit.compile_library(ANSWER)


def test_a_library_that_cannot_be_loaded_is_built_again(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    jit.compile_library(ANSWER)
    (library,) = tmp_path.rglob("*.so")
    library.write_bytes(b"")
    assert jit.compile_library(ANSWER).answer() == 42
    monkeypatch.setenv("CXX", "/nonexistent")
    assert jit.compile_library(ANSWER).answer() == 42


@pytest.mark.parametrize("links", [True, False])
def test_a_published_file_is_never_replaced(links, tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    if not links:
        monkeypatch.setattr(Path, "hardlink_to", refuse)
    for text in ("loaded elsewhere", "late"):
        (tmp_path / "new").write_text(text)
        cache.publish(tmp_path / "new", "code.so")
    assert [file.read_text() for file in cache.cache_directory().iterdir()] == ["loaded elsewhere"]


def test_an_old_c_library_is_not_asked_for_simd_functions(tmp_path, monkeypatch):
    old = tmp_path / "old.h"
    old.write_text("#include <math.h>\n#undef __GLIBC_MINOR__\n#define __GLIBC_MINOR__ 17\n")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("CXX", f"{os.environ.get('CXX') or 'c++'} -include {old}")
    jit.compile_library('extern "C" void grow(lanes *x) { *x = exp(*x); }')
    (library,) = tmp_path.rglob("*.so")
    assert b"_ZGV" not in library.read_bytes()


def test_a_killed_process_gives_up_its_lock(tmp_path, monkeypatch):
    script = (
        "from dolfinx_enkf.pde.kernels import cache\n"
        "with cache.in_turn('x'): print(1, flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(
        [sys.executable, "-c", script], env=environment(tmp_path), **pipes
    ) as job:
        assert job.stdout.readline() == b"1\n"
        job.kill()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    with cache.in_turn("x"):
        assert (tmp_path / "dolfinx_enkf/x.lock").exists()


def test_a_cache_that_cannot_be_made(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    assert jit.compile_library(ANSWER).answer() == 42
    assert jit.compile_form(forms.cubic().u * forms.dx).rank == 0


def test_a_failed_compile_gives_the_reason_each_time(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    for _ in range(2):
        with pytest.raises(jit.NoFastPath, match=r"compiler failed: .*error"):
            jit.compile_library("not C++")


@pytest.mark.slow
def test_many_ranks_compile_at_once(mpirun, tmp_path, norm):
    done = mpirun(12, "-c", SCRIPT, env=environment(tmp_path))
    assert done.stdout.split() == ["True", norm] * 12
