"""Reads WAV files, in place if their samples are not compressed."""

import re
import struct
from dataclasses import replace

import numpy as np

from gsstream.errors import InputError
from gsstream.formats.codecs.audio import AudioSamples
from gsstream.formats.codecs.wav.audiomoth import is_triggered, without_silences
from gsstream.formats.codecs.wav.harp import apply_harp_table
from gsstream.formats.codecs.wav.notes import is_from_receiver, noted_fields
from gsstream.formats.codecs.wav.riff import is_wav, read_chunks, streamed_data
from gsstream.formats.datatypes import Datatype
from gsstream.formats.recording.binary import Frames
from gsstream.formats.recording.reading import Samples
from gsstream.formats.recording.segments import Segment
from gsstream.formats.recording.source import InputFile
from gsstream.streams import ALL_CHANNELS

DEFAULT_RATE = 48_000  # WAV must state a rate, and audio programs accept this one.
_MAX_RATE = 2**31 - 1  # readers hold it in a signed integer
PCM, FLOAT, EXTENSIBLE = 1, 3, 0xFFFE
COMPONENTS = {  # by format tag and bytes
    (PCM, 1): "u1",
    (PCM, 2): "i2",
    (PCM, 3): "i4",
    (PCM, 4): "i4",
    (FLOAT, 4): "f4",
    (FLOAT, 8): "f8",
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
    if tag == EXTENSIBLE and len(description) >= 28:
        tag = struct.unpack_from(f"{chunks.order}I", description, 24)[0]
    comment = _COMMENT.search(chunks.content.get(b"LIST", b""))
    marked_iq = comment[1] == b"iq" if comment else is_from_receiver(path, chunks.content)
    if marked_iq and channels == 2 and options.channel in (None, ALL_CHANNELS):
        options = replace(options, iq=True)
    width = (bits + 7) // 8
    if (tag, width) not in COMPONENTS or frame != width * channels:
        if source.flow:
            raise InputError("its samples are compressed, and so cannot be read from a live pipe")
        decoded = AudioSamples(replace(source, options=options))
        decoded.segments = [Segment(fields=noted_fields(path, chunks.content))]
        return decoded
    datatype = Datatype(np.dtype(chunks.order + COMPONENTS[tag, width]), is_complex=False)
    if comment and marked_iq and channels > 2 and channels % 2 == 0 and width != 3:
        datatype, channels = datatype.as_complex(), channels // 2
    body = source.body(chunks.first_data) if source.flow else chunks.data
    segments = [Segment()]
    if (tag, frame) == (PCM, 2) and not source.flow and is_triggered(path, chunks):
        body, segments = without_silences(path, source.file, chunks)
    samples = (_Frames24 if width == 3 else Frames)(path, body, datatype, channels, options)
    samples.rate = float(rate) or None
    fields = noted_fields(path, chunks.content)
    samples.segments = [replace(segments[0], fields=fields), *segments[1:]]
    if comment and header_rate(float(comment[2])) == rate:  # else an editor has resampled it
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


def header_rate(rate: float | None) -> int:
    return DEFAULT_RATE if rate is None else max(1, round(min(rate, _MAX_RATE)))
