"""The short-time spectra in which signals are sought."""

from typing import NamedTuple

import numpy as np

from gsstream.jit import kernel
from gsstream.measure.periodogram import SEGMENT, hann, transform

CELL = 4  # frames. A cell's spectrum is that of its quieter half, which bursts seldom reach.
_WINDOW = hann(SEGMENT)
_DB_A_BIT = 10 * np.log10(2) / 2**52  # A float's bits rise almost as its logarithm does.
# What that logarithm of a mean of two Gaussian periodograms lacks of their true level, in dB.
_CELL_BIAS = 1.5 - 1023 * 2**52 * _DB_A_BIT


class Spectrogram(NamedTuple):
    """Frames of `SEGMENT` samples that do not overlap. Bins are in the transform's order.

    A frame that misses a sample has NaN for its level, and so has a cell with few whole frames.
    """

    transforms: np.ndarray
    levels_db: np.ndarray  # of each frame: the mean over the bins, which a narrow band barely moves
    cells_db: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray) -> "Spectrogram":
        """`x` is contiguous, in double precision, and holds whole cells."""
        is_complex = x.dtype.kind == "c"
        frames = np.empty((len(x) // SEGMENT, SEGMENT), np.complex64 if is_complex else np.float32)
        _apply_window(x.view(float), np.repeat(_WINDOW, 1 + is_complex), frames.view(np.float32))
        transforms = transform(frames)
        return cls(transforms, *_summarise(transforms.view(np.float32)))

    def powers(self) -> np.ndarray:
        return np.square(self.transforms.real, dtype=float) + np.square(
            self.transforms.imag, dtype=float
        )


@kernel()
def _apply_window(values: np.ndarray, window: np.ndarray, frames: np.ndarray) -> None:
    for row in range(len(frames)):
        source, target = values[row * len(window) :], frames[row]
        for i in range(len(window)):
            target[i] = source[i] * window[i]


@kernel()
def _summarise(transforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    bins = transforms.shape[1] // 2
    levels, cells = np.empty(len(transforms)), np.full((len(transforms) // CELL, bins), np.nan)
    powers = np.empty((CELL + 1, bins))
    bits = powers.view(np.int64)
    for cell in range(len(cells)):
        first = second = -1
        own = levels[cell * CELL :]
        for row in range(CELL):
            values, total = transforms[cell * CELL + row], 0
            for k in range(bins):
                i, q = (
                    np.float64(values[np.uint64(2 * k)]),
                    np.float64(values[np.uint64(2 * k + 1)]),
                )
                powers[row, k] = i * i + q * q + 1e-200
            for k in range(bins):
                total += bits[row, k] >> 12
            own[row] = total / bins * (2**12 * _DB_A_BIT) + _CELL_BIAS
            if not powers[row, 1] < np.inf:
                own[row] = np.nan
            elif first < 0 or own[row] < own[first]:
                first, second = row, first
            elif second < 0 or own[row] < own[second]:
                second = row
        if second >= 0:
            for k in range(bins):
                powers[CELL, k] = (powers[first, k] + powers[second, k]) / 2
            for k in range(bins):
                cells[cell, k] = np.int32(bits[CELL, k] >> 32) * (2**32 * _DB_A_BIT) + _CELL_BIAS
    return levels, cells
