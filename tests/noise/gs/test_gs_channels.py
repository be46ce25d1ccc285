"""Several channels of GS noise are one GS vector, and keep the generator's promises."""

import copy

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats

from gsstream import InputError, NoiseGenerator
from gsstream.noise.engine import Sampling
from gsstream.noise.gs.engine import _warn_of_lasting_regimes
from gsstream.noise.gs.reference import reference_samples
from tests.noise.gs.gs_theory import (
    LEVEL,
    PAPER,
    _last_given_rest,
    independence,
    marginal_cdf,
    taper,
    uniformity,
    window_cdfs,
)

WHITE = PAPER.replace(correlation=[1], gamma_s=6)
SHORT = PAPER.replace(correlation=[1, 0.5], alpha=3)


def generator(model, channels, dtype="float32", seed=1, **more):
    return NoiseGenerator(model, seed=seed, dtype=dtype, channels=channels, **more)


def joint_cdfs(model, x):
    """The CDF of each rail, given the past of all and the rails before it in the same sample."""
    rails = x.astype(np.result_type(x, np.float64)).view(np.float64)
    width = rails.shape[1]
    windows = sliding_window_view(rails.ravel(), model.order * width)[::width]
    shape = np.kron(2 * model.gamma_s**2 * linalg.toeplitz(model.correlation), np.eye(width))
    sizes = range(len(shape) - width + 1, len(shape) + 1)
    return np.column_stack([_last_given_rest(model, windows[:, :n], shape[:n, :n]) for n in sizes])


def fits(model, x):
    u = joint_cdfs(model, x)
    return min(uniformity(u.ravel()), uniformity(u[:, -1]), independence(u.ravel())) > LEVEL


@pytest.mark.parametrize(
    ("model", "channels", "dtype", "count"),
    [
        (PAPER, 2, "float32", 10_000),
        (PAPER, 7, "float32", 4000),
        (PAPER, 2, "complex64", 10_000),
        (PAPER.replace(rho=0, alpha=0.5), 5, "float64", 5000),
        (WHITE, 6, "float32", 5000),
        (SHORT, 9, "complex64", 2000),
        (WHITE, 64, "float32", 1100),
    ],
)
def test_the_conditional_cdf_passes_shared_bursts_and_fails_independent_ones(
    model, channels, dtype, count
):
    assert fits(model, generator(model, channels, dtype).generate(count))
    apart = [generator(model, 1, dtype, seed).generate(count) for seed in range(channels)]
    assert not fits(model, np.column_stack(apart))


@pytest.mark.parametrize(("channels", "dtype"), [(2, "complex64"), (64, "complex64")])
def test_each_channel_has_the_one_channel_law_from_the_first_sample(channels, dtype):
    model = PAPER.replace(gamma_s=8, correlation=[1, 0.9])
    starts = np.array([generator(model, channels, dtype, seed).generate(3) for seed in range(400)])
    for x in starts[:, :, 0], starts[:, :, -1]:
        assert uniformity(marginal_cdf(model, x[:, 0].real)) > LEVEL
        assert uniformity(window_cdfs(model, x[:, :2])) > LEVEL
        assert uniformity(window_cdfs(model, x[:, 1:])) > LEVEL
        assert uniformity(window_cdfs(model.replace(gamma_s=2), x[:, :1])) < LEVEL


def test_waveforms_are_uncorrelated_and_amplitudes_are_not():
    x = generator(WHITE, 2, "complex64").generate(20_000).view("f4")
    assert_allclose(np.corrcoef(np.sign(x.T)), np.eye(4), atol=4 / len(x) ** 0.5)
    assert stats.spearmanr(abs(x)).statistic.min() > 0.2


@pytest.mark.parametrize(
    ("channels", "dtype"),
    [(2, float), (3, float), (2, complex), (3, complex), (17, float), (64, complex)],
)
def test_changes_follow_the_reference_from_a_negative_index(channels, dtype):
    sampling = Sampling(seed=2**64 - 3, dtype=np.dtype(dtype), channels=channels)
    engine, expected, index = PAPER.make_engine(sampling), sampling.empty(0), -100
    for model in PAPER, WHITE, PAPER.replace(correlation=taper(32), rho=0), SHORT.replace(rho=1):
        engine.set_model(model)
        engine.fill(x := sampling.empty(700), index)
        more = reference_samples(model, sampling.seed, index, len(x), expected)
        assert_allclose(x, more, rtol=0, atol=1e-10 * abs(more).max())
        expected, index = more, index + len(x)


@pytest.mark.parametrize("model", [PAPER, WHITE], ids=["paper", "white"])
@pytest.mark.parametrize(
    ("channels", "dtype"), [(2, "complex64"), (7, "float32"), (9, "complex64")]
)
def test_buffers_threads_and_checkpoints_change_no_bit(model, channels, dtype):
    whole = generator(model, channels, dtype).generate(30_000)
    assert whole.shape == (30_000, channels)
    assert whole.flags.c_contiguous
    noise, pieces = generator(model, channels, dtype, threads=2), []
    for turn, size in enumerate([0, 1, 1, 2, 15, 16, 17, 20_000, 1, 9947]):
        pieces.append(noise.generate(size))
        noise = noise if turn % 2 else copy.copy(noise)
    assert_array_equal(np.concatenate(pieces), whole)


@pytest.mark.parametrize("correlation", [[1], [1, 0.5]])
def test_the_wildest_tail_is_held_and_counted_once_a_sample(correlation):
    noise = generator(PAPER.replace(alpha=0.1, gamma_s=1e30, rho=0, correlation=correlation), 7)
    x = noise.generate(20_000)
    assert np.isfinite(x).all()
    assert noise.overflows == (abs(x) == np.finfo(x.dtype).max).any(axis=1).sum() > 0


def test_a_past_of_other_channels_is_refused():
    noise, other = generator(PAPER, 3), generator(PAPER, 6)
    other.generate(5)
    with pytest.raises(InputError, match="its past"):
        noise.set_state(noise.get_state() | {"engine": other.get_state()["engine"]})


def test_a_stream_that_would_stay_in_one_regime_is_warned_of(caplog):
    def changes(channels):
        # The background's neighbours are uncorrelated, and those of a burst correlate by 0.8.
        x = generator(PAPER.replace(gamma_s=2.1), channels).generate(20_000).reshape(200, 100, -1)
        alike = np.mean(x[:, 1:] * x[:, :-1] > 0, axis=(1, 2))
        return np.count_nonzero(np.diff(alike > 0.65))

    assert changes(8) > 10
    assert not caplog.text
    _warn_of_lasting_regimes.cache_clear()
    assert changes(48) == 0
    assert "on 48 channels" in caplog.text
