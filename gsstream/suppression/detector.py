"""The power of each sample in the band where bursts stand out, over that of the steady part."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gsstream.jit import kernel
from gsstream.measure.periodogram import transform
from gsstream.noise.gs.vector.simd import Memory, Vector, lanewise, repeat
from gsstream.suppression.history import History, runs
from gsstream.suppression.spectra import Scene
from gsstream.suppression.steady import TOUCHING, WINDOW_HALVES, Level
from gsstream.suppression.vectors import BINS, correlate, least, squared_magnitudes

LOOK_AHEAD = 48  # samples past a block, which settle the variance of its last ones
# Bursts are worked on after a prediction filter has made them white. A ringing pulse is then short,
# and what is removed has the bursts' spectrum. A higher order, or a floor lower than this share of
# their mean, amplifies the leakage of the short frames.
ORDER, _SPECTRUM_FLOOR = 6, 4e-3
_MATCHED_POWER = 3.0  # The filter suits bursts this far over the steady part: the hardest to see.
# The matched filter spreads an impulse over its taps. A sample is therefore believed only up to
# this many times what the whitened sample itself allows.
_OWN_POWER = 2.0
# The level is the mean of the powers under a multiple of itself, which is low since weak bursts
# are many. With it, the share of its mean that Gaussian noise keeps, and its mean over its
# geometric mean; for real and for complex samples.
_CLIP = {True: (4.0, 0.7737, 3.562), False: (3.0, 0.8428, 1.781)}
_CLIP_ROUNDS = 5
_POWER_RANGE = 1e-20, 1e20  # of powers that are near 1 in the steady part


class Detection(NamedTuple):
    """A row for each block."""

    powers: np.ndarray  # of its samples and `LOOK_AHEAD` more; 1 on average in the steady part
    freedom: np.ndarray  # the degrees of freedom of each power, less for correlated samples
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
            *(History.of(2, BINS, dtype=float), History.of(2, BINS, dtype=float)),
        ]
        recent = History.of((WINDOW_HALVES - 1) * block // 2, fill=_POWER_RANGE[0])
        return cls(recent, History.of(TOUCHING + 2, dtype=bool), Level.start(1, 0.0), waiting)

    def process(self, samples: np.ndarray, scene: Scene, is_real: bool) -> Detection:
        """`samples` has a row for each block of the scene, and one more on each side."""
        steady, ratio, held, keyed, bursty = scene
        count, block = len(steady), samples.shape[1]
        whitener, matched, bandwidth, ratio, whitened_power = _design(steady, ratio)
        powers, own = np.empty((2, count, block), np.float32)
        filters = whitener.view(np.float32), matched.view(np.float32)
        scratch = np.empty((2, 2 * (block + BINS)), np.float32)
        _filter(samples.view(np.float32), *filters, powers, own, *scratch)
        own *= (_OWN_POWER / whitened_power).astype(np.float32)

        windows = _window_levels(self.recent.extend(powers.ravel()), block // 2, is_real)
        level = self.level.follow(windows, self.held.extend(held), bursty, block)
        powers.reshape(keyed.size, -1)[keyed.ravel()] = 0
        parts = powers, own, (bandwidth * (2 - is_real)).astype(np.float32), whitener, steady, ratio
        powers, own, *rest = (old.extend(new) for old, new in zip(self.waiting, parts, strict=True))
        freedom, whitener, steady, ratio = (part[:count] for part in rest)
        powers, own = (runs(x.ravel(), block + LOOK_AHEAD, block)[:count] for x in (powers, own))
        scale = (1 / np.clip(level, 1e-6, 1e6)).astype(np.float32)
        powers = np.minimum(powers, own + _OWN_POWER / scale)
        powers *= scale
        return Detection(powers, freedom, whitener, steady * level, ratio)


@functools.cache
def synthesis() -> np.ndarray:
    """The matrix that turns `BINS` gains into the taps of a zero-phase filter, oldest first."""
    lags = BINS // 2 - np.arange(BINS)
    taper = np.hanning(BINS + 1)[:-1] / BINS
    return np.exp(2j * np.pi / BINS * np.outer(np.arange(BINS), lags)) * taper


def _design(steady: np.ndarray, ratio: np.ndarray) -> tuple[np.ndarray, ...]:
    from scipy import fft

    bursts = steady * ratio
    bursts = bursts / bursts.mean(axis=1, keepdims=True) + _SPECTRUM_FLOOR
    predictor = np.zeros((len(steady), ORDER + 1), complex)
    _levinson(fft.ifft(bursts), predictor)
    whitened = steady * _squared(transform(predictor, BINS))
    wiener = _MATCHED_POWER * ratio / (1 + _MATCHED_POWER * ratio)
    taps = fft.ifft(np.sqrt(wiener / whitened))[:, BINS // 2 - np.arange(BINS)]
    taps *= BINS * synthesis()[0].real
    passed = whitened * _squared(transform(taps.conj()))
    power = passed.mean(axis=1, keepdims=True)
    passed /= power
    ratio = ratio / (passed * ratio).mean(axis=1, keepdims=True)
    return (
        predictor[:, ::-1].astype(np.complex64, order="C"),
        (taps / np.sqrt(power)).astype(np.complex64, order="C"),
        1 / np.square(passed).mean(axis=1),
        ratio,
        (whitened * ratio).mean(axis=1, keepdims=True),
    )


def _squared(values: np.ndarray) -> np.ndarray:
    return np.square(values.real) + np.square(values.imag)


@kernel()
def _levinson(correlations: np.ndarray, predictors: np.ndarray) -> None:
    for row in range(len(predictors)):
        a, error = predictors[row], correlations[row, 0].real
        a[0] = 1
        for order in range(1, ORDER + 1):
            k = 0j
            for i in range(order):
                k -= a[i] * correlations[row, order - i]
            k *= 1 / error
            for i in range(order // 2 + 1):
                low, high = a[i], a[order - i]
                a[i], a[order - i] = low + k * high.conjugate(), high + k * low.conjugate()
            error *= 1 - (k.real * k.real + k.imag * k.imag)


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
    halves = np.log(powers + np.float32(_POWER_RANGE[0])).reshape(-1, half).mean(axis=1)
    levels = np.exp(runs(halves, WINDOW_HALVES).mean(axis=1)) * np.float32(over_geometric)
    _clipped_means(powers, half, levels, np.float32(multiple), np.float32(kept))
    return np.log(levels + np.float32(_POWER_RANGE[0]))[:, None]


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
