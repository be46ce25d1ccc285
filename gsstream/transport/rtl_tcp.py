"""A client of rtl_tcp, the server that shares an RTL-SDR dongle over TCP.

The server greets with "RTL0" and two 32-bit numbers, then sends cu8 samples without end. It takes
commands of one byte and a big-endian 32-bit value, and answers none of them.
"""

import contextlib
import logging
import math
import socket
import struct
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

from gsstream.errors import InputError
from gsstream.formats.datatypes import Datatype
from gsstream.quantities import as_hertz, read_number
from gsstream.streams import DEFAULT_BUFFER, Buffer, Capture, Reader, ReadOptions
from gsstream.transport.address import (
    TCP,
    Address,
    Scheme,
    boolean_option,
    check_endpoint,
    host_and_port,
    split_options,
)
from gsstream.transport.messages.raw import RawLayout, RowCutter
from gsstream.transport.waiting import SLICE_SECONDS, Waiter
from gsstream.transport.zeromq.security import Keys

log = logging.getLogger(__name__)

_FORMAT = "cu8"
_MAGIC, _GREETING_BYTES = b"RTL0", 12
_SET_FREQUENCY, _SET_RATE, _SET_MANUAL_GAIN, _SET_GAIN, _SET_PPM = range(1, 6)
_DONGLE_RATES = (range(225_001, 300_001), range(900_001, 3_200_001))  # those that librtlsdr takes
_CONNECT_SECONDS = 0.8  # for a slow link, while a stop still takes under a second
_GREETING_SECONDS = 2.0  # A free server greets at once.
_MAX_HERTZ = 2**32 - 1  # what a command of rtl_tcp can hold
# Far past any tuner. They catch a gain given in tenths of a decibel, or a correction in hertz.
_MAX_GAIN_DB, _MAX_PPM = 100, 1000


@dataclass(frozen=True, kw_only=True)
class RtlTcpAddress(Address):
    """`rtl_tcp://HOST:PORT` and its options. What is not stated stays as the server has it."""

    format = _FORMAT
    rate: int | None = None
    frequency: int | None = None
    gain: float | Literal["auto"] | None = None
    ppm: int | None = None
    follow: bool = False


def _parse(text: str, sending: bool) -> RtlTcpAddress:
    location, texts = split_options(text, ("rate", "frequency", "gain", "ppm", "follow"))
    if not TCP.fullmatch(endpoint := location.removeprefix("rtl_")):
        raise InputError("name the server's host and port, as in rtl_tcp://127.0.0.1:1234")
    options = {name: _option_value(name, value) for name, value in texts.items()}
    return RtlTcpAddress(endpoint=check_endpoint(endpoint, bind=False), **options)


def _option_value(name: str, text: str) -> Any:
    if name == "follow":
        return boolean_option(name, text)
    if name in ("rate", "frequency"):
        return _whole_hertz(name, text)
    if name == "gain" and text == "auto":
        return text
    number = read_number(text)
    if name == "gain":
        if number is None or abs(number) > _MAX_GAIN_DB:
            raise InputError(f"gain must be auto, or in dB up to {_MAX_GAIN_DB}, not {text!r}")
        return float(number)
    if number is None or abs(number) > _MAX_PPM or number % 1:
        raise InputError(f"ppm must be a whole number within ±{_MAX_PPM}, not {text!r}")
    return int(number)


def _whole_hertz(name: str, value: str | float) -> int:
    """A rate or a frequency as rtl_tcp takes it, or an InputError that calls it `name`."""
    hertz = as_hertz(name, value)
    if not (1 <= hertz <= _MAX_HERTZ and hertz.is_integer()):
        raise InputError(
            f"{name} must be a whole number of hertz from 1 to {_MAX_HERTZ:,}, not {value}"
        )
    return int(hertz)


