"""A block of the GS chain, computed in lanes side by side and joined exactly.

Each lane takes one stretch of the block. The first sweep starts every lane from a guess of its
past. Later sweeps start each from what the lane before it produced, and stop as soon as all lanes
repeat, bit for bit, the samples that were there: from that point on nothing would change. Sweep k
makes lane k exact at the latest, so the result is always the serial chain.
"""

import numpy as np

from gsstream.jit import kernel
from gsstream.noise.correlation import MAX_ORDER
from gsstream.noise.gs.vector.simd import LANES, Memory, Vector, lanewise, transpose
from gsstream.noise.gs.vector.step import Law, advance, draw, recall

# Steps between two looks at the seams. It is also the room for the past, so it covers any order.
TILE = MAX_ORDER
SMALLEST_BLOCK = TILE * LANES
_CACHE_LINE, _PAGE = 64, 4096


class Block:
    """Room for at least `size` samples, as rows of float64 rails, behind their past."""

    def __init__(self, size: int, rails: int) -> None:
        self._values = aligned_empty((TILE + self.rounded(size)) * rails)
        # In one piece, so that the parts cannot collide in the first-level cache.
        ends = np.cumsum([2 * rails, rails, 1 + 2 * rails]) * TILE * LANES
        self._window, self._errors, self._draws = np.split(aligned_empty(ends[-1]), ends[:-1])
        self.with_past = self._values.reshape(-1, rails)
        self.samples = self.with_past[TILE:]

    @staticmethod
    def rounded(size: int) -> int:
        # An odd number of tiles keeps the lanes from competing for the same cache sets.
        return (-(-size // SMALLEST_BLOCK) | 1) * SMALLEST_BLOCK

    def compute(self, law: Law, seed: int, index: int, past: np.ndarray) -> None:
        """Fill the block with the samples from `index` on that follow `past`."""
        self._starts = index + np.arange(LANES) * (len(self.samples) // LANES)
        self._law, self._seed = law, np.uint64(seed)
        self._set_past(past)
        self._sweep(guessing=True)
        self._mend()

    def follow(self, past: np.ndarray) -> None:
        """Correct a computed block for another past."""
        self._set_past(past)
        self._mend()

    def _set_past(self, past: np.ndarray) -> None:
        self.with_past[: TILE - len(past)] = 0
        self.with_past[TILE - len(past) : TILE] = past

    def _mend(self) -> None:
        for _ in range(LANES):
            if self._sweep(guessing=False):
                break

    def _sweep(self, guessing: bool) -> bool:
        room = self._values, self._window, self._errors, self._draws
        return _sweep(*room, self._law, self._seed, self._starts, guessing)


def aligned_empty(size: int) -> np.ndarray:
    """With a page to spare on each side, or one core's prefetcher takes another core's lines."""
    room = np.empty(size + 2 * _PAGE // 8)
    return room[(_PAGE - room.ctypes.data % _CACHE_LINE) // 8 :][:size]


@kernel()
def _sweep(
    values: np.ndarray,
    window: np.ndarray,
    errors: np.ndarray,
    draws: np.ndarray,
    law: Law,
    seed: np.uint64,
    starts: np.ndarray,
    guessing: bool,
) -> bool:
    """Run all lanes from their starts. True if they met the samples that were already there."""
    rails, length = len(law.rails), starts[1] - starts[0]
    tile, stride, memory = TILE * rails, length * rails, law.depth * rails
    for row in range(tile):
        for lane in range(LANES):
            # The best guess is the block's own past: a regime may last longer than a lane.
            value = values[row + (0 if guessing else lane * stride)]
            window[row * LANES + lane] = min(max(value, -law.limit), law.limit)
    for position in range(memory * LANES):
        errors[position] = 0.0
    for step in range(TILE - law.depth + 1, TILE):
        recall(window, step, errors, law)
    for start in range(0, length, TILE):
        first = start * rails
        for slot in range(TILE):
            draw(draws, slot, law, seed, starts, start + slot)
            if rails == 2:  # Which of the two loops hides the fetch better was found by measuring.
                _fetch_ahead(values, first + tile, stride, tile, slot)
        for slot in range(TILE):
            advance(window, TILE + slot, errors, law, draws, slot)
            if rails == 1:
                _fetch_ahead(values, first + tile, stride, tile, slot)
        met = not guessing and _repeats(window, 2 * tile - memory, 2 * tile, values, first, stride)
        for row in range(tile, 2 * tile, LANES):
            _deliver(window, row, tile, values, (first + row) // LANES, stride // LANES)
        if met:
            return True
    return False


@kernel()
def _repeats(
    window: np.ndarray, start: int, stop: int, values: np.ndarray, first: int, stride: int
) -> bool:
    for lane in range(LANES):
        for row in range(start, stop):
            if window[row * LANES + lane] != values[first + lane * stride + row]:
                return False
    return True


@kernel(inline="always")
def _fetch_ahead(values: np.ndarray, first: int, stride: int, tile: int, slot: int) -> None:
    """Fetch half of one lane's place for the tile, which may lie in another core's cache."""
    place = first + slot // 2 * stride + slot % 2 * (tile // 2)
    for line in range(0, tile // 2, _CACHE_LINE // 8):
        _prefetch(values, place + line)


@lanewise
def _prefetch(values: Memory, position: Vector) -> None:
    values.prefetch(position)


@lanewise
def _deliver(
    window: Memory, row: Vector, tile: Vector, values: Memory, first: Vector, stride: Vector
) -> None:
    """Put a square of the window in its place in the block, and keep it as the next tile's past."""
    rows = [window[row + offset] for offset in range(LANES)]
    for offset, vector in enumerate(rows):
        window[row - tile + offset] = vector
    for lane, stretch in enumerate(transpose(rows)):
        values[first + stride * lane] = stretch
