"""What a twin is fitted to: the levels that receivers hear, and the shape of an excerpt."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gsstream.errors import InputError
from gsstream.estimation.twin.spectra import Spectrum, quantile_spectrum, whitened
from gsstream.measure.cycles import Cycle, find_cycle, phase_bins, power_profile_db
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
_POWERS_A_SECOND = 32_000  # or more, in the search for a cycle: twice the points of a profile

# Levels are also taken at each phase of a cycle, for symbols much shorter than it.
PHASE_WINDOWS, _PHASE_LOSSES = (1, 8), (0.5, 0.1, 0.01)
_SAMPLES_A_POINT = 4  # of a profile; a symbol of the longer of those windows blurs anything finer
_PROFILE_MISS_DB = 1.0  # Fewer points serve if they miss the measured profile by less.
_FEWEST_LOST = 10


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
    """Frequencies are in cycles a sample; only `cycle`, which is reported, is in hertz."""

    levels: Levels
    samples: float
    background: Spectrum
    bursts: Spectrum
    tones: Tones
    hum: Tones | None
    cycle: Cycle | None
    by_phase: PhaseLevels | None
    clip_level: float | None = None

    @property
    def is_complex(self) -> bool:
        return self.levels.is_complex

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
    ) -> "TwinStatistics":
        """From the levels of so many samples, and an excerpt of them with NaN at gaps.

        A further channel of an array takes its tones and its cycle from the first, `like`.
        """
        if len(segments(x, _SHORTEST_RUN)) < FEWEST_SAMPLES // _SHORTEST_RUN // 2:
            raise InputError(f"a twin needs stretches of {_SHORTEST_RUN} samples without a gap")
        # Not less its mean, which one wild sample would move far beyond the noise
        x = Offset().remove(x.astype(np.result_type(x, float))).astype(x.dtype)
        if like:
            by_phase = like.by_phase and replace(like.by_phase, levels=levels.subset(slice(0)))
            spectra = _spectra(x, like.tones, like.hum)
            return cls(levels, samples, *spectra, like.tones, like.hum, None, by_phase, clip_level)
        cycle, hum, by_phase, rest = mains_cycle(x, rate), None, None, x
        if cycle:
            phase = cycle.phase
            if found := find_hum(x, phase / cycle.periods):
                hum, mains_phase, waveform = found
                phase, rest = mains_phase * cycle.periods, (x - waveform).astype(x.dtype)
            # Whole millihertz keep the model file short, and its harmonics exactly in step.
            mains = round(float(phase[-1] - phase[0]) / (len(x) - 1) * rate / cycle.periods, 3)
            if hum:
                numbers = np.rint(hum.frequencies / (phase[-1] - phase[0]) * len(x) * cycle.periods)
                hum = Tones(numbers * mains / rate, hum.amplitudes)
            cycle = Cycle(mains * cycle.periods, np.empty(0), cycle.profile_db)
            step = cycle.frequency / rate
            points = max(int(min(1 / step / _SAMPLES_A_POINT, _points_for(cycle.profile_db))), 4)
            by_phase = PhaseLevels(step, points, _levels_by_phase(x, phase, points))
        tones = find_tones(rest)
        tones = tones._replace(frequencies=np.round(tones.frequencies * rate, 2) / rate)
        spectra = _spectra(rest, tones, hum)
        return cls(levels, samples, *spectra, tones, hum, cycle, by_phase, clip_level)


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


def mains_cycle(x: np.ndarray, rate: float) -> Cycle | None:
    """The cycle in the whitened power, with a phase for each sample.

    Its depth is that of the noise as it is, unless colour hides the cycle there.
    """
    block = max(int(rate / _POWERS_A_SECOND), 1)

    def powers(samples: np.ndarray) -> np.ndarray:
        return (np.abs(samples[: len(x) // block * block]) ** 2).reshape(-1, block).mean(axis=1)

    if (cycle := find_cycle(powers(whitened(x)), rate / block)) is None:
        return None
    plain_db = power_profile_db(powers(x), cycle.phase, len(cycle.profile_db))
    middles = np.arange(len(cycle.phase)) * block + (block - 1) / 2
    steady = np.arange(len(x)) * (cycle.frequency / rate)
    drift = np.interp(np.arange(len(x)), middles, cycle.phase - middles * cycle.frequency / rate)
    return Cycle(cycle.frequency, steady + drift, max(cycle.profile_db, plain_db, key=np.ptp))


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
