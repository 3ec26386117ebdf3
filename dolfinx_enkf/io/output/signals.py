"""Put off SIGTERM, SIGUSR1 and Ctrl-C until the run can stop cleanly.

Open MPI's ``mpirun`` kills its ranks within a second of the other two, but only passes SIGUSR1 on.
"""

import signal
import threading
import time
from types import FrameType
from typing import Any, Self

from mpi4py import MPI

_ECHO_SECONDS = 1.0  # a launcher and a scheduler may each pass on the same signal


class StopRequests:
    """Notes a signal while the ``with`` block runs. A second signal acts at once."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm = comm
        self._number = 0
        self._since = 0.0
        self._before: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) != signal.SIG_IGN:
                    self._before[number] = signal.signal(number, self._note) or signal.SIG_DFL
            if signal.getsignal(signal.SIGUSR1) in (signal.SIG_DFL, None):  # or it has another use
                signal.signal(signal.SIGUSR1, self._note)
                self._before[signal.SIGUSR1] = signal.SIG_DFL
        return self

    def __exit__(self, *_: object) -> None:
        if threading.current_thread() is threading.main_thread():
            for number, handler in self._before.items():
                if signal.getsignal(number) == self._note:
                    signal.signal(number, handler)

    def agreed(self) -> signal.Signals | None:
        """Return on every rank the signal that any of them got."""
        number = self._comm.allreduce(self._number, MPI.MAX)
        return signal.Signals(number) if number else None

    def stop(self, number: signal.Signals) -> BaseException:
        """Return the exception that ends the run, with the status that the signal would give."""
        if number == signal.SIGINT and self._comm.size == 1:
            return KeyboardInterrupt()
        return SystemExit(128 + number)

    def _note(self, number: int, _: FrameType | None) -> None:
        if not self._number:
            self._number = number
            self._since = time.monotonic()
        elif time.monotonic() - self._since > _ECHO_SECONDS:
            self.__exit__()
            signal.raise_signal(number)
