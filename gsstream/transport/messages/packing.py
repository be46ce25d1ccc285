"""Unpacking msgpack from a peer that may be faulty."""

import math
from typing import Any

import msgpack

from gsstream.errors import InputError

# Far above any real header. They bound the memory and the recursion that a message can cause.
MAX_MAP_BYTES = 1 << 20
MAX_NESTING = 16


class BadMessage(InputError):
    """A message that is counted, logged and skipped."""


def unpack_map(content: bytes | memoryview, limit: int = MAX_MAP_BYTES) -> dict[Any, Any]:
    """The msgpack map in at most `limit` bytes, or a BadMessage."""
    if len(content) > limit:
        raise BadMessage(f"a map of {len(content):,} bytes is past the limit of {limit:,}")
    try:
        value = msgpack.unpackb(content, strict_map_key=False)
    except msgpack.StackError:
        raise BadMessage(f"nesting is past the limit of {MAX_NESTING}") from None
    except (ValueError, TypeError, OverflowError):
        raise BadMessage("not valid msgpack") from None
    if not isinstance(value, dict):
        raise BadMessage(f"expected a msgpack map, not {type(value).__name__}")
    return value


def check_plain(value: Any, name: str, depth: int = 1) -> None:
    """Refuse what strict JSON cannot hold, since values from peers end up in metadata and logs."""
    if isinstance(value, dict | list):
        if depth > MAX_NESTING:
            raise BadMessage(f"nesting is past the limit of {MAX_NESTING}")
        if isinstance(value, list):
            for item in value:
                check_plain(item, name, depth + 1)
            return
        for key, item in value.items():
            if not isinstance(key, str):
                raise BadMessage(f"the keys of {name:.80} must be text")
            check_plain(item, key if key.isprintable() else repr(key), depth + 1)
    elif isinstance(value, float) and not math.isfinite(value):
        raise BadMessage(f"{name:.80} must be finite, not {value}")
    elif not isinstance(value, str | int | float | None):
        raise BadMessage(f"{name:.80} cannot be of type {type(value).__name__}")
