"""What is counted in one pass over a stream, in constant memory: amplitudes, clipping, alarms."""

from dataclasses import replace
from typing import Any

import numpy as np

from gsstream.jit import kernel
from gsstream.measure.amplitudes import Curves, Exceedance
from gsstream.measure.bursts import FEWEST_BURSTS, BurstStatistics
from gsstream.measure.changes.detector import ChangeDetector, RegimeTest
from gsstream.measure.samples import SILENT_RUN
from gsstream.notices import Notice

# A float's exponent and top four mantissa bits number its bin: 16 an octave, from 2⁻²⁰⁰ to 2²⁰⁰.
_SHIFT = 48
_FIRST_CODE = (1023 - 200) * 16
_BINS = 400 * 16
_UPPER_EDGES = ((np.arange(_BINS, dtype=np.int64) + _FIRST_CODE + 1) << _SHIFT).view(np.float64)

_BATCHES = 32  # Their scatter gives a standard error to within about 13 %.
_SHORTEST_RUN = 32  # samples; the shortest input that can be fitted still fills several batches
_LARGEST_WEIGHT = 1e30  # The counts are rescaled here, long before a float would overflow.

# Equal magnitudes wait to be counted until their run ends, since a long run is digital silence.
# The kernel remembers their bits, their number, the bin before them, and whether a gap follows.
_BITS, _REPEATS, _BEFORE, _JOINED = range(4)

# Bursts that fill a whole stretch of this many samples are odd events, such as a fade or a knock,
# if they are at most this share of all bursts (or two), and the others are this many times shorter.
LONG_BURST, _ODD_SHARE, _ODD_LENGTH = 32, 0.01, 8
# The level has fallen when the amplitude that this share exceeds has halved.
_LEVEL_SHARE, _FALL = 0.1, 2.0
_NEGLIGIBLE_WEIGHT = 1e-12  # It leaves a billion samples with the weight of a thousandth of one.
_NO_LEAST = 2**63 - 1

# A quantiser's values thin out towards the ends. At a clipping limit they pile up instead: at least
# this many, and this many times as many as on the next value inward, which chance seldom gives.
_FEWEST_CLIPPED, _PILE_RATIO = 5, 4
_PILE_RATIO_AT_FULL_SCALE = 2  # where clipping is expected, within a step of 7 bits from ±1
_FADED_COUNT = 0.03  # what is left of one sample after five half-lives


