"""The random numbers of a sample, as a function of the seed and the sample's index."""

from typing import NamedTuple

import numpy as np

from gsstream.noise.gs.vector.elementary import cosine, log
from gsstream.noise.gs.vector.simd import Operand, Vector

_LOW_WORD = 0xFFFFFFFF


class Variates(NamedTuple):
    exponential: Vector  # sets the radius of both the Gaussian and the Student part
    directions: list[Vector]  # the cosine of a uniform angle and, for a second rail, its sine
    logistic: Vector  # chooses between the parts, against their log-odds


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
    seed: Vector, index: Vector, rails: int, precision: np.dtype, pair: Operand = 0
) -> Variates:
    a, b, c, d = philox(seed, index, pair)
    # The top 52 bits of (a, b) become the fraction of a float between 1 and 2.
    fraction = (a << 32 | b & _LOW_WORD) >> 12
    uniform = (fraction | 1023 << 52).view(np.float64) - (1 - 2.0**-53)
    angle, choice = c.astype(np.uint32), d.astype(np.uint32)
    odds = (choice.astype(precision) + 0.5) / ((choice ^ _LOW_WORD).astype(precision) + 0.5)
    return Variates(
        exponential=-log(uniform, precision),
        directions=[cosine(angle - (rail << 30), precision) for rail in range(rails)],
        logistic=log(odds, precision),
    )
