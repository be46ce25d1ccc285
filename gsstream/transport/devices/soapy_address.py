"""`soapy://ARGUMENTS?OPTIONS`, and tuning a radio as it says."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal
from urllib.parse import unquote

from gsstream.errors import InputError
from gsstream.quantities import as_count, as_hertz, read_number
from gsstream.transport.address import split_options
from gsstream.transport.devices.base import DeviceAddress, common_option
from gsstream.transport.devices.soapy_library import Radio
from gsstream.validation import unknown_name

_OPTIONS = ("frequency", "rate", "gain", "antenna", "channels", "first_channel")


@dataclass(frozen=True, kw_only=True)
class SoapyAddress(DeviceAddress):
    """What is not stated stays as the driver has it."""

    format = "cf32_le"
    frequency: float | None = None
    gain: float | Literal["auto"] | None = None
    antenna: str | None = None
    first_channel: int = 0

    @property
    def arguments(self) -> str:
        """As SoapySDR takes them. A bare word is a driver's name."""
        text = unquote(self.device)
        return f"driver={text}" if text and "=" not in text.partition(",")[0] else text


def parse(text: str, sending: bool) -> SoapyAddress:
    endpoint, texts = split_options(text, _OPTIONS if sending else (*_OPTIONS, "follow"))
    address = SoapyAddress(endpoint=endpoint, **{n: _option(n, v) for n, v in texts.items()})
    if sending and (not address.frequency or address.gain in (None, "auto")):
        raise InputError(
            "nothing is transmitted unless the address states both a frequency and a gain in dB, "
            "as in ?frequency=433.92M&gain=0"
        )
    return address


def _option(name: str, text: str) -> Any:
    if name == "antenna" or (name, text) == ("gain", "auto"):
        return text
    if name == "gain":
        if (gain := read_number(text)) is None:
            raise InputError(f"gain must be auto, or a number of dB, not {text!r}")
        return float(gain)
    if name == "frequency":
        return as_hertz(name, text)
    return as_count(name, text) if name == "first_channel" else common_option(name, text)


@dataclass(frozen=True)
class Tuning:
    """What a radio really took. A driver that does not tell is taken to have obeyed."""

    channels: range
    rate: float
    frequency: float | None
    gain: float | None

    def __str__(self) -> str:
        frequency = f", tuned to {self.frequency:,.12g} Hz" if self.frequency else ""
        gain = "" if self.gain is None else f", with a gain of {self.gain:g} dB"
        return f"at {self.rate:,.10g} Hz{frequency}{gain}"


def tune(radio: Radio, address: SoapyAddress, rate: float | None, count: int) -> Tuning:
    """Set `count` channels, or raise an InputError that names the setting which was refused.

    Drivers often bend a value into their range without a word, so the ranges are checked here.
    """
    channels = range(address.first_channel, address.first_channel + count)
    if channels.stop > radio.channels:
        raise InputError(
            f"it has {radio.channels} channel(s) in this direction, and {channels.stop} are needed"
        )
    for channel in channels:
        if rate:
            with _setting(f"a rate of {rate:,.10g} Hz"):
                radio.on_channel("setSampleRate", channel, rate)
        if address.antenna:
            _set_antenna(radio, channel, address.antenna)
        if address.frequency is not None:
            with _setting(f"a frequency of {address.frequency:,.12g} Hz"):
                _check_within(address.frequency, radio.frequency_ranges(channel))
                radio.on_channel("setFrequency", channel, address.frequency, None)
        if address.gain is not None:
            with _setting(f"gain={address.gain}"):
                _set_gain(radio, channel, address.gain)
    if not (rate := radio.on_channel("getSampleRate", channels[0]) or rate):
        raise InputError("it does not tell its sample rate; give --rate")
    frequency = radio.on_channel("getFrequency", channels[0]) or address.frequency
    gains = [radio.on_channel("getGain", channel) for channel in channels]
    return Tuning(channels, rate, frequency, None if address.gain == "auto" else max(gains))


@contextlib.contextmanager
def _setting(what: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"it refuses {what}: {error}") from None


def _check_within(value: float, ranges: list[tuple[float, float]]) -> None:
    ranges = [(low, high) for low, high in ranges if low or high]  # Zeros stand for "unknown".
    if ranges and not any(low <= value <= high for low, high in ranges):
        spans = " and ".join(f"{low:,.12g} to {high:,.12g}" for low, high in ranges)
        raise InputError(f"its range is {spans}")


def _set_antenna(radio: Radio, channel: int, name: str) -> None:
    if name not in (names := radio.antennas(channel)):
        raise unknown_name("antenna", name, names)
    with _setting(f"the antenna {name}"):
        radio.on_channel("setAntenna", channel, name.encode())


def _set_gain(radio: Radio, channel: int, gain: float | Literal["auto"]) -> None:
    if radio.on_channel("hasGainMode", channel):
        radio.on_channel("setGainMode", channel, gain == "auto")
    elif gain == "auto":
        raise InputError("it has no automatic gain")
    if gain != "auto":
        limits = radio.on_channel("getGainRange", channel)
        _check_within(gain, [(limits.minimum, limits.maximum)])
        radio.on_channel("setGain", channel, gain)
