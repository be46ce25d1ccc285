"""NumPy's array files."""

import logging
import struct
import warnings
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

from gsstream.errors import InputError
from gsstream.formats.datatypes import Datatype
from gsstream.formats.recording.arrays import ArraySamples, is_interleaved, stored_array, time_axis
from gsstream.formats.recording.binary import Extents, Frames
from gsstream.formats.recording.reading import Samples, parsing
from gsstream.formats.recording.writing import Recording
from gsstream.streams import ReadOptions

logger = logging.getLogger(__name__)

_HEADER_BYTES = 128  # room for any length, and a multiple of 64 as the format asks
# The longer axis is taken as time, so an array with fewer samples than channels has this remark.
_TIME_FIRST = b" # time first"


def read_npy(path: Path, file: IO[bytes], options: ReadOptions) -> Samples:
    shape, fortran_order, dtype = _read_header(file)
    offset = file.tell()
    file.seek(0)
    if len(shape) == 2 and _TIME_FIRST in file.read(_HEADER_BYTES) and offset == _HEADER_BYTES:
        extents = Extents(file)
        extents.add(offset, file.seek(0, 2) - offset)
        if datatype := Datatype.of(dtype):
            return Frames(path, extents, datatype, shape[1], options)
    _, length, channels = time_axis(shape)
    spare = file.seek(0, 2) - offset - length * channels * dtype.itemsize
    if spare < 0:
        if not is_interleaved(shape, fortran_order):
            raise InputError(f"it is cut short by {-spare} bytes")
        promised, length = length, length + spare // (channels * dtype.itemsize)
        logger.warning("%s is cut short: it has %d of its %d samples", path, length, promised)
    elif spare:
        logger.warning("%s has %d bytes after its array, which are left out", path, spare)
    fetch = stored_array(file, offset, dtype, shape, fortran_order)
    return ArraySamples(path, dtype, length, channels, fetch, options)


def _read_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    with parsing("NPY file"), warnings.catch_warnings(action="ignore"):
        first_version = npy_format.read_magic(file) == (1, 0)
        read = (
            npy_format.read_array_header_1_0 if first_version else npy_format.read_array_header_2_0
        )
        shape, fortran_order, dtype = read(file)
    if dtype.hasobject:
        raise InputError("it holds pickled Python objects, which are never loaded")
    if any(size < 0 for size in shape):
        raise InputError(f"its array has the impossible shape {shape}")
    return shape, fortran_order, dtype


class NpyRecording(Recording):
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
