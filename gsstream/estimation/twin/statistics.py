"""What a twin is fitted to: the levels that receivers hear, and the shape of an excerpt."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gsstream.errors import InputError
from gsstream.estimation.twin.repetition import find_repetition
from gsstream.estimation.twin.spectra import Spectrum, quantile_spectrum
from gsstream.estimation.twin.trains.estimate import Train
from gsstream.measure.blanking import BlankedCounter
from gsstream.measure.cycles import Cycle, phase_bins
from gsstream.measure.offset import Offset
from gsstream.measure.receivers import (
    BINS,
    ROW,
    Levels,
    count_powers,
    exceeded,
    symbol_powers,
)
from gsstream.measure.samples import segments
from gsstream.measure.tones import Tones, find_hum, find_tones

FEWEST_SAMPLES = 8192  # They give 32 frames of the bursts' spectrum, and 10 lost packets in 1,000.
_SHORTEST_RUN = 64  # samples between gaps; shorter frames would show no spectrum

# Levels are also taken at each phase of a cycle, for symbols much shorter than it.
PHASE_WINDOWS, _PHASE_LOSSES = (1, 8), (0.5, 0.1, 0.01)
_SAMPLES_A_POINT = 4  # of a profile; a symbol of the longer of those windows blurs anything finer
_PROFILE_MISS_DB = 1.0  # Fewer points serve if they miss the measured profile by less.
_FEWEST_LOST = 10
# A cycle gets a profile if it has so many samples: four points, and four cycles in a simulation.
_PROFILED_SAMPLES = (16, 1 << 16)
# Hum is the better model of the same pulses, unless it leaves so many times what a train leaves,
# which has a free gain and time for each pulse.
_HUM_MARGIN = 3
_MOST_OTHER_POINTS = 64  # Each costs time, and the sharp part of such a cycle is a train's to make.


@dataclass
class LatestSamples:
    """The end of a stream, in constant memory, with one NaN for each gap."""

    ring: np.ndarray
    written: int = 0

    @classmethod
    def empty(cls, is_complex: bool, length: int) -> "LatestSamples":
        return cls(np.zeros(length, np.complex64 if is_complex else np.float32))

    def update(self, samples: np.ndarray) -> None:
        self.written += len(samples)
        end, latest = self.written % len(self.ring), samples[-len(self.ring) :]
        wrapped = max(len(latest) - end, 0)
        self.ring[len(self.ring) - wrapped :] = latest[:wrapped]
        self.ring[end - len(latest) + wrapped : end] = latest[wrapped:]

    def gap(self) -> None:
        if self.written:
            self.update(np.full(1, np.nan))

    def array(self) -> np.ndarray:
        return np.roll(self.ring, -self.written)[max(len(self.ring) - self.written, 0) :]


@dataclass(frozen=True)
class PhaseLevels:
    """Levels at `points` phases of a cycle. The `packet` of each row is its phase's number."""

    cycle: float  # cycles a sample
    points: int
    levels: Levels


@dataclass(frozen=True)
class TwinStatistics:
    """Frequencies are in cycles a sample; only the cycles, which are reported, are in hertz.

    `cycle` is that of the mains, and one of the `periods`. `by_phase` follows the first of these
    that suits a profile. `beside_trains` has the spectra and tones that the `trains` leave.
    """

    levels: Levels
    samples: float
    clip_level: float | None
    blanked: Levels  # behind a blanker and a clipper, which act at the `thresholds`
    thresholds: tuple[float, float]
    cycle: Cycle | None
    by_phase: PhaseLevels | None
    background: Spectrum
    bursts: Spectrum
    tones: Tones
    hum: Tones | None
    periods: tuple[Cycle, ...] = ()
    trains: tuple[Train, ...] = ()
    beside_trains: "TwinStatistics | None" = None

    @property
    def is_complex(self) -> bool:
        return self.levels.is_complex

    @property
    def tables(self) -> list[Levels]:
        """All levels that a fit aims at: plain, blanked, and by phase if there is a cycle."""
        return [self.levels, self.blanked, *([self.by_phase.levels] if self.by_phase else [])]

    @property
    def cycle_step(self) -> float | None:
        """The cycle's frequency in cycles a sample."""
        return self.by_phase.cycle if self.by_phase else None

    @classmethod
    def gather(
        cls,
        levels: Levels,
        samples: float,
        x: np.ndarray,
        rate: float,
        clip_level: float | None,
        like: "TwinStatistics | None" = None,
        with_trains: bool = True,
    ) -> "TwinStatistics":
        """From the levels of so many samples, and an excerpt of them with NaN at gaps.

        A further channel of an array takes its tones and its cycle from the first, `like`.
        """
        if len(segments(x, _SHORTEST_RUN)) < FEWEST_SAMPLES // _SHORTEST_RUN // 2:
            raise InputError(f"a twin needs stretches of {_SHORTEST_RUN} samples without a gap")
        # Not less its mean, which one wild sample would move far beyond the noise
        x = Offset().remove(x.astype(np.result_type(x, float))).astype(x.dtype)
        blanked = BlankedCounter.of(x)
        common = levels, samples, clip_level, blanked.levels(), blanked.thresholds
        if like:
            by_phase = like.by_phase and replace(like.by_phase, levels=levels.subset(slice(0)))
            background, bursts = _spectra(x, like.tones, like.hum)
            return cls(*common, None, by_phase, background, bursts, like.tones, like.hum)
        (mains, periods), trains, rest = find_repetition(x, rate, with_trains)
        hum, without_hum, phase = None, x, None
        if mains:
            hum, without_hum, phase = _hum(x, mains.phase_at(np.arange(len(x))), mains.periods)
            # Whole millihertz keep the model file short, and its harmonics exactly in step.
            grid = round(float(phase[-1] - phase[0]) / (len(x) - 1) * rate / mains.periods, 3)
            periods[0] = mains = replace(mains, frequency=grid * mains.periods)
        by_phase = _phase_levels(x, rate, periods, phase)
        background, bursts, tones, hum = _steady_parts(without_hum, hum, mains, rate)
        whole = cls(*common, mains, by_phase, background, bursts, tones, hum, tuple(periods))
        if not trains or (hum and np.nanvar(without_hum) < _HUM_MARGIN * np.nanvar(rest)):
            return whole
        if mains and phase is not None:
            hum, rest, _ = _hum(rest, phase, mains.periods)
        background, bursts, tones, hum = _steady_parts(rest, hum, mains, rate)
        beside = replace(whole, background=background, bursts=bursts, tones=tones, hum=hum)
        return replace(whole, trains=trains, beside_trains=beside)


