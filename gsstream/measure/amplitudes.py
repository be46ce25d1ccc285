"""A histogram of log amplitudes, from which exceedances and burst statistics follow."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gsstream.jit import kernel
from gsstream.measure.bursts import DEFAULT_THRESHOLD, BurstStatistics
from gsstream.measure.levels import gaussian_median
from gsstream.measure.samples import SILENT_RUN

# A float's exponent and top four mantissa bits number its bin: 16 an octave, from 2⁻²⁰⁰ to 2²⁰⁰.
_SHIFT = 48
_FIRST_CODE = (1023 - 200) * 16
_BINS = 400 * 16
_UPPER_EDGES = ((np.arange(_BINS, dtype=np.int64) + _FIRST_CODE + 1) << _SHIFT).view(np.float64)

_BATCHES = 32
_SHORTEST_RUN = 32
_LARGEST_WEIGHT = 1e30

# Equal magnitudes wait to be counted until their run ends, since a long run is digital silence.
# The kernel remembers their bits, their number, the bin before them, and whether a gap follows.
_BITS, _REPEATS, _BEFORE, _JOINED = range(4)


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

    @property
    def tail_floor(self) -> float:
        """The least share worth fitting: 1e-4, or more or less as the samples can show."""
        return min(max(7 / self.samples, min(1e-4, 100 / self.samples), 1e-6), 0.25)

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
        if shares.max() > 0.7:
            return np.full(np.shape(whole), np.inf)
        steps = [
            (1 - share) * (statistic(self._without(k)) - whole) for k, share in enumerate(shares)
        ]
        return np.sqrt(np.square(steps).sum(axis=0) / (1 - shares @ shares))

    def _without(self, batch: int) -> "Curves":
        above, starts, totals = (
            np.delete(a, batch, 0) for a in (self.above, self.starts, self.totals)
        )
        return replace(self, above=above, starts=starts, totals=totals)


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
        self._memory = np.zeros(4, np.int64)
        self._is_complex = False

    def update(self, centred: np.ndarray) -> None:
        """Count finite samples from which the offset has been taken."""
        self._is_complex = np.iscomplexobj(centred)
        bits = np.abs(centred).astype(np.float64, copy=False).view(np.int64)
        while len(bits):
            run, bits = bits[: self._run_left], bits[self._run_left :]
            counted = _count(run, self._memory, self._weight, self._counts[self._batch])
            self._total += self._weight * counted
            self._run_left -= len(run)
            if not self._run_left:
                self._batch = (self._batch + 1) % _BATCHES
                self._run_left = max(_SHORTEST_RUN, int(self._total / self._weight / _BATCHES))

    def gap(self) -> None:
        self._memory[_JOINED] = 0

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
            "scalars": [self._total, self._weight, self._batch, self._run_left],
            "memory": self._memory.copy(),
            "is_complex": self._is_complex,
        }

    def set_state(self, state: dict[str, Any]) -> None:
        self._counts[:] = 0
        self._counts[..., state["bins"]] = state["counts"]
        self._total, self._weight, self._batch, self._run_left = state["scalars"]
        self._memory[:] = state["memory"]
        self._is_complex = state["is_complex"]


@kernel()
def _count(bits: np.ndarray, memory: np.ndarray, weight: float, counts: np.ndarray) -> int:
    waiting, repeats, before = memory[_BITS], memory[_REPEATS], memory[_BEFORE]
    joined, counted = memory[_JOINED], 0
    for i in range(len(bits)):
        if bits[i] == waiting and joined:
            repeats += 1
            continue
        code = min(max((waiting >> _SHIFT) - _FIRST_CODE, 0), _BINS - 1)
        if repeats >= SILENT_RUN:
            code = repeats = 0
        if repeats:
            counts[0, np.uint64(code)] += weight * repeats
            counts[1, np.uint64(min(code, before))] += weight
        if repeats > 1:
            counts[1, np.uint64(code)] += weight * (repeats - 1)
        counted += repeats
        waiting, repeats, before, joined = bits[i], 1, code * joined, 1
    memory[_BITS], memory[_REPEATS], memory[_BEFORE] = waiting, repeats, before
    memory[_JOINED] = joined
    return counted
