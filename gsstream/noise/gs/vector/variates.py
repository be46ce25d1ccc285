"""The random numbers of a sample, as a function of the seed and the sample's index."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gsstream.noise.gs.vector.elementary import cosine, log, log_of_fraction
from gsstream.noise.gs.vector.simd import Batch, Operand, Vector, fma, repeat

_LOW_WORD = 0xFFFFFFFF


Counter = Callable[..., tuple[Vector, Operand]]


class Variates(NamedTuple):
    exponential: Batch  # sets the radius of both the Gaussian and the Student part
    angle: Batch  # 32 bits
    choice: Batch  # 32 bits, which choose between the parts


def philox(seed: Vector, index: Vector, pair: Operand) -> tuple[Vector, Vector, Vector, Vector]:
    """Philox4x32-10 (Salmon et al., 2011) with key `seed` and counter (`index`, `pair`).

    All are uint64. The four words are the low halves of the results.
    """
    a, b, c, d = index, index >> 32, index.like(pair), index.like(0)
    key0, key1 = seed, seed >> 32
    for _ in range(10):
        first, second = (a & _LOW_WORD) * 0xD2511F53, (c & _LOW_WORD) * 0xCD9E8D57
        a, b, c, d = (second >> 32) ^ b ^ key0, second, (first >> 32) ^ d ^ key1, first
        key0, key1 = key0 + 0x9E3779B9, key1 + 0xBB67AE85
    return a, b, c, d


def draw_variates(
    seed: Vector, counter: Counter, count: Vector, capacity: int, precision: np.dtype
) -> Variates:
    """The variates of slots 0 to `count` - 1. `counter` gives a slot's index and pair of rails."""
    high, low = Batch(capacity), Batch(capacity)
    drawn = Variates(Batch(capacity), Batch(capacity), Batch(capacity))
    with repeat(count) as slot:
        index, pair = counter(slot)
        words = (word.astype(np.uint32) for word in philox(seed, index.view(np.uint64), pair))
        high[slot], low[slot], drawn.angle[slot], drawn.choice[slot] = words
    with repeat(count) as slot:
        uniform = _fraction(high[slot], low[slot], precision)
        drawn.exponential[slot] = -log_of_fraction(
            uniform, _fraction(~high[slot], ~low[slot], precision)
        )
    return drawn


def _fraction(high: Vector, low: Vector, precision: np.dtype) -> Vector:
    """(n + ½) / 2⁵², where n is the top 52 bits of two words."""
    rest = (low & 0xFFFFF000 | 0x800).astype(precision)
    return fma(rest, 2.0**-32, high.astype(precision)) * 2.0**-32


def direction(angle: Vector, rail: int, precision: np.dtype) -> Vector:
    """The cosine of the angle for the first rail of a pair, and its sine for the second."""
    return cosine(angle - (rail << 30), precision)


def logistic(choice: Vector, precision: np.dtype) -> Vector:
    """The variate that is held against the log-odds of the background."""
    odds = (choice.astype(precision) + 0.5) / ((~choice).astype(precision) + 0.5)
    return log(odds, precision)
