"""Steady tones, and a waveform that repeats with the mains. Samples have NaN at gaps."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gsstream.measure.cycles import fold, follow_phase
from gsstream.measure.samples import segments

_LONGEST_SEGMENT = 8192  # samples; in a longer one, a tone that wanders a little no longer counts
_FEWEST_SEGMENTS = 24  # for quartiles over the segments to mean anything
_FLOOR_BINS = 65  # many lobes wide, so that the median over them passes under a line
_HEIGHT = 5.0  # times the floor: such a tone adds 2 dB in a band of a 1,024th of the rate
# The lower over the upper quartile of a bin's power is 0.21 for noise, and 0.45 for the least tone.
_STEADINESS = 0.4
_RANGE = 1e-6  # Lines 60 dB below the top of the spectrum lie in a stop band.
_LOBE_BINS = 3  # The main lobe of a Hann window holds 99.9 % of a tone within this many each way.
_MOST_TONES = 32

_MOST_HARMONICS = 96  # They fill 2 kB of a model file.
_FOLDED_PERIODS = 4  # A fold this long shows the noise between the harmonics too.
_STRETCH_PERIODS = 5  # A tenth of a second, over which the mains is steady to microseconds.
_HARMONIC_SNR = 12  # Chance reaches this once in 100,000 harmonics.
_COHERENT_SHARE = 0.1  # of the power; a weaker waveform can pass for noise with the same cycle


class Tones(NamedTuple):
    """Frequencies in cycles a sample, and amplitudes: complex ones where the phase is known."""

    frequencies: np.ndarray
    amplitudes: np.ndarray


def frame_spectra(x: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Rising frequencies, and each frame's power: 1 for white noise of variance 1 a rail."""
    from scipy import fft

    taper = np.sin(np.pi * np.arange(length) / length, dtype=np.float32) ** 2
    frames = segments(x, length) * (taper / np.linalg.norm(taper))
    if np.isrealobj(x):
        return fft.rfftfreq(length), np.abs(fft.rfft(frames)) ** 2
    return fft.fftshift(fft.fftfreq(length)), np.abs(fft.fftshift(fft.fft(frames), 1)) ** 2 / 2


def frame_length(x: np.ndarray, longest: int, fewest: int = _FEWEST_SEGMENTS) -> int:
    """The longest power of two, up to `longest`, of which `x` has enough frames between gaps."""
    while longest > 8 and len(segments(x, longest)) < fewest:
        longest //= 2
    return longest


def find_tones(x: np.ndarray) -> Tones:
    """The lines of the spectrum whose power is steady, unlike that of narrow-band noise."""
    from scipy import ndimage

    length = frame_length(x, _LONGEST_SEGMENT)
    frequencies, power = frame_spectra(x, length)
    low, typical, high = np.quantile(power, [0.25, 0.5, 0.75], axis=0)
    floor = ndimage.median_filter(typical, _FLOOR_BINS, mode="mirror")
    is_line = (typical == ndimage.maximum_filter1d(typical, 2 * _LOBE_BINS - 1)) & (
        (typical > _HEIGHT * floor + _RANGE * typical.max()) & (low > _STEADINESS * high)
    )
    is_line &= np.iscomplexobj(x) | (frequencies > _LOBE_BINS / length)  # That would be drift.
    peaks = np.flatnonzero(is_line)
    peaks = np.sort(peaks[np.argsort(-(typical / np.maximum(floor, 1e-38))[peaks])[:_MOST_TONES]])
    lobes = np.clip(peaks[:, None] + np.arange(1 - _LOBE_BINS, _LOBE_BINS), 0, len(typical) - 1)
    excess = np.maximum(typical - floor, 0)[lobes].astype(float)
    centres = (excess * frequencies[lobes]).sum(axis=1) / excess.sum(axis=1)
    sides = 4 if np.isrealobj(x) else 2
    return Tones(centres, np.sqrt(sides * excess.sum(axis=1) / length))


def near_tones(frequencies: np.ndarray, tones: ArrayLike) -> np.ndarray:
    """A mask of the bins of a Hann spectrum into which tones of these frequencies leak."""
    reach = _LOBE_BINS * (frequencies[1] - frequencies[0])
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
    phase = follow_phase(known.real, phase, points, int((phase[-1] - phase[0]) / _STRETCH_PERIODS))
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
