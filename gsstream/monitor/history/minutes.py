"""Gives the meters their frames, cut where a minute of UTC ends."""

from dataclasses import dataclass
from typing import NamedTuple

from gsstream.monitor.clock import StreamClock
from gsstream.monitor.frames import Frame, FrontEnd
from gsstream.monitor.history.schema import MINUTE
from gsstream.monitor.meter import Meter, MinuteFigures
from gsstream.notices import Notice

_JITTER_SECONDS = 1.0  # A clock that is set back by less does not open the last minute again.


class Minute(NamedTuple):
    start: int  # in Unix seconds
    channels: list[MinuteFigures]
    faults: list[Notice]  # of the input, at the minute's end


@dataclass
class MinuteCutter:
    """`entered` and `closed` are for the recorder to empty, before any state is stored."""

    start: int | None = None  # of the open minute
    last: int | None = None  # of the one before, until the meters' filters have delivered its end

    def __post_init__(self) -> None:
        self.entered: list[float] = []  # the time of each minute's first sample
        self.closed: list[Minute] = []

    def measure(
        self, meters: list[Meter], frames: list[Frame], clock: StreamClock, front: FrontEnd
    ) -> None:
        while len(frames[0].samples):
            time, rate = clock.time_at(frames[0].index), meters[0].rate
            if time is None or not rate:
                break
            start, middle = self.start, time + 0.5 / rate
            if start is None or not start - _JITTER_SECONDS < middle < start + MINUTE:
                self._close_last(meters, front)
                self.last = self.start
                self.start = start = int(middle // MINUTE) * MINUTE
                self.entered.append(min(time, middle))
                for meter in meters:
                    meter.begin_minute()
            if (room := max(round((start + MINUTE - time) * rate), 1)) >= len(frames[0].samples):
                break
            pieces = [frame.split(room) for frame in frames]
            for meter, (head, _) in zip(meters, pieces, strict=True):
                meter.update(head)
            frames = [rest for _, rest in pieces]
        for meter, frame in zip(meters, frames, strict=True):
            meter.update(frame)
        if not any(meter.owed for meter in meters):
            self._close_last(meters, front)

    def note_open(self, meters: list[Meter], front: FrontEnd) -> None:
        """Add what is open to `closed`, as far as it has come. It stays open."""
        self._note(self.last, meters, front, of_last=True)
        self._note(self.start, meters, front)

    def close(self, meters: list[Meter], front: FrontEnd) -> None:
        self.note_open(meters, front)
        self.start = self.last = None

    def _close_last(self, meters: list[Meter], front: FrontEnd) -> None:
        self._note(self.last, meters, front, of_last=True)
        self.last = None

    def _note(
        self, start: int | None, meters: list[Meter], front: FrontEnd, of_last: bool = False
    ) -> None:
        if start is not None:
            figures = [meter.minute_figures(of_last) for meter in meters]
            self.closed.append(Minute(start, figures, front.faults(meters[0].rate)))
