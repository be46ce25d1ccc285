"""X-Midas BLUE and Platinum files of types 1000 (a series) and 2000 (a series of frames)."""

import logging
import math
import re
import struct
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np

from gsstream.errors import InputError
from gsstream.formats.datatypes import Datatype
from gsstream.formats.recording.binary import Frames
from gsstream.formats.recording.reading import Samples
from gsstream.formats.recording.segments import Segment
from gsstream.formats.recording.source import InputFile, head_of
from gsstream.formats.recording.timeline import is_plausible, rate_of_interval
from gsstream.formats.recording.timing import Stretch, capture_fields, timed_segments

logger = logging.getLogger(__name__)

MAGIC = re.compile(rb"BLUE(EEEI|IEEE|VAX )")
_BLOCK = 512  # bytes in the header, and the unit in which the extended header is placed
_ORDERS = {b"EEEI": "<", b"IEEE": ">"}
# A format is two letters: how many values make an element, and their type.
_CHANNELS = {"S": 1, "C": 1, "V": 3, "Q": 4, **{str(count): count for count in range(1, 10)}}
_TYPES = {"B": "i1", "O": "u1", "I": "i2", "U": "u2", "L": "i4", "V": "u4", "F": "f4", "D": "f8"}
_NO_UNIT, _HERTZ = 0, 3
_TIME_UNITS = (1, 4)  # seconds, and a time code
_SECONDS_1950_TO_1970 = 631_152_000
_DETACHED, _HEADER_SUFFIXES = ".det", (".tmp", ".prm", ".blue", ".cdif")
_MAX_KEYWORD_BYTES = 1 << 20  # It bounds the time spent on an extended header.
_MAX_FRAMES_WITH_GAPS = 100_000  # It bounds the memory that their list takes.


def find_blue_header(path: Path) -> Path | None:
    """The header of a file of detached samples."""
    headers = map(path.with_suffix, _HEADER_SUFFIXES if path.suffix.lower() == _DETACHED else ())
    return next((header for header in headers if MAGIC.match(head_of(header))), None)


def read_blue(source: InputFile) -> Samples:
    header = source.header(_BLOCK)
    if header[:4] != b"BLUE" or not {header[4:8], header[8:12]} <= _ORDERS.keys():
        raise InputError("it does not begin as a BLUE file of IEEE numbers does")
    order = _ORDERS[header[4:8]]
    detached, extension, extension_size, start, size, kind, code, timecode = struct.unpack_from(
        f"{order}i8x2i2di2s2xd", header, 12
    )
    first, step, unit, width, first_frame, frame_step, frame_unit = struct.unpack_from(
        f"{order}2d2i2di", header, 256
    )
    if not (0 <= start < 2**62 and 0 <= size < 2**62) or (start < _BLOCK and not detached):
        raise InputError("its BLUE header is damaged")
    datatype, channels = _element(kind, code.decode("latin-1"), _ORDERS[header[8:12]])
    if unit == _HERTZ:
        raise InputError("it holds spectra, not samples in time")
    framed = kind // 1000 == 2
    if framed and unit not in _TIME_UNITS:  # a frame is then one sample of each channel
        channels, framed = channels * width, False
        first, step, unit = first_frame, frame_step, frame_unit
    keywords = _keywords(source, order, extension * _BLOCK, extension_size)
    if detached:
        source = replace(source, file=source.open(source.path.with_suffix(_DETACHED)))
    unfinished = not size and not extension_size and source.file.seek(0, 2) > start
    if unfinished:
        logger.warning("%s states no length; it is read to its end", source.path)
    body = source.body(int(start), None if unfinished else int(size))
    samples = Frames(source.path, body, datatype, channels, source.options)
    if is_plausible(step) and (unit in _TIME_UNITS or (unit == _NO_UNIT and step != 1)):
        samples.rate = rate_of_interval(step)
    elif is_plausible(keywords.get(b"SAMPLE_RATE", 0)):
        samples.rate = keywords[b"SAMPLE_RATE"]
    time = timecode + first + (first_frame if framed else 0) - _SECONDS_1950_TO_1970
    fields = capture_fields(keywords.get(b"RF_FREQ"), round(time, 6))
    samples.segments = [Segment(fields=fields)]
    if framed and width > 0 and frame_unit in _TIME_UNITS and is_plausible(frame_step):
        _mark_frames(source.path, samples, width, frame_step)
    return samples


def _element(kind: int, code: str, order: str) -> tuple[Datatype, int]:
    if kind // 1000 not in (1, 2):
        raise InputError(f"it is a BLUE file of type {kind}; types 1000 and 2000 hold samples")
    if code[0] not in _CHANNELS or code[1] not in _TYPES:
        raise InputError(f"its BLUE format {code!r} is not read; convert it to SF or CF")
    return Datatype(np.dtype(order + _TYPES[code[1]]), code[0] == "C"), _CHANNELS[code[0]]


def _keywords(source: InputFile, order: str, offset: int, size: int) -> dict[bytes, float]:
    """The numbers in the extended header, by name."""
    source.file.seek(max(0, offset))
    content, position = source.file.read(max(0, min(size, _MAX_KEYWORD_BYTES))), 0
    keywords = {}
    while position + 8 <= len(content):
        total, overhead, name_size, code = struct.unpack_from(f"{order}ihbc", content, position)
        if not 8 <= overhead <= total:
            break
        name_at = position + 8 + total - overhead
        value, name = content[position + 8 : name_at], content[name_at : name_at + name_size]
        with suppress(KeyError, ValueError):
            [number] = (
                [value] if code == b"A" else np.frombuffer(value, order + _TYPES[code.decode()])
            )
            keywords[name] = float(number)
        position += total
    return keywords


def _mark_frames(path: Path, samples: Samples, width: int, seconds: float) -> None:
    """Mark the gaps between frames of `width` samples that begin `seconds` apart."""
    if not samples.rate or math.isclose(seconds * samples.rate, width, abs_tol=0.5):
        return
    starts = range(0, samples.length, width)
    if len(starts) > _MAX_FRAMES_WITH_GAPS:
        logger.warning("%s: its %d frames are joined, though they do not meet", path, len(starts))
        return
    fields = samples.segments[0].fields
    tuning = capture_fields(samples.segments[0].frequency)
    frames = (
        Stretch(start, number * Fraction(seconds), tuning if number else fields)
        for number, start in enumerate(starts)
    )
    samples.segments = timed_segments(path, samples.rate, frames)
