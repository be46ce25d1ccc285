import itertools

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, special, stats

from gsstream.errors import InputError
from gsstream.noise.gs.model import GSModel

MODEL = GSModel(alpha=1.2, gamma_g=1.5, gamma_s=2, rho=0.4, correlation=[1, 0.8, 0.6, 0.4, 0.2])
CASES = [
    MODEL.replace(alpha=alpha, rho=rho, correlation=(-0.7) ** np.arange(order))
    for alpha, rho, order in itertools.product([0.3, 1.8, 1000], [0, 0.4, 1], [1, 2, 32])
]
every_case = pytest.mark.parametrize("model", CASES, ids=lambda m: f"{m.alpha}-{m.rho}-{m.order}")


def shape(model, length):
    return 2 * model.gamma_s**2 * linalg.toeplitz(model.correlation[:length])


def scipy_logpdf(model, windows):
    sigma = shape(model, windows.shape[-1])
    if np.iscomplexobj(windows):
        windows, sigma = np.hstack([windows.real, windows.imag]), linalg.block_diag(sigma, sigma)
    parts = [
        stats.multivariate_normal(cov=2 * model.gamma_g**2 * np.eye(len(sigma))).logpdf(windows),
        stats.multivariate_t(shape=sigma, df=model.alpha).logpdf(windows),
    ]
    return special.logsumexp(np.transpose(parts), b=[model.rho, 1 - model.rho], axis=-1)


def noise(size, is_complex=False):
    x = 3 * np.random.default_rng(1).standard_normal((2, *size))
    return x[0] + 1j * x[1] if is_complex else x[0]


