"""The text files that Octave's `save` writes: for each variable, comments and then its values."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO

import numpy as np

from gsstream.errors import InputError
from gsstream.formats.codecs.variables.arrays import (
    Variable,
    holds_samples,
    stored_array,
    time_axis,
)
from gsstream.formats.codecs.variables.reader import VariableSamples
from gsstream.formats.recording.reading import Samples, parsing
from gsstream.formats.recording.source import InputFile, as_text
from gsstream.formats.storage.text import open_text

_WHAT = "Octave text file"
_BEGINNING = re.compile(r"^[#%] name: .+\n+[#%] type: ", re.MULTILINE)
_COMMENT = re.compile(r"^[#%] *(\w*):?(.*)$", re.MULTILINE)
_NUMERIC = re.compile(r"(float )?(complex )?(u?int(?:8|16|32|64) )?(?:scalar|matrix)")
_RANGES = ("range", "double_range")
_BLOCK_CHARACTERS = 1 << 20  # parsed at a time
_PUNCTUATION = str.maketrans("(,)", "   ")  # A complex number is (real,imaginary).


def is_octave(head: bytes) -> bool:
    return _BEGINNING.search(as_text(head)) is not None


@dataclass
class _Entry:
    """One variable, while its lines are read."""

    name: str
    offset: int  # of its values in the spool
    keys: dict[str, str] = field(default_factory=dict)
    dimensions: list[int] = field(default_factory=list)
    bounds: list[float] = field(default_factory=list)  # a range's start, limit and step
    members: int = 0  # read so far, if it is a struct or a cell array

    @property
    def kind(self) -> str:
        return self.keys.get("type", "").removeprefix("global ")

    @property
    def shape(self) -> list[int]:
        return self.dimensions or [int(self.keys.get(key, 1)) for key in ("rows", "columns")]

    @property
    def is_open(self) -> bool:
        """Whether the next variable is one of its members."""
        if self.kind in ("struct", "scalar struct"):
            return self.members < int(self.keys["length"])
        return self.kind == "cell" and self.members < math.prod(self.shape)

    @property
    def dtype(self) -> np.dtype | None:
        if not (numeric := _NUMERIC.fullmatch(self.kind)):
            return None
        return np.dtype(numeric[3].strip() if numeric[3] else complex if numeric[2] else float)


def read_octave(source: InputFile) -> Samples:
    text, spool = open_text(source.file, source.options.encoding), source.spool()
    with parsing(_WHAT):
        entries = list(_entries(source.resources.enter_context(text), spool))
        ends = [entry.offset for entry in entries[1:]] + [spool.tell()]
        variables = [
            v for e, end in zip(entries, ends, strict=True) for v in _variable(e, spool, end)
        ]
    return VariableSamples(source, variables, _WHAT)


def _pieces(text: IO[str]) -> Iterator[tuple[str | None, str]]:
    """Each comment as its key and value, and what lies between them as None and whole words."""
    rest = ""
    while (block := text.read(_BLOCK_CHARACTERS)) or rest:
        whole = rest + block
        # A row vector is one line of any length, which has to be cut between two words.
        cut = (whole.rfind("\n") + 1 or whole.rfind(" ") + 1 or len(whole)) if block else len(whole)
        rest = whole[cut:]
        parts = _COMMENT.split(whole[:cut])
        yield None, parts[0]
        for key, value, between in zip(parts[1::3], parts[2::3], parts[3::3], strict=True):
            yield key, value.strip()
            yield None, between


def _entries(text: IO[str], spool: IO[bytes]) -> Iterator[_Entry]:
    """Every variable, also within structs and cell arrays. Their values go to `spool`."""
    nest: list[_Entry] = []
    for key, content in _pieces(text):
        if key == "name":
            while nest and not nest[-1].is_open:
                nest.pop()
            if nest:
                outer = nest[-1]
                outer.members += 1
                member = f"{{{outer.members}}}" if outer.kind == "cell" else f".{content}"
                content = outer.name + member
                if outer.kind == "cell" and len(nest) > 1 and nest[-2].kind == "struct":
                    field_name = outer.name.removeprefix(nest[-2].name)  # a cell for each field
                    content = f"{nest[-2].name}({outer.members}){field_name}"
            nest.append(_Entry(content[-200:], spool.tell()))
            yield nest[-1]
        elif nest and key is not None:
            nest[-1].keys[key] = content
        elif nest and content.strip():
            _store(nest[-1], content, spool)


def _store(entry: _Entry, content: str, spool: IO[bytes]) -> None:
    words = content.translate(_PUNCTUATION).replace("NA", "nan").rstrip("\x1a\0").split()
    if "ndims" in entry.keys and not entry.dimensions:
        count = int(entry.keys["ndims"])
        entry.dimensions, words = [int(word) for word in words[:count]], words[count:]
    if entry.kind in _RANGES:
        entry.bounds = [float(word) for word in words]
    elif (dtype := entry.dtype) is not None:
        spool.write(np.array(words, float if dtype.kind == "c" else dtype).tobytes())


def _variable(entry: _Entry, spool: IO[bytes], end: int) -> Iterator[Variable]:
    if entry.bounds:
        first, limit, step = entry.bounds[:3]
        # The margin keeps the last value, where rounding puts it just past the limit.
        length = math.floor((limit - first) / step * (1 + 1e-14)) + 1 if step else int(limit)

        def fetch(channel: int, start: int, count: int) -> np.ndarray:
            return first + step * np.arange(start, min(length, start + count))

        yield Variable(entry.name, max(0, length), 1, fetch)
    elif (dtype := entry.dtype) is not None and all(entry.shape) and holds_samples(entry.shape):
        found, expected = (end - entry.offset) // dtype.itemsize, math.prod(entry.shape)
        if found != expected:
            raise InputError(f"its variable {entry.name!r} has {found} of its {expected} values")
        stored = stored_array(spool, entry.offset, dtype, entry.shape, bool(entry.dimensions))
        yield Variable(entry.name, *time_axis(entry.shape)[1:], stored)
