"""Compile forms and C++ kernels once, however many ranks ask at the same moment."""

import ctypes
import functools
import hashlib
import os
import platform
import re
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
from ffcx.naming import compute_signature

from dolfinx_enkf.parallel import Array, together
from dolfinx_enkf.pde.kernels import cache
from dolfinx_enkf.pde.kernels.cache import cache_directory  # noqa: F401  (released under this path)

# No -ffast-math: a member that blows up must stay NaN, so that it is noticed.
_FLAGS = ("-std=c++17", "-O3", "-fPIC", "-w", "-fno-math-errno", "-fno-strict-aliasing")
# The x86 flags that a compiler may use. The others vary with the kernel and the hypervisor.
_X86_INSTRUCTIONS = re.compile(r"s?sse|avx|fma|bmi|amx|apx|f16c|xop|tbm|abm|movbe|popcnt|gfni|adx")


class NoFastPath(Exception):
    """Why a form has to go through plain assembly."""


def compile_form(form: ufl.Form) -> fem.Form:
    """Return ``fem.form(form)``, safely under any number of ranks. It is collective on the mesh."""
    with together(form.ufl_domain().ufl_cargo().comm), _ffcx_cache(form) as options:
        scalar = {"scalar_type": dolfinx.default_scalar_type}
        dolfinx.jit.ffcx_jit(MPI.COMM_SELF, form, scalar, jit_options=options)
    # Building the form may be collective, so it must happen outside the lock.
    return fem.form(form, jit_comm=MPI.COMM_SELF, jit_options=options)


def compile_expression(expression: ufl.core.expr.Expr, points: Array) -> fem.Expression:
    """Return ``fem.Expression(expression, points)``, safely under any number of ranks."""
    with _ffcx_cache((expression, points)) as options:
        return fem.Expression(expression, points, comm=MPI.COMM_SELF, jit_options=options)


@contextmanager
def _ffcx_cache(subject: Any) -> Iterator[dict[str, Any]]:
    """Yield JIT options for a private folder that holds the cached modules, and publish new ones.

    FFCx compiles in place and waits on marker files, which is not safe in a shared folder.
    """
    key = compute_signature([subject], "")[:32]
    private = cache.scratch() / "private" / key
    private.mkdir(parents=True, exist_ok=True)
    with cache.in_turn(key):
        known = {module.name: module for module in cache.published(f"ffcx/{key}/*.so")}
        for name, module in known.items():
            if not (private / name).exists():
                (private / name).unlink(missing_ok=True)  # a link into a cache that is gone
                (private / name).symlink_to(module.resolve())
        # FFCx takes a module as compiled if it has these two beside it, and waits if it has one.
        for marker in (*private.glob("*.c"), *private.glob("*.c.cached")):
            marker.unlink()
        modules = [module for module in private.glob("*.so") if module.exists()]
        for stem in (module.name.partition(".")[0] for module in modules):
            (private / f"{stem}.c").touch()
            (private / f"{stem}.c.cached").touch()
        yield {"cache_dir": private}
        for module in private.glob("*.so"):
            if module.name not in known:
                cache.publish(module, f"ffcx/{key}/{module.name}")


def compile_library(source: str, key: str | None = None) -> ctypes.CDLL:
    """Compile C++ source for this processor, after the SIMD header, and load it.

    The result is cached on disk under ``key``, which is by default the source. Where nothing can
    be compiled, what any compiler has made for this kind of processor serves.
    """
    header = Path(__file__).with_name("lanes.hpp").read_text()
    stem = _digest(f"{header}{key or source}{_FLAGS}{_processor()}")
    try:
        flags, macros = _target(_compiler())
        name = f"{stem}-{_digest(macros)}"
        with cache.in_turn(stem):
            # A file that cannot be loaded here may be in use elsewhere, so ours goes beside it.
            fresh = f"{name}-{len(cache.published(f'{name}*.so'))}.so"
            return _load(f"{name}*.so") or _build(header + source, flags, fresh)
    except NoFastPath:
        if library := _load(f"{stem}-*.so"):
            return library
        raise


def _load(pattern: str) -> ctypes.CDLL | None:
    for file in cache.published(pattern):
        with suppress(OSError):  # it may need a library that this machine lacks
            return ctypes.CDLL(str(file))
    return None


def _build(source: str, flags: tuple[str, ...], name: str) -> ctypes.CDLL:
    try:
        with tempfile.TemporaryDirectory(dir=cache.scratch()) as folder:
            code = Path(folder, "kernel.cpp")
            built = Path(folder, name)
            code.write_text(source)
            _run(_compiler(), *_FLAGS, *flags, "-shared", str(code), "-o", str(built), "-lm")
            library = ctypes.CDLL(str(built))
            cache.publish(built, name)
    except OSError as error:
        raise NoFastPath(f"a compiled kernel could not be stored or loaded ({error})") from error
    return library


def _compiler() -> str:
    return os.environ.get("CXX") or "c++"


def _run(compiler: str, *arguments: str) -> str:
    command = [*shlex.split(compiler), *arguments]
    try:
        done = subprocess.run(command, capture_output=True, text=True, stdin=subprocess.DEVNULL)
    except OSError as error:
        raise NoFastPath(f"there is no C++ compiler ({error}); install one or set CXX") from error
    if done.returncode:
        reason = next((line for line in done.stderr.splitlines() if "error" in line), done.stderr)
        raise NoFastPath(f"the C++ compiler failed: {reason.strip()}")
    return done.stdout


@functools.cache
def _target(compiler: str) -> tuple[tuple[str, ...], str]:
    """Return the flags for this processor, and the macros that identify it and the compiler."""
    probe = ("-dM", "-E", "-x", "c++", os.devnull)
    for flags in (("-march=native", "-mprefer-vector-width=512"), ("-mcpu=native",)):
        with suppress(NoFastPath):
            return flags, "".join(sorted(_run(compiler, *flags, *probe).splitlines()))
    return (), _run(compiler, *probe)


@functools.cache
def _processor() -> str:
    """Name this processor's instruction sets, without asking a compiler."""
    with suppress(OSError):
        text = Path("/proc/cpuinfo").read_text()
        if found := re.search(r"^flags\s*:(.*)", text, re.MULTILINE):
            return " ".join(sorted(filter(_X86_INSTRUCTIONS.match, found[1].split())))
        if found := re.search(r"^Features\s*:(.*)", text, re.MULTILINE):
            return found[1]
    return f"{platform.machine()} {platform.node()}"  # unknown, so share with no other machine


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:24]
