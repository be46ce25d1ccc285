"""A part of a recording, read at any position in flat memory, and joined into a loop."""

import logging
import os
import re
import threading
import time
import weakref
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gsstream.errors import InputError
from gsstream.formats.files import open_file_reader
from gsstream.formats.folders.listing import is_many, members
from gsstream.formats.storage.overwriting import files_read
from gsstream.quantities import Duration, to_samples
from gsstream.streams import ReadOptions

log = logging.getLogger(__name__)

FEWEST_SAMPLES = 256
# Excerpts often fade in and out, or begin with a filter's transient, so their ends are left out.
EDGE = 256
# The two ends overlap by this much: slow enough to be heard as no click, and short beside a loop.
CROSSFADE = 2048
# Values held at a time. A shorter loop is read only once.
_CHUNK = 1 << 18
_QUICK_CHECK = 0.005  # CPU seconds; a check that takes less is made at every read
_READ_OPTION = re.compile(r"(?<= )--(format|channel|iq|rate)\b")


@dataclass(frozen=True)
class Excerpt:
    """Which samples of which file. `start` and `length` are samples of the file, or times."""

    path: str
    options: ReadOptions
    start: Duration = 0
    length: Duration | None = None


class Version(NamedTuple):
    """Tells the file that was measured from one that takes its place."""

    status: int
    length: int
    checksum: int  # of a few samples at the beginning, the middle and the end


def status_of(path: str) -> int:
    """A number that changes when a recording's files do; 0 if there are none."""
    target = Path(path)
    try:
        files = members(target) if is_many(target) else filter(os.path.exists, files_read(target))
        return sum(hash((s.st_ino, s.st_size, s.st_mtime_ns)) for s in map(os.stat, files))
    except OSError:
        return 0


class ExcerptReader:
    """An open excerpt, which threads may share. It keeps the file that it opened.

    With `version`, it is as long as that was, and must hold the same samples.
    """

    def __init__(self, excerpt: Excerpt, version: Version | None = None) -> None:
        self._excerpt, self._lock = excerpt, threading.RLock()
        self._status = status_of(excerpt.path)
        try:
            self._reader = reader = open_file_reader(excerpt.path, excerpt.options)
        except InputError as error:
            # The options that the reader names would go to the signal, not to the noise.
            raise InputError(_READ_OPTION.sub(r"file_\1", str(error))) from None
        self.close = weakref.finalize(self, reader.close)  # An engine is never closed.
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
        self.length = min(self.length, version.length) if version else self.length
        self.edge, self.fade = min(EDGE, self.length // 32), min(CROSSFADE, self.length // 8)
        self.period = self.length - 2 * self.edge - self.fade  # of its loop
        self.version = version or Version(self._status, self.length, self._checksum())
        if version and self._status != version.status and self._checksum() != version.checksum:
            raise InputError(f"{excerpt.path} has changed since it was measured; load it again")
        self._next_check = 0.0
        self._has_warned = False

    def read(self, start: int, count: int, warns: bool = True) -> np.ndarray:
        """`count` samples from `start`, with a column a channel. Missing ones are NaN."""
        with self._lock:
            samples = self._read(start, count)
            self._check_unchanged()
        if not (finite := np.isfinite(samples)).all():
            samples[~finite] = np.nan
            if warns and not self._has_warned:
                self._has_warned = True
                log.warning("%s: samples that are not finite play as silence", self._excerpt.path)
        return samples

    def _read(self, start: int, count: int) -> np.ndarray:
        self._reader.seek(self._first + start)
        pieces, left = [], count
        while left:
            if (buffer := self._reader.read(left)) is None:
                raise InputError(f"{self._excerpt.path} has become shorter while it was playing")
            pieces.append(buffer.samples)
            left -= len(buffer.samples)
        return np.concatenate(pieces).reshape(count, -1)

    def _checksum(self) -> int:
        last = self.length - FEWEST_SAMPLES
        probes = [self._read(start, FEWEST_SAMPLES) for start in (0, last // 2, last)]
        return zlib.crc32(np.concatenate(probes).tobytes())

    def _check_unchanged(self) -> None:
        path, began = self._excerpt.path, time.monotonic()
        if began < self._next_check:
            return
        spent = time.thread_time()
        status = status_of(path)
        # Listing a large folder takes long, and so is done seldom.
        self._next_check = began + 100 * (time.thread_time() - spent - _QUICK_CHECK)
        if status == self._status:
            return
        if self._checksum() != self.version.checksum:
            raise InputError(f"{path} was overwritten while it was playing")
        if self._status == self.version.status:
            log.warning("%s has changed; the samples that it had at first play on", path)
        self._status = status


_playing: weakref.WeakValueDictionary[Any, ExcerptReader] = weakref.WeakValueDictionary()


def shared_reader(excerpt: Excerpt, version: Version) -> ExcerptReader:
    """One reader for all that play an excerpt, since opening a table means parsing it."""
    key = os.getpid(), excerpt, version  # A forked process would share the file's position.
    if (reader := _playing.get(key)) is None:
        reader = _playing[key] = ExcerptReader(excerpt, version)
    return reader


class Loop:
    """An excerpt, less `offset`, whose end fades into its beginning at constant power."""

    def __init__(
        self, reader: ExcerptReader, offset: np.ndarray, channels: int, warns: bool
    ) -> None:
        self._reader, self._offset, self._channels, self._warns = reader, offset, channels, warns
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
        samples = self._reader.read(self._reader.edge + start, count, self._warns)
        samples = (samples - self._offset)[:, : self._channels]
        samples[np.isnan(samples)] = 0
        return np.ascontiguousarray(samples)
