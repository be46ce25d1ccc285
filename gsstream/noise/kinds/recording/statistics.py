"""What must be known of a recording before it plays: its type, offset and background."""

import functools
import zlib
from dataclasses import dataclass

import numpy as np

from gsstream.errors import InputError
from gsstream.measure.periodogram import hann
from gsstream.noise.kinds.recording.excerpt import Excerpt, ExcerptReader, Version, status_of

# A frame is short enough to fit between the snaps of shrimp, and still resolves a voice band.
_FRAME = 256
# However long the file, this many values are looked at, in runs that are spread evenly over it.
_MOST_VALUES, _RUNS = 1 << 20, 64
# A frame is quiet unless it exceeds the lower quartile of all frames by this many of the standard
# deviations that Gaussian noise would have. Of such noise, all but a few in 1,000 frames pass.
_QUIET_DEVIATIONS = 4.0


@dataclass(frozen=True, eq=False)
class RecordingStatistics:
    """The facts about one excerpt.

    Attributes
    ----------
    rate : float or None
        The sample rate in Hz, if the file or the user states one.
    period : int
        The samples in its loop.
    offset : ndarray
        The DC offset of each channel, complex if the samples are.
    edges : ndarray
        Rising frequencies over the whole band, in units of the sample rate.
    background : ndarray
        The nominal background: for each channel, the power per rail of the quiet frames below each
        of `edges`. It is 0 for a recording that is exactly silent for most of the time.
    burst_power : float
        The mean power per rail of the samples that are not silent.
    step : float
        The smallest difference between values in its quietest frame: the quantiser's step, if any.
    fingerprint : int
        Tells this recording from another, when a checkpoint is resumed.
    version : Version
        Of the file that all this was measured in.
    """

    rate: float | None
    period: int
    offset: np.ndarray
    edges: np.ndarray
    background: np.ndarray
    burst_power: float
    step: float
    fingerprint: int
    version: Version

    @property
    def is_complex(self) -> bool:
        return np.iscomplexobj(self.offset)

    @property
    def channels(self) -> int:
        return len(self.offset)

    @property
    def is_quiet_in_dither(self) -> bool:
        return 0 < self.background[:, -1].mean() < self.step**2


def statistics_of(excerpt: Excerpt) -> RecordingStatistics:
    """The statistics of an excerpt, which are taken again only if its file has changed."""
    return _statistics(excerpt, status_of(excerpt.path))


@functools.lru_cache(maxsize=128)
def _statistics(excerpt: Excerpt, status: int) -> RecordingStatistics:
    reader = ExcerptReader(excerpt)
    frames = _frames(reader)
    reader.close()
    fingerprint = zlib.crc32(frames.tobytes(), reader.length % 2**32)
    frames[np.isnan(frames)] = 0
    rails = 2 if np.iscomplexobj(frames) else 1
    is_gated = np.mean((frames == 0).all(axis=(1, 2))) > 0.5 or np.mean(frames == 0) > 0.9
    offset = np.zeros_like(frames[0, 0]) if is_gated else _median(frames.mean(axis=1))
    sounding = frames[(frames != frames[:, :1]).any(axis=(1, 2))]
    if not len(sounding):
        raise InputError(f"{excerpt.path} holds no noise: its samples are constant")
    quietest = sounding[sounding.var(axis=1).sum(axis=1).argmin()]
    step = float(np.diff(np.unique(quietest.view(float))).min())
    sounding -= offset
    burst_power = float(np.mean(np.abs(sounding[sounding != 0]) ** 2)) / rails
    edges, background = _quiet_spectrum(sounding)
    if is_gated:
        background[:] = 0
    return RecordingStatistics(
        reader.rate,
        reader.period,
        offset,
        edges,
        background,
        burst_power,
        step,
        fingerprint,
        reader.version,
    )


def _frames(reader: ExcerptReader) -> np.ndarray:
    """Samples from all over the excerpt, with the shape (frames, samples, channels)."""
    size = min(_FRAME, reader.length // 32 * 2)
    channels = reader.read(0, 1).shape[1]
    run = max(1, _MOST_VALUES // (_RUNS * size * channels)) * size
    if reader.length <= _RUNS * run:
        runs = [reader.read(0, reader.length // size * size)]
    else:
        runs = [reader.read(n * (reader.length - run) // (_RUNS - 1), run) for n in range(_RUNS)]
    return np.concatenate(runs, dtype=np.result_type(runs[0], float)).reshape(-1, size, channels)


def _median(values: np.ndarray) -> np.ndarray:
    real = np.median(values.real, axis=0)
    return real + 1j * np.median(values.imag, axis=0) if np.iscomplexobj(values) else real


def _quiet_spectrum(frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean periodogram of the frames without a burst, summed up to each edge of its bins."""
    size, is_complex = frames.shape[1], np.iscomplexobj(frames)
    # The bin at half the rate lies at both ends of the band.
    bins = np.arange(-size // 2 if is_complex else 0, size // 2 + 1)
    edges = np.clip(np.append(bins - 0.5, bins[-1] + 0.5), bins[0], bins[-1]) / size
    density = np.abs(np.fft.fft(frames * hann(size)[:, None], axis=1)[:, bins]) ** 2
    # Whitened first, so that a strong low rumble does not hide the bursts above it.
    typical = np.median(density, axis=0)
    loudness = np.mean(density / np.where(typical > 0, typical, np.inf), axis=(1, 2))
    scatter = np.sqrt(2 / len(bins))  # Under this window, about half of the bins are independent.
    quiet = loudness <= np.quantile(loudness, 0.25) * (1 + _QUIET_DEVIATIONS * scatter)
    powers = density[quiet].mean(axis=0).T * np.diff(edges) * (0.5 if is_complex else 2)
    return edges, np.pad(powers.cumsum(axis=1), ((0, 0), (1, 0)))
