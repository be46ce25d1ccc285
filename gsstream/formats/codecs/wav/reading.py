"""WAV and RF64. Complex samples are two channels, I and Q."""

import logging
import re
import struct
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from gsstream.errors import InputError
from gsstream.formats.codecs.audio import AudioSamples
from gsstream.formats.codecs.harp import apply_harp_table
from gsstream.formats.codecs.riff import UNKNOWN_SIZE, is_wav, read_chunks, streamed_data
from gsstream.formats.datatypes import Datatype
from gsstream.formats.recording.binary import Frames
from gsstream.formats.recording.reading import Samples
from gsstream.formats.recording.source import InputFile
from gsstream.formats.recording.writing import Encoder
from gsstream.streams import ALL_CHANNELS

logger = logging.getLogger(__name__)

DEFAULT_RATE = 48_000  # WAV must state a rate, and audio programs accept this one.
_MAX_RATE = 2**31 - 1  # readers hold it in a signed integer
_MAX_RIFF_SIZE = UNKNOWN_SIZE - 1
_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_COMPONENTS = {  # by format tag and bytes
    (_PCM, 1): "u1",
    (_PCM, 2): "i2",
    (_PCM, 3): "i4",
    (_PCM, 4): "i4",
    (_FLOAT, 4): "f4",
    (_FLOAT, 8): "f8",
}
# The comment that we write holds what the fmt chunk cannot: I and Q, and a fractional rate.
_COMMENT = re.compile(rb"gsstream/1 (real|iq) rate=(\d+(?:\.\d+)?(?:e[+-]\d\d)?)\0")


def is_streamed_wav(head: bytes) -> bool:
    return streamed_data(head) is not None


def read_wav(source: InputFile) -> Samples:
    path, options = source.path, source.options
    if not is_wav(source.header(4)):  # such as MP3 under the wrong name
        return AudioSamples(source)
    chunks = read_chunks(path, source.file)
    description = chunks.content[b"fmt "]
    if len(description) < 16:
        raise InputError("its fmt chunk is cut short")
    tag, channels, rate, _, frame, bits = struct.unpack_from(f"{chunks.order}HHIIHH", description)
    if tag == _EXTENSIBLE and len(description) >= 28:
        tag = struct.unpack_from(f"{chunks.order}I", description, 24)[0]
    comment = _COMMENT.search(chunks.content.get(b"LIST", b""))
    from_receiver = b"kiwi" in chunks.content or b"auxi" in chunks.content
    marked_iq = from_receiver or (comment and comment[1] == b"iq")
    if marked_iq and channels == 2 and options.channel in (None, ALL_CHANNELS):
        options = replace(options, iq=True)
    width = (bits + 7) // 8
    if (tag, width) not in _COMPONENTS or frame != width * channels:
        if source.flow:
            raise InputError("its samples are compressed, and so cannot be read from a live pipe")
        return AudioSamples(replace(source, options=options))
    datatype = Datatype(np.dtype(chunks.order + _COMPONENTS[tag, width]), is_complex=False)
    if comment and marked_iq and channels > 2 and channels % 2 == 0 and width != 3:
        datatype, channels = datatype.as_complex(), channels // 2
    body = source.body(chunks.first_data) if source.flow else chunks.data
    samples = (_Frames24 if width == 3 else Frames)(path, body, datatype, channels, options)
    samples.rate = float(rate) or None
    if comment and _header_rate(float(comment[2])) == rate:  # else an editor has resampled it
        samples.rate = float(comment[2]) or None
    if b"harp" in chunks.content:
        apply_harp_table(path, chunks.content[b"harp"], samples, channels)
    return samples


class _Frames24(Frames):
    """Three-byte integers, as the top of four-byte ones."""

    def _stored_size(self) -> int:
        return 3

    def _decode(self, content: memoryview) -> np.ndarray:
        padded = np.zeros((len(content) // 3, 4), np.uint8)
        top = slice(0, 3) if self._datatype.name.endswith("_be") else slice(1, 4)
        padded[:, top] = np.frombuffer(content, np.uint8).reshape(-1, 3)
        return self._datatype.decode(padded.ravel()).astype(np.float32)


def _header_rate(rate: float | None) -> int:
    return DEFAULT_RATE if rate is None else max(1, round(min(rate, _MAX_RATE)))


def _chunk(name: bytes, content: bytes) -> bytes:
    return name + struct.pack("<I", len(content)) + content


class WavEncoder(Encoder):
    """A WAV file with room in its header to turn into RF64 when it passes 4 GiB."""

    @staticmethod
    def check_datatype(datatype: Datatype) -> None:
        code = datatype.component.str
        if code[0] == ">" or code[1:] not in _COMPONENTS.values():
            raise InputError(
                f"WAV cannot hold {datatype.name}; it holds u8, i16_le, i32_le, f32_le and f64_le"
            )

    @staticmethod
    def report_rate(path: Path, rate: float | None) -> None:
        if rate is None:
            logger.warning("%s needs a rate and gets %d Hz; set it with --rate", path, DEFAULT_RATE)
        elif rate != _header_rate(rate):
            logger.warning(
                "%s: WAV cannot hold a rate of %.12g Hz, so other programs will see %d Hz",
                *(path, rate, _header_rate(rate)),
            )

    def header(self, size: int) -> bytes:
        count = size // self.frame
        chunks = self._description
        if self.datatype.component.kind == "f":
            chunks += _chunk(b"fact", struct.pack("<I", min(count, UNKNOWN_SIZE)))
        # 36 bytes are the JUNK or ds64 chunk, and 8 the header of the data chunk.
        total = len(b"WAVE") + 36 + len(chunks) + 8 + size + size % 2
        if total <= _MAX_RIFF_SIZE:
            magic, sizes = b"RIFF", _chunk(b"JUNK", bytes(28))
        else:
            magic, sizes = b"RF64", _chunk(b"ds64", struct.pack("<QQQI", total, size, count, 0))
            total = size = UNKNOWN_SIZE
        start = magic + struct.pack("<I", total) + b"WAVE"
        return start + sizes + chunks + b"data" + struct.pack("<I", size)

    def close(self) -> None:
        self.file.close(padding=bytes(self.file.size % 2))

    @cached_property
    def _description(self) -> bytes:
        datatype, rate = self.datatype, _header_rate(self.rate)
        is_float = datatype.component.kind == "f"
        description = struct.pack(
            "<HHIIHH",
            _FLOAT if is_float else _PCM,
            self.channels * (2 if datatype.is_complex else 1),
            rate,
            min(rate * self.frame, UNKNOWN_SIZE),
            self.frame,
            8 * datatype.component.itemsize,
        )
        layout = "iq" if datatype.is_complex else "real"
        comment = f"gsstream/1 {layout} rate={self.rate or rate!r}\0".encode()
        notes = b"INFO" + _chunk(b"ICMT", comment + bytes(len(comment) % 2))
        return _chunk(b"fmt ", description + bytes(2 * is_float)) + _chunk(b"LIST", notes)
