"""Arrays of samples, the gaps in them, and the units of time and frequency."""

import math

import numpy as np
from numpy.typing import ArrayLike

from gsstream.errors import InputError
from gsstream.validation import positive_number

_TIME_UNITS = {-9: "ns", -6: "µs", -3: "ms", 0: "s"}
_FREQUENCY_UNITS = {0: "Hz", 3: "kHz", 6: "MHz", 9: "GHz"}


def as_stream_samples(x: ArrayLike) -> np.ndarray:
    """`x` as a flat array of numbers, without a copy. Anything else raises `InputError`."""
    try:
        samples = np.asarray(x)
    except ValueError:
        raise InputError("samples must be a flat array of numbers") from None
    if samples.dtype.kind not in "iufc":
        raise InputError(f"samples must be real or complex numbers, not {samples.dtype}")
    if samples.ndim != 1:
        raise InputError(f"samples must be one row (one-dimensional), not of shape {samples.shape}")
    return samples


def as_floats(samples: ArrayLike) -> np.ndarray:
    """Integers become floats, since the magnitude of the most negative one overflows its type."""
    x = as_stream_samples(samples)
    return x.astype(np.float64) if x.dtype.kind in "iu" else x


def with_gaps(samples: ArrayLike) -> np.ndarray:
    """A copy in double precision, in which each sample that is not finite is a gap (NaN)."""
    x = as_stream_samples(samples)
    return np.where(np.isfinite(x), x.astype(complex if x.dtype.kind == "c" else float), np.nan)


def runs(x: np.ndarray) -> list[np.ndarray]:
    """The stretches between the gaps.

    >>> runs(np.array([1, 2, np.nan, np.nan, 3]))
    [array([1., 2.]), array([3.])]
    """
    edges = np.flatnonzero(np.diff(np.isnan(x), prepend=True, append=True))
    return [x[start:stop] for start, stop in edges.reshape(-1, 2)]


def segments(x: np.ndarray, length: int) -> np.ndarray:
    """Rows of `length` consecutive samples, which neither overlap nor span a gap."""
    whole = [run[: len(run) // length * length] for run in runs(x) if len(run) >= length]
    return np.concatenate([x[:0], *whole]).reshape(-1, length)


def time_unit(rate: float | None, typical_samples: float) -> tuple[float, str]:
    """One sample's duration, and its unit. The rate alone sets it, so that curves can overlay."""
    if rate is None:
        return 1.0, "samples"
    size, unit = _unit_for(typical_samples / positive_number("rate", rate), _TIME_UNITS)
    return 1 / rate / size, unit


def frequency_unit(rate: float | None) -> tuple[float, str]:
    """The sample rate, and its unit."""
    if rate is None:
        return 1.0, "cycles a sample"
    size, unit = _unit_for(positive_number("rate", rate) / 2, _FREQUENCY_UNITS)
    return rate / size, unit


def _unit_for(value: float, units: dict[int, str]) -> tuple[float, str]:
    exponent = min(max(3 * math.floor(math.log10(value) / 3), min(units)), max(units))
    return 10.0**exponent, units[exponent]