@every_case
@pytest.mark.parametrize("is_complex", [False, True])
def test_joint_density_matches_scipy(model, is_complex):
    for length in {1, (model.order + 1) // 2, model.order}:
        windows = noise((6, length), is_complex)
        assert_allclose(model.logpdf(windows), scipy_logpdf(model, windows), rtol=1e-10)


@every_case
@pytest.mark.parametrize("is_complex", [False, True])
def test_likelihood_is_the_chain_of_window_ratios(model, is_complex):
    x = noise((45,), is_complex)
    windows = np.lib.stride_tricks.sliding_window_view(x, model.order)
    expected = scipy_logpdf(model, windows).sum()
    if model.order > 1:
        expected -= scipy_logpdf(model, windows[1:, :-1]).sum()
    assert model.log_likelihood(x) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("shape", [(2, 3, 4000), (5, 3), (2, 0), (0, 9)])
def test_likelihood_of_a_batch_is_that_of_each_sequence(shape):
    x = noise(shape, True)
    each = [MODEL.log_likelihood(x[place]) for place in np.ndindex(shape[:-1])]
    assert MODEL.log_likelihood(x) == pytest.approx(np.reshape(each, shape[:-1]), rel=1e-11)


def test_likelihood_of_short_and_long_sequences():
    x = noise((40_000,))
    assert MODEL.log_likelihood([]) == 0
    assert MODEL.log_likelihood(x[:3]) == pytest.approx(MODEL.logpdf(x[:3]))
    windows = np.lib.stride_tricks.sliding_window_view(x, 5)
    expected = scipy_logpdf(MODEL, windows).sum() - scipy_logpdf(MODEL, windows[1:, :-1]).sum()
    assert MODEL.log_likelihood(x) == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("alpha", [0.3, 1000])
@pytest.mark.parametrize("size", [1e-300, 1e30, 1e160, 1e307])
def test_far_tail_density_matches_arbitrary_precision(alpha, size):
    model = MODEL.replace(alpha=alpha)
    window = size * np.array([1, -0.5, 0.25, 1, -1])
    sigma, x, a = mp.matrix(shape(model, 5).tolist()), mp.matrix(window.tolist()), mp.mpf(alpha)
    q = (x.T * sigma**-1 * x)[0]
    student = mp.gamma((a + 5) / 2) / mp.gamma(a / 2) / mp.sqrt((a * mp.pi) ** 5 * mp.det(sigma))
    gaussian = mp.exp(-(mp.norm(x) ** 2) / 9) / mp.sqrt(9 * mp.pi) ** 5
    expected = mp.log(0.4 * gaussian + 0.6 * student * (1 + q / a) ** (-(a + 5) / 2))
    assert model.logpdf(window) == pytest.approx(float(expected), rel=1e-11)


@every_case
@pytest.mark.parametrize("unit", [1, 1 + 1j])
@pytest.mark.filterwarnings("error")
def test_a_huge_past_leaves_the_conditional_law_finite(model, unit):
    past = np.full(model.order, 1e250 * unit)
    assert np.isfinite(model.conditional_logpdf(unit, past))
    assert 0 <= model.conditional_cdf(unit, past).real <= 1


@pytest.mark.parametrize("past", [[], [4.0], [0.1, -0.3, 0.2, 0], [30, 35, 28, 31]])
def test_conditional_cdf_is_the_integral_of_the_density(past):
    for x in (-50, 0.7, 33):
        expected = integrate.quad(MODEL.conditional_pdf, -np.inf, x, args=(past,))[0]
        assert MODEL.conditional_cdf(x, past) == pytest.approx(expected, rel=1e-7)


def test_complex_conditional_cdf_takes_i_then_q():
    past, x = [1 + 2j, -1j, 2 + 1j, 1.5], 2.5 - 1j
    nodes, weights = np.polynomial.legendre.leggauss(300)

    def rule(upper):  # Gauss-Legendre on (-inf, upper), through a tangent.
        half = (np.arctan(upper / 3) + np.pi / 2) / 2
        angle = (nodes + 1) * half - np.pi / 2
        return 3 * np.tan(angle), 3 * half * weights / np.cos(angle) ** 2

    (i, di), (q, dq), (line, dline) = rule(x.real), rule(x.imag), rule(np.inf)
    first = di @ MODEL.conditional_pdf(i[:, None] + 1j * line, past) @ dline
    second = MODEL.conditional_pdf(x.real + 1j * q, past) @ dq
    second /= MODEL.conditional_pdf(x.real + 1j * line, past) @ dline
    assert MODEL.conditional_cdf(x, past) == pytest.approx(first + 1j * second, rel=1e-8)


def test_only_the_last_samples_of_the_past_matter():
    past = noise((7, 9))
    assert_allclose(MODEL.conditional_pdf(1, past), MODEL.conditional_pdf(1, past[:, -4:]))


@pytest.mark.parametrize("alpha", [0.3, 1.2, 2, 49, 51, 1000, 1e6])
def test_cf_matches_the_gamma_mixture_of_gaussians(alpha):
    model = MODEL.replace(alpha=alpha)
    precision = stats.gamma(alpha / 2, scale=2 / alpha)
    log_w = np.linspace(*np.log(precision.ppf([1e-16, 1 - 1e-16])), 4001)
    weights = precision.pdf(np.exp(log_w)) * np.exp(log_w)
    for size in (1e-14, 1e-3, 0.1, 1):
        t = size * np.array([1, -0.5, 0.25])
        student = weights @ np.exp(-t @ shape(model, 3) @ t / 2 / np.exp(log_w)) / weights.sum()
        expected = 0.4 * np.exp(-2.25 * t @ t) + 0.6 * student
        assert model.cf(t) == pytest.approx(expected, rel=1e-10)


def test_cf_is_the_fourier_transform_of_the_marginal():
    half = integrate.quad(MODEL.marginal.pdf, 0, np.inf, weight="cos", wvar=0.3)[0]
    assert MODEL.cf(0.3) == pytest.approx(2 * half, rel=1e-7)
    assert MODEL.cf([0.3j]) == pytest.approx(2 * half, rel=1e-7)


@every_case
@pytest.mark.filterwarnings("error")
def test_cf_runs_from_one_to_zero(model):
    values = model.cf(np.outer([0, 1e-300, 1e12, 1e300], np.ones(model.order)))
    assert_allclose(values, [1, 1, 0, 0], atol=1e-12)


def test_order_one_takes_a_flat_array_as_single_samples():
    white = MODEL.replace(correlation=[1])
    assert_allclose(white.logpdf([1, 2, 3]), white.marginal.logpdf([1, 2, 3]))


def test_infinite_and_missing_values_in_a_window():
    assert MODEL.logpdf([np.inf, 1]) == -np.inf
    assert np.isnan(MODEL.logpdf([np.nan, 1]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MODEL.logpdf(np.zeros(6)), "1 to 5 values"),
        (lambda: MODEL.cf("text"), "must be numbers"),
        (lambda: MODEL.logpdf([[1], [1, 2]]), "rectangular"),
        (lambda: MODEL.conditional_pdf(np.zeros(3), np.zeros((2, 4))), "does not match"),
        (lambda: MODEL.log_likelihood([0, np.nan]), "sample 1 is NaN"),
        (lambda: MODEL.log_likelihood([[0, 1], [np.inf, 1]]), "sample 1, 0 is NaN"),
        (lambda: MODEL.log_likelihood(3), "must be a sequence"),
        (lambda: MODEL.marginal.cdf(1j), "must be real"),
        (lambda: MODEL.gsnr_db(0), "signal_power"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
