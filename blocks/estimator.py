"""The block that measures the noise passing through it, and keeps models of it."""

import math
import os
import time
from collections.abc import Mapping
from typing import Any

import msgspec
import numpy as np

from gsstream.background import freeze_loaded_objects
from gsstream.errors import InputError
from gsstream.measure.signals.rules import SignalRules
from gsstream.monitor import migrations
from gsstream.monitor import state as saved
from gsstream.monitor.alarm.detector import ChangeDetector
from gsstream.monitor.alerts import NO_INPUT, NOT_STORED, InputWatch, Limits
from gsstream.monitor.calibration import Calibration
from gsstream.monitor.capture import CaptureFolder
from gsstream.monitor.core import Monitor, warm_up
from gsstream.monitor.gs.analyser import METHODS, GsAnalyser
from gsstream.monitor.history.recorder import Recorder
from gsstream.monitor.history.store import HistoryStore
from gsstream.monitor.meter import Meter
from gsstream.monitor.report import Parameters
from gsstream.monitor.reporter import Reporter
from gsstream.monitor.twin import TwinAnalyser
from gsstream.monitor.waterfall import Waterfall
from gsstream.noise.base import model_from_table
from gsstream.noise.gs.model import GSModel
from gsstream.quantities import (
    Duration,
    as_band,
    as_count,
    as_duration,
    as_seconds,
    is_time,
    to_samples,
)
from gsstream.streams import Buffer, channels_of
from gsstream.validation import check_keys, finite_number, unknown_name

from .estimates import EstimateBlock

_PATIENCE = 0.25  # of the interval: how long a report beside the stream waits for its GS estimate
# With a history, the twins and alerts of a minute must tell of that minute, and not of all time.
_HISTORY_HALF_LIFE = "1min"
# The samples a second that a twin takes if only the history wants it. All of a fast stream would
# double the monitor's work.
_HISTORY_TWIN_RATE = 1e6


