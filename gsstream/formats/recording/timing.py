"""The times and frequencies that a file states for stretches of its samples."""

import logging
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import Any

from gsstream.formats.recording.segments import DATETIME, FREQUENCY, Segment
from gsstream.utc import is_calendar_time, utc_text

logger = logging.getLogger(__name__)

LONGEST_GAP = 2**40  # samples; a longer jump in time means that the clock was set


@dataclass(frozen=True)
class Stretch:
    """Samples from stored sample `start`, with the time of the first in seconds, if stated."""

    start: int
    time: Fraction | None
    fields: Mapping[str, Any] = field(default_factory=dict)


def capture_fields(
    frequency: float | None = None, time: Fraction | float | None = None
) -> dict[str, Any]:
    """SigMF's keys for a centre frequency in hertz and a Unix time, where they make sense."""
    fields: dict[str, Any] = {}
    if frequency and math.isfinite(frequency):
        fields[FREQUENCY] = float(frequency)
    if time is not None and is_calendar_time(time):
        fields[DATETIME] = utc_text(Fraction(time))
    return fields


def timed_segments(
    path: Path,
    rate: float | None,
    stretches: Iterable[Stretch],
    *,
    slack: float = 0,
    drift: float = 0,
) -> list[Segment]:
    """A gap wherever a stretch begins later than the samples before it explain.

    The times may be off by `slack` seconds, and the rate by the fraction `drift`.
    """
    segments: list[Segment] = []
    timed: tuple[int, Fraction] | None = None
    skipped = 0
    for stretch in stretches:
        late = 0
        if stretch.time is not None and rate:
            if timed:
                count = stretch.start - timed[0]
                late = round((stretch.time - timed[1]) * Fraction(rate)) - count
                late = late if abs(late) > slack * rate + drift * count else 0
            timed = stretch.start, stretch.time
        lost = late if 0 < late < LONGEST_GAP else 0
        skipped += lost
        if late or not segments or stretch.fields.get(FREQUENCY) != segments[-1].frequency:
            start, restart = stretch.start, late != lost
            segments.append(Segment(start, start + skipped, lost, restart, fields=stretch.fields))
    if breaks := [segment.start for segment in segments if segment.lost or segment.restart]:
        logger.warning(
            "%s has jumps in time, read as gaps: %d in all; the first is before sample %d",
            *(path, len(breaks), breaks[0]),
        )
    return segments or [Segment()]
