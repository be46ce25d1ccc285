"""Bare samples on standard input and output, named pipes and devices."""

import contextlib
import errno
import os
import stat
import threading
import time
from functools import partial
from pathlib import Path
from typing import Any

from gsstream.errors import InputError
from gsstream.formats.piped import Inlet
from gsstream.streams import ALL_CHANNELS, DEFAULT_BUFFER, Buffer, Reader, ReadOptions, Writer
from gsstream.transport.address import Address, Scheme
from gsstream.transport.descriptors import BlockingDescriptor, Descriptor, open_descriptor
from gsstream.transport.messages.raw import RawEncoder, RawLayout, RowCutter
from gsstream.transport.waiting import SLICE_SECONDS, Waiter


def _parse(target: str, sending: bool) -> Address:
    return Address(endpoint=target, raw=True)


class PipeReader(Reader):
    """Hands on whatever has arrived, as soon as it has: bare samples, or those of a whole file.

    A resumed stream starts afresh.
    """

    def __init__(
        self,
        target: str,
        options: ReadOptions,
        waiter: Waiter,
        resume: dict[str, Any] | None = None,
    ) -> None:
        layout = RawLayout.stated_in(options)
        self.rate, self.format = options.rate, layout.datatype.name
        # How many "all" are shows only with the first bytes, which may be a file's header.
        unknown = options.channel == ALL_CHANNELS and not options.channels
        self.channels = None if unknown else layout.channels
        self._name = "standard input" if target == "-" else target
        self._waiter = waiter
        self._picks = options.iq or options.channel not in (None, ALL_CHANNELS)
        self._index = 0
        self._restart = resume is not None
        self._closed = False
        self._descriptor = open_descriptor(target, self._name, writing=False)
        with contextlib.suppress(OSError):  # The shell may have put a file in a pipe's place.
            self.is_live = target != "-" or not stat.S_ISREG(os.fstat(0).st_mode)
        self._inlet = Inlet(
            self._name, self._receive, self._descriptor.ready, options, layout.datatype
        )
        self._rows = RowCutter(layout, self._name, self._inlet.read)

    def read(self, limit: int = DEFAULT_BUFFER) -> Buffer | None:
        """At most `limit` samples, or None once the writer has closed the pipe."""
        if container := self._inlet.container():
            self.rate, self.format = container.rate, container.format
            self.channels = container.channels
            self.is_live = self.is_live and container.length is None
            buffer = container.read(limit)
        else:
            buffer = self._read_bare(limit)
        if buffer is not None and self._restart:
            buffer.restart, self._restart = True, False
        return buffer

    def _read_bare(self, limit: int) -> Buffer | None:
        if self._picks:
            raise InputError(
                f"--iq and --channel are for files, and {self._name} holds bare samples; say a "
                "complex --format for IQ, or how many --channels are interleaved"
            )
        if (samples := self._rows.read(limit)) is None:
            return None
        buffer = Buffer(samples, self._index, self.rate)
        self._index = buffer.end
        return buffer

    def _receive(self, size: int) -> bytes:
        def attempt() -> tuple[bytes] | None:
            content = self._descriptor.read(size)
            return None if content is None else (content,)

        return self._waiter.for_input(attempt)[0]

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self._descriptor.close()
            self._inlet.close()


class PipeWriter(Writer):
    """Writes bare samples, and waits for as long as the reader takes.

    Without a `format`, complex samples go as cf32_le, and real ones as they are.
    """

    def __init__(self, target: str, format: str | None, waiter: Waiter) -> None:
        self._name = "standard output" if target == "-" else target
        self._target = target
        self._encoder = RawEncoder(format, self._name)
        self._waiter = waiter
        self._descriptor: Descriptor | BlockingDescriptor | None = None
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
                    self._descriptor = open_descriptor(self._target, self._name, writing=True)
                except OSError as error:
                    if error.errno != errno.ENXIO or not Path(self._target).is_fifo():
                        raise
                    return False
            return True

    def write(self, buffer: Buffer) -> None:
        """Write all of a buffer's samples. Raises BrokenPipeError when the reader has gone."""
        if not len(buffer.samples):
            return
        remaining = self._encoder.encode(buffer.samples).data
        self.clipped = self._encoder.clipped
        self._waiter.for_output(self._await_reader)
        assert self._descriptor is not None
        while remaining:
            taken = self._waiter.for_output(partial(self._descriptor.write, remaining))
            remaining = remaining[taken:]

    def finish(self, last: Buffer) -> None:
        """Open the pipe even for an empty stream, or its reader would wait for ever."""
        self._waiter.for_output(self._await_reader)

    def close(self) -> None:
        """Release the pipe, which ends the stream for its reader."""
        with self._lock:
            self._closed = True
            if self._descriptor is not None:
                self._descriptor.close()
                self._descriptor = None


SCHEME = Scheme(
    _parse,
    lambda address, options, waiter, _, resume: PipeReader(
        address.endpoint, options, waiter, resume
    ),
    lambda address, format, waiter, _: PipeWriter(address.endpoint, format, waiter),
)
