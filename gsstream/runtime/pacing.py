"""Real-time pacing."""

import time

from gsstream.errors import InputError
from gsstream.streams import DEFAULT_BUFFER, Buffer
from gsstream.transport.waiting import Waiter

_BUFFERS_PER_SECOND = 50


def realtime_buffer_size(rate: float | None) -> int:
    """Short enough that a slow stream flows evenly and a change is heard promptly."""
    if rate is None:
        return DEFAULT_BUFFER
    return int(min(max(rate / _BUFFERS_PER_SECOND, 1), DEFAULT_BUFFER))


class Pacer:
    """Holds each buffer back to its place on one clock, so that delays never add up to drift.

    The clock starts once the first buffer is out: until then, the block may be compiling or
    waiting for its peer.
    """

    def __init__(self, waiter: Waiter) -> None:
        self._waiter = waiter
        self._start: float | None = None
        self._seconds_sent = 0.0

    @staticmethod
    def duration(buffer: Buffer) -> float:
        if buffer.rate is None:
            raise InputError("the input has no sample rate to pace it to; give --rate")
        return len(buffer.samples) / buffer.rate

    def rest(self, seconds_just_sent: float) -> None:
        if self._start is None:
            self._start = time.monotonic()
        self._seconds_sent += seconds_just_sent
        self._waiter.sleep_until(self._start + self._seconds_sent)
