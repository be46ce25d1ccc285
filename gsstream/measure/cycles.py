"""Noise whose power follows the mains: the cycle's frequency, its phase as it drifts, its depth."""

import math
from dataclasses import dataclass, field

import numpy as np

from gsstream.jit import kernel
from gsstream.measure.periodogram import periodograms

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

_CELLS = 2**15  # 3 to 5 s; the search through them takes a few milliseconds
_CELL_RATE = 6000  # cells a second at least, which gives 30 points to a cycle of 100 Hz
_SHORTEST_SECONDS = 1.0  # are searched however short the half-life: enough for a depth of 3 dB
# Hum swings the power too, but is no cycle of the noise. Two poles here take 40 dB off it.
_HIGH_PASS_HERTZ = 500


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

    `power` is that of consecutive samples or blocks, with NaN at gaps; whitening the noise first
    keeps hum from passing for a cycle. `rate` is in powers a second: at least 1,000, and best
    about 12,000.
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
    length, padding = len(level) // count, 4
    size = fft.next_fast_len(padding * length, real=True)
    spectrum = periodograms(level.astype(np.float32), length, size)[1].mean(axis=0)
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


@dataclass
class PowerSeries:
    """A ring of mean powers, each of one cell of consecutive samples."""

    cells: np.ndarray = field(default_factory=lambda: np.full(_CELLS, np.nan))
    position: int = 0  # samples so far, lost ones included
    energy: float = 0.0  # of the cell that is being filled
    lows: np.ndarray = field(default_factory=lambda: np.zeros(2, complex))  # the filter's state

    def update(self, samples: np.ndarray, rate: float, hum: bool) -> None:
        """Take the next samples. With `hum`, they may hold some, which is filtered out."""
        step = -math.expm1(-2 * math.pi * _HIGH_PASS_HERTZ / rate) if hum else 0.0
        lows = self.lows if samples.dtype.kind == "c" else self.lows.view(float)
        self.energy = _fill(
            samples, step, lows, self.cells, _cell(rate), self.position, self.energy
        )
        self.position += len(samples)

    def skip(self, lost: int, rate: float) -> None:
        """Leave room for lost samples, so that the cycle keeps its phase."""
        first, last = self.position // _cell(rate), (self.position + lost) // _cell(rate)
        self.cells[(first + np.arange(min(last - first, _CELLS))) % _CELLS] = np.nan
        self.position = (self.position + lost) % (_cell(rate) * _CELLS)
        self.energy = math.nan

    def mains(self, rate: float, samples: float) -> tuple[float, float] | None:
        """The frequency and depth in dB of the cycle in the last `samples`, if there is one."""
        cell = _cell(rate)
        count = int(min(max(samples, _SHORTEST_SECONDS * rate) / cell, _CELLS))
        recent = np.roll(self.cells, -(self.position // cell))[_CELLS - count :]
        cycle = find_cycle(recent[np.argmax(recent >= 0) :], rate / cell) if count else None
        if cycle is None:
            return None
        return round(cycle.frequency, 2), round(cycle.depth_db, 2)


def _cell(rate: float) -> int:
    return int(min(max(rate / _CELL_RATE, 1), 2**32))


@kernel(fastmath={"contract"})
def _fill(
    samples: np.ndarray,
    step: float,
    lows: np.ndarray,
    cells: np.ndarray,
    cell: int,
    position: int,
    energy: float,
) -> float:
    first, second = lows[0], lows[1]
    place, left = position // cell, cell - position % cell
    keep, mean = 1 - step, 1 / cell
    for i in range(len(samples)):
        value = samples[i]
        if value == value:
            once = value - first
            first = keep * first + step * value
            value = once - second
            second = keep * second + step * once
        energy += value.real * value.real + value.imag * value.imag
        left -= 1
        if not left:
            cells[np.uint64(place & (_CELLS - 1))] = energy * mean
            place, left, energy = place + 1, cell, 0.0
    # After silence the state would linger as a subnormal number, which is slow.
    lows[0], lows[1] = first * (abs(first) > 1e-100), second * (abs(second) > 1e-100)
    return energy
