"""Wait for the next row of a live stream, and still answer a signal with a checkpoint.

On one rank the signal simply breaks off the wait. On several, it may reach only one of them, while
others are held in the user's own MPI call, where Python handles no signal. So each rank has a
thread that stays in touch with the others' during the wait, on communicators of its own.
"""

import copy
import functools
import logging
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

from mpi4py import MPI

from dolfinx_enkf.io.output.signals import Interrupted, StopRequests
from dolfinx_enkf.parallel import Groups

logger = logging.getLogger("dolfinx_enkf")

_POLL_SECONDS = 0.2
_SECONDS_TO_LEAVE = 5.0  # after the checkpoint, before ranks that still wait are ended by force


def watched[T](
    rows: Iterable[T], requests: StopRequests, groups: Groups, save: Callable[[Groups], None]
) -> Iterator[T]:
    """Yield the rows until they end, or until a signal comes while the next is awaited.

    Args:
        rows: Rows that come on all ranks or on none, as does an error in them.
        requests: The run's signals.
        groups: Its ranks.
        save: Writes a checkpoint, if there is anything new, through the given communicators. It
            is also called before an error in the rows is passed on.
    """
    remaining = iter(rows)
    if groups.world.size == 1:
        wait = _alone
    elif groups.world.allreduce(MPI.Query_thread(), MPI.MIN) == MPI.THREAD_MULTIPLE:
        wait = functools.partial(_in_touch, groups=_duplicated(groups), save=save)
    else:
        wait = functools.partial(_saved_first, save=functools.partial(save, groups))
    while True:
        try:
            row = wait(remaining, requests)
        except Exception:
            save(groups)
            raise
        if row is None:
            return
        yield row


def _alone(rows: Iterator[Any], requests: StopRequests) -> Any:
    row = None
    with suppress(Interrupted):
        try:
            requests.may_interrupt = True
            if not requests.noted:
                row = next(rows, None)
        finally:
            requests.may_interrupt = False
    return row


def _saved_first(rows: Iterator[Any], requests: StopRequests, save: Callable[[], None]) -> Any:
    """Leave nothing to lose, so that a signal can act as it would without us."""
    save()
    if requests.agreed():
        return None
    requests.close()
    try:
        return next(rows, None)
    finally:
        requests.__enter__()


def _in_touch(
    rows: Iterator[Any], requests: StopRequests, groups: Groups, save: Callable[[Groups], None]
) -> Any:
    over = threading.Event()
    comm = groups.world

    def watch() -> None:
        deadline = None
        while True:
            still = not over.wait(_POLL_SECONDS)
            waiting, numbers = zip(*comm.allgather((still, requests.noted)), strict=True)
            if not any(waiting):
                return
            if deadline is None and any(numbers):
                with suppress(OSError):  # the run tries again, and reports it
                    save(groups)
                deadline = time.monotonic() + _SECONDS_TO_LEAVE
                if not over.is_set():
                    requests.interrupt()
            elif deadline is not None and comm.bcast(time.monotonic() > deadline):
                if comm.rank == 0:
                    logger.warning("Stopped by a signal. Ranks that still wait for data are ended.")
                time.sleep(_POLL_SECONDS)  # the launcher drops output that it has not passed on
                MPI.COMM_WORLD.Abort(128 + max(numbers))

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    row = None
    try:
        try:
            row = next(rows, None)
        finally:
            over.set()
            watcher.join()
            requests.may_interrupt = False
    except Interrupted:
        over.set()
        watcher.join()
    return None if comm.allreduce(int(row is None)) else row


def _duplicated(groups: Groups) -> Groups:
    """Return the same ranks on other communicators, which are made once for each original."""

    def duplicate(comm: MPI.Intracomm) -> Any:
        if comm.Get_attr(_key()) is None:
            comm.Set_attr(_key(), comm.Dup())
        return comm.Get_attr(_key())

    other = copy.copy(groups)
    other.world, other.mesh, other.peers = map(duplicate, (groups.world, groups.mesh, groups.peers))
    return other


@functools.cache
def _key() -> int:
    return MPI.Comm.Create_keyval()
