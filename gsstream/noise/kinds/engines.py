"""Engines of the Gaussian, switching and Poisson cluster models, and the choice among all."""

import math

import numpy as np

from gsstream.errors import InputError
from gsstream.jit import kernel
from gsstream.noise.base import NoiseModel
from gsstream.noise.draws import ComparisonEngine
from gsstream.noise.engine import Engine
from gsstream.noise.kinds import models
from gsstream.noise.kinds.stable import StableEngine, SubGaussianEngine

# Far more than overlap at the highest load that a model accepts.
_MOST_CLUSTERS = 1000


class GaussianEngine(ComparisonEngine[models.GaussianModel]):
    def sample(self) -> np.ndarray:
        return math.sqrt(self.model.background_power) * self.draws.normal()


class SwitchingEngine(ComparisonEngine[models.SwitchingModel]):
    """`memory` holds the hidden state."""

    def set_model(self, model: models.SwitchingModel) -> None:
        super().set_model(model)
        weights, variances = model.states()
        self._boundaries, self._deviations = np.cumsum(weights)[:-1], np.sqrt(variances)

    def blank_memory(self) -> np.ndarray:
        return np.zeros(1, np.int64)

    def start(self, rng: np.random.Generator) -> None:
        self.memory[0] = np.searchsorted(self._boundaries, rng.random())

    def sample(self) -> np.ndarray:
        kept = self.draws.uniform(0) < self.model.stay_probability
        last = min(max(self.memory[0], 0), len(self._boundaries))  # A new model may have fewer.
        states = _walk_states(last, kept, self.draws.uniform(1), self._boundaries)
        self.memory[0] = states[-1]
        return self._deviations[states, None] * self.draws.normal()


class PoissonClusterEngine(ComparisonEngine[models.PoissonClusterModel]):
    """`memory` holds the number of clusters under way. Geometric lengths need no other past."""

    def set_model(self, model: models.PoissonClusterModel) -> None:
        super().set_model(model)
        self._birth_boundaries = np.cumsum(models.poisson_weights(model.cluster_rate))[:-1]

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
        for layer in range(active.max()):
            radial, angular = draws.uniform(2 + 2 * layer), draws.uniform(3 + 2 * layer)
            _add_impulses(x, active > layer, radial, angular, model.alpha, model.gamma_s)
        return x


_ENGINES: dict[type, type[ComparisonEngine]] = {
    models.GaussianModel: GaussianEngine,
    models.StableModel: StableEngine,
    models.SubGaussianModel: SubGaussianEngine,
    models.SwitchingModel: SwitchingEngine,
    models.PoissonClusterModel: PoissonClusterEngine,
}


def make_engine(model: NoiseModel, seed: int, dtype: np.dtype) -> Engine:
    for model_type, engine in _ENGINES.items():
        if isinstance(model, model_type):
            return engine(model, seed, dtype)
    raise InputError(f"there is no generator for {type(model).__name__}")


@kernel()
def _invert(boundaries: np.ndarray, uniform: float) -> int:
    """A linear search, since the first outcomes are by far the likeliest."""
    outcome = 0
    while outcome < len(boundaries) and uniform > boundaries[outcome]:
        outcome += 1
    return outcome


@kernel()
def _walk_states(
    state: int, kept: np.ndarray, choices: np.ndarray, boundaries: np.ndarray
) -> np.ndarray:
    states = np.empty(len(kept), np.int64)
    for n in range(len(kept)):
        if not kept[n]:
            state = _invert(boundaries, choices[n])
        states[n] = state
    return states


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
        active += _invert(boundaries, births[n]) - _binomial(active, end_chance, ends[n])
        counts[n] = active
    return counts


@kernel()
def _add_impulses(
    x: np.ndarray,
    hit: np.ndarray,
    radial: np.ndarray,
    angular: np.ndarray,
    alpha: float,
    gamma: float,
) -> None:
    """Add bivariate Student values in polar form; a real stream takes their first rail."""
    for n in range(len(x)):
        if hit[n]:
            radius = gamma * math.sqrt(2 * alpha * math.expm1(-2 * math.log(radial[n]) / alpha))
            x[n, 0] += radius * math.cos(2 * math.pi * angular[n])
            if x.shape[1] == 2:
                x[n, 1] += radius * math.sin(2 * math.pi * angular[n])
