"""Average spectra: of an array, and of the background and the bursts of a stream."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from gsstream.jit import kernel
from gsstream.measure.periodogram import SEGMENT, hann, periodograms, transform
from gsstream.measure.samples import segments
from gsstream.quantities import as_count
from gsstream.validation import unknown_name

Average = Literal["median", "mean"]

_COLOUR_SEGMENT = 32  # samples; short enough to fit between bursts
_FEWEST_COLOUR_FRAMES = 64  # Fewer leave each bin of the quieter half over 0.7 dB unsure.
_COLOUR_CHANCE = 10  # standard errors: the highest and the lowest bin may each be five out

_HOP = SEGMENT // 2  # With this overlap no impulse falls wholly on the edge of a window.
_WINDOW = hann(SEGMENT)
# A frame's weight in the background falls as this power of its peak over the threshold. Where no
# frame is free of bursts, the quietest ones thus stand in.
_WEIGHT_EXPONENT = 3
# Once the background rests on this many quiet frames, only one in so many is transformed, which
# still holds it to 0.2 dB. That stride is odd, so that it locks to few cycles.
_ENOUGH_FRAMES, _STRIDE = 2048, 5

_QUIET, _LOUD = range(2)


def power_density(
    x: np.ndarray, segment: int = SEGMENT, average: Average = "median"
) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies in cycles a sample, and the power density in dB by Welch's method.

    Heavy-tailed noise may have no mean power, so the default is the median over the frames, scaled
    to agree with the mean on Gaussian noise. For real samples the density is one-sided, without
    the bins at 0 and 0.5. Both arrays are empty if no frame holds any power.
    """
    if average not in ("median", "mean"):
        raise unknown_name("average", average, ("median", "mean"))
    segment = as_count("segment", segment, 4)
    whole = segments(x, segment).ravel()
    if not whole.any():
        return np.empty(0), np.empty(0)
    peak = np.abs(whole).max()  # Scaled by this, no square overflows.
    frequencies, rows = periodograms(whole / peak, segment)
    if average == "median":
        # The expected median of n exponential values is 1 − 1/2 + … + 1/n, for odd n.
        terms = np.arange(1, ((len(rows) - 1) | 1) + 1)
        density = np.median(rows, axis=0) / np.sum((-1.0) ** (terms + 1) / terms)
    else:
        density = rows.mean(axis=0)
    bins = slice(1, (segment + 1) // 2) if np.isrealobj(x) else slice(None)
    decibels = 10 * np.log10(np.where(density > 0, density, np.nan)) + 20 * np.log10(peak)
    return frequencies[bins], decibels[bins]


def background_colour_db(x: np.ndarray) -> float:
    """By how much the spectrum of the quieter half of the noise varies; 0 if chance explains it."""
    rows = segments(x, _COLOUR_SEGMENT)
    if len(rows) < _FEWEST_COLOUR_FRAMES:
        return 0.0
    peaks = np.abs(rows).max(axis=1)
    quiet = rows[peaks <= np.median(peaks)]
    spectrum = periodograms(quiet.ravel(), _COLOUR_SEGMENT)[1].mean(axis=0, dtype=float) + 1e-300
    log_range = math.log(spectrum.max() / spectrum.min())
    return 10 * log_range / math.log(10) if log_range > _COLOUR_CHANCE / len(quiet) ** 0.5 else 0.0


@dataclass
class Spectra:
    """Sums of periodograms: weighted towards the quiet frames, and of those with a burst."""

    sums: np.ndarray
    waiting: np.ndarray  # the samples that the next frame starts with
    frames: float = 0.0
    loud_frames: float = 0.0

    @classmethod
    def empty(cls, is_complex: bool) -> "Spectra":
        """Before any sample. A real stream's spectra end at half its rate."""
        bins = SEGMENT if is_complex else SEGMENT // 2 + 1
        return cls(np.zeros((2, bins)), np.empty(0, complex if is_complex else float))

    def update(
        self,
        samples: np.ndarray,
        background: float,
        threshold: float,
        also: "tuple[Spectra, float, float] | None" = None,
    ) -> None:
        """Take the next samples. `background` and the bursts' `threshold` are powers.

        `also` is other sums, with their own two levels, which take the same transforms.
        """
        joined = np.concatenate((self.waiting, samples))
        count = max(len(joined) // _HOP - 1, 0)
        self.waiting = joined[count * _HOP :]
        if not count:
            return
        takers = [(self, background, threshold), *([also] if also else [])]
        strides = [spectra._stride for spectra, _, _ in takers]
        is_complex = joined.dtype.kind == "c"
        frames = np.empty((count, SEGMENT), np.complex64 if is_complex else np.float32)
        lowest = min(level for _, _, level in takers)
        peaks, numbers, whole = _cut_frames(joined, _WINDOW, lowest, min(strides), frames)
        transforms = transform(frames[: len(peaks)]) if len(peaks) else None
        for (spectra, quiet, loud), stride in zip(takers, strides, strict=True):
            spectra.frames += whole
            if transforms is not None:
                spectra.loud_frames += _add_frames(
                    transforms, peaks, numbers, quiet, loud, stride, spectra.sums
                )

    @property
    def _stride(self) -> int:
        return _STRIDE if self.frames - self.loud_frames > _ENOUGH_FRAMES else 1

    def gap(self) -> None:
        self.waiting = self.waiting[:0]

    def forget(self, factor: float) -> None:
        self.sums *= factor
        self.frames *= factor
        self.loud_frames *= factor

    def densities(self, background: float) -> tuple[np.ndarray, np.ndarray]:
        """Rising frequencies in cycles a sample, and two rows of power for each cycle a sample.

        The first row is the background's, and sums to the power `background`. The second is what
        bursts add to it, on average over all time. Real samples have one-sided densities.
        """
        quiet, loud = self.sums
        is_complex = len(quiet) == SEGMENT
        total = quiet.sum() if is_complex else 2 * quiet.sum() - quiet[0] - quiet[-1]
        floor = quiet * (background * SEGMENT / total if total else 0)
        rows = np.array([floor, (loud - self.loud_frames * floor) / (self.frames or 1)])
        if is_complex:
            return np.fft.fftshift(np.fft.fftfreq(SEGMENT)), np.fft.fftshift(rows, axes=1)
        return np.fft.rfftfreq(SEGMENT), 2 * rows


@kernel()
def _cut_frames(
    samples: np.ndarray,
    window: np.ndarray,
    threshold: float,
    stride: int,
    frames: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, int]:
    """Fill `frames` with all loud ones and each `stride`-th quiet one.

    Returns the highest power in each, its place among the frames that miss no sample, and the
    number of those.
    """
    peaks, powers = np.empty(len(frames)), np.empty(len(window))
    numbers = np.empty(len(frames), np.int64)
    # Without its sign a float's bits rise with it, and those of NaN are the highest.
    bits, peak_bits = powers.view(np.int64), peaks.view(np.int64)
    whole = taken = 0
    for row in range(len(frames)):
        source, target = samples[row * _HOP :], frames[taken]
        for i in range(len(window)):
            value = source[i]
            target[i] = value * window[i]
            powers[i] = value.real * value.real + value.imag * value.imag
        peak = 0
        for i in range(len(window)):
            peak = max(peak, bits[i] & (2**63 - 1))
        peak_bits[taken], numbers[taken] = peak, whole
        if not np.isnan(peaks[taken]):
            taken += peaks[taken] > threshold or whole % stride == 0
            whole += 1
    return peaks[:taken], numbers[:taken], whole


@kernel()
def _add_frames(
    transforms: np.ndarray,
    peaks: np.ndarray,
    numbers: np.ndarray,
    background: float,
    threshold: float,
    stride: int,
    sums: np.ndarray,
) -> int:
    loud = 0
    quiet_sum, loud_sum = sums[_QUIET], sums[_LOUD]
    for row in range(len(peaks)):
        peak, values = peaks[row], transforms[row]
        is_loud = peak > threshold
        if not is_loud and numbers[row] % stride:
            continue
        loud += is_loud
        # Only the shape is kept, so that a louder past fades no slower than a quieter one.
        weight = 1 / background if background else 0.0
        weight *= (threshold / peak) ** _WEIGHT_EXPONENT if is_loud else stride
        for i in range(len(values)):
            power = np.float64(values[i].real) ** 2 + np.float64(values[i].imag) ** 2
            quiet_sum[i] += weight * power
            loud_sum[i] += is_loud * power
    return loud
