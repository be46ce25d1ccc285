"""Multiplies samples by a gain that is given for each cell as a level: log G, before a ceiling."""

import math
from typing import Any

import numpy as np

from gsstream.jit import kernel
from gsstream.noise.gs.vector.elementary import exp
from gsstream.noise.gs.vector.simd import (
    LANE_BITS,
    LANES,
    Memory,
    Vector,
    clip,
    lanewise,
    repeat,
    sqrt,
    when,
    where,
)
from gsstream.noise.parameters import GAIN_DB_RANGE

# Gains are spread over their cells in pieces that stay in the first-level cache.
_VALUES_IN_CACHE = 2048
_LARGEST_LEVEL = GAIN_DB_RANGE[1] * math.log(10) / 10


@kernel()
def apply_levels(
    values: np.ndarray,
    count: int,
    levels: np.ndarray,
    inverse_ceiling: Any,
    offset: int,
    shift: int,
    largest: Any,
) -> bool:
    """Multiply the rails of `count` samples, which start `offset` into the first cell."""
    width, columns, reached = len(values) // count, levels.shape[1], False
    cell = width << shift
    cells = max(_VALUES_IN_CACHE // cell, 1)
    gains = np.empty(cells * columns + 2 * LANES, values.dtype)
    spread = np.empty(cells * cell + LANES, values.dtype)
    for first in range(0, len(levels), cells):
        size = min(cells, len(levels) - first)
        _gains(levels[first:], size * columns, inverse_ceiling, gains)
        if columns == 1 and width & (width - 1) == 0:
            _repeat_each(gains, size, math.frexp(cell)[1] - 1, spread)
        else:
            for rail in range(width):
                column = rail * columns // width
                for n in range(size << shift):
                    spread[np.uint64(n * width + rail)] = gains[
                        np.uint64((n >> shift) * columns + column)
                    ]
        start = first * cell - offset * width
        part, factors = values[max(start, 0) : start + cells * cell], spread[max(-start, 0) :]
        for i in range(len(part)):
            product = part[i] * factors[i]
            reached |= abs(product) >= largest
            part[i] = min(max(product, -largest), largest)
    return reached


@lanewise
def _gains(levels: Memory, count: Vector, inverse_ceiling: Vector, out: Memory) -> None:
    """The amplitude gains of the first `count` levels. `out` is written in whole rows."""
    with repeat((count + (LANES - 1)) >> LANE_BITS) as row:
        level = clip(levels.row_within(row, count), count.like(0).astype(float) + _LARGEST_LEVEL)
        out[row] = inverse_ceiling.like(1) / sqrt(exp(-level.astype(out.dtype)) + inverse_ceiling)


@lanewise
def _repeat_each(gains: Memory, count: Vector, shift: Vector, out: Memory) -> None:
    """Store each of `count` gains 2^shift times. Both arrays need a row to spare."""
    shift = shift.astype(np.int64)
    rows = ((count << shift) + (LANES - 1)) >> LANE_BITS
    within_row = where(shift > LANE_BITS, shift.like(LANE_BITS), shift)
    for bits in range(LANE_BITS + 1):  # A shuffle is a constant, so each has a loop of its own.
        with when(~((within_row ^ bits) > 0)), repeat(rows) as row:
            own = gains.after(row << LANE_BITS >> shift)[0]
            out[row] = own.shuffle(own, [lane >> bits for lane in range(LANES)])


@kernel()
def apply_levels_to_items(
    values: np.ndarray,
    count: int,
    levels: np.ndarray,
    inverse_ceiling: Any,
    shift: int,
    largest: Any,
) -> None:
    for item in range(len(values)):
        apply_levels(values[item], count, levels[item], inverse_ceiling, 0, shift, largest)
