"""Bursts: samples above a threshold, joined across the short dips between them.

The burst rate that people see joins dips of up to `LONGEST_DIP`. With no dip allowed, a burst is a
run of consecutive samples, as the GS literature counts them: its length is the ICL, and the number
of samples from its end to the next run is the CIL. Magnitudes are taken about zero, so remove any
DC offset first.
"""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gsstream.errors import InputError
from gsstream.measure.levels import robust_std
from gsstream.measure.samples import as_floats
from gsstream.quantities import as_count
from gsstream.validation import finite_number

# In robust standard deviations. Gaussian noise exceeds it about twice in 1e9 samples.
DEFAULT_THRESHOLD = 6.0
FEWEST_BURSTS = 10  # Fewer say little about a mean length or gap.
# In reciprocal bandwidths. A burst rings and fades through zero, so a shorter dip does not end it.
LONGEST_DIP = 8

_LONG_AGO = 2**62


def burst_edges(
    values: np.ndarray, threshold: float, longest_dip: int = 0, quiet: int = _LONG_AGO
) -> tuple[np.ndarray, np.ndarray]:
    """The index of the first and of the last value above `threshold` in each burst.

    Up to `longest_dip` lower or NaN values in a row do not end a burst. The first entry is always
    the burst that came before: it starts at the last value that was above, which `quiet` others
    have followed, and it may go on into `values`.

    >>> [edges.tolist() for edges in burst_edges(np.array([5, 0, 0, 5, 0, 5]), 1, 1, quiet=0)]
    [[-1, 3], [0, 5]]
    """
    above = np.concatenate(([-1 - quiet], (values > np.float64(threshold)).nonzero()[0]))
    is_edge = np.ones(len(above) + 1, bool)
    is_edge[1:-1] = above[1:] - above[:-1] > longest_dip + 1
    return above[is_edge[:-1]], above[is_edge[1:]]


def threshold_power(background: float, is_complex: bool) -> float:
    """The power above which a sample is in a burst, from the power of the background."""
    return background * DEFAULT_THRESHOLD**2 / (1 + is_complex)


