"""White and sub-Gaussian α-stable noise: Gaussian samples with a random variance S."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from gsstream.jit import kernel
from gsstream.noise.base import NoiseModel
from gsstream.noise.correlation import (
    MAX_ORDER,
    checked_correlation,
    predictor,
    to_reflection,
    whitener,
)
from gsstream.noise.cost import Cost
from gsstream.noise.draws import SimpleEngine
from gsstream.noise.engine import Engine, Sampling
from gsstream.noise.kinds.stable_mixing import kanter_term
from gsstream.noise.kinds.stable_posterior import PosteriorTable, posterior_log_s, posterior_table
from gsstream.noise.kinds.switching import scaled_rows
from gsstream.noise.parameters import (
    SCALE_RANGE,
)

# Under 0.3, the variance S of a long run passes the range of a float64.
STABLE_ALPHA_RANGE = (0.3, 2.0)
# The spectrum of a correlation is summed in this many cells.
_SPECTRUM_CELLS = 1 << 14


@dataclass(frozen=True, kw_only=True)
class _Stable(NoiseModel):
    scale_parameters = burst_parameters = ("gamma",)  # It has no steady part.
    # Real noise often lies just under α = 2, so the search spreads that end out.
    search_ranges: ClassVar = {"alpha_below_2": (1e-4, 1.5)}

    alpha: float
    gamma: float

    def __post_init__(self) -> None:
        self.check_ranges(alpha=STABLE_ALPHA_RANGE, gamma=SCALE_RANGE)

    @property
    def background_power(self) -> float:
        """2γ², the power at α = 2: stable noise has no separate background."""
        return 2 * self.gamma**2

    @property
    def gsnr_power(self) -> float:
        return 2 * self.gamma**self.alpha

    @classmethod
    def from_search(cls, **values: Any) -> Self:
        return cls(alpha=2 - values.pop("alpha_below_2"), gamma=1, **values)


@dataclass(frozen=True, kw_only=True)
class StableModel(_Stable):
    """White symmetric α-stable noise, with characteristic function exp(-|γt|^α).

    Parameters
    ----------
    alpha : float
        The tail index α, from 0.3 to 2, where the noise is Gaussian.
    gamma : float
        The scale γ, in the units of the samples.

    Examples
    --------
    >>> StableModel(alpha=1.5, gamma=1).scaled(3).gamma
    3.0
    """

    kind: ClassVar[str] = "sas"

    def cost(self, sampling: Sampling, held: list[Cost]) -> Cost:
        return Cost(4)

    def make_engine(self, sampling: Sampling) -> Engine:
        return StableEngine(self, sampling)


@dataclass(frozen=True, kw_only=True)
class SubGaussianModel(_Stable):
    """αSGN(m): any m + 1 consecutive samples have the CF exp(-(γ² tᵀRt)^(α/2)).

    Parameters
    ----------
    alpha : float
        The tail index α, from 0.3 to 2, where the noise is Gaussian.
    gamma : float
        The scale γ, in the units of the samples.
    correlation : list of float
        The first row of the Toeplitz matrix R: m + 1 values, starting with 1.

    Examples
    --------
    >>> SubGaussianModel(alpha=1.5, gamma=1, correlation=[1, 0.7]).correlation
    (1.0, 0.7)
    """

    kind: ClassVar[str] = "asgn"

    correlation: Sequence[float] = (1.0,)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "correlation", checked_correlation(self.correlation))

    def background_spectrum(self, edges: np.ndarray, sampling: Sampling) -> np.ndarray:
        """That of the Gaussian noise with the same correlation, which is what α = 2 gives."""
        weights, _ = predictor(self.correlation)
        turns = np.linspace(-0.5, 0.5, _SPECTRUM_CELLS + 1)
        middles = np.exp(1j * np.pi * (turns[:-1] + turns[1:]))
        below = np.cumsum([0, *np.abs(np.polyval([*-weights, 1], middles)) ** -2])
        shares = np.diff(np.interp(edges / (sampling.rate or 1), turns, below / below[-1]))
        return self.background_power * shares * 2 / sampling.rails

    def cost(self, sampling: Sampling, held: list[Cost]) -> Cost:
        return Cost(10)

    def make_engine(self, sampling: Sampling) -> Engine:
        return SubGaussianEngine(self, sampling)


class StableEngine(SimpleEngine[StableModel]):
    def sample(self) -> np.ndarray:
        return _white_samples(self)


class SubGaussianEngine(SimpleEngine[SubGaussianModel]):
    """`memory` holds the last samples, as many as the highest order would need."""

    def set_model(self, model: SubGaussianModel) -> None:
        super().set_model(model)
        self._reflection = to_reflection(model.correlation)
        self._residuals = np.cumprod([1, *(1 - self._reflection**2)])
        dimension = len(self._reflection) * self.draws.rails
        self._table = posterior_table(model.alpha, dimension) if dimension else None

    def blank_memory(self) -> np.ndarray:
        return np.zeros((MAX_ORDER - 1, self.draws.rails))

    def start(self, rng: np.random.Generator) -> None:
        model, depth = self.model, len(self._reflection)
        if depth:
            white = rng.standard_normal((depth, self.draws.rails))
            size = _mixing_roots(model.alpha, 1 - rng.random(1), rng.random(1))
            coloured = np.linalg.solve(whitener(model.correlation[:depth]), white)
            self.memory[-depth:] = math.sqrt(2) * model.gamma * size * coloured

    def sample(self) -> np.ndarray:
        if self._table is None:
            fresh = _white_samples(self)
        else:
            fresh = _recurse(
                self.memory[-len(self._reflection) :],
                self.draws.normal(),
                self.draws.uniform(0),
                self._reflection,
                2 * self.model.gamma**2 * self._residuals,
                self._table,
            )
        self.memory = np.concatenate([self.memory, fresh[-MAX_ORDER:]])[1 - MAX_ORDER :]
        return fresh


def _white_samples(engine: StableEngine | SubGaussianEngine) -> np.ndarray:
    model, draws = engine.model, engine.draws
    sizes = _mixing_roots(model.alpha, draws.uniform(0), draws.uniform(1))
    return scaled_rows(draws.normal(), math.sqrt(2) * model.gamma * sizes)


def _mixing_roots(alpha: float, angular: np.ndarray, radial: np.ndarray) -> np.ndarray:
    """√S, exactly, by Kanter's form."""
    if alpha == 2:
        return np.ones(len(angular))
    log_s = kanter_term(alpha, math.pi * angular) - (2 / alpha - 1) * np.log(-np.log(radial))
    return np.exp(log_s / 2)


