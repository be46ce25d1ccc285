"""The amplitudes of a stream, counted in constant memory, by which a GS model is checked."""

from dataclasses import dataclass, field, replace

import numpy as np

from gsstream.jit import kernel
from gsstream.measure.amplitudes import Curves, Exceedance
from gsstream.measure.bursts import FEWEST_BURSTS, BurstStatistics
from gsstream.measure.clipping import ClipCounter
from gsstream.measure.histogram import BINS, EDGES, bin_of

_BATCHES = 32  # Their scatter gives a standard error to within about 13 %.
_SHORTEST_RUN = 32  # samples; the shortest input that can be fitted still fills several batches
_LARGEST_WEIGHT = 1e30  # The counts are rescaled here, long before a float would overflow.

# Equal magnitudes are counted together when their run ends. The kernel remembers their bits, their
# number, the bin before them, and whether the next sample follows them without a gap.
_BITS, _REPEATS, _BEFORE, _JOINED = range(4)

# Bursts that fill a whole stretch of this many samples are odd events, such as a fade or a knock,
# if they are at most this share of all bursts (or two), and the others are this many times shorter.
LONG_BURST, _ODD_SHARE, _ODD_LENGTH = 32, 0.01, 8
_NO_LEAST = 2**63 - 1
_INFINITY = 2047 << 52  # its bits, which those of NaN exceed


@dataclass
class AmplitudeHistogram:
    """Counts each magnitude, and the smaller of each two neighbours, in constant memory.

    A burst starts wherever a sample exceeds a threshold and the pair it ends does not, so the two
    counts give burst statistics at any threshold. Long runs of the stream go to 32 batches in turn.
    Their scatter measures sampling error whatever the dependence between samples.
    """

    counts: np.ndarray = field(default_factory=lambda: np.zeros((_BATCHES, 2, BINS)))
    total: float = 0.0
    weight: float = 1.0  # of the next sample; raising it is cheaper than fading all counts
    batch: int = 0
    run_left: int = _SHORTEST_RUN
    memory: np.ndarray = field(default_factory=lambda: np.zeros(4, np.int64))
    is_complex: bool = False
    # The same counts for the least magnitude in each stretch, which only long bursts raise.
    long_counts: np.ndarray = field(default_factory=lambda: np.zeros((2, BINS)))
    long_memory: np.ndarray = field(default_factory=lambda: np.zeros(4, np.int64))
    # The least bits in the stretch so far, and its samples.
    stretch: np.ndarray = field(default_factory=lambda: np.array([_NO_LEAST, 0]))

    def update(self, centred: np.ndarray) -> None:
        """Count samples from which the offset has been taken. NaN marks a gap."""
        self.is_complex = np.iscomplexobj(centred)
        bits = np.abs(centred).astype(np.float64, copy=False).view(np.int64)
        _count(_minima(bits, self.stretch), self.long_memory, 1.0, self.long_counts)
        while len(bits):
            run, bits = bits[: self.run_left], bits[self.run_left :]
            counted = _count(run, self.memory, self.weight, self.counts[self.batch])
            self.total += self.weight * counted
            self.run_left -= len(run)
            if not self.run_left:
                self.batch = (self.batch + 1) % _BATCHES
                self.run_left = max(_SHORTEST_RUN, int(self.total / self.weight / _BATCHES))

    def gap(self) -> None:
        self.memory[_JOINED] = 0

    def forget(self, factor: float) -> None:
        """Multiply the weight of all that has been counted by `factor`."""
        self.long_counts *= factor
        self.weight /= max(factor, 1 / _LARGEST_WEIGHT)
        if self.weight > _LARGEST_WEIGHT:
            self.counts /= self.weight
            for counts in self.counts, self.long_counts:
                counts[counts < 1 / _LARGEST_WEIGHT] = 0
            self.total, self.weight = self.total / self.weight, 1.0
        longest = max(_SHORTEST_RUN, int(2 * self.total / self.weight / _BATCHES))
        self.run_left = min(self.run_left, longest)

    def curves(self) -> Curves | None:
        """The exceedance counts so far, or None while every sample has been zero."""
        # Counts that have faded to a small part of one sample would only stretch the axis.
        used = np.flatnonzero(self.counts[:, 0, 1:].sum(axis=0) > 1e-3 * self.weight) + 1
        if not len(used):
            return None
        low, high = used[0] - 1, used[-1] + 1
        totals = self.counts[:, 0, :high].sum(axis=1) / self.weight
        counts = self.counts[totals > 0, :, low:high] / self.weight
        beyond = np.zeros_like(counts)
        beyond[..., :-1] = np.cumsum(counts[..., :0:-1], axis=-1)[..., ::-1]
        above, starts = beyond[:, 0], np.maximum(beyond[:, 0] - beyond[:, 1], 0)
        return Curves(EDGES[low + 1 : high + 1], above, starts, totals[totals > 0], self.is_complex)

    def bursts(self) -> BurstStatistics | None:
        """Burst statistics at six robust standard deviations; None if the stream has no spread."""
        curves = self.curves()
        if curves is None or (threshold := curves.burst_threshold) is None:
            return None
        above, starts = (count.sum() / curves.samples for count in curves.counts_at(threshold))
        return BurstStatistics.from_shares(threshold, above, starts)

    def odd_share(self, curves: Curves) -> float:
        """Of the samples in the bursts of `curves`, the share that lies in a few very long ones."""
        if (threshold := curves.burst_threshold) is None:
            return 0.0
        filled, continued = self.long_counts[:, threshold < EDGES[1:]].sum(axis=1)
        above, starts = (float(count.sum()) for count in curves.counts_at(threshold))
        events = filled - continued
        # A long burst also reaches into a stretch at each end, by half of it on average.
        odd = min((filled + events) * LONG_BURST, above - (starts - events))
        are_few = 0 < events <= max(2, _ODD_SHARE * starts) and starts - events >= FEWEST_BURSTS
        if are_few and odd / events > _ODD_LENGTH * (above - odd) / starts:
            return float(odd / above)
        return 0.0


