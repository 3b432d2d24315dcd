"""One writer at a time. The operating system holds each lock, so it ends with its process, however that ends.

The package filelock would leave its file among the results, and falls back on locks that outlive a killed process.
"""

import errno
import os
import sys
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from crossde.errors import InputError, notify

_HELD: weakref.WeakSet[IO[bytes]] = weakref.WeakSet()


def require_writable_folder(folder: Path) -> None:
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"{existing} is a file, so the folder {folder} cannot be made. Choose another.")
    if not os.access(existing, os.W_OK):
        raise InputError(f"{existing} is not writable. Choose another folder for the results.")


@contextmanager
def locked_folder(folder: Path, name: str = ".crossde.lock") -> Iterator[None]:
    """Keeps other runs out. Check what the folder holds inside the block, since before it that may still change.

    The folder is made if need be, and removed again if nothing was written to it.
    """
    require_writable_folder(folder)
    missing = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        with _lock(folder / name):
            yield
    finally:
        with suppress(OSError):
            for path in missing:
                path.rmdir()


@contextmanager
def locked_file(path: Path) -> Iterator[None]:
    """Keeps other runs from writing one file. Others may be written beside it meanwhile."""
    with locked_folder(path.parent, f".{path.name}.lock"):
        yield


@contextmanager
def _lock(path: Path) -> Iterator[None]:
    try:
        descriptor = _acquire(path)
    except BlockingIOError:
        raise InputError(
            f"Another crossde run is writing to {path.parent}. Wait for it to finish, or choose another --out."
        ) from None
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise InputError(f"{path.parent} cannot be written to: {error.strerror}. Choose another folder.") from None
    with os.fdopen(descriptor, "rb", buffering=0) as file:
        _HELD.add(file)
        try:
            yield
        finally:
            with suppress(OSError):  # before the lock ends, so that nobody locks a file that is about to go
                path.unlink()


if sys.platform == "win32":

    def _acquire(path: Path) -> int:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:  # Windows deletes a temporary file when its process ends
            return os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL | os.O_TEMPORARY)
        except FileExistsError:
            raise BlockingIOError from None

else:
    import fcntl

    # A copy of this process would share its locks, and could outlive it.
    os.register_at_fork(after_in_child=lambda: [file.close() for file in _HELD])

    def _acquire(path: Path) -> int:
        while True:
            path.parent.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                os.close(descriptor)
                raise
            except OSError:  # some clusters mount their file systems without locks
                notify(f"{path.parent} cannot be locked on this file system. Make sure that no other run writes there.")
                return descriptor
            with suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(descriptor), path.stat()):
                    return descriptor
            os.close(descriptor)  # its last holder removed it while we were opening it
