"""Poisson clusters of impulses."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from gsstream.errors import InputError
from gsstream.jit import kernel
from gsstream.noise.base import NoiseModel
from gsstream.noise.cost import Cost
from gsstream.noise.draws import SimpleEngine, invert_cdf
from gsstream.noise.engine import Engine, Sampling
from gsstream.noise.kinds.switching import poisson_weights
from gsstream.noise.parameters import (
    PROBABILITY_RANGE,
    SCALE_RANGE,
    SEARCHED_ALPHA,
    SEARCHED_DURATION,
    SEARCHED_SCALE_RATIO,
)

# The cost of a sample grows with the number of clusters that overlap.
MAX_MEAN_ACTIVE = 20
# Far more than overlap at the highest load that a model accepts.
_MOST_CLUSTERS = 1000


@dataclass(frozen=True, kw_only=True)
class PoissonClusterModel(NoiseModel):
    """Clusters of heavy-tailed impulses over a Gaussian background of variance 2γg².

    Clusters start as a Poisson process, `cluster_rate` of them a sample. Each puts one impulse on
    each of a geometric number of consecutive samples, `mean_impulses` on average. Impulses are
    independent Student(α, scale √2 γs) values, and they add where clusters overlap.

    Parameters
    ----------
    alpha : float
        The tail index α of the impulses, from 0.3.
    gamma_g, gamma_s : float
        The scales of the background and of the impulses, in the units of the samples.
    cluster_rate : float
        The mean number of clusters that start at one sample, from 0 to 1.
    mean_impulses : float
        The mean length of a cluster, in samples. Times `cluster_rate`, it is at most 20.

    Examples
    --------
    >>> model = PoissonClusterModel(
    ...     alpha=1.2, gamma_g=1, gamma_s=10, cluster_rate=0.01, mean_impulses=5
    ... )
    >>> model.mean_active
    0.05
    """

    kind: ClassVar[str] = "poisson-cluster"
    scale_parameters = ("gamma_g", "gamma_s")
    burst_parameters = ("gamma_s",)
    search_ranges: ClassVar = {
        "alpha": SEARCHED_ALPHA,
        "gamma_s": SEARCHED_SCALE_RATIO,
        "load": (1e-4, 1),
        "mean_impulses": SEARCHED_DURATION,
    }

    alpha: float
    gamma_g: float
    gamma_s: float
    cluster_rate: float
    mean_impulses: float

    def __post_init__(self) -> None:
        self.check_ranges(
            alpha=(0.3, 1e6),
            gamma_g=SCALE_RANGE,
            gamma_s=SCALE_RANGE,
            cluster_rate=PROBABILITY_RANGE,
            mean_impulses=(1, 1e6),
        )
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

    def cost(self, sampling: Sampling, held: list[Cost]) -> Cost:
        return Cost(4 + 4 * self.mean_active)

    def make_engine(self, sampling: Sampling) -> Engine:
        return PoissonClusterEngine(self, sampling)

    @classmethod
    def from_search(cls, **values: Any) -> Self:
        return cls(gamma_g=1, cluster_rate=values.pop("load") / values["mean_impulses"], **values)


class PoissonClusterEngine(SimpleEngine[PoissonClusterModel]):
    """`memory` holds the number of clusters under way. Geometric lengths need no other past."""

    def set_model(self, model: PoissonClusterModel) -> None:
        super().set_model(model)
        self._birth_boundaries = np.cumsum(poisson_weights(model.cluster_rate))[:-1]

    def blank_memory(self) -> np.ndarray:
        return np.zeros(1, np.int64)

    def start(self, rng: np.random.Generator) -> None:
        self.memory[0] = rng.poisson(self.model.mean_active)

    def sample(self) -> np.ndarray:
        model, draws = self.model, self.draws
        active = _count_clusters(
            min(max(self.memory[0], 0), _MOST_CLUSTERS),
            1 / model.mean_impulses,
            draws.uniform(0),
            draws.uniform(1),
            self._birth_boundaries,
        )
        self.memory[0] = active[-1]
        x = math.sqrt(model.background_power) * draws.normal()
        for layer in range(max(active.max(), 1)):  # One at least, so that a warm-up compiles it.
            hit = np.flatnonzero(active > layer)
            radial, angular = (draws.uniform(stream + 2 * layer)[hit] for stream in (2, 3))
            # Bivariate Student values in polar form. A real stream takes their first rail.
            squares = 2 * model.alpha * np.expm1(-2 * np.log(radial) / model.alpha)
            _add_impulses(x, hit, model.gamma_s * np.sqrt(squares), 2 * math.pi * angular)
        return x


@kernel()
def _binomial(trials: int, chance: float, uniform: float) -> int:
    """By inversion from the nearer end, where the first term cannot underflow."""
    flipped = chance > 0.5
    if flipped:
        chance, uniform = 1 - chance, 1 - uniform
    count, term = 0, (1 - chance) ** trials
    while count < trials and uniform > term:
        uniform -= term
        term *= (trials - count) / (count + 1) * chance / (1 - chance)
        count += 1
    return trials - count if flipped else count


@kernel()
def _count_clusters(
    active: int, end_chance: float, ends: np.ndarray, births: np.ndarray, boundaries: np.ndarray
) -> np.ndarray:
    counts = np.empty(len(ends), np.int64)
    for n in range(len(ends)):
        if active:
            active -= _binomial(active, end_chance, ends[n])
        active += invert_cdf(boundaries, births[n])
        counts[n] = active
    return counts


@kernel()
def _add_impulses(x: np.ndarray, hit: np.ndarray, radii: np.ndarray, angles: np.ndarray) -> None:
    for k, n in enumerate(hit):
        x[n, 0] += radii[k] * math.cos(angles[k])
        if x.shape[1] == 2:
            x[n, 1] += radii[k] * math.sin(angles[k])
