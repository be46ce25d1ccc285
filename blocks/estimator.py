"""The block that measures the noise passing through it, and keeps models of it."""

import math
import time
from collections import deque
from collections.abc import Mapping
from typing import Any

import msgspec
import numpy as np

from gsstream.background import BackgroundJob
from gsstream.errors import InputError
from gsstream.monitor.alerts import NO_INPUT, Conditions, InputWatch
from gsstream.monitor.waterfall import Waterfall
from gsstream.noise.base import model_from_table
from gsstream.noise.gs.model import GSModel
from gsstream.quantities import Duration, as_band, as_duration, as_seconds, is_time, to_samples
from gsstream.streams import Buffer, channels_of
from gsstream.validation import check_keys

from .estimates import EstimateBlock
from .instruments import Instruments, Moment, Reading

_REPORTS_KEPT = 32  # for the dashboard's history, which asks at least once a second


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
        method : {"ecf", "auto", "ml", "apd"}
            The GS estimator. "auto", the command's default, suits real noise best, and on a resume
            goes on with the checkpoint's method.
        order : int, optional
            The GS model's, from 1 to 32. By default it is chosen from the data.
        half_life : float or str, optional
            After this many samples, or a time such as "10s", a sample counts half as much. By
            default nothing is forgotten.
        band : str or pair of float, optional
            The measurements are taken between these edges in Hz, such as "300:3.4k".
        interval : float or str
            Seconds of the clock between reports.
        every : int or str, optional
            Samples between reports instead, or a time of the stream.
        save : str, optional
            The model file in which a twin of the stream is kept.
        """

        method: str = "ecf"
        order: int | None = None
        half_life: float | str | None = None
        band: str | list[float | str] | None = None
        interval: float | str = 1.0
        every: int | str | None = None
        save: str | None = None

    takes_channels = True
    live_settings = ("half_life", "interval", "every", "method")

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._band = None if settings.band is None else as_band("band", settings.band)
        self._interval = as_seconds("interval", settings.interval)
        if settings.every is not None:
            as_duration("every", settings.every, positive=True)
        self._half_life = _checked_half_life(settings.half_life)
        self._instruments = Instruments(settings.order, settings.method, self._band)
        self._waterfall = Waterfall()
        self._conditions, self._input = Conditions(), InputWatch()
        self._rate: float | None = None
        self._every: int | None = None
        self._has_started = False  # whether samples have come, which settles the rate
        self._origin: Mapping[str, Any] = {}
        self._reading = BackgroundJob(Moment.read, live=True)
        self._unsent: list[dict[str, Any]] = []
        self._latest: dict[str, Any] | None = None
        self._recent: deque[dict[str, Any]] = deque(maxlen=_REPORTS_KEPT)
        self._exceedance: dict[str, Any] | None = None
        self._reported = -1  # the samples that had been taken at the last report
        self._next_report = math.inf
        self._is_urgent = False

    def expect_rate(self, rate: float | None) -> None:
        if rate:
            self._rate = rate
            self._resolve_durations()

    def _resolve_durations(self) -> None:
        every = self.settings.every
        self._every = every and to_samples("every", every, self._rate, positive=True)
        self._instruments.set_half_life(_in_samples(self._half_life, self._rate))

    def warm_up(self, dtype: np.dtype) -> None:
        if self.input_is_live:
            self._instruments.warm_up(dtype, self.twins_wanted)

    def observe(self, buffer: Buffer) -> None:
        if buffer.lost or buffer.restart:
            self._instruments.gap(buffer.lost)
        self._instruments.index, self._origin = buffer.index, buffer.origin
        if not len(buffer.samples):
            return
        if not self._has_started or buffer.rate != self._rate:
            self._rate, self._has_started = buffer.rate, True
            self._resolve_durations()
            self._next_report = time.monotonic() + self._interval
        channels = channels_of(buffer.samples)
        self._instruments.prepare(channels, self._rate, self.twins_wanted, self.input_is_live)
        self._waterfall.update(buffer)

    def process(self, samples: np.ndarray) -> np.ndarray:
        if len(samples) and not self._has_started:  # A caller in Python need not use `observe`.
            self.observe(Buffer(samples, self._instruments.index, self._rate))
        if len(samples):
            self._input.arrived(len(samples) / self._rate if self._rate else 0)
        every, rest = self._every, samples
        while every and len(rest) >= (room := every - self._instruments.taken % every):
            self._take(rest[:room])
            self._begin_report(beside=self.input_is_live)
            rest = rest[room:]
        self._take(rest)
        return samples

    def _take(self, samples: np.ndarray) -> None:
        if not len(samples):
            return
        instruments = self._instruments
        alarms, dead = instruments.estimator.alarm_count, instruments.dead_channels
        fitted = instruments.fitted
        instruments.update(samples)
        self._is_urgent |= (
            instruments.estimator.alarm_count > alarms
            or instruments.dead_channels > dead
            or (instruments.fitted is not fitted and not self._every)
        )

    def _begin_report(self, beside: bool) -> None:
        """Report on the samples so far: at once, or `beside` the stream, which then goes on."""
        self._complete_report(self._reading.finish())
        moment = self._instruments.moment(truth=self._truth())
        self._reported, self._is_urgent = self._instruments.taken, False
        self._next_report = time.monotonic() + self._interval
        if beside:
            self._reading.start(moment)
        else:
            self._complete_report(moment.read())

    def _complete_report(self, reading: Reading | None) -> None:
        if reading:
            self._conditions.review(reading.warnings)
            self._exceedance = reading.exceedance
            self._send(reading.report)

    def _send(self, figures: dict[str, Any]) -> None:
        alerts = self._conditions.alerts
        self._latest = report = {
            **figures,
            **self._instruments.fitted,
            "time": time.time(),
            "warnings": list(alerts.values()),
            "codes": list(alerts),
            "facts": self._conditions.facts,
        }
        self._unsent.append(report)
        # The history needs only single figures, and is asked for four times a second.
        brief = report["measured"] and {**report["measured"], "spectrum": None, "apd": None}
        self._recent.append({**report, "measured": brief, "channels": None, "twin": None})

    def _truth(self) -> dict[str, Any] | None:
        """The sender's model, if the stream is GS noise alone."""
        if "level" in self._origin:
            return None
        try:
            model = model_from_table(self._origin.get("model", {}))
        except InputError:
            return None
        return model.to_dict() if isinstance(model, GSModel) else None

    def reports(self, final: bool = False) -> list[dict[str, Any]]:
        has_news = self._reported != self._instruments.taken
        input_changed = self._review_input() and self._has_started
        self._is_urgent |= input_changed and has_news
        if final and self.twins_wanted:
            self._instruments.finish_twin()
        self._complete_report(self._reading.finish() if final else self._reading.take())
        is_reading = self._reading.due is not None
        timed = not self._every and time.monotonic() >= self._next_report
        due = final or ((self._is_urgent or timed) and self._reading.can_start)
        if due and has_news:
            self._begin_report(beside=not final and (self.input_is_live or not self._every))
        elif input_changed and self._latest and not is_reading:
            self._send(self._latest)
        if final:
            self._amend_last_report()
        reports, self._unsent = self._unsent, []
        return reports

    def _review_input(self) -> bool:
        """Start or end the alert that no input comes. Return whether either has happened."""
        was_on = NO_INPUT in self._conditions.alerts
        if problem := self._input.problem():
            self._conditions.start(NO_INPUT, problem)
        elif was_on:
            self._conditions.end(NO_INPUT)
        return bool(problem) != was_on

    def _amend_last_report(self) -> None:
        """Give it the last twin and drop warnings that are only held, whenever it was made."""
        fitted = self._instruments.fitted
        if not self._latest:
            return
        if self._every and not self._unsent:  # It has gone out, and `every` allows no second one.
            self._latest = self._latest | fitted
        elif self._conditions.settle() or self._latest["twin"] != fitted["twin"]:
            del self._unsent[-1:]
            self._send(self._latest)

    def parameters(self) -> dict[str, Any]:
        return {"half_life": self._half_life}

    def revise(self, parameters: Mapping[str, Any], update: Mapping[str, Any]) -> dict[str, Any]:
        check_keys(update, parameters, "parameter")
        half_life = _checked_half_life({**parameters, **update}["half_life"])
        if self._has_started or self._rate:
            _in_samples(half_life, self._rate)
        return {"half_life": half_life}

    def apply(self, parameters: Mapping[str, Any]) -> None:
        self._half_life = parameters["half_life"]
        if self._has_started:
            self._resolve_durations()

    def status(self) -> dict[str, Any]:
        instruments = self._instruments
        is_dead = 0 < instruments.dead_channels == len(instruments.meters)
        return {
            "alarms": instruments.estimator.alarm_count,
            "alerts": self._conditions.alerts,
            "estimate": self._latest,
            **({"throughput": 0.0} if self._input.is_stalled or is_dead else {}),
        }

    def view(self) -> dict[str, Any]:
        return {
            "estimates": list(self._recent.copy()),
            "exceedance": self._exceedance,
            "waterfall": self._waterfall.view(),
        }

    def get_state(self) -> dict[str, Any]:
        return self._instruments.get_state() | {
            "half_life": self._half_life,
            "conditions": self._conditions.get_state(),
            "origin": dict(self._origin),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        self._instruments.set_state(state, self.input_is_live)
        self._rate, self._origin = self._rate or state["rate"], state["origin"]
        self._half_life = state.get("half_life", self._instruments.estimator.half_life)
        if "conditions" in state:
            self._conditions.set_state(state["conditions"])


def _checked_half_life(value: Any) -> Duration | None:
    return None if value is None else as_duration("half_life", value, positive=True, whole=False)


def _in_samples(half_life: Duration | None, rate: float | None) -> float | None:
    if half_life is None:
        return None
    return float(
        to_samples("half_life", half_life, rate, positive=True) if is_time(half_life) else half_life
    )
