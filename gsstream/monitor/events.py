"""Events that are worth a look: alarms, and each hour's largest bursts, with their samples."""

from collections import deque
from dataclasses import dataclass, field, replace

import numpy as np

from gsstream.measure.bursts import LONGEST_DIP, burst_edges, threshold_power
from gsstream.measure.histogram import PowerHistogram, powers_of
from gsstream.monitor.clock import StreamClock
from gsstream.monitor.frames import Frame
from gsstream.streams import Buffer

HOUR = 3600
BURSTS_AN_HOUR = 3
ALARM, BURST = "alarm", "burst"
CRASH = "crash"  # only in a history: where a monitor was killed or failed
# The samples kept before and after an event. The slow alarm comes 450,000 after its change.
_WINDOWS = {ALARM: (2**19, 2**16), BURST: (2**13, 2**14)}


@dataclass(frozen=True)
class Event:
    kind: str
    index: int  # at which an alarm was raised, or a burst began
    time: float
    length: int = 0  # of a burst
    peak: float = 0.0  # its highest power

    @property
    def window(self) -> range:
        before, after = _WINDOWS[self.kind]
        return range(self.index - before, self.index + self.length + after)


@dataclass
class EventFinder:
    """A burst is an event if it is among the largest of its hour so far."""

    waiting: list[Event] = field(default_factory=list)  # for the samples that follow them
    largest: list[Event] = field(default_factory=list)  # of this hour, the largest first
    index: int = 0  # that follows the last frame

    def update(self, frame: Frame, clock: StreamClock) -> None:
        self.index = frame.index + len(frame.centred)
        powers = powers_of(frame.bridged)
        if not (peak := float(np.fmax.reduce(powers, initial=0))):
            return
        place = int(np.argmax(powers == peak))
        if (time := clock.time_at(frame.index + place)) is None:
            return
        self.largest = [event for event in self.largest if event.time // HOUR == time // HOUR]
        if len(self.largest) == BURSTS_AN_HOUR and peak <= self.largest[-1].peak:
            return
        is_complex, histogram = np.iscomplexobj(frame.centred), PowerHistogram()
        histogram.update(powers)
        threshold = threshold_power(histogram.background(is_complex), is_complex)
        if peak > threshold:
            first, last = burst_edges(powers, threshold, LONGEST_DIP * (2 - is_complex))
            burst = np.searchsorted(last, place)
            index, length = frame.index + int(first[burst]), int(last[burst] - first[burst]) + 1
            self._rank(Event(BURST, index, clock.time_at(index) or time, length, peak))

    def _rank(self, burst: Event) -> None:
        # A burst that spans two frames is seen twice, and its larger part stands for it.
        same = [e for e in self.largest if 0 <= burst.index - e.index - e.length <= 2 * LONGEST_DIP]
        if any(other.peak >= burst.peak for other in same):
            return
        ranked = sorted({*self.largest, burst} - {*same}, key=lambda e: (-e.peak, e.index))
        displaced = {*same, *ranked[BURSTS_AN_HOUR:]}
        self.largest = ranked[:BURSTS_AN_HOUR]
        self.waiting = [event for event in (*self.waiting, burst) if event not in displaced]


class RecentBuffers:
    """The input since its last gap, from as far back as an event may need."""

    def __init__(self) -> None:
        self._buffers: deque[Buffer] = deque()

    def add(self, buffer: Buffer) -> None:
        self._buffers.append(replace(buffer, samples=buffer.samples.copy(), changes=(), tags=()))

    def take_complete(self, finder: EventFinder, is_end: bool) -> list[tuple[Event, Buffer | None]]:
        """The events whose samples have all come, with those; all events at a gap or the end."""
        end = self._buffers[-1].end if self._buffers else 0
        complete = [event for event in finder.waiting if is_end or event.window.stop <= end]
        finder.waiting = [event for event in finder.waiting if event not in complete]
        found = [(event, self._around(event)) for event in complete]
        needed = min([finder.index - _WINDOWS[ALARM][0], *(e.window.start for e in finder.waiting)])
        while self._buffers and (is_end or self._buffers[0].end <= needed):
            self._buffers.popleft()
        return found

    def _around(self, event: Event) -> Buffer | None:
        """What there is of its window, which is nothing just after a resume."""
        window = event.window
        run = [b for b in self._buffers if window.start < b.end and b.index < window.stop]
        if not run or not run[0].index <= event.index < run[-1].end:
            return None
        start = max(window.start, run[0].index)
        samples = np.concatenate([buffer.samples for buffer in run])
        samples = samples[start - run[0].index : window.stop - run[0].index]
        time = event.time + (start - event.index) / (run[0].rate or 1)
        return Buffer(samples, start, run[0].rate, capture=run[0].capture, time=time)
