"""Holds back the removal of bursts that add no power, since they are a signal's own clicks.

The symbol edges of strong OFDM, PSK and FSK stand out of the noise beside the signal's band, just
as bursts do. But the power of the stream does not rise with them.
"""

import math
from dataclasses import dataclass

import numpy as np

from gsstream.jit import kernel
from gsstream.suppression.history import CELLS, MEMORY, History, cell_powers, median_of

# The stream's power is regressed on the power removed, from cell to cell. Bursts give a slope of
# 1, and clicks of 0. Either is shown if the slope is nearer to it, and this many standard errors
# from the other.
_STANDARD_ERRORS = 3.0
_LEAST_SCATTER = 0.5  # as a variance of the slope of each step, so that one event decides nothing
_FIRST_CELLS = (
    32  # with a burst; fewer could not show the clicks of a first packet for what they are
)
# Whatever the slope, a cell holds a burst if it or a neighbour has this much of the median power.
_RAISED = 2.5
# Seen through a small part of the band, as in OFDM's guard bands, clicks go with the signal's own
# fluctuation and so give a slope. A few cells must then have been raised by what was removed.
_NARROW_VIEW, _RAISED_CELLS = 0.45, 2.5


@dataclass
class Audit:
    """Bursts must be shown to add power without the narrow peaks, and not to add none with them.

    With the peaks, a strong station's fluctuation would hide the first proof for too long.
    """

    removed: History
    powers: list[History]  # of the cells, without and with the peaks
    sums: np.ndarray  # for each of these: three of the regression, and the cells raised and seen

    @classmethod
    def start(cls, late_blocks: int) -> "Audit":
        powers = [History.of(blocks * CELLS) for blocks in (late_blocks, late_blocks + 1)]
        return cls(History.of(1), powers, np.zeros((2, 5)))

    def allows(
        self, bursts: np.ndarray, powers: tuple[np.ndarray, np.ndarray], bandwidth: np.ndarray
    ) -> np.ndarray:
        """Whether each cell's bursts may be removed. The cells' `powers` are the newest."""
        removed, kept = self.removed.extend(cell_powers(bursts)), 1 - bursts.shape[1] / MEMORY
        allowed = np.ones(len(bursts) * CELLS, bool)
        for which, (old, new) in enumerate(zip(self.powers, powers, strict=True)):
            _audit(removed, old.extend(new), bandwidth, self.sums[which], kept, which > 0, allowed)
        return allowed


@kernel()
def _audit(
    removed: np.ndarray,
    powers: np.ndarray,
    bandwidth: np.ndarray,
    sums: np.ndarray,
    kept: float,
    with_peaks: bool,
    allowed: np.ndarray,
) -> None:
    """`removed` begins one cell before `allowed`, and `powers` one block before."""
    expected, found, variance, raised, cells = sums[0], sums[1], sums[2], sums[3], sums[4]
    for block in range(len(bandwidth)):
        first = block * CELLS
        median = median_of(powers, first, 3 * CELLS)
        for cell in range(first, first + CELLS):
            # Large bursts weigh little, so that the slope is that of the small ones.
            scale = 1 / (median + removed[cell] + removed[cell + 1] + 1e-100)
            step = (removed[cell + 1] - removed[cell]) * scale
            rise = (powers[cell + CELLS] - powers[cell + CELLS - 1]) * scale
            product = step * min(max(rise, -2.0), 2.0)
            expected += step * step
            found += product
            variance += max(product * product, _LEAST_SCATTER * step**4)
            raised += powers[cell + CELLS] > _RAISED * median and removed[cell + 1] > median
            cells += removed[cell + 1] > 0
        error = _STANDARD_ERRORS * math.sqrt(variance)
        if with_peaks:
            trusted = cells > _FIRST_CELLS and found >= min(expected / 2, expected - error)
        else:
            trusted = found > max(expected / 2, error)
            trusted &= bandwidth[block] > _NARROW_VIEW or raised > _RAISED_CELLS
        for cell in range(first + CELLS, first + 2 * CELLS):
            loudest = max(powers[cell - 1], powers[cell], powers[cell + 1])
            allowed[cell - CELLS] &= trusted or loudest > _RAISED * median
        expected, found, raised = expected * kept, found * kept, raised * kept
        variance *= kept * kept
    sums[0], sums[1], sums[2], sums[3], sums[4] = expected, found, variance, raised, cells
