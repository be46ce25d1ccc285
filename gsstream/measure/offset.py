"""The DC offset of a stream, which impulses do not move."""

from dataclasses import dataclass, field

import numpy as np

from gsstream.jit import kernel
from gsstream.measure.amplitudes import in_order

# Samples that are measured at a time. This many fill four of the band filter's transforms, which
# then run side by side in the processor's vectors. It is also the offset's half-life, so that a
# drift is followed while nothing above 1 / 200,000 of the sample rate is taken away.
BLOCK = 24_576

_PROBES = 2048  # samples of a block that give its median, to 0.03 standard deviations
_FEWEST_FOR_JUMP = 128  # samples, whose quartiles are good to 15 %
_MOST_SHARE = 0.75  # of the weight; a block has half of it once the stream is under way
_REACH = 3  # interquartile ranges from the median: four standard deviations of Gaussian noise
# A fast stream takes several blocks at a time, which last under 10 ms and save a third of the work.
_FAST_RATE, _MOST_BLOCKS = 2.5e6, 4


def block_length(rate: float | None) -> int:
    return BLOCK * min(max(int((rate or 0) / _FAST_RATE), 1), _MOST_BLOCKS)


@dataclass
class Offset:
    """The recent mean of each rail, with impulses cut down first, and its recent median."""

    means: np.ndarray = field(default_factory=lambda: np.zeros(2))
    counts: np.ndarray = field(default_factory=lambda: np.zeros(2))
    medians: np.ndarray = field(default_factory=lambda: np.zeros(2))
    has_jumped: bool = False  # whether the last block lay far from the offset before it

    def remove(self, block: np.ndarray) -> np.ndarray:
        """The next contiguous float64 or complex128 samples, less their offset.

        The offset moves along a ramp, since a step would be an impulse in any band.
        """
        is_complex, start = block.dtype == complex, self.means.copy()
        self.counts *= 0.5 ** min(len(block) / BLOCK, 1)
        self.has_jumped = False
        for place, rail in enumerate((block.real, block.imag) if is_complex else [block]):
            if self._update(place, rail):
                start[place] = self.means[place]
        before = complex(*start) if is_complex else start[0]
        return _less_ramp(block, before, self.value(is_complex))

    def value(self, is_complex: bool) -> complex:
        """A float for a real stream."""
        return complex(*self.means) if is_complex else float(self.means[0])

    def median(self, is_complex: bool) -> complex:
        """Unlike the mean it lies on a quantiser's step, so it keeps equal amplitudes equal."""
        return complex(*self.medians) if is_complex else float(self.medians[0])

    def _update(self, place: int, rail: np.ndarray) -> bool:
        """Return whether the earlier mean is too uncertain or too far off for a ramp."""
        probes = in_order(rail[:: len(rail) // _PROBES | 1])
        if not len(probes):
            return False
        low, median, high = (probes[len(probes) * k // 4] for k in (1, 2, 3))
        reach, shift = _REACH * (high - low), abs(median - self.means[place])
        if self.counts[place] and len(probes) >= _FEWEST_FOR_JUMP and shift > reach > 0:
            self.counts[place], self.has_jumped = 0, True
        count, excess = _clipped_sum(rail, median, reach)
        self.counts[place] += count
        share = count / self.counts[place]
        self.means[place] += share * (median + excess / count - self.means[place])
        self.medians[place] += share * (median - self.medians[place])
        return bool(share > _MOST_SHARE)


@kernel()
def _less_ramp(samples: np.ndarray, start: complex, end: complex) -> np.ndarray:
    centred, slope = np.empty_like(samples), (end - start) / max(len(samples), 1)
    for i in range(len(samples)):
        centred[i] = samples[i] - start - slope * (i + 1.0)
    return centred


@kernel(fastmath={"reassoc"})
def _clipped_sum(values: np.ndarray, centre: float, reach: float) -> tuple[int, float]:
    count, total = 0, 0.0
    for i in range(len(values)):
        excess = values[i] - centre
        is_known = excess == excess
        excess = reach if excess > reach else excess
        excess = -reach if excess < -reach else excess
        count += is_known
        total += excess if is_known else 0.0
    return count, total
