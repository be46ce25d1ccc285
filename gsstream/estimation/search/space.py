"""The region of a kind's parameters that is searched, as a unit cube."""

import numpy as np

from gsstream.errors import InputError
from gsstream.noise.base import KINDS, NoiseModel
from gsstream.noise.correlation import MAX_ORDER

# The largest 2 % of the samples are taken to lie in bursts. A median of 200 is good to about 0.1.
_BURST_SHARE, _FEWEST_BURST_SAMPLES = 0.02, 200
# The correlation is estimated with error, so it may be raised a little as well as lowered.
_MAX_CORRELATION_GAIN = 1.25
# Whiteness is about the least eigenvalue of the correlation matrix, so its range is 30 dB.
_CORRELATION_RANGES = {"order": (1, MAX_ORDER), "whiteness": (1e-3, 1)}


def fittable_kinds() -> list[str]:
    """The names of the kinds that the search can fit."""
    return [name for name, kind in KINDS.items() if kind.search_ranges is not None]


def search_ranges(kind: str) -> dict[str, tuple[float, float]]:
    """The quantities that are searched for a kind. Raises InputError if it cannot be fitted."""
    if (ranges := KINDS.find(kind).search_ranges) is None:
        raise InputError(f"kind {kind!r} cannot be fitted; use {', '.join(fittable_kinds())}")
    return dict(ranges)


class SearchSpace:
    """Maps points of a unit cube to models of one kind, with each axis on a log scale.

    A `correlation` has too many lags to search one by one. Its shape is measured from `samples`,
    and only its length (unless `order` fixes that) and its strength are searched.
    """

    def __init__(self, kind: str, samples: np.ndarray, order: int | None) -> None:
        self._ranges, self._kind, self._order = search_ranges(kind), KINDS[kind], order
        self._lags = None
        if "correlation" in self._kind.parameter_names():
            self._lags = burst_correlation(samples)
            self._ranges |= _CORRELATION_RANGES
            if order is not None:
                del self._ranges["order"]
        self.dimensions = len(self._ranges)
        self.stepped_axes = [axis for axis, name in enumerate(self._ranges) if name == "order"]

    def model(self, point: np.ndarray) -> NoiseModel:
        """The model at a point, at an arbitrary overall scale."""
        values = {
            name: low * (high / low) ** float(position)
            for (name, (low, high)), position in zip(self._ranges.items(), point, strict=True)
        }
        if self._lags is None:
            return self._kind.from_search(**values)
        lags = self._lags[: self._order or round(values.pop("order"))]
        correlation = _with_whiteness(lags, values.pop("whiteness"))
        return self._kind.from_search(**values, correlation=correlation)


def burst_correlation(samples: np.ndarray) -> np.ndarray:
    """The correlation inside bursts at each lag, whatever the tails.

    In an elliptical law the ratio x[t ± k] / x[t] is symmetric about the correlation at lag k. Its
    median over the loudest x[t] therefore serves GS and αSGN(m) alike.
    """
    margin = MAX_ORDER - 1
    inner = np.abs(samples[margin:-margin])
    count = max(_FEWEST_BURST_SAMPLES, int(_BURST_SHARE * len(inner)))
    loud = margin + np.argpartition(inner, -count)[-count:]
    lags = np.arange(MAX_ORDER)
    neighbours = samples[np.stack([loud[:, None] - lags, loud[:, None] + lags])]
    return np.median((neighbours / samples[loud, None]).real, axis=(0, 1)).astype(float)


def _with_whiteness(lags: np.ndarray, whiteness: float) -> np.ndarray:
    """Scale the lags so that R runs from I at whiteness 1 to nearly singular at 0."""
    from scipy.linalg import toeplitz

    deficit = 1 - np.linalg.eigvalsh(toeplitz(lags))[0]
    return np.append(1, lags[1:] * (1 - whiteness) / max(deficit, 1 / _MAX_CORRELATION_GAIN))
