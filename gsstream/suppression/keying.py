"""Finds where signals are switched on or off, and whether the site has short bursts besides.

A signal that begins abruptly makes a click, which is its own and must stay.
"""

import math
from dataclasses import dataclass

import numpy as np

from gsstream.jit import kernel
from gsstream.suppression.history import CELLS, MEMORY, USUAL_BLOCK, History, accumulate, runs
from gsstream.suppression.steady import LOG_SILENCE, WINDOW_HALVES

# A plateau is a block's worth of cells that each have some multiple of the power of the two cells
# beyond an edge. What is within _CLICK times its power belongs to it.
_CLICK = 4.0
# The edge of a plateau is spared if it is steeper than a narrow station's fading. Where bursts are
# known, the plateau's mean must also be under _FLAT times its weakest cell.
_STEEP, _FLAT = 12.0, 1.6
# Elsewhere a wide signal's whole plateau is spared, so that packets too short for a window pass.
_STEP = 2.5
# A short burst lifts the mean level of a quarter block this far above both sides.
_SPIKE, _BURSTY_SPIKES = 1.0, 2.5


@dataclass
class Keying:
    powers: list[History]  # of the cells, without and with the narrow peaks
    loudness: History  # the mean level of the bins, in quarters of a block
    spikes: np.ndarray  # their fading count

    @classmethod
    def start(cls) -> "Keying":
        powers = [History.of(4 * CELLS), History.of(5 * CELLS)]
        return cls(powers, History.of(12, fill=LOG_SILENCE), np.zeros(1))

    def process(
        self, cells: tuple[np.ndarray, np.ndarray], loudness: np.ndarray, block: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which cells keying explains, which blocks are bursty, and the spreads of the new windows.

        The first two are two blocks late. A spread is that of the quieter half of a window, or -1
        if it has digital silence.
        """
        wide, whole = (old.extend(new) for old, new in zip(self.powers, cells, strict=True))
        flat_edges, others = np.zeros((2, len(whole)), bool)
        _mark_plateaus(whole, _STEEP, _FLAT, 0, flat_edges)
        _mark_plateaus(whole, _STEEP, np.inf, 0, others)
        _mark_plateaus(wide, _STEP, np.inf, CELLS, others)
        flat_edges, others = (marks[2 * CELLS : -3 * CELLS] for marks in (flat_edges, others))

        loudness, count = self.loudness.extend(loudness), len(loudness)
        lift = loudness[4:][:count] - np.maximum(loudness[2:][:count], loudness[6:][:count])
        has_spike = lift.reshape(-1, 4).max(axis=1) > _SPIKE * math.sqrt(USUAL_BLOCK / block)
        spikes = (has_spike & ~others.reshape(-1, CELLS).any(axis=1)).astype(float)[:, None]
        accumulate(spikes, self.spikes, 1 - block / MEMORY)
        bursty = spikes[:, 0] > _BURSTY_SPIKES

        ordered = np.sort(runs(loudness[6:], 2 * WINDOW_HALVES, 2), axis=1)
        spreads = ordered[:, WINDOW_HALVES] - ordered[:, 0]
        spreads[ordered[:, 0] < LOG_SILENCE + 1] = -1
        return np.where(bursty.repeat(CELLS), flat_edges, others), bursty, spreads


@kernel()
def _mark_plateaus(
    powers: np.ndarray, step: float, flat: float, inside: int, marks: np.ndarray
) -> None:
    """Mark the cells that belong to a plateau, from two before its edge to `inside` more after."""
    for first in range(3, len(powers) - CELLS - 2):
        for away in range(-1, 2, 2):
            edge = first + CELLS if away > 0 else first - 1
            least = step * max(powers[edge + away], powers[edge + 2 * away])
            if min(powers[first], powers[first + CELLS - 1]) <= least:
                continue
            floor, total = powers[first], 0.0
            for cell in range(first, first + CELLS):
                floor, total = min(floor, powers[cell]), total + powers[cell]
            if floor > least and total < flat * CELLS * floor:
                for depth in range(-2, 3 + inside):
                    cell = edge - away * depth
                    marks[cell] |= powers[cell] < _CLICK / CELLS * total
