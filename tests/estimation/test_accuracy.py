"""Estimates lie as near the truth as they say, and nearly as near as they can."""

import numpy as np
import pytest
from scipy import stats

from gsstream import fit
from gsstream.estimation.gs.cramer_rao import cramer_rao
from tests.estimation.cases import P2, P5, agrees, deviations, flat, noise, online

METHODS = {
    "batch ml": lambda x, **settings: fit(x, method="ml", **settings),
    "online ml": lambda x, **settings: online(x, method="ml", **settings),
    "ecf": lambda x, **settings: online(x, method="ecf", **settings),
}


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
@pytest.mark.parametrize("method", METHODS)
def test_all_parameters_and_the_order_are_found(method, dtype):
    estimate = METHODS[method](noise(P5, dtype=dtype))
    assert agrees(estimate, P5)
    assert not agrees(estimate, P5.replace(alpha=1.6))
    assert estimate.warnings == ()
    assert estimate.samples == 100_000


@pytest.mark.parametrize(
    "change",
    [
        {"correlation": [1, -0.6, 0.2]},
        {"correlation": [1]},
        {"correlation": 0.6 ** np.arange(12)},
        {"gamma_s": 0.6},
        {"gamma_s": 200},
        {"rho": 0.99},
        {"alpha": 0.7},
        {"alpha": 5},
    ],
    ids=lambda change: str(change)[:40],
)
def test_models_far_from_the_papers(change):
    model = P2.replace(**change)
    # Errors are only near normal once some thousands of samples have come from bursts.
    assert agrees(online(noise(model, 500_000 if model.rho > 0.9 else 100_000)), model)


@pytest.mark.parametrize("level", [1e-9, 1e9])
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_any_level_and_an_offset(level, dtype):
    offset = level * (50 - 30j if dtype == "complex128" else 50)
    estimate = online(level * noise(P2, 50_000, dtype) + offset)
    assert agrees(estimate, P2.scaled(level))
    assert abs(estimate.offset - offset) < 0.1 * level


@pytest.mark.parametrize(("method", "target"), [("batch ml", 1.15), ("ecf", 1.8)])
def test_errors_are_near_the_bound_and_as_large_as_stated(method, target):
    rounds, count = 30, 10_000
    estimates = [METHODS[method](noise(P2, count, seed=seed), order=2) for seed in range(rounds)]
    errors = np.array([flat(e.model.to_dict()) for e in estimates]) - flat(P2.to_dict())
    bound = flat(cramer_rao(P2, noise(P2, 1_000_000), count))
    # The five errors of one round are correlated, so together they count as two.
    low, high = np.sqrt(stats.chi2.interval(0.999, 2 * rounds)) / np.sqrt(2 * rounds)
    stated = np.sqrt(np.mean([deviations(e, P2) ** 2 for e in estimates]))
    assert np.sqrt(np.mean((errors / bound) ** 2)) < target * high
    assert low < stated < high


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
def test_apd_on_gs_noise(dtype):
    model = P2.replace(gamma_s=10)
    for estimate in fit(x := noise(model, dtype=dtype), method="apd"), online(x, method="apd"):
        assert estimate.method == "apd"
        assert agrees(estimate, model)
        assert not agrees(estimate, model.replace(gamma_s=14))


def test_the_papers_method_is_rough_but_near():
    model = P2.replace(alpha=4, gamma_s=4)  # It needs a variance for its sample covariance.
    estimate = fit(noise(model, 200_000), order=2, method="paper")
    assert estimate.method == "paper"
    assert flat(estimate.model.to_dict())[1:] == pytest.approx(flat(model.to_dict())[1:], rel=0.35)
    assert set(estimate.stderr.values()) == {None}


def test_the_papers_method_says_that_it_cannot_fit_white_noise():
    estimate = fit(noise(P2.replace(alpha=4, correlation=[1]), 30_000), method="paper")
    assert estimate.model is None
    assert "R ≠ I" in estimate.warnings[0]
