"""FLAC, and whatever else libsndfile decodes."""

import io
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
_BIT_RATE_RANGE = 40  # from the lowest of MP3 to the highest
_SEARCHED, _OVERLAP = 1 << 20, 16  # bytes at a time, and the longest of those patterns


class _Overstated(io.RawIOBase):
    """A file that claims to be longer than it is.

    Without an index, libsndfile guesses an MP3 file's length from its size and its first frame,
    and decodes no further than that.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._position = file, 0
        self._size = file.seek(0, 2) * _BIT_RATE_RANGE

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        self._file.seek(self._position)
        content = self._file.read(len(buffer))
        if self._position + len(buffer) == self._size:  # where the decoder looks for a tag
            content = bytes(len(buffer))
        buffer[: len(content)] = content
        self._position += len(content)
        return len(content)


def _open(source: InputFile, *, by_name: bool = True, overstated: bool = False) -> tuple[Any, bool]:
    """The file, and whether it can seek."""
    import soundfile

    source.file.seek(0)
    # libsndfile takes a hint from a file's extension. The copy of a pipe has no name.
    is_named = by_name and getattr(source.file, "name", None) == str(source.path)
    file = soundfile.SoundFile(
        _Overstated(source.file) if overstated else source.path if is_named else source.file
    )
    can_seek = file.seekable() and file.frames != _UNKNOWN_LENGTH  # as in FLAC from a pipe
    file.seekable = lambda: False  # Or soundfile would seek after each read.
    return file, can_seek


def _count_frames(file: Any) -> int:
    with file:
        return sum(iter(lambda: len(file.read(DEFAULT_BUFFER, "int16")), 0))


def _count_beginnings(file: IO[bytes], container: str) -> int:
    if container not in _BEGINNINGS:
        return 1
    found, resume = set[int](), file.tell()
    for offset in range(0, file.seek(0, 2), _SEARCHED):
        file.seek(offset)
        matches = re.finditer(_BEGINNINGS[container], file.read(_SEARCHED + _OVERLAP), re.DOTALL)
        found |= {offset + match.start() for match in matches}
    file.seek(resume)
    return len(found)


class AudioSamples(Samples):
    def __init__(self, source: InputFile) -> None:
        self._source = source
        with parsing("audio file"):
            file, _ = _open(source)
            with file:
                self.length, is_mp3 = file.frames, file.format == "MP3"
            self._overstated = is_mp3 and not _count_beginnings(source.file, "MP3")
            if self._overstated:
                try:
                    self.length = _count_frames(_open(source, overstated=True)[0])
                except RuntimeError:  # Junk before the first frame is passed over only by name.
                    self._overstated = False
                    logger.warning("%s has no index, and may be read only in part", source.path)
            if self.length == _UNKNOWN_LENGTH or (is_mp3 and not self._overstated):
                self.length = _count_frames(_open(source)[0])
            self._file, self._can_seek = _open(source, overstated=self._overstated)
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
        # The name may be another file's by now.
        self._file, _ = _open(self._source, by_name=False, overstated=self._overstated)
        self._position, self._decoded = 0, self._source.spool()

    def _recall(self, start: int, count: int) -> np.ndarray:
        assert self._decoded
        channels = self._file.channels
        self._decoded.seek(start * channels * self._dtype.itemsize)
        content = self._decoded.read(count * channels * self._dtype.itemsize)
        return np.frombuffer(content, self._dtype).reshape(-1, channels)

    def _report_second_file(self) -> None:
        if (count := _count_beginnings(self._source.file, self._file.format)) > 1:
            logger.warning(
                "%s is %d files end to end, of which only the first is read; give them apart, "
                "in a folder",
                *(self._source.path, count),
            )
