"""Every format of recording: its name, its extensions, its first bytes, its reader and writer."""

import logging
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from gsstream.errors import InputError
from gsstream.formats.codecs.audio import AudioSamples
from gsstream.formats.codecs.radio import blue, gnuradio, iq_tar
from gsstream.formats.codecs.radio.bare import RTL_TCP_GREETING, read_rtl_tcp
from gsstream.formats.codecs.radio.sdrangel import is_sdrangel, read_sdrangel
from gsstream.formats.codecs.sigmf.reading import ARCHIVE, DATA, META, find_sigmf, read_sigmf
from gsstream.formats.codecs.sigmf.writing import SigmfEncoder
from gsstream.formats.codecs.table.labview import is_labview, read_labview
from gsstream.formats.codecs.table.reader import is_table, read_table
from gsstream.formats.codecs.variables.hdf5 import read_hdf5
from gsstream.formats.codecs.variables.matlab import read_matlab
from gsstream.formats.codecs.variables.matlab_writing import MatlabEncoder
from gsstream.formats.codecs.variables.npy import NpyEncoder, is_npz, read_npy, read_npz
from gsstream.formats.codecs.variables.octave import is_octave, read_octave
from gsstream.formats.codecs.wav import riff
from gsstream.formats.codecs.wav.reading import is_streamed_wav, read_wav
from gsstream.formats.codecs.wav.writing import WavEncoder
from gsstream.formats.datatypes import Datatype
from gsstream.formats.recording.reading import Samples
from gsstream.formats.recording.source import InputFile
from gsstream.formats.recording.writing import Encoder
from gsstream.formats.unread import UNREAD

logger = logging.getLogger(__name__)

Test = Callable[[bytes], object]  # of a file's first bytes


@dataclass(frozen=True)
class Format:
    """One kind of file."""

    name: str  # as it follows "it is"
    suffixes: str  # its extensions, between spaces
    begins: Test | None  # Noise must all but never pass it, since it overrules name and --format.
    read: Callable[[InputFile], Samples]
    write: type[Encoder] | None = None
    find: Callable[[Path], Path | None] | None = None  # the file that describes a given one
    flows: Test | None = None  # whether a pipe of it can be read as it comes
    is_read: bool = True  # if not, `read` raises the reason

    def report_unexpected(self, path: Path, samples: Samples, expected: Datatype) -> None:
        """Tell a user who expected bare samples of one type that these are of another."""
        if samples.format != expected.name:
            logger.warning(
                "%s is read as %s, which its first bytes show it to be, and not as bare %s; "
                "--format does not apply to it",
                *(path, self.name, expected.name),
            )


def _bytes(pattern: bytes) -> Test:
    # Compiled at the first use, which a command that only writes never comes to.
    return lambda head: re.match(pattern, head, re.DOTALL)


def _always(head: bytes) -> bool:
    return True


def _refused(name: str, suffixes: str, pattern: bytes | None, advice: str) -> Format:
    def refuse(source: InputFile) -> Samples:
        raise InputError(f"it is {name}, which gsstream does not read; {advice}")

    return Format(name, suffixes, _bytes(pattern) if pattern else None, refuse, is_read=False)


_AUDIO = rb"fLaC|OggS\0|FORM....AIF[FC]|\.snd\0|caff\0\x01|riff\x2e\x91\xcf\x11|ID3[\x02-\x04]\0.\0"

TABLE = Format("a table of text", ".csv .tsv .txt .tab .prn .lvm", is_table, read_table)

# The first whose test passes is taken, so the particular stands before the general.
FORMATS = (
    Format(
        "a SigMF recording",
        f"{META} {DATA} {ARCHIVE}",
        None,
        read_sigmf,
        SigmfEncoder,
        find_sigmf,
    ),
    Format(
        "a WAV file",
        ".wav .wave .rf64 .bwf",
        riff.is_wav,
        read_wav,
        WavEncoder,
        flows=is_streamed_wav,
    ),
    Format(
        "an audio file",
        ".flac .w64 .aif .aiff .aifc .au .caf .ogg .opus .mp3",
        _bytes(_AUDIO),
        AudioSamples,
    ),
    Format("an NPY file", ".npy", _bytes(rb"\x93NUMPY"), read_npy, NpyEncoder),
    Format("an NPZ file", ".npz", is_npz, read_npz),
    Format(
        "a MATLAB file",
        ".mat",
        _bytes(rb"MATLAB (\d\.\d MAT|.{119}(IM|MI))"),
        read_matlab,
        MatlabEncoder,
    ),
    Format(
        "an HDF5 file", ".h5 .hdf5 .hdf .he5", _bytes(rb"(.{512})?\x89HDF\r\n\x1a\n"), read_hdf5
    ),
    Format("an SDRangel recording", ".sdriq", is_sdrangel, read_sdrangel, flows=_always),
    Format(
        "a BLUE file", ".blue .cdif", blue.MAGIC.match, blue.read_blue, find=blue.find_blue_header
    ),
    Format(
        "a GNU Radio metadata file",
        "",
        gnuradio.MAGIC.match,
        gnuradio.read_gnuradio,
        find=gnuradio.find_detached_header,
    ),
    Format("an iq-tar file", "", iq_tar.MAGIC.match, iq_tar.read_iq_tar, find=iq_tar.find_iq_tar),
    Format("an rtl_tcp stream", "", RTL_TCP_GREETING.match, read_rtl_tcp, flows=_always),
    Format("an Octave text file", "", is_octave, read_octave),
    Format("a LabVIEW measurement file", "", is_labview, read_labview),
    *(_refused(*row, advice) for advice, rows in UNREAD.items() for row in rows),
    TABLE,
)
_BY_SUFFIX = {suffix: format for format in FORMATS for suffix in format.suffixes.split()}


def by_content(head: bytes) -> Format | None:
    """The format of a file that begins with these bytes, if they show one."""
    return next((format for format in FORMATS if format.begins and format.begins(head)), None)


def by_suffix(path: Path) -> Format | None:
    """The format that a file's extension stands for."""
    return _BY_SUFFIX.get(path.suffix.lower())


def by_companion(path: Path) -> tuple[Format, Path] | None:
    """The format of a recording that is several files, and the one of them that describes it."""
    found = ((format, format.find(path)) for format in FORMATS if format.find)
    return next(((format, described) for format, described in found if described), None)
