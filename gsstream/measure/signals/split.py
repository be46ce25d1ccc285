"""Splits a stream into noise and signals, in constant memory and however it is cut.

A signal is a band that rises above the noise's own spectrum, has sharp edges, and stays up. The
pauses between signals give the noise as it is. While a signal is on, its band is bridged from the
neighbours, so that bursts still count. If too little is left for that, and where keying clicks,
the samples are left out.
"""

import copy
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from gsstream.errors import InputError
from gsstream.measure.band import band_in_cycles
from gsstream.measure.offset import block_length
from gsstream.measure.periodogram import LOBE_BINS, SEGMENT
from gsstream.measure.signals.bridging import bridge, smearing, sources_of
from gsstream.measure.signals.bumps import find_bumps
from gsstream.measure.signals.packets import PacketFinder, PacketHint
from gsstream.measure.signals.reference import FEWEST_CELLS, FirstStation, Reference, bridged
from gsstream.measure.signals.rules import SignalRules
from gsstream.measure.signals.spectrogram import CELL, Spectrogram
from gsstream.measure.signals.sweeps import with_sweeps
from gsstream.measure.signals.transmissions import Transmission, find_transmissions
from gsstream.quantities import to_samples

USUAL_RATE = 48_000  # stands in for the rate in all times here, if it is not known
_CELL_SAMPLES = CELL * SEGMENT
_MARGIN = 4 * _CELL_SAMPLES  # seen on each side of a block: half the longest average of cells
_LONGEST_BURST = 2**20  # samples; the margins must hold one, and take 64 MB at this length
_MEMORY_SECONDS, _FEWEST_MEMORY = 10.0, 256  # of the reference; and in cells, for 0.25 dB
_BESIDE_SIGNAL = 0.03  # the weight of free bins while a signal is on, whose skirts they may hold
# A signal that never pauses for this long is a station that is always on. WSPR sends for 2 minutes.
_ALWAYS_SECONDS = 600.0
# A rise in all bins that lasts this long, and this many longest bursts, is louder noise.
_PACKET_SECONDS, _PACKET_BURSTS = 5.0, 20
# A tone that grows, or a passband in which the noise does, falls by more than this on both sides.
_BASE_DROP_DB = 10.0
# Up to these shares of the bins are bridged: for skirts, whose end is unsure, and for stated bands.
_MOST_BRIDGED, _MOST_EXCLUDED = 0.55, 0.8
_MOST_SMEARED = 0.2  # Dense bursts are not bridged if that would add this share to the background.
_FEWEST_FREE, _SMEARING_BLOCKS = 8, 32  # frames for one reading of that, and readings in its mean
# A channel is crowded above this occupancy, over this time. Bridged samples must then do for all.
CROWDED, _CROWDED_SECONDS = 0.85, 5.0

ON_AIR = np.dtype([("start", int), ("stop", int), ("low", float), ("high", float)])


class Split(NamedTuple):
    """A stretch of the stream."""

    length: int
    noise: (
        np.ndarray | None
    )  # bridged, and NaN where a sample is left out; None if all is as it was
    is_busy: np.ndarray | None  # the samples under a strong signal, unless the channel is crowded
    on_air: np.ndarray  # rows of `ON_AIR`, in samples of this stretch and in cycles a sample
    revealed: list[list[float]]  # the bands of signals that have passed for noise since the start

    def cut(self, start: int, stop: int) -> "Split":
        on_air = self.on_air[(self.on_air["stop"] > start) & (self.on_air["start"] < stop)]
        for edge in ("start", "stop"):
            on_air[edge] = on_air[edge].clip(start, stop) - start
        noise, is_busy = (a if a is None else a[start:stop] for a in (self.noise, self.is_busy))
        return Split(stop - start, noise, is_busy, on_air, [] if start else self.revealed)

    @classmethod
    def joined(cls, pieces: list["Split"], x: np.ndarray) -> "Split":
        """Consecutive stretches as one. `x` has the samples of them all."""
        if len(pieces) == 1:
            return pieces[0]
        noise, is_busy, rows, start = x.copy(), np.zeros(len(x), bool), [np.empty(0, ON_AIR)], 0
        for piece in pieces:
            own = slice(start, start + piece.length)
            noise[own] = x[own] if piece.noise is None else piece.noise
            is_busy[own] = False if piece.is_busy is None else piece.is_busy
            rows.append(piece.moved(start))
            start += piece.length
        is_changed = any(piece.noise is not None for piece in pieces)
        revealed = [band for piece in pieces for band in piece.revealed]
        return cls(len(x), noise if is_changed else None, is_busy, np.concatenate(rows), revealed)

    def moved(self, start: int) -> np.ndarray:
        """`on_air`, for a stretch that begins at this sample."""
        rows = self.on_air.copy()
        rows["start"] += start
        rows["stop"] += start
        return rows

    def free(self) -> np.ndarray | None:
        """`noise` without the samples under a signal."""
        if self.noise is None or self.is_busy is None:
            return self.noise
        return np.where(self.is_busy, np.nan, self.noise)


