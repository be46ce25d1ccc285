"""What radios and sound cards share: their options, overflows as gaps, and coming back."""

import logging
import math
import time
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gsstream.errors import InputError
from gsstream.formats.datatypes import Datatype
from gsstream.quantities import as_count, as_hertz
from gsstream.streams import (
    DEFAULT_BUFFER,
    MAX_CHANNELS,
    Buffer,
    Capture,
    InputLost,
    Reader,
    ReadOptions,
    channels_of,
)
from gsstream.transport.address import Address, boolean_option
from gsstream.transport.waiting import SLICE_SECONDS, Waiter
from gsstream.validation import check_sample_rate

log = logging.getLogger(__name__)

# Many drivers only fall silent when their device is unplugged. Starting a stream takes far less.
PATIENCE_SECONDS = 4.0
SAME_RATE = 1e-4  # Rates that are closer differ by less than two crystals may.
_RETRY_SECONDS = 1.0  # Looking for a device can take a good part of that.


class Unavailable(InputError):
    """A device that is absent or busy, or has failed. It may come back."""


@dataclass(frozen=True, kw_only=True)
class DeviceAddress(Address):
    """`endpoint` is the address without its options."""

    channels: int | None = None
    follow: bool = False

    @property
    def device(self) -> str:
        return self.endpoint.partition("://")[2]

    def rate_for(self, stated: float | None) -> float | None:
        """The rate that the address or the stream states, or an InputError if they differ."""
        if self.rate and stated and not math.isclose(self.rate, stated, rel_tol=SAME_RATE):
            raise InputError(
                f"{self.endpoint} has rate={self.rate:.10g}, but the stream's is {stated:.10g}"
            )
        return stated or self.rate

    def channels_for(self, stated: int | None) -> int:
        if self.channels and stated and self.channels != stated:
            raise InputError(
                f"{self.endpoint} has channels={self.channels}, but the stream has {stated}"
            )
        return stated or self.channels or 1

    def output_settings(self, first: Buffer) -> tuple[float, int]:
        """The rate and the channels that an output needs for the stream that begins so."""
        assert self.format
        if (first.samples.dtype.kind == "c") != Datatype.parse(self.format).is_complex:
            kind = "complex" if first.samples.dtype.kind == "c" else "real"
            raise InputError(f"{self.endpoint} cannot take {kind} samples")
        if not (rate := self.rate_for(first.rate)):
            raise InputError(f"{self.endpoint} needs the stream's sample rate; give --rate")
        return rate, self.channels_for(channels_of(first.samples))


def common_option(name: str, text: str) -> Any:
    """The value of `rate`, `channels` or `follow`."""
    if name == "follow":
        return boolean_option(name, text)
    if name == "rate":
        check_sample_rate(rate := as_hertz(name, text))
        return rate
    if (channels := as_count(name, text, 1)) > MAX_CHANNELS:
        raise InputError(f"channels must be at most {MAX_CHANNELS}, not {channels}")
    return channels


def within_full_scale(samples: np.ndarray, dtype: type) -> tuple[np.ndarray, int]:
    """Contiguous samples with each rail within ±1, and how many rows had to be changed.

    A driver may wrap larger values around. A NaN becomes 0.
    """
    with np.errstate(over="ignore"):
        samples = np.ascontiguousarray(samples, dtype)
    rails = samples.view(np.float32).reshape(len(samples), -1)
    if -1 <= rails.min() <= rails.max() <= 1:
        return samples, 0
    limited = np.clip(np.nan_to_num(rails), -1, 1)
    return limited.view(dtype).reshape(samples.shape), int((limited != rails).any(axis=1).sum())


class Patience:
    """Tells a device that has stopped from one that is only waited for."""

    def __init__(self) -> None:
        self.renew()

    def renew(self) -> None:
        self._waited, self._last = 0.0, time.monotonic()

    def wait_on(self, failure: str) -> None:
        """Call it after each attempt in vain. A pause of this whole process counts for little."""
        now = time.monotonic()
        self._waited, self._last = self._waited + min(now - self._last, 2 * SLICE_SECONDS), now
        if self._waited > PATIENCE_SECONDS:
            raise Unavailable(f"{failure} for {PATIENCE_SECONDS:g} s")


