"""An AudioMoth's triggered recording, in which one block of 512 bytes stands for each silence."""

import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from gsstream.formats.codecs.wav.riff import Chunks
from gsstream.formats.recording.binary import Extents
from gsstream.formats.recording.segments import Segment

logger = logging.getLogger(__name__)

_BLOCK = 512  # bytes, counted from the beginning of the file
_COUNT_BITS = 32  # Its first values are ±1 for the bits of a number of blocks, the lowest first.
_BUFFER = 1 << 15  # bytes; silence in the recorder's first and last buffer is stored as zeros
_SAMPLE = 2  # bytes
_READ_BLOCKS = 2048


def is_triggered(path: Path, chunks: Chunks) -> bool:
    notes = chunks.content.get(b"LIST", b"")
    by_comment = b"AudioMoth" in notes and re.search(rb"(?i)threshold|trigger", notes)
    return bool(by_comment or re.search(r"\d{6}T\.WAV$", path.name, re.IGNORECASE))


def without_silences(path: Path, file: IO[bytes], chunks: Chunks) -> tuple[Extents, list[Segment]]:
    """The samples that were recorded, and a gap for each silence."""
    position, end = chunks.first_data, chunks.first_data + chunks.data.size
    extents, segments, skipped = Extents(file), [Segment()], 0
    for offset, size, silent in _silences(file, position, end):
        extents.add(position, offset - position)
        position, start, lost = offset + size, extents.size // _SAMPLE, silent // _SAMPLE
        skipped += lost
        if len(segments) > 1 and segments[-1].start == start:
            lost += segments.pop().lost
        segments.append(Segment(start, start + skipped, lost))
    extents.add(position, end - position)
    if skipped:
        logger.warning(
            "%s is a triggered recording, so its silences are read as gaps: %d in all",
            *(path, len(segments) - 1),
        )
    return extents, segments


def _silences(file: IO[bytes], start: int, end: int) -> Iterator[tuple[int, int, int]]:
    """The offset and size of each stretch that holds no samples, and the bytes it stands for."""
    aligned = min(end, start + -start % _BLOCK)
    file.seek(start)
    if aligned > start and not any(file.read(aligned - start + _BLOCK)):
        yield start, aligned - start, aligned - start
    for offset in range(aligned, end, _READ_BLOCKS * _BLOCK):
        file.seek(offset)
        content = file.read(min(_READ_BLOCKS * _BLOCK, end - offset))
        values = np.frombuffer(content, "<i2", len(content) // _BLOCK * _BLOCK // _SAMPLE)
        blocks = values.reshape(-1, _BLOCK // _SAMPLE)
        for number in np.flatnonzero(~blocks[:, _COUNT_BITS:].any(axis=1)).tolist():
            bits, at = blocks[number, :_COUNT_BITS], offset + number * _BLOCK
            if np.all(np.abs(bits) == 1) and bits.max() > 0:
                yield (
                    at,
                    _BLOCK,
                    _BLOCK * sum(1 << bit for bit in np.flatnonzero(bits > 0).tolist()),
                )
            elif not bits.any() and (at < _BUFFER or end - at <= _BUFFER):
                yield at, _BLOCK, _BLOCK