@dataclass(frozen=True)
class StreamStatistics:
    """What was counted beside an estimator. `alarms` are the indices of the change alarms."""

    amplitudes: AmplitudeHistogram
    clips: ClipCounter = field(default_factory=ClipCounter)
    alarms: list[int] = field(default_factory=list)

    def curves(self) -> Curves | None:
        """Those of `amplitudes`, with the share of the samples that clipping may have cut."""
        curves = self.amplitudes.curves()
        return curves and replace(curves, clipped_share=self.clips.count / curves.samples)

    def exceedance(self) -> Exceedance:
        """Rising amplitudes, and the share of samples above each; all shares are positive."""
        curves = self.amplitudes.curves()
        if curves is None:
            return Exceedance(np.empty(0), np.empty(0))
        return Exceedance(curves.amplitudes[:-1].copy(), np.minimum(curves.probabilities[:-1], 1))


@kernel()
def _minima(bits: np.ndarray, stretch: np.ndarray) -> np.ndarray:
    """The least value of each stretch that ends among `bits`. `stretch` holds the one begun."""
    least, count = stretch[0], stretch[1]
    minima, start = np.empty((count + len(bits)) // LONG_BURST, np.int64), 0
    for k in range(len(minima) + 1):
        stop = min(start + LONG_BURST - count, len(bits))
        for i in range(start, stop):
            least = min(least, bits[np.uint64(i)])
        count, start = count + stop - start, stop
        if k < len(minima):
            minima[k], least, count = least, _NO_LEAST, 0
    stretch[0], stretch[1] = least, count
    return minima


@kernel()
def _count(bits: np.ndarray, memory: np.ndarray, weight: float, counts: np.ndarray) -> int:
    waiting, repeats, before = memory[_BITS], memory[_REPEATS], memory[_BEFORE]
    joined, counted = memory[_JOINED], 0
    for i in range(len(bits)):
        if bits[i] >= _INFINITY:
            joined = 0
        elif bits[i] == waiting and joined:
            repeats += 1
        else:
            code = np.int64(bin_of(waiting))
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
