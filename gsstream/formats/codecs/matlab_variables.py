"""The numeric matrices in a MATLAB file of any version, read piece by piece.

Versions 5 to 7 are parsed here, because SciPy's reader holds whole variables in memory and
crashes the interpreter on some damaged files.
"""

import struct
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from gsstream.errors import InputError
from gsstream.formats.datatypes import Datatype
from gsstream.formats.recording.arrays import Fetch, stored_array, time_axis
from gsstream.formats.recording.channels import Selection

_MAX_DEPTH = 4  # of structs within structs; it stops the recursion in a damaged file
_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15  # types of element
_STORED_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_STORED_TYPES |= {12: "i8", 13: "u8"}
_STRUCT = 2  # the class code of a struct
_NUMERIC_CLASSES = ("double", "single", *(f"{u}int{n}" for n in (8, 16, 32, 64) for u in ("", "u")))
_CLASS_OF_CODE = dict(enumerate(_NUMERIC_CLASSES, 6))
_COMPLEX, _LOGICAL = 0x800, 0x200  # bits of the array flags
_PIECE = 1 << 20  # bytes read or decompressed at a time


@dataclass(frozen=True, eq=False)
class Variable:
    name: str  # a struct's field is `name.field`
    length: int
    channels: int
    fetch: Fetch


def find_variables(file: IO[bytes], resources: ExitStack) -> Iterator[Variable]:
    header = file.read(_HEADER_BYTES)
    if 0 in header[:4]:
        yield from _version_4(file)
    elif header[124:] in (b"\0\2IM", b"\2\0MI"):
        import h5py

        yield from _hdf5(resources.enter_context(h5py.File(file, "r")), "")
    elif header[124:] in (b"\0\1IM", b"\1\0MI"):
        whole = _Element(file, "<" if header[126:] == b"IM" else ">", 0, 0, file.seek(0, 2))
        inflated = resources.enter_context(tempfile.SpooledTemporaryFile(16 * _PIECE))  # noqa: SIM115
        for element in whole.parts(_HEADER_BYTES):
            yield from _matrix(element.inflate(inflated), "")
    else:
        raise InputError("it is not a binary MATLAB file; save it with -v7")


@dataclass(frozen=True)
class _Element:
    file: IO[bytes]
    order: str
    kind: int
    start: int
    size: int

    def content(self) -> bytes:
        self.file.seek(self.start)
        return self.file.read(min(self.size, _PIECE))

    def integers(self) -> list[int]:
        return np.frombuffer(self.content(), f"{self.order}u4").tolist()

    def parts(self, skip: int = 0) -> Iterator["_Element"]:
        position, end = self.start + skip, self.start + self.size
        while position + 8 <= end:
            self.file.seek(position)
            kind, size = struct.unpack(f"{self.order}II", self.file.read(8))
            start, position = position + 8, position + 8 + size
            if kind >> 16:  # the small element format: up to four bytes of data inside the tag
                kind, size, position, start = kind & 0xFFFF, kind >> 16, start, start - 4
            elif kind != _COMPRESSED:
                position += -size % 8
            if not kind or start + size > end:
                raise InputError("it is damaged or cut short")
            yield _Element(self.file, self.order, kind, start, size)

    def inflate(self, spool: IO[bytes]) -> "_Element":
        if self.kind != _COMPRESSED:
            return self
        inflater, start, left = zlib.decompressobj(), spool.seek(0, 2), self.size
        self.file.seek(self.start)
        while not inflater.eof:
            packed = inflater.unconsumed_tail
            if not packed:
                packed = self.file.read(min(left, _PIECE))
                left -= len(packed)
            piece = inflater.decompress(packed, _PIECE)
            if not (packed or piece) or spool.tell() - start > 1 << 32:
                raise InputError("it is damaged or cut short")
            spool.write(piece)
        [inner] = _Element(spool, self.order, 0, start, spool.tell() - start).parts()
        return inner


def _matrix(element: _Element, name: str) -> Iterator[Variable]:
    if element.kind != _MATRIX or not element.size:
        return
    parts = element.parts()
    flags = next(parts).integers()[0]
    code = flags & 0xFF
    if flags & _LOGICAL or not (code == _STRUCT or code in _CLASS_OF_CODE):
        return
    shape, own_name = next(parts).integers(), next(parts).content().decode("latin-1")
    name = name or own_name
    if not name or len(shape) != 2 or not all(shape):
        return
    if code != _STRUCT:
        rails = [next(parts) for _ in range(2 if flags & _COMPLEX else 1)]
        yield _numeric(name, shape, np.dtype(_CLASS_OF_CODE[code]), rails)
    elif shape == [1, 1] and name.count(".") < _MAX_DEPTH:
        width, fields = next(parts).integers()[0], next(parts).content().decode("latin-1")
        for start, part in zip(range(0, len(fields), width), parts, strict=True):
            field = fields[start : start + width].partition("\0")[0]
            yield from _matrix(part, f"{name}.{field}")


def _numeric(name: str, shape: list[int], dtype: np.dtype, rails: list[_Element]) -> Variable:
    _, length, channels = time_axis(shape)
    fetches = []
    for rail in rails:  # whole-valued doubles may be stored as small integers
        stored = np.dtype(rail.order + _STORED_TYPES[rail.kind])
        if rail.size != length * channels * stored.itemsize:
            raise InputError(f"its variable {name[:80]!r} is damaged")
        fetches.append(stored_array(rail.file, rail.start, stored, shape, fortran_order=True))

    def fetch(channel: int, start: int, count: int) -> np.ndarray:
        real, *imaginary = (part(channel, start, count).astype(dtype) for part in fetches)
        return _complex(real, imaginary[0]) if imaginary else real

    return Variable(name, length, channels, fetch)


def _complex(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    datatype = Datatype.of(real.dtype)
    rails = [np.ascontiguousarray(rail) for rail in (real, imaginary)]
    floats = [datatype.decode(rail) if datatype else rail.astype(float) for rail in rails]
    return Selection((0, 1), iq=True).join(floats)


def _indexed(name: str, values: Any) -> Variable:
    """An array, or an HDF5 dataset."""
    axis, length, channels = time_axis(values.shape)

    def fetch(channel: int, start: int, count: int) -> np.ndarray:
        span = slice(start, start + count)
        piece = values[(channel, span) if axis else (span, channel)]
        return _complex(piece["real"], piece["imag"]) if piece.dtype.names else piece

    return Variable(name, length, channels, fetch)


def _version_4(file: IO[bytes]) -> Iterator[Variable]:
    from scipy.io import loadmat

    for name, values in loadmat(file).items():
        if isinstance(values, np.ndarray) and values.dtype.kind in "iufc" and values.size:
            yield _indexed(name, values if values.dtype.kind in "fc" else values.astype(float))


def _hdf5(group: Any, prefix: str) -> Iterator[Variable]:
    import h5py

    for name in group:
        # Links and external storage would read other files; MATLAB writes neither.
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue
        node = group[name]
        kind = node.attrs.get("MATLAB_class", "")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        if isinstance(node, h5py.Group):
            if kind == "struct" and prefix.count(".") < _MAX_DEPTH:
                yield from _hdf5(node, f"{prefix}{name}.")
        elif kind in _NUMERIC_CLASSES and node.ndim == 2 and not (node.external or node.is_virtual):
            yield _indexed(prefix + name, node)
