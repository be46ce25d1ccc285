"""Bare samples, as GNU Radio, srsRAN and pipes carry them."""

import logging
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gsstream.formats.datatypes import Datatype
from gsstream.formats.plausibility import JUDGED_BYTES, warn_if_implausible
from gsstream.streams import Buffer, ReadOptions
from gsstream.transport.messages import tags
from gsstream.transport.messages.continuity import new_stream_id
from gsstream.transport.messages.packing import BadMessage
from gsstream.transport.messages.wire import MAX_INDEX, aligned, in_rows
from gsstream.transport.zeromq.address import ZmqAddress

log = logging.getLogger(__name__)

DEFAULT_FORMAT = "cf32_le"
_MAX_READ_BYTES = 16 << 20  # It bounds one read, however many channels there are.


class RawLayout:
    """How bare samples lie in bytes: a row holds one sample of each channel, in their order."""

    def __init__(self, format: str | None, channels: int = 1) -> None:
        self.datatype = Datatype.parse(format or DEFAULT_FORMAT)
        self.channels = channels
        self.row_bytes = self.datatype.itemsize * channels

    @classmethod
    def stated_in(cls, options: ReadOptions) -> "RawLayout":
        return cls(options.format, options.channels or 1)

    def decode(self, rows: memoryview) -> np.ndarray:
        """The samples in a whole number of rows."""
        return in_rows(aligned(self.datatype.decode(rows)), self.channels)

    def describe(self, noun: str = "samples") -> str:
        """For a message, as in "cu8 samples of 2 channels"."""
        several = f" of {self.channels} channels" if self.channels > 1 else ""
        return f"{self.datatype.name} {noun}{several}"


class RowCutter:
    """Cuts a stream of bytes into whole rows, and keeps a partial one for the next read.

    `receive(size)` waits for at most so many bytes, and returns none at the end of the stream.
    """

    def __init__(self, layout: RawLayout, name: str, receive: Callable[[int], bytes]) -> None:
        self._layout, self._name, self._receive = layout, name, receive
        self._held = b""

    def read(self, limit: int) -> np.ndarray | None:
        """The rows that have arrived, from one to `limit` of them; None at the end."""
        row_bytes = self._layout.row_bytes
        while len(self._held) < row_bytes:
            more = self._receive(min(limit * row_bytes, _MAX_READ_BYTES) - len(self._held))
            if not more:
                self._drop_partial_row()
                return None
            self._held += more
        content = self._held
        whole = len(content) - len(content) % row_bytes
        self._held = content[whole:]
        return self._layout.decode(memoryview(content)[:whole])

    def _drop_partial_row(self) -> None:
        if self._held:
            log.warning(
                "%s ended with %d bytes that are no whole %s; check --format",
                *(self._name, len(self._held), self._layout.describe("sample")),
            )
        self._held = b""


class RawEncoder:
    """Turns samples into the stated type, interleaved, and counts those that it cannot hold."""

    def __init__(self, format: str | None, destination: str) -> None:
        self._datatype = Datatype.parse(format) if format else None
        self._destination = destination
        self.clipped = 0

    @property
    def itemsize(self) -> int | None:
        """Bytes in one stored sample, once that is known."""
        return self._datatype.itemsize if self._datatype else None

    def encode(self, samples: np.ndarray) -> np.ndarray:
        if self._datatype is None:
            self._datatype = self._default_for(samples)
        encoded, clipped = self._datatype.encode(samples)
        self.clipped += clipped
        return encoded.reshape(-1).view(np.uint8)

    def _default_for(self, samples: np.ndarray) -> Datatype:
        if samples.dtype.kind == "c":
            return Datatype.parse(DEFAULT_FORMAT)
        datatype = Datatype.parse(samples.dtype.name)
        log.warning("the samples are real, so %s carries %s", self._destination, datatype.name)
        return datatype