class StreamStatistics:
    """Runs beside any estimator. `are_regimes` goes to the `ChangeDetector`."""

    def __init__(self, are_regimes: RegimeTest | None = None) -> None:
        self.amplitudes = AmplitudeHistogram()
        self.clips = ClipCounter()
        self._changes = ChangeDetector(are_regimes)

    def update(self, samples: np.ndarray, offset: complex) -> None:
        """Take consecutive samples as they came, and their DC offset as now known."""
        wide = np.ascontiguousarray(samples, complex if samples.dtype.kind == "c" else float)
        if not np.isfinite(wide.view(float)).all():
            # Samples on either side of a NaN count as neighbours, which costs little accuracy.
            wide = wide[np.isfinite(wide)]
        self.amplitudes.update(wide - offset)
        self.clips.update(wide)
        self._changes.update(wide)
        self._changes.gap(len(samples) - len(wide))

    def gap(self, lost: int = 0) -> None:
        self.amplitudes.gap()
        self._changes.gap(lost)

    def forget(self, factor: float) -> None:
        self.amplitudes.forget(factor)
        self.clips.forget(factor)

    def start_afresh(self) -> None:
        """Drop the amplitudes counted so far. Alarms go on."""
        self.forget(_NEGLIGIBLE_WEIGHT)

    def forget_a_louder_past(self, recent: np.ndarray) -> None:
        """Drop the amplitudes counted so far, if the `recent` samples are far quieter.

        Left to fade, they would make up the tail for a dozen half-lives.
        """
        curves, recent = self.amplitudes.curves(), recent[np.isfinite(recent)]
        if curves and len(recent):
            level = np.quantile(np.abs(recent - recent.mean()), 1 - _LEVEL_SHARE)
            if curves.quantiles(_LEVEL_SHARE) > _FALL * level:
                self.start_afresh()

    @property
    def alarms(self) -> list[int]:
        return self._changes.alarms

    @property
    def alarm_count(self) -> int:
        return self._changes.alarm_count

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

    def get_state(self) -> dict[str, Any]:
        return {
            "amplitudes": self.amplitudes.get_state(),
            "clips": self.clips.get_state(),
            "changes": self._changes.get_state(),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        self.amplitudes.set_state(state["amplitudes"])
        self.clips.set_state(state["clips"])
        self._changes.set_state(state["changes"])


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
        # The same counts for the least magnitude in each stretch, which only long bursts raise.
        self._long_counts, self._long_memory = np.zeros((2, _BINS)), np.zeros(4, np.int64)
        self._stretch = np.array([_NO_LEAST, 0])  # the least bits so far, and the samples

    def update(self, centred: np.ndarray) -> None:
        """Count finite samples from which the offset has been taken."""
        self._is_complex = np.iscomplexobj(centred)
        bits = np.abs(centred).astype(np.float64, copy=False).view(np.int64)
        _count(_minima(bits, self._stretch), self._long_memory, 1.0, self._long_counts)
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
        self._long_counts *= factor
        self._weight /= max(factor, 1 / _LARGEST_WEIGHT)
        if self._weight > _LARGEST_WEIGHT:
            self._counts /= self._weight
            for counts in self._counts, self._long_counts:
                counts[counts < 1 / _LARGEST_WEIGHT] = 0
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
        filled, continued = self._long_counts[:, threshold < _UPPER_EDGES].sum(axis=1)
        above, starts = (float(count.sum()) for count in curves.counts_at(threshold))
        events = filled - continued
        # A long burst also reaches into a stretch at each end, by half of it on average.
        odd = min((filled + events) * LONG_BURST, above - (starts - events))
        are_few = 0 < events <= max(2, _ODD_SHARE * starts) and starts - events >= FEWEST_BURSTS
        if are_few and odd / events > _ODD_LENGTH * (above - odd) / starts:
            return float(odd / above)
        return 0.0

    def get_state(self) -> dict[str, Any]:
        used = np.flatnonzero(self._counts.any(axis=(0, 1)) | self._long_counts.any(axis=0))
        return {
            "long": [self._long_counts[:, used], self._long_memory.copy(), self._stretch.copy()],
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
        long = state.get("long", (0, 0, (_NO_LEAST, 0)))  # Release 0.1.0 did not count these.
        self._long_counts[:] = 0
        self._long_counts[:, state["bins"]], self._long_memory[:], self._stretch[:] = long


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


class ClipCounter:
    """Counts the two outermost values at each end. Quantised noise thins out; clipped piles up."""

    def __init__(self) -> None:
        self._values = np.full((2, 2), -np.inf)  # by end (the lower one negated), outermost first
        self._counts = np.zeros((2, 2))

    def update(self, samples: np.ndarray) -> None:
        """Take contiguous float64 or complex128 samples."""
        _count_extremes(samples.view(np.float64), self._values, self._counts)

    def forget(self, factor: float) -> None:
        self._counts *= factor
        # An old extreme is dropped, so that clipping at a lower level can be seen.
        for values, counts in zip(self._values, self._counts, strict=True):
            if counts[0] < _FADED_COUNT:
                values[:], counts[:] = (values[1], -np.inf), (counts[1], 0)

    @property
    def count(self) -> float:
        """The values that sit at a limit of clipping."""
        return float(self._counts[self._piled(), 0].sum())

    def limits(self) -> list[float]:
        """The values at which the samples are clipped: none, the upper, the lower or both."""
        return (self._values[:, 0] * [1, -1])[self._piled()].tolist()

    def level(self, offset: complex, is_complex: bool) -> float | None:
        """The least amplitude, from this offset, that may have been clipped; None if none was."""
        rails = (offset.real, offset.imag) if is_complex else (offset.real,)
        return min((abs(limit - rail) for limit in self.limits() for rail in rails), default=None)

    def notices(self) -> list[Notice]:
        if not (limits := " and ".join(f"{value:.6g}" for value in self.limits())):
            return []
        text = (
            f"the input is clipped: {self.count:,.0f} values sit exactly "
            f"at {limits}, so the tail beyond them is not known; record with less gain"
        )
        return [Notice("clipped", text)]

    def _piled(self) -> np.ndarray:
        outer, inner = self._counts.T
        at_full_scale = (self._values[:, 0] >= 1 - 2**-6) & (self._values[:, 0] <= 1)
        ratio = np.where(at_full_scale, _PILE_RATIO_AT_FULL_SCALE, _PILE_RATIO)
        enough = (outer >= _FEWEST_CLIPPED) & (outer >= ratio * inner)
        return enough & np.isfinite(self._values[:, 1])

    def get_state(self) -> dict[str, Any]:
        return {"values": self._values.copy(), "counts": self._counts.copy()}

    def set_state(self, state: dict[str, Any]) -> None:
        self._values[:], self._counts[:] = state["values"], state["counts"]


@kernel()
def _count_extremes(samples: np.ndarray, values: np.ndarray, counts: np.ndarray) -> None:
    high, low = values[0, 1], -values[1, 1]
    for i in range(len(samples)):
        if low < samples[i] < high:
            continue
        for end in range(2):
            _rank(samples[i] * (1 - 2 * end), values[end], counts[end])
        high, low = values[0, 1], -values[1, 1]


@kernel()
def _rank(value: float, values: np.ndarray, counts: np.ndarray) -> None:
    if value > values[0]:
        values[1], counts[1] = values[0], counts[0]
        values[0], counts[0] = value, 1
    elif value == values[0]:
        counts[0] += 1
    elif value > values[1]:
        values[1], counts[1] = value, 1
    elif value == values[1]:
        counts[1] += 1
