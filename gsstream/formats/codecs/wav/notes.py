"""What recorders note in a WAV file's other chunks: the time, the frequency, and I and Q."""

import re
import struct
from collections.abc import Mapping
from contextlib import suppress
from fractions import Fraction
from pathlib import Path
from typing import Any

from gsstream.formats.recording.names import time_in_name
from gsstream.formats.recording.timing import capture_fields
from gsstream.utc import read_utc

Content = Mapping[bytes, bytes]

# SpectraVue's layout: Windows' SYSTEMTIME of the start and of the end, then the frequency.
_AUXI = struct.Struct("<2H2x5H16xI")
_PERSEUS = struct.Struct("<I4xI")  # the frequency and the Unix time
_BROADCAST_TIME = re.compile(rb".{320}(\d{4}).(\d\d).(\d\d)(\d\d).(\d\d).(\d\d)", re.DOTALL)
_AUDIOMOTH_TIME = re.compile(
    rb"Recorded at ([\d:.]{8,12}) (\d\d)/(\d\d)/(\d{4}) \(UTC(?:([+-])(\d\d?)(?::(\d\d))?)?\)"
)
_GUANO_TIME = re.compile(rb"(?m)^Timestamp:([ -~]+)")
_OUR_TIME = re.compile(rb"gsstream/1 .*ICRD....([ -~]+)", re.DOTALL)
# As SDR#, HDSDR and SDR++ name their baseband recordings.
_BASEBAND_NAME = re.compile(r"_(\d+)(k?)Hz_(?:IQ|RF)(?![^\W_])|^baseband_(\d+)Hz_")


def is_from_receiver(path: Path, content: Content) -> bool:
    """Whether two channels are I and Q."""
    return bool(content.keys() & {b"kiwi", b"auxi", b"rcvr"} or _BASEBAND_NAME.search(path.name))


def noted_fields(path: Path, content: Content) -> dict[str, Any]:
    """The centre frequency and the time of the first sample, as a SigMF capture has them."""
    frequency, time = _tuning(content)
    if not frequency and (named := _BASEBAND_NAME.search(path.name)):
        frequency = int(named[1] or named[3]) * (1e3 if named[2] else 1)
    return capture_fields(frequency, time or _time(path, content))


def _tuning(content: Content) -> tuple[float | None, Fraction | None]:
    auxi = content.get(b"auxi", b"")
    if b"<?xml" in (text := auxi.replace(b"\0", b"")):  # SDR Console's, in UTF-16
        found = dict(re.findall(rb'(RadioCenterFreq|UTCSeconds)="(\d{1,13})"', text))
        return int(found.get(b"RadioCenterFreq", 0)), Fraction(int(found.get(b"UTCSeconds", 0)))
    with suppress(struct.error):
        *moment, frequency = _AUXI.unpack_from(auxi)
        return frequency, read_utc("{:04}-{:02}-{:02}T{:02}:{:02}:{:02}.{:03}".format(*moment))
    with suppress(struct.error):
        frequency, seconds = _PERSEUS.unpack_from(content.get(b"rcvr", b""))
        return frequency, Fraction(seconds)
    return None, None


def _time(path: Path, content: Content) -> Fraction | None:
    notes = content.get(b"LIST", b"")
    if found := _OUR_TIME.search(notes) or _GUANO_TIME.search(content.get(b"guan", b"")):
        return read_utc(found[1].decode())
    if found := _AUDIOMOTH_TIME.search(notes):
        clock, day, month, year, sign, hours, minutes = (
            text.decode() for text in found.groups(b"")
        )
        return read_utc(f"{year}-{month}-{day}T{clock}{sign or '+'}{hours:0>2}:{minutes:0>2}")
    # An editor writes the time of its export here, so a time in the name counts for more.
    if (found := _BROADCAST_TIME.match(content.get(b"bext", b""))) and not time_in_name(path):
        return read_utc((b"%b-%b-%bT%b:%b:%b" % found.groups()).decode())
    return None