@dataclass
class BurstCounter:
    """The number of bursts in a stream, and of the samples within them."""

    starts: float = 0.0
    inside: float = 0.0
    quiet: int = _LONG_AGO  # samples since one was above the threshold

    def update(
        self, powers: np.ndarray, threshold: float, longest_dip: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Take the next powers, and return their `burst_edges`. `longest_dip` is in samples."""
        first, last = burst_edges(powers, threshold, longest_dip, self.quiet)
        self.starts += len(first) - 1
        self.inside += int((last - first).sum()) + len(first) - 1
        self.quiet = min(len(powers) - 1 - int(last[-1]), _LONG_AGO)
        return first, last

    def gap(self) -> None:
        self.quiet = _LONG_AGO

    def forget(self, factor: float) -> None:
        self.starts *= factor
        self.inside *= factor


@dataclass(frozen=True)
class Bursts:
    """One entry a burst: index of its first sample, number of samples, largest magnitude."""

    start: np.ndarray
    length: np.ndarray
    peak: np.ndarray

    def __len__(self) -> int:
        return len(self.start)

    @property
    def gaps(self) -> np.ndarray:
        """The number of samples between each burst and the next."""
        return np.diff(self.start) - self.length[:-1]


@dataclass(frozen=True, kw_only=True)
class BurstStatistics:
    """Bursts a sample, and the mean cluster length and gap in samples (None without bursts)."""

    threshold: float
    rate: float
    mean_icl: float | None
    mean_cil: float | None

    @classmethod
    def from_shares(cls, threshold: float, above: float, starts: float) -> "BurstStatistics":
        """From the shares of all samples that are above the threshold, and that start a burst."""
        if starts <= 0:
            return cls(threshold=float(threshold), rate=0.0, mean_icl=None, mean_cil=None)
        return cls(
            threshold=float(threshold),
            rate=float(starts),
            mean_icl=float(above / starts),
            mean_cil=float((1 - above) / starts),
        )

    def to_dict(self) -> dict[str, float | None]:
        return asdict(self)


class BurstFinder:
    """Finds the bursts of a stream, the same ones however it is cut into buffers.

    A burst is reported once, when it has ended. `threshold` is in the units of the samples and
    may be changed between buffers.

    >>> finder = BurstFinder(1.0)
    >>> len(finder.update([0, 2, -5]))
    0
    >>> found = finder.update([3, 0])
    >>> found.start.tolist(), found.length.tolist(), found.peak.tolist()
    ([1], [3], [5.0])
    """

    def __init__(self, threshold: float, index: int = 0) -> None:
        self.threshold = threshold
        self.index = as_count("index", index)
        self._open_length = 0
        self._open_peak = 0.0

    @property
    def threshold(self) -> float:
        return self._threshold

    @threshold.setter
    def threshold(self, value: float) -> None:
        self._threshold = _checked_threshold(value)

    def update(self, samples: ArrayLike) -> Bursts:
        """Take the next samples, and return the bursts that ended among them."""
        magnitude = np.abs(as_floats(samples))
        first, last = burst_edges(magnitude, self._threshold, 0, 0 if self._open_length else 1)
        earlier_peak = magnitude[: max(last[0] + 1, 0)].max(initial=0)
        peak = np.append(
            max(float(earlier_peak), self._open_peak), np.fmax.reduceat(magnitude, first[1:])
        )
        first[0] = -self._open_length
        kept = slice(0 if self._open_length else 1, None)
        start, length, peak = self.index + first[kept], (last + 1 - first)[kept], peak[kept]

        self.index += len(magnitude)
        self._open_length = 0
        if last[-1] == len(magnitude) - 1:
            self._open_length, self._open_peak = int(length[-1]), float(peak[-1])
            return Bursts(start[:-1], length[:-1], peak[:-1])
        return Bursts(start, length, peak)

    def flush(self) -> Bursts:
        """End the burst that is still open, if there is one, and return it."""
        length, self._open_length = self._open_length, 0
        count = 1 if length else 0
        return Bursts(
            np.full(count, self.index - length, np.int64),
            np.full(count, length, np.int64),
            np.full(count, self._open_peak),
        )

    def gap(self, lost: int = 0) -> Bursts:
        """Skip `lost` samples. No burst spans a gap, so the open one is returned."""
        ended = self.flush()
        self.index += int(lost)
        return ended

    def get_state(self) -> dict[str, Any]:
        return {
            "threshold": self._threshold,
            "index": self.index,
            "open_length": self._open_length,
            "open_peak": self._open_peak,
        }

    def set_state(self, state: dict[str, Any]) -> None:
        self.threshold, self.index = state["threshold"], state["index"]
        self._open_length, self._open_peak = state["open_length"], state["open_peak"]


def find_bursts(samples: ArrayLike, threshold: float) -> Bursts:
    """All runs of |x| > threshold in an array, those at its two ends included.

    >>> find_bursts([3, 0, 0, -2, 4], 1).start.tolist()
    [0, 3]
    """
    finder = BurstFinder(threshold)
    ended, last = finder.update(samples), finder.flush()
    return Bursts(
        np.append(ended.start, last.start),
        np.append(ended.length, last.length),
        np.append(ended.peak, last.peak),
    )


def cluster_lengths(samples: ArrayLike, threshold: float) -> np.ndarray:
    """ICL: the number of samples in each burst.

    >>> cluster_lengths([3, 0, 0, -2, 4], 1).tolist()
    [1, 2]
    """
    return find_bursts(samples, threshold).length


def default_threshold(samples: ArrayLike) -> float:
    """Six robust standard deviations, in the units of the samples."""
    return DEFAULT_THRESHOLD * robust_std(samples)


def lengths_and_gaps(x: np.ndarray, threshold: float | None) -> tuple[np.ndarray, np.ndarray]:
    """ICL and CIL in samples. Where samples are missing between two bursts, there is no CIL."""
    threshold = default_threshold(x) if threshold is None else _checked_threshold(threshold)
    first, last = (edges[1:] for edges in burst_edges(np.abs(x), threshold))
    missing_before = np.searchsorted(np.flatnonzero(np.isnan(x)), first)
    return last + 1 - first, (first[1:] - last[:-1] - 1)[np.diff(missing_before) == 0]


def burst_statistics(samples: ArrayLike, threshold: float | None = None) -> BurstStatistics:
    """Burst rate, mean ICL and mean CIL, by default at 6 robust standard deviations.

    >>> burst_statistics([0, 5, 5, 0, 0, 5, 0, 0], threshold=1)
    BurstStatistics(threshold=1.0, rate=0.25, mean_icl=1.5, mean_cil=2.5)
    """
    x = as_floats(samples)
    if threshold is None:
        threshold = default_threshold(x)
    lengths, count = cluster_lengths(x, threshold), max(len(x), 1)
    return BurstStatistics.from_shares(threshold, lengths.sum() / count, len(lengths) / count)


def _checked_threshold(value: float) -> float:
    if finite_number("threshold", value) < 0:
        raise InputError(f"threshold must be 0 or more, not {value:g}")
    return float(value)
