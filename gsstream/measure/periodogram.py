"""The Hann periodogram, from which every spectrum is made.

A compiled loop may cut its own frames, and then takes `hann` and `transform` from here.
"""

import numpy as np

from gsstream.measure.samples import segments

SEGMENT = 256  # samples; short, so that most frames hold no impulse
LOBE_BINS = 3  # The window's main lobe holds 99.9 % of a tone within this many bins each way.
_FEWEST_FRAMES = 24  # for quartiles over the frames to mean anything


def hann(length: int) -> np.ndarray:
    """The periodic window, of unit energy, so that a squared transform is a power density."""
    window = np.hanning(length + 1)[:-1]
    return window / np.linalg.norm(window)


def transform(frames: np.ndarray, size: int | None = None) -> np.ndarray:
    """The DFT of each windowed row, padded to `size`. That of real rows ends at half the rate."""
    from scipy import fft

    return (fft.fft if np.iscomplexobj(frames) else fft.rfft)(frames, size)


def periodograms(
    x: np.ndarray, length: int, size: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Rising frequencies in cycles a sample, and a row of power density for each frame.

    Frames have `length` samples, padded to `size`, and neither overlap nor span a gap (NaN).
    The density is for each cycle a sample, and one-sided if `x` is real.

    >>> frequencies, density = periodograms(np.exp(0.5j * np.pi * np.arange(64)), 16)
    >>> density.shape, float(frequencies[density[0].argmax()]), round(float(density.mean()), 9)
    ((4, 16), 0.25, 1.0)
    """
    frames = segments(x, length) * hann(length).astype(x.real.dtype)
    density = np.abs(transform(frames, size)) ** 2
    if np.isrealobj(x):
        return np.fft.rfftfreq(size or length), 2 * density
    return np.fft.fftshift(np.fft.fftfreq(size or length)), np.fft.fftshift(density, axes=1)


def frame_length(x: np.ndarray, longest: int) -> int:
    """The longest power of two, up to `longest`, of which `x` has enough frames between gaps."""
    while longest > 8 and len(segments(x, longest)) < _FEWEST_FRAMES:
        longest //= 2
    return longest
