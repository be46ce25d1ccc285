"""Takes strong narrow signals out of the search for bursts, so that they pass untouched.

A gap cut into a carrier would spread it over the whole band. Since a short burst has a smooth
spectrum, what is removed from the rest also cancels most of the burst under the carrier.
"""

import functools
from dataclasses import dataclass

import numpy as np

from gsstream.jit import kernel
from gsstream.measure.periodogram import transform
from gsstream.suppression.history import SILENCE, History, median_of, runs

# A bin is compared with the median of seven groups of bins, so a peak may be three groups wide.
# The groups' means keep the comb of lines that periodic bursts make from counting as peaks.
_GROUPS, _AROUND, _LEAST_GROUP = 64, 3, 4
# A bin passes whole at these ratios, and not at all at half of them: in one frame, which noise
# reaches once in ten million bins; or on average, which the comb of the mains does not reach.
_SUDDEN, _LASTING = 32.0, 8.0
_AVERAGED_FRAMES = 16
# A lasting peak passes only up to this many times its usual power. More is a burst upon it.
_HEADROOM = 5.0


@dataclass
class Bypass:
    """Gives each block without its narrow peaks, one block late."""

    samples: History
    overlap: np.ndarray  # the second half of the last frame's peaks, as I and Q in turn
    averages: np.ndarray  # of each bin: its ratio to its surroundings, and its power

    @classmethod
    def start(cls, block: int) -> "Bypass":
        samples = History.of(1, block, dtype=np.complex64)
        return cls(samples, np.zeros(2 * block, np.float32), np.zeros((2, 2 * block), np.float32))

    def process(self, blocks: np.ndarray) -> np.ndarray:
        from scipy import fft

        count, block = blocks.shape
        rails, window = self.samples.extend(blocks).view(np.float32), _window(2 * block)
        spectra = transform((runs(rails.ravel(), 4 * block, 2 * block) * window).view(np.complex64))
        has_peaks, group = np.empty(count, bool), max(2 * block // _GROUPS, _LEAST_GROUP)
        (ratios, usual), (power, means, around) = (
            self.averages,
            np.empty((3, 2 * block), np.float32),
        )
        kept = _keep_peaks(
            spectra.view(np.float32), ratios, usual, group, has_peaks, power, means, around
        )
        peaks = fft.ifft(spectra[:kept], overwrite_x=True)
        _subtract(rails, peaks.view(np.float32), has_peaks, window, self.overlap)
        return rails[:-1].view(np.complex64)


@functools.cache
def _window(length: int) -> np.ndarray:
    """Vorbis's, for I and Q in turn. Its squares add up to 1, and its sidelobes fall quickly."""
    sine = np.sin(np.pi * (np.arange(length) + 0.5) / length)
    return np.sin(np.pi / 2 * sine**2).astype(np.float32).repeat(2)


@kernel(fastmath=True)
def _keep_peaks(
    spectra: np.ndarray,
    ratios: np.ndarray,
    usual: np.ndarray,
    group: int,
    has_peaks: np.ndarray,
    power: np.ndarray,
    means: np.ndarray,
    around: np.ndarray,
) -> int:
    """Move the peaks of the frames that have any to the front, and count those frames."""
    zero, one, silence = np.float32(0), np.float32(1), np.float32(SILENCE)
    rate, headroom = np.float32(1 / _AVERAGED_FRAMES), np.float32(_HEADROOM)
    bins, groups, kept = len(ratios), len(ratios) // group, 0
    for frame in range(len(spectra)):
        rails = spectra[frame]
        for k in range(bins):
            power[k] = rails[2 * k] * rails[2 * k] + rails[2 * k + 1] * rails[2 * k + 1] + silence
        for g in range(groups + 2 * _AROUND):
            first, total = ((g - _AROUND) & (groups - 1)) * group, zero
            for k in range(group):
                total += power[np.uint64(first + k)]
            means[g] = total / group
        for g in range(groups):
            around[g] = median_of(means, g, 2 * _AROUND + 1)
        for g in range(groups - 1, -1, -1):
            median = around[g]
            for k in range(group):
                around[np.uint64(g * group + k)] = median
        found = False
        for k in range(bins):
            ratio = min(power[k], around[k] * np.float32(_SUDDEN)) / around[k]
            allowed = power[k] if ratio > _LASTING else min(power[k], headroom * usual[k] + silence)
            ratios[k] += (ratio - ratios[k]) * rate
            usual[k] += (allowed - usual[k]) * rate
            lasting = min(ratios[k] * np.float32(2 / _LASTING) - one, one) * (allowed / power[k])
            power[k] = max(ratio * np.float32(2 / _SUDDEN) - one, lasting, zero)
            found |= power[k] > zero
        has_peaks[frame] = found
        if found:
            for k in range(bins):
                rails[2 * k] *= power[k]
                rails[2 * k + 1] *= power[k]
            for k in range(2 * bins if kept < frame else 0):
                spectra[kept, k] = rails[k]
            kept += 1
    return kept


@kernel()
def _subtract(
    rails: np.ndarray,
    peaks: np.ndarray,
    has_peaks: np.ndarray,
    window: np.ndarray,
    overlap: np.ndarray,
) -> None:
    half, kept = len(overlap), 0
    for row in range(len(has_peaks)):
        for k in range(half):
            rails[row, k] -= overlap[k]
            overlap[k] = 0
        if has_peaks[row]:
            for k in range(half):
                rails[row, k] -= peaks[kept, k] * window[k]
                overlap[k] = peaks[kept, np.uint64(half + k)] * window[np.uint64(half + k)]
            kept += 1
