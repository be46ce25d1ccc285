"""The UTC times of a stream's samples, which the analysers see later than they arrive."""

import bisect
from dataclasses import dataclass, field
from operator import itemgetter

# A buffer's time that is nearer than this to the expected one needs no anchor. Live clocks slew.
_TOLERANCE_SECONDS = 1e-3
_MAX_ANCHORS = 256  # far more than the gaps that can lie among the samples in the front end


@dataclass
class StreamClock:
    """Each anchor is an index, its Unix time or None, and the rate from there on."""

    anchors: list[list] = field(default_factory=list)

    def set(self, index: int, time: float | None, rate: float | None) -> None:
        """Learn the time of the next sample. An earlier index than before begins a new stream."""
        time = time if rate else None
        while self.anchors and self.anchors[-1][0] > index:
            self.anchors.pop()
        expected = self.time_at(index)
        if time is None or expected is None:
            is_expected = time is expected
        else:
            is_expected = abs(time - expected) < _TOLERANCE_SECONDS and rate == self.anchors[-1][2]
        if not is_expected:
            self.anchors = [*self.anchors[1 - _MAX_ANCHORS :], [index, time, rate]]

    def time_at(self, index: int) -> float | None:
        if not self.anchors:
            return None
        place = bisect.bisect_right(self.anchors, index, key=itemgetter(0))
        start, time, rate = self.anchors[max(place - 1, 0)]
        return None if time is None else time + (index - start) / rate
