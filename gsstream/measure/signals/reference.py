"""The spectrum of the noise alone, as far as the stream has shown it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gsstream.jit import kernel
from gsstream.measure.periodogram import LOBE_BINS, SEGMENT
from gsstream.measure.signals.bumps import SCALES, bands_of, find_bumps, smoothed

FEWEST_CELLS = 8  # for a first reference, which is then good to about 1.5 dB
_FIRST_QUANTILE, _FIRST_BIAS_DB = 0.2, 2.7  # low, so that a signal with pauses is not part of it
_LOWEST_BIAS_DB = 5.5  # Chance alone takes the lowest pair of cells nearly this far down.
_FORGOTTEN = 0.1  # cells: the weight that is left of a spectrum after a change
_CHANGE_DB = 3.0  # Noise whose spectrum has moved by this on average is learnt afresh.
# A band whose level falls is a station that has gone, if what is left stands under this much above
# its neighbours. Otherwise it is a tone that fades or is modulated.
_GONE_DB = 4.0
# Bins this far above the rest of their cell may hold a signal that is too weak to be sure of.
_SUSPECT_DB, _SUSPECT_WEIGHT = 4.0, 0.1
_ON_CELLS, _NARROW, _NARROW_PAUSE = 2, 4, 4  # cells before an end; bins; cells after it
_LEAST_SHARE = 0.25  # of the noise's power. A weaker station did not spoil what was measured.
_DOMINANT = 4.0  # times the power of the rest. Such a signal may hide the noise in every bin.
# A station stands this far above the spectrum on both sides, and is wider than a tone's 2.1 bins.
_STATION_DB, _STATION_BINS = 10.0, 2.5

_PASSBAND_QUANTILE = 0.85  # high, since a receiver's audio may fill a small part of the band
_PASSBAND_RATIO = 4  # A real band of over two octaves is a receiver's audio.


class FirstStation(NamedTuple):
    """A station that passed for noise, and the reference without it."""

    low: int
    high: int
    end: int  # the first cell without it
    level_db: np.ndarray


@dataclass
class Reference:
    """`level_db` has a value for each bin, and `weights` the number of cells that it rests on."""

    level_db: np.ndarray
    weights: np.ndarray
    first_db: np.ndarray  # as it was at the start, less the stations that have been removed
    has_moved: bool = False

    @classmethod
    def first(cls, cells_db: np.ndarray) -> "Reference":
        level_db = np.quantile(cells_db, _FIRST_QUANTILE, axis=0) + _FIRST_BIAS_DB
        # One short pause is enough to show that a band is lower still.
        pairs = (cells_db[1:] + cells_db[:-1]) / 2 - level_db
        lowest = np.min([smoothed(pair, 1) for pair in pairs], axis=0, initial=0)
        level_db += np.minimum(lowest + _LOWEST_BIAS_DB, 0)
        return cls(level_db, np.ones(len(level_db)), level_db.copy())

    def learn(self, cells_db: np.ndarray, weights: np.ndarray, memory: float) -> None:
        """Take cells, with a weight for each bin. The reference rests on at most `memory` cells."""
        counts, change = _mean_excess(cells_db, self.level_db, weights)
        if not (seen := counts > 0).any():
            return
        had_moved = self.has_moved
        self.has_moved = bool(np.abs(smoothed(change, 2))[seen].mean() > _CHANGE_DB)
        most = _FORGOTTEN if had_moved and self.has_moved else memory
        self.weights = np.minimum(self.weights, most) + counts
        step = change * counts / self.weights
        if not seen.all():
            step[~seen] = np.median(step[seen])
        self.level_db = self.level_db + step

    def adopt(self, cells_db: np.ndarray, bins: np.ndarray) -> None:
        self.level_db = np.where(bins, cells_db.mean(axis=0), self.level_db)

    def first_stations(self, cells_db: np.ndarray) -> Iterator[FirstStation]:
        """The bands of the reference that fall at once in these cells. Noise fades more slowly."""
        bins, tried = len(self.level_db), np.zeros(len(self.level_db), bool)
        bumps = find_bumps(cells_db, self.level_db, tried, _GONE_DB, True, SCALES[1:])
        for _, _, low, high, _ in sorted(bumps.tolist(), key=lambda bump: -bump[-1]):
            if tried[band := np.arange(low, high) % bins].any():
                continue
            tried[band], levels = True, (cells_db - self.level_db)[:, band].mean(axis=1)
            depth = -np.nanmin(levels)
            is_on, is_off = levels > -depth / 3, levels < -depth * 2 / 3
            # A narrow band of noise drops as far now and then, but soon comes back.
            pause = 2 if high - low > _NARROW else _NARROW_PAUSE
            stays_off = np.convolve(is_off, np.ones(pause), "valid") == pause
            was_on = np.convolve(is_on, np.ones(_ON_CELLS), "valid") == _ON_CELLS
            after = _ON_CELLS + 1  # One cell holds the end itself.
            if not (ends := stays_off[after:] & was_on[: len(stays_off) - after]).any():
                continue
            off = cells_db[is_off]
            off = off[np.argsort(off.mean(axis=1))[: (len(off) + 1) // 2]]
            now = off.mean(axis=0)
            power, held = (10 ** ((db - now.max()) / 10) for db in (now, self.level_db))
            is_first = np.mean((self.first_db - now)[band]) > depth / 2
            if not is_first or (held - power)[band].sum() < _LEAST_SHARE * power.sum():
                continue
            if (fallen := self._fallen(now, low, high)) is not None:
                level_db = np.where(fallen, smoothed(now, 1 + (len(off) < 4)), self.level_db)
                yield FirstStation(low, high, int(ends.argmax()) + after, level_db)

    def remove(self, station: FirstStation) -> None:
        self.first_db = np.minimum(self.first_db, station.level_db)
        self.level_db, self.weights[:] = station.level_db, 1  # Its skirts may have reached any bin.

    def _fallen(self, now: np.ndarray, low: int, high: int) -> np.ndarray | None:
        """The bins that a station has left; None if the rest has changed too, as noise would."""
        bins, drop = len(now), smoothed(self.level_db - now, 2)
        band = np.zeros(bins, bool)
        band[np.arange(low, high) % bins] = True
        peak = np.argmax(np.where(band, self.level_db, -np.inf))
        around = np.median(now[smoothed(band, 2 * LOBE_BINS) > 0])
        if smoothed(now, 1)[peak] > around + _GONE_DB:
            return None
        near, power = smoothed(band, LOBE_BINS) > 0, 10 ** ((self.level_db - now.max()) / 10)
        if power[near].sum() > _DOMINANT * power[~near].sum():
            return np.ones(bins, bool)
        if (
            np.abs(np.median([drop[~near], (self.first_db - now)[~near]], axis=1)).max()
            > _CHANGE_DB
        ):
            return None
        for first, stop in bands_of(near | (drop > 1)):
            if near[skirts := np.arange(first, stop) % bins].any():
                near[skirts] = True
        return near


@kernel()
def _mean_excess(
    cells: np.ndarray, level: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    bins = len(level)
    counts, sums, excess = np.zeros(bins), np.zeros(bins), np.zeros(bins + 4)
    for cell in range(len(cells)):
        if cells[cell, 0] != cells[cell, 0]:
            continue
        floor = 0.0
        for k in range(bins):
            excess[k + 2] = cells[cell, k] - level[k]
            floor += excess[k + 2] / bins
        for k in range(bins):
            around = excess[k] + excess[k + 1] + excess[k + 2] + excess[k + 3] + excess[k + 4]
            is_high = around > 5 * (max(floor, 0) + _SUSPECT_DB)
            weight = weights[cell, k] * (_SUSPECT_WEIGHT if is_high else 1.0)
            counts[k] += weight
            sums[k] += weight * excess[k + 2]
    for k in range(bins):
        sums[k] = sums[k] / counts[k] if counts[k] else 0.0
    return counts, sums


def passband_db(level_db: np.ndarray) -> float:
    """The level that the louder bins have."""
    return float(np.sort(level_db)[int(_PASSBAND_QUANTILE * len(level_db))])


def bridged(level_db: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """A spectrum, or rows of them, with a straight line in dB across each band of the mask."""
    if not mask.any():
        return level_db
    bins, result = len(mask), level_db.copy()
    for low, high in bands_of(mask):
        sides = [np.arange(low - LOBE_BINS, low), np.arange(high, high + LOBE_BINS)]
        sides = [
            side % bins if bins == SEGMENT else side[(side >= 0) & (side < bins)] for side in sides
        ]
        sides = [side[~mask[side]] for side in sides]
        ends = [level_db[..., side].mean(axis=-1) for side in sides if len(side)]
        if ends:
            line = np.linspace(ends[0], ends[-1], high - low, axis=-1)
            result[..., np.arange(low, high) % bins] = line
    return result


def stations(level_db: np.ndarray) -> list[tuple[int, int, float]]:
    """The bands that stand out of a spectrum as stations do, with their shares of its power."""
    from scipy import ndimage

    bins, mode = len(level_db), "wrap" if len(level_db) == SEGMENT else "mirror"
    found, power = [], 10 ** ((level_db - level_db.max()) / 10)
    none = np.zeros(bins, bool)
    for width in (bins // 8, bins // 3):
        base = ndimage.grey_opening(level_db, width, mode=mode)
        scale = ((1, _STATION_DB),)
        for _, _, low, high, _ in find_bumps(
            level_db[None], base, none, _GONE_DB, False, scale
        ).tolist():
            band = np.arange(low, high) % bins
            own = (power - 10 ** ((base - level_db.max()) / 10))[band]
            is_passband = bins < SEGMENT and high > _PASSBAND_RATIO * low
            if own.sum() > _STATION_BINS * own.max() and not (is_passband or none[band].any()):
                found.append((low, high, float(own.sum() / power.sum())))
                none[band] = True
    return sorted(found, key=lambda station: -station[2])
