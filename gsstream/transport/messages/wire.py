"""The native wire: a msgpack header frame, then a frame of little-endian samples."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import msgpack
import msgspec
import numpy as np

from gsstream.streams import MAX_CHANNELS, SAMPLE_DTYPES, Buffer, channels_of
from gsstream.throttle import ThrottledLog
from gsstream.transport.messages import tags
from gsstream.transport.messages.overflow import Overflow, split_off
from gsstream.transport.messages.packing import MAX_MAP_BYTES, BadMessage, check_plain, unpack_map
from gsstream.utc import is_calendar_time
from gsstream.validation import HIGHEST_RATE, LOWEST_RATE

log = logging.getLogger(__name__)

VERSION = 1
# Receivers ignore keys that they do not know, so `channels` alone would not stop one that knows
# only version 1 from taking interleaved samples for one channel.
VERSION_WITH_CHANNELS = 2
MAX_INDEX = 2**63 - 1

Index = Annotated[int, msgspec.Meta(ge=0, le=MAX_INDEX)]
Rate = Annotated[float, msgspec.Meta(ge=LOWEST_RATE, le=HIGHEST_RATE)]
Channels = Annotated[int, msgspec.Meta(ge=1, le=MAX_CHANNELS)]
StreamId = str | int | bytes | None

_FLOATS = {name: np.dtype(name).newbyteorder("<") for name in SAMPLE_DTYPES}
_NAMES = {dtype: name for name, dtype in _FLOATS.items()}
_INTEGERS = {"int8": "ri8", "int16": "ri16_le", "int32": "ri32_le"}
_MAX_STREAM_ID = 256  # characters; receivers keep the ids, also in their checkpoints


@dataclass(frozen=True)
class End:
    """The end mark. `index` is the position after the last sample, if the sender says."""

    stream: StreamId
    index: int | None
    paused: bool = False


class _Samples(msgspec.Struct):
    index: Index
    count: Index
    dtype: str
    rate: Rate | None = None
    changes: list[dict[str, Any]] | None = None
    tags: list[tuple[Index, bytes]] | None = None
    part: tuple[Index, bytes] | None = None
    origin_id: str | None = None


class _Usual(msgspec.Struct, forbid_unknown_fields=True):
    """A header without changes or tags, as nearly all are. It is decoded on a fast path."""

    v: Literal[1, 2]
    type: Literal["samples"]
    stream: Annotated[str, msgspec.Meta(max_length=_MAX_STREAM_ID)]
    index: Annotated[int, msgspec.Meta(ge=0, le=MAX_INDEX // 2)]  # so that no count can overflow it
    count: Index
    dtype: str
    rate: Rate | None
    changes: tuple[()]
    channels: Channels | None = None
    time: float | None = None
    origin: msgspec.Raw = msgspec.Raw(msgpack.packb({}))
    origin_id: str | None = None


_decode_usual = msgspec.msgpack.Decoder(_Usual).decode


def header(kind: str, buffer: Buffer, count: int = 0) -> dict[str, Any]:
    """The keys that every message has, for the last `count` samples of `buffer`."""
    return {
        "v": VERSION,
        "type": kind,
        "stream": buffer.stream,
        "index": buffer.end - count,
        "count": count,
        "dtype": _NAMES[buffer.samples.dtype],
        "rate": buffer.rate,
        "changes": buffer.changes if kind == "samples" else (),
    }


def encode_samples(buffer: Buffer, origin: Mapping[str, Any] | None = None) -> list[Any]:
    """`origin` has the header's keys for the origin, if they are not simply the buffer's own."""
    fields = header("samples", buffer, len(buffer.samples))
    if (channels := channels_of(buffer.samples)) > 1:
        fields |= {"v": VERSION_WITH_CHANNELS, "channels": channels}
    if buffer.origin:
        fields |= origin or {"origin": buffer.origin}
    if buffer.time is not None:
        fields["time"] = float(buffer.time)
    if buffer.tags:
        fields["tags"] = buffer.tags
    return [msgpack.packb(fields), np.ascontiguousarray(buffer.samples)]


def within_limit(frames: list[Any]) -> list[list[Any]]:
    """A message of samples, after any messages that must carry its header's overflow."""
    if len(frames[0]) <= MAX_MAP_BYTES:
        return [frames]
    fields = msgpack.unpackb(frames[0])
    parts = split_off(fields)
    ahead = [[msgpack.packb(fields | {"count": 0, "part": part}), b""] for part in parts]
    return [*ahead, [msgpack.packb(fields), frames[1]]]


def encode_notice(kind: str, after: Buffer, fields: Mapping[str, Any] | None = None) -> list[Any]:
    """A message without samples that follows the buffer `after`."""
    return [msgpack.packb({**header(kind, after), **(fields or {})}), b""]


