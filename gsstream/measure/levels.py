"""Finds clipping: many samples at exactly the highest or the lowest value seen."""

import math
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gsstream.jit import kernel
from gsstream.measure.samples import as_floats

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


def robust_std(samples: ArrayLike) -> float:
    """The standard deviation of the bulk, per rail: median(|x − median x|) / 0.6745.

    For complex samples the divisor is 1.1774, the median of a Rayleigh envelope. NaN and infinite
    samples are left out. With no others, the result is 0.

    >>> round(robust_std([-1, 0, 1, -1, 1e9]), 3)
    1.483
    """
    x = as_floats(samples)
    x = x[np.isfinite(x)]
    if not len(x):
        return 0.0
    is_complex = np.iscomplexobj(x)
    centre = np.median(x.real) + 1j * np.median(x.imag) if is_complex else np.median(x)
    return float(np.median(np.abs(x - centre))) / gaussian_median(is_complex)


def gaussian_median(is_complex: bool) -> float:
    """The median magnitude of Gaussian noise whose rails have standard deviation 1."""
    return math.sqrt(2 * math.log(2)) if is_complex else NormalDist().inv_cdf(0.75)
