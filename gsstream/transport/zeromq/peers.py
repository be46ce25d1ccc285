"""Who is connected to a ZeroMQ socket, as its monitor tells, and why a peer was turned away."""

import contextlib
import logging
import socket
import struct
import time
from typing import cast

import zmq

from gsstream.throttle import ThrottledLog
from gsstream.transport.waiting import SLICE_SECONDS

log = logging.getLogger(__name__)

_JOINED = zmq.EVENT_ACCEPTED | zmq.EVENT_CONNECTED
_REFUSED = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_HUNG_UP = zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
_WATCHED = _JOINED | _REFUSED | _HUNG_UP
_WATCHED |= zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED

_RETRY_EXPECTED_SECONDS = 0.3  # libzmq retries after 0.1 to 0.2 s, if it is going to.
_HANG_UPS_BY_CHANCE = 2  # A peer that is just shutting down also hangs up in a handshake.
_PARTNERS = {
    zmq.PULL: "pull needs a PUSH socket there; for a PUB use sub, and for a REP use req",
    zmq.SUB: "sub needs a PUB socket there; for a PUSH use pull, and for a REP use req",
    zmq.DEALER: "req needs a REP socket there; for a PUSH use pull, and for a PUB use sub",
    zmq.PUSH: "push needs a PULL socket there; for a SUB use pub, and for a REQ use rep",
    zmq.XPUB: "pub needs a SUB socket there; for a PULL use push, and for a REQ use rep",
    zmq.REP: "it needs a REQ socket there",
    zmq.REQ: "it is not a control socket",
}


class Peers:
    """The connections of one socket, as of the last `review`. Its length counts accepted peers."""

    def __init__(self, watched: zmq.Socket, *, bind: bool) -> None:
        self.departures = 0  # of peers that had been accepted
        self.refused = False  # whether keys have been refused, by either side
        self._bind = bind
        self._kind = zmq.SocketType(cast(int, watched.type))
        self._accepted: set[int] = set()  # file descriptors
        self._greeting: list[int] = []  # the same, of connections that are in their handshake
        self._last_event = 0
        self._keys_failed = False
        self._hang_ups = 0
        self._mismatch_told = False
        self._cut: tuple[float, bool] | None = None  # when, and whether it had been accepted
        self._faults = ThrottledLog(log)
        self._watched = watched
        self._monitor = watched.get_monitor_socket(_WATCHED)

    def __len__(self) -> int:
        return len(self._accepted)

    @property
    def connected(self) -> bool:
        """Whether there is any connection, even one that is not yet accepted."""
        return bool(self._accepted or self._greeting)

    def review(self, endpoint: str) -> None:
        """Read the monitor's events, and log the failed handshakes under the name `endpoint`."""
        while self._monitor.poll(0):
            event, descriptor = struct.unpack("=HI", self._monitor.recv_multipart()[0])
            if event & _JOINED:
                self._greeting.append(descriptor)
            elif event == zmq.EVENT_HANDSHAKE_SUCCEEDED and self._greeting:
                # The event names no connection. An older one is more likely to be a silent one.
                self._accepted.add(self._greeting.pop())
                self._hang_ups, self._mismatch_told = 0, False
            elif event == zmq.EVENT_DISCONNECTED:
                self._note_departure(descriptor, endpoint)
            elif event == zmq.EVENT_CONNECT_RETRIED:
                self._cut = None
            elif event & _REFUSED:
                self.refused = self._keys_failed = True
                self._faults.warn(f"{endpoint}: a handshake failed; check both sides' keys")
            self._last_event = event

    def _note_departure(self, descriptor: int, endpoint: str) -> None:
        accepted = descriptor in self._accepted
        self._cut = None if self._bind else (time.monotonic(), accepted)
        if accepted:
            self._accepted.remove(descriptor)
            self.departures += 1
        elif descriptor in self._greeting:
            self._greeting.remove(descriptor)
            if not self._keys_failed and self._is_mismatch() and not self._mismatch_told:
                self._mismatch_told = True
                self._faults.warn(
                    f"{endpoint}: a peer's pattern does not match, or it is no ZeroMQ socket: "
                    f"{_PARTNERS[self._kind]}"
                )
        self._keys_failed = False

    def _is_mismatch(self) -> bool:
        """libzmq gives no reason: the side that notices first cuts, and the other sees that."""
        if self._last_event != _HUNG_UP:
            return True
        self._hang_ups += 1
        # A peer that connects does not try again once it has cut. Control clients come and go.
        return (self._bind and self._kind != zmq.REP) or self._hang_ups > _HANG_UPS_BY_CHANCE

    def take_cut(self) -> bool | None:
        """Once libzmq has given up our connection for good: whether it had been accepted."""
        if self._cut is None or time.monotonic() < self._cut[0] + _RETRY_EXPECTED_SECONDS:
            return None
        accepted, self._cut = self._cut[1], None
        return accepted

    def hold(self, endpoint: str) -> list[socket.socket]:
        """A handle of our own on each peer's connection, which keeps it open after libzmq's."""
        self.review(endpoint)
        if self._greeting:  # A peer can be sent messages just before its handshake is reported.
            time.sleep(SLICE_SECONDS)
            self.review(endpoint)
        while True:
            departures, copies = self.departures, []
            for descriptor in self._accepted:
                with contextlib.suppress(OSError):  # The peer has just left.
                    copies.append(socket.dup(descriptor))
            # The number of a closed descriptor may by now belong to something else.
            self.review(endpoint)
            if self.departures == departures:
                return [socket.socket(fileno=copy) for copy in copies]
            for copy in copies:
                socket.close(copy)

    def close(self, endpoint: str) -> None:
        """Stop watching. This comes before the socket is closed."""
        self.review(endpoint)  # A full monitor queue would block the next line.
        self._watched.disable_monitor()
        self._monitor.close(0)
