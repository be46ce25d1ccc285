"""FLAC, and whatever else libsndfile decodes."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from gsstream.formats.datatypes import Datatype
from gsstream.formats.recording.binary import MAX_READ_BYTES
from gsstream.formats.recording.channels import choose_channels
from gsstream.formats.recording.reading import Samples, parsing
from gsstream.streams import DEFAULT_BUFFER, ReadOptions

_FORMATS = {
    "PCM_S8": "i8",
    "PCM_U8": "u8",
    "PCM_16": "i16",
    "PCM_32": "i32",
    "FLOAT": "f32",
    "DOUBLE": "f64",
}
_UNKNOWN_LENGTH = 2**63 - 1  # libsndfile's SF_COUNT_MAX


def _open(path: Path) -> Any:
    import soundfile

    file = soundfile.SoundFile(path)
    if file.frames == _UNKNOWN_LENGTH:
        # FLAC that was written to a pipe: seeking fails, and soundfile would seek after each read.
        file.seekable = lambda: False
    return file


def _count_frames(path: Path) -> int:
    with _open(path) as file:
        return sum(iter(lambda: len(file.read(DEFAULT_BUFFER, "int16")), 0))


class AudioSamples(Samples):
    def __init__(self, path: Path, resources: ExitStack, options: ReadOptions) -> None:
        with parsing("audio file"):
            self._file = resources.enter_context(_open(path))
            self.length = self._file.frames
            if self.length == _UNKNOWN_LENGTH:
                self.length = _count_frames(path)
        self._chosen = choose_channels(path, self._file.channels, options)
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
