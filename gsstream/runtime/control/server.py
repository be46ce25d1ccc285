"""The control socket of a running block."""

import logging
import threading
from collections.abc import Callable
from typing import Any

import msgpack
import zmq

from gsstream.errors import InputError
from gsstream.quantities import to_samples
from gsstream.throttle import ThrottledLog
from gsstream.transport.address import check_endpoint
from gsstream.transport.messages.packing import MAX_MAP_BYTES, BadMessage, check_plain, unpack_map
from gsstream.transport.zeromq.channel import Channel
from gsstream.transport.zeromq.security import Keys

log = logging.getLogger(__name__)

MAX_REQUEST_BYTES = 1 << 16

Handler = Callable[[dict[str, Any]], dict[str, Any]]


class ControlServer:
    """Answers from a thread of its own, so that a blocked stream does not silence it."""

    def __init__(self, endpoint: str, handle: Handler, keys: Keys | None = None) -> None:
        self.bad_requests = 0
        self._handle = handle
        self._faults = ThrottledLog(log)
        self._closing = False
        self._channel = Channel(
            zmq.REP,
            check_endpoint(endpoint, bind=True),
            bind=True,
            keys=keys,
            options={zmq.MAXMSGSIZE: 4 * MAX_MAP_BYTES, zmq.RCVHWM: 4, zmq.SNDHWM: 16},
        )
        self.endpoint = self._channel.endpoint
        self._thread = threading.Thread(target=self._serve, name="control", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def close(self) -> None:
        self._closing = True
        if self._thread.is_alive():
            self._thread.join()
        self._channel.close(linger=200)

    def _serve(self) -> None:
        while not self._closing:
            if frames := self._channel.receive():
                self._channel.send([self._answer(frames)])

    def _answer(self, frames: list[memoryview]) -> bytes:
        try:
            return msgpack.packb(self._handle(parse_request(frames)))
        except BadMessage as fault:
            self.bad_requests += 1
            self._faults.warn(f"refused a bad control message: {fault}")
            reason = str(fault)
        except Exception as error:  # A REP socket that fails to answer never speaks again.
            reason = f"internal error: {error!r}"
            self._faults.warn(reason)
        return msgpack.packb({"ok": False, "error": reason})


def parse_request(frames: list[memoryview]) -> dict[str, Any]:
    if len(frames) != 1:
        raise BadMessage(f"{len(frames)} frames instead of 1")
    request = unpack_map(frames[0], MAX_REQUEST_BYTES)
    check_plain(request, "a request")
    return request


def read_set_request(
    request: dict[str, Any], rate: float | None
) -> tuple[dict[str, Any], int | None]:
    """The parameters to set, and the sample at which; `at` may be a time such as "10s"."""
    params, at = request.get("params"), request.get("at")
    if not isinstance(params, dict) or not params:
        raise InputError("set needs params: a map of parameter names to values")
    if isinstance(at, float) and at.is_integer():
        at = int(at)
    if isinstance(at, str):
        at = to_samples("at", at, rate)
    if at is not None and type(at) is not int:
        raise InputError(f"at must be a whole sample index, not {at!r:.40}")
    return params, at
