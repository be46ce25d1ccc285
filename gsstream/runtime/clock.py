"""Gives the samples of a live input their UTC time."""

import logging
import math
import time
from dataclasses import asdict, dataclass
from typing import Any

from gsstream.formats.recording.dating import MAX_SLEW
from gsstream.streams import DEFAULT_BUFFER, Buffer, Reader

log = logging.getLogger(__name__)

# Samples are late by a varying amount and never early, so the least delay in this many seconds
# is the error of their time.
_WINDOW = 3.0
_CLOSE_ENOUGH = 0.01  # seconds: the jitter of a sound card or a network
_STEP = 1.0  # seconds; a larger error that lasts is a clock that was set, or an outage
_STEADY = 0.1  # seconds by which such an error may shrink in a window; more is a backlog


@dataclass
class StreamClock:
    """Counts samples at their rate, and steers that count towards the computer's clock.

    It may step forward, but never back. Its fields are its state in a checkpoint.
    """

    stated: float | None = None  # the time of the first sample, which replaces the clock
    shift: float | None = None  # from a sender's own times to the stated one
    next_time: float | None = None  # of the sample after the last buffer

    def __post_init__(self) -> None:
        self._is_set = self.stated is not None  # else the count begins again, from the clock
        self._owed = 0.0  # what is still to be slewed
        self._least = self._earlier = math.nan  # error, in this window and the last
        self._window_began = self._last_seen = time.monotonic()
        self._lead_reported = False

    def stamp(self, buffer: Buffer, is_live: bool) -> None:
        seconds = len(buffer.samples) / buffer.rate if buffer.rate else 0.0
        due = self.next_time and self.next_time + (buffer.lost / buffer.rate if buffer.rate else 0)
        if self.stated is not None:
            first = due or self.stated
            if buffer.time is None:
                buffer.time = first if buffer.rate or not due else None
            else:
                self.shift = first - buffer.time if self.shift is None else self.shift
                buffer.time += self.shift
        elif buffer.time is None and is_live:
            arrived = time.time() - seconds
            if due and self._is_set and buffer.rate and not buffer.restart:
                buffer.time = due + self._correction(arrived - due, seconds)
            else:
                buffer.time, self._is_set, self._owed = max(arrived, self.next_time or 0), True, 0
                self._least = self._earlier = math.nan
        if buffer.time is not None:
            self.next_time = buffer.time + seconds

    def _correction(self, error: float, seconds: float) -> float:
        now = time.monotonic()
        self._least = error if math.isnan(self._least) else min(self._least, error)
        # By the clock as well, so that an input that comes all at once keeps its own pace.
        most = MAX_SLEW * min(seconds, self._since_last(now, seconds))
        correction = min(max(self._owed, -most), most)
        self._owed -= correction
        if now - self._window_began < _WINDOW:
            return correction
        least, earlier = self._least, self._earlier
        self._earlier, self._least, self._window_began = least, math.nan, now
        self._owed = least if abs(least) > _CLOSE_ENOUGH else 0
        if earlier > _STEP and least > max(_STEP, earlier - _STEADY):
            log.info("the samples' time had fallen %.1f s behind the clock, and steps on", least)
            self._owed, self._earlier = 0, math.nan
            return least
        if least < -_STEP and not self._lead_reported:
            self._lead_reported = True
            log.info(
                "the samples' time is ahead of the clock, which was set back or is slower than "
                "the input; it counts on at their rate. For a recording, give --time"
            )
        return correction

    def _since_last(self, now: float, seconds: float) -> float:
        """The real time that earlier buffers have not used up, as some arrive in a bunch."""
        self._last_seen = max(self._last_seen, now - _WINDOW)
        unused = now - self._last_seen
        self._last_seen += min(seconds, unused)
        return unused


class Clocked(Reader):
    """A pipe, a socket or a device. A buffer that has a time keeps it, unless one is stated."""

    def __init__(self, input: Reader, stated: float | None, resume: dict[str, Any] | None) -> None:
        self.input = input
        saved = (resume or {}).get("clock")
        same = saved and saved["stated"] == stated
        self._clock = StreamClock(**saved) if saved and same else StreamClock(stated)
        self._describe()

    def read(self, limit: int = DEFAULT_BUFFER) -> Buffer | None:
        try:
            buffer = self.input.read(limit)
        finally:
            self._describe()
        if buffer is not None:
            self._clock.stamp(buffer, self.input.is_live)
        return buffer

    def _describe(self) -> None:
        input = self.input
        self.rate, self.format, self.channels = input.rate, input.format, input.channels
        self.length, self.paused = input.length, input.paused

    @property
    def innermost(self) -> Reader:
        return self.input.innermost

    @property
    def bad_messages(self) -> int:  # type: ignore[override]
        return self.input.bad_messages

    @property
    def duplicates(self) -> int:  # type: ignore[override]
        return self.input.duplicates

    def checkpoint(self) -> dict[str, Any]:
        return self.input.checkpoint() | {"clock": asdict(self._clock)}

    def close(self) -> None:
        self.input.close()
