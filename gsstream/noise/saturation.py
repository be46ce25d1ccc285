"""Holding samples inside the range of their dtype, so that no tail turns into infinity."""

import math
from typing import Any

import numpy as np

from gsstream.jit import kernel

_RAILS = {
    np.dtype(dtype): (np.finfo(dtype).dtype, float(np.finfo(dtype).max))
    for dtype in (np.float32, np.float64, np.complex64, np.complex128)
}


def rails_of(samples: np.ndarray) -> np.ndarray:
    """A flat, real view of contiguous samples."""
    return samples.reshape(-1).view(_RAILS[samples.dtype][0])


def largest_rail(dtype: np.dtype) -> float:
    return _RAILS[dtype][1]


def store_saturated(samples: np.ndarray, out: np.ndarray, limit: float = math.inf) -> int:
    """Copy contiguous float64 or complex128 samples, holding each rail inside the range of `out`.

    Returns the number of samples that reach the end of that range, or `limit` if it is lower.
    """
    largest = largest_rail(out.dtype)
    values, limit = rails_of(samples), min(limit, largest)
    if not _copy_clipped(values, rails_of(out), largest, limit):
        return 0
    return int(_reaching(values, limit, len(out)).sum())


@kernel()
def _copy_clipped(values: np.ndarray, out: np.ndarray, largest: float, limit: float) -> bool:
    reached = False
    for i in range(len(out)):
        reached |= abs(values[i]) >= limit
        out[i] = min(max(values[i], -largest), largest)
    return reached


def add_saturated(samples: np.ndarray, out: np.ndarray) -> bool:
    """Add samples of the same dtype to `out`. True if a sum is held at the end of its range."""
    rail_dtype, largest = _RAILS[out.dtype]
    return _add_clipped(rails_of(samples), rails_of(out), rail_dtype.type(largest))


def scale_saturated(samples: np.ndarray, gains: np.ndarray) -> bool:
    """Multiply in place by one gain, or one for each sample. True if a product is held."""
    return _scale_clipped(rails_of(samples), gains, largest_rail(samples.dtype))


@kernel()
def _scale_clipped(values: np.ndarray, gains: np.ndarray, largest: float) -> bool:
    width, reached = len(values) // len(gains), False
    for i in range(len(gains)):
        for j in range(i * width, (i + 1) * width):
            product = values[np.uint64(j)] * gains[i]
            reached |= abs(product) >= largest
            values[np.uint64(j)] = min(max(product, -largest), largest)
    return reached


def saturated(samples: np.ndarray) -> np.ndarray:
    """A mask of the samples that lie at the end of their range."""
    return _reaching(rails_of(samples), largest_rail(samples.dtype), len(samples))


def _reaching(values: np.ndarray, limit: float, samples: int) -> np.ndarray:
    return np.any((np.abs(values) >= limit).reshape(samples, -1), axis=1)


@kernel()
def _add_clipped(values: np.ndarray, out: np.ndarray, largest: Any) -> bool:
    reached = False
    for i in range(len(out)):
        total = out[i] + values[i]
        reached |= abs(total) >= largest
        out[i] = min(max(total, -largest), largest)
    return reached
