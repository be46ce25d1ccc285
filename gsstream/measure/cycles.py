"""Noise whose power follows the mains: the cycle's frequency, its phase as it drifts, its depth."""

from dataclasses import dataclass

import numpy as np

MAINS = (50.0, 60.0)  # Hz
_TOLERANCE = 0.025  # Grids keep within 1 %; generators and sound cards' clocks add to that.
_FEWEST_CYCLES = 8  # of the mains; with fewer, a line cannot be told from its surroundings
# Over this time the mains drifts too little to smear its first harmonics.
_SEGMENT_SECONDS = 4.0
_HARMONICS = (1, 2, 4, 8, 16)  # Narrow pulses show in many harmonics, smooth swings in one.
_FALSE_ALARM = 1e-7  # a search; low, since the power of impulsive noise is far from Gaussian
_FLOOR_BINS = 65  # many lobes wide, so that the median over them passes under a line
_SHALLOWEST_DB = 2.0  # A smaller swing stays within 1 dB of its mean, which no receiver minds.
# Power usually repeats twice in a mains period. It is said to repeat once if the difference
# between the two half-waves has this share of the swing's variance.
_HALF_WAVE_SHARE = 0.25
# A stretch gets a phase of its own if its lines stand this far above their noise, which holds the
# phase to 0.1 rad, and if it has this many cycles.
_STRETCH_SNR, _STRETCH_CYCLES = 50, 6
_MOST_POINTS = 128  # of a profile: 0.08 ms at 100 Hz, about the width of a switching transient
_POWERS_A_POINT = 2  # With fewer, a fixed ratio of the rates could leave some phases unvisited.
_LIMIT_SHARE = 0.002  # The loudest powers are cut down, so that one impulse shapes no profile.


@dataclass(frozen=True)
class Cycle:
    """`phase` is that of each power, in cycles and unwrapped; `profile_db` starts at phase 0."""

    frequency: float
    phase: np.ndarray
    profile_db: np.ndarray

    @property
    def depth_db(self) -> float:
        """From the quietest to the loudest part of the cycle."""
        return float(np.ptp(self.profile_db))

    @property
    def periods(self) -> int:
        """How many of these cycles one period of the mains holds."""
        return 1 + (self.frequency > 1.5 * MAINS[0])


def find_cycle(power: np.ndarray, rate: float) -> Cycle | None:
    """The mains cycle in a series of powers, or None if chance explains what there is.

    Parameters
    ----------
    power : ndarray
        The power of consecutive samples or blocks, with NaN at gaps. Whitening the noise first
        keeps hum from passing for a cycle.
    rate : float
        Powers a second: at least 1,000, and best about 12,000.
    """
    known = np.isfinite(power)
    if known.sum() < _FEWEST_CYCLES * rate / MAINS[0] or rate < 8 * MAINS[1]:
        return None
    if not (typical := np.median(power[known]) or power[known].mean()):
        return None
    # On this scale a few impulses do not bury the line.
    level = np.log1p(power / typical)
    level = np.where(known, level - level[known].mean(), 0)
    if (line := _strongest_line(level, rate)) is None:
        return None
    frequency, snr = line
    phase = np.arange(len(power)) * (frequency / rate)
    points = int(min(rate / frequency / _POWERS_A_POINT, _MOST_POINTS))
    stretches = int(min(snr / _STRETCH_SNR, phase[-1] / _STRETCH_CYCLES))
    phase = follow_phase(level, phase, points, stretches)
    halves = fold(level, phase / 2, 2 * points).reshape(2, -1)
    chance = level.var() * 2 * points / known.sum()
    if np.var(halves[0] - halves[1]) / 4 - chance > _HALF_WAVE_SHARE * halves.var():
        phase, points = phase / 2, min(2 * points, _MOST_POINTS)
    profile = power_profile_db(power, phase, points)
    cycle = Cycle(float((phase[-1] - phase[0]) / (len(phase) - 1) * rate), phase, profile)
    return cycle if cycle.depth_db >= _SHALLOWEST_DB else None


def fold(values: np.ndarray, phase: np.ndarray, points: int) -> np.ndarray:
    """The mean of real `values` around each of `points` evenly spaced phases."""
    bins = phase_bins(phase, points)
    return np.bincount(bins, values, points) / np.maximum(np.bincount(bins, None, points), 1)


