"""Reading samples from a PULL, SUB or REQ socket."""

import logging
import struct
from typing import Any

import numpy as np
import zmq

from gsstream.errors import InputError
from gsstream.streams import DEFAULT_BUFFER, Buffer, Reader, ReadOptions, channels_of
from gsstream.throttle import ThrottledLog
from gsstream.transport.messages import wire
from gsstream.transport.messages.continuity import Continuity
from gsstream.transport.messages.packing import BadMessage
from gsstream.transport.messages.raw import DEFAULT_FORMAT, RawDecoder, RawLayout
from gsstream.transport.waiting import Waiter
from gsstream.transport.zeromq.address import ZmqAddress
from gsstream.transport.zeromq.backlog import Backlog
from gsstream.transport.zeromq.channel import MAX_FRAME_BYTES, Channel
from gsstream.transport.zeromq.security import Keys

log = logging.getLogger(__name__)

QUEUED_MESSAGES = 4  # A short queue bounds memory and delay, and slows a fast sender down.
# GNU Radio's sinks discard what is still queued a second after their flowgraph ends. This is what
# a plain PULL socket would take of their messages, at 1,000 of at most 64 KiB.
RAW_BACKLOG_BYTES = 64 << 20
# A native sender may leave as soon as its kernel has the data, as release 0.1.0 does. That data
# lasts for a minute or more, and Linux's buffers at both ends hold about 10 MiB of it by default.
NATIVE_BACKLOG_BYTES = 16 << 20
STALL_SECONDS = 10.0  # Until then, a busy reader only slows a native sender down.

# A DEALER speaks REQ's protocol, but keeps a late reply when it has had to ask again.
_SOCKET_KINDS = {"pull": zmq.PULL, "sub": zmq.SUB, "req": zmq.DEALER}


class SocketReader(Reader):
    """The buffers of a ZeroMQ socket, with their gaps marked. Bad messages are skipped."""

    def __init__(
        self,
        address: ZmqAddress,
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
        self._end_is_due = True
        self._asked_at: int | None = None  # the channel's interruptions at our open request
        self._position = 0
        self._rejections = 0
        socket_options: dict[int, int | bytes] = {zmq.RCVHWM: QUEUED_MESSAGES}
        if address.pattern == "sub":
            socket_options[zmq.SUBSCRIBE] = address.key.encode()
        self.channel = Channel(
            _SOCKET_KINDS[address.pattern],
            address.endpoint,
            bind=address.bind,
            keys=address.keys_to_use(keys),
            options=socket_options,
            # A flowgraph waits for its first receiver, so let the block compile before that.
            late=address.raw and address.pattern == "pull",
        )
        self._backlog: Backlog | None = None
        log.info("receiving on %s+%s", address.pattern, self.channel.endpoint)

    def read(self, limit: int = DEFAULT_BUFFER) -> Buffer | None:
        """The next message's samples, whatever `limit` is; None after the end mark."""
        while not self._ended:
            frames = self._waiter.for_input(self._receive)
            try:
                buffer = self._admit(self._decoder.decode(frames))
            except BadMessage as fault:
                self._skip(str(fault))
                continue
            if self._ended and self._dtype is None and self.bad_messages:
                raise InputError(
                    f"the stream on {self.channel.endpoint} has ended, and none of its "
                    f"{self.bad_messages:,} messages could be read"
                )
            if buffer is not None and (len(buffer.samples) or buffer.lost or buffer.restart):
                return buffer
        return None

    def _receive(self) -> list[memoryview] | None:
        frames = self._request() if self._address.pattern == "req" else self._take()
        if self.channel.rejections > self._rejections:
            self._rejections = self.channel.rejections
            self._skip(f"a frame past {MAX_FRAME_BYTES >> 20} MiB")
        if not frames and self.channel.deserted and self._end_is_due:
            self._end_is_due = False
            self._report_desertion()
        return frames

    def _take(self) -> list[memoryview] | None:
        if self._backlog is None:
            raw = self._address.raw
            bounds = (RAW_BACKLOG_BYTES, 0.0) if raw else (NATIVE_BACKLOG_BYTES, STALL_SECONDS)
            self._backlog = Backlog(self.channel, *bounds)
        return self._backlog.receive()

    def _report_desertion(self) -> None:
        left = f"the sender on {self.channel.endpoint} left at sample {self._position:,}"
        if self._address.raw:
            log.info("%s; a raw wire has no end mark, so waiting for another", left)
        else:
            self._faults.warn(f"{left} without an end mark; samples may be lost. Waiting for it")

    def _request(self) -> list[memoryview] | None:
        """Send one request, and repeat it only if the peer that had it is gone."""
        if self._asked_at != self.channel.interruptions:
            # srsRAN expects one byte, which GNU Radio takes as "all that you have".
            count = self._address.request
            if self.channel.send([b"", struct.pack("=I", count) if count else b"\xff"]):
                self._asked_at = self.channel.interruptions
        if frames := self.channel.receive():
            self._asked_at = None
            return frames[1:] or frames
        return None

    def _admit(self, message: Buffer | wire.End | None) -> Buffer | None:
        self._end_is_due = not isinstance(message, wire.End)
        if isinstance(message, wire.End):
            self._ended, self.paused = not self._address.follow, message.paused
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
        self._position = message.end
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
        """What a later run needs to tell gaps and repeats."""
        kind = {"dtype": self._dtype and self._dtype.name, "channels": self.channels}
        return {**self._continuity.state(), **kind}

    def close(self) -> None:
        """Close the socket, and discard what was not read."""
        if isinstance(self._decoder, RawDecoder):
            self._decoder.judge()  # A short stream has not been judged yet.
        if self._backlog is not None:
            if self._waiter.stopping and (unread := len(self._backlog)):
                log.warning("stopped with %s messages received but not read", f"{unread:,}")
            self._backlog.close()
        self.channel.close()
