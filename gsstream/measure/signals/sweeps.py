"""Strong signals that hop or sweep, and so never rest in one band for a whole cell."""

import numpy as np

from gsstream.measure.bursts import burst_edges
from gsstream.measure.periodogram import LOBE_BINS, SEGMENT
from gsstream.measure.signals.reference import passband_db
from gsstream.measure.signals.spectrogram import Spectrogram
from gsstream.measure.signals.transmissions import Transmission, has_fallen, is_steady

_STRONG = 8.0  # times the noise's power, in a frame
_NARROW = 25.0  # A frame's mean excess over its floor. The ripple of a burst gives a few.
# The search is skipped unless a bin stands this far above the rest of its cell, as in noise few do.
_LEAST_PEAK_DB = 18.0
_STOP_BAND_DB = 18.0  # under the passband. Deeper bins hold more leakage than signal.
_BESIDE = 2  # frames. A peak this near a transmission, or in its band, is a part of it.
# Other peaks must fill so many frames with a power that varies by less than this, or twice as many.
_FEWEST_FRAMES, _RANGE_DB = 4, 3.0


def with_sweeps(
    spectrogram: Spectrogram,
    reference_db: np.ndarray,
    excluded: np.ndarray,
    found: list[Transmission],
) -> list[Transmission]:
    """`found`, and the runs of frames with a strong, narrow peak that it leaves.

    A hop clicks in all bins, so these disturb all, as do the transmissions that they touch.
    """
    cells_db = spectrogram.cells_db - reference_db
    if excluded.any():
        cells_db[:, excluded] = 0
    if not (cells_db.max(axis=1) > np.maximum(cells_db.mean(axis=1), 0) + _LEAST_PEAK_DB).any():
        return found
    bins, reference = len(reference_db), 10 ** (reference_db / 10)
    is_ignored = excluded | (reference_db < passband_db(reference_db) - _STOP_BAND_DB)
    # Swells of hum and of red noise are narrow too.
    is_ignored[: LOBE_BINS + 1] = is_ignored[-LOBE_BINS:] = True
    if is_ignored.all():
        return found
    excess = np.where(is_ignored, 0, spectrogram.powers() / reference)
    floors = np.maximum(np.quantile(excess[:, ~is_ignored], 0.25, axis=1) / np.log(4 / 3), 1)
    is_beside, in_use = np.zeros(len(excess), bool), np.zeros(bins, bool)
    for start, stop, low, high, mask, guard, _ in found:
        in_use[np.arange(low, high) % bins] |= guard > 0
        excess[max(start - 1, 0) : stop + 1, mask] = 0
        is_beside[max(start - _BESIDE, 0) : stop + _BESIDE] |= guard > 0
    strength = excess @ reference / reference.sum()
    is_peak = (strength > _STRONG) & (excess.mean(axis=1) > _NARROW * floors)
    sweeps, everything, is_swept = [], np.ones(bins, bool), np.zeros(len(excess), bool)
    for start, last in zip(
        *(edges[1:].tolist() for edges in burst_edges(is_peak, 0, 1)), strict=True
    ):
        frames = slice(start, last + 1)
        peaks = (excess[frames].argmax(axis=1) + SEGMENT // 2) % SEGMENT - SEGMENT // 2
        low, high = int(peaks.min()) - 1, int(peaks.max()) + 2
        if not (is_beside[frames].any() or in_use[peaks].all()):
            levels_db, band = 10 * np.log10(strength[frames][1:-1]), np.arange(low, high) % bins
            is_level = len(peaks) >= _FEWEST_FRAMES and np.ptp(levels_db) < _RANGE_DB
            whitened = spectrogram.transforms[frames][:, band] / np.sqrt(reference[band].mean())
            if not ((is_level or len(peaks) >= 2 * _FEWEST_FRAMES) and is_steady(whitened)):
                continue
            if has_fallen(cells_db, np.arange(start, last + 1)):
                continue
        sweeps.append(Transmission(start, last + 1, low, high, everything, _BESIDE))
        is_swept[max(start - _BESIDE, 0) : last + 1 + _BESIDE] = True
    hopping = [t.guard and is_swept[t.start : t.stop].any() for t in found]
    return sweeps + [
        t._replace(mask=everything, guard=_BESIDE) if hops else t
        for t, hops in zip(found, hopping, strict=True)
    ]
