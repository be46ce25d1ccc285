"""A fast Fourier transform for convolution alone, on the vectors of the processor.

A twin spends most of its time filtering. SciPy's transform takes twice as long at this: it
uses narrow vectors, and only across a batch, and it sorts its result.

This one is a radix-4 decimation in frequency, which leaves the spectrum in scrambled order, and
the matching decimation in time. Data are two planes, real and imaginary, of rows of `LANES` values.
The last two stages would combine values within a row, so each square of rows is transposed first.
"""

import functools
from collections.abc import Callable

import numpy as np

from gsstream.jit import kernel
from gsstream.noise.gs.vector.simd import (
    LANES,
    Memory,
    Vector,
    fma,
    lanewise,
    repeat,
    transpose,
    when,
)

# The later stages are taken together, on stretches that fit in the first-level cache.
_CACHED_ROWS = 64
# The spans of those stages, but for the last, which has no factors. None is the transposition.
_INNER_SPANS = (16, 4, 1, None, 4)
SMALLEST_SIZE = _CACHED_ROWS * LANES
_CACHE_LINE = 64
# Keeps the two planes from competing for the same cache sets.
_PLANE_GAP = 9 * LANES

Pair = tuple[Vector, Vector]
Planes = tuple[Memory, Memory]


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
    turns.append(np.repeat(np.arange(4) / 16, LANES).reshape(-1, LANES))
    factors = np.exp(-2j * np.pi * np.concatenate(turns)[:, None] * np.arange(1, 4)[:, None])
    return _aligned(np.stack([factors.real, factors.imag], axis=2).astype(dtype).ravel())


def _aligned(values: np.ndarray) -> np.ndarray:
    room = np.empty(len(values) + _CACHE_LINE, values.dtype)
    aligned = room[-room.ctypes.data % _CACHE_LINE // values.itemsize :][: len(values)]
    aligned[:] = values
    return aligned


@kernel(_nrt=False)
def convolve(data: np.ndarray, spectrum: np.ndarray, factors: np.ndarray, inverse: bool) -> None:
    """Transform `planes` in place; with `inverse`, go on to multiply and transform back.

    There and back multiplies the data by their size.
    """
    both, rows = (data[0], data[1]), (data.shape[1] - _PLANE_GAP) // LANES
    span, first = rows // 4, 0
    while span >= _CACHED_ROWS:
        _outer_stage(both, rows, span, factors, first, False)
        span, first = span // 4, first + span
    for start in range(0, rows, _CACHED_ROWS):
        _inner_stages(both, (spectrum[0], spectrum[1]), start, factors, first, inverse)
    while inverse and first:
        span *= 4
        first -= span
        _outer_stage(both, rows, span, factors, first, True)


@lanewise
def _outer_stage(
    data: Planes, rows: Vector, span: Vector, factors: Memory, first: Vector, inverse: Vector
) -> None:
    with when(~inverse):
        _stage(_split, data, rows, span, factors, first)
    with when(inverse):
        _stage(_join, data, rows, span, factors, first)


@lanewise
def _inner_stages(
    data: Planes, spectrum: Planes, start: Vector, factors: Memory, first: Vector, inverse: Vector
) -> None:
    data, spectrum, rows = _from(data, start), _from(spectrum, start), start.like(_CACHED_ROWS)

    def run(butterfly: Callable[..., None], stage: int) -> None:
        if span := _INNER_SPANS[stage]:
            at = first + sum(filter(None, _INNER_SPANS[:stage]))
            _stage(butterfly, data, rows, start.like(span), factors, at)
        else:
            _transpose_squares(data, start)

    for stage in range(len(_INNER_SPANS)):
        run(_split, stage)
    with repeat(rows >> 2) as number:
        _last_stage(_from(data, number * 4), _from(spectrum, number * 4), inverse)
    with when(inverse):
        for stage in reversed(range(len(_INNER_SPANS))):
            run(_join, stage)


def _from(data: Planes, row: Vector) -> Planes:
    return data[0].after(row * LANES), data[1].after(row * LANES)


def _stage(
    butterfly: Callable[..., None],
    data: Planes,
    rows: Vector,
    span: Vector,
    factors: Memory,
    first: Vector,
) -> None:
    with repeat(rows >> 2) as number:
        k = number & (span - 1)
        own = factors.after((first + k) * (6 * LANES))
        butterfly(*_from(data, (number - k) * 4 + k), [span * n for n in range(4)], own)


def _split(real: Memory, imag: Memory, rows: list[Vector], factors: Memory) -> None:
    values = _four_point([(real[r], imag[r]) for r in rows])
    values = [_twiddled(value, factors, k) for k, value in enumerate(values)]
    for r, value in zip(rows, values, strict=True):
        real[r], imag[r] = value


def _join(real: Memory, imag: Memory, rows: list[Vector], factors: Memory) -> None:
    # Exchanging the real and imaginary parts, before and after, conjugates every factor.
    values = [_twiddled((imag[r], real[r]), factors, k) for k, r in enumerate(rows)]
    for r, value in zip(rows, _four_point(values), strict=True):
        imag[r], real[r] = value


def _last_stage(data: Planes, spectrum: Planes, inverse: Vector) -> None:
    """Four rows of it; with `inverse`, also their product and the first stage back."""
    (real, imag), (by_real, by_imag) = data, spectrum
    values = _four_point([(real[r], imag[r]) for r in range(4)])
    with when(~inverse):
        for r, value in enumerate(values):
            real[r], imag[r] = value
    with when(inverse):
        products = [_product(value, (by_real[r], by_imag[r])) for r, value in enumerate(values)]
        for r, value in enumerate(_four_point([(b, a) for a, b in products])):
            imag[r], real[r] = value


def _transpose_squares(data: Planes, like: Vector) -> None:
    for plane in data:
        with repeat(like.like(_CACHED_ROWS // LANES)) as number:
            square = plane.after(number * LANES**2)
            for k, column in enumerate(transpose([square[k] for k in range(LANES)])):
                square[k] = column


def _four_point(values: list[Pair]) -> list[Pair]:
    a, b, c, d = values
    (even_sum, even_gap), (odd_sum, odd_gap) = _two_point(a, c), _two_point(b, d)
    first, third = _two_point(even_sum, odd_sum)
    second, fourth = _two_point(even_gap, (odd_gap[1], -odd_gap[0]))
    return [first, second, third, fourth]


def _two_point(a: Pair, b: Pair) -> tuple[Pair, Pair]:
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


def _twiddled(value: Pair, factors: Memory, k: int) -> Pair:
    return _product(value, (factors[2 * k - 2], factors[2 * k - 1])) if k else value


def _product(a: Pair, b: Pair) -> Pair:
    return fma(a[0], b[0], -(a[1] * b[1])), fma(a[0], b[1], a[1] * b[0])
