"""Put off SIGTERM, SIGUSR1 and Ctrl-C until the run can stop cleanly.

Open MPI's ``mpirun`` kills its ranks within a second of the other two, but only passes SIGUSR1 on.

A run is at work, or waits for data, or has yielded to the user's code. At work it finishes its
window. A wait for data is broken off. The user's code may never come back, so a run on one rank
saves at once what is finished, and lets the signal act after a while.
"""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import FrameType
from typing import Any, Self

from mpi4py import MPI

_ECHO_SECONDS = 1.0  # a launcher and a scheduler may each pass on the same signal
_SECONDS_FOR_USER = 10.0  # that the user's code gets to come back to the run after a signal
_SECONDS_AFTER_CTRL_C = 1.5  # the same, when someone is watching


class Interrupted(BaseException):
    """Breaks off a wait for data."""


class StopRequests:
    """Notes a signal while the ``with`` block runs. A second signal acts at once.

    Args:
        comm: The run's ranks.
        save: Writes a checkpoint of the finished windows. It is called only on a single rank.

    Attributes:
        is_paused: Whether the user's code is running.
        may_interrupt: Whether a signal now raises :class:`Interrupted`.
    """

    def __init__(self, comm: MPI.Intracomm, save: Callable[[], None]) -> None:
        self.comm = comm
        self.save = save
        self.is_paused = False
        self.may_interrupt = False

    def __enter__(self) -> Self:
        _HANDLER.add(self)
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        unanswered = self.noted if kind is GeneratorExit else 0
        if unanswered and self.comm.size == 1:
            self.save()
        self.close()
        # The user has left the loop. Python would drop a KeyboardInterrupt that is raised here.
        if unanswered not in (0, signal.SIGINT) and not _HANDLER.runs:
            signal.raise_signal(unanswered)

    def close(self) -> None:
        """Stop listening."""
        _HANDLER.remove(self)

    @property
    def noted(self) -> int:
        """The signal that this rank got, or zero."""
        return _HANDLER.number if self in _HANDLER.runs else 0

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Hand over to the user's code."""
        self.is_paused = True
        yield
        self.is_paused = False
        _HANDLER.add(self)  # a notebook puts back its own handler before each cell

    def interrupt(self) -> None:
        """Break off the main thread's wait, from another thread."""
        handled = [number for number in _HANDLER.before if signal.getsignal(number) is _HANDLER]
        if handled and self in _HANDLER.runs:
            self.may_interrupt = True
            _HANDLER.own_signals += 1
            _send(handled[0])

    def agreed(self) -> signal.Signals | None:
        """Return on every rank the signal that any of them got."""
        number = self.comm.allreduce(self.noted, MPI.MAX)
        return signal.Signals(number) if number else None

    def stop(self, number: signal.Signals) -> BaseException:
        """Return the exception that ends the run, with the status that the signal would give."""
        self.close()
        _HANDLER.forget()
        if number == signal.SIGINT and self.comm.size == 1:
            return KeyboardInterrupt()
        return SystemExit(128 + number)


class _Handler:
    """The one handler for all the runs of the main thread, which may end in any order."""

    def __init__(self) -> None:
        self.runs: list[StopRequests] = []
        self.before: dict[int, Any] = {}
        self.number = 0
        self.own_signals = 0
        self._since = 0.0
        self._timer: threading.Timer | None = None

    def add(self, run: StopRequests) -> None:
        if threading.current_thread() is not threading.main_thread():
            return
        self._cancel_timer()
        is_new = run not in self.runs
        if is_new:
            self.runs.append(run)
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
            present = signal.getsignal(number) or signal.SIG_DFL
            has_other_use = number == signal.SIGUSR1 and present != signal.SIG_DFL
            if present in (self, signal.SIG_IGN) or has_other_use:
                continue
            if is_new or self.before.get(number, present) == present:
                self.before[number] = present
                signal.signal(number, self)

    def remove(self, run: StopRequests) -> None:
        if run in self.runs:
            self.runs.remove(run)
            if not self.runs:
                self._restore()

    def forget(self) -> None:
        self.number = 0
        self._cancel_timer()

    def __call__(self, number: int, _: FrameType | None) -> None:
        is_own = self.own_signals > 0
        self.own_signals -= is_own
        if not self.runs:  # the last one was closed in a thread that cannot restore handlers
            self._let_act(number)
        elif not (is_own or self.number):
            self._note(number)
        elif not is_own and time.monotonic() - self._since > _ECHO_SECONDS:
            self._let_act(number)
        for run in self.runs:
            if run.may_interrupt:
                run.may_interrupt = False
                raise Interrupted

    def _note(self, number: int) -> None:
        self.number = number
        self._since = time.monotonic()
        idle = [run for run in self.runs if run.is_paused and run.comm.size == 1]
        for run in idle:
            with suppress(OSError):  # the run tries again, and reports it, if it goes on
                run.save()
        if idle == self.runs:
            seconds = _SECONDS_AFTER_CTRL_C if number == signal.SIGINT else _SECONDS_FOR_USER
            self._timer = threading.Timer(seconds, _send, [number])
            self._timer.daemon = True
            self._timer.start()

    def _let_act(self, number: int) -> None:
        self._restore()
        signal.raise_signal(number)

    def _restore(self) -> None:
        self.forget()
        if threading.current_thread() is threading.main_thread():
            for number, handler in self.before.items():
                if signal.getsignal(number) is self:
                    signal.signal(number, handler)
            self.before = {}

    def _cancel_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()


def _send(number: int) -> None:
    signal.pthread_kill(threading.main_thread().ident or 0, number)


_HANDLER = _Handler()
