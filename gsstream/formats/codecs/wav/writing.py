"""Writes WAV files that turn into RF64 when they pass 4 GiB."""

import logging
import struct
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gsstream.errors import InputError
from gsstream.formats.codecs.sigmf.carrying import fields_at
from gsstream.formats.codecs.wav.reading import (
    COMPONENTS,
    DEFAULT_RATE,
    EXTENSIBLE,
    FLOAT,
    PCM,
    header_rate,
)
from gsstream.formats.codecs.wav.riff import UNKNOWN_SIZE
from gsstream.formats.datatypes import Datatype
from gsstream.formats.recording.segments import DATETIME
from gsstream.formats.recording.writing import Encoder
from gsstream.formats.storage.growing import GrowingFile
from gsstream.streams import Buffer
from gsstream.utc import read_utc, utc_text

logger = logging.getLogger(__name__)

_MAX_RIFF_SIZE = UNKNOWN_SIZE - 1
_SIZES_BYTES = 36  # of RF64's ds64 chunk, for which the header must have room
_GUID_TAIL = bytes.fromhex("00001000800000aa00389b71")  # after the tag, in an extensible header


def _chunk(name: bytes, content: bytes) -> bytes:
    return name + struct.pack("<I", len(content)) + content


def _text(name: bytes, text: str, padding: int = 0) -> bytes:
    return _chunk(name, text.encode() + bytes(2 - len(text) % 2 + padding))


class WavEncoder(Encoder):
    """Simple readers, such as direwolf's, take nothing but one LIST before `fmt ` and `data`.

    So the room for RF64 is the padding of our comment.
    """

    _time: str | None = None
    _is_as_in_0_2 = False  # A resumed file keeps the header that it has.

    @staticmethod
    def check_datatype(datatype: Datatype) -> None:
        code = datatype.component.str
        if code[0] == ">" or code[1:] not in COMPONENTS.values():
            raise InputError(
                f"WAV cannot hold {datatype.name}; it holds u8, i16_le, i32_le, f32_le and f64_le"
            )

    @staticmethod
    def report_rate(path: Path, rate: float | None) -> None:
        if rate is None:
            logger.warning("%s needs a rate and gets %d Hz; set it with --rate", path, DEFAULT_RATE)
        elif rate != header_rate(rate):
            logger.warning(
                "%s: WAV cannot hold a rate of %.12g Hz, so other programs will see %d Hz",
                *(path, rate, header_rate(rate)),
            )

    def create(self, first: Buffer, *, force: bool) -> None:
        if time := read_utc(fields_at(first).get(DATETIME)):
            self._time = utc_text(time)
            self.file = GrowingFile(self.file.path, self.header)
        super().create(first, force=force)

    def verify(self, state: Mapping[str, Any]) -> None:
        self._time, self._is_as_in_0_2 = state.get("time"), state.get("header", 1) == 1
        self.file = GrowingFile(self.file.path, self.header)
        super().verify(state)

    def checkpoint(self) -> dict[str, Any]:
        return super().checkpoint() | {"time": self._time, "header": 1 if self._is_as_in_0_2 else 2}

    def header(self, size: int) -> bytes:
        count = size // self.frame
        chunks = self._chunks(count, has_room=True)
        total = len(b"WAVE") + len(chunks) + 8 + size + size % 2  # 8 begin the data chunk
        magic = b"RIFF"
        if total > _MAX_RIFF_SIZE:
            sizes = _chunk(b"ds64", struct.pack("<QQQI", total, size, count, 0))
            magic, chunks = b"RF64", sizes + self._chunks(count, has_room=False)
            total = size = UNKNOWN_SIZE
        start = magic + struct.pack("<I", total) + b"WAVE"
        return start + chunks + b"data" + struct.pack("<I", size)

    def close(self) -> None:
        self.file.close(padding=bytes(self.file.size % 2))

    def _chunks(self, count: int, *, has_room: bool) -> bytes:
        is_float = self.datatype.component.kind == "f"
        fact = _chunk(b"fact", struct.pack("<I", min(count, UNKNOWN_SIZE))) * is_float
        layout = "iq" if self.datatype.is_complex else "real"
        comment = f"gsstream/1 {layout} rate={self.rate or header_rate(None)!r}"
        if self._is_as_in_0_2:
            room = _chunk(b"JUNK", bytes(_SIZES_BYTES - 8)) * has_room
            return room + self._format() + _chunk(b"LIST", b"INFO" + _text(b"ICMT", comment)) + fact
        notes = b"INFO" + _text(b"ICMT", comment, _SIZES_BYTES * has_room)
        notes += _text(b"ICRD", self._time) if self._time else b""
        return _chunk(b"LIST", notes) + self._format() + fact

    def _format(self) -> bytes:
        datatype, rate = self.datatype, header_rate(self.rate)
        tag, bits = (
            FLOAT if datatype.component.kind == "f" else PCM,
            8 * datatype.component.itemsize,
        )
        channels = self.channels * (2 if datatype.is_complex else 1)
        extension = bytes(2 * (tag == FLOAT))
        if channels > 2 and not self._is_as_in_0_2:  # A mask of 0 says that they are no speakers.
            tag, extension = EXTENSIBLE, struct.pack("<HHII", 22, bits, 0, tag) + _GUID_TAIL
        per_second = min(rate * self.frame, UNKNOWN_SIZE)
        basics = struct.pack("<HHIIHH", tag, channels, rate, per_second, self.frame, bits)
        return _chunk(b"fmt ", basics + extension)
