"""A client of rtl_tcp, the server that shares an RTL-SDR dongle over TCP.

The server greets with "RTL0" and two 32-bit numbers, then sends cu8 samples without end. It takes
commands of one byte and a big-endian 32-bit value, and answers none of them.
"""

import contextlib
import logging
import math
import select
import socket
import struct
import time
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Literal

from gsstream.errors import InputError
from gsstream.formats.datatypes import Datatype
from gsstream.quantities import as_hertz, read_number
from gsstream.streams import DEFAULT_BUFFER, Buffer, Capture, Reader, ReadOptions
from gsstream.transport.address import (
    TCP,
    Address,
    boolean_option,
    check_endpoint,
    host_and_port,
    split_options,
)
from gsstream.transport.messages.raw import RawLayout, RowCutter
from gsstream.transport.waiting import SLICE_SECONDS, Waiter
from gsstream.transport.zeromq.security import Keys

log = logging.getLogger(__name__)

FORMAT = "cu8"
MAGIC, _GREETING_BYTES = b"RTL0", 12
COMMAND = struct.Struct(">BI")
# SDRplay's `rsp_tcp -E` follows the greeting with this block, which states the sample format.
_RSP_MAGIC, _RSP_BLOCK, _RSP_FORMATS = b"RSP0", struct.Struct(">20xI21x"), {1: FORMAT, 2: "ci16_le"}
_SET_FREQUENCY, SET_RATE, _SET_MANUAL_GAIN, _SET_GAIN, _SET_PPM = range(1, 6)
_DONGLE_RATES = (range(225_001, 300_001), range(900_001, 3_200_001))  # those that librtlsdr takes
_CONNECT_SECONDS = 0.8  # for a slow link, while a stop still takes under a second
_GREETING_SECONDS = 2.0  # A free server greets at once.
_MAX_HERTZ = 2**32 - 1  # what a command of rtl_tcp can hold
# Far past any tuner. They catch a gain given in tenths of a decibel, or a correction in hertz.
_MAX_GAIN_DB, _MAX_PPM = 100, 1000
_TUNING_SECONDS = 0.3  # for which samples at the old rate may still come
# Samples come in blocks of up to this many, and the network may hold them up for so long.
_BLOCK_SAMPLES, _LATE_SECONDS = 1 << 17, 0.5
_RATE_TOLERANCE = 0.02  # The closest of the usual rates, 2 and 2.048 MHz, differ by more.


@dataclass(frozen=True, kw_only=True)
class RtlTcpAddress(Address):
    """`rtl_tcp://HOST:PORT` and its options. What is not stated stays as the server has it."""

    format = FORMAT
    frequency: int | None = None
    gain: float | Literal["auto"] | None = None
    ppm: int | None = None
    follow: bool = False


def parse(text: str) -> RtlTcpAddress:
    location, texts = split_options(text, ("rate", "frequency", "gain", "ppm", "follow"))
    if not TCP.fullmatch(endpoint := location.removeprefix("rtl_")):
        raise InputError("name the server's host and port, as in rtl_tcp://127.0.0.1:1234")
    options = {name: _option_value(name, value) for name, value in texts.items()}
    return RtlTcpAddress(endpoint=check_endpoint(endpoint, bind=False), **options)


def _option_value(name: str, text: str) -> Any:
    if name == "follow":
        return boolean_option(name, text)
    if name in ("rate", "frequency"):
        return whole_hertz(name, text)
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


def whole_hertz(name: str, value: str | float) -> int:
    """A rate or a frequency as rtl_tcp takes it, or an InputError that calls it `name`."""
    hertz = as_hertz(name, value)
    if not (1 <= hertz <= _MAX_HERTZ and hertz.is_integer()):
        raise InputError(
            f"{name} must be a whole number of hertz from 1 to {_MAX_HERTZ:,}, not {value}"
        )
    return int(hertz)


class _ArrivalCheck:
    """Compares the stated rate with the samples that come, since a server confirms nothing.

    Only moments at which all has been read count, so that a slow block is not taken for the cause.
    """

    def __init__(self, name: str, rate: float | None) -> None:
        self._name, self._rate = name, rate
        self._not_before = time.monotonic() + _TUNING_SECONDS
        self._first: tuple[float, int] | None = None

    def look(self, connection: socket.socket, index: int) -> None:
        now = time.monotonic()
        if not self._rate or now < self._not_before or select.select([connection], [], [], 0)[0]:
            return
        self._first = self._first or (now, index)
        seconds, count = now - self._first[0], index - self._first[1]
        slack = _BLOCK_SAMPLES + self._rate * (_LATE_SECONDS + _RATE_TOLERANCE * seconds)
        if abs(count - self._rate * seconds) > slack:
            log.warning(
                "%s sends about %s samples a second, not %s. If it ignores tuning, the stated rate "
                "and frequency are false; otherwise samples are being lost on the way",
                *(self._name, f"{float(f'{count / seconds:.2g}'):,.0f}", f"{self._rate:,.0f}"),
            )
            self._rate = None


