"""Sound cards, through PortAudio's blocking interface."""

import contextlib
import logging
import math
import time
import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any
from urllib.parse import unquote

import numpy as np

from gsstream.errors import InputError, require_extra
from gsstream.quantities import as_seconds
from gsstream.streams import Buffer, Feed, Writer
from gsstream.throttle import ThrottledLog
from gsstream.transport.address import Scheme, split_options
from gsstream.transport.devices.base import (
    SAME_RATE,
    Chunk,
    DeviceAddress,
    DeviceReader,
    Patience,
    Unavailable,
    common_option,
    within_full_scale,
)
from gsstream.transport.devices.drift import DriftCompensator
from gsstream.transport.waiting import Waiter

log = logging.getLogger(__name__)

_DELAY_RANGE = (0.005, 10.0)  # seconds
_POLLS_IN_A_DELAY = 20  # PortAudio's own wait cannot be ended, so we ask what it has.
_LONGEST_POLL_SECONDS = 0.02
_REFUSALS = range(-9998, -9992)  # PortAudio's codes for channels, rate, device, flags and format
_open_streams: "weakref.WeakSet[Any]" = weakref.WeakSet()


@dataclass(frozen=True, kw_only=True)
class AudioAddress(DeviceAddress):
    """`audio://NAME`, `audio://NUMBER`, or `audio://` for the default device."""

    format = "rf32_le"
    usual_rate = 48_000.0
    delay: float = 0.1  # seconds; it outlasts the pauses of a busy desktop

    @property
    def poll_seconds(self) -> float:
        return min(self.delay / _POLLS_IN_A_DELAY, _LONGEST_POLL_SECONDS)


def _parse(text: str, sending: bool) -> AudioAddress:
    valid = ("rate", "channels", "delay")
    endpoint, texts = split_options(text, valid if sending else (*valid, "follow"))
    options: dict[str, Any] = {
        name: as_seconds(name, value) if name == "delay" else common_option(name, value)
        for name, value in texts.items()
    }
    address = AudioAddress(endpoint=endpoint, **options)
    if not _DELAY_RANGE[0] <= address.delay <= _DELAY_RANGE[1]:
        raise InputError(
            "delay must be from {:g} to {:g} s, as in delay=50ms".format(*_DELAY_RANGE)
        )
    return address


def _portaudio() -> Any:
    require_extra("audio", "sounddevice", "a sound card")
    try:
        import sounddevice
    except OSError:
        raise InputError(
            "the PortAudio library is not installed; Debian has it as libportaudio2"
        ) from None
    return sounddevice


@contextlib.contextmanager
def _failures(doing: str) -> Iterator[None]:
    try:
        yield
    except _portaudio().PortAudioError as error:
        text, *codes = error.args
        kind = InputError if codes and codes[0] in _REFUSALS else Unavailable
        cause = codes[1][2] if len(codes) > 1 else text.rpartition(": ")[2]
        raise kind(f"{doing}: {cause}") from None


def _find(address: AudioAddress, side: str) -> dict[str, Any]:
    portaudio, name = _portaudio(), unquote(address.device)
    try:
        return portaudio.query_devices(int(name) if name.isdecimal() else name or None, side)
    except (ValueError, OverflowError, portaudio.PortAudioError) as error:
        if str(error).startswith("Multiple"):
            raise InputError("several devices have such a name; see `gsstream devices`") from None
        # ALSA leaves a busy card out of the list.
        raise Unavailable(f"no such {side} device, or it is busy; see `gsstream devices`") from None


def _open(address: AudioAddress, side: str, rate: float | None, channels: int) -> Any:
    """A stream that is not started. An output has room for twice its delay."""
    portaudio, device = _portaudio(), _find(address, side)
    if channels > (most := device[f"max_{side}_channels"]):
        raise InputError(f"it has {most} {side} channel(s), not {channels}")
    rate = rate or device["default_samplerate"]
    with _failures(f"cannot open it with {channels} channel(s) at {rate:,.10g} Hz"):
        stream = getattr(portaudio, f"{side.title()}Stream")(
            device=device["index"],
            samplerate=rate,
            channels=channels,
            dtype="float32",
            latency=address.delay * (2 if side == "output" else 1),
        )
    _open_streams.add(stream)
    return stream


def _close(stream: Any) -> None:
    if stream is not None:
        _open_streams.discard(stream)
        stream.close()


class AudioReader(DeviceReader):
    _address: AudioAddress
    _stream: Any = None
    _has_looked = False

    def _open(self) -> None:
        assert self.channels
        # PortAudio lists devices only when it starts, and starting again would end other streams.
        if self._has_looked and not _open_streams:
            _portaudio()._terminate()
            _portaudio()._initialize()
        self._has_looked = True
        self._stream = _open(self._address, "input", self._wanted_rate, self.channels)
        self.rate = float(self._stream.samplerate)

    def _start(self) -> None:
        with _failures("cannot start it"):
            self._stream.start()

    def _fetch(self, limit: int) -> Chunk | None:
        with _failures("cannot read from it"):
            if not (ready := self._stream.read_available):
                time.sleep(self._address.poll_seconds)
                return None
            samples, overran = self._stream.read(min(ready, limit))
        return Chunk(samples[:, 0] if self.channels == 1 else samples, None if overran else 0)

    def _release(self) -> None:
        _close(self._stream)
        self._stream = None


