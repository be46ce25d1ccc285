"""Noise of any kind, passed through a filter."""

import functools
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from gsstream.noise.base import NoiseModel, check_nesting
from gsstream.noise.composite.filter_design import (
    MAX_TAPS,
    Response,
    checked_response,
    gain_db,
    minimum_phase_taps,
)
from gsstream.noise.composite.filter_engine import Design, FilterEngine
from gsstream.noise.cost import Cost
from gsstream.noise.engine import Engine, Sampling
from gsstream.noise.kinds.tones import TonesModel
from gsstream.noise.parameters import SCALE_RANGE

# Between two corners of a response, power is summed in this many cells. A slope of 80 dB from one
# corner to the next is then off by 0.004 dB.
_CELLS = 128

_cached_taps = functools.lru_cache(maxsize=256)(minimum_phase_taps)


@dataclass(frozen=True, kw_only=True)
class FilteredModel(NoiseModel):
    """Noise coloured by a minimum-phase filter, so that a burst starts sharply and rings out.

    Parameters
    ----------
    source : NoiseModel
        The noise that goes in.
    response : list of [Hz, dB]
        The gain at rising frequencies. It is linear in dB between them and flat beyond the ends.
        It is mirrored to negative frequencies, unless it has one itself. At 0 dB everywhere, the
        source passes unchanged.
    limit : float, optional
        The magnitude to which the source is limited before the filter, in the units of the samples.

    Examples
    --------
    >>> from gsstream import load_model
    >>> hiss = load_model("gaussian").replace(gamma=1)
    >>> model = FilteredModel(source=hiss, response=[[1000, 0], [1001, -60]])
    >>> round(model.background_in_band(0, 4000, 8000, False), 2)
    0.5
    """

    kind: ClassVar[str] = "filtered"
    scale_parameters = ("source", "limit")
    makes_channels = True

    source: NoiseModel
    response: Response
    limit: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "response", checked_response("response", self.response))
        if self.limit is not None:
            self.check_ranges(limit=SCALE_RANGE)
        check_nesting(self)

    @property
    def needs_rate(self) -> bool:
        return self._depends_on_frequency or self.source.needs_rate

    @property
    def _depends_on_frequency(self) -> bool:
        return any(len({gain for _, gain in points}) > 1 for points in self.channel_responses(None))

    def channel_responses(self, channels: int | None) -> list[Response]:
        """The responses of the first `channels` channels, or of all. One may stand for all."""
        return [self.response]

    @property
    def background_power(self) -> float:
        """That at the lowest rate whose band holds the whole response; see `background_in_band`."""
        corners = [f for points in self.channel_responses(None) for f, _ in points]
        rate = 2 * max(map(abs, corners)) or 1.0
        if not self._depends_on_frequency:
            gains = [10 ** (points[0][1] / 10) for points in self.channel_responses(None)]
            return self.source.background_power * float(np.mean(gains))
        return self.background_in_band(
            None, None, rate, min(corners) < 0, channels=self.channels or 1
        )

    def background_spectrum(self, edges: np.ndarray, sampling: Sampling) -> np.ndarray:
        responses = self.channel_responses(sampling.channels)
        corners = np.array([f for points in responses for f, _ in points])
        knots = np.unique(np.clip([*edges, *corners, *-corners], edges[0], edges[-1]))
        # Nested filters refine each other's cells, which must not multiply without end.
        cells = max(min(_CELLS, 2**17 // len(knots)), 1)
        fine = np.interp(np.arange((len(knots) - 1) * cells + 1) / cells, range(len(knots)), knots)
        middles = (fine[:-1] + fine[1:]) / 2
        gains = np.array([gain_db(points, middles, sampling.rails == 2) for points in responses])
        powers = 10 ** (gains / 10) * self.source.background_in_cells(fine, sampling)
        owners = np.searchsorted(edges, fine[:-1], side="right").clip(1, len(edges) - 1) - 1
        return np.array([np.bincount(owners, row, len(edges) - 1) for row in powers])

    def scaled_bursts(self, factor: float) -> Self:
        if (source := self.source.scaled_bursts(factor)) is self.source:
            return self
        return replace(self, source=source, limit=self.limit and self.limit * factor)

    def silenced(self) -> Self | None:
        return replace(self, source=TonesModel(tones=())) if self.needs_rate else None

    def design(self, sampling: Sampling) -> Design:
        """What the engine does to the source in such a stream."""
        responses = self.channel_responses(sampling.channels)
        taps = [_cached_taps(r, sampling.rate or 1.0, sampling.rails == 2) for r in responses]
        return Design(
            self.source, sampling, None, self.limit, taps * (sampling.channels // len(taps))
        )

    def cost(self, sampling: Sampling, held: list[Cost]) -> Cost:
        return held[0].plus(3).with_lead(MAX_TAPS)  # The engine rounds its past up to that.

    def make_engine(self, sampling: Sampling) -> Engine:
        return FilterEngine(self, sampling)