class Chunk(NamedTuple):
    """Consecutive samples from a device. `lost` is None if an unknown number went before them."""

    samples: np.ndarray
    lost: int | None = 0
    time: float | None = None  # UTC, if the device keeps that


class DeviceReader(Reader):
    """Opens its device at once, to learn the rate that it takes, and starts it at the first read.

    A resumed stream starts afresh, as does that of a device which has come back.
    """

    has_clock = True
    _capture: Capture | None = None

    def __init__(
        self,
        address: DeviceAddress,
        options: ReadOptions,
        waiter: Waiter,
        keys: object = None,
        resume: dict[str, Any] | None = None,
    ) -> None:
        self._address, self._waiter, self._name = address, waiter, address.endpoint
        assert address.format
        if Datatype.parse(options.format or address.format).name != address.format:
            raise InputError(f"{self._name} gives {address.format}, not {options.format}")
        self.format, self.channels = address.format, address.channels_for(options.channels)
        self.rate = self._wanted_rate = address.rate_for(options.rate)
        self._index, self._restart = 0, resume is not None
        self._is_open = self._is_running = self._absence_explained = False
        self._patience = Patience()
        self._began = math.inf  # when sample 0 was taken, by the monotonic clock
        self._try_to_open()

    @abstractmethod
    def _open(self) -> None:
        """Open and set up the device, and set `rate` to what it took. It may raise Unavailable."""

    @abstractmethod
    def _start(self) -> None: ...

    @abstractmethod
    def _fetch(self, limit: int) -> Chunk | None:
        """At most `limit` samples, or None within a slice of time. It may raise Unavailable."""

    @abstractmethod
    def _release(self) -> None:
        """Close whatever is open, without raising."""

    def _try_to_open(self) -> bool:
        try:
            self._open()
        except InputError as error:
            self._release()
            if not (isinstance(error, Unavailable) and self._address.follow):
                raise InputError(f"{self._name}: {error}") from None
            if not self._absence_explained:
                log.warning("%s: %s; waiting for it", self._name, error)
            self._absence_explained = True
            return False
        assert self.rate
        if self._wanted_rate and not math.isclose(self.rate, self._wanted_rate, rel_tol=SAME_RATE):
            rates = (f"{rate:,.10g}" for rate in (self.rate, self._wanted_rate))
            log.warning("%s took a rate of %s Hz, not %s", self._name, *rates)
        self._is_open, self._absence_explained = True, False
        return True

    def read(self, limit: int = DEFAULT_BUFFER) -> Buffer:
        self._patience.renew()
        samples, lost, utc = self._waiter.for_input(lambda: self._attempt(limit))
        assert self.rate
        began = time.monotonic() - (self._index + len(samples)) / self.rate
        if lost is None:
            lost = max(round((began - self._began) * self.rate), 1) if self._index else 0
        self._index += lost
        # Samples are late by a varying amount but never early, and a device's clock may be slow.
        drift = SAME_RATE * len(samples) / self.rate
        self._began = min(self._began + drift, began - lost / self.rate)
        buffer = Buffer(
            samples, self._index, self.rate, lost, self._restart, capture=self._capture, time=utc
        )
        self._index, self._restart = buffer.end, False
        return buffer

    def _attempt(self, limit: int) -> Chunk | None:
        if not (self._is_open or self._try_to_open()):
            self._waiter.sleep_until(time.monotonic() + _RETRY_SECONDS)
            return None
        try:
            if not self._is_running:
                self._start()
                self._patience.renew()
                self._is_running = True
                log.info("receiving on %s", self._describe())
            if not (chunk := self._fetch(limit)):
                self._patience.wait_on("it has given no samples")
        except Unavailable as error:
            self._lose(f"{self._name} is lost after {self._index:,} samples: {error}")
            return None
        return chunk

    def _describe(self) -> str:
        return f"{self._name} at {self.rate:,.10g} Hz"

    def _lose(self, problem: str) -> None:
        self.close()
        if not self._address.follow:
            raise InputLost(f"{problem}; follow=true on the address waits for it") from None
        log.warning("%s; waiting for it", problem)
        self._restart |= self._index > 0
        self._index, self._began, self._absence_explained = 0, math.inf, True
        self._waiter.sleep_until(time.monotonic() + _RETRY_SECONDS)

    def close(self) -> None:
        self._is_open = self._is_running = False
        self._release()
