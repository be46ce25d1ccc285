"""The generated stream has the GS law."""

import numpy as np
import pytest
from scipy import stats

from gsstream import NoiseGenerator
from tests.noise.gs.gs_theory import (
    DTYPES,
    LEVEL,
    PAPER,
    conditional_cdfs,
    fits,
    independence,
    marginal_cdf,
    ringing,
    taper,
    uniformity,
    window_cdfs,
)

FAST_DTYPES = ["float32", "complex64"]
CASES = {
    "no background": {"rho": 0},
    "no impulses": {"rho": 1},
    "rare bursts": {"rho": 0.99, "gamma_s": 20},
    "white": {"correlation": [1]},
    "order 2, negative": {"correlation": [1, -0.9], "gamma_s": 0.6},
    "order 16": {"correlation": taper(16)},
    "order 32": {"correlation": ringing(32), "alpha": 3},
    "wild tail": {"alpha": 0.3},
    "wild white tail": {"alpha": 0.3, "correlation": [1]},
    "light tail": {"alpha": 1000},
    "lightest tail": {"alpha": 1e6},
    "faint": {"gamma_g": 1e-30, "gamma_s": 3e-30},
    "loud": {"gamma_g": 1e25, "gamma_s": 3e25},
}


def generate(model, dtype, count, seed=1):
    return NoiseGenerator(model, seed=seed, dtype=dtype).generate(count)


@pytest.mark.parametrize("dtype", DTYPES)
def test_conditional_cdf_is_uniform_and_independent(dtype):
    assert fits(PAPER, generate(PAPER, dtype, 200_000))


@pytest.mark.parametrize("dtype", FAST_DTYPES)
@pytest.mark.parametrize("case", CASES)
def test_conditional_cdf_across_the_range_of_parameters(case, dtype):
    model = PAPER.replace(**CASES[case])
    assert fits(model, generate(model, dtype, 30_000))


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_nearly_singular_correlation(dtype):
    model = PAPER.replace(rho=0, alpha=5, correlation=np.exp(-((np.arange(4) / 30) ** 2)))
    assert fits(model, generate(model, dtype, 20_000))


@pytest.mark.parametrize("dtype", FAST_DTYPES)
@pytest.mark.parametrize(
    "wrong",
    [{"alpha": 2}, {"rho": 0.7}, {"gamma_g": 2.1}, {"gamma_s": 2.5}, {"correlation": taper(6)}],
    ids=lambda change: next(iter(change)),
)
def test_the_check_rejects_a_wrong_model(wrong, dtype):
    assert not fits(PAPER, generate(PAPER.replace(**wrong), dtype, 100_000))


def test_the_check_rejects_unjoined_stretches_and_unshared_bursts():
    stretches = generate(PAPER, "float32", 100_000).reshape(-1, 100)
    assert not fits(PAPER, stretches[::-1].ravel())
    assert not fits(PAPER, stretches[:500].ravel() + 1j * stretches[500:].ravel())


@pytest.mark.parametrize("dtype", FAST_DTYPES)
def test_marginal_law(dtype):
    # This far apart, samples are as good as independent.
    x = generate(PAPER, dtype, 6_000_000)[::200].astype(complex)
    for rail in [x.real, x.imag][: 1 + (dtype == "complex64")]:
        assert uniformity(marginal_cdf(PAPER, rail)) > LEVEL
        assert uniformity(marginal_cdf(PAPER.replace(alpha=1.4), rail)) < LEVEL


def test_phase_is_uniform():
    x = generate(PAPER, "complex64", 2_000_000)[::200]
    assert uniformity(np.angle(x) / (2 * np.pi) % 1) > LEVEL


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("gamma", [1e-9, 1, 1e9])
def test_the_level_asked_for_is_measured_back(gamma, dtype):
    count, rails = 200_000, 2 if "complex" in dtype else 1
    background = generate(PAPER.replace(rho=1, gamma_g=gamma), dtype, count).astype(complex)
    power = np.mean(np.abs(background) ** 2)
    assert power / (rails * 2 * gamma**2) == pytest.approx(1, abs=4 * np.sqrt(2 / rails / count))

    impulses = generate(PAPER.replace(rho=0, gamma_s=gamma, correlation=[1]), dtype, count)
    quartile = stats.t.ppf(0.75, PAPER.alpha, scale=np.sqrt(2) * gamma)
    assert np.mean(np.abs(impulses.real) < quartile) == pytest.approx(0.5, abs=2 / np.sqrt(count))


@pytest.mark.parametrize("dtype", FAST_DTYPES)
def test_stationary_from_the_first_sample(dtype):
    model = PAPER.replace(gamma_s=8, correlation=[1, 0.9, 0.7])
    starts = np.array([generate(model, dtype, 4, seed) for seed in range(1500)])
    for n in range(4):
        assert uniformity(marginal_cdf(model, starts[:, n].real)) > LEVEL
        assert uniformity(window_cdfs(model, starts[:, max(0, n - 2) : n + 1])) > LEVEL
    after_silence = np.column_stack([np.zeros((len(starts), 2)), starts[:, 0]])
    assert uniformity(window_cdfs(model, after_silence)) < LEVEL


@pytest.mark.parametrize("dtype", FAST_DTYPES)
def test_a_change_holds_from_the_next_sample_given_the_old_past(dtype):
    short = PAPER.replace(correlation=[1, -0.7], gamma_s=5)
    long = PAPER.replace(correlation=taper(8), alpha=3, rho=0.1)
    noise, pieces = NoiseGenerator(short, seed=2, dtype=dtype), []
    for model in [short, long] * 600:
        noise.set_model(model)
        pieces.append(noise.generate(100))
    x = np.concatenate(pieces)
    for model, other, first in (short, long, 200), (long, short, 100):
        windows = x[np.arange(first, len(x), 200)[:, None] + np.arange(-7, 1)]
        assert uniformity(window_cdfs(model, windows[:, -model.order :])) > LEVEL
        assert uniformity(window_cdfs(other, windows[:, -other.order :])) < LEVEL


def test_different_seeds_give_unrelated_streams():
    seeds = [0, 1, 2, 2**32, 2**32 + 1, 2**63, 2**64 - 1]
    streams = [conditional_cdfs(PAPER, generate(PAPER, "float64", 20_000, seed)) for seed in seeds]
    assert independence(np.column_stack(streams).ravel()) > LEVEL
    assert independence(np.column_stack([streams[0][1:], streams[0][:-1]]).ravel()) < LEVEL
