"""A recording, looped as noise."""

import logging
import math
import os
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from gsstream.errors import InputError
from gsstream.noise.background import measure_background
from gsstream.noise.base import BackgroundMeter, NoiseModel, Parts
from gsstream.noise.composite.sum import SumModel
from gsstream.noise.engine import Engine, Sampling
from gsstream.noise.kinds.gaussian import GaussianModel
from gsstream.noise.kinds.recording.excerpt import Excerpt, Loop, shared_reader
from gsstream.noise.kinds.recording.statistics import RecordingStatistics, statistics_of
from gsstream.noise.normals import seeded_bits
from gsstream.noise.parameters import SCALE_RANGE
from gsstream.noise.saturation import store_saturated
from gsstream.quantities import Duration, as_duration
from gsstream.streams import ALL_CHANNELS, ReadOptions

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class RecordingModel(NoiseModel):
    """A file played in an endless loop, from a place that the seed picks, at the stream's rate.

    The recording's DC offset is removed, and its end fades into its beginning. The file is read
    as it plays, and is first opened when a generator or a level needs it.

    Parameters
    ----------
    file : str or path
        A recording in any format that gsstream reads. No message from a socket can set it.
    gain : float
        Multiplies the samples. Integer formats have full scale ±1.
    file_start, file_length : int or str, optional
        The part to play, in samples of the file or as times such as "10s".
    file_channel : int or str, optional
        Which channel, column or variable. Without it, a stream of several channels gets as many
        of the file's. From one channel, each gets the loop from a place of its own.
    file_iq : bool
        Read two channels as I and Q.
    file_format : str, optional
        The SigMF datatype of raw samples.
    file_rate : float, optional
        The file's sample rate in Hz. A file that has none is played sample for sample.
    measured_background : bool
        Whether the background is what the monitor would measure in the stream and the band. If
        false, it is the mean spectrum of the frames of 256 samples that hold no burst.

    Examples
    --------
    >>> os.path.basename(RecordingModel(file="harbour.wav", file_start="10s").file)
    'harbour.wav'
    """

    kind: ClassVar[str] = "recording"
    scale_parameters = ("gain",)
    file_parameters = ("file",)
    makes_channels = True

    file: Any
    gain: float = 1.0
    file_start: Duration = 0
    file_length: Duration | None = None
    file_channel: int | str | None = None
    file_iq: bool = False
    file_format: str | None = None
    file_rate: float | None = None
    measured_background: bool = True

    def __post_init__(self) -> None:
        name = os.fspath(self.file) if isinstance(self.file, os.PathLike) else self.file
        if not isinstance(name, str) or not name or "\0" in name:
            raise InputError(f"file must be the name of a recording, not {self.file!r:.80}")
        self.check_ranges(gain=SCALE_RANGE)
        # Absolute, so that the model means the same file in a checkpoint and in another process.
        checked: dict[str, Any] = {"file": os.path.abspath(name)}
        checked["file_start"] = as_duration("file_start", self.file_start)
        if self.file_length is not None:
            checked["file_length"] = as_duration("file_length", self.file_length, positive=True)
        if isinstance(self.file_channel, float) and self.file_channel.is_integer():
            checked["file_channel"] = int(self.file_channel)
        for key, value in checked.items():
            object.__setattr__(self, key, value)
        if self.file_rate is not None:
            self.check_ranges(file_rate=(1e-6, 1e12))
        for key, types, what in (
            ("file_channel", int | str | None, "a number from 0 or a name"),
            ("file_iq", bool, "true or false"),
            ("measured_background", bool, "true or false"),
            ("file_format", str | None, "a datatype such as ci16_le"),
        ):
            if not isinstance(getattr(self, key), types):
                raise InputError(f"{key} must be {what}, not {getattr(self, key)!r:.80}")

    @property
    def excerpt(self) -> Excerpt:
        """What is read."""
        options = ReadOptions(
            format=self.file_format,
            rate=self.file_rate,
            channel=ALL_CHANNELS if self.file_channel is None else str(self.file_channel),
            iq=self.file_iq,
        )
        return Excerpt(self.file, options, self.file_start, self.file_length)

    @cached_property
    def statistics(self) -> RecordingStatistics:
        """The facts about the file, or an InputError if it cannot be played."""
        return statistics_of(self.excerpt)

    def check_sampling(self, sampling: Sampling) -> None:
        if 1 < (channels := self.statistics.channels) < sampling.channels:
            raise InputError(f"{self.file} has {channels} channels, not {sampling.channels}")

    @property
    def needs_rate(self) -> bool:
        return self.statistics.rate is not None

    def check_rate(self, rate: float | None) -> None:
        """Any rate will do. Without one, the stream has that of the file."""

    @property
    def background_power(self) -> float:
        return self.background_in_band(None, None, self.statistics.rate, self.statistics.is_complex)

    @property
    def background_meter(self) -> BackgroundMeter | None:
        return measure_background if self.measured_background else None

    def loop_length(self, sampling: Sampling) -> float:
        found = self.statistics
        return found.period * (sampling.rate / found.rate if sampling.rate and found.rate else 1)

    def background_spectrum(self, edges: np.ndarray, sampling: Sampling) -> np.ndarray:
        found = self.statistics
        places, rows = edges / (sampling.rate or 1.0), found.background[: sampling.channels]
        return self.gain**2 * np.diff([np.interp(places, found.edges, row) for row in rows])

    def scaled_bursts(self, factor: float) -> Self:
        raise InputError(
            "burst_gain_db cannot tell a recording's bursts from the rest; use its twin"
        )

    def during_burst(self) -> NoiseModel:
        found = self.statistics
        white = GaussianModel(gamma=self.gain * math.sqrt(found.burst_power / 2))
        if found.rate is None:
            return white
        source_type = "complex" if found.is_complex else "real"
        return SumModel(parts=Parts([white]), source_rate=found.rate, source_type=source_type)

    def source_sampling(self, sampling: Sampling) -> Sampling:
        found, rail = self.statistics, np.finfo(sampling.dtype).dtype
        if not (found.rate or sampling.rate):
            return sampling
        dtype = np.result_type(rail, np.complex64) if found.is_complex else rail
        return replace(sampling, rate=found.rate or sampling.rate, dtype=dtype, center=None)

    def make_engine(self, sampling: Sampling) -> Engine:
        return RecordingEngine(self, sampling)


