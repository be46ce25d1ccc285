"""A server of rtl_tcp's protocol, so that an SDR program takes a block's output for a dongle."""

import contextlib
import logging
import selectors
import socket
import struct
import threading
import time
from collections import deque
from dataclasses import dataclass

from gsstream.errors import InputError
from gsstream.formats.datatypes import Datatype
from gsstream.streams import Buffer, Feed, Writer, channels_of
from gsstream.throttle import ThrottledLog
from gsstream.transport import rtl_tcp
from gsstream.transport.address import (
    TCP,
    Address,
    Scheme,
    boolean_option,
    check_endpoint,
    host_and_port,
    is_loopback,
    split_options,
)
from gsstream.transport.rtl_tcp import COMMAND, FORMAT, MAGIC, SET_RATE, RtlTcpReader
from gsstream.transport.waiting import SLICE_SECONDS, Waiter

log = logging.getLogger(__name__)

_SAMPLE_BYTES = 2
_USUAL_TUNER = struct.pack(">II", 5, 29)  # an R820T with its 29 gains, which every client knows
_QUEUE_SECONDS = 2.0  # It bridges a client's pause, and bounds how late a slow one hears a change.
_QUEUE_BYTES = (1 << 20, 16 << 20)  # the least and the most, whatever the rate
_STALLED_SECONDS = 2.0  # At the end, a client that takes nothing for so long is left.


@dataclass(frozen=True, kw_only=True)
class ServerAddress(Address):
    format = FORMAT
    usual_rate = 2_048_000.0  # that of rtl_tcp itself
    needs_pacing = True
    wait: bool | None = None

    @property
    def is_exposed(self) -> bool:
        return not is_loopback(self.endpoint)


def _parse(text: str, sending: bool) -> Address:
    if not sending:
        return rtl_tcp.parse(text)
    location, texts = split_options(text, ("rate", "wait"))
    if not TCP.fullmatch(endpoint := location.removeprefix("rtl_")):
        raise InputError("name the host and port to serve on, as in rtl_tcp://127.0.0.1:1234")
    return ServerAddress(
        endpoint=check_endpoint(endpoint, bind=True),
        rate=rtl_tcp.whole_hertz("rate", texts["rate"]) if "rate" in texts else None,
        wait=boolean_option("wait", texts["wait"]) if "wait" in texts else None,
    )


