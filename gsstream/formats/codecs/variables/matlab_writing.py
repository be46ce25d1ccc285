"""Writes MATLAB files of version 5, with the variables `samples` and `fs`.

MATLAB stores each channel whole, and the real parts before the imaginary ones, so that matrix
cannot grow. While the recording lasts, the file holds a real matrix with a column for each
sample. Closing it sorts that into `samples`, and resuming turns it back.
"""

import errno
import os
import re
import shutil
import struct
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Self

import numpy as np

from gsstream.errors import InputError
from gsstream.formats.codecs.variables.arrays import stored_channels
from gsstream.formats.datatypes import Datatype
from gsstream.formats.recording.writing import Encoder
from gsstream.formats.storage.growing import GrowingFile, WriteError
from gsstream.streams import Buffer

MAX_BYTES = 2**31 - 2**10  # MATLAB's limit on a variable of version 5, less room for its header
_PIECE = 1 << 22  # bytes sorted at a time
_TEXT = re.compile(
    rb"MATLAB 5\.0 MAT-file, gsstream/1 (un)?finished (\w+) channels=(\d\d?) "
    rb"rate=(None|\d+(?:\.\d+)?(?:e[+-]\d\d)?) samples=(\d+) "
)
_CODES = {  # of each type: the class of the matrix, and the type of its elements
    "f8": (6, 9),
    "f4": (7, 7),
    "i1": (8, 1),
    "u1": (9, 2),
    "i2": (10, 3),
    "u2": (11, 4),
    "i4": (12, 5),
    "u4": (13, 6),
}
_MATRIX, _COMPLEX = 14, 0x800
# It is long enough that sorting never makes the file larger, which rotation by size relies on.
_UNFINISHED_NAME = b"unfinished_interleaved_samples"


@dataclass(frozen=True)
class Contents:
    """What one of our files holds, as the text at its start says."""

    datatype: Datatype
    channels: int
    rate: float | None
    count: int
    finished: bool

    @classmethod
    def stated_in(cls, head: bytes) -> Self | None:
        if not (text := _TEXT.match(head)):
            return None
        rate = None if text[4] == b"None" else float(text[4])
        return cls(Datatype.parse(text[2].decode()), int(text[3]), rate, int(text[5]), not text[1])

    @property
    def rails(self) -> int:
        return 2 if self.datatype.is_complex else 1

    def header(self) -> bytes:
        """Everything up to the first value of the samples."""
        text = (
            f"MATLAB 5.0 MAT-file, gsstream/1 {'' if self.finished else 'un'}finished "
            f"{self.datatype.name} channels={self.channels} rate={self.rate!r} samples={self.count}"
        )
        header = text.encode().ljust(124) + b"\0\1IM"
        if self.rate:
            header += _matrix(b"fs", "f8", (1, 1), 8) + struct.pack("<d", self.rate)
        code = self.datatype.component.str[1:]
        if self.finished:
            return header + _matrix(
                b"samples", code, (self.count, self.channels), self._plane, self.rails
            )
        shape = (self.channels * self.rails, self.count)
        return header + _matrix(_UNFINISHED_NAME, code, shape, self._plane * self.rails)

    def columns(self) -> Iterator[tuple[int, int]]:
        """For each value of a sample in turn, where its column begins in the finished file."""
        start, size = len(self.header()), self.count * self.datatype.component.itemsize
        for channel in range(self.channels):
            for rail in range(self.rails):
                yield channel, start + rail * (_padded(self._plane) + 8) + channel * size

    def frames(self, file: IO[bytes], start: int, count: int) -> np.ndarray:
        """The stored values of a finished file, with a row for each sample."""
        dtype = self.datatype.component
        fetches = [
            stored_channels(file, at, dtype, self.count, 1, True) for _, at in self.columns()
        ]
        return np.stack([fetch(0, start, count) for fetch in fetches], axis=1, dtype=dtype)

    def sort(self, frames: IO[bytes], file: IO[bytes]) -> None:
        """Write the finished file, from the interleaved samples at the position of `frames`."""
        dtype, width = self.datatype.component, self.channels * self.rails
        file.write(self.header())
        if self.rails == 2:
            file.seek(_padded(self._plane), 1)
            file.write(struct.pack("<II", _CODES[dtype.str[1:]][1], self._plane))
        file.truncate(file.tell() + _padded(self._plane))
        step = _PIECE // (width * dtype.itemsize)
        for start in range(0, self.count, step):
            content = frames.read(min(step, self.count - start) * width * dtype.itemsize)
            values = np.frombuffer(content, dtype).reshape(-1, width)
            for column, (_, offset) in zip(values.T, self.columns(), strict=True):
                file.seek(offset + start * dtype.itemsize)
                file.write(column.tobytes())

    @property
    def _plane(self) -> int:
        """Bytes in the real parts of all samples."""
        return self.count * self.channels * self.datatype.component.itemsize


