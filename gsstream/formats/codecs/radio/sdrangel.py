"""SDRangel's .sdriq files: a header, then I and Q of 16 bits, or of 24 bits held in 32."""

import logging
import struct
import zlib
from fractions import Fraction

from gsstream.errors import InputError
from gsstream.formats.datatypes import Datatype
from gsstream.formats.recording.binary import Frames
from gsstream.formats.recording.reading import Samples
from gsstream.formats.recording.segments import Segment
from gsstream.formats.recording.source import InputFile
from gsstream.formats.recording.timing import capture_fields
from gsstream.utc import CALENDAR_SECONDS

logger = logging.getLogger(__name__)

# Rate, frequency, time, bits, filler and the CRC-32 of these. Old versions end after the time or
# after the bits.
_HEADER = struct.Struct("<IQQIII")
_WITHOUT_BITS, _WITHOUT_CHECKSUM = 20, 24
_BITS = (16, 24)
_HIGHEST_FREQUENCY = 1e12  # Hz


def is_sdrangel(head: bytes) -> bool:
    """Whether these bytes begin with such a header, which has no magic number."""
    if len(head) < _HEADER.size:
        return False
    rate, frequency, time, bits, _, _ = _HEADER.unpack_from(head)
    return bits in _BITS and (_is_checked(head) or _is_sensible(rate, frequency, time))


def read_sdrangel(source: InputFile) -> Samples:
    header = source.header(_HEADER.size)
    rate, frequency, time, bits, filler, _ = _HEADER.unpack(header)
    size = _HEADER.size
    if not (_is_checked(header) and bits in _BITS):
        if not _is_sensible(rate, frequency, time):
            raise InputError("it does not begin with SDRangel's header, or that is damaged")
        if bits not in _BITS:
            size, bits = _WITHOUT_BITS, 16
        elif filler:
            size = _WITHOUT_CHECKSUM
        else:
            logger.warning("%s: its header fails its checksum; check the rate", source.path)
    datatype = Datatype.parse("ci16" if bits == 16 else "ci32")
    samples = Frames(source.path, source.body(size), datatype, 1, source.options)
    samples.gain = 1 if bits == 16 else 2 ** (32 - bits)
    samples.rate = float(rate) or None
    samples.segments = [Segment(fields=capture_fields(frequency, _seconds(time)))]
    return samples


def _is_checked(header: bytes) -> bool:
    return zlib.crc32(header[: _HEADER.size - 4]) == _HEADER.unpack_from(header)[-1]


def _is_sensible(rate: int, frequency: int, time: int) -> bool:
    is_date = CALENDAR_SECONDS[0] < _seconds(time) < CALENDAR_SECONDS[1]
    return 0 < rate < 2**31 and frequency < _HIGHEST_FREQUENCY and is_date


def _seconds(time: int) -> Fraction:
    """Newer versions count milliseconds."""
    return Fraction(time, 1000 if time > CALENDAR_SECONDS[1] else 1)
