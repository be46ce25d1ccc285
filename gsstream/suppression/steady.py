"""Tells the steady part, which is the background and all signals, from bursts.

Whatever lasts for a window of two blocks is steady. The level of a block is at least nearly that
of the loudest window that touches it, so it has risen before a signal begins. Only at a site with
short bursts may a longer rise be held to be a burst too, if it looks like one.
"""

import math
from dataclasses import dataclass

import numpy as np

from gsstream.jit import kernel
from gsstream.suppression.history import MEMORY, SILENCE, USUAL_BLOCK, History, accumulate, runs

# Levels are natural logarithms of power, so 1 is 4.3 dB. Windows begin every half block.
WINDOW_HALVES, TOUCHING = 4, 7
LOG_SILENCE = math.log(SILENCE)

# The level is an average of the windows, which falls faster than it rises since bursts only add.
_RISE, _FALL = 1 / 32, 1 / 12
# It stays within these of the loudest window, which in Gaussian noise is within UNDER of the mean.
UNDER, _OVER = 0.6, 0.3
# Where the site is bursty, only a window this far above the level makes it jump. It then stays on
# the loudest window for as many blocks as a window that is only partly raised can be the loudest.
_BURSTY_JUMP, _SETTLING = 1.8, 3

# A long burst raises half of the bins by _BROAD, and is rough in time or has decayed from its peak.
# Rough is a spread of the quieter half of a window that Gaussian noise and this site seldom have.
_BROAD, _ROUGH, _ROUGHER, _DECAYED = 0.4, 0.45, 1.5, 0.7
_LONGEST_HOLD = 24  # windows; a rise that lasts longer is steady, whatever it looks like

# A short burst lifts a quarter block this far above both sides. A few of them make a site bursty.
_SPIKE, _BURSTY_SPIKES = 1.0, 2.5

# A signal is keyed where the power of a whole block is _STEP times that of the two eighths beside
# it. What is within _CLICK times the signal's own power there is its key click, and no burst.
# Among bursts, the block must also be flat: its mean is under _FLAT times its weakest eighth.
_STEP, _CLICK, _FLAT = 4.0, 4.0, 1.6
_CELLS = 8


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
            run = run + 1 if like_a_burst else 0.0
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


@dataclass
class Keying:
    """Finds where signals are switched on or off, and whether the site has bursts besides."""

    powers: History  # of the input, in eighths of a block
    loudness: History  # the mean level of the bins, in quarters of a block
    spikes: np.ndarray

    @classmethod
    def start(cls) -> "Keying":
        return cls(History.of(6 * _CELLS), History.of(12, fill=LOG_SILENCE), np.zeros(1))

    def process(
        self, blocks: np.ndarray, loudness: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which eighths belong to a signal's edge, which blocks are bursty, and windows' spreads.

        The results are three blocks behind `blocks`, and two behind `loudness`.
        """
        count, block = blocks.shape
        rails = blocks.view(np.float32).reshape(count * _CELLS, -1)
        powers = self.powers.extend(np.einsum("ij,ij->i", rails, rails))
        own = powers[3 * _CELLS : -3 * _CELLS]
        at_edge, in_packet = ((own < limit).reshape(count, -1) for limit in _keyed_powers(powers))

        loudness = self.loudness.extend(loudness)
        middle = slice(4, 4 + 4 * count)
        sides = np.maximum(loudness[2:][: 4 * count], loudness[6:][: 4 * count])
        is_spike = (loudness[middle] - sides > _SPIKE * math.sqrt(USUAL_BLOCK / block)).reshape(
            -1, 4
        )
        spikes = (is_spike.any(axis=1) & ~in_packet.any(axis=1)).astype(float)[:, None]
        accumulate(spikes, self.spikes, 1 - block / MEMORY)
        bursty = spikes > _BURSTY_SPIKES

        ordered = np.sort(runs(loudness[6:], 2 * WINDOW_HALVES, 2), axis=1)
        silent = ordered[:, 0] < LOG_SILENCE + 1
        spreads = np.where(silent, np.float32(-1), ordered[:, WINDOW_HALVES] - ordered[:, 0])
        # Where no bursts are known, a packet that is too short for a window passes as well.
        return np.where(bursty, at_edge, in_packet), bursty[:, 0], spreads


def _keyed_powers(powers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The power that keying explains: at the edge of a flat plateau, and all along any plateau.

    The first and the last three blocks of `powers` are only looked at.
    """
    count = len(powers) - 6 * _CELLS
    # Plateau i begins at cell i + 8 of `powers`. Each edge has one cell, and two beside it.
    plateaus = powers[_CELLS:-_CELLS]
    floor, mean = (
        _sliding(np.minimum, plateaus, _CELLS),
        _sliding(np.add, plateaus, _CELLS) / _CELLS,
    )
    beside = _STEP * np.maximum(powers[:-1], powers[1:])
    on = _CLICK * mean * (floor > beside[_CELLS - 3 :][: len(floor)])
    off = _CLICK * mean * (floor > beside[2 * _CELLS + 1 :][: len(floor)])
    flat = mean < _FLAT * floor
    near_on, near_off = (_sliding(np.maximum, edge * flat, 5) for edge in (on, off))
    edges = np.maximum(near_on[2 * _CELLS - 1 :][:count], near_off[_CELLS - 2 :][:count])
    return edges, _sliding(np.maximum, np.maximum(on, off), _CELLS + 6)[_CELLS - 2 :][:count]


def _sliding(combine: np.ufunc, values: np.ndarray, length: int) -> np.ndarray:
    count = len(values) - length + 1
    result = combine(values[:count], values[1 : count + 1])
    for shift in range(2, length):
        combine(result, values[shift : count + shift], out=result)
    return result
