"""SoapySDR 0.8 through its C interface, since its Python binding belongs to the system's Python."""

import contextlib
import ctypes
import functools
import os
import sys
from collections.abc import Iterator
from ctypes import POINTER, byref, c_bool, c_char_p, c_double, c_int, c_size_t, c_void_p
from ctypes.util import find_library
from typing import Any

import numpy as np

from gsstream.errors import InputError
from gsstream.transport.devices.base import Unavailable

TX, RX = 0, 1
TIMEOUT, CORRUPTION, OVERFLOW, NOT_SUPPORTED, UNDERFLOW = -1, -3, -4, -5, -7
END_BURST, HAS_TIME = 1 << 1, 1 << 2
_LOG_WARNINGS = 4


class Range(ctypes.Structure):
    _fields_ = (("minimum", c_double), ("maximum", c_double), ("step", c_double))


class _Keywords(ctypes.Structure):
    _fields_ = (("size", c_size_t), ("keys", POINTER(c_char_p)), ("values", POINTER(c_char_p)))


_CHANNEL = (c_void_p, c_int, c_size_t)  # device, direction, channel
_STREAM = (c_void_p, c_void_p)
_LENGTH = POINTER(c_size_t)
_NANOSECONDS, _MICROSECONDS = ctypes.c_longlong, ctypes.c_long
# Each function's result, and then its arguments.
_FUNCTIONS: dict[str, tuple[Any, ...]] = {
    "SoapySDR_errToStr": (c_char_p, c_int),
    "SoapySDR_free": (None, c_void_p),
    "SoapySDRKwargsList_clear": (None, c_void_p, c_size_t),
    "SoapySDRStrings_clear": (None, c_void_p, c_size_t),
}
_DEVICE_FUNCTIONS: dict[str, tuple[Any, ...]] = {
    "lastStatus": (c_int,),
    "lastError": (c_char_p,),
    "enumerateStrArgs": (POINTER(_Keywords), c_char_p, _LENGTH),
    "makeStrArgs": (c_void_p, c_char_p),
    "unmake": (c_int, c_void_p),
    "getNumChannels": (c_size_t, c_void_p, c_int),
    "listAntennas": (POINTER(c_char_p), *_CHANNEL, _LENGTH),
    "setAntenna": (c_int, *_CHANNEL, c_char_p),
    "hasGainMode": (c_bool, *_CHANNEL),
    "setGainMode": (c_int, *_CHANNEL, c_bool),
    "getGainRange": (Range, *_CHANNEL),
    "setGain": (c_int, *_CHANNEL, c_double),
    "getGain": (c_double, *_CHANNEL),
    "getFrequencyRange": (POINTER(Range), *_CHANNEL, _LENGTH),
    "setFrequency": (c_int, *_CHANNEL, c_double, c_void_p),
    "getFrequency": (c_double, *_CHANNEL),
    "setSampleRate": (c_int, *_CHANNEL, c_double),
    "getSampleRate": (c_double, *_CHANNEL),
    "setupStream": (c_void_p, c_void_p, c_int, c_char_p, c_void_p, c_size_t, c_void_p),
    "activateStream": (c_int, *_STREAM, c_int, _NANOSECONDS, c_size_t),
    "deactivateStream": (c_int, *_STREAM, c_int, _NANOSECONDS),
    "closeStream": (c_int, *_STREAM),
    "readStream": (c_int, *_STREAM, c_void_p, c_size_t, c_void_p, c_void_p, _MICROSECONDS),
    "writeStream": (c_int, *_STREAM, c_void_p, c_size_t, c_void_p, _NANOSECONDS, _MICROSECONDS),
    "readStreamStatus": (c_int, *_STREAM, c_void_p, c_void_p, c_void_p, _MICROSECONDS),
}


def _places() -> Iterator[str | None]:
    yield os.path.join(sys.prefix, "lib", "libSoapySDR.so.0.8")  # in a conda environment
    yield "libSoapySDR.so.0.8"
    yield find_library("SoapySDR")


@functools.cache
def library() -> ctypes.CDLL:
    for place in filter(None, _places()):
        with contextlib.suppress(OSError):
            return _declared(ctypes.CDLL(place))
    raise InputError(
        "the SoapySDR library is not installed; Debian has it as libsoapysdr0.8, and its drivers "
        "as soapysdr-module-all"
    )


def _declared(loaded: ctypes.CDLL) -> ctypes.CDLL:
    loaded.SoapySDR_getABIVersion.restype = c_char_p
    if not (version := _text(loaded.SoapySDR_getABIVersion())).startswith("0.8"):
        raise InputError(f"SoapySDR 0.8 is needed, and the one installed is {version}")
    of_devices = {f"SoapySDRDevice_{name}": types for name, types in _DEVICE_FUNCTIONS.items()}
    for name, (result, *arguments) in (_FUNCTIONS | of_devices).items():
        function = getattr(loaded, name)
        function.restype, function.argtypes = result, arguments
    if "SOAPY_SDR_LOG_LEVEL" not in os.environ:
        loaded.SoapySDR_setLogLevel(_LOG_WARNINGS)
    return loaded


