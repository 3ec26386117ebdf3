"""Files that are either whole or absent, and HDF5 files that prove that they are whole."""

import hashlib
import io
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from dolfinx_enkf.storage.locks import Lock

if TYPE_CHECKING:  # it is loaded on first use, and so on the first rank only
    import h5py

_HEADER = 512  # bytes in front of the HDF5 data: its "user block"
_SEAL = re.compile(rb"dolfinx_enkf (\w+) (\d+)\nsha256 ([0-9a-f]{64})\n\0*")


class DamagedFileError(ValueError):
    """A stored file is cut short or changed."""


@contextmanager
def replacing(path: Path, keep_as: Path | None = None) -> Iterator[Path]:
    """Yield a name to write to, and move that file to ``path`` once it is safely on disk.

    Args:
        path: The file to make or replace. If the ``with`` block fails, it stays as it was.
        keep_as: Where to move the file that is replaced.
    """
    partial = path.with_name(path.name + ".partial")
    try:
        yield partial
        sync(partial)
        if keep_as is not None and path.exists():
            path.replace(keep_as)
        partial.replace(path)
    except OSError as error:
        raise _cannot_write(path, error) from error
    finally:
        partial.unlink(missing_ok=True)
    with suppress(OSError):  # some file systems cannot do this for a folder
        sync(path.parent)


def write_whole(path: Path, content: bytes) -> None:
    """Make or replace a file in one step."""
    with replacing(path) as partial:
        partial.write_bytes(content)


def append(path: Path, content: bytes, tail: bytes = b"") -> None:
    """Add to a file, in front of the ``tail`` that it ends with. A failure leaves it as it was."""
    with path.open("r+b", buffering=0) as file:
        end = file.seek(-len(tail), os.SEEK_END)
        try:
            _write_all(file, content + tail)
        except OSError as error:
            file.truncate(end + len(tail))
            file.seek(end)
            file.write(tail)
            raise _cannot_write(path, error) from error


def sync(path: Path) -> None:
    """Wait until a file is on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def create_sealed(
    path: Path, kind: str, version: int, keep_as: Path | None = None
) -> Iterator["h5py.File"]:
    """Write an HDF5 file in one step, behind a header with its kind, version and checksum."""
    import h5py

    lock = Lock(path.with_name(path.name + ".partial.lock"), f"another run is writing to {path}")
    try:
        lock.acquire()
    except FileExistsError:
        raise
    except OSError as error:
        raise _cannot_write(path, error) from error
    with closing(lock), replacing(path, keep_as) as partial:
        with _PatientFile(partial, "w+") as raw:
            try:
                with h5py.File(raw, "w", userblock_size=_HEADER) as file:
                    yield file
            finally:
                if raw.failure is not None:
                    raise raw.failure
        with partial.open("r+b") as written:
            header = f"dolfinx_enkf {kind} {version}\nsha256 {_checksum(written)}\n"
            written.seek(0)
            written.write(header.encode().ljust(_HEADER, b"\0"))


def stored_version(path: Path) -> int | None:
    """Return the version that a sealed file's header states, or ``None`` if there is none."""
    with suppress(OSError), path.open("rb") as file:
        seal = _SEAL.fullmatch(file.read(_HEADER))
        return int(seal[2]) if seal else None
    return None


def open_sealed(path: Path, kind: str, version: int) -> "h5py.File":
    """Open a file of :func:`create_sealed`. HDF5 sees it only after its checksum is confirmed."""
    import h5py

    if path.is_dir():
        found = min(path.glob("*.h5"), key=lambda one: (one.stem != kind, one.name), default=None)
        raise ValueError(
            f"{path} is a folder: name the {kind} file" + (f", such as {found}" if found else "")
        )
    with ExitStack() as stack:
        file = stack.enter_context(path.open("rb"))
        seal = _SEAL.fullmatch(file.read(_HEADER))
        if seal is None:
            raise DamagedFileError(f"{path} is damaged, or is not a {kind} file of dolfinx_enkf")
        if seal[1].decode() != kind:
            raise ValueError(f"{path} is a {seal[1].decode()} file, not a {kind} file")
        if int(seal[2]) > version:
            raise ValueError(
                f"{path} has format version {int(seal[2])}, and this release reads up to "
                f"version {version}: upgrade dolfinx_enkf"
            )
        if _checksum(file) != seal[3].decode():
            raise DamagedFileError(f"{path} is cut short or damaged: its checksum does not match")

        # Given a name, HDF5 might find a newer file than the one confirmed. It would also refuse
        # a file that this process has open already, with other locking flags.
        class Sealed(h5py.File):
            def close(self) -> None:
                super().close()
                file.close()

        opened = Sealed(file, "r")
        stack.pop_all()
    return opened


class _PatientFile(io.FileIO):
    """Keeps a failed write from HDF5, which cannot close a file after one and may crash."""

    failure: OSError | None = None

    def write(self, content: Any) -> int:
        if self.failure is None:
            try:
                _write_all(super(), content)
            except OSError as error:
                self.failure = error
        return memoryview(content).nbytes

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


def _cannot_write(path: Path, error: OSError) -> OSError:
    return OSError(error.errno, f"cannot write {path}: {error.strerror or error}")


def _write_all(file: Any, content: Any) -> None:
    left = memoryview(content).cast("B")
    while left:
        left = left[file.write(left) :]


def _checksum(file: BinaryIO) -> str:
    file.seek(_HEADER)
    digest = hashlib.sha256()
    while piece := file.read(2**20):
        digest.update(piece)
    return digest.hexdigest()
