"""The files of GNU Radio's File Meta Sink, with their headers inline or in a .hdr file."""

import logging
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import IO, Any

import numpy as np

from gsstream.errors import InputError
from gsstream.formats.codecs.radio.pmt import read_dictionary
from gsstream.formats.datatypes import Datatype
from gsstream.formats.recording.binary import Extents, bare_frames
from gsstream.formats.recording.reading import Samples, parsing
from gsstream.formats.recording.source import InputFile, head_of
from gsstream.formats.recording.timeline import is_plausible
from gsstream.formats.recording.timing import Stretch, capture_fields, timed_segments

logger = logging.getLogger(__name__)

# A dictionary's first entry. Their order varies, since a stream tag moves its own to the front.
MAGIC = re.compile(rb"[\x07\x09]\x07\x02\0(\x04(strt|cplx|type|size)|\x05bytes|\x07(rx_|version))")
_MAGIC_BYTES = 12
_DETACHED = ".hdr"
_TYPES = {0: "i1", 1: "i2", 2: "i4", 3: "i4", 5: "f4", 6: "f8"}  # by gr_file_types


@dataclass(frozen=True)
class _Header:
    """What precedes one segment of samples."""

    size: int  # of the header, with its extra dictionary
    data_bytes: int
    item_bytes: int
    datatype: Datatype
    rate: float | None
    time: Fraction
    frequency: float | None


def find_detached_header(path: Path) -> Path | None:
    """The .hdr file that describes a file of bare samples."""
    header = Path(f"{path}{_DETACHED}")
    return header if MAGIC.match(head_of(header)) else None


def read_gnuradio(source: InputFile) -> Samples:
    path, detached = source.path, source.path.suffix.lower() == _DETACHED
    data = source.open(path.with_suffix("")) if detached else source.file
    extents, end = Extents(data), data.seek(0, 2)
    with parsing("GNU Radio metadata file"):
        headers = list(_headers(source.file, detached))
    first, position, found = headers[0], 0, []
    for header in headers:
        position += 0 if detached else header.size
        size = min(header.data_bytes, end - position)
        if header is headers[-1] and not header.data_bytes:  # the sink was never closed
            size = end - position
        if size > 0:
            found.append((extents.size, header))
        extents.add(position, size)
        position += max(size, header.data_bytes)
    if position > end:
        logger.warning("%s is cut short: %d bytes of samples are missing", path, position - end)
    elif position < end:
        logger.warning("%s has %d bytes after its last segment, left out", path, end - position)
    if len({(header.datatype, header.item_bytes) for header in headers}) > 1:
        raise InputError("its segments differ in their type of sample")
    samples = bare_frames(path, extents, first.datatype, source.options)
    if first.item_bytes > samples.frame:
        logger.warning(
            "%s holds vectors of %d values, which are read one after another; "
            "if they are channels give --channels, or --iq for I and Q",
            *(path, first.item_bytes // first.datatype.itemsize),
        )
    samples.rate = found[0][1].rate if found else first.rate
    for offset, header in found:
        if header.rate != samples.rate:
            logger.warning(
                "%s changes its rate to %s Hz at sample %d, but is read at one rate",
                *(path, header.rate, offset // samples.frame),
            )
            break
    steady = len({header.rate for _, header in found}) == 1
    samples.segments = timed_segments(
        path, samples.rate if steady else None, _stretches(found, samples.frame)
    )
    return samples


def _headers(file: IO[bytes], detached: bool) -> Iterator[_Header]:
    position, end = 0, file.seek(0, 2)
    while position < end:
        file.seek(position)
        if not MAGIC.match(file.read(_MAGIC_BYTES)):
            return
        file.seek(position)
        try:
            header = _read_header(file)
        except InputError:
            if position:  # The segments before it are good, and what is left is reported.
                return
            raise
        yield header
        position += header.size + (0 if detached else header.data_bytes)


def _read_header(file: IO[bytes]) -> _Header:
    start = file.tell()
    entries = read_dictionary(file)
    if entries["strt"] < file.tell() - start or entries["bytes"] < 0:
        raise InputError("a header is damaged")
    if entries["type"] not in _TYPES:
        raise InputError(f"its samples are of GNU Radio's file type {entries['type']}, not read")
    extras: dict[str, Any] = {}
    with suppress(InputError):  # The samples can be read without them.
        extras = read_dictionary(file)
    component = np.dtype("<" + _TYPES[entries["type"]])
    # The sink states whatever it was told, and by default that is complex.
    is_complex = bool(entries["cplx"]) and entries["size"] > component.itemsize
    rate, frequency = float(entries["rx_rate"]), extras.get("rx_freq")
    seconds, fraction = entries["rx_time"][:2]
    return _Header(
        int(entries["strt"]),
        int(entries["bytes"]),
        int(entries["size"]),
        Datatype(component, is_complex),
        rate if is_plausible(rate) else None,
        seconds + Fraction(fraction),
        frequency if isinstance(frequency, int | float) else None,
    )


def _stretches(found: list[tuple[int, _Header]], frame: int) -> Iterator[Stretch]:
    """The segments, each with its time only if a radio stamped it.

    Otherwise the sink repeats the last time, or adds the last segment's duration to it, and after
    any other tag these times are wrong.
    """
    before: _Header | None = None
    for offset, header in found:
        time: Fraction | None = header.time
        if before and before.rate:
            items = float(header.time - before.time) * before.rate
            added = before.data_bytes // max(1, before.item_bytes)
            if not items or math.isclose(items, added, abs_tol=0.01):
                time = None
        yield Stretch(offset // frame, time, capture_fields(header.frequency, time))
        before = header
