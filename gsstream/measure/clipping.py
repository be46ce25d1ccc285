"""Finds the limits at which a converter has clipped."""

from dataclasses import dataclass, field

import numpy as np

from gsstream.jit import kernel
from gsstream.notices import Notice

# A quantiser's values thin out towards the ends. At a clipping limit they pile up instead: at least
# this many, and this many times as many as on the next value inward, which chance seldom gives.
_FEWEST_CLIPPED, _PILE_RATIO = 5, 4
_PILE_RATIO_AT_FULL_SCALE = 2  # where clipping is expected, within a step of 7 bits from ±1
_FADED_COUNT = 0.03  # what is left of one sample after five half-lives


@dataclass
class ClipCounter:
    """Counts the two outermost values at each end. Quantised noise thins out; clipped piles up."""

    # By end (the lower one negated), and outermost first.
    values: np.ndarray = field(default_factory=lambda: np.full((2, 2), -np.inf))
    counts: np.ndarray = field(default_factory=lambda: np.zeros((2, 2)))

    def update(self, samples: np.ndarray) -> None:
        """Take contiguous float64 or complex128 samples."""
        _count_extremes(samples.view(np.float64), self.values, self.counts)

    def forget(self, factor: float) -> None:
        self.counts *= factor
        # An old extreme is dropped, so that clipping at a lower level can be seen.
        for values, counts in zip(self.values, self.counts, strict=True):
            if counts[0] < _FADED_COUNT:
                values[:], counts[:] = (values[1], -np.inf), (counts[1], 0)

    @property
    def count(self) -> float:
        """The values that sit at a limit of clipping."""
        return float(self.counts[self._piled(), 0].sum())

    def limits(self) -> list[float]:
        """The values at which the samples are clipped: none, the upper, the lower or both."""
        return (self.values[:, 0] * [1, -1])[self._piled()].tolist()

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
        outer, inner = self.counts.T
        at_full_scale = (self.values[:, 0] >= 1 - 2**-6) & (self.values[:, 0] <= 1)
        ratio = np.where(at_full_scale, _PILE_RATIO_AT_FULL_SCALE, _PILE_RATIO)
        enough = (outer >= _FEWEST_CLIPPED) & (outer >= ratio * inner)
        return enough & np.isfinite(self.values[:, 1])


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
