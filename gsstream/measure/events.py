"""Bursts as events: samples above a threshold, joined across the short dips between them."""

from dataclasses import dataclass

import numpy as np

from gsstream.jit import kernel

# In reciprocal bandwidths. A burst rings and fades through zero, so a shorter dip does not end it.
LONGEST_DIP = 8

_LONG_AGO = 2**62


@dataclass
class BurstCounter:
    """The number of bursts, and of the samples within them."""

    starts: float = 0.0
    inside: float = 0.0
    quiet: int = _LONG_AGO  # samples since one was above the threshold

    def update(self, powers: np.ndarray, threshold: float, longest_dip: int) -> None:
        """Take the next powers. `longest_dip` is in samples."""
        starts, inside, self.quiet = _count(powers, threshold, longest_dip, self.quiet)
        self.starts += starts
        self.inside += inside

    def gap(self) -> None:
        """End the burst that is on, if one is."""
        self.quiet = _LONG_AGO

    def forget(self, factor: float) -> None:
        """Multiply the weight of all that has been counted by `factor`."""
        self.starts *= factor
        self.inside *= factor


@kernel()
def _count(powers: np.ndarray, threshold: float, dip: int, quiet: int) -> tuple[int, int, int]:
    starts = inside = 0
    last = -1 - quiet
    for i in range(len(powers)):
        if powers[i] > threshold:
            is_new = i - last - 1 > dip
            starts += is_new
            inside += 1 if is_new else i - last
            last = i
    return starts, inside, min(len(powers) - 1 - last, _LONG_AGO)