class RecordingEngine:
    """The place in the loop follows from the seed and the index, so there is no past to keep."""

    def __init__(self, model: RecordingModel, sampling: Sampling) -> None:
        self._sampling = sampling
        self._excerpt: Excerpt | None = None
        self._statistics: RecordingStatistics
        self.set_model(model)

    def set_model(self, model: RecordingModel) -> None:
        channels, warns = self._sampling.channels, self._sampling.warns
        excerpt, found = model.excerpt, model.statistics
        is_replaced = excerpt == self._excerpt and found.fingerprint != self._statistics.fingerprint
        if is_replaced and warns:
            log.warning("%s has changed, and plays as it now is; check the level", model.file)
        if excerpt != self._excerpt or is_replaced:
            reader, each = shared_reader(excerpt, found.version), min(found.channels, channels)
            self._loops = [Loop(reader, found.offset, each, warns) for _ in range(channels // each)]
            self._excerpt, self._statistics = excerpt, found
            self._has_unused_channels = warns and found.channels > channels
            period = found.period
            first = int(
                np.random.Generator(seeded_bits(self._sampling.seed, 0, 0)).integers(period)
            )
            # As far apart as they can be, so that channels from one recording are unrelated.
            self._starts = [first + n * period // channels for n in range(len(self._loops))]
        self._model = model

    def fill(self, out: np.ndarray, index: int) -> int:
        if (is_complex := self._statistics.is_complex) != (self._sampling.rails == 2):
            raise InputError(
                f"{self._model.file} is {'complex' if is_complex else 'real'} and the "
                "stream is not; to convert it, give file_rate or the stream's rate"
            )
        if self._has_unused_channels:
            self._has_unused_channels = False
            log.warning(
                "%s has %d channels, of which the stream takes the first %d; "
                "file_channel picks one, and file_iq reads two as I and Q",
                *(self._model.file, self._statistics.channels, self._sampling.channels),
            )
        done = overflows = 0
        while done < len(out):
            places = zip(self._loops, self._starts, strict=True)
            pieces = [loop.from_position(start + index + done) for loop, start in places]
            count = min(len(out) - done, *map(len, pieces))
            samples = np.hstack([piece[:count] for piece in pieces])
            samples *= self._model.gain
            overflows += store_saturated(samples, out[done : done + count])
            done += count
        return overflows

    def get_state(self) -> dict[str, Any]:
        return {"fingerprint": self._statistics.fingerprint}

    def set_state(self, state: dict[str, Any]) -> None:
        if state["fingerprint"] != self._statistics.fingerprint:
            raise ValueError(f"{self._model.file} no longer holds the samples that were playing")
