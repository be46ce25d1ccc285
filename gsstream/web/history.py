"""An estimator's past, in bounded memory: recent estimates in full, older ones ever thinner."""

from collections import deque
from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import zip_longest
from typing import Any, NamedTuple

from gsstream.monitor.readable import worded
from gsstream.monitor.report import Report
from gsstream.utc import read_utc

# At one estimate a second, the tiers reach back four months in 2,560 points.
TIER_POINTS = 160
TIERS = 16
MAX_ALARMS = 1000  # more than a plot can show apart
_LEVELS = ("background_dbfs", "total_dbfs", "vd_db")
_GS = ("alpha", "gamma_g", "gamma_s", "rho", "correlation_1")
SERIES = (*_LEVELS, "burst_rate", "occupancy", *_GS)
_SAME_SECONDS = 1e-3  # A stored alarm and a reported one differ only by rounding.

_Z_95 = 1.96  # standard errors on each side of a 95 % interval


class Reading(NamedTuple):
    value: float | None
    low: float | None
    high: float | None
    truth: float | None


class Point(NamedTuple):
    time: float
    sample: int
    readings: tuple[Reading, ...]


class History:
    """Each tier holds points that stand for twice as many estimates as those of the one before."""

    def __init__(self) -> None:
        self.latest: Report | None = None
        self._tiers: list[deque[Point]] = [deque() for _ in range(TIERS)]
        self._alarms: deque[dict[str, Any]] = deque(maxlen=MAX_ALARMS)
        self._stored: list[Point] = []

    def begin_with(self, points: list[Point], alarms: list[dict[str, Any]]) -> None:
        """Take what was stored before the first estimate, oldest first."""
        self._stored = points
        self._alarms.extend(alarms)

    def extend(self, estimates: Sequence[Report]) -> None:
        """Take an estimator's recent estimates, oldest first. Those seen before are passed over."""
        if estimates and self.latest and estimates[-1].time < self.latest.time:
            self._forget_after(estimates[-1].time)  # The clock was set back.
            self._add(estimates[-1])
            return
        newest = estimates[-1].time if estimates else 0
        for estimate in estimates:
            if self.latest is None or self.latest.time < estimate.time <= newest:
                self._add(estimate)

    def _add(self, estimate: Report) -> None:
        known = set(self.latest.alarms) if self.latest else set()
        self.latest = estimate
        point = Point(estimate.time, estimate.index, _readings(estimate))
        for tier in self._tiers:
            tier.append(point)
            if len(tier) <= TIER_POINTS:
                break
            point = _merged(tier.popleft(), tier.popleft())
        for index, utc in zip_longest(estimate.alarms, estimate.alarms_utc):
            if index is not None and index not in known:
                self._add_alarm(index, read_utc(utc))

    def _add_alarm(self, index: int, utc: Fraction | None) -> None:
        """`time` is when it passed the block, and `utc` when the stream says that it was."""
        alarm: dict[str, Any] = {"index": index, "time": self._time_of(index)}
        if utc is not None:
            alarm |= {"time": alarm["time"] or float(utc), "utc": float(utc)}
            for other in self._alarms:
                if abs((other.get("utc") or other["time"] or 0) - alarm["utc"]) < _SAME_SECONDS:
                    other["index"] = index
                    return
        self._alarms.append(alarm)

    def _forget_after(self, time: float) -> None:
        for tier in self._tiers:
            while tier and tier[-1].time >= time:
                tier.pop()

    def _newest_first(self) -> Iterator[Point]:
        for tier in self._tiers:
            yield from reversed(tier)

    def _time_of(self, index: int) -> float | None:
        """When a sample passed, or None if that was before the history of this stream began."""
        points = self._newest_first()
        later = next(points)
        if index >= later.sample:  # Beyond it, the sender has begun to count afresh.
            return later.time if index == later.sample else None
        for earlier in points:
            if earlier.sample > later.sample:
                return None
            if earlier.sample <= index:
                share = (index - earlier.sample) / (later.sample - earlier.sample)
                return earlier.time + share * (later.time - earlier.time)
            later = earlier
        return None

    def view(self, seconds: float) -> dict[str, Any]:
        """The last `seconds` by columns, oldest first, and all alarms."""
        live = list(self._newest_first())
        stored = [point for point in self._stored if not live or point.time < live[-1].time]
        points = [*stored, *reversed(live)]
        points = [point for point in points if point.time >= points[-1].time - seconds]
        return {
            "time": [point.time for point in points],
            "series": {
                name: [point.readings[place] for point in points]
                for place, name in enumerate(SERIES)
            },
            "alarms": list(self._alarms),
        }


def _readings(estimate: Report) -> tuple[Reading, ...]:
    values, errors = estimate.model.by_name(), estimate.stderr.by_name()
    values |= dict.fromkeys(worded(estimate))
    truth = estimate.truth.by_name() if estimate.truth else {}
    values["occupancy"] = estimate.measured.occupancy if estimate.measured else None
    if (measured := estimate.measured) and measured.bursts:
        values |= {name: getattr(measured, name) for name in _LEVELS}
        values["burst_rate"] = measured.bursts.rate / (measured.rate or 1)
    return tuple(_reading(values.get(name), errors.get(name), truth.get(name)) for name in SERIES)


def _reading(value: float | None, error: float | None, truth: float | None) -> Reading:
    if value is None:
        return Reading(None, None, None, truth)
    reach = _Z_95 * (error or 0)
    return Reading(value, value - reach, value + reach, truth)


def _merged(earlier: Point, later: Point) -> Point:
    return later._replace(readings=tuple(map(_spanning, earlier.readings, later.readings)))


def _spanning(earlier: Reading, later: Reading) -> Reading:
    """The interval spans both, so that a short excursion still shows after days."""
    ends = [end for r in (earlier, later) for end in (r.low, r.high) if end is not None]
    return later._replace(low=min(ends, default=None), high=max(ends, default=None))
