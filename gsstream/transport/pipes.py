"""Bare samples on standard input and output, named pipes and devices."""

import contextlib
import errno
import fcntl
import logging
import os
import select
import stat
import time
from typing import Any

from gsstream.errors import InputError
from gsstream.formats.datatypes import Datatype
from gsstream.streams import DEFAULT_BUFFER, Buffer, Reader, ReadOptions, Writer
from gsstream.transport.raw import DEFAULT_FORMAT, RawEncoder
from gsstream.transport.waiting import SLICE_SECONDS, Waiter

log = logging.getLogger(__name__)

_FILE_MARKS = {b"RIFF": "WAV", b"RF64": "WAV", b"fLaC": "FLAC", b"\x93NUM": "NPY"}


def is_pipe(target: str) -> bool:
    if target == "-":
        return True
    try:
        mode = os.stat(target).st_mode
    except (OSError, ValueError):
        return False
    return stat.S_ISFIFO(mode) or stat.S_ISCHR(mode)


class PipeReader(Reader):
    """Hands on whatever has arrived, and keeps a partial sample for the next read."""

    def __init__(
        self,
        target: str,
        options: ReadOptions,
        waiter: Waiter,
        resume: dict[str, Any] | None = None,
    ) -> None:
        self._datatype = Datatype.parse(options.format or DEFAULT_FORMAT)
        self.rate, self.format = options.rate, self._datatype.name
        self._name = "standard input" if target == "-" else target
        self._waiter = waiter
        self._partial = b""
        self._index = 0
        self._restart = resume is not None
        # Without O_NONBLOCK, opening a named pipe would wait for its writer, deaf to a stop.
        descriptor = os.dup(0) if target == "-" else os.open(target, os.O_RDONLY | os.O_NONBLOCK)
        self._file = os.fdopen(descriptor, "rb", buffering=0)
        if self._file.isatty():
            self.close()
            raise InputError(f"{self._name} is a terminal; pipe samples into it, or name a file")

    def read(self, limit: int = DEFAULT_BUFFER) -> Buffer | None:
        itemsize = self._datatype.itemsize
        content = self._partial
        while len(content) < itemsize:
            self._waiter.for_input(lambda: select.select([self._file], [], [], SLICE_SECONDS)[0])
            more = self._file.read(limit * itemsize - len(content))
            if more == b"":
                if content:
                    log.warning(
                        "%s ended with %d bytes that are no whole %s sample; check --format",
                        *(self._name, len(content), self.format),
                    )
                return None
            content += more or b""
        if self._index == 0 and (kind := _FILE_MARKS.get(content[:4])):
            raise InputError(f"{self._name} holds a {kind} file, not bare samples; give its path")
        whole = len(content) - len(content) % itemsize
        self._partial = content[whole:]
        samples = self._datatype.decode(memoryview(content)[:whole])
        buffer = Buffer(samples, self._index, self.rate, restart=self._restart)
        self._index, self._restart = buffer.end, False
        return buffer

    def close(self) -> None:
        self._file.close()


class PipeWriter(Writer):
    """Raises BrokenPipeError when the reader has gone."""

    def __init__(self, target: str, format: str | None, waiter: Waiter) -> None:
        name = "standard output" if target == "-" else target
        self._target = target
        self._encoder = RawEncoder(format, name)
        self._waiter = waiter
        self._descriptor: int | None = None
        self._old_flags = 0
        if target == "-" and os.isatty(1):
            raise InputError(f"{name} is a terminal; pipe the samples on, or name a file")

    def write(self, buffer: Buffer) -> None:
        if not len(buffer.samples):
            return
        remaining = self._encoder.encode(buffer.samples).data
        self.clipped = self._encoder.clipped
        while remaining:
            remaining = remaining[self._waiter.for_output(lambda: self._offer(remaining)) :]  # noqa: B023

    def _offer(self, content: memoryview) -> int:
        if self._descriptor is None and not self._open():
            return 0
        assert self._descriptor is not None
        if not select.select([], [self._descriptor], [], SLICE_SECONDS)[1]:
            return 0
        with contextlib.suppress(BlockingIOError):
            return os.write(self._descriptor, content)
        return 0

    def _open(self) -> bool:
        try:
            named = self._target != "-"
            descriptor = os.open(self._target, os.O_WRONLY | os.O_NONBLOCK) if named else os.dup(1)
        except OSError as error:
            if error.errno != errno.ENXIO:
                raise
            time.sleep(SLICE_SECONDS)  # The named pipe has no reader yet.
            return False
        self._descriptor, self._old_flags = descriptor, fcntl.fcntl(descriptor, fcntl.F_GETFL)
        os.set_blocking(descriptor, False)
        return True

    def close(self) -> None:
        if self._descriptor is not None:
            # The flags are shared with whichever program writes to this pipe next.
            fcntl.fcntl(self._descriptor, fcntl.F_SETFL, self._old_flags)
            os.close(self._descriptor)
            self._descriptor = None
