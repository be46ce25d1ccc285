"""Carries an input's captures and annotations into a SigMF output that may hold only part of it."""

import bisect
from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from operator import itemgetter
from typing import Any

from gsstream.formats.recording.segments import DATETIME
from gsstream.streams import Buffer
from gsstream.utc import is_calendar_time, read_utc, utc_text

START, COUNT = "core:sample_start", "core:sample_count"
# Seconds that a live input's time may drift from its count of samples before it is stated again:
# every few minutes with an ordinary crystal.
_LONGEST_DRIFT = 0.02


def fields_at(buffer: Buffer) -> dict[str, Any]:
    """The fields of the buffer's capture, with the time of its first sample."""
    fields = dict(buffer.capture.fields) if buffer.capture else {}
    if buffer.capture and DATETIME in fields:
        time, passed = read_utc(fields[DATETIME]), int(buffer.index - buffer.capture.index)
        if time is not None and buffer.rate and passed:
            fields[DATETIME] = utc_text(time + passed / Fraction(buffer.rate))
        elif passed:  # no time is better than a wrong one
            del fields[DATETIME]
    elif buffer.time and is_calendar_time(buffer.time):
        fields[DATETIME] = utc_text(float(buffer.time))
    return fields


@dataclass
class Carrier:
    """What one output file has taken over so far. Its fields are its state in a checkpoint."""

    capture_start: int | None = None  # in the input, of the last buffer's capture
    # The number, length and start of each annotation that reaches past the samples written so far.
    open_counts: list[list[int]] = field(default_factory=list)
    time: float | None = None  # of the first sample of the output's last capture
    index: int = 0  # of that sample

    def is_new_capture(self, buffer: Buffer) -> bool:
        if (buffer.capture.start if buffer.capture else None) != self.capture_start:
            return True
        if not (buffer.time and buffer.rate) or (
            buffer.capture and DATETIME in buffer.capture.fields
        ):
            return False
        return abs((buffer.time_at(self.index) or 0) - (self.time or 0)) > _LONGEST_DRIFT

    def begin_capture(self, buffer: Buffer) -> None:
        self.time, self.index = buffer.time, int(buffer.index)

    def follow(self, buffer: Buffer) -> None:
        self.capture_start = buffer.capture.start if buffer.capture else None

    def annotations(self, buffer: Buffer, position: int) -> list[dict[str, Any]]:
        """Those that begin in a buffer that is written at `position`, or reach into the first."""
        if not (capture := buffer.capture):
            return []
        start = capture.start + int(buffer.index - capture.index)
        first, last = (
            bisect.bisect_left(capture.annotations, at, key=itemgetter(START))
            for at in (start, start + len(buffer.samples))
        )
        carried = []
        for entry in capture.annotations[first if position else 0 : last]:
            missed = max(0, start - entry[START])
            moved = {**entry, START: position + entry[START] + missed - start}
            if missed and entry.get(COUNT) is not None:
                moved[COUNT] = int(entry[COUNT]) - missed
            # Without a length, an annotation lasts to the end of its capture.
            if (
                not missed
                or (moved.get(COUNT) or 0) > 0
                or (entry.get(COUNT) is None and entry[START] >= capture.start)
            ):
                carried.append(moved)
        return carried

    def watch(self, number: int, annotation: Mapping[str, Any]) -> None:
        if annotation.get(COUNT):
            self.open_counts.append([number, annotation[COUNT], annotation[START]])

    def forget_ended(self, written: int) -> None:
        self.open_counts = [entry for entry in self.open_counts if entry[1] + entry[2] > written]