class Estimator(EstimateBlock):
    """Reports measurements, a GS estimate and alerts, and a twin if one is saved or published.

    A report comes every `interval` seconds, or else `every` so many samples. An alarm, a fault of
    the input and the end of the stream bring one too. Of several channels each is measured, and
    the first is modelled. Live parameter: `half_life`.
    """

    class Settings(msgspec.Struct, frozen=True, kw_only=True):
        """The keys of an estimator.

        Attributes
        ----------
        method : {"ecf", "auto", "ml", "apd", "none"}
            The GS estimator. "auto", the command's default, suits real noise best, and on a resume
            goes on with the checkpoint's method. "none" leaves the GS estimate out.
        order : int, optional
            The GS model's, from 1 to 32. By default it is chosen from the data.
        half_life : float or str, optional
            After this many samples, or a time such as "10s", a sample counts half as much. By
            default nothing is forgotten, but with a `history` it is one minute.
        band : str or pair of float, optional
            The measurements are taken between these edges in Hz, such as "300:3.4k".
        band_only : bool
            Whether the twin and the alarm take that band alone, too.
        exclude : list of str, optional
            Bands such as "4k:9k" that hold stations which are always on.
        longest_burst : int or str, optional
            An event that lasts longer than these samples, or a time such as "10ms", is a packet.
        keep_signals : bool
            True counts as noise the transmissions that come and go in a part of the band.
        interval : float or str
            Seconds of the clock between reports.
        every : int or str, optional
            Samples between reports instead, or a time of the stream.
        save : str, optional
            The model file in which a twin of the stream is kept.
        twin : bool
            False leaves the twin out of published reports and of the history.
        calibration : str, optional
            The level and unit that 0 dBFS stands for, such as "-23 dBm".
        max_background, max_burst_rate : float, optional
            An alert is on while the background, in that unit, or the bursts a second are higher.
        history : str, optional
            The SQLite file that keeps each minute's measurements, events, alerts and twins.
        history_age : str, optional
            What is older than this time, such as "400d", is removed from the history.
        capture : str, optional
            The folder for the samples around alarms and around each hour's largest bursts.
        capture_bytes : int or str
            At this size, the oldest captures are removed.
        """

        method: str = "ecf"
        order: int | None = None
        half_life: float | str | None = None
        band: str | list[float | str] | None = None
        band_only: bool = False
        exclude: str | list[Any] | None = None
        longest_burst: int | str | None = None
        keep_signals: bool = False
        interval: float | str = 1.0
        every: int | str | None = None
        save: str | None = None
        twin: bool = True
        calibration: str | None = None
        max_background: float | None = None
        max_burst_rate: float | None = None
        history: str | None = None
        history_age: str | None = None
        capture: str | None = None
        capture_bytes: int | str = "1G"

    takes_channels = expects_endless_input = True
    file_settings = ("save", "history", "capture")
    live_settings = (
        *("half_life", "interval", "every", "method", "twin", "calibration"),
        *("max_background", "max_burst_rate", "history_age", "capture_bytes"),
        *("exclude", "longest_burst", "keep_signals"),
    )

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._band = None if settings.band is None else list(as_band("band", settings.band))
        self._interval = as_seconds("interval", settings.interval)
        if settings.every is not None:
            as_duration("every", settings.every, positive=True)
        if settings.save and not settings.twin:
            raise InputError("save stores the twin, so the twin cannot be left out")
        self._limits = _checked_limits(settings)
        self._history_age, self._capture_bytes = _checked_storage(settings)
        self._usual_half_life = _HISTORY_HALF_LIFE if settings.history else None
        self._half_life = _checked_half_life(settings.half_life) or self._usual_half_life
        if settings.band_only and not self._band:
            raise InputError("band_only needs a band; give --band")
        self._monitor = Monitor(alarm=ChangeDetector(), gs=self._new_gs())
        self._monitor.band = self._band if settings.band_only else None
        rules = SignalRules.checked(settings.exclude, settings.longest_burst, settings.keep_signals)
        self._monitor.set_rules(rules)
        self._reporter, self._waterfall = Reporter(self._limits), Waterfall()
        self._input = InputWatch()
        self._recorder: Recorder | None = None
        self._rate: float | None = None
        self._every: int | None = None
        self._has_started = False  # whether samples have come, which settles the rate
        self._origin: Mapping[str, Any] = {}
        self._taken, self._reported = 0, -1  # samples so far, and at the last report
        self._next_report = math.inf
        self._reported_events = self._events()

    def _new_gs(self) -> GsAnalyser | None:
        method = self.settings.method
        if method not in (methods := (*METHODS, "none")):
            raise unknown_name("online method", method, methods)
        return None if method == "none" else GsAnalyser.start(method, self.settings.order)

    @property
    def _keeps_twin(self) -> bool:
        return self.settings.twin and self.twins_wanted

    def open_files(self, replace: bool) -> None:
        super().open_files(replace)
        settings, calibration = self.settings, self._limits.calibration
        store = captures = None
        if settings.capture:
            captures = CaptureFolder(settings.capture, self._capture_bytes, calibration)
        if settings.history:
            unit, live = calibration.unit, self.input_is_live
            store = HistoryStore(settings.history, unit, self._history_age, live)
            self.twins_wanted = True
        else:
            self._monitor.stop_recording()
        if store or captures:
            parts = self._monitor, store, captures, self._limits, self.input_format
            self._recorder = Recorder(*parts)

    def write_files(self, last: Buffer, reports: list[dict[str, Any]], final: bool) -> None:
        if self._recorder:
            if self.input_is_live:
                self._recorder.note_live_alerts(self._reporter.conditions.alerts)
            self._recorder.write(is_last=final)
        super().write_files(last, reports, final)

    def close(self) -> None:
        if self._recorder:
            self._recorder.close()

    def expect_rate(self, rate: float | None) -> None:
        if rate:
            self._rate = rate
            self._resolve_durations()

    def _resolve_durations(self) -> None:
        every = self.settings.every
        self._every = every and to_samples("every", every, self._rate, positive=True)
        self._monitor.set_half_life(_in_samples(self._half_life, self._rate))

    def warm_up(self, dtype: np.dtype) -> None:
        if self.input_is_live:
            warm_up(dtype, band=bool(self._band), gs=bool(self._monitor.gs), twin=self._keeps_twin)
            freeze_loaded_objects()

    def observe(self, buffer: Buffer) -> None:
        monitor = self._monitor
        monitor.live = self.input_is_live
        if buffer.lost or buffer.restart:
            monitor.gap(buffer.lost)
        monitor.front.index, self._origin = buffer.index, buffer.origin
        if self._recorder:
            self._recorder.observe(buffer)
        if not len(buffer.samples):
            return
        monitor.clock.set(buffer.index, buffer.time, buffer.rate)
        if not self._has_started or buffer.rate != self._rate:
            self._rate, self._has_started = buffer.rate, True
            self._resolve_durations()
            self._next_report = time.monotonic() + self._interval
            self._add_analysers(channels_of(buffer.samples))
        self._waterfall.update(buffer)

    def _add_analysers(self, channels: int) -> None:
        monitor, rate = self._monitor, self._rate
        monitor.set_rate(rate)
        monitor.meters = monitor.meters or [Meter(rate, self._band) for _ in range(channels)]
        monitor.twin = monitor.twin or TwinAnalyser(rate) if self._keeps_twin and rate else None
        if monitor.twin:
            is_thinned = self.settings.history and not (self.settings.save or self.publishing)
            stride = max(round(monitor.twin.rate / _HISTORY_TWIN_RATE), 1)
            monitor.twin.stride = stride if is_thinned else 1

    def process(self, samples: np.ndarray) -> np.ndarray:
        if not len(samples):
            return samples
        if not self._has_started:  # A caller in Python need not use `observe`.
            self.observe(Buffer(samples, self._monitor.front.index, self._rate))
        self._input.arrived(len(samples) / self._rate if self._rate else 0)
        every, rest = self._every, samples
        while every and len(rest) >= (room := every - self._taken % every):
            self._take(rest[:room])
            self._report(beside=self.input_is_live)
            rest = rest[room:]
        self._take(rest)
        return samples

    def _take(self, samples: np.ndarray) -> None:
        self._monitor.update(samples)
        self._taken += len(samples)
        self._reporter.twin = self._monitor.latest_twin or self._reporter.twin

    def reports(self, final: bool = False) -> list[dict[str, Any]]:
        reporter = self._reporter
        reporter.conditions.set(NO_INPUT, self._input.problem())
        reporter.conditions.set(NOT_STORED, self._recorder.problem if self._recorder else None)
        reports = reporter.take(wait=final)
        if final:
            self._report_the_end()
        elif self._has_started and reporter.is_ready and self._report_is_due():
            self._report(beside=self.input_is_live or not self._every)
        return [report.to_dict() for report in reports + reporter.take()]

    def _events(self) -> tuple[Any, ...]:
        """What brings a report at once when it changes."""
        twin = self._reporter.twin.index if self._reporter.twin and not self._every else None
        return self._monitor.alarm_count, self._dead_channels, self._lacks_input, twin

    @property
    def _dead_channels(self) -> int:
        return sum(channel.is_dead(self._rate) for channel in self._monitor.front.channels)

    @property
    def _lacks_input(self) -> bool:
        return NO_INPUT in self._reporter.conditions.alerts

    def _report_is_due(self) -> bool:
        has_news = self._taken != self._reported or self._reporter.estimate_is_old
        is_time = not self._every and time.monotonic() >= self._next_report
        return (is_time and has_news) or self._events() != self._reported_events

    def _report(self, beside: bool, is_last: bool = False) -> None:
        snapshot, truth = self._monitor.snapshot(), self._truth()
        self._reported, self._reported_events = self._taken, self._events()
        self._next_report = time.monotonic() + self._interval
        if beside:
            self._reporter.begin(snapshot, truth, _PATIENCE * self._interval)
        else:
            self._reporter.make(snapshot, truth, is_last)

    def _report_the_end(self) -> None:
        """The last report covers all samples, has the final twin, and no alert that has ended."""
        reporter, latest = self._reporter, self._reporter.latest
        if self._keeps_twin:
            self._monitor.finish_twin()
            reporter.twin = self._monitor.latest_twin or reporter.twin
        if not latest or self._taken != self._reported or reporter.estimate_is_old:
            self._report(beside=False, is_last=True)
        elif self._every:  # It allows no second report at one sample, but the twin is still saved.
            reporter.latest = reporter.with_twin(latest)
        elif reporter.conditions.held or reporter.with_twin(latest) != latest:
            self._report(beside=False, is_last=True)

    def _truth(self) -> Parameters | None:
        """The sender's model, if the stream is GS noise alone."""
        if "level" in self._origin:
            return None
        try:
            model = model_from_table(self._origin.get("model", {}))
        except InputError:
            return None
        return msgspec.convert(model.to_dict(), Parameters) if isinstance(model, GSModel) else None

    def parameters(self) -> dict[str, Any]:
        return {"half_life": self._half_life}

    def revise(self, parameters: Mapping[str, Any], update: Mapping[str, Any]) -> dict[str, Any]:
        check_keys(update, parameters, "parameter")
        half_life = _checked_half_life({**parameters, **update}["half_life"])
        if self._has_started or self._rate:
            _in_samples(half_life, self._rate)
        return {"half_life": half_life}

    def apply(self, parameters: Mapping[str, Any]) -> None:
        self._half_life = parameters["half_life"] or self._usual_half_life
        if self._has_started:
            self._resolve_durations()

    def status(self) -> dict[str, Any]:
        latest = self._reporter.latest
        is_dead = 0 < self._dead_channels == len(self._monitor.front.channels)
        return {
            "alarms": self._monitor.alarm_count,
            "alerts": self._reporter.conditions.alerts,
            "estimate": latest and latest.to_dict(),
            **({"history": os.path.abspath(path)} if (path := self.settings.history) else {}),
            **({"throughput": 0.0} if self._input.is_stalled or is_dead else {}),
        }

    def view(self) -> dict[str, Any]:
        return {
            "estimates": [report.to_dict() for report in self._reporter.recent.copy()],
            "exceedance": self._reporter.exceedance,
            "waterfall": self._waterfall.view(),
        }

    def get_state(self) -> dict[str, Any]:
        if self._recorder:
            self._recorder.write()  # No checkpoint may be ahead of the history.
        return saved.encode(
            monitor=self._monitor,
            conditions=self._reporter.conditions,
            twin=self._reporter.twin,
            taken=self._taken,
            half_life=self._half_life,
            origin=dict(self._origin),
        )

    def set_state(self, state: dict[str, Any]) -> None:
        parts, wanted = saved.decode(state, migrations.block), self._monitor.gs
        monitor = parts["monitor"]
        if not (monitor.gs and wanted):
            monitor.gs = wanted
        elif wanted.method != "auto":
            monitor.gs.check_matches(wanted.method, wanted.order)
        monitor.set_rules(self._monitor.signals.rules)
        self._monitor, self._rate = monitor, self._rate or monitor.rate
        self._reporter.conditions, self._reporter.twin = parts["conditions"], parts["twin"]
        self._taken, self._half_life = parts["taken"], parts["half_life"] or self._usual_half_life
        self._origin, self._reported_events = parts["origin"], self._events()


