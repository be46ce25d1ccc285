"""Keeps two processes from writing one file.

The lock is on a hidden file beside the target, since the target may not exist yet and is replaced
when it is written atomically. The system frees the lock when its holder dies, however it dies.
"""

import contextlib
import errno
import os
import time
from collections.abc import Iterator
from pathlib import Path

from gsstream.errors import InputError
from gsstream.formats.storage.atomic import hidden_beside

# The blocks of a killed pipeline take up to 1.6 s to end, and their successors start at once.
PATIENCE_SECONDS = 2.0
_POLL_SECONDS = 0.05
_HELD = (errno.EAGAIN, errno.EWOULDBLOCK, errno.EACCES, errno.EDEADLK)
_LOCKED_BYTE = 64  # Windows lets nobody read a locked byte, so this lies past the holder's id.


@contextlib.contextmanager
def exclusive(path: str | os.PathLike[str]) -> Iterator[None]:
    """Be the only writer of `path` while this lasts.

    Where no lock can be made, as in a missing folder or on a file system without locks, it goes on
    without one, and leaves any complaint to whoever writes the file.

    Raises
    ------
    InputError
        If another process, or another block of this one, is writing it.
    """
    lock = _lock_file(path)
    descriptor = _acquire(lock, path)
    try:
        yield
    finally:
        if descriptor is not None:
            _release(lock, descriptor)


def check_unlocked(path: str | os.PathLike[str]) -> None:
    """Refuse a file that another process is writing."""
    lock = _lock_file(path)
    if _holder(lock) not in (None, os.getpid()):
        with exclusive(path):
            pass


def _lock_file(path: str | os.PathLike[str]) -> Path:
    target = Path(os.path.realpath(path))
    if target.suffix.lower().startswith(".sigmf"):  # Each of its names stands for the pair.
        target = target.with_suffix(".sigmf")
    return hidden_beside(target, ".lock")


def _holder(lock: Path) -> int | None:
    try:
        with open(lock, "rb", buffering=0) as file:
            return int(file.read(_LOCKED_BYTE))
    except (OSError, ValueError):
        return None


def _acquire(lock: Path, path: str | os.PathLike[str]) -> int | None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while True:
        if (descriptor := _open(lock)) is None:
            return None
        # The last holder removes the file, and a lock on a removed file excludes nobody.
        if _try_to_lock(descriptor) and _is_at(descriptor, lock):
            with contextlib.suppress(OSError):  # The id only serves the message.
                os.lseek(descriptor, 0, os.SEEK_SET)
                os.write(descriptor, b"%-20d" % os.getpid())
            return descriptor
        os.close(descriptor)
        if time.monotonic() >= deadline:
            holder = f"process {pid}" if (pid := _holder(lock)) else "another process"
            raise InputError(f"{path} is in use by {holder}; stop that one, or name another file")
        time.sleep(_POLL_SECONDS)


def _open(lock: Path) -> int | None:
    for mode in (os.O_RDWR | os.O_CREAT, os.O_RDONLY):  # Another user's file can only be read.
        with contextlib.suppress(OSError):
            return os.open(lock, mode | getattr(os, "O_NOFOLLOW", 0), 0o666)
    return None


def _try_to_lock(descriptor: int) -> bool:
    """False if another holds the lock."""
    try:
        try:
            import fcntl
        except ImportError:
            import msvcrt

            os.lseek(descriptor, _LOCKED_BYTE, os.SEEK_SET)
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)  # type: ignore[attr-defined]
        else:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except ImportError:
        pass
    except OSError as error:
        return error.errno not in _HELD
    return True


def _is_at(descriptor: int, lock: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), os.stat(lock))
    except OSError:
        return False


def _release(lock: Path, descriptor: int) -> None:
    try:
        lock.unlink(missing_ok=True)
    except OSError:  # Windows removes no open file, and so none that the next holder has opened.
        os.close(descriptor)
        with contextlib.suppress(OSError):
            lock.unlink()
    else:
        os.close(descriptor)
