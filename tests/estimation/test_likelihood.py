"""The pieces that the estimators stand on, each against a plainer way to the same number."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from gsstream.estimation.gs.cramer_rao import cramer_rao
from gsstream.estimation.gs.ecf.probe_sums import exp2_negative, probe_sums
from gsstream.estimation.gs.ecf.probes import Bank
from gsstream.estimation.gs.likelihood.order_profile import profile
from gsstream.estimation.gs.likelihood.score import derivatives
from gsstream.estimation.gs.parameters import from_model, to_model
from gsstream.measure.spans import SpanCutter
from tests.estimation.cases import CHANCE, P2, P5, flat, noise

DTYPES = ["float64", "complex128"]


def span_of(x):
    cutter = SpanCutter.empty(1 + np.iscomplexobj(x))
    assert not list(cutter.feed(x))
    return cutter.pending()


def windows_of(x, order):
    rails = np.array([x.real, x.imag] if np.iscomplexobj(x) else [x])
    return sliding_window_view(rails, order, axis=1).transpose(0, 2, 1)


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_score_is_the_slope_of_the_models_likelihood(dtype):
    x, theta = noise(P5, 3000, dtype), from_model(P5.replace(alpha=1.5, rho=0.4))

    def value(theta):
        model = to_model(theta)
        return model.log_likelihood(x) - model.log_likelihood(x[:4])

    at = derivatives([span_of(x)], theta, 1 + np.iscomplexobj(x))
    slopes = [(value(theta + h) - value(theta - h)) / 2e-5 for h in 1e-5 * np.eye(len(theta))]
    assert at.value == pytest.approx(value(theta), rel=1e-10)
    assert at.score == pytest.approx(slopes, rel=1e-5, abs=1e-3)


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_lattice_gives_the_likelihood_of_every_order(dtype):
    x = noise(P5, 3000, dtype)
    found = profile([span_of(x)], from_model(P5), 5).values
    shorter = [P5.replace(correlation=P5.correlation[:order]) for order in range(1, 6)]
    assert found == pytest.approx([model.log_likelihood(x) for model in shorter], rel=1e-9)


@pytest.mark.parametrize(
    ("model", "published"),
    [(P5, [0.041, 0.0067, 0.027, 0.0059, 0.0023]), (P2, [0.025, 0.0093, 0.022, 0.0056, 0.0054])],
)
def test_the_bound_is_that_of_a_separate_implementation(model, published):
    bound = flat(cramer_rao(model, noise(model, 1_000_000), count=100_000))
    assert bound[:5] == pytest.approx(published, rel=0.08)  # two digits, and both simulated


def test_the_fast_power_of_two_has_its_stated_error():
    u = np.linspace(0, 39.99, 5000, dtype=np.float32)
    assert [exp2_negative(value) for value in u] == pytest.approx(
        2.0 ** -u.astype(float), rel=3e-7, abs=0
    )
    assert exp2_negative(np.float32(40)) == 0


@pytest.mark.parametrize("dtype", DTYPES)
def test_compiled_probes_equal_the_plain_ones(dtype):
    x = noise(P5, 5000, dtype)
    bank = Bank.place(from_model(P5), 1 + np.iscomplexobj(x))
    plain = bank.moments(windows_of(x, 5) / bank.unit)
    *sums, count = probe_sums(bank, span_of(x)).sum(axis=1)
    assert count == plain.shape[1]
    assert np.abs(sums - plain.sum(axis=1)).max() < 1e-4 * count


@pytest.mark.parametrize("dtype", DTYPES)
def test_probes_have_the_means_that_the_model_predicts_and_no_other(dtype):
    x, other = noise(P5, 200_000, dtype), P5.replace(rho=0.6)
    bank = Bank.place(from_model(P5), 1 + np.iscomplexobj(x))
    moments = bank.projection @ bank.moments(windows_of(x, 5) / bank.unit)
    batches = np.array([part.mean(axis=1) for part in np.array_split(moments, 100, axis=1)])
    predicted = bank.expected(np.array([from_model(P5), from_model(other)])) @ bank.projection.T
    right, wrong = np.abs(batches.mean(axis=0) - predicted) / (batches.std(axis=0) / 10)
    assert right.max() < CHANCE < wrong.max()
