"""The speed of the GS kernel alone, and of its floor: the random numbers without the recursion."""

import numpy as np

from benchmarks import peers
from gsstream.jit import kernel
from gsstream.noise.gs.model import GSModel
from gsstream.noise.gs.vector.lanes import SMALLEST_BLOCK, TILE, Block
from gsstream.noise.gs.vector.simd import LANES, Memory, Vector, lane_numbers, lanewise, repeat
from gsstream.noise.gs.vector.step import Law
from gsstream.noise.gs.vector.variates import direction, draw_variates, logistic

_BLOCK = 1 << 18


def kernel_rate(model: GSModel, dtype: str, samples: int) -> float:
    """Whole blocks with their mending, but not the generator around them."""
    law = Law.of(model, model.order - 1, np.dtype(dtype))
    block, past = Block(_BLOCK, law.width), np.zeros((0, law.width))
    starts, made = iter(range(0, 2**62, _BLOCK)), []

    def compute(size: int) -> None:
        block.compute(law, 1, next(starts), past, size)
        made.append(len(block.with_past) - TILE)

    return peers.rate_of(compute, samples, _BLOCK) * np.mean(made) / _BLOCK


def variates_rate(dtype: str, samples: int) -> float:
    """The exponential, the direction and the choice that each sample needs."""
    out, rails = np.empty(SMALLEST_BLOCK, np.float32), (0, 1) if "complex" in dtype else (0,)
    return peers.rate_of(lambda count: _draw(out, rails, np.uint64(1), count), samples, _BLOCK)


@kernel()
def _draw(out: np.ndarray, rails: tuple[int, ...], seed: np.uint64, count: int) -> None:
    for index in range(0, count, SMALLEST_BLOCK):
        _draw_tile(out, rails, seed, index)


@lanewise
def _draw_tile(out: Memory, rails: tuple[Vector, ...], seed: Vector, index: Vector) -> None:
    first, slots = index + lane_numbers(index), index.like(TILE)
    drawn = draw_variates(seed, lambda slot: (first + slot * LANES, 0), slots, TILE, out.dtype)
    with repeat(slots) as slot:
        # All go into the stored sum, so that the compiler can drop none.
        terms = [direction(drawn.angle[slot], rail, out.dtype) for rail in range(len(rails))]
        terms += [drawn.exponential[slot], logistic(drawn.choice[slot], out.dtype)]
        out[slot] = sum(terms, out[slot])
