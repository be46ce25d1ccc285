"""A queue of received messages that is bounded in bytes, which libzmq's own cannot be."""

import threading
import time
from collections import deque

from gsstream.transport.waiting import SLICE_SECONDS
from gsstream.transport.zeromq.channel import Channel

# A small frame keeps libzmq's whole read buffer alive, so no message counts for less than that.
_SMALLEST_MESSAGE_BYTES = 8192
# A sender that has filled the queue is faster than the reader. Keeping the queue full would save
# nothing and slow the reader down, so from then on only a real pause is bridged.
_PATIENCE_WHEN_OUTRUN = 0.25


class Backlog:
    """Takes a channel's messages while its reader is busy, for senders that will not wait.

    A reader that keeps up receives from the socket itself, with no thread in between.
    Only this object may use `channel` from now on. It reads ahead once the reader has been away for
    `patience` seconds, until it holds `limit` bytes.
    """

    def __init__(self, channel: Channel, limit: int, patience: float) -> None:
        self._channel, self._limit, self._patience = channel, limit, patience
        self._messages: deque[tuple[list[memoryview], int]] = deque()
        self._bytes_in = self._bytes_out = 0  # Each thread writes one, so they need no lock.
        self._outrun = False
        self._reader_waits = False
        self._reader_left_at = time.monotonic()
        self._socket_in_use = threading.Lock()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._collect, name="backlog", daemon=True)
        self._thread.start()

    def __len__(self) -> int:
        return len(self._messages)

    def receive(self) -> list[memoryview] | None:
        """The frames of the oldest message, or None after a slice of time without one."""
        try:
            if not self._messages:
                self._reader_waits = True
                with self._socket_in_use:
                    if not self._messages:
                        received = self._channel.receive()
                        self._outrun &= received is not None
                        return received
            frames, size = self._messages.popleft()
            self._bytes_out += size
            return frames
        finally:
            self._reader_left_at = time.monotonic()
            self._reader_waits = False

    def _collect(self) -> None:
        while not self._closing.wait(max(SLICE_SECONDS / 2, self._patience / 10)):
            while self._is_needed():
                with self._socket_in_use:
                    if frames := self._channel.receive():
                        size = max(sum(map(len, frames)), _SMALLEST_MESSAGE_BYTES)
                        self._bytes_in += size
                        self._messages.append((frames, size))

    def _is_needed(self) -> bool:
        if self._bytes_in - self._bytes_out >= self._limit:
            self._outrun = True
            return False
        patience = max(self._patience, _PATIENCE_WHEN_OUTRUN * self._outrun)
        away = not self._reader_waits and time.monotonic() - self._reader_left_at >= patience
        return away and not self._closing.is_set()

    def close(self) -> None:
        """Give the channel back, and forget what was not read."""
        self._closing.set()
        self._thread.join()
        self._messages.clear()
