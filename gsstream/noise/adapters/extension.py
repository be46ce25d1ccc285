"""A resampler that adds wide noise, whose power follows that near the edge of the source's band."""

import math
from typing import Any, NamedTuple

import numpy as np

from gsstream.jit import kernel
from gsstream.noise.adapters.conversion import Conversion
from gsstream.noise.adapters.resampler import HALF_LENGTH, HEADROOM, Resampler
from gsstream.noise.engine import Engine
from gsstream.noise.saturation import rails_of

# The filter of the edge band is a Kaiser window so many reciprocal widths of that band long. Its
# side lobes are 60 dB down, so that loud bands elsewhere do not count.
_LENGTH, _KAISER_BETA = 4.0, 8.0
# Power up to this many times the background's is its own fluctuation, 98 % of the time. To follow
# that too would make the added background impulsive.
_BURST_THRESHOLD = 4.0


class EdgeBand(NamedTuple):
    """In cycles a sample of the source. `background` is the power of white noise of its density."""

    low: float
    high: float
    background: float


class ExtendingResampler(Resampler):
    """`fill` finds noise of unit power a rail in `out`, scales it, and adds the source to it."""

    def __init__(self, source: Engine, model: Any, conversion: Conversion, band: EdgeBand) -> None:
        super().__init__(source, model, conversion)
        self.follow(band)

    def follow(self, band: EdgeBand) -> None:
        half = min(round(_LENGTH / (band.high - band.low) / 2), HALF_LENGTH - 4)
        window = np.kaiser(2 * half + 1, _KAISER_BETA)
        # The samples that are kept have been moved down by the middle of the passband.
        moved = np.mean(self._conversion.passband) / self._conversion.source_rate
        turns = ((band.low + band.high) / 2 - moved) * np.arange(len(window))
        self._taps = window * np.exp(-2j * np.pi * turns) * (HEADROOM / np.linalg.norm(window))
        self._background = band.background

    def _complete(self, values: np.ndarray, out: np.ndarray, first: int, remainder: int) -> None:
        stream, ratio = self._conversion.stream, self._ratio
        last = (remainder + (len(out) - 1) * ratio.numerator) // ratio.denominator
        # A narrower stream hears the mean power over each of its samples.
        span = math.ceil(ratio)
        start = first + self._half - 1 - len(self._taps) // 2 - span // 2
        scale = self._conversion.power_ratio / stream.rails
        sizes = np.empty((stream.channels, last + 2))
        for rails, own in zip(self._kept.reshape(len(sizes), stream.rails, -1), sizes, strict=True):
            _follow(rails, start, self._taps, span, self._background, scale, own)
        added = rails_of(out).reshape(values.shape)
        _add_scaled(values, added, sizes, remainder, *ratio.as_integer_ratio())


@kernel()
def _follow(
    rails: np.ndarray,
    start: int,
    taps: np.ndarray,
    span: int,
    background: float,
    scale: float,
    out: np.ndarray,
) -> None:
    """The deviation of the added noise at each sample of the source."""
    # The inner loops run over the samples, so that they vectorise.
    real, imag = np.zeros(len(out) + span - 1), np.zeros(len(out) + span - 1)
    for k in range(len(taps)):
        for rail in range(len(rails)):
            tap, values = taps[k] * (1j if rail else 1), rails[rail][start + k :]
            for n in range(len(real)):
                real[n] += tap.real * values[n]
                imag[n] += tap.imag * values[n]
    out[:] = 0
    for k in range(span):
        for n in range(len(out)):
            power = real[np.uint64(n + k)] ** 2 + imag[np.uint64(n + k)] ** 2
            out[n] += max(power - _BURST_THRESHOLD * background, 0)
    for n in range(len(out)):
        out[n] = math.sqrt(scale * (background + out[n] / span))


@kernel()
def _add_scaled(
    values: np.ndarray,
    added: np.ndarray,
    sizes: np.ndarray,
    remainder: int,
    numerator: int,
    denominator: int,
) -> None:
    """With straight lines between the `sizes`, which have a row for each channel."""
    whole_step, part_step = divmod(numerator, denominator)
    rails, share = values.shape[1] // len(sizes), 1 / denominator
    for column in range(values.shape[1]):
        own, place, left = sizes[column // rails], 0, remainder
        for m in range(len(values)):
            low, high = own[np.uint64(place)], own[np.uint64(place + 1)]
            values[m, column] += added[m, column] * (low + (high - low) * (left * share))
            place, left = place + whole_step, left + part_step
            if left >= denominator:
                place, left = place + 1, left - denominator
