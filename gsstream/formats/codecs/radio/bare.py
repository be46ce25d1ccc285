"""Files of bare samples, and what their names or the notes beside them say."""

import logging
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from gsstream.errors import InputError
from gsstream.formats.datatypes import Datatype
from gsstream.formats.plausibility import warn_if_implausible
from gsstream.formats.recording.binary import bare_frames
from gsstream.formats.recording.names import tuning_in_name
from gsstream.formats.recording.reading import Samples
from gsstream.formats.recording.segments import Segment
from gsstream.formats.recording.source import InputFile, as_text, head_of
from gsstream.formats.recording.timeline import is_plausible
from gsstream.formats.recording.timing import capture_fields

logger = logging.getLogger(__name__)

# rtl_tcp greets with these letters, its type of tuner and its number of gains.
RTL_TCP_GREETING = re.compile(rb"RTL0\0\0\0.\0\0..", re.DOTALL)
_GREETING_BYTES = 12
UNTYPED_SUFFIXES = (".bin", ".dat", ".raw", ".iq", ".pcm")
# The samples of Rohde & Schwarz's iq-tar, once it is unpacked.
IQ_TAR_MEMBER = re.compile(r"\.(complex|real|polar)\.?(\d{1,3})ch\.(float32|float64|int\d\d?)$")
_PORTAPACK = {".c16": "ci16", ".c8": "ci8"}
_DATATYPES = _PORTAPACK | {
    ".cfile": "cf32",
    # Universal Radio Hacker counts the bits of I and Q together.
    ".complex16s": "ci8",
    ".complex16u": "cu8",
    ".complex32s": "ci16",
    ".complex32u": "cu16",
}
_FIGURE = r"\d{1,12}(?:[._,]\d{1,9})?[kKMG]?"
_GQRX = re.compile(r"\d{8}_\d{6}_(?P<frequency>\d{1,13})_(?P<rate>\d{1,10})_fc\.raw$")
_NAMES = (
    _GQRX,
    re.compile(rf"-(?P<frequency>{_FIGURE})Hz-(?P<rate>{_FIGURE})Sps"),  # Universal Radio Hacker
)
_IQ = re.compile(r"(?<![a-z])(iq|complex)(?![a-z])", re.IGNORECASE)
_PREFIXES = {"k": "e3", "K": "e3", "M": "e6", "G": "e9"}


def datatype_in_name(path: Path) -> Datatype | None:
    """The datatype that a name such as `x.cs16` or Gqrx's `..._fc.raw` stands for."""
    suffix = ".cf32" if _GQRX.search(path.name) else path.suffix.lower()
    with suppress(InputError):
        datatype, member = (
            Datatype.parse(_DATATYPES.get(suffix, suffix[1:])),
            IQ_TAR_MEMBER.search(path.name),
        )
        return datatype.as_complex() if member and member[1] != "real" else datatype
    return None


def read_bare(source: InputFile, datatype: Datatype) -> Samples:
    body, options = source.body(0), source.options
    if member := IQ_TAR_MEMBER.search(source.path.name):
        if member[1] == "polar":
            raise InputError("its samples are polar, and are read only beside their XML file")
        options = replace(options, channels=options.channels or int(member[2]))
    if not (datatype.is_complex or options.iq or options.format) and _IQ.search(source.path.stem):
        logger.warning("%s is read as real; if I and Q alternate in it, give --iq", source.path)
    samples = bare_frames(source.path, body, datatype, options)
    warn_if_implausible(source.path, datatype, body)
    stated = _notes_beside(source.path)
    if named := next(filter(None, (name.search(source.path.name) for name in _NAMES)), None):
        stated = named.groupdict() | stated
    frequency, rate = tuning_in_name(source.path) if datatype.is_complex else (None, None)
    frequency = _number(stated.get("frequency", "0")) or frequency
    rate = _number(stated.get("rate", "0")) or rate
    samples.rate = rate if rate and is_plausible(rate) else None
    samples.segments = [Segment(fields=capture_fields(frequency))]
    return samples


def read_rtl_tcp(source: InputFile) -> Samples:
    body = source.body(_GREETING_BYTES)
    return bare_frames(source.path, body, Datatype.parse("cu8"), source.options)


def _notes_beside(path: Path) -> dict[str, str]:
    """The rate and the frequency in a PortaPack's text file."""
    suffixes = (".TXT", ".txt") if path.suffix.lower() in _PORTAPACK else ()
    text = "\n".join(as_text(head_of(path.with_suffix(suffix))) for suffix in suffixes)
    return dict(re.findall(r"(?m)^\s*(?:sample|center)_(rate|frequency)\s*=\s*(\d{1,15})", text))


def _number(figure: str) -> float:
    return float(re.sub("[_,]", ".", figure).translate(str.maketrans(_PREFIXES)))