class AudioWriter(Writer):
    """The card paces the stream, unless the input has a clock of its own.

    Playing then begins once the delay's worth of samples is there, and the queue is held at that.
    """

    def __init__(
        self, address: AudioAddress, format: str | None, waiter: Waiter, keys: object = None
    ) -> None:
        self._address, self._waiter, self._name = address, waiter, address.endpoint
        self._stream: Any = None
        self._drift: DriftCompensator | None = None
        self._input_has_clock = self._is_playing = self._has_queued = False
        self._held: list[np.ndarray] = []
        self._underflows = self._capacity = self._target = self._queued = 0
        self._patience, self._faults = Patience(), ThrottledLog(log)
        with self._named_errors():
            _find(address, "output")

    def expect_input(self, feed: Feed) -> None:
        self._input_has_clock = feed.has_clock

    @contextlib.contextmanager
    def _named_errors(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            if self._capacity:
                raise ConnectionError(f"{self._name} is lost: {error}") from None
            raise InputError(f"{self._name}: {error}") from None

    def _start(self, first: Buffer) -> None:
        address, (self._rate, channels) = self._address, self._address.output_settings(first)
        with self._named_errors():
            self._stream = _open(address, "output", self._rate, channels)
            if not math.isclose(took := self._stream.samplerate, self._rate, rel_tol=SAME_RATE):
                raise InputError(f"it cannot play {self._rate:,.10g} Hz; give --rate {took:.10g}")
            with _failures("cannot start it"):
                self._stream.start()
                self._capacity = max(self._stream.write_available, 1)
        self._target = min(round(address.delay * self._rate), (self._capacity + 1) // 2)
        if self._input_has_clock:
            self._drift = DriftCompensator(self._target, self._rate)
        delay = 1000 * self._target / self._rate
        log.info("playing on %s at %s Hz, with a delay of %.0f ms", self._name, f"{took:,g}", delay)

    def write(self, buffer: Buffer) -> None:
        if not len(buffer.samples):
            return
        if self._stream is None:
            self._start(buffer)
        if buffer.rate and not math.isclose(buffer.rate, self._rate, rel_tol=SAME_RATE):
            raise InputError(f"{self._name} cannot follow a new rate of {buffer.rate:,.10g} Hz")
        samples, clipped = within_full_scale(buffer.samples, np.float32)
        self.clipped += clipped
        with self._named_errors(), _failures("cannot write to it"):
            if self._drift:
                self._keep_in_step(samples, self._drift)
            else:
                self._play(samples, self._target)

    def _keep_in_step(self, samples: np.ndarray, drift: DriftCompensator) -> None:
        queued = self._look()
        # A device that never queues anything, as a file does not, has no clock to follow.
        if self._is_playing and (queued or not self._has_queued):
            self._play(drift.adjusted(samples, queued) if queued else samples, self._capacity)
            return
        self._is_playing = False
        self._held.append(samples)
        if sum(map(len, self._held)) >= self._target:
            drift.restart()
            self._play_held()

    def _play_held(self) -> None:
        held, self._held, self._is_playing = self._held, [], True
        if held:
            self._play(np.concatenate(held), self._capacity)

    def _look(self) -> int:
        """The number of samples in the card's queue."""
        room = self._stream.write_available
        self._capacity = max(self._capacity, room)
        self._has_queued |= room < self._capacity
        return self._capacity - room

    def _play(self, samples: np.ndarray, most_queued: int) -> None:
        while len(samples):
            self._waiter.give_up_if_overdue()
            self._patience.renew()
            room = self._waiter.for_output(partial(self._room, most_queued))
            if self._stream.write(samples[:room]):
                self._underflows += 1
                self._faults.warn(f"{self._name} ran out of samples; a longer delay= may help")
            samples = samples[room:]
        self._queued = self._look()

    def _room(self, most_queued: int) -> int:
        if (room := most_queued - self._look()) > 0:
            return room
        self._patience.wait_on("it has taken no samples")
        time.sleep(self._address.poll_seconds)
        return 0

    def counts(self) -> dict[str, int]:
        drift = self._drift
        dropped, repeated = (drift.dropped, drift.repeated) if drift else (0, 0)
        return {"underflows": self._underflows, "dropped": dropped, "repeated": repeated}

    @property
    def delay(self) -> float | None:
        return self._queued / self._rate if self._capacity else None

    def finish(self, last: Buffer) -> None:
        if self._stream is not None:
            with self._named_errors(), _failures("cannot write to it"):
                self._play_held()
                if not self._waiter.stopping:
                    self._stream.stop()  # It plays what is queued.

    def close(self) -> None:
        _close(self._stream)
        self._stream = None


def listing() -> Iterator[tuple[str, str]]:
    """The address and a description of each sound device."""
    for device in _portaudio().query_devices():
        text = (
            "{name}: {max_input_channels} in, {max_output_channels} out, {default_samplerate:g} Hz"
        )
        yield f"audio://{device['index']}", text.format(**device)


SCHEME = Scheme(_parse, AudioReader, AudioWriter)