@kernel()
def _recurse(
    past: np.ndarray,
    normal: np.ndarray,
    uniform: np.ndarray,
    reflection: np.ndarray,
    variances: np.ndarray,
    posterior: PosteriorTable,
) -> np.ndarray:
    """Continue from `past`.

    A lattice filter keeps the backward prediction errors of the last m samples. They are
    uncorrelated, so both the prediction and the energy q cost O(m).
    """
    depth, rails = past.shape
    x = np.concatenate((past, math.sqrt(variances[depth]) * normal))
    backward, predictions = np.zeros((rails, depth)), np.zeros(rails)
    precisions, q = 1 / variances, 0.0
    for n in range(len(x)):
        if n >= depth:
            root = math.exp(posterior_log_s(posterior, q, uniform[np.uint64(n - depth)]) / 2)
            for rail in range(rails):
                x[n, rail] = root * x[n, rail] + predictions[rail]
        q = 0.0
        for rail in range(rails):
            forward = newer = x[n, rail]
            prediction = 0.0
            for k in range(depth):
                older, backward[rail, k] = backward[rail, k], newer
                q += newer * precisions[k] * newer
                prediction += reflection[k] * newer
                newer, forward = older - reflection[k] * forward, forward - reflection[k] * older
            predictions[rail] = prediction
    return x[depth:]