def _checked_limits(settings: Estimator.Settings) -> Limits:
    background, rate = settings.max_background, settings.max_burst_rate
    if rate is not None and finite_number("max_burst_rate", rate) < 0:
        raise InputError(f"max_burst_rate must be 0 or more, not {rate:g}")
    background = None if background is None else finite_number("max_background", background)
    return Limits(background, rate, Calibration.parse(settings.calibration))


def _checked_storage(settings: Estimator.Settings) -> tuple[float | None, int]:
    age = settings.history_age
    if age is not None and not settings.history:
        raise InputError("history_age limits a history, and none is named; give --history")
    if age is not None and not is_time(age):  # Taken as seconds, a bare 30 would empty the history.
        raise InputError(f"history_age must be a time with its unit, such as 400d, not {age!r:.80}")
    limit = as_count("capture_bytes", settings.capture_bytes, 1)
    return None if age is None else as_seconds("history_age", age), limit


def _checked_half_life(value: Any) -> Duration | None:
    return None if value is None else as_duration("half_life", value, positive=True, whole=False)


def _in_samples(half_life: Duration | None, rate: float | None) -> float | None:
    if half_life is None:
        return None
    return float(
        to_samples("half_life", half_life, rate, positive=True) if is_time(half_life) else half_life
    )
