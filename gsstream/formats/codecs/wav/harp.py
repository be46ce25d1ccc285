"""The table in a HARP recorder's .x.wav file, which tells when each stretch of it began."""

import struct
from contextlib import suppress
from datetime import UTC, datetime
from fractions import Fraction
from pathlib import Path

from gsstream.formats.recording.binary import Frames
from gsstream.formats.recording.timing import Stretch, capture_fields, timed_segments

_PREAMBLE_BYTES = 56
# Year from 2000, month, day, hour, minute, second, millisecond; bytes of samples; rate.
_ENTRY = struct.Struct("<6BH4xI4xI8x")
_SLACK = 2e-3  # seconds: the two times that bound a stretch are each cut to the millisecond


def apply_harp_table(path: Path, chunk: bytes, samples: Frames, channels: int) -> None:
    """Give `samples` the table's gaps, and its rate, for which the WAV header's may stand in."""
    extra = 4 * channels if chunk[:1] == b"\2" else 0  # version 2 adds a figure for each channel
    size = _ENTRY.size + extra
    count = max(0, round((len(chunk) - _PREAMBLE_BYTES - extra) / size))
    stretches: list[Stretch] = []
    stored = 0
    for offset in range(len(chunk) - count * size, len(chunk), size):
        year, month, day, hour, minute, second, ticks, length, rate = _ENTRY.unpack_from(
            chunk, offset
        )
        time = None
        with suppress(ValueError):
            moment = datetime(2000 + year, month, day, hour, minute, second, tzinfo=UTC)
            time = int(moment.timestamp()) + Fraction(ticks, 1000)
        if time and rate and not stretches:
            samples.rate = float(rate)
        if length and stored // samples.frame < samples.length:
            stretches.append(Stretch(stored // samples.frame, time, capture_fields(time=time)))
        stored += length
    samples.segments = timed_segments(path, samples.rate, stretches, slack=_SLACK)
