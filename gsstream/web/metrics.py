"""The blocks' counters and estimates, for Prometheus. What is not known has no series."""

from collections.abc import Iterator, Sequence
from typing import Any

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from gsstream.web.replies import Estimate
from gsstream.web.watcher import Watcher

# The key in a block's status: the metric's name and help.
_COUNTERS = {
    "samples": ("samples", "Samples that have passed through the block."),
    "gaps": ("gaps", "Gaps in the block's input."),
    "lost": ("lost_samples", "Samples missing in those gaps."),
    "restarts": ("sender_restarts", "Times the sender started afresh."),
    "duplicates": ("duplicate_samples", "Repeated samples that were left out."),
    "bad_messages": ("bad_messages", "Malformed data messages that were skipped."),
    "bad_requests": ("bad_requests", "Malformed control messages."),
    "clipped": ("clipped_samples", "Samples that were clipped."),
    "overflows": ("overflowed_samples", "Samples held at the limit of their type."),
    "alarms": ("alarms", "Alarms that the noise has changed."),
}
_GAUGES = {
    "up": "1 while the block answers.",
    "waiting": "1 while the block waits for this side.",
    "sample_rate_hertz": "The stream's stated sample rate.",
    "throughput_hertz": "Samples a second that pass now.",
    "parameter": "A live parameter, as it is set.",
    "estimate": "The latest estimate of a parameter.",
    "estimate_stderr": "The standard error of that estimate.",
    "estimate_warnings": "The number of warnings on the latest estimate.",
    "estimate_timestamp_seconds": "When the latest estimate was made.",
    "burst_threshold": "The amplitude above which samples make a burst.",
    "burst_rate_per_sample": "Bursts a sample.",
    "burst_length_samples": "Mean length of a burst (ICL).",
    "burst_gap_samples": "Mean gap between bursts (CIL).",
}

Sample = tuple[str, dict[str, str], Any]


class BlockCollector(Collector):
    def __init__(self, watchers: Sequence[Watcher]) -> None:
        self._watchers = watchers

    def collect(self) -> Iterator[Metric]:
        families: dict[str, Metric] = {
            f"{name}_total": CounterMetricFamily(f"gsstream_{name}", text)
            for name, text in _COUNTERS.values()
        }
        families |= {name: GaugeMetricFamily(f"gsstream_{name}", _GAUGES[name]) for name in _GAUGES}
        for watcher in self._watchers:
            for name, labels, value in _samples(watcher):
                if isinstance(value, int | float):
                    labels = {"block": watcher.name, **labels}
                    families[name].add_sample(f"gsstream_{name}", labels, float(value))
        yield from families.values()


def _samples(watcher: Watcher) -> Iterator[Sample]:
    status, is_up = watcher.status, watcher.problem is None
    yield "up", {}, is_up
    for key, (name, _) in _COUNTERS.items():
        yield f"{name}_total", {}, status.get(key)
    if not is_up:
        return
    for side in ("input", "output"):
        yield "waiting", {"side": side}, status.get("waiting") == side
    yield "sample_rate_hertz", {}, status.get("rate")
    yield "throughput_hertz", {}, status.get("throughput")
    for name, value in watcher.params.items():
        yield "parameter", {"parameter": name}, value
    if watcher.history.latest:
        yield from _estimate_samples(watcher.history.latest)


def _estimate_samples(estimate: Estimate) -> Iterator[Sample]:
    for name, value in (estimate.model.by_name() | {"order": estimate.order}).items():
        yield "estimate", {"parameter": name}, value
    for name, value in estimate.stderr.by_name().items():
        yield "estimate_stderr", {"parameter": name}, value
    yield "estimate_warnings", {}, len(estimate.warnings)
    yield "estimate_timestamp_seconds", {}, estimate.time
    if bursts := estimate.bursts:
        yield "burst_threshold", {}, bursts.threshold
        yield "burst_rate_per_sample", {}, bursts.rate
        yield "burst_length_samples", {}, bursts.mean_icl
        yield "burst_gap_samples", {}, bursts.mean_cil
