"""A receiver's filter: it gives one band of a stream as complex baseband."""

import copy
import math
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from gsstream.errors import InputError
from gsstream.jit import kernel

NARROWEST_BAND = 2.0**-14  # of the sample rate; a narrower one would need transforms of seconds

_KAISER_BETA = 8.0  # The stop band is 80 dB down, and an edge is 5 / taps of the rate wide.
_EDGE_REACH = 4  # over the number of taps: how far beyond the band anything passes
_TAPS_TIMES_WIDTH = 64  # so that each edge takes 8 % of the band
_TAPS_TIMES_CLEARANCE = 10  # An edge ends well short of 0 Hz, where red noise has its power.
_MOST_TAPS = 2**19
_SHORTEST_TRANSFORM = 8192  # Shorter ones save no time.
# The filter has at most a quarter as many taps as a transform has samples, plus one.
_OVERLAP = 4


@dataclass
class BandFilter:
    """Filters by overlap-save. The mean square of the output is the power within the band.

    The filter has linear phase, and its noise bandwidth is the band's width.

    Parameters
    ----------
    low, high : float
        The edges in cycles a sample: from 0 to 0.5 for real samples, from −0.5 for complex ones.
    is_complex : bool
        Whether the input is.
    oversampling : int
        The output's rate is at least this many bandwidths, and at most the input's.

    Attributes
    ----------
    decimation : int
        Input samples for each output sample.
    centre : float
        The input frequency, in cycles a sample, that the output has at 0.
    waiting : ndarray
        The samples that the next transform starts with. This is the whole state.
    """

    low: float
    high: float
    is_complex: bool
    oversampling: int
    waiting: np.ndarray = field(default_factory=lambda: np.empty(0))

    def __post_init__(self) -> None:
        from scipy import fft

        low, high, is_complex = self.low, self.high, self.is_complex
        width = high - low
        self._length = _filter_length(low, high)
        self._size = max(_power_of_two(_OVERLAP * self._length), _SHORTEST_TRANSFORM)
        self._kept = min(_power_of_two(self.oversampling * width * self._size), self._size)
        # A shift by whole turns in each hop keeps the phase continuous between transforms.
        shift = _OVERLAP * round((low + high) / 2 * self._size / _OVERLAP)
        self.decimation, self.centre = self._size // self._kept, shift / self._size

        reach = int(min(width / 2 + _EDGE_REACH / self._length, 0.5) * self._size)
        self._first = -reach % self._kept
        bins = (shift + np.arange(-reach, reach)) % self._size
        gain = (1 if is_complex else math.sqrt(2)) / self.decimation
        response = fft.fft(_taps(low, high, self._length).astype(np.complex64), self._size)
        self._response = (gain * response[bins]).astype(np.complex64)
        # The transform of real samples holds a negative frequency as the positive one's conjugate.
        mirrored = (bins > self._size // 2) & (not is_complex)
        self._bins = np.where(mirrored, self._size - bins, bins).astype(np.uint32)
        self._signs = np.where(mirrored, -1, 1).astype(np.float32)
        self._transform = fft.fft if is_complex else fft.rfft
        self._inverse = fft.ifft
        self._dtype = np.complex64 if is_complex else np.float32
        if not len(self.waiting):
            self.waiting = np.full(self._size // _OVERLAP, np.nan, complex if is_complex else float)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """No array is ever changed in place, and those of a narrow band are large."""
        return copy.copy(self)

    @property
    def lag(self) -> int:
        """The outputs that are still to come for the samples so far, its delay included."""
        if np.isnan(self.waiting).all():
            return 0
        return (len(self.waiting) - self._size // _OVERLAP + self._length // 2) // self.decimation

    def feed(self, samples: np.ndarray) -> np.ndarray:
        """Take samples without a DC offset, and return what output is complete.

        The output is NaN wherever the filter spans a missing sample, as it does at the start.
        """
        overlap = self._size // _OVERLAP
        hop = self._size - overlap
        joined = np.concatenate((self.waiting, samples))
        hops = (len(joined) - overlap) // hop
        self.waiting = joined[hops * hop :]
        if not hops:
            return np.empty(0, np.complex64)
        used = joined[: overlap + hops * hop]
        rows = np.empty((hops, self._size), self._dtype)
        has_holes = _cut_rows(used, hop, rows)
        spectra = np.zeros((hops, self._kept), np.complex64)
        _fold(self._transform(rows), self._bins, self._signs, self._response, self._first, spectra)
        baseband = self._inverse(spectra, overwrite_x=True)
        output = baseband[:, overlap // self.decimation :].ravel()
        if has_holes:
            holes = np.concatenate(([0], np.cumsum(np.isnan(used))))
            ends = np.arange(overlap, len(used), self.decimation)
            output[holes[ends + 1] > holes[ends - self._length]] = np.nan
        return output

    def flush(self) -> np.ndarray:
        """Return the output that is still owed. What follows is taken to come after a gap."""
        owed = len(self.waiting) - self._size // _OVERLAP
        output = np.empty(0, np.complex64)
        if owed:
            output = self.feed(np.full(self._size - len(self.waiting), np.nan))
        self.waiting = np.full_like(self.waiting, np.nan)
        return output[: -(-owed // self.decimation)]


def band_in_cycles(
    band: tuple[float, float], rate: float | None, is_complex: bool, name: str = "band"
) -> tuple[float, float]:
    """The edges of a band, given in Hz, in cycles a sample.

    Raises
    ------
    InputError
        If there is no rate, or the band lies outside the stream's, or is too narrow.
    """
    if rate is None:
        raise InputError("a band in hertz needs the sample rate; give --rate")
    low, high = band
    lowest = -rate / 2 if is_complex else 0
    if low < lowest or high > rate / 2:
        raise InputError(
            f"{name} {low:g}:{high:g} lies outside {lowest:g}:{rate / 2:g} Hz, which is all that "
            f"{'complex' if is_complex else 'real'} samples at this rate hold"
        )
    if name == "band" and high - low < NARROWEST_BAND * rate:
        raise InputError(f"at this rate a band must be at least {NARROWEST_BAND * rate:g} Hz wide")
    return low / rate, high / rate


def _power_of_two(least: float) -> int:
    return 1 << math.ceil(math.log2(least))


def _filter_length(low: float, high: float) -> int:
    """The number of taps less one. A band that starts at 0 Hz has as sharp an edge as is cheap."""
    clearance = max(low, -high, 0) or (0.5 if low * high else 0)
    sharp = _TAPS_TIMES_CLEARANCE / clearance if clearance else _SHORTEST_TRANSFORM / _OVERLAP
    return 2 * math.ceil(min(max(_TAPS_TIMES_WIDTH / (high - low), sharp), _MOST_TAPS) / 2)


def _taps(low: float, high: float, length: int) -> np.ndarray:
    times = np.arange(length + 1) - length // 2
    window = np.kaiser(length + 1, _KAISER_BETA)
    width = high - low
    # A windowed filter is 6 dB down at its edges, which are moved out until no power is lost.
    shortfall = width - np.sum((width * np.sinc(width * times) * window) ** 2)
    width = min(width + shortfall, 1)
    return width * np.sinc(width * times) * window * np.exp(1j * np.pi * (low + high) * times)


@kernel()
def _cut_rows(samples: np.ndarray, hop: int, rows: np.ndarray) -> bool:
    holes = 0
    for row in range(len(rows)):
        source, target = samples[row * hop :], rows[row]
        for i in range(len(target)):
            value = source[i]
            holes += value != value
            target[i] = value if value == value else 0
    return holes > 0


@kernel()
def _fold(
    spectra: np.ndarray,
    bins: np.ndarray,
    signs: np.ndarray,
    response: np.ndarray,
    first: int,
    out: np.ndarray,
) -> None:
    """Filter the `bins`, and wrap them around `out` from its bin `first`, as decimation does."""
    mask = out.shape[1] - 1
    for row in range(len(spectra)):
        source, target = spectra[row], out[row]
        for i in range(len(bins)):
            value = source[bins[i]]
            value = complex(value.real, value.imag * signs[i])
            target[np.uint64((first + i) & mask)] += value * response[i]
