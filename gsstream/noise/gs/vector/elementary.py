"""Elementary functions on lanes, each a reduction of the argument and a short Taylor series.

A series runs in float32 or float64, with as many terms as that precision can use.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gsstream.noise.gs.vector.simd import Vector, fma, sqrt, where

_LARGEST_EXPONENT = 700.0


class Scaled(NamedTuple):
    """mantissa · 2^exponent, which has the digits of a float32 but not the limits of its range."""

    mantissa: Vector
    exponent: Vector  # an integer of the same size

    def times(self, other: "Scaled") -> "Scaled":
        return Scaled(self.mantissa * other.mantissa, self.exponent + other.exponent)

    @property
    def power(self) -> Vector:
        """2^exponent in float64, for an exponent from 0 to 1023."""
        return ((self.exponent + 1023).astype(np.int64) << 52).view(np.float64)

    @property
    def value(self) -> Vector:
        """In float64."""
        return self.mantissa.astype(np.float64) * self.power


def log(x: Vector, precision: np.dtype) -> Vector:
    """The natural logarithm of positive, finite x, which keeps its relative accuracy near 1."""
    return _log_of_parts(*_split(x, precision))


def log_of_fraction(x: Vector, rest: Vector) -> Vector:
    """The logarithm of x below 1. Near 1 it goes by `rest`: 1 - x, with digits of its own."""
    k, excess = _split(x, x.dtype)
    return _log_of_parts(k, where(k > -1, -rest, excess))


def root(x: Vector, precision: np.dtype) -> Scaled:
    """√x for x ≥ 1. A processor takes several times as long over the root of a float64."""
    k, excess = _split(x, precision)
    doubled_if_odd = (excess + 1).view(k.dtype) + ((k & 1) << np.finfo(precision).nmant)
    return Scaled(sqrt(doubled_if_odd.view(precision)), k >> 1)


def _split(x: Vector, precision: np.dtype) -> tuple[Vector, Vector]:
    """k and m - 1, where x = 2^k m and m lies between √½ and √2."""
    fraction_bits, bits = np.finfo(x.dtype).nmant, x.view(f"i{x.dtype.itemsize}")
    above = bits - x.like(math.sqrt(0.5)).view(bits.dtype)
    m = (bits - (above & -(1 << fraction_bits))).view(x.dtype)
    return (above >> fraction_bits).astype(f"i{precision.itemsize}"), (m - 1).astype(precision)


def _log_of_parts(k: Vector, excess: Vector) -> Vector:
    # log m = 2 artanh s
    s, whole = excess / (excess + 2), k.astype(np.int32).astype(excess.dtype)
    return fma(s, _series(s * s, lambda n: 2 / (2 * n + 1), (5, 10)), whole * math.log(2))


def exp(t: Vector) -> Vector:
    """eᵗ, where that is a normal number."""
    # t = k log 2 + r. Adding a large constant rounds k to an integer and leaves it in the low bits.
    fraction_bits, integer = np.finfo(t.dtype).nmant, f"i{t.dtype.itemsize}"
    rounder = 1.5 * 2.0**fraction_bits
    rounded = fma(t, 1 / math.log(2), rounder)
    r = fma(rounded - rounder, -math.log(2), t)
    mantissa = _series(r, lambda n: 1 / math.factorial(n), (8, 14))
    return (mantissa.view(integer) + (rounded.view(integer) << fraction_bits)).view(t.dtype)


def root_expm1(t: Vector) -> Scaled:
    """√(eᵗ - 1) for t ≥ 0. It is constant past t = 700."""
    info, integer = np.finfo(t.dtype), np.dtype(f"i{t.dtype.itemsize}")
    t = where(t > _LARGEST_EXPONENT, t.like(_LARGEST_EXPONENT), t)
    # t = k log 4 + r. Adding a large constant rounds k to an integer and leaves it in the low bits.
    rounder = 1.5 * 2.0**info.nmant
    rounded = fma(t, 1 / math.log(4), rounder)
    r = fma(rounded - rounder, -math.log(4), t)
    k = rounded.view(integer) & 0xFFF
    # eᵗ - 1 = 4^k (expm1(r) + 1 - 4^-k). Past t = 60 the last term is lost in rounding.
    quarters = (t.like(1).view(integer) - (k << (info.nmant + 1))).view(t.dtype)
    rest = where(t > 60, t.like(1), 1 - quarters)
    return Scaled(sqrt(fma(r, _series(r, lambda n: 1 / math.factorial(n + 1), (9, 16)), rest)), k)


def cosine(word: Vector, precision: np.dtype) -> Vector:
    """cos(2π (word + ½) / 2³²) for uint32 words. It is never 0."""
    signed = word.view(np.int32)
    # cos θ = sin(π/2 - |θ|), and this reduction is exact in integers.
    from_zero = (1 << 30) - (signed ^ (signed >> 31))
    angle = (from_zero.astype(precision) - 0.5) * (2 * math.pi / 2**32)
    return angle * _series(angle * angle, lambda n: (-1) ** n / math.factorial(2 * n + 1), (6, 11))


def _series(x: Vector, coefficient: Callable[[int], float], terms: tuple[int, int]) -> Vector:
    """Σ coefficient(n) xⁿ, with the given number of terms in float32 and in float64."""
    count = terms[x.dtype == np.float64]
    # Estrin's scheme joins terms in pairs, and so has a shorter chain to wait for than Horner's.
    sums, power = [x.like(coefficient(n)) for n in range(1, count)], x
    while len(sums) > 1:
        joined = [fma(high, power, low) for low, high in zip(sums[::2], sums[1::2], strict=False)]
        sums, power = joined + sums[2 * len(joined) :], power * power
    return fma(sums[0], x, coefficient(0))
