"""How much of the time a channel is in use, in which bands, and the notices that say so."""

import math
from dataclasses import dataclass, field

import numpy as np

from gsstream.measure.bursts import burst_edges
from gsstream.measure.periodogram import LOBE_BINS, SEGMENT
from gsstream.measure.signals.bumps import run_around, smoothed
from gsstream.measure.signals.reference import stations
from gsstream.measure.signals.split import USUAL_RATE, Split, Splitter, cycles
from gsstream.notices import Notice

_FEWEST_USABLE = 0.05  # of the time. In less, what leaks from the signals would outweigh the noise.
# The slots of a TDMA signal come at one period, to within a frame and a half, of at most this.
# After a few of them, a pause of up to the second figure belongs to the same call.
_SLOT_SECONDS, _CALL_PAUSE_SECONDS = 0.1, 0.25
_SLOT_JITTER, _FEWEST_SLOTS = 1.5 * SEGMENT, 3
_MOST_BANDS, _BAND_EDGE, _LEAST_SHARE = 5, 0.3, 0.005  # An edge lies at that share of the peak.
_STATION_SHARE = 0.2  # of the power, from which a station moves the background by 1 dB


@dataclass(frozen=True, kw_only=True)
class BusyBand:
    """Its edges in Hz, or in cycles a sample without a rate, and the `share` of the time in use."""

    low: float
    high: float
    share: float


@dataclass
class Occupancy:
    """Weights of samples: all that were `known`, the `busy` ones, and those `left_out`."""

    known: float = 0.0
    busy: float = 0.0
    left_out: float = 0.0
    by_bin: np.ndarray = field(default_factory=lambda: np.zeros(SEGMENT))
    # The latest transmission's first and last sample, counted from the next sample
    start: float = -1e18
    last: float = -1e18
    period: float = 0.0  # from the one before
    slots: int = 0  # periods in a row that were equal
    pauses: float = 0.0  # between those, and not counted yet

    def update(self, split: Split, missing: int, rate: float | None) -> None:
        """Take a stretch, of which so many samples were missing before the split."""
        for low, high in split.revealed:
            self.busy = self.by_bin[_bins(low, high)] = self.known
        self.known += split.length - missing
        if split.noise is not None:
            self.left_out += np.count_nonzero(np.isnan(split.noise)) - missing
        if len(split.on_air):
            is_on = np.zeros(split.length, bool)
            in_use = np.zeros((-(-split.length // SEGMENT), SEGMENT), bool)
            for start, stop, low, high in split.on_air.tolist():
                is_on[start:stop] = True
                in_use[round(start / SEGMENT) : round(stop / SEGMENT), _bins(low, high)] = True
            count = int(np.count_nonzero(is_on))
            gained = count + self._pauses_in_calls(is_on, rate or USUAL_RATE)
            self.busy += gained
            self.by_bin += in_use.sum(axis=0) * (gained / max(in_use.any(axis=1).sum(), 1))
        self.start, self.last = self.start - split.length, self.last - split.length

    def forget(self, factor: float) -> None:
        self.known, self.busy = self.known * factor, self.busy * factor
        self.left_out, self.by_bin = self.left_out * factor, self.by_bin * factor

    @property
    def share(self) -> float | None:
        return round(min(self.busy / self.known, 1), 4) if self.known else None

    @property
    def is_too_busy(self) -> bool:
        return self.left_out > (1 - _FEWEST_USABLE) * self.known

    def bands(self, rate: float | None) -> list[BusyBand]:
        """The busiest ones, in that order."""
        left, found = self.by_bin / (self.known or 1), list[BusyBand]()
        while len(found) < _MOST_BANDS and (peak := left.max()) > _LEAST_SHARE:
            band = run_around(left > _BAND_EDGE * peak, left == peak)
            edges = (-0.5, 0.5) if len(band) == SEGMENT else cycles(band[0], band[-1] + 1)
            low, high = (edge * (rate or 1) for edge in edges)
            found.append(BusyBand(low=float(low), high=float(high), share=round(min(peak, 1), 4)))
            skirts = smoothed(left > _BAND_EDGE**2 * peak, LOBE_BINS) > 0
            left[run_around(skirts, left == peak)] = 0
        return found

    def _pauses_in_calls(self, is_on: np.ndarray, rate: float) -> float:
        counted = 0.0
        for start, last in zip(*(e[1:].tolist() for e in burst_edges(is_on, 0)), strict=True):
            if pause := start - self.last - 1:
                period, in_call = start - self.start, self.slots >= _FEWEST_SLOTS
                is_slot = period < _SLOT_SECONDS * rate
                is_next = is_slot and abs(period - self.period) < _SLOT_JITTER
                self.slots = self.slots + 1 if is_next else int(is_slot)
                self.pauses = self.pauses * is_next + pause
                if self.slots >= _FEWEST_SLOTS or (in_call and pause < _CALL_PAUSE_SECONDS * rate):
                    counted, self.pauses = counted + self.pauses, 0
                self.start, self.period = start, period
            self.last = last
        return counted


def _bins(low: float, high: float) -> np.ndarray:
    return np.arange(math.ceil(low * SEGMENT), math.ceil(high * SEGMENT)) % SEGMENT


def band_text(low: float, high: float, rate: float | None) -> str:
    """Of edges in Hz, or in cycles a sample without a rate."""
    return f"{low:,.0f} to {high:,.0f} Hz" if rate else f"{low:.3f} to {high:.3f} cycles a sample"


def too_busy(occupancy: Occupancy) -> Notice:
    return Notice(
        "too_busy",
        f"signals and excluded bands leave {1 - occupancy.left_out / occupancy.known:.1%} of the "
        "time free, which is too little to measure the noise; --keep-signals measures all of it",
    )


def hints(splitter: Splitter) -> list[Notice]:
    """What may be a signal, though it cannot be told from noise without the user's word."""
    found, rate = [], splitter.rate
    if splitter.hint.is_due:
        text = "events that fill the band are long and steady; if they are packets, leave them out"
        found.append(Notice("long_bursts", f"{text} with --longest-burst TIME"))
    named = stations(splitter.reference.level_db) if splitter.reference else []
    if sum(share for *_, share in named) > _STATION_SHARE:
        edges = [[edge * (rate or 1) for edge in cycles(low, high)] for low, high, _ in named[:3]]
        bands = " and ".join(
            f"{band_text(low, high, rate)} holds {station[2]:.0%}"
            for (low, high), station in zip(edges, named, strict=False)
        )
        advice = " ".join(f"--exclude {low:.0f}:{high:.0f}" for low, high in edges)
        text = f"the band {bands} of the steady power, and counts as noise; if that is a station"
        found.append(
            Notice("station", f"{text}, give {advice if rate else '--rate and --exclude'}")
        )
    return found
