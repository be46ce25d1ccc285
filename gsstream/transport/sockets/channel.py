"""One ZeroMQ socket with safe defaults, knowledge of its peers, and a prompt close."""

import contextlib
import fcntl
import logging
import os
import struct
import termios
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import zmq

from gsstream.errors import InputError
from gsstream.transport.sockets.security import Keys, secure
from gsstream.transport.throttle import ThrottledLog
from gsstream.transport.waiting import SLICE_SECONDS, Waiter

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
_JOINED = zmq.EVENT_ACCEPTED | zmq.EVENT_CONNECTED
_REFUSED = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_WATCHED = _JOINED | _REFUSED | zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED
_RETRY_EXPECTED_SECONDS = 0.3  # libzmq retries after 0.1 to 0.2 s, if it is going to.
_MORE = int(zmq.SNDMORE)  # A plain int, since `|` on an enum is slow.


class Channel:
    """Each channel has its own context, so that closing one never waits for another."""

    def __init__(
        self,
        kind: int,
        endpoint: str,
        *,
        bind: bool,
        keys: Keys | None = None,
        options: Mapping[int, int | bytes] | None = None,
    ) -> None:
        self.endpoint = endpoint
        self.peers: set[int] = set()  # their file descriptors
        self.departures = 0
        self.rejections = 0  # connections that libzmq cut for breaking the protocol
        self.refused = False  # whether a handshake has failed
        self._bind = bind
        self._cut_at: float | None = None
        self._next_review = 0.0
        self._faults = ThrottledLog(log)
        self._stop_authenticator: Callable[[], None] = lambda: None
        self._context = zmq.Context()
        self.socket = self._context.socket(kind)
        self._monitor = self.socket.get_monitor_socket(_WATCHED)
        try:
            self.socket.ipv6 = "[" in endpoint
            for option, value in (*_DEFAULTS.items(), *(options or {}).items()):
                self.socket.set(option, value)
            if keys:
                self._stop_authenticator = secure(self.socket, keys, bind=bind)
            self._attach()
        except BaseException:
            self.close()
            raise

    def _attach(self) -> None:
        try:
            if self._bind:
                _refuse_to_replace_file(self.endpoint)
                self.socket.bind(self.endpoint)
                self.endpoint = self.socket.getsockopt_string(zmq.LAST_ENDPOINT)
            else:
                self.socket.connect(self.endpoint)
        except zmq.ZMQError as error:
            action = "bind" if self._bind else "connect to"
            reason = zmq.strerror(error.errno or 0)
            raise InputError(f"cannot {action} {self.endpoint}: {reason}") from None

    def receive(self) -> list[memoryview] | None:
        """The frames of one message, or None after a slice of time without one."""
        self._review_if_due()
        try:
            frame = self.socket.recv(copy=False)
        except zmq.Again:
            self.review()
            self._reconnect_if_cut()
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
            self._reconnect_if_cut()
            return False
        return True

    def _review_if_due(self) -> None:
        if time.monotonic() >= self._next_review:
            self.review()

    def review(self) -> None:
        """Read the socket monitor's events: peers that connected, left or were refused."""
        self._next_review = time.monotonic() + SLICE_SECONDS
        while self._monitor.poll(0):
            event, descriptor = struct.unpack("=HI", self._monitor.recv_multipart()[0])
            if event & _JOINED:
                self.peers.add(descriptor)
            elif event == zmq.EVENT_DISCONNECTED:
                self.peers.discard(descriptor)
                self.departures += 1
                self._cut_at = None if self._bind else time.monotonic()
            elif event == zmq.EVENT_CONNECT_RETRIED:
                self._cut_at = None
            else:
                self.refused = True
                self._faults.warn(f"{self.endpoint}: a handshake failed; check both sides' keys")

    def _reconnect_if_cut(self) -> None:
        # After a protocol error, such as a frame past the limit, libzmq never reconnects.
        if self._cut_at is not None and time.monotonic() > self._cut_at + _RETRY_EXPECTED_SECONDS:
            self._cut_at = None
            self.rejections += 1
            with contextlib.suppress(zmq.ZMQError):
                self.socket.disconnect(self.endpoint)
            self.socket.connect(self.endpoint)

    def drain(self, waiter: Waiter, timeout: float | None = None) -> None:
        """Close once the peers have been handed all that is queued, or after `timeout` seconds."""
        self.review()
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        # A libzmq reader discards what a Unix socket still holds when our end hangs up.
        held = _hold_open(self.peers) if self.endpoint.startswith("ipc://") else []
        try:
            self._close_sockets(linger=-1)
            closing = threading.Thread(target=self._context.term, daemon=True)
            closing.start()

            def delivered() -> bool:
                closing.join(SLICE_SECONDS)
                if not closing.is_alive() and not any(map(_unread_bytes, held)):
                    return True
                time.sleep(SLICE_SECONDS / 10)
                return time.monotonic() > deadline

            waiter.for_output(delivered)
        finally:
            for descriptor in held:
                os.close(descriptor)

    def close(self, linger: int = 0) -> None:
        """Close, giving queued messages `linger` milliseconds to leave."""
        if not self.socket.closed:
            self._close_sockets(linger)
            self._context.term()

    def _close_sockets(self, linger: int) -> None:
        self.review()  # A full monitor queue would block the next line.
        self.socket.disable_monitor()
        self._monitor.close(0)
        self.socket.close(linger)
        self._stop_authenticator()


def _is_immutable(frame: Any) -> bool:
    """Whether nobody can change it while it waits in the queue, so that it needs no copy."""
    flags = getattr(frame, "flags", None)
    return flags is not None and flags.owndata and not flags.writeable


def _refuse_to_replace_file(endpoint: str) -> None:
    # libzmq unlinks whatever stands at an ipc path before it binds.
    if endpoint.startswith("ipc://") and os.path.isfile(endpoint.removeprefix("ipc://")):
        raise InputError(f"cannot bind {endpoint}: an ordinary file is there")


def _hold_open(descriptors: set[int]) -> list[int]:
    held = []
    for descriptor in descriptors:
        with contextlib.suppress(OSError):  # The peer may have just left.
            held.append(os.dup(descriptor))
    return held


def _unread_bytes(descriptor: int) -> int:
    try:
        return int(struct.unpack("i", fcntl.ioctl(descriptor, termios.TIOCOUTQ, bytes(4)))[0])
    except OSError:
        return 0
