"""The rate and the gaps that a column of times or sample numbers shows."""

import logging
from collections.abc import Iterable
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np

from gsstream.formats.recording.segments import Segment
from gsstream.formats.recording.timing import LONGEST_GAP, capture_fields

logger = logging.getLogger(__name__)

_DAY = 86_400  # seconds
_MAX_JUMPS = 100_000  # It bounds the memory that their list takes.
# Dropouts are rare. Past this many jumps, and one in this many steps, they are timing jitter.
_FEW_JUMPS, _STEPS_PER_JUMP = 3, 50
MIN_REGULAR_SHARE = 0.75  # of the steps of a time or index column; the rest may be jumps
_UNIX_SECONDS = (9e8, 4e9)  # from 1998 to 2096: narrow enough to tell a unit from the next


def is_plausible(value: float) -> bool:
    """Whether a rate or a duration is positive, and far from overflow when it is inverted."""
    return 1e-30 < value < 1e30


def rate_of_interval(seconds: float) -> float:
    """The inverse, without the rounding error that would turn 100000 into 99999.99999999999."""
    return float(f"{1 / seconds:.12g}")


def is_ramp(steps: np.ndarray) -> bool:
    """Whether values with these steps rise as no noise would, allowing for a few jumps."""
    # Coarsely rounded times repeat, but hardly ever fall. Noise falls at every other step.
    if len(steps) >= 20 and np.mean(steps >= 0) >= 0.99 and np.mean(steps > 0) >= 0.05:
        return True
    usual = np.median(steps) if len(steps) >= 2 else 0
    return bool(usual > 0 and np.mean(np.abs(steps - usual) < 0.1 * usual) >= MIN_REGULAR_SHARE)


def is_sawtooth(times: np.ndarray) -> bool:
    """Whether these are times in seconds that begin again at 0 with each block of samples."""
    steps = np.diff(times)
    if len(steps) < 4 or not np.any(steps > 0) or (step := np.median(steps[steps > 0])) >= 1:
        return False
    returns, even = times[1:] == 0, np.abs(steps - step) < step / 2
    return bool(returns.any() and np.all(even | (returns & (steps < 0))))


def unit_of_unix_time(time: float) -> float | None:
    """The unit in seconds, from a second to a nanosecond, in which this is a date of our time.

    >>> unit_of_unix_time(1_700_000_000_002), unit_of_unix_time(12.5)
    (0.001, None)
    """
    units = (
        unit for unit in (1, 1e-3, 1e-6, 1e-9) if _UNIX_SECONDS[0] < time * unit < _UNIX_SECONDS[1]
    )
    return next(units, None)


class Timeline:
    """Takes the times block by block. A jump is a step that is 50 % or more off the median step."""

    def __init__(self, seconds: float | None, *, is_clock: bool = False) -> None:
        """`seconds` is the unit of the times, if known. A clock starts again at midnight."""
        self._seconds, self._is_clock = seconds, is_clock
        self._last = np.empty(0)
        self._usual: float | None = None
        self._jumps: list[tuple[int, float, float]] = []  # sample, time before it, step
        self._first, self._returns = 0.0, 0  # the first time, and the steps back to it or to 0
        self._steps = self._even_steps = 0
        self._span = self._even_span = 0.0
        self._shortest, self._longest = np.inf, -np.inf

    def add(self, times: np.ndarray) -> None:
        times = np.concatenate([self._last, times])
        self._last, steps = times[-1:], np.diff(times)
        if not len(steps):
            return
        if self._is_clock:
            steps[steps < -_DAY / 2] += _DAY
        self._first = times[0] if self._usual is None else self._first
        returns = (steps < 0) & np.isin(times[1:], (0, self._first))
        if self._usual is None:
            onward = steps if returns.all() else steps[~returns]
            self._usual = float(np.quantile(onward, 0.5, method="lower"))
        self._returns += int(returns.sum())
        even = np.abs(steps - self._usual) < self._usual / 2
        for step in np.flatnonzero(~even)[: _MAX_JUMPS - len(self._jumps)]:
            self._jumps.append((self._steps + int(step) + 1, times[step], steps[step]))
        self._steps += len(steps)
        self._span += steps.sum()
        self._even_steps += int(even.sum())
        self._even_span += steps[even].sum()
        self._shortest = steps[even].min(initial=self._shortest)
        self._longest = steps[even].max(initial=self._longest)

    @np.errstate(all="ignore")
    def finish(self, path: Path) -> tuple[float | None, list[Segment]]:
        if not self._jumps:
            return self._rate(self._steps, self._span), [self._dated(Segment())]
        sample, before, step = self._jumps[0]
        first = f"the first is from {before:.10g} to {before + step:.10g}, before sample {sample}"
        jumps = self._steps - self._even_steps
        most = min(_MAX_JUMPS, max(_FEW_JUMPS, self._steps // _STEPS_PER_JUMP))
        if self._even_steps and jumps == self._returns > most:
            logger.warning("%s: its times begin again %d times; the blocks are joined", path, jumps)
            return self._rate(self._even_steps, self._even_span), [self._dated(Segment())]
        if not self._even_steps or jumps > most:
            logger.warning(
                "%s has %d uneven steps in time (%s); it is read as evenly sampled at the mean "
                "rate, which --rate overrides",
                *(path, jumps, first),
            )
            return self._rate(self._steps, self._span), [self._dated(Segment())]
        logger.warning("%s has jumps in time, read as gaps: %d in all; %s", path, jumps, first)
        segments = list(self._segments(self._even_span / self._even_steps))
        for number, segment in enumerate(segments):
            time = self._jumps[number - 1][1] + self._jumps[number - 1][2] if number else None
            segments[number] = self._dated(segment, time)
        return self._rate(self._even_steps, self._even_span, len(segments)), segments

    def _dated(self, segment: Segment, time: float | None = None) -> Segment:
        """The segment with its time, or with the first, if they are Unix times."""
        time = self._first if time is None else time
        if self._seconds is None or unit_of_unix_time(time) != self._seconds:
            return segment
        return replace(
            segment, fields=capture_fields(time=round(Fraction(time * self._seconds), 6))
        )

    def _segments(self, usual: float) -> Iterable[Segment]:
        yield Segment()
        skipped = 0
        for sample, _, step in self._jumps:
            # A step back, a short step or an absurdly long one is a restart, not a gap.
            lost = max(1, round(step / usual) - 1) if 1 < step / usual < LONGEST_GAP else 0
            skipped += lost
            yield Segment(sample, sample + skipped, lost, restart=not lost)

    def _rate(self, steps: int, span: float, stretches: int = 1) -> float | None:
        """The roundest rate that the times allow, given how they were rounded."""
        if self._seconds is None or not is_plausible(span):
            return None
        rate = steps / span / self._seconds
        slack = max(1e-12, (self._longest - self._shortest) * stretches / span)
        roundings = (float(f"{rate:.{digits}g}") for digits in range(1, 14))
        return next(rounded for rounded in roundings if abs(rounded - rate) <= slack * rate)