def _padded(size: int) -> int:
    return size + -size % 8


def _matrix(name: bytes, code: str, shape: tuple[int, int], size: int, rails: int = 1) -> bytes:
    """What precedes the values of a matrix, each of whose `rails` takes `size` bytes."""
    kind, stored = _CODES[code]
    flags = struct.pack("<4I", 6, 8, kind | (_COMPLEX if rails == 2 else 0), 0)
    described = flags + struct.pack("<6I", 5, 8, *shape, 1, len(name))
    described += name.ljust(_padded(len(name)), b"\0")
    # An unfinished file cannot be padded, as its next sample belongs there.
    total = len(described) + rails * (8 + (size if name == _UNFINISHED_NAME else _padded(size)))
    return struct.pack("<II", _MATRIX, total) + described + struct.pack("<II", stored, size)


class MatlabEncoder(Encoder):
    _is_open = False

    @staticmethod
    def check_datatype(datatype: Datatype) -> None:
        if datatype.component.str[0] == ">":
            raise InputError(f"MATLAB files are written little-endian, not as {datatype.name}")

    def header(self, size: int) -> bytes:
        return Contents(self.datatype, self.channels, self.rate, size // self.frame, False).header()

    def create(self, first: Buffer, *, force: bool) -> None:
        super().create(first, force=force)
        self._is_open = True

    def append(self, buffer: Buffer, encoded: memoryview) -> None:
        room = (MAX_BYTES - self.file.size) // self.frame * self.frame
        super().append(buffer, encoded[:room])
        if len(encoded) > room:
            raise OSError(errno.EFBIG, "a MATLAB file holds 2 GiB; use --rotate-bytes, or SigMF")

    def verify(self, state: Mapping[str, Any]) -> None:
        try:
            with open(self.file.path, "rb") as file:
                contents = Contents.stated_in(file.read(128))
        except OSError:
            contents = None
        if contents is None or not contents.finished:
            super().verify(state)
            return

        def interleave(file: IO[bytes], draft: IO[bytes]) -> None:
            draft.write(self.header(contents.count * self.frame))
            for start in range(0, contents.count, step := _PIECE // self.frame):
                draft.write(contents.frames(file, start, step).tobytes())

        with self._rewriting(interleave) as draft:
            try:
                GrowingFile(draft, self.header).verify(state)
            except InputError as error:
                raise InputError(str(error).replace(str(draft), str(self.file.path))) from None

    def reopen(self, state: Mapping[str, Any]) -> None:
        super().reopen(state)
        self._is_open = True

    def close(self) -> None:
        super().close()
        if not self._is_open or self.file.is_lost:
            return
        self._is_open = False

        def sort(file: IO[bytes], draft: IO[bytes]) -> None:
            file.seek(self.file.start)
            Contents(self.datatype, self.channels, self.rate, self.count, True).sort(file, draft)

        try:
            with self._rewriting(sort):
                pass
        except OSError as error:
            kept = "samples, in a form that only gsstream reads,"
            raise WriteError.after(error, self.file.path, self.count, kept) from None

    @contextmanager
    def _rewriting(self, write: Callable[[IO[bytes], IO[bytes]], None]) -> Iterator[Path]:
        """Make a new file from the old one, which it replaces if the block raises nothing."""
        target = Path(os.path.realpath(self.file.path))
        draft = target.with_name(f".{target.name[-200:]}.sorting")
        try:
            with open(target, "rb") as old, open(draft, "wb") as new:
                write(old, new)
                new.flush()
                os.fsync(new.fileno())  # A checkpoint may rely on the old file being durable.
            shutil.copymode(target, draft)
            yield draft
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
