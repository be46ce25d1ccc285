"""A file that is valid after every append, and can be cut back to a checkpoint."""

import contextlib
import errno
import logging
import os
import stat
import zlib
from collections.abc import Callable, Mapping
from io import FileIO
from pathlib import Path
from typing import Any, BinaryIO

from gsstream.errors import InputError
from gsstream.formats.storage.atomic import sync_file, sync_folder, write_atomically

logger = logging.getLogger(__name__)

STATE_VERSION = 1
_FINGERPRINT_BYTES = 1 << 16  # at each end: enough to tell files apart, and quick to read


class WriteError(OSError):
    """A recording or log that could not go on. `kept` samples or lines are in it, and it opens."""

    kept = 0

    @classmethod
    def after(cls, cause: OSError, path: Path, kept: int, unit: str) -> "WriteError":
        reason = cause.strerror or cause
        error = cls(cause.errno, f"cannot write {path}: {reason}; {kept} {unit} were kept")
        error.kept = kept
        return error

    def __str__(self) -> str:
        return str(self.strerror)


def cannot_resume(path: Path, reason: str) -> InputError:
    return InputError(f"cannot resume {path}: {reason}")


def check_state(path: Path, state: Mapping[str, Any], **expected: Any) -> None:
    """Refuse a checkpoint of another version, or one made with other settings."""
    for key, value in {"version": STATE_VERSION, **expected}.items():
        if state.get(key) != value:
            raise cannot_resume(path, f"the checkpoint has {key} {state.get(key)!r}, not {value!r}")


def write_fully(file: FileIO, content: bytes | memoryview) -> None:
    rest = memoryview(content)
    while rest:
        rest = rest[file.write(rest) :]


def _damage(file: FileIO, size: int) -> str | None:
    status = os.fstat(file.fileno())
    if not stat.S_ISREG(status.st_mode):
        return None
    if status.st_size < size:
        return "emptied or shortened"
    # Some network drives count no links at all.
    is_gone = not status.st_nlink and not (
        os.path.exists(file.name) and os.path.samestat(status, os.stat(file.name))
    )
    return "removed or replaced" if is_gone else None


class GrowingFile:
    """A header of fixed length, which `header(size)` gives, and then `size` bytes of body.

    The header is brought up to date after the body, so it never promises what is not there.
    """

    def __init__(self, path: Path, header: Callable[[int], bytes]) -> None:
        self.path = path
        self.size = 0
        self._header = header
        self._written_header = header(0)
        self.start = len(self._written_header)
        self._file: FileIO | None = None
        self.is_lost = False

    def create(self, *, force: bool) -> None:
        write_atomically(self.path, self._written_header, force=force, durable=False)
        self._file = FileIO(self.path, "r+")

    def verify(self, state: Mapping[str, Any]) -> None:
        """Refuse a file that does not hold what it held at the checkpoint."""
        try:
            with open(self.path, "rb") as file:
                missing = self.start + state["size"] - file.seek(0, 2)
                if missing > 0:
                    raise cannot_resume(
                        self.path, f"it is {missing} bytes shorter than at the checkpoint"
                    )
                if self._fingerprint(file, state["size"]) != state["fingerprint"]:
                    raise cannot_resume(self.path, "it is not the file of the checkpoint")
        except OSError as error:
            raise cannot_resume(self.path, str(error.strerror)) from None

    def reopen(self, state: Mapping[str, Any]) -> None:
        """Cut a verified file back to the checkpoint."""
        self._file = FileIO(self.path, "r+")
        self._written_header = b""
        self.size = state["size"]
        self._cut(self._file)

    def adopt(self) -> None:
        """Go on at the end of a file that exists and begins with the header."""
        self._file = FileIO(self.path, "r+")
        self.size = self._file.seek(0, 2) - self.start

    @property
    def was_disturbed(self) -> bool:
        """Whether another program has moved, replaced or shortened the file while it was open."""
        if self._file is None:
            return False
        try:
            there = os.stat(self.path)
        except FileNotFoundError:
            return True
        ours = os.fstat(self._file.fileno())
        return not os.path.samestat(there, ours) or ours.st_size < self.start + self.size

    def append(self, body: bytes | memoryview, whole: Callable[[int], int]) -> None:
        """Add `body`. If only n bytes fit, keep the first `whole(n)`, and raise."""
        file = self._file
        assert file is not None
        self._check_intact(file)
        end = file.seek(self.start + self.size)
        try:
            write_fully(file, body)
        except OSError:
            self.size += whole(file.tell() - end)
            with contextlib.suppress(OSError):
                self._cut(file)
            raise
        self.size += len(body)
        self._update_header(file)

    def checkpoint(self) -> dict[str, Any]:
        if self._file:
            self._check_intact(self._file)
        sync_file(self.path)
        sync_folder(self.path)
        with open(self.path, "rb") as file:
            return {"size": self.size, "fingerprint": self._fingerprint(file, self.size)}

    def close(self, padding: bytes = b"") -> None:
        if self._file is not None:
            with self._file as file:
                self._file = None
                if not self.is_lost and _damage(file, self.start + self.size):
                    logger.warning("another program emptied or removed %s", self.path)
                    self.is_lost = True
                if self.is_lost:
                    return
                file.seek(self.start + self.size)
                with contextlib.suppress(OSError):  # The file is readable without its padding.
                    write_fully(file, padding)

    def _check_intact(self, file: FileIO) -> None:
        """Writing on would leave a hole of zeros, or fill a file that has no name."""
        if damage := _damage(file, self.start + self.size):
            self.size, self.is_lost = 0, True
            raise OSError(errno.EIO, f"another program has {damage} it")

    def _cut(self, file: FileIO) -> None:
        self._update_header(file)
        file.truncate(self.start + self.size)

    def _update_header(self, file: FileIO) -> None:
        header = self._header(self.size)
        if header != self._written_header:
            file.seek(0)
            write_fully(file, header)
            self._written_header = header

    def _fingerprint(self, file: BinaryIO, size: int) -> int:
        """A checksum of both ends of the body: all of it could take minutes to read."""
        count = min(size, _FINGERPRINT_BYTES)
        checksum = 0
        for offset in (0, size - count):
            file.seek(self.start + offset)
            checksum = zlib.crc32(file.read(count), checksum)
        return checksum
