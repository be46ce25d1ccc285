"""Bare samples on standard input and output, named pipes and devices."""

import contextlib
import errno
import logging
import os
import select
import stat
import threading
import time
from functools import partial
from pathlib import Path
from typing import Any

from gsstream.errors import InputError
from gsstream.streams import DEFAULT_BUFFER, Buffer, Reader, ReadOptions, Writer
from gsstream.transport.messages.raw import RawEncoder, RawLayout
from gsstream.transport.waiting import SLICE_SECONDS, Waiter

log = logging.getLogger(__name__)

_MAX_READ_BYTES = 16 << 20  # It bounds one read, however many channels there are.
_MAGIC_NUMBERS = {b"RIFF": "WAV", b"RF64": "WAV", b"fLaC": "FLAC", b"\x93NUM": "NPY"}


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
        self._layout = RawLayout.stated_in(options)
        self.rate, self.format = options.rate, self._layout.datatype.name
        self.channels = self._layout.channels
        self._name = "standard input" if target == "-" else target
        self._waiter = waiter
        self._partial = b""
        self._index = 0
        self._restart = resume is not None
        self._file = os.fdopen(_open(target, os.O_RDONLY, self._name), "rb", buffering=0)

    def read(self, limit: int = DEFAULT_BUFFER) -> Buffer | None:
        itemsize = self._layout.row_bytes
        content = self._partial
        while len(content) < itemsize:
            self._waiter.for_input(lambda: _is_ready(self._file.fileno(), select.POLLIN))
            more = self._file.read(min(limit * itemsize, _MAX_READ_BYTES) - len(content))
            if more == b"":
                if content:
                    log.warning(
                        "%s ended with %d bytes that are no whole %s; check --format",
                        *(self._name, len(content), self._layout.describe("sample")),
                    )
                return None
            content += more or b""
        if self._index == 0 and (kind := _MAGIC_NUMBERS.get(content[:4])):
            raise InputError(f"{self._name} holds a {kind} file, not bare samples; give its path")
        whole = len(content) - len(content) % itemsize
        self._partial = content[whole:]
        samples = self._layout.decode(memoryview(content)[:whole])
        buffer = Buffer(samples, self._index, self.rate, restart=self._restart)
        self._index, self._restart = buffer.end, False
        return buffer

    def close(self) -> None:
        self._file.close()


class PipeWriter(Writer):
    """Raises BrokenPipeError when the reader has gone."""

    def __init__(self, target: str, format: str | None, waiter: Waiter) -> None:
        self._name = "standard output" if target == "-" else target
        self._target = target
        self._encoder = RawEncoder(format, self._name)
        self._waiter = waiter
        self._descriptor: int | None = None
        self._was_blocking = False
        self._closed = False
        self._lock = threading.Lock()
        if not self._try_to_open():
            threading.Thread(target=self._open_once_read, name="pipe", daemon=True).start()

    def _open_once_read(self) -> None:
        # Opening only at the first write would deadlock with a peer that opens our output before
        # it feeds our input.
        with contextlib.suppress(OSError, InputError):  # The next write raises it again.
            while not self._closed and not self._await_reader():
                pass

    def _await_reader(self) -> bool:
        if not (opened := self._try_to_open()):
            time.sleep(SLICE_SECONDS)
        return opened

    def _try_to_open(self) -> bool:
        """False while a named pipe has no reader."""
        with self._lock:
            if self._descriptor is None and not self._closed:
                try:
                    self._descriptor = _open(self._target, os.O_WRONLY, self._name)
                except OSError as error:
                    if error.errno != errno.ENXIO or not Path(self._target).is_fifo():
                        raise
                    return False
                self._was_blocking = os.get_blocking(self._descriptor)
                os.set_blocking(self._descriptor, False)
            return True

    def write(self, buffer: Buffer) -> None:
        if not len(buffer.samples):
            return
        remaining = self._encoder.encode(buffer.samples).data
        self.clipped = self._encoder.clipped
        self._waiter.for_output(self._await_reader)
        while remaining:
            remaining = remaining[self._waiter.for_output(partial(self._write_some, remaining)) :]

    def _write_some(self, content: memoryview) -> int:
        """Write what the pipe takes within a slice of time, and return the number of bytes."""
        assert self._descriptor is not None
        if _is_ready(self._descriptor, select.POLLOUT):
            with contextlib.suppress(BlockingIOError):
                return os.write(self._descriptor, content)
        return 0

    def finish(self, last: Buffer) -> None:
        # Open the pipe even for an empty stream, or its reader would wait for ever.
        self._waiter.for_output(self._await_reader)

    def close(self) -> None:
        with self._lock:
            self._closed = True
            if self._descriptor is not None:
                # The mode is shared with whichever program writes to this pipe next.
                os.set_blocking(self._descriptor, self._was_blocking)
                os.close(self._descriptor)
                self._descriptor = None


def _open(target: str, mode: int, name: str) -> int:
    if target == "-":
        descriptor = os.dup(0 if mode == os.O_RDONLY else 1)
    else:  # Without O_NONBLOCK, opening a named pipe would block, and ignore a request to stop.
        descriptor = os.open(target, mode | os.O_NONBLOCK | os.O_NOCTTY)
    if os.isatty(descriptor):
        os.close(descriptor)
        raise InputError(f"{name} is a terminal; use a pipe for the samples, or name a file")
    return descriptor


def _is_ready(descriptor: int, event: int) -> bool:
    """Wait for a slice of time. Unlike select, poll takes descriptors past 1023."""
    poller = select.poll()
    poller.register(descriptor, event)
    return bool(poller.poll(SLICE_SECONDS * 1000))
