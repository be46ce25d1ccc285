"""How the channels of a recording go together. Bands are in cycles a sample, on both sides of 0."""

from typing import NamedTuple

import numpy as np

from gsstream.measure.periodogram import frame_length, hann

BLOCK_SECONDS = 0.005  # about the length of a burst, and of a short packet
_FEWEST_IN_A_BLOCK = 8
_QUIET_SHARE = 0.7  # of the blocks; they stand for the background
_CROSSOVERS = 2.0 ** np.arange(-7, -1.5, 0.5)
# Bands that differ less than this in their correlations need no parts of their own.
_DIFFERENT = 0.12


class Correlations(NamedTuple):
    """Matrices of correlation coefficients: of the waveforms, at all times and when it is quiet."""

    waveform: np.ndarray
    background: np.ndarray
    log_power: np.ndarray  # in blocks of `BLOCK_SECONDS`


def correlations(x: np.ndarray, band: tuple[float, float], rate: float) -> Correlations:
    """Of samples with the shape (samples, channels), within a band. Rows with NaN are left out."""
    from scipy import fft

    x = x[np.isfinite(x).all(axis=1)].T
    if band != (0, 0.5):
        size, is_real = fft.next_fast_len(x.shape[1], real=True), np.isrealobj(x)
        frequencies = np.abs(fft.rfftfreq(size) if is_real else fft.fftfreq(size))
        inside = (frequencies >= band[0]) & (frequencies <= band[1])
        forward, back = (fft.rfft, fft.irfft) if is_real else (fft.fft, fft.ifft)
        x = back(forward(x, size) * inside, size)[:, : x.shape[1]]
    length = min(max(int(BLOCK_SECONDS * rate), _FEWEST_IN_A_BLOCK), x.shape[1] // 32)
    blocks = x[:, : x.shape[1] // length * length].reshape(len(x), -1, length)
    log_power = np.log(np.mean(np.abs(blocks) ** 2, axis=2, dtype=float) + 1e-60)
    level = log_power.mean(axis=0)
    quiet = blocks[:, level <= np.quantile(level, _QUIET_SHARE)].reshape(len(x), -1)
    return Correlations(
        _normalised(_products(x)), _normalised(_products(quiet)), np.corrcoef(log_power)
    )


def crossover(x: np.ndarray) -> float | None:
    """The frequency above which the waveforms' correlations stay the same, or None if all do."""
    from scipy import fft

    x = x[np.isfinite(x).all(axis=1)].T
    spectra, frequencies = fft.fft(x), np.abs(fft.fftfreq(x.shape[1]))
    band = np.searchsorted(_CROSSOVERS, frequencies)
    products = [_products(spectra[:, band == n]) for n in range(len(_CROSSOVERS) + 1)]
    # What a receiver hears that listens only above each frequency, from the top down
    heard = [_normalised(total) for total in np.cumsum(products[::-1], axis=0)[1:]]
    for edge, matrix in zip(_CROSSOVERS[::-1], heard, strict=True):
        if np.abs(matrix - heard[0]).max() > _DIFFERENT:
            return float(edge)
    return None


def transfer(x: np.ndarray, y: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """The complex ratio of the tones at these frequencies in `y` to those in `x`."""
    length = frame_length(x, 8192)
    taps = hann(length)[:, None] * np.exp(-2j * np.pi * np.outer(range(length), frequencies))
    first, second = (
        np.nan_to_num(z[: len(z) // length * length]).reshape(-1, length) @ taps for z in (x, y)
    )
    # Medians over the frames, since a burst fills every bin of its own.
    ratios = second * first.conj() / (np.abs(first) ** 2 + 1e-60)
    return np.median(ratios.real, axis=0) + 1j * np.median(ratios.imag, axis=0)


def _products(rows: np.ndarray) -> np.ndarray:
    return (rows @ rows.conj().T).real.astype(float)


def _normalised(products: np.ndarray) -> np.ndarray:
    return products / np.sqrt(np.outer(products.diagonal(), products.diagonal()) + 1e-120)
