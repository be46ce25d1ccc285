"""Keeps headers small, however large a model or a list of changes is.

A large origin is named by `origin_id`, and sent only when a receiver may lack it. What still does
not fit in a header goes ahead of it in parts, each in a message of no samples.
"""

import hashlib
from collections.abc import Hashable, Mapping
from typing import Any

import msgpack

from gsstream.transport.messages.packing import MAX_MAP_BYTES, BadMessage, unpack_map

LARGE_ORIGIN_BYTES = 16 << 10  # several times a twin's, and small beside a buffer
MAX_OVERFLOW_BYTES = 64 << 20  # It bounds a receiver's memory.
BULKY_KEYS = ("origin", "changes", "tags")
_PART_BYTES = MAX_MAP_BYTES // 2
# For receivers behind a proxy, which the sender cannot see arrive. It costs 3 % of the traffic.
_SAMPLE_BYTES_BETWEEN_REPEATS = 32  # times the size of the origin


class OriginSender:
    """Decides which of a sender's headers carry the origin."""

    def __init__(self) -> None:
        self.id: str | None = None  # of a large origin
        self._origin: Mapping[str, Any] = {}
        self._size = self._bytes_since = 0
        self._sent: Hashable = None

    def follow(self, origin: Mapping[str, Any]) -> None:
        if origin is not self._origin:
            packed = msgpack.packb(origin)
            self._origin, self._size = origin, len(packed)
            is_large = len(packed) > LARGE_ORIGIN_BYTES
            self.id = hashlib.sha256(packed).hexdigest()[:16] if is_large else None

    def fields(self, sample_bytes: int, receivers: Hashable) -> dict[str, Any]:
        """The keys for the next header. `receivers` changes whenever one may have missed some."""
        if self.id is None:
            self._sent = None
            return {"origin": self._origin}
        self._bytes_since += sample_bytes
        is_due = self._bytes_since > _SAMPLE_BYTES_BETWEEN_REPEATS * self._size
        if self._sent == (self.id, receivers) and not is_due:
            return {"origin_id": self.id}
        self._sent, self._bytes_since = (self.id, receivers), 0
        return {"origin_id": self.id, "origin": self._origin}


def split_off(fields: dict[str, Any]) -> list[list[Any]]:
    """Take the bulky keys out of a header, and give the `part`s that carry them."""
    content = msgpack.packb({key: fields.pop(key) for key in BULKY_KEYS if key in fields})
    fields |= {"changes": (), "overflow": len(content)}
    starts = range(0, len(content), _PART_BYTES)
    return [[start, content[start : start + _PART_BYTES]] for start in starts]


class Overflow:
    """Joins the parts that came ahead of a header."""

    def __init__(self) -> None:
        self._content = bytearray()

    def add(self, start: int, part: bytes) -> None:
        if start == 0:
            self._content.clear()
        if start == len(self._content) <= MAX_OVERFLOW_BYTES:
            self._content += part

    def take(self, size: int) -> dict[str, Any]:
        """The keys that were split off, or a BadMessage if some part is missing."""
        content, self._content = self._content, bytearray()
        if size > MAX_OVERFLOW_BYTES:
            raise BadMessage(f"{size:,} bytes are past the limit of {MAX_OVERFLOW_BYTES:,}")
        if size != len(content):
            raise BadMessage("a part of it was lost")
        fields = unpack_map(memoryview(content), MAX_OVERFLOW_BYTES)
        return {key: fields[key] for key in BULKY_KEYS if key in fields}
