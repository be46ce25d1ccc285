"""An open input, as the reader of a format is given it."""

import io
import logging
import tempfile
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from gsstream.errors import InputError
from gsstream.formats.recording.binary import Extents
from gsstream.formats.storage.text import open_text
from gsstream.streams import ReadOptions

logger = logging.getLogger(__name__)

HEAD_BYTES = 4096  # enough to recognise every format, and to hold a streamed WAV's header
_SPOOL_IN_MEMORY = 1 << 24  # bytes, beyond which a temporary file is used


@dataclass(frozen=True)
class InputFile:
    """`path` names the input in messages, and `resources` closes what its reader opens.

    If it is a pipe that may never end, `file` holds only the first bytes, and `flow` has them all.
    """

    path: Path
    file: IO[bytes]
    resources: ExitStack
    options: ReadOptions
    flow: Extents | None = None

    def open(self, path: Path) -> IO[bytes]:
        """Another file of the same recording."""
        return self.resources.enter_context(open(path, "rb"))

    def spool(self) -> IO[bytes]:
        """A temporary file, for samples that cannot be read in place."""
        return self.resources.enter_context(tempfile.SpooledTemporaryFile(_SPOOL_IN_MEMORY))

    def header(self, size: int) -> bytes:
        """The first `size` bytes, which must be there."""
        self.file.seek(0)
        if len(header := self.file.read(size)) < size:
            raise InputError(f"it ends within its header of {size} bytes")
        return header

    def body(self, offset: int, size: int | None = None) -> Extents:
        """The `size` bytes from `offset`, or all that follow it."""
        if self.flow:
            self.flow.read(0, offset)
            return self.flow
        available = max(0, self.file.seek(0, 2) - offset)
        if size is not None and size > available:
            logger.warning(
                "%s is cut short: %d bytes of samples are missing", self.path, size - available
            )
        extents = Extents(self.file)
        extents.add(offset, available if size is None else min(size, available))
        return extents


def head_of(path: Path) -> bytes:
    """The first bytes of a file; none if there is no such regular file."""
    with suppress(OSError, ValueError):
        if path.is_file():
            with open(path, "rb") as file:
                return file.read(HEAD_BYTES)
    return b""


def as_text(head: bytes) -> str:
    """The first bytes of a file as text, in the encoding that they show."""
    text = open_text(io.BytesIO(head))
    text.reconfigure(errors="replace")
    return text.read()
