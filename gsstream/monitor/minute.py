"""What a meter counts of the open minute alone, beside its fading totals."""

from dataclasses import dataclass, field

import numpy as np

from gsstream.measure.bursts import BurstCounter, threshold_power
from gsstream.measure.histogram import PowerHistogram
from gsstream.measure.signals.occupancy import Occupancy
from gsstream.measure.spectrum import Spectra

QUANTILES = (10, 50, 90)  # in per cent, of the lengths of bursts and of the gaps between them


@dataclass
class BurstTimes:
    """Histograms of burst lengths and gaps in samples, in the bins that powers have."""

    lengths: PowerHistogram = field(default_factory=PowerHistogram)
    gaps: PowerHistogram = field(default_factory=PowerHistogram)
    open_length: int = 0  # of the latest burst, which may go on; 0 if a break has followed it

    def update(self, first: np.ndarray, last: np.ndarray, missing: np.ndarray) -> None:
        """Take a result of `burst_edges`, and the indices of the missing samples."""
        lengths = (last - first + 1).astype(float)
        lengths[0] += self.open_length - 1
        gaps = (first[1:] - last[:-1] - 1).astype(float)
        breaks = np.searchsorted(missing, first)
        is_whole = breaks[1:] == breaks[:-1]
        if not self.open_length:
            lengths[0], is_whole[:1] = np.nan, False
        self.lengths.update(lengths[:-1])
        self.gaps.update(gaps[is_whole])
        self.open_length = int(lengths[-1]) if lengths[-1] > 0 else 0
        if len(missing) and missing[-1] > last[-1]:
            self.gap()

    def gap(self) -> None:
        if self.open_length:
            self.lengths.update(np.array([float(self.open_length)]))
        self.open_length = 0

    def quantiles(self, rate: float) -> dict[str, list[float | None]]:
        """In seconds. One that has under three values above it is None."""
        shares = 1 - np.array(QUANTILES) / 100
        # A whole number lies at the lower edge of its bin, as long as bins are narrower than 1.
        return {
            name: [int(value) / rate or None for value in histogram.exceeded_by(shares)]
            for name, histogram in (("length", self.lengths), ("gap", self.gaps))
        }


@dataclass
class MinuteSums:
    """Its bursts are counted against its own background, so the half-life has no part in it."""

    powers: PowerHistogram = field(default_factory=PowerHistogram)
    envelope: PowerHistogram = field(default_factory=PowerHistogram)
    bursts: BurstCounter = field(default_factory=BurstCounter)
    times: BurstTimes = field(default_factory=BurstTimes)
    spectra: Spectra | None = None
    bridged: PowerHistogram = field(default_factory=PowerHistogram)
    occupancy: Occupancy = field(default_factory=Occupancy)

    def successor(self) -> "MinuteSums":
        """Empty sums for the next minute, in which a burst that goes on does not count again."""
        return MinuteSums(bursts=BurstCounter(quiet=self.bursts.quiet))

    def take(
        self, powers: np.ndarray, is_complex: bool, longest_dip: int
    ) -> tuple[Spectra, float, float]:
        """Count the bursts in powers that are in its histogram, and give `also` of `Spectra`."""
        background = self.powers.background(is_complex, self.bridged)
        threshold = threshold_power(background, is_complex)
        first, last = self.bursts.update(powers, threshold, longest_dip)
        missing = np.flatnonzero(np.isnan(powers))
        self.times.update(first, last, missing)
        self.spectra = self.spectra or Spectra.empty(is_complex)
        return self.spectra, background, threshold

    def gap(self) -> None:
        self.bursts.gap()
        self.times.gap()
