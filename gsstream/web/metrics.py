"""What the blocks count and measure, for Prometheus. What is not known has no series."""

from collections.abc import Iterator, Sequence
from typing import Any

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from gsstream.monitor.alerts import ALERT_CODES
from gsstream.monitor.measurements import Measurements
from gsstream.monitor.report import Report
from gsstream.web.replies import Mirror, read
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
    "underflows": ("underflows", "Times that a radio or a sound card ran out of samples."),
    "dropped": ("dropped_samples", "Samples lost to a slow client or a slower sound card."),
    "repeated": ("repeated_samples", "Samples repeated for a faster sound card."),
    "alarms": ("alarms", "Alarms that the noise has changed."),
}
_MIRROR_COUNTERS = {
    "mirror_updates": "Twins that the mirror has taken.",
    "mirror_refused": "Updates that the mirror has refused.",
}
_GAUGES = {
    "up": "1 while the block answers.",
    "waiting": "1 while the block waits for this side.",
    "sample_rate_hertz": "The stream's stated sample rate.",
    "throughput_hertz": "Samples a second that pass now.",
    "parameter": "A live parameter, as it is set.",
    "estimate": "The latest estimate of a parameter.",
    "estimate_stderr": "The standard error of that estimate.",
    "estimate_warnings": "The number of alerts in the latest estimate.",
    "estimate_timestamp_seconds": "When the latest estimate was made.",
    "burst_threshold": "A GS diagnostic: the amplitude above which samples make a run.",
    "burst_rate_per_sample": "A GS diagnostic: unbroken runs a sample.",
    "burst_length_samples": "A GS diagnostic: the mean length of a run (ICL).",
    "burst_gap_samples": "A GS diagnostic: the mean gap between runs (CIL).",
    "alert": "1 while the alert of this code is on.",
    "fact": "1 while this note on the channel holds.",
    "background_dbfs": "The level between impulses.",
    "total_dbfs": "The level with the impulses.",
    "calibration_db": "The level that 0 dBFS stands for in this unit.",
    "vd_db": "The voltage deviation: the envelope's rms over its mean.",
    "apd_dbfs": "The level that the envelope exceeds for this share of the time.",
    "spectrum_dbfs_per_hertz": "The power density of this part around this frequency.",
    "burst_rate_hertz": "Bursts a second.",
    "burst_duration_seconds": "The mean duration of a burst, short dips included.",
    "burst_time_ratio": "The share of the time that bursts take.",
    "mains_frequency_hertz": "The frequency of a mains cycle in the power.",
    "mains_depth_db": "The highest over the lowest level of that cycle.",
    "period_frequency_hertz": "The frequency of a cycle in the power, of any source.",
    "period_depth_db": "The highest over the lowest level of that cycle.",
    "occupancy_ratio": "The share of the time with a transmission on the air.",
    "busy_band_ratio": "That share in one of the busiest bands; band 0 is the busiest.",
    "busy_band_edge_hertz": "The low or high edge of that band.",
    "twin_error_db": "By how much the monitor's twin misleads a receiver: mean or p95.",
    "twin_chance_error_db": "What a perfect twin would score.",
    "background_snr_db": "An injector's signal over the background of its noise.",
    "total_snr_db": "An injector's signal over all of its noise.",
    "suppressor_time_ratio": "The share of the recent samples on which a suppressor acted.",
    "suppressor_power_ratio": "The share of the recent power that a suppressor removed.",
    "mirror_age_seconds": "The time since the mirror took a new twin.",
}

Sample = tuple[str, dict[str, str], Any]


