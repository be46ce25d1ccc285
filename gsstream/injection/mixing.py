"""The arithmetic of injection: scale the noise, add the signal, and keep the sum within limits."""

import math
from typing import Any

import numpy as np

from gsstream.errors import InputError
from gsstream.jit import kernel
from gsstream.noise.saturation import largest_rail, rails_of
from gsstream.streams import MAX_CHANNELS, SAMPLE_DTYPES

_FLOATS = frozenset(map(np.dtype, SAMPLE_DTYPES))  # quicker to look up than a type's name
FOR_A_BATCH = "for a batch with an item in each row, give signal.ravel() and reshape the result"


def as_floats(signal: np.ndarray) -> np.ndarray:
    """The signal as contiguous floats of the shape that a stream has; one column is one channel."""
    dtype = signal.dtype
    if dtype not in _FLOATS and dtype.kind not in "iu" and dtype.name not in SAMPLE_DTYPES:
        raise InputError(
            f"the signal must be of integers or of {', '.join(SAMPLE_DTYPES)}, not {dtype}"
        )
    if signal.ndim != 1 and (signal.ndim != 2 or not 1 <= signal.shape[1] <= MAX_CHANNELS):
        raise InputError(
            f"the signal must have the shape (samples,), or (samples, channels) with at most "
            f"{MAX_CHANNELS} channels, not {signal.shape}; {FOR_A_BATCH}"
        )
    samples = np.ascontiguousarray(signal, np.promote_types(dtype, np.float32))
    return samples[:, 0] if samples.shape[1:] == (1,) else samples


def add_scaled(noise: np.ndarray, gain: float, samples: np.ndarray) -> tuple[float, bool]:
    """Turn `noise` into gain · noise + samples.

    Returns the energy that it had before, and whether any sum is infinite.
    """
    values, signal = rails_of(noise), rails_of(samples)
    signal.flags.writeable = False  # One compiled version then serves every caller.
    # An infinite gain would turn the silence between pulses into NaN.
    gain = values.dtype.type(min(gain, largest_rail(noise.dtype)))
    return _add_scaled(values, gain, signal)


@kernel(fastmath={"reassoc"})  # The energy may be summed in any order; the samples are exact.
def _add_scaled(noise: np.ndarray, gain: Any, signal: np.ndarray) -> tuple[float, bool]:
    energy, overflowed = 0.0, False
    for i in range(len(noise)):
        energy += np.float64(noise[i]) ** 2
        noise[i] = noise[i] * gain + signal[i]
        overflowed |= abs(noise[i]) == np.inf
    return energy, overflowed


def limit(sums: np.ndarray, dtype: np.dtype, clip: float | None) -> int:
    """Make `sums` fit `dtype` and ±`clip`, in place. Returns how many rows had to be clipped."""
    values = rails_of(sums)
    if dtype.kind in "iu":
        np.rint(values, out=values)
        low, high = float(np.iinfo(dtype).min), float(np.iinfo(dtype).max)
        if high > np.iinfo(dtype).max:  # 64-bit limits round up, which would wrap.
            high = math.nextafter(high, 0)
    else:
        high = largest_rail(sums.dtype)
        low = -high
    if clip:
        low, high = max(low, -clip), min(high, clip)
    if clipped := count_outside(sums, low, high):
        np.clip(values, low, high, out=values)
    return clipped


def count_outside(samples: np.ndarray, low: float, high: float) -> int:
    """How many rows of contiguous samples have a rail below `low` or above `high`."""
    values = rails_of(samples)
    if not len(values) or low <= values.min() <= values.max() <= high:
        return 0
    rows = np.flatnonzero((values < low) | (values > high)) // (len(values) // len(samples))
    return int(np.count_nonzero(np.diff(rows, prepend=-1)))
