"""The spectra of the background and of the bursts, from frames sorted by their peak."""

from dataclasses import dataclass

import numpy as np

from gsstream.jit import kernel
from gsstream.measure.spectrum import SEGMENT

_HOP = SEGMENT // 2  # With this overlap no impulse falls wholly on the edge of a window.
_HANN = np.hanning(SEGMENT + 1)[:-1]
# Of unit energy, so that a squared transform is a density for each cycle a sample.
_WINDOW = _HANN / np.sqrt(np.sum(_HANN**2))
# A frame's weight in the background falls as this power of its peak over the threshold. Where no
# frame is free of bursts, the quietest ones thus stand in.
_WEIGHT_EXPONENT = 3
# Once the background rests on this many quiet frames, only one in so many is transformed, which
# still holds it to 0.2 dB. That stride is odd, so that it locks to few cycles.
_ENOUGH_FRAMES, _STRIDE = 2048, 5

_QUIET, _LOUD = range(2)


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
        self, samples: np.ndarray, offset: complex, background: float, threshold: float
    ) -> None:
        """Take the next samples. `background` and the bursts' `threshold` are powers."""
        from scipy import fft

        joined = np.concatenate((self.waiting, samples))
        count = max(len(joined) // _HOP - 1, 0)
        self.waiting = joined[count * _HOP :]
        if not count:
            return
        is_complex = joined.dtype.kind == "c"
        frames = np.empty((count, SEGMENT), np.complex64 if is_complex else np.float32)
        stride = _STRIDE if self.frames - self.loud_frames > _ENOUGH_FRAMES else 1
        peaks, whole = _cut_frames(joined, offset, _WINDOW, threshold, stride, frames)
        self.frames += whole
        if len(peaks):
            transforms = (fft.fft if is_complex else fft.rfft)(frames[: len(peaks)])
            self.loud_frames += _add_frames(
                transforms, peaks, background, threshold, stride, self.sums
            )

    def gap(self) -> None:
        """Start the next frame afresh."""
        self.waiting = self.waiting[:0]

    def forget(self, factor: float) -> None:
        """Multiply the weight of all that has been counted by `factor`."""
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
    offset: complex,
    window: np.ndarray,
    threshold: float,
    stride: int,
    frames: np.ndarray,
) -> tuple[np.ndarray, int]:
    """Fill `frames` with all loud ones and each `stride`-th quiet one.

    Returns the highest power in each, and the number of frames that miss no sample.
    """
    peaks, powers = np.empty(len(frames)), np.empty(len(window))
    # Without its sign a float's bits rise with it, and those of NaN are the highest.
    bits, peak_bits = powers.view(np.int64), peaks.view(np.int64)
    whole = taken = 0
    for row in range(len(frames)):
        source, target = samples[row * _HOP :], frames[taken]
        for i in range(len(window)):
            value = source[i] - offset
            target[i] = value * window[i]
            powers[i] = value.real * value.real + value.imag * value.imag
        peak = 0
        for i in range(len(window)):
            peak = max(peak, bits[i] & (2**63 - 1))
        peak_bits[taken] = peak
        if not np.isnan(peaks[taken]):
            taken += peaks[taken] > threshold or whole % stride == 0
            whole += 1
    return peaks[:taken], whole


@kernel()
def _add_frames(
    transforms: np.ndarray,
    peaks: np.ndarray,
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
        loud += is_loud
        # Only the shape is kept, so that a louder past fades no slower than a quieter one.
        weight = 1 / background if background else 0.0
        weight *= (threshold / peak) ** _WEIGHT_EXPONENT if is_loud else stride
        for i in range(len(values)):
            power = np.float64(values[i].real) ** 2 + np.float64(values[i].imag) ** 2
            quiet_sum[i] += weight * power
            loud_sum[i] += is_loud * power
    return loud
