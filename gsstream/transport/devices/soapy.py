"""Receiving and transmitting through SoapySDR."""

import contextlib
import logging
import math
import threading
import time
from collections.abc import Iterator
from functools import partial
from urllib.parse import quote

import numpy as np

from gsstream.abrupt_exit import before_abrupt_exit
from gsstream.errors import InputError
from gsstream.streams import Buffer, Capture, Writer
from gsstream.throttle import ThrottledLog
from gsstream.transport.address import Scheme
from gsstream.transport.devices import soapy_library as soapy
from gsstream.transport.devices.base import (
    SAME_RATE,
    Chunk,
    DeviceReader,
    Patience,
    Unavailable,
    within_full_scale,
)
from gsstream.transport.devices.soapy_address import SoapyAddress, Tuning, parse, tune
from gsstream.transport.waiting import SLICE_SECONDS, Waiter

log = logging.getLogger(__name__)

_BUFFER_SECONDS = 0.02  # A driver's short reads are joined up to this, which saves work.
_YEAR_2001 = 10**18  # ns; an earlier time counts from when the device was switched on
_TIME_JITTER = 2  # samples, by which rounded timestamps may miss
_GAIN_STEP_DB = 3.0  # More than this above the stated gain is not the rounding of a step.
_MOST_EVENTS = 64  # at one look, in case a driver never runs out of them
_LONGEST_QUEUE_SECONDS = 2.0  # that a driver is taken to hold


class SoapyReader(DeviceReader):
    _address: SoapyAddress
    _radio: soapy.Radio | None = None

    def _open(self) -> None:
        assert self.channels
        self._radio = soapy.Radio(self._address.arguments, soapy.RX)
        self._tuning = tune(self._radio, self._address, self._wanted_rate, self.channels)
        self._radio.set_up_stream(self._tuning.channels)
        self.rate, frequency = self._tuning.rate, self._tuning.frequency
        self._capture = Capture(fields={"core:frequency": frequency}) if frequency else None
        self._last: tuple[int, int] | None = None  # a timestamp, and the samples since
        self._overflowed = False
        self._after_gap: tuple[np.ndarray, int | None, int | None] | None = None

    def _describe(self) -> str:
        return f"{self._name} {self._tuning}"

    def _start(self) -> None:
        assert self._radio
        self._radio.activate()

    def _fetch(self, limit: int) -> Chunk | None:
        held, self._after_gap = self._after_gap, None
        rows, lost, nanoseconds = held or self._gather(limit)
        if not rows.size:
            return None
        is_utc = nanoseconds is not None and nanoseconds > _YEAR_2001
        samples = rows[0] if len(rows) == 1 else np.ascontiguousarray(rows.T)
        return Chunk(samples, lost, nanoseconds / 1e9 if nanoseconds and is_utc else None)

    def _gather(self, limit: int) -> tuple[np.ndarray, int | None, int | None]:
        assert self._radio
        size = min(limit, math.ceil(self._tuning.rate * _BUFFER_SECONDS))
        rows, filled = np.empty((len(self._tuning.channels), size), np.complex64), 0
        first: tuple[int | None, int | None] = (0, None)
        while filled < size:
            count, nanoseconds = self._radio.read(rows, filled, SLICE_SECONDS)
            if count <= 0:
                self._note(count, has_samples=filled > 0)
                break
            lost = self._lost_before(count, nanoseconds)
            if not filled:
                first = lost, nanoseconds
            elif lost != 0:
                self._after_gap = rows[:, filled : filled + count], lost, nanoseconds
                break
            filled += count
        return rows[:, :filled], *first

    def _note(self, code: int, has_samples: bool) -> None:
        if code in (soapy.OVERFLOW, soapy.CORRUPTION):
            self._overflowed = True
        elif has_samples:  # They are passed on first, and the next read fails again.
            return
        elif code in (0, soapy.TIMEOUT):
            time.sleep(0.001)  # Some drivers do not wait themselves.
        else:
            raise soapy.failure(code)

    def _lost_before(self, count: int, nanoseconds: int | None) -> int | None:
        overflowed, last, self._overflowed = self._overflowed, self._last, False
        if nanoseconds is None:
            self._last = None if overflowed or last is None else (last[0], last[1] + count)
        else:
            self._last = nanoseconds, count
        if nanoseconds is not None and last:
            jump = round((nanoseconds - last[0]) * self._tuning.rate / 1e9) - last[1]
            if jump > (0 if overflowed else _TIME_JITTER):
                return jump
        return None if overflowed else 0

    def _release(self) -> None:
        if self._radio:
            self._radio.close()
            self._radio = None


