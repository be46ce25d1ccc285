"""Carries an input's captures and annotations into a SigMF output that may hold only part of it."""

import bisect
from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from operator import itemgetter
from typing import Any

from gsstream.formats.recording.reading import DATETIME
from gsstream.streams import Buffer
from gsstream.utc import read_utc, utc_text

START, COUNT = "core:sample_start", "core:sample_count"


def fields_at(buffer: Buffer) -> dict[str, Any]:
    """The fields of the buffer's capture, with the time moved on to its first sample."""
    if not buffer.capture:
        return {}
    fields, passed = dict(buffer.capture.fields), int(buffer.index - buffer.capture.index)
    if passed and DATETIME in fields:
        if buffer.rate and (time := read_utc(fields[DATETIME])) is not None:
            fields[DATETIME] = utc_text(time + passed / Fraction(buffer.rate))
        else:  # no time is better than a wrong one
            del fields[DATETIME]
    return fields


@dataclass
class Carrier:
    """What one output file has taken over so far. Its fields are its state in a checkpoint."""

    capture_start: int | None = None  # in the input, of the last buffer's capture
    # The number, length and start of each annotation that reaches past the samples written so far.
    open_counts: list[list[int]] = field(default_factory=list)

    def is_new_capture(self, buffer: Buffer) -> bool:
        return (buffer.capture.start if buffer.capture else None) != self.capture_start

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
