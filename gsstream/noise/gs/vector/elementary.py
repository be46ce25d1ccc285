"""Elementary functions on lanes, each a reduction of the argument and a short Taylor series.

A series runs in float32 or float64, with as many terms as that precision can use.
"""

import math
from collections.abc import Callable

import numpy as np

from gsstream.noise.gs.vector.simd import Vector, fma, sqrt, where

_LARGEST_EXPONENT = 700.0


def log(x: Vector, precision: np.dtype) -> Vector:
    """The natural logarithm of positive, finite x, which keeps its relative accuracy near 1."""
    fraction_bits, integer = np.finfo(x.dtype).nmant, np.dtype(f"i{x.dtype.itemsize}")
    bits = x.view(integer)
    # x = 2^k m, with m between √½ and √2
    above = bits - x.like(math.sqrt(0.5)).view(integer)
    k = (above >> fraction_bits).astype(np.int32).astype(precision)
    m = (bits - (above & -(1 << fraction_bits))).view(x.dtype)
    excess = (m - 1).astype(precision)
    # log m = 2 artanh s
    s = excess / (excess + 2)
    return fma(s, _series(s * s, lambda n: 2 / (2 * n + 1), (5, 10)), k * math.log(2))


def root_expm1(t: Vector) -> Vector:
    """√(eᵗ - 1) for t ≥ 0, in float64 whatever the precision of t. It is constant past t = 700."""
    info = np.finfo(t.dtype)
    integer = np.dtype(f"u{t.dtype.itemsize}")
    t = where(t > _LARGEST_EXPONENT, t.like(_LARGEST_EXPONENT), t)
    # t = k log 4 + r. Adding a large constant rounds k to an integer and leaves it in the low bits.
    rounder = 1.5 * 2.0**info.nmant
    rounded = fma(t, 1 / math.log(4), rounder)
    r = fma(rounded - rounder, -math.log(4), t)
    k = rounded.view(integer) & 0xFFF
    # eᵗ - 1 = 4^k (expm1(r) + 1 - 4^-k). Past t = 60 the last term is lost in rounding.
    quarters = (t.like(1).view(integer) - (k << (info.nmant + 1))).view(t.dtype)
    rest = where(t > 60, t.like(1), 1 - quarters)
    root = sqrt(fma(r, _series(r, lambda n: 1 / math.factorial(n + 1), (9, 16)), rest))
    return root.astype(np.float64) * ((k.astype(np.uint64) + 1023) << 52).view(np.float64)


def cosine(word: Vector, precision: np.dtype) -> Vector:
    """cos(2π (word + ½) / 2³²) for uint32 words. It is never 0."""
    signed = word.view(np.int32)
    # cos θ = sin(π/2 - |θ|), and this reduction is exact in integers.
    from_zero = (1 << 30) - (signed ^ (signed >> 31))
    angle = (from_zero.astype(precision) - 0.5) * (2 * math.pi / 2**32)
    return angle * _series(angle * angle, lambda n: (-1) ** n / math.factorial(2 * n + 1), (6, 11))


def rounded(x: Vector, precision: np.dtype) -> Vector:
    """Finite float64 x, rounded to the digits of `precision` but not to its range."""
    unit = 1 << (52 - np.finfo(precision).nmant)
    return ((x.view(np.int64) + unit // 2) & -unit).view(np.float64)


def _series(x: Vector, coefficient: Callable[[int], float], terms: tuple[int, int]) -> Vector:
    """Σ coefficient(n) xⁿ, with the given number of terms in float32 and in float64."""
    count = terms[x.dtype == np.float64]
    total = x.like(coefficient(count - 1))
    for n in reversed(range(count - 1)):
        total = fma(total, x, coefficient(n))
    return total
