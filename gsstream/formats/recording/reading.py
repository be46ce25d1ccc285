"""The reader behind every recording format: buffers, gaps and resuming."""

import bisect
import contextlib
import logging
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from operator import attrgetter, itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from gsstream.errors import InputError
from gsstream.formats.datatypes import Datatype
from gsstream.formats.recording.dating import Calendar, Outline, dated, resolution_of
from gsstream.formats.recording.names import time_in_name
from gsstream.formats.recording.segments import Segment, frequency_in
from gsstream.formats.storage.growing import STATE_VERSION, cannot_resume, check_state
from gsstream.quantities import as_count
from gsstream.streams import DEFAULT_BUFFER, Buffer, Capture, Reader, ReadOptions
from gsstream.utc import as_utc
from gsstream.validation import positive_number

logger = logging.getLogger(__name__)

ENDLESS = 1 << 62  # bytes in a pipe whose end is not known ahead
_FINGERPRINT_SAMPLES = 256  # enough to tell recordings apart, and cheap to copy at every read


class Samples(ABC):
    """The samples of an open file, and what the file says about them."""

    length: int
    is_endless = False  # It then ends where a read gives nothing.
    channels: int = 1
    rate: float | None = None
    format: str | None = None
    segments: Sequence[Segment] = (Segment(),)
    has_exact_times = False  # They are counted in samples, and not read from a clock.
    changes: Sequence[tuple[int, dict[str, Any]]] = ()  # by stored sample, in order
    description: Mapping[str, Any] = {}  # these two as in a `Capture`
    annotations: tuple[Mapping[str, Any], ...] = ()

    @abstractmethod
    def read(self, start: int, count: int) -> np.ndarray:
        """From stored sample `start`, at least one sample and at most `count`."""


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Report a fault in reading as one line that begins with the file's name."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(
            f"cannot read {error.filename or path}: {error.strerror or error}"
        ) from None


