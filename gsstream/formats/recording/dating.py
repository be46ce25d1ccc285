"""The UTC time of every sample of a file, from the few times that it states."""

import bisect
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

from gsstream.formats.recording.segments import Segment

# Times follow a clock by running this much fast or slow at most, so they never go back. It is
# twenty times the error of an ordinary crystal.
MAX_SLEW = 1e-3
_LONGEST_STEP = 3601  # seconds, as when summer time ends; further back lies another recording
_FINE_RESOLUTION = 2e-3  # seconds: a stamp with decimals still comes from a computer's clock


class Outline(NamedTuple):
    """What places a file among others."""

    length: int
    first: int  # the index of its first sample
    end: int  # the index after its last
    time: Fraction | None
    seconds: float | None  # from its first sample to its end, with its gaps
    resolution: float  # of its time, in seconds; 0 if that is counted in samples


def resolution_of(time: Fraction | None) -> float:
    return 1.0 if time and time.denominator == 1 else _FINE_RESOLUTION


def dated(segments: Sequence[Segment], rate: float | None, first: Fraction | None) -> list[Segment]:
    """The segments, each with its time where those before it imply one.

    `first` is the time of the first sample, from outside the file. Its own times move with that.
    """
    result: list[Segment] = []
    shift: Fraction | None = None if first else Fraction(0)
    for segment in segments:
        due = None if result else first
        if result and rate and (last := result[-1]).time and (first or not segment.restart):
            due = last.time + _samples_between(last, segment) / Fraction(rate)
        if segment.time and due and shift is None:
            shift = due - segment.time
        if segment.time:
            due = segment.time + shift if shift else None
        result.append(segment.at_time(due) if due else segment)
    return result


def _samples_between(earlier: Segment, later: Segment) -> int:
    return later.start - earlier.start if later.restart else later.index - earlier.index


class Calendar:
    """Times that meet those of the segments where they can, and rise from sample to sample."""

    def __init__(self, segments: Sequence[Segment], rate: float | None, length: int) -> None:
        self._starts = [segment.start for segment in segments] + [length]
        self._times = [segment.time and float(segment.time) for segment in segments]
        self._steps = [1 / rate if rate else math.nan] * len(segments)  # seconds for each sample
        for n in range(1, len(segments) if rate else 0):
            before, time = self._times[n - 1 : n + 1]
            seconds = _samples_between(segments[n - 1], segments[n]) * self._steps[n]
            if (
                before
                and time
                and seconds > 0
                and (late := time - before - seconds) > -_LONGEST_STEP
            ):
                late = max(late, -MAX_SLEW * seconds)
                self._times[n] = before + seconds + late
                self._steps[n - 1] *= 1 + late / seconds if late <= MAX_SLEW * seconds else 1

    def time_of(self, position: int) -> float | None:
        """The time of a stored sample."""
        n = bisect.bisect_right(self._starts, position, hi=len(self._times)) - 1
        time, passed = self._times[n], position - self._starts[n]
        time = time + passed * self._steps[n] if time and passed else time
        return time if time and math.isfinite(time) else None

    def count_before(self, time: float) -> int:
        """The stored samples that come before the first one at or after a time."""
        for n, begins in enumerate(self._times):
            start, end = self._starts[n : n + 2]
            if begins and begins >= time:
                return start
            if begins and (passed := (time - begins) / self._steps[n]) < end - start:
                return start + round(passed)
        return self._starts[-1]
