"""Reading and writing a file descriptor without waiting for longer than a slice of time."""

import contextlib
import errno
import os
import queue
import select
import threading
from collections.abc import Callable
from typing import Any

from gsstream.errors import InputError
from gsstream.transport.waiting import SLICE_SECONDS

_BLOCKING_READ_BYTES = 1 << 18  # a buffer of the default size, in complex64


class Descriptor:
    """An open pipe or device, which is polled."""

    def __init__(self, number: int, *, writing: bool) -> None:
        self._number = number
        self._poller = select.poll()  # Unlike select, poll takes descriptors past 1023.
        self._poller.register(number, select.POLLOUT if writing else select.POLLIN)
        self._restore_blocking = writing and os.get_blocking(number)
        if writing:
            os.set_blocking(number, False)

    def ready(self) -> bool:
        """Whether a call would return at once, after waiting for that for a slice of time."""
        return bool(self._poller.poll(SLICE_SECONDS * 1000))

    def read(self, size: int) -> bytes | None:
        """At most `size` bytes; no bytes at the end, and None if nothing came in time."""
        if self.ready():
            with contextlib.suppress(BlockingIOError):
                return os.read(self._number, size)
        return None

    def write(self, content: memoryview) -> int:
        """How many bytes were taken in time. If none were, the same must be offered again."""
        if self.ready():
            with contextlib.suppress(BlockingIOError):
                return os.write(self._number, content)
        return 0

    def close(self) -> None:
        """Release it. This must be called only once."""
        if self._restore_blocking:  # The mode is shared with the next program that writes here.
            os.set_blocking(self._number, True)
        os.close(self._number)


class BlockingDescriptor:
    """The same where pipes cannot be polled, as on Windows: a thread makes the calls that block."""

    def __init__(self, number: int) -> None:
        self._number = number
        self._calls: queue.SimpleQueue[Callable[[], Any] | None] = queue.SimpleQueue()
        self._results: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._busy = False
        self._arrived: bytes | None = None
        threading.Thread(target=self._serve, name="pipe", daemon=True).start()

    def ready(self) -> bool:
        if self._arrived is None:
            self._arrived = self._call(lambda: os.read(self._number, _BLOCKING_READ_BYTES))
        return self._arrived is not None

    def read(self, size: int) -> bytes | None:
        if not self.ready() or self._arrived is None:
            return None
        content, self._arrived = self._arrived[:size], self._arrived[size:] or None
        return content

    def write(self, content: memoryview) -> int:
        try:
            return self._call(lambda: os.write(self._number, content)) or 0
        except OSError as error:
            if error.errno == errno.EINVAL:  # how Windows says that the reader has gone
                raise BrokenPipeError from None
            raise

    def _call(self, function: Callable[[], Any]) -> Any:
        if not self._busy:
            self._busy = True
            self._calls.put(function)
        try:
            result = self._results.get(timeout=SLICE_SECONDS)
        except queue.Empty:
            return None
        self._busy = False
        if isinstance(result, OSError):
            raise result
        return result

    def _serve(self) -> None:
        while function := self._calls.get():
            try:
                self._results.put(function())
            except OSError as error:
                self._results.put(error)
        os.close(self._number)

    def close(self) -> None:
        """Release it, once a call that still blocks has returned."""
        self._calls.put(None)


def open_descriptor(target: str, name: str, *, writing: bool) -> Descriptor | BlockingDescriptor:
    """Open a path, or "-" for standard input or output. Messages call it `name`.

    A terminal is refused. A named pipe to write that has no reader yet raises ENXIO.
    """
    can_poll = hasattr(select, "poll") and hasattr(os, "O_NONBLOCK")
    if target == "-":
        number = os.dup(1 if writing else 0)
    else:  # Without O_NONBLOCK, opening a named pipe would block, and ignore a request to stop.
        flags = getattr(os, "O_NOCTTY", 0) | getattr(os, "O_BINARY", 0)
        flags |= os.O_NONBLOCK if can_poll else 0
        number = os.open(target, flags | (os.O_WRONLY if writing else os.O_RDONLY))
    if os.isatty(number):
        os.close(number)
        raise InputError(f"{name} is a terminal; use a pipe for the samples, or name a file")
    return Descriptor(number, writing=writing) if can_poll else BlockingDescriptor(number)