def _text(content: bytes | None) -> str:
    return " ".join((content or b"").decode(errors="replace").split())


def _call(name: str, *arguments: Any) -> Any:
    """A device's function. An exception in its driver becomes an InputError."""
    result = getattr(library(), f"SoapySDRDevice_{name}")(*arguments)
    if library().SoapySDRDevice_lastStatus():
        raise InputError(_text(library().SoapySDRDevice_lastError()))
    return result


def failure(code: int) -> Unavailable:
    """The error for a negative result of the last call on a stream."""
    thrown = _text(library().SoapySDRDevice_lastError())
    return Unavailable(thrown or f"its driver reports {_text(library().SoapySDR_errToStr(code))}")


def find_devices() -> list[dict[str, str]]:
    """The arguments of each device that some driver finds."""
    count = c_size_t()
    found = _call("enumerateStrArgs", b"", byref(count))
    devices = [
        {_text(device.keys[n]): _text(device.values[n]) for n in range(device.size)}
        for device in found[: count.value]
    ]
    library().SoapySDRKwargsList_clear(found, count)
    return devices


class Radio:
    """One direction of a device, with at most one stream, of complex64."""

    def __init__(self, arguments: str, direction: int) -> None:
        self._library, self._direction = library(), direction
        self._stream: int | None = None
        self._is_active = False
        self._flags, self._nanoseconds = c_int(), _NANOSECONDS()
        try:
            self._device = _call("makeStrArgs", arguments.encode())
        except InputError as error:
            if "no match" in str(error):
                raise Unavailable("no such device; `gsstream devices` lists them") from None
            raise Unavailable(f"cannot open it: {error}") from None

    @property
    def channels(self) -> int:
        return _call("getNumChannels", self._device, self._direction)

    def on_channel(self, function: str, channel: int, *arguments: Any) -> Any:
        return _call(function, self._device, self._direction, channel, *arguments)

    def antennas(self, channel: int) -> list[str]:
        count = c_size_t()
        found = self.on_channel("listAntennas", channel, byref(count))
        names = list(map(_text, found[: count.value]))
        self._library.SoapySDRStrings_clear(byref(found), count)
        return names

    def frequency_ranges(self, channel: int) -> list[tuple[float, float]]:
        count = c_size_t()
        found = self.on_channel("getFrequencyRange", channel, byref(count))
        ranges = [(one.minimum, one.maximum) for one in found[: count.value]]
        self._library.SoapySDR_free(found)
        return ranges

    def set_up_stream(self, channels: range) -> None:
        numbers = (c_size_t * len(channels))(*channels)
        self._rows = (c_void_p * len(channels))()
        settings = self._direction, b"CF32", numbers, len(channels), None
        try:
            self._stream = _call("setupStream", self._device, *settings)
        except InputError as error:
            raise Unavailable(f"cannot set up its stream: {error}") from None

    def activate(self) -> None:
        self._is_active = True
        if code := self._library.SoapySDRDevice_activateStream(self._device, self._stream, 0, 0, 0):
            raise failure(code)

    def _point_at(self, rows: np.ndarray, start: int) -> int:
        first = rows.ctypes.data + start * rows.itemsize
        self._rows[:] = [first + row * rows.strides[0] for row in range(len(rows))]
        return rows.shape[1] - start

    def read(self, rows: np.ndarray, start: int, seconds: float) -> tuple[int, int | None]:
        """Fill each channel's row from `start` on. Gives the count or a code, and the time."""
        count, self._flags.value = self._point_at(rows, start), 0
        results = byref(self._flags), byref(self._nanoseconds)
        count = self._library.SoapySDRDevice_readStream(
            self._device, self._stream, self._rows, count, *results, int(seconds * 1e6)
        )
        return count, self._nanoseconds.value if self._flags.value & HAS_TIME else None

    def write(self, rows: np.ndarray, start: int, seconds: float, flags: int = 0) -> int:
        """Send each channel's row from `start` on. Gives the count that was taken, or a code."""
        count, self._flags.value = self._point_at(rows, start), flags
        return self._library.SoapySDRDevice_writeStream(
            self._device, self._stream, self._rows, count, byref(self._flags), 0, int(seconds * 1e6)
        )

    def next_event(self) -> int:
        """The code of what has happened to the stream, without waiting; TIMEOUT if nothing has."""
        results = byref(c_size_t()), byref(self._flags), byref(self._nanoseconds)
        return self._library.SoapySDRDevice_readStreamStatus(
            self._device, self._stream, *results, 0
        )

    def close(self) -> None:
        """Each step is taken, whatever became of the one before."""
        device, stream, self._device, self._stream = self._device, self._stream, None, None
        if stream and self._is_active:
            self._library.SoapySDRDevice_deactivateStream(device, stream, 0, 0)
        if stream:
            self._library.SoapySDRDevice_closeStream(device, stream)
        if device:
            self._library.SoapySDRDevice_unmake(device)
