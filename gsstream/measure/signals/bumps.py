"""Bands in which a spectrum stands above another, with sharp edges as a signal's has."""

import numpy as np

from gsstream.jit import kernel
from gsstream.measure.bursts import burst_edges
from gsstream.measure.periodogram import SEGMENT

# Cells that are averaged, and the least height in dB of a bump that lasts so long. A short one
# must be higher, since the spectrum of a train of bursts has humps too.
SCALES = ((1, 8.0), (3, 5.5), (8, 4.0))
# A bump must also exceed the first number by the second over the root of its cells times its bins.
# That is five standard errors.
_MARGIN_DB, _CHANCE_DB = 3.0, 17.0
_KNOWN_FACTOR = 0.65  # for a band that was just in use, so that a weak signal does not flicker
_CORE_DB = 15.0  # A bump's band ends this far under its peak, or at half its height.
_DIP = 2  # bins under that level, which do not end the band
_WIDEST = 0.65  # of all bins; beyond this too little is left to compare it with
_REACH = 12  # bins, within which an edge must fall: 5 % of the sample rate
_FALL = 0.7  # of its height, or else `_CORE_DB`, since skirts may begin there
_HIGH_DB = 16.0  # A bump this high may take its own width to fall, as a sweep or voice does.
_MOST = 12  # peaks that are tried in one spectrum
_OWN_DROP_DB = 3.0  # by which the spectrum itself must fall on both sides, and not only the excess

BUMP = np.dtype([("first", int), ("cells", int), ("low", int), ("high", int), ("peak_db", int)])


def find_bumps(
    cells_db: np.ndarray,
    base_db: np.ndarray,
    known: np.ndarray,
    base_drop_db: float,
    is_below: bool = False,
    scales: tuple[tuple[int, float], ...] = SCALES,
) -> np.ndarray:
    """The stretches of cells, and their bins from `low` up to `high`, that stand above `base_db`.

    With `is_below`, it is the base that must stand above the cells. In a complex stream a band may
    wrap around, so that `low` is negative. A bump does not count if the lower spectrum itself falls
    by `base_drop_db` on both sides: a tone or a passband has then only changed its level.
    """
    rows = [
        _scan(cells_db, base_db, known, base_drop_db, is_below, count, least)
        for count, least in scales
    ]
    return np.concatenate(rows).view(BUMP).ravel()


def bands_of(mask: np.ndarray) -> list[tuple[int, int]]:
    """The first and the stop bin of each run in a mask. A complex stream's may wrap around."""
    first, last = (edges[1:].tolist() for edges in burst_edges(mask, 0))
    if len(mask) == SEGMENT and len(first) > 1 and mask[0] and mask[-1]:
        first[0], last = first.pop() - SEGMENT, last[:-1]
    return [(low, high + 1) for low, high in zip(first, last, strict=True)]


