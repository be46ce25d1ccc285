"""The receiver error by sorting, with SciPy's short-time transform and none of our code."""

import numpy as np
from scipy import signal

LOSSES = np.array([0.5, 0.1, 0.01, 0.001])


def band_powers(x, window):
    """A row for each band that is scored, and a column for each symbol."""
    if window == 1:
        return np.abs(x)[None] ** 2
    is_real = np.isrealobj(x)
    options = {"detrend": False, "return_onesided": is_real, "noverlap": window // 2}
    powers = signal.spectrogram(x, window="hann", nperseg=window, **options)[2]
    powers = powers[1:-1] if is_real else powers
    return powers[:: max(len(powers) // 15, 1)]


def packet_levels(powers, size, reduce, losses):
    packets = reduce(powers[:, : powers.shape[1] // size * size].reshape(len(powers), -1, size), 2)
    return 10 * np.log10(np.quantile(packets, 1 - losses, axis=1).astype(float))


def sorted_error(recording, synthetic, windows=(1, 8, 32, 128), packets=(1, 16, 256)):
    """The mean error in dB, and its 95th percentile."""
    dtype = np.complex64 if np.iscomplexobj(recording) else np.float32
    pair = [(x - x.mean()).astype(dtype) for x in (recording, synthetic)]
    errors = []
    for window in windows:
        real, made = (band_powers(x, window) for x in pair)
        typical = np.median(real, axis=1)
        heard = typical > typical.max() * 10**-3.5
        for size in packets:
            losses = LOSSES[LOSSES * (real.shape[1] // size) >= 10]
            for reduce in [np.max, np.mean][: 1 + (size > 1)] if len(losses) else []:
                a, b = (packet_levels(p[heard], size, reduce, losses) for p in (real, made))
                errors.extend(np.abs(a - b))
    weights = np.concatenate([np.full(len(row), 1 / len(row)) for row in errors])
    errors = np.concatenate(errors)
    worst = np.quantile(errors, 0.95, weights=weights, method="inverted_cdf")
    return np.average(errors, weights=weights), worst


def amplitude_errors(recording, synthetic, quantiles):
    real, made = (
        np.quantile(np.abs(x - np.median(x.real)), quantiles) for x in (recording, synthetic)
    )
    return 20 * np.log10(made / real)
