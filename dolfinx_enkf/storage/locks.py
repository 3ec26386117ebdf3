"""Keep two writers, in one process or in two, from the same place."""

import errno
import fcntl
import os
from contextlib import suppress
from pathlib import Path


class Lock:
    """The right to write to a file or folder. The system ends it if the process dies.

    On a file system that has no locks, nobody is refused.

    Args:
        file: An empty file that exists while the lock is held, and after a kill.
        refusal: What a second writer is told.
    """

    def __init__(self, file: Path, refusal: str) -> None:
        self._file = file.absolute()
        self._refusal = refusal
        self._descriptor: int | None = None
        self._process = os.getpid()

    def acquire(self) -> None:
        """Take the lock, or raise a ``FileExistsError`` if someone else has it."""
        while self._descriptor is None:
            descriptor = os.open(self._file, os.O_RDWR | os.O_CREAT, 0o666)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno in (errno.EACCES, errno.EAGAIN):
                    os.close(descriptor)
                    raise FileExistsError(self._refusal) from None
            if self._is_the_file(descriptor):
                self._descriptor = descriptor
            else:  # its last holder has just removed it
                os.close(descriptor)

    def confirm(self) -> None:
        """Raise a ``FileExistsError`` if our file was deleted and another writer has made one."""
        held = self._descriptor
        if held is not None and self._file.exists() and not self._is_the_file(held):
            raise FileExistsError(self._refusal)

    def close(self) -> None:
        """Give up the lock, if it is held. A forked process leaves its parent's alone."""
        descriptor = self._descriptor
        if descriptor is not None and os.getpid() == self._process:
            self._descriptor = None
            with suppress(OSError):
                if self._is_the_file(descriptor):
                    self._file.unlink()
            os.close(descriptor)

    def _is_the_file(self, descriptor: int) -> bool:
        try:
            return os.path.samestat(os.fstat(descriptor), self._file.stat())
        except FileNotFoundError:
            return False
