"""Gaussian noise whose variance switches at random: Middleton Class A and its Markov forms."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from gsstream.jit import kernel
from gsstream.noise.base import NoiseModel
from gsstream.noise.draws import SimpleEngine
from gsstream.noise.engine import Engine, Sampling
from gsstream.noise.parameters import (
    PROBABILITY_RANGE,
    SCALE_RANGE,
    SEARCHED_DURATION,
)

# 120 dB either way is more than any receiver spans.
_RATIO_RANGE = (1e-12, 1e12)
# From bursts no louder than the background to 60 dB above it.
_SEARCHED_POWER_RATIO = (1, 1e6)
# A state is looked up among this many equal parts of the unit interval. Few hold a boundary,
# so the search that follows seldom takes a step, and the processor predicts that.
_GUIDE_PARTS = 256


def poisson_weights(mean: float) -> np.ndarray:
    """The probabilities of 0, 1, 2, ..., up to where those left out weigh under 1e-17 together."""
    counts = np.arange(1, math.ceil(mean + 9 * math.sqrt(mean) + 12))
    return np.cumprod(np.append(math.exp(-mean), mean / counts))


@dataclass(frozen=True, kw_only=True)
class SwitchingModel(NoiseModel):
    """Gaussian noise whose variance is that of a hidden state; state 0 is the background."""

    scale_parameters = ("sigma",)

    @abstractmethod
    def states(self) -> tuple[np.ndarray, np.ndarray]:
        """The probability of each state, and its variance per rail."""

    @property
    def stay_probability(self) -> float:
        """The chance that a sample keeps the last state. Otherwise the state is drawn afresh."""
        return getattr(self, "stay", 0.0)

    @property
    def background_power(self) -> float:
        return float(self.states()[1][0])

    def make_engine(self, sampling: Sampling) -> Engine:
        return SwitchingEngine(self, sampling)


@dataclass(frozen=True, kw_only=True)
class ClassAModel(SwitchingModel):
    """Middleton Class A noise: white, with total variance σ² per rail.

    State j has Poisson(A) weight and variance σ² (j/A + Γ) / (1 + Γ).

    Parameters
    ----------
    impulsive_index : float
        A, the mean number of impulses under way, up to 100.
    gaussian_ratio : float
        Γ, the power of the background over the mean power of the impulses.
    sigma : float
        The standard deviation of the whole noise per rail, in the units of the samples.

    Examples
    --------
    >>> ClassAModel(impulsive_index=0.1, gaussian_ratio=1, sigma=2).background_power
    2.0
    """

    kind: ClassVar[str] = "class-a"
    search_ranges: ClassVar = {"index": (1e-4, 10), "power_ratio": _SEARCHED_POWER_RATIO}

    impulsive_index: float
    gaussian_ratio: float
    sigma: float

    def __post_init__(self) -> None:
        self.check_ranges(
            impulsive_index=(1e-9, 100), gaussian_ratio=_RATIO_RANGE, sigma=SCALE_RANGE
        )

    def states(self) -> tuple[np.ndarray, np.ndarray]:
        index, ratio = self.impulsive_index, self.gaussian_ratio
        weights = poisson_weights(index)
        return weights, self.sigma**2 * (np.arange(len(weights)) / index + ratio) / (1 + ratio)

    def scaled_bursts(self, factor: float) -> Self:
        ratio = self.gaussian_ratio
        sigma = self.sigma * math.sqrt((factor**2 + ratio) / (1 + ratio))
        return replace(self, gaussian_ratio=ratio / factor**2, sigma=sigma)

    @classmethod
    def from_search(cls, **values: Any) -> Self:
        index, power_ratio = values.pop("index"), values.pop("power_ratio")
        return cls(
            impulsive_index=index, gaussian_ratio=1 / (index * power_ratio), sigma=1, **values
        )


@dataclass(frozen=True, kw_only=True)
class MarkovMiddletonModel(ClassAModel):
    """Class A noise whose state is kept with probability `stay`, and otherwise drawn afresh.

    Parameters
    ----------
    impulsive_index, gaussian_ratio, sigma : float
        As for `ClassAModel`.
    stay : float
        From 0, which is Class A noise, to 1.

    Examples
    --------
    >>> model = MarkovMiddletonModel(impulsive_index=0.1, gaussian_ratio=1, sigma=2, stay=0.9)
    >>> print(f"{model.states()[0][0]:.3f}")
    0.905
    """

    kind: ClassVar[str] = "markov-middleton"
    search_ranges: ClassVar = ClassAModel.search_ranges | {"duration": SEARCHED_DURATION}

    stay: float

    def __post_init__(self) -> None:
        super().__post_init__()
        self.check_ranges(stay=PROBABILITY_RANGE)

    @classmethod
    def from_search(cls, **values: Any) -> Self:
        return super().from_search(stay=1 - 1 / values.pop("duration"), **values)


@dataclass(frozen=True, kw_only=True)
class MarkovGaussianModel(SwitchingModel):
    """Two Gaussian states: a background of deviation `sigma`, and bursts `power_ratio` as strong.

    The state is kept with probability `stay`, and is otherwise a burst with `burst_probability`.

    Parameters
    ----------
    sigma : float
        The standard deviation of the background per rail, in the units of the samples.
    power_ratio : float
        The power of a burst over that of the background, from 1.
    burst_probability : float
        The share of the samples that lie in bursts.
    stay : float
        From 0, which is white noise, to 1.

    Examples
    --------
    >>> model = MarkovGaussianModel(sigma=2, power_ratio=100, burst_probability=0.1, stay=0.9)
    >>> model.states()[1].tolist()
    [4.0, 400.0]
    """

    kind: ClassVar[str] = "markov-gaussian"
    search_ranges: ClassVar = {
        "odds": (1e-4, 10),
        "power_ratio": _SEARCHED_POWER_RATIO,
        "duration": SEARCHED_DURATION,
    }

    sigma: float
    power_ratio: float
    burst_probability: float
    stay: float

    def __post_init__(self) -> None:
        self.check_ranges(
            sigma=SCALE_RANGE,
            power_ratio=(1, _RATIO_RANGE[1]),
            burst_probability=PROBABILITY_RANGE,
            stay=PROBABILITY_RANGE,
        )

    def scaled_bursts(self, factor: float) -> Self:
        excess = self.power_ratio - 1
        return replace(self, power_ratio=1 + excess * factor**2) if excess else self

    def states(self) -> tuple[np.ndarray, np.ndarray]:
        weights = np.array([1 - self.burst_probability, self.burst_probability])
        return weights, self.sigma**2 * np.array([1, self.power_ratio])

    @classmethod
    def from_search(cls, **values: Any) -> Self:
        odds, stay = values.pop("odds"), 1 - 1 / values.pop("duration")
        return cls(sigma=1, burst_probability=odds / (1 + odds), stay=stay, **values)


class SwitchingEngine(SimpleEngine[SwitchingModel]):
    """`memory` holds the hidden state."""

    def set_model(self, model: SwitchingModel) -> None:
        super().set_model(model)
        weights, variances = model.states()
        self._ends, self._deviations = np.append(np.cumsum(weights)[:-1], 1), np.sqrt(variances)
        parts = np.arange(_GUIDE_PARTS) / _GUIDE_PARTS
        self._guide = np.searchsorted(self._ends[:-1], parts).astype(np.uint64)

    def blank_memory(self) -> np.ndarray:
        return np.zeros(1, np.int64)

    def start(self, rng: np.random.Generator) -> None:
        self.memory[0] = np.searchsorted(self._ends[:-1], rng.random())

    def sample(self) -> np.ndarray:
        draws, stay = self.draws, self.model.stay_probability
        choices = draws.uniform(1)
        chances = draws.uniform(0) if stay else choices
        last = min(max(self.memory[0], 0), len(self._ends) - 1)  # A new model may have fewer.
        self.memory[0], deviations = _walk(
            np.uint64(last), stay, chances, choices, self._guide, self._ends, self._deviations
        )
        return scaled_rows(draws.normal(), deviations)


@kernel()
def _walk(
    state: np.uint64,
    stay: float,
    chances: np.ndarray,
    choices: np.ndarray,
    guide: np.ndarray,
    ends: np.ndarray,
    deviations: np.ndarray,
) -> tuple[np.uint64, np.ndarray]:
    """The last state, and the deviation of each sample's. A state's share stops at its `ends`."""
    path = np.empty(len(choices))
    for n in range(len(path)):
        # It is drawn even if it is not needed, which costs less than a branch on chance.
        fresh = guide[np.uint32(choices[n] * _GUIDE_PARTS)]
        while choices[n] > ends[fresh]:
            fresh += np.uint64(1)
        state = fresh if chances[n] >= stay else state
        path[n] = deviations[state]
    return state, path


@kernel()
def scaled_rows(normal: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """`normal * factors[:, None]` for one or two rails, which NumPy is slow at."""
    out = np.empty_like(normal)
    values, scaled = normal.reshape(-1), out.reshape(-1)
    if normal.shape[1] == 1:
        for n in range(len(factors)):
            scaled[n] = factors[n] * values[n]
    else:
        for n in range(len(factors)):
            scaled[2 * n] = factors[n] * values[2 * n]
            scaled[2 * n + 1] = factors[n] * values[2 * n + 1]
    return out