def phase_bins(phase: np.ndarray, points: int) -> np.ndarray:
    return np.rint(phase * points).astype(np.int64) % points


def follow_phase(values: np.ndarray, phase: np.ndarray, points: int, stretches: int) -> np.ndarray:
    """`phase`, corrected so that each of so many stretches of `values` folds to the same shape."""
    if stretches < 2:
        return phase
    stretch = np.arange(len(values)) * stretches // len(values)
    middles = (np.arange(stretches) + 0.5) * len(values) / stretches
    finer = 16  # steps between two points of the fold, for the peak of its correlation
    for attempt in range(3):
        cells = stretch * points + phase_bins(phase, points)
        folds = np.bincount(cells, values, stretches * points).reshape(stretches, points)
        shapes = np.fft.rfft(folds) * (np.arange(points // 2 + 1) > 0)
        # At first the drift may smear the common shape, so the strongest stretch stands for it.
        strongest = shapes[np.argmax(np.linalg.norm(shapes, axis=1))]
        common = shapes.sum(axis=0) - shapes if attempt else strongest
        lags = np.fft.irfft(shapes * common.conj(), finer * points).argmax(axis=1)
        drift = np.unwrap((lags / (finer * points) + 0.5) % 1 - 0.5, period=1)
        # The ends go on at the slope of their neighbours.
        ends = [1.5 * drift[0] - 0.5 * drift[1], *drift, 1.5 * drift[-1] - 0.5 * drift[-2]]
        phase = phase - np.interp(np.arange(len(values)), [0, *middles, len(values)], ends)
    return phase


def _strongest_line(level: np.ndarray, rate: float) -> tuple[float, float] | None:
    """Twice the mains frequency at which harmonics stand out most, and their SNR."""
    from scipy import fft, special

    count = int(np.ceil(len(level) / (_SEGMENT_SECONDS * rate)))
    rows = level[: len(level) // count * count].reshape(count, -1).astype(np.float32)
    length, padding = rows.shape[1], 4
    size = fft.next_fast_len(padding * length, real=True)
    spectrum = (np.abs(fft.rfft(rows * np.hanning(length).astype(np.float32), size)) ** 2).mean(0)
    median_share = special.gammaincinv(count, 0.5) / count
    best = (1.0, 0.0, 0.0)
    for mains in MAINS:
        step = rate / size / _HARMONICS[-1]
        trials = np.arange(2 * mains * (1 - _TOLERANCE), 2 * mains * (1 + _TOLERANCE), step)
        heights = []
        for harmonic in range(1, min(_HARMONICS[-1], int(rate / 2.2 / trials[-1])) + 1):
            bins = np.rint(harmonic * trials * size / rate).astype(int)
            reach = padding * _FLOOR_BINS // 2
            around = spectrum[max(bins[0] - reach, bins[0] // 2) : bins[-1] + reach]
            heights.append(spectrum[bins] * median_share / max(np.median(around), 1e-30))
        sums = np.cumsum(heights, axis=0)
        for harmonics in (number for number in _HARMONICS if number <= len(sums)):
            peak = np.argmax(total := sums[harmonics - 1])
            chance = special.gammaincc(count * harmonics, count * total[peak])
            independent_trials = len(trials) / padding * harmonics / _HARMONICS[-1] + 1
            snr = count * (total[peak] - harmonics)
            best = min(best, (chance * independent_trials, -snr, trials[peak]))
    return (float(best[2]), float(-best[1])) if best[0] < _FALSE_ALARM else None


def power_profile_db(power: np.ndarray, phase: np.ndarray, points: int) -> np.ndarray:
    """The folded power about its mean, less the harmonics that chance explains."""
    known = np.isfinite(power)
    power, phase = power[known], phase[known]
    power = np.minimum(power, np.quantile(power, 1 - _LIMIT_SHARE))
    mean = np.maximum(fold(power, phase, points), 1e-9 * power.mean())
    # Alternate cycles give two folds, whose difference is chance alone.
    odd = np.floor(phase / 2).astype(np.int64) % 2 == 1
    difference = fold(power[odd], phase[odd], points) - fold(power[~odd], phase[~odd], points)
    chance = points * np.mean((difference / mean / 2) ** 2)
    harmonics = np.fft.rfft(np.log(mean))
    harmonics[np.abs(harmonics) ** 2 < 4 * chance] = 0
    harmonics[0] = 0
    return 10 / np.log(10) * np.fft.irfft(harmonics, points)