class RtlTcpServer(Writer):
    """Serves one client at a time from a thread of its own, and never waits for a slow one."""

    def __init__(
        self, address: ServerAddress, format: str | None, waiter: Waiter, keys: object = None
    ) -> None:
        self._address, self._waiter = address, waiter
        self._datatype = Datatype.parse(FORMAT)
        self._feed: Feed | None = None
        self._rate = address.rate
        self._queue: deque[memoryview] = deque()
        self._queued_bytes = self._dropped = 0
        self._sending = memoryview(b"")  # It has left the queue, so that no sample is cut in two.
        self._has_client = self._is_ending = self._is_closing = False
        self._had_client = threading.Event()
        self._lock, self._faults = threading.Lock(), ThrottledLog(log)
        self._told_of_tuning = False
        self._listener = _listen(address.endpoint)
        self._listener.settimeout(SLICE_SECONDS)
        self._wakes, self._wake = socket.socketpair()
        self._wake.setblocking(False)
        self.name = f"rtl_{address.endpoint.rpartition(':')[0]}:{self._listener.getsockname()[1]}"
        self._thread = threading.Thread(target=self._serve, name="rtl_tcp", daemon=True)
        if keys:
            log.warning("%s is not encrypted, as rtl_tcp has no keys", self.name)
        log.info("serving on %s", self.name)

    def expect_input(self, feed: Feed) -> None:
        self._feed, self._rate = feed, feed.reader.rate or self._rate
        self._thread.start()

    @property
    def _dongle(self) -> RtlTcpReader | None:
        reader = self._feed and self._feed.reader
        return reader if isinstance(reader, RtlTcpReader) else None

    def write(self, buffer: Buffer) -> None:
        if not len(buffer.samples):
            return
        if (channels := channels_of(buffer.samples)) > 1:
            raise InputError(f"{self.name} serves one channel, not {channels}; see --channel")
        if buffer.samples.dtype.kind != "c":
            raise InputError(f"{self.name} serves complex samples, and these are real")
        self._rate = buffer.rate or self._rate
        self._await_first_client()
        if not self._had_client.is_set():  # Joining late is no loss.
            return
        encoded, clipped = self._datatype.encode(buffer.samples)
        self.clipped += clipped
        self._enqueue(encoded.data.cast("B"))

    def _await_first_client(self) -> None:
        is_live = self._feed is None or self._feed.is_live
        waits = not is_live if self._address.wait is None else self._address.wait
        if waits and not self._had_client.is_set():
            log.info("waiting for the first client")
            self._waiter.for_output(lambda: self._had_client.wait(SLICE_SECONDS))

    def _enqueue(self, content: memoryview) -> None:
        least, most = _QUEUE_BYTES
        limit = min(max(_QUEUE_SECONDS * _SAMPLE_BYTES * (self._rate or most), least), most)
        with self._lock:
            if not self._has_client:
                self._dropped += len(content) // _SAMPLE_BYTES
                return
            while self._queued_bytes > limit:
                oldest = self._queue.popleft()
                self._queued_bytes -= len(oldest)
                self._dropped += len(oldest) // _SAMPLE_BYTES
                self._faults.warn(f"the client of {self.name} is too slow and loses samples")
            self._queue.append(content)
            self._queued_bytes += len(content)
        self._nudge()

    def _nudge(self) -> None:
        with contextlib.suppress(BlockingIOError):  # It has been nudged enough.
            self._wake.send(b"\0")

    def _serve(self) -> None:
        while not (self._is_ending or self._is_closing):
            try:
                client, _ = self._listener.accept()
            except OSError:
                continue
            with client, selectors.DefaultSelector() as selector:
                with contextlib.suppress(OSError):  # It has left.
                    self._greet(client)
                    self._talk(client, selector)
                self._part()

    def _greet(self, client: socket.socket) -> None:
        client.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        self._has_client = True
        self._had_client.set()
        log.info("a client has joined %s", self.name)
        client.sendall(MAGIC + ((self._dongle and self._dongle.tuner) or _USUAL_TUNER))
        client.setblocking(False)

    def _talk(self, client: socket.socket, selector: selectors.BaseSelector) -> None:
        selector.register(self._wakes, selectors.EVENT_READ)
        selector.register(client, selectors.EVENT_READ)
        commands, progressed, is_shut = b"", time.monotonic(), False
        while not self._is_closing:
            is_ending = self._is_ending  # before the queue is looked at, or its end could be missed
            if not self._sending:
                self._take_next()
            if is_ending and time.monotonic() > progressed + _STALLED_SECONDS:
                return
            if is_ending and not (self._sending or is_shut):
                # Closing with its commands unread would reset it, and discard the last samples.
                client.shutdown(socket.SHUT_WR)
                is_shut = True
            wanted = selectors.EVENT_READ | (selectors.EVENT_WRITE if self._sending else 0)
            selector.modify(client, wanted)
            for key, events in selector.select(SLICE_SECONDS):
                if key.fileobj is self._wakes:
                    self._wakes.recv(4096)
                elif events & selectors.EVENT_READ:
                    if not (more := client.recv(4096)):
                        return
                    commands = self._obey_all(commands + more)
                if events & selectors.EVENT_WRITE:
                    self._sending = self._sending[client.send(self._sending) :]
                    progressed = time.monotonic()
            if not is_ending:
                progressed = time.monotonic()

    def _take_next(self) -> None:
        with self._lock:
            if self._queue:
                self._sending = self._queue.popleft()
                self._queued_bytes -= len(self._sending)

    def _part(self) -> None:
        with self._lock:
            self._dropped += (self._queued_bytes + len(self._sending) + 1) // _SAMPLE_BYTES
            self._queue.clear()
            self._has_client, self._queued_bytes, self._sending = False, 0, memoryview(b"")
        if not (self._is_ending or self._is_closing):
            log.info("the client has left %s; the stream goes on", self.name)

    def _obey_all(self, received: bytes) -> bytes:
        """Returns the start of a command that is not yet whole."""
        whole = len(received) - len(received) % COMMAND.size
        for code, value in COMMAND.iter_unpack(received[:whole]):
            if code == SET_RATE:
                self._obey_rate(value)
            elif self._dongle:
                self._dongle.command(code, value)
            elif not self._told_of_tuning:
                self._told_of_tuning = True
                log.info("the client's tuning is ignored, since the input is no rtl_tcp server")
        return received[whole:]

    def _obey_rate(self, rate: int) -> None:
        try:
            if self._dongle and self._feed:
                if rate != self._dongle.next_rate:
                    self._dongle.check_rate(rate)
                    self._feed.check_rate(rate)
                    self._dongle.command(SET_RATE, rate)
                    log.info("following the client to a rate of %s Hz", f"{rate:,}")
            elif rate != self._rate:
                raise InputError("only an rtl_tcp input can change its rate; --rate sets it")
        except InputError as error:
            kept = f"{self._rate:,.10g} Hz" if self._rate else "the stream's own rate"
            self._faults.warn(
                f"refused the client's rate of {rate:,} Hz, so it gets {kept}: {error}"
            )

    def counts(self) -> dict[str, int]:
        return {"dropped": self._dropped}

    def finish(self, last: Buffer) -> None:
        def has_ended() -> bool:
            self._thread.join(SLICE_SECONDS)
            return not self._thread.is_alive()

        self._is_ending = True
        self._nudge()
        self._waiter.for_output(has_ended)

    def close(self) -> None:
        self._is_closing = True
        if self._thread.is_alive():
            self._thread.join()
        for own in (self._listener, self._wakes, self._wake):
            own.close()


def _listen(endpoint: str) -> socket.socket:
    host, port = host_and_port(endpoint)
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server(("" if host == "*" else host, port), family=family)
    except (OSError, UnicodeError) as error:
        cause = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
        raise InputError(f"cannot serve on rtl_{endpoint}: {cause}") from None


SCHEME = Scheme(_parse, RtlTcpReader, RtlTcpServer)
