"""Tells the steady part, which is the background and all signals, from bursts.

Whatever lasts for a window of two blocks is steady. The level of a block is at least nearly that
of the loudest window that touches it, so it has risen before a signal begins. Only at a site with
short bursts may a longer rise be held to be a burst too, if it looks like one.
"""

import math
from dataclasses import dataclass

import numpy as np

from gsstream.jit import kernel
from gsstream.suppression.history import SILENCE, USUAL_BLOCK, History

# Levels are natural logarithms of power, so 1 is 4.3 dB. Windows begin every half block.
WINDOW_HALVES, TOUCHING = 4, 7
LOG_SILENCE = math.log(SILENCE)

# The level is an average of the windows, which falls faster than it rises since bursts only add.
_RISE, _FALL = 1 / 32, 1 / 12
# It stays within these of the loudest window, which in Gaussian noise is within UNDER of the mean.
UNDER, _OVER = 0.6, 0.3
# Where the site is bursty, only a window this far above the level makes it jump. It then stays on
# the loudest window for as many blocks as a window that is only partly raised can be the loudest.
_BURSTY_JUMP, _SETTLING = 2.3, 3

# A long burst raises half of the bins by _BROAD, and is rough in time or has decayed from its peak.
# Rough is a spread of the quieter half of a window that Gaussian noise and this site seldom have.
_BROAD, _ROUGH, _ROUGHER, _DECAYED = 0.4, 0.45, 1.5, 0.7
# A rise is steady after so many windows, whatever it looks like. One under _HIGH counts for less.
_LONGEST_HOLD, _HIGH = 32, 2.0


@dataclass
class Level:
    """The steady level of one or more bins, two blocks behind the newest window's end."""

    jump: float  # how far above the level a window makes it jump, where the site is not bursty
    windows: History
    level: np.ndarray  # of each bin, and below it the blocks for which each is still settling
    # for long bursts: the usual spread, the windows held in a row, and the highest of them
    hold: np.ndarray

    @classmethod
    def start(cls, bins: int, jump: float) -> "Level":
        windows = History.of(TOUCHING - 2, bins, fill=LOG_SILENCE)
        return cls(jump, windows, np.outer([LOG_SILENCE, 0], np.ones(bins)), np.zeros(3))

    def follow(
        self,
        windows: np.ndarray,
        held: np.ndarray,
        bursty: np.ndarray,
        block: int,
        spreads: np.ndarray | None = None,
    ) -> np.ndarray:
        """The power for each block, from two new windows for each.

        `held` marks the windows that are left out as long bursts, the five earlier ones first.
        With `spreads`, the marks of the new windows are permissions, and are decided here.
        """
        levels = np.empty((len(bursty), windows.shape[1]))
        spreads = np.empty(0, np.float32) if spreads is None else spreads
        jumps, windows = np.where(bursty, _BURSTY_JUMP, self.jump), self.windows.extend(windows)
        _follow(windows, held, spreads, jumps, self.level, self.hold, block / USUAL_BLOCK, levels)
        return np.exp(levels)


@kernel()
def _follow(
    windows: np.ndarray,
    held: np.ndarray,
    spreads: np.ndarray,
    jumps: np.ndarray,
    state: np.ndarray,
    hold: np.ndarray,
    length: float,
    levels: np.ndarray,
) -> None:
    level, settling = state[0], state[1]
    bins, scatter = len(level), 1 / math.sqrt(length)  # Shorter windows scatter more.
    usual, run, peak = hold[0], hold[1], hold[2]
    for block in range(len(levels)):
        for new in range(2 * block, min(2 * block + 2, len(spreads))):
            window, spread, raised, rise = new + TOUCHING - 2, spreads[new], 0, 0.0
            for k in range(bins):
                raised += windows[window, k] - level[k] > _BROAD
                rise += (windows[window, k] - level[k]) / bins
            if spread < 0:  # After digital silence, whatever comes is the new level.
                held[window], run = False, _LONGEST_HOLD
                continue
            peak = max(peak, rise) if run else rise
            rough = spread > max(_ROUGH * scatter, _ROUGHER * usual)
            like_a_burst = 2 * raised >= bins and (rough or rise < peak - _DECAYED)
            run = run + min(max(rise / _HIGH, 0.25), 1.0) if like_a_burst else 0.0
            held[window] &= 0 < run < _LONGEST_HOLD
            usual += (min(spread, 2 * usual + 0.1) - usual) / (4 if spread < usual else 256)
        for k in range(bins):
            top, total, count = -np.inf, 0.0, 0
            for window in range(2 * block, 2 * block + TOUCHING):
                if not held[window]:
                    top = max(top, windows[window, k])
                    total += windows[window, k]
                    count += 1
            if count:
                error = max(total / count - level[k], -_OVER)
                moved = level[k] + error * length * (_RISE if error > 0 else _FALL)
                if top - moved > jumps[block] * scatter:
                    settling[k] = _SETTLING
                if settling[k]:
                    moved, settling[k] = top, settling[k] - 1
                level[k] = min(max(moved, top - UNDER * scatter), top + _OVER)
            levels[block, k] = level[k]
    hold[0], hold[1], hold[2] = usual, run, peak
