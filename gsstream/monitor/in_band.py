"""One band of a stream, for the alarm and the twin."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gsstream.measure.band import BandFilter
from gsstream.monitor.frames import Frame


@dataclass
class InBand:
    """`filter` does not decimate, and `count` is that of its outputs."""

    filter: BandFilter
    count: int = 0

    @classmethod
    def of(cls, low: float, high: float, is_complex: bool) -> "InBand":
        """The edges are in cycles a sample."""
        return cls(BandFilter(low, high, is_complex, oversampling=math.ceil(1 / (high - low))))

    @property
    def step(self) -> int:
        """Between the samples of a baseband that has no stop band left."""
        return int(1 / (self.filter.high - self.filter.low))

    def feed(self, frame: Frame) -> tuple[Frame, np.ndarray]:
        """The band at its own frequencies and rate, and as such a baseband."""
        baseband = self.filter.feed(frame.centred)
        if frame.lost is not None:
            baseband = np.concatenate((baseband, self.filter.flush()))
        cycles = self.filter.centre * (self.count + np.arange(len(baseband)))
        x = baseband * np.exp(2j * np.pi * cycles)
        x = x if self.filter.is_complex else math.sqrt(2) * x.real
        sparse = baseband[-self.count % self.step :: self.step].astype(complex)
        self.count += len(baseband)
        index = frame.index + len(frame.centred) - len(x)
        return replace(frame, samples=x, centred=x, index=index), sparse
