"""The power spectrum, a tone in it, and the colour of the background."""

import math
from typing import Literal

import numpy as np

from gsstream.measure.levels import robust_std
from gsstream.measure.samples import segments
from gsstream.quantities import as_count
from gsstream.validation import unknown_name

SEGMENT = 256  # samples; short, so that most segments hold no impulse
Average = Literal["median", "mean"]

_TONE_SEGMENTS = (4096, 1024, 256)  # The longest that the input allows resolves a tone best.
_FEWEST_SEGMENTS = 16  # for quartiles over the segments to mean anything
_IMPULSE_LIMIT = 4  # robust standard deviations; it leaves a Gaussian background untouched
_LINE_BINS = 5  # the main lobe of a Hann window
_FLOOR_BINS = 65  # Many lobes wide, so that the median over them passes under a line.
_TONE_SHARE = 0.05  # of the power; a weaker tone raises the level by under 0.25 dB
_TONE_HEIGHT = 8.0  # times the spectrum around it, which smooth colour does not reach
# The lower over the upper quartile of a line's power: 1 for a tone, 0.21 for narrow-band noise.
_TONE_STEADINESS = 0.55

_COLOUR_SEGMENT = 32  # samples; short enough to fit between bursts
_COLOUR_CHANCE = 10  # standard errors: the highest and the lowest bin may each be five out


def power_density(
    x: np.ndarray, segment: int = SEGMENT, average: Average = "median"
) -> tuple[np.ndarray, np.ndarray]:
    """The power spectral density by Welch's method, with Hann windows that do not overlap.

    Parameters
    ----------
    x : ndarray
        Real or complex samples, with NaN at gaps.
    segment : int
        Samples in a segment, 4 or more.
    average : {"median", "mean"}
        Over the segments. Heavy-tailed noise may have no mean power.

    Returns
    -------
    frequencies, density : ndarray
        In cycles a sample, and in dB. For real samples the density is one-sided, without the bins
        at 0 and 0.5. Both are empty if no segment holds any power.
    """
    from scipy import signal

    if average not in ("median", "mean"):
        raise unknown_name("average", average, ("median", "mean"))
    segment = as_count("segment", segment, 4)
    whole, is_real = segments(x, segment).ravel(), np.isrealobj(x)
    if not whole.any():
        return np.empty(0), np.empty(0)
    peak = np.abs(whole).max()  # Scaled by this, no square overflows.
    frequencies, density = signal.welch(
        whole / peak,
        nperseg=segment,
        noverlap=0,
        detrend=False,
        return_onesided=is_real,
        average=average,
    )
    bins = np.arange(1, (segment + 1) // 2) if is_real else np.argsort(frequencies)
    decibels = 10 * np.log10(np.where(density > 0, density, np.nan)) + 20 * np.log10(peak)
    return frequencies[bins], decibels[bins]


def strongest_tone(x: np.ndarray, must_be_steady: bool) -> tuple[float, float] | None:
    """A line's frequency in cycles a sample, and its share of the power between impulses.

    With `must_be_steady`, a line whose power varies as that of narrow-band noise does not count.
    """
    from scipy import ndimage

    cuts = (segments(x, length) for length in _TONE_SEGMENTS)
    if (rows := next((rows for rows in cuts if len(rows) >= _FEWEST_SEGMENTS), None)) is None:
        return None
    # Impulses are cut down, so that they do not bury the background's spectrum.
    limit = _IMPULSE_LIMIT * robust_std(rows.ravel()[::7]) or 1.0
    power = _periodograms(rows / np.maximum(np.abs(rows), limit))
    lines = ndimage.uniform_filter1d(power, _LINE_BINS, axis=1, mode="wrap") * _LINE_BINS
    low, typical, high = np.quantile(lines, [0.25, 0.5, 0.75], axis=0)
    floor = ndimage.median_filter(typical, _FLOOR_BINS, mode="wrap")
    sides = 1 if np.iscomplexobj(x) else 2
    shares = sides * (typical - floor) / max(np.median(power.sum(axis=1)), 1e-300)
    tones = (shares > _TONE_SHARE) & (typical > _TONE_HEIGHT * floor)
    if must_be_steady:
        tones &= low > _TONE_STEADINESS * high
    if not tones.any():
        return None
    peak = int(np.argmax(np.where(tones, np.median(power, axis=0), 0)))
    frequency = np.fft.fftfreq(rows.shape[1])[peak]
    return abs(frequency) if sides == 2 else frequency, min(shares[peak], 1)


def background_colour_db(x: np.ndarray) -> float:
    """By how much the spectrum of the quieter half of the noise varies; 0 if chance explains it."""
    rows = segments(x, _COLOUR_SEGMENT)
    if len(rows) < 4 * _FEWEST_SEGMENTS:
        return 0.0
    peaks = np.abs(rows).max(axis=1)
    quiet = rows[peaks <= np.median(peaks)]
    spectrum = _periodograms(quiet).mean(axis=0) + 1e-300
    log_range = math.log(spectrum.max() / spectrum.min())
    return 10 * log_range / math.log(10) if log_range > _COLOUR_CHANCE / len(quiet) ** 0.5 else 0.0


def _periodograms(rows: np.ndarray) -> np.ndarray:
    # Not by scipy.signal, whose import would hold up a live monitor for over half a second.
    return np.abs(np.fft.fft(rows * np.hanning(rows.shape[1]))) ** 2
