"""The region of each model's parameters that a comparison searches, as a unit cube."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gsstream.noise.base import KINDS, NoiseModel
from gsstream.noise.correlation import MAX_ORDER

_LOUD_SHARE = 0.02
_FEWEST_LOUD = 200
# Lags are estimated with error, so they may be raised a little as well as lowered.
_MOST_CORRELATION = 1.25

Range = tuple[float, float]
_STUDENT_ALPHA = (0.5, 50)
_STABLE_DEFICIT = (1e-4, 1.5)  # 2 - α
_SCALE_RATIO = (0.3, 1000)
_POWER_RATIO = (1, 1e6)
_IMPULSIVE_INDEX = (1e-4, 10)
_DURATION = (1, 3000)
_MEMORY = {"order": (1, MAX_ORDER), "whiteness": (1e-3, 1)}


@dataclass(frozen=True)
class Family:
    """Quantities that are searched on a log scale, and the model parameters that they stand for.

    The model's overall scale is not among them: it is solved for afterwards.
    """

    ranges: dict[str, Range]
    parameters: Callable[..., dict[str, Any]]


def _class_a(index: float, power: float) -> dict[str, Any]:
    return {"impulsive_index": index, "gaussian_ratio": 1 / (index * power), "sigma": 1}


FAMILIES = {
    "gs": Family(
        {"alpha": _STUDENT_ALPHA, "scale": _SCALE_RATIO, "odds": (0.01, 1e4), **_MEMORY},
        lambda alpha, scale, odds: {
            "alpha": alpha,
            "gamma_g": 1,
            "gamma_s": scale,
            "rho": odds / (1 + odds),
        },
    ),
    "gaussian": Family({}, lambda: {"gamma": 1}),
    "sas": Family({"deficit": _STABLE_DEFICIT}, lambda deficit: {"alpha": 2 - deficit, "gamma": 1}),
    "asgn": Family(
        {"deficit": _STABLE_DEFICIT, **_MEMORY}, lambda deficit: {"alpha": 2 - deficit, "gamma": 1}
    ),
    "class-a": Family({"index": _IMPULSIVE_INDEX, "power": _POWER_RATIO}, _class_a),
    "markov-gaussian": Family(
        {"odds": (1e-4, 10), "power": _POWER_RATIO, "duration": _DURATION},
        lambda odds, power, duration: {
            "sigma": 1,
            "power_ratio": power,
            "burst_probability": odds / (1 + odds),
            "stay": 1 - 1 / duration,
        },
    ),
    "markov-middleton": Family(
        {"index": _IMPULSIVE_INDEX, "power": _POWER_RATIO, "duration": _DURATION},
        lambda index, power, duration: _class_a(index, power) | {"stay": 1 - 1 / duration},
    ),
    "poisson-cluster": Family(
        {"alpha": _STUDENT_ALPHA, "scale": _SCALE_RATIO, "load": (1e-4, 1), "duration": _DURATION},
        lambda alpha, scale, load, duration: {
            "alpha": alpha,
            "gamma_g": 1,
            "gamma_s": scale,
            "cluster_rate": load / duration,
            "mean_impulses": duration,
        },
    ),
}


class SearchSpace:
    """Maps points of a unit cube to models of one kind, for one recording."""

    def __init__(self, kind: str, samples: np.ndarray, order: int | None) -> None:
        self._kind, self._order = kind, order
        self._ranges = dict(FAMILIES[kind].ranges)
        if "order" in self._ranges:
            self._lags = burst_correlation(samples)
            if order is not None:
                del self._ranges["order"]

    @property
    def dimensions(self) -> int:
        return len(self._ranges)

    def model(self, point: np.ndarray) -> NoiseModel:
        values = {
            name: low * (high / low) ** float(position)
            for (name, (low, high)), position in zip(self._ranges.items(), point, strict=True)
        }
        memory = {}
        if "whiteness" in values:
            order = self._order or round(values.pop("order"))
            memory["correlation"] = _with_whiteness(self._lags[:order], values.pop("whiteness"))
        return KINDS[self._kind].from_dict(FAMILIES[self._kind].parameters(**values) | memory)


def burst_correlation(samples: np.ndarray) -> np.ndarray:
    """The correlation inside bursts at each lag, whatever the tails.

    In an elliptical law the ratio x[t ± k] / x[t] is symmetric about the correlation at lag k. Its
    median over the loudest x[t] therefore serves GS and αSGN(m) alike.
    """
    margin = MAX_ORDER - 1
    inner = np.abs(samples[margin:-margin])
    count = max(_FEWEST_LOUD, int(_LOUD_SHARE * len(inner)))
    loud = margin + np.argpartition(inner, -count)[-count:]
    lags = np.arange(MAX_ORDER)
    neighbours = samples[np.stack([loud[:, None] - lags, loud[:, None] + lags])]
    return np.median((neighbours / samples[loud, None]).real, axis=(0, 1)).astype(float)


def _with_whiteness(lags: np.ndarray, whiteness: float) -> np.ndarray:
    """Scale the lags so that R runs from I at whiteness 1 to nearly singular at 0."""
    from scipy.linalg import toeplitz

    deficit = 1 - np.linalg.eigvalsh(toeplitz(lags))[0]
    return np.append(1, lags[1:] * (1 - whiteness) / max(deficit, 1 / _MOST_CORRELATION))