@dataclass
class Splitter:
    """Gives the split of each block once it has seen a margin beyond it."""

    rules: SignalRules
    rate: float | None
    is_complex: bool
    reference: Reference | None = None
    packets: PacketFinder | None = None
    hint: PacketHint = field(default_factory=PacketHint)
    waiting: np.ndarray = field(default_factory=lambda: np.empty(0))  # from the margin before on
    position: int = 0  # of the next block
    is_first: bool = True  # whether that is the first after a flush
    known: np.ndarray = field(default_factory=lambda: np.empty(0))  # the bins just in use
    on_for: np.ndarray = field(default_factory=lambda: np.empty(0))  # samples, for each bin
    occupancy: float = 0.0  # of late
    smearing: float = 0.0  # the recent mean of its log1p, and the readings in that
    smearing_count: int = 0

    def __post_init__(self) -> None:
        bins, longest = SEGMENT if self.is_complex else SEGMENT // 2 + 1, 0
        self._rate, self.excluded = self.rate or USUAL_RATE, np.zeros(bins, bool)
        for band in self.rules.exclude:
            low, high = band_in_cycles((band[0], band[1]), self.rate, self.is_complex, "exclude")
            first, last = math.floor(low * SEGMENT), math.ceil(high * SEGMENT)
            own = np.arange(first - LOBE_BINS, last + LOBE_BINS + 1)
            self.excluded[own % bins if self.is_complex else own.clip(0, bins - 1)] = True
        if (duration := self.rules.longest_burst) is not None:
            longest = to_samples("longest_burst", duration, self.rate, positive=True)
            if longest > _LONGEST_BURST:
                raise InputError(f"longest_burst must be at most {_LONGEST_BURST:,} samples")
        self._margin = max(_MARGIN, (longest // _CELL_SAMPLES + 2) * _CELL_SAMPLES)
        self._block = max(block_length(self.rate), 2 * self._margin)
        if longest and not self.packets:
            memory = max(_PACKET_SECONDS * self._rate, _PACKET_BURSTS * longest) / self._block
            self.packets = PacketFinder(longest, max(math.ceil(min(memory, 2**14)), 2))
        if not len(self.known):
            self.on_for, self.known = np.zeros(bins), np.zeros(bins, bool)
            self.waiting = np.full(self._margin, np.nan, complex if self.is_complex else float)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """No array of its own is changed in place."""
        other = copy.copy(self)
        parts = copy.deepcopy((self.reference, self.packets, self.hint))
        other.reference, other.packets, other.hint = parts
        return other

    def feed(self, samples: np.ndarray) -> list[Split]:
        """Take samples in double precision without an offset, with NaN for missing ones."""
        self.waiting, splits = np.concatenate((self.waiting, samples)), []
        while len(self.waiting) >= (count := self._next_block) + 2 * self._margin:
            splits.append(self._split(self.waiting[: count + 2 * self._margin], count))
            self.waiting, self.is_first = self.waiting[count:], False
        return splits

    def flush(self, is_gap: bool = True) -> list[Split]:
        """The split of the samples that wait, without a look beyond them."""
        count, splits = len(self.waiting) - self._margin, []
        is_idle = not (self.known.any() or self.packets or self.rules.exclude)
        if is_idle and 0 < count < _CELL_SAMPLES // 2:  # Nothing can be found in so few.
            splits, self.position = (
                [Split(count, None, None, np.empty(0, ON_AIR), [])],
                self.position + count,
            )
        elif count:
            padding = np.full(-count % _CELL_SAMPLES + self._margin, np.nan)
            splits = [self._split(np.concatenate((self.waiting, padding)), count)]
        self.waiting, self.is_first = self.waiting[count:].copy(), True
        if is_gap:
            self.waiting[-1] = np.nan
        return splits

    @property
    def _next_block(self) -> int:
        """The first is shorter, so that each margin ends just before a block of the input."""
        return self._block - self.is_first * (_MARGIN + _CELL_SAMPLES)

    def _split(self, x: np.ndarray, count: int) -> Split:
        """Of `count` samples of `x`, after its margin."""
        spectrogram, margin = Spectrogram.of(x), self._margin
        frames = slice(margin // SEGMENT, -(-(margin + count) // SEGMENT))
        cells_db = bridged(spectrogram.cells_db, self.excluded)
        whole = cells_db[~np.isnan(cells_db[:, 0])]
        if not self.reference and len(whole) >= FEWEST_CELLS:
            self.reference = Reference.first(whole)
        # Without a reference nothing is known to be a signal, but stated bands must still go.
        reference = self.reference or Reference.first(
            whole if len(whole) else 0 * self.on_for[None]
        )
        found, gone = self._find(spectrogram, cells_db)
        masks, is_gated = self._masks(found, gone, spectrogram, reference)
        is_busy, noise = is_gated | masks.any(axis=1), x
        on_air = [(t.start * SEGMENT, t.stop * SEGMENT, *cycles(t.low, t.high)) for t in found]
        on_air += [(0, end * _CELL_SAMPLES, *cycles(low, high)) for low, high, end, _ in gone]
        revealed = [list(cycles(low, high)) for low, high, *_ in gone]
        if found or gone or self.rules.exclude:
            noise = self._bridge(x, masks, is_gated, spectrogram.levels_db, reference.level_db)
        if self.packets:
            packets, began_within = self.packets.find(noise, reference.level_db)
            everything = [-0.5 * self.is_complex, 0.5]
            revealed += [everything] * began_within
            noise = noise.copy() if len(packets) else noise
            for start, stop in packets.tolist():
                noise[start:stop], is_gated[start // SEGMENT : -(-stop // SEGMENT)] = np.nan, True
                on_air.append((start, stop, everything[0], everything[1]))
        else:
            self.hint.update(np.where(is_busy, np.nan, spectrogram.levels_db), frames)
        self._learn(reference, cells_db, masks | is_gated[:, None], frames)
        self._follow(reference, whole, found, frames, count)
        busy = self._under_strong(found, len(x)) if found and self.occupancy < CROWDED else None
        step = -math.expm1(-count / self._rate / _CROWDED_SECONDS)
        self.occupancy += step * (float(is_busy[frames].mean()) - self.occupancy)
        self.position += count
        split = Split(len(x), None if noise is x else noise, busy, np.array(on_air, ON_AIR), [])
        return split.cut(margin, margin + count)._replace(revealed=revealed)

    @staticmethod
    def _under_strong(found: list[Transmission], length: int) -> np.ndarray:
        """A mask of samples. A weak signal leaves no skirts, so what is bridged will do there."""
        mask = np.zeros(length, bool)
        for start, stop, *_, is_strong in found:
            mask[max(start - 1, 0) * SEGMENT : (stop + 1) * SEGMENT] |= is_strong
        return mask

    def _find(
        self, spectrogram: Spectrogram, cells_db: np.ndarray
    ) -> tuple[list[Transmission], list[FirstStation]]:
        """The transmissions, and those among them that passed for noise until now."""

        def find(level_db: np.ndarray) -> list[Transmission]:
            if not len(bumps := find_bumps(cells_db, level_db, self.known, _BASE_DROP_DB)):
                return []
            return find_transmissions(spectrogram, bumps, level_db, self.known, self.excluded)

        if not self.reference or self.rules.keep_signals:
            return [], []
        gone, bins = [], len(self.known)
        if self.position < _ALWAYS_SECONDS * self._rate:
            for station in self.reference.first_stations(cells_db):
                if any(_is_station(t, station, bins) for t in find(station.level_db)):
                    self.reference.remove(station)
                    gone.append(station)
        found = find(level_db := self.reference.level_db)
        return with_sweeps(spectrogram, level_db, self.excluded, found), gone

    def _masks(
        self,
        found: list[Transmission],
        gone: list[FirstStation],
        spectrogram: Spectrogram,
        reference: Reference,
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each frame, the bins that transmissions disturb, and whether to leave it out."""
        masks = np.zeros((len(spectrogram.levels_db), len(self.known)), bool)
        is_gated = np.zeros(len(masks), bool)
        for station in gone:
            is_gated[: station.end * CELL] = True
        if not found:
            return masks, is_gated
        for start, stop, _, _, mask, guard, _ in found:
            masks[max(start - 1, 0) : stop + 1] |= mask
            if guard:
                is_gated[max(start - guard, 0) : start + 1] = True
                is_gated[stop - 1 : stop + guard] = True
        is_free = ~masks.any(axis=1) & ~np.isnan(spectrogram.levels_db)
        if is_free.sum() >= _FEWEST_FREE:
            now = smearing(spectrogram.transforms[is_free] * ~self.excluded, reference.level_db)
            self.smearing_count = min(self.smearing_count + 1, _SMEARING_BLOCKS)
            self.smearing += (math.log1p(max(now, 0)) - self.smearing) / self.smearing_count
        most = _MOST_BRIDGED
        if self.occupancy < CROWDED:
            most = min(most, _MOST_SMEARED / max(math.expm1(self.smearing), 1e-9))
        return masks, is_gated | (masks[:, sources_of(reference.level_db)].mean(axis=1) > most)

    def _bridge(
        self,
        x: np.ndarray,
        masks: np.ndarray,
        is_gated: np.ndarray,
        levels_db: np.ndarray,
        reference_db: np.ndarray,
    ) -> np.ndarray:
        masks = masks | self.excluded
        is_full = masks[:, sources_of(reference_db)].mean(axis=1) > _MOST_EXCLUDED
        # A signal that is cut off by a gap clicks too.
        is_gated = is_gated | is_full | (_widened(np.isnan(levels_db)) & masks.any(axis=1))
        masks &= (_widened(~is_gated) & ~is_full)[:, None]
        if masks.any():
            x = bridge(x, masks, reference_db, (self.position - self._margin) // SEGMENT)
        return np.where(is_gated.repeat(SEGMENT), np.nan, x)

    def _learn(
        self, reference: Reference, cells_db: np.ndarray, masks: np.ndarray, frames: slice
    ) -> None:
        cells = slice(frames.start // CELL, frames.stop // CELL)
        is_taken = masks.reshape(len(cells_db), CELL, -1)[cells].any(axis=1)
        weights = np.where(np.any(is_taken, axis=1, keepdims=True), _BESIDE_SIGNAL, 1) * ~is_taken
        memory = max(_MEMORY_SECONDS * self._rate / _CELL_SAMPLES, _FEWEST_MEMORY)
        reference.learn(cells_db[cells], weights, memory)

    def _follow(
        self,
        reference: Reference,
        cells_db: np.ndarray,
        found: list[Transmission],
        frames: slice,
        count: int,
    ) -> None:
        """Note which bins are in use, and let a signal that never pauses become noise."""
        self.known, is_on = np.zeros_like(self.known), np.zeros_like(self.known)
        for start, stop, low, high, mask, *_ in found:
            self.known[np.arange(low, high) % len(mask)] = True
            is_on |= mask & (start <= frames.start and stop >= frames.stop)
        self.on_for = np.where(is_on, self.on_for + count, 0)
        if (longest := self.on_for.max()) > _ALWAYS_SECONDS * self._rate:
            for transmission in found:
                if self.on_for[transmission.mask].max() == longest:
                    reference.adopt(cells_db, transmission.mask)


def cycles(low: int, high: int) -> tuple[float, float]:
    """The edges of these bins in cycles a sample, around a centre from −0.5 to 0.5."""
    turns = (low + high - 1) > SEGMENT
    return (low - 0.5) / SEGMENT - turns, (high - 0.5) / SEGMENT - turns


def _is_station(found: Transmission, station: FirstStation, bins: int) -> bool:
    """Whether a transmission was on just before the station ended, in most of its band."""
    shared = (np.arange(station.low, station.high) - found.low) % bins < found.high - found.low
    was_on = found.start < (station.end - 1) * CELL and found.stop > (station.end - 3) * CELL
    return bool(was_on and shared.mean() > 0.5)


def _widened(mask: np.ndarray) -> np.ndarray:
    return np.convolve(mask, [1, 1, 1], "same") > 0
