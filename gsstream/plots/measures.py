"""The numbers behind the plots. A NaN or infinite sample marks a gap, which nothing spans."""

import math
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from gsstream.errors import InputError
from gsstream.measure.bursts import DEFAULT_THRESHOLD, find_bursts
from gsstream.measure.levels import robust_std
from gsstream.noise.gs.arrays import as_samples
from gsstream.validation import positive_number, unknown_name

SEGMENT = 256
Average = Literal["median", "mean"]

_SURVIVAL_POINTS = 400
_TIME_UNITS = {-9: "ns", -6: "µs", -3: "ms", 0: "s"}
_FREQUENCY_UNITS = {0: "Hz", 3: "kHz", 6: "MHz", 9: "GHz"}


def as_row(samples: ArrayLike) -> np.ndarray:
    """Samples in double precision, with NaN for each one that is not finite."""
    x = as_samples("samples", samples)
    if x.ndim != 1:
        raise InputError(f"samples must be one row, not of shape {x.shape}")
    return np.where(np.isfinite(x), x, np.nan)


def envelope(x: np.ndarray, columns: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first index, the least and the greatest value of each column, over both rails."""
    starts = np.arange(0, len(x), max(math.ceil(len(x) / columns), 1))
    rails = (x.real, x.imag) if np.iscomplexobj(x) else (x,)
    lows = np.fmin.reduce([np.fmin.reduceat(rail, starts) for rail in rails])
    highs = np.fmax.reduce([np.fmax.reduceat(rail, starts) for rail in rails])
    return starts, lows, highs


def survival(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rising positive levels, and the share of the values that reach each.

    The levels are some of the values themselves, chosen densely in both tails.
    """
    ordered = np.sort(values[~np.isnan(values)])
    count = len(ordered)
    if not count:
        return np.empty(0), np.empty(0)
    ranks = np.geomspace(1, count, _SURVIVAL_POINTS).round().astype(int)
    levels = np.unique(ordered[np.concatenate((ranks - 1, count - ranks))])
    levels = levels[levels > 0]
    return levels, (count - np.searchsorted(ordered, levels)) / count


def default_threshold(x: np.ndarray) -> float:
    return DEFAULT_THRESHOLD * robust_std(x)


def clusters(x: np.ndarray, threshold: float) -> tuple[np.ndarray, np.ndarray]:
    """ICL and CIL in samples. Where samples are missing between two bursts, there is no CIL."""
    bursts = find_bursts(x, threshold)
    missing_before = np.searchsorted(np.flatnonzero(np.isnan(x)), bursts.start)
    return bursts.length, bursts.gaps[np.diff(missing_before) == 0]


def spectrum(
    x: np.ndarray, segment: int = SEGMENT, average: Average = "median"
) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies in cycles a sample, and the power density in dB, by Welch's method.

    Segments have a Hann window and do not overlap. The density is one-sided for real samples.
    """
    if average not in ("median", "mean"):
        raise unknown_name("average", average, ("median", "mean"))
    if not isinstance(segment, int | np.integer) or segment < 4:
        raise InputError(f"segment must be a whole number from 4, not {segment!r:.80}")
    rows = x[: len(x) // segment * segment].reshape(-1, segment)
    rows = rows[~np.isnan(rows).any(axis=1)]
    if not rows.any():
        return np.empty(0), np.empty(0)
    window, peak = np.hanning(segment + 1)[:-1], np.abs(rows).max()
    tapered = rows / peak * window  # Scaled, so that no square overflows.
    if np.iscomplexobj(x):
        frequencies = np.fft.fftshift(np.fft.fftfreq(segment))
        power = np.abs(np.fft.fftshift(np.fft.fft(tapered), axes=1)) ** 2
    else:
        inner = slice(1, (segment + 1) // 2)
        frequencies = np.fft.rfftfreq(segment)[inner]
        power = 2 * np.abs(np.fft.rfft(tapered)[:, inner]) ** 2
    # The power in a bin of Gaussian noise is exponential, with a median of ln 2 times its mean.
    typical = power.mean(axis=0) if average == "mean" else np.median(power, axis=0) / math.log(2)
    density = np.where(typical > 0, typical, np.nan) / (window @ window)
    return frequencies, 10 * np.log10(density) + 20 * np.log10(peak)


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
