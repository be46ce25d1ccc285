"""Packets that fill the whole band, which only their length tells from bursts."""

from dataclasses import dataclass, field

import numpy as np

from gsstream.jit import kernel
from gsstream.measure.bursts import burst_edges
from gsstream.measure.periodogram import SEGMENT

_CELL = 8  # samples in each mean power
_LEVEL_CELLS = 64  # The background is the lowest median of so many, which a short pause holds.
# times that level: 3.5 dB over the background's mean, and 2.7 dB under it with a packet of 5 dB
_THRESHOLD = 2.8
_MOST_VOTES = 32  # cells that decide by majority, so that neither a dip nor an impulse counts
_GUARD = 4 * _CELL  # samples left out on each side, for the vote's scatter

_STEP_DB, _STEADY_DB = 4.5, 2.5  # a packet's least rise, and the most that chance then moves it
_STEADY_FRAMES = 4
_FEWEST_STEPS, _STEADY_SHARE = 3, 0.3  # Trains of bursts rise as far, but then are seldom steady.


@dataclass
class PacketFinder:
    """Finds the events that last over `longest` samples. `levels` are those of the last blocks."""

    longest: int
    memory: int  # blocks, after which a rise of the level is taken for louder noise
    levels: list[float] = field(default_factory=list)

    def find(self, x: np.ndarray, reference_db: np.ndarray) -> tuple[np.ndarray, bool]:
        """A row of start and stop for each packet, and whether the stream began within one."""
        from scipy import ndimage

        # A predictor of order 1 takes out most colour, which would make the powers scatter.
        density = 10 ** ((reference_db - reference_db.max()) / 10)
        lag = np.sum(density * np.exp(2j * np.pi * np.arange(len(density)) / SEGMENT))
        lag = (lag if np.iscomplexobj(x) else lag.real) / density.sum()
        powers = np.abs(x - lag * np.append(x[0], x[:-1])) ** 2
        powers = powers.reshape(-1, _CELL).mean(axis=1)
        level = np.fmin.reduce(np.median(powers.reshape(-1, _LEVEL_CELLS), axis=1))
        began_within = 0 < len(self.levels) < self.memory and _THRESHOLD * level < min(self.levels)
        if level > 0:
            self.levels = [*self.levels[1 - self.memory :], float(level)]
        is_loud = powers > _THRESHOLD * min(self.levels, default=np.inf)
        votes = min(max(self.longest // _CELL // 2, 2), _MOST_VOTES) | 1
        is_loud = ndimage.uniform_filter1d(is_loud.astype(float), votes) > 0.5
        first, last = (edges[1:] * _CELL for edges in burst_edges(is_loud, 0, votes // 2))
        edges = np.column_stack((first - _GUARD, last + _CELL + _GUARD))
        return edges[last + _CELL - first > self.longest].clip(0, len(x)), bool(began_within)


@dataclass
class PacketHint:
    """Counts the steps of the level in all bins at once that stay steady, as a packet's do."""

    rises: int = 0
    steady_rises: int = 0
    steady_falls: int = 0

    def update(self, levels_db: np.ndarray, frames: slice) -> None:
        """Take the steps that lie within `frames`, among the levels of a spectrogram."""
        rises, steady_rises, steady_falls = _count_steps(levels_db, frames.start, frames.stop)
        self.rises += rises
        self.steady_rises += steady_rises
        self.steady_falls += steady_falls

    @property
    def is_due(self) -> bool:
        steps = min(self.steady_rises, self.steady_falls)
        return steps >= _FEWEST_STEPS and self.steady_rises > _STEADY_SHARE * self.rises


@kernel()
def _count_steps(levels: np.ndarray, start: int, stop: int) -> tuple[int, int, int]:
    """The rises around a frame, and the rises and falls between two steady levels."""
    rises = steady_rises = steady_falls = 0
    rose = rose_steadily = fell_steadily = True
    for frame in range(start, stop):
        low_before = high_before = levels[frame - 1]
        low_after = high_after = levels[frame + 1]
        total = 0.0
        for distance in range(1, _STEADY_FRAMES + 1):
            before, after = levels[frame - distance], levels[frame + distance]
            low_before, high_before = min(low_before, before), max(high_before, before)
            low_after, high_after = min(low_after, after), max(high_after, after)
            total += before + after
        step = low_after - low_before if total == total else 0.0
        is_steady = max(high_before - low_before, high_after - low_after) < _STEADY_DB
        up, down = step > _STEP_DB, -step > _STEP_DB
        # A step shows at several frames in a row, and counts at the first.
        rises += up and not rose
        steady_rises += up and is_steady and not rose_steadily
        steady_falls += down and is_steady and not fell_steadily
        rose, rose_steadily, fell_steadily = up, up and is_steady, down and is_steady
    return rises, steady_rises, steady_falls
