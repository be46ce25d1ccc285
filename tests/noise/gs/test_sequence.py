"""The trellis detectors, against a search through all sequences."""

import itertools

import numpy as np
import pytest
from scipy.special import logsumexp

from gsstream import GSModel, InputError

MODEL = GSModel(alpha=1.2, gamma_g=2, gamma_s=2, rho=0.5, correlation=[1, 0.8, 0.6, 0.4, 0.2])
CANDIDATES = np.array(list(itertools.product([-1, 1], repeat=7)))


@pytest.mark.parametrize(
    ("changes", "width", "quadrature"),
    [
        *(({}, width, 0) for width in (1, 3, 5)),
        ({"rho": 0}, 2, 0),
        ({"correlation": [1]}, 2, 0),
        ({"alpha": 30}, 1, 0),
        ({}, 2, 1j),
    ],
)
def test_both_agree_with_the_likelihoods_of_all_sequences(changes, width, quadrature):
    model, random = MODEL.replace(**changes), np.random.default_rng(width)
    for _ in range(15):
        i, q = 3 * random.standard_t(2, (2, 7, width)) + 3 * random.standard_normal()
        received = i + quadrature * q
        scores = model.log_likelihood((received - 2 * CANDIDATES[:, :, None]).reshape(128, -1))
        assert model.detect_sequence(received, 2).tolist() == CANDIDATES[scores.argmax()].tolist()
        ratios = [logsumexp(scores[s > 0]) - logsumexp(scores[s < 0]) for s in CANDIDATES.T]
        assert model.log_likelihood_ratios(received, 2) == pytest.approx(ratios, abs=1e-9)


def test_in_gaussian_noise_the_ratios_are_the_textbook_ones():
    received, model = np.linspace(-9, 9, 7), MODEL.replace(rho=1)
    assert model.log_likelihood_ratios(received, 3) == pytest.approx(2 * 3 * received / 8)
    assert len(model.log_likelihood_ratios([])) == len(model.detect_sequence([])) == 0


@pytest.mark.parametrize(
    ("received", "amplitude", "cause"),
    [
        ([1, np.nan], 1, "must be finite"),
        (np.ones((2, 2, 2)), 1, "a row of samples"),
        ([1, 2], 0, "amplitude must be above 0"),
        (np.broadcast_to(1.0, 2**23 + 1), 1, "at most 8,388,608 symbols"),
    ],
)
def test_bad_input_is_refused(received, amplitude, cause):
    with pytest.raises(InputError, match=cause):
        MODEL.log_likelihood_ratios(received, amplitude)
