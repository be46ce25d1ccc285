"""Filtering by overlap-add."""

import math

import numpy as np

from gsstream.jit import kernel
from gsstream.noise.composite import fourier
from gsstream.noise.saturation import largest_rail, rails_of

# Two thirds of a transform are new samples. From this size on half will do, since a longer one
# would leave the cache and hold up a small request for a millisecond.
_LONG_TRANSFORM = 1 << 14
# Leaves room for the sums of a transform, so that no tail becomes infinite.
_LARGEST_SCALE = 1e295


class Convolver:
    """Filters of one length, one a channel. Their only memory is a tail: what is still to ring out.

    Attributes
    ----------
    block : int
        The samples in one transform. Cutting a stream at multiples of it changes no bit.
    tail_size : int
        The fewest float64 values that a tail must have: one for each rail of each sample.
    """

    def __init__(self, taps: list[np.ndarray], dtype: np.dtype) -> None:
        precision, self._rails = np.finfo(dtype).dtype, 2 if dtype.kind == "c" else 1
        size = fourier.SMALLEST_SIZE
        while size < (3 if size < _LONG_TRANSFORM else 2) * len(taps[0]):
            size *= 4
        self._overlap = len(taps[0]) - 1
        self._hop = size - len(taps[0])
        # Real samples fill both planes, one stretch in each.
        self.block = 2 * self._hop // self._rails
        self.tail_size = self._overlap * self._rails
        self._factors = fourier.twiddles(size, precision)
        self._work = fourier.planes(size, precision)
        self._joined = np.empty(2 * size if self._rails == 2 else 0, precision)  # both planes
        self._filters = [self._transformed(own, size) for own in taps]

    def _transformed(self, taps: np.ndarray, size: int) -> tuple[float, np.ndarray]:
        """A gain, and the spectrum of the taps without it."""
        gain, spectrum = float(np.abs(taps).max()), fourier.planes(size, self._work.dtype)
        spectrum[:, : len(taps)] = np.array([taps.real, taps.imag]) / (gain * size)
        fourier.convolve(spectrum, self._work, self._factors, False)
        return gain, spectrum

    def apply(self, channels: np.ndarray, tails: np.ndarray) -> bool:
        """Filter each row of samples and update its tail, in place. True if a sample saturates."""
        reached, largest = False, largest_rail(channels.dtype)
        sizes = self._rails, self._hop, self._overlap
        for samples, tail, (gain, spectrum) in zip(channels, tails, self._filters, strict=True):
            values, room = rails_of(samples), (self._work, self._joined, spectrum, self._factors)
            bits = values.view(f"i{values.itemsize}")
            reached |= _overlap_add(values, bits, tail, *sizes, gain, largest, room)
        return reached


def warm_up(dtype: str) -> None:
    """Compile all that filters of this dtype need."""
    convolver = Convolver([np.ones(2)], np.dtype(dtype))
    convolver.apply(np.zeros((1, 1), dtype), np.zeros((1, convolver.tail_size)))


@kernel(_nrt=False)
def _overlap_add(
    values: np.ndarray,
    bits: np.ndarray,
    tail: np.ndarray,
    rails: int,
    hop: int,
    overlap: int,
    gain: float,
    largest: float,
    room: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
) -> bool:
    work, joined, spectrum, factors = room
    real, imag, reached = work[0], work[1], False
    for start in range(0, len(values), 2 * hop):
        block = values[start : start + 2 * hop]
        # Each block is brought to a peak near 1, so no impulse overflows the transform.
        exponent = _peak_exponent(bits[start : start + 2 * hop]) if overlap else 0
        _load(block, work.dtype.type(math.ldexp(1.0, -exponent)), rails, hop, real, imag)
        if overlap:
            fourier.convolve(work, spectrum, factors, overlap > 0)
        scale = min(math.ldexp(gain, exponent), _LARGEST_SCALE)
        if rails == 2:
            for i in range(len(block) // 2 + overlap):
                joined[2 * i], joined[2 * i + 1] = real[i], imag[i]
        length = hop * rails
        for first in range(0, len(block), length):
            filtered = joined if rails == 2 else imag if first else real
            out = block[first : first + length]
            reached |= _add_tail(filtered[: len(out) + overlap * rails], scale, tail, out, largest)
    return reached


@kernel(_nrt=False)
def _peak_exponent(bits: np.ndarray) -> int:
    # Without their signs, floats are ordered as their bits are, and integer maxima vectorise.
    fraction_bits, mask = (23, 0xFF) if bits.itemsize == 4 else (52, 0x7FF)
    peak = bits.dtype.type(0)
    for i in range(len(bits)):
        peak = max(peak, bits.dtype.type(bits[i] & mask << fraction_bits))
    return min((peak >> fraction_bits) - mask // 2, 1022)


@kernel(_nrt=False)
def _load(
    block: np.ndarray, scale: float, rails: int, hop: int, real: np.ndarray, imag: np.ndarray
) -> None:
    if rails == 2:
        for i in range(len(block) // 2):
            real[i], imag[i] = block[2 * i] * scale, block[2 * i + 1] * scale
    for plane, stretch in ((real, block[:hop]), (imag, block[hop:])):
        if rails == 1:
            for i in range(len(stretch)):
                plane[i] = stretch[i] * scale
        rest = plane[len(stretch) if rails == 1 else len(block) // 2 :]
        for i in range(len(rest)):
            rest[i] = 0


@kernel(_nrt=False)
def _add_tail(
    filtered: np.ndarray, scale: float, tail: np.ndarray, out: np.ndarray, largest: float
) -> bool:
    """The old tail and the filtered values add up to the output, and then to the new tail."""
    reached, ringing = False, min(len(tail), len(out))
    for i in range(ringing):
        value = tail[i] + filtered[i] * scale
        reached |= abs(value) >= largest
        out[i] = min(max(value, -largest), largest)
    later, rest = out[ringing:], filtered[ringing:]
    for i in range(len(later)):
        value = rest[i] * scale
        reached |= abs(value) >= largest
        later[i] = min(max(value, -largest), largest)
    old, new = tail[ringing:], filtered[len(out) :]
    for i in range(len(old)):
        tail[i] = old[i]
    emptied = tail[len(old) :]
    for i in range(len(emptied)):
        emptied[i] = 0
    for i in range(len(new)):
        tail[i] += new[i] * scale
    return reached
