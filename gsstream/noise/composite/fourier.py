"""A fast Fourier transform for convolution alone, on the vectors of the processor.

A twin spends most of its time filtering. SciPy's transform takes twice as long at this: it
uses narrow vectors, and only across a batch, and it sorts its result.

This one is a radix-4 decimation in frequency, which leaves the spectrum in scrambled order, and
the matching decimation in time. Data are two planes, real and imaginary, of rows of `LANES` values.
The last two stages would combine values within a row, so each square of rows is transposed first.
"""

import functools
from typing import Any

import numpy as np

from gsstream.jit import kernel
from gsstream.noise.gs.vector.simd import LANES, Memory, Vector, fma, lanewise, transpose

# The later stages are taken together, on stretches that fit in the first-level cache.
_CACHED_ROWS = 64
_INNER_SPANS, _TRANSPOSED_FROM = (16, 4, 1, 4, 1), 3
SMALLEST_SIZE = _CACHED_ROWS * LANES
_CACHE_LINE = 64
# Keeps the two planes from competing for the same cache sets.
_PLANE_GAP = 9 * LANES

Pair = tuple[Vector, Vector]


def planes(size: int, dtype: np.dtype) -> np.ndarray:
    """Zeros for one transform. `size` is a power of 4, from `SMALLEST_SIZE`."""
    return _aligned(np.zeros(2 * (size + _PLANE_GAP), dtype)).reshape(2, -1)


@functools.lru_cache(maxsize=8)
def twiddles(size: int, dtype: np.dtype) -> np.ndarray:
    """For each butterfly of each stage in turn, six rows: the parts of its three factors."""
    turns, quarter = [], size // 4
    while quarter >= LANES:
        turns.append(np.arange(quarter).reshape(-1, LANES) / (4 * quarter))
        quarter //= 4
    turns += [np.repeat(np.arange(span) / (4 * span), LANES).reshape(-1, LANES) for span in (4, 1)]
    factors = np.exp(-2j * np.pi * np.concatenate(turns)[:, None] * np.arange(1, 4)[:, None])
    return _aligned(np.stack([factors.real, factors.imag], axis=2).astype(dtype).ravel())


def _aligned(values: np.ndarray) -> np.ndarray:
    room = np.empty(len(values) + _CACHE_LINE, values.dtype)
    aligned = room[-room.ctypes.data % _CACHE_LINE // values.itemsize :][: len(values)]
    aligned[:] = values
    return aligned


@kernel()
def convolve(data: np.ndarray, spectrum: np.ndarray, factors: np.ndarray, inverse: bool) -> None:
    """Transform `planes` in place; with `inverse`, go on to multiply and transform back.

    There and back multiplies the data by their size.
    """
    real, imag = data[0], data[1]
    rows = (len(real) - _PLANE_GAP) // LANES
    span, first = rows // 4, 0
    while span >= _CACHED_ROWS:
        _forward_stage(real, imag, 0, rows, span, factors, first)
        span, first = span // 4, first + span
    for start in range(0, rows, _CACHED_ROWS):
        stop, at = start + _CACHED_ROWS, first
        for stage in range(len(_INNER_SPANS)):
            if stage == _TRANSPOSED_FROM:
                _transpose_squares(real, imag, start, stop)
            _forward_stage(real, imag, start, stop, _INNER_SPANS[stage], factors, at)
            at += _INNER_SPANS[stage]
        if not inverse:
            continue
        by_real, by_imag = spectrum[0], spectrum[1]
        for row in range(start, stop):
            _multiply_row(real, imag, by_real, by_imag, row)
        for stage in range(len(_INNER_SPANS) - 1, -1, -1):
            at -= _INNER_SPANS[stage]
            _inverse_stage(real, imag, start, stop, _INNER_SPANS[stage], factors, at)
            if stage == _TRANSPOSED_FROM:
                _transpose_squares(real, imag, start, stop)
    while inverse and first:
        span *= 4
        first -= span
        _inverse_stage(real, imag, 0, rows, span, factors, first)


@kernel()
def _forward_stage(
    real: np.ndarray, imag: np.ndarray, start: int, stop: int, span: int, factors: Any, first: int
) -> None:
    for group in range(start, stop, 4 * span):
        for k in range(span):
            _split(real, imag, group + k, span, factors, 6 * (first + k))


@kernel()
def _inverse_stage(
    real: np.ndarray, imag: np.ndarray, start: int, stop: int, span: int, factors: Any, first: int
) -> None:
    for group in range(start, stop, 4 * span):
        for k in range(span):
            _join(real, imag, group + k, span, factors, 6 * (first + k))


@kernel()
def _transpose_squares(real: np.ndarray, imag: np.ndarray, start: int, stop: int) -> None:
    for plane in (real, imag):
        for row in range(start, stop, LANES):
            _transpose_square(plane, row)


@lanewise
def _split(
    real: Memory, imag: Memory, row: Vector, span: Vector, factors: Memory, at: Vector
) -> None:
    rows = [row + span * k for k in range(4)]
    values = _four_point([(real[r], imag[r]) for r in rows])
    for k, (r, value) in enumerate(zip(rows, values, strict=True)):
        real[r], imag[r] = _twiddled(value, factors, at, k)


@lanewise
def _join(
    real: Memory, imag: Memory, row: Vector, span: Vector, factors: Memory, at: Vector
) -> None:
    # Exchanging the real and imaginary parts, before and after, conjugates every factor.
    rows = [row + span * k for k in range(4)]
    values = [_twiddled((imag[r], real[r]), factors, at, k) for k, r in enumerate(rows)]
    for r, value in zip(rows, _four_point(values), strict=True):
        imag[r], real[r] = value


@lanewise
def _transpose_square(plane: Memory, row: Vector) -> None:
    for k, column in enumerate(transpose([plane[row + k] for k in range(LANES)])):
        plane[row + k] = column


@lanewise
def _multiply_row(
    real: Memory, imag: Memory, by_real: Memory, by_imag: Memory, row: Vector
) -> None:
    real[row], imag[row] = _product((real[row], imag[row]), (by_real[row], by_imag[row]))


def _four_point(values: list[Pair]) -> list[Pair]:
    a, b, c, d = values
    (even_sum, even_gap), (odd_sum, odd_gap) = _two_point(a, c), _two_point(b, d)
    first, third = _two_point(even_sum, odd_sum)
    second, fourth = _two_point(even_gap, (odd_gap[1], -odd_gap[0]))
    return [first, second, third, fourth]


def _two_point(a: Pair, b: Pair) -> tuple[Pair, Pair]:
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


def _twiddled(value: Pair, factors: Memory, at: Vector, k: int) -> Pair:
    return _product(value, (factors[at + (2 * k - 2)], factors[at + (2 * k - 1)])) if k else value


def _product(a: Pair, b: Pair) -> Pair:
    return fma(a[0], b[0], -(a[1] * b[1])), fma(a[0], b[1], a[1] * b[0])
