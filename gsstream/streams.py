"""What flows between blocks, and the reader and writer that files, pipes and sockets share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from gsstream.errors import InputError
from gsstream.quantities import Duration, to_samples
from gsstream.utc import is_moment, moment_from

SAMPLE_DTYPES = ("float32", "float64", "complex64", "complex128")
DEFAULT_BUFFER = 32_768
MAX_CHANNELS = 64
ALL_CHANNELS = "all"


def channels_of(samples: np.ndarray) -> int:
    """One channel has the shape (samples,), and several have (samples, channels)."""
    return 1 if samples.ndim == 1 else samples.shape[1]


@dataclass(frozen=True, eq=False)
class Capture:
    """What a recording says about a stretch of its samples, in SigMF's keys.

    The stretch begins at `index` in the stream and at sample `start` of the recording. `fields`
    hold there, as `core:frequency` and `core:datetime` do. `description` and `annotations` are
    those of the whole recording; the annotations are in order, and count its samples.
    """

    index: int = 0
    start: int = 0
    fields: Mapping[str, Any] = field(default_factory=dict)
    description: Mapping[str, Any] = field(default_factory=dict)
    annotations: tuple[Mapping[str, Any], ...] = ()


@dataclass(slots=True)
class Buffer:
    """Consecutive samples of one stream.

    `samples` is of one of `SAMPLE_DTYPES`, and may be read-only. Its shape is (samples,), or
    (samples, channels) in C order for several channels; indices and counts are of rows. `index` is
    the position of the first in the stream; `lost` are missing just before it. `restart` says
    that the sender began afresh here. Each change is `{"at": index, "params": {...}}`, and each
    tag is a GNU Radio stream tag as `(index, encoded content)`. `origin` tells how the samples
    were made (`model`, a table, and `seed`), where that is known. `stream` is the wire's id.
    `time` is the UTC time of the first sample in Unix seconds, where that is known.
    """

    samples: np.ndarray
    index: int = 0
    rate: float | None = None
    lost: int = 0
    restart: bool = False
    changes: tuple[dict[str, Any], ...] = ()
    tags: tuple[tuple[int, bytes], ...] = ()
    origin: Mapping[str, Any] = field(default_factory=dict)
    stream: str | int | bytes | None = None
    capture: Capture | None = None  # from a file that says more than its samples and rate
    time: float | None = None

    @property
    def end(self) -> int:
        return self.index + len(self.samples)

    def time_at(self, index: int) -> float | None:
        """The UTC time of the sample with this index, if the stream runs on to it at its rate."""
        if self.time is None or index == self.index:
            return self.time
        return self.time + (index - self.index) / self.rate if self.rate else None

    def shifted(self, offset: int) -> "Buffer":
        """The same content, `offset` samples later in the stream."""
        return replace(
            self,
            index=self.index + offset,
            changes=tuple({**change, "at": change["at"] + offset} for change in self.changes),
            tags=tuple((index + offset, content) for index, content in self.tags),
            capture=self.capture and replace(self.capture, index=self.capture.index + offset),
        )

    def pieces(self, size: int) -> Iterator["Buffer"]:
        """The same content in buffers of at most `size` samples."""
        rest = self
        while len(rest.samples) > size:
            head, rest = rest.split(size)
            yield head
        yield rest

    def split(self, count: int) -> tuple["Buffer", "Buffer"]:
        """The first `count` samples and the rest, each with its own changes and tags."""
        cut = self.index + count
        head = replace(
            self,
            samples=self.samples[:count],
            changes=tuple(change for change in self.changes if change["at"] < cut),
            tags=tuple(tag for tag in self.tags if tag[0] < cut),
        )
        rest = replace(
            self,
            samples=self.samples[count:],
            index=cut,
            time=self.time_at(cut),
            lost=0,
            restart=False,
            changes=tuple(change for change in self.changes if change["at"] >= cut),
            tags=tuple(tag for tag in self.tags if tag[0] >= cut),
        )
        return head, rest


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What a user may say about an input that does not describe itself."""

    format: str | None = None  # a SigMF datatype
    rate: float | None = None
    channel: str | None = None  # a number from 0, a column's or variable's name, or "all"
    iq: bool = False
    decimal: str | None = None  # "." or ","
    encoding: str | None = None
    channels: int | None = None  # how many are interleaved in raw samples; one without it
    time: str | None = None  # of the first sample, in ISO 8601


