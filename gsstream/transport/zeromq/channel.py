"""One ZeroMQ socket with safe defaults, knowledge of its peers, and a close that loses nothing."""

import contextlib
import logging
import math
import socket
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import zmq

from gsstream.errors import InputError
from gsstream.transport.waiting import SLICE_SECONDS, Waiter
from gsstream.transport.zeromq import endpoint_checks
from gsstream.transport.zeromq.peers import Peers
from gsstream.transport.zeromq.security import Keys, secure

log = logging.getLogger(__name__)

MAX_FRAME_BYTES = 32 << 20  # It bounds the memory that one frame from a peer can claim.

_DEFAULTS = {
    zmq.LINGER: 0,
    zmq.MAXMSGSIZE: MAX_FRAME_BYTES,
    zmq.RCVTIMEO: int(SLICE_SECONDS * 1000),
    zmq.SNDTIMEO: int(SLICE_SECONDS * 1000),
    # ZMTP heartbeats would cut off a reader that is merely stalled; TCP's own do not.
    zmq.TCP_KEEPALIVE: 1,
    zmq.TCP_KEEPALIVE_IDLE: 30,
    zmq.TCP_KEEPALIVE_INTVL: 10,
}
_MORE = int(zmq.SNDMORE)  # A plain int, since `|` on an enum is slow.
_QUIET_SECONDS = 5.0  # A longer wait at the end looks like a hang, so it is explained.


