"""Compile forms and C++ kernels once, however many ranks ask at the same moment."""

import ctypes
import fcntl
import functools
import hashlib
import os
import shlex
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx.jit
import ufl
from dolfinx import fem

from dolfinx_enkf.parallel import Array

# No -ffast-math: a member that blows up must stay NaN, so that it is noticed.
_FLAGS = ("-std=c++17", "-O3", "-fPIC", "-w", "-fno-math-errno", "-fno-strict-aliasing")


class NoFastPath(Exception):
    """Why a form has to go through plain assembly."""


def cache_directory() -> Path:
    """Return the folder that holds compiled code, creating it if needed."""
    root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "dolfinx_enkf"
    with suppress(OSError):
        root.mkdir(parents=True, exist_ok=True)
    return root if root.is_dir() and os.access(root, os.W_OK) else Path(_scratch().name)


@functools.cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    """Return a folder that lasts as long as this process, for when the cache is read-only."""
    return tempfile.TemporaryDirectory(prefix="dolfinx_enkf_")


@contextmanager
def _lock(name: str) -> Iterator[bool]:
    """Hold a lock that the kernel releases if we are killed. Yields whether locking works."""
    with open(cache_directory() / f"{name}.lock", "a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX)
            locked = True
        except OSError:  # some cluster file systems have no locks
            locked = False
        yield locked


@contextmanager
def _ffcx_cache(signature: str) -> Iterator[dict[str, Any]]:
    """Yield JIT options for a folder in which nobody else is compiling."""
    folder = cache_directory() / signature[:32]
    with _lock(folder.name) as locked:
        # FFCx waits for a source file with no ".cached" twin, which a killed compile leaves.
        for source in folder.glob("*.c") if locked else ():
            if not source.with_suffix(".c.cached").exists():
                source.unlink()
        yield {"cache_dir": folder, "timeout": 600}


def compile_form(form: ufl.Form) -> fem.Form:
    """Return ``fem.form(form)``, safely under any number of ranks."""
    with _ffcx_cache(form.signature()) as options:
        scalar = {"scalar_type": dolfinx.default_scalar_type}
        dolfinx.jit.ffcx_jit(MPI.COMM_SELF, form, scalar, jit_options=options)
    # Building the form may be collective, so it must happen outside the lock.
    return fem.form(form, jit_comm=MPI.COMM_SELF, jit_options=options)


def compile_expression(expression: ufl.core.expr.Expr, points: Array) -> fem.Expression:
    """Return ``fem.Expression(expression, points)``, safely under any number of ranks."""
    with _ffcx_cache("expressions") as options:
        return fem.Expression(expression, points, comm=MPI.COMM_SELF, jit_options=options)


def _run(*arguments: str) -> str:
    command = [*shlex.split(os.environ.get("CXX") or "c++"), *arguments]
    try:
        done = subprocess.run(command, capture_output=True, text=True, stdin=subprocess.DEVNULL)
    except OSError as error:
        raise NoFastPath(f"there is no C++ compiler ({error}); install one or set CXX") from error
    if done.returncode:
        reason = next((line for line in done.stderr.splitlines() if "error" in line), done.stderr)
        raise NoFastPath(f"the C++ compiler failed: {reason.strip()}")
    return done.stdout


@functools.cache
def _target() -> tuple[tuple[str, ...], str]:
    """Return the flags for this processor, and the macros that tell it from other ones."""
    probe = ("-dM", "-E", "-x", "c++", os.devnull)
    for flags in (("-march=native", "-mprefer-vector-width=512"), ("-mcpu=native",)):
        try:
            return flags, "".join(sorted(_run(*flags, *probe).splitlines()))
        except NoFastPath:
            continue
    return (), _run(*probe)


def compile_library(source: str, key: str | None = None) -> ctypes.CDLL:
    """Compile C++ source for this processor, after the SIMD header, and load it.

    The result is cached on disk under ``key``, which is by default the source.
    """
    header = Path(__file__).with_name("lanes.hpp").read_text()
    flags, macros = _target()
    name = hashlib.sha256(f"{header}{key or source}{macros}{_FLAGS}".encode()).hexdigest()[:32]
    library = cache_directory() / f"{name}.so"
    with _lock(name):
        if not library.exists():
            with tempfile.TemporaryDirectory(dir=library.parent) as scratch:
                code, built = Path(scratch, "kernel.cpp"), Path(scratch, "kernel.so")
                code.write_text(header + source)
                _run(*_FLAGS, *flags, "-shared", str(code), "-o", str(built), "-lm")
                built.replace(library)
    return ctypes.CDLL(str(library))