class RtlTcpReader(Reader):
    """The samples of an rtl_tcp server, which is tuned as the address says.

    It connects at the first read, so that the server queues nothing while the block compiles.
    A resumed stream starts afresh.
    """

    has_clock = True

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
        if Datatype.parse(options.format or FORMAT).name != FORMAT:
            raise InputError(f"{self._name} sends {FORMAT}, not {options.format}")
        if (options.channels or 1) != 1:
            raise InputError(f"{self._name} sends one channel, not {options.channels}")
        self.rate, self.format, self.channels = self._rate(options.rate), FORMAT, 1
        tuned = address.frequency
        self._capture = Capture(fields={"core:frequency": tuned}) if tuned else None
        self._connection: socket.socket | None = None
        self.tuner: bytes | None = None  # its type and number of gains, as in the greeting
        self.next_rate = self.rate  # once the commands that wait have been sent
        self._settings = dict(self._commands())  # the last value of each command
        self._waiting: deque[tuple[int, int]] = deque(maxlen=256)
        self._early = b""  # samples that were read with the greeting
        self._index = 0
        self._restart = resume is not None
        self._wait_explained = False

    def _rate(self, stated: float | None) -> float | None:
        rate = whole_hertz("rate", stated) if stated else self._address.rate
        if self._address.rate not in (None, rate):
            raise InputError(
                f"{self._name} has rate={self._address.rate:.0f}, but --rate is {rate}"
            )
        if rate is None:
            log.info("%s does not tell its sample rate; --rate sets it", self._name)
        elif not any(int(rate) in rates for rates in _DONGLE_RATES):
            # Servers for other radios speak this protocol too, so the rate is not refused.
            log.warning(
                "an RTL-SDR ignores a rate of %s without a word; it takes %s",
                f"{rate:,}",
                " and ".join(f"{rates[0]:,} to {rates[-1]:,}" for rates in _DONGLE_RATES),
            )
        return None if rate is None else float(rate)

    def check_rate(self, rate: int) -> None:
        """Refuse a new rate that the server would ignore, which would leave ours false."""
        is_dongle = not self.rate or any(int(self.rate) in rates for rates in _DONGLE_RATES)
        if not rate or (is_dongle and not any(rate in rates for rates in _DONGLE_RATES)):
            raise InputError("an RTL-SDR does not take it")

    def command(self, code: int, value: int) -> None:
        """Pass a command on to the server, now or once connected. Any thread may call this."""
        self._waiting.append((code, value))
        if code == SET_RATE:
            self.next_rate = float(value)

    def _send_waiting(self) -> None:
        while self._waiting:
            code, value = self._waiting.popleft()
            self._settings.pop(code, None)  # They are sent again in this order.
            self._settings[code] = value
            self._send([(code, value)])
            if code == SET_RATE:
                self.rate, self._arrivals = float(value), _ArrivalCheck(self._name, value)
            elif code == _SET_FREQUENCY:
                self._capture = Capture(self._index, self._index, {"core:frequency": value})

    def _send(self, commands: Iterable[tuple[int, int]]) -> None:
        assert self._connection is not None
        packed = (COMMAND.pack(code, value % 2**32) for code, value in commands)
        with contextlib.suppress(OSError):  # The next read finds that it has left.
            self._connection.sendall(b"".join(packed))

    def read(self, limit: int = DEFAULT_BUFFER) -> Buffer | None:
        """At most `limit` samples, or None once the server has hung up and `follow` is off."""
        while True:
            if self._connection is None:
                self._connect()
            assert self._connection is not None
            self._arrivals.look(self._connection, self._index)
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
            if not more or not MAGIC.startswith(greeting[: len(MAGIC)]):
                found = f"it began with {greeting!r}" if more else "it hung up in its greeting"
                raise InputError(f"{self._name} is no rtl_tcp server: {found}")
        log.info("receiving on %s", self._name)
        self.tuner = greeting[len(MAGIC) :]
        if not any(self.tuner[:4]) and self._settings:
            log.warning(
                "%s names no tuner. If it is rtl_433, it ignores tuning unless it was given "
                "`control`, and the stated rate and frequency may then be false",
                self._name,
            )
        self._send(self._settings.items())
        self._arrivals = _ArrivalCheck(self._name, self.rate)
        self.format = self._read_extension()
        self._rows = RowCutter(RawLayout(self.format), self._name, self._receive_samples)

    def _read_extension(self) -> str:
        """The format of the samples, which an SDRplay server may state before them."""
        block = self._early = b""
        while _RSP_MAGIC.startswith(block[: len(_RSP_MAGIC)]):
            if len(block) == _RSP_BLOCK.size:
                if (code := _RSP_BLOCK.unpack(block)[0]) not in _RSP_FORMATS:
                    raise InputError(f"{self._name} states the unknown sample format {code}")
                return _RSP_FORMATS[code]
            if not (more := self._receive(1)):
                break
            block += more
        self._early = block
        return FORMAT

    def _receive_samples(self, size: int) -> bytes:
        early, self._early = self._early[:size], self._early[size:]
        return early or self._receive(size)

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
            yield SET_RATE, int(self.rate)
        if address.frequency:
            yield _SET_FREQUENCY, address.frequency
        if address.gain is not None:
            yield _SET_MANUAL_GAIN, address.gain != "auto"
        if isinstance(address.gain, float):
            yield _SET_GAIN, round(10 * address.gain)

    def _receive(self, size: int, patience: float = math.inf) -> bytes:
        def attempt() -> tuple[bytes] | None:
            assert self._connection is not None
            if patience == math.inf:  # The greeting is over.
                self._send_waiting()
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