class BlockCollector(Collector):
    def __init__(self, watchers: Sequence[Watcher]) -> None:
        self._watchers = watchers

    def collect(self) -> Iterator[Metric]:
        families: dict[str, Metric] = {
            f"{name}_total": CounterMetricFamily(f"gsstream_{name}", text)
            for name, text in (*_COUNTERS.values(), *_MIRROR_COUNTERS.items())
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
    for name in ("background_snr_db", "total_snr_db"):
        yield name, {}, status.get(name)
    yield "suppressor_time_ratio", {}, status.get("recent_acted_share")
    yield "suppressor_power_ratio", {}, status.get("recent_removed_share")
    for name, value in watcher.params.items():
        yield "parameter", {"parameter": name}, value
    if watcher.history.latest:
        yield from _estimate_samples(watcher.history.latest)
    if (alerts := watcher.alerts) is not None:
        for code in dict.fromkeys((*ALERT_CODES, *alerts)):
            yield "alert", {"code": code}, code in alerts
    for channel, measured in enumerate(watcher.channels):
        for name, labels, value in _measured_samples(measured):
            yield name, {"channel": str(channel), **labels}, value
    if mirror := read(status.get("mirror"), Mirror):
        yield "mirror_age_seconds", {}, mirror.age
        yield "mirror_updates_total", {}, mirror.updates
        yield "mirror_refused_total", {}, mirror.refused


def _measured_samples(measured: Measurements) -> Iterator[Sample]:
    """What has a unit of time or frequency needs the sample rate."""
    for name in ("background_dbfs", "total_dbfs", "vd_db"):
        yield name, {}, getattr(measured, name)
    if apd := measured.apd:
        for share, level in zip(apd.share, apd.level_dbfs, strict=False):
            yield "apd_dbfs", {"share": f"{share:g}"}, level
    if bursts := measured.bursts:
        yield "burst_time_ratio", {}, bursts.share
    if bursts and measured.rate:
        yield "burst_rate_hertz", {}, bursts.rate
        yield "burst_duration_seconds", {}, bursts.duration
    if mains := measured.mains:
        yield "mains_frequency_hertz", {}, mains.frequency
        yield "mains_depth_db", {}, mains.depth_db
    for number, period in enumerate(measured.periods):
        yield "period_frequency_hertz", {"period": str(number)}, period.frequency
        yield "period_depth_db", {"period": str(number)}, period.depth_db
    yield "occupancy_ratio", {}, measured.occupancy
    for number, busy in enumerate(measured.busy_bands):
        yield "busy_band_ratio", {"band": str(number)}, busy.share
        for edge in ("low", "high") if measured.rate else ():
            yield "busy_band_edge_hertz", {"band": str(number), "edge": edge}, getattr(busy, edge)
    if measured.spectrum and measured.rate:
        coarse = measured.spectrum.coarse()
        for part, levels in (("background", coarse.background), ("bursts", coarse.bursts)):
            for frequency, level in zip(coarse.frequency, levels, strict=False):
                labels = {"part": part, "frequency": f"{frequency:.8g}"}
                yield "spectrum_dbfs_per_hertz", labels, level


def _estimate_samples(estimate: Report) -> Iterator[Sample]:
    for name, value in (estimate.model.by_name() | {"order": estimate.order}).items():
        yield "estimate", {"parameter": name}, value
    for name, value in estimate.stderr.by_name().items():
        yield "estimate_stderr", {"parameter": name}, value
    yield "estimate_warnings", {}, len(estimate.warnings)
    for code in estimate.facts:
        yield "fact", {"code": code}, 1
    yield "estimate_timestamp_seconds", {}, estimate.time
    if score := estimate.twin_score:
        for name, errors in (
            ("twin_error_db", score.receiver_error_db),
            ("twin_chance_error_db", score.chance_error_db),
        ):
            yield name, {"statistic": "mean"}, errors.mean
            yield name, {"statistic": "p95"}, errors.worst
    if calibrated := estimate.calibrated:
        yield "calibration_db", {"unit": calibrated.unit}, calibrated.level
    if bursts := estimate.bursts:
        yield "burst_threshold", {}, bursts.threshold
        yield "burst_rate_per_sample", {}, bursts.rate
        yield "burst_length_samples", {}, bursts.mean_icl
        yield "burst_gap_samples", {}, bursts.mean_cil