class Decoder:
    """Checks and unpacks the messages of one receiver."""

    def __init__(self) -> None:
        self._origin: dict[str, Any] = {}
        self._packed_origin: tuple[msgspec.Raw, str | None] | None = None
        self._origin_id: str | None = None
        self._overflow = Overflow()
        self._faults = ThrottledLog(log)

    def decode(self, frames: Sequence[memoryview]) -> Buffer | End | None:
        """What a message holds; None for an estimate, or a part of the next header.

        Raises BadMessage if it is malformed or past a limit.
        """
        if len(frames) != 2:
            hint = "; for bare samples add ?wire=raw" if len(frames) == 1 else ""
            raise BadMessage(f"{len(frames)} frames instead of 2{hint}")
        try:
            usual = _decode_usual(frames[0]) if len(frames[0]) <= MAX_MAP_BYTES else None
        except (msgspec.DecodeError, UnicodeError, RecursionError):
            usual = None
        if usual and (usual.origin, usual.origin_id) == self._packed_origin:
            channels = _channels(usual.v, usual.channels)
            samples = _decode_payload(frames[1], usual.dtype, usual.count, channels)
            return Buffer(
                samples,
                usual.index,
                usual.rate,
                origin=self._origin,
                stream=usual.stream,
                time=_time(usual.time),
            )
        self._packed_origin = None
        message = self._decode_any(*frames)
        self._packed_origin = (usual.origin.copy(), usual.origin_id) if usual else None
        return message

    def _decode_any(self, packed: memoryview, payload: memoryview) -> Buffer | End | None:
        fields = unpack_map(packed)
        version, kind, stream = fields.get("v"), fields.get("type"), fields.get("stream")
        if type(version) is not int or not VERSION <= version <= VERSION_WITH_CHANNELS:
            raise BadMessage(f"unknown wire version {_shown(version)}; we read 1 and 2")
        if not isinstance(stream, StreamId) or len(str(stream)) > _MAX_STREAM_ID:
            raise BadMessage("stream must be a short text, bytes or a whole number")
        if kind == "samples":
            return self._samples(fields, stream, payload)
        if kind == "end":
            return End(
                stream, _checked(fields.get("index"), Index | None), fields.get("paused") is True
            )
        if kind == "estimate":
            return None
        raise BadMessage(f"unknown message type {_shown(kind)}")

    def _samples(
        self, fields: dict[Any, Any], stream: StreamId, payload: memoryview
    ) -> Buffer | None:
        if "overflow" in fields and "part" not in fields:
            try:
                fields |= self._overflow.take(_checked(fields["overflow"], Index))
            except BadMessage as fault:
                self._faults.warn(f"some samples lack their origin, changes and tags: {fault}")
        known = _checked({k: v for k, v in fields.items() if type(k) is str}, _Samples)
        if known.part and not known.count:
            self._overflow.add(*known.part)
            return None
        if known.index + known.count > MAX_INDEX:
            raise BadMessage("the sample index is past 2**63")
        for _, content in known.tags or ():
            tags.check_content(content)
        channels = _channels(fields["v"], fields.get("channels"))
        return Buffer(
            _decode_payload(payload, known.dtype, known.count, channels),
            index=known.index,
            rate=known.rate,
            changes=tuple(map(_change, known.changes or ())),
            tags=tuple(known.tags or ()),
            origin=self._checked_origin(fields.get("origin"), known.origin_id),
            stream=stream,
            time=_time(fields.get("time")),
        )

    def _checked_origin(self, origin: Any, origin_id: str | None) -> dict[str, Any]:
        if origin is None and origin_id and origin_id == self._origin_id:
            return self._origin
        origin = origin if isinstance(origin, dict) else {}
        if origin != self._origin:
            check_plain(origin, "origin")
            self._origin = origin
        self._origin_id = origin_id
        return self._origin


def _time(value: Any) -> float | None:
    """The key was once free for a sender's own use, so anything but a date is passed over."""
    return float(value) if type(value) in (int, float) and is_calendar_time(value) else None


def _shown(value: Any) -> str:
    return type(value).__name__ if isinstance(value, dict | list) else f"{value!r:.40}"


def _checked(value: Any, expected: Any) -> Any:
    try:
        return msgspec.convert(value, expected, builtin_types=(bytes,))
    except msgspec.ValidationError as error:
        raise BadMessage(f"bad header: {error}") from None


def _change(entry: dict[str, Any]) -> dict[str, Any]:
    check_plain(entry, "changes")
    flat = {key: value for key, value in entry.items() if key != "at"}
    params = _checked(entry.get("params", flat), dict[str, Any])
    return {"at": _checked(entry.get("at"), Index), "params": params}


def _channels(version: int, stated: Any) -> int:
    if version == VERSION:
        return 1
    if type(stated) is not int or not 1 <= stated <= MAX_CHANNELS:
        raise BadMessage(f"channels must be from 1 to {MAX_CHANNELS}, not {_shown(stated)}")
    return stated


def _decode_payload(payload: memoryview, name: str, count: int, channels: int) -> np.ndarray:
    if name not in _FLOATS and name not in _INTEGERS:
        raise BadMessage(f"unknown dtype {_shown(name)}")
    dtype = _FLOATS.get(name) or np.dtype(name)
    if len(payload) != count * channels * dtype.itemsize:
        raise BadMessage(
            f"the header promises {count * channels:,} {name} samples, "
            f"but there are {len(payload):,} bytes"
        )
    if name in _INTEGERS:
        from gsstream.formats.datatypes import Datatype

        return in_rows(Datatype.parse(_INTEGERS[name]).decode(payload), channels)
    return in_rows(aligned(np.frombuffer(payload, dtype)), channels)


def in_rows(interleaved: np.ndarray, channels: int) -> np.ndarray:
    """Interleaved samples in the shape that a buffer has for so many channels."""
    return interleaved if channels == 1 else interleaved.reshape(-1, channels)


def aligned(samples: np.ndarray) -> np.ndarray:
    """Small frames start at any byte of libzmq's buffer, which compiled kernels cannot take."""
    return samples if samples.flags.aligned else samples.copy()
