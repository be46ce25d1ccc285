"""A few bounded numbers that describe a block of noise, for the change alarm."""

import math

import numpy as np

from gsstream.jit import kernel

BLOCK = 2048  # samples
FEATURES = 6

# Least scatter taken for each feature, so that a long reference does not make a trifle alarming.
# The first three are in octaves.
LEAST_SCATTER = np.array([0.04, 0.04, 0.04, 0.02, 0.02, 0.02])
# Blocks of the same white Gaussian noise differ from their mean by less than this.
GAUSSIAN_REACH = np.array([0.3, 0.25, 1.0, 0.17, 0.17, 0.17])

_DISTANCE = 331  # samples; a prime, so that few periodic signals cancel
_MAGNITUDE = 2**63 - 1
_FLOOR = (1023 - 200) << 52


@kernel()
def describe(values: np.ndarray, features: np.ndarray) -> None:
    """Fill `features` from one block, given as float64 with its rails interleaved.

    Feature 0 is the log₂ harmonic mean of the peaks of 4 values: the level between bursts. Features
    1 and 2 are the mean log₂ of the peaks of 32 values and of the block: the tail. Features 3 to 5
    are the correlations of signs at lags 1, 2 and 4: the memory. All are taken of differences
    between distant samples, which keep those traits and have no DC offset.
    """
    size = len(values)
    rails = size // BLOCK
    shift = _DISTANCE * rails
    differences = np.empty(size)
    _subtract(values[shift:], values, differences)
    _subtract(values[:shift], values[size - shift :], differences[size - shift :])
    # A float's bits rise almost as its logarithm does, and the top one is its sign.
    bits = differences.view(np.int64)
    of_4, of_32 = np.empty(size // 4, np.int64), np.empty(size // 32, np.int64)
    _mean_log_peak(bits, 4, of_4)
    features[0] = _log_harmonic_mean(of_4.view(np.float64))
    features[1] = _mean_log_peak(of_4, 8, of_32)
    features[2] = _mean_log_peak(of_32, len(of_32), of_4)
    for k in range(3):
        features[3 + k] = _sign_correlation(bits[rails << k :], bits)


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
