"""NumPy's normal and uniform variates for SFC64, bit for bit, at half the cost.

NumPy reaches its bit generator through a function pointer and branches on the sign. Here the state
stays in registers, and it is a plain array that a checkpoint can hold.
"""

import math

import numpy as np
from numba.np.random import _constants as ziggurat

from gsstream.jit import kernel

_WIDTHS, _HEIGHTS, _INNER = ziggurat.wi_double, ziggurat.fi_double, ziggurat.ki_double
_TAIL_START, _TAIL_SCALE = ziggurat.ziggurat_nor_r, ziggurat.ziggurat_nor_inv_r
# The bit above the eight that pick a layer is the sign.
_SIGNED_WIDTHS = np.concatenate([_WIDTHS, -_WIDTHS])
# The smallest draws stand in for exact zeros, whose logarithms are infinite.
_TINY = 2.0**-54

Words = tuple[np.uint64, np.uint64, np.uint64, np.uint64]


def seeded_state(seed: int, stream: int, position: int) -> np.ndarray:
    """The four words of an SFC64 generator for one position, of either sign, in one stream."""
    return seeded_bits(seed, stream, position).state["state"]["state"]


def seeded_bits(seed: int, stream: int, position: int) -> np.random.SFC64:
    """The same generator as a NumPy object."""
    return np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(stream, position % 2**64)))


@kernel()
def fill_normal(state: np.ndarray, out: np.ndarray) -> None:
    """Fill a flat float64 array with standard normal variates, and advance `state`."""
    words = state[0], state[1], state[2], state[3]
    done = 0
    while done < len(out):
        bits, words = _next_bits(words)
        layer = np.int64(bits) & 0xFF
        size = (np.int64(bits) >> 9) & 0xFFFFFFFFFFFFF
        x = size * _SIGNED_WIDTHS[np.int64(bits) & 0x1FF]
        if size >= np.int64(_INNER[layer]):
            if layer:
                uniform, words = _next_uniform(words)
                height = (_HEIGHTS[layer - 1] - _HEIGHTS[layer]) * uniform + _HEIGHTS[layer]
                if height >= math.exp(-0.5 * x * x):
                    continue
            else:
                x, words = _from_tail(words)
                x = -x if size >> 8 & 1 else x
        out[np.uint64(done)] = x
        done += 1
    state[0], state[1], state[2], state[3] = words


@kernel()
def fill_uniform(state: np.ndarray, out: np.ndarray) -> None:
    """Fill a flat float64 array with variates strictly between 0 and 1, and advance `state`."""
    words = state[0], state[1], state[2], state[3]
    for i in range(len(out)):
        uniform, words = _next_uniform(words)
        out[i] = max(uniform, _TINY)
    state[0], state[1], state[2], state[3] = words


@kernel(inline="always")
def _next_bits(words: Words) -> tuple[np.uint64, Words]:
    a, b, c, counter = words
    bits = a + b + counter
    rotated = c << np.uint64(24) | c >> np.uint64(40)
    return bits, (
        b ^ b >> np.uint64(11),
        c + (c << np.uint64(3)),
        rotated + bits,
        counter + np.uint64(1),
    )


@kernel(inline="always")
def _next_uniform(words: Words) -> tuple[float, Words]:
    bits, words = _next_bits(words)
    return np.int64(bits >> np.uint64(11)) * 2.0**-53, words


@kernel()
def _from_tail(words: Words) -> tuple[float, Words]:
    while True:
        first, words = _next_uniform(words)
        second, words = _next_uniform(words)
        excess = -_TAIL_SCALE * math.log1p(-first)
        if -2 * math.log1p(-second) > excess * excess:
            return _TAIL_START + excess, words
