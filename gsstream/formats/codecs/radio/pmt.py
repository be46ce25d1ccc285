"""Decodes GNU Radio's serialised polymorphic types (PMTs), which its file headers are made of."""

import struct
from typing import IO, Any

from gsstream.errors import InputError

_CONSTANTS = {0x00: True, 0x01: False, 0x06: None}
_NUMBERS = {0x03: ">i", 0x04: ">d", 0x0B: ">Q", 0x0D: ">q"}
_SYMBOL, _COMPLEX, _UNIFORM_VECTOR = 0x02, 0x05, 0x0A
_PAIRS, _SEQUENCES = (0x07, 0x09), (0x08, 0x0C)  # pair and dictionary; vector and tuple
_UNIFORM_ITEM_SIZES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)  # u8, s8, ... s64, f32, f64, c32, c64
_MAX_DEPTH = 32  # It stops the recursion in a damaged file.


def read_dictionary(file: IO[bytes]) -> dict[str, Any]:
    """The dictionary that begins at the file's position. Uniform vectors in it become None."""
    entries = _read(file, 0)
    pairs = [entry for entry in entries if isinstance(entry, list)] if type(entries) is list else []
    return {pair[0]: pair[1] for pair in pairs if isinstance(pair[0], str)}


def _take(file: IO[bytes], layout: str) -> Any:
    content = file.read(size := struct.calcsize(layout))
    if len(content) < size:
        raise InputError("a header is cut short")
    return struct.unpack(layout, content)[0]


def _read(file: IO[bytes], depth: int) -> Any:
    """One value. A chain of pairs is a list of their first members, and then what ends it."""
    if depth > _MAX_DEPTH:
        raise InputError("a header is nested too deeply")
    chain = []
    while (kind := _take(file, "B")) in _PAIRS:
        chain.append(_read(file, depth + 1))
    last = _read_plain(file, kind, depth)
    return [*chain, last] if chain else last


def _read_plain(file: IO[bytes], kind: int, depth: int) -> Any:
    if kind in _CONSTANTS:
        return _CONSTANTS[kind]
    if kind in _NUMBERS:
        return _take(file, _NUMBERS[kind])
    if kind == _SYMBOL:
        return _take(file, f"{_take(file, '>H')}s").decode(errors="replace")
    if kind == _COMPLEX:
        return complex(_take(file, ">d"), _take(file, ">d"))
    if kind in _SEQUENCES:
        return tuple(_read(file, depth + 1) for _ in range(_take(file, ">I")))
    if kind == _UNIFORM_VECTOR:
        subtype, count, padding = _take(file, "B"), _take(file, ">I"), _take(file, "B")
        if subtype < len(_UNIFORM_ITEM_SIZES):
            file.seek(padding + count * _UNIFORM_ITEM_SIZES[subtype], 1)
            return None
    raise InputError(f"a header holds the unknown type {kind:#04x}")
