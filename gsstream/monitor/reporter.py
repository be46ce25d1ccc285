"""Makes reports of a monitor's snapshots, at once or beside the stream."""

import time
from collections import deque
from dataclasses import replace as replaced
from typing import Any, NamedTuple

from msgspec import convert
from msgspec.structs import replace

from gsstream.background import BackgroundJob
from gsstream.estimation.result import Estimate
from gsstream.monitor.alerts import Conditions, Limits
from gsstream.monitor.calibration import Calibration
from gsstream.monitor.core import Snapshot
from gsstream.monitor.report import Calibrated, Parameters, Report, TwinScore
from gsstream.monitor.twin import Twin
from gsstream.utc import utc_text

_REPORTS_KEPT = 32  # for the dashboard's history, which asks at least once a second
_FIRST_PATIENCE = 3.0  # seconds; programs count on a GS estimate in the first report


class _Request(NamedTuple):
    snapshot: Snapshot
    truth: Parameters | None
    patience: float | None  # seconds to wait for the GS estimate; None waits until it is made


class _Reading(NamedTuple):
    report: Report
    warnings: dict[str, str]  # a sentence for each code


class Reporter:
    """The measurements and the GS estimate are separate jobs, so a slow fit holds up no report.

    A report that cannot wait for its own estimate carries the last one. Other threads may read
    `latest`, `recent` and `exceedance`.
    """

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self.conditions = Conditions()
        self.twin: Twin | None = None
        self.latest: Report | None = None
        self.recent: deque[Report] = deque(maxlen=_REPORTS_KEPT)
        self.exceedance: dict[str, Any] | None = None
        self.estimate_is_old = False  # in the latest report
        self._unsent: list[Report] = []
        self._reading = BackgroundJob(self._read, live=True)
        # Only `_read` uses these, and it never runs twice at once.
        self._estimating = BackgroundJob(Snapshot.estimate, live=True)
        self._estimate: Estimate | None = None

    @property
    def is_ready(self) -> bool:
        """Whether a report could begin without a wait."""
        return self._reading.can_start

    def begin(self, snapshot: Snapshot, truth: Parameters | None, patience: float) -> None:
        """Work out a report in another thread, after the one in hand."""
        self._send(self._reading.finish())
        self._reading.start(_Request(snapshot, truth, patience))

    def make(self, snapshot: Snapshot, truth: Parameters | None, is_last: bool = False) -> None:
        """Work out a report here. The last one leaves out the alerts that have ended."""
        self._send(self._reading.finish())
        self._send(self._read(_Request(snapshot, truth, None)), is_last)

    def take(self, wait: bool = False) -> list[Report]:
        """The reports that have been finished since the last call."""
        self._send(self._reading.finish() if wait else self._reading.take())
        reports, self._unsent = self._unsent, []
        return reports

    def with_twin(self, report: Report) -> Report:
        if not self.twin:
            return report
        score = convert(self.twin.score, TwinScore | None)
        return replace(report, twin=self.twin.table, twin_index=self.twin.index, twin_score=score)

    def _send(self, reading: _Reading | None, is_last: bool = False) -> None:
        if not reading:
            return
        self.conditions.review(reading.warnings | dict(self.twin.notices() if self.twin else []))
        if is_last:
            self.conditions.settle()
        alerts, facts = self.conditions.alerts, self.conditions.facts
        report = replace(
            self.with_twin(reading.report),
            time=time.time(),
            warnings=list(alerts.values()),
            codes=list(alerts),
            facts=facts,
        )
        self.latest = report
        self._unsent.append(report)
        # The history needs only single figures, and is asked for four times a second.
        brief = report.measured and replaced(report.measured, spectrum=None, apd=None)
        self.recent.append(replace(report, measured=brief, channels=None, twin=None))

    def _read(self, request: _Request) -> _Reading:
        snapshot = request.snapshot
        monitor, measured = snapshot.monitor, snapshot.measurements()
        channel = monitor.front.first
        if monitor.gs:
            amplitudes, shares = snapshot.exceedance()
            self._renew_estimate(snapshot, request.patience)
            model = self._estimate and self._estimate.model
            self.exceedance = {
                "amplitude": amplitudes.tolist(),
                "probability": shares.tolist(),
                "model": model and model.to_dict(),
                "half_life": monitor.front.half_life,
            }
        is_too_busy = monitor.meters and monitor.meters[0].occupancy.is_too_busy
        estimate = (None if is_too_busy else self._estimate) or Estimate(
            model=None,
            samples=0,
            method=monitor.gs.method if monitor.gs else "none",
            offset=channel.offset.value(bool(monitor.front.is_complex)),
        )
        # The alarms of an earlier release's state have no times.
        times = [None] * (len(monitor.alarms) - len(monitor.alarm_times)) + monitor.alarm_times
        unit = self._limits.calibration
        report = replace(
            Report.from_dict(estimate.to_dict()),
            samples=channel.tally.finite,
            skipped=channel.tally.skipped,
            alarms=monitor.alarms,
            index=monitor.front.index,
            rate=monitor.rate,
            truth=request.truth,
            measured=measured[0] if measured else None,
            channels=measured if len(measured) > 1 else None,
            utc=_text(monitor.clock.time_at(monitor.front.index)),
            alarms_utc=list(map(_text, times)),
            calibrated=None if unit == Calibration() else Calibrated.of(measured, unit),
        )
        notices = [*estimate.notices, *snapshot.notices(), *self._limits.notices(measured)]
        return _Reading(report, dict(notices))

    def _renew_estimate(self, snapshot: Snapshot, patience: float | None) -> None:
        job = self._estimating
        if patience is None:
            job.finish()
            estimate: Estimate | None = snapshot.estimate()
        else:
            self._estimate, estimate = job.take() or self._estimate, None
            if job.can_start:
                job.start(snapshot)
                estimate = job.take(patience=patience if self._estimate else _FIRST_PATIENCE)
        self._estimate, self.estimate_is_old = estimate or self._estimate, estimate is None


def _text(unix_time: float | None) -> str | None:
    return None if unix_time is None else utc_text(unix_time)
