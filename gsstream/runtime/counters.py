"""A stream's counters: what arrived, what was lost, and how fast it flows."""

import logging
import time
from dataclasses import asdict, dataclass
from typing import Any

from gsstream.streams import Buffer
from gsstream.throttle import ThrottledLog

log = logging.getLogger(__name__)

_STALLED_SECONDS = 3.0  # without samples, after which the rate is 0 rather than ever smaller


@dataclass
class Counts:
    samples: int = 0
    lost: int = 0
    gaps: int = 0
    restarts: int = 0


class StreamCounters:
    def __init__(self, resume: dict[str, Any] | None = None) -> None:
        self.counts = Counts(**resume or {})
        self.rate: float | None = None
        self._faults = ThrottledLog(log)
        self._marks = [(time.monotonic(), self.counts.samples)] * 2
        self._last_seconds = 0.0  # that the latest buffer lasts

    def count(self, buffer: Buffer) -> None:
        if buffer.restart:
            self.counts.restarts += 1
            self._faults.warn("the sender has started afresh")
        if buffer.lost:
            self.counts.gaps += 1
            self.counts.lost += buffer.lost
            self._faults.warn(f"gap: {buffer.lost:,} samples lost before sample {buffer.index:,}")
        self.counts.samples += len(buffer.samples)
        self.rate = buffer.rate
        self._last_seconds = len(buffer.samples) / buffer.rate if buffer.rate else 0.0
        if (now := time.monotonic()) > self._marks[1][0] + 1:
            self._marks = [self._marks[1], (now, self.counts.samples)]

    def status(self) -> dict[str, Any]:
        earlier, later = self._marks
        now = time.monotonic()
        since, samples = later if now > later[0] + 1 else earlier
        throughput = (self.counts.samples - samples) / max(now - since, 1e-9)
        if now > later[0] + _STALLED_SECONDS + self._last_seconds:
            throughput = 0.0
        return {**asdict(self.counts), "rate": self.rate, "throughput": throughput}


_SUMMARY = {
    "restarts": "restarts of the sender",
    "duplicates": "repeated samples left out",
    "bad_messages": "bad messages",
    "bad_requests": "bad control messages",
    "clipped": "samples clipped",
    "overflows": "samples held at the limit of their type",
    "underflows": "underflows of the output",
    "dropped": "samples dropped at the output",
    "repeated": "samples repeated at the output",
}


def summarise(status: dict[str, Any]) -> str:
    parts = [f"{status['samples']:,} samples"]
    if status["lost"]:
        noun = "gap" if status["gaps"] == 1 else "gaps"
        parts.append(f"{status['lost']:,} lost in {status['gaps']:,} {noun}")
    parts += [f"{status[key]:,} {label}" for key, label in _SUMMARY.items() if status.get(key)]
    return ", ".join(parts)
