"""What cannot be known is said, and input that the model does not describe is named."""

import json

import numpy as np
import pytest
from scipy import signal

from gsstream import InputError, OnlineEstimator, fit
from tests.estimation.cases import CHANCE, P2, agrees, noise, online, says

COUNT = 40_000
both_ways = pytest.mark.parametrize("estimator", [fit, online], ids=["fit", "online"])


def known(estimate):
    table = json.loads(json.dumps(estimate.to_dict(), allow_nan=False))
    return {name for name, value in table["model"].items() if value is not None}


@both_ways
def test_gaussian_noise_has_no_impulsive_parameters(estimator):
    estimate = estimator(np.random.default_rng(1).normal(0, 3 * np.sqrt(2), COUNT))
    assert known(estimate) == {"gamma_g", "rho"}
    assert estimate.model.rho == 1
    assert abs(estimate.model.gamma_g - 3) < CHANCE * 3 / np.sqrt(2 * COUNT)
    assert says(estimate, "Gaussian")


@both_ways
def test_impulsive_noise_has_no_background(estimator):
    estimate = estimator(noise(P2.replace(rho=0), COUNT))
    assert known(estimate) == {"alpha", "gamma_s", "rho", "correlation"}
    assert says(estimate, "gamma_g cannot be known")


@pytest.mark.parametrize("method", ["auto", "ml", "ecf", "apd", "paper"])
@pytest.mark.parametrize(
    ("x", "words"),
    [
        (np.zeros(5000), "silent"),
        (np.full(5000, 3 - 1j), "constant"),
        (np.random.default_rng(1).normal(size=50), "too few samples"),
        (np.empty(0), "too few samples"),
        (np.full(5000, np.nan), "5000 NaN"),
    ],
    ids=["silence", "constant", "short", "empty", "NaN"],
)
def test_input_that_tells_nothing(x, words, method):
    estimate = fit(x, method=method)
    assert estimate.model is None
    assert known(estimate) == set()
    assert says(estimate, words)


@both_ways
def test_nan_and_infinity_are_counted_and_skipped(estimator):
    x = noise(P2, COUNT).copy()
    x[::100], x[7], x[8] = np.nan, np.inf, -np.inf
    estimate = estimator(x)
    assert (estimate.samples, estimate.skipped) == (COUNT - 402, 402)
    assert says(estimate, "402 NaN or infinite")
    assert agrees(estimate, P2)


FAULTS = {
    "clipped": lambda x: np.clip(x, -30, 30),
    "coarse quantisation": lambda x: np.round(x / 4),
    "strong tone": lambda x: x + 8 * np.sin(0.2 * np.pi * np.arange(len(x))),
    "coloured": lambda x: signal.lfilter([1], [1, -0.8], x),
    "poor fit": lambda x: np.sign(x) * np.random.default_rng(1).uniform(1, 2, len(x)),
}


@both_ways
@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_has_its_warning(estimator, fault):
    assert says(estimator(FAULTS[fault](noise(P2.replace(rho=0.9), COUNT))), fault)


@both_ways
def test_the_same_noise_without_a_fault_has_none(estimator):
    assert estimator(noise(P2.replace(rho=0.9), COUNT)).warnings == ()


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: fit(np.ones((10, 2))), "one-dimensional"),
        (lambda: fit(["a"]), "numbers"),
        (lambda: fit([1.0], order=33), "1 to 32"),
        (lambda: fit([1.0], method="efc"), "ecf"),
        (lambda: OnlineEstimator(method="paper"), "online method"),
        (lambda: OnlineEstimator(half_life=-1), "half_life"),
    ],
)
def test_mistakes_are_named(mistake, words):
    with pytest.raises(InputError, match=words):
        mistake()