class RawFramer:
    """Makes the frames of one raw socket message."""

    def __init__(self, address: ZmqAddress, format: str | None) -> None:
        self.encoder = RawEncoder(format, address.endpoint)
        self._address = address
        self._tags_noticed = False

    def frames(self, buffer: Buffer) -> list[Any]:
        """The key, if there is one, then the samples behind any tag header."""
        payload: Any = self.encoder.encode(buffer.samples)
        if self._address.pass_tags:
            payload = b"".join([tags.pack_header(buffer.index, buffer.tags), payload.data])
        elif buffer.tags and not self._tags_noticed:
            self._tags_noticed = True
            log.warning("tags are left out of %s; add pass_tags=true", self._address.endpoint)
        return [self._address.key.encode(), payload] if self._address.key else [payload]


class RawDecoder:
    """Decodes raw messages. Sample indices come from the tag header, or else from counting."""

    def __init__(self, address: ZmqAddress, layout: RawLayout) -> None:
        self._layout = layout
        self._address = address
        self._stream = new_stream_id()
        self._index = 0
        self._unjudged: bytes | None = b""

    def decode(self, frames: Sequence[memoryview]) -> Buffer:
        """The samples and tags of one message, or a BadMessage."""
        payload = self._payload(frames)
        index = self._index
        found: tuple[tags.Tag, ...] = ()
        if self._address.pass_tags:
            index, found, payload = tags.unpack_header(payload)
            if max([index + len(payload), *(at for at, _ in found)]) > MAX_INDEX:
                raise BadMessage("broken tags: an index is past 2**63")
        elif tags.has_header(payload) and self._is_tagged(payload):
            raise BadMessage("the sender has pass_tags on; add pass_tags=true to this address")
        samples = self._layout.decode(self._whole(payload))
        if self._unjudged is not None:
            self._gather(self._unjudged, bytes(payload[:JUDGED_BYTES]))
        if index < self._index:
            self._stream = new_stream_id()
        self._index = index + len(samples)
        return Buffer(samples, index=index, tags=found, stream=self._stream)

    def _gather(self, earlier: bytes, more: bytes) -> None:
        if more.count(0) < len(more):  # An idle radio sends zeros, which suit any format.
            self._unjudged = earlier + more
            if len(self._unjudged) >= JUDGED_BYTES:
                self.judge()

    def judge(self) -> None:
        """Warn, once, if the first bytes do not look like samples of the stated format."""
        if self._unjudged:
            warn_if_implausible(self._address.endpoint, self._layout.datatype, self._unjudged)
        self._unjudged = None

    def _payload(self, frames: Sequence[memoryview]) -> memoryview:
        if self._address.key:
            if len(frames) < 2:
                raise BadMessage("no key frame, though this address has a key")
            # ZeroMQ subscribes by prefix, which would mix the samples of "rx10" into "rx1".
            if frames[0] != self._address.key.encode():
                theirs = bytes(frames[0][:80]).decode(errors="replace")
                raise BadMessage(f"its key is {theirs!r}, not {self._address.key!r}")
            frames = frames[1:]
        if len(frames) == 1:
            return frames[0]
        if self._address.pattern == "sub" and not self._address.key:
            raise BadMessage("more than one frame; if the sender has a key, add key=... here")
        if self._address.pass_tags:
            raise BadMessage(f"{len(frames)} frames instead of 1")
        return memoryview(b"".join(map(self._whole, frames)))

    def _whole(self, payload: memoryview) -> memoryview:
        if len(payload) % self._layout.row_bytes:
            raise BadMessage(
                f"{len(payload):,} bytes are not a whole number of {self._layout.describe()}; "
                "check --format, --channels, wire and pass_tags against the sender"
            )
        return payload

    def _is_tagged(self, payload: memoryview) -> bool:
        try:
            self._whole(tags.unpack_header(payload)[2])
        except BadMessage:
            return False
        return True
