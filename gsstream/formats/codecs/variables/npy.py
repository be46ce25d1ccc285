"""NumPy's files: one array (.npy), or several in a zip archive (.npz)."""

import functools
import logging
import re
import shutil
import struct
import warnings
import zipfile
from collections.abc import Iterator
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

from gsstream.errors import InputError
from gsstream.formats.codecs.variables.arrays import (
    Fetch,
    Variable,
    holds_samples,
    is_interleaved,
    numeric_parts,
    stored_array,
    stored_channels,
    time_axis,
)
from gsstream.formats.codecs.variables.reader import VariableSamples
from gsstream.formats.datatypes import Datatype
from gsstream.formats.recording.binary import Frames
from gsstream.formats.recording.reading import Samples, parsing
from gsstream.formats.recording.source import InputFile
from gsstream.formats.recording.writing import Encoder

logger = logging.getLogger(__name__)

_HEADER_BYTES = 128  # room for any length, and a multiple of 64 as the format asks
# The longer axis is taken as time, so an array with fewer samples than channels has this remark.
_TIME_FIRST = b" # time first"
_ZIP_MEMBER = re.compile(rb"PK\x03\x04.{22}(..)..", re.DOTALL)  # with the length of its name


def read_npy(source: InputFile) -> Samples:
    path, file = source.path, source.file
    shape, fortran_order, dtype = _read_header(file)
    offset = file.tell()
    if dtype.hasobject:
        raise InputError("it holds pickled Python objects, which are never loaded")
    if not shape:
        raise InputError("its array has shape (); samples need one dimension, or two for channels")
    if len(shape) == 2 and _TIME_FIRST in source.header(offset) and (ours := Datatype.of(dtype)):
        return Frames(path, source.body(offset), ours, shape[1], source.options)
    _, length, channels = time_axis(shape)
    interleaved = is_interleaved(shape, fortran_order)
    spare = file.seek(0, 2) - offset - length * channels * dtype.itemsize
    if spare < 0:
        if not interleaved:
            raise InputError(f"it is cut short by {-spare} bytes")
        promised, length = length, length + spare // (channels * dtype.itemsize)
        logger.warning("%s is cut short: it has %d of its %d samples", path, length, promised)
    elif spare:
        logger.warning("%s has %d bytes after its array, which are left out", path, spare)
    fetch = stored_channels(file, offset, dtype, length, channels, interleaved)
    if not (variables := list(numeric_parts(Variable("", length, channels, fetch), dtype))):
        raise InputError(f"its array holds {str(dtype)[:80]}, not numbers")
    return VariableSamples(source, variables, "NPY file")


def is_npz(head: bytes) -> bool:
    member = _ZIP_MEMBER.match(head)
    return bool(
        member and head[member.end() :][: int.from_bytes(member[1], "little")].endswith(b".npy")
    )


def read_npz(source: InputFile) -> Samples:
    with parsing("NPZ file"):
        archive = source.resources.enter_context(zipfile.ZipFile(source.file))
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        variables = [variable for name in names for variable in _member(source, archive, name)]
    return VariableSamples(source, variables, "NPZ file")


def _member(source: InputFile, archive: zipfile.ZipFile, name: str) -> Iterator[Variable]:
    with archive.open(name) as member:
        shape, fortran_order, dtype = _read_header(member)
        offset = member.tell()
    if dtype.hasobject:
        logger.warning("%s: %.80r is pickled, and so is never loaded", source.path, name[:-4])
        return

    @functools.cache
    def unpacked() -> Fetch:
        # A member cannot seek without reading all that lies before, so it is copied, if it is used.
        with archive.open(name) as member:
            shutil.copyfileobj(member, spool := source.spool())
        return stored_array(spool, offset, dtype, shape, fortran_order)

    if holds_samples(shape) and all(shape):
        variable = Variable(name[:-4], *time_axis(shape)[1:], lambda *span: unpacked()(*span))
        yield from numeric_parts(variable, dtype)


def _read_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    with parsing("NPY file"), warnings.catch_warnings(action="ignore"):
        first_version = npy_format.read_magic(file) == (1, 0)
        read = (
            npy_format.read_array_header_1_0 if first_version else npy_format.read_array_header_2_0
        )
        shape, fortran_order, dtype = read(file)
    if any(size < 0 for size in shape):
        raise InputError(f"its array has the impossible shape {shape}")
    return shape, fortran_order, dtype


class NpyEncoder(Encoder):
    @staticmethod
    def check_datatype(datatype: Datatype) -> None:
        if datatype.is_complex and datatype.component.kind != "f":
            raise InputError(f"NPY has no complex integers such as {datatype.name}; SigMF has")

    def header(self, size: int) -> bytes:
        itemsize, code = self.datatype.itemsize, self.datatype.component.str
        if self.datatype.is_complex:
            code = f"{code[0]}c{itemsize}"
        count = size // self.frame
        shape = (count,) if self.channels == 1 else (count, self.channels)
        table = f"{{'descr': '{code}', 'fortran_order': False, 'shape': {shape}, }}".encode()
        if self.channels > 1 and count < self.channels:
            table += _TIME_FIRST
        prefix = npy_format.magic(1, 0) + struct.pack("<H", _HEADER_BYTES - 10)
        return (prefix + table).ljust(_HEADER_BYTES - 1) + b"\n"
