"""NumPy's normal and uniform variates for SFC64, bit for bit, at half the cost.

NumPy reaches its bit generator through a function pointer and branches on the sign. Here the state
stays in registers, and it is a plain array that a checkpoint can hold.
"""

import math

import numpy as np
from numba.np.random import _constants as ziggurat

from gsstream.jit import kernel
from gsstream.noise.intrinsics import usually

_WIDTHS, _HEIGHTS, _INNER = ziggurat.wi_double, ziggurat.fi_double, ziggurat.ki_double
_TAIL_START, _TAIL_SCALE = ziggurat.ziggurat_nor_r, ziggurat.ziggurat_nor_inv_r
# The bit above the eight that pick a layer is the sign.
_SIGNED_WIDTHS = np.concatenate([_WIDTHS, -_WIDTHS])
_SIGNED_INNER = np.concatenate([_INNER, _INNER]).astype(np.int64)
# No variate is larger: the tail ends where its uniform variates do.
LARGEST_NORMAL = 14.0
# The smallest draws stand in for exact zeros, whose logarithms are infinite.
_TINY = 2.0**-54

Words = tuple[np.uint64, np.uint64, np.uint64, np.uint64]


def seeded_state(seed: int, stream: int, position: int) -> np.ndarray:
    """The four words of an SFC64 generator for one position, of either sign, in one stream."""
    state = np.empty(4, np.uint64)
    seed_state(state, np.uint64(seed), stream, (position + 2**63) % 2**64 - 2**63)
    return state


def seeded_bits(seed: int, stream: int, position: int) -> np.random.SFC64:
    """The same generator as a NumPy object."""
    return np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(stream, position % 2**64)))


@kernel()
def seed_state(state: np.ndarray, seed: np.uint64, stream: int, position: int) -> None:
    """NumPy's SeedSequence, which in Python costs as much as 10,000 variates."""
    words = np.zeros(7 if position >> 32 else 6, np.int64)
    words[0], words[1] = np.int64(seed) & 0xFFFFFFFF, np.int64(seed) >> 32 & 0xFFFFFFFF
    words[4], words[5] = stream, position & 0xFFFFFFFF
    if position >> 32:
        words[6] = position >> 32 & 0xFFFFFFFF
    key = 0x43B0D7E5
    for i in range(4):
        words[i], key = _hashed(words[i], key, 0x931E8875)
    for source in range(len(words)):
        for i in range(4):
            if i != source:
                hashed, key = _hashed(words[source], key, 0x931E8875)
                mixed = (0xCA01F9DD * words[i] - 0x4973F715 * hashed) & 0xFFFFFFFF
                words[i] = mixed ^ mixed >> 16
    key = 0x8B51F9DD
    for i in range(3):
        low, key = _hashed(words[2 * i & 3], key, 0x58F38DED)
        high, key = _hashed(words[2 * i + 1 & 3], key, 0x58F38DED)
        state[i] = high << 32 | low
    generator = state[0], state[1], state[2], np.uint64(1)
    for _ in range(12):
        generator = _next_bits(generator)[1]
    state[0], state[1], state[2], state[3] = generator


@kernel()
def _hashed(word: int, key: int, multiplier: int) -> tuple[int, int]:
    following = key * multiplier & 0xFFFFFFFF
    word = (word ^ key) * following & 0xFFFFFFFF
    return word ^ word >> 16, following


@kernel(_nrt=False)
def fill_normal(state: np.ndarray, out: np.ndarray, deviation: float = 1.0) -> None:
    """Fill a flat array with normal variates, and advance `state`."""
    words = state[0], state[1], state[2], state[3]
    for i in range(len(out)):
        normal, words = next_normal(words)
        out[i] = deviation * normal
    state[0], state[1], state[2], state[3] = words


@kernel(forceinline=True)
def next_normal(words: Words) -> tuple[float, Words]:
    """A standard normal variate, and the generator after it."""
    while True:
        bits, words = _next_bits(words)
        size, signed_layer = np.int64(bits) >> 9 & 0xFFFFFFFFFFFFF, np.int64(bits) & 0x1FF
        x = size * _SIGNED_WIDTHS[signed_layer]
        if usually(size < _SIGNED_INNER[signed_layer]):
            return x, words
        layer = signed_layer & 0xFF
        if not layer:
            x, words = _from_tail(words)
            return -x if size >> 8 & 1 else x, words
        uniform, words = _next_uniform(words)
        height = (_HEIGHTS[layer - 1] - _HEIGHTS[layer]) * uniform + _HEIGHTS[layer]
        if height < math.exp(-0.5 * x * x):
            return x, words


@kernel()
def fill_uniform(state: np.ndarray, out: np.ndarray) -> None:
    """Fill a flat float64 array with variates strictly between 0 and 1, and advance `state`."""
    words = state[0], state[1], state[2], state[3]
    for i in range(len(out)):
        uniform, words = _next_uniform(words)
        out[i] = max(uniform, _TINY)
    state[0], state[1], state[2], state[3] = words


@kernel(forceinline=True)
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


@kernel(forceinline=True)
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
