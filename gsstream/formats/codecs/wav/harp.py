"""The table in a HARP recorder's .x.wav file, which tells when each stretch of it began."""

import logging
import struct
from contextlib import suppress
from datetime import UTC, datetime
from fractions import Fraction
from pathlib import Path

from gsstream.formats.recording.binary import Frames
from gsstream.formats.recording.timing import Stretch, capture_fields, timed_segments

logger = logging.getLogger(__name__)

_PREAMBLE_BYTES = 56
# Year from 2000, month, day, hour, minute, second, millisecond; bytes of samples; rate; gain.
_ENTRY = struct.Struct("<6BH4xI4xIB7x")
_SLACK = 2e-3  # seconds: the two times that bound a stretch are each cut to the millisecond


def apply_harp_table(path: Path, chunk: bytes, samples: Frames, channels: int) -> None:
    """Give `samples` the table's gaps, gain and rate, for which the WAV header's may stand in."""
    extra = 4 * channels if chunk[:1] == b"\2" else 0  # version 2 adds a figure for each channel
    size = _ENTRY.size + extra
    count = max(0, round((len(chunk) - _PREAMBLE_BYTES - extra) / size))
    stretches: list[Stretch] = []
    gains: list[int] = []
    stored = 0
    for offset in range(len(chunk) - count * size, len(chunk), size):
        *moment, ticks, length, rate, gain = _ENTRY.unpack_from(chunk, offset)
        year, month, day, hour, minute, second = moment
        gains += [gain or 1] * bool(length)
        time = None
        with suppress(ValueError):
            begun = datetime(2000 + year, month, day, hour, minute, second, tzinfo=UTC)
            time = int(begun.timestamp()) + Fraction(ticks, 1000)
        if time and rate and not stretches:
            samples.rate = float(rate)
        if length and stored // samples.frame < samples.length:
            stretches.append(Stretch(stored // samples.frame, time, capture_fields(time=time)))
        stored += length
    samples.segments = timed_segments(path, samples.rate, stretches, slack=_SLACK)
    if gains:
        samples.scale(1 / gains[0])  # as Triton, the recorders' own software, does
    if len(set(gains)) > 1:
        logger.warning("%s has several gains; the first, %d, is taken for all", path, gains[0])