def _hum(
    x: np.ndarray, phase: np.ndarray, periods: int
) -> tuple[Tones | None, np.ndarray, np.ndarray]:
    """Any hum, `x` without it, and the cycle's phase as the hum refines it."""
    if not (found := find_hum(x, phase / periods)):
        return None, x, phase
    return found[0], (x - found[2]).astype(x.dtype), found[1] * periods


def _phase_levels(
    x: np.ndarray, rate: float, periods: list[Cycle], mains_phase: np.ndarray | None
) -> PhaseLevels | None:
    """Over the mains cycle, or else over the first period that suits a profile."""
    shortest, longest = _PROFILED_SAMPLES
    if mains_phase is not None:
        cycle, phase, most = periods[0], mains_phase, math.inf
    elif suited := [c for c in periods if shortest <= rate / c.frequency <= longest]:
        cycle, most = suited[0], _MOST_OTHER_POINTS
        phase = cycle.phase_at(np.arange(max(int(cycle.start), 0), len(x)))
    else:
        return None
    step = cycle.frequency / rate
    points = max(int(min(1 / step / _SAMPLES_A_POINT, _points_for(cycle.profile_db), most)), 4)
    return PhaseLevels(step, points, _levels_by_phase(x[-len(phase) :], phase, points))


def _steady_parts(
    x: np.ndarray, hum: Tones | None, mains: Cycle | None, rate: float
) -> tuple[Spectrum, Spectrum, Tones, Tones | None]:
    """The spectra of background and bursts, the tones and the hum; `x` is without that hum."""
    if hum and mains:
        first = mains.frequency / mains.periods / rate
        hum = Tones(np.rint(hum.frequencies / first) * first, hum.amplitudes)
    tones = find_tones(x)
    tones = tones._replace(frequencies=np.round(tones.frequencies * rate, 2) / rate)
    return *_spectra(x, tones, hum), tones, hum


def _points_for(profile_db: np.ndarray) -> int:
    """The fewest evenly spaced points, in powers of two, that still draw this profile."""
    phases = np.arange(len(profile_db)) / len(profile_db)
    for points in 2 ** np.arange(4, math.log2(len(phases)), dtype=int):
        fewer = np.arange(points) / points
        drawn = np.interp(phases, fewer, np.interp(fewer, phases, profile_db, period=1), period=1)
        if np.abs(drawn - profile_db).max() < _PROFILE_MISS_DB:
            return int(points)
    return len(phases)


def _spectra(x: np.ndarray, *lines: Tones | None) -> tuple[Spectrum, Spectrum]:
    """First guesses for the background and the bursts.

    Bursts disturb a low quantile of long frames least, and fill a high quantile of short ones.
    """
    without = np.concatenate([tones.frequencies for tones in lines if tones])
    background = quantile_spectrum(x, longest=2048, quantile=0.4, details=40, without=without)
    return background, quantile_spectrum(x, longest=256, quantile=0.98, details=10)


def symbols_by_phase(symbols: np.ndarray, window: int, phase: np.ndarray, points: int) -> list:
    """For each phase of the cycle, the numbers of the symbols that are centred on it."""
    hop = max(window // 2, 1)
    bins = phase_bins(phase[window // 2 :: hop][: symbols.shape[1]], points).astype(np.uint8)
    known = np.flatnonzero(~np.isnan(symbols[0]))
    order = known[np.argsort(bins[known], kind="stable")]
    return np.split(order, np.searchsorted(bins[order], np.arange(1, points)))


def _levels_by_phase(x: np.ndarray, phase: np.ndarray, points: int) -> Levels:
    tables = []
    for window in PHASE_WINDOWS:
        symbols = symbol_powers(x, window)
        bands, losses = np.mgrid[: len(symbols), : len(_PHASE_LOSSES)].reshape(2, -1)
        for point, members in enumerate(symbols_by_phase(symbols, window, phase, points)):
            counts = np.zeros((len(symbols), BINS))
            count_powers(np.ascontiguousarray(symbols[:, members]), counts)
            shares = np.take(_PHASE_LOSSES, losses)
            rows = np.array(
                [(window, b, point, s) for b, s in zip(bands, shares, strict=True)], ROW
            )
            tables.append((rows, *exceeded(counts, bands, shares)))
    rows, level_db, lost = map(np.concatenate, zip(*tables, strict=True))
    return Levels(rows, level_db, lost, np.iscomplexobj(x)).subset(lost >= _FEWEST_LOST)
