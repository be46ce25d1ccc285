"""The block that measures the noise passing through it, and keeps models of it."""

import math
import time
from collections import deque
from collections.abc import Mapping
from typing import Any, NamedTuple

import msgspec
import numpy as np

from gsstream.background import BackgroundJob
from gsstream.errors import InputError
from gsstream.estimation.gs.online.estimator import OnlineEstimator
from gsstream.measure.live.band import band_in_cycles
from gsstream.measure.live.meter import NoiseMeter, measure_noise
from gsstream.noise.base import model_from_table
from gsstream.noise.gs.model import GSModel
from gsstream.quantities import Span, as_band, as_seconds, as_span, is_time, to_samples
from gsstream.runtime.block import Block
from gsstream.runtime.reporting.alerts import (
    NO_INPUT,
    NOT_FINITE,
    Conditions,
    FiniteWatch,
    InputWatch,
)
from gsstream.runtime.reporting.waterfall import Waterfall
from gsstream.streams import Buffer
from gsstream.validation import check_keys

DEFAULT_METHOD = "auto"

_ALARMS_KEPT = 100
_REPORTS_KEPT = 32  # for the dashboard's history, which asks at least once a second


class _Reading(NamedTuple):
    report: dict[str, Any]
    warnings: dict[str, str]  # a sentence for each code
    exceedance: dict[str, Any]


class _Moment(NamedTuple):
    """Copies of all that one report is made from, since making it can take tenths of a second."""

    fields: dict[str, Any]
    estimator: OnlineEstimator
    meters: list[NoiseMeter]
    not_finite: str | None

    def read(self) -> _Reading:
        estimate = self.estimator.estimate()
        measured = [meter.measurements().to_dict() for meter in self.meters]
        report = estimate.to_dict() | self.fields
        report["measured"] = measured[0] if measured else None
        report["channels"] = measured if len(measured) > 1 else None
        warnings = dict(zip(report["codes"], report["warnings"], strict=True))
        if self.not_finite:
            warnings[NOT_FINITE] = self.not_finite
        amplitudes, probabilities = self.estimator.exceedance()
        exceedance = {
            "amplitude": amplitudes.tolist(),
            "probability": probabilities.tolist(),
            "model": estimate.model and estimate.model.to_dict(),
            "half_life": self.estimator.half_life,
        }
        return _Reading(report, warnings, exceedance)


