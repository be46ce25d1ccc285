"""The distribution of the power of single samples, and the levels that follow from it."""

from dataclasses import dataclass, field

import numpy as np

from gsstream.jit import kernel
from gsstream.measure.levels import gaussian_median

LARGEST_AMPLITUDE = 1e30  # Larger ones count as this, so that no single-precision sum overflows.

# A float's exponent and top four mantissa bits number its bin, which is under 0.27 dB wide.
# The first bin holds all powers under 2⁻²⁰⁸, and stands for zero.
_SHIFT = 48
_FIRST_CODE = (1023 - 208) * 16
BINS = 416 * 16
EDGES = ((np.arange(BINS + 1, dtype=np.int64) + _FIRST_CODE) << _SHIFT).view(np.float64)
CENTRES = np.concatenate(([0], (EDGES[1:-1] + EDGES[2:]) / 2))
_NEGLIGIBLE = 1e-100  # of a count. Fading further would end in slow subnormal numbers.

# The background is the mean of the powers under a multiple of itself (sigma clipping). The
# multiple leaves out 0.27 % of Gaussian noise, as three standard deviations do, and the second
# number is the share of its mean that Gaussian noise keeps.
_CLIP = {False: (9.0, 0.97334), True: (5.9145, 0.98399)}
_CLIP_ROUNDS = 8  # Each more than halves the distance to the limit.
_MOST_DOUBTFUL = 0.95  # of the samples; the rest may be a few frames, which scatter too much
_FEWEST_BEYOND = 3  # samples above a level, for the APD to state it


@dataclass
class PowerHistogram:
    """Counts of powers, with `samples` their number and `energy` their exact sum."""

    counts: np.ndarray = field(default_factory=lambda: np.zeros(BINS))
    samples: float = 0.0
    energy: float = 0.0

    def update(self, powers: np.ndarray, also: "PowerHistogram | None" = None) -> None:
        """Count contiguous float64 powers, once, for this histogram and any other."""
        counts = np.zeros(BINS) if also else self.counts
        samples, energy = _count(powers, powers.view(np.int64), counts)
        for histogram in (self, also) if also else (self,):
            histogram.samples += samples
            histogram.energy += energy
            if also:
                histogram.counts += counts

    def forget(self, factor: float) -> None:
        _fade(self.counts, factor)
        self.samples *= factor
        self.energy *= factor

    def background(self, is_complex: bool, doubtful: "PowerHistogram | None" = None) -> float:
        """The power of the noise between impulses; 0 if most samples are zero.

        The counts that are in `doubtful` too are left out, as long as enough others remain.
        """
        median, counts = gaussian_median(is_complex) ** 2 / (1 + is_complex), self.counts
        if doubtful and 0 < doubtful.samples < _MOST_DOUBTFUL * self.samples:
            counts = np.maximum(counts - doubtful.counts, 0)
        return _clipped_mean(counts, CENTRES, median, *_CLIP[is_complex])

    def voltage_deviation(self) -> float:
        """The mean square over the squared mean of the amplitudes; 0 if all are zero."""
        shares = self.counts / (self.counts.sum() or 1)
        mean = np.sum(shares * np.sqrt(CENTRES))
        return float(np.sum(shares * CENTRES) / mean**2) if mean else 0.0

    def exceeded_by(self, shares: np.ndarray) -> np.ndarray:
        """The powers that these shares of the samples exceed; 0 where too few samples tell."""
        above = np.cumsum(self.counts[::-1])[::-1]
        wanted = shares * above[0]
        bins = np.maximum(np.searchsorted(-above, -wanted, "right") - 1, 0)
        within = (above[bins] - wanted) / np.maximum(self.counts[bins], _NEGLIGIBLE)
        powers = EDGES[bins] + np.minimum(within, 1) * (EDGES[bins + 1] - EDGES[bins])
        return np.where((bins > 0) & (wanted >= _FEWEST_BEYOND), powers, 0)


@kernel()
def powers_of(samples: np.ndarray) -> np.ndarray:
    """The squared magnitude of each sample, in double precision."""
    powers = np.empty(len(samples))
    for i in range(len(samples)):
        value = samples[i]
        powers[i] = value.real * value.real + value.imag * value.imag
    return powers


@kernel()
def bin_of(bits: int) -> np.uint64:
    """The bin of the float64 power that has these bits. It spans `EDGES[bin : bin + 2]`."""
    return np.uint64(min(max((bits >> _SHIFT) - _FIRST_CODE, 0), BINS - 1))


@kernel()
def _count(powers: np.ndarray, bits: np.ndarray, counts: np.ndarray) -> tuple[int, float]:
    samples, energy = 0, 0.0
    for i in range(len(powers)):
        if powers[i] == powers[i]:
            counts[bin_of(bits[i])] += 1
            samples += 1
            energy += powers[i]
    return samples, energy


@kernel()
def _fade(counts: np.ndarray, factor: float) -> None:
    for i in range(len(counts)):
        counts[i] = counts[i] * factor if counts[i] > _NEGLIGIBLE else 0.0


@kernel()
def _clipped_mean(
    counts: np.ndarray, centres: np.ndarray, gaussian_median: float, multiple: float, kept: float
) -> float:
    """Start from the median, and move the clip bin by bin to where each new mean puts it."""
    half, count, energy, end = counts.sum() / 2, 0.0, 0.0, 0
    while count < half:
        count += counts[end]
        energy += counts[end] * centres[end]
        end += 1
    if end < 2:
        return 0.0
    level = centres[end - 1] / gaussian_median
    for _ in range(_CLIP_ROUNDS):
        while end < len(counts) and centres[end] <= multiple * level:
            count += counts[end]
            energy += counts[end] * centres[end]
            end += 1
        while end > 2 and centres[end - 1] > multiple * level:
            end -= 1
            count -= counts[end]
            energy -= counts[end] * centres[end]
        level = energy / count / kept
    return level
