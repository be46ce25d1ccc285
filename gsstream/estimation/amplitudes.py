"""A histogram of log amplitudes, from which exceedances and burst statistics follow."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gsstream.bursts import DEFAULT_THRESHOLD, BurstStatistics, gaussian_median
from gsstream.jit import kernel

# A float's exponent and top four mantissa bits number its bin: 16 an octave, from 2⁻²⁰⁰ to 2²⁰⁰.
_SHIFT = 48
_FIRST_CODE = (1023 - 200) * 16
_BINS = 400 * 16
_UPPER_EDGES = ((np.arange(_BINS, dtype=np.int64) + _FIRST_CODE + 1) << _SHIFT).view(np.float64)

_BATCHES = 32
_SHORTEST_RUN = 32
_LARGEST_WEIGHT = 1e30


@dataclass(frozen=True)
class Curves:
    """Counts of samples by batch (rows) at rising amplitudes (columns)."""

    amplitudes: np.ndarray
    above: np.ndarray  # samples that exceed the amplitude
    starts: np.ndarray  # those of them whose predecessor does not
    totals: np.ndarray  # all samples of each batch
    is_complex: bool

    @property
    def samples(self) -> float:
        return float(self.totals.sum())

    @property
    def probabilities(self) -> np.ndarray:
        return self.above.sum(axis=0) / self.samples

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        """The amplitudes that are exceeded with these probabilities."""
        log_curve = np.log(np.maximum(self.probabilities, 0.5 / self.samples))
        return np.exp(np.interp(-np.log(probabilities), -log_curve, np.log(self.amplitudes)))

    @property
    def burst_threshold(self) -> float | None:
        """Six robust standard deviations, or None if most samples equal the offset."""
        if self.probabilities[0] <= 0.5:
            return None
        median = float(self.quantiles(np.array(0.5)))
        return DEFAULT_THRESHOLD * median / gaussian_median(self.is_complex)

    def counts_at(self, amplitude: float) -> tuple[np.ndarray, np.ndarray]:
        """Each batch's samples above an amplitude, and its bursts."""
        place = np.interp(amplitude, self.amplitudes, np.arange(len(self.amplitudes)))
        weights = np.maximum(1 - np.abs(np.arange(len(self.amplitudes)) - place), 0)
        return self.above @ weights, self.starts @ weights


class AmplitudeHistogram:
    """Counts each magnitude, and the smaller of each two neighbours, in constant memory.

    A burst starts wherever a sample exceeds a threshold and the pair it ends does not, so the two
    counts give burst statistics at any threshold. Long runs of the stream go to 32 batches in turn.
    Their scatter measures sampling error whatever the dependence between samples.
    """

    def __init__(self) -> None:
        self._counts = np.zeros((_BATCHES, 2, _BINS))
        self._total = 0.0
        self._weight = 1.0  # of the next sample; raising it is cheaper than fading all counts
        self._batch = 0
        self._run_left = _SHORTEST_RUN
        self._previous = 0
        self._is_complex = False

    def update(self, centred: np.ndarray) -> None:
        """Count finite samples from which the offset has been taken."""
        self._is_complex = np.iscomplexobj(centred)
        bits = np.abs(centred).astype(np.float64, copy=False).view(np.int64)
        while len(bits):
            run, bits = bits[: self._run_left], bits[self._run_left :]
            singles, pairs = self._counts[self._batch]
            self._previous = _count(run, self._previous, self._weight, singles, pairs)
            self._total += self._weight * len(run)
            self._run_left -= len(run)
            if not self._run_left:
                self._batch = (self._batch + 1) % _BATCHES
                self._run_left = max(_SHORTEST_RUN, int(self._total / self._weight / _BATCHES))

    def gap(self) -> None:
        self._previous = 0

    def forget(self, factor: float) -> None:
        """Multiply the weight of all that has been counted by `factor`."""
        self._weight /= max(factor, 1 / _LARGEST_WEIGHT)
        if self._weight > _LARGEST_WEIGHT:
            self._counts /= self._weight
            self._counts[self._counts < 1 / _LARGEST_WEIGHT] = 0
            self._total, self._weight = self._total / self._weight, 1.0
        longest = max(_SHORTEST_RUN, int(2 * self._total / self._weight / _BATCHES))
        self._run_left = min(self._run_left, longest)

    def curves(self) -> Curves | None:
        """The exceedance counts so far, or None while every sample has been zero."""
        # Counts that have faded to a small part of one sample would only stretch the axis.
        used = np.flatnonzero(self._counts[:, 0, 1:].sum(axis=0) > 1e-3 * self._weight) + 1
        if not len(used):
            return None
        low, high = used[0] - 1, used[-1] + 1
        totals = self._counts[:, 0, :high].sum(axis=1) / self._weight
        counts = self._counts[totals > 0, :, low:high] / self._weight
        beyond = np.zeros_like(counts)
        beyond[..., :-1] = np.cumsum(counts[..., :0:-1], axis=-1)[..., ::-1]
        above, starts = beyond[:, 0], np.maximum(beyond[:, 0] - beyond[:, 1], 0)
        return Curves(_UPPER_EDGES[low:high], above, starts, totals[totals > 0], self._is_complex)

    def exceedance(self) -> tuple[np.ndarray, np.ndarray]:
        """Rising amplitudes, and the share of samples above each; all shares are positive."""
        curves = self.curves()
        if curves is None:
            return np.empty(0), np.empty(0)
        return curves.amplitudes[:-1].copy(), np.minimum(curves.probabilities[:-1], 1)

    def bursts(self) -> BurstStatistics | None:
        """Burst statistics at six robust standard deviations; None if the stream has no spread."""
        curves = self.curves()
        if curves is None or (threshold := curves.burst_threshold) is None:
            return None
        above, starts = (count.sum() / curves.samples for count in curves.counts_at(threshold))
        return BurstStatistics.from_shares(threshold, above, starts)

    def get_state(self) -> dict[str, Any]:
        used = np.flatnonzero(self._counts.any(axis=(0, 1)))
        return {
            "bins": used,
            "counts": self._counts[..., used],
            "scalars": [self._total, self._weight, self._batch, self._run_left, self._previous],
            "is_complex": self._is_complex,
        }

    def set_state(self, state: dict[str, Any]) -> None:
        self._counts[:] = 0
        self._counts[..., state["bins"]] = state["counts"]
        self._total, self._weight, self._batch, self._run_left, self._previous = state["scalars"]
        self._is_complex = state["is_complex"]


@kernel()
def _count(
    bits: np.ndarray, previous: int, weight: float, singles: np.ndarray, pairs: np.ndarray
) -> int:
    for i in range(len(bits)):
        code = min(max((bits[i] >> _SHIFT) - _FIRST_CODE, 0), _BINS - 1)
        singles[np.uint64(code)] += weight
        pairs[np.uint64(min(code, previous))] += weight
        previous = code
    return previous
