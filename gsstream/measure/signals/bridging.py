"""Replaces the bands that signals occupy with noise like that of their neighbours."""

from collections.abc import Iterator
from functools import cache, lru_cache

import numpy as np

from gsstream.measure.periodogram import SEGMENT, hann, transform
from gsstream.measure.signals.bumps import bands_of
from gsstream.measure.signals.reference import passband_db

_OVERLAP = 4  # The squares of Hann windows then sum to a constant.
_HOP = SEGMENT // _OVERLAP
_WINDOW = hann(SEGMENT).astype(np.float32)
# A frame holds a burst if its whitened envelope peaks at this many times the usual mean. Gaussian
# noise under the window does so in one frame of 5,000.
_PEAK = 34.0
_SCRAMBLED_GAIN = np.sqrt(_OVERLAP)  # Frames with random phases add in power, not in amplitude.
_SOURCE_DEPTH_DB = 25.0  # A deeper stop band holds more leakage than noise, so it is not copied.
_PHASE_ROWS = 509  # a prime, so that the table's repeats meet no period of the stream


def bridge(x: np.ndarray, masks: np.ndarray, reference_db: np.ndarray, frame: int) -> np.ndarray:
    """`x` with the bins of `masks`, which has a row for each of its frames, filled afresh.

    Each band is a copy of free bins beside it, brought to the level of `reference_db`. Around a
    burst the copy keeps its phases, turned so that it adds to the burst's peak. Elsewhere they are
    scrambled, since an exact copy would beat with its source. `frame` numbers the first frame.
    """
    from scipy import fft

    is_complex = np.iscomplexobj(x)
    scale = 10 ** (reference_db.max() / 20)
    padded = np.pad(np.nan_to_num(x / scale), SEGMENT // 2).astype("F" if is_complex else "f")
    frames = np.lib.stride_tricks.sliding_window_view(padded, SEGMENT)[:-1:_HOP]
    amplitudes = (10 ** (reference_db / 20) / scale + 1e-12).astype(np.float32)
    change = np.zeros((len(frames) + _OVERLAP, _HOP), padded.dtype)
    for mask, rows in _patterns(masks):
        is_free = sources_of(reference_db) & ~mask
        whitened = transform(frames[rows] * _WINDOW) / amplitudes
        envelopes = np.abs(fft.ifft(whitened * is_free, SEGMENT)) ** 2
        peaks, means = envelopes.argmax(axis=1), envelopes.mean(axis=1)
        has_burst = envelopes.max(axis=1) > _PEAK * np.minimum(means, np.median(means))
        targets, sources = _sources(mask.tobytes(), is_free.tobytes())
        turns = _phases()[np.ix_((frame * _OVERLAP + rows) % _PHASE_ROWS, targets)]
        cycles = np.outer(peaks[has_burst], sources - targets) / SEGMENT
        turns[has_burst] = np.exp(2j * np.pi * cycles)
        spectra = np.zeros_like(whitened)
        spectra[:, targets] = whitened[:, sources] * turns - whitened[:, targets]
        pieces = (fft.ifft if is_complex else fft.irfft)(spectra * amplitudes) * (_WINDOW * _HOP)
        for part in range(_OVERLAP):
            change[rows + part] += pieces[:, part * _HOP : (part + 1) * _HOP]
    return x + change.ravel()[SEGMENT // 2 :][: len(x)].astype(x.dtype) * scale


def sources_of(reference_db: np.ndarray) -> np.ndarray:
    """A mask of the bins that may be copied."""
    usable = reference_db > passband_db(reference_db) - _SOURCE_DEPTH_DB
    if len(usable) < SEGMENT:
        usable[[0, -1]] = False  # These two are real numbers.
    return usable


def smearing(transforms: np.ndarray, reference_db: np.ndarray) -> float:
    """The power of bursts over that between them, in a typical one of these frames.

    Bridging a share of the bins spreads that share of the bursts' power into their pauses.
    """
    from scipy import fft

    middle = slice(SEGMENT // 4, 3 * SEGMENT // 4)
    waveforms = fft.ifft(transforms * sources_of(reference_db) / 10 ** (reference_db / 20), SEGMENT)
    envelopes = np.abs(waveforms[:, middle] / _WINDOW[middle]) ** 2
    between = np.quantile(envelopes[:, ::4], 0.25) / np.log(4 / 3) + 1e-30
    return float(np.median(envelopes.mean(axis=1)) / between) - 1


def _patterns(masks: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each distinct mask, and the overlapping frames that it applies to."""
    rows: dict[bytes, list[int]] = {}
    for row in np.flatnonzero(masks.any(axis=1)).tolist():
        rows.setdefault(masks[row].tobytes(), []).append(row)
    for own in rows.values():
        yield masks[own[0]], np.add.outer(np.multiply(own, _OVERLAP), range(_OVERLAP)).ravel()


@lru_cache(64)
def _sources(masked: bytes, is_free: bytes) -> tuple[np.ndarray, np.ndarray]:
    """The masked bins, and a free one for each. Runs stay runs, which keeps bursts short."""
    mask, free, bins = np.frombuffer(masked, bool), np.frombuffer(is_free, bool), len(masked)
    sources = np.arange(bins)
    pieces = [half for band in bands_of(mask) for half in np.array_split(np.arange(*band), 2)]
    while pieces:
        if not len(piece := pieces.pop()):
            continue
        shifts = np.arange(1, bins).repeat(2) * np.resize([-1, 1], 2 * bins - 2)
        trials = piece + shifts[:, None]
        is_inside = bins == SEGMENT or ((trials >= 0) & (trials < bins))
        fits = np.flatnonzero((free[trials % bins] & is_inside).all(axis=1))
        if len(fits):
            sources[piece % bins] = trials[fits[0]] % bins
        elif len(piece) > 1:
            pieces += np.array_split(piece, 2)
    return np.flatnonzero(mask), sources[mask]


@cache
def _phases() -> np.ndarray:
    cycles = np.random.default_rng(0).random((_PHASE_ROWS, SEGMENT))
    return (_SCRAMBLED_GAIN * np.exp(2j * np.pi * cycles)).astype(np.complex64)
