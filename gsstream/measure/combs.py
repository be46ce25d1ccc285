"""Combs of harmonics in the spectrum of a series of levels: the period finder's first step."""

import itertools
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gsstream.measure.periodogram import periodograms

HARMONICS = (1, 2, 4, 8, 16)  # Narrow pulses show in many harmonics, smooth swings in one.
_FALSE_ALARM = 1e-7  # a search; low, since the power of impulsive noise is far from Gaussian
_FLOOR_BINS = 65  # many lobes wide, so that the median over them passes under a line
_PADDING = 4  # of the spectrum, so that no line falls between two bins
_MOST_REMOVED = 256  # harmonics; the error of a frequency would make any further ones a guess


class Comb(NamedTuple):
    """A comb of harmonics. The least is the one that chance explains worst."""

    chance: float
    negative_snr: float  # It decides where the chance has underflowed.
    frequency: float  # of the first, in cycles a level

    @property
    def snr(self) -> float:
        return -self.negative_snr

    @property
    def is_significant(self) -> bool:
        return self.chance < _FALSE_ALARM


class Combs:
    """The mean spectrum of `count` segments of levels, and its lines above their floor."""

    def __init__(self, level: np.ndarray, count: int) -> None:
        from scipy import fft, special

        length = len(level) // count
        self._count, self._size = count, fft.next_fast_len(_PADDING * length, real=True)
        spectrum = periodograms(level.astype(np.float32), length, self._size)[1].mean(axis=0)
        self._spectrum, self._median_share = (
            spectrum,
            float(special.gammaincinv(count, 0.5)) / count,
        )

    @cached_property
    def _heights(self) -> np.ndarray:
        floor = _floor(self._spectrum[::2]).repeat(2)[: len(self._spectrum)]
        return self._spectrum * self._median_share / floor

    def strongest_near(self, low: float, high: float) -> Comb:
        """`strongest` for a narrow range, in which each harmonic has a floor of its own."""
        spectrum, median_share = self._spectrum, self._median_share
        trials = np.arange(low, high, 1 / self._size / HARMONICS[-1])
        heights, reach = [], _PADDING * _FLOOR_BINS // 2
        for harmonic in range(1, min(HARMONICS[-1], int(1 / 2.2 / trials[-1])) + 1):
            bins = np.rint(harmonic * trials * self._size).astype(int)
            around = spectrum[max(bins[0] - reach, bins[0] // 2) : bins[-1] + reach]
            heights.append(spectrum[bins] * median_share / max(np.median(around), 1e-30))
        sums, combs = np.cumsum(heights, axis=0), []
        for harmonics in (number for number in HARMONICS if number <= len(sums)):
            span = len(trials) * harmonics / HARMONICS[-1]
            combs.append(self._comb(trials, sums[harmonics - 1], harmonics, span))
        return min(combs, default=Comb(1.0, 0.0, low))

    def _comb(self, trials: np.ndarray, sums: np.ndarray, harmonics: int, bins: float) -> Comb:
        """The highest of these sums, whose last harmonics span so many bins."""
        from scipy import special

        peak, count = sums.argmax(), self._count
        chance = special.gammaincc(count * harmonics, count * float(sums[peak]))
        snr = count * (float(sums[peak]) - harmonics)
        return Comb(chance * (bins / _PADDING + 1), -snr, float(trials[peak]))

    def strongest(self, low: float, high: float) -> Comb:
        """Of the combs whose first harmonic lies between these frequencies."""
        best = Comb(1.0, 0.0, low)
        first, totals = 0, np.zeros(1, np.float32)
        for harmonics in HARMONICS:
            # A comb is numbered by the bin of its last harmonic. The sum over the first half of
            # its harmonics is known from the last round.
            scale = self._size * harmonics
            bins = np.arange(int(low * scale), min(int(high * scale), len(self._heights) - 2) + 1)
            if not len(bins):
                break
            totals = totals.take(bins // 2 - first, mode="clip")
            for number in range(harmonics // 2 + 1, harmonics + 1):
                totals += self._heights[(bins * number + harmonics // 2) // harmonics]
            first = bins[0]
            best = min(best, self._comb(bins / scale, totals, harmonics, len(bins)))
        return best

    def remove(self, frequency: float) -> None:
        """Flatten the lines of this comb."""
        spacing = max(frequency * self._size, 1)
        for number in range(1, min(int(len(self._heights) / spacing), _MOST_REMOVED) + 1):
            # A line's lobe, and the error of the frequency in each harmonic
            reach = min(3 * _PADDING + number, spacing / 2)
            self._heights[int(number * spacing - reach) : int(number * spacing + reach) + 1] = 1


def _floor(spectrum: np.ndarray) -> np.ndarray:
    """Medians that pass under the lines, of a spectrum with two bins for each independent one."""
    width = 2 * _FLOOR_BINS
    # The spectrum of bursts rises steeply towards 0 Hz, so the first medians are narrower.
    # Each is raised by about its standard error, since one that is too low would make a line.
    edges = [edge for edge in (4, 28, 68, width) if edge <= len(spectrum)]
    middles = [(low + high) / 2 for low, high in itertools.pairwise(edges)]
    medians = [
        np.median(spectrum[low:high]) * (1 + 4 / math.sqrt(high - low))
        for low, high in itertools.pairwise(edges)
    ]
    blocks = spectrum[width : len(spectrum) // width * width].reshape(-1, width)
    middles += list(width * (np.arange(len(blocks)) + 1.5))
    medians += list(np.partition(blocks, width // 2)[:, width // 2] * 1.1)
    floor = np.interp(np.arange(len(spectrum)), middles or [0], medians or [spectrum.max()])
    return np.maximum(floor, max(1e-9 * spectrum.max(), 1e-30)).astype(np.float32)
