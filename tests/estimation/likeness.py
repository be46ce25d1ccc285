"""How far a replay lies from a recording, counted with NumPy alone."""

from typing import NamedTuple

import numpy as np

LEVELS = [0.5, 0.75, 0.9, 0.95, 0.99, 0.995, 0.999, 0.9995, 0.9999]


class Likeness(NamedTuple):
    """The replay's value over the recording's."""

    worst_db: float
    burst_rate: float
    length: float


def magnitudes(x):
    return np.abs(x - np.median(x.real) - (1j * np.median(x.imag) if np.iscomplexobj(x) else 0))


def rate_and_length(sizes, threshold):
    above = sizes > threshold
    starts = np.count_nonzero(above[1:] & ~above[:-1])
    return np.array([starts / len(sizes), above.sum() / starts if starts else np.nan])


def likeness(recording, replay, levels=LEVELS):
    ours, theirs = magnitudes(replay), magnitudes(recording)
    errors = 20 * np.log10(np.quantile(ours, levels) / np.quantile(theirs, levels))
    threshold = 6 * np.median(theirs) / (1.1774 if np.iscomplexobj(recording) else 0.6745)
    with np.errstate(all="ignore"):
        ratios = rate_and_length(ours, threshold) / rate_and_length(theirs, threshold)
    return Likeness(errors[np.argmax(np.abs(errors))], *ratios)
