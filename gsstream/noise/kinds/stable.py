"""Engines of white and sub-Gaussian stable noise: Gaussian samples with a random variance S."""

import math

import numpy as np

from gsstream.jit import kernel
from gsstream.noise.correlation import MAX_ORDER, predictors, to_reflection, whitener
from gsstream.noise.draws import ComparisonEngine
from gsstream.noise.kinds import stable_mixing as stable
from gsstream.noise.kinds.models import StableModel, SubGaussianModel
from gsstream.noise.kinds.stable_posterior import PosteriorTable, posterior_log_s, posterior_table

_kanter_term = kernel()(stable.kanter_term)


class StableEngine(ComparisonEngine[StableModel]):
    def sample(self) -> np.ndarray:
        return _white_samples(self)


class SubGaussianEngine(ComparisonEngine[SubGaussianModel]):
    """`memory` holds the last samples, as many as the highest order would need."""

    def set_model(self, model: SubGaussianModel) -> None:
        super().set_model(model)
        self._reflection = to_reflection(model.correlation)
        self._residuals = np.array([step.residual for step in predictors(model.correlation)])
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
    return math.sqrt(2) * model.gamma * sizes[:, None] * draws.normal()


@kernel()
def _mixing_roots(alpha: float, angular: np.ndarray, radial: np.ndarray) -> np.ndarray:
    """√S, exactly, by Kanter's form."""
    roots = np.ones(len(angular))
    if alpha < 2:
        for n in range(len(roots)):
            log_s = float(_kanter_term(alpha, math.pi * angular[n]))
            log_s -= (2 / alpha - 1) * math.log(-math.log(radial[n]))
            roots[n] = math.exp(log_s / 2)
    return roots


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
    x = np.empty(normal.shape)
    backward = np.zeros((rails, depth))
    precisions = 1 / variances
    for n in range(-depth, len(x)):
        spread = 0.0
        if n >= 0:
            q = 0.0
            for rail in range(rails):
                for k in range(depth):
                    q += backward[rail, k] * precisions[k] * backward[rail, k]
            log_s = posterior_log_s(posterior, q, uniform[n])
            spread = math.sqrt(variances[depth]) * math.exp(log_s / 2)
        for rail in range(rails):
            if n < 0:
                value = past[n, rail]
            else:
                value = spread * normal[n, rail]
                for k in range(depth):
                    value += reflection[k] * backward[rail, k]
                x[n, rail] = value
            forward = newer = value
            for k in range(depth):
                older, backward[rail, k] = backward[rail, k], newer
                newer, forward = older - reflection[k] * forward, forward - reflection[k] * older
    return x
