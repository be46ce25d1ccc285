"""Where the pulses of a train lie, to about a sample, from the power of a whitened envelope."""

import math
from typing import NamedTuple

import numpy as np

from gsstream.measure.cycles import FEWEST_CYCLES, Cycle

_LOUD_DB = 3  # Phases this far above a profile's median may hold pulses.
_LEAST_REACH = 0.03  # of the period each way, for jitter that the profile has not shown
_MOST_IN_A_GROUP = 32
_GROUP_RANGE = 0.06  # Peaks 12 dB under the loudest of a group may be its side lobes.
_GROUP_DIP = 4  # Between two pulses the power falls by this factor; less is the ripple of one.
_LEAST_SPACING = 8  # samples; nearer peaks are lobes of one pulse
_THRESHOLD = 30  # times the median power; Gaussian noise passes it once in 10⁹ samples
_DEAD_TIME = 64  # samples each way from a lone pulse, in which a lower peak is its ringing
_FEWEST_LONE = 16  # Fewer give their rate to no better than a quarter.
# The levels of natural impulses crowd against any threshold. Those of one source stand clear of it.
_CLEARANCE = 4
_QUARTILE_RATIO = 6  # of their powers: a spread of 6 dB


class Places(NamedTuple):
    """The sample of each pulse, with a row for each group, and the number of the group's period."""

    samples: np.ndarray
    numbers: np.ndarray
    spacing: float  # the least between two pulses, or the typical one of random pulses


def windows(x: np.ndarray, centres: np.ndarray, before: int, after: int) -> np.ndarray:
    """A row of samples around each centre, with zeros beyond the ends of `x`."""
    places = centres[..., None] + np.arange(-before, after + 1)
    return np.where((places >= 0) & (places < len(x)), x.take(places, mode="clip"), 0)


def periodic_places(power: np.ndarray, cycle: Cycle, start: int) -> Places | None:
    """`power` begins at the sample `start` of the cycle's stream, and is 0 in gaps."""
    from scipy import signal

    samples = np.linspace(0, len(power), 4096)
    phase, points = cycle.phase_at(start + samples), len(cycle.profile_db)
    phase -= (loudest := cycle.profile_db.argmax()) / points
    period = len(power) / np.ptp(phase)
    numbers = np.arange(math.ceil(phase[0]), phase[-1]).astype(np.int64)
    centres = np.rint(np.interp(numbers, phase, samples)).astype(np.int64)
    loud = np.flatnonzero(cycle.profile_db > np.median(cycle.profile_db) + _LOUD_DB)
    extent = (
        np.abs((loud - loudest + points / 2) % points - points / 2).max(initial=0) + 2
    ) / points
    reach = int(min(max(extent, _LEAST_REACH) * period + cycle.step, (period - 1) / 2))
    is_heard = (windows(power, centres, reach, reach) > 0).mean(axis=1) > 0.75
    if is_heard.sum() < FEWEST_CYCLES - 1:
        return None
    numbers, centres = numbers[is_heard], _aligned(power, centres[is_heard], reach)
    typical = np.median(windows(power, centres, reach, reach), axis=0)
    # Aligning noise alone would make a peak of the largest power in each window.
    least = (2 * math.log(len(typical)) + 2) * np.quantile(typical, 0.25)
    peaks, _ = signal.find_peaks(
        np.log(typical + 1e-30),
        height=math.log(max(least, _GROUP_RANGE * typical.max())),
        prominence=math.log(_GROUP_DIP),
        distance=max(2 * np.count_nonzero(_main_lobe(typical)) + 2, _LEAST_SPACING),
    )
    if not 1 <= len(peaks) <= _MOST_IN_A_GROUP:
        return None
    spacing = np.diff(peaks, append=peaks[0] + period).min()
    return Places(centres[:, None] + peaks - reach, numbers, float(spacing))


def _aligned(power: np.ndarray, centres: np.ndarray, reach: int) -> np.ndarray:
    """The centres, moved so that the envelopes around them are most alike."""
    from scipy import signal

    level = np.log1p(power / (_THRESHOLD / 3 * np.median(power[power > 0])))
    rows = windows(level, centres, reach, reach)
    # Jitter smears the mean at first, so a group of typical strength stands for it.
    common = rows[np.argsort(rows.max(axis=1))[len(rows) * 2 // 3]]
    for _ in range(2):
        likeness = signal.fftconvolve(rows, (common - common.mean())[None, ::-1], "same", axes=1)
        moved = centres + likeness.argmax(axis=1) - reach
        moved -= int(np.median(moved - centres))
        common = windows(level, moved, reach, reach).mean(axis=0)
    return moved


def _main_lobe(power: np.ndarray) -> np.ndarray:
    """A mask of the samples around the peak that have over half of its power."""
    runs = np.cumsum(power < power.max() / 2)
    return (runs == runs[power.argmax()]) & (power >= power.max() / 2)


def mean_interval(count: int, samples: int) -> float:
    """Of a Poisson process in which `lone_places` found so many pulses, and lost the others."""
    span = 2 * _DEAD_TIME
    return -span / math.log1p(-min(span * count / samples, 0.9))


def lone_places(power: np.ndarray) -> Places | None:
    """Pulses at any times, if they stand clear of the noise as those of one source would."""
    from scipy import ndimage

    threshold = _THRESHOLD * np.median(power[power > 0])
    is_peak = power == ndimage.maximum_filter1d(power, 2 * _DEAD_TIME + 1)
    peaks = np.flatnonzero(is_peak & (power > threshold))
    if len(peaks) < _FEWEST_LONE:
        return None
    low, typical, high = np.quantile(power[peaks], (0.25, 0.5, 0.75))
    if typical < _CLEARANCE * threshold or high > _QUARTILE_RATIO * low:
        return None
    return Places(peaks[:, None], np.arange(len(peaks)), float(np.quantile(np.diff(peaks), 0.25)))
