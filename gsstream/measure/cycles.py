"""Noise whose power repeats: the cycle's frequency, its phase as it drifts, and its depth.

A comb of lines in the spectrum of the power proposes a frequency, and a fold over its phase gives
the rest. The mains is sought apart from other periods, since its narrow range allows a lower
threshold.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from gsstream.measure.combs import HARMONICS, Combs

MAINS = (50.0, 60.0)  # Hz
_TOLERANCE = 0.025  # Grids keep within 1 %; generators and sound cards' clocks add to that.
FEWEST_CYCLES = 8  # With fewer, a line cannot be told from its surroundings
# Over this time the mains drifts too little to smear its first harmonics.
_SEGMENT_SECONDS = 4.0
_SHALLOWEST_DB = 2.0  # A smaller swing stays within 1 dB of its mean, which no receiver minds.
# Power usually repeats twice in a mains period. It is said to repeat once if the difference
# between the two half-waves has this share of the swing's variance.
_HALF_WAVE_SHARE = 0.25
# A stretch gets a phase of its own if its lines stand this far above their noise, which holds the
# phase to 0.1 rad, and if it has this many cycles.
_STRETCH_SNR, _STRETCH_CYCLES = 50, 6
_WEAKEST_STRETCH = 0.3  # of the usual fold and the usual number of samples
_MOST_POINTS = 128  # of a profile: 0.08 ms at 100 Hz, about the width of a switching transient
_POWERS_A_POINT = 2  # With fewer, a fixed ratio of the rates could leave some phases unvisited.
_LIMIT_SHARE = 0.002  # The loudest powers are cut down, so that one impulse shapes no profile.

MOST_PERIODS = 2
SLOWEST_HERTZ = 0.4  # Fences fire about once a second.
_POWERS_A_CYCLE = 5  # at least; a faster period would be mixed up with its aliases
_SHALLOWEST_PERIOD_DB = 3.0  # Several weak signals beat by nearly as much, for some seconds.
_JITTERED_CYCLES = 16  # in a stretch of another period, whose jitter must not pass for drift
_ATTEMPTS = 4  # in one series, since its strongest line may be no period
_LONGEST_MULTIPLE = 256  # Narrow pulses have so many equal harmonics that any may be found first.
# A period is a multiple of the one found if the cycles within it differ by this many times what
# chance explains, and by `_HALF_WAVE_SHARE`. It is a fraction if other harmonics have this share.
_MULTIPLE_F, _STRAY_SHARE = 5, 0.1
# Student's t of the cycles' likeness to their mean. Impulses that line up by chance reach only the
# root of their number.
_CONSISTENCY = 6.0
_RELATED = 0.02  # Frequencies whose ratio is this near to a small whole number have one source.
# Pulses have their strongest harmonics among the first few. If those have less than this share of
# the strongest, the comb holds the lines of something faster.
_FIRST_HARMONICS, _FIRST_SHARE = 4, 0.3
# The power of a modulated carrier swings as a sine, at twice its frequency or at its symbol rate,
# and so does the beat of two tones. Above this frequency, or if tones have this share of the
# power, further harmonics must have the last share of the strongest.
_LOWEST_CARRIER_HERTZ, _TONAL_SHARE, _OVERTONE_SHARE = 200, 0.1, 0.03
_BEAT_SWING = 4  # The beats of two real tones peak at this many times their mean power.
# Phases this far above a cycle's median are hidden from the next search, if the cycle has so many
# cells that this leaves most of them.
_MASKED_DB, _MASKED_CELLS = 3.0, 32


ToneShares = Callable[[], np.ndarray]


class Series(NamedTuple):
    """Mean powers, with NaN at gaps, of cells whose middles lie `step` samples apart."""

    power: np.ndarray
    start: float  # the sample at the middle of the first cell
    step: int

    @property
    def times(self) -> np.ndarray:
        return self.start + self.step * np.arange(len(self.power))


@dataclass(frozen=True, eq=False)
class Cycle:
    """`phase` is that of each power, in cycles and unwrapped; `profile_db` starts at phase 0.

    The powers are those at the samples `start`, `start + step` and so on.
    """

    frequency: float
    phase: np.ndarray
    profile_db: np.ndarray
    start: float = 0.0
    step: int = 1

    def phase_at(self, samples: np.ndarray) -> np.ndarray:
        """Beyond the powers in which it was found, the phase goes on at its mean frequency."""
        cells, slope = np.arange(len(self.phase)), np.ptp(self.phase) / (len(self.phase) - 1)
        places = (samples - self.start) / self.step
        return places * slope + np.interp(places, cells, self.phase - cells * slope)

    @property
    def depth_db(self) -> float:
        """From the quietest to the loudest part of the cycle."""
        return float(np.ptp(self.profile_db))

    @property
    def periods(self) -> int:
        """How many of these cycles one period of the mains holds."""
        return 1 + (self.frequency > 1.5 * MAINS[0])


class Cycles(NamedTuple):
    """`periods` are unrelated to each other. The first is the `mains`, if there is one."""

    mains: Cycle | None
    periods: list[Cycle]


def find_cycles(
    ladder: Sequence[Series], for_mains: Series, rate: float, tones: ToneShares
) -> Cycles:
    """The mains cycle and other periods, from `SLOWEST_HERTZ` to a fifth of the sample `rate`.

    `ladder` holds the powers of one stream in ever longer cells. `for_mains` is as `find_cycle`
    needs it. `tones` gives the share of the power in each narrow line, whose beats are no period.
    """
    found: list[Cycle] = []
    # Slow periods come first, since a few of their pulses would pass for a faster one.
    for series in reversed(ladder):
        while len(found) < MOST_PERIODS:
            rest = _without(series, found)
            if not (cycle := _next_period(rest, rate, tones, found)):
                break
            found.append(_in_finest(cycle, ladder, found))
    slower = [cycle for cycle in found if cycle.frequency < MAINS[0] * (1 - _TOLERANCE)]
    if not (mains := find_cycle(_without(for_mains, slower).power, rate / for_mains.step)):
        return Cycles(None, found)
    mains = Cycle(mains.frequency, mains.phase, mains.profile_db, *for_mains[1:])
    others = [cycle for cycle in found if not _are_related(cycle.frequency, mains.frequency)]
    for cycle in found:
        if cycle not in others and (cycle in slower or cycle.frequency > 2.1 * MAINS[1]):
            return Cycles(None, found)  # Its lines were taken for harmonics of the mains.
    return Cycles(mains, [mains, *others][:MOST_PERIODS])


def find_cycle(power: np.ndarray, rate: float) -> Cycle | None:
    """The mains cycle in a series of powers, or None if chance explains what there is.

    `power` is that of consecutive samples or blocks, with NaN at gaps; whitening the noise first
    keeps hum from passing for a cycle. `rate` is in powers a second: at least 1,000, and best
    about 12,000.
    """
    known = np.isfinite(power).sum()
    if known < FEWEST_CYCLES * rate / MAINS[0] or rate < 8 * MAINS[1]:
        return None
    if (level := _level(power)) is None:
        return None
    combs = Combs(level, math.ceil(len(level) / (_SEGMENT_SECONDS * rate)))
    ranges = (2 * mains / rate * np.array([1 - _TOLERANCE, 1 + _TOLERANCE]) for mains in MAINS)
    if not (comb := min(combs.strongest_near(*edges) for edges in ranges)).is_significant:
        return None
    phase = np.arange(len(power)) * comb.frequency
    if _repeats(level, phase) > 1:  # The harmonics are those of something faster.
        return None
    phase, points = _followed(level, phase, comb.snr, _STRETCH_CYCLES), _points(phase)
    halves = fold(level, phase / 2, 2 * points).reshape(2, -1)
    chance = level.var() * 2 * points / known
    if np.var(halves[0] - halves[1]) / 4 - chance > _HALF_WAVE_SHARE * halves.var():
        phase, points = phase / 2, min(2 * points, _MOST_POINTS)
    cycle = Cycle(_frequency(phase) * rate, phase, power_profile_db(power, phase, points))
    return cycle if cycle.depth_db >= _SHALLOWEST_DB else None


def _next_period(
    series: Series, rate: float, tones: ToneShares, known: list[Cycle]
) -> Cycle | None:
    power, rate = series.power, rate / series.step
    # The span of the series may hold a little less than that many cycles of a known train.
    lowest = max((FEWEST_CYCLES - 1) / max(np.isfinite(power).sum(), 1), SLOWEST_HERTZ / rate)
    if lowest * _POWERS_A_CYCLE >= 1 or (level := _level(power)) is None:
        return None
    combs = Combs(level, 1)
    for cycle in known:
        combs.remove(cycle.frequency / rate)
    for _ in range(_ATTEMPTS):
        if not (comb := combs.strongest(lowest, 1 / _POWERS_A_CYCLE)).is_significant:
            break
        combs.remove(comb.frequency)
        phase = _fundamental(level, np.arange(len(level)) * comb.frequency, comb.snr)
        if not lowest <= (frequency := _frequency(phase)) <= 1 / _POWERS_A_CYCLE:
            continue
        combs.remove(frequency)
        phase = _followed(level, phase, comb.snr, _JITTERED_CYCLES)
        profile_db = power_profile_db(power, phase, _points(phase), _limit_share(phase))
        cycle = Cycle(_frequency(phase) * rate, phase, profile_db, *series[1:])
        scores = _cycle_scores(level, phase)
        if (
            cycle.depth_db >= _SHALLOWEST_PERIOD_DB
            and scores.mean() * math.sqrt(len(scores)) > _CONSISTENCY * scores.std()
            and not any(_are_related(cycle.frequency, other.frequency) for other in known)
            and not _is_beat(cycle, power, tones())
        ):
            return cycle
    return None


def _level(power: np.ndarray) -> np.ndarray | None:
    """The powers on a scale on which a few impulses bury no line; 0 at their mean and at gaps."""
    known = np.isfinite(power)
    if not (typical := np.median(power[known]) or power[known].mean()):
        return None
    level = np.log1p(power / typical)
    return np.where(known, level - level[known].mean(), 0)


def _frequency(phase: np.ndarray) -> float:
    return float((phase[-1] - phase[0]) / (len(phase) - 1))


def _points(phase: np.ndarray) -> int:
    return int(min(max(1 / _frequency(phase) / _POWERS_A_POINT, 4), _MOST_POINTS))


def _limit_share(phase: np.ndarray) -> float:
    """A limit on the loudest powers that spares a pulse which comes in most cycles."""
    return min(_LIMIT_SHARE, _frequency(phase) / 2)


def _followed(level: np.ndarray, phase: np.ndarray, snr: float, cycles: int) -> np.ndarray:
    """The phase as it drifts, in stretches of at least so many cycles."""
    stretches = int(min(snr / _STRETCH_SNR, np.ptp(phase) / cycles))
    return follow_phase(level, phase, _points(phase), stretches)


def _harmonics_of(values: np.ndarray, phase: np.ndarray) -> np.ndarray:
    """The transform of values without a mean, at each harmonic up to half their rate."""
    count = int(min(0.5 / _frequency(phase) + 0.01, _MOST_POINTS // 2))
    points = 8 * _MOST_POINTS  # Rounding to them costs the last harmonic 0.06 dB.
    return np.fft.rfft(np.bincount(phase_bins(phase, points), values, points))[1 : count + 1]


def _excess_powers(values: np.ndarray, phase: np.ndarray) -> np.ndarray:
    """The power of each harmonic, or 0 where chance explains it."""
    powers = np.abs(_harmonics_of(values, phase)) ** 2
    return powers * (powers > min(4 * values @ values, powers.max() / 2))


def _cycle_scores(level: np.ndarray, phase: np.ndarray) -> np.ndarray:
    """For each cycle, the correlation of its levels with their smoothed fold; 0 in a gap."""
    points = _MOST_POINTS
    shape = np.fft.irfft(np.append(0, _harmonics_of(level, phase)[: HARMONICS[-1]]), points)
    # A cycle begins opposite its loudest phase, so that no pulse is shared between two.
    numbers = np.floor(phase - shape.argmax() / points + 0.5).astype(np.int64)
    return np.bincount(numbers - numbers.min(), level * shape[phase_bins(phase, points)])


def _repeats(level: np.ndarray, phase: np.ndarray) -> int:
    """How often the levels repeat within one cycle of this phase."""
    powers = _excess_powers(level, phase)[: HARMONICS[-1]]
    enough = (1 - _STRAY_SHARE) * powers.sum()
    counts = range(2, len(powers) + 1)
    return max((n for n in counts if powers[n - 1 :: n].sum() > enough), default=1)


def _fundamental(level: np.ndarray, phase: np.ndarray, snr: float) -> np.ndarray:
    """The phase of the true period, given that of a multiple or a fraction of it."""
    if (repeats := _repeats(level, phase)) > 1:
        return phase * repeats
    scores = _cycle_scores(level, _followed(level, phase, snr, _JITTERED_CYCLES))
    if (longest := min(len(scores) // (FEWEST_CYCLES // 2), _LONGEST_MULTIPLE)) < 2:
        return phase
    # The variance of the scores that repeats after each number of cycles, from their spectrum
    multiples, frequencies = _fractions(longest)
    size = 8 * len(scores)  # padded, so that no fraction falls between two bins
    spectrum = np.abs(np.fft.fft(scores - scores.mean(), size) / len(scores)) ** 2
    repeating = np.bincount(multiples, spectrum[np.rint(frequencies * size).astype(int)])
    chance = np.maximum(scores.var() - repeating, 0) * (np.arange(longest + 1) - 1) / len(scores)
    repeating = np.where(repeating > _MULTIPLE_F * chance, repeating - chance, 0)[2:]
    if repeating.max() <= _HALF_WAVE_SHARE * scores.mean() ** 2:
        return phase
    return phase / (2 + np.argmax(repeating > (1 - _STRAY_SHARE) * repeating.max()))


@cache
def _fractions(longest: int) -> tuple[np.ndarray, np.ndarray]:
    """Each denominator up to `longest`, and its proper fractions."""
    denominators, numerators = np.tril_indices(longest + 1, -1)
    return denominators[numerators > 0], (numerators / denominators)[numerators > 0]


def _are_related(one: float, other: float) -> bool:
    ratio = max(one, other) / min(one, other)
    return round(ratio) <= HARMONICS[-1] and abs(ratio - round(ratio)) < _RELATED


def _is_beat(cycle: Cycle, power: np.ndarray, tones: np.ndarray) -> bool:
    """Whether tones, a carrier or faster pulses would make the power swing like this."""
    known = np.isfinite(power)
    power = np.minimum(power, np.quantile(power[known], 1 - _limit_share(cycle.phase)))
    powers = _excess_powers(np.where(known, power - power[known].mean(), 0), cycle.phase)
    if powers[:_FIRST_HARMONICS].max() < _FIRST_SHARE * powers.max():
        return True
    shape = 10 ** (cycle.profile_db / 10)
    if len(tones) <= 2 and shape.max() / shape.mean() - 1 < _BEAT_SWING * tones.sum():
        return True
    is_sine = powers.sum() < (1 + _OVERTONE_SHARE) * powers.max()
    return is_sine and (cycle.frequency > _LOWEST_CARRIER_HERTZ or tones.sum() > _TONAL_SHARE)


def _without(series: Series, cycles: list[Cycle]) -> Series:
    """The series with the swing of these cycles evened out, and gaps in place of their pulses."""
    power = series.power
    for cycle in cycles if len(power) else ():
        phase, points = cycle.phase_at(series.times), len(cycle.profile_db)
        # A cell takes in the phases as far as the middles of its neighbours.
        reach = 1 + np.ptp(phase) / len(phase) * points
        weights = np.maximum(reach - np.minimum(np.arange(points), np.arange(points, 0, -1)), 0)
        smooth = np.fft.rfft(10 ** (cycle.profile_db / 10)) * np.fft.rfft(weights)
        gains = np.abs(np.fft.irfft(smooth, points))
        if reach < 1 + points / _MASKED_CELLS:
            loud = gains > 10 ** (_MASKED_DB / 10) * np.median(gains)
            gains[loud | np.roll(loud, 1) | np.roll(loud, -1)] = np.nan
        power = power / gains[phase_bins(phase, points)]
    return series._replace(power=power)


def _in_finest(cycle: Cycle, ladder: Sequence[Series], known: list[Cycle]) -> Cycle:
    """The cycle in shorter cells, if its own are too long to draw a whole profile."""
    for series in reversed(ladder):
        if series.step >= cycle.step or len(cycle.profile_db) == _MOST_POINTS:
            continue
        power, phase = _without(series, known).power, cycle.phase_at(series.times)
        if np.ptp(phase) * np.isfinite(power).mean() < FEWEST_CYCLES:
            break
        # The median over three sets of cycles leaves out the pulses of another source.
        sets, points = np.floor(phase).astype(np.int64) % 3, _points(phase)
        thirds = [(sets == number) & np.isfinite(power) for number in range(3)]
        if not all(map(np.any, thirds)):
            break
        profiles = [power_profile_db(power[own], phase[own], points, 0) for own in thirds]
        profile_db = np.median(profiles, axis=0)
        if np.ptp(profile_db) >= _SHALLOWEST_DB:
            cycle = Cycle(cycle.frequency, cycle.phase, profile_db, cycle.start, cycle.step)
    return cycle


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
    filled = np.bincount(stretch, values != 0)
    finer = 16  # steps between two points of the fold, for the peak of its correlation
    for attempt in range(3):
        cells = stretch * points + phase_bins(phase, points)
        folds = np.bincount(cells, values, stretches * points).reshape(stretches, points)
        shapes = np.fft.rfft(folds) * (np.arange(points // 2 + 1) > 0)
        # At first the drift may smear the common shape, so the strongest stretch stands for it.
        strongest = shapes[np.argmax(strengths := np.linalg.norm(shapes, axis=1))]
        # A stretch that is mostly a gap, or in which the source is off, has no phase of its own.
        is_known = strengths >= _WEAKEST_STRETCH * np.quantile(strengths, 0.75)
        is_known &= filled >= _WEAKEST_STRETCH * filled.max()
        if is_known.sum() < 2:
            break
        common = shapes.sum(axis=0) - shapes if attempt else strongest
        lags = np.fft.irfft(shapes * common.conj(), finer * points).argmax(axis=1)
        drift = np.unwrap((lags[is_known] / (finer * points) + 0.5) % 1 - 0.5, period=1)
        drift = np.interp(middles, middles[is_known], drift)
        # The ends go on at the slope of their neighbours.
        ends = [1.5 * drift[0] - 0.5 * drift[1], *drift, 1.5 * drift[-1] - 0.5 * drift[-2]]
        phase = phase - np.interp(np.arange(len(values)), [0, *middles, len(values)], ends)
    return phase


def power_profile_db(
    power: np.ndarray, phase: np.ndarray, points: int, limit_share: float = _LIMIT_SHARE
) -> np.ndarray:
    """The folded power about its mean, less the harmonics that chance explains."""
    known = np.isfinite(power)
    power, phase = power[known], phase[known]
    power = np.minimum(power, np.quantile(power, 1 - limit_share))
    mean = fold(power, phase, points)
    # A phase that only gaps fall on takes the level of its neighbours.
    seen = np.flatnonzero(np.bincount(phase_bins(phase, points)))
    mean = np.interp(np.arange(points), seen, mean[seen], period=points)
    mean = np.maximum(mean, 1e-9 * power.mean())
    # Alternate cycles give two folds, whose difference is chance alone.
    odd = np.floor(phase / 2).astype(np.int64) % 2 == 1
    difference = fold(power[odd], phase[odd], points) - fold(power[~odd], phase[~odd], points)
    chance = points * np.mean((difference / mean / 2) ** 2)
    harmonics = np.fft.rfft(np.log(mean))
    harmonics[np.abs(harmonics) ** 2 < 4 * chance] = 0
    harmonics[0] = 0
    return 10 / np.log(10) * np.fft.irfft(harmonics, points)
