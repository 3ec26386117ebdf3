"""The folder of compiled code, which any number of processes and machines may share.

A file appears there in one step, once it is whole and on the disk. It is never replaced, since on
NFS a process on another machine that has loaded it would lose its pages. Locks only spare the ranks
from doing the same work, so nothing depends on whether they reach other machines.
"""

import atexit
import fcntl
import functools
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from dolfinx_enkf.storage.files import sync


def cache_directory() -> Path:
    """Return the folder that holds compiled code, creating it if needed."""
    root = _shared()
    with suppress(OSError):
        root.mkdir(parents=True, exist_ok=True)
    return root if root.is_dir() and os.access(root, os.W_OK) else scratch()


def scratch() -> Path:
    """Return a folder that is this process's own, and lasts as long as it does."""
    return Path(_scratch().name)


def published(pattern: str) -> list[Path]:
    """Return the files that match, also from a cache that cannot be written."""
    folders = dict.fromkeys([cache_directory(), _shared()])
    return [file for folder in folders for file in sorted(folder.glob(pattern))]


def publish(file: Path, name: str) -> None:
    """Copy a file into the cache, unless it has one of that name.

    If there is no room, the next process compiles it again.
    """
    target = cache_directory() / name
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    with suppress(OSError):
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            shutil.copy(file, partial)
            sync(partial)
            try:
                target.hardlink_to(partial)
            except OSError:  # the name is taken, or the file system has no hard links
                if not target.exists():
                    partial.rename(target)
        finally:
            partial.unlink(missing_ok=True)


@contextmanager
def in_turn(name: str) -> Iterator[None]:
    """Wait for others who work on ``name``. The kernel releases the lock if we are killed."""
    with ExitStack() as stack:
        with suppress(OSError):  # some cluster file systems have no locks
            file = stack.enter_context(open(cache_directory() / f"{name}.lock", "a"))
            fcntl.flock(file, fcntl.LOCK_EX)
        yield


def _shared() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "dolfinx_enkf"


@functools.cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    """Choose the system's temporary folder, unless no code can be loaded from there."""
    forbidden = os.statvfs(tempfile.gettempdir()).f_flag & getattr(os, "ST_NOEXEC", 0)
    parent = _shared() if forbidden and os.access(_shared(), os.W_OK) else None
    folder = tempfile.TemporaryDirectory(prefix="dolfinx_enkf_", dir=parent)
    atexit.register(folder.cleanup)  # Python warns if it has to remove the folder itself
    return folder
