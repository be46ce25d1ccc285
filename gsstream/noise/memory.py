"""How soon a model's stream forgets its past."""

import functools
import math

import numpy as np
from scipy.special import expit, logit

from gsstream.noise.base import NoiseModel
from gsstream.noise.correlation import predictor
from gsstream.noise.engine import Sampling
from gsstream.noise.gs.density import next_sample_law
from gsstream.noise.gs.model import GSModel
from gsstream.noise.kinds.cluster import PoissonClusterModel
from gsstream.noise.kinds.gaussian import GaussianModel
from gsstream.noise.kinds.katayama import KatayamaModel
from gsstream.noise.kinds.markov import MarkovModel
from gsstream.noise.kinds.pulse_train import PulseTrainModel
from gsstream.noise.kinds.pulses import PulsesModel
from gsstream.noise.kinds.stable import StableModel, SubGaussianModel
from gsstream.noise.kinds.switching import SwitchingModel

_GAP_IN_TIME_CONSTANTS = 7  # Less than 0.1 % of the dependence is left.
_DRAWS = 1024  # of a past; they find any change of regime that comes within some 1,000 samples


def cycle_and_gap(model: NoiseModel, sampling: Sampling) -> tuple[float, float]:
    """The period with which its law repeats, or 1; and how far apart samples are independent.

    Both count samples. The gap is infinite if it is unknown, as for a kind that is not one of ours.
    """
    rate = sampling.rate or 1.0
    if isinstance(model, KatayamaModel):
        return rate / (2 * model.mains), 0
    if isinstance(model, PulsesModel) and model.timing != "once":
        reach = float(model.pattern.longest_burst) + 2 * model.jitter
        return model.period * rate if model.timing == "periodic" else 1, reach * rate
    if isinstance(model, PulseTrainModel) and model.phase_step % 180 == 0:
        reach = model.width + max(time for time, *_ in model.pulses) + 2 * model.jitter
        period = model.period * (2 if model.phase_step else 1)
        return period * rate if model.timing == "periodic" else 1, reach * rate
    return 1, _GAP_IN_TIME_CONSTANTS * _time_constant(model, sampling)


def _time_constant(model: NoiseModel, sampling: Sampling) -> float:
    """Roughly the samples in which its dependence on the past falls to 1/e, or rather more."""
    if isinstance(model, GaussianModel | StableModel):
        return 0
    if isinstance(model, SwitchingModel):
        return _of_decay(model.stay_probability)
    if isinstance(model, PoissonClusterModel):
        return model.mean_impulses
    if isinstance(model, MarkovModel):
        second = np.sort(abs(np.linalg.eigvals(model.transitions)))[:-1].max(initial=0)
        step = model.step * sampling.rate if model.step and sampling.rate else 1
        return (1 + _of_decay(second)) * step
    if isinstance(model, SubGaussianModel):
        return _of_recursion(model.alpha, tuple(model.correlation), 1)
    if isinstance(model, GSModel):
        width = sampling.rails * sampling.channels
        own = _of_recursion(model.alpha, tuple(model.correlation), width) if model.rho < 1 else 0
        return (
            own + _of_regimes(model, sampling.rails, sampling.channels)
            if own and model.rho
            else own
        )
    return math.inf


def _of_decay(factor: float) -> float:
    return math.inf if factor >= 1 else -1 / math.log(factor) if factor else 0


@functools.lru_cache(maxsize=64)
def _of_recursion(alpha: float, correlation: tuple[float, ...], width: int) -> float:
    """Of the linear prediction, and of the scale, which is that of the last `depth` samples."""
    if not (depth := len(correlation) - 1):
        return 0
    poles = np.roots([1, *-predictor(correlation).weights[::-1]])
    return _of_decay(abs(poles).max()) + depth * (1 + width * depth / alpha) / 2


@functools.lru_cache(maxsize=64)
def _of_regimes(model: GSModel, rails: int, channels: int) -> float:
    """Background and burst alternate only as often as a past could belong to either."""
    depth, prior = model.order - 1, logit(model.rho)
    normals = np.random.default_rng(0).standard_normal((channels, _DRAWS, depth * rails))
    pasts = math.sqrt(2) * model.gamma_g * normals.view(complex if rails == 2 else float)
    evidence = (next_sample_law(model, pasts).log_odds - prior).sum(axis=0)
    overlap = np.mean(expit(-prior - evidence)) / (1 - model.rho)
    return float(depth / overlap) if overlap else math.inf
