"""Finds clipping: many samples at exactly the highest or the lowest value seen."""

from typing import Any

import numpy as np

from gsstream.jit import kernel

_FEWEST = 5
_PILE = 4  # times as many as the next value inward has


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
        _drop_faded(self._values, self._counts)

    def warnings(self) -> list[str]:
        outer, inner = self._counts.T
        piled = (outer >= _FEWEST) & (outer >= _PILE * inner) & np.isfinite(self._values[:, 1])
        if not piled.any():
            return []
        limits = " and ".join(f"{value:.6g}" for value in (self._values[:, 0] * [1, -1])[piled])
        return [
            f"the input is clipped: {outer[piled].sum():,.0f} values sit exactly at {limits}, so "
            "the true tail is heavier than it looks; record with less gain"
        ]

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


@kernel()
def _drop_faded(values: np.ndarray, counts: np.ndarray) -> None:
    """Forget an old extreme, so that clipping at a lower level can be seen."""
    for end in range(2):
        if counts[end, 0] < 0.03:
            values[end, 0], counts[end, 0] = values[end, 1], counts[end, 1]
            values[end, 1], counts[end, 1] = -np.inf, 0