class Channel:
    """A socket with a context of its own, so that closing one never waits for another.

    After a bind, `endpoint` names the port that was given. `keys` turn on CURVE. With `late`, it
    connects at the first `receive`.
    """

    def __init__(
        self,
        kind: int,
        endpoint: str,
        *,
        bind: bool,
        keys: Keys | None = None,
        options: Mapping[int, int | bytes] | None = None,
        late: bool = False,
    ) -> None:
        endpoint_checks.check_supported(endpoint)
        self.endpoint = endpoint
        self.rejections = 0  # connections that libzmq cut for a frame past the limit
        self.deserted = False  # whether the last `receive` found all peers gone and nothing left
        self._bind = bind
        self._route: str | None = None  # what the socket is connected to
        self._fresh_starts = 0
        self._next_review = self._next_mending = 0.0
        self._stop_authenticator: Callable[[], None] = lambda: None
        self._context = zmq.Context()
        self.socket = self._context.socket(kind)
        self.peers = Peers(self.socket, bind=bind)
        try:
            for option, value in (*_DEFAULTS.items(), *(options or {}).items()):
                self.socket.set(option, value)
            if keys:
                self._stop_authenticator = secure(self.socket, keys, bind=bind)
            if bind:
                self._listen()
            elif not late:
                self._connect(endpoint_checks.route_to(endpoint))
        except BaseException:
            self.close()
            raise

    @property
    def refused(self) -> bool:
        """Whether keys have been refused, by either side."""
        return self.peers.refused

    @property
    def interruptions(self) -> int:
        """It grows whenever a message that was sent may have gone with its connection."""
        return self.peers.departures + self._fresh_starts

    def _listen(self) -> None:
        self.socket.ipv6 = "[" in self.endpoint
        with endpoint_checks.claiming(self.endpoint):
            self._attach(self.socket.bind, self.endpoint, "bind")
        self.endpoint = self.socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def _connect(self, route: str) -> None:
        """This discards what is queued for an earlier connection, in both directions."""
        if self._route:
            self._fresh_starts += 1
            with contextlib.suppress(zmq.ZMQError):
                self.socket.disconnect(self._route)
        self._route, self.socket.ipv6 = route, "[" in route
        self._attach(self.socket.connect, route, "connect to")

    def _attach(self, attach: Callable[[str], object], target: str, action: str) -> None:
        try:
            attach(target)
        except zmq.ZMQError as error:
            reason = zmq.strerror(error.errno or 0)
            raise InputError(f"cannot {action} {self.endpoint}: {reason}") from None

    def receive(self) -> list[memoryview] | None:
        """The frames of one message, or None after a slice of time without one."""
        if not (self._bind or self._route):
            self._connect(endpoint_checks.route_to(self.endpoint))
        self._review_if_due()
        try:
            frame = self.socket.recv(copy=False)
        except zmq.Again:
            self._note_silence()
            return None
        frames = [frame.buffer]
        while frame.more:
            frame = self.socket.recv(copy=False)
            frames.append(frame.buffer)
        return frames

    def send(self, frames: Sequence[Any], flags: int = 0) -> bool:
        """Queue one message, or return False after a slice of time without room for it."""
        self._review_if_due()
        try:
            for frame in frames[:-1]:
                self.socket.send(frame, flags | _MORE)
            self.socket.send(frames[-1], flags, copy=not _is_immutable(frames[-1]))
        except zmq.Again:
            self.mend_connection()
            return False
        return True

    def _review_if_due(self) -> None:
        if (now := time.monotonic()) >= self._next_review:
            self._next_review = now + SLICE_SECONDS
            self.peers.review(self.endpoint)

    def _note_silence(self) -> None:
        # A peer that left only during the wait may have sent its last messages just after it.
        departures = self.peers.departures
        self.peers.review(self.endpoint)
        settled = self.peers.departures == departures
        self.deserted = settled and departures > 0 and not self.peers
        if settled:
            self.mend_connection()

    def mend_connection(self) -> None:
        """Connect afresh where libzmq would wait in vain. No message may be waiting to be read."""
        if self._route is None or self.peers.connected or time.monotonic() < self._next_mending:
            return
        self._next_mending = time.monotonic() + SLICE_SECONDS
        # After a protocol error, such as a frame past the limit, libzmq never reconnects.
        if (accepted := self.peers.take_cut()) is not None:
            self.rejections += accepted
            self._connect(self._route)
        elif route := endpoint_checks.moved_from(self._route, self.endpoint):
            self._connect(route)

    def drain(self, waiter: Waiter, timeout: float = math.inf) -> None:
        """Close once each peer has read all that was sent, or after `timeout` seconds.

        Handing the data to the kernel is not enough. Once we are gone, a reset answers a stalled
        reader, and its libzmq then discards what it has not read. So we keep each connection and
        close only our half. A libzmq closes the other half when it has read up to there, whether
        or not its program keeps the socket open.

        Raises Stopped if the block is told to stop, and a peer does not finish soon after.
        """
        started, explained = time.monotonic(), False

        def done_or_late(is_done: Callable[[], bool]) -> bool:
            nonlocal explained
            done, waited = is_done(), time.monotonic() - started
            if not (done or explained) and waited > _QUIET_SECONDS:
                explained = True
                log.info("waiting for the receiver on %s to read the rest", self.endpoint)
            return done or waited > timeout

        with contextlib.ExitStack() as stack:
            connections = [stack.enter_context(held) for held in self.peers.hold(self.endpoint)]
            self._close_sockets(linger=-1)
            flushing = threading.Thread(target=self._context.term, daemon=True)
            flushing.start()
            waiter.for_output(partial(done_or_late, partial(_has_ended, flushing)))
            for connection in connections:
                with contextlib.suppress(OSError):  # The peer has left.
                    connection.shutdown(socket.SHUT_WR)
            for connection in connections:
                waiter.for_output(partial(done_or_late, partial(_has_hung_up, connection)))

    def close(self, linger: int = 0) -> None:
        """Close, giving queued messages `linger` milliseconds to leave."""
        if not self.socket.closed:
            self._close_sockets(linger)
            self._context.term()

    def _close_sockets(self, linger: int) -> None:
        self.peers.close(self.endpoint)
        self.socket.close(linger)
        self._stop_authenticator()


def _has_ended(thread: threading.Thread) -> bool:
    thread.join(SLICE_SECONDS)
    return not thread.is_alive()


def _has_hung_up(connection: socket.socket) -> bool:
    try:
        connection.settimeout(SLICE_SECONDS)
        return not connection.recv(1 << 16)  # Late requests and subscriptions are of no use.
    except TimeoutError as error:
        return error.errno is not None  # With a number, it is TCP that has given the peer up.
    except OSError:
        return True


def _is_immutable(frame: Any) -> bool:
    """Whether nobody can change it while it waits in the queue, so that it needs no copy."""
    flags = getattr(frame, "flags", None)
    return flags is not None and flags.owndata and not flags.writeable
