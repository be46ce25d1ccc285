"""Filtering by overlap-add."""

import math

import numpy as np

from gsstream.jit import kernel
from gsstream.noise.composite import fourier
from gsstream.noise.saturation import largest_rail, rails_of

# Two thirds of a transform are new samples. From this size on half will do, since a longer one
# would leave the cache and hold up a small request for a millisecond.
_LONG_TRANSFORM = 1 << 14
# Sums in float64 are taken in pieces that stay in the first-level cache.
_VALUES_IN_CACHE = 1024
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
            values, room = rails_of(samples), (self._work, spectrum, self._factors)
            bits = values.view(f"i{values.itemsize}")
            reached |= _overlap_add(values, bits, tail, *sizes, gain, largest, room)
        return reached


def warm_up(dtype: str) -> None:
    """Compile all that filters of this dtype need."""
    convolver = Convolver([np.ones(2)], np.dtype(dtype))
    convolver.apply(np.zeros((1, 1), dtype), np.zeros((1, convolver.tail_size)))


@kernel()
def _overlap_add(
    values: np.ndarray,
    bits: np.ndarray,
    tail: np.ndarray,
    rails: int,
    hop: int,
    overlap: int,
    gain: float,
    largest: float,
    room: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> bool:
    work, spectrum, factors = room
    real, imag = work[0], work[1]
    sums, reached = np.empty(_VALUES_IN_CACHE), False
    for start in range(0, len(values), 2 * hop):
        block, scale = values[start : start + 2 * hop], gain
        if overlap:
            # Each block is brought to a peak near 1, so no impulse overflows the transform.
            exponent = _peak_exponent(block, bits[start : start + 2 * hop])
            _load(block, math.ldexp(1.0, -exponent), rails, hop, real, imag)
            fourier.convolve(work, spectrum, factors, overlap > 0)
            scale = min(math.ldexp(gain, exponent), _LARGEST_SCALE)
        # The old tail and the filtered block add up to the output and then the new tail.
        done = 0
        while done < len(block) + len(tail):
            is_output = done < len(block)
            part = sums[: len(block) + (0 if is_output else len(tail)) - done]
            old = tail[done:]
            for i in range(len(part)):
                part[i] = 0
            for i in range(min(len(part), len(old))):
                part[i] = old[i]
            if overlap:
                heard = part[: max(len(block) + overlap * rails - done, 0)]
                _add(real, imag, scale, rails, hop, done, heard)
            if is_output:
                output, direct = block[done:], 0.0 if overlap else gain
                for i in range(len(part)):
                    value = part[i] + direct * output[i]
                    reached |= abs(value) >= largest
                    output[i] = min(max(value, -largest), largest)
            else:
                new = tail[done - len(block) :]
                for i in range(len(part)):
                    new[i] = part[i]
            done += len(part)
    return reached


@kernel(inline="always")
def _peak_exponent(block: np.ndarray, bits: np.ndarray) -> int:
    # Without their signs, floats are ordered as their bits are, and integer maxima vectorise.
    fraction_bits, mask = (23, 0xFF) if block.itemsize == 4 else (52, 0x7FF)
    peak = 0
    for i in range(len(bits)):
        peak = max(peak, bits[i] >> fraction_bits & mask)
    return min(peak - mask // 2, 1022)


@kernel(inline="always")
def _load(
    block: np.ndarray, scale: float, rails: int, hop: int, real: np.ndarray, imag: np.ndarray
) -> None:
    if rails == 2:
        for i in range(len(block) // 2):
            real[i], imag[i] = block[2 * i] * scale, block[2 * i + 1] * scale
        real[len(block) // 2 :] = 0
        imag[len(block) // 2 :] = 0
    else:
        for plane, stretch in ((real, block[:hop]), (imag, block[hop:])):
            for i in range(len(stretch)):
                plane[i] = stretch[i] * scale
            plane[len(stretch) :] = 0


@kernel(inline="always")
def _add(
    real: np.ndarray,
    imag: np.ndarray,
    scale: float,
    rails: int,
    hop: int,
    first: int,
    sums: np.ndarray,
) -> None:
    """Add the filtered block's values from `first` on."""
    if rails == 2:
        real, imag = real[first // 2 :], imag[first // 2 :]
        for i in range(len(sums) // 2):
            sums[2 * i] += real[i] * scale
            sums[2 * i + 1] += imag[i] * scale
    else:
        later = imag[max(first - hop, 0) :], sums[max(hop - first, 0) :]
        for plane, stretch in ((real[first:], sums), later):
            for i in range(min(len(stretch), len(plane))):
                stretch[i] += plane[i] * scale
