"""The chunks of a WAV file, also where its writer was killed, streamed or repeated them."""

import io
import logging
import re
import struct
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

from gsstream.errors import InputError
from gsstream.formats.recording.binary import Extents

logger = logging.getLogger(__name__)

_MAGIC = (b"RIFF", b"RIFX", b"RF64", b"BW64")
UNKNOWN_SIZE = 0xFFFFFFFF
# What ffmpeg, sox, arecord and others state when they write to a pipe.
_PLACEHOLDERS = (range(0x7FFF0000, 0x80000001), range(0xFFFFFF00, 0x100000000))
_WANTED = (b"fmt ", b"ds64", b"LIST", b"kiwi", b"auxi", b"rcvr", b"harp", b"bext", b"guan")
_MAX_KEPT_BYTES = 1 << 22  # of a wanted chunk; a HARP recorder's table is the longest
_MAX_OTHER_CHUNKS = 10_000  # in a row without samples; it bounds the time on a damaged file
_CHUNK_NAME = re.compile(rb"\w[ -~]{3}")


@dataclass
class Chunks:
    order: str  # as struct writes it
    data: Extents
    content: dict[bytes, bytes] = field(default_factory=dict)  # the first of each wanted chunk
    first_data: int = 0  # where the first samples lie


def is_wav(head: bytes) -> bool:
    return head.startswith(_MAGIC)


def streamed_data(head: bytes) -> int | None:
    """Where the samples begin, if these first bytes state no length, as on a live pipe."""
    position = 12
    while head.startswith(b"RIFF") and (header := _chunk_header(io.BytesIO(head), position, "<")):
        name, size = header
        if name == b"data":
            return position + 8 if _is_placeholder(size) else None
        position += 8 + size + size % 2
    return None


def _is_placeholder(size: int) -> bool:
    return size == 0 or any(size in placeholders for placeholders in _PLACEHOLDERS)


def read_chunks(path: Path, file: IO[bytes]) -> Chunks:
    end = file.seek(0, 2)
    file.seek(0)
    start = file.read(12)
    if start[:4] not in _MAGIC or start[8:] != b"WAVE":
        raise InputError("it does not begin as a WAV file does")
    chunks = Chunks(">" if start[:4] == b"RIFX" else "<", Extents(file))
    position, others, joined = 12, 0, 0
    while header := _chunk_header(file, position, chunks.order):
        name, size = header
        body = position + 8
        if name == start[:4] and file.read(8)[:4] == b"WAVE":  # another file, joined to this one
            position, joined = body + 4, position
            chunks.content.pop(b"ds64", None)
            continue
        file.seek(body)
        if joined and name == b"fmt " and file.read(16) != chunks.content.get(name, b"")[:16]:
            logger.warning(
                "%s is followed by %d bytes of a WAV file of another rate or type, left out here",
                *(path, end - joined),
            )
            position = end
            break
        if name == b"data":
            size = _data_size(path, file, chunks, body, size, end)
            chunks.data.add(body, size)
            chunks.first_data, others = chunks.first_data or body, 0
        elif body + size > end:
            break
        elif name in _WANTED and name not in chunks.content:
            chunks.content[name] = file.read(min(size, _MAX_KEPT_BYTES))
        if (others := others + 1) > _MAX_OTHER_CHUNKS:
            raise InputError(f"it has over {_MAX_OTHER_CHUNKS} chunks in a row without samples")
        position = body + size
        file.seek(position)
        # An odd chunk is padded, but some writers forget.
        if size % 2 and (file.read(1) == b"\0" or not _fits(file, position, chunks.order, end)):
            position += 1
    if b"fmt " not in chunks.content or not chunks.first_data:
        raise InputError(f"it has no {'fmt' if chunks.first_data else 'data'} chunk; it is damaged")
    if position < end:
        logger.warning(
            "%s has %d bytes after its last whole chunk, which are left out", path, end - position
        )
    return chunks


def _chunk_header(file: IO[bytes], position: int, order: str) -> tuple[bytes, int] | None:
    file.seek(position)
    header = file.read(8)
    if len(header) < 8 or not _CHUNK_NAME.match(header):
        return None
    return struct.unpack(f"{order}4sI", header)


def _fits(file: IO[bytes], position: int, order: str, end: int) -> bool:
    """Whether a whole chunk, or another WAV file, begins at `position`."""
    header = _chunk_header(file, position, order)
    return header is not None and (header[0] in _MAGIC or position + 8 + header[1] <= end)


def _data_size(
    path: Path, file: IO[bytes], chunks: Chunks, body: int, stated: int, end: int
) -> int:
    available = end - body
    sizes = chunks.content.get(b"ds64", b"")
    if stated == UNKNOWN_SIZE and len(sizes) >= 16:
        stated = int.from_bytes(sizes[8:16], "little")
    if stated == available or _fits(file, min(body + stated + stated % 2, end), chunks.order, end):
        return stated
    if _is_placeholder(stated):
        return available
    if stated > available:
        logger.warning("%s is cut short: %d bytes of samples are missing", path, stated - available)
        return available
    overflowed = (available - stated) % (1 << 32) == 0
    return available if overflowed else stated
