"""Opens a recording in the format that its name or its first bytes show."""

import logging
import os
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO, Any

from gsstream.errors import InputError
from gsstream.formats.codecs import riff
from gsstream.formats.codecs.audio import AudioSamples
from gsstream.formats.codecs.matlab import read_matlab
from gsstream.formats.codecs.npy import NpyRecording, read_npy
from gsstream.formats.codecs.sigmf_reading import ARCHIVE, DATA, META, find_sigmf, read_sigmf
from gsstream.formats.codecs.sigmf_writing import SigmfRecording
from gsstream.formats.codecs.table.reader import read_table
from gsstream.formats.codecs.wav import WavRecording, read_wav
from gsstream.formats.datatypes import Datatype
from gsstream.formats.recording.binary import read_raw
from gsstream.formats.recording.reading import FileReader, Samples, naming
from gsstream.formats.recording.writing import FileWriter, Recording
from gsstream.streams import Reader, ReadOptions, WriteOptions, Writer
from gsstream.validation import positive_number

logger = logging.getLogger(__name__)

_KINDS = {
    "wav": (".wav", ".wave", ".rf64", ".bwf"),
    "npy": (".npy",),
    "audio": (".flac", ".w64", ".aif", ".aiff", ".au", ".caf", ".ogg", ".opus", ".mp3"),
    "matlab": (".mat",),
    "table": (".csv", ".tsv", ".txt", ".tab", ".prn"),
}
_KIND_OF_SUFFIX = {suffix: kind for kind, suffixes in _KINDS.items() for suffix in suffixes}
_MAGIC = {"wav": riff.MAGIC, "npy": (b"\x93NUMPY",), "audio": (b"fLaC",), "matlab": (b"MATLAB ",)}
_RECORDINGS: dict[str, type[Recording]] = {"wav": WavRecording, "npy": NpyRecording}
_UNTYPED_SUFFIXES = (".bin", ".dat", ".raw", ".iq", ".pcm")


def open_file_reader(
    path: str | os.PathLike[str], options: ReadOptions, resume: Mapping[str, Any] | None = None
) -> Reader:
    """Open a recording. `resume` is what an earlier reader's `checkpoint()` returned."""
    path = Path(path)
    rate = None if options.rate is None else positive_number("--rate", options.rate)
    with ExitStack() as resources:
        with naming(path):
            samples = _open_samples(path, resources, options)
        reader = FileReader(path, samples, resources.pop_all(), rate)
        resources.push(reader)
        if resume:
            reader.resume(resume)
        resources.pop_all()
    return reader


def open_file_writer(
    path: str | os.PathLike[str], options: WriteOptions, resume: Mapping[str, Any] | None = None
) -> Writer:
    """Prepare a recording. `resume` is what an earlier writer's `checkpoint()` returned.

    The file is made at the first write, which sets its rate and, unless the options or the
    extension do, its datatype.
    """
    path = Path(path)
    suffix = path.suffix.lower()
    if os.path.exists(path) and not path.is_file():
        raise InputError(f"{path} is {'a folder' if path.is_dir() else 'not a regular file'}")
    kind = _KIND_OF_SUFFIX.get(suffix)
    datatype = _raw_datatype(path, options.format)
    if suffix in (META, DATA, ARCHIVE):
        if suffix == ARCHIVE:
            logger.warning(
                "%s is written as the pair %s and %s, to outlast a crash", path, META, DATA
            )
        return FileWriter(path, SigmfRecording, datatype, options, resume)
    if kind in _RECORDINGS:
        return FileWriter(path, _RECORDINGS[kind], datatype, options, resume)
    if kind or not (datatype or suffix in _UNTYPED_SUFFIXES):
        raise InputError(
            f"cannot write {path}: end its name in .sigmf-meta, .wav, .npy or a raw type such as "
            f".f32, .cf32 or .cs16{'' if kind else ', or give --format for raw samples'}"
        )
    return FileWriter(path, Recording, datatype, options, resume)


def named_datatype(path: str | os.PathLike[str]) -> Datatype | None:
    """The datatype that a raw file's extension names, if it names one."""
    suffix = Path(path).suffix.lower()
    if suffix not in _KIND_OF_SUFFIX:  # .rf64 is WAV
        with suppress(InputError):
            return Datatype.parse("cf32" if suffix == ".cfile" else suffix[1:])
    return None


def needs_format(path: str | os.PathLike[str]) -> bool:
    """Whether neither its name nor, if it exists, its content tells how a file stores samples."""
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix in _KIND_OF_SUFFIX or named_datatype(path) or find_sigmf(path):
        return False
    if not os.path.isfile(path):
        return suffix not in (DATA, ARCHIVE)
    with naming(path), open(path, "rb") as file:
        return _kind_by_content(file) is None


def _open_samples(path: Path, resources: ExitStack, options: ReadOptions) -> Samples:
    if recording := find_sigmf(path):
        return read_sigmf(recording, resources, options)
    file = resources.enter_context(open(path, "rb"))  # noqa: SIM115
    kind = _KIND_OF_SUFFIX.get(path.suffix.lower())
    if kind is None and (datatype := _raw_datatype(path, options.format)):
        if _kind_by_content(file) and not options.format:
            logger.warning("%s is read as raw samples, but seems to have a header", path)
        return read_raw(path, file, datatype, options)
    if kind and not file.peek(1):
        raise InputError("it is empty")
    match _kind_by_content(file) or kind:
        case "npy":
            return read_npy(path, file, options)
        case "wav" if _kind_by_content(file):
            return read_wav(path, file, resources, options)
        case "wav" | "audio":
            return AudioSamples(path, resources, options)
        case "matlab":
            return read_matlab(path, file, resources, options)
        case "table":
            return read_table(path, file, resources, options)
    if path.suffix.lower() == DATA:
        raise InputError(f"there is no {META} file beside it; give --format to read it without")
    raise InputError(
        "its name does not say how its samples are stored; give --format, "
        "such as cf32_le, ci16_le, cu8 or rf32_le (a table of text needs the extension .txt)"
    )


def _kind_by_content(file: IO[bytes]) -> str | None:
    start = file.read(8)
    file.seek(0)
    return next((kind for kind, magic in _MAGIC.items() if start.startswith(magic)), None)


def _raw_datatype(path: Path, stated: str | None) -> Datatype | None:
    """The stated datatype, or else the one that the extension names."""
    named = named_datatype(path)
    if stated is None:
        return named
    datatype = Datatype.parse(stated)
    if named and named != datatype:
        logger.warning(
            "%s is taken as %s, though its name says %s", path, datatype.name, named.name
        )
    return datatype
