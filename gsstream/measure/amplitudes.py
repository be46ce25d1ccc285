"""The amplitude probability distribution (APD): how often each amplitude is exceeded.

It is exact for an array. For a stream it comes from the histogram in `statistics`, in batches that
also give its sampling error.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from gsstream.measure.bursts import DEFAULT_THRESHOLD
from gsstream.measure.levels import gaussian_median

_CURVE_POINTS = 400  # from each end: enough for a smooth line on logarithmic axes
# Magnitudes reach far down towards zero, where the curve is flat and there is nothing to see.
_FLAT_SHARE = 0.9
# Leaving out a batch that holds more than this share of the samples leaves too little to compare.
_LARGEST_BATCH = 0.7
_MOST_CLIPPED = 0.05  # of the samples


class Exceedance(NamedTuple):
    """Rising levels, and the share of the values that reach each."""

    levels: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        """The exact curve, at some of the positive values themselves, dense in both tails.

        >>> Exceedance.of(np.array([1, 2, 2, 8])).shares.tolist()
        [1.0, 0.75, 0.25]
        """
        ordered = in_order(values)
        count = len(ordered)
        ranks = np.geomspace(1, max(count, 1), _CURVE_POINTS if count else 0).round().astype(int)
        levels = np.unique(ordered[np.concatenate((ranks - 1, count - ranks))])
        levels = levels[levels > 0]
        return cls(levels, (count - np.searchsorted(ordered, levels)) / count)

    def falling_part(self) -> "Exceedance":
        """The curve from where it starts to fall."""
        first = max(np.count_nonzero(self.shares > _FLAT_SHARE) - 1, 0)
        return Exceedance(self.levels[first:], self.shares[first:])


def in_order(values: np.ndarray) -> np.ndarray:
    """The values in rising order, without the gaps."""
    return np.sort(values)[: len(values) - np.count_nonzero(np.isnan(values))]  # NaN sorts last.


def quantiles(ordered: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The values, of those in `ordered`, that these shares of them exceed."""
    return ordered[((1 - shares) * len(ordered)).astype(int)].astype(float)


@dataclass(frozen=True)
class Curves:
    """Counts of samples by batch (rows) at rising amplitudes (columns)."""

    amplitudes: np.ndarray
    above: np.ndarray  # samples that exceed the amplitude
    starts: np.ndarray  # those of them whose predecessor does not
    totals: np.ndarray  # all samples of each batch
    is_complex: bool
    clipped_share: float = 0.0  # of the samples, whose amplitudes are only lower bounds

    @property
    def samples(self) -> float:
        return float(self.totals.sum())

    @property
    def probabilities(self) -> np.ndarray:
        return self.above.sum(axis=0) / self.samples

    @property
    def tail_floor(self) -> float:
        """The least share worth fitting.

        It is 1e-4, but always has 7 samples beyond it. A recording of over a million samples goes
        deeper, to the share that 100 samples exceed, and at most to 1e-6. It stops short of
        clipped samples, unless they are so many that no tail would be left.
        """
        clipped = self.clipped_share if self.clipped_share < _MOST_CLIPPED else 0
        return min(max(7 / self.samples, min(1e-4, 100 / self.samples), 1e-6, clipped), 0.25)

    def quantiles(self, probabilities: np.ndarray | float) -> np.ndarray:
        """The amplitudes that are exceeded with these probabilities."""
        log_curve = np.log(np.maximum(self.probabilities, 0.5 / self.samples))
        return np.exp(np.interp(-np.log(probabilities), -log_curve, np.log(self.amplitudes)))

    @property
    def burst_threshold(self) -> float | None:
        """Six robust standard deviations, or None if most samples equal the offset."""
        if self.probabilities[0] <= 0.5:
            return None
        median = float(self.quantiles(0.5))
        return DEFAULT_THRESHOLD * median / gaussian_median(self.is_complex)

    def counts_at(self, amplitude: float) -> tuple[np.ndarray, np.ndarray]:
        """Each batch's samples above an amplitude, and its bursts."""
        place = np.interp(amplitude, self.amplitudes, np.arange(len(self.amplitudes)))
        weights = np.maximum(1 - np.abs(np.arange(len(self.amplitudes)) - place), 0)
        return self.above @ weights, self.starts @ weights

    def mean_cluster_length(self, threshold: float) -> np.ndarray:
        above, starts = self.counts_at(threshold)
        return np.maximum(above.sum() / max(starts.sum(), 1e-9), 1)

    def standard_error(self, statistic: Callable[["Curves"], np.ndarray]) -> np.ndarray:
        """Of any statistic of the curves, by leaving out each batch in turn (the jackknife)."""
        whole, shares = statistic(self), self.totals / self.samples
        if shares.max() > _LARGEST_BATCH:
            return np.full(np.shape(whole), np.inf)
        steps = [
            (1 - share) * (statistic(self._without(k)) - whole) for k, share in enumerate(shares)
        ]
        return np.sqrt(np.square(steps).sum(axis=0) / (1 - shares @ shares))

    def _without(self, batch: int) -> "Curves":
        kept = np.arange(len(self.totals)) != batch
        return replace(
            self, above=self.above[kept], starts=self.starts[kept], totals=self.totals[kept]
        )
