"""Which frequencies of a recording a stream of another rate or centre holds, and how strongly."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gsstream.errors import InputError
from gsstream.noise.cost import Cost
from gsstream.noise.engine import Sampling

# The filter has 160 taps for each time that the rate is divided, and each output reads them all.
MAX_RATE_RATIO = 10_000
_TAPS, _FILTER_COST = 160, 8  # for each sample at the higher of the two rates


@dataclass(frozen=True)
class Conversion:
    """From the `source` stream that a model describes to the `stream` that is asked for."""

    source: Sampling
    stream: Sampling
    source_rate: float
    rate: float
    is_extended: bool = False  # Other noise fills the part of the stream that the source leaves.

    @classmethod
    def between(cls, source: Sampling, stream: Sampling) -> Self | None:
        """None if they are the same stream. One whose rate is unknown gets that of the source."""
        stream = replace(stream, rate=stream.rate or source.rate)
        if source == stream:
            return None
        assert source.rate
        assert stream.rate
        return cls(source, stream, source.rate, stream.rate)

    def __post_init__(self) -> None:
        if self.source_rate > MAX_RATE_RATIO * self.rate or self.rate > 1e9 * self.source_rate:
            raise InputError(
                f"a rate of {_hertz(self.rate)} is too far from the model's "
                f"{_hertz(self.source_rate)}; it can be at most {MAX_RATE_RATIO:,} times lower"
            )
        low, high = self.passband
        if low >= high and not self.is_extended:
            raise InputError(f"{self._bands()}; they have nothing in common, so it needs --extend")

    @property
    def center(self) -> float:
        return self.stream.center or 0.0

    @property
    def makes_baseband(self) -> bool:
        """Whether the positive frequencies of a real source become a complex stream."""
        return self.source.rails < self.stream.rails

    @property
    def gain(self) -> float:
        """Baseband has the power that its band has in the real source, at both signs."""
        return math.sqrt(2) if self.makes_baseband else 1.0

    @property
    def power_ratio(self) -> float:
        """Of white noise in the stream, to that of the same density in the source."""
        return self.gain**2 * self.rate / self.source_rate

    @property
    def passband(self) -> tuple[float, float]:
        """The frequencies of the source, of either sign, that reach the stream."""
        lowest = 0.0 if self.makes_baseband else -self.source_rate / 2
        return (
            max(lowest, self.center - self.rate / 2),
            min(self.source_rate / 2, self.center + self.rate / 2),
        )

    def cost(self, of_source: Cost) -> Cost:
        """The cost of the stream's samples, given that of the source's."""
        ratio = self.source_rate / self.rate
        per_sample = ratio * of_source.per_sample + _FILTER_COST * max(ratio, 1)
        return Cost(per_sample, of_source.with_lead(_TAPS * max(ratio, 1)).at_start)

    def coverage_warning(self) -> str | None:
        """What to tell the user if part of the stream's band was not recorded."""
        low, high = self.passband
        missing = 1 - (high - low) / self.rate
        if missing < 0.005:  # Less than the filter's own edge takes.
            return None
        if self.is_extended:
            return f"{self._bands()}; beyond that, the noise is an assumption"
        return (
            f"{self._bands()}; the {missing * 100:.3g} % that it does not cover gets no noise, "
            "unless --extend assumes some"
        )

    def _bands(self) -> str:
        wanted = " to ".join(_hertz(self.center + edge) for edge in self.stream.band)
        covered = " to ".join(map(_hertz, self.source.band))
        return f"the stream's band is {wanted}, and the model's recording has {covered}"

    def background(
        self, edges: np.ndarray, of_source: Callable[[np.ndarray, Sampling], np.ndarray]
    ) -> np.ndarray:
        """The power per rail between `edges` of the stream, given a way to find the source's."""

        def within(frequencies: np.ndarray) -> np.ndarray:
            return of_source(np.clip(frequencies, *self.source.band), self.source)

        if self.source.rails > self.stream.rails:  # The I rail holds both sides.
            return within(edges) + within(-edges[::-1])[..., ::-1]
        return within(edges + self.center) / (2 if self.makes_baseband else 1)


def _hertz(frequency: float) -> str:
    return f"{frequency:,.10g} Hz"