class Estimator(Block):
    """Reports measurements, a GS estimate and alerts, and a twin if one is saved or published.

    A report comes every `interval` seconds, or else `every` so many samples. An alarm, a fault of
    the input and the end of the stream bring one too. Of several channels each is measured, and
    the first is modelled. Live parameter: `half_life`.
    """

    class Settings(msgspec.Struct, frozen=True, kw_only=True):
        """The keys of an estimator.

        Attributes
        ----------
        method : {"auto", "ecf", "ml", "apd"}, optional
            The GS estimator: "auto" unless a checkpoint holds another.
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
        """

        method: str | None = None
        order: int | None = None
        half_life: float | str | None = None
        band: str | list[float | str] | None = None
        interval: float | str = 1.0
        every: int | str | None = None

    takes_channels = True
    publishes_estimates = True
    live_settings = ("half_life", "interval", "every", "method")

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._band = None if settings.band is None else as_band("band", settings.band)
        self._interval = as_seconds("interval", settings.interval)
        if settings.every is not None:
            as_span("every", settings.every, positive=True)
        self._half_life = _checked_half_life(settings.half_life)
        self._estimator = OnlineEstimator(settings.order, settings.method or DEFAULT_METHOD)
        self._meters: list[NoiseMeter] = []  # one for each channel, from the first samples on
        self._waterfall = Waterfall()
        self._conditions, self._input, self._finite = Conditions(), InputWatch(), FiniteWatch()
        self._index = 0  # of the next sample, in the stream
        self._own_index = 0  # the same sample, as the estimator numbers it
        self._taken = 0
        self._every: int | None = None
        self._alarms: deque[int] = deque(maxlen=_ALARMS_KEPT)
        self._rate: float | None = None
        self._origin: Mapping[str, Any] = {}
        self._unsent: list[dict[str, Any]] = []
        self._latest: dict[str, Any] | None = None
        self._recent: deque[dict[str, Any]] = deque(maxlen=_REPORTS_KEPT)
        self._exceedance: dict[str, Any] | None = None
        self._reported = -1  # the value of `_taken` at the last report
        self._next_report = math.inf
        self._is_urgent = False
        self._reading = BackgroundJob(_Moment.read, live=True)

    def expect_rate(self, rate: float | None) -> None:
        if rate:
            if self._band:
                band_in_cycles(self._band, rate, is_complex=True)
            self._rate = rate
            self._resolve_spans()

    def warm_up(self, dtype: np.dtype) -> None:
        self._estimator.live = self.input_is_live
        if self.input_is_live:
            self._estimator.warm_up(dtype)
            noise = np.random.default_rng(0).standard_normal(2**15)
            measure_noise(noise.view(complex) if dtype.kind == "c" else noise, rate=8000)

    def observe(self, buffer: Buffer) -> None:
        if buffer.lost or buffer.restart:
            for part in (self._estimator, *self._meters):
                part.gap(buffer.lost)
            self._own_index += buffer.lost
        self._index, self._origin = buffer.index, buffer.origin
        if not len(buffer.samples):
            return
        channels = buffer.samples[0].size
        if len(self._meters) != channels or self._meters[0].rate != buffer.rate:
            self._rate, self._finite = buffer.rate, FiniteWatch()
            self._meters = [NoiseMeter(rate=self._rate, band=self._band) for _ in range(channels)]
            self._resolve_spans()
        self._input.arrived(len(buffer.samples) / buffer.rate if buffer.rate else 0)
        self._waterfall.update(buffer)

    def _resolve_spans(self) -> None:
        """Give every part the half-life in samples, now that the rate is settled."""
        every = self.settings.every
        self._every = every and to_samples("every", every, self._rate, positive=True)
        self._estimator.rate = self._rate
        for part in (self._estimator, *self._meters):
            part.half_life = _in_samples(self._half_life, self._rate)

    def process(self, samples: np.ndarray) -> np.ndarray:
        if len(samples) and not self._meters:  # A caller in Python need not use `observe`.
            self.observe(Buffer(samples, self._index, self._rate))
        rest = samples
        while self._every and len(rest) >= (room := self._every - self._taken % self._every):
            self._take(rest[:room])
            self._begin_report(beside=self.input_is_live)
            rest = rest[room:]
        self._take(rest)
        return samples

    def _take(self, samples: np.ndarray) -> None:
        if not len(samples):
            return
        columns = samples.reshape(len(samples), -1)
        for meter, column in zip(self._meters, columns.T, strict=True):
            meter.update(column)
        self._finite.update(columns)
        alarms_before = self._estimator.alarm_count
        self._estimator.update(columns[:, 0])
        self._index += len(samples)
        self._own_index += len(samples)
        self._taken += len(samples)
        if self._next_report == math.inf:
            self._next_report = time.monotonic() + self._interval
        if raised := self._estimator.alarm_count - alarms_before:
            shift = self._index - self._own_index
            self._alarms.extend(max(at + shift, 0) for at in list(self._estimator.alarms)[-raised:])
            self._is_urgent = True
        if NOT_FINITE not in self._conditions.alerts and self._finite.dead_channels(self._rate):
            self._is_urgent = True

    def _begin_report(self, beside: bool) -> None:
        """Report on the samples so far: at once, or `beside` the stream, which then goes on."""
        self._complete_report(self._reading.finish())
        fields = {
            "alarms": list(self._alarms),
            "index": self._index,
            "rate": self._rate,
            "truth": self._truth(),
            "twin": None,
            "twin_index": None,
        }
        meters = [meter.snapshot() for meter in self._meters]
        moment = _Moment(
            fields, self._estimator.snapshot(), meters, self._finite.problem(self._rate)
        )
        self._reported, self._is_urgent = self._taken, False
        self._next_report = time.monotonic() + self._interval
        if beside:
            self._reading.start(moment)
        else:
            self._complete_report(moment.read())

    def _complete_report(self, reading: _Reading | None) -> None:
        if reading:
            self._conditions.review(reading.warnings)
            self._exceedance = reading.exceedance
            self._send(reading.report)

    def _send(self, figures: dict[str, Any]) -> None:
        alerts = self._conditions.alerts
        self._latest = report = {
            **figures,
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
        was_alerted = NO_INPUT in self._conditions.alerts
        if problem := self._input.problem():
            self._conditions.start(NO_INPUT, problem)
        elif was_alerted:
            self._conditions.end(NO_INPUT)
        has_changed = bool(problem) != was_alerted and self._taken > 0
        self._is_urgent |= has_changed and self._reported != self._taken
        self._complete_report(self._reading.finish() if final else self._reading.take())
        is_reading = self._reading.due is not None
        timed = not self._every and time.monotonic() >= self._next_report
        due = final or (self._is_urgent and not is_reading) or (timed and self._reading.can_start)
        if due and self._reported != self._taken:
            self._begin_report(beside=not final and (self.input_is_live or not self._every))
        elif has_changed and self._latest and not is_reading:
            self._send(self._latest)
        # What the last report says must not depend on when the earlier ones were made.
        if (
            final
            and self._latest
            and (self._unsent or not self._every)
            and self._conditions.settle()
        ):
            del self._unsent[-1:]
            self._send(self._latest)
        reports, self._unsent = self._unsent, []
        return reports

    def parameters(self) -> dict[str, Any]:
        return {"half_life": self._half_life}

    def revise(self, parameters: Mapping[str, Any], update: Mapping[str, Any]) -> dict[str, Any]:
        check_keys(update, parameters, "parameter")
        half_life = _checked_half_life({**parameters, **update}["half_life"])
        if self._meters or self._rate:
            _in_samples(half_life, self._rate)
        return {"half_life": half_life}

    def apply(self, parameters: Mapping[str, Any]) -> None:
        self._half_life = parameters["half_life"]
        if self._meters:
            self._resolve_spans()

    def status(self) -> dict[str, Any]:
        dead = len(self._finite.dead_channels(self._rate))
        has_stopped = self._input.is_stalled or 0 < dead == len(self._meters)
        return {
            "alarms": self._estimator.alarm_count,
            "alerts": self._conditions.alerts,
            "estimate": self._latest,
            **({"throughput": 0.0} if has_stopped else {}),
        }

    def view(self) -> dict[str, Any]:
        return {
            "estimates": list(self._recent.copy()),
            "exceedance": self._exceedance,
            "waterfall": self._waterfall.view(),
        }

    def get_state(self) -> dict[str, Any]:
        return {
            "estimator": self._estimator.get_state(),
            "meters": [meter.get_state() for meter in self._meters],
            "half_life": self._half_life,
            "conditions": self._conditions.get_state(),
            "not_finite": list(self._finite.runs),
            "positions": [self._index, self._own_index, self._taken],
            "alarms": list(self._alarms),
            "rate": self._rate,
            "origin": dict(self._origin),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        if self.settings.method is None:
            self._estimator = OnlineEstimator(self.settings.order, state["estimator"]["method"])
        self._estimator.set_state(state["estimator"])
        self._index, self._own_index, self._taken = state["positions"]
        self._alarms.extend(state["alarms"])
        self._rate, self._origin = state["rate"], state["origin"]
        # Release 0.1.0 stored nothing more; its measurements then start at the resume.
        self._half_life = state.get("half_life", self._estimator.half_life)
        if "meters" in state:
            self._conditions.set_state(state["conditions"])
            self._finite.runs = state["not_finite"]
            self._meters = [NoiseMeter(rate=self._rate, band=self._band) for _ in state["meters"]]
            for meter, stored in zip(self._meters, state["meters"], strict=True):
                meter.set_state(stored)
        if self._meters:
            self._resolve_spans()


def _checked_half_life(value: Any) -> Span | None:
    return None if value is None else as_span("half_life", value, positive=True, whole=False)


def _in_samples(half_life: Span | None, rate: float | None) -> float | None:
    if half_life is None:
        return None
    return float(
        to_samples("half_life", half_life, rate, positive=True) if is_time(half_life) else half_life
    )
