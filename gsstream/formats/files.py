"""Opens a recording in the format that its name or its first bytes show."""

import logging
import os
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from gsstream.errors import InputError
from gsstream.formats.catalogue import by_companion, by_content, by_suffix
from gsstream.formats.codecs.radio.bare import UNTYPED_SUFFIXES, datatype_in_name, read_bare
from gsstream.formats.codecs.sigmf.reading import ARCHIVE, DATA, META
from gsstream.formats.datatypes import Datatype
from gsstream.formats.folders.listing import is_many, members
from gsstream.formats.folders.reader import FolderReader
from gsstream.formats.recording.reading import FileReader, Samples, naming
from gsstream.formats.recording.source import HEAD_BYTES, InputFile, head_of
from gsstream.formats.recording.writing import Encoder, FileWriter
from gsstream.streams import Reader, ReadOptions, WriteOptions, Writer

logger = logging.getLogger(__name__)


def open_file_reader(
    path: str | os.PathLike[str], options: ReadOptions, resume: Mapping[str, Any] | None = None
) -> Reader:
    """Open a recording, to read it buffer by buffer.

    Parameters
    ----------
    path : str or path
        The file. Its first bytes, or else its name, show its format. The files of a folder or a
        pattern, and the parts of a rotated output, are one recording.
    options : ReadOptions
        What the file does not say itself, and which channel to read.
    resume : mapping, optional
        What an earlier reader's `checkpoint()` returned, to go on from there.

    Returns
    -------
    Reader
        Open until it is closed, or its `with` block ends.

    Raises
    ------
    InputError
        If the file is missing or damaged, is of a format that is not read, or needs an option.
    """
    path = Path(path)
    if is_many(path):
        return FolderReader(path, options, _open_one, resume)
    with ExitStack() as resources:
        reader = resources.enter_context(_open_one(path, options))
        if resume:
            reader.resume(resume)
        resources.pop_all()
    return reader


def open_file_writer(
    path: str | os.PathLike[str], options: WriteOptions, resume: Mapping[str, Any] | None = None
) -> Writer:
    """Prepare a recording, to write it buffer by buffer.

    The file is made at the first write, which sets its rate, its channels and, unless the options
    or the extension do, its datatype.

    Parameters
    ----------
    path : str or path
        The file. Its extension chooses the format.
    options : WriteOptions
        The datatype, when to begin a new part, and whether an existing file may be replaced.
    resume : mapping, optional
        What an earlier writer's `checkpoint()` returned, to cut the file back to there and go on.

    Returns
    -------
    Writer
        Open until it is closed, or its `with` block ends.

    Raises
    ------
    InputError
        If the format is not written or cannot hold the datatype, or the file may not be made.
    """
    path = Path(path)
    suffix = path.suffix.lower()
    if os.path.exists(path) and not path.is_file():
        raise InputError(f"{path} is {'a folder' if path.is_dir() else 'not a regular file'}")
    format = by_suffix(path)
    if format and not format.is_read and options.format:  # .wfm, say, is also used for raw samples
        format = None
    datatype = _raw_datatype(path, options.format)
    if suffix == ARCHIVE:
        logger.warning("%s is written as the pair %s and %s, to outlast a crash", path, META, DATA)
    if format and format.write:
        return FileWriter(path, format.write, datatype, options, resume)
    if format or not (datatype or suffix in UNTYPED_SUFFIXES):
        raise InputError(
            f"cannot write {path}: end its name in .sigmf-meta, .wav, .npy, .mat or a raw type "
            f"such as .f32, .cf32 or .cs16{'' if format else ', or give --format for raw samples'}"
        )
    return FileWriter(path, Encoder, datatype, options, resume)


def named_datatype(path: str | os.PathLike[str]) -> Datatype | None:
    """The datatype that a raw file's name stands for.

    Parameters
    ----------
    path : str or path
        The file, which need not exist.

    Returns
    -------
    Datatype or None
        None if the name shows no type, or shows a format with a header.

    Examples
    --------
    >>> named_datatype("capture.cs16").name
    'ci16_le'
    """
    path = Path(path)
    return None if by_suffix(path) else datatype_in_name(path)  # .rf64 is WAV


def needs_format(path: str | os.PathLike[str]) -> bool:
    """Whether a file must be told how its samples are stored.

    Parameters
    ----------
    path : str or path
        The file, which need not exist.

    Returns
    -------
    bool
        True if neither its name, nor its first bytes, nor a file beside it tells.
    """
    path = Path(path)
    if is_many(path) and (member := next(members(path), None)):
        path = Path(member.path)
    if named_datatype(path) or by_companion(path):
        return False
    if by_suffix(path) and not (path.suffix.lower() == DATA and os.path.isfile(path)):
        return False
    return by_content(head_of(path)) is None


def _open_one(path: Path, options: ReadOptions) -> FileReader:
    with ExitStack() as resources:
        with naming(path):
            samples = _open_samples(path, resources, options)
        return FileReader(path, samples, resources, options)


def _open_samples(path: Path, resources: ExitStack, options: ReadOptions) -> Samples:
    format, path = by_companion(path) or (None, path)
    file = resources.enter_context(open(path, "rb"))  # noqa: SIM115
    source = InputFile(path, file, resources, options)
    if format:
        return format.read(source)
    head, suffix = file.read(HEAD_BYTES), path.suffix.lower()
    file.seek(0)
    named, found = None if suffix == DATA else by_suffix(path), by_content(head)
    if named and not head:
        raise InputError("it is empty")
    if named and not (named.is_read or found) and options.format:
        logger.warning("%s is read as raw samples, though its name says %s", path, named.name)
    elif format := found or named:
        samples = format.read(source)
        if not named and (expected := _raw_datatype(path, options.format)):
            format.report_unexpected(path, samples, expected)
        return samples
    if datatype := _raw_datatype(path, options.format):
        return read_bare(source, datatype)
    if suffix == DATA:
        raise InputError(f"there is no {META} file beside it; give --format to read it without")
    raise InputError(
        "neither its name nor its first bytes say how its samples are stored; give --format, "
        "such as cf32_le, ci16_le, cu8 or rf32_le"
    )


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
