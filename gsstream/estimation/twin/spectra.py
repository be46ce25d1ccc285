"""Spectra as a few points joined by straight lines, in dB against cycles a sample."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gsstream.measure.periodogram import frame_length, periodograms
from gsstream.measure.tones import near_tones

_EVEN_POINTS = 17  # from 0 to half the rate: one for each band of a receiver
_LOW_POINTS = 2.0 ** np.arange(-9, -5.5, 0.75)  # Below the first even point, spectra are steepest.
_RANGE_DB = 75  # What lies further below the peak is a stop band, whose depth matters to no one.
# A point is added where the spectrum is missed by this much, and by this many standard errors.
_MISS_DB, _MISS_ERRORS = 0.5, 4.5
_WHITENED_RANGE_DB = 35  # No receiver listens further down, so whitening lifts no more than this.
_FLOOR_BINS = 65  # many lobes wide, so that the median over them passes under a line


class Spectrum(NamedTuple):
    frequencies: np.ndarray
    level_db: np.ndarray

    def at(self, frequencies: np.ndarray) -> np.ndarray:
        return np.interp(frequencies, *self)

    def simplified(self, tolerance_db: float) -> "Spectrum":
        """The fewest points that stay within the tolerance, by Douglas and Peucker's method."""
        kept = np.zeros(len(self.frequencies), bool)
        kept[[0, -1]] = True
        while True:
            fewer = Spectrum(self.frequencies[kept], self.level_db[kept])
            miss = np.abs(fewer.at(self.frequencies) - self.level_db)
            if miss.max() <= tolerance_db:
                return fewer
            kept[miss.argmax()] = True


def hats(points: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """The weight of each point (columns) at each frequency."""
    return np.stack([np.interp(frequencies, points, row) for row in np.eye(len(points))], axis=1)


def quantile_spectrum(
    x: np.ndarray, longest: int, quantile: float, details: int, without: ArrayLike = ()
) -> Spectrum:
    """The density of Gaussian noise whose frames have this quantile of power in each bin.

    It has evenly spread points, and up to `details` more a side where the shape needs them. It
    passes under the tones whose frequencies are in `without`.
    """
    from scipy import ndimage

    frequencies, power = periodograms(x, frame_length(x, longest))
    # Halved, so that white noise of variance 1 a rail is at 0 dB.
    level = np.quantile(power, quantile, axis=0).astype(float) / -np.log1p(-quantile) / 2
    level_db = 10 * np.log10(level + 1e-45)
    if np.isrealobj(x):  # These two bins are real, so their power has another law.
        level_db[[0, -1]] = level_db[[1, -2]]
    if not (lines := near_tones(frequencies, without)).all():
        level_db = np.interp(frequencies, frequencies[~lines], level_db[~lines])
    level_db = np.maximum(level_db, level_db.max() - _RANGE_DB)
    # Bins two apart are independent, and most of a spectrum is smooth over that distance.
    scatter = np.median(np.abs(level_db[2:] - level_db[:-2])) + 1e-3
    points = np.union1d(np.linspace(0, 0.5, _EVEN_POINTS), _LOW_POINTS)
    if np.iscomplexobj(x):
        points, details = np.union1d(-points, points), 2 * details
    widths = 2 ** np.arange(6)
    for _ in range(details + 1):
        basis, slopes = hats(points, frequencies), np.diff(np.eye(len(points)), axis=0)
        # The slight pull towards flatness settles points that lie between two bins.
        values = np.linalg.solve(basis.T @ basis + 1e-3 * slopes.T @ slopes, basis.T @ level_db)
        spectrum = Spectrum(points, values)
        residual = level_db - basis @ values
        miss = np.abs([ndimage.uniform_filter1d(residual, width) for width in widths])
        errors = miss * np.sqrt(np.maximum(widths / 2, 1))[:, None] / scatter
        errors *= (miss > _MISS_DB) & ~np.isin(frequencies, points)
        if errors.max() < _MISS_ERRORS:
            break
        points = np.union1d(points, frequencies[errors.max(axis=0).argmax()])
    return spectrum


def whitened(x: np.ndarray, gently: bool = False) -> np.ndarray:
    """`x` with its typical spectrum made flat, so that hum and colour hide nothing. NaN stays.

    `gently` halves the dB of the filter, and spares lines. Pulses of a fixed phase are a comb of
    lines, and the weak bands of real pulses differ most from one to the next.
    """
    from scipy import fft, ndimage

    frequencies, power = periodograms(x, frame_length(x, 2048))
    typical = np.median(power, axis=0) + 1e-38
    if gently:
        typical = ndimage.median_filter(typical, _FLOOR_BINS, mode="mirror")
    typical = np.maximum(typical, np.quantile(typical, 0.9) * 10 ** (-_WHITENED_RANGE_DB / 10))
    size, is_real = fft.next_fast_len(len(x), real=True), np.isrealobj(x)
    forward, back = (fft.rfft, fft.irfft) if is_real else (fft.fft, fft.ifft)
    bins = fft.rfftfreq(size) if is_real else fft.fftfreq(size)
    gain = np.interp(bins, frequencies, typical ** (-0.25 if gently else -0.5)).astype(np.float32)
    flat = back(forward(np.nan_to_num(x), size) * gain, size)[: len(x)]
    return np.where(np.isnan(x), np.nan, flat)
