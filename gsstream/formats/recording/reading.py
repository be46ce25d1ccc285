"""The reader behind every recording format: buffers, gaps and resuming."""

import bisect
import contextlib
import logging
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from operator import attrgetter, itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from gsstream.errors import InputError
from gsstream.formats.datatypes import Datatype
from gsstream.formats.storage.growing import STATE_VERSION, cannot_resume, check_state
from gsstream.quantities import as_count
from gsstream.streams import DEFAULT_BUFFER, Buffer, Capture, Reader, ReadOptions
from gsstream.utc import as_utc, is_calendar_time, read_utc, utc_text
from gsstream.validation import positive_number

logger = logging.getLogger(__name__)

ENDLESS = 1 << 62  # bytes in a pipe whose end is not known ahead
FREQUENCY, DATETIME = "core:frequency", "core:datetime"
_FINGERPRINT_SAMPLES = 256  # enough to tell recordings apart, and cheap to copy at every read


@dataclass(frozen=True)
class Segment:
    """Samples without a break, from stored sample `start`, which has `index` in the stream."""

    start: int = 0
    index: int = 0
    lost: int = 0
    restart: bool = False
    origin: Mapping[str, Any] = field(default_factory=dict)
    fields: Mapping[str, Any] = field(default_factory=dict)  # those of a SigMF capture

    @property
    def frequency(self) -> float | None:
        """The centre frequency in hertz, if it is stated."""
        frequency: Any = self.fields.get(FREQUENCY)
        return frequency if type(frequency) in (int, float) and abs(frequency) < 1e30 else None

    @cached_property
    def time(self) -> Fraction | None:
        """The Unix time of its first sample, if it is stated."""
        time = read_utc(self.fields.get(DATETIME))
        return time if time is not None and is_calendar_time(time) else None

    def at_time(self, time: Fraction | None) -> "Segment":
        """The same, with this time or none."""
        fields = {key: value for key, value in self.fields.items() if key != DATETIME}
        dated = time is not None and is_calendar_time(time)
        return replace(self, fields=fields | ({DATETIME: utc_text(time)} if time and dated else {}))


def dated(segments: Sequence[Segment], rate: float | None, first: Fraction | None) -> list[Segment]:
    """The segments, each with its time where those before it imply one.

    `first` is the time of the first sample by the user's word. The file's own times move with it.
    """
    result: list[Segment] = []
    shift: Fraction | None = None if first else Fraction(0)
    for segment in segments:
        due = None if result else first
        if result and rate and (last := result[-1]).time and (first or not segment.restart):
            passed = segment.start - last.start if segment.restart else segment.index - last.index
            due = last.time + passed / Fraction(rate)
        if segment.time and due and shift is None:
            shift = due - segment.time
        if segment.time:
            due = segment.time + shift if shift else None
        result.append(segment.at_time(due) if due else segment)
    return result


class Samples(ABC):
    """The samples of an open file, and what the file says about them."""

    length: int
    is_endless = False  # It then ends where a read gives nothing.
    channels: int = 1
    rate: float | None = None
    format: str | None = None
    segments: Sequence[Segment] = (Segment(),)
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
        self._segments = dated(samples.segments, self.rate, first)
        self._resources = resources.pop_all()
        self.length = None if samples.is_endless else samples.length
        self.format, self.channels = samples.format, samples.channels
        self._last_gap_given = False
        self._frequency: float | None = None  # of the first samples read that state one
        self._retuning_reported = False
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
            self._report_retuning(segment)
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
            time=self._time(segment, start),
        )

    def skip(self, count: int) -> int:
        left = 0 if self.length is None else self.length - self._position
        count = min(as_count("count", count), left)
        if count:
            self._position += count
            self._recent = np.empty(0)
        return count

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
        position = state["position"]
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

    def _time(self, segment: Segment, position: int) -> float | None:
        if segment.time is None or not (self.rate or position == segment.start):
            return None
        return float(segment.time) + (position - segment.start) / (self.rate or 1)

    def _capture(self, segment: Segment) -> Capture | None:
        said = segment.fields, self._samples.description, self._samples.annotations
        return Capture(segment.index, segment.start, *said) if any(said) else None

    def _report_retuning(self, segment: Segment) -> None:
        if self._frequency is None:
            self._frequency = segment.frequency
        elif segment.frequency not in (None, self._frequency) and not self._retuning_reported:
            self._retuning_reported = True
            logger.warning(
                "%s is retuned from %.10g Hz to %.10g Hz at sample %d, so whatever is measured "
                "across it mixes two frequencies; --start and -n choose one capture",
                *(self._path, self._frequency, segment.frequency, segment.start),
            )

    def _changes(self, start: int, end: int) -> tuple[dict[str, Any], ...]:
        changes = self._samples.changes
        first, last = (bisect.bisect_left(changes, at, key=itemgetter(0)) for at in (start, end))
        return tuple(change for _, change in changes[first:last])
