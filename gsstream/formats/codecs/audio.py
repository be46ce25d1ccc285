"""FLAC, and whatever else libsndfile decodes."""

from typing import Any

import numpy as np

from gsstream.formats.datatypes import Datatype
from gsstream.formats.recording.binary import MAX_READ_BYTES
from gsstream.formats.recording.channels import choose_channels
from gsstream.formats.recording.reading import Samples, parsing
from gsstream.formats.recording.source import InputFile
from gsstream.streams import DEFAULT_BUFFER

_FORMATS = {
    "PCM_S8": "i8",
    "PCM_U8": "u8",
    "PCM_16": "i16",
    "PCM_32": "i32",
    "FLOAT": "f32",
    "DOUBLE": "f64",
}
_UNKNOWN_LENGTH = 2**63 - 1  # libsndfile's SF_COUNT_MAX


def _open(source: InputFile) -> Any:
    import soundfile

    source.file.seek(0)
    # libsndfile takes a hint from a file's extension. The copy of a pipe has no name.
    is_named = getattr(source.file, "name", None) == str(source.path)
    file = soundfile.SoundFile(source.path if is_named else source.file)
    if file.frames == _UNKNOWN_LENGTH:
        # FLAC that was written to a pipe: seeking fails, and soundfile would seek after each read.
        file.seekable = lambda: False
    return file


def _count_frames(source: InputFile) -> int:
    with _open(source) as file:
        return sum(iter(lambda: len(file.read(DEFAULT_BUFFER, "int16")), 0))


class AudioSamples(Samples):
    def __init__(self, source: InputFile) -> None:
        with parsing("audio file"):
            with _open(source) as file:
                self.length = file.frames
            if self.length == _UNKNOWN_LENGTH:
                self.length = _count_frames(source)
            self._file = source.resources.enter_context(_open(source))
        self._chosen = choose_channels(source.path, self._file.channels, source.options)
        self.rate, self.channels = float(self._file.samplerate), self._chosen.channels
        self._dtype, self._position = "float32", 0
        if name := _FORMATS.get(self._file.subtype):
            datatype = Datatype.parse(name)
            self._dtype = datatype.dtype.name
            self.format = self._chosen.format(datatype)

    def read(self, start: int, count: int) -> np.ndarray:
        with parsing(f"audio file past sample {start}"):
            if start != self._position and self._file.seekable():
                self._position = self._file.seek(start)
            while self._position < start and len(self._next(start - self._position)):
                pass  # some codecs cannot seek
            frames = self._next(count)
        return self._chosen.take(frames)

    def _next(self, count: int) -> np.ndarray:
        count = min(count, MAX_READ_BYTES // (8 * self._file.channels))
        frames = self._file.read(count, self._dtype, always_2d=True)
        self._position += len(frames)
        return frames
