"""A part of a recording, read at any position in flat memory, and joined into a loop."""

import logging
import re
import weakref
from dataclasses import dataclass

import numpy as np

from gsstream.errors import InputError
from gsstream.formats.files import open_file_reader
from gsstream.quantities import Duration, to_samples
from gsstream.streams import DEFAULT_BUFFER, Reader, ReadOptions

log = logging.getLogger(__name__)

FEWEST_SAMPLES = 256
# Excerpts often fade in and out, or begin with a filter's transient, so their ends are left out.
EDGE = 256
# The two ends overlap by this much: slow enough to be heard as no click, and short beside a loop.
CROSSFADE = 2048
# Values held at a time. A shorter loop is read only once.
_CHUNK = 1 << 18
_READ_OPTION = re.compile(r"(?<= )--(format|channel|iq|rate)\b")


@dataclass(frozen=True)
class Excerpt:
    """Which samples of which file. `start` and `length` are samples of the file, or times."""

    path: str
    options: ReadOptions
    start: Duration = 0
    length: Duration | None = None


class ExcerptReader:
    """An open excerpt. It reads forwards, and opens the file again to go back."""

    def __init__(self, excerpt: Excerpt, warns: bool = True) -> None:
        self._excerpt, self._warns = excerpt, warns
        reader = self._open()
        self.rate, stored = reader.rate, reader.length or 0
        self._first = to_samples("file_start", excerpt.start, self.rate)
        self.length = stored - self._first
        if excerpt.length is not None:
            self.length = min(self.length, to_samples("file_length", excerpt.length, self.rate))
        if self.length < FEWEST_SAMPLES:
            raise InputError(
                f"{excerpt.path}: a loop needs at least {FEWEST_SAMPLES} samples, and there are "
                f"{max(self.length, 0)} to play of the file's {stored:,}"
            )
        self.edge, self.fade = min(EDGE, self.length // 32), min(CROSSFADE, self.length // 8)
        self.period = self.length - 2 * self.edge - self.fade  # of its loop

    def _open(self) -> Reader:
        try:
            self._reader = open_file_reader(self._excerpt.path, self._excerpt.options)
        except InputError as error:
            # The options that the reader names would go to the signal, not to the noise.
            raise InputError(_READ_OPTION.sub(r"file_\1", str(error))) from None
        self._position = 0
        self.close = weakref.finalize(self, self._reader.close)  # An engine is never closed.
        return self._reader

    def read(self, start: int, count: int) -> np.ndarray:
        """`count` samples from `start`, with a column a channel. Missing ones are NaN."""
        start += self._first
        if start < self._position:
            self.close()
            self._open()
        self._position += self._reader.skip(start - self._position)
        while self._position < start:
            self._next(min(start - self._position, DEFAULT_BUFFER))
        pieces = []
        while self._position < start + count:
            pieces.append(self._next(start + count - self._position))
        samples = np.concatenate(pieces).reshape(count, -1)
        if not (finite := np.isfinite(samples)).all():
            samples[~finite] = np.nan
            if self._warns:
                self._warns = False
                log.warning("%s: samples that are not finite play as silence", self._excerpt.path)
        return samples

    def _next(self, limit: int) -> np.ndarray:
        if (buffer := self._reader.read(limit)) is None:
            raise InputError(f"{self._excerpt.path} has become shorter while it was playing")
        self._position += len(buffer.samples)
        return buffer.samples


class Loop:
    """An excerpt, less `offset`, whose end fades into its beginning at constant power."""

    def __init__(self, excerpt: Excerpt, offset: np.ndarray, channels: int, warns: bool) -> None:
        self._reader, self._offset, self._channels = ExcerptReader(excerpt, warns), offset, channels
        fade, self.period = self._reader.fade, self._reader.period
        angles = (np.arange(fade)[:, None] + 0.5) * (np.pi / 2 / fade)
        beginning, end = self._read(0, fade), self._read(self.period, fade)
        self._joint = np.sin(angles) * beginning + np.cos(angles) * end
        self._rows = max(_CHUNK // len(offset), CROSSFADE)
        self._chunk_start, self._chunk = -1, self._joint

    def from_position(self, position: int) -> np.ndarray:
        """At least one sample from `position` on, which wraps, as float64 or complex128."""
        position %= self.period
        start = position - position % self._rows
        if start != self._chunk_start:
            chunk = self._read(start, min(self._rows, self.period - start))
            if not start:
                chunk[: len(self._joint)] = self._joint
            self._chunk_start, self._chunk = start, chunk
        return self._chunk[position - start :]

    def _read(self, start: int, count: int) -> np.ndarray:
        samples = self._reader.read(self._reader.edge + start, count)
        samples = (samples - self._offset)[:, : self._channels]
        samples[np.isnan(samples)] = 0
        return np.ascontiguousarray(samples)
