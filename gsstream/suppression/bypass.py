"""Takes strong narrow signals out of the search for bursts, so that they pass untouched.

A gap cut into a carrier would spread it over the whole band. Since a short burst has a smooth
spectrum, what is removed from the rest also cancels most of the burst under the carrier.
"""

import functools
from dataclasses import dataclass

import numpy as np

from gsstream.jit import kernel
from gsstream.measure.periodogram import transform
from gsstream.suppression.history import SILENCE, History, runs

# A bin is compared with the median of seven groups of bins, so a peak may be three groups wide.
# The groups' means keep the comb of lines that periodic bursts make from counting as peaks.
_GROUPS, _AROUND, _LEAST_GROUP = 64, 3, 4
# A bin passes whole at these ratios, and not at all at half of them: in one frame, which noise
# reaches once in ten million bins; or on average, which the comb of the mains does not reach.
_SUDDEN, _LASTING = 32.0, 8.0
_AVERAGED_FRAMES = 16
# A bin that is within this ratio of its surroundings holds mostly a burst in this frame.
_DROWNED = 6.0


@dataclass
class Bypass:
    """Gives each block without its narrow peaks, one block late."""

    samples: History
    overlap: History  # the second half of the last frame's peaks
    ratios: np.ndarray  # of each bin to its surroundings, on average

    @classmethod
    def start(cls, block: int) -> "Bypass":
        samples, overlap = (History.of(1, block, dtype=np.complex64) for _ in range(2))
        return cls(samples, overlap, np.ones(2 * block, np.float32))

    def process(self, blocks: np.ndarray) -> np.ndarray:
        from scipy import fft

        count, block = blocks.shape
        joined, window = self.samples.extend(blocks), _window(2 * block)
        frames = runs(joined.view(np.float32).ravel(), 4 * block, 2 * block) * window
        spectra = transform(frames.view(np.complex64))
        has_peaks, group = np.empty(count, bool), max(2 * block // _GROUPS, _LEAST_GROUP)
        scratch = np.empty((3, 2 * block), np.float32)
        _keep_peaks(spectra.view(np.float32), self.ratios, group, has_peaks, *scratch)
        if has_peaks.any():
            spectra[has_peaks] = fft.ifft(spectra[has_peaks], overwrite_x=True)
            spectra.view(np.float32)[:] *= window
        rest = joined[:-1] - spectra[:, :block]
        rest -= self.overlap.delay(spectra[:, block:])
        return rest


@functools.cache
def _window(length: int) -> np.ndarray:
    """Vorbis's, for I and Q in turn. Its squares add up to 1, and its sidelobes fall quickly."""
    sine = np.sin(np.pi * (np.arange(length) + 0.5) / length)
    return np.sin(np.pi / 2 * sine**2).astype(np.float32).repeat(2)


@kernel(fastmath=True)
def _keep_peaks(
    spectra: np.ndarray,
    ratios: np.ndarray,
    group: int,
    has_peaks: np.ndarray,
    power: np.ndarray,
    means: np.ndarray,
    around: np.ndarray,
) -> None:
    zero, one = np.float32(0), np.float32(1)
    bins = len(ratios)
    groups = bins // group
    for frame in range(len(spectra)):
        rails = spectra[frame]
        for k in range(bins):
            power[k] = rails[2 * k] ** 2 + rails[2 * k + 1] ** 2
        for g in range(groups + 2 * _AROUND):
            first, total = ((g - _AROUND) & (groups - 1)) * group, np.float32(SILENCE)
            for k in range(first, first + group):
                total += power[np.uint64(k)]
            means[g] = total / group
        for g in range(groups):
            median = np.float32(SILENCE)
            for i in range(2 * _AROUND + 1):
                above = 0
                for j in range(2 * _AROUND + 1):
                    above += means[g + j] >= means[g + i]
                median = max(median, means[g + i] if above > _AROUND else zero)
            around[g] = median
        for g in range(groups - 1, -1, -1):
            median = around[g]
            for k in range(g * group, (g + 1) * group):
                around[np.uint64(k)] = median
        found = False
        for k in range(bins):
            ratio = min(max(power[k], np.float32(SILENCE)), around[k] * np.float32(1e6)) / around[k]
            sudden = min(ratio, np.float32(_SUDDEN))
            ratios[k] += (sudden - ratios[k]) * np.float32(1 / _AVERAGED_FRAMES)
            peak = max(sudden * np.float32(2 / _SUDDEN), ratios[k] * np.float32(2 / _LASTING))
            clear = one - np.float32(_DROWNED) / max(ratio, np.float32(_DROWNED))
            power[k] = min(max(peak - one, zero), one) * clear
            found |= power[k] > zero
        for k in range(bins):
            rails[2 * k] *= power[k]
            rails[2 * k + 1] *= power[k]
        has_peaks[frame] = found
