"""The inner loops of short filters and transforms, on I and Q in turn."""

import functools
import operator
from collections.abc import Iterable

import numpy as np

from gsstream.noise.gs.vector.simd import (
    LANES,
    Memory,
    Variable,
    Vector,
    fma,
    lanewise,
    repeat,
    where,
)

# Bins of the coarse spectra, and taps of the filters that are made from them. More would follow
# the spectra's noise, and smear each burst over more samples.
BINS = 32
BIN_VECTORS, TAP_VECTORS = BINS // LANES, 2 * BINS // LANES
ROUGH_LOG2_BIAS = 0.0573
_AT_ONCE = 4  # Independent sums keep the multipliers busy.


def least(x: Vector, limit: Vector | float) -> Vector:
    return where(x > limit, x.like(limit), x)


def most(x: Vector, limit: Vector | float) -> Vector:
    return where(x > limit, x, limit)


def rough_log2(x: Vector) -> Vector:
    """Linear within each octave, and so too low by `ROUGH_LOG2_BIAS` on average."""
    return fma(x.view(np.int32).astype(np.float32), 2.0**-23, -127)


def constants(like: Vector, values: Iterable[float]) -> Vector:
    return like.wrap(like.value.type([float(np.float32(value)) for value in values]))


def add_up(terms: list[Vector]) -> Vector:
    """In pairs, which is a shorter chain to wait for."""
    if len(terms) <= 2:
        return functools.reduce(operator.add, terms)
    return add_up(terms[: len(terms) // 2]) + add_up(terms[len(terms) // 2 :])


def times_i(x: Vector) -> Vector:
    swapped = x.shuffle(x, [lane ^ 1 for lane in range(LANES)])
    return swapped * constants(x, [-1, 1] * (LANES // 2))


def squared_magnitudes(first: Vector, second: Vector) -> Vector:
    i, q = (first.shuffle(second, list(range(rail, 2 * LANES, 2))) for rail in (0, 1))
    return fma(i, i, q * q)


def weighted_rows(weights: list[Memory], matrix: Memory, rows: Vector) -> list[list[Vector]]:
    """Each list of `rows` real weights, times a matrix of `BINS` complex columns."""
    zero = matrix.item(0).like(0)
    sums = [[Variable(zero) for _ in range(TAP_VECTORS)] for _ in weights]
    with repeat(rows) as row:
        values = [matrix[row * TAP_VECTORS + part] for part in range(TAP_VECTORS)]
        for parts, memory in zip(sums, weights, strict=True):
            for part, value in zip(parts, values, strict=True):
                part.now = fma(memory.item(row), value, part.now)
    return [[part.now for part in parts] for parts in sums]


def as_matrix(rows: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(rows, np.complex64).view(np.float32).ravel()


@lanewise
def multiply(out: Memory, row: Vector, weights: Memory, matrix: Memory) -> None:
    """Set a row of `BINS` complex numbers to `BINS` real weights times a matrix."""
    for part, values in enumerate(weighted_rows([weights], matrix, row.like(BINS))[0]):
        out[row * TAP_VECTORS + part] = values


@lanewise
def correlate(
    out: Memory, count: Vector, x: Memory, first: Vector, taps: Memory, row: Vector, width: Vector
) -> None:
    """out[t] = Σ taps[row, k] x[first + t + k], for a multiple of 32 complex samples."""
    taps, zero = taps.after(row * width * 2), x.item(0).like(0)
    with repeat(count >> 5) as turn:
        sums = [[Variable(zero), Variable(zero)] for _ in range(_AT_ONCE)]
        with repeat(width) as k:
            for part, pair in enumerate(sums):
                value = x.after((first + k) * 2)[turn * _AT_ONCE + part]
                for rail, total in enumerate(pair):
                    total.now = fma(taps.item(k * 2 + rail), value, total.now)
        for part, (real, imaginary) in enumerate(sums):
            out[turn * _AT_ONCE + part] = real.now + times_i(imaginary.now)
