"""The power of each sample in the band where bursts stand out, over that of the steady part."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gsstream.jit import kernel
from gsstream.noise.gs.vector.simd import Memory, Vector, lanewise, repeat
from gsstream.suppression.history import SILENCE, History, runs
from gsstream.suppression.spectra import Scene
from gsstream.suppression.steady import TOUCHING, WINDOW_HALVES, Level
from gsstream.suppression.vectors import (
    BINS,
    as_matrix,
    correlate,
    least,
    multiply,
    squared_magnitudes,
)

LOOK_AHEAD = 32  # samples past a block, which settle the variance of its last ones
# Bursts are worked on after a prediction filter has made them white. A ringing pulse is then short,
# and what is removed has the bursts' spectrum. A higher order, or a floor lower than this share of
# their mean, amplifies the leakage of the short frames.
ORDER, _SPECTRUM_FLOOR = 6, 5e-3
_MATCHED_POWER = 5.0  # The filter suits bursts this far over the steady part: the hardest to see.
# The matched filter spreads an impulse over its taps. A sample is therefore believed only up to
# this many times the power of the whitened sample itself, plus a share of the steady power.
_OWN_POWER, _OWN_SLACK = 1.3, 0.4
# The level is the mean of the powers under a multiple of itself, which is low since weak bursts
# are many. With it, the share of its mean that Gaussian noise keeps, and its mean over its
# geometric mean; for real and for complex samples.
_CLIP = {True: (4.0, 0.7737, 3.562), False: (3.0, 0.8428, 1.781)}
_CLIP_ROUNDS = 5
_LEAST_POWER = 1e-20  # where the steady part has 1


class Detection(NamedTuple):
    """A row for each block."""

    powers: np.ndarray  # of its samples and `LOOK_AHEAD` more; 1 on average in the steady part
    bandwidth: np.ndarray  # the share of the band that these powers see
    whitener: np.ndarray  # the taps of the bursts' prediction filter, oldest sample first
    steady: np.ndarray  # the spectrum
    ratio: np.ndarray  # the bursts' spectrum over it, for a burst that adds 1 to the powers


@dataclass
class Detector:
    """Gives a `Detection` for each block, two blocks after its spectra."""

    recent: History  # powers, for the windows
    held: History
    level: Level
    waiting: list[History]  # the parts of a detection, until its level is known

    @classmethod
    def start(cls, block: int) -> "Detector":
        waiting = [
            *(History.of(2, block), History.of(2, block), History.of(2, fill=1)),
            History.of(2, ORDER + 1, dtype=np.complex64),
            *(
                History.of(2, BINS, fill=SILENCE, dtype=float),
                History.of(2, BINS, fill=1, dtype=float),
            ),
        ]
        recent = History.of((WINDOW_HALVES - 1) * block // 2, fill=_LEAST_POWER)
        return cls(recent, History.of(TOUCHING + 2, dtype=bool), Level.start(1, 0.0), waiting)

    def process(self, samples: np.ndarray, scene: Scene, is_real: bool) -> Detection:
        """`samples` has a row for each block of the scene, and one more on each side."""
        steady, ratio, held, keyed, bursty = scene
        count, block = len(steady), samples.shape[1]
        whitener, whitened = np.empty((count, ORDER + 1), np.complex64), np.empty_like(steady)
        _whiten(steady, ratio, _turns(), whitener, whitened, np.empty((2, ORDER + 1), complex))
        matched = np.empty((count, 2 * BINS), np.float32)
        bandwidth, allowance = np.empty((2, count), np.float32)
        _match(whitened, ratio, synthesis(), matched, bandwidth, allowance, np.empty(BINS, "f"))
        powers, own = np.empty((2, count, block), np.float32)
        white, filtered = np.empty((2, 2 * (block + BINS)), np.float32)
        rails, taps = samples.view(np.float32), whitener.view(np.float32)
        _filter(rails, taps, matched, powers, own, white, filtered)
        own *= allowance[:, None]

        windows = _window_levels(self.recent.extend(powers.ravel()), block // 2, is_real)
        level = self.level.follow(windows, self.held.extend(held), bursty, block)
        powers.reshape(keyed.size, -1)[keyed.ravel()] = 0
        parts = powers, own, bandwidth, whitener, steady, ratio
        powers, own, *rest = (old.extend(new) for old, new in zip(self.waiting, parts, strict=True))
        bandwidth, whitener, steady, ratio = (part[:count] for part in rest)
        powers, own = (runs(x.ravel(), block + LOOK_AHEAD, block)[:count] for x in (powers, own))
        scale = (1 / np.clip(level, 1e-6, 1e6)).astype(np.float32)
        powers = np.minimum(powers, own + _OWN_SLACK / scale)
        powers *= scale
        return Detection(powers, bandwidth, whitener, steady * level, ratio)


@functools.cache
def synthesis(conjugate: bool = False) -> np.ndarray:
    """The matrix that turns `BINS` gains into the taps of a zero-phase filter, oldest first.

    Its taper smooths the gains by ¼, ½ and ¼, and keeps strong signals from leaking between bins.
    """
    lags, taper = BINS // 2 - np.arange(BINS), np.hanning(BINS + 1)[:-1] / BINS
    taps = np.exp(2j * np.pi / BINS * np.outer(np.arange(BINS), lags)) * taper
    return as_matrix(taps.conj() if conjugate else taps)


@functools.cache
def _turns() -> np.ndarray:
    """The cosines and the sines of each bin at each lag of the predictor."""
    angles = 2 * np.pi / BINS * np.outer(np.arange(ORDER + 1), np.arange(BINS))
    return np.array([np.cos(angles), np.sin(angles)])


@kernel(fastmath=True)
def _whiten(
    steady: np.ndarray,
    ratios: np.ndarray,
    turns: np.ndarray,
    whiteners: np.ndarray,
    whitened: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """The bursts' prediction filter by Levinson's recursion, and the steady spectrum after it."""
    correlation, a = scratch[0], scratch[1]
    for row in range(len(steady)):
        for lag in range(ORDER + 1):
            real = imaginary = 0.0
            for k in range(steady.shape[1]):
                real += steady[row, k] * ratios[row, k] * turns[0, lag, k]
                imaginary += steady[row, k] * ratios[row, k] * turns[1, lag, k]
            correlation[lag], a[lag] = complex(real, imaginary), lag == 0
        error = correlation[0].real * (1 + _SPECTRUM_FLOOR)
        for order in range(1, ORDER + 1):
            reflection = 0j
            for i in range(order):
                reflection -= a[i] * correlation[order - i]
            reflection *= 1 / error
            for i in range(order // 2 + 1):
                low, high = a[i], a[order - i]
                a[i] = low + reflection * high.conjugate()
                a[order - i] = high + reflection * low.conjugate()
            error *= 1 - (reflection * reflection.conjugate()).real
        for lag in range(ORDER + 1):
            whiteners[row, ORDER - lag] = a[lag]
        for k in range(steady.shape[1]):
            gain = 0j
            for lag in range(ORDER + 1):
                gain += a[lag] * complex(turns[0, lag, k], -turns[1, lag, k])
            whitened[row, k] = steady[row, k] * (gain.real * gain.real + gain.imag * gain.imag)


@kernel(fastmath=True)
def _match(
    whitened: np.ndarray,
    ratios: np.ndarray,
    matrix: np.ndarray,
    matched: np.ndarray,
    bandwidths: np.ndarray,
    allowances: np.ndarray,
    gains: np.ndarray,
) -> None:
    """The matched filter, of unit steady power. Scales `ratios` to bursts of unit power in it."""
    bins = len(gains)
    for row in range(len(whitened)):
        for k in range(bins):
            odds = _MATCHED_POWER * ratios[row, k]
            gains[k] = np.sqrt(odds / ((1 + odds) * whitened[row, k]))
        power = square = bursts = white = 0.0
        for k in range(bins):
            gain = (gains[k - 1] + gains[(k + 1) & (bins - 1)]) / 4 + gains[k] / 2
            passed = whitened[row, k] * gain * gain / bins
            power, square = power + passed, square + passed * passed * bins
            bursts += passed * ratios[row, k]
            white += whitened[row, k] * ratios[row, k] / bins
        for k in range(bins):
            gains[k] /= np.sqrt(power)
            ratios[row, k] *= power / bursts
        multiply(matched, row, gains, matrix)
        bandwidths[row], allowances[row] = (
            power * power / square,
            _OWN_POWER * bursts / power / white,
        )


@kernel()
def _filter(
    rails: np.ndarray,
    whiteners: np.ndarray,
    matched: np.ndarray,
    powers: np.ndarray,
    own: np.ndarray,
    white: np.ndarray,
    filtered: np.ndarray,
) -> None:
    count, block = powers.shape
    for row in range(count):
        first = (row + 1) * block - BINS // 2 - ORDER
        correlate(white, block + BINS, rails, first, whiteners, row, ORDER + 1)
        correlate(filtered, block, white, 0, matched, row, BINS)
        _store_powers(powers, row * block, block, filtered, 0)
        _store_powers(own, row * block, block, white, BINS // 2)


@lanewise
def _store_powers(out: Memory, start: Vector, count: Vector, rails: Memory, first: Vector) -> None:
    out, rails = out.after(start), rails.after(first * 2)
    with repeat(count >> 4) as turn:
        power = squared_magnitudes(rails[turn * 2], rails[turn * 2 + 1])
        out[turn] = least(power, 1e30)


def _window_levels(powers: np.ndarray, half: int, is_real: bool) -> np.ndarray:
    multiple, kept, over_geometric = _CLIP[is_real]
    halves = np.einsum("ht->h", np.log(powers + _LEAST_POWER).reshape(-1, half))
    means = np.einsum("wh->w", runs(halves, WINDOW_HALVES)) / (WINDOW_HALVES * half)
    levels = np.exp(means) * np.float32(over_geometric)
    _clipped_means(powers, half, levels, np.float32(multiple), np.float32(kept))
    return np.log(levels + _LEAST_POWER)[:, None]


@kernel(fastmath=True)
def _clipped_means(
    powers: np.ndarray, half: int, levels: np.ndarray, multiple: np.float32, kept: np.float32
) -> None:
    zero, one = np.float32(0), np.float32(1)
    for i in range(len(levels)):
        window = powers[i * half : (i + WINDOW_HALVES) * half]
        for _ in range(_CLIP_ROUNDS):
            limit, total, count = multiple * levels[i], zero, zero
            for t in range(len(window)):
                total += window[t] if window[t] < limit else zero
                count += one if window[t] < limit else zero
            levels[i] = total / max(count, one) / kept
