import itertools

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

from gsstream.noise.gs.model import GSModel

CASES = [
    GSModel(alpha=alpha, gamma_g=1.5, gamma_s=2, rho=rho, correlation=[1, 0.7])
    for alpha, rho in itertools.product([0.3, 1.2, 5, 1000], [0, 0.4, 1])
]
pytestmark = [
    pytest.mark.parametrize("model", CASES, ids=lambda m: f"{m.alpha}-{m.rho}"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]


@pytest.mark.parametrize("method", ["pdf", "cdf", "sf"])
def test_matches_scipy(model, method):
    x = np.array([-np.inf, -1e6, -60, -3, 0, 1e-9, 0.5, 60, 1e6, np.inf])
    gaussian = getattr(stats.norm(scale=1.5 * 2**0.5), method)(x)
    student = getattr(stats.t(model.alpha, scale=2 * 2**0.5), method)(x)
    expected = model.rho * gaussian + (1 - model.rho) * student
    assert_allclose(getattr(model.marginal, method)(x), expected, rtol=1e-10)


@pytest.mark.parametrize("x", [70, 1e43, 1e45, 1e200, 1e308])
def test_far_tail_matches_arbitrary_precision(model, x):
    a = mp.mpf(model.alpha)
    student = mp.betainc(a / 2, 0.5, 0, a / (a + mp.mpf(x) ** 2 / 8), regularized=True)
    expected = (model.rho * mp.erfc(min(x, 1e3) / mp.mpf(3)) + (1 - model.rho) * student) / 2
    assert_allclose(model.marginal.sf(x), float(expected), rtol=1e-10)


def test_quantiles_invert_the_tails(model):
    p = np.array([1e-80, 1e-12, 0.01, 0.4, 0.5, 0.9])
    marginal = model.marginal
    assert_allclose(marginal.cdf(marginal.ppf(p)), p, rtol=1e-10)
    assert_allclose(marginal.sf(marginal.isf(p)), p, rtol=1e-10)
    envelope = marginal.amplitude_exceeded(p, is_complex=True)
    assert_allclose(marginal.exceedance(envelope, is_complex=True), p, rtol=1e-10)
    edges = marginal.ppf([0, 0.5, 1, -0.1, 1.1, np.nan])
    assert_array_equal(edges, [-np.inf, 0, np.inf, np.nan, np.nan, np.nan])


def radial_integral(model, is_complex, power, lowest=1e-40):
    """∫ a^power times the density of the amplitude, from `lowest` up, on a logarithmic axis."""

    def integrand(log_a):
        a = np.exp(log_a)
        if is_complex:
            return 2 * np.pi * np.exp(model.marginal.logpdf(a + 0j) + (power + 2) * log_a)
        return 2 * np.exp(model.marginal.logpdf(a) + (power + 1) * log_a)

    log_a = np.linspace(np.log(lowest), 200, 60_001)
    return integrate.simpson(integrand(log_a), x=log_a)


@pytest.mark.parametrize("is_complex", [False, True])
def test_moments_and_exceedance_match_quadrature(model, is_complex):
    for r in (-0.5, 0, min(model.alpha / 2, 4)):
        expected = radial_integral(model, is_complex, r)
        assert model.abs_moment(r, is_complex=is_complex) == pytest.approx(expected, rel=1e-7)
    expected = radial_integral(model, is_complex, 0, lowest=4)
    assert model.marginal.exceedance(4, is_complex=is_complex) == pytest.approx(expected, rel=1e-7)


def test_moments_that_do_not_exist_are_infinite(model):
    assert model.abs_moment(-1) == model.abs_moment(-2, is_complex=True) == np.inf
    light = model.replace(alpha=2)
    assert light.abs_moment(2) == (pytest.approx(4.5) if model.rho == 1 else np.inf)
