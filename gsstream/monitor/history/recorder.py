"""Takes a monitor's minutes, events, alerts and twins to its history and its captures."""

import math
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from gsstream.errors import InputError
from gsstream.monitor.alerts import ALERT_CODES, Limits
from gsstream.monitor.calibration import Calibration
from gsstream.monitor.capture import CaptureFolder
from gsstream.monitor.core import Monitor
from gsstream.monitor.events import BURST, Event, EventFinder, RecentBuffers
from gsstream.monitor.history import schema
from gsstream.monitor.history.minutes import Minute, MinuteCutter
from gsstream.monitor.history.schema import MINUTE
from gsstream.monitor.history.store import HistoryStore
from gsstream.monitor.measurements import Measurements, decibels
from gsstream.monitor.meter import MinuteFigures
from gsstream.monitor.minute import QUANTILES
from gsstream.streams import Buffer

_WAVEFORM_COLUMNS = 160  # enough for a small plot, and three fit in a page of the database
_BURST_MARGIN = 80  # samples drawn on each side of a burst, beside its own length
_ALERT_SECONDS = 10.0  # between renewals of a live alert's end; a kill can shorten it by this


class Recorder:
    """It has a store, a folder of captures, or both. Its only state is that of the monitor."""

    def __init__(
        self,
        monitor: Monitor,
        store: HistoryStore | None,
        captures: CaptureFolder | None,
        limits: Limits,
        input_format: str | None,
    ) -> None:
        self._store, self._captures = store, captures
        self._monitor, self._calibration, self._limits = monitor, limits.calibration, limits
        self._finder = monitor.events = monitor.events or EventFinder()
        self._cutter = monitor.minutes = (monitor.minutes or MinuteCutter()) if store else None
        self._recent = RecentBuffers()
        self._twin = monitor.latest_twin
        self._center: float | None = None
        self._alerts: Mapping[str, str] = {}
        self._alerts_time = -math.inf
        self._input_format = input_format

    @property
    def problem(self) -> str | None:
        """Why the history is not up to date."""
        return self._store.problem if self._store else None

    def close(self) -> None:
        if self._store:
            self._store.close()

    def observe(self, buffer: Buffer) -> None:
        """See a buffer after the monitor has taken any gap before it."""
        if len(buffer.samples) and not buffer.rate:
            raise InputError("a history or a capture needs the sample rate; give --rate")
        if len(buffer.samples) and buffer.time is None:
            raise InputError(
                "a history or a capture needs the time of the samples, and the input does not "
                "tell it; give --time, as in --time 2026-03-01T14:30:00"
            )
        if buffer.lost or buffer.restart:
            self._collect(is_end=True)
        if len(buffer.samples):
            self._recent.add(buffer)
            center = buffer.capture.fields.get("core:frequency") if buffer.capture else None
            self._center = center if isinstance(center, int | float) else None

    def note_live_alerts(self, alerts: Mapping[str, str]) -> None:
        """Those of a live input go by the clock, since one without input has no minutes."""
        now, earlier = time.time(), self._alerts
        is_new = alerts.keys() != earlier.keys()
        if self._store and (is_new or abs(now - self._alerts_time) > _ALERT_SECONDS):
            for code, text in {**earlier, **alerts}.items():
                since = min(self._alerts_time, now) if code in earlier else now
                self._store.add_alert(code, text, since, now)
            self._alerts, self._alerts_time = alerts, now
            if is_new:  # The input may have stopped for good.
                self._note_open_minute()

    def write(self, is_last: bool = False) -> None:
        if is_last:
            self._monitor.gap()
            self._note_open_minute()
            self.note_live_alerts({})
        self._collect(is_last)
        if self._store:
            self._store.commit(is_last)

    def _note_open_minute(self) -> None:
        if self._cutter:
            self._cutter.note_open(self._monitor.meters, self._monitor.front)

    def _collect(self, is_end: bool) -> None:
        monitor, store, cutter = self._monitor, self._store, self._cutter
        if store and cutter:
            for first in cutter.entered:
                store.enter_minute(first, round(first, 3) // MINUTE * MINUTE + MINUTE)
            for minute in cutter.closed:
                self._add_minute(store, minute)
            cutter.entered, cutter.closed = [], []
        for event, excerpt in self._recent.take_complete(self._finder, is_end):
            name = None
            if self._captures and excerpt:
                name = self._captures.store(event, excerpt, self._input_format)
            if store:
                store.add_event({**self._event_row(event, excerpt), "capture": name})
        if store and (twin := monitor.latest_twin) and twin is not self._twin:
            self._twin = twin
            # After a restart of the sender, the twin's index is one of the earlier stream.
            if at := monitor.clock.time_at(min(twin.index, monitor.front.index) - 1):
                store.add_twin(at, twin.table)

    def _add_minute(self, store: HistoryStore, minute: Minute) -> None:
        for channel, figures in enumerate(minute.channels):
            row = {"time": minute.start, "channel": channel, **_figures(figures, self._calibration)}
            store.add_minute(row, self._setup(figures.measured))
        exceeded = self._limits.notices([figures.measured for figures in minute.channels])
        for code, text in (*minute.faults, *exceeded):
            if code in ALERT_CODES:
                store.add_alert(code, text, minute.start, minute.start + MINUTE)

    def _setup(self, measured: Measurements) -> dict[str, Any]:
        low, high = measured.band or (None, None)
        frequencies = measured.spectrum.frequency if measured.spectrum else []
        return {
            "rate": measured.rate,
            "band_low": low,
            "band_high": high,
            "center": self._center,
            "is_complex": bool(self._monitor.front.is_complex),
            "calibration": self._calibration.level,
            "unit": self._calibration.unit,
            "first_frequency": frequencies[0] if frequencies else None,
            "frequency_step": frequencies[1] - frequencies[0] if frequencies[1:] else None,
        }

    def _event_row(self, event: Event, excerpt: Buffer | None) -> dict[str, Any]:
        rate = (excerpt and excerpt.rate) or self._monitor.rate or 1
        row: dict[str, Any] = {"time": event.time, "kind": event.kind}
        if event.kind == BURST:
            peak = self._calibration.convert(decibels(event.peak))
            row |= {"peak": peak, "duration": event.length / rate}
        if excerpt:
            x, place = (
                excerpt.samples.reshape(len(excerpt.samples), -1),
                event.index - excerpt.index,
            )
            start, end = 0, len(x)
            if event.kind == BURST:
                margin = event.length + _BURST_MARGIN
                start, end = max(place - margin, 0), min(place + event.length + margin, end)
            row |= {
                "waveform_start": (start - place) / rate,
                "waveform_seconds": (end - start) / rate,
                "waveform": _extremes(x[start:end, 0]).tobytes(),
            }
        return row


def _figures(figures: MinuteFigures, calibration: Calibration) -> dict[str, Any]:
    measured, level = figures.measured, calibration.convert
    row: dict[str, Any] = {
        "seconds": round(figures.seconds, 6),
        "occupancy": measured.occupancy,
        "background": level(measured.background_dbfs),
        "total": level(measured.total_dbfs),
        "vd_db": measured.vd_db,
    }
    if bursts := measured.bursts:
        row |= {"burst_rate": bursts.rate, "burst_duration": bursts.duration}
        row |= {"burst_share": bursts.share, "burst_threshold": level(bursts.threshold_dbfs)}
        for name, values in figures.quantiles.items():
            row |= {f"burst_{name}_p{q}": value for q, value in zip(QUANTILES, values, strict=True)}
    if measured.apd:
        row |= dict(zip(schema.APD_COLUMNS, map(level, measured.apd.level_dbfs), strict=True))
    if spectrum := measured.spectrum:
        packed = map(schema.pack_spectrum, (spectrum.background, spectrum.bursts))
        row |= dict(zip(schema.SPECTRUM_COLUMNS, packed, strict=True))
    return row


def _extremes(x: np.ndarray) -> np.ndarray:
    """The lowest and the highest value of I and Q in each column of a plot."""
    starts = np.unique(np.arange(_WAVEFORM_COLUMNS) * len(x) // _WAVEFORM_COLUMNS)
    rails = (x.real, x.imag) if np.iscomplexobj(x) else (x, x)
    pairs = [pick.reduceat(pick(*rails), starts) for pick in (np.fmin, np.fmax)]
    with np.errstate(over="ignore"):
        return np.transpose(pairs).astype("<f4")
