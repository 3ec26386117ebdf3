"""An error on one rank must end all ranks."""

import builtins
import functools
import os
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import TracebackType

from mpi4py import MPI

import numpy as np

from dolfinx_enkf.errors import ConvergenceError

_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank of ``comm`` what the ``with`` block raises on any of them.

    The block must make no collective call on ``comm``. A rank that did not fail raises the
    nearest built-in type, with the same message.
    """
    if comm.size == 1:
        yield
        return
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    first = np.array(comm.size if failure is None else comm.rank)
    comm.Allreduce(MPI.IN_PLACE, first, MPI.MIN)
    if first == comm.size:
        return
    report = None if failure is None else (_known_type(failure), _located(failure))
    name, message = comm.bcast(report, root=int(first))
    if failure is not None:
        raise failure
    kind = ConvergenceError if name == ConvergenceError.__name__ else getattr(builtins, name)
    raise kind(message)


def warn(comm: MPI.Comm, message: str, category: type[Warning]) -> None:
    """Warn from the first rank. If warnings are errors there, every rank of ``comm`` raises."""
    with together(comm):
        if comm.rank == 0:
            warnings.warn(message, category, stacklevel=2, skip_file_prefixes=(_PACKAGE,))


def _located(error: Exception) -> str:
    """Return an error's message, with the rank on which it first arose."""
    message = str(error)
    return message if "(on rank " in message else f"{message} (on rank {MPI.COMM_WORLD.rank})"


def _known_type(error: Exception) -> str:
    known = (
        kind
        for kind in type(error).__mro__
        if kind is ConvergenceError
        # Unicode errors and exception groups cannot be built from a message alone.
        or (
            kind.__module__ == "builtins"
            and not issubclass(kind, UnicodeError | BaseExceptionGroup)
        )
    )
    return next(known).__name__


@functools.cache
def abort_on_uncaught_error() -> None:
    """Make an uncaught exception end the whole MPI job, after its traceback is printed."""
    if MPI.COMM_WORLD.size == 1:
        return
    report = sys.excepthook

    def abort(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        report(kind, error, trace)
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(0.3)  # the launcher drops output that it has not yet passed on
        MPI.COMM_WORLD.Abort(1)

    sys.excepthook = abort
