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
from gsstream.formats.recording.reading import Samples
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

    def read(self, start: int, size: int) -> bytes:
        pieces, end = [], min(start + size, self.size)
        while start < end:
            number = bisect.bisect_right(self._ends, start)
            skip = start - (self._ends[number - 1] if number else 0)
            self._file.seek(self._offsets[number] + skip)
            pieces.append(self._file.read(min(end, self._ends[number]) - start))
            if not pieces[-1]:
                break
            start += len(pieces[-1])
        return b"".join(pieces)


class Frames(Samples):
    """Interleaved channels of one datatype."""

    def __init__(
        self, path: Path, extents: Extents, datatype: Datatype, channels: int, options: ReadOptions
    ) -> None:
        self._extents, self._datatype, self._channels = extents, datatype, channels
        self._chosen = choose_channels(path, channels, options, is_complex=datatype.is_complex)
        self._frame = channels * self._stored_size()
        self.format = self._chosen.format(datatype)
        self.channels = self._chosen.channels
        self.length, spare = divmod(extents.size, self._frame)
        if spare:
            logger.warning(
                "%s ends in a partial sample (%d of %d bytes), which is left out; "
                "it is cut short, or its format is not %s",
                *(path, spare, self._frame, self.format),
            )

    def read(self, start: int, count: int) -> np.ndarray:
        size = min(count, MAX_READ_BYTES // self._frame) * self._frame
        content = self._extents.read(start * self._frame, size)
        whole = memoryview(content)[: len(content) - len(content) % self._frame]
        return self._chosen.take(self._decode(whole).reshape(-1, self._channels))

    def _stored_size(self) -> int:
        return self._datatype.itemsize

    def _decode(self, content: memoryview) -> np.ndarray:
        return self._datatype.decode(content)


def read_raw(path: Path, file: IO[bytes], datatype: Datatype, options: ReadOptions) -> Samples:
    extents = Extents(file)
    extents.add(0, file.seek(0, 2))
    datatype, channels = datatype.as_complex() if options.iq else datatype, options.channels or 1
    if options.channel is None:  # whoever says how many there are means them all, as on a pipe
        options = replace(options, channel=ALL_CHANNELS)
    return Frames(path, extents, datatype, channels, options)
