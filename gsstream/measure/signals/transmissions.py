"""From bumps in the spectrum to transmissions: when each is on, and how far its skirts reach."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gsstream.jit import kernel
from gsstream.measure.bursts import burst_edges
from gsstream.measure.periodogram import LOBE_BINS, SEGMENT
from gsstream.measure.signals.bumps import run_around, smoothed
from gsstream.measure.signals.reference import passband_db
from gsstream.measure.signals.spectrogram import CELL, Spectrogram

_MOST_BANDS = 24  # in one block, which bounds the work on a crowded channel
_ALIKE = 0.6  # Bumps that overlap are one station's if their heights in dB are within this ratio.
_AGREED = 0.15  # of the most bumps that cover any one bin
_FLANK = 8  # bins on each side of a band, which a burst raises and a signal hardly does
_ON_DB = 6.0  # A frame is on from this excess, or from half the signal's own if that is less.
_HIDDEN_DB = 4.0  # Flanks this far up show a burst, which may hide the signal.
# One frame's evidence is capped, and a switch costs so much that three frames are needed for a run.
_CAP_DB, _SWITCH_DB = 3.0, 3.5
# Between pulses a band falls back to the background. A signal lifts the median of its envelope
# by at least this share of the decibels by which it lifts the mean.
_STEADY_SHARE = 0.7
# Its level moves from frame to frame by under the first figure, plus the second over the root of
# its bins, which is twice the median step of Gaussian noise.
_STEP_DB, _CHANCE_STEP_DB = 1.0, 11.0
_FEWEST_WIDE_STEPS = 4  # In a wide band, fewer do not tell a packet from a long burst.
# Nature has humps that come and go too, such as hiss, chorus and ringing. So a signal must be two
# of three things: hard at its edges, long or repeated, and high or strong. Strong is a share of the
# noise's power.
_SURE_DB, _STRONG = 13.0, 1.0
_SHORT_FRAMES, _WEAK_FRAMES = 8, 24  # make it long, if it is high and if it is not
_HARD_DB = 3.0  # A hard edge falls by this much from the band's last two bins to the next but one.
_STOP_BAND_DB = 10.0  # No receiver listens to a signal this far under the noise of its passband.
_SKIRT = 1.2  # times the noise. What lies beyond the skirts adds about 0.1 dB to it.
_FIRST_RING = 4  # bins; fewer would scatter too much
_SKIRT_QUANTILE, _QUANTILE_BIAS = 0.25, 2.8  # In n bins it is too low by the √n-th root of this.
_SKIRT_DIVISOR = 10.0  # about 2π² for square pulses, halved for safety
_SPLATTERING = 50.0  # times the noise's power: from here on, a flat floor may be the transmitter's
_SPLATTER_QUANTILE, _SPLATTER = 0.9, 4.0  # Gaussian noise reaches two thirds of this.
_SKIRT_SHARE = 0.2  # No modulation has more of its power outside its band than this.
_CLICKING = 2.5  # times the noise's power: from here on, keying makes clicks that pass for bursts
_FALLEN_DB = 7.0  # in some group of bins of every cell; chance gives 3
_OTHER_NOISE_DB = 3.0  # The rest of the spectrum has changed if it moved by this on average.


class Transmission(NamedTuple):
    """Frames from `start` up to `stop`, and bins from `low` up to `high`."""

    start: int
    stop: int
    low: int
    high: int
    mask: np.ndarray  # of the bins that it disturbs
    guard: int  # frames beyond each end that its keying clicks into
    is_strong: bool = True  # whether it has more power than the noise


def find_transmissions(
    spectrogram: Spectrogram,
    bumps: np.ndarray,
    reference_db: np.ndarray,
    known: np.ndarray,
    excluded: np.ndarray,
) -> list[Transmission]:
    """`known` marks the bins that were in use just before, and `excluded` those to ignore.

    The highest bumps come first, so that the ripple of a burst's spectrum widens no station's band.
    """
    bins, found = len(reference_db), []
    covers = (np.arange(bins) - bumps["low"][:, None]) % bins < (bumps["high"] - bumps["low"])[
        :, None
    ]
    frames = np.arange(len(spectrogram.levels_db)) // CELL - bumps["first"][:, None]
    spans = (frames >= 0) & (frames < bumps["cells"][:, None])
    excess = _Excess(spectrogram, reference_db, excluded)
    is_left, heights = np.ones(len(bumps), bool), bumps["peak_db"]
    for _ in range(_MOST_BANDS):
        if not is_left.any():
            break
        top = np.argmax(np.where(is_left, heights, -1))
        alike = is_left & (heights >= heights[top] * _ALIKE)
        # Other stations are those that last, or that are about as high.
        in_use = covers[(heights >= heights[top] * _ALIKE) | (bumps["cells"] > 1)].any(axis=0)
        own = alike & covers[:, run_around(covers[alike].any(axis=0), covers[top])].any(axis=1)
        # A burst may widen one bump, so the band is what several agree on.
        votes = covers[own].sum(axis=0)
        band = run_around(votes > _AGREED * votes.max(), votes == votes.max())
        own &= covers[:, band].any(axis=1)
        low, high = int(band[0]), int(band[-1]) + 1
        is_left &= ~own
        is_brief = own.sum() == 1 and bumps["cells"][top] == 1 and len(band) > 2 * _FLANK
        if in_use.all() or (is_brief and not known[band].any()):
            continue
        for transmission in excess.transmissions(low, high, spans[own].any(axis=0), in_use, known):
            found.append(transmission)
            during = spans[:, transmission.start : transmission.stop].any(axis=1)
            is_left &= ~(
                during & (covers[:, transmission.mask].sum(axis=1) > covers.sum(axis=1) / 2)
            )
    return found


class _Excess:
    """The power of each frame and bin over the reference."""

    def __init__(
        self, spectrogram: Spectrogram, reference_db: np.ndarray, excluded: np.ndarray
    ) -> None:
        self._spectrogram, self._reference = spectrogram, 10 ** (reference_db / 10)
        self._excluded = excluded
        self._powers = spectrogram.powers() / self._reference
        self._powers[:, excluded] = 1
        self._cells_db = np.where(excluded, 0, spectrogram.cells_db - reference_db)
        self._audible = 10 ** ((passband_db(reference_db) - _STOP_BAND_DB) / 10)

    def transmissions(
        self, low: int, high: int, seen: np.ndarray, in_use: np.ndarray, known: np.ndarray
    ) -> list[Transmission]:
        """Those in one band, which showed as a bump in the frames that `seen` marks."""
        powers, reference, levels_db = self._powers, self._reference, self._spectrogram.levels_db
        band = np.arange(low, high) % len(reference)
        level, is_known = powers[:, band] @ reference[band], bool(known[band].any())
        gains = ~self._excluded[band] / np.sqrt(reference[band].mean())
        is_lowest = low <= LOBE_BINS and high >= -LOBE_BINS and len(band) < 2 * _FLANK
        inside = powers[:, band].mean(axis=1)
        beside = powers[:, _nearest_free(in_use, low, high)].mean(axis=1)
        is_on, found = _keying(inside, beside, seen), []
        pauses = np.flatnonzero((np.convolve(is_on, [1, 1, 1], "same") == 0) & ~np.isnan(levels_db))
        starts, lasts = (edges[1:].tolist() for edges in burst_edges(is_on, 0))
        for start, last in zip(starts, lasts, strict=True):
            frames = start + np.flatnonzero(np.isfinite(levels_db[start : last + 1]))
            if len(frames) < 2 or not _is_level(level[frames], len(band)):
                continue
            # A short slot may have fallen between two cells.
            if not (seen[frames].any() or np.median(inside[frames]) > 10 ** (_SURE_DB / 10)):
                continue
            if is_lowest and len(frames) < 2 * _SHORT_FRAMES:
                continue  # a swell of red noise
            quiet = frames[np.argsort(levels_db[frames])[: (len(frames) + 1) // 2]]
            spectrum = powers[quiet].mean(axis=0)
            whitened = self._spectrogram.transforms[quiet][:, band] * gains
            if np.mean((spectrum * reference)[band]) < self._audible or not is_steady(whitened):
                continue
            strength = np.sum(((spectrum - 1) * reference)[band]) / reference.sum()
            is_high = spectrum[band].mean() > 10 ** (_SURE_DB / 10) or strength > _STRONG
            is_long = len(frames) >= (_SHORT_FRAMES if is_high or is_known else _WEAK_FRAMES)
            is_long |= is_high and (len(starts) > 2 or is_known)
            is_clear = sum((is_long, is_high, _is_hard(spectrum, len(quiet), low, high))) > 1
            if is_clear and (is_known or not self._is_other_noise(frames, spectrum, in_use)):
                mask = self._disturbed(frames, pauses, in_use, low, high, strength)
                guard, is_strong = int(strength > _CLICKING), bool(strength > _STRONG)
                found.append(Transmission(start, last + 1, low, high, mask, guard, is_strong))
        return found

    def _disturbed(
        self,
        frames: np.ndarray,
        pauses: np.ndarray,
        in_use: np.ndarray,
        low: int,
        high: int,
        strength: float,
    ) -> np.ndarray:
        """A mask of a band and its skirts, from the frames in which it is on and off."""
        bins, width, powers = len(in_use), high - low, self._powers[frames]
        mask, first = np.zeros(bins, bool), max(_FIRST_RING, width // 3)
        floors = np.maximum(np.quantile(powers, 0.25, axis=1) / np.log(4 / 3), 1)
        # Square pulses have the widest skirts, which fall with the square of the distance.
        widest = strength * self._reference.sum() * width / _SKIRT_DIVISOR
        for edge, step in ((low - 1, -1), (high, 1)):
            reach, clean = 0, 0
            for distance, ring in _rings(bins, edge, step, first):
                if not len(own := ring[~in_use[ring]]):
                    continue
                levels, bias = powers[:, own].mean(axis=1), _QUANTILE_BIAS ** len(own) ** -0.5
                # Bursts come and go, and skirts stay.
                level = _quantile(levels, _SKIRT_QUANTILE) * bias
                if len(pauses) >= _SHORT_FRAMES:
                    usual = self._powers[pauses][:, own].mean(axis=1)
                    level /= max(_quantile(usual, _SKIRT_QUANTILE) * bias, 1)
                if strength > _SPLATTERING:
                    # Loud speech splatters now and then, into fewer bins than a burst fills.
                    level = max(level, _quantile(levels / floors, _SPLATTER_QUANTILE) / _SPLATTER)
                else:
                    middle = distance - (len(ring) - width) / 2
                    level = min(level, 1 + widest / middle**2 / self._reference[own].mean())
                reach, clean = (distance, 0) if level > _SKIRT else (reach, clean + 1)
                if clean > bool(reach):  # One clean ring between skirts may be a null.
                    break
            if strength > _SPLATTERING and reach > 2 * first:
                reach *= 3  # Such skirts are clicks, which stand out further than their mean.
            own = edge + step * np.arange(-width, reach + LOBE_BINS)
            mask[own % bins if bins == SEGMENT else own.clip(0, bins - 1)] = True
        return mask

    def _is_other_noise(self, frames: np.ndarray, spectrum: np.ndarray, in_use: np.ndarray) -> bool:
        """Whether the rest of the spectrum has changed too, by more than skirts explain."""
        rest = smoothed(in_use, 2 * LOBE_BINS) == 0
        if rest.sum() < _FLANK:
            return False
        change = np.abs(spectrum - 1) * self._reference
        if change[rest].sum() < _SKIRT_SHARE * change[~rest].sum():
            # A calibration tone may take the place of the noise.
            return in_use.sum() >= 2 * _FLANK and has_fallen(self._cells_db, frames)
        groups = _groups(self._cells_db[:, rest], frames)
        return bool(np.fmin.reduce(np.abs(groups).mean(axis=1)) > _OTHER_NOISE_DB)


def has_fallen(excess_db: np.ndarray, frames: np.ndarray) -> bool:
    """Whether some bins are far down in all cells of these frames, which no signal can cause."""
    return bool(np.fmax.reduce(_groups(excess_db, frames).min(axis=1)) < -_FALLEN_DB)


def _groups(cells_db: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """Means over groups of bins, in the cells of these frames."""
    cells = np.unique(frames // CELL)  # The outer ones may show what came before and after.
    rows = cells_db[cells[1:-1] if len(cells) > 2 else cells]
    return rows[:, : rows.shape[1] // _FLANK * _FLANK].reshape(len(rows), -1, _FLANK).mean(axis=2)


def _distance(bins: int, low: int, high: int) -> np.ndarray:
    """Of each bin from a band; 0 or less within it."""
    offset = np.arange(bins) - (low + high - 1) / 2
    if bins == SEGMENT:
        offset = (offset + bins / 2) % bins - bins / 2
    return np.abs(offset) - (high - low - 1) / 2


def _nearest_free(in_band: np.ndarray, low: int, high: int) -> np.ndarray:
    distance = _distance(len(in_band), low, high)
    order = np.argsort(np.where(in_band | (distance < LOBE_BINS), np.inf, distance), kind="stable")
    return order[: 2 * _FLANK]


def _keying(band: np.ndarray, flanks: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Whether each frame is on, from the excess in the band and beside it."""
    band_db, flanks_db = 10 * np.log10(band + 1e-30), 10 * np.log10(flanks + 1e-30)
    contrast_db = band_db - np.maximum(flanks_db, 0)
    # The cells that showed the bump may hold pauses too, so their stronger half stands for it.
    frames = np.flatnonzero(seen & np.isfinite(contrast_db))
    frames = frames[np.argsort(contrast_db[frames])[len(frames) // 2 :]]
    if not len(frames):
        return np.zeros(len(band), bool)
    threshold = min(np.median(contrast_db[frames]) / 2, _ON_DB)
    evidence = np.clip(contrast_db - threshold, -_CAP_DB, _CAP_DB)
    is_hidden = (flanks_db > max(np.median(flanks_db[frames]), 0) + _HIDDEN_DB) & (evidence < 0)
    is_hidden &= band_db > np.median(band_db[frames]) - _ON_DB
    # Slightly against, so that a burst next to a transmission does not prolong it.
    evidence[is_hidden | np.isnan(evidence)] = -_CAP_DB / 16
    return _likeliest_states(evidence, _SWITCH_DB)


@kernel()
def _likeliest_states(evidence: np.ndarray, switch: float) -> np.ndarray:
    """The Viterbi algorithm for two states, on the lead of "on" over "off"."""
    leads, lead = np.empty(len(evidence)), 0.0
    for n in range(len(evidence)):
        leads[n] = lead = min(max(lead, -switch), switch) + evidence[n]
    states, is_on = np.empty(len(evidence), np.bool_), lead > 0
    for n in range(len(evidence) - 1, -1, -1):
        states[n] = is_on = leads[n] > (-switch if is_on else switch)
    return states


def _is_level(powers: np.ndarray, bins: int) -> bool:
    steps_db = np.sort(np.abs(np.diff(10 * np.log10(powers + 1e-30))))
    # The first and the last frame are only partly filled, so two steps do not count.
    if bins > 2 * _FLANK and len(steps_db) < _FEWEST_WIDE_STEPS:
        return False
    typical = steps_db[max(len(steps_db) - 3, 0) // 2]
    return bool(typical < _STEP_DB + _CHANCE_STEP_DB / np.sqrt(bins))


def _is_hard(excess: np.ndarray, frames: int, low: int, high: int) -> bool:
    """Whether a spectrum has a step on both sides of a band, within two bins of its edges."""
    around = excess.take(range(low - 5, high + 5), mode="wrap")
    pairs_db = 10 * np.log10(around[1:] + around[:-1] + 1e-30)
    steps = pairs_db[3:] - pairs_db[:-3]
    needed = _HARD_DB + _CHANCE_STEP_DB / np.sqrt(2 * frames)
    return bool(min(steps[:7].max(), -steps[-7:].min()) > needed)


def is_steady(whitened: np.ndarray) -> bool:
    """Whether the band's envelope stays up within the frames, whose bins are the columns."""
    from scipy import fft

    size = max(2 * whitened.shape[1], 8)
    middle = np.arange(size // 4, 3 * size // 4 + 1)
    envelope = np.abs(fft.ifft(whitened, size)[:, middle] / np.sin(np.pi * middle / size) ** 2) ** 2
    envelope *= 0.375 * size**2 / whitened.shape[1]  # The background's mean is then 1.
    mean, median = np.median(envelope.mean(axis=1)), np.median(envelope) / np.log(2)
    return bool(median > max(mean, 1) ** _STEADY_SHARE)


def _rings(bins: int, edge: int, step: int, first: int) -> Iterator[tuple[int, np.ndarray]]:
    """Groups of bins from `edge` on that grow wider, each with the distance at which it ends."""
    reach = 0
    while reach < (bins // 2 if bins == SEGMENT else bins):
        ring = edge + step * np.arange(reach, reach := reach + max(first, reach // 2))
        yield reach, ring % bins if bins == SEGMENT else ring[(ring >= 0) & (ring < bins)]


def _quantile(values: np.ndarray, share: float) -> float:
    return float(np.sort(values)[int(share * len(values))])
