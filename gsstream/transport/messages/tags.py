"""GNU Radio's `pass_tags` header. Tags stay encoded: only their length and index matter here."""

import struct
from collections.abc import Sequence

from gsstream.transport.messages.packing import BadMessage

Tag = tuple[int, bytes]

MAX_TAG_VALUES = 1 << 18  # PMTs in one message; it bounds the time spent parsing them

_HEADER = struct.Struct("<HBQQ")
_MAGIC, _VERSION = 0x5FF0, 1
_START = struct.pack("<HB", _MAGIC, _VERSION)
_PMTS_PER_TAG = 3  # key, value, source

# Type codes of GNU Radio's serialised polymorphic types (PMTs). Those of a fixed size in bytes are
# true, false, null, int32, double, complex, uint64 and int64.
_FIXED_SIZES = {0x00: 0, 0x01: 0, 0x06: 0, 0x03: 4, 0x04: 8, 0x05: 16, 0x0B: 8, 0x0D: 8}
_SYMBOL, _UNIFORM_VECTOR = 0x02, 0x0A
_PAIRS, _SEQUENCES = (0x07, 0x09), (0x08, 0x0C)  # pair and dict; vector and tuple
_UNIFORM_ITEM_SIZES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)  # u8, s8, ... s64, f32, f64, c32, c64


def has_header(frame: memoryview) -> bool:
    """Whether a frame begins as a tag header does. Samples may do so by chance."""
    return frame[: len(_START)] == _START


def pack_header(index: int, tags: Sequence[Tag]) -> bytes:
    """The header for samples that begin at `index`."""
    parts = (struct.pack("<Q", at) + content for at, content in tags)
    return _HEADER.pack(_MAGIC, _VERSION, index, len(tags)) + b"".join(parts)


def unpack_header(frame: memoryview) -> tuple[int, tuple[Tag, ...], memoryview]:
    """The first item's index, the tags, and the rest of the frame."""
    if not has_header(frame):
        raise BadMessage("no tag header, though pass_tags is set here; set it alike on both sides")
    cursor = _Cursor(frame)
    _, _, index, count = _HEADER.unpack(cursor.take(_HEADER.size))
    tags = []
    for _ in range(count):
        at = int.from_bytes(cursor.take(8), "little")
        start = cursor.position
        cursor.skip_values(_PMTS_PER_TAG)
        tags.append((at, bytes(frame[start : cursor.position])))
    return index, tuple(tags), frame[cursor.position :]


def check_content(content: bytes) -> None:
    """Refuse a tag that would not be exactly three PMTs when sent on to GNU Radio."""
    cursor = _Cursor(memoryview(content))
    cursor.skip_values(_PMTS_PER_TAG)
    if cursor.position != len(content):
        raise BadMessage("broken tags: bytes are left over")


class _Cursor:
    def __init__(self, frame: memoryview) -> None:
        self._frame = frame
        self._values_seen = 0
        self.position = 0

    def take(self, size: int) -> memoryview:
        start, self.position = self.position, self.position + size
        if self.position > len(self._frame):
            raise BadMessage("broken tags: they run past the end of the frame")
        return self._frame[start : self.position]

    def _number(self, size: int) -> int:
        return int.from_bytes(self.take(size), "big")

    def skip_values(self, pending: int) -> None:
        # A count of pending values replaces recursion, since a PMT dict nests once for each entry.
        while pending:
            if self._values_seen + pending > MAX_TAG_VALUES:
                raise BadMessage(f"tags with more than {MAX_TAG_VALUES:,} values")
            self._values_seen += 1
            pending += self._skip_one() - 1

    def _skip_one(self) -> int:
        """Step over one PMT's own bytes, and return how many PMTs it holds."""
        kind = self._number(1)
        if kind in _PAIRS:
            return 2
        if kind in _SEQUENCES:
            return self._number(4)
        if kind in _FIXED_SIZES:
            self.take(_FIXED_SIZES[kind])
        elif kind == _SYMBOL:
            self.take(self._number(2))
        elif kind == _UNIFORM_VECTOR:
            subtype, count, padding = self._number(1), self._number(4), self._number(1)
            if subtype >= len(_UNIFORM_ITEM_SIZES):
                raise BadMessage(f"broken tags: unknown vector type {subtype}")
            self.take(padding + count * _UNIFORM_ITEM_SIZES[subtype])
        else:
            raise BadMessage(f"broken tags: unknown PMT type {kind:#04x}")
        return 0
