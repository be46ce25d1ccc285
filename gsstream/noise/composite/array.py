"""Noise on the channels of an array: hydrophones, antennas or the wires of a line."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from gsstream.errors import InputError
from gsstream.noise.composite.filter_design import MAX_TAPS, Response, checked_response
from gsstream.noise.composite.filter_engine import Design
from gsstream.noise.composite.filtered import FilteredModel
from gsstream.noise.engine import Sampling
from gsstream.noise.parameters import (
    GAIN_DB_RANGE,
    PROBABILITY_RANGE,
    is_list,
    listed,
    number_within,
    numbers_within,
)
from gsstream.streams import MAX_CHANNELS

# A sinc under this Kaiser window delays by a fraction of a sample to within -70 dB, up to 96 % of
# the band.
_DELAY_HALF_LENGTH, _DELAY_BETA = 64, 7.5
# A delay within this share of a sample from a whole number is that number.
_WHOLE_SAMPLE = 1e-3
# What rounding each entry of a coherence matrix to three decimals can do to it.
_ROUNDING = 5e-4


@dataclass(frozen=True, kw_only=True)
class ArrayModel(FilteredModel):
    """Filtered noise on several channels, each with a level, a spectrum and a delay of its own.

    The channels of the source are mixed to the stated coherence, then limited, filtered and
    delayed. Lists have one entry for each channel; a stream of fewer channels takes the first.

    Parameters
    ----------
    source, limit
        As for `FilteredModel`.
    response : list of [Hz, dB]
        A response that all channels have; 0 dB without it.
    responses : list of responses, optional
        A further response for each channel.
    level_db : list of float, optional
        A further gain for each channel, in dB.
    delay : list of float, optional
        The delay of each channel, in seconds from 0.
    coherence : float or matrix
        The correlation coefficient between the waveforms of two channels before their filters and
        delays, from -1 to 1: one number for every pair, or a symmetric matrix.
    shared_bursts : float
        The share of the time in which the channels of GS noise burst together, from 0 to 1.
    shared_gain : float
        The correlation between the channels' random gains in dB, from 0 to 1, for each
        `ModulatedModel` inside.

    Examples
    --------
    >>> from gsstream import NoiseGenerator, load_model
    >>> pair = ArrayModel(source=load_model("gaussian"), level_db=[0, 20], coherence=-1)
    >>> x = NoiseGenerator(pair, channels=2).generate(100)
    >>> np.allclose(x[:, 1], -10 * x[:, 0])
    True
    """

    kind: ClassVar[str] = "array"

    response: Response = ((0.0, 0.0),)
    responses: Sequence[Response] | None = None
    level_db: Sequence[float] | None = None
    delay: Sequence[float] | None = None
    coherence: float | Sequence[Sequence[float]] = 0.0
    shared_bursts: float = 1.0
    shared_gain: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self.check_ranges(shared_bursts=PROBABILITY_RANGE, shared_gain=PROBABILITY_RANGE)
        checked: dict[str, Any] = {"coherence": _checked_coherence(self.coherence)}
        if self.responses is not None:
            each = enumerate(listed("responses", self.responses, MAX_CHANNELS))
            checked["responses"] = tuple(checked_response(f"responses[{n}]", r) for n, r in each)
        for name, limits in ("level_db", GAIN_DB_RANGE), ("delay", (0, 1e6)):
            if (values := getattr(self, name)) is not None:
                checked[name] = numbers_within(name, values, limits, MAX_CHANNELS)
        for name, values in checked.items():
            object.__setattr__(self, name, values)
        if len(set(self._lengths.values())) > 1:
            found = ", ".join(f"{name} has {length}" for name, length in self._lengths.items())
            raise InputError(f"each list needs one entry for each channel, but {found}")
        if self._lengths:
            self._mixing(max(self._lengths.values()))

    @property
    def _lengths(self) -> dict[str, int]:
        lists = {n: getattr(self, n) for n in ("responses", "level_db", "delay", "coherence")}
        return {name: len(values) for name, values in lists.items() if isinstance(values, tuple)}

    @property
    def channels(self) -> int | None:
        return min(filter(None, [*self._lengths.values(), self.source.channels]), default=None)

    @property
    def needs_rate(self) -> bool:
        return any(self.delay or ()) or super().needs_rate

    def check_sampling(self, sampling: Sampling) -> None:
        self._mixing(sampling.channels)
        if (longest := max(self.delay or [0])) * (sampling.rate or 0) > MAX_TAPS:
            raise InputError(f"a delay of {longest:g} s is more than {MAX_TAPS:,} samples")

    @cached_property
    def _whole_responses(self) -> list[Response]:
        count = max(len(self.responses or ()), len(self.level_db or ()), 1)
        pairs = zip(self.responses or [()] * count, self.level_db or [0] * count, strict=True)
        return [_in_series(self.response, own, level) for own, level in pairs]

    def channel_responses(self, channels: int | None) -> list[Response]:
        return self._whole_responses[:channels]

    def _mixing(self, channels: int) -> np.ndarray | None:
        """The symmetric square root of the coherence, which keeps each channel most itself."""
        if isinstance(self.coherence, tuple):
            matrix = np.array(self.coherence)[:channels, :channels]
        else:
            matrix = np.where(np.eye(channels), 1.0, self.coherence)
        if np.array_equal(matrix, np.eye(channels)):
            return None
        values, vectors = np.linalg.eigh(matrix)
        if values[0] < -_ROUNDING * channels:
            raise InputError(
                f"no {channels} channels can have this coherence: its matrix has the eigenvalue "
                f"{values[0]:.3g}; one number for all pairs is at least {-1 / (channels - 1):.3g}"
            )
        root = vectors * np.sqrt(np.where(values > 1e-12, values, 0)) @ vectors.T
        return root / np.linalg.norm(root, axis=1, keepdims=True)

    def design(self, sampling: Sampling) -> Design:
        design = super().design(sampling)
        taps = design.taps
        if self.delay and any(self.delay):
            lags = np.array(self.delay) * sampling.rate
            taps = list(map(np.convolve, taps, _delay_filters(lags)))
        shares = replace(sampling, shared_bursts=self.shared_bursts, shared_gain=self.shared_gain)
        return design._replace(sampling=shares, mixing=self._mixing(sampling.channels), taps=taps)


def _checked_coherence(given: Any) -> Any:
    if not is_list(given):
        return number_within("coherence", given, (-1, 1))
    rows = enumerate(listed("coherence", given, MAX_CHANNELS))
    matrix = tuple(
        numbers_within(f"coherence[{n}]", row, (-1.000001, 1.000001), MAX_CHANNELS)
        for n, row in rows
    )
    if any(len(row) != len(matrix) for row in matrix):
        raise InputError("coherence must be a number, or a square matrix")
    array = np.array(matrix)
    if not np.allclose(array, array.T, atol=1e-6) or not np.allclose(array.diagonal(), 1):
        raise InputError("coherence must be symmetric, with 1 on its diagonal")
    return matrix


def _in_series(first: Response, second: Response, level_db: float) -> Response:
    """The response of two filters and a gain, one after the other."""
    both = [np.array(response).T for response in (first, second) if response]
    corners = np.concatenate([frequencies for frequencies, _ in both])
    corners = np.unique([*corners, *-corners] if corners.min() < 0 else corners)
    gains = sum(np.interp(corners if f[0] < 0 else abs(corners), f, gain) for f, gain in both)
    return tuple(zip(corners.tolist(), np.add(gains, level_db).tolist(), strict=True))


def _delay_filters(lags: np.ndarray) -> list[np.ndarray]:
    """If any lag has a fraction of a sample, all grow by half the filter that this takes."""
    whole = np.rint(lags).astype(int)
    if np.abs(lags - whole).max() < _WHOLE_SAMPLE:
        return [np.append(np.zeros(lag), 1.0) for lag in whole]
    half = _DELAY_HALF_LENGTH
    times = np.arange(-half, half + 1) - (lags - whole)[:, None]
    window = np.i0(_DELAY_BETA * np.sqrt(1 - (times / (half + 1)) ** 2)) / np.i0(_DELAY_BETA)
    filters = zip(whole, np.sinc(times) * window, strict=True)
    return [np.append(np.zeros(lag), taps) for lag, taps in filters]
