"""Bands in which a spectrum stands above another, with sharp edges as a signal's has."""

import math
from functools import cache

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
_PEAK_CHANCE_DB = 4.5  # in one cell: two standard deviations
_EQUAL_DB = 3.0  # Cells this near the quietest count in full, since a signal lifts them as much.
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
    found, total = np.empty((len(scales) * len(cells_db) * _MOST, 5), np.int64), 0
    given = cells_db, cells_db.mean(axis=1), base_db, known, base_drop_db, is_below
    work = np.empty((3, len(base_db)))
    for count, least in scales:
        total += _scan(*given, count, least, found[total:], work)
    return found[:total].view(BUMP).ravel()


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
    padded = spectrum[_around(len(spectrum), reach)]
    return np.convolve(padded, np.full(2 * reach + 1, 1 / (2 * reach + 1)), "valid")


@cache
def _around(bins: int, reach: int) -> np.ndarray:
    return np.pad(np.arange(bins), reach, "wrap" if bins == SEGMENT else "reflect")


@kernel()
def _scan(
    cells: np.ndarray,
    levels: np.ndarray,
    base: np.ndarray,
    known: np.ndarray,
    base_drop: float,
    is_below: bool,
    count: int,
    least: float,
    found: np.ndarray,
    work: np.ndarray,
) -> int:
    """Fill rows of `found` for one scale, and return their number."""
    bins, total, sign = len(base), 0, -1.0 if is_below else 1.0
    mean, excess, left = work[0], work[1], work[2]
    upper, lower = (base, mean) if is_below else (mean, base)
    for first in range(0, len(cells) - count + 1, (count + 1) // 2):
        used = _mean_of_quiet(cells, levels, first, count, mean)
        if not used:
            continue
        floor = _excess(mean, base, sign, excess, left)
        # Even the widest bump stands this far above the mean, and chance adds to its peak.
        lowest = floor + (1 - _WIDEST) * least + _PEAK_CHANCE_DB / math.sqrt(used)
        for _ in range(_MOST):
            peak = _highest(left)
            factor = _KNOWN_FACTOR if known[peak] else 1.0
            if left[peak] < factor * least or (left[peak] < lowest and not known[peak]):
                break
            level = max(left[peak] / 2, left[peak] - _CORE_DB)
            low, high = _edge(excess, peak, -1, level), _edge(excess, peak, 1, level) + 1
            is_skirt = False
            for k in range(low - _DIP, high + _DIP):
                is_skirt |= excess[_wrapped(k, bins)] > excess[peak]
                left[_wrapped(k, bins)] = -np.inf
            needed = factor * max(least, _MARGIN_DB + _CHANCE_DB / math.sqrt(used * (high - low)))
            if high - low > _WIDEST * bins:
                break
            if not is_skirt and _is_sharp(excess, upper, lower, low, high, needed, base_drop):
                found[total, 0], found[total, 1] = first, count
                found[total, 2], found[total, 3] = low, high
                found[total, 4] = excess[peak]
                total += 1
    return total


@kernel(inline="always")
def _wrapped(k: int, bins: int) -> int:
    """`k % bins` without a division."""
    while k < 0:
        k += bins
    while k >= bins:
        k -= bins
    return k


@kernel(fastmath={"reassoc", "nsz"})
def _excess(
    mean: np.ndarray, base: np.ndarray, sign: float, excess: np.ndarray, copy: np.ndarray
) -> float:
    """Fill two arrays with the difference, smoothed over three bins, and return its mean."""
    bins, total = len(base), 0.0
    for k in range(bins):
        copy[k] = sign * (mean[k] - base[k])
    before, after, inner = copy[:-2], copy[2:], excess[1:-1]
    for k in range(bins - 2):
        inner[k] = (before[k] + after[k] + copy[np.uint64(k + 1)]) * (1 / 3)
    excess[0], excess[-1] = (copy[0] + copy[1]) / 2, (copy[-1] + copy[-2]) / 2
    for k in range(bins):
        copy[k] = excess[k]
        total += excess[k]
    return total / bins


@kernel()
def _highest(values: np.ndarray) -> int:
    peak, highest = 0, values[0]
    for k in range(len(values)):
        if values[k] > highest:
            peak, highest = k, values[k]
    return peak


@kernel()
def _mean_of_quiet(
    cells: np.ndarray, levels: np.ndarray, first: int, count: int, mean: np.ndarray
) -> float:
    """Weigh each cell by its level, so that bursts count little. Return the effective count."""
    lowest, total, squares, whole = np.inf, 0.0, 0.0, 0
    for cell in range(first, first + count):
        lowest = levels[cell] if levels[cell] < lowest else lowest
    for k in range(len(mean)):
        mean[k] = 0
    for cell in range(first, first + count):
        if levels[cell] == levels[cell]:
            above, row = levels[cell] - lowest - _EQUAL_DB, cells[cell]
            weight = 10 ** (-above / 10) if above > 0 else 1.0
            total, squares, whole = total + weight, squares + weight * weight, whole + 1
            for k in range(len(mean)):
                mean[k] += weight * row[k]
    scale = 1 / total
    for k in range(len(mean)):
        mean[k] *= scale
    return total * total / squares if 2 * whole > count else 0.0


@kernel()
def _edge(excess: np.ndarray, peak: int, step: int, level: float) -> int:
    """The last bin above `level` on one side of the peak."""
    bins, last, k = len(excess), peak, peak + step
    while abs(k - last) <= _DIP + 1 and abs(k - peak) < bins and (bins == SEGMENT or 0 <= k < bins):
        if excess[_wrapped(k, bins)] > level:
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
        height += excess[_wrapped(k, bins)]
        own += upper[_wrapped(k, bins)]
        under += lower[_wrapped(k, bins)]
    height, own, under = height / width, own / width, under / width
    if height < needed:
        return False
    reach = 4 + width if height > _HIGH_DB else min(4 + width // 3, _REACH)
    sharp_sides, drop = 0, max(needed, min(_FALL * height, _CORE_DB))
    for edge, step in ((low, -1), (high - 1, 1)):
        falls = is_sharp = is_stop_band = False
        for distance in range(1, reach + 1):
            k = edge + step * distance
            if bins == SEGMENT or 0 <= k < bins:
                k = _wrapped(k, bins)
                falls |= upper[k] < own - _OWN_DROP_DB
                is_stop_band |= lower[k] < under - base_drop
                is_sharp |= lower[k] >= under - base_drop and excess[k] < height - drop
        if not falls or not (is_sharp or is_stop_band):
            return False
        sharp_sides += is_sharp
    return sharp_sides > 0
