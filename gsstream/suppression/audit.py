"""Holds back the removal of bursts that add no power, since they are a signal's own clicks.

The symbol edges of strong OFDM, PSK and FSK stand out of the noise beside the signal's band, just
as bursts do. But the power of the stream does not rise with them.
"""

import math
from dataclasses import dataclass

import numpy as np

from gsstream.jit import kernel
from gsstream.suppression.detector import Detection
from gsstream.suppression.history import CELLS, FADED, MEMORY, History, cell_powers, median_of
from gsstream.suppression.vectors import BINS

# The stream's power is regressed on the power removed, from cell to cell. Bursts give a slope of 1
# or a little more, and clicks one near 0. Either is shown by a slope beyond its limit, which is so
# many standard errors from the other's.
_BURSTS, _CLICKS, _STANDARD_ERRORS = 0.85, 0.5, 3.0
_FULL_STEP = (
    0.15  # of the power. A larger one weighs no more, or one burst would outvote many clicks.
)
_KEYING = 8.0  # A power that changes by this factor, without such a removal, is left out.
_LEAST_SCATTER = 0.5  # as a variance of the slope of each step, so that one event decides nothing
# Fewer cells with a burst could not expose the clicks of a first packet. Those stay near their
# signal, so bursts that fill over this share of the band need not wait.
_FIRST_CELLS, _WIDE = 48, 0.35
# Whatever the slope, a cell holds a burst if it or a neighbour has this much of the median power.
_RAISED, _SIDE = 2.5, 3 * CELLS // 2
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
        self, bursts: np.ndarray, powers: tuple[np.ndarray, np.ndarray], detection: Detection
    ) -> np.ndarray:
        """Whether each cell's bursts may be removed. The cells' `powers` are the newest."""
        removed, kept = self.removed.extend(cell_powers(bursts)), 1 - bursts.shape[1] / MEMORY
        allowed = np.ones(len(bursts) * CELLS, bool)
        spectra = detection.steady * detection.ratio
        widths = np.einsum("bk->b", spectra) ** 2 / np.einsum("bk,bk->b", spectra, spectra) / BINS
        for which, (old, new) in enumerate(zip(self.powers, powers, strict=True)):
            sums, cells = self.sums[which], old.extend(new)
            _audit(removed, cells, detection.bandwidth, widths, sums, kept, which > 0, allowed)
        return allowed


@kernel()
def _audit(
    removed: np.ndarray,
    powers: np.ndarray,
    bandwidth: np.ndarray,
    widths: np.ndarray,
    sums: np.ndarray,
    kept: float,
    with_peaks: bool,
    allowed: np.ndarray,
) -> None:
    """`removed` begins one cell before `allowed`, and `powers` one block before."""
    expected, found, variance, raised, cells = sums[0], sums[1], sums[2], sums[3], sums[4]
    for block in range(len(bandwidth)):
        first = block * CELLS
        # The higher side counts, so that a signal which fades in or begins raises no cell.
        median = max(median_of(powers, first, _SIDE), median_of(powers, first + _SIDE, _SIDE))
        for cell in range(first, first + CELLS):
            scale = 1 / (median + removed[cell] + removed[cell + 1] + FADED)
            step = (removed[cell + 1] - removed[cell]) * scale
            before, now = powers[cell + CELLS - 1], powers[cell + CELLS]
            rise = (now - before) * scale
            if max(before, now) < _KEYING * (min(before, now) + removed[cell] + removed[cell + 1]):
                weight = step / (step * step + _FULL_STEP**2)
                expected += weight * step
                found += weight * rise
                variance += weight * weight * max(rise * rise, _LEAST_SCATTER * step * step)
            raised += now > _RAISED * median and removed[cell + 1] > median
            cells += removed[cell + 1] > 0
        error = _STANDARD_ERRORS * math.sqrt(variance)
        if with_peaks:
            # A test that is too vague to tell 0 from 1 would pass only by chance.
            are_clicks = (
                found < min(_CLICKS * expected, expected - error) and error < 1.5 * expected
            )
            trusted = not are_clicks and (cells > _FIRST_CELLS or widths[block] > _WIDE)
        else:
            trusted = found > max(_BURSTS * expected, error)
            trusted &= bandwidth[block] > _NARROW_VIEW or raised > _RAISED_CELLS
        for cell in range(first + CELLS, first + 2 * CELLS):
            loudest = max(powers[cell - 1], powers[cell], powers[cell + 1])
            allowed[cell - CELLS] &= trusted or loudest > _RAISED * median
        expected, found, raised = expected * kept, found * kept, raised * kept
        variance *= kept * kept
    sums[0], sums[1], sums[2], sums[3], sums[4] = expected, found, variance, raised, cells