@contextlib.contextmanager
def parsing(what: str) -> Iterator[None]:
    """Around another library's parser, which may raise anything when a file is damaged."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"not a readable {what} ({reason})") from None


class Retuning:
    """Warns once when the samples that are read go from one centre frequency to another."""

    def __init__(self, path: Path) -> None:
        self._path, self._reported = path, False
        self._first: float | None = None

    def check(self, fields: Mapping[str, Any], position: int) -> None:
        frequency = frequency_in(fields)
        if self._first is None:
            self._first = frequency
        elif frequency not in (None, self._first) and not self._reported:
            self._reported = True
            logger.warning(
                "%s is retuned from %.10g Hz to %.10g Hz at sample %d, so whatever is measured "
                "across it mixes two frequencies; --start and -n choose one capture",
                *(self._path, self._first, frequency, position),
            )


class FileReader(Reader):
    """Cuts stored samples into buffers, none of which spans a gap."""

    def __init__(
        self, path: Path, samples: Samples, resources: contextlib.ExitStack, options: ReadOptions
    ) -> None:
        """It takes over `resources`, unless it raises."""
        self._path, self._samples = path, samples
        stated = options.rate
        self.rate = samples.rate if stated is None else positive_number("--rate", stated)
        first = None if options.time is None else as_utc("--time", options.time)
        if first is None and not any(segment.time for segment in samples.segments):
            first = time_in_name(path)
        self._segments = dated(samples.segments, self.rate, first)
        self._calendar = Calendar(self._segments, self.rate, samples.length)
        self.time = self._calendar.time_of(0)
        self._resources = resources.pop_all()
        self.length = None if samples.is_endless else samples.length
        self.format, self.channels = samples.format, samples.channels
        self._last_gap_given = False
        self._retuning = Retuning(path)
        self._position = 0
        self._recent = np.empty(0)  # the last samples read, which identify the file on a resume

    def read(self, limit: int = DEFAULT_BUFFER) -> Buffer | None:
        limit = as_count("limit", limit)
        start, segments = self._position, self._segments
        following = bisect.bisect_right(segments, start, key=attrgetter("start"))
        segment = segments[following - 1]
        end = min(start + max(1, limit), self._samples.length)
        if following < len(segments):
            end = min(end, segments[following].start)
        if end > start:
            samples = self._fetch(start, end - start)
            if not len(samples):
                return None
            self._position += len(samples)
            self._recent = samples[-_FINGERPRINT_SAMPLES:].copy()
            self._retuning.check(segment.fields, segment.start)
        elif segment.start == start and segment.lost and not self._last_gap_given:
            self._last_gap_given = True
            shape = (0,) if self.channels == 1 else (0, self._samples.channels)
            samples = np.empty(shape, Datatype.parse(self.format or "rf64").dtype)
        else:
            return None
        return Buffer(
            samples,
            segment.index + start - segment.start,
            self.rate,
            lost=segment.lost if start == segment.start else 0,
            restart=segment.restart and start == segment.start,
            changes=self._changes(start, self._position),
            origin=segment.origin,
            capture=self._capture(segment),
            time=self._calendar.time_of(start),
        )

    def skip(self, count: int) -> int:
        left = 0 if self.length is None else self.length - self._position
        count = min(as_count("count", count), left)
        if count:
            self._position += count
            self._recent = np.empty(0)
        return count

    def seek(self, position: int) -> None:
        self._position, self._recent = min(position, self._samples.length), np.empty(0)

    def count_before(self, time: float) -> int:
        return self._calendar.count_before(time)

    def outline(self) -> Outline:
        length, first = self._samples.length, self._segments[0]
        last = next((s for s in reversed(self._segments) if s.start < length), first)
        end, seconds = last.index + length - last.start, None
        if self.rate and first.time and last.time and last.time >= first.time:
            seconds = float(last.time - first.time) + (length - last.start) / self.rate
        elif self.rate:
            seconds = max(length, end - first.index) / self.rate
        resolution = 0 if self._samples.has_exact_times else resolution_of(first.time)
        return Outline(length, first.index, end, first.time, seconds, resolution)

    def checkpoint(self) -> dict[str, Any]:
        return {
            "version": STATE_VERSION,
            "position": self._position,
            "recent": len(self._recent),
            "fingerprint": zlib.crc32(self._recent.tobytes()),
            "last_gap_given": self._last_gap_given,
        }

    def resume(self, state: Mapping[str, Any]) -> None:
        check_state(self._path, state)
        if (position := state.get("position")) is None:
            raise cannot_resume(self._path, "the checkpoint is of several files")
        if position > self._samples.length:
            raise cannot_resume(self._path, f"it ends before the checkpoint's sample {position}")
        start, pieces = position - state["recent"], []
        while start < position:
            pieces.append(self._fetch(start, position - start))
            start += len(pieces[-1])
        self._recent = np.concatenate(pieces) if pieces else np.empty(0)
        if zlib.crc32(self._recent.tobytes()) != state["fingerprint"]:
            raise cannot_resume(self._path, "it does not hold the samples of the checkpoint")
        self._position, self._last_gap_given = position, state.get("last_gap_given", False)

    def close(self) -> None:
        self._resources.close()

    def _fetch(self, start: int, count: int) -> np.ndarray:
        with naming(self._path):
            samples = self._samples.read(start, count)
            if not len(samples) and not self._samples.is_endless:
                raise InputError(f"it ends at sample {start} of {self.length}; it is cut short")
        return samples

    def _capture(self, segment: Segment) -> Capture | None:
        said = segment.fields, self._samples.description, self._samples.annotations
        return Capture(segment.index, segment.start, *said) if any(said) else None

    def _changes(self, start: int, end: int) -> tuple[dict[str, Any], ...]:
        changes = self._samples.changes
        first, last = (bisect.bisect_left(changes, at, key=itemgetter(0)) for at in (start, end))
        return tuple(change for _, change in changes[first:last])