def run_around(mask: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """The bins of the first run in `mask` that holds some of `inner`. They may be negative."""
    return next(run for band in bands_of(mask) if inner[run := np.arange(*band)].any())


def smoothed(spectrum: np.ndarray, reach: int) -> np.ndarray:
    """The mean over the bins within `reach` of each."""
    padded = np.pad(spectrum, reach, "wrap" if len(spectrum) == SEGMENT else "reflect")
    return np.convolve(padded, np.full(2 * reach + 1, 1 / (2 * reach + 1)), "valid")


@kernel()
def _scan(
    cells: np.ndarray,
    base: np.ndarray,
    known: np.ndarray,
    base_drop: float,
    is_below: bool,
    count: int,
    least: float,
) -> np.ndarray:
    bins = len(base)
    found, total = np.empty((len(cells) * _MOST, 5), np.int64), 0
    mean, excess, left = np.empty(bins), np.empty(bins), np.empty(bins)
    levels = cells.sum(axis=1) / bins
    for first in range(0, len(cells) - count + 1, (count + 1) // 2):
        used = _mean_of_quiet(cells[first : first + count], levels[first : first + count], mean)
        if not used:
            continue
        for k in range(bins):
            left[k] = base[k] - mean[k] if is_below else mean[k] - base[k]
        for k in range(1, bins - 1):
            excess[k] = (left[k - 1] + left[k] + left[k + 1]) / 3
        excess[0], excess[-1] = (left[0] + left[1]) / 2, (left[-1] + left[-2]) / 2
        left[:] = excess
        upper, lower = (base, mean) if is_below else (mean, base)
        for _ in range(_MOST):
            peak = int(left.argmax())
            factor = _KNOWN_FACTOR if known[peak] else 1.0
            if left[peak] < factor * least:
                break
            level = max(left[peak] / 2, left[peak] - _CORE_DB)
            low, high = _edge(excess, peak, -1, level), _edge(excess, peak, 1, level) + 1
            is_skirt = False
            for k in range(low - _DIP, high + _DIP):
                is_skirt |= excess[k % bins] > excess[peak]
                left[k % bins] = -np.inf
            needed = factor * max(least, _MARGIN_DB + _CHANCE_DB / (used * (high - low)) ** 0.5)
            if is_skirt or high - low > _WIDEST * bins:
                continue
            if _is_sharp(excess, upper, lower, low, high, needed, base_drop):
                found[total, 0], found[total, 1] = first, count
                found[total, 2], found[total, 3] = low, high
                found[total, 4] = excess[peak]
                total += 1
    return found[:total]


@kernel()
def _mean_of_quiet(cells: np.ndarray, levels: np.ndarray, mean: np.ndarray) -> float:
    """Weigh each cell by its level, so that bursts count little. Return the effective count."""
    lowest, total, squares, whole = np.inf, 0.0, 0.0, 0
    for level in levels:
        lowest = level if level < lowest else lowest
    mean[:] = 0
    for cell in range(len(cells)):
        if levels[cell] == levels[cell]:
            weight = 10 ** (min(lowest + _OWN_DROP_DB - levels[cell], 0) / 10)
            total, squares, whole = total + weight, squares + weight * weight, whole + 1
            for k in range(len(mean)):
                mean[k] += weight * cells[cell, k]
    for k in range(len(mean)):
        mean[k] /= total
    return total * total / squares if 2 * whole > len(cells) else 0.0


@kernel()
def _edge(excess: np.ndarray, peak: int, step: int, level: float) -> int:
    """The last bin above `level` on one side of the peak."""
    bins, last, k = len(excess), peak, peak + step
    while abs(k - last) <= _DIP + 1 and abs(k - peak) < bins and (bins == SEGMENT or 0 <= k < bins):
        if excess[k % bins] > level:
            last = k
        k += step
    return last


@kernel()
def _is_sharp(
    excess: np.ndarray,
    upper: np.ndarray,
    lower: np.ndarray,
    low: int,
    high: int,
    needed: float,
    base_drop: float,
) -> bool:
    bins, width = len(excess), high - low
    height = own = under = 0.0
    for k in range(low, high):
        height += excess[k % bins] / width
        own += upper[k % bins] / width
        under += lower[k % bins] / width
    if height < needed:
        return False
    reach = 4 + width if height > _HIGH_DB else min(4 + width // 3, _REACH)
    sharp_sides, drop = 0, max(needed, min(_FALL * height, _CORE_DB))
    for edge, step in ((low, -1), (high - 1, 1)):
        falls = is_sharp = is_stop_band = False
        for distance in range(1, reach + 1):
            k = edge + step * distance
            if bins == SEGMENT or 0 <= k < bins:
                k %= bins
                falls |= upper[k] < own - _OWN_DROP_DB
                is_stop_band |= lower[k] < under - base_drop
                is_sharp |= lower[k] >= under - base_drop and excess[k] < height - drop
        if not falls or not (is_sharp or is_stop_band):
            return False
        sharp_sides += is_sharp
    return sharp_sides > 0