class RtlTcpReader(Reader):
    """The samples of an rtl_tcp server, which is tuned as the address says.

    It connects at the first read, so that the server queues nothing while the block compiles.
    A resumed stream starts afresh.
    """

    def __init__(
        self,
        address: RtlTcpAddress,
        options: ReadOptions,
        waiter: Waiter,
        keys: Keys | None = None,
        resume: dict[str, Any] | None = None,
    ) -> None:
        self._address, self._waiter = address, waiter
        self._name = f"rtl_{address.endpoint}"
        if keys:
            log.warning("%s is not encrypted, as rtl_tcp has no keys", address.endpoint)
        if Datatype.parse(options.format or _FORMAT).name != _FORMAT:
            raise InputError(f"{self._name} sends {_FORMAT}, not {options.format}")
        if (options.channels or 1) != 1:
            raise InputError(f"{self._name} sends one channel, not {options.channels}")
        self.rate, self.format, self.channels = self._rate(options.rate), _FORMAT, 1
        tuned = address.frequency
        self._capture = Capture(fields={"core:frequency": tuned}) if tuned else None
        self._connection: socket.socket | None = None
        self._rows = RowCutter(RawLayout(_FORMAT), self._name, self._receive)
        self._index = 0
        self._restart = resume is not None
        self._wait_explained = False

    def _rate(self, stated: float | None) -> float | None:
        rate = _whole_hertz("rate", stated) if stated else self._address.rate
        if self._address.rate not in (None, rate):
            raise InputError(f"{self._name} has rate={self._address.rate}, but --rate is {rate}")
        if rate is None:
            log.info("%s does not tell its sample rate; --rate sets it", self._name)
        elif not any(rate in rates for rates in _DONGLE_RATES):
            # Servers for other radios speak this protocol too, so the rate is not refused.
            log.warning(
                "an RTL-SDR ignores a rate of %s without a word; it takes %s",
                f"{rate:,}",
                " and ".join(f"{rates[0]:,} to {rates[-1]:,}" for rates in _DONGLE_RATES),
            )
        return None if rate is None else float(rate)

    def read(self, limit: int = DEFAULT_BUFFER) -> Buffer | None:
        """At most `limit` samples, or None once the server has hung up and `follow` is off."""
        while True:
            if self._connection is None:
                self._connect()
            if (samples := self._rows.read(limit)) is not None:
                break
            log.warning("%s hung up after %s samples", self._name, f"{self._index:,}")
            if not self._address.follow:
                return None
            self.close()
            self._index, self._restart = 0, True
            self._waiter.sleep_until(time.monotonic() + SLICE_SECONDS)
        buffer = Buffer(
            samples, self._index, self.rate, restart=self._restart, capture=self._capture
        )
        self._index, self._restart = buffer.end, False
        return buffer

    def _connect(self) -> None:
        self._wait_explained = False
        self._connection = connection = self._waiter.for_input(self._try_to_connect)
        connection.settimeout(SLICE_SECONDS)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        self._wait_explained = False
        patience, greeting = time.monotonic() + _GREETING_SECONDS, b""
        while len(greeting) < _GREETING_BYTES:
            more = self._receive(_GREETING_BYTES - len(greeting), patience)
            greeting += more
            if not more or not _MAGIC.startswith(greeting[: len(_MAGIC)]):
                found = f"it began with {greeting!r}" if more else "it hung up in its greeting"
                raise InputError(f"{self._name} is no rtl_tcp server: {found}")
        log.info("receiving on %s", self._name)
        commands = (struct.pack(">BI", code, value % 2**32) for code, value in self._commands())
        with contextlib.suppress(ConnectionError):  # The next read finds that it has left.
            connection.sendall(b"".join(commands))

    def _try_to_connect(self) -> socket.socket | None:
        host, port = host_and_port(self._address.endpoint)
        reasons = []
        for name in ("127.0.0.1", "::1") if host == "localhost" else (host,):
            try:
                return socket.create_connection((name, port), _CONNECT_SECONDS)
            except (OSError, UnicodeError) as error:
                reasons.append(getattr(error, "strerror", None) or error)
        self._explain_wait(f"cannot reach {self._name} ({reasons[0]})")
        time.sleep(SLICE_SECONDS)
        return None

    def _commands(self) -> Iterator[tuple[int, int]]:
        address = self._address
        if address.ppm is not None:
            yield _SET_PPM, address.ppm
        if self.rate:
            yield _SET_RATE, int(self.rate)
        if address.frequency:
            yield _SET_FREQUENCY, address.frequency
        if address.gain is not None:
            yield _SET_MANUAL_GAIN, address.gain != "auto"
        if isinstance(address.gain, float):
            yield _SET_GAIN, round(10 * address.gain)

    def _receive(self, size: int, patience: float = math.inf) -> bytes:
        def attempt() -> tuple[bytes] | None:
            assert self._connection is not None
            try:
                return (self._connection.recv(size),)
            except OSError as error:
                if error.errno is not None:  # The server always hangs up by a reset.
                    return (b"",)
            if time.monotonic() > patience:
                self._explain_wait(f"{self._name} has not greeted us; it may have another client")
            return None

        return self._waiter.for_input(attempt)[0]

    def _explain_wait(self, cause: str) -> None:
        if not self._wait_explained:
            self._wait_explained = True
            log.warning("%s; waiting for it", cause)

    def close(self) -> None:
        """Hang up, which frees the server for another client."""
        if self._connection is not None:
            self._connection.close()
            self._connection = None


SCHEME = Scheme(_parse, RtlTcpReader)
