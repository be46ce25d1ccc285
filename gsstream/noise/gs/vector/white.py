"""GS noise of order 1 and ρ 0, which is white Student noise and the source of a twin's bursts.

It needs no past, so it goes straight into the output. The samples are those of the general
recursion, bit for bit.
"""

import numpy as np

from gsstream.jit import kernel
from gsstream.noise.gs.vector.elementary import root_expm1
from gsstream.noise.gs.vector.lanes import SMALLEST_BLOCK, TILE
from gsstream.noise.gs.vector.simd import (
    LANES,
    Memory,
    Vector,
    clip,
    interleave,
    lane_numbers,
    lanewise,
    repeat,
)
from gsstream.noise.gs.vector.step import Law
from gsstream.noise.gs.vector.variates import direction, draw_variates
from gsstream.noise.saturation import largest_rail, rails_of


def fill_white(out: np.ndarray, law: Law, seed: int, index: int) -> tuple[int, np.ndarray]:
    """Fill one channel. Returns how many samples were held, and the last ones unrounded."""
    tile = np.empty((SMALLEST_BLOCK, law.width))
    constants = law.rails, law.two_over_dof, law.student_scale, law.limit
    largest = min(largest_rail(out.dtype), law.limit)
    held = _fill(rails_of(out), tile.reshape(-1), constants, np.uint64(seed), index, largest)
    return held, tile[-len(out) :]


@kernel(_nrt=False)
def _fill(
    out: np.ndarray, tile: np.ndarray, constants: tuple, seed: np.uint64, index: int, largest: float
) -> int:
    rails, held = len(constants[0]), 0
    # The first tile begins early, so that the last one ends with the output.
    for start in range(-(-len(out) % len(tile)), len(out), len(tile)):
        _draw_tile(tile, constants, seed, index + start // rails)
        values, part, reached = tile[max(-start, 0) :], out[max(start, 0) :], False
        for i in range(len(values)):
            reached |= abs(values[i]) >= largest
            part[i] = min(max(values[i], -largest), largest)
        for i in range(0, len(values) if reached else 0, rails):
            held += max(abs(values[i]), abs(values[i + rails - 1])) >= largest
    return held


@lanewise
def _draw_tile(tile: Memory, constants: tuple, seed: Vector, index: Vector) -> None:
    rails, two_over_dof, scale, limit = constants
    first, slots, precision = index + lane_numbers(index), index.like(TILE), two_over_dof.dtype
    drawn = draw_variates(seed, lambda slot: (first + slot * LANES, 0), slots, TILE, precision)
    with repeat(slots) as slot:
        radius = root_expm1(drawn.exponential[slot] * two_over_dof)
        directions = [direction(drawn.angle[slot], n, precision) for n in range(len(rails))]
        offsets = [(radius.mantissa * each).astype(np.float64) for each in directions]
        rows = [clip(offset * (radius.power * scale), limit) for offset in offsets]
        for rail, row in enumerate(interleave(*rows) if len(rails) == 2 else rows):
            tile[slot * len(rails) + rail] = row