@dataclass(frozen=True, kw_only=True)
class WriteOptions:
    """How to store samples. Rate and sample type otherwise follow the first buffer."""

    format: str | None = None
    force: bool = False
    append: bool = False  # for logs: add to what is there
    rotate_bytes: int | None = None
    rotate_seconds: float | None = None


def no_calendar(name: str, moment: str, rate: float | None) -> InputError:
    lack = "does not say when it began; give --time" if rate else "has no sample rate; give --rate"
    return InputError(f"{name} is {moment}, but the input {lack}")


class InputLost(ConnectionError):
    """A device has gone. The block ends as at the end of its stream, and then fails."""


class Stream(ABC):
    paused = False  # at its end: whether the sender was stopped, and can resume from a checkpoint

    @abstractmethod
    def close(self) -> None:
        """Release the file or socket. A second call does nothing."""

    def checkpoint(self) -> dict[str, Any]:
        """Make what has passed durable, and return what the opener needs to resume from here."""
        return {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class Reader(Stream):
    """A source of buffers. Integer data arrives as floats with full scale ±1."""

    rate: float | None = None
    length: int | None = None  # samples in all, where known ahead
    channels: int | None = None  # in each buffer that it gives, where known ahead
    format: str | None = None  # the stored SigMF datatype, where there is one
    time: float | None = None  # UTC, of the first sample, where known ahead
    is_live = True  # of a pipe or socket: whether the clock tells when its samples were taken
    has_clock = False  # whether a device paces it, and loses samples if it is held up
    bad_messages: int = 0
    duplicates: int = 0  # samples that arrived a second time and were left out

    @abstractmethod
    def read(self, limit: int = DEFAULT_BUFFER) -> Buffer | None:
        """The next buffer, or None at the end. A socket's message may exceed `limit` samples."""

    @property
    def innermost(self) -> "Reader":
        """The reader of the file, socket or device itself, if this one only wraps it."""
        return self

    def skip(self, count: int) -> int:
        """Move on by at most `count` samples without reading them, and return how many that was.

        A reader that cannot seek returns 0, and its caller reads and discards instead.
        """
        return 0

    def seek(self, position: int) -> None:
        """Go to the sample that so many others come before. Only a reader of files can."""
        raise NotImplementedError

    def count_before(self, time: float) -> int:
        """How many samples come before a UTC time. Only a reader that has a `time` can tell."""
        raise NotImplementedError

    def position_of(self, name: str, start: Duration) -> int:
        """How many samples come before a duration has passed, or before a time of day or a date."""
        if not (isinstance(start, str) and is_moment(start)):
            return to_samples(name, start, self.rate)
        if self.time is None or not self.rate:
            raise no_calendar(name, start, self.rate)
        return self.count_before(moment_from(name, start, self.time))

    def __iter__(self) -> Iterator[Buffer]:
        while (buffer := self.read()) is not None:
            yield buffer


@dataclass(frozen=True)
class Feed:
    """What an output may need to know of its block's input."""

    reader: Reader  # the innermost
    is_live: bool  # whether samples come at another's pace
    has_clock: bool  # whether they come in real time
    check_rate: Callable[[float], None]  # raises InputError if the block cannot go on at that rate


class Writer(Stream):
    """A destination for buffers."""

    clipped: int = 0  # samples that the stored type could not hold

    @abstractmethod
    def write(self, buffer: Buffer) -> None:
        """Take the whole buffer, or raise."""

    def expect_input(self, feed: Feed) -> None:
        """Learn of the block's input, before the first buffer."""

    def counts(self) -> dict[str, int]:
        """Its further faults so far, by their keys in a block's status."""
        return {}

    @property
    def delay(self) -> float | None:
        """The seconds until the last sample that was written is heard, where that is known."""
        return None

    def finish(self, last: Buffer) -> None:
        """Tell a peer that the stream ends after `last`, and wait until it has everything."""
