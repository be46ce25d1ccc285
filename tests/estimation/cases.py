"""Models, their noise, and how far an estimate lies from them."""

import functools

import numpy as np

from gsstream import GSModel, NoiseGenerator, OnlineEstimator

P2 = GSModel(alpha=1.2, gamma_g=2, gamma_s=2, rho=0.5, correlation=[1, 0.7])
P5 = P2.replace(correlation=[1, 0.8, 0.6, 0.4, 0.2])
SCALARS = ("alpha", "gamma_g", "gamma_s", "rho")
# In standard errors: chance passes it once in 15,000, and the tests compare a few hundred numbers.
CHANCE = 4.0


@functools.cache
def noise(model, count=100_000, dtype="float64", seed=1):
    samples = NoiseGenerator(model, seed=seed, dtype=dtype).generate(count)
    samples.flags.writeable = False
    return samples


def online(x, **settings):
    estimator = OnlineEstimator(**settings)
    estimator.update(x)
    return estimator.estimate()


def flat(table):
    return np.array([*(table[name] for name in SCALARS), *table["correlation"][1:]], dtype=float)


def deviations(estimate, model):
    """Each parameter's error, in the standard errors that the estimate states."""
    assert estimate.model.order == model.order
    return (flat(estimate.model.to_dict()) - flat(model.to_dict())) / flat(estimate.stderr)


def agrees(estimate, model):
    return bool(np.abs(deviations(estimate, model)).max() < CHANCE)


def says(estimate, words):
    return any(words in warning for warning in estimate.warnings)


def tracker_of(state):
    return state["monitor"]["gs"]["follower"]["tracker"]
