"""The coarse spectra of the steady part and of the bursts, from short frames."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gsstream.jit import kernel
from gsstream.measure.periodogram import hann, transform
from gsstream.noise.gs.vector.simd import Memory, Variable, Vector, lanewise, repeat
from gsstream.suppression.history import FADED, MEMORY, SILENCE, History, runs
from gsstream.suppression.keying import Keying
from gsstream.suppression.steady import LOG_SILENCE, TOUCHING, UNDER, WINDOW_HALVES, Level
from gsstream.suppression.vectors import (
    BIN_VECTORS,
    BINS,
    ROUGH_LOG2_BIAS,
    as_matrix,
    rough_log2,
    squared_magnitudes,
    weighted_rows,
)

_HOP = BINS // 2
# A frame with this many times the steady power teaches the bursts' spectrum. Its weight grows with
# its power, since a strong burst also shows under a signal, up to _FULL_WEIGHT.
_BURST_FRAME, _FULL_WEIGHT = 4.0, 100.0
# A bin's excess counts only beyond a tenth of the steady power and two standard errors. Otherwise
# the fluctuation of a strong signal would be learned as bursts in its band.
_STEADY_SHARE, _STANDARD_ERRORS = 1.1, 2.0
# Until about ten weak frames say otherwise, bursts are white. No bin is ever quite free of them.
_WHITE_PRIOR, _LEAST_SHARE = 0.3, 1e-3


class Scene(NamedTuple):
    """What is known of each block."""

    steady: np.ndarray  # the spectrum
    ratio: np.ndarray  # the bursts' spectrum over it, with a mean of 1
    held: np.ndarray  # whether its two windows are long bursts
    keyed: np.ndarray  # whether a signal's keying explains each eighth
    bursty: np.ndarray  # whether the site has had short bursts lately


@dataclass
class Spectra:
    """Gives a `Scene` for each block, two blocks late."""

    samples: History
    frames: History  # their powers, until the steady spectrum for them is known
    halves: History  # the mean level of each bin, in half blocks
    held: History
    keying: Keying
    steady: Level
    excess: np.ndarray  # the weighted sum of burst frames, less their steady part
    variance: np.ndarray  # of that sum

    @classmethod
    def start(cls, block: int) -> "Spectra":
        return cls(
            History.of(_HOP, dtype=np.complex64),
            History.of(2, block // _HOP, BINS, fill=SILENCE),
            History.of(WINDOW_HALVES - 1, BINS, fill=LOG_SILENCE),
            History.of(TOUCHING - 2, dtype=bool),
            Keying.start(),
            Level.start(BINS, UNDER),
            *np.zeros((2, BINS)),
        )

    def process(
        self, blocks: np.ndarray, cells: tuple[np.ndarray, np.ndarray], is_real: bool
    ) -> Scene:
        """`cells` are the powers of `blocks`, and of the bypass's input, a block ahead."""
        count, block = blocks.shape
        frames = np.empty((count, block // _HOP, BINS), np.float32)
        quarters = np.empty((4 * count, BINS), np.float32)
        rails = self.samples.extend(blocks.ravel()).view(np.float32)
        _analyse(rails, _analysis(), frames, quarters)
        loudness = np.einsum("qk->q", quarters) / BINS
        keyed, bursty, spreads = self.keying.process(cells, loudness, block)
        halves = self.halves.extend((quarters[::2] + quarters[1::2]) / 2)
        windows = np.einsum("whk->wk", runs(halves, WINDOW_HALVES)) / WINDOW_HALVES
        held = np.concatenate((self.held.rows, bursty.repeat(2)))
        steady = self.steady.follow(windows, held, bursty, block, spreads)
        steady *= _mean_over_geometric(is_real)
        held = self.held.extend(held[TOUCHING - 2 :])[TOUCHING - 2 :]
        ratio, kept = np.empty_like(steady), 1 - block / MEMORY
        scratch = np.empty((2, BINS), np.float32)
        _learn_bursts(
            self.frames.delay(frames), steady, self.excess, self.variance, kept, ratio, scratch
        )
        return Scene(steady, ratio, held, keyed, bursty)


@kernel(fastmath={"reassoc", "arcp"})
def _learn_bursts(
    frames: np.ndarray,
    steady: np.ndarray,
    excess: np.ndarray,
    variance: np.ndarray,
    kept: float,
    ratios: np.ndarray,
    scratch: np.ndarray,
) -> None:
    inverse, weighted, bins = scratch[0], scratch[1], len(excess)
    for block in range(len(frames)):
        weights = squares = white = mean = 0.0
        for k in range(bins):
            inverse[k], weighted[k] = 1 / steady[block, k], 0
            white += inverse[k] / bins
        for frame in range(frames.shape[1]):
            power = np.float32(0)
            for k in range(bins):
                power += frames[block, frame, k] * inverse[k]
            if power > _BURST_FRAME * bins:
                weight = np.float32(1 / max(float(power) / bins, _FULL_WEIGHT))
                weights, squares = weights + float(weight), squares + float(weight) ** 2
                for k in range(bins):
                    weighted[k] += weight * frames[block, frame, k]
        for k in range(bins):
            level = steady[block, k]
            excess[k] = excess[k] * kept + weighted[k] - _STEADY_SHARE * weights * level + FADED
            variance[k] = variance[k] * kept * kept + squares * level * level + FADED
            ratios[block, k] = max(excess[k] - _STANDARD_ERRORS * np.sqrt(variance[k]), 0) / level
            mean += ratios[block, k] / bins
        for k in range(bins):
            ratios[block, k] += _LEAST_SHARE * mean + _WHITE_PRIOR * inverse[k] / white
            ratios[block, k] /= (1 + _LEAST_SHARE) * mean + _WHITE_PRIOR


@functools.cache
def _mean_over_geometric(is_real: bool) -> np.ndarray:
    """Of the power of Gaussian noise. The two real bins of real samples have one rail."""
    factors = np.full(BINS, np.exp(np.euler_gamma))
    factors[:: BINS // 2] *= 1 + is_real
    return factors


@functools.cache
def _analysis() -> np.ndarray:
    """The windowed DFT as a matrix, with rows for I and Q. At this size it beats an FFT."""
    rows = transform(np.diag(hann(BINS)).astype(complex))
    return as_matrix(np.stack((rows, 1j * rows), axis=1))


@kernel()
def _analyse(
    rails: np.ndarray, matrix: np.ndarray, frames: np.ndarray, quarters: np.ndarray
) -> None:
    _transform_pairs(rails, matrix, frames, frames.size // BINS // 2)
    _mean_levels(frames, quarters, len(quarters), frames.shape[1] // 4)


@lanewise
def _transform_pairs(rails: Memory, matrix: Memory, frames: Memory, pairs: Vector) -> None:
    with repeat(pairs) as pair:
        starts = [rails.after((pair * 2 + which) * (2 * _HOP)) for which in range(2)]
        for which, parts in enumerate(weighted_rows(starts, matrix, pairs.like(2 * BINS))):
            for part in range(BIN_VECTORS):
                power = squared_magnitudes(*parts[2 * part : 2 * part + 2]) + SILENCE
                frames[(pair * 2 + which) * BIN_VECTORS + part] = power


@lanewise
def _mean_levels(frames: Memory, means: Memory, count: Vector, each: Vector) -> None:
    """The mean logarithm of a bin's power, unlike the mean power, is hardly moved by bursts."""
    with repeat(count) as row:
        for part in range(BIN_VECTORS):
            bits = Variable(frames.item(0).like(0))
            with repeat(each) as frame:
                bits.now += rough_log2(frames[(row * each + frame) * BIN_VECTORS + part])
            mean = bits.now / each.astype(np.float32) + ROUGH_LOG2_BIAS
            means[row * BIN_VECTORS + part] = mean * math.log(2)
