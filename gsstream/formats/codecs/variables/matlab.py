"""MATLAB files of any version. Each numeric matrix is a variable, also in a struct or a cell.

Versions 5 to 7 are parsed here, because SciPy's reader holds whole variables in memory and
crashes the interpreter on some damaged files.
"""

import io
import itertools
import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np

from gsstream.errors import InputError
from gsstream.formats.codecs.variables.arrays import (
    Variable,
    holds_samples,
    indexed_array,
    stored_array,
    time_axis,
)
from gsstream.formats.codecs.variables.hdf5 import is_stored_here, open_hdf5
from gsstream.formats.codecs.variables.matlab_writing import Contents
from gsstream.formats.codecs.variables.reader import VariableSamples
from gsstream.formats.recording.binary import Frames
from gsstream.formats.recording.channels import MAX_STORED_CHANNELS
from gsstream.formats.recording.reading import Samples, parsing
from gsstream.formats.recording.source import InputFile

_WHAT = "MATLAB file"
_MAX_DEPTH = 6  # of structs and cells within others; it stops the recursion in a damaged file
_MAX_VARIABLES = 100_000  # within one struct or cell array; it bounds the time to find them
_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15  # types of element
_STORED_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_STORED_TYPES |= {12: "i8", 13: "u8"}
_CELL, _STRUCT = 1, 2  # class codes
_NUMERIC_CLASSES = ("double", "single", *(f"{u}int{n}" for n in (8, 16, 32, 64) for u in ("", "u")))
_CLASS_OF_CODE = dict(enumerate(_NUMERIC_CLASSES, 6))
_COMPLEX, _LOGICAL = 0x800, 0x200  # bits of the array flags
_PIECE = 1 << 20  # bytes read or decompressed at a time


def read_matlab(source: InputFile) -> Samples:
    header = source.file.read(_HEADER_BYTES)
    ours = Contents.stated_in(header)
    if ours and not (ours.finished and ours.count > ours.channels):
        return _read_own(source, ours)
    with parsing(_WHAT):
        variables = list(_variables(source, header))
    return VariableSamples(source, variables, _WHAT)


def _read_own(source: InputFile, contents: Contents) -> Samples:
    """One of ours that is unfinished, or so short that its longer axis is not time."""
    with parsing(_WHAT):
        offset = len(contents.header())
        if contents.finished:
            frames = contents.frames(source.file, 0, contents.count).tobytes()
            source, offset = replace(source, file=io.BytesIO(frames)), 0
    body = source.body(offset)
    samples = Frames(source.path, body, contents.datatype, contents.channels, source.options)
    samples.rate = contents.rate
    return samples


def _variables(source: InputFile, header: bytes) -> Iterator[Variable]:
    file = source.file
    if 0 in header[:4]:
        yield from _version_4(file)
    elif header[124:] in (b"\0\2IM", b"\2\0MI"):
        for name, node in _members(open_hdf5(source)):
            yield from itertools.islice(_version_7_3(node, name, 0), _MAX_VARIABLES)
    elif header[124:] in (b"\0\1IM", b"\1\0MI"):
        whole = _Element(file, "<" if header[126:] == b"IM" else ">", 0, 0, file.seek(0, 2))
        inflated = source.spool()
        for element in whole.parts(_HEADER_BYTES):
            yield from itertools.islice(_matrix(element.inflate(inflated), "", 0), _MAX_VARIABLES)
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


def _matrix(element: _Element, name: str, depth: int) -> Iterator[Variable]:
    if element.kind != _MATRIX or not element.size or depth > _MAX_DEPTH:
        return
    parts = element.parts()
    flags = next(parts).integers()[0]
    code = flags & 0xFF
    if flags & _LOGICAL or not (code in (_CELL, _STRUCT) or code in _CLASS_OF_CODE):
        return
    shape, own_name = next(parts).integers(), next(parts).content().decode("latin-1")
    name = name or own_name
    if not name or not all(shape):
        return
    if code == _CELL:
        for number, part in enumerate(parts, 1):
            yield from _matrix(part, f"{name}{{{number}}}", depth + 1)
    elif code == _STRUCT:
        width, listed = next(parts).integers()[0], next(parts).content().decode("latin-1")
        fields = [
            listed[at : at + width].partition("\0")[0] for at in range(0, len(listed), width or 1)
        ]
        for count, part in enumerate(parts):
            number, field = divmod(count, len(fields))
            outer = name if math.prod(shape) == 1 else f"{name}({number + 1})"
            yield from _matrix(part, f"{outer}.{fields[field]}", depth + 1)
    elif holds_samples(shape):
        rails = [next(parts) for _ in range(2 if flags & _COMPLEX else 1)]
        yield _numeric(name, shape, np.dtype(_CLASS_OF_CODE[code]), rails)


def _numeric(name: str, shape: list[int], dtype: np.dtype, rails: list[_Element]) -> Variable:
    _, length, channels = time_axis(shape)
    fetches = []
    for rail in rails:  # whole-valued doubles may be stored as small integers
        stored = np.dtype(rail.order + _STORED_TYPES[rail.kind])
        if rail.size != length * channels * stored.itemsize:
            raise InputError(f"its variable {name[:80]!r} is damaged")
        fetches.append(stored_array(rail.file, rail.start, stored, shape, fortran_order=True))

    def fetch(channel: int, start: int, count: int) -> np.ndarray:
        parts = [part(channel, start, count).astype(dtype) for part in fetches]
        return parts[0] if len(parts) == 1 else np.stack(parts, axis=1)

    return Variable(name, length, channels, fetch)


def _version_4(file: IO[bytes]) -> Iterator[Variable]:
    from scipy.io import loadmat

    for name, values in loadmat(file).items():
        if isinstance(values, np.ndarray) and values.dtype.kind in "iufc":
            whole = values.dtype.kind in "iu"  # This version stores whole doubles as integers.
            yield from indexed_array(name, values.astype(float) if whole else values)


def _members(group: Any) -> Iterator[tuple[str, Any]]:
    import h5py

    for name in group:
        # A link would read another file. #refs# holds what cells and struct arrays refer to.
        if isinstance(group.get(name, getlink=True), h5py.HardLink) and not name.startswith("#"):
            yield name, group[name]


def _version_7_3(node: Any, name: str, depth: int) -> Iterator[Variable]:
    import h5py

    kind = node.attrs.get("MATLAB_class", "")
    kind = kind.decode() if isinstance(kind, bytes) else str(kind)
    if depth > _MAX_DEPTH or node.attrs.get("MATLAB_empty"):
        return
    if isinstance(node, h5py.Group):
        for field, member in _members(node) if kind == "struct" else ():
            if "MATLAB_class" in member.attrs:
                yield from _version_7_3(member, f"{name}.{field}", depth + 1)
            else:  # a field of a struct array
                for number, inner in _referred(member):
                    yield from _version_7_3(inner, f"{name}({number}).{field}", depth + 1)
    elif kind == "cell":
        for number, inner in _referred(node):
            yield from _version_7_3(inner, f"{name}{{{number}}}", depth + 1)
    elif kind in _NUMERIC_CLASSES and is_stored_here(node):
        yield from indexed_array(name, node)


def _referred(node: Any) -> Iterator[tuple[int, Any]]:
    """The first nodes that a dataset of references points to, numbered from 1."""
    import h5py

    is_list = isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype)
    if is_list and is_stored_here(node) and node.size <= _MAX_VARIABLES:
        for number, reference in enumerate(node[()].ravel()[:MAX_STORED_CHANNELS], 1):
            yield number, node.file[reference]
