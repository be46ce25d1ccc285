"""A block of the GS chain, computed in lanes side by side and joined exactly.

Each lane takes one stretch of the block. The first sweep starts every lane from a guess of its
past. Later sweeps start each from what the lane before it produced, and stop as soon as all lanes
repeat, bit for bit, the samples that were there: from that point on nothing would change. Sweep k
makes lane k exact at the latest, and a block ends where its exact lanes do, so the result is always
the serial chain.
"""

import numpy as np

from gsstream.jit import kernel
from gsstream.noise.correlation import MAX_ORDER
from gsstream.noise.gs.vector.simd import (
    LANE_BITS,
    LANES,
    Memory,
    Variable,
    Vector,
    clip,
    interleave,
    lane_numbers,
    lanewise,
    repeat,
    total,
    transpose,
    when,
    where,
)
from gsstream.noise.gs.vector.step import Law, advance, summarise_past
from gsstream.noise.gs.vector.variates import draw_variates

# Steps between two looks at the seams. It is also the room for the past, so it covers any order.
TILE = MAX_ORDER
SMALLEST_BLOCK = TILE * LANES
_CACHE_LINE, _PAGE = 64, 4096
_ALL_LANES = (1 << LANES) - 1


class Block:
    """Room for up to `size` samples, as rows of float64 rails, behind those of their past.

    Attributes
    ----------
    with_past : ndarray
        `TILE` samples of the past, and then those that are exact.
    mended : int
        The steps that the lanes took to meet.
    """

    def __init__(self, size: int, rails: int) -> None:
        self.capacity, tile = self.rounded(size), TILE * LANES * rails
        # In one piece, so that the parts cannot collide in the first-level cache.
        room = aligned_empty(3 * tile + (TILE + self.capacity) * rails)
        self._window, self._errors, self._values = np.split(room, [2 * tile, 3 * tile])
        self._rows = self._values.reshape(-1, rails)

    @staticmethod
    def rounded(size: int) -> int:
        # An odd number of tiles keeps the lanes from competing for the same cache sets.
        return (-(-size // SMALLEST_BLOCK) | 1) * SMALLEST_BLOCK

    def compute(self, law: Law, seed: int, index: int, past: np.ndarray, size: int) -> None:
        """Compute up to `size` samples from `index` on that follow `past`."""
        self._size, self._length, self.mended = size, self.rounded(size) // LANES, 0
        self._stream = law, np.uint64(seed), index, self._length
        self._set_past(past)
        self._run_lanes(guessing=True)
        self.with_past = self._rows[: TILE + size]
        if law.depth and size > self._length:
            self._mend()

    def follow(self, past: np.ndarray) -> None:
        """Correct a computed block for another past."""
        self._set_past(past)
        if self._stream[0].depth:
            self._mend()

    def _set_past(self, past: np.ndarray) -> None:
        self._rows[: TILE - len(past)] = 0
        self._rows[TILE - len(past) : TILE] = past

    def _run_lanes(self, guessing: bool) -> tuple[int, int]:
        law, seed, index, length = self._stream
        return _sweep(self._values, self._window, self._errors, law, seed, index, length, guessing)

    def _mend(self) -> None:
        apart = _ALL_LANES
        while apart.bit_count() > 1:
            steps, apart = self._run_lanes(guessing=False)
            self.mended += steps
            apart &= _ALL_LANES >> 1  # No lane follows the last.
        # One lane apart is the mark of a long regime that has ended. Its news would take a sweep to
        # cross each later lane, so it is quicker to end the block there and to guess anew.
        exact = (apart.bit_length() or LANES) * self._length
        self.with_past = self._rows[: TILE + min(exact, self._size)]


def aligned_empty(size: int) -> np.ndarray:
    """With a page to spare on each side, or one core's prefetcher takes another core's lines."""
    room = np.empty(size + 2 * _PAGE // 8)
    return room[(_PAGE - room.ctypes.data % _CACHE_LINE) // 8 :][:size]


@kernel(_nrt=False)
def _sweep(
    values: np.ndarray,
    window: np.ndarray,
    errors: np.ndarray,
    law: Law,
    seed: np.uint64,
    index: int,
    length: int,
    guessing: bool,
) -> tuple[int, int]:
    """Run all lanes from their starts, until they meet the samples that are there.

    Returns the number of steps, and a bit for each lane that has not met them.
    """
    # The best guess is the block's own past: a regime may last longer than a lane.
    _start(values, window, errors, law, 0 if guessing else length)
    start, apart = 0, _ALL_LANES
    while start < length and apart:
        _advance_tile(values, window, errors, law, seed, index, start, length)
        if not guessing:
            apart = _lanes_apart(values, window, law, start, length)
        _deliver(values, window, law, start, length)
        start += TILE
    return start, apart


def _in_stretches(law: Law) -> Vector:
    """One or two rails without memory lie in the lanes in order, and need no transposing."""
    return law.depth > (0 if len(law.rails) <= 2 else -1)


@lanewise
def _start(values: Memory, window: Memory, errors: Memory, law: Law, apart: Vector) -> None:
    """Give each lane the past that lies `apart` samples after that of the lane before it."""
    rails = len(law.rails)
    with repeat(law.depth * rails) as count:
        row = (TILE - law.depth) * rails + count
        window[row] = clip(values.spaced(row, apart * rails), law.limit)
        errors[count] = law.limit.like(0)
    with repeat(law.depth - 1) as count:
        summarise_past(window, TILE + 1 - law.depth + count, errors, law)


@lanewise
def _advance_tile(
    values: Memory,
    window: Memory,
    errors: Memory,
    law: Law,
    seed: Vector,
    index: Vector,
    start: Vector,
    length: Vector,
) -> None:
    rails = len(law.rails)
    stretched = _in_stretches(law)
    lane_gap, stride = where(stretched, length, 1), where(stretched, length.like(1), LANES)
    first = index + lane_numbers(index) * lane_gap + start * stride
    slots, precision = index.like(TILE), law.two_over_dof.dtype
    variates = [
        draw_variates(seed, lambda slot, n=n: (first + slot * stride, n), slots, TILE, precision)
        for n in range((rails + 1) // 2)
    ]
    with repeat(slots) as slot:
        # Fetch a part of the tile's place, which may lie in a far cache or in another core's.
        in_stretch = start + (slot >> 1) * length + (slot & 1) * LANES
        place = where(stretched, in_stretch, (start + slot) * LANES)
        for line in range(0, LANES * rails, _CACHE_LINE // 8):
            values.prefetch((TILE + place) * rails + line)
        advance(window, TILE + slot, errors, law, variates, slot)


@lanewise
def _lanes_apart(values: Memory, window: Memory, law: Law, start: Vector, length: Vector) -> Vector:
    """A bit for each lane whose latest samples are not those that are in the block."""
    rails, apart = len(law.rails), Variable(start.like(0))
    with repeat(law.depth * rails) as count:
        row = (2 * TILE - law.depth) * rails + count
        there = values.spaced(start * rails + row, length * rails)
        apart.now |= there.view(np.int64) ^ window[row].view(np.int64)
    return total(where(apart.now.view(np.uint64) > 0, start.like(1) << lane_numbers(start), 0))


@lanewise
def _deliver(values: Memory, window: Memory, law: Law, start: Vector, length: Vector) -> None:
    """Put the tile in its place in the block, and keep its end as the next tile's past."""
    rails, tile = len(law.rails), TILE * len(law.rails)
    with when(_in_stretches(law)), repeat(start.like(tile // LANES)) as square:
        first = square + ((TILE + start) * rails >> LANE_BITS)
        rows = [window[tile + square * LANES + offset] for offset in range(LANES)]
        for lane, stretch in enumerate(transpose(rows)):
            values[first + (length * rails >> LANE_BITS) * lane] = stretch
    with when(~_in_stretches(law)), repeat(start.like(TILE)) as slot:
        rows = [window[tile + slot * rails + rail] for rail in range(rails)]
        for rail, row in enumerate(interleave(*rows) if rails == 2 else rows):
            values[tile // LANES + (start + slot) * rails + rail] = row
    with repeat(law.depth * rails) as count:
        window[tile - 1 - count] = window[2 * tile - 1 - count]
