"""Writing samples and reports to a PUSH, PUB or REP socket."""

import logging
import struct
import time
from collections.abc import Mapping
from typing import Any, ClassVar

import zmq

from gsstream.streams import Buffer, Writer, channels_of
from gsstream.throttle import ThrottledLog
from gsstream.transport.messages import wire
from gsstream.transport.messages.overflow import OriginSender
from gsstream.transport.messages.raw import RawFramer
from gsstream.transport.waiting import SLICE_SECONDS, Waiter
from gsstream.transport.zeromq.address import ZmqAddress
from gsstream.transport.zeromq.channel import MAX_FRAME_BYTES, Channel
from gsstream.transport.zeromq.security import Keys

log = logging.getLogger(__name__)

_SLOW_SUBSCRIBER_SECONDS = 10.0  # the longest that a stalled subscriber can delay the end
_MAX_REQUEST_BYTES = 1 << 16  # Only requests and subscriptions come in, and they are tiny.
_MAX_CHANGES_IN_MESSAGE = 512  # It keeps the header in one piece, which releases up to 0.2.0 need.


class SocketWriter(Writer):
    """Sends buffers as messages, natively or as bare samples.

    libzmq bounds a queue in messages, so cutting long buffers is what bounds it in bytes.
    """

    kind: ClassVar[int]
    options: ClassVar[Mapping[int, int]]
    message_bytes: ClassVar[int]

    def __init__(
        self, address: ZmqAddress, format: str | None, waiter: Waiter, keys: Keys | None = None
    ) -> None:
        self._address = address
        self._waiter = waiter
        self._framer = RawFramer(address, format) if address.raw else None
        self._faults = ThrottledLog(log)
        self._origin = OriginSender()
        self._subscriptions = 0
        self.channel = Channel(
            self.kind,
            address.endpoint,
            bind=address.bind,
            keys=address.keys_to_use(keys),
            options={zmq.MAXMSGSIZE: _MAX_REQUEST_BYTES, **self.options},
        )
        log.info("sending on %s+%s", address.pattern, self.channel.endpoint)

    def write(self, buffer: Buffer) -> None:
        stored = self._framer.encoder.itemsize if self._framer else None
        row_bytes = max(stored or 0, buffer.samples.itemsize) * channels_of(buffer.samples)
        if not self._framer:
            self._origin.follow(buffer.origin)
        while len(buffer.samples):
            room = min(self._await_turn(), self.message_bytes // row_bytes)
            if len(buffer.changes) > _MAX_CHANGES_IN_MESSAGE:
                crowded = sorted(change["at"] for change in buffer.changes)[_MAX_CHANGES_IN_MESSAGE]
                room = min(room, max(crowded - buffer.index, 1))
            if len(buffer.samples) <= room:
                self._send_samples(buffer)
                return
            head, buffer = buffer.split(room)
            self._send_samples(head)

    def write_report(self, kind: str, fields: Mapping[str, Any], after: Buffer) -> None:
        """Send a message of the type `kind`, which holds at the end of the buffer `after`."""
        self._await_turn()
        self._send(wire.encode_notice(kind, after, fields))

    def finish(self, last: Buffer) -> None:
        """Send the end mark, if the wire has one, and wait until the receivers have read all."""
        fields = {"paused": True} if self.paused else {}
        end = None if self._address.raw else wire.encode_notice("end", last, fields)
        if end:
            self._await_turn()
            self._send(end)
        self._drain(end)

    def close(self) -> None:
        """Close at once, and discard what is still queued."""
        self.channel.close()

    def _send_samples(self, buffer: Buffer) -> None:
        if self._framer:
            frames = self._framer.frames(buffer)
            self.clipped = self._framer.encoder.clipped
            self._send(frames)
            return
        receivers = self._origin.id and self._receivers()
        origin = self._origin.fields(buffer.samples.nbytes, receivers)
        *ahead, frames = wire.within_limit(wire.encode_samples(buffer, origin))
        for part in ahead:
            self._send(part)
            self._await_turn()
        self._send(frames)

    def _receivers(self) -> tuple[int, ...]:
        """It changes whenever a receiver comes or goes."""
        self.channel.peers.review(self.channel.endpoint)
        return len(self.channel.peers), self.channel.interruptions, self._subscriptions

    def _await_turn(self) -> int:
        """Wait until a message may be sent, and return the most samples that it may hold."""
        return MAX_FRAME_BYTES

    def _send(self, frames: list[Any]) -> None:
        self._waiter.for_output(lambda: self.channel.send(frames))

    def _drain(self, end: list[Any] | None) -> None:
        self.channel.drain(self._waiter)


class PushWriter(SocketWriter):
    """Waits for its one receiver."""

    kind = zmq.PUSH
    options: ClassVar = {zmq.SNDHWM: 8, zmq.IMMEDIATE: 1}
    message_bytes = 4 << 20  # 32 MiB in a full queue
    _shared = False

    def _receivers(self) -> tuple[int, ...]:
        def has_room() -> int:
            self.channel.peers.review(self.channel.endpoint)
            self.channel.mend_connection()
            return self.channel.socket.poll(int(SLICE_SECONDS * 1000), zmq.POLLOUT)

        self._waiter.for_output(has_room)  # Only then is it settled who gets the next message.
        return super()._receivers()

    def _send(self, frames: list[Any]) -> None:
        super()._send(frames)
        if len(self.channel.peers) > 1 and not self._shared:
            self._shared = True
            log.warning(
                "%s has several receivers, and push deals buffers out among them; "
                "give each its own output, or use pub",
                self.channel.endpoint,
            )


class RepWriter(SocketWriter):
    """Answers each request with one message."""

    kind = zmq.REP
    options: ClassVar = {zmq.RCVHWM: 16}
    message_bytes = MAX_FRAME_BYTES - (1 << 20)  # with room for a tag header

    def _await_turn(self) -> int:
        request = self._waiter.for_output(self.channel.receive)[-1]
        # GNU Radio asks for a number of items; srsRAN's single byte takes what there is.
        wanted = struct.unpack("=I", request)[0] if self._address.raw and len(request) == 4 else 0
        return wanted or MAX_FRAME_BYTES


class PubWriter(SocketWriter):
    """A publisher that warns of its losses.

    A plain PUB drops silently. This XPUB fails to send instead, and the message is then sent again
    with dropping allowed.
    """

    kind = zmq.XPUB
    options: ClassVar = {zmq.SNDHWM: 128, zmq.XPUB_VERBOSE: 1, zmq.XPUB_NODROP: 1}
    message_bytes = 512 << 10  # 64 MiB in a full queue, which is long since overflow means loss
    _dropped = False

    def _await_turn(self) -> int:
        while self.channel.socket.poll(0):
            self._count(self.channel.receive())
        self.channel.mend_connection()  # A publisher never waits, which is when others do this.
        while self._subscriptions < self._address.wait:
            self._count(self._waiter.for_output(self.channel.receive))
        return MAX_FRAME_BYTES

    def _count(self, message: list[memoryview] | None) -> None:
        self._subscriptions += bool(message and message[0][:1] == b"\x01")

    def _send(self, frames: list[Any]) -> None:
        if self.channel.send(frames, zmq.NOBLOCK):
            return
        self._dropped = True
        self._faults.warn(f"a subscriber of {self.channel.endpoint} is too slow and loses messages")
        self.channel.socket.set(zmq.XPUB_NODROP, 0)
        self.channel.send(frames)
        self.channel.socket.set(zmq.XPUB_NODROP, 1)

    def _drain(self, end: list[Any] | None) -> None:
        deadline = time.monotonic() + _SLOW_SUBSCRIBER_SECONDS

        def all_have_left(end: list[Any]) -> bool:
            time.sleep(SLICE_SECONDS)
            self.channel.send(end)
            return not self.channel.peers or time.monotonic() > deadline

        # A subscriber that lost samples may have lost the end mark with them.
        if self._dropped and end:
            self.channel.socket.set(zmq.XPUB_NODROP, 0)
            self._waiter.for_output(lambda: all_have_left(end))
        self.channel.drain(self._waiter, max(deadline - time.monotonic(), SLICE_SECONDS))


def open_sender(
    address: ZmqAddress, format: str | None, waiter: Waiter, keys: Keys | None = None
) -> SocketWriter:
    writers = {"push": PushWriter, "pub": PubWriter, "rep": RepWriter}
    return writers[address.pattern](address, format, waiter, keys)
