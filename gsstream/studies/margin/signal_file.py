"""The user's signal, kept for the workers, and its noisy copies in the format that it came in."""

import contextlib
import hashlib
import logging
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gsstream.errors import InputError
from gsstream.formats.catalogue import by_suffix
from gsstream.formats.codecs.radio.bare import datatype_in_name
from gsstream.formats.codecs.sigmf.reading import DATA, META, find_sigmf
from gsstream.formats.datatypes import Datatype
from gsstream.formats.files import open_file_writer
from gsstream.streams import DEFAULT_BUFFER, Buffer, Reader, WriteOptions, channels_of

log = logging.getLogger(__name__)

# Audio is written by libsndfile, whose plain headers suit decoders that know no other chunks.
_AUDIO_BITS = {"PCM_S8": 8, "PCM_U8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32}
_AUDIO_FLOATS = {"FLOAT": "f32", "DOUBLE": "f64"}
_AUDIO_SUBTYPES = {"u8": "PCM_U8", "i8": "PCM_S8", "i16": "PCM_16", "i32": "PCM_32"}
_AUDIO_SUBTYPES |= {component: subtype for subtype, component in _AUDIO_FLOATS.items()}
_AUDIO_SUFFIXES = ".wav .wave .rf64 .bwf .flac .w64 .aif .aiff .au .caf .ogg .opus .mp3"


@dataclass(frozen=True)
class StoredSignal:
    """Bare floats in a file. `peak` is the largest magnitude of a rail, and `digest` names them."""

    path: str
    dtype: str
    channels: int
    length: int
    rate: float | None
    peak: float
    digest: str

    @property
    def seconds(self) -> float:
        """Its duration, or 0 without a rate."""
        return self.length / self.rate if self.rate else 0

    @classmethod
    def of(cls, reader: Reader, path: Path) -> "StoredSignal":
        """Copy all that `reader` gives to `path`."""
        digest, first, length, peak = hashlib.sha256(), None, 0, 0.0
        with path.open("wb") as file:
            for buffer in reader:
                first = buffer.samples if first is None else first
                samples = np.ascontiguousarray(buffer.samples, first.dtype)
                if not np.isfinite(samples).all():
                    raise InputError("the signal holds samples that are NaN or infinite")
                if buffer.lost and length:
                    log.warning("the signal has a gap at sample %d, which is closed", length)
                peak = float(np.abs(samples.view(samples.real.dtype)).max(initial=peak))
                length += len(samples)
                digest.update(samples.data)
                file.write(samples.data)
        if first is None or not peak:
            raise InputError(f"the signal is {'silent' if length else 'empty'}, so it has no SNR")
        form = first.dtype.name, channels_of(first), length
        return cls(str(path), *form, reader.rate, peak, digest.hexdigest())

    def pieces(self) -> Iterator[np.ndarray]:
        """The samples, a buffer at a time."""
        with open(self.path, "rb") as file:
            while len(piece := np.fromfile(file, self.dtype, DEFAULT_BUFFER * self.channels)):
                yield piece if self.channels == 1 else piece.reshape(-1, self.channels)


@dataclass(frozen=True)
class NoisyFormat:
    """How the receiver gets its samples. `audio` is a container and a subtype of libsndfile."""

    suffix: str
    datatype: str | None
    audio: tuple[str, str] | None = None

    @classmethod
    def like(
        cls, source: Path, datatype: str | None, wanted: str | None, signal: StoredSignal
    ) -> "NoisyFormat":
        """The format of the file `source`, whose samples are `datatype`, or have to be `wanted`."""
        if wanted:
            Datatype.parse(wanted).check_holds(np.dtype(signal.dtype))
        suffix = source.suffix if re.fullmatch(r"\.[\w-]{1,16}", source.suffix, re.ASCII) else ""
        if source.is_file() and suffix.lower() in _AUDIO_SUFFIXES.split():
            return cls._like_audio(source, wanted or datatype, bool(wanted))
        if find_sigmf(source):
            suffix = DATA if suffix == DATA else META
        elif wanted and not by_suffix(source) and datatype_in_name(source):
            suffix = _suffix_for(Datatype.parse(wanted), source)
        same = cls(suffix, wanted or datatype)
        try:
            open_file_writer(Path(signal.path).with_name(same.name), same._options).close()
        except InputError:
            if not source.is_file():
                return cls(".raw", same.datatype)
            log.warning("files like %s are not written, so the receiver gets NPY", source.name)
            return cls(".npy", wanted)
        if datatype and source.is_file() and not (by_suffix(source) or find_sigmf(source)):
            frame = Datatype.parse(datatype).itemsize * signal.channels
            if source.stat().st_size // frame > signal.length:
                log.warning("the receiver gets bare samples, without the rest of %s", source.name)
        return same

    @classmethod
    def _like_audio(cls, source: Path, datatype: str | None, is_stated: bool) -> "NoisyFormat":
        import soundfile

        suffix, container, subtype = ".wav", "WAV", "none"
        with contextlib.suppress(RuntimeError, UnicodeError):
            found = soundfile.info(str(source))
            suffix, container, subtype = source.suffix, found.format, found.subtype
        if datatype and (is_stated or subtype == "none"):
            subtype = _AUDIO_SUBTYPES.get(Datatype.parse(datatype).name[1:].partition("_")[0], "")
            if not (subtype and soundfile.check_format(container, subtype)):
                raise InputError(f"a {container} file cannot hold {datatype}")
        if subtype not in _AUDIO_BITS | _AUDIO_FLOATS:
            log.warning("%s would change the noise, so the receiver gets 16-bit WAV", subtype)
            return cls(".wav", None, ("WAV", "PCM_16"))
        return cls(suffix, None, (container, subtype))

    @property
    def name(self) -> str:
        """The noisy file's name, which takes nothing but a plain extension from the user's."""
        return f"noisy{self.suffix}"

    @property
    def step(self) -> float:
        """One integer as a share of full scale, or 0 for floats."""
        if self.audio:
            bits = _AUDIO_BITS.get(self.audio[1])
        else:
            component = Datatype.parse(self.datatype or "f32").component
            bits = None if component.kind == "f" else 8 * component.itemsize
        return 2.0 ** (1 - bits) if bits else 0.0

    @property
    def _options(self) -> WriteOptions:
        return WriteOptions(format=self.datatype)

    def write(self, path: Path, pieces: Iterable[np.ndarray], signal: StoredSignal) -> int:
        """Write a noisy copy of `signal`, and return how many of its samples were clipped."""
        if self.audio:
            return self._write_audio(path, pieces, signal, *self.audio)
        with open_file_writer(path, self._options) as writer:
            index = 0
            for piece in pieces:
                writer.write(Buffer(piece, index, signal.rate))
                index += len(piece)
        return writer.clipped

    def _write_audio(
        self,
        path: Path,
        pieces: Iterable[np.ndarray],
        signal: StoredSignal,
        container: str,
        subtype: str,
    ) -> int:
        import soundfile

        tracks = signal.channels * (2 if np.dtype(signal.dtype).kind == "c" else 1)
        clipped, step, rate = 0, self.step, round(signal.rate or 1)
        with soundfile.SoundFile(path, "w", rate, tracks, subtype, format=container) as file:
            for piece in pieces:
                frames = piece.view(piece.real.dtype).reshape(len(piece), tracks)
                if step:  # libsndfile keeps the top bits of an int32, and would wrap a float.
                    levels = np.rint(frames.astype(float) / step)
                    held = levels.clip(-1 / step, 1 / step - 1)
                    clipped += int((held != levels).any(axis=1).sum())
                    frames = (held * (step * 2**31)).astype(np.int32)
                file.write(frames)
        return clipped


def _suffix_for(datatype: Datatype, source: Path) -> str:
    """An extension that stands for `datatype`: that of `source`, or one such as .cs16."""
    if datatype_in_name(source) == datatype:
        return source.suffix
    short = datatype.name.removesuffix("_le").removeprefix("r").replace("i", "s")
    return f".{short}"
