"""Let Ctrl-C take effect only where it leaves nothing half done.

An exception inside a PETSc callback leaves vectors locked, and one in the middle of an assembly
leaves a matrix that cannot be used again.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

# The signals that users, schedulers and timers send to stop a program.
_NAMES = ("INT", "TERM", "HUP", "QUIT", "USR1", "USR2", "XCPU", "ALRM", "VTALRM", "PROF")
_SIGNALS = [getattr(signal, f"SIG{name}") for name in _NAMES]


class _Hold:
    """Stands in for Python's signal handlers, and keeps back their requests to stop."""

    outermost: "_Hold | None" = None

    def __init__(self) -> None:
        self.handlers: dict[int, Any] = {}
        self.request: BaseException | None = None

    def __call__(self, number: int, frame: FrameType | None) -> None:
        handler = self.handlers[number]
        signal.signal(number, handler)  # a second signal acts at once
        try:
            handler(number, frame)
        except (KeyboardInterrupt, SystemExit) as request:
            if _Hold.outermost is not self:
                raise
            self.request = request

    def stop_if_asked(self) -> None:
        request, self.request = self.request, None
        if request is not None:
            raise request


@contextmanager
def uninterrupted() -> Iterator[Callable[[], None]]:
    """Put off a signal handler's ``KeyboardInterrupt`` or ``SystemExit`` until the block ends.

    The handler itself runs at once. A second signal is not put off, so that code which never
    returns can still be stopped.

    Yields:
        A function that raises such an exception early. Call it wherever it is safe to stop.
    """
    if _Hold.outermost is not None or threading.current_thread() is not threading.main_thread():
        yield lambda: None
        return
    hold = _Hold()
    try:
        _Hold.outermost = hold
        for number in _SIGNALS:
            if callable(handler := signal.getsignal(number)):
                hold.handlers[number] = handler
                signal.signal(number, hold)
        yield hold.stop_if_asked
    finally:
        _Hold.outermost = None
        for number, handler in hold.handlers.items():
            if signal.getsignal(number) is hold:
                signal.signal(number, handler)
        hold.stop_if_asked()
