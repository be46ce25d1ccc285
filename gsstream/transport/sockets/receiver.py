"""Reading samples from a PULL, SUB or REQ socket."""

import logging
import struct
from typing import Any

import numpy as np
import zmq

from gsstream.streams import DEFAULT_BUFFER, Buffer, Reader, ReadOptions, channels_of
from gsstream.transport.address import Address
from gsstream.transport.messages import wire
from gsstream.transport.messages.continuity import Continuity
from gsstream.transport.messages.packing import BadMessage
from gsstream.transport.messages.raw import DEFAULT_FORMAT, RawDecoder, RawLayout
from gsstream.transport.sockets.channel import MAX_FRAME_BYTES, Channel
from gsstream.transport.sockets.security import Keys
from gsstream.transport.throttle import ThrottledLog
from gsstream.transport.waiting import Waiter

log = logging.getLogger(__name__)

QUEUED_MESSAGES = 4  # A short queue bounds memory and delay, and slows a fast sender down.

# A DEALER speaks REQ's protocol, but keeps a late reply when it has had to ask again.
_SOCKET_KINDS = {"pull": zmq.PULL, "sub": zmq.SUB, "req": zmq.DEALER}


class SocketReader(Reader):
    def __init__(
        self,
        address: Address,
        options: ReadOptions,
        waiter: Waiter,
        keys: Keys | None = None,
        resume: dict[str, Any] | None = None,
    ) -> None:
        self.rate = self._stated_rate = options.rate
        self.format = (options.format or DEFAULT_FORMAT) if address.raw else None
        self._address = address
        self._waiter = waiter
        self._decoder: RawDecoder | wire.Decoder = wire.Decoder()
        if address.raw:
            layout = RawLayout.stated_in(options)
            self._decoder, self.channels = RawDecoder(address, layout), layout.channels
        elif resume and resume["dtype"]:
            self.channels = resume.get("channels", 1)
        self._continuity = Continuity(resume)
        self._faults = ThrottledLog(log)
        self._dtype: np.dtype | None = (
            np.dtype(resume["dtype"]) if resume and resume["dtype"] else None
        )
        self._ended = False
        self._asked_at_departures: int | None = None
        self._rejections = 0
        socket_options: dict[int, int | bytes] = {zmq.RCVHWM: QUEUED_MESSAGES}
        if address.pattern == "sub":
            socket_options[zmq.SUBSCRIBE] = address.key.encode()
        self.channel = Channel(
            _SOCKET_KINDS[address.pattern],
            address.endpoint,
            bind=address.bind,
            keys=keys,
            options=socket_options,
        )
        log.info("receiving on %s+%s", address.pattern, self.channel.endpoint)

    def read(self, limit: int = DEFAULT_BUFFER) -> Buffer | None:
        while not self._ended:
            frames = self._waiter.for_input(self._receive)
            try:
                buffer = self._admit(self._decoder.decode(frames))
            except BadMessage as fault:
                self._skip(str(fault))
                continue
            if buffer is not None and (len(buffer.samples) or buffer.lost or buffer.restart):
                return buffer
        return None

    def _receive(self) -> list[memoryview] | None:
        requesting = self._address.pattern == "req"
        if requesting:
            self._ask()
        frames = self.channel.receive()
        if self.channel.rejections > self._rejections:
            self._rejections = self.channel.rejections
            self._skip(f"a frame past {MAX_FRAME_BYTES >> 20} MiB, or a failed handshake")
        if frames and requesting:
            self._asked_at_departures = None
            return frames[1:] or frames
        return frames

    def _ask(self) -> None:
        """Send one request, and repeat it only if the peer that had it is gone."""
        if self._asked_at_departures != self.channel.departures:
            # srsRAN expects one byte, which GNU Radio takes as "all that you have".
            count = self._address.request
            if self.channel.send([b"", struct.pack("=I", count) if count else b"\xff"]):
                self._asked_at_departures = self.channel.departures

    def _admit(self, message: Buffer | wire.End | None) -> Buffer | None:
        if isinstance(message, wire.End):
            self._ended = not self._address.follow
            if message.index is None:
                return None
            # An empty buffer at the sender's last index reveals a loss at the very end.
            nothing = wire.in_rows(np.empty(0, self._dtype or np.float32), self.channels or 1)
            message = Buffer(nothing, message.index, self.rate, stream=message.stream)
        elif message is None:
            return None
        else:
            self._check_kind(message.samples)
        message.rate = self.rate = self._stated_rate or message.rate
        buffer = self._continuity.admit(message)
        self.duplicates = self._continuity.duplicates
        return buffer

    def _check_kind(self, samples: np.ndarray) -> None:
        dtype, channels = samples.dtype, channels_of(samples)
        if self._dtype is not None and dtype.kind != self._dtype.kind:
            raise BadMessage(f"{dtype} samples in a stream of {self._dtype}")
        if self._dtype is not None and channels != self.channels:
            raise BadMessage(f"{channels} channels in a stream of {self.channels}")
        self._dtype, self.channels = dtype, channels

    def _skip(self, cause: str) -> None:
        self.bad_messages += 1
        self._faults.warn(f"skipped a bad message on {self.channel.endpoint}: {cause}")

    def checkpoint(self) -> dict[str, Any]:
        kind = {"dtype": self._dtype and self._dtype.name, "channels": self.channels}
        return {**self._continuity.state(), **kind}

    def close(self) -> None:
        self.channel.close()
