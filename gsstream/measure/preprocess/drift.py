"""An offset that drifts, as when an amplifier warms up or a coupling capacitor charges."""

from typing import NamedTuple

import numpy as np

from gsstream.measure.preprocess.cells import PARTS, Cells, by_part, median

_FEWEST_CELLS_IN_A_PART = 3
# A part has drifted if its offset is this many standard deviations of its noise from the usual one
# (which adds 1 dB to its power), and this many times as far as its own cells are from one another.
# Low-frequency noise and long bursts move single cells as much as they move a part.
_LEAST_DEVIATIONS, _LEAST_SCATTERS = 0.5, 5.0
_SMOOTHING_ERROR = 0.15  # standard deviations of the noise, which add 0.1 dB to it
_FEWEST_KNOTS = 16


class Drift(NamedTuple):
    """The offset, less its usual value, at some positions among the usable samples."""

    positions: np.ndarray
    offsets: np.ndarray

    def at(self, positions: np.ndarray) -> np.ndarray:
        return np.interp(positions, self.positions, self.offsets)

    @property
    def extent(self) -> float:
        return float(np.hypot(np.ptp(self.offsets.real), np.ptp(self.offsets.imag)))


def find_drift(cells: Cells, kept: range) -> Drift | None:
    """The smoothest curve that follows the offset of the `kept` usable samples, if it drifts."""
    used = np.arange(len(cells.offsets))[-(-kept.start // cells.size) : kept.stop // cells.size]
    if len(used) < _FEWEST_CELLS_IN_A_PART * PARTS:
        return None
    offsets, usual = cells.offsets[used] - median(cells.offsets), np.median(cells.deviations)
    parts = zip(by_part(offsets), by_part(np.maximum(cells.deviations[used], usual)), strict=True)
    shifts = np.array([_shift(*part) for part in parts])
    # One part alone may hold a single slow event, so two in a row must be off the same way.
    if not ((shifts[1:] * shifts[:-1].conj()).real > 0).any():
        return None
    centres = (used + 0.5) * cells.size - 0.5
    # The second difference of independent errors has √6 times their standard deviation.
    scatter = np.median(np.abs(np.diff(offsets, 2))) / (0.6745 * np.sqrt(6))
    allowed = 3 * scatter + _SMOOTHING_ERROR * usual
    knots = _FEWEST_KNOTS
    while True:
        runs = [np.array_split(row, min(knots, len(row))) for row in (centres, offsets)]
        places, values = (np.array([median(run) for run in row]) for row in runs)
        drift = _to_both_ends(places, values, kept)
        errors = np.abs(offsets - drift.at(centres))
        # An error in two cells out of three is the curve's, and not that of a burst.
        lasting = np.median([errors[:-2], errors[1:-1], errors[2:]], axis=0)
        if knots >= len(offsets) or lasting.max() <= allowed:
            return drift
        knots *= 2


def _shift(offsets: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """How far a part has drifted, or 0 if its noise could explain that."""
    centre = median(offsets)
    scatter = np.median(np.abs(offsets - centre))
    least = max(_LEAST_DEVIATIONS * np.median(deviations), _LEAST_SCATTERS * scatter)
    return centre * (abs(centre) > least)


def _to_both_ends(positions: np.ndarray, offsets: np.ndarray, kept: range) -> Drift:
    """Continue the first and the last straight piece to the ends of what is kept."""
    slopes = np.diff(offsets) / np.diff(positions)
    first = offsets[0] - slopes[0] * (positions[0] - kept.start)
    last = offsets[-1] + slopes[-1] * (kept.stop - positions[-1])
    return Drift(np.r_[kept.start, positions, kept.stop], np.r_[first, offsets, last])
