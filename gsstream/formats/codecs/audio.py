"""FLAC, and whatever else libsndfile decodes."""

import logging
import re
from typing import IO, Any

import numpy as np

from gsstream.formats.datatypes import Datatype
from gsstream.formats.recording.binary import MAX_READ_BYTES
from gsstream.formats.recording.channels import choose_channels
from gsstream.formats.recording.reading import Samples, parsing
from gsstream.formats.recording.source import InputFile
from gsstream.streams import DEFAULT_BUFFER

logger = logging.getLogger(__name__)

_FORMATS = {
    "PCM_S8": "i8",
    "PCM_U8": "u8",
    "PCM_16": "i16",
    "PCM_32": "i32",
    "FLOAT": "f32",
    "DOUBLE": "f64",
}
# Other codecs carry state from one frame to the next, so after a seek their samples differ.
_SEEKS_EXACTLY = (*_FORMATS, "PCM_24", "ULAW", "ALAW")
_UNKNOWN_LENGTH = 2**63 - 1  # libsndfile's SF_COUNT_MAX
# What begins a file of each container, at a length that noise does not match.
_BEGINNINGS = {
    "FLAC": rb"fLaC[\0\x80]\0\0\x22",
    "OGG": rb"OggS\0\x02\0{8}",
    "MP3": rb"\0\0\0(Xing|Info)\0\0\0",
    "AIFF": rb"FORM....AIF[FC]",
    "AU": rb"\.snd\0\0\0",
    "CAF": rb"caff\0\x01\0\0",
    "W64": rb"riff\x2e\x91\xcf\x11",
    "WAV": rb"RIFF....WAVE",
}
_SEARCHED, _OVERLAP = 1 << 20, 16  # bytes at a time, and the longest of those patterns


def _open(source: InputFile, *, by_name: bool = True) -> tuple[Any, bool]:
    """The file, and whether it can seek."""
    import soundfile

    source.file.seek(0)
    # libsndfile takes a hint from a file's extension. The copy of a pipe has no name.
    is_named = by_name and getattr(source.file, "name", None) == str(source.path)
    file = soundfile.SoundFile(source.path if is_named else source.file)
    can_seek = file.seekable() and file.frames != _UNKNOWN_LENGTH  # as in FLAC from a pipe
    file.seekable = lambda: False  # Or soundfile would seek after each read.
    return file, can_seek


class AudioSamples(Samples):
    def __init__(self, source: InputFile) -> None:
        self._source = source
        with parsing("audio file"):
            file, _ = _open(source)
            with file:
                self.length = file.frames
                # Without an index, an MP3 file's length is a guess from its first frame.
                if self.length == _UNKNOWN_LENGTH or file.format == "MP3":
                    self.length = sum(iter(lambda: len(file.read(DEFAULT_BUFFER, "int16")), 0))
            self._file, self._can_seek = _open(source)
        source.resources.callback(lambda: self._file.close())
        self._chosen = choose_channels(source.path, self._file.channels, source.options)
        self.rate, self.channels = float(self._file.samplerate), self._chosen.channels
        self._dtype, self._position = np.dtype("float32"), 0
        self._decoded: IO[bytes] | None = None  # kept from when a reader first goes back
        self._end_checked = False
        if name := _FORMATS.get(self._file.subtype):
            datatype = Datatype.parse(name)
            self._dtype, self.format = datatype.dtype, self._chosen.format(datatype)

    def read(self, start: int, count: int) -> np.ndarray:
        count = min(count, MAX_READ_BYTES // (8 * self._file.channels))
        with parsing(f"audio file past sample {start}"):
            if start != self._position and self._can_seek and self._file.subtype in _SEEKS_EXACTLY:
                self._position = self._file.seek(start)
            if start < self._position and self._decoded is None:
                self._rewind()
            if start < self._position:
                frames = self._recall(start, count)
            else:
                while self._position < start:
                    if not len(self._decode(min(start - self._position, DEFAULT_BUFFER))):
                        break
                frames = self._decode(count)
        if self._position >= self.length and not self._end_checked:
            self._end_checked = True
            self._report_second_file()
        return self._chosen.take(frames)

    def _decode(self, count: int) -> np.ndarray:
        frames = self._file.read(count, self._dtype.name, always_2d=True)
        self._position += len(frames)
        if self._decoded:
            self._decoded.seek(0, 2)
            self._decoded.write(frames.tobytes())
        return frames

    def _rewind(self) -> None:
        self._file.close()
        self._file, _ = _open(self._source, by_name=False)  # The name may be another file's by now.
        self._position, self._decoded = 0, self._source.spool()

    def _recall(self, start: int, count: int) -> np.ndarray:
        assert self._decoded
        channels = self._file.channels
        self._decoded.seek(start * channels * self._dtype.itemsize)
        content = self._decoded.read(count * channels * self._dtype.itemsize)
        return np.frombuffer(content, self._dtype).reshape(-1, channels)

    def _report_second_file(self) -> None:
        if not (pattern := _BEGINNINGS.get(self._file.format)):
            return
        file, found = self._source.file, set[int]()
        resume = file.tell()
        for offset in range(0, file.seek(0, 2), _SEARCHED):
            file.seek(offset)
            content = file.read(_SEARCHED + _OVERLAP)
            found |= {offset + m.start() for m in re.finditer(pattern, content, re.DOTALL)}
        file.seek(resume)
        if len(found) > 1:
            logger.warning(
                "%s is %d files end to end, of which only the first is read; give them apart, "
                "in a folder",
                *(self._source.path, len(found)),
            )
