"""The monitor: frames from one front end go to the change alarm, and then to each analyser."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from gsstream.errors import InputError
from gsstream.estimation.result import Estimate
from gsstream.measure.amplitudes import Exceedance
from gsstream.measure.band import band_in_cycles
from gsstream.measure.offset import BLOCK
from gsstream.measure.signals.occupancy import too_busy
from gsstream.measure.signals.rules import SignalRules
from gsstream.measure.statistics import StreamStatistics
from gsstream.monitor.alarm.detector import ChangeDetector
from gsstream.monitor.clock import StreamClock
from gsstream.monitor.events import ALARM, Event, EventFinder
from gsstream.monitor.frames import Frame, FrontEnd
from gsstream.monitor.gs.analyser import GsAnalyser
from gsstream.monitor.history.minutes import MinuteCutter
from gsstream.monitor.in_band import InBand
from gsstream.monitor.measurements import Measurements
from gsstream.monitor.meter import Meter
from gsstream.monitor.signals import SignalStage
from gsstream.monitor.twin import Twin, TwinAnalyser
from gsstream.notices import Notice

# Noise that runs every kernel once. Its rate and band only have to suit each other.
_TRIAL_SAMPLES, _TRIAL_RATE, _TRIAL_BAND = 2**14, 8000, [1000.0, 2000.0]


class Analyser(Protocol):
    """A dataclass whose fields are its whole state."""

    def update(self, frame: Frame) -> None: ...

    def on_change(self, forget: bool) -> None:
        """The next frame lies after a lasting change. With `forget`, drop what came before."""

    def start_afresh(self) -> None:
        """All that came before held a signal."""


@dataclass
class Monitor:
    """There is a meter for each channel, or none. The other parts take the first channel."""

    front: FrontEnd = field(default_factory=FrontEnd)
    rate: float | None = None
    alarm: ChangeDetector | None = None
    meters: list[Meter] = field(default_factory=list)
    gs: GsAnalyser | None = None
    twin: TwinAnalyser | None = None
    live: bool = False  # whether the input cannot wait, so that fits run beside the stream
    clock: StreamClock = field(default_factory=StreamClock)
    alarm_times: list[float | None] = field(default_factory=list)  # UTC, of the latest `alarms`
    minutes: MinuteCutter | None = None  # these two only for a recorder
    events: EventFinder | None = None
    signals: SignalStage = field(default_factory=SignalStage)
    band: list[float] | None = None  # in Hz, if the alarm and the twin take only this band
    in_band: InBand | None = None

    @property
    def alarms(self) -> list[int]:
        return self.alarm.alarms if self.alarm else []

    @property
    def alarm_count(self) -> int:
        return self.alarm.count if self.alarm else 0

    @property
    def latest_twin(self) -> Twin | None:
        return self.twin.twin if self.twin else None

    def update(self, samples: np.ndarray) -> None:
        """Take samples of the shape (samples,) or (samples, channels)."""
        self._analyse(self.front.feed(samples, self.rate))

    def gap(self, lost: int = 0) -> None:
        """Mark a break, at which so many samples are missing; 0 if that is not known."""
        self._analyse(self.front.flush(lost), flush=True)

    def take_waiting(self) -> None:
        """Analyse the samples that wait for their frame to fill."""
        self._analyse(self.front.flush(None), flush=True)

    def set_half_life(self, samples: float | None) -> None:
        if samples != self.front.half_life:
            self.take_waiting()
            self.front.half_life = samples

    def set_rules(self, rules: SignalRules) -> None:
        if rules != self.signals.rules:
            if self.signals.held:
                self.take_waiting()
            self.signals = SignalStage(rules)

    def set_rate(self, rate: float | None) -> None:
        """At another rate, the measurements and the twin start afresh."""
        if rate != self.rate and (self.meters or self.twin):
            self.take_waiting()
            if self.minutes:
                self.minutes.close(self.meters, self.front)
            self.meters = [Meter(rate, meter.band) for meter in self.meters]
            self.twin = TwinAnalyser(rate) if self.twin and rate else None
        self.rate, self.in_band = rate, self.in_band if rate == self.rate else None

    def stop_recording(self) -> None:
        """For a state that was saved with a recorder, and goes on without."""
        self.minutes = self.events = None
        for meter in self.meters:
            meter.minute, meter.last_minute, meter.owed = None, None, 0

    def check_matches(self, wanted: "Monitor") -> None:
        """Raise InputError unless this monitor, from a saved state, suits the settings."""
        if [(m.rate, m.band) for m in self.meters] != [(m.rate, m.band) for m in wanted.meters]:
            raise InputError("the state is that of a meter with another rate or band")
        if (self.gs is None, self.twin is None) != (wanted.gs is None, wanted.twin is None):
            raise InputError("the state is that of another kind of analyser")
        if self.gs and wanted.gs:
            self.gs.check_matches(wanted.gs.method, wanted.gs.order)

    def finish_twin(self) -> None:
        """Wait until the twin covers all of the stream."""
        if self.twin:
            self.gap()
            self.twin.finish(self.front.effective_half_life)

    def snapshot(self) -> "Snapshot":
        """A copy of what a report needs, made in a few milliseconds."""
        return Snapshot(copy.deepcopy(replace(self, twin=None, minutes=None, events=None)))

    def _analyse(self, batches: Iterable[list[Frame]], flush: bool = False) -> None:
        if self.gs:
            self.gs.follower.live = self.live
        if self.twin:
            self.twin.job.live = self.live
        for batch in batches:
            for frames in self.signals.feed(batch, self.rate, flush):
                self._drop_revealed(frames)
                self._take(frames)

    def _drop_revealed(self, frames: list[Frame]) -> None:
        """Forget all that was measured while a signal passed for noise."""
        for number, frame in enumerate(frames):
            if frame.signals and frame.signals.revealed:
                for meter in self.meters[number : number + 1]:
                    meter.start_afresh()
                for part in () if number else (self.alarm, self.gs, self.twin):
                    if part:
                        part.start_afresh()

    def _take(self, frames: list[Frame]) -> None:
        first = heard = frames[0]
        watched, step = first.samples, 1
        if self.band:
            is_complex = np.iscomplexobj(first.samples)
            edges = band_in_cycles((self.band[0], self.band[1]), self.rate, is_complex)
            self.in_band = self.in_band or InBand.of(*edges, is_complex)
            (heard, watched), step = self.in_band.feed(first), self.in_band.step
        earlier = self.alarm_count
        if self.alarm and self.alarm.update(watched, heard.index, step):
            self._note_alarms(self.alarms[earlier - self.alarm_count :])
            # An alarm needs more than `BLOCK` samples, so at least these lie after the change.
            if (count := self.alarms[-1] - BLOCK - first.index) > 0:
                pairs = [frame.split(min(count, len(frame.samples))) for frame in (*frames, heard)]
                (*before, old), (*frames, heard) = zip(*pairs, strict=True)
                self._give(before, old)
            self._tell_change([*self.meters, self.gs, self.twin])
        self._give(frames, heard)
        # The alarm does not see the offset. Its jump may lie in this frame, as a false burst.
        if first.has_jumped:
            self._tell_change([self.gs])

    def _give(self, frames: list[Frame], heard: Frame) -> None:
        """`heard` is what the twin takes of the first channel."""
        if self.minutes:
            self.minutes.measure(self.meters, frames, self.clock, self.front)
        else:
            for meter, frame in zip(self.meters, frames, strict=False):
                meter.update(frame)
        if self.events:
            self.events.update(frames[0], self.clock)
        if self.gs:
            self.gs.update(frames[0])
        if self.twin:
            self.twin.update(heard)

    def _note_alarms(self, indices: list[int]) -> None:
        for index in indices:
            time = self.clock.time_at(index)
            self.alarm_times = [*self.alarm_times, time][-len(self.alarms) :]
            if self.events and time is not None:
                self.events.waiting.append(Event(ALARM, index, time))

    def _tell_change(self, analysers: list[Analyser | None]) -> None:
        for analyser in filter(None, analysers):
            analyser.on_change(forget=self.front.half_life is not None)


class Snapshot:
    """The figures of a monitor at one instant, which another thread may work out.

    `measurements` must have been called before `estimate` is called in a further thread.
    """

    def __init__(self, monitor: Monitor) -> None:
        self._monitor, self._is_flushed = monitor, False

    @property
    def monitor(self) -> Monitor:
        """The copy, with the samples that were waiting for their frame taken in."""
        return self._flushed(pause=True)

    def _flushed(self, pause: bool) -> Monitor:
        if not self._is_flushed:
            if self._monitor.gs and pause:
                self._monitor.gs.follower.is_paused = True  # Only `estimate` waits for a fit.
            self._monitor.gap()
            self._is_flushed = True
        return self._monitor

    def measurements(self) -> list[Measurements]:
        half_life = self.monitor.front.effective_half_life
        return [meter.measurements(half_life) for meter in self.monitor.meters]

    def notices(self) -> list[Notice]:
        monitor = self.monitor
        busy = [too_busy(m.occupancy) for m in monitor.meters if m.occupancy.is_too_busy]
        return [*monitor.front.faults(monitor.rate), *monitor.signals.notices(), *busy[:1]]

    def estimate(self) -> Estimate:
        """The GS estimate, which takes some tenths of a second."""
        monitor = self._flushed(pause=self._monitor.live)
        assert monitor.gs
        half_life = monitor.front.effective_half_life
        return monitor.gs.estimate(monitor.front.first, monitor.alarms, half_life, monitor.rate)

    def exceedance(self) -> Exceedance:
        """The amplitudes that the GS estimate rests on."""
        assert self.monitor.gs
        return StreamStatistics(self.monitor.gs.amplitudes).exceedance()


def warm_up(dtype: np.dtype, *, band: bool = False, gs: bool = False, twin: bool = False) -> None:
    """Load the compiled code for these parts, which would otherwise hold up the first samples."""
    rails = np.random.default_rng(0).standard_t(2, (2, _TRIAL_SAMPLES))
    meters = [Meter(_TRIAL_RATE, _TRIAL_BAND if band else None)]
    trial = Monitor(rate=_TRIAL_RATE, alarm=ChangeDetector(), meters=meters)
    trial.gs = GsAnalyser.start("apd", 2) if gs else None
    trial.twin = TwinAnalyser(_TRIAL_RATE) if twin else None
    rails[:, -(2**12) :] += 100 * np.sin(np.arange(2**12))  # a signal that comes on
    trial.update(rails[0] + 1j * rails[1] if dtype.kind == "c" else rails[0])
    trial.gap()
    snapshot = trial.snapshot()
    snapshot.measurements()
    if gs:
        snapshot.estimate()
    if trial.twin and (counter := trial.twin.recent):
        counter.absorb(counter, 1.0)
        counter.levels()
