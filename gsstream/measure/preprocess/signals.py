"""A recording without other people's signals."""

import copy
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from gsstream.measure.periodogram import SEGMENT
from gsstream.measure.signals.occupancy import Occupancy, band_text, hints, too_busy
from gsstream.measure.signals.reference import Reference
from gsstream.measure.signals.rules import KEEP_ALL, SignalRules
from gsstream.measure.signals.split import CROWDED, ON_AIR, Split, Splitter
from gsstream.notices import Notice

Pass = Callable[[], Iterable[np.ndarray | None]]

_END = np.empty(0)
_FEWEST_FREE = 2**15  # samples. With fewer in the pauses, bridged ones serve a fit better.
_MOST_KEPT = 4096  # transmissions, for a plot
_NOTABLE = 0.01  # A smaller occupancy is not worth a warning.
_TONE_WIDTH = 12 / SEGMENT  # of the rate: the lobes of a strong tone


class WithoutSignals:
    """Looks for signals in `source`, whose samples are cleaned, and then gives it without them.

    Attributes
    ----------
    occupancy : Occupancy
    on_air : ndarray
        The first transmissions, as rows of `ON_AIR` that count samples from the start.
    left_out : int
        The usable samples that a pass gives as NaN.
    changes_samples : bool
    """

    def __init__(
        self,
        source: Pass,
        rules: SignalRules,
        rate: float | None,
        offset: complex,
        is_complex: bool,
    ) -> None:
        self._source, self._offset, self._rate = source, offset, rate
        self._keeps = rules == KEEP_ALL
        # Signals that are to be kept are still sought, for the warnings.
        self._start = Splitter(SignalRules() if self._keeps else rules, rate, is_complex)
        if (reference := self._survey()) is not None:
            # Signals that were on at the start passed for noise. Now its spectrum is known.
            self._start = replace(self._start, reference=reference, packets=self._end.packets)
            self._survey()
        known = self.occupancy.known
        self._bridges = self._free < max((1 - CROWDED) * known, min(_FEWEST_FREE, known))
        if self._bridges and self.changes_samples:
            self._start.occupancy = 1.0
            self._survey()
        self.changes_samples &= not self._keeps
        usable = known - self.occupancy.left_out if self._bridges else self._free
        self.left_out = int(self.occupancy.known - usable) if self.changes_samples else 0

    def __call__(self) -> Iterator[np.ndarray | None]:
        if not self.changes_samples:
            yield from self._source()
            return
        for x, split in self._splits():
            noise = split and (split.noise if self._bridges else split.free())
            yield x if noise is None else noise + self._offset

    @property
    def is_too_busy(self) -> bool:
        return self.occupancy.is_too_busy and not self._keeps

    def notices(self) -> list[Notice]:
        share, rate, found = self.occupancy.share or 0, self._rate, hints(self._end)
        done = "counts as noise" if self._keeps else "was left out"
        if self.is_too_busy:
            return [too_busy(self.occupancy), *found]
        if (tone := self._tone_at_start()) is not None:
            time = f"{tone / rate:.3g} s" if rate else f"{tone:,} samples"
            text = f"a tone, as for a calibration, fills the first {time} and {done}"
            steers = f"; it steers the fit, so give --start {tone}" if self._keeps else ""
            return [Notice("tone_at_start", text + steers), *found]
        if share >= _NOTABLE:
            bands = ", ".join(
                band_text(b.low, b.high, rate) for b in self.occupancy.bands(rate)[:3]
            )
            text = f"signals are on the air {share:.0%} of the time, mostly at {bands}"
            found.insert(0, Notice("signals", f"{text}; that traffic {done}"))
        return found

    def _tone_at_start(self) -> int | None:
        """The sample at which it ends, if it is nearly all that was on the air."""
        rows = np.sort(self.on_air, order="start")
        rows = rows[rows["high"] - rows["low"] < _TONE_WIDTH]
        ends = np.maximum.accumulate(np.append(4 * SEGMENT, rows["stop"]))
        end = int(ends[np.argmax(np.append(rows["start"] > ends[:-1] + 4 * SEGMENT, True))])
        is_alone = 4 * SEGMENT < end < self.occupancy.known / 2 and self.occupancy.busy < 1.5 * end
        return end if is_alone else None

    def _survey(self) -> Reference | None:
        """One pass. Return the reference after the last signal that it revealed, if any."""
        self.occupancy, self._free, self.changes_samples = Occupancy(), 0, False
        position, on_air, reference = 0, [np.empty(0, ON_AIR)], None
        kept = 0
        for x, split in self._splits():
            if x is None or not split:
                continue
            missing = int(np.count_nonzero(np.isnan(x)))
            self.occupancy.update(split._replace(revealed=[]), missing, self._rate)
            free = split.free()
            self._free += int(np.count_nonzero(~np.isnan(x if free is None else free)))
            self.changes_samples |= free is not None
            if split.revealed and (now := self._end.reference):
                reference = Reference(now.level_db.copy(), now.weights.copy(), now.level_db.copy())
            if len(split.on_air) and kept < _MOST_KEPT:
                on_air.append(split.moved(position))
                kept += len(split.on_air)
            position += len(x)
        self.on_air = np.concatenate(on_air)
        return reference

    def _splits(self) -> Iterator[tuple[np.ndarray | None, Split | None]]:
        """Stretches of the source with their splits, and a pair of None for each gap."""
        self._end = splitter = copy.deepcopy(self._start)
        held = np.empty(0)
        for x in chain(self._source(), [_END]):
            if x is None or x is _END:
                splits = splitter.flush()
            else:
                held, splits = np.concatenate((held, x)), splitter.feed(x - self._offset)
            for split in splits:
                yield held[: split.length], split
                held = held[split.length :]
            if x is None:
                yield None, None
