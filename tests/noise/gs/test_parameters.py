import dataclasses
import math
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg

from gsstream.errors import InputError
from gsstream.noise import correlation
from gsstream.noise.gs.model import GSModel
from gsstream.noise.model_files import load_model

MODEL = GSModel(alpha=1.2, gamma_g=2, gamma_s=3, rho=0.5, correlation=[1, 0.5])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"alpha": 0}, "alpha must be above 0"),
        ({"alpha": 1e9}, "alpha must be from"),
        ({"alpha": "1.2"}, "alpha must be a number"),
        ({"gamma_g": -1}, "gamma_g must be above 0"),
        ({"gamma_s": math.inf}, "gamma_s must be finite"),
        ({"rho": 1.01}, "rho must be from 0 to 1"),
        ({"rho": True}, "rho must be a number"),
        ({"rho": math.nan}, "rho must be finite"),
        ({"correlation": []}, "flat list"),
        ({"correlation": "1,0.7"}, "flat list"),
        ({"correlation": np.eye(2)}, "flat list"),
        ({"correlation": [0.7]}, "must start with 1"),
        ({"correlation": [1, None]}, r"correlation\[1\] must be a number"),
        ({"correlation": [1, 1]}, "not positive definite"),
        ({"correlation": [1, 1e300]}, "not positive definite"),
        ({"correlation": [1, 0.9, 0]}, "lag 2 must lie strictly between 0.62 and 1"),
        ({"correlation": [1] + [0] * 32}, "at most 32"),
        ({"gama_g": 1}, "did you mean 'gamma_g'"),
    ],
)
def test_bad_parameters_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        MODEL.replace(**changes)


def test_models_are_values_whatever_number_types_made_them():
    same = GSModel(
        alpha=1.2,
        gamma_g=np.int64(2),
        gamma_s=3.0,
        rho=np.float32(0.5),
        correlation=np.array([1, 0.5]),
    )
    assert len({MODEL, same, MODEL.replace(rho=0)}) == 2
    assert repr(same) == repr(MODEL)
    with pytest.raises(dataclasses.FrozenInstanceError):
        same.alpha = 2


def test_ratios():
    assert MODEL.snr_db(80) == pytest.approx(10)
    assert MODEL.gsnr_db(1) == pytest.approx(-10 * math.log10(2 * (4 + 3**1.2)))
    assert MODEL.gsnr_power == pytest.approx(2 * (4 + 3**1.2))
    assert MODEL.replace(alpha=1000, gamma_s=10).gsnr_db(2) == pytest.approx(-10_000)


def test_overlap_of_clusters_is_limited():
    with pytest.raises(InputError, match="at most 20"):
        load_model("poisson-cluster").replace(cluster_rate=1, mean_impulses=21)


def test_loading_a_model_does_not_import_scipy():
    code = (
        "import sys; from gsstream.noise.model_files import load_model; load_model('paper'); "
        "sys.exit('scipy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@given(st.lists(st.floats(-0.7, 0.7), max_size=12))
def test_reflection_coefficients_give_a_valid_row_and_come_back(reflection):
    row = correlation.from_reflection(reflection)
    matrix = linalg.toeplitz(row)
    assert_allclose(correlation.to_reflection(row), reflection, atol=1e-8)
    whiten = correlation.whitener(row)
    assert_allclose(whiten @ matrix @ whiten.T, np.eye(len(row)), atol=1e-8)
    weights, residual = correlation.predictor(row)
    last = np.linalg.inv(matrix)[-1]
    assert_allclose([*weights, residual], [*(-last[:-1] / last[-1]), 1 / last[-1]], atol=1e-7)
