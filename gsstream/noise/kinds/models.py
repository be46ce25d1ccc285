"""The usual noise models, to set beside the GS model. Scales are per rail."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from gsstream.errors import InputError
from gsstream.noise.base import NoiseModel
from gsstream.noise.correlation import checked_correlation
from gsstream.noise.parameters import PROBABILITY_RANGE, SCALE_RANGE, check_ranges

STABLE_ALPHA_RANGE = (0.3, 2.0)
MAX_MEAN_ACTIVE = 20
_RATIO_RANGE = (1e-12, 1e12)


def poisson_weights(mean: float) -> np.ndarray:
    """The probabilities of 0, 1, 2, ..., up to where those left out weigh under 1e-17 together."""
    counts = np.arange(1, math.ceil(mean + 9 * math.sqrt(mean) + 12))
    return np.cumprod(np.append(math.exp(-mean), mean / counts))


@dataclass(frozen=True, kw_only=True)
class GaussianModel(NoiseModel):
    """White Gaussian noise of variance 2γ² per rail.

    >>> GaussianModel(gamma=2).background_power
    8.0
    """

    kind: ClassVar[str] = "gaussian"

    gamma: float

    def __post_init__(self) -> None:
        check_ranges(self, gamma=SCALE_RANGE)

    @property
    def background_power(self) -> float:
        return 2 * self.gamma**2

    @property
    def gsnr_power(self) -> float:
        return self.background_power

    def scaled(self, factor: float) -> Self:
        return self.replace(gamma=self.gamma * factor)


@dataclass(frozen=True, kw_only=True)
class _Stable(NoiseModel):
    alpha: float
    gamma: float

    def __post_init__(self) -> None:
        check_ranges(self, alpha=STABLE_ALPHA_RANGE, gamma=SCALE_RANGE)

    @property
    def background_power(self) -> float:
        """2γ², the power at α = 2: stable noise has no separate background."""
        return 2 * self.gamma**2

    @property
    def gsnr_power(self) -> float:
        return 2 * self.gamma**self.alpha

    def scaled(self, factor: float) -> Self:
        return self.replace(gamma=self.gamma * factor)


@dataclass(frozen=True, kw_only=True)
class StableModel(_Stable):
    """White symmetric α-stable noise, with characteristic function exp(-|γt|^α).

    >>> StableModel(alpha=1.5, gamma=1).scaled(3).gamma
    3.0
    """

    kind: ClassVar[str] = "sas"


@dataclass(frozen=True, kw_only=True)
class SubGaussianModel(_Stable):
    """αSGN(m): any m + 1 consecutive samples have the CF exp(-(γ² tᵀRt)^(α/2)).

    `correlation` is the first row of R, with m + 1 values.

    >>> SubGaussianModel(alpha=1.5, gamma=1, correlation=[1, 0.7]).correlation
    (1.0, 0.7)
    """

    kind: ClassVar[str] = "asgn"

    correlation: Sequence[float] = (1.0,)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "correlation", checked_correlation(self.correlation))


@dataclass(frozen=True, kw_only=True)
class SwitchingModel(NoiseModel):
    """Gaussian noise whose variance is that of a hidden state; state 0 is the background."""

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


@dataclass(frozen=True, kw_only=True)
class ClassAModel(SwitchingModel):
    """Middleton Class A noise: white, with total variance σ² per rail.

    State j has Poisson(A) weight and variance σ² (j/A + Γ) / (1 + Γ), where A is
    `impulsive_index` and Γ is `gaussian_ratio`.

    >>> ClassAModel(impulsive_index=0.1, gaussian_ratio=1, sigma=2).background_power
    2.0
    """

    kind: ClassVar[str] = "class-a"

    impulsive_index: float
    gaussian_ratio: float
    sigma: float

    def __post_init__(self) -> None:
        check_ranges(
            self, impulsive_index=(1e-9, 100), gaussian_ratio=_RATIO_RANGE, sigma=SCALE_RANGE
        )

    def states(self) -> tuple[np.ndarray, np.ndarray]:
        index, ratio = self.impulsive_index, self.gaussian_ratio
        weights = poisson_weights(index)
        return weights, self.sigma**2 * (np.arange(len(weights)) / index + ratio) / (1 + ratio)

    def scaled(self, factor: float) -> Self:
        return self.replace(sigma=self.sigma * factor)


@dataclass(frozen=True, kw_only=True)
class MarkovMiddletonModel(ClassAModel):
    """Class A noise whose state is kept with probability `stay`, and otherwise drawn afresh.

    >>> model = MarkovMiddletonModel(impulsive_index=0.1, gaussian_ratio=1, sigma=2, stay=0.9)
    >>> print(f"{model.states()[0][0]:.3f}")
    0.905
    """

    kind: ClassVar[str] = "markov-middleton"

    stay: float

    def __post_init__(self) -> None:
        super().__post_init__()
        check_ranges(self, stay=PROBABILITY_RANGE)


@dataclass(frozen=True, kw_only=True)
class MarkovGaussianModel(SwitchingModel):
    """Two Gaussian states: a background of deviation `sigma`, and bursts `power_ratio` as strong.

    The state is kept with probability `stay`, and is otherwise a burst with `burst_probability`.

    >>> model = MarkovGaussianModel(sigma=2, power_ratio=100, burst_probability=0.1, stay=0.9)
    >>> model.states()[1].tolist()
    [4.0, 400.0]
    """

    kind: ClassVar[str] = "markov-gaussian"

    sigma: float
    power_ratio: float
    burst_probability: float
    stay: float

    def __post_init__(self) -> None:
        check_ranges(
            self,
            sigma=SCALE_RANGE,
            power_ratio=(1, _RATIO_RANGE[1]),
            burst_probability=PROBABILITY_RANGE,
            stay=PROBABILITY_RANGE,
        )

    def states(self) -> tuple[np.ndarray, np.ndarray]:
        weights = np.array([1 - self.burst_probability, self.burst_probability])
        return weights, self.sigma**2 * np.array([1, self.power_ratio])

    def scaled(self, factor: float) -> Self:
        return self.replace(sigma=self.sigma * factor)


@dataclass(frozen=True, kw_only=True)
class PoissonClusterModel(NoiseModel):
    """Clusters of heavy-tailed impulses over a Gaussian background of variance 2γg².

    Clusters start as a Poisson process, `cluster_rate` of them a sample. Each puts one impulse on
    each of a geometric number of consecutive samples, `mean_impulses` on average. Impulses are
    independent Student(α, scale √2 γs) values, and they add where clusters overlap.

    >>> model = PoissonClusterModel(
    ...     alpha=1.2, gamma_g=1, gamma_s=10, cluster_rate=0.01, mean_impulses=5
    ... )
    >>> model.mean_active
    0.05
    """

    kind: ClassVar[str] = "poisson-cluster"

    alpha: float
    gamma_g: float
    gamma_s: float
    cluster_rate: float
    mean_impulses: float

    def __post_init__(self) -> None:
        check_ranges(
            self,
            alpha=(0.3, 1e6),
            gamma_g=SCALE_RANGE,
            gamma_s=SCALE_RANGE,
            cluster_rate=PROBABILITY_RANGE,
            mean_impulses=(1, 1e6),
        )
        # The cost of a sample grows with the number of clusters that overlap.
        if self.mean_active > MAX_MEAN_ACTIVE:
            raise InputError(
                f"cluster_rate times mean_impulses must be at most {MAX_MEAN_ACTIVE}, "
                f"not {self.mean_active:g}"
            )

    @property
    def mean_active(self) -> float:
        """The mean number of clusters under way at one sample."""
        return self.cluster_rate * self.mean_impulses

    @property
    def background_power(self) -> float:
        return 2 * self.gamma_g**2

    def scaled(self, factor: float) -> Self:
        return self.replace(gamma_g=self.gamma_g * factor, gamma_s=self.gamma_s * factor)