class SoapyWriter(Writer):
    """A transmitter, which is on from the first samples until `close`, however the run ends."""

    def __init__(
        self, address: SoapyAddress, format: str | None, waiter: Waiter, keys: object = None
    ) -> None:
        self._address, self._waiter, self._name = address, waiter, address.endpoint
        self._tuning: Tuning | None = None
        self._underflows, self._tells_events = 0, True
        self._empty_at = 0.0  # when the driver will have sent all, by the monotonic clock
        self._patience, self._faults = Patience(), ThrottledLog(log)
        self._in_use = threading.RLock()  # An abrupt exit switches off from any thread.
        self._guard = contextlib.ExitStack()
        with self._named_errors():
            self._radio: soapy.Radio | None = soapy.Radio(address.arguments, soapy.TX)
        self._guard.enter_context(before_abrupt_exit(self._switch_off))

    @contextlib.contextmanager
    def _named_errors(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            if self._tuning and isinstance(error, Unavailable):
                raise ConnectionError(f"{self._name} is lost: {error}") from None
            raise InputError(f"{self._name}: {error}") from None

    def _switch_on(self, first: Buffer) -> Tuning:
        assert self._radio
        address, (rate, channels) = self._address, self._address.output_settings(first)
        assert address.frequency
        assert isinstance(address.gain, float)
        with self._named_errors(), self._in_use:
            took = tune(self._radio, address, rate, channels)
            if not math.isclose(took.rate, rate, rel_tol=SAME_RATE):
                raise InputError(f"it cannot send at {rate:,.10g} Hz; give --rate {took.rate:.10g}")
            is_tuned = math.isclose(took.frequency or 0, address.frequency, rel_tol=SAME_RATE)
            if not is_tuned or (took.gain or -math.inf) > address.gain + _GAIN_STEP_DB:
                raise InputError(f"it would transmit {took}, which is not what the address states")
            self._radio.set_up_stream(took.channels)
            self._radio.activate()
        log.info("transmitting on %s %s", self._name, took)
        return took

    def write(self, buffer: Buffer) -> None:
        if not len(buffer.samples):
            return
        self._tuning = self._tuning or self._switch_on(buffer)
        if buffer.rate and not math.isclose(buffer.rate, self._tuning.rate, rel_tol=SAME_RATE):
            raise InputError(f"{self._name} cannot follow a new rate of {buffer.rate:,.10g} Hz")
        samples, clipped = within_full_scale(buffer.samples, np.complex64)
        self.clipped += clipped
        with self._named_errors():
            self._send(np.ascontiguousarray(samples.reshape(len(samples), -1).T))
        self._count_events()

    def _send(self, rows: np.ndarray, flags: int = 0) -> None:
        assert self._tuning
        sent = 0
        while sent < rows.shape[1]:
            self._waiter.give_up_if_overdue()
            self._patience.renew()
            count = self._waiter.for_output(partial(self._attempt, rows, sent, flags))
            self._empty_at = max(self._empty_at, time.monotonic()) + count / self._tuning.rate
            self._empty_at = min(self._empty_at, time.monotonic() + _LONGEST_QUEUE_SECONDS)
            sent += count

    def _attempt(self, rows: np.ndarray, start: int, flags: int) -> int:
        with self._in_use:
            if not self._radio:
                raise Unavailable("it has been switched off")
            count = self._radio.write(rows, start, SLICE_SECONDS, flags)
        if count > 0:
            return count
        if count == soapy.UNDERFLOW:
            self._note_underflow()
        elif count not in (0, soapy.TIMEOUT):
            raise soapy.failure(count)
        self._patience.wait_on("it has taken no samples")
        return 0

    def _count_events(self) -> None:
        for _ in range(_MOST_EVENTS if self._tells_events else 0):
            with self._in_use:
                event = self._radio.next_event() if self._radio else soapy.TIMEOUT
            if event == soapy.UNDERFLOW:
                self._note_underflow()
            elif event < 0:
                self._tells_events = event != soapy.NOT_SUPPORTED
                return

    def _note_underflow(self) -> None:
        self._underflows += 1
        self._faults.warn(f"{self._name} ran out of samples, so its signal has a hole")

    def counts(self) -> dict[str, int]:
        return {"underflows": self._underflows}

    def finish(self, last: Buffer) -> None:
        if self._tuning:
            self._count_events()
            with self._named_errors():
                self._send(np.zeros((len(self._tuning.channels), 1), np.complex64), soapy.END_BURST)
            self._waiter.sleep_until(self._empty_at)

    def _switch_off(self) -> None:
        # A driver that hangs in a call must not keep the transmitter on.
        is_ours = self._in_use.acquire(timeout=5 * SLICE_SECONDS)
        try:
            radio, self._radio = self._radio, None
            if radio:
                radio.close()
        finally:
            if is_ours:
                self._in_use.release()

    def close(self) -> None:
        with self._guard:
            self._switch_off()


def listing() -> Iterator[tuple[str, str]]:
    """The address and the label of each radio."""
    for device in soapy.find_devices():
        label = device.pop("label", "")
        known = {key: device[key] for key in ("driver", "serial") if device.get(key)}
        pairs = (known if len(known) == 2 else device).items()
        yield "soapy://" + quote(",".join(map("=".join, pairs)), safe="=,:/[]"), label


SCHEME = Scheme(parse, SoapyReader, SoapyWriter)
