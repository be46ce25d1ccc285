"""The coarse spectra of the steady part and of the bursts, from short frames."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gsstream.jit import kernel
from gsstream.measure.periodogram import hann, transform
from gsstream.noise.gs.vector.simd import Memory, Vector, lanewise, repeat
from gsstream.suppression.history import MEMORY, SILENCE, History, accumulate, runs
from gsstream.suppression.steady import LOG_SILENCE, TOUCHING, UNDER, WINDOW_HALVES, Keying, Level
from gsstream.suppression.vectors import BIN_VECTORS, BINS, squared_magnitudes, weighted_rows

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

    def process(self, blocks: np.ndarray, with_peaks: np.ndarray, is_real: bool) -> Scene:
        """`with_peaks` is the input of the bypass, and so a block ahead of `blocks`."""
        count, block = blocks.shape
        frames = np.empty((count, block // _HOP, BINS), np.float32)
        _frame_powers(self.samples.extend(blocks.ravel()).view(np.float32), _analysis(), frames)
        # The geometric mean of a bin is hardly moved by bursts.
        quarters = np.einsum("qfk->qk", np.log(frames).reshape(4 * count, -1, BINS))
        quarters *= 4 / frames.shape[1]
        keyed, bursty, spreads = self.keying.process(with_peaks, quarters.mean(axis=1))
        halves = self.halves.extend((quarters[::2] + quarters[1::2]) / 2)
        windows = np.einsum("whk->wk", runs(halves, WINDOW_HALVES)) / WINDOW_HALVES
        held = np.concatenate((self.held.rows, bursty.repeat(2)))
        steady = self.steady.follow(windows, held, bursty, block, spreads)
        steady *= _mean_over_geometric(is_real)
        held = self.held.extend(held[TOUCHING - 2 :])[TOUCHING - 2 :]
        ratio = self._burst_ratio(self.frames.delay(frames), steady)
        return Scene(steady, ratio, held, keyed, bursty)

    def _burst_ratio(self, frames: np.ndarray, steady: np.ndarray) -> np.ndarray:
        inverse, kept = 1 / steady, 1 - frames.shape[1] * _HOP / MEMORY
        with np.errstate(over="ignore"):
            power = np.einsum("bfk,bk->bf", frames, inverse.astype(np.float32)) / BINS
        weights = (power > _BURST_FRAME) / np.maximum(power, _FULL_WEIGHT)
        excess = np.einsum("bfk,bf->bk", frames, weights).astype(float)
        excess -= _STEADY_SHARE * weights.sum(axis=1, keepdims=True) * steady
        variance = np.square(weights).sum(axis=1, keepdims=True) * np.square(steady)
        accumulate(excess, self.excess, kept)
        accumulate(variance, self.variance, kept**2)
        ratio = np.maximum(excess - _STANDARD_ERRORS * np.sqrt(variance), 0) * inverse
        ratio += _LEAST_SHARE * ratio.mean(axis=1, keepdims=True)
        ratio += _WHITE_PRIOR * inverse / inverse.mean(axis=1, keepdims=True)
        return ratio / ratio.mean(axis=1, keepdims=True)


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
    return np.stack((rows, 1j * rows), axis=1).astype(np.complex64).view(np.float32).ravel()


@kernel()
def _frame_powers(rails: np.ndarray, matrix: np.ndarray, frames: np.ndarray) -> None:
    _transform_pairs(rails, matrix, frames, frames.size // BINS // 2)


@lanewise
def _transform_pairs(rails: Memory, matrix: Memory, frames: Memory, pairs: Vector) -> None:
    with repeat(pairs) as pair:
        starts = [rails.after((pair * 2 + which) * (2 * _HOP)) for which in range(2)]
        for which, parts in enumerate(weighted_rows(starts, matrix, pairs.like(2 * BINS))):
            for part in range(BIN_VECTORS):
                power = squared_magnitudes(*parts[2 * part : 2 * part + 2]) + SILENCE
                frames[(pair * 2 + which) * BIN_VECTORS + part] = power
