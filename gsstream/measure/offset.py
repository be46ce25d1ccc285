"""The DC offset of a stream, which impulses do not move."""

from dataclasses import dataclass, field

import numpy as np

from gsstream.jit import kernel
from gsstream.measure.amplitudes import in_order

_PROBES = 256  # samples of a block that give its quartiles, to about 10 %
_REACH = 3  # interquartile ranges from the median: four standard deviations of Gaussian noise


@dataclass
class Offset:
    """The mean of each rail, with impulses cut down first."""

    means: np.ndarray = field(default_factory=lambda: np.zeros(2))
    counts: np.ndarray = field(default_factory=lambda: np.zeros(2))

    def update(self, block: np.ndarray) -> None:
        """Take contiguous float64 or complex128 samples."""
        for place, rail in enumerate(
            (block.real, block.imag) if block.dtype == complex else [block]
        ):
            probes = in_order(rail[:: len(rail) // _PROBES | 1])
            if len(probes):
                low, median, high = (probes[len(probes) * k // 4] for k in (1, 2, 3))
                count, excess = _clipped_sum(rail, median, _REACH * (high - low))
                self.counts[place] += count
                step = median + excess / count - self.means[place]
                self.means[place] += count / self.counts[place] * step

    def forget(self, factor: float) -> None:
        """Multiply the weight of all that has been counted by `factor`."""
        self.counts *= factor

    def value(self, is_complex: bool) -> complex:
        """A float for a real stream."""
        return complex(*self.means) if is_complex else float(self.means[0])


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
