"""Steady tones, and a waveform that repeats with the mains. Samples have NaN at gaps."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gsstream.measure.cycles import fold, follow_phase
from gsstream.measure.levels import robust_std
from gsstream.measure.periodogram import LOBE_BINS, frame_length, periodograms
from gsstream.measure.samples import segments

_LONGEST_SEGMENT = 8192  # samples; in a longer one, a tone that wanders a little no longer counts
_FLOOR_BINS = 65  # many lobes wide, so that the median over them passes under a line
_HEIGHT = 5.0  # times the floor: such a tone adds 2 dB in a band of a 1,024th of the rate
# The lower over the upper quartile of a bin's power is 0.21 for noise, and 0.45 for the least tone.
_STEADINESS = 0.4
_RANGE = 1e-6  # Lines 60 dB below the top of the spectrum lie in a stop band.
_MOST_TONES = 32

_SHORTEST_SEGMENT = 128  # samples; a shorter one has too few bins for a floor
_IMPULSE_LIMIT = 4  # robust standard deviations; it leaves a Gaussian background untouched
_STRONG_SHARE = 0.05  # of the power; a weaker tone raises the level by under 0.25 dB
_STRONG_HEIGHT = 16.0  # times the floor, which the peak of a coloured background does not reach
_SURE_STEADINESS = 0.55  # Narrow-band noise seldom reaches this, even over few frames.

_MOST_HARMONICS = 96  # They fill 2 kB of a model file.
_FOLDED_PERIODS = 4  # A fold this long shows the noise between the harmonics too.
_STRETCH_PERIODS = 5  # A tenth of a second, over which the mains is steady to microseconds.
_HARMONIC_SNR = 12  # Chance reaches this once in 100,000 harmonics.
_COHERENT_SHARE = 0.1  # of the power; a weaker waveform can pass for noise with the same cycle
_MOST_SLIP = 0.5  # periods; a waveform that strays further from the power's cycle does not repeat


class Tones(NamedTuple):
    """Frequencies in cycles a sample, and amplitudes: complex ones where the phase is known."""

    frequencies: np.ndarray
    amplitudes: np.ndarray


def find_tones(
    x: np.ndarray,
    height: float = _HEIGHT,
    steadiness: float = _STEADINESS,
    with_drift: bool = False,
) -> Tones:
    """The lines of the spectrum whose power is steady, unlike that of narrow-band noise.

    A line stands `height` times above the spectrum around it, and the lower quartile of its power
    is over `steadiness` times the upper. In real samples a line at 0 Hz is a drifting offset,
    which counts only `with_drift`.
    """
    from scipy import ndimage

    length = frame_length(x, _LONGEST_SEGMENT)
    frequencies, density = periodograms(x, length)
    low, typical, high = np.quantile(density, [0.25, 0.5, 0.75], axis=0)
    floor = ndimage.median_filter(typical, _FLOOR_BINS, mode="mirror")
    is_line = (typical == ndimage.maximum_filter1d(typical, 2 * LOBE_BINS - 1)) & (
        (typical > height * floor + _RANGE * typical.max()) & (low > steadiness * high)
    )
    if np.isrealobj(x) and not with_drift:
        is_line[: LOBE_BINS + 1] = False
    peaks = np.flatnonzero(is_line)
    peaks = np.sort(peaks[np.argsort(-(typical / np.maximum(floor, 1e-38))[peaks])[:_MOST_TONES]])
    lobes = np.clip(peaks[:, None] + np.arange(1 - LOBE_BINS, LOBE_BINS), 0, len(typical) - 1)
    excess = np.maximum(typical - floor, 0)[lobes].astype(float)
    centres = (excess * frequencies[lobes]).sum(axis=1) / excess.sum(axis=1)
    return Tones(centres, np.sqrt((1 + np.isrealobj(x)) * excess.sum(axis=1) / length))


def strongest_tone(x: np.ndarray, must_be_steady: bool) -> tuple[float, float] | None:
    """The frequency of a tone worth a warning, and its share of the power between impulses."""
    if (length := frame_length(x, _LONGEST_SEGMENT)) < _SHORTEST_SEGMENT:
        return None
    # Impulses are cut down, so that they do not bury the background's spectrum.
    limited = x * (1 / np.maximum(np.abs(x), _IMPULSE_LIMIT * robust_std(x[::7]) or 1.0))
    steadiness = _SURE_STEADINESS if must_be_steady else 0
    tones = find_tones(limited, _STRONG_HEIGHT, steadiness, with_drift=True)
    powers = tones.amplitudes**2 / (1 + np.isrealobj(x))
    total = np.median(np.mean(np.abs(segments(limited, length)) ** 2, axis=1))
    if powers.max(initial=0) <= _STRONG_SHARE * total:
        return None
    # Noise makes any finer digits wrong, and a drift spreads into the bins beside 0 Hz.
    nearest = round(tones.frequencies[powers.argmax()] * length)
    return nearest / length if abs(nearest) > 1 else 0.0, min(powers.max() / total, 1)


def near_tones(frequencies: np.ndarray, tones: ArrayLike) -> np.ndarray:
    """A mask of the bins of a Hann spectrum into which tones of these frequencies leak."""
    reach = LOBE_BINS * (frequencies[1] - frequencies[0])
    return (np.abs(frequencies[:, None] - np.asarray(tones)) < reach).any(axis=1)


def find_hum(x: np.ndarray, phase: np.ndarray) -> tuple[Tones, np.ndarray, np.ndarray] | None:
    """What repeats in the waveform with each period of `phase`, if that is a good part of it.

    Returns its harmonics as they stand at phase 0, the phase refined by following the waveform,
    and the waveform itself at each sample.
    """
    known = np.nan_to_num(x)
    # Twice as many points as samples, so that rounding to them costs the top harmonic under 1 dB.
    points = 2 * int(len(x) / (phase[-1] - phase[0]))
    numbers, amplitudes = _harmonics(known, phase, points)
    power = np.sum(np.abs(amplitudes) ** 2) / (1 + np.isrealobj(x))
    if power < _COHERENT_SHARE * np.mean(np.abs(known) ** 2):
        return None
    followed = follow_phase(known.real, phase, points, int(np.ptp(phase) / _STRETCH_PERIODS))
    if np.ptp(followed - phase) > _MOST_SLIP:
        return None
    phase = followed
    numbers, amplitudes = _harmonics(known, phase, points)
    spectrum = np.zeros(4 * points, complex)
    spectrum[numbers] = amplitudes
    table = np.fft.ifft(spectrum, norm="forward")
    waveform = np.interp(phase, np.arange(len(table)) / len(table), table, period=1)
    frequency = (phase[-1] - phase[0]) / (len(x) - 1)
    hum = Tones(numbers * frequency, amplitudes)
    return hum, phase, waveform.real if np.isrealobj(x) else waveform


def _harmonics(x: np.ndarray, phase: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray]:
    """The numbers and complex amplitudes of the strongest harmonics that stand above the noise."""
    from scipy import ndimage

    slow, size = phase / _FOLDED_PERIODS, points * _FOLDED_PERIODS
    folded = fold(x.real, slow, size) + (0 if np.isrealobj(x) else 1j * fold(x.imag, slow, size))
    lines = np.fft.fft(folded, norm="forward").reshape(points, _FOLDED_PERIODS)
    numbers = np.fft.fftfreq(points, 1 / points).round().astype(int)
    noise = ndimage.uniform_filter1d(np.mean(np.abs(lines[:, 1:]) ** 2, axis=1), 9, mode="wrap")
    power = np.abs(lines[:, 0]) ** 2
    wanted = (power > _HARMONIC_SNR * noise) & (numbers != 0) & (np.abs(numbers) < points // 4)
    found = np.flatnonzero(wanted & ((numbers > 0) | np.iscomplexobj(x)))
    found = found[np.argsort(-power[found])[:_MOST_HARMONICS]]
    found = found[np.argsort(numbers[found])]
    # Rounding the phase to a point averages over its width, which weakens each harmonic.
    amplitudes = lines[found, 0] / np.sinc(numbers[found] / points)
    return numbers[found], amplitudes * (1 + np.isrealobj(x))
