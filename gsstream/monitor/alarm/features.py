"""What the change alarm watches in each block: its level, tail, memory and spectrum."""

import math

import numpy as np

from gsstream.jit import kernel
from gsstream.measure.periodogram import hann, transform

BLOCK = 2048  # samples; longer than nearly all bursts, and short enough for a prompt alarm

_SCALARS = 6  # features before those of the spectrum
_BANDS = 16
_FRAME = 128  # samples; each band then has four bins or more, and most frames hold no burst
FEATURES = _SCALARS + _BANDS

# The least scatter taken for each feature, so that a long reference does not make a trifle
# alarming. All but the three correlations are in octaves.
LEAST_SCATTER = np.array([0.04] * 3 + [0.02] * 3 + [0.15] * _BANDS)
# Blocks of the same white Gaussian noise differ from their mean by less than this.
GAUSSIAN_REACH = np.array([0.3, 0.25, 1.0] + [0.17] * 3 + [np.inf] * _BANDS)

_DISTANCE = 331  # samples between those that are subtracted; a prime, so that few tones cancel
_MAGNITUDE = 2**63 - 1  # a float's bits without the sign
_FLOOR = (1023 - 200) << 52  # the bits of 2⁻²⁰⁰, which stands in for zero
_LIMIT = 1e15  # times a block's typical peak, so that no power overflows in single precision
_WINDOW = hann(_FRAME) / hann(_FRAME).max()


def describe(blocks: np.ndarray) -> np.ndarray:
    """A row of features for each row of finite float64 or complex128 samples.

    Feature 0 is the log₂ harmonic mean of the peaks of 4 values: the level between bursts. Features
    1 and 2 are the mean log₂ of the peaks of 32 values and of the block: the tail. Features 3 to 5
    are the correlations of signs at lags 1, 2 and 4: the memory. The rest are the mean log₂ power
    of equal bands, less the mean of them all: the shape of the spectrum. All are taken of
    differences between distant samples, which keep those traits and have no DC offset.
    """
    is_complex = blocks.dtype.kind == "c"
    values = np.ascontiguousarray(blocks).view(np.float64)
    features, frames = np.empty((len(blocks), FEATURES)), np.empty(values.shape, np.float32)
    _describe_in_time(values, np.repeat(_WINDOW, 1 + is_complex), features, frames)
    spectra = transform((frames.view(np.complex64) if is_complex else frames).reshape(-1, _FRAME))
    _describe_spectra(spectra.view(np.float32), features)
    return features


@kernel()
def _describe_in_time(
    blocks: np.ndarray, window: np.ndarray, features: np.ndarray, frames: np.ndarray
) -> None:
    """Fill the first features, and the windowed `frames`. Blocks have their rails interleaved."""
    size = blocks.shape[1]
    rails = size // BLOCK
    shift = _DISTANCE * rails
    differences = np.empty(size)
    # A float's bits rise almost as its logarithm does, and the top one is its sign.
    bits = differences.view(np.int64)
    of_4, of_32 = np.empty(size // 4, np.int64), np.empty(size // 32, np.int64)
    for row in range(len(blocks)):
        values, found = blocks[row], features[row]
        _subtract(values[shift:], values, differences)
        _subtract(values[:shift], values[size - shift :], differences[size - shift :])
        _mean_log_peak(bits, 4, of_4)
        found[0] = _log_harmonic_mean(of_4.view(np.float64))
        found[1] = _mean_log_peak(of_4, 8, of_32)
        found[2] = _mean_log_peak(of_32, len(of_32), of_4)
        for k in range(3):
            found[3 + k] = _sign_correlation(bits[rails << k :], bits)
        scale = 2 ** -found[1]
        for start in range(0, size, len(window)):
            source, target = differences[start:], frames[row, start:]
            for i in range(len(window)):
                value = source[i] * scale
                value = value if value < _LIMIT else _LIMIT
                target[i] = (value if value > -_LIMIT else -_LIMIT) * window[i]


@kernel(fastmath={"reassoc"})
def _describe_spectra(spectra: np.ndarray, features: np.ndarray) -> None:
    """Each row of `spectra` is one frame's transform, with its parts interleaved."""
    frames = BLOCK // _FRAME
    groups = spectra.shape[1] // _BANDS // 8  # of 8 values, a length that the compiler unrolls
    powers = np.empty(_BANDS, np.float32)
    bits, sums = powers.view(np.int32), np.empty(_BANDS, np.int64)
    for row in range(len(features)):
        sums[:] = 0
        for frame in range(row * frames, (row + 1) * frames):
            values = spectra[frame]
            for band in range(_BANDS):
                power = np.float32(0)
                for group in range(band * groups, (band + 1) * groups):
                    for i in range(8):
                        power += values[np.uint64(8 * group + i)] ** 2
                powers[band] = power
            for band in range(_BANDS):
                sums[band] += bits[band]
        mean = sums.sum() / _BANDS
        for band in range(_BANDS):
            features[row, _SCALARS + band] = (sums[band] - mean) / (frames * 2**23)


@kernel()
def _subtract(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(left)):
        out[i] = left[i] - right[i]


@kernel(inline="always")
def _mean_log_peak(bits: np.ndarray, width: int, peaks: np.ndarray) -> float:
    count, total = len(bits) // width, 0
    for i in range(count):
        peak = _FLOOR
        for j in range(width):
            peak = max(peak, bits[np.uint64(i * width + j)] & _MAGNITUDE)
        peaks[i] = peak
        total += peak >> 32
    return total / count / 2**20 - 1023


@kernel(fastmath={"reassoc"})
def _log_harmonic_mean(peaks: np.ndarray) -> float:
    total = 0.0
    for i in range(len(peaks)):
        total += 1 / peaks[i]
    return -math.log2(total / len(peaks))


@kernel()
def _sign_correlation(later: np.ndarray, earlier: np.ndarray) -> float:
    differing = 0
    for i in range(len(later)):
        differing += (later[i] ^ earlier[i]) < 0
    return 1 - 2 * differing / len(later)
