"""A part of an input: one of its channels, from a later start, once or over and over."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gsstream.errors import InputError
from gsstream.quantities import Duration, is_time, to_samples
from gsstream.streams import DEFAULT_BUFFER, Buffer, Reader, channels_of, no_calendar
from gsstream.utc import is_moment, moment_from, utc_text

State = dict[str, Any] | None


class Excerpt(Reader):
    """The first pass keeps the input's own indices, and each later one goes on from the last.

    `open_input` takes a state that the input's `checkpoint` gave, or None for its beginning.
    `start` is skipped in each pass. `channel` is for an input that gives all that it has.
    """

    def __init__(
        self,
        open_input: Callable[[State], Reader],
        *,
        start: Duration = 0,
        loop: bool = False,
        channel: int | None = None,
        resume: State = None,
    ) -> None:
        self._open, self._start, self._loop, self._channel = open_input, start, loop, channel
        saved = resume or {"input": None, "skipped": 0, "offset": 0, "end": None}
        self._skipped: int | None = saved["skipped"]  # None once the start has been reached
        self._offset: int | None = saved["offset"]  # None until a later pass has begun
        self._end: int | None = saved["end"]  # of the last buffer given
        self._start_position: int | None = None  # where it is known ahead
        self._start_time: float | None = None  # of a live input that begins at a time of day
        self._input = open_input(saved["input"])
        self._describe()
        if self._input.length is not None:
            try:
                self._measure(self._input.length)
            except InputError:
                self.close()
                raise

    def _describe(self) -> None:
        self.rate, self.format = self._input.rate, self._input.format
        self.paused = self._input.paused
        self.channels = self._input.channels if self._channel is None else 1

    def _measure(self, whole: int) -> None:
        start = self._start_position = self._input.position_of("--start", self._start)
        if start and start >= whole and self._skipped is not None:
            raise self._past_the_end(whole)
        self.length = None if self._loop else max(0, whole - start)

    def _past_the_end(self, length: int) -> InputError:
        seconds = f" ({length / self.rate:g} s)" if self.rate else ""
        seconds += f", which began at {utc_text(self._input.time)}" if self._input.time else ""
        return InputError(
            f"--start {self._start} leaves nothing of the input's {length:,} samples{seconds}"
        )

    @property
    def innermost(self) -> Reader:
        return self._input.innermost

    @property
    def bad_messages(self) -> int:  # type: ignore[override]
        return self._input.bad_messages

    @property
    def duplicates(self) -> int:  # type: ignore[override]
        return self._input.duplicates

    def read(self, limit: int = DEFAULT_BUFFER) -> Buffer | None:
        buffer = self._read_from_start(limit)
        if buffer is None and self._loop and self._end is not None:
            self._input.close()
            self._input, self._skipped, self._offset = self._open(None), 0, None
            buffer = self._read_from_start(limit)
        self._describe()
        if buffer is None:
            return None
        if self._offset is None:
            assert self._end is not None
            self._offset, buffer.lost, buffer.restart = self._end - buffer.index, 0, False
        if self._offset:
            # A repeat follows the last pass in time too.
            time = buffer.time_at(buffer.index + self._offset)
            buffer = replace(buffer.shifted(self._offset), time=time)
        if len(buffer.samples) or self._end is not None:
            self._end = buffer.end
        return buffer if self._channel is None else _one_channel(buffer, self._channel)

    def _read_from_start(self, limit: int) -> Buffer | None:
        if self._skipped is None or not self._start:
            return self._input.read(limit)
        if self._start_position is None and is_moment(self._start):
            return self._read_from_moment(str(self._start), limit)
        if self._input.rate or not is_time(self._start):
            self._skipped += self._input.skip(self._left_to_skip())
        while (buffer := self._input.read(limit)) is not None:
            if (left := self._left_to_skip()) < len(buffer.samples):
                self._skipped = None
                return buffer.split(left)[1]
            self._skipped += len(buffer.samples)
        raise self._past_the_end(self._skipped)

    def _read_from_moment(self, moment: str, limit: int) -> Buffer | None:
        while (buffer := self._input.read(limit)) is not None:
            if buffer.time is None or not buffer.rate:
                raise no_calendar("--start", moment, buffer.rate)
            self._start_time = self._start_time or moment_from("--start", moment, buffer.time)
            left = max(0, round((self._start_time - buffer.time) * buffer.rate))
            if left < len(buffer.samples):
                self._skipped = None
                return buffer.split(left)[1]
            self._skipped = (self._skipped or 0) + len(buffer.samples)
        raise self._past_the_end(self._skipped or 0)

    def _left_to_skip(self) -> int:
        assert self._skipped is not None
        if (start := self._start_position) is None:
            start = self._input.position_of("--start", self._start)
        return max(start - self._skipped, 0)

    @property
    def skipped(self) -> int:
        """The samples before the start, as far as that is known ahead."""
        if self._start_position is not None or is_moment(self._start):
            return self._start_position or 0
        return to_samples("--start", self._start, self.rate)

    def checkpoint(self) -> dict[str, Any]:
        return {
            "input": self._input.checkpoint(),
            "skipped": self._skipped,
            "offset": self._offset,
            "end": self._end,
        }

    def close(self) -> None:
        self._input.close()


def _one_channel(buffer: Buffer, channel: int) -> Buffer:
    count = channels_of(buffer.samples)
    if not len(buffer.samples):
        return replace(buffer, samples=buffer.samples.reshape(0))
    if channel >= count:
        raise InputError(f"--channel {channel} is not among the stream's {count}, counted from 0")
    column = buffer.samples.reshape(-1, count)[:, channel]
    return replace(buffer, samples=np.ascontiguousarray(column))
