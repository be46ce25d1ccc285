"""Samples that lie in a file as frames of equal size: raw, SigMF and most WAV."""

import bisect
import logging
from array import array
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np

from gsstream.formats.datatypes import Datatype
from gsstream.formats.recording.channels import choose_channels
from gsstream.formats.recording.reading import ENDLESS, Samples
from gsstream.streams import ALL_CHANNELS, ReadOptions

logger = logging.getLogger(__name__)

MAX_READ_BYTES = 1 << 26  # It bounds the memory of one read, however many channels the file has.


class Extents:
    """Stretches of a file, read as if they were joined."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._offsets, self._ends = array("q"), array("q")
        self.size = 0

    def add(self, offset: int, size: int) -> None:
        if size > 0:
            self.size += size
            self._offsets.append(offset)
            self._ends.append(self.size)

    def read(self, start: int, size: int, unit: int = 1) -> bytes:
        """At most `size` bytes from `start`, in whole units."""
        pieces, end = [], min(start + size, self.size)
        while start < end:
            number = bisect.bisect_right(self._ends, start)
            skip = start - (self._ends[number - 1] if number else 0)
            self._file.seek(self._offsets[number] + skip)
            pieces.append(self._file.read(min(end, self._ends[number]) - start))
            if not pieces[-1]:
                break
            start += len(pieces[-1])
        content = b"".join(pieces)
        return content[: len(content) - len(content) % unit]


class Frames(Samples):
    """Interleaved channels of one datatype."""

    gain: float = 1  # for integers whose full scale is not that of their type

    def __init__(
        self, path: Path, extents: Extents, datatype: Datatype, channels: int, options: ReadOptions
    ) -> None:
        self._extents, self._datatype, self._channels = extents, datatype, channels
        self._chosen = choose_channels(path, channels, options, is_complex=datatype.is_complex)
        self.frame = channels * self._stored_size()  # bytes in one sample of every channel
        self.format = self._chosen.format(datatype)
        self.channels = self._chosen.channels
        self.length, spare = divmod(extents.size, self.frame)
        self.is_endless = extents.size == ENDLESS
        if spare and not self.is_endless:
            logger.warning(
                "%s ends in a partial sample (%d of %d bytes), which is left out; "
                "it is cut short, or its format is not %s",
                *(path, spare, self.frame, self.format),
            )

    def read(self, start: int, count: int) -> np.ndarray:
        size = min(count, MAX_READ_BYTES // self.frame) * self.frame
        content = memoryview(self._extents.read(start * self.frame, size, self.frame))
        samples = self._chosen.take(self._decode(content).reshape(-1, self._channels))
        return samples if self.gain == 1 else samples * self.gain

    def scale(self, gain: float) -> None:
        """Multiply the samples, whose steps and limits are then no longer those of their type."""
        if gain != 1:
            self.gain, self.format = gain, None

    @property
    def first_channel(self) -> int:
        return self._chosen.stored[0]

    def _stored_size(self) -> int:
        return self._datatype.itemsize

    def _decode(self, content: memoryview) -> np.ndarray:
        return self._datatype.decode(content)


def bare_frames(path: Path, extents: Extents, datatype: Datatype, options: ReadOptions) -> Frames:
    """Samples that say nothing of their channels, so that the options do."""
    datatype, channels = datatype.as_complex() if options.iq else datatype, options.channels or 1
    if options.channel is None:  # whoever says how many there are means them all, as on a pipe
        options = replace(options, channel=ALL_CHANNELS)
    return Frames(path, extents, datatype, channels, options)
